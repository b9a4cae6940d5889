//! Recounts a whole state, and finds where it contradicts itself. A backup must pass before it is restored.

use drover_model::limits::{BLOCK_BYTES, ENTRY_CHARGE_BYTES, FILE_BYTES};
use drover_model::{BlockId, Extent, Ino, VolumeId};
use rustc_hash::FxHashMap;

use super::trash::bin_of;
use super::tree::Tree;
use super::{COMPACTOR, Db, Status, Volume};
use crate::Error;

fn holds(condition: bool, fault: impl FnOnce() -> String) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Damaged(fault())) }
}

impl Db {
    pub fn verify(&self) -> Result<(), Error> {
        holds(self.issued.is_sound() && self.counters.replaced_ids.is_sound(), || "its block ids overlap".into())?;
        let named = self.volumes.values().filter(|volume| volume.standing.status == Status::Named);
        holds(self.names.len() == named.count(), || "two volumes have one name".into())?;
        for (&id, volume) in &self.volumes {
            self.verify_extents(id, volume)?;
            if volume.standing.status == Status::Bin {
                let owner = self.volumes.get(&bin_of(id));
                let is_held = |ino| owner.is_some_and(|owner| owner.trash.holds.contains(ino));
                let sound = volume.files.inodes.iter().all(|&(ino, _)| is_held(ino)) && volume.files.orphans.is_empty();
                holds(sound, || format!("the trash of {:?} has files that nothing names", volume.spec.name))?;
            } else {
                verify_tree(volume)?;
                self.verify_trash(id, volume)?;
            }
        }
        for (id, block) in self.blocks.iter() {
            let owned = self.issued.contains(*id) && (block.sealed || self.leased.contains(*id));
            holds(owned && block.len <= BLOCK_BYTES, || format!("the record of block {id} is wrong"))?;
        }
        for (id, client) in self.leased.iter() {
            let held = *client == COMPACTOR || self.sessions.get(client).is_some_and(|session| session.blocks > 0);
            holds(held, || format!("block {id} is leased to no session"))?;
        }
        Ok(())
    }

    fn verify_trash(&self, id: VolumeId, volume: &Volume) -> Result<(), Error> {
        let mut counts = FxHashMap::<Ino, u64>::default();
        let mut sound = true;
        for (number, removal) in volume.trash.removals.iter().filter(|(_, removal)| !removal.is_undone()) {
            *counts.entry(removal.ino).or_default() += 1;
            let holders = self.bin(id).into_iter().chain([volume]);
            let kept = holders.filter(|holder| holder.files.inodes.contains(removal.ino)).count();
            sound &= kept == 1 && *number < self.counters.removals;
        }
        sound &= volume.trash.holds.iter().all(|(ino, count)| counts.remove(ino) == Some(*count)) && counts.is_empty();
        holds(sound, || format!("the trash of {:?} is wrong", volume.spec.name))
    }

    fn verify_extents(&self, id: VolumeId, volume: &Volume) -> Result<(), Error> {
        let (mut referenced, mut seen) = (FxHashMap::<BlockId, u64>::default(), 0);
        for &(ino, attr) in volume.files.inodes.iter() {
            let fault = || format!("the extents of {ino:?} in {:?} are wrong", volume.spec.name);
            let (mut allocated, mut end) = (0, 0);
            for extent @ Extent { start, span } in volume.files.overlapping(ino, 0..u64::MAX) {
                let block = self.blocks.get(span.block);
                let reachable = block.is_some_and(|block| {
                    let akin = block.family == volume.files.family() && block.since <= volume.standing.order;
                    (akin || block.writer == self.owner(id)) && span.end() <= block.len
                });
                holds(span.len > 0 && end <= start && extent.end() <= FILE_BYTES, fault)?;
                if span.is_written() {
                    holds(reachable, fault)?;
                    *referenced.entry(span.block).or_default() += u64::from(span.len);
                }
                (allocated, end, seen) = (allocated + u64::from(span.len), extent.end(), seen + 1);
            }
            holds(allocated == attr.allocated, fault)?;
        }
        let counted = volume.uses.iter().all(|(block, bytes)| referenced.remove(block).unwrap_or(0) == *bytes);
        holds(counted && referenced.is_empty(), || format!("{:?} miscounts its blocks", volume.spec.name))?;
        holds(seen == volume.files.extents.len(), || format!("{:?} has extents of no file", volume.spec.name))
    }
}

fn verify_tree(volume: &Volume) -> Result<(), Error> {
    let (files, name) = (&volume.files, &volume.spec.name);
    let mut names = FxHashMap::from_iter([(Ino::ROOT, 1)]);
    for ((dir, hash), entry) in files.entries.iter() {
        let child = files.inodes.get(entry.ino).is_some_and(|attr| !entry.ino.is_dir() || attr.link == dir.0);
        let sound = child && dir.is_dir() && *hash == files.seed.hash(&entry.name);
        holds(sound, || format!("an entry of {dir:?} in {name:?} is wrong"))?;
        *names.entry(entry.ino).or_default() += 1;
    }
    let (mut used, mut orphans) = (files.entries.len() as u64 * ENTRY_CHARGE_BYTES, 0);
    for &(ino, attr) in files.inodes.iter() {
        let expected = if ino.is_dir() { attr.nlink.min(1) } else { attr.nlink };
        let counted = names.get(&ino).copied().unwrap_or(0) == expected;
        let sound = counted && files.orphans.contains(&ino) == (expected == 0) && ino.serial() < volume.next_serial;
        holds(sound, || format!("the links of {ino:?} in {name:?} are wrong"))?;
        used = used.saturating_add(files.charge(ino));
        orphans += usize::from(expected == 0);
    }
    holds(used == files.used_bytes && orphans == files.orphans.len(), || format!("the usage of {name:?} is wrong"))?;
    // No directory has two names, so the walk ends.
    let tree = Tree::of(volume);
    let reached = tree.resolve(b"/").map_or(0, |root| tree.walk(root).count());
    holds(reached == files.entries.len() + 1, || format!("a part of {name:?} is cut off from its root"))
}
