//! The blocks that this node's unsent changes point into.
//!
//! Once a session is given up, the catalog takes those blocks for garbage. The copies on this node are then all that
//! its changes can be made anew from, so the node must not delete them.

use std::path::Path;
use std::sync::Arc;

use drover_model::{BlockId, Change, Mutation, VolumeId};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::journal::Recovered;

pub fn blocks_of(mutation: &Mutation) -> impl Iterator<Item = BlockId> + '_ {
    mutation.changes.iter().filter_map(|change| match change {
        Change::Map { extent, .. } => Some(extent.span.block),
        _ => None,
    })
}

/// Those of one volume.
#[derive(Default)]
pub struct Named {
    /// Each with the last mutation of this session that names it.
    current: Mutex<FxHashMap<BlockId, u64>>,
}

impl Named {
    pub fn hold(&self, mutation: &Mutation) {
        blocks_of(mutation).for_each(|block| _ = self.current.lock().insert(block, mutation.sequence));
    }

    pub fn release(&self, applied: u64) {
        self.current.lock().retain(|_, sequence| *sequence > applied);
    }
}

/// Those of all volumes on a node.
#[derive(Clone, Default)]
pub struct UnsentBlocks(Arc<Mutex<FxHashMap<VolumeId, Arc<Named>>>>);

impl UnsentBlocks {
    /// Starts with what an earlier process left in `mounts`, which has a directory for each volume.
    pub fn find(mounts: &Path) -> Self {
        let this = Self::default();
        for (volume, dir) in crate::journal::list(mounts).unwrap_or_default() {
            let named = Named::default();
            // Opening the volume reports a journal that cannot be read.
            let journal = Recovered::read(&dir, None).unwrap_or_default();
            journal.into_records().for_each(|(record, _)| named.hold(&record.mutation));
            this.follow(volume, Some(Arc::new(named)));
        }
        this
    }

    pub fn contains(&self, block: BlockId) -> bool {
        self.0.lock().values().any(|named| named.current.lock().contains_key(&block))
    }

    pub(crate) fn follow(&self, volume: VolumeId, named: Option<Arc<Named>>) {
        match named {
            Some(named) => self.0.lock().insert(volume, named),
            None => self.0.lock().remove(&volume),
        };
    }
}
