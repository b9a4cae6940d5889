//! One device, and the copies that it holds.

mod cache;
mod copy;
mod health;
mod space;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use drover_model::{BlockId, ClusterId, DeviceId, Tier, VolumeId};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};

pub use self::cache::{CacheLimit, CachedBlock};
pub use self::copy::{BlockCopy, OpenCopy};
pub use self::space::{Room, Space};
use crate::activity::{Activity, Class};
use crate::block_file::BlockFile;
use crate::claim::Claim;
use crate::disk::{Calls, Disk, Watched};
use crate::dispatch::Dispatcher;
use crate::error::{Result, StoreError};
use crate::format::{self, footprint};
use crate::marker;
use crate::metrics::Metrics;

pub(crate) const SEALED: &str = "blocks";
pub(crate) const OPEN: &str = "open";
/// Copies that are being pulled. They count for nothing until they are whole.
pub(crate) const PARTIAL: &str = "partial";
/// An empty file for each copy that failed a checksum, so that a restart does not take it for a good one.
const DAMAGED: &str = "damaged";
pub(crate) const BACKUPS: &str = "backups";

const MAX_IDLE_FILES: usize = 128;

pub(crate) fn path(dir: &str, block: BlockId) -> String {
    format!("{dir}/{block}")
}

fn has_blocks(disk: &dyn Disk) -> io::Result<bool> {
    let is_used = |dir| io::Result::Ok(disk.exists(dir)? && !disk.list(dir)?.is_empty());
    Ok(is_used(SEALED)? || is_used(OPEN)?)
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// Labels its metrics and logs.
    pub name: String,
    pub cluster: ClusterId,
    pub tier: Tier,
}

/// A sealed copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub len: u32,
    pub damaged: bool,
}

#[derive(Default)]
struct Index {
    /// A copy that was reopened stays here too, with the length that it had.
    sealed: FxHashMap<BlockId, u32>,
    /// The last that was sealed, which an older clone of the disk lacks.
    newest: Option<BlockId>,
    open: FxHashMap<BlockId, Arc<BlockFile>>,
    /// Sealed files that were read lately, and when.
    idle: FxHashMap<BlockId, (Arc<BlockFile>, Instant)>,
    partial: FxHashSet<BlockId>,
    damaged: FxHashSet<BlockId>,
    changed: FxHashSet<BlockId>,
    read_errors: FxHashMap<BlockId, Instant>,
    /// Of sealed copies, and of the room granted to the others.
    used_bytes: u64,
    /// Total and available, as last seen. What the cache takes counts as available.
    filesystem: (u64, u64),
}

impl Index {
    fn set_sealed(&mut self, block: BlockId, len: Option<u32>) {
        let old = match len {
            Some(len) => self.sealed.insert(block, len),
            None => self.sealed.remove(&block),
        };
        self.newest = len.map(|_| block).or(self.newest);
        self.used_bytes = self.used_bytes + len.map_or(0, footprint) - old.map_or(0, footprint);
        self.idle.remove(&block);
        self.changed.insert(block);
    }

    fn keep_open(&mut self, file: Arc<BlockFile>) {
        if self.idle.len() >= MAX_IDLE_FILES {
            let oldest = self.idle.iter().min_by_key(|(_, (_, used))| *used).map(|(&block, _)| block);
            oldest.and_then(|block| self.idle.remove(&block));
        }
        self.idle.insert(file.block, (file, Instant::now()));
    }
}

pub struct Device {
    id: DeviceId,
    settings: Settings,
    claim: Option<Claim>,
    pub(crate) disk: Box<dyn Disk>,
    calls: Arc<Calls>,
    index: Mutex<Index>,
    /// Orders the changes to one block's names. Taken before `index`, which is never held across I/O.
    naming: [Mutex<()>; 64],
    capacity_bytes: AtomicU64,
    pub(crate) aside: space::Aside,
    cache: cache::Cache,
    failure: OnceLock<String>,
    on_change: OnceLock<Box<dyn Fn() + Send + Sync>>,
    audit_due: AtomicBool,
    bulk_dispatch: AtomicBool,
    dispatcher: Arc<Dispatcher>,
    pub activity: Activity,
    pub(crate) metrics: Metrics,
}

