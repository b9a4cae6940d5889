//! The POSIX client of a volume. It knows nothing of FUSE.
//!
//! A call runs as a transaction (`txn`) against the `cache`, under leases from the catalog. What it changes goes into
//! the `journal` before it returns, and is shipped to the catalog later (`ship`): on `fsync`, when another node asks
//! (`recall`), or within a second. The journal and the table of open files (`handles`) are all that a new process
//! needs to carry on where a killed one stopped. Until it has started, a `stand_in` keeps the session alive. The
//! changes of a session that is given up all the same are made anew in the next (`salvage`).

mod blocks;
mod cache;
mod error;
mod handles;
mod journal;
mod kernel;
mod link;
mod metrics;
mod ops;
mod outbox;
mod outputs;
mod ranges;
mod recall;
mod record;
mod salvage;
mod ship;
mod stand_in;
mod state;
mod sweep;
mod txn;
mod unsent;
mod upkeep;
mod volume;

pub use blocks::{Blocks, DataError, WriteHint};
pub use cache::CacheBudget;
pub use error::FsError;
pub use journal::list as list_journals;
pub use kernel::{Done, KernelCache};
pub use ops::attrs::{SetAttr, Stat};
pub use ops::locks::LockRequest;
pub use ops::namespace::{DirEntry, Entry, NewInode, RenameMode};
pub use ops::open::{Access, Existing, Opened};
pub use ops::read::Seek;
pub use ops::write::{Allocate, Position, Write, WriteAt};
pub use ops::xattrs::XattrMode;
pub use stand_in::{StandIn, boot_id};
pub use unsent::UnsentBlocks;
pub use volume::{Caller, Options, Volume};
