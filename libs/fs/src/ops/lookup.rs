//! Looking names up and listing them, and which answers the kernel may keep.
//!
//! A name that the kernel keeps must be dropped there before another node may change it, so most are not left with it.
//! It keeps the names of directories, and whatever is looked up again and again: a file's name, or that one is absent.

use std::time::Duration;

use drover_model::{Bytes, Ino, NameHash, NameSeed};
use drover_proto::session::{Fetch, Key, Level};

use super::attrs::Stat;
use crate::cache::KernelName;
use crate::kernel::{KERNEL_SLACK, KERNEL_TTL};
use crate::state::name_drops::CachedName;
use crate::txn::{Step, Stop, Txn};
use crate::{FsError, Volume};

const LISTING_PAGE_ENTRIES: u32 = 512;
/// Of one directory. A change on another node waits until they are dropped.
const MAX_ABSENCES: usize = 1024;

/// What a name leads to, and how long the kernel may keep the name.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub stat: Stat,
    pub ttl: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    Found(Entry),
    /// With how long the kernel may keep that.
    Absent(Duration),
}

pub struct DirEntry {
    pub name: Bytes,
    pub ino: Ino,
    /// The offset from which a listing goes on after this entry.
    pub next: u64,
}

/// A directory, and a name in it.
type Slot<'a> = (Ino, &'a [u8]);

impl KernelName {
    fn is(&self, (parent, name): Slot<'_>) -> bool {
        self.parent == parent && *self.name == *name
    }
}

impl Txn<'_> {
    /// The reply to a call that has made `ino` as `name` in `parent`.
    pub fn found(&mut self, parent: Ino, name: &[u8], ino: Ino) -> Step<Entry> {
        self.describe((parent, name), ino, false)
    }

    fn describe(&mut self, slot @ (parent, name): Slot<'_>, ino: Ino, is_warm: bool) -> Step<Entry> {
        // Of a file's links, the kernel keeps one at a time.
        let cached = self.state.cache.get(ino).and_then(|inode| inode.kernel_name.as_deref());
        let has_other_name = cached.is_some_and(|cached| !cached.is(slot) && cached.until > self.now);
        if !ino.is_dir() && (!is_warm || has_other_name) {
            let stat = self.stat(ino)?;
            self.note_place(ino, parent, name);
            return Ok(Entry { stat, ttl: Duration::ZERO });
        }
        self.also_want(Key::Name(ino), Level::Shared);
        let stat = if ino.is_dir() { self.rough_stat(ino)? } else { self.stat(ino)? };
        let is_kept = is_warm || !self.state.cache.is_contended(parent);
        let ttl = if is_kept { stat.ttl } else { Duration::ZERO };
        let until = if ttl.is_zero() { self.now } else { self.now + ttl + KERNEL_SLACK };
        let cached = &mut self.lease(Key::Name(ino), Level::Shared)?.kernel_name;
        match cached {
            Some(cached) if cached.is(slot) => cached.until = cached.until.max(until),
            _ => *cached = Some(Box::new(KernelName { parent, name: name.into(), until })),
        }
        self.note_place(ino, parent, name);
        self.state.strays.remove(ino);
        // An invalidation can miss an inode that the kernel is still setting up from this reply, and with the name
        // cached nothing would correct that. It cannot miss the `stat` that a zero here causes.
        Ok(Entry { stat: Stat { ttl: Duration::ZERO, ..stat }, ttl })
    }

    /// How long the kernel may keep that a name is absent.
    fn note_absence(&mut self, (dir, name): Slot<'_>, hash: NameHash) -> Duration {
        let (ttl, now) = (self.kernel_ttl(), self.now);
        if ttl.is_zero() || self.state.cache.is_contended(dir) {
            return Duration::ZERO;
        }
        let mut is_kept = false;
        self.state.cache.update(dir, |inode| {
            let absences = &mut inode.kernel_absences;
            if absences.len() >= MAX_ABSENCES && absences.first_key_value().is_some_and(|(_, first)| first.1 <= now) {
                absences.retain(|_, (_, until)| *until > now);
            }
            is_kept = absences.get(&hash).map_or(absences.len() < MAX_ABSENCES, |(known, _)| **known == *name);
            if is_kept {
                absences.insert(hash, (name.into(), now + ttl + KERNEL_SLACK));
            }
        });
        if is_kept { ttl } else { Duration::ZERO }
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
    fn look_ahead(&mut self, dir: Ino, from: NameHash, ino: Ino) {
        let cache = &self.state.cache;
        let is_leased = |ino| cache.level(Key::Inode(ino)) >= Level::Shared;
        let Some(parent) = cache.get(dir).filter(|_| is_leased(dir) && !is_leased(ino)) else { return };
        let previous = parent.content.entries.range(..from).next_back().map(|(&hash, _)| hash);
        if previous.is_some_and(|hash| hash == parent.last_lookup && parent.content.known.reach(hash) > from) {
            self.also_fetch(dir, Fetch::Entries { from, limit: LISTING_PAGE_ENTRIES, leases_up_to: u64::MAX });
        }
    }

    /// The kernel may have begun a rename with a name that it has yet to drop, and would carry that along to a new one.
    /// Returns the directory whose attributes it must then drop.
    pub fn follow_stale_name(&mut self, from_dir: Ino, (dir, name): Slot<'_>) -> Option<Ino> {
        let (drops, until) = (&mut self.state.name_drops, self.now + KERNEL_TTL + KERNEL_SLACK);
        drops.is_dropping(from_dir).then(|| {
            drops.add_and_close(CachedName { dir, name: name.into(), only_expires: true, until });
            dir
        })
    }

    /// The kernel moves its cached name along with a rename, and drops one that is removed.
    pub fn move_kernel_name(&mut self, ino: Ino, from: Slot<'_>, to: Option<Slot<'_>>) {
        to.into_iter().for_each(|(parent, name)| self.note_place(ino, parent, name));
        let Some(inode) = self.state.cache.get_mut(ino) else { return };
        if let Some(cached) = inode.kernel_name.take_if(|cached| ino.is_dir() || cached.is(from)) {
            inode.kernel_name = to.map(|(parent, name)| Box::new(KernelName { parent, name: name.into(), ..*cached }));
        }
    }
}

