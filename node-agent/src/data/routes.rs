//! The agent's side of Mayflower: it reports its links' use, asks how to read a block, and spreads chunks as told.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use drover_model::{BlockId, NodeId};
use drover_policy::mayflower;
use drover_proto::flows::{LinkUse, MAX_ITEMS, PlanRead, ReadPart, ReportLinks};
use drover_proto::peer::Link;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Shared, interfaces, metrics};

/// With less than this left of a block, the nearest copy is good enough.
const LEAST_FLOW_BYTES: u32 = 2 << 20;
const PLAN_WAIT: Duration = Duration::from_millis(200);
/// After the scheduler has failed to answer in time, it is left alone for this long.
const PLAN_REST: Duration = Duration::from_secs(2);
const ROUTE_IDLE: Duration = Duration::from_millis(500);
const MAX_ROUTES: usize = 128;
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// What framing, TLS, TCP and Ethernet add to a block's bytes, at most.
const WIRE_OVERHEAD: f64 = 1.06;

struct Route {
    flow: u64,
    /// Each with the chunks that it has in flight.
    parts: OnceLock<Vec<(ReadPart, AtomicU32)>>,
}

struct Planned {
    route: Arc<Route>,
    used: Instant,
    chunks_left: u32,
}

/// One chunk's turn on a part of a route.
pub struct Leg {
    route: Arc<Route>,
    index: usize,
}

impl Leg {
    pub fn source(&self) -> Option<(&NodeId, SocketAddr)> {
        self.route.parts.get().map(|parts| (&parts[self.index].0.source, parts[self.index].0.address))
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        self.route.parts.get().inspect(|parts| _ = parts[self.index].1.fetch_sub(1, Ordering::Relaxed));
    }
}

#[derive(Default)]
struct State {
    routes: FxHashMap<BlockId, Planned>,
    ended: Vec<u64>,
    resting_until: Option<Instant>,
}

impl State {
    /// The flows that have ended since the scheduler was last told.
    fn take_ended(&mut self) -> Vec<u64> {
        let over = self.routes.extract_if(|_, planned| {
            Arc::strong_count(&planned.route) == 1 && (planned.chunks_left == 0 || planned.used.elapsed() >= ROUTE_IDLE)
        });
        self.ended.extend(over.map(|(_, planned)| planned.route.flow));
        self.ended.truncate(MAX_ITEMS);
        std::mem::take(&mut self.ended)
    }
}

#[derive(Clone, Copy)]
pub enum Direction {
    In,
    Out,
}

#[derive(Default)]
pub struct Routes {
    state: Mutex<State>,
    /// Bytes of scheduled reads since the last report, by this node's address and by direction.
    scheduled: Mutex<FxHashMap<IpAddr, [u64; 2]>>,
}

impl Routes {
    /// Notes bytes that the scheduler knows of already, so that they are not reported as foreign.
    pub fn count(&self, link: &Link, direction: Direction, bytes: usize) {
        if let Ok((own, _)) = link.ends() {
            self.scheduled.lock().entry(own.ip().to_canonical()).or_default()[direction as usize] += bytes as u64;
        }
    }

