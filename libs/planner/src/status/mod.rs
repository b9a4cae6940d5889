//! The explanations: how things stand, why, and what the planner waits for.
//!
//! It reads every other layer, and changes none.

mod algorithms;
mod departures;
mod explain;
mod hazards;
mod health;
mod locality;
mod text;

pub use self::health::{Totals, VolumeHealth};
pub use self::locality::NodeScore;
use crate::cluster::Cluster;
use crate::desired::Desired;
use crate::guard::Guard;
use crate::orders::Ledger;

pub struct Status<'a> {
    cluster: &'a Cluster,
    desired: &'a Desired,
    guard: &'a Guard,
    ledger: &'a Ledger,
}

impl<'a> Status<'a> {
    pub fn new(cluster: &'a Cluster, desired: &'a Desired, guard: &'a Guard, ledger: &'a Ledger) -> Self {
        Self { cluster, desired, guard, ledger }
    }
}
