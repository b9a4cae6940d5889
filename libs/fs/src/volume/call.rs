//! The loop that runs a call until it has all that it needs, and its round trips to the catalog.

use std::sync::Arc;
use std::time::Instant;

use drover_model::BlockId;
use drover_proto::session::{Acquire, Answer, FromClient, Key, Level, Query, Want};
use parking_lot::{Condvar, MutexGuard};

use super::{Locked, Volume};
use crate::metrics::METRICS;
use crate::state::{Reply, State, Waiter};
use crate::txn::{Step, Stop, Txn};
use crate::{DataError, FsError};

const RESERVE_BYTES: u64 = 64 << 20;
/// Wants carried from one round of a call to the next.
const MAX_CARRIED_WANTS: usize = 64;
/// From this round on a call is losing races, and asks again for all the content that it fetched before.
const CONTENDED_ROUND: u32 = 2;

impl Volume {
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
                Err(Stop::NeedRecallDone) => self.await_flusher(&mut state, deadline, "a lease to be handed over"),
                Err(Stop::NeedOutboxRoom) => {
                    self.await_flusher(&mut state, deadline, "earlier changes to become durable")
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
            self.maintenance_wanted.notify_one();
        }
        self.advance_lowerings(&mut state);
        outcome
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
