//! A device that takes as long as a rotating drive would, for benchmarks on hosts that have none.
//!
//! One head serves requests in the order of their arrival, and seeks unless a request continues the last. Writes cost
//! nothing until they are written back or synced. Reads cost nothing once loaded; every file is cold when opened.

use std::io;
use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Disk, DiskFile, Ranges, Wait};
use crate::format::DATA_OFFSET;

/// A request that nobody waits for still blocks its caller while the drive's queue is longer than this.
const LONGEST_QUEUE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct SeekModel {
    pub seek: Duration,
    pub bytes_per_second: u64,
}

impl FromStr for SeekModel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (millis, rate) = text.split_once(',')?;
            let bytes_per_second = drover_model::parse_quantity(rate).ok().filter(|&rate| rate > 0)?;
            Some(Self { seek: Duration::from_millis(millis.parse::<u16>().ok()?.into()), bytes_per_second })
        };
        parse().ok_or_else(|| format!("{text:?} is not milliseconds a seek and bytes a second, such as 8,150Mi"))
    }
}

struct Drive {
    model: SeekModel,
    files: AtomicU64,
    /// When the last request ends, and the file and offset where it does.
    head: Mutex<(Instant, (u64, u64))>,
}

impl Drive {
    /// Queues a request, and says when it ends.
    fn submit(&self, file: u64, range: &Range<u64>) -> Instant {
        let (free, position) = &mut *self.head.lock();
        let seek = if *position == (file, range.start) { Duration::ZERO } else { self.model.seek };
        let transfer = Duration::from_secs_f64((range.end - range.start) as f64 / self.model.bytes_per_second as f64);
        (*free, *position) = ((*free).max(Instant::now()) + seek + transfer, (file, range.end));
        *free
    }
}

fn wait_for(end: Instant, wait: Wait) {
    let slack = if wait == Wait::Yes { Duration::ZERO } else { LONGEST_QUEUE };
    std::thread::sleep(end.saturating_duration_since(Instant::now() + slack));
}

pub struct SeekingDisk<D> {
    inner: D,
    drive: Arc<Drive>,
}

impl<D> SeekingDisk<D> {
    pub fn new(inner: D, model: SeekModel) -> Self {
        let head = Mutex::new((Instant::now(), (u64::MAX, 0)));
        Self { inner, drive: Arc::new(Drive { model, files: AtomicU64::new(0), head }) }
    }

    fn wrap(&self, inner: Box<dyn DiskFile>) -> io::Result<Box<dyn DiskFile>> {
        let (id, size) = (self.drive.files.fetch_add(1, Ordering::Relaxed), inner.size()?);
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
    drive: Arc<Drive>,
    id: u64,
    /// Of the block's bytes. What precedes them is taken to cost nothing.
    dirty: Mutex<Range<u64>>,
    resident: Mutex<Ranges>,
    loading: Mutex<Vec<(Range<u64>, Instant)>>,
}

impl SeekingFile {
    fn flush(&self, end: u64) -> Instant {
        let mut dirty = self.dirty.lock();
        let start = dirty.start;
        dirty.start = end.clamp(start, dirty.end);
        self.drive.submit(self.id, &(start..dirty.start))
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
        wait_for(end, Wait::Yes);
        Ok(())
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        self.inner.reserve(len)
    }

    fn write_back(&self, range: Range<u64>, wait: Wait) -> io::Result<()> {
        let end = self.flush(range.end);
        self.inner.write_back(range, Wait::No)?;
        wait_for(end, wait);
        Ok(())
    }

    fn load(&self, range: Range<u64>, wait: Wait) {
        let mut loading = self.loading.lock();
        loading.retain(|(_, end)| *end > Instant::now());
        if !self.resident.lock().contains(&range) {
            loading.push((range.clone(), self.drive.submit(self.id, &range)));
            self.resident.lock().insert(range.clone());
        }
        let overlapping = loading.iter().filter(|(other, _)| other.start < range.end && range.start < other.end);
        let end = overlapping.map(|(_, end)| *end).max();
        drop(loading);
        if let Some(end) = end {
            wait_for(end, wait);
        }
    }

    fn evict(&self, _range: Range<u64>) {
        self.resident.lock().0.clear();
    }
}
