//! Lets a client read an inode that others keep changing, and leaves them their leases.

use drover_model::{ClientId, Ino, VolumeId};
use drover_proto::frame::MAX_BODY_BYTES;
use drover_proto::session::{Answer, Fetch, FromCatalog, JOINT_REVISION, Level};

use super::grant::{attach, describe_inode, fit_revision};
use super::{Action, Live};
use crate::metrics::METRICS;

pub struct Glimpse {
    pub client: ClientId,
    query: u64,
    ino: Ino,
    fetch: Option<Fetch>,
    /// The id of its `Show` messages.
    id: u64,
    /// The writers that have yet to answer.
    awaited: Vec<ClientId>,
}

impl Live {
    /// Whether a writer would answer a `Show`. A request for a lease deals with those that would not.
    fn can_show(&self, writer: ClientId) -> bool {
        self.sessions.get(&writer).is_some_and(|session| session.is_present() && session.revision() >= JOINT_REVISION)
    }

    pub(super) fn begin_glimpse(
        &mut self,
        volume: VolumeId,
        client: ClientId,
        query: u64,
        ino: Ino,
        fetch: Option<Fetch>,
    ) {
        let Some(state) = self.volumes.get(&volume) else { return };
        let is_unknown = self.db.volumes.get(&volume).is_some_and(|stored| !stored.files.inodes.contains(ino));
        let is_maker = |client: &ClientId| {
            self.db.sessions.get(client).is_some_and(|it| it.serials.iter().any(|range| range.contains(&ino.serial())))
        };
        let awaited: Vec<ClientId> = match is_unknown {
            true => state.sessions.iter().copied().filter(is_maker).collect(),
            false => state.leases.writers_of(ino).collect(),
        };
        let is_worth_it = awaited.iter().any(|&writer| writer != client);
        if !(is_worth_it && state.may_grant() && awaited.iter().all(|&writer| self.can_show(writer))) {
            return self.decline_glimpse(client, query);
        }
        let Some(state) = self.volumes.get_mut(&volume) else { return };
        state.last_glimpse += 1;
        let id = state.last_glimpse;
        for (&writer, session) in awaited.iter().filter_map(|writer| self.sessions.get_key_value(writer)) {
            session.send(FromCatalog::Show { id, ino, keep: writer == client });
        }
        state.glimpses.push(Glimpse { client, query, ino, fetch, id, awaited });
    }

    fn decline_glimpse(&self, client: ClientId, query: u64) {
        if let Some(session) = self.sessions.get(&client) {
            session.send(FromCatalog::Answer { id: query, answer: Answer::Done });
        }
    }

    pub(super) fn handle_shown(&mut self, volume: VolumeId, writer: ClientId, id: u64) {
        let Some(state) = self.volumes.get_mut(&volume) else { return };
        let Some(index) = state.glimpses.iter().position(|glimpse| glimpse.id == id) else { return };
        state.glimpses[index].awaited.retain(|&other| other != writer);
        if !state.glimpses[index].awaited.is_empty() {
            return;
        }
        let Glimpse { client, query, ino, fetch, .. } = state.glimpses.swap_remove(index);
        let is_busy = state.may_grant() && state.leases.writers_of(ino).any(|writer| writer != client);
        let files = self.db.volumes.get(&volume).map(|volume| &volume.files).filter(|_| is_busy);
        let seen = files.and_then(|files| {
            let mut seen = describe_inode(files, ino, Level::None)?;
            fetch.into_iter().for_each(|fetch| attach(files, &mut seen, fetch, MAX_BODY_BYTES / 2));
            Some(seen)
        });
        let connection = self.sessions.get(&client).and_then(|session| session.connection.as_ref());
        let Some((mut seen, connection)) = seen.zip(connection) else { return self.decline_glimpse(client, query) };
        fit_revision(&mut seen, connection.revision);
        METRICS.glimpses.inc();
        let answer = FromCatalog::Answer { id: query, answer: Answer::Glimpse(seen) };
        self.when_durable(Action::Send(connection.outbox.clone(), answer));
    }

    /// Ends the glimpses that a client had asked for, or was awaited for, on a connection that has ended.
    pub(super) fn cancel_glimpses(&mut self, volume: VolumeId, gone: ClientId) {
        let Some(state) = self.volumes.get_mut(&volume) else { return };
        state.glimpses.retain(|glimpse| glimpse.client != gone);
        for glimpse in state.glimpses.extract_if(.., |glimpse| glimpse.awaited.contains(&gone)).collect::<Vec<_>>() {
            self.decline_glimpse(glimpse.client, glimpse.query);
        }
    }
}
