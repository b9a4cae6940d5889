//! Feeds the cache on disk, on a thread of its own: with what programs have read, and with the operator's orders.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Span};
use drover_policy::cache::Claim;
use drover_proto::cache::{CacheOrders, Carry};
use drover_store::{Class, piece};
use parking_lot::{Condvar, Mutex};

use super::disk::{DiskCache, Piecework};
use crate::data::cluster::{ClusterState, VolumeInfo};
use crate::data::devices::Devices;
use crate::data::metrics;
use crate::data::runtime::Workers;

/// The memory for bytes that have been read and not yet written.
const MAX_WAITING_BYTES: usize = 24 << 20;
/// What each job is taken to need beside its bytes.
const JOB_BYTES: usize = 256;
/// Readers wait for a disk that falls behind for this part of the time at most. Beyond that, what they read is not kept.
const WAIT_ONE_IN: u32 = 10;
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const CARRY_UNIT_BYTES: u32 = 1 << 20;

enum Job {
    Keep { volume: Arc<VolumeInfo>, block: BlockId, offset: u32, bytes: Vec<u8>, claim: Claim },
    Forget(Vec<BlockId>),
    Carry(Carry),
    Tend,
}

impl Job {
    fn bytes(&self) -> usize {
        JOB_BYTES
            + match self {
                Self::Keep { bytes, .. } => bytes.len(),
                Self::Forget(blocks) => size_of_val(&blocks[..]),
                Self::Carry(carry) => size_of_val(&carry.parts[..]),
                Self::Tend => 0,
            }
    }
}

struct Queue {
    jobs: VecDeque<Job>,
    bytes: usize,
    is_running: bool,
    is_tending: bool,
    /// Readers' waits so far are made up for at this time.
    repaid: Instant,
    /// When the job in hand began.
    popped: Instant,
}

pub struct Intake {
    cache: Arc<DiskCache>,
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    queue: Mutex<Queue>,
    drained: Condvar,
    worker: Workers,
}

impl Intake {
    pub fn new(cache: &Arc<DiskCache>, cluster: &Arc<ClusterState>, devices: &Arc<Devices>) -> Arc<Self> {
        let now = Instant::now();
        let queue =
            Queue { jobs: VecDeque::new(), bytes: 0, is_running: false, is_tending: false, repaid: now, popped: now };
        Arc::new(Self {
            cache: cache.clone(),
            cluster: cluster.clone(),
            devices: devices.clone(),
            queue: Mutex::new(queue),
            drained: Condvar::new(),
            worker: Workers::new("cache", 1),
        })
    }

    /// A program has read `span` from another node. `pieces` are those that it touches, and have passed their sums.
    pub fn keep(self: &Arc<Self>, volume: &Arc<VolumeInfo>, span: Span, pieces: &[u8]) {
        let Some(claim) = self.cache.miss(volume, span) else { return };
        let (mut queue, is_full) = (self.queue.lock(), |queue: &mut Queue| queue.bytes > MAX_WAITING_BYTES);
        if is_full(&mut queue) {
            let now = Instant::now();
            let owed = queue.repaid.saturating_duration_since(now) / WAIT_ONE_IN;
            // Nobody waits for a disk that hangs.
            let patience = LONGEST_WAIT.saturating_sub(owed.max(now.saturating_duration_since(queue.popped)));
            self.drained.wait_while_for(&mut queue, is_full, patience);
            queue.repaid = queue.repaid.max(now) + now.elapsed() * WAIT_ONE_IN;
            if is_full(&mut queue) {
                return;
            }
        }
        drop(queue);
        let (volume, offset) = (volume.clone(), piece::floor(span.offset));
        self.push(Job::Keep { volume, block: span.block, offset, bytes: pieces.to_vec(), claim });
    }

    pub fn follow(self: &Arc<Self>, orders: CacheOrders) {
        self.cache.allow(&orders.allowances, orders.keeps_reads);
        // Behind a disk that hangs, these are given up. What is not forgotten gives way in its turn.
        if self.queue.lock().bytes <= 2 * MAX_WAITING_BYTES {
            orders.carries.into_iter().for_each(|carry| self.push(Job::Carry(carry)));
            Some(orders.forget)
                .filter(|blocks| !blocks.is_empty())
                .into_iter()
                .for_each(|it| self.push(Job::Forget(it)));
        }
    }

