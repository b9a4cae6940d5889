//! Names: making, linking, removing and renaming.
//!
//! A directory's `size` is its number of entries, and its `link` is its parent.

use drover_model::acl::{self, Acl};
use drover_model::{Attr, Change, Ino, Kind, flags, limits};
use drover_proto::session::{Key, Level};

use super::SET_GID;
use super::lookup::Entry;
use crate::state::State;
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

/// Bounds the walk to the root, whatever the catalog sends.
const MAX_DEPTH: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    pub kind: Kind,
    pub mode: u16,
    pub umask: u16,
    pub device: u32,
    pub target: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    /// Leaves the mark by which an overlay hides a lower file, in place of the old name.
    Whiteout {
        may_replace: bool,
    },
}

const WHITEOUT: NewInode<'_> = NewInode { kind: Kind::CharDevice, mode: 0, umask: 0, device: 0, target: None };

impl Txn<'_> {
    /// Points `name` at `new` in place of `old`, and keeps the directory's counts.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], old: Option<Ino>, new: Option<Ino>) -> Step<()> {
        if self.joins(dir) {
            self.merge(Key::entry(dir, self.state.cache.seed.hash(name)))?;
        } else {
            let attr = self.modify(dir)?;
            if attr.nlink == u32::MAX && new.is_some_and(Ino::is_dir) {
                return Err(FsError::TooManyLinks.into());
            }
            attr.replace_entry(old, new);
        }
        let charge = |ino: Option<Ino>| ino.map_or(0, |_| limits::ENTRY_CHARGE_BYTES);
        self.charge(charge(new), charge(old));
        self.push(Change::SetEntry { dir, name: name.into(), ino: new });
        Ok(())
    }

    pub fn add_link(&mut self, ino: Ino) -> Step<()> {
        let attr = self.attr_mut(ino)?;
        attr.nlink = Some(attr.nlink + 1).filter(|&links| links <= limits::LINKS).ok_or(FsError::TooManyLinks)?;
        Ok(())
    }

    /// Has other nodes' kernels forget where `ino` is.
    fn take_name(&mut self, ino: Ino) -> Step<()> {
        self.also_want(Key::Inode(ino), Level::Exclusive);
        self.lease(Key::Name(ino), Level::Exclusive).map(drop)
    }

    /// Takes one name away from `ino`, which is to be a directory if `as_dir`, and no directory otherwise.
    pub fn drop_link(&mut self, ino: Ino, as_dir: bool) -> Step<()> {
        match (ino.is_dir(), as_dir) {
            (true, false) => return Err(FsError::IsDirectory.into()),
            (false, true) => return Err(FsError::NotDirectory.into()),
            (true, true) if self.inode(ino, Level::Shared)?.attr.size > 0 => return Err(FsError::NotEmpty.into()),
            _ => self.take_name(ino)?,
        }
        let attr = self.attr_mut(ino)?;
        attr.nlink = if as_dir { 0 } else { attr.nlink.saturating_sub(1) };
        Ok(())
    }

    /// Makes and commits an inode in `dir`: under `name`, which must be free, or with no name.
    pub fn make(&mut self, caller: Caller, dir: Ino, name: Option<&[u8]>, new: NewInode<'_>) -> Step<Ino> {
        let ino = self.create_in(caller, dir, name.is_some(), new)?;
        if let Some(name) = name {
            self.set_entry(dir, name, None, Some(ino))?;
        }
        self.commit(ino.0)?;
        self.state.cache.update(ino, |inode| inode.born_in = Some(dir));
        Ok(ino)
    }

    /// Adds an inode with what it inherits from `dir`.
    fn create_in(&mut self, caller: Caller, dir: Ino, is_named: bool, new: NewInode<'_>) -> Step<Ino> {
        let (now, is_dir) = (self.time(), new.kind == Kind::Directory);
        let parent = self.fixed(dir)?;
        parent.forbid(flags::IMMUTABLE)?;
        let inherits_group = parent.attr.mode & SET_GID != 0;
        let gid = if inherits_group { parent.attr.gid } else { caller.gid };
        let default_acl = parent.xattr(acl::DEFAULT).filter(|_| new.kind != Kind::Symlink).map(<[u8]>::to_vec);
        let acl = default_acl.as_deref().map(Acl::parse).transpose()?;
        let allowed = acl.as_ref().map_or(!new.umask, |acl| acl.mode() | !0o777);
        let mode = new.mode & allowed | if is_dir && inherits_group { SET_GID } else { 0 };
        let attr = Attr {
            version: 1,
            size: new.target.map_or(0, |target| target.len() as u64),
            allocated: 0,
            link: if is_dir { dir.0 } else { new.device.into() },
            mode,
            nlink: u32::from(is_named) + u32::from(is_dir),
            uid: caller.uid,
            gid,
            atime: now,
            mtime: now,
            ctime: now,
            born: 0,
        };
        let ino = self.create(new.kind, attr, new.target.map(Into::into))?;
        let inherited =
            [(acl::ACCESS, acl.and_then(|acl| acl.with_mode(mode))), (acl::DEFAULT, default_acl.filter(|_| is_dir))];
        for (name, value) in inherited {
            if let Some(value) = value {
                self.charge((name.len() + value.len()) as u64, 0);
                self.push(Change::SetXattr { ino, name: name.into(), value: Some(value.into()) });
            }
        }
        Ok(ino)
    }

    /// While a tree is removed, asks for the leases that the next removals in `dir` will need along with that on `ino`.
    fn prefetch_leases(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        let State { cache, lease_prefetch, .. } = &mut *self.state;
        let Some(dir) = cache.get(dir) else { return };
        let count = lease_prefetch.removing(cache.level(Key::Inode(ino)) == Level::Exclusive, dir.attr.size, self.now);
        let (hash, entries) = (cache.seed.hash(name), &dir.content.entries);
        let next = entries.range(hash..).chain(entries.range(..hash)).take(count);
        let files = next.map(|(_, &(_, ino))| ino).filter(|ino| !ino.is_dir());
        let keys = files.flat_map(|ino| [Key::Inode(ino), Key::Name(ino)]);
        for key in keys.filter(|&key| cache.level(key) < Level::Exclusive).collect::<Vec<_>>() {
            self.also_want(key, Level::Exclusive);
        }
    }

    /// Notes that `ino` moves from the directory `from` into `to`.
    pub fn moved(&mut self, ino: Ino, from: Ino, to: Ino) -> Step<()> {
        self.take_name(ino)?;
        let attr = self.attr_mut(ino)?;
        if !ino.is_dir() || from == to {
            return Ok(());
        }
        attr.link = to.0;
        // The leases on the way up keep another node from closing a loop at the same time.
        let mut above = to;
        for _ in 0..MAX_DEPTH {
            if above == Ino::ROOT {
                return Ok(());
            }
            if above == ino {
                return Err(FsError::Invalid.into());
            }
            above = Ino(self.fixed(above)?.attr.link);
        }
        Err(FsError::NameTooLong.into())
    }
}

