//! The planner: where copies are, where they should be, and the orders that close the gap.
//!
//! It does no I/O and reads no clock. Its host feeds it the catalog's records and the agents' heartbeats, and calls
//! [`Planner::tick`]. Durability is assessed a block at a time, as things change. Speed is planned now and then, by
//! [`optimise()`] on a [`Snapshot`], and its steps are only wishes: every drop, whatever asked for it, passes the one
//! guard at the moment that it is sent.
//!
//! Each layer borrows those above it in this table, and none below. Only [`Planner`] has them all.
//!
//! | Layer | Owns |
//! |---|---|
//! | `cluster` | What is known: the configuration, members, devices, blocks, copies and usage |
//! | `desired` | What is wanted: repairs, plans for speed, and space to get back |
//! | `guard` | Whether a copy, a device or a node may go |
//! | `orders` | What agents are told |
//! | `status` | What people are shown, and why |

mod api;
mod cluster;
mod desired;
mod guard;
mod orders;
mod planner;
mod status;
mod steering;
#[cfg(test)]
mod tests;

pub use crate::cluster::{
    BackupHolder, BlockRecord, Config, Features, Labels, Member, Membership, Settings, Volume, Why,
};
pub use crate::desired::optimise::{self, Plan, Snapshot, optimise};
pub use crate::desired::{Destination, Destinations, Need, PendingOutput, Readiness, Reclaimable, Scope, Task};
pub use crate::orders::Compacted;
pub use crate::planner::Planner;
pub use crate::status::{NodeScore, Totals, VolumeHealth};

#[deprecated(note = "renamed to `Membership`")]
pub type Roster = Membership;
#[deprecated(note = "renamed to `PendingOutput`")]
pub type Coming = PendingOutput;
#[deprecated(note = "renamed to `BackupHolder`")]
pub type Keeper = BackupHolder;
