//! The head of a modelled rotating drive, and the queue before it. It does no I/O, and is given the time.

use std::ops::Range;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use drover_policy::bid::Direction;

/// These five are the defaults of Linux's `mq-deadline` on a SATA drive.
const QUEUE_DEPTH: usize = 64;
const BATCH_REQUESTS: u32 = 16;
const READ_EXPIRY: Duration = Duration::from_millis(500);
const WRITE_EXPIRY: Duration = Duration::from_secs(5);
const READ_BATCHES_BEFORE_WRITES: u32 = 2;

#[derive(Clone, Copy, Debug)]
pub struct SeekModel {
    pub seek: Duration,
    pub bytes_per_second: u64,
    /// Requests are sorted as `mq-deadline` sorts them. Otherwise they go in the order of their arrival.
    pub elevator: bool,
}

impl FromStr for SeekModel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let plain = text.strip_suffix(",elevator");
            let (millis, rate) = plain.unwrap_or(text).split_once(',')?;
            let bytes_per_second = drover_model::parse_quantity(rate).ok().filter(|&rate| rate > 0)?;
            let seek = Duration::from_millis(millis.parse::<u16>().ok()?.into());
            Some(Self { seek, bytes_per_second, elevator: plain.is_some() })
        };
        parse().ok_or_else(|| format!("{text:?} is not milliseconds a seek and bytes a second, such as 8,150Mi"))
    }
}

/// When a request ends, which is known once it has begun.
pub type End = Arc<OnceLock<Instant>>;

/// A file and an offset in it. Files lie on the drive whole, in the order of their numbers.
type Position = (u64, u64);

struct Request {
    direction: Direction,
    start: Position,
    bytes: u64,
    arrived: Instant,
    end: End,
}

pub struct Drive {
    model: SeekModel,
    /// In the order of arrival. Callers wait while it is full, which bounds it.
    queue: Vec<Request>,
    /// When the last request to begin ends, and where.
    free: Instant,
    head: Position,
    /// The direction of the elevator's batch, and how many requests it has had.
    batch: (Direction, u32),
    writes_passed_over: u32,
}

impl Drive {
    pub fn new(model: SeekModel, now: Instant) -> Self {
        let batch = (Direction::Read, 0);
        Self { model, queue: Vec::new(), free: now, head: (u64::MAX, 0), batch, writes_passed_over: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.queue.len() > QUEUE_DEPTH
    }

    pub fn submit(&mut self, direction: Direction, file: u64, range: &Range<u64>, now: Instant) -> End {
        self.free = self.advance(now).max(now);
        let (start, bytes, end) = ((file, range.start), range.end - range.start, End::default());
        self.queue.push(Request { direction, start, bytes, arrived: now, end: end.clone() });
        self.advance(now);
        end
    }

    /// Begins each request whose turn has come by `now`, and says when the head is free again.
    pub fn advance(&mut self, now: Instant) -> Instant {
        while self.free <= now && !self.queue.is_empty() {
            let next = if self.model.elevator { self.next_sorted() } else { None };
            let Request { start, bytes, end, .. } = self.queue.remove(next.unwrap_or(0));
            self.free += if self.head == start { Duration::ZERO } else { self.model.seek };
            self.free += Duration::from_secs_f64(bytes as f64 / self.model.bytes_per_second as f64);
            self.head = (start.0, start.1 + bytes);
            end.get_or_init(|| self.free);
        }
        self.free
    }

    /// Batches go upward from the head, in one direction. Reads come first, and a batch starts from the oldest request
    /// if that has expired or nothing lies ahead.
    fn next_sorted(&mut self) -> Option<usize> {
        let going = |direction| self.queue.iter().enumerate().filter(move |(_, it)| it.direction == direction);
        let ahead = |direction| {
            going(direction).filter(|(_, it)| it.start >= self.head).min_by_key(|(_, it)| it.start).map(|(at, _)| at)
        };
        if let Some(next) = ahead(self.batch.0).filter(|_| self.batch.1 < BATCH_REQUESTS) {
            self.batch.1 += 1;
            return Some(next);
        }
        let [reads, writes] = [Direction::Read, Direction::Write].map(|direction| going(direction).next().is_some());
        let reading = reads && !(writes && self.writes_passed_over >= READ_BATCHES_BEFORE_WRITES);
        let (direction, expiry) =
            if reading { (Direction::Read, READ_EXPIRY) } else { (Direction::Write, WRITE_EXPIRY) };
        let (oldest, request) = going(direction).next()?;
        let next = ahead(direction).filter(|_| self.free < request.arrived + expiry).unwrap_or(oldest);
        self.writes_passed_over = if reading { self.writes_passed_over + u32::from(writes) } else { 0 };
        self.batch = (direction, 1);
        Some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When each request ends, in milliseconds. A seek takes ten, and each request one more.
    fn ends(model: &str, requests: impl Iterator<Item = (Direction, u64, u64)>) -> Vec<u128> {
        let now = Instant::now();
        let mut drive = Drive::new(model.parse().unwrap(), now);
        let ends: Vec<End> = requests.map(|(way, file, at)| drive.submit(way, file, &(at..at + 1), now)).collect();
        drive.advance(now + WRITE_EXPIRY);
        ends.iter().map(|end| (*end.get().unwrap() - now).as_millis()).collect()
    }

    #[test]
    fn the_elevator_saves_the_seeks_between_interleaved_streams() {
        let interleaved = || (0..6).map(|index| (Direction::Read, index % 2, index / 2));
        assert_eq!(ends("10,1000", interleaved()), [11, 22, 33, 44, 55, 66]);
        assert_eq!(ends("10,1000,elevator", interleaved()), [11, 24, 12, 25, 13, 26]);
    }

    #[test]
    fn a_write_waits_for_two_more_batches_of_reads_and_no_longer() {
        let requests = [(Direction::Read, 1, 0), (Direction::Write, 0, 0)].into_iter();
        let ends = ends("10,1000,elevator", requests.chain((1..100).map(|at| (Direction::Read, 1, at))));
        assert_eq!(ends[1], 10 + 3 * 16 + 11);
    }
}
