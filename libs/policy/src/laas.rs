//! Load-adaptive access scheduling: which of a node's own copies of a block serves a read.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use drover_model::{BlockId, DeviceId, LocalReads, Tier};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// A striped read takes this much from each copy in turn.
pub const STRIPE_BYTES: u32 = 1 << 20;
/// On a rotating device each stripe costs a seek. Longer ones would leave devices idle, as read-ahead spans too few.
const STRIPE_BYTES_ON_HDD: u32 = 4 << 20;
/// More than a stream's read-ahead has.
const REMEMBERED_STRIPES: usize = 32;
/// A stream counts toward the load for this long after its last read.
const ACTIVE_FOR: Duration = Duration::from_secs(2);
const MAX_STREAMS: usize = 1024;
/// The streams for each device at which striping stops. Seeks leave a striped rotating device about this share of its
/// speed. On any other striping costs little, and steering leaves devices idle until the streams are many.
const STEER_FROM_ON_HDD: f64 = 0.7;
const STEER_FROM: f64 = 4.0;
/// It starts again under this part of that load.
const HYSTERESIS: f64 = 0.75;

pub fn stripe_bytes(tier: Tier) -> u32 {
    if tier == Tier::Hdd { STRIPE_BYTES_ON_HDD } else { STRIPE_BYTES }
}

/// A block, and the offset at which one of its stripes starts.
pub type Stripe = (BlockId, u32);

#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    pub stream: u64,
    /// The devices with a copy, in a fixed order. Not empty.
    pub copies: &'a [DeviceId],
    /// Of those devices.
    pub tier: Tier,
    pub offset: u32,
    /// It is part of a sequential read.
    pub large: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Of `Read::copies`.
    pub index: usize,
    pub striped: bool,
}

#[derive(Debug)]
struct Stream {
    seen: Instant,
    device: Option<DeviceId>,
    /// The bytes that it has asked of each device ahead of their use.
    ahead: SmallVec<[(DeviceId, u64); 4]>,
    /// The last stripes that were loaded for it, and from where.
    loads: VecDeque<(Stripe, DeviceId)>,
}

#[derive(Debug, Default)]
pub struct Scheduler {
    streams: FxHashMap<u64, Stream>,
    /// For other devices, and for rotating ones.
    steering: [bool; 2],
}

impl Scheduler {
    /// The number of streams that were recently active.
    pub fn load(&self) -> usize {
        self.streams.len()
    }

    /// Notes a read that needed no choice, as its bytes were on their way already.
    pub fn touch(&mut self, stream: u64, now: Instant) {
        self.streams.entry(stream).and_modify(|stream| stream.seen = now);
    }

    /// Notes that a stream has asked a device to read ahead. That counts where the device has the only copy, too.
    pub fn handle_queued(&mut self, stream: u64, device: DeviceId, bytes: u64, now: Instant) {
        let Some(stream) = self.enter(stream, now) else { return };
        match stream.ahead.iter_mut().find(|(known, _)| *known == device) {
            Some((_, ahead)) => *ahead += bytes,
            None => stream.ahead.push((device, bytes)),
        }
    }

    /// Notes that a device has been asked for a stripe. Asking another for it too would read it twice.
    pub fn handle_loading(&mut self, stream: u64, stripe: Stripe, device: DeviceId, now: Instant) {
        if let Some(stream) = self.enter(stream, now) {
            stream.loads.truncate(REMEMBERED_STRIPES - 1);
            stream.loads.push_front((stripe, device));
        }
    }

    pub fn loader(&self, stream: u64, stripe: Stripe) -> Option<DeviceId> {
        self.streams.get(&stream)?.loads.iter().find(|(known, _)| *known == stripe).map(|&(_, device)| device)
    }

    pub fn handle_read(&mut self, stream: u64, device: DeviceId, bytes: u64) {
        let ahead = self.streams.get_mut(&stream).into_iter().flat_map(|stream| &mut stream.ahead);
        ahead.filter(|(known, _)| *known == device).for_each(|(_, ahead)| *ahead = ahead.saturating_sub(bytes));
    }

    fn enter(&mut self, id: u64, now: Instant) -> Option<&mut Stream> {
        self.streams.retain(|&other, stream| other == id || now.saturating_duration_since(stream.seen) < ACTIVE_FOR);
        let has_room = self.streams.len() < MAX_STREAMS || self.streams.contains_key(&id);
        let stream = has_room.then(|| self.streams.entry(id))?.or_insert(Stream {
            seen: now,
            device: None,
            ahead: SmallVec::new(),
            loads: VecDeque::new(),
        });
        stream.seen = now;
        Some(stream)
    }

    /// The copy whose turn it is, so that a stripe is cached once. It is passed over if it is well behind another.
    fn stripe(&self, read: Read<'_>) -> usize {
        let backlog = |index: usize| {
            let ahead = self.streams.values().flat_map(|stream| &stream.ahead);
            ahead.filter(|(device, _)| *device == read.copies[index]).map(|(_, bytes)| bytes).sum::<u64>()
        };
        let turn = (read.offset / stripe_bytes(read.tier)) as usize % read.copies.len();
        let least = (0..read.copies.len()).min_by_key(|&index| backlog(index)).unwrap_or(turn);
        if backlog(turn) > backlog(least) + u64::from(stripe_bytes(read.tier)) { least } else { turn }
    }

