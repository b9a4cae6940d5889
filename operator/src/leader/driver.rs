//! Gives the planner the time, and keeps it in step with the catalog.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::{BlockCursor, BlockInfo, Catalog};
use drover_model::{BlockId, NodeId, VolumeId};
use drover_planner::{BlockRecord, Membership, Planner, Volume, optimise};
use drover_proto::control::{Directive, Heartbeat};
use drover_proto::rpc::CallError;
use parking_lot::MutexGuard;
use tokio::time::sleep;

use super::{REST_FACTOR, Shared};

const TICK: Duration = Duration::from_millis(250);
/// Between ticks that have work left, so that heartbeats get their turn.
const BUSY_TICK: Duration = Duration::from_millis(2);
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);
const PLAN_INTERVAL: Duration = Duration::from_secs(1);
/// The most that the planner's clock moves at once. A pause of this process is no silence of the nodes.
const MAX_CLOCK_STEP: Duration = Duration::from_secs(2);
const STRAYS_PER_ROUND: usize = 8192;

pub struct State {
    pub planner: Planner,
    cursor: BlockCursor,
    volumes_version: Option<u64>,
    clock: (Instant, Duration),
    next_housekeeping: Duration,
    /// Bytes read, read from other nodes, and written, since this run began.
    pub traffic: BTreeMap<(VolumeId, NodeId), [u64; 3]>,
}

fn record(block: BlockInfo) -> BlockRecord {
    let BlockInfo { id, len, sealed, live_bytes, volume, shared_with, holders } = block;
    BlockRecord { id, len, sealed, referenced: live_bytes > 0, volume, shared_with, holders }
}

/// Absent if they are as they were at `version`.
fn volumes(catalog: &Catalog, version: &mut Option<u64>) -> Option<BTreeMap<VolumeId, Volume>> {
    let volumes = catalog.kept_volumes(version)?.into_iter();
    Some(volumes.map(|info| (info.id, Volume { name: info.name, policy: info.policy, claim: info.claim })).collect())
}

impl State {
    pub fn load(catalog: &Catalog, settings: drover_planner::Settings, run: u32, membership: Membership) -> Self {
        let mut volumes_version = None;
        let volumes = volumes(catalog, &mut volumes_version).unwrap_or_default();
        let mut planner = Planner::new(catalog.cluster(), settings, run, membership, volumes);
        let (blocks, cursor) = catalog.blocks();
        planner.load_blocks(blocks.map(record));
        Self {
            planner,
            cursor,
            volumes_version,
            clock: (Instant::now(), Duration::ZERO),
            next_housekeeping: Duration::ZERO,
            traffic: BTreeMap::new(),
        }
    }

    fn now(&mut self) -> Duration {
        let ((last, elapsed), now) = (self.clock, Instant::now());
        self.clock = (now, elapsed + (now - last).min(MAX_CLOCK_STEP));
        self.clock.1
    }

    pub fn follow_volumes(&mut self, catalog: &Catalog) {
        if let Some(volumes) = volumes(catalog, &mut self.volumes_version) {
            self.planner.set_volumes(volumes);
        }
    }

    pub fn follow_blocks(&mut self, catalog: &Catalog) {
        let Some(changes) = catalog.block_changes(self.cursor) else {
            let (blocks, cursor) = catalog.blocks();
            self.planner.load_blocks(blocks.map(record));
            self.cursor = cursor;
            return;
        };
        changes.changed.into_iter().for_each(|block| self.planner.put_block(record(block)));
        changes.removed.into_iter().for_each(|id| self.planner.remove_block(id));
        self.cursor = changes.next;
    }

    /// Takes in a block's record ahead of the feed.
    pub fn reread(&mut self, catalog: &Catalog, id: BlockId) {
        if let Some(block) = catalog.block(id) {
            self.planner.put_block(record(block));
        }
    }

    /// Has the copies dropped of blocks that the catalog has given up.
    pub fn collect(&mut self, catalog: &Catalog) {
        self.planner.collect(STRAYS_PER_ROUND, |id| catalog.is_garbage(id));
    }

    fn tick(&mut self, catalog: &Catalog) -> bool {
        let now = self.now();
        self.follow_blocks(catalog);
        if now >= self.next_housekeeping {
            self.next_housekeeping = now + HOUSEKEEPING_INTERVAL;
            self.follow_volumes(catalog);
            self.collect(catalog);
            self.traffic.retain(|(volume, node), _| {
                self.planner.volumes().contains_key(volume) && self.planner.membership().members.contains_key(node)
            });
            if let Some(failure) = self.planner.take_failure() {
                tracing::warn!("{failure}");
            }
        }
        self.planner.tick(now)
    }
}

impl Shared {
    /// The planner's state, with every change to the catalog's blocks taken in.
    pub fn current(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.follow_blocks(&self.catalog);
        state
    }
}

pub async fn heartbeat(shared: &Arc<Shared>, mut beat: Heartbeat) -> Result<Directive, CallError> {
    let (directive, membership_version) = shared
        .blocking(move |shared| {
            let mut state = shared.current();
            let (node, usage, now) = (beat.node.clone(), beat.usage.clone(), state.now());
            let (progress, files) = (std::mem::take(&mut beat.errands), std::mem::take(&mut beat.files));
            let mut directive = state.planner.heartbeat(beat, now)?;
            state.planner.note_writes(&usage);
            for used in &usage {
                if state.planner.volumes().contains_key(&used.volume) {
                    let totals = state.traffic.entry((used.volume, node.clone())).or_default();
                    let added = [used.read_bytes, used.remote_bytes, used.written_bytes];
                    *totals = std::array::from_fn(|at| totals[at].saturating_add(added[at]));
                }
            }
            let version = state.planner.membership().version;
            drop(state);
            // An errand names volumes that the node must know, and needs an allowance.
            let errands = shared.ahead.exchange(&node, progress, files, &usage);
            directive.errands = if directive.cache.is_some() { errands } else { Vec::new() };
            Ok::<_, CallError>((directive, version))
        })
        .await?;
    // A node gets its devices only once the next operator would know of it too.
    shared.membership.save(shared, membership_version).await?;
    Ok(Directive { superseded: shared.catalog.superseded(), ..directive })
}

pub async fn tick(shared: Arc<Shared>) {
    let ticks = async {
        loop {
            let more = shared.blocking(|shared| shared.state.lock().tick(&shared.catalog)).await;
            sleep(if more { BUSY_TICK } else { TICK }).await;
        }
    };
    // Apart from the ticks, which must go on while the engine is slow.
    let saves = async {
        loop {
            sleep(HOUSEKEEPING_INTERVAL).await;
            if let Err(error) = shared.membership.save(&shared, u64::MAX).await {
                tracing::warn!(%error, "cannot store the pools' members yet");
            }
        }
    };
    tokio::join!(ticks, saves);
}

pub async fn plan(shared: Arc<Shared>) {
    loop {
        let plan = |shared: &Shared| {
            let (mut state, began) = (shared.state.lock(), Instant::now());
            let mut snapshot = state.planner.begin_plan()?;
            drop(state);
            let plan = optimise(&mut snapshot);
            tracing::debug!(blocks = snapshot.blocks.len(), steps = plan.steps.len(), "planned");
            shared.state.lock().planner.adopt(plan);
            super::metrics::PLAN_SECONDS.observe(began.elapsed().as_secs_f64());
            Some(began.elapsed())
        };
        let took = shared.blocking(plan).await.unwrap_or_default();
        sleep(PLAN_INTERVAL.max(took * REST_FACTOR)).await;
    }
}
