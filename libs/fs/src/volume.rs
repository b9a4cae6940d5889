//! A mounted volume: its life, and the loop that runs a call until it has all that it needs.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use drover_model::{BlockId, NodeId, VolumeId};
use drover_proto::session::{Acquire, Answer, FromClient, Key, Level, Query, Want};
use drover_proto::tls::Credentials;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
use rustc_hash::FxHashMap;

use crate::cache::{Cache, CacheBudget};
use crate::handles::Handles;
use crate::journal::Journal;
use crate::metrics::METRICS;
use crate::outbox::Outbox;
use crate::salvage::{GivenUp, Salvage};
use crate::state::{KERNEL_SLACK, KERNEL_TTL, Reply, State, Waiter};
use crate::sweep::Sweep;
use crate::txn::{Step, Stop, Txn};
use crate::unsent::Named;
use crate::{Blocks, DataError, FsError, KernelCache, UnsentBlocks};

const RESERVE_BYTES: u64 = 64 << 20;
/// Wants carried from one round of a call to the next.
const MAX_CARRIED_WANTS: usize = 64;
/// From this round on a call is losing races, and asks again for all the content that it fetched before.
const CONTENDED_ROUND: u32 = 2;

pub struct Options {
    pub volume: VolumeId,
    pub node: NodeId,
    /// The operator, as `host:port`.
    pub catalog: String,
    pub credentials: Credentials,
    /// Holds the journal and the open files. It is removed by `close`.
    pub dir: PathBuf,
    /// Identifies this boot of the machine.
    pub boot: String,
    /// Identifies the kernel's mount. Open files and locks carry over to a new process only if it is the same.
    pub mount: u64,
    /// How long a call waits for the catalog or for other nodes before it fails.
    pub patience: Duration,
    pub budget: Arc<CacheBudget>,
    pub unsent: UnsentBlocks,
    /// Whether the operator knows this machine as `node`. Until then a session might end that of another.
    pub is_admitted: Box<dyn Fn() -> bool + Send + Sync>,
}

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// Unique in the mount, and not zero. A request that is sent again after a restart has the same one.
    pub request: u64,
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    /// The ids of one that makes no inode, on a mount that can be given to a user namespace.
    pub const UNKNOWN: u32 = u32::MAX;
}

pub(crate) type Locked<'a> = MutexGuard<'a, State>;

