//! A volume's usage, and the space that its sessions have set aside.

use drover_model::{ClientId, VolumeId};
use drover_proto::session::{Answer, FromCatalog, Key, Usage};

use super::Live;

/// A session gets at most this part of what is free, so that others seldom have to take it back.
const SHARE_OF_FREE: u64 = 4;
/// Space that a session returns by itself can cross a recall, and be taken for its answer. So one is not enough.
const MAX_RECALL_ROUNDS: u8 = 3;

pub struct Reservation {
    pub client: ClientId,
    pub query: u64,
    pub need: u64,
    pub want: u64,
    /// How many times space has been recalled for it.
    pub rounds: u8,
}

impl Live {
    pub fn usage(&self, id: VolumeId) -> Usage {
        let (Some(state), Some(volume)) = (self.volumes.get(&id), self.db.volumes.get(&id)) else {
            return Usage::default();
        };
        let files = &volume.files;
        let (free_inodes, free_bytes) = if state.recovering.is_empty() {
            (state.reclaimable.len(), state.reclaimable_bytes)
        } else {
            // They cannot be freed yet, but their space may have gone to other files before this catalog started.
            let unheld = files.orphans.iter().filter(|&&ino| state.leases.holders(Key::Inode(ino)).next().is_none());
            unheld.fold((0, 0), |(count, bytes), &ino| (count + 1, bytes + files.charge(ino)))
        };
        Usage {
            size_bytes: volume.spec.size_bytes,
            used_bytes: files.used_bytes.saturating_sub(free_bytes),
            inodes: files.inodes.len().saturating_sub(free_inodes) as u64,
            applied: None,
        }
    }

    /// Answers the requests for space that can be answered, in order.
    pub(super) fn advance_reservations(&mut self, id: VolumeId) {
        while self.volumes.get(&id).is_some_and(|state| state.may_grant() && !state.reserving.is_empty()) {
            let usage = self.usage(id);
            let Some(state) = self.volumes.get_mut(&id) else { return };
            let Some(request) = state.reserving.front_mut() else { return };
            let sessions = || state.sessions.iter().filter_map(|client| Some((*client, self.sessions.get(client)?)));
            let others = || sessions().filter(|(client, _)| *client != request.client).map(|(_, session)| session);
            let set_aside = sessions().fold(0, |sum: u64, (_, session)| sum.saturating_add(session.reserved));
            let free = usage.size_bytes.saturating_sub(usage.used_bytes).saturating_sub(set_aside);
            let mut granted = 0;
            if free >= request.need {
                granted = request.want.min(free / SHARE_OF_FREE).max(request.need);
            } else if request.rounds > 0 && others().any(|other| other.is_awaited_for_space()) {
                return;
            } else if request.rounds == 0
                || (request.rounds < MAX_RECALL_ROUNDS && others().any(|other| other.reserved > 0))
            {
                request.rounds += 1;
                // Those with nothing set aside are asked too: they may hold deletions that the catalog has not seen.
                for client in state.sessions.iter().filter(|&&client| client != request.client) {
                    if let Some(session) = self.sessions.get_mut(client) {
                        session.recall_space();
                    }
                }
                continue;
            }
            if let Some(session) = self.sessions.get_mut(&request.client) {
                session.reserved += granted;
                session.send(FromCatalog::Answer { id: request.query, answer: Answer::Reserved(granted) });
            }
            state.reserving.pop_front();
        }
    }
}
