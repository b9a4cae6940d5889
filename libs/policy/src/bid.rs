//! Bulk dispatch: the order of requests on a rotating device (BID-HDD), and which writes are bulky (BID-Hybrid).

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

/// For a queue with a read that somebody waits for.
pub const READ_DEADLINE: Duration = Duration::from_millis(500);
/// For writeback and read-ahead.
pub const WRITE_DEADLINE: Duration = Duration::from_secs(5);
/// A queue is marked at this size, and its writer waits.
pub const FULL_QUEUE_BYTES: u64 = 16 << 20;
/// Reads are planned to go this long before their deadline, as a batch's time is only an estimate.
const MARGIN: Duration = Duration::from_millis(120);
/// However many readers there are, one of the writers that wait gets a turn this often.
const WRITERS_TURN: Duration = Duration::from_millis(600);
/// A read that arrives just after a batch has begun waits this long.
const LONGEST_BATCH: Duration = Duration::from_millis(200);
/// A queue that would be left less time than this lets the one with the earliest deadline go first.
const WORTHWHILE_BATCH: Duration = Duration::from_millis(80);
const FIRST_BYTES_PER_SECOND: f64 = 80e6;
/// The last gaps between arrivals, newest first, count this much toward the wait timer.
const GAP_WEIGHTS: [u32; 4] = [4, 3, 2, 1];
/// The wait timer of a queue that has seen no gap yet.
const FIRST_WAIT: Duration = Duration::from_millis(20);
/// Writes that merge into requests of this size, on average, are bulky. The kernel cuts a little off the first write of
/// 1 MiB, so a larger size would put the start of every large file in a packed block.
pub const BULKY_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Read,
    Write,
}

#[derive(Debug)]
pub struct Request<T> {
    pub direction: Direction,
    pub range: Range<u64>,
    /// Somebody waits for it. For a write that is an fsync, which marks its queue at once.
    pub awaited: bool,
    pub item: T,
}

impl<T> Request<T> {
    fn is_awaited(&self, direction: Direction) -> bool {
        self.awaited && self.direction == direction
    }
}

/// One stream's queue: whole, unless that would make another's read late.
#[derive(Debug)]
pub struct Batch<T> {
    /// Merged, and sorted by offset within each direction.
    pub runs: Vec<(Direction, Range<u64>)>,
    pub items: Vec<T>,
    /// How long its oldest awaited read was staged.
    pub read_waited: Option<Duration>,
}

#[derive(Debug)]
struct Queue<T> {
    requests: Vec<Request<T>>,
    bytes: u64,
    deadline: Instant,
    last: Instant,
    first_read: Option<Instant>,
    gaps: VecDeque<Duration>,
    marked: Option<Instant>,
    /// It is full, or an fsync waits for it.
    holds_writer: bool,
}

impl<T> Queue<T> {
    /// When the queue was marked, or will be if nothing more arrives.
    fn marking(&self) -> Instant {
        self.marked.unwrap_or_else(|| {
            let weighted = self.gaps.iter().zip(GAP_WEIGHTS).map(|(gap, weight)| *gap * weight).sum::<Duration>();
            let wait = weighted.checked_div(GAP_WEIGHTS[..self.gaps.len()].iter().sum()).unwrap_or(FIRST_WAIT);
            (self.last + wait).min(self.deadline)
        })
    }
}

/// The staging queues of one device, by stream.
#[derive(Debug)]
pub struct Staging<T> {
    queues: BTreeMap<u64, Queue<T>>,
    bytes_per_second: f64,
    /// When a writer that waited was last served.
    writers_turn: Option<Instant>,
}

impl<T> Default for Staging<T> {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), bytes_per_second: FIRST_BYTES_PER_SECOND, writers_turn: None }
    }
}

impl<T> Staging<T> {
    pub fn has(&self, stream: u64) -> bool {
        self.queues.contains_key(&stream)
    }

    /// Whether a stream should wait for its queue to be dispatched before it adds to it.
    pub fn is_full(&self, stream: u64) -> bool {
        self.queues.get(&stream).is_some_and(|queue| queue.bytes >= FULL_QUEUE_BYTES)
    }

