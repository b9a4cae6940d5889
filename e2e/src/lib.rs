//! What the end-to-end tests and benchmarks stand on: real processes, real mounts, and ways to hurt them.
//!
//! Everything here panics when it fails, with the cause. It needs root.

pub mod bench;
mod cluster;
mod disk;
pub mod files;
mod network;
mod process;
mod scratch;
pub mod sys;
pub mod table;
mod wait;

pub use cluster::{Builder, Cluster, Member};
pub use disk::Disk;
pub use network::{Network, Topology};
pub use process::{CommandExt, Process, cpu_seconds, drover_binary, memory_bytes, signal};
pub use rustix::process::Signal;
pub use scratch::Scratch;
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
