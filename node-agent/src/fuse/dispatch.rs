//! One request in, one call on the volume, one reply out.

use drover_fs::{
    Access, Allocate, Caller, Existing, FsError, LockRequest, Lookup, NewInode, Position, RenameMode, Seek, SetAttr,
    Volume, Write, WriteAt, XattrMode,
};
use drover_model::{Ino, Kind, LockFamily, LockMode, limits};
use polyfuse_kernel::*;

use super::abi::{self, Arguments, Truncated, to_vec};
use super::ioctl;

const STATFS_BLOCK_BYTES: u64 = 4096;

pub enum Reply {
    /// The kernel expects none.
    Silence,
    Bytes(Vec<u8>),
    /// This many bytes at the start of the request's buffer.
    Read(usize),
    Written(u32),
}

pub enum Failure {
    Call(FsError),
    Errno(i32),
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Self {
        Self::Call(error)
    }
}

impl From<Truncated> for Failure {
    fn from(_: Truncated) -> Self {
        Self::Errno(libc::EPROTO)
    }
}

type Outcome = Result<Vec<u8>, Failure>;

struct Request<'a> {
    volume: &'a Volume,
    caller: Caller,
    ino: Ino,
    arguments: Arguments<'a>,
}

/// Carries out the request that is the first `len` bytes of `buffer`.
pub fn dispatch(
    volume: &Volume,
    header: &fuse_in_header,
    buffer: &mut Vec<u8>,
    len: usize,
    is_passing: impl FnOnce() -> bool,
) -> Result<Reply, Failure> {
    let caller = Caller { request: header.unique & !abi::FUSE_UNIQUE_RESEND, uid: header.uid, gid: header.gid };
    let ino = Ino(header.nodeid);
    let mut arguments = Arguments(buffer.get(size_of::<fuse_in_header>()..len).ok_or(Truncated)?);
    match header.opcode {
        FUSE_FORGET => {
            volume.forget(ino);
            Ok(Reply::Silence)
        }
        FUSE_BATCH_FORGET => {
            for _ in 0..arguments.take::<fuse_batch_forget_in>()?.count {
                volume.forget(Ino(arguments.take::<fuse_forget_one>()?.nodeid));
            }
            Ok(Reply::Silence)
        }
        FUSE_GETATTR => Ok(Reply::Bytes(abi::attr_reply(volume.stat_unless_passing(ino, is_passing)?))),
        FUSE_INTERRUPT => {
            volume.interrupt(arguments.take::<fuse_interrupt_in>()?.unique & !abi::FUSE_UNIQUE_RESEND);
            Ok(Reply::Silence)
        }
        FUSE_READ => {
            let read: fuse_read_in = arguments.take()?;
            // Where pages are larger than 4 KiB, a read can be larger than any write.
            buffer.resize(buffer.len().max(read.size as usize), 0);
            let out = &mut buffer[..read.size as usize];
            // The kernel names the owner of locks in the reads and writes that go past its cache, and in no others.
            let call = if read.read_flags & FUSE_READ_LOCKOWNER != 0 { Volume::read } else { Volume::read_pages };
            let len = call(volume, ino, read.fh, read.offset, out)?;
            note_access(volume, ino, read.flags);
            Ok(Reply::Read(len))
        }
        FUSE_WRITE => Request { volume, caller, ino, arguments }.write().map(Reply::Written),
        opcode => Request { volume, caller, ino, arguments }.call(opcode).map(Reply::Bytes),
    }
}

fn empty((): ()) -> Vec<u8> {
    Vec::new()
}

fn has(flags: u32, flag: i32) -> bool {
    flags & flag.cast_unsigned() != 0
}

fn note_access(volume: &Volume, ino: Ino, flags: u32) {
    if !has(flags, libc::O_NOATIME) {
        volume.note_access(ino);
    }
}

fn access(flags: u32) -> Access {
    let mode = flags.cast_signed() & libc::O_ACCMODE;
    let write = mode != libc::O_RDONLY;
    let (append, execute) = (write && has(flags, libc::O_APPEND), flags & abi::FMODE_EXEC != 0);
    Access { read: mode != libc::O_WRONLY, write, append, execute }
}

fn new_inode(kind: Kind, mode: u32, umask: u32) -> NewInode<'static> {
    NewInode { kind, mode: (mode & 0o7777) as u16, umask: (umask & 0o777) as u16, device: 0, target: None }
}

