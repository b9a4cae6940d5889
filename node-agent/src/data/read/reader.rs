//! Serves reads: from the best local copy, else from the cache or another node. It also reads ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Ino, LocalReads, NodeId, RemoteReads, Span, Tier, VolumeId};
use drover_policy::laas::{self, STRIPE_BYTES};
use drover_proto::peer::Pace;
use drover_store::{BlockCopy, piece};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::cache::{CHUNK_BYTES, Cache, Key, Lookup};
use super::gather::Want;
use super::view::VolumeInfo;
use super::workers::Workers;
use super::{Shared, metrics};

/// A read or a span below this is no stream: it is neither striped nor read ahead.
const LARGE_BYTES: u32 = 64 << 10;
const FETCHING_THREADS: usize = 24;
/// More connections would only crowd a slow link, and tie chunks to a source before its speed is known.
const FETCHES_PER_STREAM: usize = 4;
const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// Read-ahead fills links, and so is often slow to begin. A second request would only add to that.
const HEDGE_AHEAD_AFTER: Duration = Duration::from_millis(700);
const MAX_WAITING_LOADS: usize = 64;
/// The most that one call reads ahead.
const MAX_AHEAD_BYTES: u32 = 32 << 20;

/// One stream's chunks that have room in the cache, and wait to be fetched.
#[derive(Default)]
struct Ahead {
    waiting: VecDeque<Key>,
    fetching: usize,
}

pub struct Reader {
    cache: Cache,
    ahead: Mutex<FxHashMap<u64, Ahead>>,
    laas: Mutex<laas::Scheduler>,
    fetchers: Workers,
    /// Starts local read-ahead, in order.
    loaders: Workers,
}

/// Whether we read ahead in place of the kernel, which would read a stripe's neighbours, and knows no bulk dispatch.
pub fn needs_loading(copies: &[BlockCopy]) -> bool {
    copies.len() > 1 || copies.iter().any(|copy| copy.device().tier() == Tier::Hdd)
}

/// Cuts a span where stripes and chunks end.
fn cut(span: Span, unit: u32) -> impl Iterator<Item = Range<u32>> {
    let (start, end) = (span.offset, span.end().min(BLOCK_BYTES));
    (start / unit..end.div_ceil(unit)).map(move |index| start.max(index * unit)..end.min((index + 1) * unit))
}

fn stream_of(volume: VolumeId, ino: Ino) -> u64 {
    volume.0.rotate_left(32) ^ ino.0
}

fn whole_copies(shared: &Shared, span: Span) -> Vec<BlockCopy> {
    let mut copies = shared.devices.copies(span.block);
    copies.retain(|copy| copy.end() >= span.end());
    copies
}

impl Reader {
    pub fn new(cache_bytes: u64) -> Self {
        Self {
            cache: Cache::new(cache_bytes),
            ahead: Mutex::default(),
            laas: Mutex::default(),
            fetchers: Workers::new("fetch", FETCHING_THREADS),
            loaders: Workers::new("load", 2),
        }
    }

    pub fn tidy(&self) {
        self.cache.tidy();
    }

    /// Moves to the front the copy that should serve `range`. A read for another node is a stream for each block.
    pub fn put_best_first(&self, shared: &Shared, copies: &mut [BlockCopy], stream: Option<u64>, range: Range<u32>) {
        let [first, _, ..] = &*copies else { return };
        let (block, last) = (first.block(), stream.is_none() && range.end >= first.end());
        let stream = stream.unwrap_or(!block.0);
        let fit = |copy: &BlockCopy| copy.end() >= range.end && !copy.device().is_damaged(block);
        if let Some(loaded) = copies.iter().position(|copy| fit(copy) && copy.is_resident(range.clone())) {
            self.laas.lock().touch(stream, Instant::now());
            return copies.swap(0, loaded);
        }
        // A slower tier would hold a stripe up.
        let equals = copies.iter().take_while(|copy| fit(copy) && copy.device().tier() == first.device().tier());
        let devices: Vec<_> = equals.map(|copy| copy.device().id()).collect();
        if devices.len() < 2 {
            return;
        }
        let policy = first.volume().and_then(|id| Some(shared.cluster().volume(id)?.policy().transfers.local_reads));
        let large = range.len() >= LARGE_BYTES as usize;
        let read = laas::Read { stream, copies: &devices, tier: first.device().tier(), offset: range.start, large };
        let count = shared.devices.in_use().len();
        let mut scheduler = self.laas.lock();
        let choice = scheduler.choose(read, count, policy.unwrap_or(LocalReads::Adaptive), Instant::now());
        metrics::LAAS_STREAMS.with_label_values(metrics::NO_LABELS).set(scheduler.load() as i64);
        metrics::LAAS_CHOICES.with_label_values(&[if choice.striped { "striped" } else { "steered" }]).inc();
        if last {
            scheduler.end_stream(stream);
        }
        copies.swap(0, choice.index);
    }

