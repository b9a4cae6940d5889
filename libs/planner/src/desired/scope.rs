//! The sets of devices whose space is counted together.

use std::collections::BTreeSet;

use drover_model::{Policy, Tier};

use crate::cluster::{Cluster, Device};

/// The devices that some policies share: those of a pool that have one of these tiers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope {
    pub pool: String,
    pub(super) tiers: BTreeSet<Tier>,
}

pub(super) fn scope_of(cluster: &Cluster, policy: &Policy) -> Scope {
    let tiers = cluster.open_devices(&policy.pool).map(Device::tier);
    let tiers = tiers.filter(|tier| tier.is_durable() && policy.tiers.contains(tier)).collect();
    Scope { pool: policy.pool.clone(), tiers }
}

pub(super) fn is_within(cluster: &Cluster, scope: &Scope, device: &Device) -> bool {
    scope.tiers.contains(&device.tier()) && cluster.fleet[device.node].up
}
