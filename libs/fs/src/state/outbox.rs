//! The mutations that the catalog has not yet made durable, and when they are due to be sent.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, Change, Span};

use super::usage::Growth;
use crate::local::journal::{Record, SEGMENT_BYTES};
use crate::mutation::spans_of;

/// How long a change waits for others to share its sync.
const LINGER: Duration = Duration::from_millis(500);
const SEND_AT_JOURNAL_BYTES: usize = SEGMENT_BYTES / 4;
const SEND_AT_DATA_BYTES: u64 = 32 << 20;
/// With this much data behind it, a change to a directory is sent ahead.
const BULK_BYTES: u64 = 1 << 20;
/// Writers wait beyond this, so that what was closed is durable within seconds on a gigabit link.
const MAX_DATA_BYTES: u64 = 256 << 20;

pub struct Pending {
    pub record: Record,
    pub journal_bytes: usize,
    growth: Growth,
    made: Instant,
}

impl Pending {
    pub fn sequence(&self) -> u64 {
        self.record.mutation.sequence
    }

    fn written(&self) -> impl Iterator<Item = Span> + '_ {
        spans_of(&self.record.mutation).filter(|_| self.record.wrote)
    }

    fn changes_names(&self) -> bool {
        self.record.mutation.changes.iter().any(|change| matches!(change, Change::SetEntry { .. }))
    }

    fn data_bytes(&self) -> u64 {
        self.written().map(|span| u64::from(span.len)).sum()
    }
}

/// How far each block must be durable before `batch` is sent.
pub fn lengths_to_sync(batch: &[Arc<Pending>]) -> Vec<(BlockId, u32)> {
    let mut lengths = BTreeMap::<BlockId, u32>::new();
    for span in batch.iter().flat_map(|pending| pending.written()) {
        let len = lengths.entry(span.block).or_default();
        *len = span.end().max(*len);
    }
    lengths.into_iter().collect()
}

/// Sequence numbers obey `applied <= sent <= last`.
#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Arc<Pending>>,
    applied: u64,
    sent: u64,
    last: u64,
    /// Somebody waits for everything up to here.
    awaited: u64,
    /// The last mutations of the latest batches that the catalog has said to be prepared, and that were confirmed.
    prepared: u64,
    confirmed: u64,
    /// The last that is known to be both, and so is safe though it may not be applied.
    secured: u64,
    journal_bytes: usize,
    data_bytes: u64,
}

impl Outbox {
    pub fn applied(&self) -> u64 {
        self.applied
    }

    /// Every mutation up to this one would outlive a loss of power.
    pub fn safe(&self) -> u64 {
        self.applied.max(self.secured)
    }

    pub fn mark_prepared(&mut self, sequence: u64) {
        self.prepared = sequence;
        self.secure();
    }

    pub fn mark_confirmed(&mut self, sequence: u64) {
        self.confirmed = sequence;
        self.secure();
    }