    /// Has each stripe of `span` loaded from the copy that should serve it.
    fn load(&self, shared: &Shared, copies: &[BlockCopy], stream: u64, span: Span) {
        for range in cut(span, STRIPE_BYTES) {
            let start = range.start - range.start % STRIPE_BYTES;
            let stripe = start..(start + STRIPE_BYTES).min(copies[0].end()).max(range.end);
            let mut copies = copies.to_vec();
            self.put_best_first(shared, &mut copies, Some(stream), stripe.clone());
            if !copies[0].is_resident(stripe.clone()) {
                self.laas.lock().handle_queued(stream, copies[0].device().id(), stripe.len() as u64, Instant::now());
            }
            copies[0].load(stripe);
        }
    }

    fn read_local(&self, shared: &Shared, stream: u64, span: Span, out: &mut [u8]) -> bool {
        let read = |copy: &BlockCopy, offset: u32, out: &mut [u8]| {
            let whole = copy.read(offset, out).is_ok();
            self.laas.lock().handle_read(stream, copy.device().id(), out.len() as u64);
            whole
        };
        let copies = whole_copies(shared, span);
        match &*copies {
            [] => false,
            [copy] => read(copy, span.offset, out),
            _ => cut(span, STRIPE_BYTES).all(|range| {
                let mut copies = copies.clone();
                self.put_best_first(shared, &mut copies, Some(stream), range.clone());
                let out = &mut out[(range.start - span.offset) as usize..][..range.len()];
                if range.len() >= LARGE_BYTES as usize {
                    copies[0].load(range.clone());
                }
                copies.iter().any(|copy| read(copy, range.start, out))
            }),
        }
    }

