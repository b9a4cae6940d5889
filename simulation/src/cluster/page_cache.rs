//! The pages that a mount's kernel has cached, its locks on them, and the sizes that it takes files to have.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use drover_fs::FsError;
use drover_model::Ino;

use crate::machine::{self, Watched};

pub const PAGE: u64 = 4096;
const DROP_TIME: [Duration; 2] = [Duration::from_micros(10), Duration::from_millis(5)];

/// Sends the page at an offset to the agent, through a mapping's handle.
pub type WriteBack = Arc<dyn Fn(u64, Vec<u8>) -> Result<(), FsError> + Send + Sync>;

#[derive(Default)]
pub struct Page {
    /// Absent until it has been read.
    pub bytes: Option<Vec<u8>>,
    pub is_dirty: bool,
}

#[derive(Default)]
pub struct CachedFile {
    pub size: u64,
    /// By offset. One that is locked is absent.
    pages: BTreeMap<u64, Option<Page>>,
    /// By their handles.
    pub mappings: BTreeMap<u64, WriteBack>,
    pub failed_write_backs: Vec<FsError>,
    has_size: bool,
    is_being_written: bool,
}

#[derive(Default)]
pub struct PageCache(Watched<BTreeMap<Ino, CachedFile>>);

impl PageCache {
    pub fn file<T>(&self, ino: Ino, work: impl FnOnce(&mut CachedFile) -> T) -> T {
        self.0.with(|files| work(files.entry(ino).or_default()))
    }

    /// The answer that makes the kernel set an inode up cannot be overtaken.
    pub fn introduce(&self, ino: Ino, size: u64) {
        self.file(ino, |file| (!std::mem::replace(&mut file.has_size, true)).then(|| file.size = size));
    }

    /// Does `work` with the page at `offset` locked.
    pub fn locked<T>(&self, ino: Ino, offset: u64, work: impl FnOnce(&mut Page) -> T) -> T {
        let mut page = self
            .0
            .wait(|files| files.entry(ino).or_default().pages.entry(offset).or_insert(Some(Page::default())).take());
        let outcome = work(&mut page);
        self.0.change(|files| {
            let pages = &mut files.entry(ino).or_default().pages;
            if page.bytes.is_some() { pages.insert(offset, Some(page)) } else { pages.remove(&offset) }
        });
        outcome
    }

    /// Does `work` under the lock that keeps a file's writes apart.
    pub fn writing<T>(&self, ino: Ino, work: impl FnOnce() -> T) -> T {
        self.0.wait(|files| {
            (!std::mem::replace(&mut files.entry(ino).or_default().is_being_written, true)).then_some(())
        });
        let outcome = work();
        self.0.change(|files| files.entry(ino).or_default().is_being_written = false);
        outcome
    }

    /// Writes the dirty pages in `range` back, from the front, and then does `work` with each page.
    fn clean(&self, ino: Ino, mut range: Range<u64>, work: impl Fn(&mut Page)) {
        range.start -= range.start % PAGE;
        let next = |from| self.file(ino, |file| file.pages.range(from..).next().map(|(&offset, _)| offset));
        while let Some(offset) = next(range.start).filter(|offset| range.contains(offset)) {
            self.locked(ino, offset, |page| {
                if let Some(bytes) = page.bytes.as_ref().filter(|_| page.is_dirty) {
                    let (send, size) = self.file(ino, |file| (file.mappings.values().next().cloned(), file.size));
                    let bytes = bytes[..size.saturating_sub(offset).min(PAGE) as usize].to_vec();
                    let outcome = send.expect("a mapping of a dirty page")(offset, bytes);
                    self.file(ino, |file| file.failed_write_backs.extend(outcome.err()));
                    page.is_dirty = false;
                }
                work(page);
            });
            range.start = offset + PAGE;
        }
    }

    pub fn write_back(&self, ino: Ino) {
        self.clean(ino, 0..u64::MAX, |_| {});
    }

    pub fn drop_range(&self, ino: Ino, range: Range<u64>) {
        self.clean(ino, range, |page| {
            page.bytes = None;
            sleep(machine::between(DROP_TIME[0], DROP_TIME[1]));
        });
    }
}
