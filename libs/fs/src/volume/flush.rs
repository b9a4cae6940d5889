//! Making changes durable: first their bytes on enough nodes, then their mutations in the catalog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_proto::duplex::Sender;
use drover_proto::session::{Batch, BlockCommit, FromClient};
use parking_lot::MutexGuard;

use super::{Locked, Volume};
use crate::state::outbox::{Pending, lengths_to_sync};
use crate::{DataError, FsError};

/// On the wire a mutation is a few times its size in the journal. This keeps a batch well within a frame.
const BATCH_JOURNAL_BYTES: usize = 256 << 10;
const RETRY: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(250);
/// How long `settle` waits for releases that it did not start itself.
const SETTLE_RELEASES: Duration = Duration::from_millis(100);

impl Volume {
    /// The thread that flushes what nobody is waiting for in an `fsync`.
    pub(crate) fn run_flusher(&self) {
        let mut state = self.state.lock();
        let mut failing = false;
        while state.stopped.is_none() {
            if let Some(link) = state.link.as_mut().filter(|link| link.serving && link.space_recalled) {
                link.space_recalled = false;
                let id = link.id;
                if let Err(error) = self.settle(&mut state, self.deadline()) {
                    tracing::warn!(%error, "giving reserved space back with changes still unsent");
                }
                self.return_space(&mut state, id);
            } else if state.link.as_ref().is_some_and(|link| link.ready) && state.outbox.is_due(Instant::now()) {
                let outcome = self.flush_batch(&mut state, u64::MAX, self.deadline());
                match (&outcome, std::mem::replace(&mut failing, outcome.is_err())) {
                    (Err(error), false) => tracing::warn!(%error, "changes cannot be made durable yet"),
                    (Ok(()), true) => tracing::info!("changes are being made durable again"),
                    _ => {}
                }
                if failing {
                    MutexGuard::unlocked(&mut state, || std::thread::sleep(RETRY));
                }
            } else {
                self.flush_wanted.wait_for(&mut state, POLL);
            }
        }
    }

    pub(crate) fn return_space(&self, state: &mut Locked<'_>, link: u64) {
        if let Some(link) = state.link_mut(link) {
            let (bytes, sender) = (std::mem::take(&mut link.credit_bytes), link.sender.clone());
            // After a failure the connection is closed, which gives the space back too.
            let _ = MutexGuard::unlocked(state, || sender.send(&FromClient::ReturnSpace(bytes)));
        }
    }

    /// Syncs and sends the next batch, unless another thread has got as far as `sequence` meanwhile.
    fn flush_batch(&self, state: &mut Locked<'_>, sequence: u64, deadline: Instant) -> Result<(), FsError> {
        let turn = MutexGuard::unlocked(state, || self.flushing.try_lock_until(deadline));
        let _turn = turn.ok_or(FsError::TimedOut("earlier changes to become durable"))?;
        let Some(link) = state.link.as_ref().filter(|link| link.ready && state.outbox.sent() < sequence) else {
            return Ok(());
        };
        let (id, sender, unsent) = (link.id, link.sender.clone(), state.outbox.next_batch());
        let Some(last) = unsent.last().map(|pending| pending.sequence()) else { return Ok(()) };
        let outcome = MutexGuard::unlocked(state, || {
            let lengths = lengths_to_sync(&unsent);
            let commits = if lengths.is_empty() { Vec::new() } else { self.blocks.sync(&lengths)? };
            send(&sender, commits, &unsent);
            Ok(())
        });
        if state.link_mut(id).is_none() {
            return Ok(());
        }
        match &outcome {
            Ok(()) => state.outbox.mark_sent(last),
            Err(DataError::Lost(cause)) => {
                tracing::error!(%cause, "bytes that were written and not yet synced are gone");
                state.must_end_session = true;
                sender.close();
            }
            Err(DataError::Full(_) | DataError::Crowded(_) | DataError::Unavailable(_)) => {}
        }
        Ok(outcome?)
    }

    /// Waits until the mutation `sequence` is durable. The caller's own thread flushes it, which spares a hand-over.
    pub(crate) fn make_durable(&self, state: &mut Locked<'_>, sequence: u64, deadline: Instant) -> Result<(), FsError> {
        let client = state.client();
        while state.client() == client && state.outbox.applied() < sequence {
            if state.outbox.sent() >= sequence || !state.is_serving(Instant::now()) {
                self.wait(state, deadline, "the catalog")?;
            } else if let Err(error) = self.flush_batch(state, sequence, deadline) {
                if Instant::now() + RETRY >= deadline {
                    return Err(error);
                }
                self.progress.wait_for(state, RETRY);
            }
        }
        if state.client() == client { Ok(()) } else { Err(FsError::CutOff) }
    }

    /// Brings the catalog's count of the volume's usage up to date with this node.
    pub(crate) fn settle(&self, state: &mut Locked<'_>, deadline: Instant) -> Result<(), FsError> {
        let last = state.outbox.last();
        self.make_durable(state, last, deadline)?;
        self.advance_lowerings(state);
        let until = deadline.min(Instant::now() + SETTLE_RELEASES);
        while state.link.as_ref().is_some_and(|link| !link.lowerings.is_idle()) && Instant::now() < until {
            self.progress.wait_until(state, until);
        }
        Ok(())
    }
}

fn send(sender: &Sender, mut commits: Vec<BlockCommit>, mut unsent: &[Arc<Pending>]) {
    while !unsent.is_empty() {
        let mut bytes = 0;
        let fits = |pending: &&Arc<Pending>| {
            let before = bytes;
            bytes += pending.journal_bytes;
            before < BATCH_JOURNAL_BYTES
        };
        let mutations: Vec<_> = unsent.iter().take_while(fits).map(|pending| pending.record.mutation.clone()).collect();
        unsent = &unsent[mutations.len()..];
        if sender.send(&FromClient::Apply(Batch { blocks: std::mem::take(&mut commits), mutations })).is_err() {
            // The connection is closed, and the next one sends it all again.
            return;
        }
    }
}
