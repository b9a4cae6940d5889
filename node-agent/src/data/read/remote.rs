//! Reads blocks that are on other nodes: in chunks, with read-ahead, or just the pieces that are needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use drover_fs::DataError;
use drover_model::{BlockId, NodeId, RemoteReads, Span};
use drover_proto::peer::Pace;
use drover_store::piece;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::spans::cut;
use crate::data::cache::{CHUNK_BYTES, Chunks, DiskCache, Intake, Key, Lookup};
use crate::data::cluster::VolumeInfo;
use crate::data::fetch::{GatherRequest, Gatherer, Locations, Routes};
use crate::data::runtime::Workers;

const FETCHING_THREADS: usize = 24;
/// More connections would only crowd a slow link, and tie chunks to a source before its speed is known.
const FETCHES_PER_STREAM: usize = 4;
const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// Read-ahead fills links, and so is often slow to begin. A second request would only add to that.
const HEDGE_AHEAD_AFTER: Duration = Duration::from_millis(700);
/// A relay has to wait for its own source.
const HEDGE_RELAY_AFTER: Duration = Duration::from_secs(3);

/// One stream's chunks that have room in memory, and wait to be fetched.
#[derive(Default)]
struct Ahead {
    waiting: VecDeque<Key>,
    fetching: usize,
}

pub struct RemoteReader {
    pub gatherer: Arc<Gatherer>,
    pub locations: Arc<Locations>,
    pub routes: Arc<Routes>,
    pub chunks: Arc<Chunks>,
    pub cache: Arc<DiskCache>,
    pub intake: Arc<Intake>,
    pub streams: Streams,
}

/// The streams that are being read ahead.
pub struct Streams {
    ahead: Mutex<FxHashMap<u64, Ahead>>,
    fetchers: Workers,
}

impl Default for Streams {
    fn default() -> Self {
        Self { ahead: Mutex::default(), fetchers: Workers::new("fetch", FETCHING_THREADS) }
    }
}

fn is_scheduled(volume: &VolumeInfo) -> bool {
    volume.policy().transfers.remote_reads == RemoteReads::Scheduled
}

impl RemoteReader {
    pub(super) fn expire(&self) {
        self.chunks.expire();
    }

