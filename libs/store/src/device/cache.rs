//! A device's cache: pieces of blocks whose copies are on other nodes.
//!
//! It takes only room that nothing else wants. Its bytes count as free, and go when a copy needs them. Nothing that
//! fails here is held against the device, as the bytes are elsewhere too.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, VolumeId};
use drover_policy::cache::Pieces;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::health::FILE_IDLE;
use super::space::headroom_bytes;
use super::{Device, MAX_IDLE_FILES, path};
use crate::activity::Class;
use crate::cache_file::{CacheFile, Contents};
use crate::error::{Result, StoreError};
use crate::format::footprint;
use crate::piece;

const DIR: &str = "cache";
const MAX_BLOCKS: usize = 1 << 18;
/// A large cache is taken in over some seconds, so that the device need not wait for it.
const LOADING_PER_TURN: Duration = Duration::from_millis(200);
/// Trimming looks at every block, so it frees this part of the limit more than it must.
const TRIMMED_ONE_IN: u64 = 64;
/// It leaves this part of a pool's device free, so that writers seldom have to wait for it to give way.
const FREE_ONE_IN: u64 = 10;

/// How large a cache may get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheLimit {
    /// It takes what the copies leave of the device's capacity.
    #[default]
    Capacity,
    /// The filesystem is not Drover's own, so it takes at most half of what is free beyond `kept_free_bytes`.
    HalfOfFree { most_bytes: u64, kept_free_bytes: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CachedBlock {
    pub volume: VolumeId,
    pub bytes: u32,
    pub reason: Option<Arc<str>>,
}

struct Entry {
    contents: Contents,
    used: Instant,
}

#[derive(Default)]
struct Index {
    entries: FxHashMap<BlockId, Entry>,
    files: FxHashMap<BlockId, (Arc<CacheFile>, Instant)>,
    /// Files of an earlier run that have yet to be looked at.
    unloaded: Vec<BlockId>,
    changed: FxHashSet<BlockId>,
    limit: CacheLimit,
}

#[derive(Default)]
pub(super) struct Cache {
    /// Held while files are written or removed. Taken before `index`, which is never held across I/O.
    changing: Mutex<()>,
    index: Mutex<Index>,
    footprint_bytes: AtomicU64,
}

impl Cache {
    /// Every change to what is cached goes through here.
    fn edit(&self, block: BlockId, edit: impl FnOnce(&mut Option<Contents>)) {
        let index = &mut *self.index.lock();
        let (mut contents, taken) =
            (index.entries.remove(&block).map(|it| it.contents), |it: &Contents| footprint(it.bytes()));
        let before = contents.as_ref().map_or(0, taken);
        edit(&mut contents);
        self.footprint_bytes.fetch_add(contents.as_ref().map_or(0, taken).wrapping_sub(before), Ordering::Relaxed);
        match contents {
            Some(contents) => drop(index.entries.insert(block, Entry { contents, used: Instant::now() })),
            None => drop(index.files.remove(&block)),
        }
        index.changed.insert(block);
    }
}

impl Device {
    pub(super) fn open_cache(&self) {
        let found = self.disk.make_dir(DIR).and_then(|()| self.list(DIR));
        self.cache.index.lock().unloaded = found.into_iter().flatten().map(|(block, _)| block).collect();
        self.tend_cache();
    }

    /// Takes in more of an earlier run's files, and closes idle ones.
    pub(super) fn tend_cache(&self) {
        self.close_cache_files(FILE_IDLE);
        let began = Instant::now();
        while began.elapsed() < LOADING_PER_TURN {
            let Some(block) = self.cache.index.lock().unloaded.pop() else { return };
            let _changing = self.cache.changing.lock();
            if self.cached(block).is_none() {
                let file = self.disk.open(&path(DIR, block)).map(|it| CacheFile::new(it, block, self.settings.cluster));
                match file.ok().and_then(|file| file.load()).filter(|contents| contents.bytes() > 0) {
                    Some(contents) => self.cache.edit(block, |known| *known = Some(contents)),
                    None => drop(self.disk.remove(&path(DIR, block))),
                }
            }
        }
    }

    pub(super) fn close_cache_files(&self, idle_for: Duration) {
        let mut index = self.cache.index.lock();
        let closing: Vec<_> = index.files.extract_if(|_, (_, used)| used.elapsed() >= idle_for).collect();
        drop(index);
        drop(closing);
    }

    pub(super) fn cache_footprint(&self) -> u64 {
        self.cache.footprint_bytes.load(Ordering::Relaxed)
    }

    pub fn limit_cache(&self, limit: CacheLimit) {
        self.cache.index.lock().limit = limit;
    }

    fn cache_limit_bytes(&self) -> u64 {
        let limit = self.cache.index.lock().limit;
        match limit {
            CacheLimit::Capacity => {
                let space = self.space();
                space.free_bytes.saturating_sub((space.used_bytes + space.free_bytes) / FREE_ONE_IN)
            }
            CacheLimit::HalfOfFree { most_bytes, kept_free_bytes } => {
                let (total, available) = self.index.lock().filesystem;
                most_bytes.min(available.saturating_sub(kept_free_bytes.saturating_add(headroom_bytes(total))) / 2)
            }
        }
    }

    /// How many more bytes of blocks the cache can take.
    pub fn cache_room_bytes(&self) -> u64 {
        let is_full = self.cache.index.lock().entries.len() >= MAX_BLOCKS;
        if is_full { 0 } else { self.cache_limit_bytes().saturating_sub(self.cache_footprint() + footprint(0)) }
    }

    /// Drops what has been idle the longest, until the cache is within its limit with `taken_bytes` gone from that.
    pub(super) fn trim_cache(&self, taken_bytes: u64) {
        if self.cache_footprint() == 0 {
            return;
        }
        let limit = self.cache_limit_bytes().saturating_sub(taken_bytes);
        if self.cache_footprint() > limit {
            let mut blocks: Vec<_> = self.cache.index.lock().entries.iter().map(|(&id, it)| (it.used, id)).collect();
            blocks.sort_unstable();
            let limit = limit - limit / TRIMMED_ONE_IN;
            blocks.into_iter().take_while(|_| self.cache_footprint() > limit).for_each(|(_, id)| self.uncache(id));
        }
    }

    pub fn cached(&self, block: BlockId) -> Option<CachedBlock> {
        let index = self.cache.index.lock();
        let contents = &index.entries.get(&block)?.contents;
        Some(CachedBlock { volume: contents.volume, bytes: contents.bytes(), reason: contents.reason.clone() })
    }

    /// The blocks of which the cache has gained or lost something since the last call.
    pub fn take_cache_changes(&self) -> impl Iterator<Item = BlockId> + use<> {
        std::mem::take(&mut self.cache.index.lock().changed).into_iter()
    }

    /// Whether the cache has the first of `bytes`, and how far the same holds of those that follow. None if it has
    /// nothing of the block.
    pub fn cached_run(&self, block: BlockId, bytes: Range<u32>) -> Option<(bool, u32)> {
        Some(self.cache.index.lock().entries.get(&block)?.contents.run(bytes))
    }

    fn cache_file(&self, block: BlockId, is_new: bool) -> std::io::Result<Arc<CacheFile>> {
        if let Some((file, used)) = self.cache.index.lock().files.get_mut(&block) {
            *used = Instant::now();
            return Ok(file.clone());
        }
        let file = if is_new { self.disk.create(&path(DIR, block)) } else { self.disk.open(&path(DIR, block)) }?;
        Ok(Arc::new(CacheFile::new(file, block, self.settings.cluster)))
    }

    /// Its caller keeps the block from being removed, or the file might be one that has gone.
    fn keep_cache_file(&self, block: BlockId, file: Arc<CacheFile>) {
        let mut index = self.cache.index.lock();
        if index.entries.contains_key(&block) && !index.files.contains_key(&block) {
            let oldest = index.files.iter().min_by_key(|(_, (_, used))| *used).map(|(&block, _)| block);
            let closing = oldest.filter(|_| index.files.len() >= MAX_IDLE_FILES).map(|it| index.files.remove(&it));
            index.files.insert(block, (file, Instant::now()));
            drop(index);
            drop(closing);
        }
    }

    /// Reads whole pieces from `offset`, which starts one, into `out`, which is a whole number of them long, as far as
    /// the cache has them. Returns how many bytes passed their checksums, which is at least one, and those sums.
    pub fn read_cached(&self, block: BlockId, offset: u32, out: &mut [u8], class: Class) -> Option<(usize, Vec<u32>)> {
        let end = {
            let mut index = self.cache.index.lock();
            let entry = index.entries.get_mut(&block).filter(|entry| offset < entry.contents.end)?;
            entry.used = Instant::now();
            let (has, end) = entry.contents.run(offset..entry.contents.end.min(offset + out.len() as u32));
            has.then_some(end)?
        };
        let (out, unchanging) = (&mut out[..(end - offset) as usize], self.cache.changing.try_lock());
        let file = self.cache_file(block, false).ok();
        file.clone().zip(unchanging).into_iter().for_each(|(file, _unchanging)| self.keep_cache_file(block, file));
        let read = self.activity.watch(class, out.len(), || file?.read(offset, out).ok());
        let (len, sums) = read.unwrap_or_default();
        if len < out.len() {
            self.forget_piece(block, (offset + len as u32) / piece::BYTES);
        }
        self.metrics.read_bytes.inc_by(len as u64);
        (len > 0).then_some((len, sums))
    }

    fn forget_piece(&self, block: BlockId, bad: u32) {
        self.metrics.bad_cached.inc();
        self.cache.edit(block, |contents| contents.iter_mut().for_each(|it| _ = it.pieces.remove(bad..bad + 1)));
        if self.cached(block).is_some_and(|left| left.bytes == 0)
            || !self.disk.exists(&path(DIR, block)).unwrap_or(true)
        {
            self.uncache(block);
        }
    }

    /// Caches `bytes`, which are at `offset` in `block`. That starts a piece, and they end with one or with the block.
    /// The last `reason` that is given stands.
    pub fn cache(
        &self,
        block: BlockId,
        volume: VolumeId,
        offset: u32,
        bytes: &[u8],
        reason: Option<&Arc<str>>,
    ) -> Result<()> {
        self.check_in_use()?;
        if !offset.is_multiple_of(piece::BYTES) || u64::from(offset) + bytes.len() as u64 > BLOCK_BYTES.into() {
            return Err(StoreError::Invalid(format!("{} bytes at {offset} are no pieces of a block", bytes.len())));
        }
        let changing = self.cache.changing.lock();
        let known = self.cache.index.lock().entries.get(&block).map(|it| (it.contents.end, it.contents.reason.clone()));
        // A piece that the block's end once cut short is of no use beside later ones.
        let known_end = known.as_ref().map_or(0, |(end, _)| *end);
        let end = Some(offset + bytes.len() as u32)
            .filter(|&end| end >= known_end)
            .unwrap_or(piece::floor(offset + bytes.len() as u32));
        if end <= offset {
            return Ok(());
        }
        let write = || {
            let file = self.cache_file(block, known.is_none())?;
            known.is_none().then(|| file.write_header(volume)).transpose()?;
            let is_news = |reason: &&Arc<str>| known.as_ref().is_none_or(|(_, old)| old.as_ref() != Some(reason));
            reason.filter(is_news).map(|reason| file.write_reason(reason)).transpose()?;
            (known_end < offset && !known_end.is_multiple_of(piece::BYTES))
                .then(|| file.erase(known_end))
                .transpose()?;
            file.write(offset, &bytes[..(end - offset) as usize]).map(|()| file)
        };
        let file = match write() {
            Ok(file) => file,
            Err(error) => {
                drop(changing);
                self.uncache(block);
                return Err(error.into());
            }
        };
        self.metrics.written_bytes.inc_by((end - offset).into());
        self.cache.edit(block, |contents| {
            let it =
                contents.get_or_insert_with(|| Contents { volume, reason: None, pieces: Pieces::default(), end: 0 });
            if end > it.end {
                it.pieces.remove(it.end / piece::BYTES..it.end.div_ceil(piece::BYTES));
            }
            it.pieces.insert(Pieces::touched_by(offset..end));
            (it.end, it.reason) = (it.end.max(end), reason.cloned().or(it.reason.take()));
        });
        self.keep_cache_file(block, file);
        Ok(())
    }

    /// It needs no free space.
    pub fn uncache(&self, block: BlockId) {
        let _changing = self.cache.changing.lock();
        let file = self.cache.index.lock().files.remove(&block);
        self.cache.edit(block, |contents| *contents = None);
        // A file that stays is found again when the device is next opened.
        let _ = self.disk.remove(&path(DIR, block));
        drop(file);
    }
}