    /// Says whether the bytes had to come from elsewhere. `sources` are nodes that the operator may not know of.
    pub fn read(
        &self,
        shared: &Shared,
        volume: &VolumeInfo,
        (ino, span): (Ino, Span),
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<bool, DataError> {
        if span.end() > BLOCK_BYTES || out.len() != span.len as usize {
            return Err(DataError::Lost(format!("{span:?} is not a part of a block")));
        }
        if out.is_empty() || self.read_local(shared, stream_of(volume.view.id, ino), span, out) {
            return Ok(false);
        }
        for range in cut(span, CHUNK_BYTES) {
            let out = &mut out[(range.start - span.offset) as usize..][..range.len()];
            if !self.read_cached(shared, volume, span.block, range.start, out) {
                read_directly(
                    shared,
                    volume,
                    Span { offset: range.start, len: range.len() as u32, ..span },
                    sources,
                    out,
                )?;
            }
        }
        Ok(true)
    }

    fn read_cached(&self, shared: &Shared, volume: &VolumeInfo, block: BlockId, offset: u32, out: &mut [u8]) -> bool {
        let (key, within) = ((block, offset - offset % CHUNK_BYTES), (offset % CHUNK_BYTES) as usize);
        let mut found = self.cache.look_up(key, within + out.len(), out.len());
        if let Lookup::Wanted = found {
            self.fill(shared, volume, key);
            found = self.cache.look_up(key, within + out.len(), out.len());
        }
        match found {
            Lookup::Hit(chunk) => {
                out.copy_from_slice(&chunk.bytes()[within..][..out.len()]);
                self.cache.recycle(chunk);
                return true;
            }
            Lookup::Wanted => self.cache.fill(key, |_, _| None),
            Lookup::Miss => {}
        }
        false
    }

    /// A chunk that cannot be had is no error: the read that needs it finds out why.
    fn fill(&self, shared: &Shared, volume: &VolumeInfo, key @ (block, offset): Key) {
        self.cache.fill(key, |buffer, ahead| {
            let hedge = is_scheduled(volume).then_some(if ahead { HEDGE_AHEAD_AFTER } else { HEDGE_AFTER });
            let leg = (is_scheduled(volume) && ahead)
                .then(|| shared.routes.leg(shared, block, offset, CHUNK_BYTES))
                .flatten();
            let route = leg.as_ref().map(|leg| (&leg.source, leg.address));
            let pace = if route.is_some() { Pace::Scheduled } else { Pace::Foreground };
            let want = Want { hedge, route, ..Want::new(block, offset, 1, pace) };
            shared.gather(&want, buffer).ok()
        });
    }

    fn fetch_ahead(&self, shared: &Arc<Shared>, volume: &Arc<VolumeInfo>, stream: u64, key: Key) {
        let mut streams = self.ahead.lock();
        let ahead = streams.entry(stream).or_default();
        ahead.waiting.push_back(key);
        if ahead.fetching < FETCHES_PER_STREAM {
            ahead.fetching += 1;
            let (shared, volume) = (shared.clone(), volume.clone());
            self.fetchers.submit(move || {
                while let Some(key) = shared.reader.next_ahead(stream) {
                    shared.reader.fill(&shared, &volume, key);
                }
            });
        }
    }

    /// A fetcher that gets nothing must end.
    fn next_ahead(&self, stream: u64) -> Option<Key> {
        let mut streams = self.ahead.lock();
        let ahead = streams.get_mut(&stream)?;
        let key = ahead.waiting.pop_front();
        ahead.fetching -= usize::from(key.is_none());
        if ahead.fetching == 0 {
            streams.remove(&stream);
        }
        key
    }

    /// Gives up what was to be read ahead for a file.
    pub fn closed(&self, volume: VolumeId, ino: Ino) {
        let stream = stream_of(volume, ino);
        self.laas.lock().end_stream(stream);
        let unwanted = self.ahead.lock().get_mut(&stream).map(|ahead| std::mem::take(&mut ahead.waiting));
        unwanted.into_iter().flatten().for_each(|key| self.cache.fill(key, |_, _| None));
    }

    pub fn prefetch(&self, shared: &Arc<Shared>, volume: &Arc<VolumeInfo>, ino: Ino, spans: &[Span]) {
        let (stream, mut budget) = (stream_of(volume.view.id, ino), MAX_AHEAD_BYTES);
        // A reader that takes small steps brings a few bytes each time, and now and then the start of a chunk.
        let starts_chunk =
            |span: &Span| spans.len() == 1 && span.end().div_ceil(CHUNK_BYTES) > span.offset.div_ceil(CHUNK_BYTES);
        for &span in spans.iter().filter(|span| span.len >= LARGE_BYTES || starts_chunk(span)) {
            let span = Span { len: span.len.min(budget), ..span };
            budget -= span.len;
            if span.len == 0 {
                return;
            }
            let holding = shared.devices.holding(span.block);
            if holding.is_empty() {
                let keys = cut(span, CHUNK_BYTES).map(|range| (span.block, range.start - range.start % CHUNK_BYTES));
                keys.filter(|&key| self.cache.reserve(key))
                    .for_each(|key| self.fetch_ahead(shared, volume, stream, key));
            } else if holding.len() == 1 && holding[0].tier() != Tier::Hdd {
                // The kernel reads ahead there.
                self.laas.lock().handle_queued(stream, holding[0].id(), span.len.into(), Instant::now());
            } else if self.loaders.waiting() < MAX_WAITING_LOADS {
                let shared = shared.clone();
                self.loaders.submit(move || {
                    let copies = whole_copies(&shared, span);
                    if needs_loading(&copies) {
                        shared.reader.load(&shared, &copies, stream, span);
                    }
                });
            }
        }
    }
}

fn is_scheduled(volume: &VolumeInfo) -> bool {
    volume.policy().transfers.remote_reads == RemoteReads::Scheduled
}

/// Fetches just the pieces that `span` touches.
fn read_directly(
    shared: &Shared,
    volume: &VolumeInfo,
    span: Span,
    sources: &[NodeId],
    out: &mut [u8],
) -> Result<(), DataError> {
    let offset = piece::floor(span.offset);
    let need = (span.end() - offset) as usize;
    let hedge = is_scheduled(volume).then_some(HEDGE_AFTER);
    let want = Want { sources, hedge, ..Want::new(span.block, offset, need, Pace::Foreground) };
    if need == out.len() && need.is_multiple_of(piece::SIZE) {
        return shared.gather(&want, out).map(drop);
    }
    let mut buffer = vec![0; need.next_multiple_of(piece::SIZE)];
    shared.gather(&want, &mut buffer)?;
    out.copy_from_slice(&buffer[need - out.len()..need]);
    Ok(())
}
