//! Frees the inodes that have no name and no holder, and the blocks that have no live bytes.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::planted::Bug;
use drover_model::{BlockId, Ino, VolumeId};
use drover_proto::session::Key;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Live, Position};
use crate::Error;
use crate::db::{Db, KEPT, Kept, Record};
use crate::metrics::METRICS;

/// The most inodes of one volume, or blocks, that one tick frees. It bounds the record, and the time under the lock.
const FREED_PER_TICK: usize = 16_384;
/// While space is short, a dead block has this part of its grace. A reader that misses it looks its extents up again.
const SHORT_GRACE_ONE_IN: u32 = 25;

#[derive(Default)]
pub struct BlockState {
    /// Blocks whose last change is not yet durable.
    unsettled: FxHashMap<BlockId, Position>,
    /// Dead blocks, with the time since.
    dying: BTreeMap<BlockId, Duration>,
    /// Those of them that a client has had kept, with the last time that it did. Their wait starts over from then.
    wanted: FxHashMap<BlockId, Duration>,
    /// Blocks that changed too lately to be compacted, with the times of the first and the last change.
    recent: FxHashMap<BlockId, (Duration, Duration)>,
    kept: Kept,
}

impl BlockState {
    pub fn of(db: &Db) -> Self {
        let unused = db.blocks.keys_where(|id, _| db.is_dead(id));
        let dying = unused.into_iter().map(|id| (id, Duration::ZERO)).collect();
        Self { dying, kept: Kept::of(db), ..Self::default() }
    }
}

impl Live {
    pub(super) fn note_blocks(&mut self, touched: Vec<BlockId>) {
        for id in touched {
            self.blocks.unsettled.insert(id, self.logged);
        }
    }

    pub(super) fn is_unsettled(&self, id: BlockId) -> bool {
        self.blocks.unsettled.contains_key(&id)
    }

    /// Acts on the changes to blocks that have become durable.
    pub(super) fn settle_blocks(&mut self) {
        let BlockState { unsettled, dying, recent, .. } = &mut self.blocks;
        unsettled.retain(|&id, position| {
            let settled = *position <= self.durable;
            // A busy block is never settled, and its follower must hear of it all the same.
            self.feed.push(id);
            if settled {
                recent.entry(id).or_insert((self.now, self.now)).1 = self.now;
                if self.db.is_dead(id) {
                    dying.insert(id, self.now);
                } else {
                    dying.remove(&id);
                }
            }
            !settled
        });
        unsettled.shrink_to(256);
    }

    pub fn is_garbage(&self, id: BlockId) -> bool {
        let is_known = self.db.blocks.contains(id) || self.db.leased.contains(id) || self.is_unsettled(id);
        self.db.was_issued(id) && !is_known && !self.blocks.kept.contains(id) && !Bug::KeptGarbage.is_planted()
    }

    /// The blocks that changed lately, each with whether it has been changing for long.
    pub fn hot_blocks(&self) -> FxHashMap<BlockId, bool> {
        let is_long_ago = |at: Duration| self.now - at >= self.config.compaction_quiet;
        let lately = self.blocks.recent.iter().filter(|&(_, &(_, last))| !is_long_ago(last));
        let lately = lately.map(|(&id, &(first, _))| (id, is_long_ago(first)));
        self.blocks.unsettled.keys().map(|&id| (id, false)).chain(lately).collect()
    }

