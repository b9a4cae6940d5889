//! The catalog: volumes, their namespaces and extents, the block table, and clients' leases.
//!
//! All of it is in memory. Each change is a record, applied at once and appended to a log in an [`Engine`]; now and
//! then an image of the whole state replaces the log. Nothing is acknowledged, or acted on outside, before its record
//! is durable.
//!
//! | Module | Owns |
//! |---|---|
//! | `db` | The stored state, and how a record changes it. No I/O, no clock. |
//! | `lease` | Who may cache or change what. A pure state machine. |
//! | `live` | Sessions, silence, reserved space and collection, over `db` and `lease`. Time is passed in. |
//! | `trash` | Listing what was deleted, and bringing it back. |
//! | `store` | The log and the images, as keys of an engine. |
//! | `catalog`, `serve`, `commit` | The tasks and threads that drive them. |

mod access;
mod backup;
mod catalog;
mod commit;
mod compact;
mod db;
pub mod engine;
mod lease;
mod live;
mod metrics;
mod paged;
mod serve;
mod store;
mod trash;
mod tree;
mod types;

pub use crate::access::FsGroup;
pub use backup::*;
pub use catalog::Catalog;
pub use compact::*;
pub use engine::Engine;
pub use trash::{DeletedVolume, ScheduledSnapshot};
pub use tree::{Tree, TreeFile};
pub use types::{BlockChanges, BlockCursor, BlockInfo, Config, Error, VolumeInfo};