impl Device {
    /// Whether `disk` has been made a device before.
    pub fn is_marked(disk: &dyn Disk) -> io::Result<bool> {
        disk.exists(marker::NAME)
    }

    /// The id in the marker of `disk`.
    pub fn id_of(disk: &dyn Disk) -> Result<Option<DeviceId>> {
        Ok(marker::read(disk)?.map(|(_, id)| id))
    }

    /// The id of a device of `cluster`, or none for a directory that may become one. It changes nothing.
    pub fn inspect(disk: &dyn Disk, cluster: ClusterId) -> Result<Option<DeviceId>> {
        match marker::read(disk)? {
            Some((found, id)) if found == cluster => return Ok(Some(id)),
            Some((found, _)) => return Err(StoreError::ForeignCluster { found, expected: cluster }),
            None => {}
        }
        if has_blocks(disk)? {
            let cause = format!("it has blocks but no {}: put that back, or empty it", marker::NAME);
            return Err(StoreError::Invalid(cause));
        }
        Ok(None)
    }

    /// Makes a device of `cluster` that has no blocks a plain directory again. Its backups go with it.
    pub fn unmark(disk: &dyn Disk, cluster: ClusterId) -> Result<()> {
        if marker::read(disk)?.is_none_or(|(found, _)| found != cluster) || has_blocks(disk)? {
            return Ok(());
        }
        disk.make_dir(BACKUPS)?;
        disk.list(BACKUPS)?.into_iter().try_for_each(|(name, _)| disk.remove(&format!("{BACKUPS}/{name}")))?;
        disk.sync_dir(BACKUPS)?;
        Ok(disk.remove(marker::NAME)?)
    }

    /// Gives a directory that is not open a new id. It keeps its blocks.
    pub fn mark(disk: &dyn Disk, cluster: ClusterId) -> Result<DeviceId> {
        let id = DeviceId(crate::unique_number());
        marker::write(disk, cluster, id).map(|()| id)
    }

    /// Opens a device, or makes one of a directory that is none. Blocks that were being written can be read at once,
    /// and count as copies after [`Self::seal_orphans`].
    pub fn open(disk: Box<dyn Disk>, settings: Settings) -> Result<Arc<Self>> {
        Self::open_claimed(disk, settings, None)
    }

    /// The same for a directory that others may see. The device is out of use once `claim` no longer stands.
    pub fn open_claimed(disk: Box<dyn Disk>, settings: Settings, claim: Option<Claim>) -> Result<Arc<Self>> {
        let id = Self::inspect(&*disk, settings.cluster)?.map_or_else(|| Self::mark(&*disk, settings.cluster), Ok)?;
        [SEALED, OPEN, PARTIAL, DAMAGED, BACKUPS].into_iter().try_for_each(|dir| disk.make_dir(dir))?;
        // A run that was killed may have left renames that are not durable, and this one is about to rely on them.
        ["", OPEN, SEALED].into_iter().try_for_each(|dir| disk.sync_dir(dir))?;
        let trial = disk.create(&path(PARTIAL, BlockId(0))).and_then(|file| file.write_at(&[0], 0).and(file.sync()));
        match trial.map_err(StoreError::from) {
            Ok(()) | Err(StoreError::Full) => {}
            Err(error) => return Err(error),
        }
        let (metrics, calls) = (Metrics::of(&settings.name), Arc::<Calls>::default());
        let device = Self {
            id,
            settings,
            claim,
            disk: Box::new(Watched { inner: disk, calls: calls.clone() }),
            calls,
            index: Mutex::default(),
            naming: std::array::from_fn(|_| Mutex::new(())),
            capacity_bytes: AtomicU64::new(u64::MAX),
            aside: space::Aside::default(),
            cache: cache::Cache::default(),
            failure: OnceLock::new(),
            on_change: OnceLock::new(),
            audit_due: AtomicBool::new(false),
            bulk_dispatch: AtomicBool::new(false),
            dispatcher: Dispatcher::new(metrics.clone()),
            activity: Activity::default(),
            metrics,
        };
        device.open_cache();
        *device.index.lock() = device.scan()?;
        Ok(Arc::new(device))
    }

