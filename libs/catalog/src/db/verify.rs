//! Recounts a whole state, and finds where it contradicts itself. A backup must pass before it is restored.

use drover_model::limits::{BLOCK_BYTES, ENTRY_CHARGE_BYTES, FILE_BYTES};
use drover_model::{BlockId, Extent, Ino, VolumeId};
use rustc_hash::FxHashMap;

use super::{COMPACTOR, Db, Volume};
use crate::{Error, Tree};

fn holds(condition: bool, fault: impl FnOnce() -> String) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Damaged(fault())) }
}

impl Db {
    pub fn verify(&self) -> Result<(), Error> {
        let ordered = self.issued.is_sorted_by(|a, b| a.start <= a.end && a.end <= b.start);
        holds(ordered && self.next_block_id() < u64::MAX - u64::from(u32::MAX), || "its block ids overlap".into())?;
        holds(self.names.len() == self.volumes.len(), || "two volumes have one name".into())?;
        let mut referenced = FxHashMap::default();
        for (&id, volume) in &self.volumes {
            self.verify_extents(id, volume, &mut referenced)?;
            verify_tree(volume)?;
        }
        for (id, block) in self.blocks.iter() {
            let counted =
                block.users.iter().all(|&(user, bytes)| referenced.remove(&(*id, user)).unwrap_or(0) == bytes);
            let owned = id.0 < self.next_block_id() && (block.sealed || self.leased.contains(*id));
            holds(counted && owned && block.len <= BLOCK_BYTES, || format!("the record of block {id} is wrong"))?;
        }
        for (id, client) in self.leased.iter() {
            let held = *client == COMPACTOR || self.sessions.get(client).is_some_and(|session| session.blocks > 0);
            holds(held, || format!("block {id} is leased to no session"))?;
        }
        Ok(())
    }

    fn verify_extents(
        &self,
        id: VolumeId,
        volume: &Volume,
        referenced: &mut FxHashMap<(BlockId, VolumeId), u64>,
    ) -> Result<(), Error> {
        let mut seen = 0;
        for &(ino, attr) in volume.files.inodes.iter() {
            let fault = || format!("the extents of {ino:?} in {:?} are wrong", volume.spec.name);
            let (mut allocated, mut end) = (0, 0);
            for extent @ Extent { start, span } in volume.files.overlapping(ino, 0..u64::MAX) {
                let block = self.blocks.get(span.block);
                let reachable = block.is_some_and(|block| block.is_open_to(id) && span.end() <= block.len);
                holds(reachable && span.len > 0 && end <= start && extent.end() <= FILE_BYTES, fault)?;
                *referenced.entry((span.block, id)).or_default() += u64::from(span.len);
                (allocated, end, seen) = (allocated + u64::from(span.len), extent.end(), seen + 1);
            }
            holds(allocated == attr.allocated, fault)?;
        }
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
