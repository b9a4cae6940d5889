//! Names: looking up, listing, making, linking, removing and renaming.
//!
//! A directory's `size` is its number of entries, and its `link` is its parent.

use std::time::Duration;

use drover_model::acl::{self, Acl};
use drover_model::{Attr, Bytes, Change, Ino, Kind, NameSeed, limits};
use drover_proto::session::{Fetch, Key, Level};

use super::SET_GID;
use super::attrs::Stat;
use crate::cache::KernelName;
use crate::kernel::KERNEL_SLACK;
use crate::state::State;
use crate::txn::{Step, Stop, Txn};
use crate::{Caller, FsError, Volume};

const LISTING_PAGE_ENTRIES: u32 = 512;
/// Bounds the walk to the root, whatever the catalog sends.
const MAX_DEPTH: usize = 4096;

/// What a name leads to, and how long the kernel may keep the name.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub stat: Stat,
    pub ttl: Duration,
}

pub struct DirEntry {
    pub name: Bytes,
    pub ino: Ino,
    /// The offset from which a listing goes on after this entry.
    pub next: u64,
}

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
}

impl Txn<'_> {
    /// The reply to a lookup of `ino`, which is `name` in `parent`.
    ///
    /// Only directories' names are left in the kernel's cache. Dropping a name there needs the parent's lock, which a
    /// call that is waiting for another node may hold; for files, which come and go all the time, nodes would keep
    /// waiting for each other. Looking a file up again costs one request, answered from the cache.
    pub fn found(&mut self, parent: Ino, name: &[u8], ino: Ino) -> Step<Entry> {
        if !ino.is_dir() {
            let stat = self.stat(ino)?;
            self.note_place(ino, parent, name);
            return Ok(Entry { stat, ttl: Duration::ZERO });
        }
        self.also_want(Key::Name(ino), Level::Shared);
        let (stat, now) = (self.stat(ino)?, self.now);
        let cached = KernelName { parent, name: name.into(), until: now + stat.ttl + KERNEL_SLACK };
        self.lease(Key::Name(ino), Level::Shared)?.kernel_name = Some(Box::new(cached));
        self.note_place(ino, parent, name);
        // An invalidation can miss an inode that the kernel is still setting up from this reply, and with the name
        // cached nothing would correct that. It cannot miss the `stat` that a zero here causes.
        Ok(Entry { stat: Stat { ttl: Duration::ZERO, ..stat }, ttl: stat.ttl })
    }

    fn note_place(&mut self, ino: Ino, parent: Ino, name: &[u8]) {
        let cache = &mut self.state.cache;
        let hash = cache.seed.hash(name);
        if let Some(inode) = cache.get_mut(ino).filter(|it| it.found_at != Some((parent, hash)) && !name.is_empty()) {
            (inode.found_at, inode.found_as, inode.placed) = (Some((parent, hash)), name.into(), 0);
        }
        cache.get_mut(parent).into_iter().for_each(|dir| dir.last_lookup = hash);
    }

    /// A listing of a large directory brings no leases. Lookups that follow its order, as those of `ls -l` do, ask for
    /// them a page at a time.
    fn look_ahead(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        let cache = &self.state.cache;
        let Some(parent) = cache.get(dir).filter(|_| cache.level(Key::Inode(ino)) < Level::Shared) else { return };
        let from = cache.seed.hash(name);
        let previous = parent.content.entries.range(..from).next_back().map(|(&hash, _)| hash);
        if previous.is_some_and(|hash| hash == parent.last_lookup && parent.content.known.reach(hash) > from) {
            self.also_fetch(dir, Fetch::Entries { from, limit: LISTING_PAGE_ENTRIES, leases_up_to: u64::MAX });
        }
    }

    /// Points `name` at `new` in place of `old`, and keeps the directory's counts.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], old: Option<Ino>, new: Option<Ino>) -> Step<()> {
        let attr = self.modify(dir)?;
        let count = |ino: Option<Ino>| (u64::from(ino.is_some()), u32::from(ino.is_some_and(Ino::is_dir)));
        let ((entries_out, dirs_out), (entries_in, dirs_in)) = (count(old), count(new));
        attr.size = (attr.size + entries_in).saturating_sub(entries_out);
        attr.nlink = attr.nlink.checked_add(dirs_in).ok_or(FsError::TooManyLinks)?.saturating_sub(dirs_out);
        self.charge(entries_in * limits::ENTRY_CHARGE_BYTES, entries_out * limits::ENTRY_CHARGE_BYTES);
        self.push(Change::SetEntry { dir, name: name.into(), ino: new });
        Ok(())
    }

    pub fn add_link(&mut self, ino: Ino) -> Step<()> {
        let attr = self.attr_mut(ino)?;
        attr.nlink = Some(attr.nlink + 1).filter(|&links| links <= limits::LINKS).ok_or(FsError::TooManyLinks)?;
        Ok(())
    }

    /// Takes one name away from `ino`, which is to be a directory if `as_dir`, and no directory otherwise.
    pub fn drop_link(&mut self, ino: Ino, as_dir: bool) -> Step<()> {
        match (ino.is_dir(), as_dir) {
            (true, false) => return Err(FsError::IsDirectory.into()),
            (false, true) => return Err(FsError::NotDirectory.into()),
            (true, true) if self.inode(ino, Level::Shared)?.attr.size > 0 => return Err(FsError::NotEmpty.into()),
            (true, true) => drop(self.lease(Key::Name(ino), Level::Exclusive)?),
            (false, false) => {}
        }
        let attr = self.attr_mut(ino)?;
        attr.nlink = if as_dir { 0 } else { attr.nlink.saturating_sub(1) };
        Ok(())
    }

    /// Makes and commits an inode in `dir`: under `name`, which must be free, or with no name.
    pub fn make(&mut self, caller: Caller, dir: Ino, name: Option<&[u8]>, new: NewInode<'_>) -> Step<Ino> {
        let (now, is_dir) = (self.time(), new.kind == Kind::Directory);
        let parent = self.inode(dir, Level::Shared)?;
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
            nlink: u32::from(name.is_some()) + u32::from(is_dir),
            uid: caller.uid,
            gid,
            atime: now,
            mtime: now,
            ctime: now,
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
        if let Some(name) = name {
            self.set_entry(dir, name, None, Some(ino))?;
        }
        self.commit(ino.0)?;
        self.state.cache.update(ino, |inode| inode.born_in = Some(dir));
        Ok(ino)
    }

    /// While a tree is removed, asks for the leases that the next removals in `dir` will need along with that on `ino`.
    fn prefetch_leases(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        let State { cache, lease_prefetch, .. } = &mut *self.state;
        let Some(dir) = cache.get(dir) else { return };
        let count = lease_prefetch.removing(cache.level(Key::Inode(ino)) == Level::Exclusive, dir.attr.size, self.now);
        let (hash, entries) = (cache.seed.hash(name), &dir.content.entries);
        let next = entries.range(hash..).chain(entries.range(..hash)).take(count);
        let keys = next.map(|(_, &(_, ino))| ino).filter(|ino| !ino.is_dir()).map(Key::Inode);
        for key in keys.filter(|&key| cache.level(key) < Level::Exclusive).collect::<Vec<_>>() {
            self.also_want(key, Level::Exclusive);
        }
    }

    /// Notes that `ino` moves from the directory `from` into `to`.
    pub fn moved(&mut self, ino: Ino, from: Ino, to: Ino) -> Step<()> {
        if ino.is_dir() {
            self.lease(Key::Name(ino), Level::Exclusive)?;
        }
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
            above = Ino(self.inode(above, Level::Shared)?.attr.link);
        }
        Err(FsError::NameTooLong.into())
    }

    /// The kernel moves its cached name along with a rename.
    fn move_kernel_name(&mut self, ino: Ino, parent: Ino, name: &[u8]) {
        self.note_place(ino, parent, name);
        if let Some(cached) = self.state.cache.get_mut(ino).and_then(|inode| inode.kernel_name.as_mut()) {
            (cached.parent, cached.name) = (parent, name.into());
        }
    }
}

