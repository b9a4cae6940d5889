//! When the trash gives things up: after their time, when it would outgrow the catalog's memory, and when space is short.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use drover_model::VolumeId;

use super::Live;
use crate::db::trash::{NAME_WEIGHT, Removal};
use crate::db::{Db, Record, Status, Volume};

/// The most removals, and volumes, that are given up with the lock held once.
const REMOVALS_PER_STEP: usize = 16_384;
const REMOVALS_PER_VOLUME: usize = 256;
/// The trash may make the catalog take this much more memory than volumes have taken before.
const SPARE_WEIGHT: usize = 1_000_000 * NAME_WEIGHT;
const MAX_DELETED_VOLUMES: usize = 10_000;
/// The clock is stored at least this often. A crash loses the rest, which only keeps the trash longer.
const CLOCK_SECONDS: u64 = 60;

pub struct Expiry {
    /// The catalog's clock when this run began.
    opened: u64,
    /// When to look next.
    due: u64,
    /// The most that volumes have weighed at once.
    peak: usize,
    pub spare_weight: usize,
}

/// The weight of the volumes, and of their trash. Snapshots add next to no memory.
fn weigh(db: &Db) -> (usize, usize) {
    let volumes = db.volumes.iter().filter(|(_, volume)| !volume.spec.snapshot);
    volumes.fold((0, 0), |(live, removed), (&id, Volume { files, trash, .. })| {
        (live + files.entries.len() * NAME_WEIGHT + files.extents.len(), removed + db.trash_weight(id, trash))
    })
}

/// When the oldest thing that the trash has of a volume was deleted. Its files were deleted before it was.
fn oldest(volume: &Volume) -> Option<u64> {
    let whole = if let Status::Deleted(at) = volume.standing.status { Some(at) } else { None };
    volume.trash.oldest().map(|(_, removal)| removal.at).or(whole)
}

impl Expiry {
    pub fn of(db: &Db) -> Self {
        let (live, removed) = weigh(db);
        let peak = live + removed.saturating_sub(SPARE_WEIGHT);
        Self { opened: db.counters.clock, due: 0, peak, spare_weight: SPARE_WEIGHT }
    }
}

/// What has been given up in one step.
#[derive(Default)]
pub struct GivenUp {
    removals: usize,
    weight: usize,
    pub bytes: u64,
}

impl GivenUp {
    /// Whether the step has done all that one may, so that there may be more to do.
    pub fn is_full(&self) -> bool {
        self.removals >= REMOVALS_PER_STEP
    }
}

impl Live {
    /// The seconds for which the catalog has served, in all its runs.
    pub fn clock(&self) -> u64 {
        self.trash.opened.saturating_add(self.now.as_secs())
    }

    /// Stores the clock if the stored one is `behind` by so many seconds.
    pub(super) fn store_clock(&mut self, behind: u64) {
        if self.clock() - self.db.counters.clock >= behind {
            self.log_own(Record::Clock { seconds: self.clock() });
        }
    }

    /// The latest first.
    pub fn deleted_volumes(&self) -> Vec<(u64, VolumeId)> {
        let deleted = self.db.volumes.iter().filter_map(|(&id, volume)| match volume.standing.status {
            Status::Deleted(at) => Some((at, volume.standing.order, id)),
            Status::Named | Status::Bin => None,
        });
        let mut deleted: Vec<_> = deleted.collect();
        deleted.sort_unstable();
        deleted.into_iter().rev().map(|(at, _, id)| (at, id)).collect()
    }

    /// What the trash holds of a volume: its deleted files, and all of it if it is deleted.
    pub fn trash_bytes(&self, id: VolumeId) -> u64 {
        let (Some(volume), Some(state)) = (self.db.volumes.get(&id), self.volumes.get(&id)) else { return 0 };
        let own = match volume.standing.status {
            Status::Bin => return 0,
            Status::Deleted(_) => volume.files.used_bytes,
            Status::Named if volume.trash.removals.len() > 0 => state.reclaimable_bytes,
            Status::Named => 0,
        };
        own.saturating_add(self.db.bin(id).map_or(0, |bin| bin.files.used_bytes))
    }