impl Volume {
    /// `mknod`, `mkdir` and `symlink`.
    pub fn make(&self, caller: Caller, dir: Ino, name: &[u8], new: NewInode<'_>) -> Result<Entry, FsError> {
        if new.target.is_some_and(|target| target.len() > limits::SYMLINK_BYTES) {
            return Err(FsError::NameTooLong);
        }
        self.run_jointly(caller.request, |txn| {
            let ino = match txn.answered() {
                Some(ino) => Ino(ino),
                None if txn.entry(dir, name, Level::Exclusive)?.is_some() => return Err(FsError::Exists.into()),
                None => txn.make(caller, dir, Some(name), new)?,
            };
            txn.found(dir, name, ino)
        })
    }

    pub fn link(&self, caller: Caller, ino: Ino, dir: Ino, name: &[u8]) -> Result<Entry, FsError> {
        if ino.is_dir() {
            return Err(FsError::NotPermitted);
        }
        self.run_jointly(caller.request, |txn| {
            if txn.answered().is_none() {
                txn.also_want(Key::Inode(ino), Level::Exclusive);
                if txn.entry(dir, name, Level::Exclusive)?.is_some() {
                    return Err(FsError::Exists.into());
                }
                // Only a file made with `O_TMPFILE` may be given a first name. This one has just lost its last.
                if txn.attr_mut(ino)?.nlink == 0 && !txn.state.handles.is_open(ino) {
                    return Err(FsError::NotFound.into());
                }
                txn.forbid(dir, flags::IMMUTABLE).and_then(|()| txn.forbid(ino, flags::PROTECTED))?;
                txn.add_link(ino)?;
                txn.set_entry(dir, name, None, Some(ino))?;
                txn.commit(0)?;
            }
            txn.found(dir, name, ino)
        })
    }

