//! What this client knows of a volume's inodes, and under which leases.
//!
//! An inode's content stays after its lease is gone, and is used again if the next grant shows the same version, or
//! says what compaction has changed since.

mod joint;
pub mod outputs;
mod warmth;

use std::collections::BTreeMap;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use drover_model::{Attr, Bytes, Change, ExtentMap, Ino, Kind, LockTable, NameHash, NameSeed};
use drover_proto::session::{EntryPage, ExtentPage, Grant, InodeGrant, Key, Level};
use rustc_hash::{FxHashMap, FxHashSet};

use self::joint::{Joint, PART_WEIGHT};
use self::warmth::Warmth;
use crate::local::journal::Place;
use crate::metrics::METRICS;
use crate::mutation::ino_of;
use crate::ranges::RangeSet;

// What things cost in memory, with the slack of the maps that hold them.
const INODE_WEIGHT: usize = 896;
const ENTRY_WEIGHT: usize = 52;
const EXTENT_WEIGHT: usize = 40;
/// With a name of average length.
const ABSENCE_WEIGHT: usize = 128;
/// For how many ticks of the cache's clock an inode counts as contended, or as crowded, after the last sign of it.
const CONTENDED_TICKS: u32 = 8;
/// In one record of the journal.
const MAX_PLACES: usize = 64;

/// The memory that the volumes of one process may spend on metadata, together.
pub struct CacheBudget {
    limit_bytes: usize,
    used_bytes: AtomicUsize,
    volumes: AtomicUsize,
}

impl CacheBudget {
    pub fn new(limit_bytes: usize) -> Arc<Self> {
        Arc::new(Self { limit_bytes, used_bytes: AtomicUsize::new(0), volumes: AtomicUsize::new(0) })
    }
}

/// A directory's entries, a file's extents or a link's target, as far as they are known.
#[derive(Default)]
pub struct Content {
    /// Grows whenever a content is loaded afresh. Zero until this one first is.
    pub id: u64,
    /// The hashes or offsets about which `entries` or `extents` tell the whole truth.
    pub known: RangeSet,
    pub entries: BTreeMap<NameHash, (Bytes, Ino)>,
    name_bytes: usize,
    pub extents: ExtentMap,
    pub target: Option<Bytes>,
    pub xattrs: Vec<(Bytes, Bytes)>,
    /// The kernel's cached pages, if it has any, are of this content.
    pub pages_fresh: bool,
    /// Some of them may lie where its extents are not known, and so could get no baseline.
    pub has_untold_pages: bool,
}

/// An inode's name, as the kernel may have cached it.
pub struct KernelName {
    pub parent: Ino,
    pub name: Bytes,
    pub until: Instant,
}

#[derive(Default)]
pub struct Inode {
    levels: [Level; 3],
    pub joint: Option<Box<Joint>>,
    pub attr: Attr,
    pub content: Content,
    pub locks: LockTable,
    /// The sequence numbers of the mutation that made it here, and of the last one that depends on its leases.
    pub created: u64,
    pub dirty: u64,
    /// The cache's clock when it was last used.
    pub used: u32,
    /// The cache's clock when another node last took it.
    pub contended: Option<u32>,
    /// The same for when a call had to wait while this node's exclusive lease was recalled.
    pub held_up: Option<u32>,
    /// The same for when the catalog said that other nodes are changing it at the same time.
    pub crowded: Option<u32>,
    /// The same for when this node last gave it a further name.
    pub linked: Option<u32>,
    /// The directory in which this client made it.
    pub born_in: Option<Ino>,
    /// The directory and the name under which it was last looked up here. It may have moved since.
    pub found_at: Option<(Ino, NameHash)>,
    pub found_as: Bytes,
    /// The turn of the journal that has that place. Zero if none has.
    pub placed: u32,
    /// For a directory, the name that was last looked up in it.
    pub last_lookup: NameHash,
    /// Where the last write ended, and how many bytes were written in sequence up to there.
    pub write_run: (u64, u64),
    pub kernel_has_attr: bool,
    pub kernel_name: Option<Box<KernelName>>,
    /// For a directory, the names that the kernel may know as absent, and until when.
    pub kernel_absences: BTreeMap<NameHash, (Bytes, Instant)>,
    /// When its lease was granted, another node ran it as a program.
    pub is_running: bool,
    /// The kernel's size of a closed file may be as great as this.
    pub told_size: u64,
    /// The catalog no longer has it.
    pub gone: bool,
    /// Changes to it were lost with a session, and no `fsync` has said so yet.
    pub lost_changes: bool,
}

