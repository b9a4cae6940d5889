//! Answers other agents, the operator and administrators on the peer port.

mod backups;
mod connection;
mod failure;
mod listener;

pub use self::connection::Service;
pub use self::listener::accept;
