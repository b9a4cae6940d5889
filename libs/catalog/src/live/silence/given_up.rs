//! What the catalog remembers of sessions that it gave up, and of the changes that their nodes set aside.

use std::sync::Arc;

use drover_model::{Bytes, Change, ClientId, Ino, Mutation, NameSeed, VolumeId};
use drover_proto::admin::Hazard;
use drover_proto::session::{Ended, LOST_AND_FOUND, is_set_aside_name};

use crate::db::{Files, Record};
use crate::live::Live;

/// Settings with a running number, each holding an [`Ended`].
const ENDED: &str = "ended-sessions/";
/// A node that comes back after this many more have been given up sets all of its changes aside.
const MAX_ENDED: u64 = 16_384;
/// Empty settings, one for each volume that may have something set aside.
const SET_ASIDE: &str = "set-aside/";
/// Users may keep what they like beside it, so only this many names are looked at.
const MAX_NAMES: usize = 4096;

/// The paths of the directories that hold changes which were set aside.
fn set_aside_paths(files: &Files) -> impl Iterator<Item = String> + '_ {
    LOST_AND_FOUND.into_iter().flat_map(move |top| {
        let dir = files.lookup(Ino::ROOT, top.as_bytes());
        let entries = dir.into_iter().flat_map(|dir| files.entries_from(dir, NameSeed::FIRST)).take(MAX_NAMES);
        let ours = entries.filter(|(_, entry)| entry.ino.is_dir() && is_set_aside_name(&entry.name));
        ours.map(move |(_, entry)| format!("/{top}/{}", String::from_utf8_lossy(&entry.name)))
    })
}

impl Live {
    /// The settings whose keys are `prefix` and a hexadecimal number, in order.
    fn numbered(&self, prefix: &'static str) -> impl DoubleEndedIterator<Item = (u64, &Arc<[u8]>)> {
        let found = self.db.settings.range(prefix.to_owned()..format!("{prefix}g"));
        found.filter_map(move |(key, value)| Some((u64::from_str_radix(key.strip_prefix(prefix)?, 16).ok()?, value)))
    }

    fn put_numbered(&mut self, prefix: &str, changes: impl IntoIterator<Item = (u64, Option<Bytes>)>) {
        let changes: Vec<_> = changes.into_iter().map(|(at, value)| (format!("{prefix}{at:016x}"), value)).collect();
        if !changes.is_empty() {
            self.log_own(Record::Settings(changes));
        }
    }

    /// To be called just before a session is ended against its will.
    pub(in crate::live) fn remember_end(&mut self, client: ClientId) {
        let Some(session) = self.db.sessions.get(&client) else { return };
        let had_locks = self.db.volumes.get(&session.volume).is_some_and(|it| it.locked_by(client).next().is_some());
        let ended = postcard::to_stdvec(&Ended { client, applied: session.applied, had_locks }).ok().map(Bytes::from);
        let next = self.numbered(ENDED).next_back().map_or(0, |(last, _)| last.saturating_add(1));
        let oldest = next.checked_sub(MAX_ENDED).map(|oldest| (oldest, None));
        self.put_numbered(ENDED, oldest.into_iter().chain([(next, ended)]));
    }

    pub(in crate::live) fn ended(&self, client: ClientId) -> Option<Ended> {
        let mut all = self.numbered(ENDED).rev().filter_map(|(_, value)| postcard::from_bytes::<Ended>(value).ok());
        all.find(|ended| ended.client == client)
    }

    pub(in crate::live) fn note_set_aside(&mut self, volume: VolumeId, mutation: &Mutation) {
        let may_set_aside = |change: &Change| match change {
            Change::SetEntry { name, ino: Some(ino), .. } if ino.is_dir() => {
                is_set_aside_name(name) || LOST_AND_FOUND.iter().any(|top| top.as_bytes() == &name[..])
            }
            _ => false,
        };
        if mutation.changes.iter().any(may_set_aside) {
            self.put_numbered(SET_ASIDE, [(volume.0, Some(Bytes::default()))]);
        }
    }

    pub(super) fn forget_set_aside(&mut self) {
        let is_dealt_with =
            |id: &u64| self.db.volumes.get(&VolumeId(*id)).is_none_or(|it| set_aside_paths(&it.files).next().is_none());
        let done: Vec<_> = self.numbered(SET_ASIDE).map(|(id, _)| id).filter(is_dealt_with).take(MAX_NAMES).collect();
        self.put_numbered(SET_ASIDE, done.into_iter().map(|id| (id, None)));
    }

    pub(super) fn set_aside(&self) -> impl Iterator<Item = Hazard> + '_ {
        self.numbered(SET_ASIDE).filter_map(|(id, _)| self.db.named_volume(VolumeId(id))).flat_map(|volume| {
            set_aside_paths(&volume.files).map(|path| {
                let name = &volume.spec.name;
                let cure = "take what you need, and remove that directory";
                let message = format!("volume {name:?} has changes of a node that was given up in {path}: {cure}");
                Hazard::new("WritesSetAside", None, message)
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use drover_model::Timestamp;
    use drover_proto::session::Hello;

    use super::*;
    use crate::Config;
    use crate::db::{Db, VolumeSpec};
    use crate::live::Outbox;

    #[test]
    fn only_the_last_sessions_that_were_given_up_are_remembered() {
        let (mut live, volume) = (Live::new(Db::default(), Config::default()).unwrap(), VolumeId(2));
        let (name, policy, created) = ("v".into(), "p".into(), Timestamp::default());
        let spec = VolumeSpec { name, size_bytes: 1, policy, claim: None, source: None, snapshot: false, created };
        live.add_volume(volume, spec, None, NameSeed::default()).unwrap();
        // Each takes the place of the one before it.
        let hello = |_| live.handle_hello(Hello { volume, node: "a".into(), resume: None }, Outbox::new().0);
        let clients: Vec<_> = (0..MAX_ENDED + 2).map(hello).map(|welcome| welcome.unwrap().client).collect();
        assert_eq!([0, 1].map(|nth| live.ended(clients[nth]).is_some()), [false, true]);
        assert_eq!(live.numbered(ENDED).count() as u64, MAX_ENDED);
    }
}