    fn secure(&mut self) {
        if self.prepared == self.confirmed {
            self.secured = self.secured.max(self.prepared);
        }
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn last(&self) -> u64 {
        self.last
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, record: Record, journal_bytes: usize, growth: Growth, now: Instant) {
        let pending = Pending { record, journal_bytes, growth, made: now };
        self.last = pending.sequence();
        self.journal_bytes += journal_bytes;
        self.data_bytes += pending.data_bytes();
        self.queue.push_back(Arc::new(pending));
    }

    pub fn has_room_for_data(&self) -> bool {
        self.data_bytes < MAX_DATA_BYTES
    }

    /// Makes everything up to `sequence` due now.
    pub fn hurry(&mut self, sequence: u64) {
        self.awaited = self.awaited.max(sequence);
    }

    fn first_unsent(&self) -> usize {
        self.queue.partition_point(|pending| pending.sequence() <= self.sent)
    }

    pub fn is_pressing(&self) -> bool {
        let large = self.journal_bytes >= SEND_AT_JOURNAL_BYTES || self.data_bytes >= SEND_AT_DATA_BYTES;
        self.awaited > self.sent || (large && self.sent == self.applied)
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.queue.get(self.first_unsent()).is_some_and(|oldest| self.is_pressing() || now >= oldest.made + LINGER)
    }

    /// What to sync and send next. It stops short of bulk data that follows the last change to a directory, so that a
    /// node which wants the directory does not wait for this node's disks.
    pub fn next_batch(&self) -> Vec<Arc<Pending>> {
        let mut batch: Vec<_> = self.queue.range(self.first_unsent()..).cloned().collect();
        if let Some(last) = batch.iter().rposition(|pending| pending.changes_names())
            && batch[last + 1..].iter().map(|pending| pending.data_bytes()).sum::<u64>() >= BULK_BYTES
        {
            batch.truncate(last + 1);
        }
        batch
    }

    pub fn mark_sent(&mut self, sequence: u64) {
        self.sent = self.sent.max(sequence);
    }

    /// Drops what is durable, and returns the blocks that it sealed.
    pub fn mark_applied(&mut self, sequence: u64) -> Vec<BlockId> {
        self.applied = self.applied.max(sequence.min(self.last));
        self.sent = self.sent.max(self.applied);
        let mut sealed = Vec::new();
        while let Some(done) = self.queue.pop_front_if(|pending| pending.sequence() <= sequence) {
            self.journal_bytes -= done.journal_bytes;
            self.data_bytes -= done.data_bytes();
            sealed.extend(done.record.mutation.changes.iter().filter_map(|change| match change {
                Change::Seal { block } => Some(*block),
                _ => None,
            }));
        }
        sealed
    }

    /// Whether the catalog, having applied up to `applied`, is where this journal can carry on from. It is not if
    /// either was put back to an earlier state.
    pub fn continues(&self, applied: u64) -> bool {
        applied <= self.last && self.queue.front().map_or(self.last, |first| first.sequence() - 1) <= applied
    }

    /// On a new connection, whatever is not applied is sent again.
    pub fn rewind(&mut self) {
        (self.sent, self.prepared, self.confirmed) = (self.applied, 0, 0);
    }

    /// What the mutations after `sequence` add to the volume's usage.
    pub fn growth_after(&self, sequence: u64) -> impl Iterator<Item = Growth> {
        self.queue.iter().filter(move |pending| pending.sequence() > sequence).map(|pending| pending.growth)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.queue.iter().map(|pending| &pending.record)
    }
}

#[cfg(test)]
mod tests {
    use drover_model::{ClientId, Extent, Ino, Mutation};

    use super::*;

    fn map(sequence: u64, block: u64, offset: u32, wrote: bool) -> Record {
        let extent = Extent { start: 0, span: Span { block: BlockId(block), offset, len: 10 } };
        let mutation = Mutation { sequence, charged_bytes: 0, changes: vec![Change::Map { ino: Ino(8), extent }] };
        Record { client: ClientId(1), mutation, wrote, request: 0, result: 0, places: Vec::new(), redone: false }
    }

    fn outbox(now: Instant) -> Outbox {
        let mut outbox = Outbox::default();
        for record in [map(4, 1, 30, true), map(5, 1, 0, true), map(6, 2, 0, false)] {
            outbox.push(record, 50, Growth::default(), now);
        }
        outbox
    }

    #[test]
    fn only_new_bytes_are_synced_and_each_block_to_its_furthest_end() {
        assert_eq!(lengths_to_sync(&outbox(Instant::now()).next_batch()), [(BlockId(1), 40)]);
    }

    #[test]
    fn a_change_is_due_when_it_is_old_or_awaited_and_again_after_a_reconnect() {
        let now = Instant::now();
        let mut outbox = outbox(now);
        assert!(!outbox.is_due(now) && outbox.is_due(now + LINGER));
        outbox.hurry(5);
        assert!(outbox.is_due(now));
        outbox.mark_sent(6);
        outbox.mark_applied(4);
        assert!(!outbox.is_due(now + LINGER));
        outbox.rewind();
        assert_eq!(outbox.next_batch().iter().map(|pending| pending.sequence()).collect::<Vec<_>>(), [5, 6]);
    }

    #[test]
    fn a_new_name_is_sent_ahead_of_bulk_data_and_together_with_a_little() {
        for (writes, batch) in [(10, 11), (BULK_BYTES / 10 + 1, 1)] {
            let (mut outbox, mut name) = (Outbox::default(), map(1, 0, 0, false));
            name.mutation.changes = vec![Change::SetEntry { dir: Ino::ROOT, name: (*b"f").into(), ino: Some(Ino(8)) }];
            outbox.push(name, 50, Growth::default(), Instant::now());
            (0..writes).for_each(|nth| outbox.push(map(nth + 2, 1, 0, true), 50, Growth::default(), Instant::now()));
            assert_eq!(outbox.next_batch().len(), batch);
        }
    }

    #[test]
    fn a_catalog_from_before_or_after_the_journal_is_noticed() {
        let outbox = outbox(Instant::now());
        assert_eq!((2..8).filter(|&applied| outbox.continues(applied)).collect::<Vec<_>>(), [3, 4, 5, 6]);
    }
}