pub fn keys(ino: Ino) -> [Key; 3] {
    [Key::Inode(ino), Key::Name(ino), Key::Locks(ino)]
}

fn attr_of(grant: &InodeGrant) -> Attr {
    Attr { born: grant.born, ..grant.attr }
}

impl Inode {
    /// One that is known from a glimpse, and so under no lease.
    pub fn seen(mut grant: InodeGrant, seed: NameSeed, id: u64) -> Self {
        let mut inode = Self { attr: attr_of(&grant), content: Content::of(id, &mut grant), ..Self::default() };
        inode.content.fill(grant, seed);
        inode
    }

    pub fn level(&self, key: Key) -> Level {
        match key {
            Key::Inode(_) => self.levels[0],
            Key::Name(_) => self.levels[1],
            Key::Locks(_) => self.levels[2],
            Key::Part(..) => self.part(key).map_or(Level::None, |part| part.level),
            _ if self.joint.as_ref().is_some_and(|joint| joint.key == key) => Level::Exclusive,
            Key::Joint(_) | Key::Tail(_) => Level::None,
        }
    }

    /// A joint lease can only be lowered so.
    fn set_level(&mut self, key: Key, level: Level) {
        match key {
            Key::Inode(_) => self.levels[0] = level,
            Key::Name(_) => self.levels[1] = level,
            Key::Locks(_) => self.levels[2] = level,
            Key::Joint(_) | Key::Tail(_) | Key::Part(..) => self.lower_joint(key, level),
        }
    }

    /// Whether `ino` is a file whose size and extents are right, as far as they are known.
    pub fn has_content(&self, ino: Ino) -> bool {
        ino.kind() == Kind::File && self.level(Key::Inode(ino)) >= Level::Content && self.content.id != 0
    }

    /// The last mutation that depends on its lease on `key`.
    pub fn dirty_under(&self, key: Key) -> u64 {
        if matches!(key, Key::Part(..)) { self.part(key).map_or(0, |part| part.dirty) } else { self.dirty }
    }

    /// Its attributes, which the kernel is about to get.
    pub fn tell_kernel(&mut self) -> Attr {
        self.kernel_has_attr = true;
        self.attr
    }

    pub fn xattr(&self, name: &[u8]) -> Option<&[u8]> {
        self.content.xattrs.iter().find(|(known, _)| **known == *name).map(|(_, value)| &**value)
    }

    pub fn xattr_bytes(&self) -> usize {
        self.content.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    pub fn weight(&self) -> usize {
        let content = &self.content;
        let items =
            content.entries.len() * ENTRY_WEIGHT + (content.extents.len() + content.known.len()) * EXTENT_WEIGHT;
        let target = content.target.as_ref().map_or(0, |target| target.len());
        let items = items + self.part_count() * PART_WEIGHT + self.kernel_absences.len() * ABSENCE_WEIGHT;
        INODE_WEIGHT + items + content.name_bytes + target + self.xattr_bytes() + size_of_val(&self.locks.0[..])
    }
}

impl Content {
    /// Whether all extents in `range` are known.
    pub fn knows(&self, range: &Range<u64>) -> bool {
        self.known.reach(range.start) >= range.end
    }

    /// Takes what a grant always brings out of it.
    fn of(id: u64, grant: &mut InodeGrant) -> Self {
        let mut content = Self { id, target: grant.target.take(), xattrs: take(&mut grant.xattrs), ..Self::default() };
        if grant.ino.kind() == Kind::File {
            content.known.insert(grant.allocated_end.unwrap_or(grant.attr.size)..u64::MAX);
        }
        content
    }

