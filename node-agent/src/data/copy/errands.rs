//! Runs the operator's errands: it brings bytes into the cache ahead of their readers, as background traffic.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::{BlockId, RemoteReads, Span};
use drover_policy::cache::Claim;
use drover_proto::cache::{Errand, ErrandProgress, Obstacle};
use drover_proto::peer::Pace;
use drover_store::piece;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::errand_list::{ErrandList, Leg};
use super::orders::Orders;
use crate::data::cache::{CHUNK_BYTES, Chunks, DiskCache, Piecework};
use crate::data::cluster::{ClusterState, VolumeInfo};
use crate::data::devices::Devices;
use crate::data::fetch::{GatherRequest, Gatherer};
use crate::data::runtime::{HeartbeatTrigger, Lifecycle, Workers};

const WORKERS: usize = 4;
const IDLE_STEP: Duration = Duration::from_millis(50);
const LONGEST_RELAY_WAIT: Duration = Duration::from_secs(4);

pub struct Errands {
    pub cluster: Arc<ClusterState>,
    pub devices: Arc<Devices>,
    pub cache: Arc<DiskCache>,
    pub chunks: Arc<Chunks>,
    pub gatherer: Arc<Gatherer>,
    pub orders: Arc<Orders>,
    pub lifecycle: Arc<Lifecycle>,
    pub heartbeat: HeartbeatTrigger,
    pub runners: Runners,
}

pub struct Runners {
    /// With the number of workers that are at it.
    list: Mutex<(ErrandList, usize)>,
    leg_ended: Condvar,
    workers: Workers,
}

impl Default for Runners {
    fn default() -> Self {
        Self { list: Mutex::default(), leg_ended: Condvar::new(), workers: Workers::new("errand", WORKERS) }
    }
}

impl Errands {
    pub fn follow(self: &Arc<Self>, errands: Vec<Errand>) {
        let (list, working) = &mut *self.runners.list.lock();
        list.follow(errands).into_iter().for_each(|ended| self.cache.end_errand(ended));
        while list.has_work() && *working < WORKERS {
            *working += 1;
            let this = self.clone();
            self.runners.workers.submit(move || this.work());
        }
    }

    pub fn progress(&self) -> Vec<ErrandProgress> {
        let mut all = self.runners.list.lock().0.progress();
        all.iter_mut().for_each(|it| it.read_bytes = self.cache.read_bytes(it.id).min(it.moved_bytes));
        all
    }

    /// Waits until the cache has the piece at `offset`, for as long as an errand is bringing its block.
    pub fn await_piece(&self, block: BlockId, offset: u32) {
        let is_coming =
            |(list, _): &mut (ErrandList, _)| list.is_bringing(block) && !self.cache.has(block, offset..offset + 1);
        self.runners.leg_ended.wait_while_for(&mut self.runners.list.lock(), is_coming, LONGEST_RELAY_WAIT);
    }

    fn work(&self) {
        let (mut state, mut buffer) = (self.runners.list.lock(), vec![0; CHUNK_BYTES as usize]);
        while state.0.has_work() && !self.lifecycle.is_stopped() {
            let Some((leg, runs_short)) = state.0.start(Instant::now()) else {
                self.runners.leg_ended.wait_for(&mut state, IDLE_STEP);
                continue;
            };
            runs_short.then(|| self.heartbeat.fire());
            let outcome = MutexGuard::unlocked(&mut state, || self.run(&leg, &mut buffer));
            if !state.0.is_open(leg.errand) {
                self.cache.end_errand(leg.errand);
            }
            state.0.end(leg, outcome, Instant::now()).then(|| self.heartbeat.fire());
            self.runners.leg_ended.notify_all();
        }
        state.1 -= 1;
    }

    /// Gives the number of bytes that it moved.
    fn run(&self, leg: &Leg, buffer: &mut [u8]) -> Result<u64, Obstacle> {
        let Span { block, mut offset, .. } = leg.span;
        if self.orders.is_pulling(block) {
            return Err(Obstacle::Unavailable("one of its copies is on its way to the node".into()));
        }
        let has_copy = self.devices.copies(block).iter().any(|copy| copy.end() >= leg.span.end());
        let Some(volume) = self.cluster.volume(leg.volume).filter(|_| !has_copy) else { return Ok(0) };
        // A reader that has overtaken the errand keeps what it reads.
        if !leg.requested && self.chunks.has((block, offset - offset % CHUNK_BYTES)) {
            return Ok(0);
        }
        let mut moved_bytes = 0;
        while offset < leg.span.end() {
            let (is_cached, end) = self.cache.run(block, offset..leg.span.end());
            let part = Span { block, offset, len: end - offset };
            if is_cached {
                self.cache.await_reader(leg.errand, part, false);
            } else {
                moved_bytes += self.bring(leg, &volume, part, buffer)?;
            }
            offset = end;
        }
        Ok(moved_bytes)
    }

    fn bring(&self, leg: &Leg, volume: &VolumeInfo, part: Span, buffer: &mut [u8]) -> Result<u64, Obstacle> {
        let (offset, transfers) = (piece::floor(part.offset), volume.policy().transfers);
        let (need, claim) = (part.end() - offset, if leg.requested { Claim::Requested } else { Claim::New });
        let work = |len| Piecework { volume, span: Span { offset, len, ..part }, claim };
        let device = self.cache.admit(work(need))?;
        let one_in = if transfers.flow_control { transfers.background_one_in } else { 0 };
        let want = GatherRequest {
            follows: transfers.remote_reads == RemoteReads::Scheduled,
            ..GatherRequest::new(part.block, offset, need as usize, Pace::Background(one_in))
        };
        let len = match self.gatherer.gather(&want, &mut buffer[..need.next_multiple_of(piece::BYTES) as usize]) {
            Ok(len) => len,
            Err(DataError::Lost(cause)) => return Err(Obstacle::Lost(cause)),
            Err(error) => return Err(Obstacle::Unavailable(error.to_string())),
        };
        (one_in > 0).then(|| device.activity.admit(len, one_in));
        // Before the bytes can be read, so that no read of them goes uncounted.
        self.cache.await_reader(leg.errand, part, true);
        self.cache.put(work(len as u32), &buffer[..len], Some(&leg.reason)).map(|_| len as u64)
    }
}
