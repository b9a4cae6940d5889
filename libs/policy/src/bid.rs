//! Bulk dispatch: the order of requests on a rotating device (BID-HDD), and which writes are bulky (BID-Hybrid).

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

pub const READ_DEADLINE: Duration = Duration::from_millis(500);
pub const WRITE_DEADLINE: Duration = Duration::from_secs(5);
/// A queue is marked at this size, which bounds how long one batch keeps the device.
pub const FULL_QUEUE_BYTES: u64 = 16 << 20;
/// A queue with a read this old passes the marked ones, so that the batches ahead of it cannot outlast its deadline.
const READ_PASSES_AT: Duration = Duration::from_millis(250);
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
    /// An fsync waits for it, so its queue is marked at once.
    pub urgent: bool,
    pub item: T,
}

/// One stream's queue, whole.
#[derive(Debug)]
pub struct Batch<T> {
    /// Merged, and sorted by offset within each direction.
    pub runs: Vec<(Direction, Range<u64>)>,
    pub items: Vec<T>,
    /// How long its oldest read was staged.
    pub read_waited: Option<Duration>,
}

#[derive(Debug)]
struct Queue<T> {
    requests: Vec<Request<T>>,
    bytes: u64,
    first: Instant,
    last: Instant,
    first_read: Option<Instant>,
    gaps: VecDeque<Duration>,
    marked: Option<Instant>,
}

impl<T> Queue<T> {
    /// When the queue was marked, or will be if nothing more arrives.
    fn marking(&self) -> Instant {
        self.marked.unwrap_or_else(|| {
            let weighted = self.gaps.iter().zip(GAP_WEIGHTS).map(|(gap, weight)| *gap * weight).sum::<Duration>();
            let wait = weighted.checked_div(GAP_WEIGHTS[..self.gaps.len()].iter().sum()).unwrap_or(FIRST_WAIT);
            let deadline = self.first + WRITE_DEADLINE;
            (self.last + wait).min(self.first_read.map_or(deadline, |at| deadline.min(at + READ_DEADLINE)))
        })
    }
}

/// The staging queues of one device, by stream.
#[derive(Debug)]
pub struct Staging<T> {
    queues: BTreeMap<u64, Queue<T>>,
}

impl<T> Default for Staging<T> {
    fn default() -> Self {
        Self { queues: BTreeMap::new() }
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
            first: now,
            last: now,
            first_read: None,
            gaps: VecDeque::new(),
            marked: None,
        });
        if !queue.requests.is_empty() {
            queue.marked = Some(queue.marking()).filter(|&at| at < now).or(queue.marked);
            queue.gaps.truncate(GAP_WEIGHTS.len() - 1);
            queue.gaps.push_front(now.saturating_duration_since(queue.last));
        }
        queue.last = now;
        queue.bytes += request.range.end - request.range.start;
        if request.direction == Direction::Read {
            queue.first_read.get_or_insert(now);
        }
        if request.urgent || queue.bytes >= FULL_QUEUE_BYTES {
            queue.marked.get_or_insert(now);
        }
        queue.requests.push(request);
    }

    /// The next batch for a device that is free. It does not wait: with no queue marked, the one due first goes.
    pub fn poll_batch(&mut self, now: Instant) -> Option<Batch<T>> {
        let reads = self.queues.iter().filter_map(|(&stream, queue)| Some((queue.first_read?, stream)));
        let pressed = reads.min().filter(|&(at, _)| now.saturating_duration_since(at) >= READ_PASSES_AT);
        let (_, stream) = pressed.or_else(|| self.queues.iter().map(|(&id, queue)| (queue.marking(), id)).min())?;
        let mut queue = self.queues.remove(&stream)?;
        queue.requests.sort_by_key(|request| (request.direction, request.range.start));
        let read_waited = queue.first_read.map(|at| now.saturating_duration_since(at));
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
        Request { direction, range, urgent: false, item }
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
                now += ms(rng.u64(..30));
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
        staging.stage(3, Request { urgent: true, ..request(Direction::Write, 0..1, 3) }, start + ms(90));
        assert_eq!([(); 3].map(|()| staging.poll_batch(start + ms(90)).unwrap().items[0]), [2, 3, 1]);
    }

    #[test]
    fn a_read_meets_its_deadline_behind_any_number_of_full_queues() {
        let (mut now, mut staging) = (Instant::now(), Staging::default());
        (0..50).for_each(|stream| staging.stage(stream, request(Direction::Write, 0..FULL_QUEUE_BYTES, 0), now));
        staging.stage(99, request(Direction::Read, 0..1, 0), now);
        let waited = (0..51).find_map(|_| {
            now += ms(120);
            staging.poll_batch(now)?.read_waited
        });
        assert!(waited.unwrap() < READ_DEADLINE);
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
