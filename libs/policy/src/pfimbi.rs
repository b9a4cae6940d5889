//! Pfimbi: when a background copy may use a resource, and which block is copied next.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use drover_model::VolumeId;

/// How long one sample of foreground activity is.
pub const SAMPLE: Duration = Duration::from_millis(50);
const SMOOTHING: f64 = 0.1;
/// Activity that keeps a resource busy for less of the time than this is noise, from which no split is learned.
const IDLE_BELOW: f64 = 0.2;
/// A resource that is busy for more of the time than this has no room, however few bytes get through.
const SATURATED_ABOVE: f64 = 0.8;
/// What the smallest operation counts for, as it costs more than its bytes.
const LEAST_OPERATION_BYTES: u64 = 64 << 10;
/// One background unit passes this often even if the foreground is stuck and so earns it none.
const LONGEST_HOLD: Duration = Duration::from_secs(2);
/// For this long after contention a lull is taken to be short.
const WARY_FOR: Duration = Duration::from_millis(500);
/// Shares of the first, second and later hops of a pipeline.
const POSITION_WEIGHTS: [u32; 3] = [100, 10, 1];
/// A block that has waited this long is no longer in its source's cache, and goes before newer ones.
pub const AGE_LIMIT: Duration = Duration::from_secs(30);

/// Splits samples into a high and a low cluster.
#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    high: f64,
    low: f64,
}

impl Default for Threshold {
    fn default() -> Self {
        Self { high: 1.0, low: 0.0 }
    }
}

impl Threshold {
    pub fn value(self) -> f64 {
        (self.high + self.low) / 2.0
    }

    pub fn learn(&mut self, sample: f64) {
        let nearer = if sample > self.value() { &mut self.high } else { &mut self.low };
        *nearer += SMOOTHING * (sample - *nearer);
    }
}

/// Watches the foreground use of one device or link, and lets background units through its idle spells.
#[derive(Debug)]
pub struct Gate {
    threshold: Threshold,
    contended: bool,
    wary_until: Instant,
    in_flight: u32,
    sample_start: Instant,
    sample_bytes: u64,
    sample_busy: Duration,
    seen: Instant,
    /// Foreground bytes since the last background unit.
    earned_bytes: u64,
    admitted: Instant,
}

impl Gate {
    pub fn new(now: Instant) -> Self {
        Self {
            threshold: Threshold::default(),
            contended: false,
            wary_until: now,
            in_flight: 0,
            sample_start: now,
            sample_bytes: 0,
            sample_busy: Duration::ZERO,
            seen: now,
            earned_bytes: 0,
            admitted: now,
        }
    }

    /// In bytes a second.
    pub fn threshold(&self) -> f64 {
        self.threshold.value()
    }

    fn advance(&mut self, now: Instant) {
        if self.in_flight > 0 {
            self.sample_busy += now.saturating_duration_since(self.seen);
        }
        self.seen = self.seen.max(now);
        let elapsed = now.saturating_duration_since(self.sample_start);
        if elapsed < SAMPLE {
            return;
        }
        let busy = self.sample_busy.div_duration_f64(elapsed);
        let rate = if busy < IDLE_BELOW { 0.0 } else { self.sample_bytes as f64 / elapsed.as_secs_f64() };
        self.contended = busy > SATURATED_ABOVE || rate > self.threshold.value();
        if self.contended {
            self.wary_until = now + WARY_FOR;
        }
        self.threshold.learn(rate);
        (self.sample_start, self.sample_bytes, self.sample_busy) = (now, 0, Duration::ZERO);
    }

    pub fn begin_foreground(&mut self, now: Instant, bytes: u64) {
        self.advance(now);
        self.in_flight += 1;
        let bytes = bytes.max(LEAST_OPERATION_BYTES);
        self.sample_bytes += bytes;
        self.earned_bytes = self.earned_bytes.saturating_add(bytes);
    }

    pub fn end_foreground(&mut self, now: Instant) {
        self.advance(now);
        self.in_flight -= 1;
    }

    /// Whether the foreground is likely to be back soon, so that background work should go in small steps.
    pub fn is_wary(&self, now: Instant) -> bool {
        now < self.wary_until
    }

    /// Whether a background unit may go now. Under contention one goes for every `one_in` foreground units.
    pub fn admit(&mut self, now: Instant, bytes: u64, one_in: u32) -> bool {
        self.advance(now);
        let earned = self.earned_bytes >= bytes.saturating_mul(one_in.into());
        // A short lull ends with the next foreground operation, not with the sample that shows it.
        let lull = !(self.contended || (self.is_wary(now) && self.in_flight > 0));
        let open = lull || earned || now.saturating_duration_since(self.admitted) >= LONGEST_HOLD;
        if open {
            (self.earned_bytes, self.admitted) = (0, now);
        }
        open
    }
}

