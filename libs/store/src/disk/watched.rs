//! Keeps count of a disk's calls that have not returned, so that one which hangs is noticed from another thread.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::{Disk, DiskFile, Wait};

/// Calls are counted in two groups. New ones join one group, and the groups change places once the other is empty.
#[derive(Default)]
pub struct Calls {
    under_way: [AtomicUsize; 2],
    newer: AtomicUsize,
    /// Since the groups last changed places.
    ticks: AtomicU32,
}

impl Calls {
    fn count<T>(&self, call: impl FnOnce() -> T) -> T {
        let group = &self.under_way[self.newer.load(Relaxed)];
        group.fetch_add(1, Relaxed);
        let outcome = call();
        group.fetch_sub(1, Relaxed);
        outcome
    }

    /// Returns a number of ticks that some call has lasted for at least.
    pub fn tick(&self) -> u32 {
        let older = self.newer.load(Relaxed) ^ 1;
        if self.under_way[older].load(Relaxed) > 0 {
            return self.ticks.fetch_add(1, Relaxed).saturating_add(1);
        }
        self.newer.store(older, Relaxed);
        self.ticks.store(0, Relaxed);
        0
    }

    pub fn is_idle(&self) -> bool {
        self.under_way.iter().all(|group| group.load(Relaxed) == 0)
    }
}

/// A disk, or one of its files.
pub struct Watched<T: ?Sized> {
    pub inner: Box<T>,
    pub calls: Arc<Calls>,
}

impl Watched<dyn Disk> {
    fn file(&self, open: impl FnOnce() -> io::Result<Box<dyn DiskFile>>) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(Watched { inner: self.calls.count(open)?, calls: self.calls.clone() }))
    }
}

impl Disk for Watched<dyn Disk> {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.file(|| self.inner.open(name))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.file(|| self.inner.create(name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.calls.count(|| self.inner.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.calls.count(|| self.inner.remove(name))
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        self.calls.count(|| self.inner.exists(name))
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        self.calls.count(|| self.inner.make_dir(dir))
    }

    /// Not counted: listing a large drive takes minutes, with nothing wrong.
    fn list(&self, dir: &str) -> io::Result<Vec<(String, u64)>> {
        self.inner.list(dir)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        self.calls.count(|| self.inner.sync_dir(dir))
    }

    fn space(&self) -> io::Result<(u64, u64)> {
        self.calls.count(|| self.inner.space())
    }
}

impl DiskFile for Watched<dyn DiskFile> {
    fn size(&self) -> io::Result<u64> {
        self.calls.count(|| self.inner.size())
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        self.calls.count(|| self.inner.read_at(out, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.calls.count(|| self.inner.write_at(data, offset))
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.calls.count(|| self.inner.truncate(len))
    }

    fn sync(&self) -> io::Result<()> {
        self.calls.count(|| self.inner.sync())
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        self.calls.count(|| self.inner.reserve(len))
    }

    fn write_back(&self, range: Range<u64>, wait: Wait) -> io::Result<()> {
        self.calls.count(|| self.inner.write_back(range, wait))
    }

    fn load(&self, range: Range<u64>, wait: Wait) {
        self.calls.count(|| self.inner.load(range, wait));
    }

    fn evict(&self, range: Range<u64>) {
        self.calls.count(|| self.inner.evict(range));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_stays_is_timed_however_many_others_come_and_go() {
        let calls = Calls::default();
        let busy_ticks = || (0..4).map(|_| calls.count(|| calls.tick())).collect::<Vec<_>>();
        assert_eq!(busy_ticks(), [0; 4]);
        assert_eq!(calls.count(|| (busy_ticks(), calls.is_idle())), (vec![0, 1, 2, 3], false));
        assert_eq!((calls.tick(), calls.is_idle()), (0, true));
    }
}
