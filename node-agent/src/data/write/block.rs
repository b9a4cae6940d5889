//! One block that this node writes: its local file, the holders that it streams to, and their replacement.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drover_fs::DataError;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, NodeId, Tier};
use drover_policy::pfimbi;
use drover_proto::peer::{Cause, MAX_PART_BYTES, Open, Pace, Pieces, Reply, Request};
use drover_proto::session::BlockCommit;
use drover_store::{BlockCopy, Class, OpenCopy, Room, StoreError, piece};
use parking_lot::{Mutex, MutexGuard};

use super::devices::Role;
use super::gather::Want;
use super::peers::Peer;
use super::placement::{self, Contents, Search};
use super::server::Buffer;
use super::view::VolumeInfo;
use super::{Shared, metrics};

/// Small files die one by one, so their blocks are kept small enough to compact cheaply.
const PACKED_BLOCK_BYTES: u32 = 16 << 20;
/// Small appends are sent together, when there are this many bytes of them or at a sync.
const SEND_AT_BYTES: usize = 64 << 10;

/// Bytes that follow on in a block, with their writer's sums.
#[derive(Default)]
struct Run {
    offset: u32,
    bytes: Vec<u8>,
    sums: Vec<u32>,
}

impl Run {
    fn push(&mut self, offset: u32, data: &[u8], sums: &[u32]) {
        // What is let go of here is read back from the local file.
        if self.offset + self.bytes.len() as u32 != offset || self.bytes.len() > MAX_PART_BYTES {
            *self = Self { offset, ..Self::default() };
        }
        self.sums.truncate((offset / piece::BYTES - self.offset / piece::BYTES) as usize);
        self.bytes.extend_from_slice(data);
        self.sums.extend_from_slice(sums);
    }
}

struct Replica {
    node: NodeId,
    /// Gone once its copy is sealed.
    peer: Option<Peer>,
    sent: u32,
    durable: u32,
    /// A sync or a seal is on its way.
    asked: bool,
}

impl Replica {
    /// Queues what the holder lacks of `data`, which is at `offset`, if that follows on what it has.
    fn offer(&mut self, offset: u32, data: &[u8], sums: &[u32]) -> io::Result<()> {
        let (Some(peer), end) = (&mut self.peer, offset + data.len() as u32) else { return Ok(()) };
        while (offset..end).contains(&self.sent) {
            let (from, to) = (self.sent, end.min(piece::floor(self.sent) + MAX_PART_BYTES as u32));
            let index = |piece: u32| (piece - offset / piece::BYTES) as usize;
            let sums = sums[index(from / piece::BYTES)..index(to.div_ceil(piece::BYTES))].to_vec();
            let part = &data[(from - offset) as usize..(to - offset) as usize];
            peer.flush()?;
            peer.queue(&Request::Append(Pieces { offset: from, len: to - from, sums }), part)?;
            self.sent = to;
        }
        Ok(())
    }
}

/// Why a holder did not get its bytes.
enum Trouble {
    Peer(io::Error),
    Source(DataError),
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Peer(error)
    }
}

#[derive(Default)]
struct Copies {
    replicas: Vec<Replica>,
    /// How much of the local file is durable.
    local_durable: u32,
    local_sealed: bool,
    /// Nodes that have or had some of the block.
    known: Vec<NodeId>,
}

enum Local {
    Open(OpenCopy),
    /// An earlier run wrote the block, up to this length at least.
    Resumed(Option<BlockCopy>, u32),
}

pub struct Outgoing {
    pub block: BlockId,
    /// How long it may get.
    pub limit: u32,
    contents: Contents,
    local: Local,
    unsent: Mutex<Run>,
    /// Held across the network. An append does not wait for it: whoever sends next catches up.
    copies: Mutex<Copies>,
    failed: AtomicBool,
}

/// The nodes that would not take a block.
#[derive(Default)]
struct Refusals {
    tried: Vec<NodeId>,
    full: bool,
    /// How many of them are known to be down.
    down: usize,
    /// One of the others failed too.
    unexpected: bool,
    other: Option<String>,
}

impl Refusals {
    fn into_error(self, have: usize, need: usize) -> DataError {
        let found = format!("{have} of the {need} nodes that a write needs can take it");
        match self.other {
            Some(_) if self.full && !self.unexpected && have + self.down < need => DataError::Full(found),
            Some(cause) if self.full && !self.unexpected => DataError::Crowded(format!("{found}: {cause}")),
            Some(cause) => DataError::Unavailable(format!("{found}: {cause}")),
            None if self.full => DataError::Full(found),
            None => DataError::Unavailable(format!("{found}: its pool has no other member")),
        }
    }
}

