//! The inodes, entries and extents of one volume, and the space that they count for.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use drover_model::acl::{self, Acl};
use drover_model::limits::{ENTRY_CHARGE_BYTES, INODE_CHARGE_BYTES};
use drover_model::{Attr, Bytes, Extent, Ino, Kind, NameHash, NameSeed, Span, Timestamp, flags};
use serde::{Deserialize, Serialize};

use crate::paged::PagedMap;

/// Names a volume together with the clones and snapshots that stem from it. Only they can share blocks.
pub type Family = u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Entry {
    pub name: Box<[u8]>,
    pub ino: Ino,
}

pub type Xattrs = Arc<[(Bytes, Bytes)]>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Files {
    pub seed: NameSeed,
    pub used_bytes: u64,
    /// The inodes that have no name.
    pub orphans: BTreeSet<Ino>,
    #[serde(skip)]
    pub inodes: PagedMap<Ino, Attr>,
    #[serde(skip)]
    pub entries: PagedMap<(Ino, NameHash), Entry>,
    #[serde(skip)]
    pub extents: PagedMap<(Ino, u64), Span>,
    #[serde(skip)]
    pub xattrs: PagedMap<Ino, Xattrs>,
    #[serde(skip)]
    pub targets: PagedMap<Ino, Bytes>,
}

pub fn xattr_bytes(xattrs: &[(Bytes, Bytes)]) -> u64 {
    xattrs.iter().map(|(name, value)| (name.len() + value.len()) as u64).sum()
}

/// The bits of the mode that the kubelet sets for an `fsGroup`.
pub fn group_bits(ino: Ino) -> u16 {
    match ino.kind() {
        Kind::Directory => 0o2770,
        Kind::Symlink => 0,
        _ => 0o660,
    }
}

impl Files {
    pub fn new(seed: NameSeed, now: Timestamp) -> Self {
        let mut files = Self { seed, ..Self::default() };
        let (atime, mtime, ctime) = (now, now, now);
        let root =
            Attr { version: 1, link: Ino::ROOT.0, mode: 0o777, nlink: 2, atime, mtime, ctime, ..Attr::default() };
        files.inodes.insert(Ino::ROOT, root.newborn());
        files
    }

    /// A clone keeps its source's seed.
    pub fn family(&self) -> Family {
        self.seed.0
    }

    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Option<Ino> {
        self.entries.get((dir, self.seed.hash(name))).filter(|entry| *entry.name == *name).map(|entry| entry.ino)
    }

    pub fn entries_from(&self, dir: Ino, from: NameHash) -> impl Iterator<Item = (NameHash, &Entry)> {
        let entries = self.entries.starting_at((dir, from));
        entries.map_while(move |((owner, hash), entry)| (*owner == dir).then_some((*hash, entry)))
    }

    pub fn xattrs_of(&self, ino: Ino) -> &[(Bytes, Bytes)] {
        self.xattrs.get(ino).map_or(&[], |xattrs| xattrs)
    }

    /// What an inode counts against the volume's size, without the entries that name it.
    pub fn charge(&self, ino: Ino) -> u64 {
        let Some(attr) = self.inodes.get(ino) else { return 0 };
        let own = if ino == Ino::ROOT { 0 } else { INODE_CHARGE_BYTES };
        attr.allocated.saturating_add(own + xattr_bytes(self.xattrs_of(ino)))
    }

    /// The last extent of a file that starts before `offset`.
    pub fn extent_before(&self, ino: Ino, offset: u64) -> Option<Extent> {
        let &((owner, start), span) = self.extents.before((ino, offset))?;
        (owner == ino).then_some(Extent { start, span })
    }