    /// The copy and path for the chunk of a large read at `offset`. Without one the nearest copy serves.
    pub fn leg(&self, shared: &Shared, block: BlockId, offset: u32, chunk_bytes: u32) -> Option<Leg> {
        if shared.cluster().networks.iter().all(|network| network.link_bits_per_second.is_none()) {
            return None;
        }
        let location = shared.locate(block, false).ok()?;
        let (bytes, mut state) = (location.len.saturating_sub(offset), self.state.lock());
        if !state.routes.contains_key(&block) {
            let resting = state.resting_until.is_some_and(|until| Instant::now() < until);
            if resting || bytes < LEAST_FLOW_BYTES || state.routes.len() >= MAX_ROUTES {
                return None;
            }
            let route = Arc::new(Route { flow: fastrand::u64(..), parts: OnceLock::new() });
            state
                .routes
                .insert(block, Planned { route, used: Instant::now(), chunks_left: bytes.div_ceil(chunk_bytes) });
        }
        let planned = state.routes.get_mut(&block)?;
        (planned.used, planned.chunks_left) = (Instant::now(), planned.chunks_left.saturating_sub(1));
        let route = planned.route.clone();
        drop(state);
        let parts = route.parts.get_or_init(|| {
            let cluster = shared.cluster();
            let usable = |node: &&NodeId| cluster.is_alive(node) && !shared.peers.is_suspect(node);
            let holders = location.holders.iter().filter(usable).take(MAX_ITEMS).cloned().collect();
            let ended = self.state.lock().take_ended();
            let parts = self.plan(
                shared,
                PlanRead { flow: route.flow, reader: shared.name(), holders, bytes: bytes.into(), ended },
            );
            parts.into_iter().map(|part| (part, AtomicU32::new(0))).collect()
        });
        // Under the lock, so that chunks which start together see one another.
        let _turn = self.state.lock();
        let loads = parts.iter().map(|(part, in_flight)| (part.bytes_per_second, in_flight.load(Ordering::Relaxed)));
        let index = mayflower::next_part(loads)?;
        parts[index].1.fetch_add(1, Ordering::Relaxed);
        Some(Leg { route, index })
    }

    fn plan(&self, shared: &Shared, call: PlanRead) -> Vec<ReadPart> {
        let (operator, (answer, answered)) = (shared.config.operator.clone(), std::sync::mpsc::sync_channel(1));
        shared.runtime.spawn(async move { answer.send(operator.call(call).await) });
        let parts = answered.recv_timeout(PLAN_WAIT).ok().and_then(Result::ok);
        let outcome = match parts.as_deref() {
            None => "unanswered",
            Some([]) => "nearest",
            Some([_]) => "single",
            Some(_) => "split",
        };
        metrics::PLANS.with_label_values(&[outcome]).inc();
        parts.unwrap_or_else(|| {
            self.state.lock().resting_until = Some(Instant::now() + PLAN_REST);
            Vec::new()
        })
    }
}

/// Tells the scheduler what this node's links carry, for as long as one of them has a known speed.
pub async fn report(shared: Arc<Shared>) {
    let (mut before, mut since) = (FxHashMap::default(), Instant::now());
    loop {
        tokio::time::sleep(REPORT_INTERVAL).await;
        let cluster = shared.cluster();
        let networks = cluster.networks.iter().filter(|network| network.link_bits_per_second.is_some());
        let on = |network: &drover_model::Network| {
            let address = shared.addresses.read().iter().copied().find(|address| network.contains(address.ip()));
            Some((network.clone(), address?))
        };
        let links: Vec<_> = networks.filter_map(on).take(MAX_ITEMS).collect();
        let (scheduled, ended) =
            (std::mem::take(&mut *shared.routes.scheduled.lock()), shared.routes.state.lock().take_ended());
        if links.is_empty() {
            continue;
        }
        let (counters, seconds) = (interfaces::counters(), since.elapsed().as_secs_f64());
        let measure = |(network, address): (_, SocketAddr)| {
            let ip = address.ip();
            let [foreign_in_bytes_per_second, foreign_out_bytes_per_second] = [0, 1].map(|direction| {
                let bytes = |counts: &FxHashMap<IpAddr, [u64; 2]>| counts.get(&ip).map(|count| count[direction]);
                let all = bytes(&counters).zip(bytes(&before)).map_or(0, |(now, then)| now.saturating_sub(then));
                ((all as f64 - bytes(&scheduled).unwrap_or(0) as f64 * WIRE_OVERHEAD) / seconds) as u64
            });
            LinkUse { network, address, foreign_in_bytes_per_second, foreign_out_bytes_per_second }
        };
        let links = links.into_iter().map(measure).collect();
        (before, since) = (counters, Instant::now());
        let domain = cluster.domain(&shared.config.node).map(Into::into);
        // The heartbeat says so when the operator cannot be reached.
        let _ = shared.config.operator.call(ReportLinks { node: shared.name(), domain, links, ended }).await;
    }
}
