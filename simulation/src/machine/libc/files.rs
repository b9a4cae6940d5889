//! Files, directories, and the calls that take any descriptor.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use libc::{AT_FDCWD, dirent64};

use super::{bytes, sockets};
use crate::machine::descriptors::{Fd, Object};
use crate::machine::disk::{DiskId, File};
use crate::machine::files::{self, on_disk};
use crate::machine::{Errno, threads, with};

const BLOCK_BYTES: u64 = 4096;

/// What `opendir` gives.
struct Listing {
    fd: Fd,
    left: Vec<(String, File)>,
    entry: dirent64,
}

/// # Safety
///
/// `path` is a C string that lives during `'a`.
unsafe fn text<'a>(path: *const c_char) -> &'a str {
    // SAFETY: as the caller promises.
    unsafe { CStr::from_ptr(path) }.to_str().expect("a path in UTF-8")
}

/// An empty path stands for `base` itself.
fn find(base: Fd, path: &str) -> Result<(DiskId, File), Errno> {
    if path.is_empty() {
        return files::opened(base);
    }
    let place = files::place(base, path)?;
    on_disk(place.disk, |disk, _| disk.find(&place.path)).map(|file| (place.disk, file))
}

fn write_to(fd: Fd, data: &[u8]) -> Result<usize, Errno> {
    match with(|machine| {
        machine.descriptors.object(fd).map(|it| (matches!(it, Object::File(_)), matches!(it, Object::Waker)))
    })? {
        (true, _) => files::write(fd, None, data),
        (_, true) => {
            with(|machine| machine.changed(fd));
            Ok(data.len())
        }
        _ => sockets::send_to(fd, data),
    }
}

