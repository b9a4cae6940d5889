//! What a volume keeps of the names that were removed from it, and of the files that lost their last.
//!
//! Such a file moves to the volume's bin: a volume of its own that nobody sees. So it leaves the claim's account and
//! the volume's later snapshots, and compaction moves its bytes like any others.

use drover_model::limits::{ENTRY_CHARGE_BYTES, LINKS};
use drover_model::{Attr, BlockId, Extent, Ino, Timestamp, VolumeId};
use serde::{Deserialize, Serialize};

use super::files::{Files, xattr_bytes};
use super::{Db, Standing, Status, Volume, VolumeSpec, missing};
use crate::Error;
use crate::paged::PagedMap;

pub fn bin_of(volume: VolumeId) -> VolumeId {
    VolumeId(!volume.0)
}

/// A name that was removed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Removal {
    pub dir: Ino,
    /// Empty once a directory has been brought back. `dir` is then what took its place.
    pub name: Box<[u8]>,
    pub ino: Ino,
    /// By the catalog's clock.
    pub at: u64,
    /// How many entries the directory had before. It falls from one removal to the next unless names were added between.
    pub entries: u64,
}

impl Removal {
    pub fn is_undone(&self) -> bool {
        self.name.is_empty()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Trash {
    /// Numbered in their order, so a directory comes after all that was in it.
    pub removals: PagedMap<u64, Removal>,
    /// For each inode, how many removals of its names can be undone.
    pub holds: PagedMap<Ino, u64>,
    /// The [`bulk`] of the inodes in the bin.
    bulk: usize,
}

/// Memory is weighed in what an extent takes. This is what a name and its inode take.
pub const NAME_WEIGHT: usize = 10;

/// The weight of an inode's extended attributes and link target, if they are large.
fn bulk(files: &Files, ino: Ino) -> usize {
    let bytes = xattr_bytes(files.xattrs_of(ino)) as usize + files.targets.get(ino).map_or(0, |target| target.len());
    bytes / 256 * 8
}

/// Brings the name of a removal back, in `dir`. `ino` is the inode itself if that still has a name, a directory that
/// has the name already, or else a new number for a copy: a kernel may remember the old one as removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undo {
    pub removal: u64,
    pub dir: Ino,
    pub ino: Ino,
}

/// All that an inode has, but for its names.
struct Content {
    attr: Attr,
    extents: Vec<Extent>,
    xattrs: Option<super::files::Xattrs>,
    target: Option<drover_model::Bytes>,
}

impl Content {
    fn of(files: &Files, ino: Ino) -> Option<Self> {
        Some(Self {
            attr: *files.inodes.get(ino)?,
            extents: files.overlapping(ino, 0..u64::MAX).collect(),
            xattrs: files.xattrs.get(ino).cloned(),
            target: files.targets.get(ino).cloned(),
        })
    }
}

impl Trash {
    pub fn oldest(&self) -> Option<&(u64, Removal)> {
        self.removals.iter().next()
    }

    pub(super) fn note(&mut self, number: u64, removal: Removal) {
        self.holds.insert(removal.ino, self.holds.get(removal.ino).map_or(1, |holds| holds.saturating_add(1)));
        self.removals.insert(number, removal);
    }
}

impl Db {
    /// The volume whose policy covers the files of `user`, which may be a bin.
    pub fn owner(&self, user: VolumeId) -> VolumeId {
        if self.volumes.get(&user).is_some_and(|volume| volume.standing.status == Status::Bin) {
            bin_of(user)
        } else {
            user
        }
    }

    pub fn bin(&self, volume: VolumeId) -> Option<&Volume> {
        self.volumes.get(&bin_of(volume)).filter(|bin| bin.standing.status == Status::Bin)
    }

    /// For how many seconds what is deleted of a volume is kept.
    pub fn retention(&self, volume: &Volume) -> u64 {
        self.counters.retention.get(&volume.spec.policy).copied().unwrap_or(0)
    }

    /// Works out what an image does not hold.
    pub(super) fn weigh_bins(&mut self) {
        let bins = self.volumes.iter().filter(|(_, volume)| volume.standing.status == Status::Bin);
        let weigh = |files: &Files| files.inodes.iter().map(|&(ino, _)| bulk(files, ino)).sum();
        for (id, bulk) in bins.map(|(&id, bin)| (bin_of(id), weigh(&bin.files))).collect::<Vec<_>>() {
            self.volumes.get_mut(&id).into_iter().for_each(|volume| volume.trash.bulk = bulk);
        }
    }

    /// The memory that a volume's trash takes.
    pub fn trash_weight(&self, id: VolumeId, trash: &Trash) -> usize {
        match trash.removals.len() {
            0 => 0,
            names => names * NAME_WEIGHT + trash.bulk + self.bin(id).map_or(0, |bin| bin.files.extents.len()),
        }
    }

    /// A removal's part of that.
    pub fn removed_weight(&self, volume: VolumeId, removal: &Removal) -> usize {
        let weigh = |files| bulk(files, removal.ino) + files.overlapping(removal.ino, 0..u64::MAX).count();
        NAME_WEIGHT + self.bin(volume).map_or(0, |bin| weigh(&bin.files))
    }

    /// What giving up a removal takes out of the trash.
    pub fn removed_bytes(&self, volume: VolumeId, removal: &Removal) -> u64 {
        let files = self.bin(volume).into_iter().chain(self.volumes.get(&volume)).map(|holder| &holder.files);
        let unnamed = files.filter(|files| files.inodes.get(removal.ino).is_some_and(|attr| attr.nlink == 0));
        ENTRY_CHARGE_BYTES + unnamed.map(|files| files.charge(removal.ino)).sum::<u64>()
    }