    fn list(&self, dir: &str) -> io::Result<impl Iterator<Item = (BlockId, u64)> + use<>> {
        let named = |name: String| name.parse::<BlockId>().ok().filter(|block| block.to_string() == name);
        Ok(self.disk.list(dir)?.into_iter().filter_map(move |(name, size)| Some((named(name)?, size))))
    }

    fn scan(&self) -> Result<Index> {
        let mut index = Index { filesystem: self.measure_space()?, ..Index::default() };
        self.list(PARTIAL)?.try_for_each(|(block, _)| self.disk.remove(&path(PARTIAL, block)))?;
        self.remove_backup_drafts()?;
        self.list(SEALED)?.for_each(|(block, size)| index.set_sealed(block, Some(format::data_len(size))));
        for (block, _) in self.list(OPEN)? {
            let file = self.disk.open(&path(OPEN, block))?;
            // After a failed write the page cache may hold bytes that the disk never got.
            file.evict(0..file.size()?);
            match BlockFile::recover(file, block) {
                Ok(file) => drop(index.open.insert(block, Arc::new(file))),
                Err(error) => tracing::warn!(device = self.name(), %block, %error, "leaving an open block untouched"),
            }
        }
        for (block, _) in self.list(DAMAGED)? {
            if index.sealed.contains_key(&block) || index.open.contains_key(&block) {
                index.damaged.insert(block);
            } else {
                self.disk.remove(&path(DAMAGED, block))?;
            }
        }
        Ok(index)
    }

    /// Seals the open blocks that have no writer: those of an earlier run, and those that could not be sealed before.
    pub fn seal_orphans(self: &Arc<Self>) {
        let open: Vec<_> = self.index.lock().open.values().cloned().collect();
        for file in open.into_iter().filter(|file| file.is_owned_by(0)) {
            let block = file.block;
            if let Err(error) = OpenCopy::new(self.handle(file), OPEN, 0, 0).seal() {
                tracing::debug!(device = self.name(), %block, %error, "cannot seal a block that has no writer");
            }
        }
    }

    pub fn id(&self) -> DeviceId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn tier(&self) -> Tier {
        self.settings.tier
    }

    /// `capacity_bytes` is all of the filesystem when absent. Bulk dispatch applies only to a rotating device.
    pub fn configure(&self, capacity_bytes: Option<u64>, bulk_dispatch: bool) {
        self.capacity_bytes.store(capacity_bytes.unwrap_or(u64::MAX), Ordering::Relaxed);
        self.bulk_dispatch.store(bulk_dispatch && self.tier() == Tier::Hdd, Ordering::Relaxed);
    }

    pub(crate) fn dispatcher(&self) -> Option<&Arc<Dispatcher>> {
        self.bulk_dispatch.load(Ordering::Relaxed).then_some(&self.dispatcher)
    }

    /// Has `notify` called whenever [`Self::take_changes`] or [`Self::failure`] has news.
    pub fn on_change(&self, notify: impl Fn() + Send + Sync + 'static) {
        let _ = self.on_change.set(Box::new(notify));
    }

    fn notify(&self) {
        self.on_change.get().inspect(|notify| notify());
    }

    fn lock_name(&self, block: BlockId) -> MutexGuard<'_, ()> {
        // Leased ranges start at round numbers, so the low bits alone would collide.
        self.naming[(block.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize].lock()
    }

    fn handle(self: &Arc<Self>, file: Arc<BlockFile>) -> BlockCopy {
        BlockCopy { device: self.clone(), file, class: Class::Foreground }
    }

    pub fn held(&self, block: BlockId) -> Option<Held> {
        let index = self.index.lock();
        index.sealed.get(&block).map(|&len| Held { len, damaged: index.damaged.contains(&block) })
    }

    pub fn is_damaged(&self, block: BlockId) -> bool {
        self.index.lock().damaged.contains(&block)
    }

    /// Whether there is a copy, sealed or open.
    pub fn has(&self, block: BlockId) -> bool {
        let index = self.index.lock();
        index.sealed.contains_key(&block) || index.open.contains_key(&block)
    }

