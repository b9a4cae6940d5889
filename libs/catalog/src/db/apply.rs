//! What each record does to the state. The same code runs live and in replay.

use std::collections::BTreeMap;

use drover_model::{BlockId, Change, ClientId, Extent, Ino, Mutation, NameSeed, Span, VolumeId};

use super::{Block, COMPACTOR, Db, Files, Record, Session, Volume, VolumeSpec};
use crate::Error;
use crate::paged::PagedMap;

/// A session keeps this many ranges of inode serials. The oldest is long used up by then.
const MAX_SERIAL_RANGES: usize = 1024;
const MAX_IDS_PER_LEASE: u64 = 4096;

fn missing(what: impl std::fmt::Debug) -> Error {
    Error::Damaged(format!("a record names {what:?}, which does not exist"))
}

/// Keeps the block table in step with the extents of one volume.
struct Ledger<'a> {
    volume: VolumeId,
    blocks: &'a mut PagedMap<BlockId, Block>,
    touched: &'a mut Vec<BlockId>,
    compacting: bool,
}

impl Ledger<'_> {
    fn block(&mut self, id: BlockId) -> Option<&mut Block> {
        if self.touched.last() != Some(&id) {
            self.touched.push(id);
        }
        self.blocks.get_mut(id)
    }

    fn release(&mut self, span: Span) {
        let (volume, compacting) = (self.volume, self.compacting);
        if let Some(block) = self.block(span.block) {
            block.replaced |= compacting;
            let bytes = block.bytes_of(volume);
            *bytes = bytes.saturating_sub(span.len.into());
        }
    }

    fn map(&mut self, files: &mut Files, ino: Ino, extent: Extent) {
        if extent.range().is_empty() {
            return;
        }
        files.unmap(ino, extent.range(), |span| self.release(span));
        files.fill(ino, extent);
        let volume = self.volume;
        if let Some(block) = self.block(extent.span.block) {
            let bytes = block.bytes_of(volume);
            *bytes = bytes.saturating_add(extent.span.len.into());
        }
    }
}

impl Db {
    /// Applies a record that was checked when it was made, and adds the blocks that it changes to `touched`. An error
    /// means that the record does not belong to this state.
    pub fn apply(&mut self, record: &Record, touched: &mut Vec<BlockId>) -> Result<(), Error> {
        match record {
            Record::CreateVolume { volume, spec, source, seed } => {
                self.create_volume(*volume, spec, *source, *seed, touched)?;
            }
            Record::UpdateVolume { volume, spec } => {
                self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?.spec = spec.clone();
            }
            Record::DeleteVolume { volume } => {
                let deleted = self.volumes.remove(volume).ok_or_else(|| missing(volume))?;
                self.names.remove(&deleted.spec.name);
                self.change_blocks_of(*volume, touched, |block| block.users.retain(|(user, _)| user != volume));
            }
            Record::Settings(changes) => {
                for (key, value) in changes {
                    match value {
                        Some(value) => self.settings.insert(key.clone(), value[..].into()),
                        None => self.settings.remove(key),
                    };
                }
            }
            Record::Begin { client, volume, node } => {
                self.volumes.get(volume).ok_or_else(|| missing(volume))?;
                let session =
                    Session { volume: *volume, node: node.clone(), applied: 0, serials: Vec::new(), blocks: 0 };
                self.sessions.insert(*client, session);
            }
            Record::End { client } => {
                self.seal_all(*client, touched);
                let session = self.sessions.remove(client).ok_or_else(|| missing(client))?;
                let volume = self.volumes.get_mut(&session.volume).ok_or_else(|| missing(session.volume))?;
                volume.locks.retain(|_, table| {
                    table.0.retain(|lock| lock.owner.client != *client);
                    !table.0.is_empty()
                });
            }
            Record::LeaseInodes { client, serials } => {
                let session = self.sessions.get_mut(client).ok_or_else(|| missing(client))?;
                self.volumes.get_mut(&session.volume).ok_or_else(|| missing(client))?.next_serial = serials.end;
                match session.serials.last_mut() {
                    Some(last) if last.end == serials.start => last.end = serials.end,
                    _ => session.serials.push(serials.clone()),
                }
                if session.serials.len() > MAX_SERIAL_RANGES {
                    session.serials.remove(0);
                }
            }
            Record::LeaseBlocks { client, ids } => {
                if ids.start < self.next_block_id() || ids.is_empty() || ids.end - ids.start > MAX_IDS_PER_LEASE {
                    return Err(Error::Damaged(format!("a record gives out the block ids {ids:?}")));
                }
                self.lease_blocks(*client, ids.clone());
            }
            Record::Commit { volume, commit } | Record::CompactionWritten { volume, commit } => {
                self.commit(*volume, commit, matches!(record, Record::CompactionWritten { .. }));
                touched.push(commit.block);
            }
            Record::Mutate { client, mutation } => self.mutate(*client, mutation, touched)?,
            Record::Abandon { client } => self.seal_all(*client, touched),
            Record::Free { volume, inos } => self.free(*volume, inos, touched)?,
            Record::Forget { blocks } => {
                for &block in blocks {
                    self.blocks.remove(block);
                    touched.push(block);
                }
            }
            Record::Repoint { volume, ino, extents } => {
                let files = &mut self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?.files;
                let attr = files.inodes.get_mut(*ino).ok_or_else(|| missing(ino))?;
                attr.version = attr.version.saturating_add(1);
                let mut ledger = Ledger { volume: *volume, blocks: &mut self.blocks, touched, compacting: true };
                extents.iter().for_each(|&extent| ledger.map(files, *ino, extent));
            }
            Record::CompactionEnded { block } => self.seal(COMPACTOR, *block, touched),
            Record::BackedUp { made } => self.backed_up = Some(*made),
            Record::DisownUnknown => {
                self.issued = std::iter::once(0..self.next_block_id()).collect();
                self.unknown.clear();
            }
        }
        Ok(())
    }

