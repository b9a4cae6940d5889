//! What each record does to the state. The same code runs live and in replay.

use drover_model::{BlockId, Change, ClientId, Ino, Mutation, NameSeed, VolumeId};

use super::blocks::Ledger;
use super::trash::{Removal, bin_of};
use super::{COMPACTOR, Db, Files, Record, SUPERSEDED, Session, Standing, Status, Volume, VolumeSpec, missing, secret};
use crate::Error;

/// A session keeps this many ranges of inode serials. The oldest is long used up by then.
const MAX_SERIAL_RANGES: usize = 1024;
const MAX_IDS_PER_LEASE: u64 = 4096;

impl Db {
    /// Applies a record that was checked when it was made, and adds the blocks that it changes to `touched`, but not
    /// those that only gain or lose a whole volume as a user. An error means that the record does not belong to this
    /// state.
    pub fn apply(&mut self, record: &Record, touched: &mut Vec<BlockId>) -> Result<(), Error> {
        match record {
            Record::CreateVolume { volume, spec, source, seed } => {
                self.create_volume(*volume, spec, *source, *seed, touched)?;
            }
            Record::UpdateVolume { volume, spec } => {
                self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?.spec = spec.clone();
            }
            Record::DeleteVolume { volume } => {
                self.take_volume(*volume).ok_or_else(|| missing(volume))?;
                self.take_volume(bin_of(*volume));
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
                if ids.is_empty() || ids.end - ids.start > MAX_IDS_PER_LEASE || self.issued.overlaps(ids) {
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
                    self.forget(block);
                    touched.push(block);
                }
            }
            Record::Repoint { volume, ino, extents } => {
                let found = self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?;
                let (files, mut ledger) = found.ledger(*volume, &mut self.blocks, touched);
                let attr = files.inodes.get_mut(*ino).ok_or_else(|| missing(ino))?;
                attr.version = attr.version.saturating_add(1);
                ledger.compacting = true;
                extents.iter().for_each(|&extent| ledger.map(files, *ino, extent));
            }
            Record::CompactionEnded { block } => self.seal(COMPACTOR, *block, touched),
            Record::BackedUp { made } => self.backed_up = Some(*made),
            Record::DisownUnknown => {
                self.issued.add(0..self.issued.end());
                self.unknown.clear();
            }
            Record::Disown { ids } => self.disown(ids),
            Record::Clock { seconds } => self.counters.clock = *seconds,
            Record::Retention { policy, seconds: 0 } => drop(self.counters.retention.remove(policy)),
            Record::Retention { policy, seconds } => drop(self.counters.retention.insert(policy.clone(), *seconds)),
            Record::TrashVolume { volume: id } => {
                let mut volume = self.take_volume(*id).ok_or_else(|| missing(id))?;
                volume.standing.status = Status::Deleted(self.counters.clock);
                self.add_volume(*id, volume);
            }
            Record::Undelete { volume: id, name } => {
                let mut volume = self.take_volume(*id).ok_or_else(|| missing(id))?;
                (volume.spec.name, volume.standing.status) = (name.clone(), Status::Named);
                volume.standing.scheduled_from = None;
                self.add_volume(*id, volume);
            }
            Record::Scheduled { snapshot, source } => {
                self.volumes.get_mut(snapshot).ok_or_else(|| missing(snapshot))?.standing.scheduled_from =
                    Some(*source);
            }
            Record::Purge { volume, end } => self.purge(*volume, *end, touched)?,
            Record::ReserveSerials { volume, end } => {
                self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?.next_serial = *end;
            }
            Record::Undo { volume, undos, now } => {
                undos.iter().for_each(|&undo| _ = self.undo(*volume, undo, *now, touched));
            }
            Record::GiveToGroup { volume, group, inos, now } => {
                let files = &mut self.volumes.get_mut(volume).ok_or_else(|| missing(volume))?.files;
                inos.iter().for_each(|&ino| files.give_to_group(ino, *group, *now));
            }
        }
        Ok(())
    }

