//! Decides which thread runs next, and moves the clock on when none can.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Machine;
use super::descriptors::Fd;
use super::hosts::{Pid, State};

pub type ThreadId = usize;

/// What a thread can wait for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Channel {
    Memory(usize),
    Descriptor(Fd),
    Thread(ThreadId),
    Process(Pid),
}

pub enum Timer {
    Wake(ThreadId),
    /// The next packet that this socket has sent arrives.
    Arrival(Fd),
}

/// When a timer is due, and a number that orders those of one instant.
type TimerKey = (Duration, u64);

pub struct Thread {
    pub process: Pid,
    pub has_ended: bool,
    pub timed_out: bool,
    channels: Vec<Channel>,
    timer: Option<TimerKey>,
}

#[derive(Default)]
pub struct Scheduler {
    pub now: Duration,
    pub threads: Vec<Thread>,
    runnable: Vec<ThreadId>,
    /// It is never listed, so addresses, which differ between runs, decide nothing.
    waiters: FxHashMap<Channel, Vec<ThreadId>>,
    timers: BTreeMap<TimerKey, Timer>,
    timers_set: u64,
}

impl Scheduler {
    pub fn add_thread(&mut self, process: Pid) -> ThreadId {
        self.threads.push(Thread { process, has_ended: false, timed_out: false, channels: Vec::new(), timer: None });
        self.runnable.push(self.threads.len() - 1);
        self.threads.len() - 1
    }

    pub fn set_timer(&mut self, at: Duration, timer: Timer) -> TimerKey {
        self.timers_set += 1;
        self.timers.insert((at, self.timers_set), timer);
        (at, self.timers_set)
    }

    pub fn block(&mut self, id: ThreadId, channels: &[Channel], deadline: Option<Duration>) {
        channels.iter().for_each(|&channel| self.waiters.entry(channel).or_default().push(id));
        self.threads[id].timer = deadline.map(|at| self.set_timer(at, Timer::Wake(id)));
        self.threads[id].channels.extend(channels);
    }

    pub fn unblock(&mut self, id: ThreadId, timed_out: bool) {
        let thread = &mut self.threads[id];
        for channel in thread.channels.drain(..) {
            self.waiters.entry(channel).or_default().retain(|&waiter| waiter != id);
        }
        thread.timer.take().and_then(|key| self.timers.remove(&key));
        thread.timed_out = timed_out;
        self.runnable.push(id);
    }

    /// Wakes up to `most` of those that wait, the earliest first, and says how many.
    pub fn wake(&mut self, channel: Channel, most: usize) -> usize {
        for woken in 0..most {
            match self.waiters.get(&channel).and_then(|waiters| waiters.first()) {
                Some(&id) => self.unblock(id, false),
                None => return woken,
            }
        }
        most
    }
}

impl Machine {
    pub(super) fn next_thread(&mut self) -> ThreadId {
        loop {
            let scheduler = &mut self.scheduler;
            let is_idle = scheduler.runnable.is_empty();
            if let Some(due) = scheduler.timers.first_entry().filter(|due| is_idle || due.key().0 <= scheduler.now) {
                scheduler.now = scheduler.now.max(due.key().0);
                match due.remove() {
                    Timer::Wake(id) => scheduler.unblock(id, true),
                    Timer::Arrival(from) => self.deliver(from),
                }
                continue;
            }
            assert!(!is_idle, "every thread waits for ever");
            let id = scheduler.runnable.swap_remove(self.rng.usize(..scheduler.runnable.len()));
            match &mut self.processes[scheduler.threads[id].process.0].state {
                State::Running => return id,
                State::Paused(held) => held.push(id),
                // As with `kill -9`, nothing of it runs again, not even a destructor.
                State::Dead => {}
            }
        }
    }
}
