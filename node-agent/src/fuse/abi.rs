//! Reading requests and laying out replies, and the parts of the protocol that are newer than `polyfuse-kernel`.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use drover_fs::{DirEntry, Entry, Opened, Stat};
use drover_model::{Ino, Kind};
use polyfuse_kernel::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MINOR_VERSION: u32 = 38;
/// Linux 4.20, the first with requests of more than 128 KiB.
pub const OLDEST_MINOR_VERSION: u32 = 28;
pub const MAX_WRITE_BYTES: usize = 1 << 20;
const READ_AHEAD_BYTES: u32 = 4 << 20;
const STATX_REPLY_BYTES: usize = 288;

pub const FUSE_TMPFILE: u32 = 51;
pub const FUSE_STATX: u32 = 52;
pub const FUSE_NOTIFY_RESEND: u32 = 7;
/// Set in the id of a request that the kernel sends again.
pub const FUSE_UNIQUE_RESEND: u64 = 1 << 63;
/// Has a name looked up anew, and leaves it in place. An older Linux drops it all the same.
pub const FUSE_EXPIRE_ONLY: u32 = 1;
pub const EXPIRE_ONLY_SINCE: [u32; 2] = [6, 2];
pub const DROPS_WRITTEN_PAGES_SINCE: [u32; 2] = [6, 6];
/// Among the flags of an `open` that `execve` makes.
pub const FMODE_EXEC: u32 = 0x20;
pub const FATTR_KILL_SUIDGID: u32 = 1 << 11;
pub const FUSE_SETXATTR_ACL_KILL_SGID: u32 = 1;
const FUSE_HANDLE_KILLPRIV_V2: u64 = 1 << 28;
pub const FUSE_SETXATTR_EXT: u64 = 1 << 29;
pub const FUSE_INIT_EXT: u64 = 1 << 30;
const FUSE_DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
pub const FUSE_HAS_RESEND: u64 = 1 << 39;
/// From Linux 6.12 on. A pod with a user namespace of its own needs it. Requests then name their caller only if they
/// make an inode.
const FUSE_ALLOW_IDMAP: u64 = 1 << 40;

const WANTED: u64 = (FUSE_ASYNC_READ
    | FUSE_POSIX_LOCKS
    | FUSE_FLOCK_LOCKS
    | FUSE_EXPORT_SUPPORT
    | FUSE_BIG_WRITES
    | FUSE_DONT_MASK
    | FUSE_ASYNC_DIO
    | FUSE_PARALLEL_DIROPS
    | FUSE_POSIX_ACL
    | FUSE_MAX_PAGES
    | FUSE_CACHE_SYMLINKS) as u64
    | FUSE_HANDLE_KILLPRIV_V2
    | FUSE_SETXATTR_EXT
    | FUSE_INIT_EXT
    | FUSE_DIRECT_IO_ALLOW_MMAP
    | FUSE_ALLOW_IDMAP;

/// Whether this kernel has the given major and minor version, or a later one.
pub fn is_linux_since(version: [u32; 2]) -> bool {
    static RELEASE: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let release = rustix::system::uname().release().to_string_lossy().into_owned();
        release.split(['.', '-']).map_while(|number| number.parse().ok()).collect()
    });
    RELEASE[..] >= version[..]
}

/// A request ended before its arguments did.
#[derive(Debug)]
pub struct Truncated;

/// What is left of a request.
pub struct Arguments<'a>(pub &'a [u8]);

impl<'a> Arguments<'a> {
    pub fn take<T: FromBytes>(&mut self) -> Result<T, Truncated> {
        let (value, rest) = T::read_from_prefix(self.0).map_err(|_| Truncated)?;
        self.0 = rest;
        Ok(value)
    }

    pub fn name(&mut self) -> Result<&'a [u8], Truncated> {
        let end = self.0.iter().position(|&byte| byte == 0).ok_or(Truncated)?;
        let name = &self.0[..end];
        self.0 = &self.0[end + 1..];
        Ok(name)
    }

    pub fn bytes(&self, len: u32) -> Result<&'a [u8], Truncated> {
        self.0.get(..len as usize).ok_or(Truncated)
    }
}

pub fn to_vec(value: &(impl IntoBytes + Immutable)) -> Vec<u8> {
    value.as_bytes().to_vec()
}

pub fn init_reply(offered: u64) -> fuse_init_out {
    let flags = offered & WANTED;
    let mut reply = fuse_init_out {
        minor: MINOR_VERSION,
        max_readahead: READ_AHEAD_BYTES,
        flags: flags as u32,
        // Reads that wait for a sweep count. One that the kernel holds back beyond this would stop the sweep.
        max_background: 256,
        congestion_threshold: 24,
        max_write: MAX_WRITE_BYTES as u32,
        time_gran: 1,
        max_pages: (MAX_WRITE_BYTES / 4096) as u16,
        ..Default::default()
    };
    // `flags2` in later versions.
    reply.unused[0] = (flags >> 32) as u32;
    reply
}

pub fn file_type(kind: Kind) -> u32 {
    match kind {
        Kind::File => libc::S_IFREG,
        Kind::Directory => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Socket => libc::S_IFSOCK,
        Kind::CharDevice => libc::S_IFCHR,
        Kind::BlockDevice => libc::S_IFBLK,
    }
}