    pub fn stage(&mut self, stream: u64, request: Request<T>, now: Instant) {
        let queue = self.queues.entry(stream).or_insert_with(|| Queue {
            requests: Vec::new(),
            bytes: 0,
            deadline: now + WRITE_DEADLINE,
            last: now,
            first_read: None,
            gaps: VecDeque::new(),
            marked: None,
            holds_writer: false,
        });
        if !queue.requests.is_empty() {
            queue.marked = Some(queue.marking()).filter(|&at| at < now).or(queue.marked);
            queue.gaps.truncate(GAP_WEIGHTS.len() - 1);
            queue.gaps.push_front(now.saturating_duration_since(queue.last));
        }
        queue.last = now;
        queue.bytes += request.range.end - request.range.start;
        queue.holds_writer |=
            request.direction == Direction::Write && (request.awaited || queue.bytes >= FULL_QUEUE_BYTES);
        if request.is_awaited(Direction::Read) {
            queue.deadline = queue.deadline.min(now + READ_DEADLINE);
            queue.first_read.get_or_insert(now);
        }
        if request.is_awaited(Direction::Write) || queue.bytes >= FULL_QUEUE_BYTES {
            queue.marked.get_or_insert(now);
        }
        queue.requests.push(request);
    }

    /// Learns the device's speed from how long a batch took.
    pub fn handle_done(&mut self, bytes: u64, took: Duration) {
        // A short one was mostly a seek, or found its bytes cached.
        if took >= WORTHWHILE_BATCH / 2 && bytes >= BULKY_BYTES * 2 {
            self.bytes_per_second += (bytes as f64 / took.as_secs_f64() - self.bytes_per_second) / 4.0;
        }
    }

    /// The stream to serve now, and for how long, if each other is to get as long in turn and meet its deadline.
    fn next_stream(&self, now: Instant) -> Option<(u64, Duration)> {
        let writers = self.queues.iter().filter(|(_, queue)| queue.holds_writer);
        let next_writer = writers.map(|(&stream, queue)| (queue.marking(), stream)).min();
        let deadline = |(&stream, queue): (&u64, &Queue<T>)| match next_writer.filter(|&(_, next)| next == stream) {
            Some((marked, _)) => {
                (queue.deadline.min(self.writers_turn.unwrap_or(marked).max(marked) + WRITERS_TURN), stream)
            }
            None => (queue.deadline, stream),
        };
        let mut deadlines: Vec<_> = self.queues.iter().map(deadline).collect();
        deadlines.sort_unstable();
        let time_for = |stream: u64| {
            let others = deadlines.iter().filter(|&&(_, other)| other != stream).zip(1..);
            let shares = others.map(|(&(at, _), turn)| at.saturating_duration_since(now + MARGIN) / turn);
            (stream, shares.fold(LONGEST_BATCH, Duration::min))
        };
        let first = time_for(*self.queues.iter().min_by_key(|(_, queue)| queue.marking())?.0);
        Some(if first.1 >= WORTHWHILE_BATCH { first } else { time_for(deadlines[0].1) })
    }

    /// The next batch for a device that is free. It does not wait: with no queue marked, the one due first goes.
    pub fn poll_batch(&mut self, now: Instant) -> Option<Batch<T>> {
        let (stream, time) = self.next_stream(now)?;
        let mut queue = self.queues.remove(&stream)?;
        self.writers_turn = queue.holds_writer.then_some(now).or(self.writers_turn);
        let read_waited = queue.first_read.map(|at| now.saturating_duration_since(at));
        queue.requests.sort_by_key(|request| (request.direction, request.range.start));
        let (mut room, mut taken) = ((time.as_secs_f64() * self.bytes_per_second) as u64, 0);
        let left: Vec<_> = (queue.requests.extract_if(.., |request| {
            let goes = room > 0 || taken == 0 || request.is_awaited(Direction::Read);
            room = room.saturating_sub(request.range.end - request.range.start);
            taken += usize::from(goes);
            !goes
        }))
        .collect();
        left.into_iter().for_each(|request| self.stage(stream, request, now));
        let mut batch = Batch { runs: Vec::new(), items: Vec::new(), read_waited };
        for Request { direction, range, item, .. } in queue.requests {
            match batch.runs.last_mut() {
                Some((same, run)) if *same == direction && range.start <= run.end => run.end = run.end.max(range.end),
                _ => batch.runs.push((direction, range)),
            }
            batch.items.push(item);
        }
        Some(batch)
    }
}

/// One stream's packing fraction: its written bytes over the requests that they merge into.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packing {
    bytes: u64,
    requests: u64,
    run_bytes: u64,
}

impl Packing {
    /// Older requests fade, so that a stream which changes its ways is seen to.
    const REMEMBERED_REQUESTS: u64 = 8;

