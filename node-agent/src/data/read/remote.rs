//! Reads blocks that are on other nodes: through the cache, with read-ahead, or just the pieces that are needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use drover_fs::DataError;
use drover_model::{BlockId, NodeId, RemoteReads, Span};
use drover_proto::peer::Pace;
use drover_store::piece;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::cache::{CHUNK_BYTES, Cache, Key, Lookup};
use super::spans::cut;
use crate::data::cluster::VolumeInfo;
use crate::data::fetch::{GatherRequest, Gatherer, Routes};
use crate::data::runtime::Workers;

const FETCHING_THREADS: usize = 24;
/// More connections would only crowd a slow link, and tie chunks to a source before its speed is known.
const FETCHES_PER_STREAM: usize = 4;
const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// Read-ahead fills links, and so is often slow to begin. A second request would only add to that.
const HEDGE_AHEAD_AFTER: Duration = Duration::from_millis(700);

/// One stream's chunks that have room in the cache, and wait to be fetched.
#[derive(Default)]
struct Ahead {
    waiting: VecDeque<Key>,
    fetching: usize,
}

pub struct RemoteReader {
    gatherer: Arc<Gatherer>,
    routes: Arc<Routes>,
    cache: Cache,
    ahead: Mutex<FxHashMap<u64, Ahead>>,
    fetchers: Workers,
}

fn is_scheduled(volume: &VolumeInfo) -> bool {
    volume.policy().transfers.remote_reads == RemoteReads::Scheduled
}

impl RemoteReader {
    pub fn new(cache_bytes: u64, gatherer: &Arc<Gatherer>, routes: &Arc<Routes>) -> Arc<Self> {
        Arc::new(Self {
            gatherer: gatherer.clone(),
            routes: routes.clone(),
            cache: Cache::new(cache_bytes),
            ahead: Mutex::default(),
            fetchers: Workers::new("fetch", FETCHING_THREADS),
        })
    }

    pub(super) fn expire(&self) {
        self.cache.expire();
    }

    pub(super) fn read(
        &self,
        volume: &VolumeInfo,
        span: Span,
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<(), DataError> {
        for range in cut(span, CHUNK_BYTES) {
            let out = &mut out[(range.start - span.offset) as usize..][..range.len()];
            if !self.read_cached(volume, span.block, range.start, out) {
                let part = Span { offset: range.start, len: range.len() as u32, ..span };
                self.read_directly(volume, part, sources, out)?;
            }
        }
        Ok(())
    }

    /// Fetches just the pieces that `span` touches.
    fn read_directly(
        &self,
        volume: &VolumeInfo,
        span: Span,
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<(), DataError> {
        let offset = piece::floor(span.offset);
        let need = (span.end() - offset) as usize;
        let hedge = is_scheduled(volume).then_some(HEDGE_AFTER);
        let want = GatherRequest { sources, hedge, ..GatherRequest::new(span.block, offset, need, Pace::Foreground) };
        if need == out.len() && need.is_multiple_of(piece::SIZE) {
            return self.gatherer.gather(&want, out).map(drop);
        }
        let mut buffer = vec![0; need.next_multiple_of(piece::SIZE)];
        self.gatherer.gather(&want, &mut buffer)?;
        out.copy_from_slice(&buffer[need - out.len()..need]);
        Ok(())
    }

    fn read_cached(&self, volume: &VolumeInfo, block: BlockId, offset: u32, out: &mut [u8]) -> bool {
        let (key, within) = ((block, offset - offset % CHUNK_BYTES), (offset % CHUNK_BYTES) as usize);
        let mut found = self.cache.look_up(key, within + out.len(), out.len());
        if let Lookup::Wanted = found {
            self.fill(volume, key);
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
    fn fill(&self, volume: &VolumeInfo, key @ (block, offset): Key) {
        self.cache.fill(key, |buffer, ahead| {
            let hedge = is_scheduled(volume).then_some(if ahead { HEDGE_AHEAD_AFTER } else { HEDGE_AFTER });
            let assigned =
                (is_scheduled(volume) && ahead).then(|| self.routes.assign(block, offset, CHUNK_BYTES)).flatten();
            let route = assigned.as_ref().map(|assigned| (&assigned.source, assigned.address));
            let pace = if route.is_some() { Pace::Scheduled } else { Pace::Foreground };
            let want = GatherRequest { hedge, route, ..GatherRequest::new(block, offset, 1, pace) };
            self.gatherer.gather(&want, buffer).ok()
        });
    }

    fn fetch_ahead(self: &Arc<Self>, volume: &Arc<VolumeInfo>, stream: u64, key: Key) {
        let mut streams = self.ahead.lock();
        let ahead = streams.entry(stream).or_default();
        ahead.waiting.push_back(key);
        if ahead.fetching < FETCHES_PER_STREAM {
            ahead.fetching += 1;
            let (this, volume) = (self.clone(), volume.clone());
            self.fetchers.submit(move || {
                while let Some(key) = this.next_ahead(stream) {
                    this.fill(&volume, key);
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

    pub(super) fn prefetch(self: &Arc<Self>, volume: &Arc<VolumeInfo>, stream: u64, span: Span) {
        let keys = cut(span, CHUNK_BYTES).map(|range| (span.block, range.start - range.start % CHUNK_BYTES));
        keys.filter(|&key| self.cache.reserve(key)).for_each(|key| self.fetch_ahead(volume, stream, key));
    }

    /// Gives up what was to be read ahead.
    pub(super) fn end_stream(&self, stream: u64) {
        let unwanted = self.ahead.lock().get_mut(&stream).map(|ahead| std::mem::take(&mut ahead.waiting));
        unwanted.into_iter().flatten().for_each(|key| self.cache.fill(key, |_, _| None));
    }
}
