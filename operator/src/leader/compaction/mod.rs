//! Driving compaction: an agent writes the new block, it gets its copies, and only then are files pointed at it.

mod space;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::{Compaction, Found, Search};
use drover_model::{BlockId, NodeId, VolumeId};
use drover_planner::{Compacted, Readiness, Task};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{sleep, sleep_until, timeout};

use self::space::Findings;
use super::{REST_FACTOR, Shared};

const MAX_RUNNING: usize = 8;
/// A compaction's place stays empty for as long as it took, up to this, so that a backlog leaves readers half the time.
const MAX_REST: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(500);
/// While writers may be waiting for the space.
const PRESSED_POLL: Duration = Duration::from_millis(40);
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// After this a compaction is given up, and what it wrote is collected.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long the blocks of a compaction that failed are left alone, so that others get their turn.
const PENALTY: Duration = Duration::from_secs(30);
const PRESSED_PENALTY: Duration = Duration::from_secs(5);
/// A new block that can get no further copy for this long is given up, as it takes room that others could use.
const STUCK_FOR: Duration = Duration::from_secs(10);
/// For what was given up of the trash to show as dead bytes.
const TRASH_REST: Duration = Duration::from_secs(3);

type Written = Result<NodeId, String>;

async fn compact(
    shared: &Arc<Shared>,
    compaction: Compaction,
    written: oneshot::Receiver<Written>,
    poll: Duration,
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
            sleep(poll).await;
        }
        compaction.written(written.await?.map_err(anyhow::Error::msg)?).await?;
        let bequeath = move |shared: &Shared| {
            let mut state = shared.current();
            state.reread(&shared.catalog, into);
            state.planner.bequeath(into, volume, parts);
        };
        shared.blocking(bequeath).await;
        let mut moving = Instant::now();
        loop {
            let readiness = move |shared: &Shared| {
                let mut state = shared.current();
                // One of the volumes that were to use it may have been deleted.
                state.reread(&shared.catalog, into);
                anyhow::ensure!(!state.planner.is_unreadable(into), "no whole copy of the new block is left");
                // Each copy is read back while the next is being made.
                Ok(match (state.planner.is_proven(into), state.planner.readiness(into)) {
                    (false, Readiness::Ready) => Readiness::Copying,
                    (_, readiness) => readiness,
                })
            };
            match shared.blocking(readiness).await? {
                Readiness::Ready => return Ok(()),
                Readiness::Copying => moving = Instant::now(),
                Readiness::Stuck => {
                    anyhow::ensure!(moving.elapsed() < STUCK_FOR, "too few nodes can take the new block")
                }
            }
            anyhow::ensure!(shared.catalog.block(into).is_some(), "no file needs it any more");
            sleep(poll).await;
        }
    };
    timeout(PATIENCE, copied).await.map_err(|_| anyhow::anyhow!("the new block did not get its copies in time"))??;
    Ok(compaction.finish().await?)
}

/// Returns the tasks with what was found for them, and how long that took. Nothing is found while the planner does not
/// know the blocks' copies.
async fn search(shared: &Arc<Shared>, tasks: Vec<Task>, mut search: Search) -> (Vec<Task>, Found, Duration) {
    let began = Instant::now();
    let troubled = |shared: &Shared| {
        let planner = &shared.state.lock().planner;
        Some((planner.unfit_for_compaction()?, planner.thin_blocks().collect()))
    };
    let Some((unfit, thin)) = shared.blocking(troubled).await else { return Default::default() };
    search.avoid.extend(unfit);
    (search.thin, search.allowances) = (thin, tasks.iter().map(space::allowance).collect());
    let found = shared.catalog.search_compactions(search).await;
    let found = found.inspect_err(|error| tracing::warn!(%error, "cannot plan compactions")).unwrap_or_default();
    (tasks, found, began.elapsed())
}

