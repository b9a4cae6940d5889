//! Runs threads one at a time, in the order in which the scheduler picks them.

use std::cell::Cell;
use std::sync::Mutex;
use std::time::Duration;

use super::hosts::{HostId, Pid};
use super::libc::Context;
use super::scheduler::{Channel, ThreadId};
use super::{MACHINE, Machine, spread, with};

/// What any system call takes, so that a loop which never waits still sees time pass.
const CALL_TIME: Duration = Duration::from_micros(1);
const PREEMPTED_ONE_IN: u32 = 16;
/// Now and then a thread is kept from its processor, which lets others overtake it.
const STALLED_ONE_IN: u32 = 512;
const LONGEST_STALL: Duration = Duration::from_millis(50);

static CONTEXTS: Mutex<Vec<&'static Context>> = Mutex::new(Vec::new());

thread_local! {
    /// Absent in a thread whose calls go to the real kernel.
    static CURRENT: Cell<Option<ThreadId>> = const { Cell::new(None) };
    /// The process that the next new thread belongs to, if not its parent's.
    static CHILD: Cell<Option<Pid>> = const { Cell::new(None) };
}

pub(super) fn is_simulated() -> bool {
    CURRENT.get().is_some()
}

fn current() -> ThreadId {
    CURRENT.get().expect("a simulated thread")
}

/// Lets `work` reach the real kernel. No other thread runs meanwhile.
pub fn outside<T>(work: impl FnOnce() -> T) -> T {
    let id = CURRENT.take();
    let outcome = work();
    CURRENT.set(id);
    outcome
}

impl Machine {
    pub(super) fn this_process(&self) -> Pid {
        self.scheduler.threads[current()].process
    }

    pub(super) fn this_host(&self) -> HostId {
        self.processes[self.this_process().0].host
    }
}

pub fn this_host() -> HostId {
    with(|machine| machine.this_host())
}

/// Makes the calling thread the first of a new machine.
pub fn run(seed: u64) {
    let (scheduler, hosts, processes, descriptors, network, disks) = Default::default();
    let rng = fastrand::Rng::with_seed(seed);
    let mut machine = Machine { rng, scheduler, hosts, processes, descriptors, network, disks };
    let host = machine.add_host("admin");
    let pid = machine.add_process(host);
    machine.scheduler.add_thread(pid);
    let id = machine.next_thread();
    assert!(MACHINE.set(Mutex::new(machine)).is_ok(), "one run in a process");
    super::libc::prepare();
    CONTEXTS.lock().expect("no panic").push(Context::new());
    enter(id);
}

fn context(id: ThreadId) -> &'static Context {
    CONTEXTS.lock().expect("no panic")[id]
}

/// The first half of starting a thread, in its parent.
pub(super) fn add() -> (ThreadId, &'static Context) {
    let id = with(|machine| machine.scheduler.add_thread(CHILD.take().unwrap_or(machine.this_process())));
    CONTEXTS.lock().expect("no panic").push(Context::new());
    (id, context(id))
}

/// The second half, in the thread itself, in its first turn.
pub(super) fn enter(id: ThreadId) {
    CURRENT.set(Some(id));
    // `parking_lot` hands a lock straight to a waiter when a timer says so, and picks that timer by the lock's address.
    // It sets its timers in a thread's first wait. Set at the end of time, they never fire.
    super::libc::at_the_end_of_time(|| {
        parking_lot::Condvar::new().wait_for(&mut parking_lot::Mutex::new(()).lock(), Duration::ZERO)
    });
}

pub(super) fn leave() {
    let id = current();
    let next = with(|machine| {
        machine.scheduler.threads[id].has_ended = true;
        machine.scheduler.wake(Channel::Thread(id), usize::MAX);
        machine.next_thread()
    });
    CURRENT.set(None);
    context(id).end(context(next));
}

fn switch(prepare: impl FnOnce(&mut Machine, ThreadId)) {
    let id = current();
    let next = with(|machine| {
        prepare(machine, id);
        machine.next_thread()
    });
    if next != id {
        context(id).switch_to(context(next));
    }
}