/// With no room offered, the caller is asking how much it needs.
fn sized(value: Vec<u8>, room: u32) -> Outcome {
    match room as usize {
        0 => Ok(to_vec(&fuse_getxattr_out { size: value.len() as u32, padding: 0 })),
        room if room < value.len() => Err(Failure::Errno(libc::ERANGE)),
        _ => Ok(value),
    }
}

impl Request<'_> {
    fn call(mut self, opcode: u32) -> Outcome {
        let Self { volume, caller, ino, .. } = self;
        let arguments = &mut self.arguments;
        Ok(match opcode {
            FUSE_LOOKUP => look_up(volume, ino, arguments.name()?)?,
            FUSE_SETATTR => abi::attr_reply(volume.set_attr(caller, ino, set_attr(&arguments.take()?))?),
            abi::FUSE_STATX => abi::statx_reply(volume.stat(ino)?),
            FUSE_READLINK => volume.read_link(ino).inspect(|_| volume.note_access(ino))?.to_vec(),
            FUSE_SYMLINK | FUSE_MKNOD | FUSE_MKDIR => self.make(opcode)?,
            FUSE_UNLINK | FUSE_RMDIR => empty(volume.remove(caller, ino, arguments.name()?, opcode == FUSE_RMDIR)?),
            FUSE_RENAME | FUSE_RENAME2 => self.rename(opcode)?,
            FUSE_LINK => {
                let link: fuse_link_in = arguments.take()?;
                abi::entry_reply(volume.link(caller, Ino(link.oldnodeid), ino, arguments.name()?)?)
            }
            FUSE_OPEN => {
                abi::open_reply(volume.open_file(caller, ino, access(arguments.take::<fuse_open_in>()?.flags))?)
            }
            FUSE_CREATE | abi::FUSE_TMPFILE => self.create(opcode)?,
            FUSE_FLUSH => {
                let flush: fuse_flush_in = arguments.take()?;
                empty(volume.flush(ino, flush.fh, flush.lock_owner)?)
            }
            FUSE_RELEASE => empty(volume.release(ino, arguments.take::<fuse_release_in>()?.fh)?),
            FUSE_FSYNC => empty(volume.fsync(ino, Some(arguments.take::<fuse_fsync_in>()?.fh))?),
            FUSE_FSYNCDIR => empty(volume.fsync(ino, None)?),
            FUSE_OPENDIR => to_vec(&fuse_open_out { fh: volume.open_directory(caller, ino), ..Default::default() }),
            FUSE_RELEASEDIR => empty(volume.release_directory(arguments.take::<fuse_release_in>()?.fh)?),
            FUSE_DESTROY => Vec::new(),
            FUSE_READDIR => {
                let read: fuse_read_in = arguments.take()?;
                let room = abi::MAX_WRITE_BYTES.min(read.size as usize);
                let entries = volume.list(ino, read.offset, room / abi::DIRENT_BYTES)?;
                note_access(volume, ino, read.flags);
                abi::listing_reply(&entries, room)
            }
            FUSE_STATFS => statfs(volume)?,
            FUSE_GETXATTR => {
                let room = arguments.take::<fuse_getxattr_in>()?.size;
                sized(volume.xattr(ino, arguments.name()?)?, room)?
            }
            FUSE_LISTXATTR => sized(volume.xattr_names(caller, ino)?, arguments.take::<fuse_getxattr_in>()?.size)?,
            FUSE_SETXATTR => self.set_xattr()?,
            FUSE_REMOVEXATTR => empty(volume.set_xattr(caller, ino, arguments.name()?, None, XattrMode::default())?),
            FUSE_GETLK => test_lock(volume, ino, lock_request(&arguments.take()?))?,
            FUSE_SETLK | FUSE_SETLKW => {
                empty(volume.set_lock(caller, ino, lock_request(&arguments.take()?), opcode == FUSE_SETLKW)?)
            }
            FUSE_FALLOCATE => self.allocate()?,
            FUSE_LSEEK => {
                let seek: fuse_lseek_in = arguments.take()?;
                let target = if seek.whence.cast_signed() == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
                to_vec(&fuse_lseek_out { offset: volume.seek(ino, seek.offset, target)? })
            }
            FUSE_COPY_FILE_RANGE => {
                let copy: fuse_copy_file_range_in = arguments.take()?;
                let from = Position { ino, handle: copy.fh_in, offset: copy.off_in };
                let to = Position { ino: Ino(copy.nodeid_out), handle: copy.fh_out, offset: copy.off_out };
                let size = volume.copy_range(caller, from, to, copy.len.min(i32::MAX as u64))? as u32;
                to_vec(&fuse_write_out { size, padding: 0 })
            }
            FUSE_IOCTL => ioctl::call(volume, caller, ino, self.arguments)?.ok_or(Failure::Errno(libc::ENOTTY))?,
            _ => return Err(Failure::Errno(libc::ENOSYS)),
        })
    }

    fn write(mut self) -> Result<u32, Failure> {
        let write: fuse_write_in = self.arguments.take()?;
        let at = match write.offset {
            offset if write.write_flags & FUSE_WRITE_CACHE != 0 => WriteAt::Page(offset),
            offset if has(write.flags, libc::O_APPEND) => WriteAt::End(offset),
            offset => WriteAt::Offset(offset),
        };
        let (data, clear_set_id) = (self.arguments.bytes(write.size)?, write.write_flags & FUSE_WRITE_KILL_PRIV != 0);
        let call = if write.write_flags & FUSE_WRITE_LOCKOWNER != 0 { Volume::write } else { Volume::write_pages };
        call(self.volume, self.caller, self.ino, Write { handle: write.fh, at, data, clear_set_id })?;
        Ok(write.size)
    }

    fn make(mut self, opcode: u32) -> Outcome {
        let arguments = &mut self.arguments;
        let (new, name) = match opcode {
            FUSE_MKDIR => {
                let mkdir: fuse_mkdir_in = arguments.take()?;
                (new_inode(Kind::Directory, mkdir.mode, mkdir.umask), arguments.name()?)
            }
            FUSE_MKNOD => {
                let mknod: fuse_mknod_in = arguments.take()?;
                let mut kinds = [Kind::File, Kind::Fifo, Kind::Socket, Kind::CharDevice, Kind::BlockDevice].into_iter();
                let kind =
                    kinds.find(|&kind| abi::file_type(kind) == mknod.mode & libc::S_IFMT).ok_or(FsError::Invalid)?;
                (NewInode { device: mknod.rdev, ..new_inode(kind, mknod.mode, mknod.umask) }, arguments.name()?)
            }
            _ => {
                let name = arguments.name()?;
                (NewInode { target: Some(arguments.name()?), ..new_inode(Kind::Symlink, 0o777, 0) }, name)
            }
        };
        Ok(abi::entry_reply(self.volume.make(self.caller, self.ino, name, new)?))
    }

    fn create(mut self, opcode: u32) -> Outcome {
        let create: fuse_create_in = self.arguments.take()?;
        let name = Some(self.arguments.name()?).filter(|_| opcode == FUSE_CREATE);
        let existing = if has(create.flags, libc::O_TRUNC) { Existing::Truncate } else { Existing::Open };
        let existing = (!has(create.flags, libc::O_EXCL)).then_some(existing);
        let new = new_inode(Kind::File, create.mode, create.umask);
        let (entry, opened) = self.volume.create(self.caller, (self.ino, name), new, access(create.flags), existing)?;
        Ok([abi::entry_reply(entry), abi::open_reply(opened)].concat())
    }

    fn rename(mut self, opcode: u32) -> Outcome {
        let rename: fuse_rename2_in = match opcode {
            FUSE_RENAME2 => self.arguments.take()?,
            _ => fuse_rename2_in { newdir: self.arguments.take::<fuse_rename_in>()?.newdir, ..Default::default() },
        };
        let mode = match rename.flags {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            flags if flags & !libc::RENAME_NOREPLACE == libc::RENAME_WHITEOUT => {
                RenameMode::Whiteout { may_replace: flags == libc::RENAME_WHITEOUT }
            }
            _ => return Err(FsError::Invalid.into()),
        };
        let (from, to) = ((self.ino, self.arguments.name()?), (Ino(rename.newdir), self.arguments.name()?));
        Ok(empty(self.volume.rename(self.caller, from, to, mode)?))
    }

    fn set_xattr(mut self) -> Outcome {
        let set: fuse_setxattr_in = self.arguments.take()?;
        // Kernels from 5.13 put two more words here. A name cannot start with a byte this low, and their flags do.
        let extended = self.arguments.0.first().is_some_and(|&byte| byte < b' ');
        let [extra_flags, _]: [u32; 2] = if extended { self.arguments.take()? } else { [0; 2] };
        let mode = XattrMode {
            must_be_new: has(set.flags, libc::XATTR_CREATE),
            must_exist: has(set.flags, libc::XATTR_REPLACE),
            clear_set_gid: extra_flags & abi::FUSE_SETXATTR_ACL_KILL_SGID != 0,
        };
        let name = self.arguments.name()?;
        Ok(empty(self.volume.set_xattr(self.caller, self.ino, name, Some(self.arguments.bytes(set.size)?), mode)?))
    }

    fn allocate(mut self) -> Outcome {
        const ZERO: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        let fuse_fallocate_in { fh, offset, length, mode, .. } = self.arguments.take()?;
        if has(mode, !(ZERO | libc::FALLOC_FL_KEEP_SIZE)) {
            return Err(FsError::Unsupported.into());
        }
        let allocate =
            Allocate { offset, len: length, keep_size: has(mode, libc::FALLOC_FL_KEEP_SIZE), zero: has(mode, ZERO) };
        let call = if has(mode, libc::FALLOC_FL_PUNCH_HOLE) { Volume::allocate } else { Volume::preallocate };
        Ok(empty(call(self.volume, self.caller, self.ino, fh, allocate)?))
    }
}

