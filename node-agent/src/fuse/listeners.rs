//! Which of a connection's threads listen for requests.
//!
//! One always does, so that calls which wait for a lock or another node never keep the rest from being read. The
//! exception is a lone caller (see [`BusyPoll`]). The kernel would wake a second listener for each of its requests, so
//! that thread stands by instead, and steps in when a call takes long.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::busy_poll::BusyPoll;

const MAX_LISTENERS: usize = 4;
/// A call that comes while a lone caller's is blocked waits for up to twice this.
const WATCH_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standby {
    Nobody,
    Asleep,
    Watching,
}

struct State {
    busy_poll: BusyPoll,
    listeners: usize,
    requests: u64,
    standby: Standby,
    /// Counts the times that the thread which stood by was called to listen.
    calls: u64,
    ended: bool,
}

pub struct Listeners {
    state: Mutex<State>,
    changed: Condvar,
}

pub enum Next {
    /// After polling until then, if there is a time.
    Listen(Option<Instant>),
    Leave,
}

impl Listeners {
    pub fn new(polling: Duration) -> Self {
        let busy_poll = BusyPoll::new(polling, Instant::now());
        let state = State { busy_poll, listeners: 0, requests: 0, standby: Standby::Nobody, calls: 0, ended: false };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Counts a thread as listening from before it starts, and takes that back if `start` fails.
    pub fn add<E>(&self, start: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        self.state.lock().listeners += 1;
        start().inspect_err(|_| self.state.lock().listeners -= 1)
    }

    /// A listener has taken a request. Says whether a new thread must listen in its place.
    pub fn begin(&self, caller: u32, small: bool, now: Instant) -> bool {
        let mut state = self.state.lock();
        (state.listeners, state.requests) = (state.listeners - 1, state.requests + 1);
        let polling = state.busy_poll.handle_request(caller, small, now);
        match state.standby {
            _ if state.listeners > 0 => return false,
            Standby::Nobody => return true,
            Standby::Watching if polling => return false,
            Standby::Asleep if polling => state.standby = Standby::Watching,
            Standby::Asleep | Standby::Watching => state.call_standby(),
        }
        self.changed.notify_all();
        false
    }

    /// A thread has answered its request. It may stand by for a while before this returns.
    pub fn end(&self, now: Instant) -> Next {
        let mut state = self.state.lock();
        let until = state.busy_poll.handle_answered(now);
        match (until, state.listeners) {
            (Some(_), 0) | (None, ..MAX_LISTENERS) => {
                state.listeners += 1;
                Next::Listen(until)
            }
            (Some(_), _) if state.standby == Standby::Nobody => self.stand_by(state),
            _ => Next::Leave,
        }
    }

    fn stand_by(&self, mut state: MutexGuard<'_, State>) -> Next {
        let calls = state.calls;
        state.standby = Standby::Asleep;
        while state.calls == calls && !state.ended {
            let seen = state.requests;
            if state.standby == Standby::Asleep {
                self.changed.wait(&mut state);
            } else if self.changed.wait_for(&mut state, WATCH_INTERVAL).timed_out()
                && (state.requests, state.calls) == (seen, calls)
            {
                if state.listeners == 0 { state.call_standby() } else { state.standby = Standby::Asleep }
            }
        }
        if state.ended { Next::Leave } else { Next::Listen(None) }
    }

    /// The connection is gone.
    pub fn close(&self) {
        self.state.lock().ended = true;
        self.changed.notify_all();
    }
}

impl State {
    fn call_standby(&mut self) {
        (self.standby, self.calls, self.listeners) = (Standby::Nobody, self.calls + 1, self.listeners + 1);
    }
}
