//! Remembers which threads are in the middle of making changes.
//!
//! The kernel asks for a directory's attributes in the same words for `stat` as for letting a caller through. For a
//! thread that has just changed something, the second is far more likely.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use polyfuse_kernel::*;
use rustc_hash::FxHashMap;

/// Longer than a busy machine usually keeps a thread waiting for a processor.
const JUST_NOW: Duration = Duration::from_millis(20);
const MAX_THREADS: usize = 4096;

#[derive(Default)]
pub struct Changers(Mutex<FxHashMap<u32, Instant>>);

impl Changers {
    pub fn handle_answered(&self, header: &fuse_in_header, now: Instant) {
        const CHANGES: [u32; 10] = [
            FUSE_WRITE,
            FUSE_CREATE,
            FUSE_MKDIR,
            FUSE_MKNOD,
            FUSE_SYMLINK,
            FUSE_LINK,
            FUSE_UNLINK,
            FUSE_RMDIR,
            FUSE_RENAME,
            FUSE_RENAME2,
        ];
        // The kernel's own requests have no thread.
        if CHANGES.contains(&header.opcode) && header.pid != 0 {
            let mut threads = self.0.lock();
            if threads.len() >= MAX_THREADS {
                threads.clear();
            }
            threads.insert(header.pid, now);
        }
    }

    pub fn is_changing(&self, thread: u32, now: Instant) -> bool {
        self.0.lock().get(&thread).is_some_and(|&at| now.saturating_duration_since(at) < JUST_NOW)
    }
}
