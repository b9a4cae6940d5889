//! Asks the holders of a block whether they have the bytes that its writer was syncing when it fell silent.

use std::sync::Arc;
use std::time::Duration;

use drover_catalog::{Doubt, Finding};
use drover_model::{BlockId, NodeId};
use drover_proto::peer::{Link, Reply, Request};
use futures::future::join_all;
use futures::stream::{self, StreamExt};

use super::Shared;

const POLL: Duration = Duration::from_millis(200);
/// A holder that takes longer is asked again in the next round.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const DOUBTS_AT_ONCE: usize = 8;

/// What some answers say of one block that must have `len` bytes.
fn judge(len: u32, answers: &[u32]) -> Option<Finding> {
    Some(match (*answers.iter().min()? >= len, *answers.iter().max()? >= len) {
        (true, _) => Finding::Everywhere,
        (false, true) => Finding::Somewhere,
        (false, false) => Finding::Nowhere,
    })
}

/// A node with no copy at all has lost a disk, which says nothing of what it had.
async fn durable_len(shared: &Arc<Shared>, node: NodeId, block: BlockId) -> Option<u32> {
    let ask = move |shared: &Shared| {
        let addresses = shared.state.lock().planner.membership().members.get(&node)?.addresses.clone();
        let mut link = addresses.into_iter().find_map(|address| Link::connect(address, &shared.credentials).ok())?;
        if let Ok(Reply::Durable(len)) = link.ask(&Request::Secure(block)) { Some(len) } else { None }
    };
    tokio::time::timeout(ANSWER_TIMEOUT, shared.blocking(ask)).await.ok()?
}

async fn settle(shared: &Arc<Shared>, doubt: Doubt) {
    let mut findings = Vec::new();
    for commit in &doubt.blocks {
        let answers = join_all(commit.holders.iter().map(|node| durable_len(shared, node.clone(), commit.block))).await;
        findings.push(judge(commit.len, &answers.into_iter().flatten().collect::<Vec<_>>()));
    }
    // The bytes of one block that are nowhere settle it, whatever is unknown of the others.
    let finding = match findings.contains(&Some(Finding::Nowhere)) {
        true => Some(Finding::Nowhere),
        false => findings.into_iter().min().unwrap_or(Some(Finding::Everywhere)),
    };
    if let Some(finding) = finding {
        tracing::debug!(?finding, blocks = ?doubt.blocks, "asked for the bytes of a sync that was cut short");
        shared.catalog.settle_doubt(&doubt, finding);
    }
}

pub async fn settle_all(shared: Arc<Shared>) {
    loop {
        let doubts = stream::iter(shared.catalog.doubts());
        doubts.for_each_concurrent(DOUBTS_AT_ONCE, |doubt| settle(&shared, doubt)).await;
        tokio::time::sleep(POLL).await;
    }
}
