//! What becomes of the changes that a session had not sent when it was given up.
//!
//! They are saved before the next session begins, and then made anew by calls of that session, with their bytes copied
//! from this node's own disks (`apply`). What conflicts goes to `lost+found` (`aside`). The saved file goes only when
//! all that is durable, and a run that starts over recognises what an earlier one did.

mod apply;
mod aside;
mod content;
mod net_effect;
mod redo;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, Change, Ino};
use drover_proto::session::Ended;
use parking_lot::MutexGuard;

use self::redo::Redo;
use crate::FsError;
use crate::local::baselines::WHOLE;
use crate::local::given_up::{GivenUp, Standing};
use crate::local::journal::{ONLY_ACCESSED, Recovered};
use crate::state::State;
use crate::state::salvage::LAST_RETRY;
use crate::volume::{Locked, Volume};

const FIRST_RETRY: Duration = Duration::from_millis(200);

impl Volume {
    /// Leaves in the outbox only what the session that has `ended` did not get applied, and saves that. Returns
    /// whether the catalog knew of the session's end.
    pub(crate) fn save_unsent(&self, state: &mut State, ended: Option<Ended>) -> bool {
        let (client, dir) = (state.client(), &self.options.dir);
        let journal = Recovered::read(dir, Some(&self.options.boot)).unwrap_or_default();
        let applied = journal.applied.max(state.outbox.applied());
        let ended =
            ended.filter(|it| it.client == client && it.applied >= applied && state.outbox.continues(it.applied));
        state.outbox.mark_applied(ended.map_or(applied, |ended| ended.applied));

        // Nor may those of earlier sessions be applied to a catalog that was restored.
        for earlier in state.salvage.waiting.iter_mut().filter(|it| ended.is_none() && it.standing == Standing::Sound) {
            Arc::make_mut(earlier).standing = Standing::Unknown;
            earlier.save(dir);
        }

        let changes = || state.outbox.records().flat_map(|record| &record.mutation.changes);
        let standing = match ended {
            Some(ended) if ended.had_locks || changes().any(|it| matches!(it, Change::Lock { .. })) => {
                Standing::LostLock
            }
            Some(_) if state.outbox.records().any(|record| record.redone) => Standing::Interrupted,
            Some(_) => Standing::Sound,
            None => Standing::Unknown,
        };
        let kept = state.outbox.records().filter(|record| !record.redone && record.result != ONLY_ACCESSED);
        let mutations = kept.map(|record| record.mutation.clone());
        let saved = GivenUp {
            number: state.salvage.waiting.last().map_or(0, |last| last.number + 1),
            boot: self.options.boot.clone(),
            client,
            standing,
            places: journal.into_records().flat_map(|(record, _)| record.places).collect(),
            mutations: mutations.collect(),
        };
        let is_new = state.salvage.waiting.iter().all(|known| known.client != client);
        if is_new && saved.inodes().next().is_some() {
            saved.save(dir);
            state.salvage.waiting.push(Arc::new(saved));
            state.salvage.began = None;
            state.keep_blocks_of_waiting();
        }
        ended.is_some()
    }

    /// To be called just before calls may run.
    pub(crate) fn start_salvage(&self, state: &mut State) -> io::Result<()> {
        let Some(this) = self.this.upgrade().filter(|_| !state.salvage.waiting.is_empty()) else { return Ok(()) };
        state.salvage.began.get_or_insert_with(Instant::now);
        if state.salvage.thread.is_none() {
            let span = tracing::Span::current();
            let work = move || span.in_scope(|| this.salvage_all());
            state.salvage.thread =
                Some(std::thread::Builder::new().name("fs-salvage".into()).spawn(work)?.thread().id());
        }
        Ok(())
    }

    fn salvage_all(&self) {
        let (mut state, mut retry) = (self.state.lock(), FIRST_RETRY);
        while let Some(saved) = state.salvage.waiting.first().cloned().filter(|_| state.stopped.is_none()) {
            if let Err(error) = self.salvage(&mut state, &saved) {
                tracing::warn!(%error, "the changes of a session that ended cannot be made anew yet");
                self.progress.wait_while_for(&mut state, |state| state.stopped.is_none(), retry);
                retry = LAST_RETRY.min(retry * 2);
            }
        }
        state.salvage.thread = None;
        self.progress.notify_all();
    }

    fn salvage(&self, state: &mut Locked<'_>, saved: &GivenUp) -> Result<(), FsError> {
        let client = state.client();
        let outcome = MutexGuard::unlocked(state, || apply::run(Redo::new(self, client, saved)?));
        // The kernel saw none of this.
        let touched: BTreeSet<Ino> = saved.inodes().filter(|ino| !ino.is_dir()).collect();
        let now = state.cache.next_age();
        for ino in touched {
            if state.cache.get(ino).is_some_and(|inode| inode.kernel_has_attr) {
                state.pages.sweep(ino, WHOLE, now);
            }
        }
        self.start_sweeps(state);
        let outcome = outcome?;
        let last = state.outbox.last();
        self.make_durable(state, last, self.deadline())?;
        if state.client() != client {
            return Err(FsError::CutOff);
        }
        match std::fs::remove_file(saved.path(&self.options.dir)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        for ino in saved.inodes().filter(|ino| saved.standing == Standing::Sound && !outcome.troubled.contains(ino)) {
            state.cache.get_mut(ino).into_iter().for_each(|inode| inode.lost_changes = false);
        }
        // The kernel may yet send a request again that made one of them.
        for answer in state.answered.values_mut() {
            *answer = outcome.made.get(&Ino(*answer)).map_or(*answer, |ino| ino.0);
        }
        state.salvage.waiting.remove(0);
        state.keep_blocks_of_waiting();
        self.progress.notify_all();
        let (unneeded, keep): (BTreeSet<BlockId>, _) = (saved.blocks().collect(), state.keep_message());
        MutexGuard::unlocked(state, || {
            // A failure ends the connection, and what it kept.
            let _ = keep.map(|(sender, message)| sender.send(&message));
            let unneeded = unneeded.into_iter().filter(|&block| !self.options.unsent.contains(block));
            self.blocks.sealed(&unneeded.collect::<Vec<_>>());
        });
        Ok(())
    }
}
