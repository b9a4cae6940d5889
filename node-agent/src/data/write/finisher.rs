//! The background threads that seal the blocks which have ended, and clear committed ones from the spool.

use std::sync::Arc;

use drover_fs::UnsentBlocks;
use drover_model::{BlockId, VolumeId};

use super::block::OpenBlock;
use super::sync::Syncing;
use crate::data::cluster::ClusterState;
use crate::data::devices::{Devices, START_WAIT};
use crate::data::runtime::{Lifecycle, Workers};

/// One serves all volumes of the node.
pub struct Finisher {
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    lifecycle: Arc<Lifecycle>,
    unsent: UnsentBlocks,
    workers: Workers,
}

impl Finisher {
    pub fn new(
        cluster: &Arc<ClusterState>,
        devices: &Arc<Devices>,
        lifecycle: &Arc<Lifecycle>,
        unsent: &UnsentBlocks,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            devices: devices.clone(),
            lifecycle: lifecycle.clone(),
            unsent: unsent.clone(),
            workers: Workers::new("finish", 8),
        })
    }

    /// Has `block` made durable and sealed. `done` is called whether or not that works.
    pub(super) fn seal(
        self: &Arc<Self>,
        volume: VolumeId,
        block: Arc<OpenBlock>,
        done: impl FnOnce() + Send + 'static,
    ) {
        let this = self.clone();
        self.workers.submit(move || {
            let volume = this.cluster.volume(volume).filter(|_| !this.lifecycle.is_stopped());
            // A sync of the block tries again, and tells its caller.
            if let Some(Err(error)) = volume.map(|v| Syncing::begin(&block, &v, block.end(), true).finish()) {
                tracing::debug!(block = %block.block, %error, "cannot finish a block yet");
            }
            done();
        });
    }

    /// Removes `blocks` from the spool, and lets go of `forgotten`. Both may wait for a disk.
    pub(super) fn unspool(&self, mut blocks: Vec<BlockId>, forgotten: Vec<Arc<OpenBlock>>) {
        let spool = self.devices.spool();
        blocks.retain(|&block| spool.as_ref().is_some_and(|spool| spool.has(block)));
        if !(blocks.is_empty() && forgotten.is_empty()) {
            self.workers.submit(move || {
                // A spool that fails this is out of use, and says so.
                spool.inspect(|spool| blocks.iter().for_each(|&block| drop(spool.discard(block))));
                drop(forgotten);
            });
        }
    }

    /// Unspools all blocks of `volume` but those that unsent changes point into.
    pub(super) fn unspool_volume(&self, volume: VolumeId, forgotten: Vec<Arc<OpenBlock>>) {
        // What an earlier run spooled is known only once the spool is open.
        self.devices.wait_started(START_WAIT);
        let mut spooled = self.devices.spool().map(|spool| spool.blocks_of(volume)).unwrap_or_default();
        spooled.retain(|&block| !self.unsent.contains(block));
        self.unspool(spooled, forgotten);
    }
}
