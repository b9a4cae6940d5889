//! Handing a connection over on a kernel before 6.9, which cannot send a request a second time.
//!
//! There, a request that was read and never answered would hang its caller for good. So a server that stops in good
//! order first stops reading and answers what it has, and one that follows a crash fails what was left unanswered.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const SLOT_BYTES: usize = size_of::<u64>();
const LOOK_UP: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// The request that each thread read last.
pub struct Ledger {
    file: File,
    /// One thread reads at a time, and only once there is a request, so none is left blocked in a read.
    reading: Mutex<()>,
    stopping: AtomicBool,
}

impl Ledger {
    /// Also returns the requests that an earlier process read last, which it may not have answered.
    pub fn open(dir: &Path, threads: usize) -> io::Result<(Self, Vec<u64>)> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(dir.join("requests"))?;
        let mut bytes = vec![0; threads * SLOT_BYTES];
        file.read_at(&mut bytes, 0)?;
        let earlier = bytes.as_chunks().0.iter().map(|&slot| u64::from_le_bytes(slot)).filter(|&id| id != 0).collect();
        bytes.fill(0);
        file.write_all_at(&bytes, 0)?;
        Ok((Self { file, reading: Mutex::new(()), stopping: AtomicBool::new(false) }, earlier))
    }

    /// Reads a request, as thread `slot`. `None` once the server is stopping.
    pub fn read(&self, device: BorrowedFd<'_>, slot: usize, buffer: &mut [u8]) -> Option<rustix::io::Result<usize>> {
        let _reading = self.reading.lock();
        while !self.stopping.load(Ordering::Acquire) {
            if poll(&mut [PollFd::new(&device, PollFlags::IN)], Some(&LOOK_UP)).is_ok_and(|ready| ready > 0) {
                let outcome = rustix::io::read(device, &mut *buffer);
                let id = &buffer[8..8 + SLOT_BYTES];
                if let Some(Err(error)) =
                    outcome.is_ok().then(|| self.file.write_all_at(id, (slot * SLOT_BYTES) as u64))
                {
                    tracing::warn!(%error, "a crash now would leave a call hanging");
                }
                return Some(outcome);
            }
        }
        None
    }

    pub fn stop_reading(&self) {
        self.stopping.store(true, Ordering::Release);
    }
}