    pub(super) fn read(
        &self,
        volume: &Arc<VolumeInfo>,
        span: Span,
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<(), DataError> {
        for range in cut(span, CHUNK_BYTES) {
            let out = &mut out[(range.start - span.offset) as usize..][..range.len()];
            let part = Span { offset: range.start, len: range.len() as u32, ..span };
            if !self.read_from_chunk(volume, part, out) {
                self.read_directly(volume, part, sources, out)?;
            }
        }
        Ok(())
    }

    /// Fetches just the pieces that `span` touches.
    fn read_directly(
        &self,
        volume: &Arc<VolumeInfo>,
        span: Span,
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<(), DataError> {
        let offset = piece::floor(span.offset);
        let need = (span.end() - offset) as usize;
        let hedge = is_scheduled(volume).then_some(HEDGE_AFTER);
        let want = GatherRequest { sources, hedge, ..GatherRequest::new(span.block, offset, need, Pace::Foreground) };
        if need == out.len() && need.is_multiple_of(piece::SIZE) {
            return self.gatherer.gather(&want, out).map(|_| self.intake.keep(volume, span, out));
        }
        let mut buffer = vec![0; need.next_multiple_of(piece::SIZE)];
        let len = self.gatherer.gather(&want, &mut buffer)?;
        out.copy_from_slice(&buffer[need - out.len()..need]);
        self.intake.keep(volume, span, &buffer[..len]);
        Ok(())
    }

    fn read_from_chunk(&self, volume: &Arc<VolumeInfo>, span: Span, out: &mut [u8]) -> bool {
        let within = span.offset % CHUNK_BYTES;
        let (key, end) = ((span.block, span.offset - within), within as usize + out.len());
        let mut found = self.chunks.look_up(key, end, out.len());
        if let Lookup::Wanted = found {
            self.fill(key, is_scheduled(volume));
            found = self.chunks.look_up(key, end, out.len());
        }
        match found {
            Lookup::Hit(chunk) => {
                let bytes = chunk.bytes();
                out.copy_from_slice(&bytes[within as usize..end]);
                let pieces = piece::floor(within) as usize..end.next_multiple_of(piece::SIZE).min(bytes.len());
                self.intake.keep(volume, span, &bytes[pieces]);
                return true;
            }
            Lookup::Wanted => self.chunks.fill(key, |_, _| None),
            Lookup::Miss => {}
        }
        false
    }

    /// A chunk that cannot be had is no error: the read that needs it finds out why.
    fn fill(&self, key @ (block, offset): Key, is_scheduled: bool) {
        self.chunks.fill(key, |buffer, ahead| {
            // A cache may have less of the chunk than there is.
            let need = self.locations.locate(block, false).ok()?.len.saturating_sub(offset).clamp(1, CHUNK_BYTES);
            let is_relayed = is_scheduled && self.locations.has_relay(block);
            let assigned = (is_scheduled && ahead && !is_relayed)
                .then(|| self.routes.assign(block, offset, CHUNK_BYTES))
                .flatten();
            let route = assigned.as_ref().map(|assigned| (&assigned.source, assigned.address));
            let pace = if route.is_some() { Pace::Scheduled } else { Pace::Foreground };
            let hedge = match ahead {
                true if is_relayed => HEDGE_RELAY_AFTER,
                true => HEDGE_AHEAD_AFTER,
                false => HEDGE_AFTER,
            };
            let (hedge, follows) = (is_scheduled.then_some(hedge), is_scheduled && ahead);
            let want =
                GatherRequest { hedge, route, follows, ..GatherRequest::new(block, offset, need as usize, pace) };
            self.gatherer.gather(&want, buffer).ok()
        });
    }

    /// Copies pieces that this node is reading itself to `out`, for a node that follows it. Gives their length.
    pub fn relay(&self, (block, offset): (BlockId, u32), out: &mut [u8], patience: Duration) -> Option<usize> {
        let (key, within) = ((block, offset - offset % CHUNK_BYTES), (offset % CHUNK_BYTES) as usize);
        let mut found = self.chunks.lend(key, patience);
        // This node's own fetchers may be waiting for the other's, on another block.
        if let Lookup::Wanted = found {
            self.fill(key, true);
            found = self.chunks.lend(key, Duration::ZERO);
        }
        let Lookup::Hit(chunk) = found else { return None };
        let len = chunk.bytes().len().saturating_sub(within).min(out.len());
        (len > 0).then(|| out[..len].copy_from_slice(&chunk.bytes()[within..][..len])).map(|()| len)
    }

    fn fetch_ahead(self: &Arc<Self>, volume: &Arc<VolumeInfo>, stream: u64, key: Key) {
        let mut streams = self.streams.ahead.lock();
        let ahead = streams.entry(stream).or_default();
        ahead.waiting.push_back(key);
        if ahead.fetching < FETCHES_PER_STREAM {
            ahead.fetching += 1;
            let (this, is_scheduled) = (self.clone(), is_scheduled(volume));
            self.streams.fetchers.submit(move || {
                while let Some(key) = this.next_ahead(stream) {
                    this.fill(key, is_scheduled);
                }
            });
        }
    }

    /// A fetcher that gets nothing must end.
    fn next_ahead(&self, stream: u64) -> Option<Key> {
        let mut streams = self.streams.ahead.lock();
        let ahead = streams.get_mut(&stream)?;
        let key = ahead.waiting.pop_front();
        ahead.fetching -= usize::from(key.is_none());
        if ahead.fetching == 0 {
            streams.remove(&stream);
        }
        key
    }

    pub(super) fn prefetch(self: &Arc<Self>, volume: &Arc<VolumeInfo>, stream: u64, span: Span) {
        let missing = cut(span, CHUNK_BYTES).filter(|range| !self.cache.has(span.block, range.clone()));
        let keys = missing.map(|range| (span.block, range.start - range.start % CHUNK_BYTES));
        keys.filter(|&key| self.chunks.reserve(key)).for_each(|key| self.fetch_ahead(volume, stream, key));
    }

    /// Gives up what was to be read ahead.
    pub(super) fn end_stream(&self, stream: u64) {
        let unwanted = self.streams.ahead.lock().get_mut(&stream).map(|ahead| std::mem::take(&mut ahead.waiting));
        unwanted.into_iter().flatten().for_each(|key| self.chunks.fill(key, |_, _| None));
    }
}