    fn set_entry(&mut self, hash: NameHash, entry: Option<(Bytes, Ino)>) {
        self.name_bytes += entry.as_ref().map_or(0, |(name, _)| name.len());
        let old = match entry {
            Some(entry) => self.entries.insert(hash, entry),
            None => self.entries.remove(&hash),
        };
        self.name_bytes -= old.map_or(0, |(name, _)| name.len());
    }

    // A page fills only what is unknown. What is known may be newer: this client may have changed it since.

    fn fill(&mut self, grant: InodeGrant, seed: NameSeed) {
        grant.entries.into_iter().for_each(|page| self.fill_entries(page, seed));
        grant.extents.into_iter().for_each(|page| self.fill_extents(page));
    }

    fn fill_entries(&mut self, page: EntryPage, seed: NameSeed) {
        for (name, ino) in page.entries {
            let hash = seed.hash(&name);
            if !self.known.contains(hash) {
                self.set_entry(hash, Some((name, ino)));
            }
        }
        let start = if page.covers.start <= NameSeed::FIRST { 0 } else { page.covers.start };
        let end = if page.covers.end >= NameSeed::END { u64::MAX } else { page.covers.end };
        self.known.insert(start..end);
    }

    fn fill_extents(&mut self, page: ExtentPage) {
        for gap in self.known.gaps(page.covers.clone()) {
            let first = page.extents.partition_point(|extent| extent.end() <= gap.start);
            self.extents.fill(page.extents[first..].iter().map_while(|extent| extent.clip(&gap)));
        }
        self.known.insert(page.covers);
    }
}

pub struct Cache {
    inodes: FxHashMap<Ino, Box<Inode>>,
    /// The inodes with a lease above `Level::Shared` on any of their [`keys`].
    exclusive: FxHashSet<Ino>,
    /// Those with a joint lease, and how many parts they have in all.
    joint: FxHashSet<Ino>,
    part_count: usize,
    pub warmth: Warmth,
    pub seed: NameSeed,
    /// In ticks of `session::maintenance`.
    pub clock: u32,
    last_content_id: u64,
    weight: usize,
    budget: Arc<CacheBudget>,
}

impl Cache {
    pub fn new(budget: Arc<CacheBudget>) -> Self {
        budget.volumes.fetch_add(1, Relaxed);
        Self {
            inodes: FxHashMap::default(),
            exclusive: FxHashSet::default(),
            joint: FxHashSet::default(),
            part_count: 0,
            warmth: Warmth::default(),
            seed: NameSeed::default(),
            clock: 0,
            last_content_id: 0,
            weight: 0,
            budget,
        }
    }

    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(&ino).map(|inode| &**inode)
    }

    /// For what does not change its weight.
    pub fn get_mut(&mut self, ino: Ino) -> Option<&mut Inode> {
        self.inodes.get_mut(&ino).map(|inode| &mut **inode)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.inodes.iter().map(|(&ino, inode)| (ino, &**inode))
    }

    pub fn exclusive(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.exclusive.iter().filter_map(|&ino| Some((ino, self.get(ino)?)))
    }

    pub fn joint(&self) -> impl Iterator<Item = (&Inode, &Joint)> {
        self.joint.iter().filter_map(|&ino| self.get(ino)).filter_map(|inode| Some((inode, inode.joint.as_deref()?)))
    }

    pub fn part_count(&self) -> usize {
        self.part_count
    }

    /// Whether one of an inode's marks was made lately.
    pub fn is_recent(&self, mark: Option<u32>) -> bool {
        mark.is_some_and(|at| self.clock - at < CONTENDED_TICKS)
    }

