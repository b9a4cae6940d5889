//! Finds the nodes that hold a block: from the operator, through a cache, or by asking the nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::{BlockId, NodeId};
use drover_proto::control::{Locate, Location};
use drover_proto::peer::{Reply, Request};
use drover_proto::rpc;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;

use crate::data::cluster::{ClusterState, VolumeInfo};
use crate::data::peers::Peers;

const MAX_CACHED: usize = 8192;
/// After this a location is refreshed in the background, to learn of new copies. A stale one is harmless: block ids
/// are never reused, and a reader that finds nothing asks again.
const FRESH_FOR: Duration = Duration::from_secs(5);
/// After this many reads that it could not serve, a relay is taken to be reading other parts of the block.
const MAX_MISSES: u8 = 3;

struct Known {
    location: Arc<Location>,
    asked: Instant,
    answered: Instant,
    /// Of its source.
    misses: u8,
}

pub struct Locations {
    node: NodeId,
    operator: rpc::Client,
    runtime: Handle,
    cluster: Arc<ClusterState>,
    peers: Arc<Peers>,
    known: Arc<Mutex<FxHashMap<BlockId, Known>>>,
}

impl Locations {
    pub fn new(
        node: &NodeId,
        operator: &rpc::Client,
        runtime: &Handle,
        cluster: &Arc<ClusterState>,
        peers: &Arc<Peers>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node: node.clone(),
            operator: operator.clone(),
            runtime: runtime.clone(),
            cluster: cluster.clone(),
            peers: peers.clone(),
            known: Arc::default(),
        })
    }

    /// Asks the operator if `fresh`, or if the block's location is not known.
    pub fn locate(&self, block: BlockId, fresh: bool) -> Result<Arc<Location>, DataError> {
        let ask = || {
            let (operator, cache, reader) = (self.operator.clone(), self.known.clone(), Some(self.node.clone()));
            async move {
                let found = operator.call(Locate { blocks: vec![block], reader }).await;
                let found = found.map_err(|error| DataError::Unavailable(error.message))?;
                let location = found.into_iter().find(|location| location.block == block).map(Arc::new);
                let location =
                    location.ok_or_else(|| DataError::Unavailable("the operator left out a block".into()))?;
                let mut cache = cache.lock();
                if cache.len() >= MAX_CACHED {
                    cache.retain(|_, _| fastrand::bool());
                }
                let now = Instant::now();
                cache.insert(block, Known { location: location.clone(), asked: now, answered: now, misses: 0 });
                Ok(location)
            }
        };
        if !fresh && let Some(Known { location, asked, .. }) = self.known.lock().get_mut(&block) {
            if asked.elapsed() >= FRESH_FOR {
                *asked = Instant::now();
                self.runtime.spawn(ask());
            }
            return Ok(location.clone());
        }
        // Spawned rather than run here, so that a runtime which is shutting down gives an error and no panic.
        let (answer, answered) = std::sync::mpsc::sync_channel(1);
        let asking = ask();
        self.runtime.spawn(async move { answer.send(asking.await) });
        answered.recv().unwrap_or_else(|_| Err(DataError::Unavailable("the agent is stopping".into())))
    }

    /// The node to ask first, while the operator's word on that is fresh and has proved good.
    pub(super) fn source(&self, block: BlockId) -> Option<NodeId> {
        let is_good = |known: &&Known| known.misses < MAX_MISSES && known.answered.elapsed() < FRESH_FOR * 6 / 5;
        self.known.lock().get(&block).filter(is_good)?.location.source.clone()
    }

    /// Whether that node is another reader, and not one that the flow scheduler could choose.
    pub fn has_relay(&self, block: BlockId) -> bool {
        let holds = |node| self.known.lock().get(&block).is_some_and(|known| known.location.holders.contains(&node));
        self.source(block).is_some_and(|source| !holds(source))
    }

    pub(super) fn note_miss(&self, block: BlockId) {
        self.known.lock().entry(block).and_modify(|known| known.misses = known.misses.saturating_add(1));
    }

    /// Nodes that have `len` bytes of a block which the catalog may not know yet. `likely` ones are asked first.
    pub fn search(
        &self,
        volume: &VolumeInfo,
        block: BlockId,
        len: u32,
        likely: &[NodeId],
    ) -> Result<Vec<NodeId>, DataError> {
        let (cluster, policy) = (self.cluster.view(), volume.policy());
        let member = |node: &&drover_proto::control::NodeView| node.pools.iter().any(|m| m.pool == policy.pool);
        let mut nodes: Vec<_> = cluster.nodes.values().filter(|n| member(n) || likely.contains(&n.node)).collect();
        nodes.sort_by_key(|node| (!node.alive, !likely.contains(&node.node)));
        let (mut found, mut silent) = (Vec::new(), None);
        for node in nodes {
            if found.len() >= policy.sync_replicas.max(1).into() || !(found.is_empty() || node.alive) {
                break;
            }
            match self.peers.ask(&node.node, &Request::Stat(block)) {
                Ok((peer, Reply::Has(has))) => {
                    self.peers.put_back(peer);
                    found.extend((has >= len).then(|| node.node.clone()));
                }
                _ => silent = Some(&node.node),
            }
        }
        match silent {
            _ if !found.is_empty() => Ok(found),
            Some(node) => Err(DataError::Unavailable(format!("{node} may have block {block}, and does not answer"))),
            None => Err(DataError::Lost(format!("no node has {len} bytes of block {block}"))),
        }
    }
}
