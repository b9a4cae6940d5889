//! `stat`, `chmod`, `chown`, `truncate`, `utimensat`, `readlink` and `statfs`.

use std::time::{Duration, Instant};

use drover_model::acl::{self, Acl};
use drover_model::{Attr, Bytes, Ino, Kind, Timestamp, flags, limits};
use drover_proto::session::{Answer, Key, Level, Query, Usage};

use super::{SET_GID, SET_UID};
use crate::cache::Inode;
use crate::txn::{Step, Stop, Txn};
use crate::{Caller, FsError, Volume};

const CAPABILITY: &[u8] = b"security.capability";
/// `statfs` answers without this node's latest changes rather than wait longer for them.
const STATFS_SETTLE: Duration = Duration::from_secs(2);
/// For how long after its last change a node counts as a writer.
const STILL_WRITING: Duration = Duration::from_secs(1);

/// Attributes, and how long the kernel may keep them.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub ino: Ino,
    pub attr: Attr,
    pub ttl: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttr {
    pub handle: Option<u64>,
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    /// `Some(None)` is now.
    pub atime: Option<Option<Timestamp>>,
    pub mtime: Option<Option<Timestamp>>,
    pub clear_set_id: bool,
}

impl SetAttr {
    /// Whether it does no more than a write would: set the times to now, or take privileges away.
    fn is_touch(&self) -> bool {
        let Self { mode, uid, gid, size, atime, mtime, .. } = *self;
        (mode, uid, gid, size, atime.flatten(), mtime.flatten()) == Default::default()
    }
}

impl Txn<'_> {
    pub fn stat(&mut self, ino: Ino) -> Step<Stat> {
        let seen = self.inode(ino, Level::Shared).map(|inode| (inode.tell_kernel(), inode.content.id));
        // With a greater size, the kernel would show the zeros past the end of an older page.
        if let Some(&(attr, content)) = seen.as_ref().ok().filter(|_| self.state.handles.is_open(ino)) {
            self.show(ino, content);
            self.state.sizes.tell(ino, attr.size, content);
            self.call.tells = Some((ino, Some(attr.size)));
        } else if let (Ok((attr, _)), Some(inode)) = (&seen, self.state.cache.get_mut(ino)) {
            inode.told_size = inode.told_size.max(attr.size);
        }
        self.stat_of(ino, seen.map(|(attr, _)| attr))
    }

    /// The same, but with times and counts that may be out of date. It is for an answer that programs never see.
    pub fn rough_stat(&mut self, dir: Ino) -> Step<Stat> {
        let attr = self.fixed(dir).map(Inode::tell_kernel);
        self.stat_of(dir, attr)
    }

    /// The kernel asks for a directory's attributes before it uses any name in it that it has cached.
    fn pass_into(&mut self, dir: Ino) -> Step<()> {
        self.look_into(dir);
        // A caller that is in it came by no lookup, so nothing would tell this node of a rename.
        let is_unwatched = |inode: &Inode| !inode.gone && inode.level(Key::Name(dir)) < Level::Shared;
        if dir.is_dir() && dir != Ino::ROOT && self.state.cache.get(dir).is_none_or(is_unwatched) {
            self.state.strays.add(dir);
        }
        let until = self.state.name_drops.holds_back(dir, self.call.began, self.now);
        until.map_or(Ok(()), |until| Err(Stop::NeedNamesDropped(until)))
    }

    fn stat_of(&mut self, ino: Ino, attr: Step<Attr>) -> Step<Stat> {
        let ttl = self.kernel_ttl();
        match attr {
            Ok(attr) => Ok(Stat { ino, attr, ttl }),
            // Only regular files are opened through us, so anything else may be in use without our knowing: a removed
            // working directory, a subPath, a pipe. It must still answer, or it could not even be unmounted.
            Err(Stop::Fail(FsError::Stale)) if ino.kind() != Kind::File => {
                let last_seen = self.state.cache.get(ino).filter(|inode| inode.content.id != 0).map(|inode| inode.attr);
                let attr = Attr { nlink: 0, size: 0, ..last_seen.unwrap_or(Attr { mode: 0o755, ..Attr::default() }) };
                Ok(Stat { ino, attr, ttl })
            }
            Err(other) => Err(other),
        }
    }

    /// Whether a write to the file must take privileges off it, for which it needs the whole file.
    pub fn has_privileges(&mut self, ino: Ino) -> bool {
        let cached = self.state.cache.get(ino);
        cached.is_some_and(|inode| inode.attr.mode & (SET_UID | SET_GID) != 0 || inode.xattr(CAPABILITY).is_some())
    }

    /// Takes away what a change of content or owner must not leave on a file. Returns whether its mode changed.
    pub fn drop_privileges(&mut self, ino: Ino, clear_set_id: bool) -> Step<bool> {
        if ino.is_dir() {
            return Ok(false);
        }
        if self.for_attributes(ino)?.xattr(CAPABILITY).is_some() {
            self.set_xattr(ino, CAPABILITY, None)?;
        }
        let attr = self.attr_mut(ino)?;
        let before = attr.mode;
        if clear_set_id {
            // Without group execute, the set-gid bit gives no privilege.
            attr.mode &= !(SET_UID | if attr.mode & 0o010 != 0 { SET_GID } else { 0 });
        }
        Ok(attr.mode != before)
    }
}

