//! The device interface: all that the store asks of a directory and its files.

mod drives;
mod head;
mod host;
mod memory;
mod seek;
mod watched;

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

pub use self::drives::Detected;
pub use self::head::SeekModel;
pub use self::host::HostDisk;
pub use memory::MemoryDisk;
use parking_lot::{Mutex, MutexGuard};
pub use seek::SeekingDisk;
pub(crate) use watched::{Calls, Watched};

/// Names are relative to the device's root, and at most one directory deep.
pub trait Disk: Send + Sync {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Empties the file if it exists. It makes no directory, so it fails under a mount that has gone.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn exists(&self, name: &str) -> io::Result<bool>;
    /// Succeeds if the directory is there already.
    fn make_dir(&self, dir: &str) -> io::Result<()>;
    /// The names and sizes of a directory's files.
    fn list(&self, dir: &str) -> io::Result<Vec<(String, u64)>>;
    fn sync_dir(&self, dir: &str) -> io::Result<()>;
    /// The total and the available bytes of the filesystem.
    fn space(&self) -> io::Result<(u64, u64)>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    No,
    Yes,
}

pub trait DiskFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    /// Fills all of `out`.
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// Also gives back what was reserved beyond `len`.
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// Sets space aside for the first `len` bytes, where the filesystem can.
    fn reserve(&self, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// Sends written bytes toward the device. It promises nothing about durability.
    fn write_back(&self, _range: Range<u64>, _wait: Wait) -> io::Result<()> {
        Ok(())
    }

    /// Brings bytes into the page cache. From then on the kernel leaves read-ahead in this file to the caller.
    fn load(&self, _range: Range<u64>, _wait: Wait) {}

    /// Drops clean bytes from the page cache, so that the next read comes from the device.
    fn evict(&self, _range: Range<u64>) {}
}

/// Parts of a file. Past a bound, the oldest are forgotten.
#[derive(Default)]
struct Ranges(Vec<Range<u64>>);

impl Ranges {
    const MOST: usize = 64;

    fn contains(&self, range: &Range<u64>) -> bool {
        self.0.iter().any(|held| held.start <= range.start && range.end <= held.end)
    }

    fn insert(&mut self, mut range: Range<u64>) {
        self.0.retain(|held| {
            let touches = held.start <= range.end && range.start <= held.end;
            if touches {
                range = range.start.min(held.start)..range.end.max(held.end);
            }
            !touches
        });
        if self.0.len() == Self::MOST {
            self.0.remove(0);
        }
        self.0.push(range);
    }
}

/// The parts of an open file that were lately written or loaded, and so are likely to be in the page cache.
pub(crate) struct Resident(Mutex<Generations>);

struct Generations {
    /// Includes `newer`, and takes its place when that is old enough.
    all: Ranges,
    newer: Ranges,
    since: Instant,
}

impl Default for Resident {
    fn default() -> Self {
        Self(Mutex::new(Generations { all: Ranges::default(), newer: Ranges::default(), since: Instant::now() }))
    }
}

impl Resident {
    const GENERATION: Duration = Duration::from_secs(5);

    fn current(&self) -> MutexGuard<'_, Generations> {
        let mut known = self.0.lock();
        if known.since.elapsed() >= Self::GENERATION {
            (known.all, known.since) = (std::mem::take(&mut known.newer), Instant::now());
        }
        known
    }

    pub fn contains(&self, range: &Range<u64>) -> bool {
        self.current().all.contains(range)
    }

    pub fn insert(&self, range: Range<u64>) {
        let mut known = self.current();
        known.all.insert(range.clone());
        known.newer.insert(range);
    }

    pub fn clear(&self) {
        let mut known = self.current();
        (known.all, known.newer) = Default::default();
    }
}
