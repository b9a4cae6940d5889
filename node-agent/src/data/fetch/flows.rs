//! The flows of scheduled reads and the speed of their sources: when a flow is planned, and who gets the next chunk.
//!
//! It does no I/O, and is given the time.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use drover_model::BlockId;
use drover_policy::mayflower;
use drover_proto::flows::ReadPart;
use rustc_hash::FxHashMap;

/// With less than this left of a block, the nearest copy is good enough.
const LEAST_FLOW_BYTES: u32 = 2 << 20;
/// After the scheduler has failed to answer in time, it is left alone for this long.
const PLAN_BACKOFF: Duration = Duration::from_millis(500);
const ROUTE_IDLE: Duration = Duration::from_millis(500);
/// A flow is planned anew this often, as others come and go and its sources show what they can do.
const PLAN_LIFE: Duration = Duration::from_millis(250);
/// A source's speed is measured after this much time with chunks in flight, or this many bytes.
const METER_LEAST: Duration = Duration::from_millis(150);
const METER_ENOUGH_BYTES: u64 = 8 << 20;
const METER_MEMORY: Duration = Duration::from_secs(3);
/// A source that gives less than this share of its planned rate has a limit that the scheduler does not know.
const SHORTFALL: f64 = 0.5;
const UNTRIED_TRUST: f64 = 3.0;
const MAX_ROUTES: usize = 128;

/// A flow's sources. The first chunk that needs them asks the scheduler, and the others wait.
pub type Plan = Arc<OnceLock<Vec<ReadPart>>>;

/// The flow of one block.
struct Route {
    flow: u64,
    plan: Plan,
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
    fn advance(&mut self, now: Instant) {
        let since = std::mem::replace(&mut self.seen, now);
        self.busy += if self.in_flight > 0 { self.seen - since } else { Duration::ZERO };
        if self.busy > METER_MEMORY {
            (self.busy, self.bytes) = (self.busy / 2, self.bytes / 2);
        }
    }

    /// Its rate and whether that falls short, once there is enough to go by.
    fn rate(&mut self, now: Instant) -> Option<(f64, bool)> {
        if self.in_flight > 0 {
            self.advance(now);
        }
        let enough = self.busy >= METER_LEAST || self.bytes >= METER_ENOUGH_BYTES;
        let rate = enough.then(|| self.bytes as f64 / self.busy.as_secs_f64())?;
        self.falls_short |= rate < self.planned_bytes_per_second * SHORTFALL;
        Some((rate, self.falls_short))
    }
}

/// What a chunk finds of its flow.
pub struct Joined {
    pub flow: u64,
    pub plan: Plan,
    /// This chunk is to renew the plan.
    pub stale: bool,
    /// What the flow has yet to bring.
    pub bytes: u64,
}

#[derive(Default)]
pub struct Flows {
    routes: FxHashMap<BlockId, Route>,
    meters: FxHashMap<SocketAddr, Meter>,
    backoff_until: Option<Instant>,
}

impl Flows {
    /// Finds or begins the flow for a chunk of `block`, of which `left` bytes remain. There is none for a short read.
    pub fn join(
        &mut self,
        block: BlockId,
        left: u32,
        chunk_bytes: u32,
        new_flow: impl FnOnce() -> u64,
        now: Instant,
    ) -> Option<Joined> {
        let backing_off = self.backoff_until.is_some_and(|until| now < until);
        if !self.routes.contains_key(&block)
            && (backing_off || left < LEAST_FLOW_BYTES || self.routes.len() >= MAX_ROUTES)
        {
            return None;
        }
        let route = self.routes.entry(block).or_insert_with(|| Route {
            flow: new_flow(),
            plan: Arc::default(),
            planned: now,
            used: now,
            in_flight: 0,
            drained: false,
        });
        let stale = now - route.planned >= PLAN_LIFE && !backing_off;
        route.planned = if stale { now } else { route.planned };
        (route.used, route.drained) = (now, route.drained || left <= chunk_bytes);
        let bytes = u64::from(left) + u64::from(route.in_flight) * u64::from(chunk_bytes);
        Some(Joined { flow: route.flow, plan: route.plan.clone(), stale, bytes })
    }

    pub fn handle_renewed(&mut self, block: BlockId, plan: &Plan) {
        if let Some(route) = self.routes.get_mut(&block) {
            route.plan = plan.clone();
        }
    }

    pub fn handle_unanswered(&mut self, now: Instant) {
        self.backoff_until = Some(now + PLAN_BACKOFF);
    }

    /// Gives a chunk to one of `parts`. It is in flight until `end_chunk`.
    pub fn begin_chunk<'a>(&mut self, block: BlockId, parts: &'a [ReadPart], now: Instant) -> Option<&'a ReadPart> {
        let in_flight = |part: &ReadPart| self.meters.get(&part.address).map_or(0, |meter| meter.in_flight);
        let part = &parts[mayflower::next_part(parts.iter().map(|part| (part.bytes_per_second, in_flight(part))))?];
        self.routes.get_mut(&block)?.in_flight += 1;
        let meter = self.meters.entry(part.address).or_insert(Meter {
            in_flight: 0,
            seen: now,
            busy: Duration::ZERO,
            bytes: 0,
            planned_bytes_per_second: 0.0,
            falls_short: false,
        });
        meter.advance(now);
        (meter.in_flight, meter.planned_bytes_per_second) = (meter.in_flight + 1, part.bytes_per_second);
        Some(part)
    }

    pub fn handle_received(&mut self, source: SocketAddr, bytes: usize) {
        if let Some(meter) = self.meters.get_mut(&source) {
            meter.bytes += bytes as u64;
        }
    }

    pub fn end_chunk(&mut self, block: BlockId, source: SocketAddr, now: Instant) {
        if let Some(meter) = self.meters.get_mut(&source) {
            meter.advance(now);
            meter.in_flight -= 1;
        }
        if let Some(route) = self.routes.get_mut(&block) {
            (route.in_flight, route.used) = (route.in_flight - 1, now);
        }
    }

    /// What is known of how slow these sources are. Beside one that falls short, one that is untried is not trusted to
    /// be far better, or it would be given all of the read before it has shown anything.
    pub fn limits(&mut self, sources: impl Iterator<Item = SocketAddr>, now: Instant) -> Vec<(SocketAddr, f64)> {
        let (mut limits, mut untried) = (Vec::new(), Vec::new());
        for source in sources {
            match self.meters.get_mut(&source).and_then(|meter| meter.rate(now)) {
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
    pub fn take_ended(&mut self, now: Instant) -> Vec<u64> {
        self.meters.retain(|_, meter| meter.in_flight > 0 || now - meter.seen < METER_MEMORY);
        let over = self.routes.extract_if(|_, route| {
            let unused = route.in_flight == 0 && Arc::strong_count(&route.plan) == 1;
            unused && (route.drained || now - route.used >= ROUTE_IDLE)
        });
        over.map(|(_, route)| route.flow).collect()
    }
}
