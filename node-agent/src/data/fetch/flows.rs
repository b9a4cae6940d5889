//! The flows of scheduled reads and the speed of their sources: when a flow is planned, and who gets the next chunk.
//!
//! It does no I/O, and is given the time.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use drover_model::{BlockId, NodeId};
use drover_policy::mayflower;
use drover_proto::flows::ReadPart;
use rustc_hash::FxHashMap;

/// With less than this left of a block, the nearest copy is good enough.
const LEAST_FLOW_BYTES: u32 = 2 << 20;
/// After the scheduler has failed to answer in time, it is left alone for this long.
const PLAN_BACKOFF: Duration = Duration::from_millis(500);
const ROUTE_IDLE: Duration = Duration::from_millis(500);
/// A flow is planned anew this often, as others come and go and its sources show what they can do.
pub const PLAN_LIFE: Duration = Duration::from_millis(250);
/// A source's speed is measured after this much time with chunks in flight, or this many bytes.
const METER_LEAST: Duration = Duration::from_millis(150);
const METER_ENOUGH_BYTES: u64 = 8 << 20;
const METER_MEMORY: Duration = Duration::from_secs(3);
/// A source that gives less than this share of its planned rate has a limit that the scheduler does not know.
const SHORTFALL: f64 = 0.5;
const UNTRIED_TRUST: f64 = 3.0;
/// A chunk that comes this fast has met no crowded link, whatever the scheduler believes, so its flow does not yield.
const QUICK_CHUNK: Duration = Duration::from_millis(20);
/// A flow that yields starts a chunk at least this often, so a source that hangs does not hold up the others.
const LONGEST_YIELD: Duration = Duration::from_secs(2);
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
    /// The chunks that have joined and not begun, in that order, each as what is left of the block from it on.
    waiting: Vec<u32>,
    last_begun: Instant,
    /// Of the last chunk that ended.
    was_quick: bool,
    /// The block's last chunk has been asked for.
    drained: bool,
}

/// How fast one source is while it has chunks to send.
struct Meter {
    in_flight: u32,
    seen: Instant,
    busy: Duration,
    bytes: u64,
    /// What its plans promised for the time that it was busy.
    planned_bytes: f64,
    planned_bytes_per_second: f64,
    falls_short: bool,
    /// It is in another failure domain.
    is_far: bool,
}

impl Meter {
    fn advance(&mut self, now: Instant) {
        let since = std::mem::replace(&mut self.seen, now);
        if self.in_flight > 0 {
            self.busy += now - since;
            self.planned_bytes += self.planned_bytes_per_second * (now - since).as_secs_f64();
        }
        if self.busy > METER_MEMORY {
            (self.busy, self.bytes, self.planned_bytes) = (self.busy / 2, self.bytes / 2, self.planned_bytes / 2.0);
        }
    }

