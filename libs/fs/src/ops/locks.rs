//! `flock` and `fcntl` locks.
//!
//! A file's locks are state under a lease like any other, so a node that alone locks a file needs no round trip. A
//! waiter holds the lease shared, and looks again when it is recalled. The catalog hears of long waits for `fcntl`
//! locks, and finds the deadlocks among them.

use std::time::{Duration, Instant};

use drover_model::{Change, FileLock, Ino, LockFamily, LockMode, LockOwner, LockTable, limits};
use drover_proto::session::{Answer, FromClient, Key, Level, Query};

use super::shared_memory::Sharing;
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

/// Each waiter takes a thread.
const MAX_WAITERS: usize = 256;
const REMEMBERED_INTERRUPTS: usize = 4 * MAX_WAITERS;
/// The kernel tells of a file's last `close` only after that call has returned. A `flock` that finds the lock held
/// waits this long for such news.
const CLOSE_IN_FLIGHT: Duration = Duration::from_millis(20);
const LOOK_AGAIN: Duration = Duration::from_secs(1);
/// A shorter wait is not worth telling the catalog of.
const LONG_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub struct LockRequest {
    pub handle: u64,
    pub family: LockFamily,
    pub owner: u64,
    pub pid: u32,
    /// `None` unlocks.
    pub mode: Option<LockMode>,
    pub first: u64,
    pub last: u64,
}

/// A lock that is asked for.
#[derive(Clone, Copy)]
struct Wanted {
    lock: FileLock,
    sharing: Sharing,
}

impl Wanted {
    fn is_blocked_by(&self, table: &LockTable) -> bool {
        let is_elsewhere = |held: &FileLock| held.owner.client != self.lock.owner.client && held.overlaps(&self.lock);
        table.conflict(&self.lock).is_some() || (self.sharing != Sharing::AnyNode && table.0.iter().any(is_elsewhere))
    }
}

impl Txn<'_> {
    fn owner(&self, request: &LockRequest) -> LockOwner {
        LockOwner { client: self.state.client(), family: request.family, token: request.owner }
    }

    fn wanted(&self, request: &LockRequest, mode: LockMode) -> FileLock {
        let LockRequest { handle, pid, first, last, .. } = *request;
        FileLock { owner: self.owner(request), mode, first, last, pid, handle }
    }

    /// Commits changes to the locks on `ino`, and notes which of its handles are left without one.
    fn commit_locks(&mut self, ino: Ino) -> Step<()> {
        self.commit(0)?;
        let state = &mut *self.state;
        let (client, table) = (state.client(), state.cache.get(ino).map_or(&[][..], |inode| &inode.locks.0));
        let holds = |id| table.iter().any(|lock| lock.owner.client == client && lock.handle == id);
        let idle = state.handles.on(ino).filter(|saved| saved.locking && !saved.broken && !holds(saved.id));
        for saved in idle.collect::<Vec<_>>() {
            state.handles.update(saved.id, |saved| saved.locking = false)?;
        }
        Ok(())
    }

    /// Removes this session's locks that `chosen` picks, between `first` and `last`.
    fn unlock(&mut self, ino: Ino, first: u64, last: u64, chosen: impl Fn(&FileLock) -> bool) -> Step<bool> {
        let client = self.state.client();
        let table = &self.lease(Key::Locks(ino), Level::Exclusive)?.locks.0;
        let mine = |lock: &&FileLock| lock.owner.client == client && lock.first <= last && first <= lock.last;
        let found = table.iter().filter(mine).filter(|lock| chosen(lock)).take(limits::CHANGES_PER_MUTATION);
        let found: Vec<FileLock> = found.copied().collect();
        if table.len() >= limits::LOCKS_PER_FILE && found.iter().any(|lock| lock.first < first && last < lock.last) {
            return Err(FsError::TooManyLocks.into());
        }
        for lock in &found {
            self.push(Change::Unlock {
                ino,
                owner: lock.owner,
                first: first.max(lock.first),
                last: last.min(lock.last),
            });
        }
        if !found.is_empty() {
            self.commit_locks(ino)?;
        }
        Ok(found.len() == limits::CHANGES_PER_MUTATION)
    }
}