fn attr(&Stat { ino, attr, .. }: &Stat) -> fuse_attr {
    let is_device = matches!(ino.kind(), Kind::CharDevice | Kind::BlockDevice);
    fuse_attr {
        ino: ino.0,
        size: if ino.is_dir() { 4096 } else { attr.size },
        blocks: attr.allocated.div_ceil(512),
        atime: attr.atime.seconds.cast_unsigned(),
        mtime: attr.mtime.seconds.cast_unsigned(),
        ctime: attr.ctime.seconds.cast_unsigned(),
        atimensec: attr.atime.nanos,
        mtimensec: attr.mtime.nanos,
        ctimensec: attr.ctime.nanos,
        mode: file_type(ino.kind()) | u32::from(attr.mode & 0o7777),
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: if is_device { attr.link as u32 } else { 0 },
        // Programs size their buffers by it, and each write is a request.
        blksize: if ino.is_dir() { 4096 } else { 128 << 10 },
        padding: 0,
    }
}

pub fn attr_reply(stat: Stat) -> Vec<u8> {
    to_vec(&fuse_attr_out {
        attr_valid: stat.ttl.as_secs(),
        attr_valid_nsec: stat.ttl.subsec_nanos(),
        dummy: 0,
        attr: attr(&stat),
    })
}

/// A `fuse_statx_out`.
pub fn statx_reply(stat: Stat) -> Vec<u8> {
    let (basic, born) = (attr(&stat), stat.attr.birth_time());
    let mask = libc::STATX_BASIC_STATS | if born.is_some() { libc::STATX_BTIME } else { 0 };
    let times = [stat.attr.atime, born.unwrap_or_default(), stat.attr.ctime, stat.attr.mtime];
    let times = times.map(|time| [{ time.seconds }.as_bytes(), [time.nanos, 0].as_bytes()].concat()).concat();
    let device = u64::from(basic.rdev);
    let mut reply = [
        stat.ttl.as_secs().as_bytes(),
        [stat.ttl.subsec_nanos(), 0, 0, 0, 0, 0].as_bytes(),
        [mask, basic.blksize, 0, 0, basic.nlink, basic.uid, basic.gid].as_bytes(),
        [basic.mode as u16, 0].as_bytes(),
        [basic.ino, basic.size, basic.blocks, 0].as_bytes(),
        &times,
        [rustix::fs::major(device), rustix::fs::minor(device)].as_bytes(),
    ]
    .concat();
    reply.resize(STATX_REPLY_BYTES, 0);
    reply
}

pub fn entry_reply(Entry { stat, ttl }: Entry) -> Vec<u8> {
    to_vec(&fuse_entry_out {
        nodeid: stat.ino.0,
        generation: 0,
        entry_valid: ttl.as_secs(),
        attr_valid: stat.ttl.as_secs(),
        entry_valid_nsec: ttl.subsec_nanos(),
        attr_valid_nsec: stat.ttl.subsec_nanos(),
        attr: attr(&stat),
    })
}

pub fn absence_reply(ttl: Duration) -> Vec<u8> {
    to_vec(&fuse_entry_out { entry_valid: ttl.as_secs(), entry_valid_nsec: ttl.subsec_nanos(), ..Default::default() })
}

pub fn open_reply(opened: Opened) -> Vec<u8> {
    let flag = |set: bool, flag: u32| if set { flag } else { 0 };
    let open_flags = flag(opened.direct, FOPEN_DIRECT_IO) | flag(opened.keep_pages, FOPEN_KEEP_CACHE);
    to_vec(&fuse_open_out { fh: opened.handle, open_flags, padding: 0 })
}

/// The least room that one entry of a listing takes.
pub const DIRENT_BYTES: usize = size_of::<fuse_dirent>() + 8;

/// As many of `entries` as fit in `room`.
pub fn listing_reply(entries: &[DirEntry], room: usize) -> Vec<u8> {
    let mut reply = Vec::with_capacity(room);
    for DirEntry { name, ino, next } in entries {
        let end = (reply.len() + size_of::<fuse_dirent>() + name.len()).next_multiple_of(8);
        if end > room {
            break;
        }
        let typ = file_type(ino.kind()) >> 12;
        reply.extend(fuse_dirent { ino: ino.0, off: *next, namelen: name.len() as u32, typ, name: [] }.as_bytes());
        reply.extend_from_slice(name);
        reply.resize(end, 0);
    }
    reply
}

pub fn notification(code: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let header =
        fuse_out_header { len: (size_of::<fuse_out_header>() + body.len()) as u32, error: code as i32, unique: 0 };
    [header.as_bytes(), &body].concat()
}

/// Invalidates attributes, and the cached data in `pages`.
pub fn invalidate_inode(ino: Ino, pages: Option<Range<u64>>) -> Vec<u8> {
    // A negative offset stands for no pages, and a length of zero for no end.
    let signed = |number: u64| i64::try_from(number).ok();
    let off = pages.as_ref().and_then(|pages| signed(pages.start)).unwrap_or(-1);
    let len = pages.and_then(|pages| signed(pages.end)).map_or(0, |end| end - off);
    let body = fuse_notify_inval_inode_out { ino: ino.0, off, len };
    notification(FUSE_NOTIFY_INVAL_INODE, &[body.as_bytes()])
}

/// A store of a file's last byte, with that byte left out. The kernel raises the size before it looks for the byte.
pub fn grow(ino: Ino, size: u64) -> Vec<u8> {
    let body = fuse_notify_store_out { nodeid: ino.0, offset: size.saturating_sub(1), size: 1, padding: 0 };
    let mut message = notification(FUSE_NOTIFY_STORE, &[body.as_bytes(), &[0]]);
    message.pop();
    message
}

pub fn invalidate_entry(parent: Ino, name: &[u8], flags: u32) -> Vec<u8> {
    let body = fuse_notify_inval_entry_out { parent: parent.0, namelen: name.len() as u32, padding: flags };
    notification(FUSE_NOTIFY_INVAL_ENTRY, &[body.as_bytes(), name, &[0]])
}