/// Start-time fair queuing over the queues that have work.
#[derive(Debug)]
struct Fair<K, Q> {
    active: BTreeMap<K, (f64, Q)>,
    /// Where emptied queues finished, while that is still ahead of the virtual time.
    finished: BTreeMap<K, f64>,
}

impl<K, Q> Default for Fair<K, Q> {
    fn default() -> Self {
        Self { active: BTreeMap::new(), finished: BTreeMap::new() }
    }
}

impl<K: Ord + Copy, Q: Default> Fair<K, Q> {
    fn queue(&mut self, key: K) -> &mut Q {
        if !self.active.contains_key(&key) {
            let starts = || self.active.values().map(|(start, _)| *start);
            let bounds = starts().reduce(f64::min).zip(starts().reduce(f64::max));
            let now = bounds.map_or(0.0, |(least, greatest)| (least + greatest) / 2.0);
            let start = self.finished.remove(&key).map_or(now, |finish| finish.max(now));
            self.finished.retain(|_, finish| *finish > now);
            self.active.insert(key, (start, Q::default()));
        }
        &mut self.active.entry(key).or_default().1
    }

    /// Serves the queue with the earliest start. `take` gives an item, its cost, and whether the queue is now empty.
    fn serve<R>(&mut self, take: impl FnOnce(K, &mut Q) -> Option<(R, f64, bool)>) -> Option<R> {
        let (&key, (start, queue)) = self.active.iter_mut().min_by(|a, b| a.1.0.total_cmp(&b.1.0))?;
        let (item, cost, empty) = take(key, queue)?;
        // A queue that stays active is not pulled up to the virtual time, which would flatten the weights.
        *start += cost;
        if empty {
            self.finished.insert(key, *start);
            self.active.remove(&key);
        }
        if self.active.is_empty() {
            self.finished.clear();
        }
        Some(item)
    }
}

/// How pressing a copy is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// Goes before everything else.
    LastCopy,
    /// Will be read soon: goes before all but a last copy.
    Soon,
    /// The block has this many copies already.
    Position(u8),
}

/// A block that waits to be pulled.
#[derive(Clone, Debug)]
pub struct Announcement<T> {
    pub flow: VolumeId,
    pub weight: u32,
    pub rank: Rank,
    pub bytes: u32,
    pub at: Instant,
    pub item: T,
}

type Flows<T> = Fair<VolumeId, VecDeque<Announcement<T>>>;

/// The blocks that wait for one receiver.
#[derive(Debug)]
pub struct Backlog<T> {
    last_copies: VecDeque<Announcement<T>>,
    soon: VecDeque<Announcement<T>>,
    positions: Fair<usize, Flows<T>>,
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Self { last_copies: VecDeque::new(), soon: VecDeque::new(), positions: Fair::default() }
    }
}

impl<T> Backlog<T> {
    pub fn push(&mut self, block: Announcement<T>) {
        match block.rank {
            Rank::LastCopy => self.last_copies.push_back(block),
            Rank::Soon => self.soon.push_back(block),
            Rank::Position(copies) => {
                let hop = usize::from(copies).clamp(1, POSITION_WEIGHTS.len()) - 1;
                self.positions.queue(hop).queue(block.flow).push_back(block);
            }
        }
    }

    pub fn pop(&mut self, now: Instant) -> Option<Announcement<T>> {
        self.last_copies.pop_front().or_else(|| self.soon.pop_front()).or_else(|| {
            self.positions.serve(|hop, flows| {
                let block = flows.serve(|_, blocks| {
                    let overdue = now.saturating_duration_since(blocks.front()?.at) >= AGE_LIMIT;
                    let block = if overdue { blocks.pop_front() } else { blocks.pop_back() }?;
                    let cost = f64::from(block.bytes) / f64::from(block.weight.max(1));
                    Some((block, cost, blocks.is_empty()))
                })?;
                let cost = f64::from(block.bytes) / f64::from(POSITION_WEIGHTS[hop]);
                Some((block, cost, flows.active.is_empty()))
            })
        })
    }
}

