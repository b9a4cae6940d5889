//! Handing a connection over on a kernel before 6.9, which cannot send a request a second time.
//!
//! There, a request that was read and never answered would hang its caller for good. So a server that stops in good
//! order first stops reading and answers what it has, and one that follows a crash fails what was left unanswered.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::MmapMut;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

const ID_OFFSET: usize = std::mem::offset_of!(polyfuse_kernel::fuse_in_header, unique);
const SLOT_BYTES: usize = size_of::<u64>();
const LOOK_UP: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// The request that each thread read last.
///
/// The kernel itself puts a request's id there, through a shared mapping, as part of the read. Were it noted after the
/// read, a kill between the two would lose it.
pub struct RequestLog {
    file: File,
    /// One thread reads at a time, and only once there is a request, so none is left blocked in a read.
    mapping: Mutex<Option<MmapMut>>,
    stopping: AtomicBool,
}

impl RequestLog {
    /// Also returns the requests that earlier processes read last, which they may not have answered. They stay noted,
    /// in case this one is killed before it answers them.
    #[allow(unsafe_code)]
    pub fn open(dir: &Path, threads: usize) -> io::Result<(Self, Vec<u64>)> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(dir.join("requests"))?;
        let mut bytes = vec![0; threads * SLOT_BYTES];
        file.read_at(&mut bytes, 0)?;
        let earlier = bytes.as_chunks().0.iter().map(|&slot| u64::from_le_bytes(slot)).filter(|&id| id != 0).collect();
        // The slots get their room on the disk now.
        file.write_all_at(&bytes, 0)?;
        // SAFETY: the mapping is only ever handed to the kernel, which fails a call where an access would fault.
        let mapping = unsafe { MmapMut::map_mut(&file) }.inspect_err(|error| warn_of_gap(error)).ok();
        Ok((Self { file, mapping: Mutex::new(mapping), stopping: AtomicBool::new(false) }, earlier))
    }

    /// Reads a request, as thread `slot`. `None` once the server is stopping.
    pub fn read(&self, device: BorrowedFd<'_>, slot: usize, buffer: &mut [u8]) -> Option<rustix::io::Result<usize>> {
        let mut mapping = self.mapping.lock();
        while !self.stopping.load(Ordering::Acquire) {
            if poll(&mut [PollFd::new(&device, PollFlags::IN)], Some(&LOOK_UP)).is_ok_and(|ready| ready > 0) {
                let Some(slots) = &mut *mapping else { return Some(self.read_then_note(device, slot, buffer)) };
                match self.read_noting(device, slots, slot, buffer) {
                    // The page could not be had, as on a full disk that copies on write. The kernel failed that call.
                    Err(error @ Errno::FAULT) => {
                        warn_of_gap(&error);
                        *mapping = None;
                    }
                    outcome => return Some(outcome),
                }
            }
        }
        None
    }

    fn read_noting(
        &self,
        device: BorrowedFd<'_>,
        slots: &mut [u8],
        slot: usize,
        buffer: &mut [u8],
    ) -> rustix::io::Result<usize> {
        let (head, rest) = buffer.split_at_mut(ID_OFFSET);
        let ((id, rest), at) = (rest.split_at_mut(SLOT_BYTES), slot * SLOT_BYTES);
        let len = rustix::io::readv(device, &mut [head, &mut slots[at..at + SLOT_BYTES], rest].map(IoSliceMut::new))?;
        rustix::io::pread(&self.file, id, at as u64).map(|_| len)
    }

    fn read_then_note(&self, device: BorrowedFd<'_>, slot: usize, buffer: &mut [u8]) -> rustix::io::Result<usize> {
        let len = rustix::io::read(device, &mut *buffer)?;
        if let Err(error) = self.file.write_all_at(&buffer[ID_OFFSET..][..SLOT_BYTES], (slot * SLOT_BYTES) as u64) {
            warn_of_gap(&error);
        }
        Ok(len)
    }

    pub fn stop_reading(&self) {
        self.stopping.store(true, Ordering::Release);
    }
}

fn warn_of_gap(error: &dyn Display) {
    tracing::warn!(%error, "cannot keep track of requests, so before Linux 6.9 a crash may leave a call hanging");
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn a_request_is_noted_by_its_read_and_stays_so_through_several_crashes() {
        let (dir, (device, mut kernel)) = (tempfile::tempdir().unwrap(), io::pipe().unwrap());
        let (request_log, earlier) = RequestLog::open(dir.path(), 4).unwrap();
        assert!(earlier.is_empty());
        for (slot, id) in [(1, 42u64), (3, 44)] {
            let (request, mut buffer) = ([[7; 8], id.to_le_bytes(), [9; 8]].concat(), [0; 64]);
            kernel.write_all(&request).unwrap();
            assert_eq!(request_log.read(device.as_fd(), slot, &mut buffer), Some(Ok(request.len())));
            assert_eq!(buffer[..request.len()], request);
            // The second is read as where there is no mapping.
            assert_eq!(request_log.mapping.lock().take().is_some(), slot == 1);
        }
        for _ in 0..2 {
            assert_eq!(RequestLog::open(dir.path(), 4).unwrap().1, [42, 44]);
        }
    }
}