impl Volume {
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Entry, FsError> {
        self.run(0, |txn| {
            let ino = txn.entry(dir, name, Level::Shared)?.ok_or(FsError::NotFound)?;
            txn.look_ahead(dir, name, ino);
            txn.found(dir, name, ino)
        })
    }

    /// Up to `limit` entries from `offset` on, and none only at the end. An entry that stays in the directory
    /// throughout a listing is listed once, whatever else changes.
    pub fn list(&self, dir: Ino, offset: u64, limit: usize) -> Result<Vec<DirEntry>, FsError> {
        let mut from = offset.max(NameSeed::FIRST);
        if from >= NameSeed::END {
            return Ok(Vec::new());
        }
        self.run(0, |txn| {
            loop {
                let leases_up_to = txn.state.cache.room_for_inodes();
                let fetch = Fetch::Entries { from, limit: LISTING_PAGE_ENTRIES, leases_up_to };
                let inode = match txn.inode_knowing(dir, Level::Shared, from, fetch) {
                    Err(Stop::Fail(FsError::Stale)) => return Ok(Vec::new()),
                    other => other?,
                };
                let end = inode.content.known.reach(from);
                let dots = [(&b"."[..], dir, 1), (b"..", Ino(inode.attr.link), 2)];
                let dots = dots.into_iter().filter(|&(_, _, next)| offset < next && inode.attr.nlink > 0);
                let names = inode.content.entries.range(from..end).map(|(hash, (name, ino))| (&**name, *ino, hash + 1));
                let entry = |(name, ino, next): (&[u8], _, _)| DirEntry { name: name.into(), ino, next };
                let entries: Vec<_> = dots.chain(names).take(limit).map(entry).collect();
                if !entries.is_empty() || end >= NameSeed::END {
                    return Ok(entries);
                }
                from = end;
            }
        })
    }