    pub fn sealed_blocks(&self) -> Vec<BlockId> {
        self.index.lock().sealed.keys().copied().collect()
    }

    /// The blocks of `volume`, sealed or open. It opens every file, so it is for a small device.
    pub fn blocks_of(self: &Arc<Self>, volume: VolumeId) -> Vec<BlockId> {
        let mut blocks: Vec<_> = {
            let index = self.index.lock();
            index.sealed.keys().chain(index.open.keys()).copied().collect()
        };
        blocks.retain(|&block| self.get(block).ok().flatten().is_some_and(|copy| copy.volume() == Some(volume)));
        blocks
    }

    /// Up to `limit` blocks whose sealed copy came, went or was found damaged, each as it is now; and whether that
    /// was all of them.
    pub fn take_changes(&self, limit: usize) -> (Vec<(BlockId, Option<Held>)>, bool) {
        let index = &mut *self.index.lock();
        let held = |block| index.sealed.get(&block).map(|&len| Held { len, damaged: index.damaged.contains(&block) });
        let changes = index.changed.extract_if(|_| true).take(limit).map(|block| (block, held(block))).collect();
        if index.changed.is_empty() {
            index.changed.shrink_to(64);
        }
        (changes, index.changed.is_empty())
    }

    /// Has [`Self::take_changes`] tell of these blocks again.
    pub fn retell(&self, blocks: impl IntoIterator<Item = BlockId>) {
        self.index.lock().changed.extend(blocks);
    }

