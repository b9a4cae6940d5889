//! What happens to a client that says nothing.

mod given_up;
mod in_use;

use drover_model::{ClientId, Ino, NodeId, VolumeId};
use drover_proto::admin::Hazard;
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{Key, Level};

use super::{Live, Request};

/// Of each kind.
const MAX_HAZARDS: usize = 64;

impl Live {
    pub fn hazards(&self) -> Vec<Hazard> {
        self.absent_agents().take(MAX_HAZARDS).chain(self.set_aside().take(MAX_HAZARDS)).collect()
    }

    fn absent_agents(&self) -> impl Iterator<Item = Hazard> + '_ {
        self.sessions.iter().filter_map(|(&client, session)| {
            let (stand_in, volume) = (session.stand_in()?, self.db.volumes.get(&session.volume)?);
            let what = stand_in.has_unsent.then_some("unsent changes");
            let what = what.or_else(|| volume.locked_by(client).next().map(|_| "locks"))?;
            let (node, name) = (&self.db.sessions.get(&client)?.node, &volume.spec.name);
            let message = format!("the agent of {node} is away with {what} in volume {name:?}: get it running again");
            Some(Hazard::new("AgentAway", None, message))
        })
    }

    /// Whether an agent that restarts holds leases in a volume.
    pub(super) fn awaits_agent(&self, id: VolumeId) -> bool {
        let clients = self.volumes.get(&id).into_iter().flat_map(|state| &state.sessions);
        clients.filter_map(|client| self.sessions.get(client)?.stand_in()).any(|stand_in| stand_in.has_unsent)
    }

    /// The files that compaction cannot repoint, as a client that is away may have changes to them.
    pub fn files_of_absent_writers(&self) -> Vec<(VolumeId, Ino)> {
        let absent = self.sessions.iter().filter(|(_, session)| !session.is_present());
        let files = absent.filter_map(|(&client, session)| {
            let inos = self.volumes.get(&session.volume)?.leases.written_by(client);
            Some(inos.into_iter().map(|ino| (session.volume, ino)))
        });
        files.flatten().collect()
    }

    /// The sessions of a volume, each with its node and whether that has been heard within the patience.
    pub(crate) fn nodes_of(&self, volume: VolumeId) -> impl Iterator<Item = (ClientId, &NodeId, bool)> {
        self.volumes.get(&volume).into_iter().flat_map(|state| &state.sessions).filter_map(|client| {
            let is_heard = self.now - self.sessions.get(client)?.heard < self.config.patience;
            Some((*client, &self.db.sessions.get(client)?.node, is_heard))
        })
    }

    /// Gives up those of [`Self::nodes_of`] that are `in_the_way`.
    pub(crate) fn end_sessions(&mut self, volume: VolumeId, in_the_way: impl Fn(&NodeId, bool) -> bool) {
        let ending = self.nodes_of(volume).filter(|&(_, node, is_heard)| in_the_way(node, is_heard));
        for client in ending.map(|(client, ..)| client).collect::<Vec<_>>() {
            if self.is_in_doubt(client) {
                // It ends as a silent one does.
                self.disconnect(client, Some(CallError::new(ErrorCode::Unavailable, "the session is ending")));
            } else {
                self.end_session(client, "needed");
            }
        }
    }

    pub(super) fn check_silence(&mut self) {
        self.forget_set_aside();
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
            let is_in_doubt = self.is_in_doubt(client);
            let patience = if is_in_doubt { self.config.expiry } else { self.config.patience };
            if silence >= self.config.expiry && !is_in_doubt {
                self.end_session(client, "expired");
            } else if silence >= patience && self.is_needed_gone(volume, client) {
                self.end_session(client, "needed");
            }
        }
    }

    /// Whether anybody waits for something that a silent session has. Compaction counts only while space is short, as
    /// the session may yet come back with writes that it acknowledged.
    fn is_needed_gone(&self, id: VolumeId, client: ClientId) -> bool {
        let (Some(state), Some(volume)) = (self.volumes.get(&id), self.db.volumes.get(&id)) else { return false };
        let is_live = |other| self.sessions.get(&other).is_some_and(|session| !session.lapsed);
        if state.recovering.contains(&client) {
            // It may hold anything, so nothing is granted while it stands.
            let asked = state.requests.values().any(|request| matches!(request, Request::Client { .. }));
            if asked || self.space_short || !state.reserving.is_empty() || state.leases.is_frozen() {
                return true;
            }
        }
        let has_space = self.sessions.get(&client).is_some_and(|session| session.reserved > 0);
        let is_watched = |key| {
            let holders = state.leases.holders(key).filter(|&(_, level)| level >= Level::Shared);
            holders.map(|(holder, _)| holder).chain(state.leases.waiting_for(key)).any(is_live)
        };
        state.leases.is_in_the_way(client, is_live)
            || self.unconfirmed(client).is_some_and(|prepared| prepared.is_orphaned)
            || (self.space_short && state.leases.is_writer(client))
            || (has_space && !state.reserving.is_empty())
            || volume.locked_by(client).map(Key::Locks).any(is_watched)
    }
}