    /// Gives up a volume's oldest removals for as long as `goes` says so.
    pub fn purge(&mut self, id: VolumeId, step: &mut GivenUp, goes: impl Fn(u64, &Removal, &GivenUp) -> bool) {
        let mut end = None;
        for (number, removal) in self.db.volumes.get(&id).iter().flat_map(|volume| volume.trash.removals.iter()) {
            if step.is_full() || !goes(*number, removal, step) {
                break;
            }
            (step.removals, end) = (step.removals + 1, Some(number + 1));
            step.bytes = step.bytes.saturating_add(self.db.removed_bytes(id, removal));
            step.weight += self.db.removed_weight(id, removal);
        }
        end.into_iter().for_each(|end| self.log_own(Record::Purge { volume: id, end }));
    }

    /// Gives up what was deleted of a volume up to the time `until`, or less once `step` has `enough` bytes.
    fn give_up(&mut self, id: VolumeId, until: u64, enough: u64, step: &mut GivenUp) {
        self.purge(id, step, |_, removal, step| removal.at <= until && step.bytes < enough);
        let is_due = |volume: &Volume| volume.trash.oldest().is_none() && oldest(volume).is_some_and(|at| at <= until);
        if step.bytes < enough && self.db.volumes.get(&id).is_some_and(is_due) {
            step.removals += REMOVALS_PER_VOLUME;
            step.bytes = step.bytes.saturating_add(self.trash_bytes(id));
            self.delete_volume(id, true).expect("the volume was just seen");
        }
    }

    /// Whether space is on its way that nothing counts yet. More trash need not go for it.
    pub fn is_freeing_space(&self) -> bool {
        self.rescan.frees_space
    }

    /// Gives up about `bytes` of the trash of `volumes`, the oldest first, or as much as one step may.
    pub fn give_up_oldest(&mut self, volumes: &[VolumeId], bytes: u64) -> GivenUp {
        let turn = |live: &Self, id| Some(Reverse((oldest(live.db.volumes.get(&id)?)?, id)));
        let mut queue: BinaryHeap<_> = volumes.iter().filter_map(|&id| turn(self, id)).collect();
        let (mut step, asked) = (GivenUp::default(), self.rescan.asked);
        while let Some(Reverse((at, id))) = queue.pop().filter(|_| step.bytes < bytes && !step.is_full()) {
            self.give_up(id, queue.peek().map_or(u64::MAX, |Reverse((next, _))| at.max(*next)), bytes, &mut step);
            queue.extend(turn(self, id));
        }
        self.rescan.frees_space |= self.rescan.asked != asked;
        step
    }

    pub(super) fn expire_trash(&mut self) {
        let now = self.clock();
        if now < self.trash.due {
            return;
        }
        self.store_clock(CLOCK_SECONDS);
        let expired = self.db.volumes.iter().filter_map(|(&id, volume)| {
            let at = oldest(volume)?;
            // The clock counts whole seconds.
            let until = match self.db.retention(volume) {
                0 => u64::MAX,
                seconds => now.checked_sub(seconds.saturating_add(1))?,
            };
            (at <= until).then_some((id, until))
        });
        let mut step = GivenUp::default();
        for (id, until) in expired.collect::<Vec<_>>() {
            if !step.is_full() {
                self.give_up(id, until, u64::MAX, &mut step);
            }
        }
        if self.db.volumes.len() - self.db.names.len() > MAX_DELETED_VOLUMES {
            for (_, id) in self.deleted_volumes().into_iter().skip(MAX_DELETED_VOLUMES).rev() {
                if !step.is_full() {
                    self.give_up(id, u64::MAX, u64::MAX, &mut step);
                }
            }
        }
        let (live, removed) = weigh(&self.db);
        self.trash.peak = self.trash.peak.max(live);
        let excess = (live + removed).saturating_sub(self.trash.peak + self.trash.spare_weight);
        // From the volume that has the most, so that one job's scratch files push out nobody else's slip.
        let fullest = || self.db.volumes.iter().max_by_key(|&(&id, volume)| self.db.trash_weight(id, &volume.trash));
        if let Some((&id, _)) = (excess > 0).then(fullest).flatten() {
            let end = step.weight + excess;
            self.purge(id, &mut step, |_, _, step| step.weight < end);
        }
        self.trash.due = now + u64::from(!step.is_full());
    }
}