fn open_locally(
    shared: &Shared,
    volume: &VolumeInfo,
    block: BlockId,
    contents: Contents,
) -> Result<OpenCopy, DataError> {
    let mut tiers = placement::tiers(&volume.view, 0, contents);
    tiers.extend(volume.policy().tiers.iter().filter(|&&tier| tier == Tier::Memory));
    let room = Room::UpTo(if contents.packed { PACKED_BLOCK_BYTES } else { BLOCK_BYTES });
    let open = |device: &Arc<drover_store::Device>| device.write(block, volume.view.id, room);
    shared.devices.place(block, (&volume.policy().pool, Role::Counted), &tiers, open).or_else(|_| {
        let spool = shared.devices.spool();
        let spool = spool.ok_or_else(|| DataError::Unavailable("neither a device nor the spool is in use".into()))?;
        open(&spool).map_err(|error| match error {
            // The spool empties as its blocks are committed.
            StoreError::Full if spool.space().used_bytes == 0 => DataError::Full("the node's disks are full".into()),
            error => DataError::Unavailable(format!("cannot spool a write: {error}")),
        })
    })
}

impl Outgoing {
    fn new(block: BlockId, limit: u32, contents: Contents, local: Local, copies: Copies) -> Self {
        Self {
            block,
            limit,
            contents,
            local,
            unsent: Mutex::default(),
            copies: Mutex::new(copies),
            failed: false.into(),
        }
    }

    /// Gets room for a new block on this node and on enough others.
    pub fn open(shared: &Shared, volume: &VolumeInfo, block: BlockId, contents: Contents) -> Result<Self, DataError> {
        let local = open_locally(shared, volume, block, contents)?;
        let (policy, mut limit) = (volume.policy(), local.limit());
        let mut holders = Vec::from_iter(shared.devices.counts(local.device(), &policy.pool).then(|| shared.name()));
        let need = policy.sync_replicas.max(1);
        let lag = if policy.transfers.flow_control { volume.lag_bytes.load(Ordering::Relaxed) } else { 0 };
        let wish = pfimbi::copies_to_stream(need, policy.replicas, lag, policy.transfers.max_lag_bytes);
        let kind = if contents.packed { "packed" } else { "bulky" };
        metrics::BLOCKS_OPENED.with_label_values(&[kind, local.device().tier().as_str()]).inc();
        let mut this = Self::new(block, limit, contents, Local::Open(local), Copies::default());
        let spooled = holders.is_empty();
        let full = spooled && shared.devices.has_pool(&policy.pool, Role::Counted);
        let mut refusals = Refusals { tried: vec![shared.name()], full, ..Refusals::default() };
        while holders.len() < wish.into() {
            let extra = holders.len() >= need.into();
            match this.recruit(shared, volume, &holders, &[], &mut refusals, extra) {
                Some((replica, granted)) => {
                    metrics::LAG_COPIES.with_label_values(metrics::NO_LABELS).inc_by(extra.into());
                    limit = limit.min(granted);
                    holders.push(replica.node.clone());
                    this.copies.get_mut().replicas.push(replica);
                }
                None if extra => break,
                None => {
                    // The id may be used again, which is safe only once the holders have let go of it.
                    let _ = this.begin_sync(shared, volume, 0, true).settle();
                    refusals.full |= spooled && refusals.other.is_none();
                    return Err(refusals.into_error(holders.len(), need.into()));
                }
            }
        }
        if drover_model::planted::Bug::SkippedCopy.is_planted() {
            let replicas = &mut this.copies.get_mut().replicas;
            replicas.iter_mut().for_each(|replica| (replica.peer, replica.durable) = (None, u32::MAX));
        }
        this.limit = limit;
        Ok(this)
    }

    /// Takes up a block of an earlier run, of which `len` bytes were acknowledged.
    pub fn resume(shared: &Shared, volume: &VolumeInfo, block: BlockId, len: u32) -> Result<Self, DataError> {
        let local = shared.devices.copies(block).into_iter().find(|copy| copy.end() >= len);
        let mut copies = Copies { local_sealed: true, ..Copies::default() };
        copies.known = shared.locate(block, true).map(|location| location.holders.clone()).unwrap_or_default();
        if let Some(device) = local.as_ref().map(BlockCopy::device) {
            device.seal_orphans();
            copies.local_durable = device.held(block).map_or(0, |held| held.len);
        } else {
            copies.known = shared.search(volume, block, len, &copies.known)?;
        }
        Ok(Self::new(block, 0, Contents::default(), Local::Resumed(local, len), copies))
    }