/// How many copies a writer makes as it writes. Past the bound on lag that rises toward `replicas`, which it reaches
/// at twice the bound.
pub fn copies_to_stream(sync_replicas: u8, replicas: u8, lag_bytes: u64, max_lag_bytes: u64) -> u8 {
    let spare = replicas.saturating_sub(sync_replicas);
    let excess = u128::from(lag_bytes.saturating_sub(max_lag_bytes));
    let more = (excess * u128::from(spare)).div_ceil(max_lag_bytes.max(1).into());
    sync_replicas + more.min(spare.into()) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn block(flow: u64, weight: u32, rank: Rank, bytes: u32, at: Instant, item: u32) -> Announcement<u32> {
        Announcement { flow: VolumeId(flow), weight, rank, bytes, at, item }
    }

    /// Runs one foreground operation of `bytes` every 10 ms, busy for `busy_ms`, and counts admitted units of 1 MiB.
    fn admitted(gate: &mut Gate, now: &mut Instant, operations: u32, bytes: u64, busy_ms: u64) -> u32 {
        let mut count = 0;
        for _ in 0..operations {
            gate.begin_foreground(*now, bytes);
            gate.end_foreground(*now + Duration::from_millis(busy_ms));
            *now += Duration::from_millis(10);
            count += u32::from(gate.admit(*now, MIB, 20));
        }
        count
    }

    #[test]
    fn the_threshold_settles_between_two_levels() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let high = 1e6 + rng.f64() * 1e9;
            let mut threshold = Threshold::default();
            for _ in 0..500 {
                threshold.learn(high * if rng.bool() { 0.9 + rng.f64() * 0.2 } else { rng.f64() * 0.1 });
            }
            assert!((0.3..0.7).contains(&(threshold.value() / high)), "seed {seed}");
        }
    }

    #[test]
    fn a_busy_resource_yields_the_guaranteed_share_and_a_lull_is_used() {
        let mut now = Instant::now();
        let mut gate = Gate::new(now);
        admitted(&mut gate, &mut now, 200, MIB, 6);
        assert_eq!(admitted(&mut gate, &mut now, 1000, MIB, 6), 50);
        // As busy as before, but well under the learned threshold.
        assert!(admitted(&mut gate, &mut now, 100, MIB / 8, 6) >= 94);
    }

    #[test]
    fn a_short_lull_ends_as_soon_as_the_foreground_is_back() {
        let mut now = Instant::now();
        let mut gate = Gate::new(now);
        admitted(&mut gate, &mut now, 20, MIB, 10);
        now += SAMPLE * 2;
        assert!(gate.admit(now, MIB, 20) && gate.is_wary(now));
        gate.begin_foreground(now, 0);
        assert!(!gate.admit(now, MIB, 20));
    }

    #[test]
    fn noise_on_an_idle_resource_holds_nothing_back() {
        let mut now = Instant::now();
        assert_eq!(admitted(&mut Gate::new(now), &mut now, 1000, 4096, 1), 1000);
    }

    #[test]
    fn a_stuck_foreground_does_not_starve_the_background() {
        let start = Instant::now();
        let mut gate = Gate::new(start);
        gate.begin_foreground(start, 0);
        assert_eq!((1..=100).filter(|&tick| gate.admit(start + SAMPLE * 2 * tick, MIB, 20)).count(), 5);
    }

    #[test]
    fn backlogged_flows_share_by_weight() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (now, mut backlog) = (Instant::now(), Backlog::default());
            let weights: Vec<u32> = (0..rng.usize(2..6)).map(|_| rng.u32(1..=16)).collect();
            for (flow, &weight) in (0..).zip(&weights) {
                (0..500).for_each(|_| backlog.push(block(flow, weight, Rank::Position(1), rng.u32(1..=64), now, 0)));
            }
            let mut service = vec![0.0; weights.len()];
            for served in (0..500).map_while(|_| backlog.pop(now)) {
                service[served.flow.0 as usize] += f64::from(served.bytes) / f64::from(served.weight);
                let (least, most) = service.iter().fold((f64::MAX, 0.0), |(a, b), &s| (s.min(a), s.max(b)));
                assert!(most - least <= 64.0 + 1e-6, "seed {seed}: {service:?}");
            }
        }
    }

    #[test]
    fn earlier_hops_get_the_larger_share_and_pressing_copies_go_first() {
        let (now, mut backlog) = (Instant::now(), Backlog::default());
        for position in 1..=3 {
            (0..200).for_each(|_| backlog.push(block(1, 1, Rank::Position(position), 100, now, position.into())));
        }
        backlog.push(block(1, 1, Rank::Soon, 100, now, 8));
        backlog.push(block(1, 1, Rank::LastCopy, 100, now, 9));
        let order: Vec<u32> = (0..113).map_while(|_| backlog.pop(now)).map(|block| block.item).collect();
        assert_eq!(order[..2], [9, 8]);
        assert_eq!([1, 2, 3].map(|hop| order.iter().filter(|&&item| item == hop).count()), [100, 10, 1]);
    }

    #[test]
    fn the_newest_block_goes_first_until_one_is_too_old() {
        let (start, mut backlog) = (Instant::now(), Backlog::default());
        for i in 0..4 {
            backlog.push(block(1, 1, Rank::Position(1), 1, start + Duration::from_secs(i.into()), i));
        }
        let order = [start, start + AGE_LIMIT, start + AGE_LIMIT, start].map(|now| backlog.pop(now).unwrap().item);
        assert_eq!(order, [3, 0, 2, 1]);
        assert!(backlog.pop(start).is_none());
    }

    #[test]
    fn writers_slow_toward_synchronous_as_lag_passes_its_bound() {
        assert_eq!([0, 100, 101, 150, 151, u64::MAX].map(|lag| copies_to_stream(1, 3, lag, 100)), [1, 1, 2, 2, 3, 3]);
    }
}