    /// To be called every second.
    pub fn tend(self: &Arc<Self>) {
        if !std::mem::replace(&mut self.queue.lock().is_tending, true) {
            self.push(Job::Tend);
        }
    }

    fn push(self: &Arc<Self>, job: Job) {
        let mut queue = self.queue.lock();
        queue.bytes += job.bytes();
        queue.jobs.push_back(job);
        if !std::mem::replace(&mut queue.is_running, true) {
            let this = self.clone();
            self.worker.submit(move || std::iter::from_fn(|| this.pop()).for_each(|job| this.carry_out(job)));
        }
    }

    fn pop(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        let job = queue.jobs.pop_front();
        queue.popped = Instant::now();
        (queue.bytes, queue.is_running) = (queue.bytes - job.as_ref().map_or(0, Job::bytes), job.is_some());
        queue.is_tending &= !matches!(job, Some(Job::Tend));
        self.drained.notify_all();
        job
    }

    fn carry_out(&self, job: Job) {
        match job {
            Job::Keep { volume, block, offset, bytes, claim } => {
                let work = Piecework { volume: &volume, span: Span { block, offset, len: bytes.len() as u32 }, claim };
                let kept = self.cache.put(work, &bytes, None).unwrap_or(0);
                metrics::KEPT_BYTES.with_label_values(metrics::NO_LABELS).inc_by(kept);
            }
            Job::Forget(blocks) => self.cache.forget(blocks),
            Job::Carry(carry) => self.carry(&carry),
            Job::Tend => self.cache.tend(),
        }
    }

    /// Caches the pieces of a compaction's new block that this node has all the bytes of.
    fn carry(&self, Carry { into, volume, parts }: &Carry) {
        let Some(volume) = self.cluster.volume(*volume).filter(|_| self.devices.holding(*into).is_empty()) else {
            return;
        };
        // The bytes in hand, which start a piece of the new block, and where they end.
        let (mut run, mut end) = (Vec::new(), 0);
        let put = |run: &mut Vec<u8>, end: u32, len: usize| {
            let span = Span { block: *into, offset: end - run.len() as u32, len: len as u32 };
            let work = Piecework { volume: &volume, span, claim: Claim::New };
            (len > 0).then(|| self.cache.put(work, &run[..len], None));
            run.drain(..len);
        };
        let whole_pieces = |run: &[u8]| run.len() - run.len() % piece::SIZE;
        for part in parts.iter().filter(|part| part.end() <= BLOCK_BYTES) {
            let mut at = part.offset;
            while at < part.end() && end < BLOCK_BYTES {
                let (bytes, next) = self.read_run(part.block, at..part.end().min(at + CARRY_UNIT_BYTES));
                let skipped = if run.is_empty() { (end.next_multiple_of(piece::BYTES) - end) as usize } else { 0 };
                if bytes.is_empty() || run.len() >= CARRY_UNIT_BYTES as usize {
                    let len = whole_pieces(&run);
                    put(&mut run, end, len);
                }
                match bytes.is_empty() {
                    true => run.clear(),
                    false => run.extend_from_slice(bytes.get(skipped..).unwrap_or_default()),
                }
                (end, at) = (end + (next - at), next);
            }
            self.cache.retire(part.block);
        }
        let len = if end == parts.iter().fold(0, |sum: u32, it| sum.saturating_add(it.len)) { run.len() } else { 0 };
        put(&mut run, end, len);
    }

    /// The front of `bytes`, or nothing if this node lacks that, and where it ends.
    fn read_run(&self, block: BlockId, bytes: std::ops::Range<u32>) -> (Vec<u8>, u32) {
        let copy = self.devices.copies(block).into_iter().find(|copy| copy.end() >= bytes.end);
        let (has, end) = if copy.is_some() { (true, bytes.end) } else { self.cache.run(block, bytes.clone()) };
        let mut out = vec![0; if has { (end - bytes.start) as usize } else { 0 }];
        let is_read = match copy {
            Some(copy) => copy.with_class(Class::Background).read(bytes.start, &mut out).is_ok(),
            None => has && self.cache.read(Span { block, offset: bytes.start, len: end - bytes.start }, &mut out),
        };
        (if is_read { out } else { Vec::new() }, end)
    }
}
