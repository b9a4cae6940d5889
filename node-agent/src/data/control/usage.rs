//! Counts what programs on this node read and write, by block and file, in bounded memory.

use std::time::{Duration, Instant};

use drover_model::{BlockId, Ino, Span, VolumeId};
use drover_proto::control::{BlockUsage, MAX_USAGE_PER_REPORT};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// Beyond this many entries, each further block gets one entry for all its files.
const BY_FILE_ENTRIES: usize = MAX_USAGE_PER_REPORT * 3 / 4;
const MAX_WATCHED_OPENS: usize = 1024;
const MAX_SPANS_PER_OPEN: usize = 64;
/// An open with no read for this long is taken to be served by the page cache.
const OPEN_GRACE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    counts: FxHashMap<(BlockId, Option<Ino>), BlockUsage>,
    /// Files that were opened, and not read from us since.
    opens: FxHashMap<(VolumeId, Ino), (Instant, Vec<Span>)>,
}

fn entry(volume: VolumeId, ino: Ino, span: Span) -> BlockUsage {
    BlockUsage { block: span.block, volume, ino, read_bytes: 0, remote_bytes: 0, written_bytes: 0, written_for: None }
}

impl State {
    fn add(&mut self, usage: BlockUsage) {
        let by_file = self.counts.len() < BY_FILE_ENTRIES || self.counts.contains_key(&(usage.block, Some(usage.ino)));
        let key = (usage.block, by_file.then_some(usage.ino));
        if let Some(sum) = self.counts.get_mut(&key) {
            sum.read_bytes += usage.read_bytes;
            sum.remote_bytes += usage.remote_bytes;
            sum.written_bytes += usage.written_bytes;
            sum.written_for = sum.written_for.max(usage.written_for);
        } else if self.counts.len() < MAX_USAGE_PER_REPORT {
            self.counts.insert(key, usage);
        }
    }

    fn count_as_read(&mut self, (volume, ino): (VolumeId, Ino), spans: &[Span]) {
        spans.iter().for_each(|&span| self.add(BlockUsage { read_bytes: span.len.into(), ..entry(volume, ino, span) }));
    }
}

#[derive(Default)]
pub struct Usage(Mutex<State>);

impl Usage {
    pub fn add(&self, usage: BlockUsage) {
        self.0.lock().add(usage);
    }

    pub fn read(&self, volume: VolumeId, ino: Ino, span: Span, remote_bytes: u32) {
        let (mut state, read_bytes, remote_bytes) = (self.0.lock(), span.len.into(), remote_bytes.into());
        state.opens.remove(&(volume, ino));
        state.add(BlockUsage { read_bytes, remote_bytes, ..entry(volume, ino, span) });
    }

    pub fn wrote(&self, volume: VolumeId, ino: Ino, span: Span, written_for: Option<u16>) {
        self.add(BlockUsage { written_bytes: span.len.into(), written_for, ..entry(volume, ino, span) });
    }

    pub fn opened(&self, volume: VolumeId, ino: Ino, spans: &[Span], now: Instant) {
        let (mut state, spans) = (self.0.lock(), &spans[..spans.len().min(MAX_SPANS_PER_OPEN)]);
        if state.opens.len() >= MAX_WATCHED_OPENS || state.opens.contains_key(&(volume, ino)) {
            state.count_as_read((volume, ino), spans);
        } else if !spans.is_empty() {
            state.opens.insert((volume, ino), (now, spans.to_vec()));
        }
    }

    pub fn closed(&self, volume: VolumeId, ino: Ino) {
        let mut state = self.0.lock();
        if let Some((_, spans)) = state.opens.remove(&(volume, ino)) {
            state.count_as_read((volume, ino), &spans);
        }
    }

    pub fn take(&self, now: Instant) -> Vec<BlockUsage> {
        let mut state = self.0.lock();
        let unread: Vec<_> = state.opens.extract_if(|_, (at, _)| now - *at >= OPEN_GRACE).collect();
        unread.into_iter().for_each(|(file, (_, spans))| state.count_as_read(file, &spans));
        std::mem::take(&mut state.counts).into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(block: u64, len: u32) -> Span {
        Span { block: BlockId(block), offset: 0, len }
    }

    #[test]
    fn an_open_counts_as_a_read_only_if_no_read_follows() {
        let (usage, volume, ino) = (Usage::default(), VolumeId(1), Ino(2));
        usage.opened(volume, ino, &[span(7, 1000)], Instant::now());
        usage.read(volume, ino, span(7, 10), 10);
        usage.closed(volume, ino);
        usage.opened(volume, ino, &[span(7, 1000)], Instant::now());
        usage.closed(volume, ino);
        assert_eq!(
            usage.take(Instant::now()),
            [BlockUsage { read_bytes: 1010, remote_bytes: 10, ..entry(volume, ino, span(7, 0)) }]
        );
    }

    #[test]
    fn a_storm_of_small_files_keeps_its_total_within_the_bound() {
        let usage = Usage::default();
        (0..50_000).for_each(|file| usage.wrote(VolumeId(1), Ino(file), span(file / 100, 1), None));
        let report = usage.take(Instant::now());
        assert!(report.len() <= MAX_USAGE_PER_REPORT);
        assert_eq!(report.iter().map(|usage| usage.written_bytes).sum::<u64>(), 50_000);
    }
}