impl Volume {
    /// The lock that stands in the way of `request`, or with no mode the first that its owner has there. Its `pid` is
    /// zero if it is held on another node.
    pub fn test_lock(&self, ino: Ino, request: LockRequest) -> Result<Option<FileLock>, FsError> {
        self.run(0, |txn| {
            let wanted = txn.wanted(&request, request.mode.unwrap_or(LockMode::Read));
            let table = &txn.lease(Key::Locks(ino), Level::Shared)?.locks;
            let own = || table.0.iter().copied().find(|held| held.owner == wanted.owner && held.overlaps(&wanted));
            let held = if request.mode.is_some() { table.conflict(&wanted) } else { own() };
            Ok(held.map(|held| FileLock {
                pid: if held.owner.client == wanted.owner.client { held.pid } else { 0 },
                ..held
            }))
        })
    }

    pub fn set_lock(&self, caller: Caller, ino: Ino, request: LockRequest, wait: bool) -> Result<(), FsError> {
        let Some(mode) = request.mode else {
            self.state.lock().handles.check(request.handle)?;
            return self.unlock_all(ino, request.first, request.last, |lock| {
                lock.owner.family == request.family && lock.owner.token == request.owner
            });
        };
        let mut is_reported = false;
        let outcome = self.take_lock(caller, ino, (request, mode), wait, &mut is_reported);
        if is_reported {
            self.end_wait(caller, request.owner);
        }
        outcome?;
        // What the lock guards may have changed on another node. Its old pages must be gone before the holder reads.
        let deadline = self.deadline();
        let mut state = self.state.lock();
        self.progress.notify_all();
        let now = state.cache.next_age();
        state.pages.reveal(now);
        self.await_sweeps(&mut state, None, now, deadline)
    }

    fn take_lock(
        &self,
        caller: Caller,
        ino: Ino,
        (request, mode): (LockRequest, LockMode),
        wait: bool,
        is_reported: &mut bool,
    ) -> Result<(), FsError> {
        let began = Instant::now();
        let (give_up, mut report) = match (wait, request.family) {
            (true, LockFamily::Flock) => (None, None),
            (true, LockFamily::Fcntl) => (None, Some(began + LONG_WAIT)),
            (false, LockFamily::Flock) => (Some(began + CLOSE_IN_FLIGHT), None),
            (false, LockFamily::Fcntl) => (Some(began), None),
        };
        let mut sharing = Sharing::of(
            (request.family, request.mode),
            (request.first, request.last),
            self.state.lock().cache.get(ino).map_or(&[], |inode| &inode.found_as),
        );
        // Waiters that each asked for the lease exclusively would take it from each other for ever.
        let mut level = Level::Exclusive;
        while let Some(wanted) = self.run(0, |txn| try_lock(txn, ino, &request, (mode, sharing), level))? {
            if sharing == Sharing::OneNodeIfWal {
                sharing = self.sharing_of_database(ino, request.handle)?;
                continue;
            }
            if report.is_some_and(|at| at <= Instant::now()) {
                *is_reported = true;
                self.report_wait(caller, ino, wanted.lock)?;
                report = Some(Instant::now() + LOOK_AGAIN);
            }
            self.await_change(caller, ino, &wanted, give_up, report)?;
            level = Level::Shared;
        }
        Ok(())
    }

    /// Fails if the wait would never end. Without an answer it goes on, and is reported again.
    fn report_wait(&self, caller: Caller, ino: Ino, lock: FileLock) -> Result<(), FsError> {
        let (mut state, deadline) = (self.state.lock(), Instant::now() + LOOK_AGAIN);
        let (last, query) = (state.outbox.last(), Query::Wait { request: caller.request, ino, lock });
        let is_deadlock = self.make_durable(&mut state, last, deadline).is_ok()
            && state.has_posix_catalog()
            && matches!(self.query(&mut state, query, deadline), Ok(Some(Answer::Deadlock)));
        if is_deadlock { Err(FsError::Deadlock) } else { Ok(()) }
    }

    fn end_wait(&self, caller: Caller, token: u64) {
        let state = self.state.lock();
        if let Some(sender) = state.link.as_ref().filter(|_| state.has_posix_catalog()).map(|link| link.sender.clone())
        {
            drop(state);
            // A failure closes the connection, and that ends the wait too.
            let _ = sender.send(&FromClient::StopWaiting { request: caller.request, token });
        }
    }

