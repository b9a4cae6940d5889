//! Looks again at the blocks that have gained or lost a whole volume as a user. It takes few at a time, so that a
//! snapshot or a deletion holds the lock no longer for a large volume than for a small one.

use drover_model::BlockId;
use rustc_hash::FxHashSet;

use super::{Live, Position};
use crate::db::{Family, Uses};

/// The most lookups, of one block in one volume, that one step causes.
const LOOKUPS_PER_STEP: usize = 32_768;
/// The most records of other families that one step passes over.
const RECORDS_PER_STEP: usize = 262_144;

/// A pass over the block table.
#[derive(Default)]
pub struct Rescan {
    /// Those that the pass under way is for.
    families: FxHashSet<Family>,
    next: BlockId,
    waiting: FxHashSet<Family>,
    /// The record that last asked for a pass.
    pub asked: Position,
    /// A volume was given up for its space, and not all of its blocks are known to be dead yet.
    pub frees_space: bool,
    /// That was so when the pass under way began.
    began_freeing: bool,
}

impl Live {
    pub(super) fn review_users(&mut self, family: Family, uses: Uses) {
        let Some(most) = LOOKUPS_PER_STEP.checked_div(uses.len()) else { return };
        if self.db.family_members(family, 0).take(most).count() < most {
            self.note_blocks(uses.iter().map(|&(id, _)| id).collect());
        } else {
            self.rescan.waiting.insert(family);
            self.rescan.asked = self.logged;
        }
    }

    pub(super) fn rescan_users(&mut self) {
        if self.rescan.families.is_empty() {
            // What asked for the pass must be durable before anybody acts on it.
            if self.rescan.waiting.is_empty() || self.durable < self.rescan.asked {
                return;
            }
            (self.rescan.families, self.rescan.next) = (std::mem::take(&mut self.rescan.waiting), BlockId(0));
            self.rescan.began_freeing = self.rescan.frees_space;
        }
        let (mut dead, mut lookups, mut next) = (Vec::new(), 0, None);
        for (passed, (id, block)) in self.db.blocks.starting_at(self.rescan.next).enumerate() {
            if passed == RECORDS_PER_STEP || lookups >= LOOKUPS_PER_STEP {
                next = Some(*id);
                break;
            }
            if self.rescan.families.contains(&block.family) {
                lookups += 1 + self.db.family_members(block.family, block.since).count();
                if self.db.is_dead(*id) { dead.push(*id) } else { self.feed.push(*id) }
            }
        }
        match next {
            Some(next) => self.rescan.next = next,
            None => {
                self.rescan.families.clear();
                self.rescan.frees_space &= !std::mem::replace(&mut self.rescan.began_freeing, false);
            }
        }
        self.note_blocks(dead);
        self.settle_blocks();
    }
}
