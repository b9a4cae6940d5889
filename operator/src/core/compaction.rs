//! Driving compaction: an agent writes the new block, it gets its copies, and only then are files pointed at it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::Compaction;
use drover_model::{BlockId, NodeId};
use drover_planner::Compacted;
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::Shared;

const MAX_RUNNING: usize = 8;
/// A compaction's place stays empty for as long as it took, up to this, so that a backlog leaves readers half the time.
const MAX_REST: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(500);
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// After this a compaction is given up, and what it wrote is collected.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long the blocks of a compaction that failed are left alone, so that others get their turn.
const PENALTY: Duration = Duration::from_secs(30);

type Written = Result<NodeId, String>;

async fn compact(
    shared: &Arc<Shared>,
    compaction: Compaction,
    written: oneshot::Receiver<Written>,
) -> anyhow::Result<u64> {
    let (into, volume, parts) = (compaction.into, compaction.volume, Arc::<[_]>::from(compaction.parts.as_slice()));
    let copied = async {
        let began = Instant::now();
        loop {
            let parts = parts.clone();
            if shared.blocking(move |shared| shared.state.lock().planner.order_compaction(into, volume, &parts)).await {
                break;
            }
            anyhow::ensure!(began.elapsed() < PENALTY, "no node has room for it, or a policy is missing");
            sleep(POLL).await;
        }
        compaction.written(written.await?.map_err(anyhow::Error::msg)?).await?;
        loop {
            let parts = parts.clone();
            let is_protected = move |shared: &Shared| {
                let mut state = shared.current();
                // One of the volumes that were to use it may have been deleted.
                state.reread(&shared.catalog, into);
                anyhow::ensure!(!state.planner.is_unreadable(into), "no whole copy of the new block is left");
                Ok(state.planner.is_protected(into, parts.iter().map(|part| part.block)))
            };
            if shared.blocking(is_protected).await? {
                return Ok(());
            }
            anyhow::ensure!(shared.catalog.block(into).is_some(), "no file needs it any more");
            sleep(POLL).await;
        }
    };
    timeout(PATIENCE, copied).await.map_err(|_| anyhow::anyhow!("the new block did not get its copies in time"))??;
    Ok(compaction.finish().await?)
}

pub async fn drive(shared: Arc<Shared>) {
    let mut running = FuturesUnordered::new();
    let mut waiting = HashMap::<BlockId, oneshot::Sender<Written>>::new();
    let mut penalties = HashMap::<BlockId, Instant>::new();
    let mut resting = Vec::<Instant>::new();
    let (mut polls, mut searched) = (interval(POLL), Instant::now());
    polls.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some((into, sources, took, outcome)) = running.next() => {
                let (sources, outcome): (Vec<BlockId>, anyhow::Result<u64>) = (sources, outcome);
                waiting.remove(&into);
                match outcome {
                    Ok(bytes) => {
                        tracing::debug!(block = %into, bytes, "compacted");
                        resting.push(Instant::now() + MAX_REST.min(took));
                    }
                    Err(error) => {
                        tracing::info!(block = %into, "a compaction was given up: {error:#}");
                        penalties.extend(sources.into_iter().map(|id| (id, Instant::now() + PENALTY)));
                    }
                }
                continue;
            }
            _ = polls.tick() => {}
        }
        for Compacted { into, outcome } in shared.blocking(|shared| shared.state.lock().planner.take_compacted()).await
        {
            waiting.remove(&into).map(|sender| sender.send(outcome));
        }
        resting.retain(|&until| until > Instant::now());
        let free = MAX_RUNNING - running.len() - resting.len();
        if free == 0 || searched.elapsed() < SEARCH_INTERVAL {
            continue;
        }
        searched = Instant::now();
        penalties.retain(|_, until| *until > searched);
        let Some(mut avoid) = shared.blocking(|shared| shared.state.lock().planner.unfit_for_compaction()).await else {
            continue;
        };
        avoid.extend(penalties.keys());
        let found = shared.catalog.plan_compactions(free, avoid).await;
        for compaction in
            found.inspect_err(|error| tracing::warn!(%error, "cannot plan compactions")).unwrap_or_default()
        {
            let ((sender, written), into, shared) = (oneshot::channel(), compaction.into, &shared);
            let sources = compaction.parts.iter().map(|part| part.block).collect();
            waiting.insert(into, sender);
            running.push(async move {
                let began = Instant::now();
                let outcome = compact(shared, compaction, written).await;
                let end = move |shared: &Shared| {
                    let mut state = shared.current();
                    state.planner.end_compaction(into);
                    state.reread(&shared.catalog, into);
                };
                shared.blocking(end).await;
                (into, sources, began.elapsed(), outcome)
            });
        }
    }
}
