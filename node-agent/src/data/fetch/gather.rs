//! Collects a block's bytes from whichever copies have them, piece by piece, checking each.

use std::hash::BuildHasher;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::{BlockId, NodeId};
use drover_proto::peer::{Cause, Pace, Reply, Request};
use drover_store::{Class, piece};

use super::locations::Locations;
use super::routes::{Direction, Routes};
use crate::data::cache::DiskCache;
use crate::data::cluster::ClusterState;
use crate::data::devices::Devices;
use crate::data::metrics;
use crate::data::peers::{Peer, Peers, first_readable};

/// Copies move while we look for them, so the operator is asked again this many times.
const LOOKUPS: usize = 3;
const LONGEST_HEDGE_DELAY: Duration = Duration::from_secs(1);
/// How long a node that lost a race is tried only after the others.
const SLOW_FOR: Duration = Duration::from_secs(1);

pub struct GatherRequest<'a> {
    pub block: BlockId,
    /// Starts a piece.
    pub offset: u32,
    /// With fewer bytes than this the read has failed.
    pub need: usize,
    pub pace: Pace,
    /// Tried before the operator is asked.
    pub sources: &'a [NodeId],
    /// The copy and the path to try first.
    pub route: Option<(&'a NodeId, SocketAddr)>,
    /// The least time for which the first node may be silent before a second is asked, if one may be.
    pub hedge: Option<Duration>,
    /// Without a route, it first tries the source that the operator has named for this node, which may be a relay.
    pub follows: bool,
}

impl GatherRequest<'_> {
    pub fn new(block: BlockId, offset: u32, need: usize, pace: Pace) -> Self {
        Self { block, offset, need, pace, sources: &[], route: None, hedge: None, follows: false }
    }
}

struct Gathering<'a> {
    gatherer: &'a Gatherer,
    want: &'a GatherRequest<'a>,
    buffer: &'a mut [u8],
    /// How many bytes at the front of `buffer` have passed their checksums.
    done: usize,
    /// The nodes that could not answer, with the cause.
    silent: Vec<(NodeId, String)>,
    /// Those that only cache the block, or relay it. That they do not answer says nothing of its copies.
    others: Vec<NodeId>,
    /// The one that the operator has named for this node.
    source: Option<NodeId>,
}

pub struct Gatherer {
    node: NodeId,
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    cache: Arc<DiskCache>,
    peers: Arc<Peers>,
    locations: Arc<Locations>,
    routes: Arc<Routes>,
    /// The usual time to the first byte of a reply.
    usual_wait_micros: AtomicU64,
}

impl Gatherer {
    pub fn new(
        node: &NodeId,
        cluster: &Arc<ClusterState>,
        devices: &Arc<Devices>,
        cache: &Arc<DiskCache>,
        peers: &Arc<Peers>,
        locations: &Arc<Locations>,
        routes: &Arc<Routes>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node: node.clone(),
            cluster: cluster.clone(),
            devices: devices.clone(),
            cache: cache.clone(),
            peers: peers.clone(),
            locations: locations.clone(),
            routes: routes.clone(),
            usual_wait_micros: AtomicU64::new(0),
        })
    }

    /// Fills `buffer`, a whole number of pieces, as far as the first copy that has enough goes. Returns the length.
    pub fn gather(&self, want: &GatherRequest<'_>, buffer: &mut [u8]) -> Result<usize, DataError> {
        let (silent, others) = Default::default();
        let mut gathering = Gathering { gatherer: self, want, buffer, done: 0, silent, others, source: None };
        let (block, mut nodes, mut settled) = (want.block, want.sources.to_vec(), false);
        if gathering.try_all(&nodes) {
            return Ok(gathering.done);
        }
        for lookup in 0..=LOOKUPS {
            let location = self.locations.locate(block, lookup > 0)?;
            let known = nodes.len();
            nodes.extend(location.holders.iter().filter(|node| !nodes.contains(node)).cloned().collect::<Vec<_>>());
            settled = location.settled;
            gathering.source = self.locations.source(block).filter(|_| want.follows && want.route.is_none());
            let others = location.caches.iter().chain(&gathering.source).filter(|node| !nodes.contains(node));
            gathering.others = others.cloned().collect();
            gathering.others.dedup();
            // The last try also finds a copy that has just arrived on this node.
            if gathering.try_all(&nodes) {
                return Ok(gathering.done);
            }
            if nodes.len() == known && lookup > 0 {
                break;
            }
        }
        Err(match gathering.silent.into_iter().rfind(|(node, _)| nodes.contains(node)) {
            Some((node, cause)) => DataError::Unavailable(format!("cannot read block {block} from {node}: {cause}")),
            None if !settled => DataError::Unavailable(format!("the copies of block {block} are not known yet")),
            None => {
                let at = want.offset as usize + gathering.done;
                DataError::Lost(format!("no copy of block {block} is intact at byte {at}"))
            }
        })
    }
}