    /// The whole extents that overlap `range`, in order.
    pub fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        let first = self.extent_before(ino, range.start).filter(|first| first.end() > range.start && !range.is_empty());
        let rest = self.extents.starting_at((ino, range.start));
        first.into_iter().chain(rest.map_while(move |&((owner, start), span)| {
            (owner == ino && start < range.end).then_some(Extent { start, span })
        }))
    }

    fn recount(&mut self, added: u64, removed: u64) {
        self.used_bytes = self.used_bytes.saturating_add(added).saturating_sub(removed);
    }

    /// Makes the inode if there is none.
    pub fn set_attr(&mut self, ino: Ino, attr: Attr) {
        match self.inodes.get_mut(ino) {
            Some(old) => *old = Attr { allocated: old.allocated, born: old.born, ..attr },
            None => {
                self.inodes.insert(ino, Attr { allocated: 0, ..attr });
                self.recount(INODE_CHARGE_BYTES, 0);
            }
        }
        if attr.nlink == 0 {
            self.orphans.insert(ino);
        } else {
            self.orphans.remove(&ino);
        }
    }

    /// Returns the entry that the name had.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], ino: Option<Ino>) -> Option<Entry> {
        let key = (dir, self.seed.hash(name));
        let old = match ino {
            Some(ino) => self.entries.insert(key, Entry { name: name.into(), ino }),
            None => self.entries.remove(key),
        };
        self.recount(ino.map_or(0, |_| ENTRY_CHARGE_BYTES), old.as_ref().map_or(0, |_| ENTRY_CHARGE_BYTES));
        old
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &Bytes, value: Option<&Bytes>) {
        let old = self.xattrs.remove(ino).unwrap_or_default();
        let kept = old.iter().filter(|(other, _)| other != name).cloned();
        let new: Xattrs = kept.chain(value.map(|value| (name.clone(), value.clone()))).collect();
        self.recount(xattr_bytes(&new), xattr_bytes(&old));
        if !new.is_empty() {
            self.xattrs.insert(ino, new);
        }
    }

    pub fn give_to_group(&mut self, ino: Ino, gid: u32, now: Timestamp) {
        let is_protected = flags::of(self.xattrs_of(ino)) & flags::PROTECTED != 0;
        let Some(attr) = self.inodes.get_mut(ino).filter(|_| !is_protected) else { return };
        let mode = attr.mode | group_bits(ino);
        *attr = Attr { gid, mode, version: attr.version.saturating_add(1), ctime: now, ..*attr };
        let stored = self.xattrs_of(ino).iter().find(|(name, _)| **name == *acl::ACCESS);
        if let Some(Ok(acl)) = stored.map(|(_, value)| Acl::parse(value)) {
            self.set_xattr(ino, &acl::ACCESS.into(), acl.with_mode(mode).map(Bytes::from).as_ref());
        }
    }

    fn reallocate(&mut self, ino: Ino, added: u64, removed: u64) {
        if let Some(attr) = self.inodes.get_mut(ino) {
            attr.allocated = attr.allocated.saturating_add(added).saturating_sub(removed);
        }
        self.recount(added, removed);
    }

    /// Makes `range` a hole, and tells `freed` what was mapped in it.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, mut freed: impl FnMut(Span)) {
        let hit: Vec<Extent> = self.overlapping(ino, range.clone()).collect();
        let mut removed = 0;
        // From the back, so that no page shifts its entries.
        for extent in hit.into_iter().rev() {
            let Some(cut) = extent.clip(&range) else { continue };
            self.extents.remove((ino, extent.start));
            for kept in [extent.clip(&(0..range.start)), extent.clip(&(range.end..u64::MAX))].into_iter().flatten() {
                self.extents.insert((ino, kept.start), kept.span);
            }
            removed += u64::from(cut.span.len);
            freed(cut.span);
        }
        if removed > 0 {
            self.reallocate(ino, 0, removed);
        }
    }

    /// Maps `extent` into a hole, joined with its neighbours where it can be.
    pub fn fill(&mut self, ino: Ino, extent: Extent) {
        self.reallocate(ino, extent.span.len.into(), 0);
        let mut whole = self.extent_before(ino, extent.start).and_then(|left| left.join(extent)).unwrap_or(extent);
        let right = (ino, extent.end());
        if let Some(joined) = self.extents.get(right).and_then(|&span| whole.join(Extent { start: right.1, span })) {
            self.extents.remove(right);
            whole = joined;
        }
        self.extents.insert((ino, whole.start), whole.span);
    }

    /// Removes an inode that has no name.
    pub fn free(&mut self, ino: Ino, freed: impl FnMut(Span)) {
        self.unmap(ino, 0..u64::MAX, freed);
        self.recount(0, self.charge(ino));
        self.inodes.remove(ino);
        self.xattrs.remove(ino);
        self.targets.remove(ino);
        self.orphans.remove(&ino);
    }
}