    fn put_content(&mut self, id: VolumeId, ino: Ino, content: Content, touched: &mut Vec<BlockId>) {
        let Some(volume) = self.volumes.get_mut(&id) else { return };
        let is_bin = volume.standing.status == Status::Bin;
        let (files, mut ledger) = volume.ledger(id, &mut self.blocks, touched);
        files.set_attr(ino, content.attr);
        if is_bin {
            files.orphans.remove(&ino);
        }
        content.extents.into_iter().for_each(|extent| ledger.map(files, ino, extent));
        content.xattrs.iter().flat_map(|all| &**all).for_each(|(name, value)| files.set_xattr(ino, name, Some(value)));
        content.target.map(|target| files.targets.insert(ino, target));
    }

    /// Copies an inode that is about to be freed into the bin, if a removal holds it.
    pub(super) fn keep_in_bin(&mut self, id: VolumeId, ino: Ino, touched: &mut Vec<BlockId>) {
        let Some(volume) = self.volumes.get(&id).filter(|volume| volume.trash.holds.contains(ino)) else { return };
        let Some(content) = Content::of(&volume.files, ino) else { return };
        let added = bulk(&volume.files, ino);
        if !self.volumes.contains_key(&bin_of(id)) {
            let spec = VolumeSpec { snapshot: true, claim: None, source: None, ..volume.spec.clone() };
            let files = Files { seed: volume.files.seed, ..Files::default() };
            let standing = Standing { status: Status::Bin, scheduled_from: None, ..volume.standing };
            self.add_volume(bin_of(id), Volume { standing, ..Volume::new(spec, files, 0) });
        }
        self.put_content(bin_of(id), ino, content, touched);
        self.volumes.get_mut(&id).into_iter().for_each(|volume| volume.trash.bulk += added);
    }

    /// Lets go of the inode of a removal that is given up or undone.
    fn release_hold(&mut self, id: VolumeId, ino: Ino, touched: &mut Vec<BlockId>) {
        let Some(holds) = self.volumes.get_mut(&id).map(|volume| &mut volume.trash.holds) else { return };
        if let Some(count) = holds.get_mut(ino).filter(|count| **count > 1) {
            *count -= 1;
        } else if holds.remove(ino).is_some()
            && let Some(bin) = self.volumes.get_mut(&bin_of(id))
        {
            let (files, mut ledger) = bin.ledger(bin_of(id), &mut self.blocks, touched);
            let freed = bulk(files, ino);
            files.free(ino, |span| ledger.release(span));
            self.volumes.get_mut(&id).into_iter().for_each(|it| it.trash.bulk = it.trash.bulk.saturating_sub(freed));
        }
    }

    /// Gives up the removals with numbers below `end`.
    pub(super) fn purge(&mut self, id: VolumeId, end: u64, touched: &mut Vec<BlockId>) -> Result<(), Error> {
        loop {
            let trash = &mut self.volumes.get_mut(&id).ok_or_else(|| missing(id))?.trash;
            let oldest = trash.oldest().map(|&(number, _)| number).filter(|&number| number < end);
            let Some(removal) = oldest.and_then(|number| trash.removals.remove(number)) else { return Ok(()) };
            if !removal.is_undone() {
                self.release_hold(id, removal.ino, touched);
            }
        }
    }

    /// It does nothing, and says `None`, if the volume has changed so that `undo` no longer fits it.
    pub(super) fn undo(&mut self, id: VolumeId, undo: Undo, now: Timestamp, touched: &mut Vec<BlockId>) -> Option<()> {
        let (Undo { removal: number, dir, ino }, volume) = (undo, self.volumes.get(&id)?);
        let (files, removal) = (&volume.files, volume.trash.removals.get(number).filter(|it| !it.is_undone())?.clone());
        let parent = *files.inodes.get(dir).filter(|attr| dir.is_dir() && attr.nlink > 0)?;
        let taken = files.entries.get((dir, files.seed.hash(&removal.name))).map(|entry| entry.ino);
        if ino.kind() != removal.ino.kind() || taken.is_some_and(|taken| taken != ino || !ino.is_dir()) {
            return None;
        }
        if taken.is_none() {
            let raised = |attr: Attr| Attr { version: attr.version.saturating_add(1), ctime: now, ..attr };
            match files.inodes.get(ino).copied() {
                Some(attr) if ino.is_dir() || !(1..LINKS).contains(&attr.nlink) => return None,
                Some(attr) => {
                    self.volumes.get_mut(&id)?.files.set_attr(ino, Attr { nlink: attr.nlink + 1, ..raised(attr) })
                }
                None if ino == removal.ino => return None,
                None => {
                    let binned = || Content::of(&self.bin(id)?.files, removal.ino);
                    let content = Content::of(files, removal.ino).or_else(binned)?;
                    let attr = match ino.is_dir() {
                        true => Attr { nlink: 2, size: 0, link: dir.0, ..raised(content.attr) },
                        false => Attr { nlink: 1, ..raised(content.attr) },
                    };
                    self.put_content(id, ino, Content { attr, ..content }, touched);
                }
            }
            let (size, nlink) = (parent.size.saturating_add(1), parent.nlink.saturating_add(ino.is_dir().into()));
            let files = &mut self.volumes.get_mut(&id)?.files;
            files.set_entry(dir, &removal.name, Some(ino));
            files.set_attr(dir, Attr { size, nlink, mtime: now, ..raised(parent) });
        }
        let removals = &mut self.volumes.get_mut(&id)?.trash.removals;
        match ino.is_dir() {
            // Earlier removals may name it as their directory.
            true => removals.insert(number, Removal { dir: ino, name: Box::default(), ..removal }),
            false => removals.remove(number),
        };
        self.release_hold(id, removal.ino, touched);
        Some(())
    }
}