    fn create_volume(
        &mut self,
        id: VolumeId,
        spec: &VolumeSpec,
        source: Option<VolumeId>,
        seed: NameSeed,
        touched: &mut Vec<BlockId>,
    ) -> Result<(), Error> {
        let mut volume = match source {
            None => Volume::new(spec.clone(), Files::new(seed, spec.created), Ino::ROOT.serial() + 1),
            Some(source) => {
                let origin = self.volumes.get(&source).ok_or_else(|| missing(source))?;
                Volume {
                    uses: origin.uses.clone(),
                    ..Volume::new(spec.clone(), origin.files.clone(), origin.next_serial)
                }
            }
        };
        volume.standing =
            Standing { order: self.counters.volumes_made, made: self.counters.clock, ..Standing::default() };
        self.counters.volumes_made = self.counters.volumes_made.saturating_add(1);
        let orphans: Vec<Ino> = volume.files.orphans.iter().copied().collect();
        self.add_volume(id, volume);
        // Nobody has them open in the copy.
        self.free(id, &orphans, touched)
    }

    fn free(&mut self, id: VolumeId, inos: &[Ino], touched: &mut Vec<BlockId>) -> Result<(), Error> {
        inos.iter().for_each(|&ino| self.keep_in_bin(id, ino, touched));
        let volume = self.volumes.get_mut(&id).ok_or_else(|| missing(id))?;
        inos.iter().for_each(|ino| drop(volume.locks.remove(ino)));
        let (files, mut ledger) = volume.ledger(id, &mut self.blocks, touched);
        inos.iter().for_each(|&ino| files.free(ino, |span| ledger.release(span)));
        Ok(())
    }

    fn mutate(&mut self, client: ClientId, mutation: &Mutation, touched: &mut Vec<BlockId>) -> Result<(), Error> {
        let session = self.sessions.get_mut(&client).ok_or_else(|| missing(client))?;
        let id = session.volume;
        let Volume { spec, files, locks, uses, trash, .. } = self.volumes.get_mut(&id).ok_or_else(|| missing(id))?;
        session.applied = mutation.sequence;
        let mut ledger = Ledger::new(id, true, uses, &mut self.blocks, touched);
        let is_moved = |moved| {
            mutation.changes.iter().any(|change| matches!(change, Change::SetEntry { ino, .. } if *ino == Some(moved)))
        };
        let mut sealed = Vec::new();
        for change in &mutation.changes {
            match change {
                Change::Create { ino, attr, target } => {
                    files.set_attr(*ino, attr.newborn());
                    if let Some(target) = target {
                        files.targets.insert(*ino, target.clone());
                    }
                }
                Change::SetAttr { ino, attr } => files.set_attr(*ino, *attr),
                Change::SetEntry { dir, name, ino } => {
                    let removed = files.set_entry(*dir, name, *ino).filter(|old| !is_moved(old.ino));
                    if let Some(old) = removed.filter(|_| self.counters.retention.contains_key(&spec.policy)) {
                        let (at, entries) = (self.counters.clock, files.inodes.get(*dir).map_or(0, |attr| attr.size));
                        trash.note(
                            self.counters.removals,
                            Removal { dir: *dir, name: old.name, ino: old.ino, at, entries },
                        );
                        self.counters.removals = self.counters.removals.saturating_add(1);
                    }
                }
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
                Change::Merge { .. } | Change::Append { .. } => {
                    return Err(Error::Damaged("a record has a change that is never stored".into()));
                }
            }
        }
        sealed.into_iter().for_each(|block| self.seal(client, block, touched));
        Ok(())
    }

    /// Turns the state in a backup into one that can serve: its clients are long gone, and have written more since.
    pub fn prepare_restored(&mut self) -> Result<(), Error> {
        self.unknown.extend(self.leased.iter().map(|&(id, _)| id));
        let ends = self.sessions.keys().map(|&client| Record::End { client });
        for record in ends.chain([Record::Abandon { client: COMPACTOR }]).collect::<Vec<_>>() {
            self.apply(&record, &mut Vec::new())?;
        }
        // Past the serials that were given out after the backup, and away from those of another restore of it.
        let gap = (1 << 32) + secret() % (1 << 40);
        for volume in self.volumes.values_mut() {
            volume.next_serial = volume.next_serial.saturating_add(gap);
        }
        Ok(())
    }

    /// Keeps a restored state from giving out any id that the one which it replaces has.
    pub fn succeed(&mut self, replaced: &Self) {
        self.counters.replaced_ids.add_all(&replaced.issued);
        self.counters.replaced_ids.add_all(&replaced.counters.replaced_ids);
        for (id, volume) in &mut self.volumes {
            volume.next_serial = volume.next_serial.max(replaced.volumes.get(id).map_or(0, |old| old.next_serial));
        }
        if replaced.cluster != self.cluster && replaced.volumes.values().all(|it| it.files.inodes.len() <= 1) {
            self.settings.insert(SUPERSEDED.into(), replaced.cluster.to_string().as_bytes().into());
        }
    }
}