    pub fn end_stream(&mut self, stream: u64) {
        self.streams.remove(&stream);
    }

    /// `devices` is how many the node has.
    pub fn choose(&mut self, read: Read<'_>, devices: usize, mode: LocalReads, now: Instant) -> Choice {
        let known = self.enter(read.stream, now).and_then(|stream| stream.device.take());
        let load = self.streams.len() as f64 / devices.max(1) as f64;
        let rotates = read.tier == Tier::Hdd;
        let (steering, limit) =
            (&mut self.steering[usize::from(rotates)], if rotates { STEER_FROM_ON_HDD } else { STEER_FROM });
        *steering = load >= limit * if *steering { HYSTERESIS } else { 1.0 };
        let striped = read.large
            && match mode {
                LocalReads::Adaptive => !*steering,
                LocalReads::Stripe => true,
                LocalReads::Steer => false,
            };
        let index = if striped {
            self.stripe(read)
        } else {
            let others = |index: usize| self.streams.values().filter(|s| s.device == Some(read.copies[index])).count();
            let least = (0..read.copies.len()).min_by_key(|&index| others(index)).unwrap_or(0);
            // A stream stays where it is unless a device has fallen idle while its own is shared.
            let bound = read.copies.iter().position(|&device| Some(device) == known);
            bound.filter(|&index| others(index) == 0 || others(least) > 0).unwrap_or(least)
        };
        self.streams.entry(read.stream).and_modify(|stream| stream.device = (!striped).then(|| read.copies[index]));
        Choice { index, striped }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COPIES: [DeviceId; 4] = [DeviceId(1), DeviceId(2), DeviceId(3), DeviceId(4)];

    fn choose(scheduler: &mut Scheduler, stream: u64, stripe: u32, now: Instant) -> Choice {
        let read = Read { stream, copies: &COPIES, tier: Tier::Hdd, offset: stripe * STRIPE_BYTES_ON_HDD, large: true };
        scheduler.choose(read, COPIES.len(), LocalReads::Adaptive, now)
    }

    #[test]
    fn a_lone_stream_is_striped_evenly() {
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        let choices: Vec<usize> = (0..8).map(|stripe| choose(&mut scheduler, 1, stripe, now).index).collect();
        assert_eq!(choices, [0, 1, 2, 3, 0, 1, 2, 3]);
    }

    #[test]
    fn stripes_go_around_a_device_that_is_behind_until_it_has_caught_up() {
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        scheduler.handle_queued(9, COPIES[1], 32 << 20, now);
        let stripes = |scheduler: &mut Scheduler| {
            let mut counts = [0; 4];
            for stripe in 0..12 {
                let index = choose(scheduler, 1, stripe, now).index;
                scheduler.handle_queued(1, COPIES[index], STRIPE_BYTES_ON_HDD.into(), now);
                counts[index] += 1;
            }
            scheduler.end_stream(1);
            counts
        };
        assert_eq!(stripes(&mut scheduler)[1], 0);
        scheduler.handle_read(9, COPIES[1], 32 << 20);
        assert_eq!(stripes(&mut scheduler), [3; 4]);
    }

    #[test]
    fn many_streams_are_spread_evenly_and_stay_put() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut scheduler, now) = (Scheduler::default(), Instant::now());
            let mut streams: Vec<u64> = (0..rng.u64(4..40)).collect();
            let mut round = || {
                rng.shuffle(&mut streams);
                let mut bound = vec![0; streams.len()];
                streams.iter().for_each(|&s| bound[s as usize] = choose(&mut scheduler, s, rng.u32(..64), now).index);
                bound
            };
            let (_, second, third) = (round(), round(), round());
            assert_eq!(second, third, "seed {seed}");
            let counts = [0, 1, 2, 3].map(|device| third.iter().filter(|&&index| index == device).count());
            assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "seed {seed}: {counts:?}");
        }
    }

    #[test]
    fn flash_is_striped_for_four_times_as_many_streams() {
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        let read = |stream| Read { stream, copies: &COPIES, tier: Tier::Ssd, offset: 0, large: true };
        let first_steered =
            (1..100).find(|&stream| !scheduler.choose(read(stream), 4, LocalReads::Adaptive, now).striped);
        assert_eq!(first_steered, Some(16));
    }

    #[test]
    fn the_mode_does_not_flap_at_the_threshold() {
        let (mut scheduler, now) = (Scheduler::default(), Instant::now());
        let mut striped = |stream| {
            let read = Read { stream, copies: &COPIES, tier: Tier::Hdd, offset: 0, large: true };
            scheduler.choose(read, 5, LocalReads::Adaptive, now).striped
        };
        assert_eq!([1, 2, 3, 4].map(&mut striped), [true, true, true, false]);
        scheduler.end_stream(4);
        let read = Read { stream: 1, copies: &COPIES, tier: Tier::Hdd, offset: 0, large: true };
        assert!(!scheduler.choose(read, 5, LocalReads::Adaptive, now).striped);
        assert!(choose(&mut scheduler, 1, 0, now + ACTIVE_FOR).striped);
    }
}
