//! The latest changes to the block table, for a follower that keeps a copy of it.

use std::collections::VecDeque;

use drover_model::BlockId;

use super::Live;
use crate::{BlockChanges, BlockCursor};

const CAPACITY: usize = 1 << 18;

#[derive(Default)]
pub struct Feed {
    ids: VecDeque<BlockId>,
    dropped: u64,
}

impl Feed {
    pub fn push(&mut self, id: BlockId) {
        if self.ids.len() == CAPACITY {
            self.ids.pop_front();
            self.dropped += 1;
        }
        self.ids.push_back(id);
    }

    pub fn end(&self) -> BlockCursor {
        BlockCursor(self.dropped + self.ids.len() as u64)
    }
}

impl Live {
    pub fn block_changes(&self, cursor: BlockCursor) -> Option<BlockChanges> {
        let skip = usize::try_from(cursor.0.checked_sub(self.feed.dropped)?).ok()?;
        let mut ids: Vec<BlockId> = self.feed.ids.iter().skip(skip).copied().collect();
        ids.sort_unstable();
        ids.dedup();
        let mut changes = BlockChanges { changed: Vec::new(), removed: Vec::new(), next: self.feed.end() };
        for id in ids {
            match self.db.block_info(id) {
                Some(block) => changes.changed.push(block),
                // It comes again once its removal is durable.
                None if self.is_unsettled(id) => {}
                None => changes.removed.push(id),
            }
        }
        Some(changes)
    }
}