    /// The copy of `block`, sealed or open.
    pub fn get(self: &Arc<Self>, block: BlockId) -> Result<Option<BlockCopy>> {
        let in_hand = || {
            let index = &mut *self.index.lock();
            let idle = index.idle.get_mut(&block).map(|(file, used)| {
                *used = Instant::now();
                &*file
            });
            let file = index.open.get(&block).or(idle).cloned();
            (file.is_some() || !index.sealed.contains_key(&block)).then(|| file.map(|file| self.handle(file)))
        };
        self.check_in_use()?;
        if let Some(answer) = in_hand() {
            return Ok(answer);
        }
        let _name = self.lock_name(block);
        if let Some(answer) = in_hand() {
            return Ok(answer);
        }
        let opened = match self.disk.open(&path(SEALED, block)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.vanished(block);
                return Ok(None);
            }
            other => other.map_err(Into::into).and_then(|file| BlockFile::open_sealed(file, block)),
        };
        let file = Arc::new(self.after_read(block, None, opened)?);
        if file.volume.is_none() || self.held(block).is_some_and(|held| held.len != file.len()) {
            self.mark_damaged(block, None);
        }
        self.index.lock().keep_open(file.clone());
        Ok(Some(self.handle(file)))
    }

    fn create(&self, dir: &str, block: BlockId, volume: VolumeId, limit: u32) -> Result<Arc<BlockFile>> {
        let file = self.disk.create(&path(dir, block))?;
        let made = file.reserve(footprint(limit)).map_err(Into::into);
        let made = made.and_then(|()| BlockFile::create(file, block, volume));
        made.map(Arc::new).inspect_err(|_| drop(self.disk.remove(&path(dir, block))))
    }

    fn reopen(&self, block: BlockId) -> Result<Arc<BlockFile>> {
        let file = BlockFile::recover(self.disk.open(&path(SEALED, block))?, block)?;
        self.disk.rename(&path(SEALED, block), &path(OPEN, block))?;
        let file = Arc::new(file);
        let mut index = self.index.lock();
        index.idle.remove(&block);
        index.open.insert(block, file.clone());
        drop(index);
        // Under its sealed name, a torn append would pass for damage.
        self.disk.sync_dir(OPEN)?;
        Ok(file)
    }

    /// Opens `block` for its writer, which goes on from whatever the device has of it. An earlier writer is shut out.
    pub fn write(self: &Arc<Self>, block: BlockId, volume: VolumeId, room: Room) -> Result<OpenCopy> {
        self.check_claim()?;
        let _name = self.lock_name(block);
        let limit = self.after_write(self.grant(room))?;
        let take_up = || {
            let open = self.index.lock().open.get(&block).cloned();
            let found = match open {
                None if self.held(block).is_some() => Some(self.reopen(block)?),
                open => open,
            };
            match found {
                Some(file) if file.volume.is_some() && !self.is_damaged(block) => return Ok(file),
                // Its writer is about to send all of it again.
                Some(_) => self.erase(block)?,
                None => {}
            }
            self.create(OPEN, block, volume, limit)
        };
        let file = self.after_write(take_up()).inspect_err(|_| self.release(limit))?;
        self.index.lock().open.insert(block, file.clone());
        let owner = file.claim();
        Ok(OpenCopy::new(self.handle(file), OPEN, owner, limit))
    }

    /// Starts a copy that nobody sees until it is sealed, when it replaces any that the device has.
    pub fn stage(self: &Arc<Self>, block: BlockId, volume: VolumeId, room: Room) -> Result<OpenCopy> {
        self.check_claim()?;
        if !self.index.lock().partial.insert(block) {
            return Err(StoreError::Busy(block));
        }
        let made = self.grant(room).and_then(|limit| {
            let file = self.create(PARTIAL, block, volume, limit).inspect_err(|_| self.release(limit))?;
            Ok(OpenCopy::new(self.handle(file), PARTIAL, 0, limit))
        });
        self.after_write(made).inspect_err(|_| _ = self.index.lock().partial.remove(&block))
    }

    pub(crate) fn discard_partial(&self, block: BlockId) {
        // What cannot be removed now is removed when the device is next opened.
        if self.holds_claim().unwrap_or(false) {
            let _ = self.disk.remove(&path(PARTIAL, block));
        }
        self.index.lock().partial.remove(&block);
    }

    /// Gives a file in `dir` its sealed name. An empty one is removed instead.
    pub(crate) fn seal(&self, file: &Arc<BlockFile>, dir: &str, owner: u64) -> Result<()> {
        self.check_claim()?;
        let block = file.block;
        let _name = self.lock_name(block);
        let open = self.index.lock().open.get(&block).map(|open| Arc::ptr_eq(open, file));
        if !file.is_owned_by(owner) || open != (dir == OPEN).then_some(true) {
            return Err(StoreError::Busy(block));
        }
        if dir == OPEN && file.len() == 0 {
            return self.erase(block);
        }
        let renamed = file.finish().and_then(|()| Ok(self.disk.rename(&path(dir, block), &path(SEALED, block))?));
        renamed.inspect_err(|_| file.orphan())?;
        self.disk.sync_dir(SEALED).map_err(StoreError::Io)?;
        if dir == PARTIAL && self.forget_damage(block) {
            self.metrics.repaired.inc();
        }
        let mut index = self.index.lock();
        index.open.remove(&block);
        index.set_sealed(block, Some(file.len()));
        index.keep_open(file.clone());
        drop(index);
        if file.volume.is_none() {
            self.mark_damaged(block, None);
        }
        self.notify();
        Ok(())
    }

    fn erase(&self, block: BlockId) -> Result<()> {
        for dir in [OPEN, SEALED] {
            match self.disk.remove(&path(dir, block)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
        self.forget_damage(block);
        let mut index = self.index.lock();
        let open = index.open.remove(&block);
        index.set_sealed(block, None);
        drop(index);
        open.map(|file| file.claim());
        self.notify();
        Ok(())
    }

    /// Removes the sealed copy of `block`, if there is one. It needs no free space.
    pub fn remove(&self, block: BlockId) -> Result<()> {
        self.check_claim()?;
        let _name = self.lock_name(block);
        if self.index.lock().open.contains_key(&block) && !self.is_damaged(block) {
            return Err(StoreError::Busy(block));
        }
        // A disk that was unmounted meanwhile still has it.
        self.after_write(self.erase(block)).and_then(|()| self.check_claim())
    }

    /// Removes `block` even if it is open.
    pub fn discard(&self, block: BlockId) -> Result<()> {
        if !self.holds_claim()? {
            return self.check_claim();
        }
        let _name = self.lock_name(block);
        self.after_write(self.erase(block))
    }
}
