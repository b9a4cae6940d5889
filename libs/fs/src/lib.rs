//! The POSIX client of a volume. It knows nothing of FUSE.
//!
//! A call runs as a transaction against the cache, under leases from the catalog. What it changes goes into the journal
//! before it returns, and is flushed to the catalog later: on `fsync`, when another node asks, or within a second.
//!
//! Each of these uses only those above it.
//!
//! | Module | Owns |
//! |---|---|
//! | `blocks`, `kernel` | What the client needs from its host: the data path, and the kernel's caches. |
//! | `local` | The journal, open files and baselines: all that a new process needs to carry on after a killed one. |
//! | `cache` | What is known of inodes, and under which leases. |
//! | `state` | All that one mount knows: those two, the unsent mutations, and the leases that are being given up. |
//! | `txn` | One attempt at a call, against that state. |
//! | `volume` | The lock around the state, and all waiting: for leases, for flushes and for the kernel. |
//! | `ops` | The POSIX calls. |
//! | `salvage` | Making the changes of a session that was given up anew in the next. |
//! | `session` | Opening and closing, the connection, the timer, and standing in while the agent restarts. |

mod blocks;
mod cache;
mod error;
mod kernel;
mod local;
mod metrics;
mod mutation;
mod ops;
mod ranges;
mod salvage;
mod session;
mod state;
mod txn;
mod volume;

pub use blocks::{Blocks, DataError, WriteHint};
pub use cache::CacheBudget;
pub use error::FsError;
pub use kernel::{Done, KernelCache};
pub use local::journal::list as list_journals;
pub use local::unsent::UnsentBlocks;
pub use ops::allocate::Allocate;
pub use ops::attrs::{SetAttr, Stat};
pub use ops::copy::Position;
pub use ops::describe::Description;
pub use ops::locks::LockRequest;
pub use ops::lookup::{DirEntry, Entry, Lookup};
pub use ops::namespace::{NewInode, RenameMode};
pub use ops::open::{Access, Existing, Opened};
pub use ops::read::Seek;
pub use ops::write::{Write, WriteAt};
pub use ops::xattrs::XattrMode;
pub use session::stand_in::{StandIn, boot_id};
pub use volume::{Caller, Options, Volume};