/// Returns whether it was woken before the deadline.
pub(super) fn wait(channels: &[Channel], deadline: Option<Duration>) -> bool {
    switch(|machine, id| machine.scheduler.block(id, channels, deadline));
    with(|machine| !machine.scheduler.threads[current()].timed_out)
}

/// Repeats `attempt` whenever one of `channels` is woken, until it gives a value or `timeout` has passed.
pub(super) fn wait_for<T>(
    channels: &[Channel],
    timeout: Option<Duration>,
    mut attempt: impl FnMut(&mut Machine) -> Option<T>,
) -> Option<T> {
    let deadline = timeout.map(|timeout| super::now().saturating_add(timeout));
    loop {
        let outcome = with(&mut attempt);
        if outcome.is_some() || timeout == Some(Duration::ZERO) || !wait(channels, deadline) {
            return outcome;
        }
    }
}

pub(super) fn sleep(time: Duration) {
    wait(&[], Some(super::now().saturating_add(time)));
}

/// A point at which another thread may run.
pub(super) fn step() {
    let (draw, stall) = with(|machine| {
        machine.scheduler.now += CALL_TIME;
        let draw = machine.rng.u32(..);
        (draw, draw.is_multiple_of(STALLED_ONE_IN).then(|| spread(&mut machine.rng, CALL_TIME, LONGEST_STALL)))
    });
    match stall {
        Some(time) => sleep(time),
        None if draw.is_multiple_of(PREEMPTED_ONE_IN) => switch(|machine, id| machine.scheduler.unblock(id, false)),
        None => {}
    }
}

/// A step that changes a disk or sends something. [`await_steps`] counts these.
pub fn effect() {
    let is_caught = with(|machine| {
        let pid = machine.this_process();
        let left = &mut machine.processes[pid.0].steps_left;
        let is_caught = *left == Some(0);
        *left = left.and_then(|left| left.checked_sub(1));
        if is_caught {
            machine.pause(pid);
            machine.scheduler.wake(Channel::Process(pid), usize::MAX);
        }
        is_caught
    });
    if is_caught { sleep(Duration::ZERO) } else { step() }
}

/// Lets a process have `count` more effects, or run for `longest`, and leaves it paused. So a fault can strike between
/// any two writes, syncs, renames or messages.
pub fn await_steps(pid: Pid, count: u32, longest: Duration) {
    with(|machine| machine.processes[pid.0].steps_left = Some(count));
    wait(&[Channel::Process(pid)], Some(super::now() + longest));
    with(|machine| {
        machine.processes[pid.0].steps_left = None;
        machine.pause(pid);
    });
}

/// Starts a process, which ends when `main` returns.
pub fn spawn(host: HostId, main: impl FnOnce() + Send + 'static) -> Pid {
    let pid = with(|machine| machine.add_process(host));
    CHILD.set(Some(pid));
    std::thread::spawn(|| {
        main();
        exit()
    });
    pid
}

fn exit() -> ! {
    switch(|machine, _| machine.kill(machine.this_process()));
    unreachable!("a dead process does not run")
}

pub fn await_exit(pid: Pid) {
    wait_for(&[Channel::Process(pid)], None, |machine| (!machine.is_alive(pid)).then_some(()));
}

/// A value that processes share. Its users make no system call while they have it, so none dies holding it.
#[derive(Default)]
pub struct Watched<T>(Mutex<T>);

impl<T> Watched<T> {
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    fn channel(&self) -> Channel {
        Channel::Memory(std::ptr::from_ref(self).addr())
    }

    /// Wakes nobody.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.0.try_lock().expect("no system call while it is held"))
    }

    /// Wakes those who wait.
    pub fn change<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        with(|machine| machine.scheduler.wake(self.channel(), usize::MAX));
        self.with(work)
    }

    pub fn wait<R>(&self, mut look: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            match self.with(&mut look) {
                Some(found) => return found,
                None => wait(&[self.channel()], None),
            };
        }
    }
}
