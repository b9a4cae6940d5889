//! Threads, futexes, clocks and random bytes.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{c_int, c_long, c_uint, c_void};
use std::sync::OnceLock;
use std::time::Duration;

use libc::{clockid_t, pthread_attr_t, pthread_t, timespec};

use super::{Context, bytes};
use crate::machine::scheduler::{Channel, ThreadId};
use crate::machine::{Errno, Watched, now, threads, with};

/// What the monotonic clock shows as a run begins. Code may reckon back from the present.
const UPTIME: Duration = Duration::from_secs(1_000_000);
const CLOCK_READ_TIME: Duration = Duration::from_nanos(50);

type Main = extern "C" fn(*mut c_void) -> *mut c_void;

static IDS: Watched<BTreeMap<pthread_t, ThreadId>> = Watched::new(BTreeMap::new());
/// Its destructor runs after those of a thread's own values, and so is the last that the thread does in its turn.
static ENDING: OnceLock<libc::pthread_key_t> = OnceLock::new();

thread_local! {
    static IS_END_OF_TIME: Cell<bool> = const { Cell::new(false) };
}

/// Sets the real process up for many threads that take turns.
pub fn prepare() {
    extern "C" fn end(_: *mut c_void) {
        threads::leave();
    }
    let mut key = 0;
    // SAFETY: each pointer is to a value that outlives its call.
    unsafe {
        assert_eq!(libc::pthread_key_create(&mut key, Some(end)), 0);
        // The rest is only for speed: one heap that keeps its pages, and no switch before a thread waits.
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 30);
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
    ENDING.get_or_init(|| key);
}

pub fn at_the_end_of_time<T>(work: impl FnOnce() -> T) {
    IS_END_OF_TIME.set(true);
    work();
    IS_END_OF_TIME.set(false);
}

struct Start {
    id: ThreadId,
    context: &'static Context,
    main: Main,
    argument: *mut c_void,
}

extern "C" fn begin(start: *mut c_void) -> *mut c_void {
    // SAFETY: `pthread_create` has given its box away to this thread.
    let Start { id, context, main, argument } = *unsafe { Box::from_raw(start.cast::<Start>()) };
    context.lend();
    threads::enter(id);
    // SAFETY: the key exists. Its value is never read, and only must not be null.
    unsafe { libc::pthread_setspecific(*ENDING.get().expect("a key"), std::ptr::dangling()) };
    main(argument)
}

pub fn duration(time: &timespec) -> Duration {
    Duration::new(time.tv_sec.max(0) as u64, time.tv_nsec as u32)
}

fn futex(
    word: &std::sync::atomic::AtomicU32,
    operation: c_int,
    value: u32,
    time: Option<Duration>,
) -> Result<i64, Errno> {
    let channel = Channel::Memory(word.as_ptr().addr());
    let deadline = match operation & !libc::FUTEX_PRIVATE_FLAG {
        libc::FUTEX_WAIT => time.map(|time| now().saturating_add(time)),
        libc::FUTEX_WAIT_BITSET => time.map(|time| time.saturating_sub(UPTIME)),
        libc::FUTEX_WAKE => {
            let woken = with(|machine| machine.scheduler.wake(channel, value as usize));
            threads::step();
            return Ok(woken as i64);
        }
        other => panic!("futex operation {other} is not simulated"),
    };
    if word.load(std::sync::atomic::Ordering::Relaxed) != value {
        return Err(libc::EAGAIN);
    }
    if threads::wait(&[channel], deadline) { Ok(0) } else { Err(libc::ETIMEDOUT) }
}

replace! {
    fn pthread_create(thread: *mut pthread_t, attributes: *const pthread_attr_t, main: Main, argument: *mut c_void) -> c_int {
        let (id, context) = threads::add();
        let start = Box::into_raw(Box::new(Start { id, context, main, argument }));
        assert_eq!(threads::outside(|| pthread_create(thread, attributes, begin, start.cast())), 0, "no more threads");
        context.await_lent();
        IDS.with(|ids| ids.insert(*thread, id));
        Ok(0)
    }

    fn pthread_join(thread: pthread_t, result: *mut *mut c_void) -> c_int {
        let id = IDS.with(|ids| ids[&thread]);
        threads::wait_for(&[Channel::Thread(id)], None, |machine| machine.scheduler.threads[id].has_ended.then_some(()));
        Ok(threads::outside(|| pthread_join(thread, result)))
    }

    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        match number {
            libc::SYS_futex => {
                let waits = b as c_int & !libc::FUTEX_PRIVATE_FLAG != libc::FUTEX_WAKE;
                let time = if waits { (d as *const timespec).as_ref().map(duration) } else { None };
                futex(&*(a as *const _), b as c_int, c as u32, time)
            }
            libc::SYS_getrandom => Ok(getrandom(a as *mut c_void, b, 0) as c_long),
            libc::SYS_gettid => Ok(threads::outside(|| syscall(number, a, b, c, d, e, f))),
            _ => panic!("system call {number} is not simulated"),
        }
    }

    fn getrandom(out: *mut c_void, len: usize, _flags: c_uint) -> isize {
        with(|machine| machine.rng.fill(bytes(out, len)));
        Ok(len as isize)
    }

    fn clock_gettime(clock: clockid_t, out: *mut timespec) -> c_int {
        let time = with(|machine| {
            machine.scheduler.now += CLOCK_READ_TIME;
            machine.scheduler.now + match clock {
                _ if IS_END_OF_TIME.get() => UPTIME * 1000,
                libc::CLOCK_REALTIME => machine.hosts[machine.this_host().0].wall_clock,
                _ => UPTIME,
            }
        });
        *out = timespec { tv_sec: time.as_secs() as i64, tv_nsec: time.subsec_nanos().into() };
        Ok(0)
    }

    fn clock_nanosleep(_clock: clockid_t, flags: c_int, time: *const timespec, _left: *mut timespec) -> c_int {
        let passed = if flags == libc::TIMER_ABSTIME { UPTIME + now() } else { Duration::ZERO };
        threads::sleep(duration(&*time).saturating_sub(passed));
        Ok(0)
    }

    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
        Ok(clock_nanosleep(libc::CLOCK_MONOTONIC, 0, time, left))
    }

    fn sched_yield() -> c_int {
        Ok(0)
    }
}
