//! This node's devices and its spool: finding, opening, watching and scrubbing them, and choosing among them.

mod backoff;
mod eviction;
mod monitor;
mod open;
mod patterns;
mod root_disk;
mod scrub;
mod site;
mod slot;
mod table;

pub use self::monitor::Monitors;
pub use self::patterns::Patterns;
pub use self::slot::Role;
pub use self::table::{Devices, START_WAIT};
