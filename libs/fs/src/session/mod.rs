//! The life of a volume's session: opening the volume, starting its threads, and closing it.

mod baselines;
mod follow;
mod link;
mod maintenance;
pub mod stand_in;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::planted::Bug;
use drover_proto::session::Query;
use rustc_hash::FxHashMap;

use crate::cache::Cache;
use crate::kernel::{KERNEL_SLACK, KERNEL_TTL};
use crate::local::baselines::Baselines;
use crate::local::given_up::GivenUp;
use crate::local::handles::Handles;
use crate::local::journal::Journal;
use crate::local::unsent::PinnedBlocks;
use crate::state::State;
use crate::state::lease_prefetch::LeasePrefetch;
use crate::state::name_drops::NameDrops;
use crate::state::outbox::Outbox;
use crate::state::page_cache::Pruning;
use crate::state::pages::Pages;
use crate::state::salvage::Salvage;
use crate::state::sizes::Sizes;
use crate::state::strays::Strays;
use crate::state::usage::{Growth, KnownUsage};
use crate::{Blocks, FsError, KernelCache, Options, Volume};

const WELCOME_TIMEOUT: Duration = Duration::from_secs(10);

impl Volume {
    /// They are not to be made while the keeper is of a release that could not stand in for them.
    pub fn allow_joint_changes(&self, is_allowed: bool) {
        self.state.lock().may_join = is_allowed;
    }

    /// Picks up what an earlier process left in `options.dir`, and connects in the background. The volume runs until
    /// `close` or `stop`.
    pub fn open(options: Options, blocks: Arc<dyn Blocks>, kernel: Arc<dyn KernelCache>) -> Result<Arc<Self>, FsError> {
        std::fs::create_dir_all(&options.dir)?;
        let (journal, recovered) = Journal::open(&options.dir, &options.boot)?;
        let now = Instant::now();
        let session = recovered.session.clone();
        let taking_over = session.as_ref().is_some_and(|session| session.mount == options.mount);
        let (mut outbox, mut answered) = (Outbox::default(), FxHashMap::default());
        let given_up = GivenUp::read_all(&options.dir, Some(&options.boot))?;
        if session.is_none() {
            GivenUp::remove_others(&options.dir, &given_up);
        }
        let pinned = PinnedBlocks::of(&recovered, &given_up);
        let mut cache = Cache::new(options.budget.clone());
        given_up.iter().flat_map(|saved| saved.inodes()).for_each(|ino| cache.update(ino, |it| it.lost_changes = true));
        for (record, len) in recovered.into_records() {
            if taking_over && record.request != 0 && !Bug::RepeatedRequest.is_planted() {
                answered.insert(record.request, record.result);
            }
            outbox.push(record, len, Growth::default(), now);
        }
        options.unsent.follow(options.volume, Some(pinned.clone()));
        let (handles, mut pages) = (Handles::open(&options.dir, options.mount)?, Pages::default());
        let mut sizes = Sizes::default();
        for ino in handles.inodes() {
            pages.add(ino, 0..0);
            sizes.open(ino, 0, 0);
        }
        let state = State {
            cache,
            journal,
            outbox,
            pinned,
            salvage: Salvage::new(given_up),
            handles,
            session,
            link: None,
            stopped: None,
            must_end_session: false,
            waiters: FxHashMap::default(),
            last_ticket: 0,
            inode_serials: 0..0,
            block_ids: 0..0,
            writes: BTreeSet::new(),
            ended_blocks: VecDeque::new(),
            orphans: VecDeque::new(),
            maybe_unused: Vec::new(),
            pages,
            sizes,
            baselines: Baselines::read(&options.dir, options.mount),
            pruning: Pruning::default(),
            drops_written_pages: kernel.drops_written_pages(),
            write_backs: Vec::new(),
            awaited: Vec::new(),
            name_drops: NameDrops::default(),
            strays: Strays::default(),
            usage: KnownUsage::default(),
            kernel_until: if taking_over { now + KERNEL_TTL + KERNEL_SLACK } else { now },
            excused_until: now,
            answered,
            interrupted: VecDeque::new(),
            all_interrupted: false,
            lock_waiters: 0,
            lease_prefetch: LeasePrefetch::default(),
            may_join: true,
            last_change: now,
        };
        let volume = Self::new(options, blocks, kernel, state);
        let spawn = |name: &str, body: fn(&Self)| {
            let (this, span) = (volume.clone(), tracing::info_span!("volume", id = %volume.options.volume));
            let thread = std::thread::Builder::new().name(name.into()).spawn(move || span.in_scope(|| body(&this)))?;
            volume.threads.lock().push(thread);
            Ok(())
        };
        spawn("fs-link", Self::run_link)
            .and_then(|()| spawn("fs-flush", Self::run_flusher))
            .and_then(|()| spawn("fs-maintenance", Self::run_maintenance))
            .and_then(|()| spawn("fs-follow", Self::run_follower))
            .inspect_err(|_: &FsError| volume.stop())?;
        Ok(volume)
    }

    /// Waits until calls can be taken. They may yet wait for the changes of an earlier session to be made anew.
    pub fn await_ready(&self, timeout: Duration) -> Result<(), FsError> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + timeout);
        while !state.is_serving(Instant::now()) {
            self.wait(&mut state, deadline, "the catalog")?;
        }
        Ok(())
    }

    /// Makes every change so far durable.
    pub fn flush_all(&self, timeout: Duration) -> Result<(), FsError> {
        let deadline = Instant::now() + timeout;
        let mut state = self.state.lock();
        self.await_serving(&mut state, deadline)?;
        let last = state.outbox.last();
        self.make_durable(&mut state, last, deadline)
    }

    /// Ends the session, after an unmount. On an error nothing is lost, and it can be called again.
    pub fn close(&self, timeout: Duration) -> Result<(), FsError> {
        if !self.is_stopped() {
            self.flush_all(timeout)?;
            let (mut state, deadline) = (self.state.lock(), Instant::now() + timeout);
            while !state.salvage.waiting.is_empty() {
                self.wait(&mut state, deadline, "the changes of an earlier session to be made anew")?;
            }
            // Stopped first, or the link would begin a new session when the catalog hangs up.
            state.stopped = Some("the volume is not mounted".into());
            if let Err(error) = self.query(&mut state, Query::Goodbye, Instant::now() + timeout) {
                tracing::debug!(%error, "leaving the session to expire");
            }
        }
        self.stop();
        self.options.unsent.follow(self.options.volume, None);
        self.blocks.abandon();
        Ok(std::fs::remove_dir_all(&self.options.dir)?)
    }

    /// Stops as a killed process would: the session and the files on this node stay for the next `open`.
    pub fn stop(&self) {
        self.halt(&mut self.state.lock(), "the volume is no longer served by this mount".into());
        for thread in self.threads.lock().drain(..) {
            if thread.join().is_err() {
                tracing::error!("a thread of the volume panicked");
            }
        }
        self.progress.wait_while(&mut self.state.lock(), |state| state.salvage.thread.is_some());
        // Appends that began earlier end before another `open` takes the blocks over.
        drop(self.appending.write());
    }
}
