//! Makes a block durable on enough nodes, and seals it. Holders that fail meanwhile are replaced.

use drover_fs::DataError;
use drover_model::NodeId;
use drover_proto::peer::{Reply, Request};
use drover_proto::session::BlockCommit;
use drover_store::BlockCopy;
use parking_lot::MutexGuard;

use super::block::{Local, OpenBlock};
use super::refusals::Refusals;
use super::replica::{Copies, Run, SendError};
use super::replicator::Replicator;
use crate::data::cluster::VolumeInfo;
use crate::data::metrics;

/// A sync in progress. Its steps are apart so that many blocks, and each one's copies, go to disk at the same time.
pub struct Syncing<'a> {
    block: &'a OpenBlock,
    replicator: &'a Replicator,
    volume: &'a VolumeInfo,
    len: u32,
    seal: bool,
    copies: MutexGuard<'a, Copies>,
    /// Why the block's bytes could not be read to send them.
    lost: Option<DataError>,
}

impl<'a> Syncing<'a> {
    /// Sends the holders what they lack, and asks them to make `len` bytes durable, and to `seal`.
    pub fn begin(block: &'a OpenBlock, volume: &'a VolumeInfo, len: u32, seal: bool) -> Self {
        let (replicator, copies) = (&*block.replicator, block.copies.lock());
        let mut syncing = Self { block, replicator, volume, len, seal, copies, lost: None };
        syncing.ask();
        syncing
    }

    fn ask(&mut self) {
        let Self { block, len, seal, .. } = *self;
        let unsent = block.take_unsent();
        let asked = block.each_replica(&mut self.copies, |replica, known| {
            replica.asked = seal || replica.durable < len;
            block.catch_up(replica, &unsent, known, len)?;
            match &mut replica.peer {
                Some(peer) if replica.asked => peer.send(if seal { &Request::Seal } else { &Request::Sync }, &[])?,
                Some(peer) => peer.flush()?,
                None => {}
            }
            Ok(())
        });
        self.lost = asked.err();
    }

    pub fn sync_local(&mut self) {
        let (Local::Open(local), copies) = (&self.block.local, &mut *self.copies) else { return };
        let counts = || self.replicator.devices.counts(local.device(), &self.volume.policy().pool);
        if copies.local_sealed || !(self.seal || (copies.local_durable < self.len && counts())) {
            return;
        }
        copies.local_sealed = self.seal;
        let end = local.end();
        match if self.seal { local.seal() } else { local.sync() } {
            Ok(()) => copies.local_durable = end,
            Err(error) => {
                tracing::debug!(block = %self.block.block, %error, "the local copy does not count");
                self.block.set_failed();
            }
        }
    }

    /// Takes in the holders' answers, and says which nodes have the length durably.
    pub fn settle(&mut self) -> Vec<NodeId> {
        let Self { block, replicator, len, seal, .. } = *self;
        self.sync_local();
        let _ = block.each_replica(&mut self.copies, |replica, _| {
            let Some(peer) = replica.peer.as_mut().filter(|_| std::mem::take(&mut replica.asked)) else {
                return Ok(());
            };
            match peer.receive()? {
                Reply::Durable(durable) if durable >= len => replica.durable = durable,
                other => return Err(other.into_error().into()),
            }
            replica.peer.take_if(|_| seal).into_iter().for_each(|peer| replicator.peers.put_back(peer));
            Ok(())
        });
        let Copies { replicas, known, local_durable, .. } = &mut *self.copies;
        let short = replicas.extract_if(.., |replica| replica.durable < len).map(|replica| replica.node);
        known.extend(short.filter(|node| !known.contains(node)).collect::<Vec<_>>());
        let counts = |local: &BlockCopy| {
            replicator.devices.counts(local.device(), &self.volume.policy().pool)
                && !local.device().is_damaged(block.block)
        };
        let own = (*local_durable >= len && block.local().is_some_and(counts)).then(|| replicator.node.clone());
        let others = replicas.iter().map(|replica| replica.node.clone()).filter(|node| Some(node) != own.as_ref());
        own.iter().cloned().chain(others).collect()
    }

    /// Waits for the holders, and sends the block to other nodes in place of those that failed.
    pub fn finish(mut self) -> Result<BlockCommit, DataError> {
        let Self { block, replicator, volume, len, .. } = self;
        let (need, mut refusals) = (usize::from(volume.policy().sync_replicas.max(1)), Refusals::default());
        loop {
            let holders = self.settle();
            if holders.len() >= need || len == 0 {
                return Ok(BlockCommit { block: block.block, len, holders });
            }
            if let Some(error) = self.lost.take() {
                return Err(error);
            }
            block.set_failed();
            let Copies { replicas, known, .. } = &mut *self.copies;
            known.extend(holders.iter().filter(|node| !known.contains(node)).cloned().collect::<Vec<_>>());
            let Some((mut replica, _)) = block.open_replica(volume, &holders, known, &mut refusals, false) else {
                return Err(refusals.into_error(holders.len(), need));
            };
            metrics::RESENT_BLOCKS.with_label_values(metrics::NO_LABELS).inc();
            let mut resend = || {
                block.catch_up(&mut replica, &Run::default(), known, len)?;
                let Some(mut peer) = replica.peer.take() else { return Ok(()) };
                match peer.ask(&Request::Seal)? {
                    Reply::Durable(durable) => replica.durable = durable,
                    other => return Err(other.into_error().into()),
                }
                replicator.peers.put_back(peer);
                Ok(())
            };
            match resend() {
                Ok(()) => replicas.push(replica),
                Err(SendError::Source(error)) => return Err(error),
                Err(SendError::Peer(error)) => {
                    replicator.peers.failed(&replica.node, &error);
                    refusals.other = Some(format!("{}: {error}", replica.node));
                }
            }
        }
    }
}
