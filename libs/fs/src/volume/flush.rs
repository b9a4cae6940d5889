//! Making changes durable: first their bytes on enough nodes, then their mutations in the catalog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{Change, Mutation};
use drover_proto::duplex::Sender;
use drover_proto::session::{Batch, BlockCommit, FromClient, MAX_PREPARED_BYTES};
use parking_lot::MutexGuard;

use super::{Locked, Volume};
use crate::state::outbox::{Outbox, Pending, lengths_to_sync};
use crate::{DataError, FsError};

/// On the wire a mutation is a few times its size in the journal. This keeps a batch well within a frame.
const BATCH_JOURNAL_BYTES: usize = 256 << 10;
const MAX_PREPARED_BLOCKS: usize = 3;
const RETRY: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(250);
/// How long `settle` waits for releases that it did not start itself.
const SETTLE_RELEASES: Duration = Duration::from_millis(100);

/// How far a mutation must have come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// The catalog has made it a part of the volume.
    Applied,
    /// It would outlive a loss of power.
    Safe,
}

impl Goal {
    fn reached(self, outbox: &Outbox) -> u64 {
        if self == Self::Safe { outbox.safe() } else { outbox.applied() }
    }
}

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
                let outcome = self.flush_batch(&mut state, u64::MAX, Goal::Applied, self.deadline());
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
    fn flush_batch(&self, state: &mut Locked<'_>, sequence: u64, goal: Goal, deadline: Instant) -> Result<(), FsError> {
        let turn = MutexGuard::unlocked(state, || self.flushing.try_lock_until(deadline));
        let _turn = turn.ok_or(FsError::TimedOut("earlier changes to become durable"))?;
        let Some(link) = state.link.as_ref().filter(|link| link.ready && state.outbox.sent() < sequence) else {
            return Ok(());
        };
        let (id, sender, unsent) = (link.id, link.sender.clone(), state.outbox.next_batch());
        let Some(last) = unsent.last().map(|pending| pending.sequence()) else { return Ok(()) };
        for change in unsent.iter().flat_map(|pending| &pending.record.mutation.changes) {
            if let Change::SetAttr { ino, .. } = *change
                && state.pages.has(ino)
            {
                state.note_version(ino);
            }
        }
        let may_prepare = goal == Goal::Safe && state.may_share();
        let outcome = MutexGuard::unlocked(state, || self.sync_and_send(&sender, &unsent, last, may_prepare));
        if state.link_mut(id).is_none() {
            return Ok(());
        }
        match &outcome {
            Ok(is_confirmed) => {
                state.outbox.mark_sent(last);
                // Later, the catalog may have asked the holders, and found that they lacked the bytes.
                if *is_confirmed && state.is_serving(Instant::now()) {
                    state.outbox.mark_confirmed(last);
                    self.progress.notify_all();
                }
            }
            Err(DataError::Lost(cause)) => {
                tracing::error!(%cause, "bytes that were written and not yet synced are gone");
                state.must_end_session = true;
                sender.close();
            }
            Err(DataError::Full(_) | DataError::Crowded(_) | DataError::Unavailable(_)) => {}
        }
        Ok(outcome.map(drop)?)
    }

    /// Returns whether the catalog was given the batch while its bytes were being synced, and all went as foreseen.
    fn sync_and_send(
        &self,
        sender: &Sender,
        unsent: &[Arc<Pending>],
        last: u64,
        may_prepare: bool,
    ) -> Result<bool, DataError> {
        let lengths = lengths_to_sync(unsent);
        if lengths.is_empty() {
            send(sender, Vec::new(), unsent);
            return Ok(false);
        }
        // The other half is room for the names of the holders.
        let is_small = || {
            let journal_bytes: usize = unsent.iter().map(|pending| pending.journal_bytes).sum();
            lengths.len() <= MAX_PREPARED_BLOCKS && journal_bytes <= MAX_PREPARED_BYTES / 2
        };
        let foreseen = (may_prepare && is_small()).then(|| self.blocks.foresee_sync(&lengths)).flatten();
        // After a failure the connection is closed, and the next one sends it all again.
        if let Some(blocks) = foreseen.clone() {
            let _ = sender.send(&FromClient::Prepare(Batch { blocks, mutations: mutations(unsent) }));
        }
        let commits = self.blocks.sync(&lengths)?;
        let is_confirmed = foreseen.is_some_and(|foreseen| foreseen == commits);
        if is_confirmed {
            let _ = sender.send(&FromClient::Confirm(last));
        } else {
            send(sender, commits, unsent);
        }
        Ok(is_confirmed)
    }

    /// Waits until the catalog has applied the mutation `sequence`, durably.
    pub(crate) fn make_durable(&self, state: &mut Locked<'_>, sequence: u64, deadline: Instant) -> Result<(), FsError> {
        self.flush_until(state, sequence, Goal::Applied, deadline)
    }

    /// Waits until it would outlive a loss of power, which may take one sync's time less.
    pub(crate) fn make_safe(&self, state: &mut Locked<'_>, sequence: u64, deadline: Instant) -> Result<(), FsError> {
        self.flush_until(state, sequence, Goal::Safe, deadline)
    }

    /// The caller's own thread flushes, which spares a hand-over.
    fn flush_until(&self, state: &mut Locked<'_>, sequence: u64, goal: Goal, deadline: Instant) -> Result<(), FsError> {
        let client = state.client();
        while state.client() == client && goal.reached(&state.outbox) < sequence {
            if state.outbox.sent() >= sequence || !state.is_serving(Instant::now()) {
                self.wait(state, deadline, "the catalog")?;
            } else if let Err(error) = self.flush_batch(state, sequence, goal, deadline) {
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

fn mutations(batch: &[Arc<Pending>]) -> Vec<Mutation> {
    batch.iter().map(|pending| pending.record.mutation.clone()).collect()
}

fn send(sender: &Sender, mut commits: Vec<BlockCommit>, mut unsent: &[Arc<Pending>]) {
    while !unsent.is_empty() {
        let mut bytes = 0;
        let fits = |pending: &&Arc<Pending>| {
            let before = bytes;
            bytes += pending.journal_bytes;
            before < BATCH_JOURNAL_BYTES
        };
        let mutations = mutations(&unsent[..unsent.iter().take_while(fits).count()]);
        unsent = &unsent[mutations.len()..];
        if sender.send(&FromClient::Apply(Batch { blocks: std::mem::take(&mut commits), mutations })).is_err() {
            // The connection is closed, and the next one sends it all again.
            return;
        }
    }
}