    /// Those that stay so that a restore can be undone.
    pub fn saved_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.blocks.kept.blocks.iter().map(|&(id, _)| id)
    }

    /// The last of the backups that they stay for.
    pub fn kept_for(&self) -> Option<&str> {
        Some(self.blocks.kept.name.as_str()).filter(|name| !name.is_empty())
    }

    pub fn release_kept(&mut self) -> Result<(), Error> {
        self.blocks.kept = Kept::default();
        self.put_settings(vec![(KEPT.into(), None)])
    }

    /// Dead blocks that will go, with the time since.
    fn dying(&self) -> impl Iterator<Item = (BlockId, Duration)> {
        self.blocks.dying.iter().map(|(&id, &died)| (id, died)).filter(|&(id, _)| !self.blocks.kept.contains(id))
    }

    pub fn dying_bytes(&self, was_written_by: impl Fn(&Db, VolumeId) -> bool) -> u64 {
        let blocks = self.dying().filter_map(|(id, _)| self.db.blocks.get(id));
        blocks.filter(|block| was_written_by(&self.db, block.writer)).map(|block| u64::from(block.len)).sum()
    }

    /// Whether a dead block is kept because the last backup may point into it.
    fn is_retained(&self, id: BlockId, died: Duration) -> bool {
        self.db.backed_up.is_some()
            && self.backup_cut.is_none_or(|cut| cut <= died)
            && self.db.blocks.get(id).is_some_and(|block| block.replaced)
    }

    pub fn retained_bytes(&self) -> u64 {
        let retained = self.dying().filter(|&(id, died)| self.is_retained(id, died));
        retained.filter_map(|(id, _)| self.db.blocks.get(id)).map(|block| u64::from(block.len)).sum()
    }

    pub fn forget_dead_blocks(&mut self) {
        self.blocks.recent.retain(|_, (_, last)| self.now - *last < self.config.compaction_quiet);
        self.blocks.recent.shrink_to(256);
        METRICS.retained_bytes.set(self.retained_bytes() as i64);
        self.blocks.wanted.retain(|id, _| self.blocks.dying.contains_key(id));
        if self.blocks.dying.is_empty() {
            return;
        }
        let (kept, BlockState { dying, wanted, .. }) = (self.kept_blocks(), &mut self.blocks);
        wanted.extend(kept.iter().filter(|id| dying.contains_key(id)).map(|&id| (id, self.now)));
        // A client that is cut off, or just back, may have a copied extent to send that points into a dead block.
        let (grace, patience) = (self.config.block_grace, self.config.patience);
        let away = self.sessions.values().filter(|session| match session.is_ready() {
            true => session.replaying_since.is_some_and(|since| self.now - since < grace),
            false => self.now - session.heard < patience,
        });
        let awaited: FxHashSet<VolumeId> = away.map(|session| session.volume).collect();
        let is_awaited = |id| awaited.iter().any(|&volume| self.db.is_open_to(id, volume));
        let least_wait = if self.space_short { grace / SHORT_GRACE_ONE_IN } else { grace };
        let due = self.dying().filter(|&(id, died)| {
            // With an end, or a node that keeps coming and going would keep the space for good.
            let wait = if is_awaited(id) { grace + 2 * patience } else { least_wait };
            let since = self.blocks.wanted.get(&id).map_or(died, |&wanted| wanted.max(died));
            self.now - since >= wait && !self.is_unsettled(id) && !self.is_retained(id, died)
        });
        let blocks: Vec<BlockId> = due.map(|(id, _)| id).filter(|id| !kept.contains(id)).take(FREED_PER_TICK).collect();
        if !blocks.is_empty() {
            for id in &blocks {
                self.blocks.dying.remove(id);
            }
            self.log_own(Record::Forget { blocks });
        }
    }

    /// Starts or stops the grace of those of `inos` that have no name, by whether anybody holds them.
    pub(super) fn review_orphans(&mut self, id: VolumeId, inos: Vec<Ino>) {
        let (Some(state), Some(volume)) = (self.volumes.get_mut(&id), self.db.volumes.get(&id)) else { return };
        if !state.recovering.is_empty() {
            return;
        }
        for ino in inos {
            if let Some((_, bytes)) = state.reclaimable.remove(&ino) {
                state.reclaimable_bytes -= bytes;
            }
            if volume.files.orphans.contains(&ino) && state.leases.holders(Key::Inode(ino)).next().is_none() {
                let bytes = volume.files.charge(ino);
                state.reclaimable.insert(ino, (self.now, bytes));
                state.reclaimable_bytes += bytes;
            }
        }
    }

    pub(super) fn review_all_orphans(&mut self, id: VolumeId) {
        let orphans = self.db.volumes.get(&id).map(|volume| volume.files.orphans.iter().copied().collect());
        self.review_orphans(id, orphans.unwrap_or_default());
    }

    pub(super) fn free_reclaimable_inodes(&mut self) {
        let mut freed = Vec::new();
        for (&volume, state) in self.volumes.iter_mut().filter(|(_, state)| !state.reclaimable.is_empty()) {
            let due = state.reclaimable.extract_if(.., |_, (since, _)| self.now - *since >= self.config.inode_grace);
            let due: Vec<_> = due.take(FREED_PER_TICK).collect();
            for &(ino, (_, bytes)) in &due {
                state.reclaimable_bytes -= bytes;
                state.leases.remove_inode(ino);
            }
            if !due.is_empty() {
                freed.push((volume, due.into_iter().map(|(ino, _)| ino).collect()));
            }
        }
        for (volume, inos) in freed {
            self.log_own(Record::Free { volume, inos });
            self.advance(volume);
        }
    }
}
