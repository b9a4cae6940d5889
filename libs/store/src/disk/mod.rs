//! The device interface: all that the store asks of a directory and its files.

mod host;
mod memory;
mod seek;

use std::io;
use std::ops::Range;

pub use host::HostDisk;
pub use memory::MemoryDisk;
use parking_lot::Mutex;
pub use seek::{SeekModel, SeekingDisk};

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

/// The parts of an open file that were lately written or loaded, and so are likely to be in the page cache.
#[derive(Default)]
pub(crate) struct Resident(Mutex<Vec<Range<u64>>>);

impl Resident {
    const MAX_RANGES: usize = 64;

    pub fn contains(&self, range: &Range<u64>) -> bool {
        self.0.lock().iter().any(|held| held.start <= range.start && range.end <= held.end)
    }

    pub fn insert(&self, mut range: Range<u64>) {
        let mut ranges = self.0.lock();
        ranges.retain(|held| {
            let touches = held.start <= range.end && range.start <= held.end;
            if touches {
                range = range.start.min(held.start)..range.end.max(held.end);
            }
            !touches
        });
        if ranges.len() == Self::MAX_RANGES {
            ranges.remove(0);
        }
        ranges.push(range);
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
