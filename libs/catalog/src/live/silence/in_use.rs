//! Asks sessions for their open files, and tells from what a silent one holds whether it may have any.

use drover_model::{ClientId, VolumeId};
use drover_proto::session::{FromCatalog, OpenFiles};
use tokio::sync::oneshot;

use crate::live::Live;

/// A client with this many questions unanswered is asked no more.
const MAX_QUESTIONS: usize = 64;

impl Live {
    /// The channel of a session that cannot be asked is closed.
    pub fn ask_open_files(&mut self, volume: VolumeId) -> Vec<(ClientId, oneshot::Receiver<OpenFiles>)> {
        let clients = self.volumes.get(&volume).into_iter().flat_map(|state| &state.sessions);
        let ask = |&client| {
            let (sender, receiver) = oneshot::channel();
            let connection = self.sessions.get_mut(&client).and_then(|session| session.connection.as_mut());
            if let Some(connection) = connection.filter(|it| it.revision > 0 && it.counting.len() < MAX_QUESTIONS) {
                connection.counting.push_back(sender);
                connection.outbox.send(FromCatalog::CountOpenFiles);
            }
            (client, receiver)
        };
        clients.map(ask).collect()
    }

    pub fn may_be_using(&self, id: VolumeId, client: ClientId) -> bool {
        let (Some(state), Some(volume)) = (self.volumes.get(&id), self.db.volumes.get(&id)) else { return false };
        let stand_in = self.sessions.get(&client).and_then(|session| session.stand_in());
        stand_in.is_some_and(|stand_in| stand_in.has_open_files)
            || state.leases.is_writer(client)
            || state.recovering.contains(&client)
            || volume.locked_by(client).next().is_some()
    }
}
