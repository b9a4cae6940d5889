//! What becomes of the changes that a session had not sent when it was given up.
//!
//! They are saved before the next session begins, and then made anew by calls of that session, with their bytes copied
//! from this node's own disks (`redo`). What conflicts goes to `lost+found` (`aside`). The saved file goes only when all
//! that is durable, and a run that starts over recognises what an earlier one did.

mod aside;
mod content;
mod net;
mod redo;

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use drover_model::{BlockId, Change, ClientId, Ino, Mutation};
use drover_proto::duplex::Sender;
use drover_proto::session::{Ended, FromClient, MAX_KEPT_BLOCKS};
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use self::redo::Redo;
use crate::journal::{Place, Recovered, SEGMENT_BYTES};
use crate::outbox::key_of;
use crate::state::State;
use crate::volume::{Locked, Volume};
use crate::{FsError, record, unsent};

const FILE_PREFIX: &str = "given-up-";
const MAX_FILE_BYTES: usize = 4 * SEGMENT_BYTES;
/// With this many waiting, calls make no more changes that could join them.
const MAX_WAITING: usize = 8;
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(10);

/// Whether changes may be applied at all. It is stored by position.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Standing {
    Sound,
    /// The session lost a lock, which may have guarded any of them.
    LostLock,
    /// The catalog never saw the session end, so it may have been restored since.
    Unknown,
    /// They build on changes that were being made anew, whose versions will now be counted again.
    Interrupted,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GivenUp {
    /// Orders those of one volume.
    number: u64,
    boot: String,
    client: ClientId,
    standing: Standing,
    places: Vec<Place>,
    mutations: Vec<Mutation>,
}

impl GivenUp {
    /// Those that are saved in a volume's directory, oldest first. With a `boot`, those of any other are left out.
    pub fn read_all(dir: &Path, boot: Option<&str>) -> io::Result<Vec<Arc<Self>>> {
        let mut all = Vec::new();
        for entry in std::fs::read_dir(dir)?.flatten() {
            if entry.file_name().to_str().is_some_and(|name| name.starts_with(FILE_PREFIX)) {
                let saved = record::decode::<Self>(&record::read(&entry.path(), MAX_FILE_BYTES)?);
                all.extend(saved.filter(|(it, _)| boot.is_none_or(|boot| it.boot == boot)).map(|(it, _)| Arc::new(it)));
            }
        }
        all.sort_by_key(|saved| saved.number);
        Ok(all)
    }

    fn save(&self, dir: &Path) {
        let draft = dir.join("draft");
        let written = record::encode(self).and_then(|bytes| record::write(&draft, &bytes));
        if let Err(error) = written.and_then(|()| std::fs::rename(draft, self.path(dir))) {
            tracing::error!(%error, "the changes of the session that ended are kept in memory only");
        }
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + '_ {
        self.mutations.iter().flat_map(unsent::blocks_of)
    }

    fn path(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{FILE_PREFIX}{}", self.client))
    }

    pub fn inodes(&self) -> impl Iterator<Item = Ino> + '_ {
        self.mutations.iter().flat_map(|mutation| &mutation.changes).filter_map(key_of).map(|key| key.ino())
    }
}

#[derive(Default)]
pub struct Salvage {
    pub waiting: Vec<Arc<GivenUp>>,
    pub thread: Option<ThreadId>,
    /// When this process first tried the last of those that wait.
    began: Option<Instant>,
}

impl Salvage {
    pub fn new(waiting: Vec<Arc<GivenUp>>) -> Self {
        Self { waiting, ..Self::default() }
    }

    /// Whether the caller is the thread that makes the changes anew.
    pub fn is_caller(&self) -> bool {
        self.thread.is_some_and(|thread| thread == std::thread::current().id())
    }

    /// Until when the caller must wait for the volume to be as its program left it.
    pub fn holds_caller(&self, now: Instant, patience: Duration) -> Option<Instant> {
        let halfway = self.began.map(|began| began + patience / 2);
        let until = if self.waiting.len() >= MAX_WAITING { Some(now + LAST_RETRY) } else { halfway };
        until.filter(|&until| now < until && !self.waiting.is_empty() && !self.is_caller())
    }
}

/// Has the catalog keep these blocks and no others. A copied file may be all that is left of one that was overwritten.
pub fn keep(blocks: impl Iterator<Item = BlockId>) -> FromClient {
    FromClient::Keep(BTreeSet::from_iter(blocks).into_iter().take(MAX_KEPT_BLOCKS).collect())
}

impl State {
    /// For a catalog that understands it.
    pub(crate) fn keep_message(&self) -> Option<(Sender, FromClient)> {
        let link = self.link.as_ref().filter(|link| link.revision > 0)?;
        Some((link.sender.clone(), keep(self.salvage.waiting.iter().flat_map(|saved| saved.blocks()))))
    }

    fn keep_blocks_of_waiting(&self) {
        self.named.keep_only(self.salvage.waiting.iter().flat_map(|saved| saved.blocks()));
    }
}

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
        let mutations = state.outbox.records().filter(|record| !record.redone).map(|record| record.mutation.clone());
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
        let outcome = MutexGuard::unlocked(state, || Redo::new(self, client, saved)?.run());
        // The kernel saw none of this.
        let touched: BTreeSet<Ino> = saved.inodes().filter(|ino| !ino.is_dir()).collect();
        let cached = touched.into_iter().filter(|&ino| state.cache.get(ino).is_some_and(|it| it.kernel_has_attr));
        let cached = cached.collect();
        self.drop_pages(state, cached, || {});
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