replace! {
    fn open64(path: *const c_char, flags: c_int, _mode: c_uint) -> c_int {
        files::open(AT_FDCWD, text(path), flags)
    }

    fn openat64(base: Fd, path: *const c_char, flags: c_int, _mode: c_uint) -> c_int {
        files::open(base, text(path), flags)
    }

    fn close(fd: Fd) -> c_int {
        with(|machine| machine.close(fd)).map(|()| 0)
    }

    fn fcntl(fd: Fd, command: c_int, _argument: usize) -> c_int {
        with(|machine| match (machine.descriptors.object(fd)?, command) {
            (Object::Epoll(_) | Object::Silent, libc::F_DUPFD_CLOEXEC) => Ok(machine.add_descriptor(Object::Alias(fd))),
            (_, libc::F_GETFD | libc::F_SETFD) => Ok(0),
            _ => panic!("fcntl {command} is not simulated"),
        })
    }

    fn read(fd: Fd, out: *mut c_void, len: usize) -> isize {
        let out = bytes(out, len);
        if files::opened(fd).is_ok() { files::read(fd, None, out) } else { sockets::receive_from(fd, out) }.map(usize::cast_signed)
    }

    fn write(fd: Fd, data: *const c_void, len: usize) -> isize {
        if fd == libc::STDERR_FILENO {
            return Ok(threads::outside(|| write(fd, data, len)));
        }
        write_to(fd, bytes(data, len)).map(usize::cast_signed)
    }

    fn writev(fd: Fd, parts: *const libc::iovec, count: c_int) -> isize {
        write_to(fd, &sockets::gather(parts, count as usize)).map(usize::cast_signed)
    }

    fn pread64(fd: Fd, out: *mut c_void, len: usize, offset: i64) -> isize {
        files::read(fd, Some(offset as usize), bytes(out, len)).map(usize::cast_signed)
    }

    fn pwrite64(fd: Fd, data: *const c_void, len: usize, offset: i64) -> isize {
        files::write(fd, Some(offset as usize), bytes(data, len)).map(usize::cast_signed)
    }

    fn lseek64(fd: Fd, offset: i64, whence: c_int) -> i64 {
        assert_eq!((offset, whence), (0, libc::SEEK_CUR), "the position is only asked for");
        with(|machine| machine.open_file(fd).map(|open| open.position as i64))
    }

    fn ftruncate64(fd: Fd, len: i64) -> c_int {
        threads::effect();
        let (disk, file) = files::opened(fd)?;
        on_disk(disk, |_, _| Ok(0)).inspect(|_| file.with(|inode| inode.resize(len as usize)))
    }

    fn fallocate64(fd: Fd, mode: c_int, offset: i64, len: i64) -> c_int {
        threads::effect();
        let ((disk, file), end) = (files::opened(fd)?, (offset + len) as usize);
        on_disk(disk, |disk, _| disk.make_room(&file, end))?;
        file.with(|inode| inode.reserve(end, mode == libc::FALLOC_FL_KEEP_SIZE));
        Ok(0)
    }

    fn fsync(fd: Fd) -> c_int {
        files::sync(fd).map(|()| 0)
    }

    fn fdatasync(fd: Fd) -> c_int {
        files::sync(fd).map(|()| 0)
    }

    // It makes nothing durable.
    fn sync_file_range(fd: Fd, _offset: i64, _len: i64, _flags: c_uint) -> c_int {
        on_disk(files::opened(fd)?.0, |_, _| Ok(0))
    }

    fn posix_fadvise64(_fd: Fd, _offset: i64, _len: i64, _advice: c_int) -> c_int {
        Ok(0)
    }

    fn flock(fd: Fd, operation: c_int) -> c_int {
        assert_eq!(operation, libc::LOCK_EX | libc::LOCK_NB, "a lock is only tried");
        let holder = files::opened(fd)?.1.with(|inode| *inode.lock.get_or_insert(fd));
        if holder == fd { Ok(0) } else { Err(libc::EWOULDBLOCK) }
    }

    fn statx(base: Fd, path: *const c_char, _flags: c_int, _mask: c_uint, out: *mut libc::statx) -> c_int {
        // So callers find out that the call exists.
        if path.is_null() {
            return Err(libc::EFAULT);
        }
        let (disk, file) = find(base, text(path))?;
        *out = std::mem::zeroed();
        let out = &mut *out;
        (out.stx_mask, out.stx_nlink) = (libc::STATX_BASIC_STATS | libc::STATX_MNT_ID, 1);
        (out.stx_dev_major, out.stx_dev_minor, out.stx_mnt_id) = (8, disk as u32, disk as u64);
        file.with(|inode| {
            let kind = if inode.is_dir { libc::S_IFDIR } else { libc::S_IFREG };
            (out.stx_mode, out.stx_ino, out.stx_size) = (kind as u16 | 0o700, inode.number, inode.size() as u64);
        });
        Ok(0)
    }

    fn statvfs64(path: *const c_char, out: *mut libc::statvfs64) -> c_int {
        let (total, free) = on_disk(find(AT_FDCWD, text(path))?.0, |disk, _| Ok((disk.capacity_bytes, disk.free_bytes())))?;
        *out = std::mem::zeroed();
        ((*out).f_frsize, (*out).f_blocks, (*out).f_bavail) = (BLOCK_BYTES, total / BLOCK_BYTES, free / BLOCK_BYTES);
        Ok(0)
    }

    fn realpath(path: *const c_char, _out: *mut c_char) -> *mut c_char {
        find(AT_FDCWD, text(path))?;
        let full = with(|machine| machine.full_path(AT_FDCWD, text(path)))?;
        Ok(libc::strdup(format!("/{}\0", full.trim_start_matches('/')).as_ptr().cast()))
    }

    fn mkdir(path: *const c_char, _mode: c_uint) -> c_int {
        threads::effect();
        let place = files::place(AT_FDCWD, text(path))?;
        on_disk(place.disk, |disk, now| disk.create(&place.path, true, now)).map(|_| 0)
    }

    fn unlinkat(base: Fd, path: *const c_char, _flags: c_int) -> c_int {
        threads::effect();
        let place = files::place(base, text(path))?;
        tracing::debug!("removes {}", text(path));
        on_disk(place.disk, |disk, now| disk.remove(&place.path, now)).map(|()| 0)
    }

    fn unlink(path: *const c_char) -> c_int {
        Ok(unlinkat(AT_FDCWD, path, 0))
    }

    fn rmdir(path: *const c_char) -> c_int {
        Ok(unlinkat(AT_FDCWD, path, libc::AT_REMOVEDIR))
    }

    fn rename(from: *const c_char, to: *const c_char) -> c_int {
        threads::effect();
        tracing::debug!("renames {} to {}", text(from), text(to));
        let (from, to) = (files::place(AT_FDCWD, text(from))?, files::place(AT_FDCWD, text(to))?);
        if from.disk != to.disk {
            return Err(libc::EXDEV);
        }
        on_disk(from.disk, |disk, now| disk.rename(&from.path, &to.path, now)).map(|()| 0)
    }

    fn opendir(path: *const c_char) -> *mut c_void {
        Ok(fdopendir(files::open(AT_FDCWD, text(path), libc::O_DIRECTORY)?))
    }

    fn fdopendir(fd: Fd) -> *mut c_void {
        let left = with(|machine| {
            let place = machine.open_file(fd)?.place.clone();
            Ok::<_, Errno>(machine.disks[place.disk].list(&place.path))
        })?;
        Ok(Box::into_raw(Box::new(Listing { fd, left, entry: std::mem::zeroed() })).cast())
    }

    fn dirfd(listing: *mut c_void) -> c_int {
        Ok((*listing.cast::<Listing>()).fd)
    }

    fn readdir64(listing: *mut c_void) -> *mut dirent64 {
        let Listing { left, entry, .. } = &mut *listing.cast();
        // The end is told by an `errno` of zero.
        let (name, file) = left.pop().ok_or(0)?;
        (entry.d_ino, entry.d_type) = file.with(|it| (it.number, if it.is_dir { libc::DT_DIR } else { libc::DT_REG }));
        entry.d_name.iter_mut().zip(name.bytes().chain([0])).for_each(|(out, byte)| *out = byte as c_char);
        Ok(entry)
    }

    fn closedir(listing: *mut c_void) -> c_int {
        Ok(close(Box::from_raw(listing.cast::<Listing>()).fd))
    }
}