    /// `rmdir` if `as_dir`, else `unlink`.
    pub fn remove(&self, caller: Caller, dir: Ino, name: &[u8], as_dir: bool) -> Result<(), FsError> {
        let mut first_sight = !as_dir;
        self.run_jointly(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            txn.also_want_entry(dir, name);
            let ino = txn.entry(dir, name, Level::Shared)?.ok_or(FsError::NotFound)?;
            if std::mem::take(&mut first_sight) {
                txn.prefetch_leases(dir, name, ino);
            }
            txn.drop_link(ino, as_dir)?;
            txn.set_entry(dir, name, Some(ino), None)?;
            [dir, ino].into_iter().try_for_each(|ino| txn.forbid(ino, flags::PROTECTED))?;
            txn.commit(0)?;
            txn.move_kernel_name(ino, (dir, name), None);
            txn.state.note_if_orphan(ino);
            Ok(())
        })
    }

    pub fn rename(
        &self,
        caller: Caller,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<(), FsError> {
        let ((from_dir, from_name), (to_dir, to_name)) = (from, to);
        let mut closed = Vec::new();
        let outcome = self.run_jointly(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            txn.also_want_entry(to_dir, to_name);
            let source = txn.entry(from_dir, from_name, Level::Exclusive)?.ok_or(FsError::NotFound)?;
            let target = txn.entry(to_dir, to_name, Level::Exclusive)?;
            match (mode, target) {
                (RenameMode::NoReplace | RenameMode::Whiteout { may_replace: false }, Some(_)) => {
                    return Err(FsError::Exists.into());
                }
                (RenameMode::Exchange, None) => return Err(FsError::NotFound.into()),
                _ if target == Some(source) => return Ok(()),
                _ => {}
            }
            if let Some(target) = target {
                txn.also_want(Key::Inode(target), Level::Exclusive);
            }
            txn.moved(source, from_dir, to_dir)?;
            let swapped = target.filter(|_| mode == RenameMode::Exchange);
            match target {
                Some(target) if swapped.is_some() => txn.moved(target, to_dir, from_dir)?,
                Some(target) => txn.drop_link(target, source.is_dir())?,
                None => {}
            }
            txn.forbid(to_dir, flags::IMMUTABLE)?;
            let mut losers = [from_dir, source].into_iter().chain(target.into_iter().flat_map(|it| [to_dir, it]));
            losers.try_for_each(|ino| txn.forbid(ino, flags::PROTECTED))?;
            let left = match mode {
                RenameMode::Whiteout { .. } => Some(txn.create_in(caller, from_dir, true, WHITEOUT)?),
                _ => swapped,
            };
            txn.set_entry(from_dir, from_name, Some(source), left)?;
            txn.set_entry(to_dir, to_name, target, Some(source))?;
            txn.commit(0)?;
            txn.move_kernel_name(source, from, Some(to));
            if let Some(target) = target {
                txn.move_kernel_name(target, to, swapped.map(|_| from));
                txn.state.note_if_orphan(target);
            }
            closed.extend(txn.follow_stale_name(from_dir, to));
            closed.extend(swapped.and_then(|_| txn.follow_stale_name(to_dir, from)));
            Ok(())
        });
        closed.into_iter().for_each(|dir| self.kernel.drop_attr(dir));
        outcome
    }
}