    /// Waits until `wanted` may no longer be blocked, or it is time to `report` the wait.
    fn await_change(
        &self,
        caller: Caller,
        ino: Ino,
        wanted: &Wanted,
        give_up: Option<Instant>,
        report: Option<Instant>,
    ) -> Result<(), FsError> {
        let mut state = self.state.lock();
        // A conversion may just have let go of what others wait for.
        self.progress.notify_all();
        if give_up.is_none() && state.lock_waiters >= MAX_WAITERS {
            return Err(FsError::TooManyLocks);
        }
        state.lock_waiters += 1;
        let outcome = loop {
            let (now, clock) = (Instant::now(), state.cache.clock);
            if state.all_interrupted || state.interrupted.contains(&caller.request) {
                break Err(FsError::Interrupted);
            }
            if give_up.is_some_and(|at| now >= at) {
                break Err(FsError::WouldBlock);
            }
            let may_wait = state.stopped.is_none() && report.is_none_or(|at| now < at);
            match state.cache.get_mut(ino).filter(|inode| inode.level(Key::Locks(ino)) >= Level::Shared) {
                Some(inode) if may_wait && wanted.is_blocked_by(&inode.locks) => inode.used = clock,
                _ => break Ok(()),
            }
            self.progress.wait_until(&mut state, give_up.or(report).unwrap_or(now + LOOK_AGAIN));
        };
        state.lock_waiters -= 1;
        outcome
    }

    /// Ends the wait of a lock request, even one that is still on its way here. Other requests carry on.
    pub fn interrupt(&self, request: u64) {
        let mut state = self.state.lock();
        if state.interrupted.len() >= REMEMBERED_INTERRUPTS {
            state.interrupted.pop_front();
        }
        state.interrupted.push_back(request);
        if state.lock_waiters > 0 {
            self.progress.notify_all();
        }
    }

    /// Ends the wait of every lock request, from now on.
    pub fn interrupt_all(&self) {
        self.state.lock().all_interrupted = true;
        self.progress.notify_all();
    }

    /// Closing any descriptor of a file ends the `fcntl` locks of that process on it.
    pub(crate) fn unlock_owner(&self, ino: Ino, token: u64) -> Result<(), FsError> {
        self.unlock_all(ino, 0, u64::MAX, |lock| lock.owner.family == LockFamily::Fcntl && lock.owner.token == token)
    }

    /// `flock` and open-file-description locks end with the open file.
    pub(crate) fn unlock_handle(&self, ino: Ino, handle: u64) -> Result<(), FsError> {
        self.unlock_all(ino, 0, u64::MAX, |lock| lock.handle == handle)
    }

    fn unlock_all(&self, ino: Ino, first: u64, last: u64, chosen: impl Fn(&FileLock) -> bool) -> Result<(), FsError> {
        if self.state.lock().handles.on(ino).any(|saved| saved.locking && !saved.broken) {
            while self.run(0, |txn| txn.unlock(ino, first, last, &chosen))? {}
            self.progress.notify_all();
        }
        Ok(())
    }
}

/// Takes the lock, or returns it if it is blocked.
fn try_lock(
    txn: &mut Txn<'_>,
    ino: Ino,
    request: &LockRequest,
    (mode, sharing): (LockMode, Sharing),
    level: Level,
) -> Step<Option<Wanted>> {
    txn.state.handles.check(request.handle)?;
    let (key, lock) = (Key::Locks(ino), txn.wanted(request, mode));
    let wanted = Wanted { lock, sharing };
    let level = if txn.state.cache.level(key) >= Level::Shared { Level::Shared } else { level };
    let table = &txn.lease(key, level)?.locks;
    if wanted.is_blocked_by(table) {
        // As on a local filesystem, `flock` lets go before it converts, or two readers that upgrade would deadlock.
        if request.family == LockFamily::Flock && table.0.iter().any(|held| held.owner == lock.owner) {
            txn.unlock(ino, 0, u64::MAX, |held| held.owner == lock.owner)?;
        }
        return Ok(Some(wanted));
    }
    // One lock can split another in two.
    if txn.lease(key, Level::Exclusive)?.locks.0.len() + 2 > limits::LOCKS_PER_FILE {
        return Err(FsError::TooManyLocks.into());
    }
    txn.state.handles.update(request.handle, |saved| saved.locking = true)?;
    txn.push(Change::Lock { ino, lock });
    txn.commit_locks(ino)?;
    Ok(None)
}
