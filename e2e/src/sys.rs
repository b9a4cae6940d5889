//! System calls that neither the standard library nor rustix offers safely.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::thread::JoinHandleExt;
use std::path::Path;
use std::thread::{self, JoinHandle};

use rustix::io::Errno;
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::process::{Gid, Uid};

/// The error of a call that must fail.
#[track_caller]
pub fn errno<T: Debug, E: Into<io::Error> + Debug>(result: Result<T, E>) -> Errno {
    Errno::from_io_error(&result.expect_err("the call succeeded").into()).expect("an error from the kernel")
}

fn on_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// Runs `work` with open files of its own, as another process would have. It must use none that were opened outside.
///
/// Starting a program closes the child's copy of every open file, and on a volume that waits for the agent. So a file
/// that stays open while its agent is away must be opened in here, or no test could start a program meanwhile.
pub fn apart<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    on_thread(|| {
        // SAFETY: only this new thread loses the descriptors, and it owns none yet.
        let result = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        work()
    })
}

/// Runs `work` as a user with no privileges, whose own group has the same number.
pub fn as_user<T: Send>(id: u32, groups: &[u32], work: impl FnOnce() -> T + Send) -> T {
    on_thread(|| {
        let (uid, gid) = (Uid::from_raw(id), Gid::from_raw(id));
        rustix::thread::set_thread_groups(&groups.iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
        rustix::thread::set_thread_res_gid(gid, gid, gid).unwrap();
        rustix::thread::set_thread_res_uid(uid, uid, uid).unwrap();
        work()
    })
}

/// Sends a thread a signal that does nothing but end its system call with `EINTR`.
pub fn interrupt<T>(thread: &JoinHandle<T>) {
    extern "C" fn ignore(_: libc::c_int) {}
    // SAFETY: zeroes are a valid `sigaction`, the handler does nothing, and a thread that is not joined has a valid id.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as *const () as usize;
        libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut());
        libc::pthread_kill(thread.as_pthread_t(), libc::SIGUSR1);
    }
}

/// An `fcntl` lock command. Returns the type and range that the kernel left in the request. An empty range has no end.
pub fn range_lock(file: &File, command: i32, kind: i32, range: Range<i64>) -> io::Result<(i32, Range<i64>)> {
    let (l_start, l_len) = (range.start, range.end - range.start);
    let mut lock = libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start, l_len, l_pid: 0 };
    // SAFETY: each lock command takes a pointer to a `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } {
        0 => Ok((lock.l_type.into(), lock.l_start..lock.l_start + lock.l_len)),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A `struct file_handle`, with the most room that one can need.
pub struct FileHandle([u32; 34]);

impl FileHandle {
    pub fn of(path: &Path) -> io::Result<Self> {
        let (path, mut handle, mut mount) = (CString::new(path.as_os_str().as_bytes())?, [0u32; 34], 0i32);
        handle[0] = 128;
        // SAFETY: the handle has the room that it says, and the other pointers are to what the call expects.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        if result == 0 { Ok(Self(handle)) } else { Err(io::Error::last_os_error()) }
    }

    /// For reading, in the filesystem that is mounted at `mount`.
    pub fn open(&self, mount: &Path) -> io::Result<File> {
        let (mount, flags) = (File::open(mount)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the handle is one that the kernel filled in, and nothing else owns a new descriptor.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), &raw const self.0, flags) {
                ..0 => Err(io::Error::last_os_error()),
                opened => Ok(File::from_raw_fd(opened as i32)),
            }
        }
    }
}

/// The three kinds of lock, each on a whole file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    Flock,
    /// Belongs to the process.
    Posix,
    /// An `fcntl` lock that belongs to the open file.
    OpenFile,
}

impl Lock {
    pub const ALL: [Self; 3] = [Self::Flock, Self::Posix, Self::OpenFile];

    fn set(self, file: &File, kind: i32, wait: bool) -> io::Result<()> {
        use rustix::fs::FlockOperation::*;
        let command = match (self, wait) {
            (Self::Posix, true) => libc::F_SETLKW,
            (Self::Posix, false) => libc::F_SETLK,
            (Self::OpenFile, true) => libc::F_OFD_SETLKW,
            (Self::OpenFile, false) => libc::F_OFD_SETLK,
            (Self::Flock, _) => {
                let operation = match kind {
                    libc::F_WRLCK if wait => LockExclusive,
                    libc::F_WRLCK => NonBlockingLockExclusive,
                    libc::F_RDLCK => NonBlockingLockShared,
                    _ => Unlock,
                };
                return Ok(rustix::fs::flock(file, operation)?);
            }
        };
        range_lock(file, command, kind, 0..0).map(drop)
    }

    pub fn take(self, file: &File) -> io::Result<()> {
        self.set(file, libc::F_WRLCK, true)
    }

    pub fn try_take(self, file: &File) -> io::Result<()> {
        self.set(file, libc::F_WRLCK, false)
    }

    pub fn try_share(self, file: &File) -> io::Result<()> {
        self.set(file, libc::F_RDLCK, false)
    }

    pub fn release(self, file: &File) -> io::Result<()> {
        self.set(file, libc::F_UNLCK, false)
    }
}

/// Memory that is mapped for reading and writing. The file must not shrink below it.
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

impl Mapping {
    pub fn shared(file: &File, len: usize) -> Self {
        Self::new(file, len, MapFlags::SHARED)
    }

    pub fn private(file: &File, len: usize) -> Self {
        Self::new(file, len, MapFlags::PRIVATE)
    }

    /// Zeroes that are aligned as `O_DIRECT` needs.
    pub fn aligned(len: usize) -> Self {
        Self::private(&File::open("/dev/zero").unwrap(), len)
    }

    fn new(file: &File, len: usize, flags: MapFlags) -> Self {
        // SAFETY: the kernel chooses an address that nothing else uses.
        let start = unsafe { mm::mmap(std::ptr::null_mut(), len, ProtFlags::READ | ProtFlags::WRITE, flags, file, 0) };
        Self { start: start.expect("mmap").cast(), len }
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is this mapping.
        let failed = unsafe { libc::msync(self.start.cast(), self.len, libc::MS_SYNC) } != 0;
        // `rustix::mm::msync` loses the error's number.
        if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped until `self` is dropped.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped for writing until `self` is dropped.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference into the mapping outlives `self`.
        unsafe { mm::munmap(self.start.cast(), self.len) }.ok();
    }
}