    fn local(&self) -> Option<&BlockCopy> {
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

    /// Opens the block on the next node that takes it, and says how long it may get there. For an `extra` copy no
    /// doubtful node is tried.
    fn recruit(
        &self,
        shared: &Shared,
        volume: &VolumeInfo,
        holders: &[NodeId],
        preferred: &[NodeId],
        refusals: &mut Refusals,
        extra: bool,
    ) -> Option<(Replica, u32)> {
        let (cluster, block, owed) = (shared.cluster(), self.block, self.end() > 0);
        let tiers = placement::tiers(&volume.view, holders.len(), self.contents);
        let (len, pool) = (if owed { self.end() } else { self.limit }, volume.policy().pool.clone());
        let request = Request::Open(Open { block, volume: volume.view.id, pool, tiers: tiers.clone(), len, owed });
        loop {
            let search =
                Search { block, volume: &volume.view, tiers: &tiers, holders, tried: &refusals.tried, preferred };
            let next = search.next(cluster.nodes.values(), |node| shared.peers.is_suspect(node));
            let node = next.filter(|next| !extra || (next.alive && !shared.peers.is_suspect(&next.node)))?.node.clone();
            refusals.tried.push(node.clone());
            let error = match shared.ask(&node, &request) {
                Ok((peer, Reply::Opened { len, limit })) if limit > 0 && (owed || len == 0) => {
                    return Some((Replica { node, peer: Some(peer), sent: len, durable: 0, asked: false }, limit));
                }
                Ok((peer, Reply::Refused(refusal))) if refusal.cause == Cause::Full => {
                    shared.peers.put_back(peer);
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
    pub fn append(&self, shared: &Shared, data: &[u8]) -> Result<u32, StoreError> {
        let Local::Open(local) = &self.local else { return Err(StoreError::Busy(self.block)) };
        let offset = local.end();
        let sums = local.append(offset, data, None).inspect_err(|_| self.failed.store(true, Ordering::Relaxed))?;
        let small = data.len() < SEND_AT_BYTES;
        if small {
            let mut unsent = self.unsent.lock();
            unsent.push(offset, data, &sums);
            if unsent.bytes.len() < SEND_AT_BYTES {
                return Ok(offset);
            }
        }
        if let Some(mut copies) = self.copies.try_lock() {
            let (unsent, end) = (std::mem::take(&mut *self.unsent.lock()), offset + data.len() as u32);
            // The sync that follows reports what went wrong.
            let _ = self.each_replica(shared, &mut copies, |replica, known| {
                shared.peers.outgoing.watch(Class::Foreground, data.len(), || {
                    self.catch_up(shared, replica, &unsent, known, if small { end } else { offset })?;
                    replica.offer(offset, data, &sums)?;
                    Ok(replica.peer.as_mut().map_or(Ok(()), |peer| peer.flush())?)
                })
            });
        }
        Ok(offset)
    }

    /// Does `step` for each holder that is still connected, and gives up those for which it fails.
    fn each_replica(
        &self,
        shared: &Shared,
        Copies { replicas, known, .. }: &mut Copies,
        mut step: impl FnMut(&mut Replica, &[NodeId]) -> Result<(), Trouble>,
    ) -> Result<(), DataError> {
        let mut outcome = Ok(());
        replicas.retain_mut(|replica| {
            let connected = replica.peer.is_some();
            let attempt = || match shared.peers.is_silent(&replica.node) {
                true => Err(Trouble::Peer(io::Error::other("it let another request time out"))),
                false => step(replica, known),
            };
            let Some(Err(trouble)) = connected.then(attempt) else { return true };
            self.failed.store(true, Ordering::Relaxed);
            known.extend(Some(replica.node.clone()).filter(|node| !known.contains(node)));
            match (trouble, &replica.peer) {
                (Trouble::Peer(error), Some(peer)) => shared.broke(peer, &error),
                (Trouble::Peer(_), None) => {}
                (Trouble::Source(error), _) => outcome = Err(error),
            }
            false
        });
        outcome
    }

    /// Queues for a holder what it lacks below `end`: from memory, else the local file, else other copies.
    fn catch_up(
        &self,
        shared: &Shared,
        replica: &mut Replica,
        unsent: &Run,
        known: &[NodeId],
        end: u32,
    ) -> Result<(), Trouble> {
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
                    let want = Want { sources: known, ..Want::new(self.block, offset, need, Pace::Foreground) };
                    (shared.gather(&want, buffer).map_err(Trouble::Source)?, None)
                }
            };
            // A copy may go on with bytes that were never acknowledged, for which the holder has no room.
            let bytes = &buffer[..found.min((end - offset) as usize)];
            let sums = sums.filter(|_| bytes.len() == found).unwrap_or_else(|| piece::sums_of_append(offset, 0, bytes));
            replica.offer(offset, bytes, &sums)?;
        }
    }

    /// Sends the holders what they lack, and asks them to make `len` bytes durable, and to `seal`.
    pub fn begin_sync<'a>(&'a self, shared: &'a Shared, volume: &'a VolumeInfo, len: u32, seal: bool) -> Syncing<'a> {
        let mut syncing = Syncing { block: self, shared, volume, len, seal, copies: self.copies.lock(), lost: None };
        syncing.ask();
        syncing
    }
}

