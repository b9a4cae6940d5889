//! The agent's side of Mayflower: it asks the flow scheduler how to read a block, and spreads chunks as told.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use drover_model::{BlockId, NodeId};
use drover_proto::flows::{MAX_ITEMS, PlanRead, ReadPart};
use drover_proto::peer::Link;
use drover_proto::rpc;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;

use super::flows::{Flows, Joined, PLAN_LIFE};
use super::locations::Locations;
use crate::data::cluster::ClusterState;
use crate::data::metrics;
use crate::data::peers::Peers;

const PLAN_WAIT: Duration = Duration::from_millis(200);

/// One chunk's turn on a copy and a path.
pub struct Assignment<'a> {
    routes: &'a Routes,
    block: BlockId,
    began: Instant,
    pub source: NodeId,
    pub address: SocketAddr,
}

impl Drop for Assignment<'_> {
    fn drop(&mut self) {
        self.routes.flows.lock().end_chunk(self.block, self.address, self.began, Instant::now());
        self.routes.chunks_moved.notify_all();
    }
}

#[derive(Clone, Copy)]
pub enum Direction {
    In,
    Out,
}

/// The bytes of scheduled reads on one link.
#[derive(Clone, Copy, Default)]
pub(super) struct Scheduled {
    pub by_direction: [u64; 2],
    /// Received from other failure domains.
    pub crossed: u64,
}

pub struct Routes {
    node: NodeId,
    operator: rpc::Client,
    runtime: Handle,
    cluster: Arc<ClusterState>,
    peers: Arc<Peers>,
    locations: Arc<Locations>,
    flows: Mutex<Flows>,
    /// Wakes the chunks of flows that yield.
    chunks_moved: Condvar,
    /// Since the last report, by this node's address.
    scheduled: Mutex<FxHashMap<IpAddr, Scheduled>>,
    /// The scheduler took the last report of this node's links. Otherwise there is no use in asking it.
    reported: AtomicBool,
}

impl Routes {
    pub fn new(
        node: &NodeId,
        operator: &rpc::Client,
        runtime: &Handle,
        cluster: &Arc<ClusterState>,
        peers: &Arc<Peers>,
        locations: &Arc<Locations>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node: node.clone(),
            operator: operator.clone(),
            runtime: runtime.clone(),
            cluster: cluster.clone(),
            peers: peers.clone(),
            locations: locations.clone(),
            flows: Mutex::default(),
            chunks_moved: Condvar::new(),
            scheduled: Mutex::default(),
            reported: AtomicBool::new(false),
        })
    }

    /// Notes bytes that the scheduler knows of already, so that they are not reported as foreign.
    pub fn count(&self, link: &Link, direction: Direction, bytes: usize) {
        let Ok((own, other)) = link.ends() else { return };
        let crossed = matches!(direction, Direction::In) && self.flows.lock().handle_received(other, bytes);
        let mut scheduled = self.scheduled.lock();
        let on_link = scheduled.entry(own.ip().to_canonical()).or_default();
        on_link.by_direction[direction as usize] += bytes as u64;
        on_link.crossed += if crossed { bytes as u64 } else { 0 };
    }

    pub(super) fn set_reported(&self, reported: bool) {
        self.reported.store(reported, Ordering::Relaxed);
    }

    pub(super) fn take_scheduled_bytes(&self) -> FxHashMap<IpAddr, Scheduled> {
        std::mem::take(&mut self.scheduled.lock())
    }

    pub(super) fn take_ended_flows(&self) -> Vec<u64> {
        self.flows.lock().take_ended(Instant::now())
    }

    /// The copy and path for the chunk of a large read at `offset`. Without one the nearest copy serves. While the
    /// read yields to others, this waits for its earlier chunks.
    pub fn assign(&self, block: BlockId, offset: u32, chunk_bytes: u32) -> Option<Assignment<'_>> {
        if !self.reported.load(Ordering::Relaxed) {
            return None;
        }
        let (cluster, location) = (self.cluster.view(), self.locations.locate(block, false).ok()?);
        let left = location.len.saturating_sub(offset);
        loop {
            let Joined { flow, plan: current, stale, bytes } =
                self.flows.lock().join(block, left, chunk_bytes, drover_store::unique_number, Instant::now())?;
            let plan = || {
                let usable = |node: &&NodeId| cluster.is_alive(node) && !self.peers.is_suspect(node);
                let holders: Vec<_> = location.holders.iter().filter(usable).take(MAX_ITEMS).cloned().collect();
                let addresses =
                    holders.iter().filter_map(|node| cluster.nodes.get(node)).flat_map(|node| &node.addresses);
                let (mut flows, now) = (self.flows.lock(), Instant::now());
                let (ended, limits) = (flows.take_ended(now), flows.limits(addresses.copied().take(MAX_ITEMS), now));
                drop(flows);
                self.plan(PlanRead { flow, reader: self.node.clone(), holders, bytes, limits, ended })
            };
            // Other chunks go on by the last plan meanwhile, and it stands if there is no answer.
            let renewed =
                stale.then(plan).filter(|parts| !parts.is_empty()).map(|parts| Arc::new(OnceLock::from(parts)));
            if let Some(renewed) = &renewed {
                self.flows.lock().handle_renewed(block, renewed);
            }
            let parts = renewed.as_ref().unwrap_or(&current).get_or_init(plan);
            let (mut flows, now) = (self.flows.lock(), Instant::now());
            if flows.must_wait(block, left, parts, now) {
                self.chunks_moved.wait_for(&mut flows, PLAN_LIFE);
                continue;
            }
            self.chunks_moved.notify_all();
            let is_far = |source: &NodeId| cluster.domain(source) != cluster.domain(&self.node);
            let ReadPart { source, address, .. } = flows.begin_chunk(block, left, parts, is_far, now)?;
            return Some(Assignment { routes: self, block, began: now, source: source.clone(), address: *address });
        }
    }

    fn plan(&self, call: PlanRead) -> Vec<ReadPart> {
        let (operator, (answer, answered)) = (self.operator.clone(), std::sync::mpsc::sync_channel(1));
        self.runtime.spawn(async move { answer.send(operator.call(call).await) });
        let parts = answered.recv_timeout(PLAN_WAIT).ok().and_then(Result::ok);
        let outcome = match parts.as_deref() {
            None => "unanswered",
            Some([]) => "nearest",
            Some([_]) => "single",
            Some(_) => "split",
        };
        metrics::PLANS.with_label_values(&[outcome]).inc();
        parts.unwrap_or_else(|| {
            self.flows.lock().handle_unanswered(Instant::now());
            Vec::new()
        })
    }
}
