//! A block on one device, as its readers and its writer use it.

use std::cell::RefCell;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drover_model::planted::Bug;
use drover_model::{BlockId, VolumeId};
use drover_policy::bid::Direction;
use parking_lot::Mutex;

use super::{Device, OPEN};
use crate::activity::Class;
use crate::block_file::{BlockFile, file_range};
use crate::disk::Wait;
use crate::error::{Result, StoreError};
use crate::piece;

/// Appended bytes start toward the disk in runs of this size, so that a sync has little left to do.
const WRITE_BACK_BYTES: u32 = 2 << 20;

thread_local! {
    /// For the pieces at the ends of a read, of which the caller wants only a part.
    static EDGES: RefCell<Vec<u8>> = RefCell::new(vec![0; 2 * piece::SIZE]);
}

/// Stays readable after the copy is removed.
#[derive(Clone)]
pub struct BlockCopy {
    pub(crate) device: Arc<Device>,
    pub(crate) file: Arc<BlockFile>,
    pub(crate) class: Class,
}

impl BlockCopy {
    pub fn block(&self) -> BlockId {
        self.file.block
    }

    pub fn volume(&self) -> Option<VolumeId> {
        self.file.volume
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.device
    }

    /// How many bytes it has.
    pub fn end(&self) -> u32 {
        self.file.len()
    }

    pub fn with_class(self, class: Class) -> Self {
        Self { class, ..self }
    }

    fn whole_pieces(&self, range: Range<u32>) -> Range<u64> {
        let end = range.end.min(self.end()).next_multiple_of(piece::BYTES).min(self.end());
        file_range(piece::floor(range.start).min(end)..end)
    }

    /// Whether `range` was lately written or loaded, so that reading it should not need the device.
    pub fn is_resident(&self, range: Range<u32>) -> bool {
        self.file.resident.contains(&self.whole_pieces(range))
    }

    /// Starts to bring `range` into the page cache. It may block while the device's queue is full.
    pub fn load(&self, range: Range<u32>) {
        let range = self.whole_pieces(range);
        if range.is_empty() || self.file.resident.contains(&range) {
            return;
        }
        match self.device.dispatcher() {
            Some(dispatcher) => dispatcher.submit(&self.file, Direction::Read, range, Wait::No),
            None => {
                self.file.resident.insert(range.clone());
                self.file.file.load(range, Wait::No);
            }
        }
    }

    /// Reads whole pieces from `offset`, which starts one, into `out`, which is a whole number of them long. Returns
    /// how many bytes passed their checksums, which is at least one, and those sums.
    pub fn read_pieces(&self, offset: u32, out: &mut [u8]) -> Result<(usize, Vec<u32>)> {
        let outcome = self.device.activity.watch(self.class, out.len(), || {
            if let Some(dispatcher) = self.device.dispatcher() {
                let range = self.whole_pieces(offset..offset.saturating_add(out.len() as u32));
                if !self.file.resident.contains(&range) {
                    dispatcher.submit(&self.file, Direction::Read, range, Wait::Yes);
                }
            }
            self.file.read_pieces(offset, out)
        });
        let (len, sums) = self.device.after_read(self.block(), Some(&self.file), outcome)?;
        self.device.metrics.read_bytes.inc_by(len as u64);
        Ok((len, sums))
    }

    /// Makes the bytes that it has durable, even while another appends to it, and returns how many they are.
    pub fn secure(&self) -> Result<u32> {
        self.device.check_in_use()?;
        self.device.after_write(self.file.secure())
    }

    /// Fills `out` with bytes that passed their checksums.
    pub fn read(&self, mut offset: u32, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            let skip = (offset % piece::BYTES) as usize;
            let count = if skip == 0 && out.len() >= piece::SIZE {
                let whole = out.len() - out.len() % piece::SIZE;
                self.read_pieces(offset, &mut out[..whole])?.0
            } else {
                EDGES.with_borrow_mut(|edges| {
                    let pieces = if (piece::SIZE + 1..=edges.len()).contains(&(skip + out.len())) { 2 } else { 1 };
                    let (len, _) = self.read_pieces(piece::floor(offset), &mut edges[..pieces * piece::SIZE])?;
                    let count = len.saturating_sub(skip).min(out.len());
                    out[..count].copy_from_slice(&edges[skip..][..count]);
                    if count == 0 { Err(StoreError::Missing(self.block())) } else { Ok(count) }
                })?
            };
            (offset, out) = (offset + count as u32, &mut out[count..]);
        }
        Ok(())
    }

    /// As [`Self::read_pieces`], but from the device itself, and leaving nothing in the page cache.
    pub fn scrub(&self, offset: u32, out: &mut [u8]) -> Result<usize> {
        let range = file_range(offset..offset + out.len() as u32);
        self.file.resident.clear();
        self.file.file.evict(if offset == 0 { 0..range.end } else { range.clone() });
        if offset == 0 {
            self.device.after_read(self.block(), Some(&self.file), self.file.check_front())?;
        }
        let (len, _) = self.read_pieces(offset, out)?;
        self.file.file.evict(range);
        self.device.metrics.scrubbed_bytes.inc_by(len as u64);
        Ok(len)
    }
}

