//! Asks the holders of a block whether they have the bytes that its writer was syncing when it fell silent.

use std::sync::Arc;
use std::time::Duration;

use drover_catalog::{Doubt, Finding};
use drover_model::{BlockId, NodeId};
use drover_proto::peer::{Cause, Link, Reply, Request};
use futures::future::join_all;
use futures::stream::{self, StreamExt};

use super::Shared;

const POLL: Duration = Duration::from_millis(200);
/// A holder that takes longer is asked again in the next round.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
const DOUBTS_AT_ONCE: usize = 8;

/// What one holder has of a block.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Holding {
    Durable(u32),
    /// It has lost its copy, which says nothing of what it had.
    Lost,
    /// It does not answer, or a disk of its is away.
    Unknown,
}

/// What the holders' answers say of one block that must have `len` bytes.
fn judge(len: u32, answers: &[Holding]) -> Option<Finding> {
    let any = |has_them| answers.iter().any(|it| matches!(it, Holding::Durable(has) if (*has >= len) == has_them));
    match (any(true), any(false)) {
        (true, false) => Some(Finding::Everywhere),
        (true, true) => Some(Finding::Somewhere),
        (false, true) => Some(Finding::Nowhere),
        (false, false) => (!answers.contains(&Holding::Unknown)).then_some(Finding::Lost),
    }
}

async fn holding(shared: &Arc<Shared>, node: NodeId, block: BlockId) -> Holding {
    let ask = move |shared: &Shared| {
        let addresses = shared.state.lock().planner.membership().members.get(&node)?.addresses.clone();
        let mut link = addresses.into_iter().find_map(|address| Link::connect(address, &shared.credentials).ok())?;
        link.ask(&Request::Secure(block)).ok()
    };
    match tokio::time::timeout(ANSWER_TIMEOUT, shared.blocking(ask)).await {
        Ok(Some(Reply::Durable(len))) => Holding::Durable(len),
        Ok(Some(Reply::Refused(refusal))) if refusal.cause == Cause::Missing => Holding::Lost,
        _ => Holding::Unknown,
    }
}

async fn settle(shared: &Arc<Shared>, doubt: Doubt) {
    let mut findings = Vec::new();
    for commit in &doubt.blocks {
        let answers = join_all(commit.holders.iter().map(|node| holding(shared, node.clone(), commit.block))).await;
        findings.push(judge(commit.len, &answers));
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

#[cfg(test)]
mod tests {
    use super::Holding::{Durable, Lost, Unknown};
    use super::*;

    #[test]
    fn only_a_holder_that_may_yet_answer_is_waited_for() {
        let cases = [
            ([Durable(10), Unknown], Some(Finding::Everywhere)),
            ([Durable(10), Durable(9)], Some(Finding::Somewhere)),
            ([Durable(9), Lost], Some(Finding::Nowhere)),
            ([Lost, Lost], Some(Finding::Lost)),
            ([Lost, Unknown], None),
        ];
        for (answers, finding) in cases {
            assert_eq!(judge(10, &answers), finding);
        }
    }
}