/// One node's view of one volume. Its calls block, and may come from many threads.
pub struct Volume {
    pub(crate) options: Options,
    pub(crate) blocks: Arc<dyn Blocks>,
    pub(crate) kernel: Arc<dyn KernelCache>,
    pub(crate) state: Mutex<State>,
    /// Signalled when the connection, a lease, the locks on a file or what is applied changes.
    pub(crate) progress: Condvar,
    pub(crate) ship_wanted: Condvar,
    pub(crate) upkeep_wanted: Condvar,
    /// Held while a batch is synced and sent, so that batches stay in order.
    pub(crate) shipping: Mutex<()>,
    /// Read-held while appending, so that no block of an ended session is opened after its blocks are abandoned.
    pub(crate) appending: RwLock<()>,
    /// Held while ids are leased, so that no range is leased only to be overwritten.
    leasing: Mutex<()>,
    pub(crate) this: Weak<Self>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Volume {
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
        let named = Named::of(&recovered, &given_up);
        let mut cache = Cache::new(options.budget.clone());
        given_up.iter().flat_map(|saved| saved.inodes()).for_each(|ino| cache.update(ino, |it| it.lost_changes = true));
        for (record, len) in recovered.into_records() {
            if taking_over && record.request != 0 {
                answered.insert(record.request, record.result);
            }
            outbox.push(record, len, now);
        }
        options.unsent.follow(options.volume, Some(named.clone()));
        let state = State {
            cache,
            journal,
            outbox,
            named,
            salvage: Salvage::new(given_up),
            handles: Handles::open(&options.dir, options.mount)?,
            session,
            link: None,
            stopped: None,
            forfeit: false,
            waiters: FxHashMap::default(),
            last_ticket: 0,
            inode_serials: 0..0,
            block_ids: 0..0,
            writes: BTreeSet::new(),
            ended_blocks: VecDeque::new(),
            orphans: VecDeque::new(),
            page_drops: BTreeSet::new(),
            kernel_until: if taking_over { now + KERNEL_TTL + KERNEL_SLACK } else { now },
            excused_until: now,
            answered,
            interrupted: VecDeque::new(),
            all_interrupted: false,
            lock_waiters: 0,
            sweep: Sweep::default(),
            last_change: now,
        };
        let volume = Arc::new_cyclic(|this| Self {
            options,
            blocks,
            kernel,
            state: Mutex::new(state),
            progress: Condvar::new(),
            ship_wanted: Condvar::new(),
            upkeep_wanted: Condvar::new(),
            shipping: Mutex::new(()),
            appending: RwLock::new(()),
            leasing: Mutex::new(()),
            this: this.clone(),
            threads: Mutex::default(),
        });
        let spawn = |name: &str, body: fn(&Self)| {
            let (this, span) = (volume.clone(), tracing::info_span!("volume", id = %volume.options.volume));
            let thread = std::thread::Builder::new().name(name.into()).spawn(move || span.in_scope(|| body(&this)))?;
            volume.threads.lock().push(thread);
            Ok(())
        };
        spawn("fs-link", Self::keep_linked)
            .and_then(|()| spawn("fs-ship", Self::keep_shipping))
            .and_then(|()| spawn("fs-upkeep", Self::keep_up))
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

    /// Whether it has stopped, by `stop` or because the volume was deleted.
    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped.is_some()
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

    pub(crate) fn halt(&self, state: &mut State, reason: String) {
        state.stopped.get_or_insert(reason);
        if let Some(link) = &state.link {
            link.sender.close();
        }
        for condition in [&self.progress, &self.ship_wanted, &self.upkeep_wanted] {
            condition.notify_all();
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.options.patience
    }

    /// Waits for `progress` once.
    pub(crate) fn wait(&self, state: &mut Locked<'_>, deadline: Instant, what: &'static str) -> Result<(), FsError> {
        if let Some(reason) = &state.stopped {
            return Err(FsError::Stopped(reason.clone()));
        }
        if self.progress.wait_until(state, deadline).timed_out() { Err(FsError::TimedOut(what)) } else { Ok(()) }
    }

    pub(crate) fn await_serving(&self, state: &mut Locked<'_>, deadline: Instant) -> Result<(), FsError> {
        loop {
            let now = Instant::now();
            match state.salvage.holds_caller(now, self.options.patience) {
                _ if !state.is_serving(now) => self.wait(state, deadline, "the catalog")?,
                Some(until) if until < deadline => drop(self.progress.wait_until(state, until)),
                Some(_) => self.wait(state, deadline, "the changes of an earlier session to be made anew")?,
                None => return Ok(()),
            }
        }
    }

    /// Runs `attempt` until it ends, getting it whatever it says that it lacks.
    pub(crate) fn run<T>(&self, request: u64, mut attempt: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, FsError> {
        let mut deadline = self.deadline();
        let (mut wants, mut rounds, mut refusals) = (Vec::new(), 0, 0);
        let mut state = self.state.lock();
        let outcome = loop {
            deadline = deadline.max(state.excused_until);
            let ready = self.await_serving(&mut state, deadline);
            let (carried, now) = (wants.len(), Instant::now());
            let step =
                ready.map_err(Stop::Fail).and_then(|()| attempt(&mut Txn::new(&mut state, &mut wants, request, now)));
            let remedy = match step {
                Ok(value) => break Ok(value),
                Err(Stop::Fail(error)) => Err(error),
                _ if now >= deadline => Err(FsError::TimedOut("a turn at a file that other nodes use")),
                Err(Stop::NeedLease) => {
                    rounds += 1;
                    self.acquire(&mut state, &mut wants, carried, rounds, deadline)
                }
                Err(Stop::NeedRecallDone) => self.await_shipper(&mut state, deadline, "a lease to be handed over"),
                Err(Stop::NeedOutboxRoom) => {
                    self.await_shipper(&mut state, deadline, "earlier changes to become durable")
                }
                Err(Stop::NeedInodeSerials) => self.lease_inode_serials(&mut state, deadline),
                Err(Stop::NeedSpace(need)) => self.reserve(&mut state, need, &mut refusals, deadline),
            };
            if let Err(error) = remedy {
                break Err(error);
            }
            if wants.len() > MAX_CARRIED_WANTS {
                wants.clear();
            }
        };
        if rounds > 0 && state.cache.excess_bytes() > 0 {
            self.upkeep_wanted.notify_one();
        }
        self.advance_lowerings(&mut state);
        outcome
    }

    fn await_shipper(&self, state: &mut Locked<'_>, deadline: Instant, what: &'static str) -> Result<(), FsError> {
        if self.advance_lowerings(state) {
            return Ok(());
        }
        let last = state.outbox.last();
        state.outbox.hurry(last);
        self.ship_wanted.notify_one();
        self.wait(state, deadline, what)
    }

    fn acquire(
        &self,
        state: &mut Locked<'_>,
        wants: &mut Vec<Want>,
        carried: usize,
        round: u32,
        deadline: Instant,
    ) -> Result<(), FsError> {
        let wants = choose_wants(state, wants, carried, round);
        METRICS.acquires.inc();
        let reply = self.exchange(state, |id| FromClient::Acquire(Acquire { id, wants }), deadline)?;
        if let (Some(Reply::Granted(serial)), Some(link)) = (reply, &mut state.link) {
            // The lock is held from here through the next attempt, so no recall can come between.
            link.unused_grants.remove(&serial);
        }
        Ok(())
    }

    /// Sends a request and waits for its reply. `None` if the connection broke.
    fn exchange(
        &self,
        state: &mut Locked<'_>,
        request: impl FnOnce(u64) -> FromClient,
        mut deadline: Instant,
    ) -> Result<Option<Reply>, FsError> {
        let Some(sender) = state.link.as_ref().filter(|link| link.serving).map(|link| link.sender.clone()) else {
            return Ok(None);
        };
        let (id, wake) = (state.ticket(), Arc::new(Condvar::new()));
        state.waiters.insert(id, Waiter { wake: wake.clone(), reply: None });
        // A failure closes the connection, and that removes the waiter.
        let request = request(id);
        let _ = MutexGuard::unlocked(state, || sender.send(&request));
        // A recall may have waited for this call's last grant. It must not wait for the next one too.
        self.advance_lowerings(state);
        while state.waiters.get(&id).is_some_and(|waiter| waiter.reply.is_none()) {
            if matches!(request, FromClient::Acquire(_)) {
                deadline = deadline.max(state.excused_until);
            }
            if Instant::now() >= deadline {
                state.waiters.remove(&id);
                return Err(FsError::TimedOut("the catalog, or a lease that another node holds"));
            }
            wake.wait_until(state, deadline);
        }
        Ok(state.waiters.remove(&id).and_then(|waiter| waiter.reply))
    }

    /// `None` if the connection broke.
    pub(crate) fn query(
        &self,
        state: &mut Locked<'_>,
        query: Query,
        deadline: Instant,
    ) -> Result<Option<Answer>, FsError> {
        match self.exchange(state, |id| FromClient::Query { id, query }, deadline)? {
            Some(Reply::Answer(Answer::Failed(error))) => Err(FsError::Refused(error.message)),
            Some(Reply::Answer(answer)) => Ok(Some(answer)),
            Some(Reply::Granted(_)) | None => Ok(None),
        }
    }

    fn lease_inode_serials(&self, state: &mut Locked<'_>, deadline: Instant) -> Result<(), FsError> {
        self.advance_lowerings(state);
        let _leasing = MutexGuard::unlocked(state, || self.leasing.lock());
        if state.inode_serials.is_empty()
            && let Some(Answer::Inodes(serials)) = self.query(state, Query::LeaseInodes, deadline)?
        {
            state.inode_serials = serials;
        }
        Ok(())
    }

    /// Does not wait for a connection, since the caller holds `appending`.
    pub(crate) fn new_block_id(&self) -> Result<BlockId, DataError> {
        let _leasing = self.leasing.lock();
        let mut state = self.state.lock();
        let unavailable = |cause: String| DataError::Unavailable(format!("cannot lease a block id: {cause}"));
        if state.block_ids.is_empty() && state.is_serving(Instant::now()) {
            let answer = self.query(&mut state, Query::LeaseBlocks, self.deadline());
            if let Some(Answer::Blocks(ids)) = answer.map_err(|error| unavailable(error.to_string()))? {
                state.block_ids = ids;
            }
        }
        state.block_ids.next().map(BlockId).ok_or_else(|| unavailable("the catalog is out of reach".into()))
    }

    fn reserve(&self, state: &mut Locked<'_>, need: u64, refusals: &mut u32, deadline: Instant) -> Result<(), FsError> {
        if *refusals > 1 {
            return Err(FsError::NoSpace);
        }
        let query = Query::Reserve { need, want: need.max(RESERVE_BYTES) };
        if let Some(Answer::Reserved(0)) = self.query(state, query, deadline)? {
            *refusals += 1;
            // Deletions that are still in the outbox may make the room.
            self.settle(state, deadline)?;
        }
        Ok(())
    }
}

/// What to ask the catalog for, given the wants of earlier rounds and, from `carried` on, those of the last attempt.
fn choose_wants(state: &State, wants: &mut Vec<Want>, carried: usize, round: u32) -> Vec<Want> {
    // Another kernel can drop a directory's name only between its own calls in the parent. Asking for the name alone
    // keeps those calls from queueing behind this one, which would leave both waiting for the name to time out.
    if let Some(&name @ Want { key: Key::Name(_), level: Level::Exclusive, .. }) = wants.last()
        && !wants[..carried].contains(&name)
    {
        return vec![name];
    }
    if round <= CONTENDED_ROUND {
        wants.drain(..carried);
    }
    let mut chosen: Vec<Want> = Vec::new();
    for want in wants.iter() {
        // The catalog has not heard of an inode whose creation is unsent, and nobody else can have it.
        if state.cache.get(want.key.ino()).is_some_and(|inode| inode.created > state.outbox.applied()) {
            continue;
        }
        let same = |known: &&mut Want| {
            known.key == want.key && (known.fetch == want.fetch || known.fetch.is_none() || want.fetch.is_none())
        };
        match chosen.iter_mut().find(same) {
            Some(known) => (known.level, known.fetch) = (known.level.max(want.level), known.fetch.or(want.fetch)),
            None => chosen.push(*want),
        }
    }
    chosen
}
