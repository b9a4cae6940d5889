//! One block that this node writes: its local file, and the streams to its other holders.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drover_fs::DataError;
use drover_model::{BlockId, NodeId};
use drover_proto::peer::{Cause, MAX_PART_BYTES, Open, Pace, Reply, Request};
use drover_store::{BlockCopy, Class, OpenCopy, StoreError, piece};
use parking_lot::Mutex;

use super::refusals::Refusals;
use super::replica::{Copies, Replica, Run, SendError};
use super::replicator::Replicator;
use crate::data::cluster::VolumeInfo;
use crate::data::fetch::GatherRequest;
use crate::data::placement::{self, Contents, Search};
use crate::data::runtime::Buffer;

/// Small appends are sent together, when there are this many bytes of them or at a sync.
const SEND_AT_BYTES: usize = 64 << 10;

pub enum Local {
    Open(OpenCopy),
    /// An earlier run wrote the block, up to this length at least.
    Resumed(Option<BlockCopy>, u32),
}

pub struct OpenBlock {
    pub block: BlockId,
    /// How long it may get.
    pub limit: u32,
    contents: Contents,
    pub local: Local,
    unsent: Mutex<Run>,
    /// Held across the network. An append does not wait for it: whoever sends next catches up.
    pub copies: Mutex<Copies>,
    failed: AtomicBool,
    pub replicator: Arc<Replicator>,
}

impl OpenBlock {
    pub fn new(
        replicator: &Arc<Replicator>,
        block: BlockId,
        limit: u32,
        contents: Contents,
        local: Local,
        copies: Copies,
    ) -> Self {
        Self {
            block,
            limit,
            contents,
            local,
            unsent: Mutex::default(),
            copies: Mutex::new(copies),
            failed: false.into(),
            replicator: replicator.clone(),
        }
    }

    pub fn local(&self) -> Option<&BlockCopy> {
        match &self.local {
            Local::Open(copy) => Some(copy),
            Local::Resumed(copy, _) => copy.as_ref(),
        }
    }

    pub fn end(&self) -> u32 {
        match &self.local {
            Local::Open(copy) => copy.end(),
            Local::Resumed(_, len) => *len,
        }
    }

    pub fn is_resumed(&self) -> bool {
        matches!(self.local, Local::Resumed(..))
    }