    fn change_blocks_of(&mut self, volume: VolumeId, touched: &mut Vec<BlockId>, change: impl Fn(&mut Block)) {
        for id in self.blocks.keys_where(|_, block| block.is_open_to(volume)) {
            self.blocks.get_mut(id).map(&change);
            touched.push(id);
        }
    }

    fn create_volume(
        &mut self,
        id: VolumeId,
        spec: &VolumeSpec,
        source: Option<VolumeId>,
        seed: NameSeed,
        touched: &mut Vec<BlockId>,
    ) -> Result<(), Error> {
        let (files, next_serial) = match source {
            None => (Files::new(seed, spec.created), Ino::ROOT.serial() + 1),
            Some(source) => {
                let origin = self.volumes.get(&source).ok_or_else(|| missing(source))?;
                let copy = (origin.files.clone(), origin.next_serial);
                self.change_blocks_of(source, touched, |block| match *block.bytes_of(source) {
                    0 => {}
                    bytes => *block.bytes_of(id) = bytes,
                });
                copy
            }
        };
        let orphans: Vec<Ino> = files.orphans.iter().copied().collect();
        self.names.insert(spec.name.clone(), id);
        self.volumes.insert(id, Volume { spec: spec.clone(), files, next_serial, locks: BTreeMap::new() });
        // Nobody has them open in the copy.
        self.free(id, &orphans, touched)
    }

    fn free(&mut self, id: VolumeId, inos: &[Ino], touched: &mut Vec<BlockId>) -> Result<(), Error> {
        let volume = self.volumes.get_mut(&id).ok_or_else(|| missing(id))?;
        let mut ledger = Ledger { volume: id, blocks: &mut self.blocks, touched, compacting: false };
        for ino in inos {
            volume.files.free(*ino, |span| ledger.release(span));
            volume.locks.remove(ino);
        }
        Ok(())
    }

    fn mutate(&mut self, client: ClientId, mutation: &Mutation, touched: &mut Vec<BlockId>) -> Result<(), Error> {
        let session = self.sessions.get_mut(&client).ok_or_else(|| missing(client))?;
        let id = session.volume;
        let Volume { files, locks, .. } = self.volumes.get_mut(&id).ok_or_else(|| missing(id))?;
        session.applied = mutation.sequence;
        let mut ledger = Ledger { volume: id, blocks: &mut self.blocks, touched, compacting: false };
        let mut sealed = Vec::new();
        for change in &mutation.changes {
            match change {
                Change::Create { ino, attr, target } => {
                    files.set_attr(*ino, *attr);
                    if let Some(target) = target {
                        files.targets.insert(*ino, target.clone());
                    }
                }
                Change::SetAttr { ino, attr } => files.set_attr(*ino, *attr),
                Change::SetEntry { dir, name, ino } => files.set_entry(*dir, name, *ino),
                Change::SetXattr { ino, name, value } => files.set_xattr(*ino, name, value.as_ref()),
                Change::Map { ino, extent } => ledger.map(files, *ino, *extent),
                Change::Unmap { ino, start, end } => files.unmap(*ino, *start..*end, |span| ledger.release(span)),
                Change::Lock { ino, lock } => locks.entry(*ino).or_default().lock(*lock),
                Change::Unlock { ino, owner, first, last } => {
                    let table = locks.entry(*ino).or_default();
                    table.unlock(*owner, *first, *last);
                    if table.0.is_empty() {
                        locks.remove(ino);
                    }
                }
                Change::Seal { block } => sealed.push(*block),
            }
        }
        sealed.into_iter().for_each(|block| self.seal(client, block, touched));
        Ok(())
    }

    /// Turns the state in a backup into one that can serve: its clients are long gone, and have written more since.
    pub fn prepare_restored(&mut self) -> Result<(), Error> {
        /// Past the block ids and serials that were given out after the backup, whatever the clock says.
        const GAP: u64 = 1 << 32;
        let next = self.next_block_id().saturating_add(GAP);
        self.issued.push(next..next);
        self.unknown.extend(self.leased.iter().map(|&(id, _)| id));
        let ends = self.sessions.keys().map(|&client| Record::End { client });
        for record in ends.chain([Record::Abandon { client: COMPACTOR }]).collect::<Vec<_>>() {
            self.apply(&record, &mut Vec::new())?;
        }
        for volume in self.volumes.values_mut() {
            volume.next_serial = volume.next_serial.saturating_add(GAP);
        }
        Ok(())
    }
}
