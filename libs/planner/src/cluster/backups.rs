//! Where the catalog's backups are, by the devices' reports.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use drover_model::NodeId;
use drover_proto::backup;

use super::Cluster;
use super::nodes::{Device, Report};

/// A node that is up and has a durable device.
#[derive(Clone, Debug)]
pub struct BackupHolder {
    pub node: NodeId,
    pub domain: u32,
    pub address: SocketAddr,
    /// One of those devices is staying in its pool.
    pub takes_more: bool,
    /// False for an agent that is too old to report its backups.
    pub reports: bool,
    pub backups: BTreeSet<String>,
    /// Those of them that are on a device which is staying.
    pub staying: BTreeSet<String>,
}

fn names(device: &Device) -> impl Iterator<Item = &String> {
    device.report.backups.iter().flatten().filter(|name| backup::is_scheduled(name))
}

impl Cluster {
    fn keeps_backups(&self, device: &Device) -> bool {
        device.works() && device.protects() && self.fleet[device.node].up
    }

    /// Says of a device whether backups belong on it. Leaving nodes take them only while there are no others.
    fn backup_takers(&self) -> impl Fn(&Device) -> bool + Copy + use<> {
        let assigned = self.fleet.devices.iter().filter(|it| self.keeps_backups(it) && it.assignment.pool.is_some());
        let all_leave = assigned.map(|device| device.assignment.turn).all(|turn| turn > 0);
        move |device| device.assignment.pool.is_some() && (device.assignment.turn == 0 || all_leave)
    }

    /// By name. Absent while a node that is up has yet to report.
    pub fn backup_holders(&self) -> Option<Vec<BackupHolder>> {
        let nodes = || self.fleet.by_name.values().map(|&node| &self.fleet[node]).filter(|node| node.up);
        if !self.fleet.settled && nodes().any(|node| node.report != Report::Done) {
            return None;
        }
        let stays = self.backup_takers();
        let holders = nodes().filter_map(|node| {
            let devices = node.devices.iter().map(|&device| &self.fleet[device]).filter(|it| self.keeps_backups(it));
            Some(BackupHolder {
                node: node.id.clone(),
                domain: devices.clone().next()?.assignment.domain,
                address: *self.membership.members.get(&node.id)?.addresses.first()?,
                takes_more: devices.clone().any(stays),
                reports: devices.clone().all(|device| device.report.backups.is_some()),
                backups: devices.clone().flat_map(names).cloned().collect(),
                staying: devices.filter(|device| stays(device)).flat_map(names).cloned().collect(),
            })
        });
        Some(holders.collect())
    }

    /// Whether the latest backup, or one that a restore saved, would go with `device`.
    pub fn has_last_backup(&self, device: &Device) -> bool {
        let stays = |other: &Device| other.assignment.pool.is_some() && self.fleet[other.node].lifecycle.stays();
        let others = self.fleet.devices.iter().filter(|other| self.keeps_backups(other) && stays(other));
        let is_safe = |name: &String| match backup::is_saved(name) {
            true => others.clone().flat_map(names).any(|other| other == name),
            false => others.clone().flat_map(names).any(|other| other >= name),
        };
        device.works() && !names(device).all(is_safe)
    }
}