    /// `mknod`, `mkdir` and `symlink`.
    pub fn make(&self, caller: Caller, dir: Ino, name: &[u8], new: NewInode<'_>) -> Result<Entry, FsError> {
        if new.target.is_some_and(|target| target.len() > limits::SYMLINK_BYTES) {
            return Err(FsError::NameTooLong);
        }
        self.run(caller.request, |txn| {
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
        self.run(caller.request, |txn| {
            if txn.answered().is_none() {
                txn.also_want(Key::Inode(ino), Level::Exclusive);
                if txn.entry(dir, name, Level::Exclusive)?.is_some() {
                    return Err(FsError::Exists.into());
                }
                // Only a file made with `O_TMPFILE` may be given a first name. This one has just lost its last.
                if txn.attr_mut(ino)?.nlink == 0 && !txn.state.handles.is_open(ino) {
                    return Err(FsError::NotFound.into());
                }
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
        self.run(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            txn.also_want(Key::Inode(dir), Level::Exclusive);
            let ino = txn.entry(dir, name, Level::Shared)?.ok_or(FsError::NotFound)?;
            if std::mem::take(&mut first_sight) {
                txn.prefetch_leases(dir, name, ino);
            }
            txn.drop_link(ino, as_dir)?;
            txn.set_entry(dir, name, Some(ino), None)?;
            txn.commit(0)?;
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
        self.run(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            txn.also_want(Key::Inode(to_dir), Level::Exclusive);
            let source = txn.entry(from_dir, from_name, Level::Exclusive)?.ok_or(FsError::NotFound)?;
            let target = txn.entry(to_dir, to_name, Level::Exclusive)?;
            match (mode, target) {
                (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists.into()),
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
            txn.set_entry(from_dir, from_name, Some(source), swapped)?;
            txn.set_entry(to_dir, to_name, target, Some(source))?;
            txn.commit(0)?;
            txn.move_kernel_name(source, to_dir, to_name);
            if let Some(target) = target {
                txn.move_kernel_name(target, from_dir, from_name);
                txn.state.note_if_orphan(target);
            }
            Ok(())
        })
    }
}
