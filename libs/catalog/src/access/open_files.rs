//! Finds the nodes on which programs use a volume: by asking, or for a node that cannot say, by what it holds.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::{ClientId, NodeId, VolumeId};
use drover_proto::session::OpenFiles;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Catalog;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// Nodes are asked twice, this far apart. A program may keep opening files and have none open at either moment, and
/// the kernel tells of a file's last `close` only after that call has returned.
const WATCH: Duration = Duration::from_secs(1);

impl Catalog {
    /// The nodes on which a program has a file or directory of the volume open, mapped or locked, or opens one
    /// within a second. One that cannot say counts if it may have locks or unsent changes.
    pub async fn nodes_with_open_files(&self, volume: VolumeId) -> Vec<NodeId> {
        let first = self.count_open_files(volume).await;
        if first.is_empty() {
            return Vec::new();
        }
        sleep(WATCH).await;
        let last = self.count_open_files(volume).await;
        self.shared.read(|live| {
            let is_user = |(client, open): &(ClientId, Option<OpenFiles>)| match (first.get(client), open) {
                (Some(Some(before)), Some(now)) => now.count > 0 || now.opened != before.opened,
                (_, Some(now)) => now.count > 0,
                (_, None) => live.may_be_using(volume, *client),
            };
            let users = last.into_iter().filter(is_user).filter_map(|(client, _)| live.db.sessions.get(&client));
            let mut nodes: Vec<NodeId> = users.map(|session| session.node.clone()).collect();
            nodes.sort_unstable();
            nodes
        })
    }

    async fn count_open_files(&self, volume: VolumeId) -> BTreeMap<ClientId, Option<OpenFiles>> {
        let (deadline, mut counts) = (Instant::now() + ANSWER_TIMEOUT, BTreeMap::new());
        for (client, answer) in self.shared.write(|live| live.ask_open_files(volume)) {
            counts.insert(client, timeout_at(deadline, answer).await.ok().and_then(Result::ok));
        }
        counts
    }
}