/// The right to append to a copy. When it is dropped, a written copy is sealed and a staged one is discarded.
pub struct OpenCopy {
    copy: BlockCopy,
    dir: &'static str,
    owner: u64,
    limit: u32,
    name_is_durable: AtomicBool,
    ended: AtomicBool,
    /// Keeps appends out of a sync under bulk dispatch, which would write them ahead of their turn.
    staging: Mutex<()>,
}

impl Deref for OpenCopy {
    type Target = BlockCopy;

    fn deref(&self) -> &BlockCopy {
        &self.copy
    }
}

impl OpenCopy {
    pub(crate) fn new(copy: BlockCopy, dir: &'static str, owner: u64, limit: u32) -> Self {
        Self { copy, dir, owner, limit, name_is_durable: false.into(), ended: false.into(), staging: Mutex::new(()) }
    }

    pub fn in_class(mut self, class: Class) -> Self {
        self.copy.class = class;
        self
    }

    /// How long the block may get.
    pub fn limit(&self) -> u32 {
        self.limit
    }

    /// Appends `data` at `offset`, the block's end, and returns the sums of the pieces that it touched. They are
    /// checked against the writer's, where those are given. The bytes then outlive this process.
    pub fn append(&self, offset: u32, data: &[u8], expected: Option<&[u32]>) -> Result<Vec<u32>> {
        let (device, file) = (&self.device, &self.file);
        device.check_in_use()?;
        if u64::from(offset) + data.len() as u64 > self.limit.into() {
            return Err(StoreError::Invalid(format!("block {} has room for {} bytes", self.block(), self.limit)));
        }
        device.activity.watch(self.class, data.len(), || {
            let _staging = self.staging.lock();
            let sums = device.after_write(file.append(self.owner, offset, data, expected))?;
            device.metrics.written_bytes.inc_by(data.len() as u64);
            // Background bytes must not pile up in the page cache, to reach the device when it is wanted again.
            let (least, wait) = match self.class {
                Class::Foreground => (WRITE_BACK_BYTES, Wait::No),
                Class::Background => (1, Wait::Yes),
            };
            match (file.take_unwritten(least), device.dispatcher()) {
                (Some(range), Some(dispatcher)) => dispatcher.submit(file, Direction::Write, range, Wait::No),
                (Some(range), None) => file.write_back(range, wait),
                (None, _) => {}
            }
            Ok(sums)
        })
    }

    fn durably(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let _timer = self.device.metrics.sync_seconds.start_timer();
        self.device.activity.watch(self.class, 0, || {
            // A small sync has nothing staged, and goes straight to the device.
            let dispatcher = self.device.dispatcher().filter(|dispatcher| dispatcher.has_staged(&self.file));
            let _staging = dispatcher.map(|_| self.staging.lock());
            if let Some((rest, dispatcher)) = self.file.take_unwritten(0).zip(dispatcher) {
                dispatcher.submit(&self.file, Direction::Write, rest, Wait::Yes);
            }
            self.device.after_write(work())
        })
    }

    /// Makes all that was appended durable.
    pub fn sync(&self) -> Result<()> {
        self.device.check_in_use()?;
        self.durably(|| {
            if !Bug::SkippedSync.is_planted() {
                self.file.sync(self.limit)?;
            }
            if !self.name_is_durable.load(Ordering::Acquire) {
                self.device.disk.sync_dir(self.dir)?;
                self.name_is_durable.store(true, Ordering::Release);
            }
            Ok(())
        })
    }

    /// Makes the copy durable and final. It may be tried once.
    pub fn seal(&self) -> Result<()> {
        if self.ended.swap(true, Ordering::AcqRel) {
            return Err(StoreError::Busy(self.block()));
        }
        let outcome = self.durably(|| self.device.seal(&self.file, self.dir, self.owner));
        self.let_go();
        outcome
    }

    fn let_go(&self) {
        self.device.release(self.limit);
        if self.dir != OPEN {
            self.device.discard_partial(self.block());
        }
    }
}

impl Drop for OpenCopy {
    fn drop(&mut self) {
        match (*self.ended.get_mut(), self.dir) {
            (true, _) => {}
            // A device that fails this has said so, and a later writer seals what it took over.
            (false, OPEN) => drop(self.seal()),
            (false, _) => self.let_go(),
        }
    }
}