    /// Whether other nodes have been changing an inode lately.
    pub fn is_contended(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|inode| inode.joint.is_some() || self.is_recent(inode.contended.max(inode.crowded)))
    }

    /// The places of `inodes` and of the directories above them, as far as this `turn` of the journal lacks them.
    pub fn unrecorded_places(&self, inodes: impl Iterator<Item = Ino>, turn: u32) -> Vec<Place> {
        let mut places: Vec<Place> = Vec::new();
        for mut ino in inodes {
            while let Some(inode) = self.get(ino).filter(|inode| inode.placed != turn)
                && let Some((dir, _)) = inode.found_at
                && places.len() < MAX_PLACES
                && places.iter().all(|place| place.ino != ino)
            {
                places.push(Place { ino: std::mem::replace(&mut ino, dir), dir, name: inode.found_as.clone() });
            }
        }
        places
    }

    pub fn level(&self, key: Key) -> Level {
        self.get(key.ino()).map_or(Level::None, |inode| inode.level(key))
    }

    fn reweigh(&mut self, before: usize, after: usize) {
        if before != after {
            self.weight = self.weight + after - before;
            self.budget.used_bytes.fetch_add(after.wrapping_sub(before), Relaxed);
            METRICS.cache_bytes.add(after as i64 - before as i64);
        }
    }

    /// Changes an inode, adding a blank one if need be.
    pub fn update(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) {
        let before = self.get(ino).map_or(0, Inode::weight);
        let inode = self.inodes.entry(ino).or_insert_with(|| Box::new(Inode { used: self.clock, ..Inode::default() }));
        let kinds = |inode: &Inode| [inode.levels.iter().any(|&level| level > Level::Shared), inode.joint.is_some()];
        let (was, parts) = (kinds(inode), inode.part_count());
        change(inode);
        let after = inode.weight();
        self.part_count = self.part_count + inode.part_count() - parts;
        for ((was, is), index) in was.into_iter().zip(kinds(inode)).zip([&mut self.exclusive, &mut self.joint]) {
            match (was, is) {
                (false, true) => index.insert(ino),
                (true, false) => index.remove(&ino),
                _ => false,
            };
        }
        self.reweigh(before, after);
    }

    pub fn set_level(&mut self, key: Key, level: Level) {
        if level != self.level(key) {
            self.update(key.ino(), |inode| inode.set_level(key, level));
        }
    }

    /// Forgets the content of an inode that is no longer leased, and the inode itself if nothing holds it.
    pub fn evict(&mut self, ino: Ino) {
        let Some(inode) = self.get(ino).filter(|inode| inode.joint.is_none()) else { return };
        if inode.levels == [Level::None; 3] && !inode.lost_changes {
            self.reweigh(inode.weight(), 0);
            self.inodes.remove(&ino);
        } else if inode.level(Key::Inode(ino)) < Level::Content {
            self.update(ino, |inode| inode.content = Content::default());
        }
    }

    /// How many bytes this volume should give up: none while the process is within its budget, or while this volume
    /// is within an even share of it.
    pub fn excess_bytes(&self) -> usize {
        let CacheBudget { limit_bytes, used_bytes, volumes } = &*self.budget;
        let used = used_bytes.load(Relaxed);
        if used <= *limit_bytes {
            return 0;
        }
        let goal = limit_bytes - limit_bytes / 16;
        (used - goal).min(self.weight.saturating_sub(goal / volumes.load(Relaxed).max(1)))
    }

    /// How many inodes take half of the budget. Caching more than that ahead of their use would only push others out.
    pub fn room_for_inodes(&self) -> u64 {
        (self.budget.limit_bytes / 2 / INODE_WEIGHT) as u64
    }

    pub fn drop_leases(&mut self) {
        self.joint.clone().into_iter().for_each(|ino| self.update(ino, Inode::end_joint));
        self.exclusive.clear();
        self.inodes.values_mut().for_each(|inode| inode.levels = Default::default());
    }

    pub fn clear(&mut self) {
        self.reweigh(self.weight, 0);
        self.inodes.clear();
        self.exclusive.clear();
        self.joint.clear();
        self.part_count = 0;
    }

    /// Comes after the id of every content that has been loaded, and before that of any other.
    pub fn next_age(&mut self) -> u64 {
        self.last_content_id += 1;
        self.last_content_id
    }

    /// Takes in a grant. What this client has changed after the mutation `applied` is newer, and stays.
    pub fn absorb(&mut self, grant: Grant, applied: u64) {
        match grant {
            // Without a shared lease, what it says may be out of date, or not yet durable.
            Grant::Inode(grant) if grant.level < Level::Shared => self.set_level(Key::Inode(grant.ino), grant.level),
            Grant::Inode(grant) => self.absorb_inode(*grant, applied),
            Grant::Joint(grant) => self.absorb_joint(*grant),
            Grant::Part { level, .. } if level < Level::Shared => {}
            Grant::Part { key, level, entry } => self.absorb_part(key, level, entry),
            Grant::Name { ino, level } => self.set_level(Key::Name(ino), level),
            Grant::Locks { ino, level, table } => self.update(ino, |inode| {
                if inode.dirty <= applied || inode.level(Key::Locks(ino)) < Level::Exclusive {
                    inode.locks = table;
                }
                inode.set_level(Key::Locks(ino), level);
            }),
            Grant::Gone(ino) => self.update(ino, |inode| {
                (inode.gone, inode.levels) = (true, Default::default());
                inode.end_joint();
            }),
        }
    }

    fn absorb_inode(&mut self, mut grant: InodeGrant, applied: u64) {
        let (seed, id, key) = (self.seed, self.next_age(), Key::Inode(grant.ino));
        self.update(grant.ino, |inode| {
            if inode.dirty <= applied || inode.level(key) < Level::Attributes {
                let behind = grant.attr.version.checked_sub(inode.attr.version).filter(|_| inode.content.id != 0);
                let missed = behind.and_then(|behind| grant.repointed.len().checked_sub(behind.try_into().ok()?));
                if inode.has_content(grant.ino) {
                    inode.content.xattrs = take(&mut grant.xattrs);
                } else if let Some(first) = missed {
                    for range in &grant.repointed[first..] {
                        inode.content.known.remove(range.clone());
                        inode.content.extents.unmap(range.clone());
                        inode.content.has_untold_pages = true;
                    }
                } else {
                    inode.content = Content::of(id, &mut grant);
                }
                inode.attr = attr_of(&grant);
            }
            inode.set_level(key, grant.level);
            inode.is_running = grant.is_running;
            inode.content.fill(grant, seed);
        });
    }

    /// Makes a change of this client's own, which belongs to the mutation `sequence`.
    pub fn apply(&mut self, change: &Change, sequence: u64) {
        let Some(ino) = ino_of(change) else { return };
        let (seed, id) = (self.seed, self.next_age());
        self.update(ino, |inode| {
            inode.dirty = sequence;
            let content = &mut inode.content;
            match change {
                Change::Create { attr, target, .. } => {
                    *content = Content { id, target: target.clone(), pages_fresh: true, ..Content::default() };
                    content.known.insert(0..u64::MAX);
                    (inode.attr, inode.levels, inode.created) = (attr.newborn(), [Level::Exclusive; 3], sequence);
                }
                Change::SetAttr { attr, .. } | Change::Merge { attr, .. } => inode.attr = *attr,
                Change::SetEntry { name, ino, .. } => {
                    let hash = seed.hash(name);
                    content.set_entry(hash, ino.map(|ino| (name.clone(), ino)));
                    inode.kernel_absences.remove(&hash);
                }
                Change::SetXattr { name, value, .. } => {
                    content.xattrs.retain(|(known, _)| known != name);
                    content.xattrs.extend(value.clone().map(|value| (name.clone(), value)));
                }
                // No extent is read under a joint lease.
                Change::Map { .. } if inode.joint.is_some() => {}
                Change::Map { extent, .. } => {
                    content.extents.map(*extent);
                    content.known.insert(extent.range());
                }
                Change::Unmap { start, end, .. } => {
                    content.extents.unmap(*start..*end);
                    content.known.insert(*start..*end);
                }
                Change::Lock { lock, .. } => inode.locks.lock(*lock),
                Change::Unlock { owner, first, last, .. } => inode.locks.unlock(*owner, *first, *last),
                Change::Append { .. } | Change::Seal { .. } => {}
            }
        });
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.clear();
        self.budget.volumes.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use drover_model::{BlockId, Extent, Span};

    use super::*;

    const FILE: Ino = Ino::new(1, Kind::File);

    fn extent(start: u64, block: u64, offset: u32, len: u32) -> Extent {
        Extent { start, span: Span { block: BlockId(block), offset, len } }
    }

    fn grant(version: u64, extents: Option<Vec<Extent>>) -> Grant {
        Grant::Inode(Box::new(InodeGrant {
            ino: FILE,
            level: Level::Exclusive,
            attr: Attr { version, size: 100, ..Attr::default() },
            xattrs: Vec::new(),
            target: None,
            entries: None,
            repointed: Vec::new(),
            born: 0,
            allocated_end: None,
            is_running: false,
            extents: extents.map(|extents| ExtentPage { covers: 0..u64::MAX, extents }),
        }))
    }

    fn extents(cache: &Cache) -> Vec<Extent> {
        cache.get(FILE).unwrap().content.extents.within(0..u64::MAX).collect()
    }

    #[test]
    fn a_page_from_the_catalog_does_not_undo_unsent_changes() {
        let mut cache = Cache::new(CacheBudget::new(1 << 20));
        cache.absorb(grant(1, None), 0);
        cache.apply(&Change::Map { ino: FILE, extent: extent(10, 2, 0, 10) }, 1);
        cache.apply(&Change::Unmap { ino: FILE, start: 50, end: u64::MAX }, 1);
        cache.apply(&Change::SetAttr { ino: FILE, attr: Attr { version: 2, size: 50, ..Attr::default() } }, 1);
        cache.absorb(grant(1, Some(vec![extent(0, 1, 0, 100)])), 0);
        assert_eq!(extents(&cache), [extent(0, 1, 0, 10), extent(10, 2, 0, 10), extent(20, 1, 20, 30)]);
        assert_eq!(cache.get(FILE).unwrap().attr.size, 50);
    }

    #[test]
    fn content_outlives_its_lease_only_while_the_version_stands() {
        let mut cache = Cache::new(CacheBudget::new(1 << 20));
        cache.absorb(grant(0, Some(vec![extent(0, 1, 0, 100)])), 0);
        cache.set_level(Key::Inode(FILE), Level::Content);
        cache.absorb(grant(1, None), 0);
        cache.drop_leases();
        cache.absorb(grant(1, None), 0);
        assert_eq!(extents(&cache).len(), 1);
        cache.drop_leases();
        cache.absorb(grant(2, None), 0);
        assert_eq!(extents(&cache), []);
        assert!(!cache.get(FILE).unwrap().content.known.contains(0));
    }

    #[test]
    fn compaction_costs_only_the_extents_that_it_moved() {
        let mut cache = Cache::new(CacheBudget::new(1 << 20));
        let repointed = |version, repointed| match grant(version, None) {
            Grant::Inode(grant) => Grant::Inode(Box::new(InodeGrant { repointed, ..*grant })),
            other => other,
        };
        cache.absorb(grant(2, Some(vec![extent(0, 1, 0, 100)])), 0);
        cache.drop_leases();
        cache.absorb(repointed(4, vec![0..10, 20..30, 90..100]), 0);
        assert_eq!(extents(&cache), [extent(0, 1, 0, 20), extent(30, 1, 30, 60)]);
        assert_eq!(cache.get(FILE).unwrap().content.known.gaps(0..200), [20..30, 90..100]);
        cache.drop_leases();
        cache.absorb(repointed(7, vec![0..1, 1..2]), 0);
        assert_eq!(extents(&cache), [], "version 5 is not accounted for");
    }

    #[test]
    fn only_a_volume_over_its_share_gives_memory_up() {
        let budget = CacheBudget::new(10 * INODE_WEIGHT);
        let (mut large, mut small) = (Cache::new(budget.clone()), Cache::new(budget));
        (0..9).for_each(|serial| large.update(Ino(serial), |_| {}));
        assert_eq!(large.excess_bytes(), 0);
        (0..2).for_each(|serial| small.update(Ino(serial), |_| {}));
        assert!(large.excess_bytes() >= INODE_WEIGHT);
        assert_eq!(small.excess_bytes(), 0);
        drop(small);
        assert_eq!(large.excess_bytes(), 0);
    }
}
