//! The blocks that this node's unsent changes point into, the leases that they need, and the space that they will take.
//!
//! Once a session is given up, the catalog takes those blocks for garbage. The copies on this node are then all that
//! its changes can be made anew from, so the node must not delete them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use drover_model::{BlockId, Mutation, NameSeed, VolumeId};
use drover_proto::session::{FromClient, Key, Level, MAX_KEPT_BLOCKS};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::given_up::GivenUp;
use super::handles::Saved;
use super::journal::{self, Record, Recovered};
use crate::mutation::{blocks_of, leases_of};

/// Has the catalog keep these blocks and no others. A copied file may be all that is left of one that was overwritten.
pub fn keep(blocks: impl Iterator<Item = BlockId>) -> FromClient {
    FromClient::Keep(BTreeSet::from_iter(blocks).into_iter().take(MAX_KEPT_BLOCKS).collect())
}

/// Has the catalog keep the space that these changes were promised, if it is of a `revision` that can.
pub fn charge<'a>(revision: u32, unsent: impl Iterator<Item = &'a Record>) -> Option<FromClient> {
    let bytes = unsent.map(|record| record.mutation.charged_bytes).fold(0, u64::saturating_add);
    (revision >= 2 && bytes > 0).then_some(FromClient::UnsentCharge(bytes))
}

/// What a new connection must reclaim for these changes, and for the files that are `open`.
pub fn leases<'a>(
    unsent: impl Iterator<Item = &'a Record>,
    open: impl Iterator<Item = Saved>,
    (seed, revision): (NameSeed, u32),
) -> Vec<(Key, Level)> {
    let (mut needed, held) = (BTreeMap::<Key, Level>::new(), open.map(|saved| (Key::Inode(saved.ino), saved.level())));
    for (key, level) in held.chain(unsent.flat_map(|record| leases_of(&record.mutation, seed))) {
        let level = level.at_revision(revision);
        needed.entry(key).and_modify(|known| *known = level.max(*known)).or_insert(level);
    }
    needed.into_iter().collect()
}

/// Those of one volume.
#[derive(Default)]
pub struct PinnedBlocks {
    /// Each with the last mutation of this session that names it.
    current: Mutex<FxHashMap<BlockId, u64>>,
    /// Those of sessions that were given up.
    earlier: Mutex<FxHashSet<BlockId>>,
}

impl PinnedBlocks {
    pub fn of(journal: &Recovered, given_up: &[Arc<GivenUp>]) -> Arc<Self> {
        let this = Self::default();
        journal.records().for_each(|record| this.hold(&record.mutation));
        this.keep_only(given_up.iter().flat_map(|saved| saved.blocks()));
        Arc::new(this)
    }

    /// Says which blocks of earlier sessions are still needed.
    pub fn keep_only(&self, blocks: impl Iterator<Item = BlockId>) {
        *self.earlier.lock() = blocks.collect();
    }

    pub fn hold(&self, mutation: &Mutation) {
        blocks_of(mutation).for_each(|block| _ = self.current.lock().insert(block, mutation.sequence));
    }

    pub fn release(&self, applied: u64) {
        self.current.lock().retain(|_, sequence| *sequence > applied);
    }
}

/// Those of all volumes on a node.
#[derive(Clone, Default)]
pub struct UnsentBlocks(Arc<Mutex<FxHashMap<VolumeId, Arc<PinnedBlocks>>>>);

impl UnsentBlocks {
    /// Starts with what an earlier process left in `mounts`, which has a directory for each volume.
    pub fn find(mounts: &Path) -> Self {
        let this = Self::default();
        for (volume, dir) in journal::list(mounts).unwrap_or_default() {
            // Opening the volume reports what cannot be read.
            let journal = Recovered::read(&dir, None).unwrap_or_default();
            this.follow(volume, Some(PinnedBlocks::of(&journal, &GivenUp::read_all(&dir, None).unwrap_or_default())));
        }
        this
    }

    pub fn contains(&self, block: BlockId) -> bool {
        // A block moves from the first set to the second, and is in both on its way.
        let has = |pinned: &Arc<PinnedBlocks>| {
            pinned.current.lock().contains_key(&block) || pinned.earlier.lock().contains(&block)
        };
        self.0.lock().values().any(has)
    }

    pub(crate) fn follow(&self, volume: VolumeId, pinned: Option<Arc<PinnedBlocks>>) {
        match pinned {
            Some(pinned) => self.0.lock().insert(volume, pinned),
            None => self.0.lock().remove(&volume),
        };
    }
}
