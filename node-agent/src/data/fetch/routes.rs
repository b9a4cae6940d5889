//! The agent's side of Mayflower: it reports its links' use, asks how to read a block, and spreads chunks as told.

use std::net::{IpAddr, SocketAddr};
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
const PLAN_REST: Duration = Duration::from_millis(500);
const ROUTE_IDLE: Duration = Duration::from_millis(500);
/// A flow is planned anew this often, as others come and go and its sources show what they can do.
const PLAN_LIFE: Duration = Duration::from_millis(250);
/// A source's speed is judged after this much time with chunks in flight, or this many bytes.
const METER_LEAST: Duration = Duration::from_millis(150);
const METER_ENOUGH_BYTES: u64 = 8 << 20;
const METER_MEMORY: Duration = Duration::from_secs(3);
/// A source that gives less than this share of its planned rate has a limit that the scheduler does not know.
const SHORTFALL: f64 = 0.5;
const UNTRIED_TRUST: f64 = 3.0;
const MAX_ROUTES: usize = 128;
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// What framing, TLS, TCP and Ethernet add to a block's bytes, at most.
const WIRE_OVERHEAD: f64 = 1.06;

/// The flow of one block.
struct Route {
    flow: u64,
    parts: Arc<OnceLock<Vec<ReadPart>>>,
    planned: Instant,
    used: Instant,
    in_flight: u32,
    /// The block's last chunk has been asked for.
    drained: bool,
}

/// How fast one source is while it has chunks to send.
struct Meter {
    in_flight: u32,
    seen: Instant,
    busy: Duration,
    bytes: u64,
    planned_bytes_per_second: f64,
    falls_short: bool,
}

impl Meter {
    fn advance(&mut self) {
        let since = std::mem::replace(&mut self.seen, Instant::now());
        self.busy += if self.in_flight > 0 { self.seen - since } else { Duration::ZERO };
        if self.busy > METER_MEMORY {
            (self.busy, self.bytes) = (self.busy / 2, self.bytes / 2);
        }
    }

    /// Its rate and whether that falls short, once there is enough to go by.
    fn judge(&mut self) -> Option<(f64, bool)> {
        if self.in_flight > 0 {
            self.advance();
        }
        let enough = self.busy >= METER_LEAST || self.bytes >= METER_ENOUGH_BYTES;
        let rate = enough.then(|| self.bytes as f64 / self.busy.as_secs_f64())?;
        self.falls_short |= rate < self.planned_bytes_per_second * SHORTFALL;
        Some((rate, self.falls_short))
    }
}

/// One chunk's turn on a copy and a path.
pub struct Leg<'a> {
    routes: &'a Routes,
    block: BlockId,
    pub source: NodeId,
    pub address: SocketAddr,
}

impl Drop for Leg<'_> {
    fn drop(&mut self) {
        let mut state = self.routes.state.lock();
        if let Some(meter) = state.meters.get_mut(&self.address) {
            meter.advance();
            meter.in_flight -= 1;
        }
        if let Some(route) = state.routes.get_mut(&self.block) {
            (route.in_flight, route.used) = (route.in_flight - 1, Instant::now());
        }
    }
}

#[derive(Default)]
struct State {
    routes: FxHashMap<BlockId, Route>,
    meters: FxHashMap<SocketAddr, Meter>,
    resting_until: Option<Instant>,
}

impl State {
    /// What is known of how slow these sources are. Beside one that falls short, one that is untried is not trusted to
    /// be far better, or it would be given all of the read before it has shown anything.
    fn limits(&mut self, sources: impl Iterator<Item = SocketAddr>) -> Vec<(SocketAddr, f64)> {
        let (mut limits, mut untried) = (Vec::new(), Vec::new());
        for source in sources {
            match self.meters.get_mut(&source).and_then(Meter::judge) {
                Some((rate, true)) => limits.push((source, rate)),
                Some((_, false)) => {}
                None => untried.push(source),
            }
        }
        if let Some(best) = limits.iter().map(|&(_, rate)| rate).reduce(f64::max).filter(|&best| best > 0.0) {
            limits.extend(untried.into_iter().map(|source| (source, best * UNTRIED_TRUST)));
        }
        limits
    }

