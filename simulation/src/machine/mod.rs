//! Hosts, processes, threads, clocks, disks and a network, all in memory and driven by one seed.
//!
//! The product is not changed to run here. This program defines the C library's functions that reach the kernel
//! (`libc`), and answers them from a [`Machine`]. Only one thread runs at a time (`threads`), and time
//! moves only when all of them wait.

mod descriptors;
pub mod disk;
mod files;
mod hosts;
mod libc;
mod network;
mod scheduler;
mod threads;

use std::sync::{Mutex, OnceLock};
use std::time::Duration;

pub use self::hosts::{HostId, Pid};
pub use self::threads::{Watched, await_exit, await_steps, effect, outside, run, spawn, this_host};

/// An error number of the C library.
type Errno = i32;

pub struct Machine {
    pub rng: fastrand::Rng,
    scheduler: scheduler::Scheduler,
    hosts: Vec<hosts::Host>,
    processes: Vec<hosts::Process>,
    descriptors: descriptors::Table,
    network: network::Network,
    pub disks: Vec<disk::Disk>,
}

static MACHINE: OnceLock<Mutex<Machine>> = OnceLock::new();

/// `work` must make no system call, since another thread may run during one.
pub fn with<T>(work: impl FnOnce(&mut Machine) -> T) -> T {
    work(&mut MACHINE.get().expect("a running machine").try_lock().expect("no system call inside another"))
}

/// The time since the run began.
pub fn now() -> Duration {
    with(|machine| machine.scheduler.now)
}

pub fn draw<T>(draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
    with(|machine| draw(&mut machine.rng))
}

pub fn one_in(count: u32) -> bool {
    draw(|rng| rng.u32(..count) == 0)
}

/// A time between two, of which each order of magnitude is as likely as the next.
pub fn between(least: Duration, most: Duration) -> Duration {
    draw(|rng| spread(rng, least, most))
}

fn spread(rng: &mut fastrand::Rng, least: Duration, most: Duration) -> Duration {
    let (least, most) = (least.as_nanos().max(1) as u64, most.as_nanos().max(1) as u64);
    let low = least << rng.u32(..(most / least).max(2).ilog2());
    Duration::from_nanos(rng.u64(low..=if low * 4 > most { most.max(low) } else { low * 2 }))
}