    /// Its rate and whether that falls short, once there is enough to go by.
    fn rate(&mut self, now: Instant) -> Option<(f64, bool)> {
        if self.in_flight > 0 {
            self.advance(now);
        }
        let enough = self.busy >= METER_LEAST || self.bytes >= METER_ENOUGH_BYTES;
        let rate = enough.then(|| self.bytes as f64 / self.busy.as_secs_f64())?;
        self.falls_short |= (self.bytes as f64) < self.planned_bytes * SHORTFALL;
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
    /// The chunk waits until `begin_chunk`, and may join again meanwhile.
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
            waiting: Vec::new(),
            last_begun: now,
            was_quick: false,
            drained: false,
        });
        let stale = now - route.planned >= PLAN_LIFE && !backing_off;
        route.planned = if stale { now } else { route.planned };
        (route.used, route.drained) = (now, route.drained || left <= chunk_bytes);
        if !route.waiting.contains(&left) {
            route.waiting.push(left);
        }
        let bytes = u64::from(route.waiting[0]) + u64::from(route.in_flight) * u64::from(chunk_bytes);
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

    /// A flow that yields has one chunk in flight. That still fills a link which the others leave free.
    pub fn must_wait(&self, block: BlockId, left: u32, parts: &[ReadPart], now: Instant) -> bool {
        self.routes.get(&block).is_some_and(|route| {
            let yields = parts.iter().any(|part| part.yields) && !route.was_quick;
            let is_next = route.in_flight == 0 && route.waiting.first() == Some(&left);
            yields && !is_next && now - route.last_begun < LONGEST_YIELD
        })
    }

    /// Gives a chunk to one of `parts`. It is in flight until `end_chunk`.
    pub fn begin_chunk<'a>(
        &mut self,
        block: BlockId,
        left: u32,
        parts: &'a [ReadPart],
        is_far: impl FnOnce(&NodeId) -> bool,
        now: Instant,
    ) -> Option<&'a ReadPart> {
        let route = self.routes.get_mut(&block)?;
        route.waiting.retain(|&other| other != left);
        let in_flight = |part: &ReadPart| self.meters.get(&part.address).map_or(0, |meter| meter.in_flight);
        let part = &parts[mayflower::next_part(parts.iter().map(|part| (part.bytes_per_second, in_flight(part))))?];
        (route.in_flight, route.last_begun) = (route.in_flight + 1, now);
        let meter = self.meters.entry(part.address).or_insert_with(|| Meter {
            in_flight: 0,
            seen: now,
            busy: Duration::ZERO,
            bytes: 0,
            planned_bytes_per_second: 0.0,
            planned_bytes: 0.0,
            falls_short: false,
            is_far: is_far(&part.source),
        });
        meter.advance(now);
        (meter.in_flight, meter.planned_bytes_per_second) = (meter.in_flight + 1, part.bytes_per_second);
        Some(part)
    }

    /// Says whether the bytes came from another failure domain.
    pub fn handle_received(&mut self, source: SocketAddr, bytes: usize) -> bool {
        self.meters.get_mut(&source).is_some_and(|meter| {
            meter.bytes += bytes as u64;
            meter.is_far
        })
    }

    pub fn end_chunk(&mut self, block: BlockId, source: SocketAddr, began: Instant, now: Instant) {
        if let Some(meter) = self.meters.get_mut(&source) {
            meter.advance(now);
            meter.in_flight -= 1;
        }
        if let Some(route) = self.routes.get_mut(&block) {
            (route.in_flight, route.used, route.was_quick) = (route.in_flight - 1, now, now - began < QUICK_CHUNK);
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
            let unused = route.in_flight == 0 && route.waiting.is_empty();
            unused && (route.drained || now - route.used >= ROUTE_IDLE)
        });
        over.map(|(_, route)| route.flow).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: BlockId = BlockId(1);
    const MIB: u32 = 1 << 20;

    fn plan(bytes_per_second: f64, yields: bool) -> [ReadPart; 1] {
        [ReadPart { source: "a".into(), address: ([10, 0, 0, 1], 1).into(), bytes_per_second, yields }]
    }

    #[test]
    fn a_flow_that_yields_takes_its_chunks_one_by_one_unless_they_hang_or_come_quickly() {
        let (mut flows, start, parts) = (Flows::default(), Instant::now(), plan(1.0, true));
        let lefts = [8 * MIB, 7 * MIB, 6 * MIB];
        lefts.iter().for_each(|&left| assert!(flows.join(BLOCK, left, MIB, || 1, start).is_some()));
        let waits = |flows: &Flows, now| [lefts[1], lefts[2]].map(|left| flows.must_wait(BLOCK, left, &parts, now));
        flows.begin_chunk(BLOCK, lefts[0], &parts, |_| false, start);
        assert_eq!([waits(&flows, start), waits(&flows, start + LONGEST_YIELD)], [[true; 2], [false; 2]]);
        assert!(!flows.must_wait(BLOCK, lefts[2], &plan(1.0, false), start));
        let now = start + ROUTE_IDLE;
        flows.end_chunk(BLOCK, parts[0].address, start, now);
        assert_eq!((waits(&flows, now), flows.take_ended(now + ROUTE_IDLE)), ([false, true], vec![]));
        flows.begin_chunk(BLOCK, lefts[1], &parts, |_| false, now);
        flows.begin_chunk(BLOCK, 9 * MIB, &parts, |_| false, now);
        flows.end_chunk(BLOCK, parts[0].address, now, now);
        assert!(!flows.must_wait(BLOCK, lefts[2], &parts, now));
    }

    #[test]
    fn a_source_falls_short_only_of_what_was_planned_at_the_time() {
        let (mut flows, start, second) = (Flows::default(), Instant::now(), Duration::from_secs(1));
        let (slow, fast) = (plan(100.0, true), plan(1000.0, false));
        let source = slow[0].address;
        flows.join(BLOCK, 8 * MIB, MIB, || 1, start);
        flows.begin_chunk(BLOCK, 8 * MIB, &slow, |_| false, start);
        flows.handle_received(source, 100);
        flows.begin_chunk(BLOCK, 7 * MIB, &fast, |_| false, start + second);
        assert_eq!(flows.limits([source].into_iter(), start + second), []);
        assert_eq!(flows.limits([source].into_iter(), start + 2 * second), [(source, 50.0)]);
    }
}
