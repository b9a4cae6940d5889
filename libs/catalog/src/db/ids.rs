//! Which block ids are out.
//!
//! Each run of a catalog counts up from a place of its own, drawn at random from 2^63. So neither a clock, nor a
//! restore, nor an old copy of the engine's files can lead it to an id that was used before.

use std::ops::Range;

use drover_model::BlockId;
use serde::{Deserialize, Serialize};

use super::Db;

/// The ids below this are those of format 1, which followed the clock.
pub const FIRST_DRAWN_ID: u64 = 1 << 63;

/// Ranges of ids, in order and apart.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct IdSet(Vec<Range<u64>>);

impl IdSet {
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| last.end)
    }

    pub fn overlaps(&self, ids: &Range<u64>) -> bool {
        let later = self.0[self.0.partition_point(|range| range.end <= ids.start)..].iter();
        later.take_while(|range| range.start < ids.end).any(|range| !range.is_empty())
    }

    pub fn contains(&self, id: BlockId) -> bool {
        self.overlaps(&(id.0..id.0.saturating_add(1)))
    }

    pub fn add(&mut self, ids: Range<u64>) {
        if ids.is_empty() {
            return;
        }
        let first = self.0.partition_point(|range| range.end < ids.start);
        let met = self.0[first..].iter().take_while(|range| range.start <= ids.end);
        let (count, whole) = met.fold((0, ids.clone()), |(count, whole), range| {
            (count + 1, whole.start.min(range.start)..whole.end.max(range.end))
        });
        self.0.splice(first..first + count, [whole]);
    }

    pub fn add_all(&mut self, other: &Self) {
        other.0.iter().for_each(|ids| self.add(ids.clone()));
    }

    pub fn is_sound(&self) -> bool {
        self.0.iter().all(|range| range.start <= range.end) && self.0.is_sorted_by(|a, b| a.end <= b.start)
    }
}

impl Db {
    /// Whether this catalog gave the id out, and knows what became of it, or has given it up.
    pub fn was_issued(&self, id: BlockId) -> bool {
        self.disowns_all || (self.issued.contains(id) && !self.unknown.contains(&id))
    }

    /// `count` ids that neither this catalog nor one that it replaced has given out: those from `first` on if they will
    /// do, and else from a place that `draw` picks.
    pub fn unused_ids(&self, mut first: u64, count: u64, mut draw: impl FnMut() -> u64) -> Range<u64> {
        loop {
            let ids = first..first.saturating_add(count);
            let taken = self.issued.overlaps(&ids) || self.counters.replaced_ids.overlaps(&ids);
            if first >= FIRST_DRAWN_ID && ids.end < u64::MAX && !taken {
                return ids;
            }
            first = draw() | FIRST_DRAWN_ID;
        }
    }

    /// Makes the ids of other histories this one's, so that their blocks are garbage.
    pub(super) fn disown(&mut self, ids: &IdSet) {
        self.issued.add(0..FIRST_DRAWN_ID);
        self.issued.add_all(&std::mem::take(&mut self.counters.replaced_ids));
        self.issued.add_all(ids);
        self.unknown.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_of_ranges_agrees_with_a_set_of_ids() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut set, mut model) = (IdSet::default(), BTreeSet::new());
        for _ in 0..150 {
            let start = rng.u64(..600);
            let ids = start..start + rng.u64(1..9);
            assert_eq!(set.overlaps(&ids), model.range(ids.clone()).next().is_some());
            set.add(ids.clone());
            model.extend(ids);
            assert!(set.0.is_sorted_by(|a, b| a.end < b.start));
        }
        assert!((0..700).all(|id| set.contains(BlockId(id)) == model.contains(&id)));
    }

    #[test]
    fn a_draw_that_meets_ids_of_this_or_a_replaced_history_is_passed_over() {
        let (mut db, at) = (Db::default(), |offset| FIRST_DRAWN_ID + offset);
        db.issued.add(at(100)..at(200));
        db.counters.replaced_ids.add(at(300)..at(400));
        let mut draws = [95, 399, u64::MAX - 3, 400].into_iter();
        assert_eq!(db.unused_ids(0, 10, || draws.next().unwrap()), at(400)..at(410));
        assert_eq!(db.unused_ids(at(200), 100, || unreachable!()), at(200)..at(300));
    }
}
