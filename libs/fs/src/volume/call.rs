//! The loop that runs a call until it has all that it needs, and its round trips to the catalog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::BlockId;
use drover_model::planted::Bug;
use drover_proto::session::{Acquire, Answer, FromClient, Query};
use parking_lot::{Condvar, MutexGuard};

use super::{Locked, Volume};
use crate::metrics::METRICS;
use crate::state::{Reply, Waiter};
use crate::txn::{Call, Manner, Request, Step, Stop, Txn};
use crate::{DataError, FsError};

const RESERVE_BYTES: u64 = 64 << 20;
const PROGRAM_POLL: Duration = Duration::from_millis(20);

impl Volume {
    /// Runs `attempt` until it ends, getting it whatever it says that it lacks.
    pub(crate) fn run<T>(&self, request: u64, attempt: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, FsError> {
        self.run_as(Manner::Alone, request, attempt)
    }

    /// The same for a call that changes only names or bytes in the directories and files that others may be changing.
    pub(crate) fn run_jointly<T>(
        &self,
        request: u64,
        attempt: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Result<T, FsError> {
        self.run_as(Manner::Jointly, request, attempt)
    }

    /// The same for a call that changes nothing.
    pub(crate) fn look<T>(&self, attempt: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, FsError> {
        self.run_as(Manner::Looking, 0, attempt)
    }

    pub(crate) fn run_as<T>(
        &self,
        manner: Manner,
        request: u64,
        mut attempt: impl FnMut(&mut Txn<'_>) -> Step<T>,
    ) -> Result<T, FsError> {
        let mut call = Call::new(request, manner, Instant::now());
        let (mut deadline, mut refusals) = (call.began + self.options.patience, 0);
        let mut state = self.state.lock();
        let outcome = loop {
            deadline = deadline.max(state.excused_until);
            let (ready, now) = (self.await_serving(&mut state, deadline), Instant::now());
            let step = ready.map_err(Stop::Fail).and_then(|()| attempt(&mut Txn::new(&mut state, &mut call, now)));
            let stop = match step {
                Ok(value) => break Ok(value),
                Err(Stop::Fail(error)) => break Err(error),
                _ if now >= deadline => break Err(FsError::TimedOut("a turn at a file that other nodes use")),
                Err(stop) => stop,
            };
            let (locked, awaited) = (call.locked_dirs(), call.last_wanted());
            state.name_drops.lock(&locked);
            state.awaited.extend(awaited);
            let remedy = self.remedy(&mut state, &mut call, stop, &mut refusals, deadline);
            state.name_drops.unlock(&locked);
            if let Some(index) = state.awaited.iter().position(|&ino| Some(ino) == awaited) {
                state.awaited.swap_remove(index);
            }
            if let Err(error) = remedy {
                break Err(error);
            }
        };
        if call.rounds > 0 && state.cache.excess_bytes() > 0 {
            self.maintenance_wanted.notify_one();
        }
        self.advance_lowerings(&mut state);
        if let Some((file, content)) = call.shows.filter(|_| outcome.is_ok() && !Bug::EarlyRead.is_planted()) {
            self.await_sweeps(&mut state, Some(file), content, deadline)?;
        }
        if let Some((file, size)) = call.tells.filter(|_| outcome.is_ok() && !Bug::UntoldSize.is_planted()) {
            self.await_size(&mut state, file, size.unwrap_or(0));
            size.into_iter().for_each(|size| _ = state.offer_size(file, size, call.began));
        }
        outcome
    }

    fn remedy(
        &self,
        state: &mut Locked<'_>,
        call: &mut Call,
        stop: Stop,
        refusals: &mut u32,
        deadline: Instant,
    ) -> Result<(), FsError> {
        match stop {
            Stop::Fail(error) => Err(error),
            Stop::NeedLease => self.acquire(state, call, deadline),
            Stop::NeedRecallDone => self.await_flusher(state, deadline, "a lease to be handed over"),
            Stop::NeedOutboxRoom => self.await_flusher(state, deadline, "earlier changes to become durable"),
            Stop::NeedInodeSerials => self.lease_inode_serials(state, deadline),
            Stop::NeedSpace(need) => {
                self.reserve(state, need, refusals, deadline)?;
                // A joint write cannot tell how much it frees, and an overwrite must work on a full volume.
                if *refusals > 0 {
                    call.manner = Manner::Alone;
                }
                Ok(())
            }
            Stop::NeedProgramEnded => {
                self.advance_lowerings(state);
                MutexGuard::unlocked(state, || std::thread::sleep(PROGRAM_POLL));
                self.acquire(state, call, deadline)
            }
            Stop::NeedNamesDropped(until) => {
                if !self.advance_lowerings(state) {
                    self.progress.wait_until(state, until);
                }
                Ok(())
            }
        }
    }

    fn await_flusher(&self, state: &mut Locked<'_>, deadline: Instant, what: &'static str) -> Result<(), FsError> {
        if self.advance_lowerings(state) {
            return Ok(());
        }
        let last = state.outbox.last();
        state.outbox.hurry(last);
        self.flush_wanted.notify_one();
        self.wait(state, deadline, what)
    }

    fn acquire(&self, state: &mut Locked<'_>, call: &mut Call, deadline: Instant) -> Result<(), FsError> {
        let Some(request) = call.next_request(state) else { return Ok(()) };
        let glimpsed = if let Request::Glimpse(ino, _) = request { Some(ino) } else { None };
        let message = |id| match request {
            Request::Acquire(wants) => FromClient::Acquire(Acquire { id, wants }),
            Request::Propose(wants, held_up) => FromClient::Propose { acquire: Acquire { id, wants }, held_up },
            Request::Glimpse(ino, fetch) => FromClient::Query { id, query: Query::Glimpse { ino, fetch } },
        };
        METRICS.acquires.inc();
        let (reply, clock) = (self.exchange(state, message, deadline)?, state.cache.clock);
        match (reply, glimpsed) {
            // The lock is held from here through the next attempt, so no recall can come between.
            (Some(Reply::Granted(serial)), _) => {
                state.link.iter_mut().for_each(|it| _ = it.unused_grants.remove(&serial))
            }
            (Some(Reply::Answer(Answer::Crowded(inos))), _) => {
                inos.iter().for_each(|&ino| state.cache.update(ino, |inode| inode.crowded = Some(clock)));
                call.handle_crowded(&inos);
            }
            (Some(Reply::Glimpse(seen)), Some(ino)) => {
                state.cache.update(ino, |inode| inode.contended = Some(clock));
                call.handle_glimpse(ino, Some(seen));
            }
            (Some(Reply::Answer(_)), Some(ino)) => call.handle_glimpse(ino, None),
            (Some(Reply::Answer(_) | Reply::Glimpse(_)) | None, _) => {}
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
            if matches!(request, FromClient::Acquire(_) | FromClient::Propose { .. }) {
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
            Some(Reply::Granted(_) | Reply::Glimpse(_)) | None => Ok(None),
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