fn look_up(volume: &Volume, dir: Ino, name: &[u8]) -> Outcome {
    match name {
        b"." => Ok(abi::entry_reply(volume.find(dir)?)),
        b".." => Ok(abi::entry_reply(volume.find_parent(dir)?)),
        _ => match volume.look_up(dir, name)? {
            Lookup::Found(entry) => Ok(abi::entry_reply(entry)),
            Lookup::Absent(ttl) if ttl.is_zero() => Err(Failure::Errno(libc::ENOENT)),
            Lookup::Absent(ttl) => Ok(abi::absence_reply(ttl)),
        },
    }
}

fn set_attr(set: &fuse_setattr_in) -> SetAttr {
    let valid = |flag: u32| set.valid & flag != 0;
    let time = |flag, now, seconds: u64, nanos| {
        valid(flag).then(|| (!valid(now)).then(|| (seconds.cast_signed(), nanos).into()))
    };
    SetAttr {
        handle: valid(FATTR_FH).then_some(set.fh),
        mode: valid(FATTR_MODE).then_some((set.mode & 0o7777) as u16),
        uid: valid(FATTR_UID).then_some(set.uid),
        gid: valid(FATTR_GID).then_some(set.gid),
        size: valid(FATTR_SIZE).then_some(set.size),
        atime: time(FATTR_ATIME, FATTR_ATIME_NOW, set.atime, set.atimensec),
        mtime: time(FATTR_MTIME, FATTR_MTIME_NOW, set.mtime, set.mtimensec),
        // A request that sets nothing is `chown(-1, -1)`, or the kernel taking privileges off a file it will change.
        clear_set_id: valid(abi::FATTR_KILL_SUIDGID) || set.valid & !FATTR_FH == 0,
    }
}