impl Gathering<'_> {
    fn is_enough(&self) -> bool {
        self.done >= self.want.need
    }

    /// Gives up a partial piece, which the next copy must send whole, and says where that copy starts.
    fn rewind(&mut self) -> u32 {
        self.done -= self.done % piece::SIZE;
        self.want.offset + self.done as u32
    }

    /// Goes round this node's copies and `nodes` for as long as that gains a piece.
    fn try_all(&mut self, nodes: &[NodeId]) -> bool {
        loop {
            let start = self.rewind();
            if self.try_local() {
                return true;
            }
            let mut order = self.nearest_first(nodes);
            while let Some(node) = order.pop() {
                self.try_remote(&node, order.last());
                if self.is_enough() {
                    return true;
                }
                if self.source.as_ref() == Some(&node) {
                    self.gatherer.locations.note_miss(self.want.block);
                }
                order.retain(|node| !self.silent.iter().any(|(silent, _)| silent == node));
            }
            if self.rewind() == start {
                return false;
            }
        }
    }

    fn try_local(&mut self) -> bool {
        let (Gatherer { devices, cache, .. }, block) = (self.gatherer, self.want.block);
        let one_in = if let Pace::Background(one_in) = self.want.pace { Some(one_in) } else { None };
        let class = one_in.map_or(Class::Foreground, |_| Class::Background);
        let is_in_a_copy = devices.copies(block).into_iter().map(|copy| copy.with_class(class)).any(|copy| {
            let offset = self.rewind();
            if let Some(one_in @ 1..) = one_in {
                copy.device().activity.admit(self.buffer.len(), one_in);
            }
            self.done += copy.read_pieces(offset, &mut self.buffer[self.done..]).map_or(0, |(len, _)| len);
            self.is_enough()
        });
        if !is_in_a_copy {
            let at = (block, self.rewind());
            self.done += cache.read_pieces(at, &mut self.buffer[self.done..], one_in).map_or(0, |(len, _)| len);
        }
        self.is_enough()
    }

    /// The other nodes that may still answer, to be popped in order.
    fn nearest_first(&self, nodes: &[NodeId]) -> Vec<NodeId> {
        let (cluster, own) = (self.gatherer.cluster.view(), &self.gatherer.node);
        let may_answer = |node: &&NodeId| *node != own && !self.silent.iter().any(|(silent, _)| silent == *node);
        let mut order: Vec<NodeId> = nodes.iter().chain(&self.others).filter(may_answer).cloned().collect();
        order.sort_by_cached_key(|node| {
            (
                cluster.is_alive(node),
                !self.gatherer.peers.is_suspect(node),
                self.want.route.map(|(routed, _)| routed).or(self.source.as_ref()) == Some(node),
                cluster.domain(node) == cluster.domain(own),
                // Readers of a block spread over its copies, and each stays with one.
                rustc_hash::FxBuildHasher.hash_one((self.want.block, own, node, self.want.block)) % 997,
            )
        });
        order
    }

    fn request(&mut self, node: &NodeId) -> Option<Peer> {
        let GatherRequest { block, pace, route, .. } = *self.want;
        let request = Request::Read { block, offset: self.rewind(), len: (self.buffer.len() - self.done) as u32, pace };
        if let Pace::Background(one_in @ 1..) = pace {
            self.gatherer.peers.incoming.admit(self.buffer.len() - self.done, one_in);
        }
        let preferred = route.filter(|(routed, _)| *routed == node).map(|(_, address)| address);
        let sent = self.gatherer.peers.send(node, preferred, &request);
        sent.map_err(|error| self.silent.push((node.clone(), error.to_string()))).ok()
    }

    /// Waits for `first` to begin its reply, asking `second` too if that takes long. Gives whichever is sooner.
    fn race(&mut self, first: Peer, second: &NodeId, least: Duration) -> Peer {
        let (start, usual) = (Instant::now(), self.gatherer.usual_wait_micros.load(Ordering::Relaxed));
        let delay = Duration::from_micros(usual * 4).min(LONGEST_HEDGE_DELAY).max(least);
        let prompt = first_readable(&[&first], delay).is_some();
        self.gatherer
            .usual_wait_micros
            .store((usual * 15 + start.elapsed().as_micros() as u64) / 16, Ordering::Relaxed);
        if prompt || self.gatherer.peers.is_suspect(second) || !self.gatherer.cluster.view().is_alive(second) {
            return first;
        }
        let Some(second) = self.request(second) else { return first };
        let second_won = first_readable(&[&first, &second], LONGEST_HEDGE_DELAY) == Some(1);
        metrics::HEDGES.with_label_values(&[if second_won { "second" } else { "first" }]).inc();
        if !second_won {
            return first;
        }
        self.gatherer.peers.suspect(&first.node, SLOW_FOR);
        second
    }

    fn try_remote(&mut self, node: &NodeId, next: Option<&NodeId>) {
        let Some(mut peer) = self.request(node) else { return };
        if let Some((next, least)) = next.zip(self.want.hedge) {
            peer = self.race(peer, next, least);
        }
        let passed_over = peer.node != *node;
        match self.receive(&mut peer) {
            Ok(()) => self.gatherer.peers.put_back(peer),
            Err(error) => {
                self.gatherer.peers.link_failed(&peer, &error);
                self.silent.push((peer.node, error.to_string()));
            }
        }
        if passed_over && !self.is_enough() {
            self.try_remote(node, None);
        }
    }

    /// Takes in the reply to a read. That the node lacks the bytes is no error.
    fn receive(&mut self, peer: &mut Peer) -> io::Result<()> {
        loop {
            let (pieces, last) = match peer.receive()? {
                Reply::Pieces { pieces, last } => (pieces, last),
                Reply::Refused(refusal) if refusal.cause == Cause::Missing => return Ok(()),
                other => return Err(other.into_error()),
            };
            let follows = pieces.offset == self.want.offset + self.done as u32 && self.done.is_multiple_of(piece::SIZE);
            let bytes = peer.receive_raw(pieces.len, &mut self.buffer[self.done..])?;
            if !follows || bytes.is_empty() || piece::verified_len(bytes, &pieces.sums) < bytes.len() {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "it sent bytes that fail their checksums"));
            }
            self.done += bytes.len();
            if self.want.pace == Pace::Scheduled {
                self.gatherer.routes.count(peer, Direction::In, pieces.len as usize);
            }
            if last {
                return Ok(());
            }
        }
    }
}