/// A sync in progress. Its steps are apart so that many blocks, and each one's copies, go to disk at the same time.
pub struct Syncing<'a> {
    block: &'a Outgoing,
    shared: &'a Shared,
    volume: &'a VolumeInfo,
    len: u32,
    seal: bool,
    copies: MutexGuard<'a, Copies>,
    /// Why the block's bytes could not be read to send them.
    lost: Option<DataError>,
}

impl Syncing<'_> {
    fn ask(&mut self) {
        let Self { block, shared, len, seal, .. } = *self;
        let unsent = std::mem::take(&mut *block.unsent.lock());
        let asked = block.each_replica(shared, &mut self.copies, |replica, known| {
            replica.asked = seal || replica.durable < len;
            block.catch_up(shared, replica, &unsent, known, len)?;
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
        let counts = || self.shared.devices.counts(local.device(), &self.volume.policy().pool);
        if copies.local_sealed || !(self.seal || (copies.local_durable < self.len && counts())) {
            return;
        }
        copies.local_sealed = self.seal;
        let end = local.end();
        match if self.seal { local.seal() } else { local.sync() } {
            Ok(()) => copies.local_durable = end,
            Err(error) => {
                tracing::debug!(block = %self.block.block, %error, "the local copy does not count");
                self.block.failed.store(true, Ordering::Relaxed);
            }
        }
    }

    /// Takes in the holders' answers, and says which nodes have the length durably.
    fn settle(&mut self) -> Vec<NodeId> {
        let Self { block, shared, len, seal, .. } = *self;
        self.sync_local();
        let _ = block.each_replica(shared, &mut self.copies, |replica, _| {
            let Some(peer) = replica.peer.as_mut().filter(|_| std::mem::take(&mut replica.asked)) else {
                return Ok(());
            };
            match peer.receive()? {
                Reply::Durable(durable) if durable >= len => replica.durable = durable,
                other => return Err(other.into_error().into()),
            }
            replica.peer.take_if(|_| seal).into_iter().for_each(|peer| shared.peers.put_back(peer));
            Ok(())
        });
        let Copies { replicas, known, local_durable, .. } = &mut *self.copies;
        let short = replicas.extract_if(.., |replica| replica.durable < len).map(|replica| replica.node);
        known.extend(short.filter(|node| !known.contains(node)).collect::<Vec<_>>());
        let counts = |local: &BlockCopy| {
            shared.devices.counts(local.device(), &self.volume.policy().pool) && !local.device().is_damaged(block.block)
        };
        let own = (*local_durable >= len && block.local().is_some_and(counts)).then(|| shared.name());
        let others = replicas.iter().map(|replica| replica.node.clone()).filter(|node| Some(node) != own.as_ref());
        own.iter().cloned().chain(others).collect()
    }

    /// Waits for the holders, and sends the block to other nodes in place of those that failed.
    pub fn finish(mut self) -> Result<BlockCommit, DataError> {
        let Self { block, shared, volume, len, .. } = self;
        let (need, mut refusals) = (usize::from(volume.policy().sync_replicas.max(1)), Refusals::default());
        loop {
            let holders = self.settle();
            if holders.len() >= need || len == 0 {
                return Ok(BlockCommit { block: block.block, len, holders });
            }
            if let Some(error) = self.lost.take() {
                return Err(error);
            }
            block.failed.store(true, Ordering::Relaxed);
            let Copies { replicas, known, .. } = &mut *self.copies;
            known.extend(holders.iter().filter(|node| !known.contains(node)).cloned().collect::<Vec<_>>());
            let Some((mut replica, _)) = block.recruit(shared, volume, &holders, known, &mut refusals, false) else {
                return Err(refusals.into_error(holders.len(), need));
            };
            metrics::RESENT_BLOCKS.with_label_values(metrics::NO_LABELS).inc();
            let mut resend = || {
                block.catch_up(shared, &mut replica, &Run::default(), known, len)?;
                let Some(mut peer) = replica.peer.take() else { return Ok(()) };
                match peer.ask(&Request::Seal)? {
                    Reply::Durable(durable) => replica.durable = durable,
                    other => return Err(other.into_error().into()),
                }
                shared.peers.put_back(peer);
                Ok(())
            };
            match resend() {
                Ok(()) => replicas.push(replica),
                Err(Trouble::Source(error)) => return Err(error),
                Err(Trouble::Peer(error)) => {
                    shared.peers.failed(&replica.node, &error);
                    refusals.other = Some(format!("{}: {error}", replica.node));
                }
            }
        }
    }
}