impl Volume {
    pub fn stat(&self, ino: Ino) -> Result<Stat, FsError> {
        self.look(|txn| txn.pass_into(ino).and_then(|()| txn.stat(ino)))
    }

    /// As `stat`, for a kernel that also asks before it lets a caller through a directory.
    ///
    /// The times and link count of a directory that several nodes are changing cost each of them a sync. They are left
    /// out of date if the caller `is_passing`, as no program then sees them.
    pub fn stat_unless_passing(&self, ino: Ino, is_passing: impl FnOnce() -> bool) -> Result<Stat, FsError> {
        if !(ino.is_dir() && self.may_pass_jointly(ino) && is_passing()) {
            return self.stat(ino);
        }
        let stat = self.run_jointly(0, |txn| txn.pass_into(ino).and_then(|()| txn.rough_stat(ino)))?;
        Ok(Stat { ttl: Duration::ZERO, ..stat })
    }

    /// A node that only reads takes no joint lease, which would make others wait for it as for a writer.
    fn may_pass_jointly(&self, dir: Ino) -> bool {
        let state = self.state.lock();
        state.cache.get(dir).is_some_and(|inode| {
            let is_crowded = state.cache.is_recent(inode.crowded) && inode.level(Key::Inode(dir)) < Level::Shared;
            inode.joint.is_some() || (is_crowded && state.last_change.elapsed() < STILL_WRITING)
        })
    }

    pub fn set_attr(&self, caller: Caller, ino: Ino, set: SetAttr) -> Result<Stat, FsError> {
        if set.size.is_some_and(|size| size > limits::FILE_BYTES) {
            return Err(FsError::FileTooLarge);
        }
        self.run(caller.request, |txn| {
            if txn.answered().is_none() {
                set.handle.map_or(Ok(()), |handle| txn.state.handles.check(handle))?;
                apply(txn, ino, set)?;
                txn.forbid(ino, if set.is_touch() { flags::IMMUTABLE } else { flags::PROTECTED })?;
                txn.commit(0)?;
            }
            // The kernel does not guard this reply against an invalidation that overtakes it.
            let attr = if txn.answered().is_some() {
                txn.inode(ino, Level::Shared)?.tell_kernel()
            } else {
                txn.committed(ino)
            };
            Ok(Stat { ino, attr, ttl: Duration::ZERO })
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Bytes, FsError> {
        self.run(0, |txn| Ok(txn.inode(ino, Level::Shared)?.content.target.clone().ok_or(FsError::Invalid)?))
    }

    /// It lacks other nodes' changes of the last second at most.
    pub fn usage(&self) -> Result<Usage, FsError> {
        let deadline = self.deadline();
        let mut state = self.state.lock();
        if let Some(usage) = state.usage.poll(Instant::now()) {
            return Ok(usage);
        }
        loop {
            self.await_serving(&mut state, deadline)?;
            let is_freeing = !state.orphans.is_empty() || state.link.as_ref().is_some_and(|it| !it.lowerings.is_idle());
            if (is_freeing || state.outbox.growth_after(0).any(|growth| growth.is_guess) || !state.has_posix_catalog())
                && let Err(error) = self.settle(&mut state, Instant::now() + STATFS_SETTLE)
            {
                tracing::debug!(%error, "reporting usage with a guess at the latest changes");
            }
            if let Some(Answer::Usage(usage)) = self.query(&mut state, Query::Usage, deadline)? {
                return Ok(state.usage.latest.unwrap_or(usage));
            }
        }
    }
}

fn apply(txn: &mut Txn<'_>, ino: Ino, set: SetAttr) -> Step<()> {
    if let Some(size) = set.size {
        txn.resize(ino, size)?;
    }
    if set.size.is_some() || set.uid.is_some() || set.gid.is_some() || set.clear_set_id {
        txn.drop_privileges(ino, set.clear_set_id)?;
    }
    if let Some(mode) = set.mode
        && let Some(acl) = txn.for_attributes(ino)?.xattr(acl::ACCESS).map(Acl::parse)
    {
        txn.set_xattr(ino, acl::ACCESS, acl?.with_mode(mode).as_deref())?;
    }
    let now = txn.time();
    let attr = txn.attr_mut(ino)?;
    attr.mode = set.mode.unwrap_or(attr.mode);
    attr.uid = set.uid.unwrap_or(attr.uid);
    attr.gid = set.gid.unwrap_or(attr.gid);
    attr.atime = set.atime.map_or(attr.atime, |time| time.unwrap_or(now));
    attr.mtime = set.mtime.map_or(attr.mtime, |time| time.unwrap_or(now));
    Ok(())
}
