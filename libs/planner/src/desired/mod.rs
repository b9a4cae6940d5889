//! What is wanted: the copies that durability lacks, those that would be faster, and the space to get back.
//!
//! It reads the cluster, and gives no order. A drop that it asks for is only a wish, until the guard has passed it.

mod allowances;
mod budgets;
mod compaction;
mod hints;
mod loans;
pub mod optimise;
mod repair;
mod schedule;
mod scope;
mod shortage;

use self::allowances::Allowances;
pub use self::budgets::{budget_name, capacity_bytes, room_bytes, spending};
pub use self::compaction::{Compaction, Readiness, is_protected, place_compaction, readiness, unfit_for_compaction};
pub use self::hints::{Destination, Destinations, Hints, PendingOutput};
use self::loans::Loans;
pub use self::repair::{Assessment, BATCH, Mismatch, NextCopy, RepairQueue, surplus};
use self::schedule::Schedule;
pub use self::scope::Scope;
use self::shortage::Shortages;
pub use self::shortage::{Need, Reclaimable, Task, trash_room};

#[derive(Default)]
pub struct Desired {
    pub allowances: Allowances,
    pub hints: Hints,
    pub loans: Loans,
    pub repairs: RepairQueue,
    pub schedule: Schedule,
    pub shortages: Shortages,
}