fn statfs(volume: &Volume) -> Outcome {
    let usage = volume.usage()?;
    let free_bytes = usage.size_bytes.saturating_sub(usage.used_bytes);
    let free_inodes = free_bytes / (limits::INODE_CHARGE_BYTES + limits::ENTRY_CHARGE_BYTES);
    let st = fuse_kstatfs {
        blocks: usage.size_bytes / STATFS_BLOCK_BYTES,
        bfree: free_bytes / STATFS_BLOCK_BYTES,
        bavail: free_bytes / STATFS_BLOCK_BYTES,
        files: usage.inodes.saturating_add(free_inodes),
        ffree: free_inodes,
        bsize: STATFS_BLOCK_BYTES as u32,
        frsize: STATFS_BLOCK_BYTES as u32,
        namelen: limits::NAME_BYTES as u32,
        ..Default::default()
    };
    Ok(to_vec(&fuse_statfs_out { st }))
}

fn lock_request(request: &fuse_lk_in) -> LockRequest {
    LockRequest {
        handle: request.fh,
        family: if request.lk_flags & FUSE_LK_FLOCK != 0 { LockFamily::Flock } else { LockFamily::Fcntl },
        owner: request.owner,
        pid: request.lk.pid,
        mode: match request.lk.typ.cast_signed() {
            libc::F_RDLCK => Some(LockMode::Read),
            libc::F_WRLCK => Some(LockMode::Write),
            _ => None,
        },
        first: request.lk.start,
        last: request.lk.end.max(request.lk.start),
    }
}

fn test_lock(volume: &Volume, ino: Ino, request: LockRequest) -> Outcome {
    let lk = match volume.test_lock(ino, request)? {
        Some(held) => {
            let typ = if held.mode == LockMode::Read { libc::F_RDLCK } else { libc::F_WRLCK };
            fuse_file_lock { start: held.first, end: held.last, typ: typ.cast_unsigned(), pid: held.pid }
        }
        None => fuse_file_lock { typ: libc::F_UNLCK.cast_unsigned(), ..Default::default() },
    };
    Ok(to_vec(&fuse_lk_out { lk }))
}
