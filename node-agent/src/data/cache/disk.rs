//! The cache on this node's disks: which device has a block's pieces, reading them, and letting more in.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, Span, VolumeId};
use drover_policy::cache::Claim;
use drover_proto::cache::{Allowance, CacheReport, Cached, MAX_CHANGES_PER_REPORT, Obstacle};
use drover_store::{Class, Device, piece};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::accounts::{Accounts, Held};
use crate::data::cluster::{ClusterState, VolumeInfo};
use crate::data::devices::Devices;
use crate::data::metrics;
use crate::data::runtime::HeartbeatTrigger;

/// For a larger allowance, which other nodes may first have to give up in their next two heartbeats.
const ALLOWANCE_WAIT: Duration = Duration::from_millis(2500);
const ASK_INTERVAL: Duration = Duration::from_millis(250);

/// Some pieces of a block, and on what grounds they are to be cached.
#[derive(Clone, Copy)]
pub struct Piecework<'a> {
    pub volume: &'a VolumeInfo,
    pub span: Span,
    pub claim: Claim,
}

/// The budget that pays for a volume's pieces, and the devices on which they may be.
struct Terms(String, Vec<Arc<Device>>);

impl PartialEq for Terms {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0 && self.1.iter().map(Arc::as_ptr).eq(other.1.iter().map(Arc::as_ptr))
    }
}

pub struct DiskCache {
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    heartbeat: HeartbeatTrigger,
    began: Instant,
    /// Held while pieces are let in or dropped. Taken before `accounts`, which is never held across I/O. It has the
    /// volumes' terms as they were when the blocks were last looked at.
    changing: Mutex<FxHashMap<VolumeId, Terms>>,
    accounts: Mutex<Accounts<Arc<Device>>>,
    allowed: Condvar,
}

fn budget_of(volume: &VolumeInfo) -> &str {
    volume.policy().budget.as_deref().unwrap_or_default()
}