    /// Whether one of its copies has failed, so that it should take no more appends.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    pub fn set_failed(&self) {
        self.failed.store(true, Ordering::Relaxed);
    }

    /// The nodes that the next sync is to count on, if they are at least two and each has synced the block before.
    pub fn settled_holders(&self, volume: &VolumeInfo) -> Option<Vec<NodeId>> {
        let (copies, policy) = (self.copies.try_lock()?, volume.policy());
        let Local::Open(local) = &self.local else { return None };
        let counts = self.replicator.devices.counts(local.device(), &policy.pool);
        let own = counts.then_some((&self.replicator.node, copies.local_durable));
        let holders = own.into_iter().chain(copies.replicas.iter().map(|replica| (&replica.node, replica.durable)));
        let holders: Option<Vec<_>> = holders.map(|(node, durable)| (durable > 0).then(|| node.clone())).collect();
        let can_be_asked = !self.has_failed() && copies.replicas.iter().all(|replica| replica.secures);
        holders.filter(|holders| can_be_asked && holders.len() >= usize::from(policy.sync_replicas).max(2))
    }

    /// The small appends that have not been sent yet.
    pub fn take_unsent(&self) -> Run {
        std::mem::take(&mut self.unsent.lock())
    }

    /// Opens the block on the next node that takes it, and says how long it may get there. For an `extra` copy no
    /// doubtful node is tried.
    pub fn open_replica(
        &self,
        volume: &VolumeInfo,
        holders: &[NodeId],
        preferred: &[NodeId],
        refusals: &mut Refusals,
        extra: bool,
    ) -> Option<(Replica, u32)> {
        let (cluster, block, owed) = (self.replicator.cluster.view(), self.block, self.end() > 0);
        let tiers = placement::tiers(&volume.view, holders.len(), self.contents);
        let (len, pool) = (if owed { self.end() } else { self.limit }, volume.policy().pool.clone());
        let request = Request::Open(Open { block, volume: volume.view.id, pool, tiers: tiers.clone(), len, owed });
        loop {
            let search = Search {
                block,
                place: self.contents.place,
                volume: &volume.view,
                tiers: &tiers,
                holders,
                tried: &refusals.tried,
                preferred,
            };
            let next = search.next(cluster.nodes.values(), |node| self.replicator.peers.is_suspect(node));
            let node = next
                .filter(|next| !extra || (next.alive && !self.replicator.peers.is_suspect(&next.node)))?
                .node
                .clone();
            refusals.tried.push(node.clone());
            let error = match self.replicator.peers.ask(&node, &request) {
                Ok((peer, Reply::Opened { len, limit, secures })) if limit > 0 && (owed || len == 0) => {
                    return Some((
                        Replica { node, peer: Some(peer), sent: len, durable: 0, asked: false, secures },
                        limit,
                    ));
                }
                Ok((peer, Reply::Refused(refusal))) if refusal.cause == Cause::Full => {
                    self.replicator.peers.put_back(peer);
                    refusals.full = true;
                    continue;
                }
                Ok((_, other)) => other.into_error(),
                Err(error) => error,
            };
            let is_up = cluster.is_alive(&node);
            (refusals.down, refusals.unexpected) = (refusals.down + usize::from(!is_up), refusals.unexpected || is_up);
            refusals.other = Some(format!("{node}: {error}"));
        }
    }

    /// Appends to the local file, and sends on to the holders. Its callers take turns.
    pub fn append(&self, data: &[u8]) -> Result<u32, StoreError> {
        let Local::Open(local) = &self.local else { return Err(StoreError::Busy(self.block)) };
        let offset = local.end();
        let sums = local.append(offset, data, None).inspect_err(|_| self.set_failed())?;
        let small = data.len() < SEND_AT_BYTES;
        if small {
            let mut unsent = self.unsent.lock();
            unsent.push(offset, data, &sums);
            if unsent.bytes.len() < SEND_AT_BYTES {
                return Ok(offset);
            }
        }
        if let Some(mut copies) = self.copies.try_lock() {
            let (unsent, end) = (self.take_unsent(), offset + data.len() as u32);
            // The sync that follows reports what went wrong.
            let _ = self.each_replica(&mut copies, |replica, known| {
                self.replicator.peers.outgoing.watch(Class::Foreground, data.len(), || {
                    self.catch_up(replica, &unsent, known, if small { end } else { offset })?;
                    replica.offer(offset, data, &sums)?;
                    Ok(replica.peer.as_mut().map_or(Ok(()), |peer| peer.flush())?)
                })
            });
        }
        Ok(offset)
    }

    /// Does `step` for each holder that is still connected, and gives up those for which it fails.
    pub fn each_replica(
        &self,
        Copies { replicas, known, .. }: &mut Copies,
        mut step: impl FnMut(&mut Replica, &[NodeId]) -> Result<(), SendError>,
    ) -> Result<(), DataError> {
        let mut outcome = Ok(());
        replicas.retain_mut(|replica| {
            let connected = replica.peer.is_some();
            let attempt = || match self.replicator.peers.is_silent(&replica.node) {
                true => Err(SendError::Peer(io::Error::other("it let another request time out"))),
                false => step(replica, known),
            };
            let Some(Err(error)) = connected.then(attempt) else { return true };
            self.set_failed();
            known.extend(Some(replica.node.clone()).filter(|node| !known.contains(node)));
            match (error, &replica.peer) {
                (SendError::Peer(error), Some(peer)) => self.replicator.peers.link_failed(peer, &error),
                (SendError::Peer(_), None) => {}
                (SendError::Source(error), _) => outcome = Err(error),
            }
            false
        });
        outcome
    }

    /// Queues for a holder what it lacks below `end`: from memory, else the local file, else other copies.
    pub fn catch_up(&self, replica: &mut Replica, unsent: &Run, known: &[NodeId], end: u32) -> Result<(), SendError> {
        loop {
            replica.offer(unsent.offset, &unsent.bytes, &unsent.sums)?;
            if replica.sent >= end {
                return Ok(());
            }
            let (mut buffer, offset) = (Buffer::take(), piece::floor(replica.sent));
            let buffer = &mut buffer.0[..((end - offset).next_multiple_of(piece::BYTES) as usize).min(MAX_PART_BYTES)];
            let need = (replica.sent - offset) as usize + 1;
            let read = self.local().and_then(|local| local.read_pieces(offset, buffer).ok());
            let (found, sums) = match read.filter(|(len, _)| *len >= need) {
                Some((len, sums)) => (len, Some(sums)),
                None => {
                    let want = GatherRequest {
                        sources: known,
                        ..GatherRequest::new(self.block, offset, need, Pace::Foreground)
                    };
                    (self.replicator.gatherer.gather(&want, buffer).map_err(SendError::Source)?, None)
                }
            };
            // A copy may go on with bytes that were never acknowledged, for which the holder has no room.
            let bytes = &buffer[..found.min((end - offset) as usize)];
            let sums = sums.filter(|_| bytes.len() == found).unwrap_or_else(|| piece::sums_of_append(offset, 0, bytes));
            replica.offer(offset, bytes, &sums)?;
        }
    }
}
