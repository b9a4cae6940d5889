//! The vocabulary that every part of Drover shares: plain values, with no I/O.

pub mod acl;
mod change;
mod extent;
pub mod flags;
mod ids;
mod inode;
pub mod limits;
mod lock;
mod mounts;
mod nodes;
pub mod pattern;
pub mod planted;
mod size;
mod spec;

pub use change::{Change, Mutation};
pub use extent::{Extent, ExtentMap, Span};
pub use ids::{BlockId, ClientId, ClusterId, DeviceId, NodeId, PodId, VolumeId};
pub use inode::{Attr, Bytes, Ino, Kind, NameHash, NameSeed, Timestamp, printable};
pub use lock::{FileLock, LockFamily, LockMode, LockOwner, LockTable};
pub use mounts::MountEntry;
pub use nodes::{Outlook, Standing, is_short_lived};
pub use size::{QuantityError, format_bytes, parse_quantity};
pub use spec::{
    Budget, BudgetCapacity, ClaimRef, Consistency, DataPath, DeviceSpec, Dispatch, Lineage, LocalReads, Network,
    Policy, Pool, RemoteReads, Resource, SnapshotSchedule, Step, StepState, Tier, Transfers,
};