impl DiskCache {
    pub fn new(cluster: &Arc<ClusterState>, devices: &Arc<Devices>, heartbeat: &HeartbeatTrigger) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            devices: devices.clone(),
            heartbeat: heartbeat.clone(),
            began: Instant::now(),
            changing: Mutex::default(),
            accounts: Mutex::default(),
            allowed: Condvar::new(),
        })
    }

    fn device_of(&self, block: BlockId) -> Option<Arc<Device>> {
        Some(self.accounts.lock().blocks.get(&block)?.device.clone()).filter(|device| device.failure().is_none())
    }

    /// Whether the cache has the first of `bytes`, and how far the same holds of those that follow.
    pub fn run(&self, block: BlockId, bytes: Range<u32>) -> (bool, u32) {
        let end = bytes.end;
        self.device_of(block).and_then(|device| device.cached_run(block, bytes)).unwrap_or((false, end))
    }

    pub fn has(&self, block: BlockId, bytes: Range<u32>) -> bool {
        self.run(block, bytes.clone()) == (true, bytes.end)
    }

    /// Reads whole pieces from `offset` as far as the cache has them, and gives their length and sums. With a
    /// `one_in`, that is background work.
    pub fn read_pieces(
        &self,
        (block, offset): (BlockId, u32),
        out: &mut [u8],
        one_in: Option<u32>,
    ) -> Option<(usize, Vec<u32>)> {
        let device = self.device_of(block)?;
        if let Some(one_in @ 1..) = one_in.filter(|_| self.has(block, offset..offset + 1)) {
            device.activity.admit(out.len(), one_in);
        }
        device.read_cached(block, offset, out, one_in.map_or(Class::Foreground, |_| Class::Background))
    }

    /// Reads for a program, and says whether all of `span` was there and intact.
    pub fn read(&self, span: Span, out: &mut [u8]) -> bool {
        let offset = piece::floor(span.offset);
        let need = (span.end() - offset) as usize;
        let read = |out: &mut [u8]| self.read_pieces((span.block, offset), out, None).is_some_and(|it| it.0 >= need);
        let is_whole = if need == out.len() && need.is_multiple_of(piece::SIZE) {
            read(out)
        } else {
            let mut buffer = vec![0; need.next_multiple_of(piece::SIZE)];
            read(&mut buffer).then(|| out.copy_from_slice(&buffer[need - out.len()..need])).is_some()
        };
        is_whole.then(|| self.note_read(span)).is_some()
    }

    fn note_read(&self, span: Span) {
        self.accounts.lock().note_read(span.block, span.offset..span.end(), self.began.elapsed());
    }

    /// Notes that a program had to read `span` from another node. Gives its claim to be kept, unless it has no chance.
    pub(super) fn miss(&self, volume: &VolumeInfo, span: Span) -> Option<Claim> {
        let (mut accounts, now) = (self.accounts.lock(), self.began.elapsed());
        let budget = volume.policy().budget.as_ref().filter(|_| accounts.keeps_reads != Some(false))?;
        let account = accounts.account(budget);
        account.note_offer(span.len.into(), now);
        let claim = account.ledger.miss(span.block, span.offset..span.end(), now);
        (account.allowed_bytes > 0 || !account.is_final).then_some(claim)
    }

    /// Makes room for `work`, and says on which device that is.
    pub fn admit(&self, work: Piecework) -> Result<Arc<Device>, Obstacle> {
        self.accounts.lock().account(budget_of(work.volume)).note_offer(work.span.len.into(), self.began.elapsed());
        self.make_room(&self.changing.lock(), work)
    }

    fn make_room(&self, _changing: &impl Sized, work: Piecework) -> Result<Arc<Device>, Obstacle> {
        let (Piecework { volume, span, claim }, budget) = (work, budget_of(work.volume));
        let (bytes, deadline) = (u64::from(span.len), Instant::now() + ALLOWANCE_WAIT);
        let with_room = || {
            let homes = self.devices.cache_homes(volume.policy()).into_iter();
            homes.min_by_key(|it| (it.cache_room_bytes() < bytes, it.tier(), !it.cache_room_bytes()))
        };
        let device = self.device_of(span.block).or_else(with_room).ok_or(Obstacle::Disk)?;
        let (room_bytes, mut accounts) = (device.cache_room_bytes(), self.accounts.lock());
        let mut ask_at = Instant::now();
        let (held_bytes, allowed_bytes) = loop {
            let account = accounts.account(budget);
            let (held, allowed) = (account.ledger.held_bytes(), account.allowed_bytes);
            if held + bytes <= allowed || account.is_final || room_bytes < bytes {
                break (held, allowed);
            }
            if Instant::now() >= ask_at {
                ask_at = Instant::now() + ASK_INTERVAL;
                self.heartbeat.fire();
            }
            self.allowed.wait_until(&mut accounts, ask_at);
            accounts.account(budget).is_final |= Instant::now() >= deadline;
        };
        let limit_bytes = allowed_bytes.min(held_bytes + room_bytes);
        let going = accounts.make_room(budget, (span.block, bytes), claim, limit_bytes, self.began.elapsed());
        Self::drop_blocks(
            accounts,
            going.ok_or(if limit_bytes < allowed_bytes { Obstacle::Disk } else { Obstacle::Budget })?,
        );
        Ok(device)
    }

    fn drop_blocks(mut accounts: MutexGuard<Accounts<Arc<Device>>>, blocks: impl IntoIterator<Item = BlockId>) {
        let gone: Vec<_> = blocks.into_iter().filter_map(|block| Some((block, accounts.remove(block)?))).collect();
        drop(accounts);
        gone.into_iter().for_each(|(block, held)| held.device.uncache(block));
    }

    /// Caches `bytes`, which are whole pieces but for the last of a block, and says how many of them are new.
    pub fn put(&self, work: Piecework, bytes: &[u8], reason: Option<&Arc<str>>) -> Result<u64, Obstacle> {
        let (Span { block, offset, .. }, volume, changing) = (work.span, work.volume.view.id, self.changing.lock());
        if self.has(block, offset..work.span.end()) {
            return Ok(0);
        }
        let device = self.make_room(&changing, work)?;
        let before = device.cached(block).map_or(0, |cached| cached.bytes);
        device.cache(block, volume, offset, bytes, reason).map_err(|error| {
            tracing::debug!(%block, %error, "cannot cache a piece");
            Obstacle::Disk
        })?;
        let after = device.cached(block).map_or(0, |cached| cached.bytes);
        self.accounts.lock().set(block, (device, volume), budget_of(work.volume), after.into(), self.began.elapsed());
        Ok(after.saturating_sub(before).into())
    }

    /// The node has a copy of the block now. This never waits for a disk.
    pub fn note_copy(&self, block: BlockId) {
        let mut accounts = self.accounts.lock();
        accounts.blocks.contains_key(&block).then(|| accounts.replaced.insert(block));
    }

    pub(super) fn forget(&self, blocks: impl IntoIterator<Item = BlockId>) {
        let _changing = self.changing.lock();
        Self::drop_blocks(self.accounts.lock(), blocks);
    }

    /// The block is about to be of no use, so it is the first to give way.
    pub(super) fn retire(&self, block: BlockId) {
        self.accounts.lock().retire(block);
    }

    /// Keeps `span` here until it has been read or the errand has ended, if the cache has it.
    pub fn await_reader(&self, errand: u64, span: Span, was_moved: bool) {
        let mut accounts = self.accounts.lock();
        accounts.touch(span.block, self.began.elapsed());
        accounts.await_reader(errand, span.block, span.offset..span.end(), was_moved);
    }

    /// How much programs have read of what an errand moved.
    pub fn read_bytes(&self, errand: u64) -> u64 {
        self.accounts.lock().read_bytes.get(&errand).copied().unwrap_or(0)
    }

    pub fn end_errand(&self, errand: u64) {
        self.accounts.lock().end_errand(errand);
    }

    pub(super) fn allow(&self, allowances: &[Allowance], keeps_reads: bool) {
        self.accounts.lock().allow(allowances, keeps_reads);
        self.allowed.notify_all();
    }

    /// Takes in what the devices have found or dropped by themselves, and drops what may not stay.
    pub(super) fn tend(&self) {
        let (mut known, cluster, now) = (self.changing.lock(), self.cluster.view(), self.began.elapsed());
        if !cluster.whole {
            return;
        }
        let (spool, mut strays) = (self.devices.spool(), Vec::new());
        let devices: Vec<_> = self.devices.in_use().into_iter().chain(spool.clone()).collect();
        let budget = |volume| cluster.volume(volume).map_or("", |volume| budget_of(volume));
        let terms_of = |volume: &VolumeInfo| {
            let homes = self.devices.cache_homes(volume.policy()).into_iter().chain(spool.clone());
            Terms(budget_of(volume).into(), homes.collect())
        };
        let terms: FxHashMap<_, _> = cluster.volumes.iter().map(|(&id, volume)| (id, terms_of(volume))).collect();
        let mut accounts = self.accounts.lock();
        let (mut going, mut recharged) = (Vec::from_iter(accounts.replaced.drain()), Vec::new());
        // Readers wait for this look, so it is taken only after a change.
        if terms != *known || accounts.has_news() {
            for (&block, held) in &accounts.blocks {
                let is_at_home = |it: &&Terms| it.1.iter().any(|home| Arc::ptr_eq(home, &held.device));
                match terms.get(&held.volume).filter(is_at_home) {
                    None => going.push(block),
                    Some(terms) if terms.0 != *held.budget => recharged.push((held.device.clone(), block)),
                    Some(_) => {}
                }
            }
        }
        *known = terms;
        // A device that has failed is left alone. If it comes back, it is another, and finds its files again.
        let has_failed = |held: &Held<Arc<Device>>| held.device.failure().is_some();
        going.retain(|&block| !accounts.blocks.get(&block).is_some_and(has_failed) || accounts.remove(block).is_none());
        let changed = devices.iter().flat_map(|it| it.take_cache_changes().map(|block| (it.clone(), block)));
        for (device, block) in changed.chain(recharged) {
            let is_elsewhere = accounts.blocks.get(&block).is_some_and(|held| !Arc::ptr_eq(&held.device, &device));
            match device.cached(block) {
                Some(_) if is_elsewhere => strays.push((device, block)),
                Some(it) => accounts.set_found(block, (device, it.volume), budget(it.volume), it.bytes.into(), now),
                None if is_elsewhere => {}
                None => drop(accounts.remove(block)),
            }
        }
        going.extend(accounts.take_excess());
        Self::drop_blocks(accounts, going);
        strays.into_iter().for_each(|(device, block)| device.uncache(block));
    }

    /// What has changed since the last report, or with `reset` all that there is.
    pub fn report(&self, reset: bool) -> CacheReport {
        let spool = self.devices.spool();
        let room_bytes = self.devices.in_use().iter().chain(&spool).map(|device| device.cache_room_bytes()).sum();
        let accounts = &mut *self.accounts.lock();
        if reset {
            accounts.untold = accounts.blocks.keys().copied().collect();
        }
        let describe = |block| {
            let held = accounts.blocks.get(&block).map(|held| &held.device);
            let device =
                held.filter(|&it| spool.as_ref().is_none_or(|spool| !Arc::ptr_eq(spool, it))).map(|it| it.id());
            let (bytes, reason) = held.and_then(|it| it.cached(block)).map_or((0, None), |it| (it.bytes, it.reason));
            Cached { block, device, bytes, reason }
        };
        let changes = accounts.untold.extract_if(|_| true).take(MAX_CHANGES_PER_REPORT).map(describe).collect();
        if !accounts.untold.is_empty() {
            self.heartbeat.fire();
        }
        let budgets = accounts.uses(room_bytes, self.began.elapsed());
        metrics::CACHE_BYTES
            .with_label_values(metrics::NO_LABELS)
            .set(budgets.iter().map(|it| it.held_bytes as i64).sum());
        CacheReport { reset, changes, budgets }
    }
}
