//! A device that takes as long as a rotating drive would, for benchmarks on hosts that have none.
//!
//! One head serves the requests, and seeks unless one continues the last. Writes cost
//! nothing until they are written back or synced. Reads cost nothing once loaded; every file is cold when opened.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use drover_policy::bid::Direction;
use parking_lot::Mutex;

use super::head::{Drive, End, SeekModel};
use super::{Disk, DiskFile, Ranges, Wait};
use crate::format::DATA_OFFSET;

/// A request that nobody waits for still blocks its caller while the drive's queue is full.
fn wait_for(drive: &Mutex<Drive>, end: &End, wait: Wait) {
    loop {
        let mut drive = drive.lock();
        let free = drive.advance(Instant::now());
        if wait == Wait::No && (end.get().is_some() || !drive.is_full()) {
            return;
        }
        let end = end.get().copied();
        drop(drive);
        std::thread::sleep(end.unwrap_or(free).saturating_duration_since(Instant::now()));
        if end.is_some() {
            return;
        }
    }
}

/// The parts of `range` that a page cache with `resident` in it would ask of the drive.
fn gaps(resident: &Ranges, range: &Range<u64>) -> Vec<Range<u64>> {
    resident.0.iter().fold(vec![range.clone()], |gaps, held| {
        let sides = |gap: Range<u64>| [gap.start..gap.end.min(held.start), gap.start.max(held.end)..gap.end];
        gaps.into_iter().flat_map(sides).filter(|gap| !gap.is_empty()).collect()
    })
}

pub struct SeekingDisk<D> {
    inner: D,
    drive: Arc<Mutex<Drive>>,
    files: AtomicU64,
}

impl<D> SeekingDisk<D> {
    pub fn new(inner: D, model: SeekModel) -> Self {
        Self { inner, drive: Arc::new(Mutex::new(Drive::new(model, Instant::now()))), files: AtomicU64::new(0) }
    }

    fn wrap(&self, inner: Box<dyn DiskFile>) -> io::Result<Box<dyn DiskFile>> {
        let (id, size) = (self.files.fetch_add(1, Ordering::Relaxed), inner.size()?);
        let (resident, loading) = Default::default();
        Ok(Box::new(SeekingFile {
            inner,
            drive: self.drive.clone(),
            id,
            dirty: Mutex::new(size..size),
            resident,
            loading,
        }))
    }
}

impl<D: Disk> Disk for SeekingDisk<D> {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        // What is in the root is read every second, and would never leave the page cache.
        if name.contains('/') { self.wrap(self.inner.open(name)?) } else { self.inner.open(name) }
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.wrap(self.inner.create(name)?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.inner.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.inner.remove(name)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        self.inner.exists(name)
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        self.inner.make_dir(dir)
    }

    fn list(&self, dir: &str) -> io::Result<Vec<(String, u64)>> {
        self.inner.list(dir)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        self.inner.sync_dir(dir)
    }

    fn space(&self) -> io::Result<(u64, u64)> {
        self.inner.space()
    }
}

struct SeekingFile {
    inner: Box<dyn DiskFile>,
    drive: Arc<Mutex<Drive>>,
    id: u64,
    /// Of the block's bytes. What precedes them is taken to cost nothing.
    dirty: Mutex<Range<u64>>,
    resident: Mutex<Ranges>,
    loading: Mutex<Vec<(Range<u64>, End)>>,
}

impl SeekingFile {
    fn flush(&self, end: u64) -> End {
        let mut dirty = self.dirty.lock();
        let start = dirty.start;
        dirty.start = end.clamp(start, dirty.end);
        self.drive.lock().submit(Direction::Write, self.id, &(start..dirty.start), Instant::now())
    }
}

impl DiskFile for SeekingFile {
    fn size(&self) -> io::Result<u64> {
        self.inner.size()
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        self.load(offset..offset + out.len() as u64, Wait::Yes);
        self.inner.read_at(out, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let (end, mut dirty) = (offset + data.len() as u64, self.dirty.lock());
        if offset >= DATA_OFFSET {
            *dirty = if dirty.is_empty() { offset..end } else { dirty.start.min(offset)..dirty.end.max(end) };
        }
        drop(dirty);
        self.resident.lock().insert(offset..end);
        self.inner.write_at(data, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.inner.truncate(len)
    }

    fn sync(&self) -> io::Result<()> {
        let end = self.flush(u64::MAX);
        self.inner.sync()?;
        wait_for(&self.drive, &end, Wait::Yes);
        Ok(())
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        self.inner.reserve(len)
    }

    fn write_back(&self, range: Range<u64>, wait: Wait) -> io::Result<()> {
        let end = self.flush(range.end);
        self.inner.write_back(range, Wait::No)?;
        wait_for(&self.drive, &end, wait);
        Ok(())
    }

    fn load(&self, range: Range<u64>, wait: Wait) {
        let mut loading = self.loading.lock();
        loading.retain(|(_, end)| end.get().is_none_or(|end| *end > Instant::now()));
        let mut resident = self.resident.lock();
        for gap in gaps(&resident, &range) {
            let end = self.drive.lock().submit(Direction::Read, self.id, &gap, Instant::now());
            loading.push((gap, end));
        }
        resident.insert(range.clone());
        drop(resident);
        let overlapping = loading.iter().filter(|(other, _)| other.start < range.end && range.start < other.end);
        let ends: Vec<End> = overlapping.map(|(_, end)| end.clone()).collect();
        drop(loading);
        ends.iter().for_each(|end| wait_for(&self.drive, end, wait));
    }

    fn evict(&self, _range: Range<u64>) {
        self.resident.lock().0.clear();
    }
}
