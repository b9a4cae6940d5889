//! Reads the block table of format 1, in which each record listed the block's users.

use std::collections::BTreeMap;
use std::sync::Arc;

use drover_model::{BlockId, NodeId, VolumeId};
use serde::{Deserialize, Serialize};

use super::{Block, Db, Uses};

#[derive(Clone, Serialize, Deserialize)]
pub struct OldBlock {
    writer: VolumeId,
    len: u32,
    sealed: bool,
    replaced: bool,
    holders: Arc<[NodeId]>,
    users: Vec<(VolumeId, u64)>,
}

/// An image has its volumes after its blocks, so their uses wait here.
#[derive(Default)]
pub struct Migration(BTreeMap<VolumeId, Uses>);

impl Migration {
    pub fn block(&mut self, id: BlockId, old: &OldBlock) -> Block {
        let OldBlock { writer, len, sealed, replaced, .. } = *old;
        for &(user, bytes) in old.users.iter().filter(|&&(user, bytes)| bytes > 0 || user != writer) {
            self.0.entry(user).or_default().insert(id, bytes);
        }
        Block { writer, len, sealed, replaced, holders: old.holders.clone(), family: 0, since: 0 }
    }

    pub fn finish(self, db: &mut Db) {
        for (id, uses) in self.0 {
            let Some(volume) = db.volumes.get_mut(&id) else { continue };
            for &(block, _) in uses.iter() {
                db.blocks.get_mut(block).into_iter().for_each(|block| block.family = volume.files.family());
            }
            volume.uses = uses;
        }
    }
}