impl Volume {
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Entry, FsError> {
        match self.look_up(dir, name)? {
            Lookup::Found(entry) => Ok(entry),
            Lookup::Absent(_) => Err(FsError::NotFound),
        }
    }

    /// As `lookup`, for a kernel that can keep that a name is absent.
    pub fn look_up(&self, dir: Ino, name: &[u8]) -> Result<Lookup, FsError> {
        let mut warmth = None;
        self.look(|txn| {
            txn.look_into(dir);
            let (cache, is_salvaging) = (&mut txn.state.cache, !txn.state.salvage.waiting.is_empty());
            let hash = cache.seed.hash(name);
            // The kernel is not told of the changes that are made anew.
            let is_warm = *warmth.get_or_insert_with(|| cache.warmth.looked_up(dir, hash)) && !is_salvaging;
            let Some(ino) = txn.entry(dir, name, Level::Shared)? else {
                return Ok(Lookup::Absent(if is_warm { txn.note_absence((dir, name), hash) } else { Duration::ZERO }));
            };
            txn.look_ahead(dir, hash, ino);
            // Under an earlier catalog, other nodes remove a file's name with no lease on it.
            let may_keep = ino.is_dir() || (txn.state.may_share() && self.kernel.can_expire_names());
            txn.describe((dir, name), ino, is_warm && may_keep).map(Lookup::Found)
        })
    }

    /// Up to `limit` entries from `offset` on, and none only at the end. An entry that stays in the directory
    /// throughout a listing is listed once, whatever else changes.
    pub fn list(&self, dir: Ino, offset: u64, limit: usize) -> Result<Vec<DirEntry>, FsError> {
        let mut from = offset.max(NameSeed::FIRST);
        if from >= NameSeed::END {
            return Ok(Vec::new());
        }
        self.look(|txn| {
            txn.look_into(dir);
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
}
