//! What happens to a client that says nothing.

use drover_model::{ClientId, VolumeId};
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{Key, Level};

use super::{Live, Request};

impl crate::Catalog {
    pub fn hazards(&self) -> Vec<drover_proto::admin::Hazard> {
        Vec::new()
    }
}

impl Live {
    pub(super) fn check_silence(&mut self) {
        let silent = self.sessions.iter().filter(|(_, session)| self.now - session.heard >= self.config.lapse);
        for client in silent.map(|(&client, _)| client).collect::<Vec<_>>() {
            let Some(session) = self.sessions.get_mut(&client) else { continue };
            let (volume, silence) = (session.volume, self.now - session.heard);
            if !std::mem::replace(&mut session.lapsed, true) {
                self.disconnect(client, Some(CallError::new(ErrorCode::Unavailable, "the client was silent")));
                if let Some(state) = self.volumes.get_mut(&volume) {
                    state.leases.lapse(client);
                }
                self.advance(volume);
            }
            if silence >= self.config.expiry {
                self.end_session(client, "expired");
            } else if silence >= self.config.patience && self.is_needed_gone(volume, client) {
                self.end_session(client, "needed");
            }
        }
    }

    /// Whether anybody waits for something that a silent session has. Compaction does not count: it can wait, and the
    /// session may yet come back with writes that it acknowledged.
    fn is_needed_gone(&self, id: VolumeId, client: ClientId) -> bool {
        let (Some(state), Some(volume)) = (self.volumes.get(&id), self.db.volumes.get(&id)) else { return false };
        let is_live = |other| self.sessions.get(&other).is_some_and(|session| !session.lapsed);
        if state.recovering.contains(&client) {
            // It may hold anything, so nothing is granted while it stands.
            let asked = state.requests.values().any(|request| matches!(request, Request::Client { .. }));
            if asked || !state.reserving.is_empty() || state.leases.is_frozen() {
                return true;
            }
        }
        let has_space = self.sessions.get(&client).is_some_and(|session| session.reserved > 0);
        let is_watched = |key| {
            let holders = state.leases.holders(key).filter(|&(_, level)| level >= Level::Shared);
            holders.map(|(holder, _)| holder).chain(state.leases.waiting_for(key)).any(is_live)
        };
        state.leases.is_in_the_way(client, is_live)
            || (has_space && !state.reserving.is_empty())
            || volume.locked_by(client).map(Key::Locks).any(is_watched)
    }
}
