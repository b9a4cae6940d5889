//! This node's connections to other agents, and the addresses at which they reach it.

pub mod interfaces;
mod pool;

pub use self::pool::{Peer, Peers, first_readable};