    /// Notes a write, and says whether it is bulky. It `merges` if it continues the last, with no sync in between.
    pub fn write(&mut self, bytes: u64, merges: bool) -> bool {
        if !merges || self.requests == 0 {
            if self.requests == Self::REMEMBERED_REQUESTS {
                (self.bytes, self.requests) = (self.bytes / 2, self.requests / 2);
            }
            // One huge request says no more about the next ones than a large one does.
            self.bytes = self.bytes.min(self.requests * 4 * BULKY_BYTES);
            (self.requests, self.run_bytes) = (self.requests + 1, 0);
        }
        self.bytes += bytes;
        self.run_bytes += bytes;
        self.run_bytes.max(self.bytes / self.requests) >= BULKY_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(direction: Direction, range: Range<u64>, item: u64) -> Request<u64> {
        Request { direction, range, awaited: direction == Direction::Read, item }
    }

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn every_request_goes_once_in_a_sorted_merged_batch_of_its_own_stream() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut now, mut staging) = (Instant::now(), Staging::default());
            let mut staged = BTreeMap::new();
            for item in 0..300 {
                now += Duration::from_micros(rng.u64(..1000));
                if item < 200 {
                    let (stream, start) = (rng.u64(..6), rng.u64(..100));
                    let direction = if rng.bool() { Direction::Read } else { Direction::Write };
                    let range = start..start + rng.u64(1..20);
                    staged.insert(item, (stream, direction, range.clone()));
                    staging.stage(stream, request(direction, range, item), now);
                }
                let Some(batch) = (rng.u8(..4) == 0).then(|| staging.poll_batch(now)).flatten() else { continue };
                let stream = staged[&batch.items[0]].0;
                for (owner, direction, range) in batch.items.iter().map(|item| staged.remove(item).unwrap()) {
                    assert_eq!(owner, stream);
                    let covers = |run: &Range<u64>| run.start <= range.start && range.end <= run.end;
                    assert!(batch.runs.iter().any(|(way, run)| *way == direction && covers(run)));
                }
                // Time stands almost still here, so no deadline cuts a batch short.
                assert!(staged.values().all(|left| left.0 != stream), "seed {seed}");
                assert!(batch.runs.windows(2).all(|pair| (pair[0].0, pair[0].1.end) < (pair[1].0, pair[1].1.start)));
            }
            assert!(staged.is_empty(), "seed {seed}");
        }
    }

    #[test]
    fn queues_go_in_the_order_of_marking_and_an_fsync_marks_at_once() {
        let (start, mut staging) = (Instant::now(), Staging::default());
        for tick in 0..10 {
            staging.stage(1, request(Direction::Write, tick..tick + 1, 1), start + ms(tick * 10));
        }
        staging.stage(2, request(Direction::Write, 0..1, 2), start + ms(10));
        staging.stage(3, Request { awaited: true, ..request(Direction::Write, 0..1, 3) }, start + ms(90));
        assert_eq!([(); 3].map(|()| staging.poll_batch(start + ms(90)).unwrap().items[0]), [2, 3, 1]);
    }

    /// Streams keep their queues full, and each reader waits for its next read as soon as it was served.
    #[test]
    fn reads_meet_their_deadlines_beside_bulky_streams_and_no_stream_starves() {
        const MIB: u64 = 1 << 20;
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (readers, writers, mib_per_second) = (rng.u64(1..=8), rng.u64(..=8), rng.u64(80..250));
            let (mut now, mut staging) = (Instant::now(), Staging::default());
            let (mut staged, mut served) = ([0; 16], [0; 16]);
            let mut refill: Vec<u64> = (0..readers + writers).collect();
            for _ in 0..600 {
                for stream in refill.drain(..) {
                    let direction = if stream < readers { Direction::Read } else { Direction::Write };
                    let (staged, next) = (&mut staged[stream as usize], served[stream as usize]);
                    if stream < readers {
                        staging.stage(stream, request(direction, next..next + 1, stream), now);
                    }
                    while *staged < next + FULL_QUEUE_BYTES {
                        let ahead = Request { awaited: false, ..request(direction, *staged..*staged + MIB, stream) };
                        staging.stage(stream, ahead, now);
                        *staged += MIB;
                    }
                }
                let batch = staging.poll_batch(now).unwrap();
                assert!(batch.read_waited.is_none_or(|waited| waited <= READ_DEADLINE), "seed {seed}: {batch:?}");
                let (stream, run) = (batch.items[0], batch.runs[0].1.clone());
                let took = ms(8 + (run.end - run.start) * 1000 / MIB / mib_per_second);
                staging.handle_done(run.end - run.start, took);
                (now, served[stream as usize]) = (now + took, run.end);
                refill.push(stream);
            }
            assert!(served[..(readers + writers) as usize].iter().all(|&bytes| bytes > 16 * MIB), "seed {seed}");
        }
    }

    #[test]
    fn a_log_that_syncs_each_record_is_never_bulky_and_a_stream_soon_is() {
        let mut packing = Packing::default();
        assert!((0..1000).all(|_| !packing.write(8192, false)));
        assert_eq!((0..100).position(|_| packing.write(128 << 10, true)), Some(3));
        packing.write(1 << 40, true);
        assert!((0..20).any(|_| !packing.write(4096, false)));
    }
}
