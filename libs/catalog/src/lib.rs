//! The catalog: volumes, their namespaces and extents, the block table, and clients' leases.
//!
//! All of it is in memory. Each change is a record, applied at once and appended to a log in an [`Engine`]; now and
//! then an image of the whole state replaces the log. Nothing is acknowledged, or acted on outside, before its record
//! is durable.
//!
//! Each of these uses only those above it.
//!
//! | Module | Owns |
//! |---|---|
//! | `db` | The stored state, and how a record changes it. No I/O, no clock. |
//! | `lease` | Who may cache or change what. A pure state machine. |
//! | `engine` | Durable keys, in redb or etcd. |
//! | `store` | The log and the images, as keys of an engine. |
//! | `live` | Sessions, silence, reserved space and collection, over `db` and `lease`. Time is passed in. |
//! | `commit`, `serve`, `catalog` | The threads and tasks that drive them, and the handle on it all. |
//! | `access`, `backup`, `compact`, `trash` | The jobs that the operator does through that handle. |

mod access;
mod backup;
mod catalog;
mod commit;
mod compact;
mod db;
pub mod engine;
mod error;
mod format;
mod lease;
mod live;
mod metrics;
mod pace;
mod paged;
mod serve;
mod store;
mod trash;
mod types;

pub use crate::access::FsGroup;
pub use backup::*;
pub use catalog::Catalog;
pub use compact::*;
pub use db::{Tree, TreeFile};
pub use engine::Engine;
pub use error::Error;
pub use trash::{DeletedVolume, ScheduledSnapshot};
pub use types::{BlockChanges, BlockCursor, BlockInfo, Config, Doubt, Finding, VolumeInfo};