    /// The flows that have ended since the scheduler was last told.
    fn take_ended(&mut self) -> Vec<u64> {
        self.meters.retain(|_, meter| meter.in_flight > 0 || meter.seen.elapsed() < METER_MEMORY);
        let over = self.routes.extract_if(|_, route| {
            let unused = route.in_flight == 0 && Arc::strong_count(&route.parts) == 1;
            unused && (route.drained || route.used.elapsed() >= ROUTE_IDLE)
        });
        over.map(|(_, route)| route.flow).collect()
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
        let Ok((own, other)) = link.ends() else { return };
        self.scheduled.lock().entry(own.ip().to_canonical()).or_default()[direction as usize] += bytes as u64;
        if let (Direction::In, Some(meter)) = (direction, self.state.lock().meters.get_mut(&other)) {
            meter.bytes += bytes as u64;
        }
    }

    /// The copy and path for the chunk of a large read at `offset`. Without one the nearest copy serves.
    pub fn leg(&self, shared: &Shared, block: BlockId, offset: u32, chunk_bytes: u32) -> Option<Leg<'_>> {
        let cluster = shared.cluster();
        if cluster.networks.iter().all(|network| network.link_bits_per_second.is_none()) {
            return None;
        }
        let location = shared.locate(block, false).ok()?;
        let (left, mut state, now) = (location.len.saturating_sub(offset), self.state.lock(), Instant::now());
        let resting = state.resting_until.is_some_and(|until| now < until);
        if !state.routes.contains_key(&block)
            && (resting || left < LEAST_FLOW_BYTES || state.routes.len() >= MAX_ROUTES)
        {
            return None;
        }
        let route = state.routes.entry(block).or_insert_with(|| Route {
            flow: drover_store::unique_number(),
            parts: Arc::default(),
            planned: now,
            used: now,
            in_flight: 0,
            drained: false,
        });
        let stale = now - route.planned >= PLAN_LIFE && !resting;
        route.planned = if stale { now } else { route.planned };
        (route.used, route.drained) = (now, route.drained || left <= chunk_bytes);
        let (flow, current) = (route.flow, route.parts.clone());
        let bytes = u64::from(left) + u64::from(route.in_flight) * u64::from(chunk_bytes);
        drop(state);
        let plan = || {
            let usable = |node: &&NodeId| cluster.is_alive(node) && !shared.peers.is_suspect(node);
            let holders: Vec<_> = location.holders.iter().filter(usable).take(MAX_ITEMS).cloned().collect();
            let addresses = holders.iter().filter_map(|node| cluster.nodes.get(node)).flat_map(|node| &node.addresses);
            let mut state = self.state.lock();
            let (ended, limits) = (state.take_ended(), state.limits(addresses.copied().take(MAX_ITEMS)));
            drop(state);
            self.plan(shared, PlanRead { flow, reader: shared.name(), holders, bytes, limits, ended })
        };
        // Other chunks go on by the last plan meanwhile, and it stands if there is no answer.
        let renewed = stale.then(plan).filter(|parts| !parts.is_empty()).map(|parts| Arc::new(OnceLock::from(parts)));
        if let Some((renewed, route)) = renewed.as_ref().zip(self.state.lock().routes.get_mut(&block)) {
            route.parts = renewed.clone();
        }
        let parts = renewed.as_ref().unwrap_or(&current).get_or_init(plan);
        let state = &mut *self.state.lock();
        let in_flight = |part: &ReadPart| state.meters.get(&part.address).map_or(0, |meter| meter.in_flight);
        let part = &parts[mayflower::next_part(parts.iter().map(|part| (part.bytes_per_second, in_flight(part))))?];
        state.routes.get_mut(&block)?.in_flight += 1;
        let meter = state.meters.entry(part.address).or_insert(Meter {
            in_flight: 0,
            seen: now,
            busy: Duration::ZERO,
            bytes: 0,
            planned_bytes_per_second: 0.0,
            falls_short: false,
        });
        meter.advance();
        (meter.in_flight, meter.planned_bytes_per_second) = (meter.in_flight + 1, part.bytes_per_second);
        Some(Leg { routes: self, block, source: part.source.clone(), address: part.address })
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
