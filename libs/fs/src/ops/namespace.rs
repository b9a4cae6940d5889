//! Names: making, linking, removing and renaming.
//!
//! A directory's `size` is its number of entries, and its `link` is its parent.

use drover_model::acl::{self, Acl};
use drover_model::{Attr, Change, Ino, Kind, NameHash, flags, limits};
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

    /// Has other nodes' kernels forget where `ino` is. For a directory that costs them more if it `leaves` its parent.
    fn take_name(&mut self, ino: Ino, leaves: bool) -> Step<()> {
        self.also_want_attributes(ino);
        let level = if leaves || !ino.is_dir() { Level::Exclusive } else { self.known(Level::Attributes) };
        self.lease(Key::Name(ino), level).map(drop)
    }

    /// Whether `ino` can lose a name. It is to be a directory if `as_dir`, and no directory otherwise.
    fn check_removable(&mut self, ino: Ino, as_dir: bool) -> Step<()> {
        match (ino.is_dir(), as_dir) {
            (true, false) => Err(FsError::IsDirectory.into()),
            (false, true) => Err(FsError::NotDirectory.into()),
            (true, true) if self.inode(ino, Level::Shared)?.attr.size > 0 => Err(FsError::NotEmpty.into()),
            _ => Ok(()),
        }
    }

    /// The lease under which `ino` loses a name. A node that kept a file's content would keep it from being freed.
    fn level_to_unlink(&self, ino: Ino) -> Level {
        let has_other_names = !ino.is_dir() && self.committed(ino).nlink > 1;
        if has_other_names { self.known(Level::Attributes) } else { Level::Exclusive }
    }

    fn also_want_to_unlink(&mut self, ino: Ino) {
        self.also_want(Key::Inode(ino), self.level_to_unlink(ino));
    }

    /// Whether the flags let `ino` leave `dir`. A directory's name is taken from other nodes only once that is known.
    fn check_unprotected(&mut self, dir: Ino, ino: Ino) -> Step<()> {
        self.forbid(dir, flags::PROTECTED)?;
        if !ino.is_dir() {
            self.also_want(Key::Name(ino), Level::Exclusive);
        }
        self.for_attributes(ino)?.forbid(flags::PROTECTED)
    }

    /// Takes one name away from `ino`, if it can lose one.
    pub fn drop_link(&mut self, ino: Ino, as_dir: bool) -> Step<()> {
        self.check_removable(ino, as_dir)?;
        self.take_name(ino, true)?;
        self.for_attributes(ino)?;
        self.inode(ino, self.level_to_unlink(ino))?;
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

    /// While a tree is removed or linked, asks for the leases that the next files in `dir` will need along with that on
    /// `ino`, whose name there has this `hash`.
    fn prefetch_leases(&mut self, (dir, hash): (Ino, NameHash), ino: Ino, is_removal: bool) {
        let State { cache, lease_prefetch, .. } = &mut *self.state;
        let Some(dir) = cache.get(dir) else { return };
        let count = lease_prefetch.taking(cache.level(Key::Inode(ino)) > Level::Shared, dir.attr.size, self.now);
        let entries = &dir.content.entries;
        let next = entries.range(hash..).chain(entries.range(..hash)).take(count);
        let is_lacking = |&ino: &Ino| {
            let is_done = || cache.get(ino).is_some_and(|inode| cache.is_recent(inode.linked));
            let is_held = |key| cache.level(key) > Level::Shared;
            !ino.is_dir()
                && !if is_removal {
                    is_held(Key::Inode(ino)) && is_held(Key::Name(ino))
                } else {
                    is_held(Key::Inode(ino)) || is_done()
                }
        };
        for ino in next.map(|(_, &(_, ino))| ino).filter(is_lacking).collect::<Vec<_>>() {
            if is_removal {
                self.also_want_to_unlink(ino);
                self.also_want(Key::Name(ino), Level::Exclusive);
            } else {
                self.also_want_attributes(ino);
            }
        }
    }

    /// Notes that `ino` moves from the directory `from` into `to`.
    pub fn moved(&mut self, ino: Ino, from: Ino, to: Ino) -> Step<()> {
        let changes_parent = ino.is_dir() && from != to;
        if changes_parent {
            self.check_not_below(to, ino)?;
        }
        self.take_name(ino, changes_parent)?;
        let attr = self.attr_mut(ino)?;
        attr.link = if changes_parent { to.0 } else { attr.link };
        Ok(())
    }

    /// The leases on the way up keep another node from closing a loop at the same time.
    fn check_not_below(&mut self, mut above: Ino, ino: Ino) -> Step<()> {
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
        let mut first_sight = true;
        self.run_jointly(caller.request, |txn| {
            if txn.answered().is_none() {
                txn.also_want_attributes(ino);
                if txn.entry(dir, name, Level::Exclusive)?.is_some() {
                    return Err(FsError::Exists.into());
                }
                if let Some(place) = txn.state.cache.get(ino).and_then(|inode| inode.found_at)
                    && std::mem::take(&mut first_sight)
                {
                    txn.prefetch_leases(place, ino, false);
                }
                // Only a file made with `O_TMPFILE` may be given a first name. This one has just lost its last.
                if txn.attr_mut(ino)?.nlink == 0 && !txn.state.handles.is_open(ino) {
                    return Err(FsError::NotFound.into());
                }
                txn.forbid(dir, flags::IMMUTABLE).and_then(|()| txn.forbid(ino, flags::PROTECTED))?;
                txn.add_link(ino)?;
                txn.set_entry(dir, name, None, Some(ino))?;
                txn.commit(0)?;
                let clock = txn.state.cache.clock;
                txn.state.cache.get_mut(ino).into_iter().for_each(|inode| inode.linked = Some(clock));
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
                txn.prefetch_leases((dir, txn.state.cache.seed.hash(name)), ino, true);
            }
            txn.also_want_to_unlink(ino);
            txn.check_removable(ino, as_dir).and_then(|()| txn.check_unprotected(dir, ino))?;
            txn.drop_link(ino, as_dir)?;
            txn.set_entry(dir, name, Some(ino), None)?;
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
            let swapped = target.filter(|_| mode == RenameMode::Exchange);
            txn.forbid(to_dir, flags::IMMUTABLE)?;
            match target {
                Some(target) if swapped.is_some() => txn.also_want_attributes(target),
                Some(target) => txn.also_want_to_unlink(target),
                None => {}
            }
            txn.check_unprotected(from_dir, source)?;
            if let Some(target) = target {
                txn.check_unprotected(to_dir, target)?;
                swapped.map_or_else(|| txn.check_removable(target, source.is_dir()), |_| Ok(()))?;
            }
            txn.moved(source, from_dir, to_dir)?;
            match target {
                Some(target) if swapped.is_some() => txn.moved(target, to_dir, from_dir)?,
                Some(target) => txn.drop_link(target, source.is_dir())?,
                None => {}
            }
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