pub async fn drive(shared: Arc<Shared>) {
    let (mut running, mut searching) = (FuturesUnordered::new(), FuturesUnordered::new());
    let mut giving_up = FuturesUnordered::new();
    let mut waiting = HashMap::<BlockId, oneshot::Sender<Written>>::new();
    let mut penalties = HashMap::<BlockId, Instant>::new();
    let mut resting = Vec::<Instant>::new();
    let mut findings = Findings::default();
    let [mut next_poll, mut next_search, mut next_routine] = [Instant::now(); 3];
    loop {
        let (poll, penalty) = if findings.is_pressed { (PRESSED_POLL, PRESSED_PENALTY) } else { (POLL, PENALTY) };
        tokio::select! {
            Some((into, sources, took, outcome)) = running.next() => {
                let (sources, outcome): (Vec<BlockId>, anyhow::Result<u64>) = (sources, outcome);
                waiting.remove(&into);
                match outcome {
                    Ok(bytes) => {
                        tracing::debug!(block = %into, bytes, ?took, "compacted");
                        resting.push(Instant::now() + MAX_REST.min(took));
                    }
                    Err(error) => {
                        tracing::info!(block = %into, "a compaction was given up: {error:#}");
                        penalties.extend(sources.into_iter().map(|id| (id, Instant::now() + penalty)));
                    }
                }
                continue;
            }
            Some((tasks, found, took)) = searching.next() => {
                let (tasks, Found { compactions, dead_bytes, saved_bytes }): (Vec<Task>, _) = (tasks, found);
                let waste = dead_bytes.into_iter().zip(saved_bytes);
                findings.waste.extend(tasks.into_iter().map(|task| task.scope).zip(waste));
                let rest = took * if findings.is_pressed { 2 } else { REST_FACTOR };
                next_search = Instant::now() + PRESSED_POLL.max(rest);
                for compaction in compactions {
                    let (sender, written) = oneshot::channel();
                    waiting.insert(compaction.into, sender);
                    running.push(run(&shared, compaction, written, poll));
                }
                continue;
            }
            Some(()) = giving_up.next() => continue,
            () = sleep_until(next_poll.into()) => {}
        }
        let began = Instant::now();
        findings.awaits_trash = !giving_up.is_empty();
        let refresh = |shared: &Shared| (findings.refresh(shared), shared.state.lock().planner.take_compacted());
        let compacted;
        (findings, compacted) = shared.blocking(refresh).await;
        let now = Instant::now();
        next_poll = now + (if findings.is_pressed { PRESSED_POLL } else { POLL }).max((now - began) * 4);
        for Compacted { into, outcome } in compacted {
            waiting.remove(&into).map(|sender| sender.send(outcome));
        }
        if giving_up.is_empty() {
            giving_up.extend(findings.trash.drain(..).map(|(volumes, bytes)| give_up_trash(&shared, volumes, bytes)));
        }
        resting.retain(|&until| until > now && !findings.is_pressed);
        penalties.retain(|_, until| *until > now);
        let (routine, is_short) = (now >= next_routine, findings.tasks.iter().any(|task| task.need.is_some()));
        if searching.is_empty() && now >= next_search && (routine || is_short) {
            next_routine = if routine { now + SEARCH_INTERVAL } else { next_routine };
            let (max, avoid) = (MAX_RUNNING - running.len() - resting.len(), penalties.keys().copied().collect());
            searching.push(search(
                &shared,
                findings.tasks.clone(),
                Search { max, routine, avoid, ..Search::default() },
            ));
        }
    }
}

/// Once no volume has any trash, what is kept for undoing a restore goes.
async fn give_up_trash(shared: &Shared, volumes: Vec<VolumeId>, bytes: u64) {
    let outcome = if volumes.is_empty() {
        tracing::warn!("giving up the blocks that were kept for undoing a restore, as their pool is nearly full");
        shared.catalog.release_kept_blocks().await
    } else {
        tracing::info!(bytes, "giving up the oldest trash, as its pool is nearly full");
        shared.catalog.give_up_trash(&volumes, bytes).await.map(drop)
    };
    if let Err(error) = outcome {
        tracing::warn!(%error, "cannot give up trash");
    }
    sleep(TRASH_REST).await;
}

/// Returns the new block, the old ones, how long it took, and the bytes that were moved.
async fn run(
    shared: &Arc<Shared>,
    compaction: Compaction,
    written: oneshot::Receiver<Written>,
    poll: Duration,
) -> (BlockId, Vec<BlockId>, Duration, anyhow::Result<u64>) {
    let (began, into) = (Instant::now(), compaction.into);
    let sources = compaction.parts.iter().map(|part| part.block).collect();
    let outcome = compact(shared, compaction, written, poll).await;
    let end = move |shared: &Shared| {
        let mut state = shared.current();
        state.planner.end_compaction(into);
        state.reread(&shared.catalog, into);
    };
    shared.blocking(end).await;
    (into, sources, began.elapsed(), outcome)
}
