//! Looks at the disks themselves, whatever the operator believes of them.

use std::collections::BTreeSet;

use anyhow::{bail, ensure};
use drover_proto::admin::Where;

use crate::cluster::Cluster;
use crate::cluster::settings::{VOLUME, domain_of};
use crate::machine;

/// Each block of `files` has the policy's copies, on different nodes, over its failure domains.
pub fn check_spread(cluster: &Cluster, files: &[String]) -> anyhow::Result<()> {
    let mut blocks = BTreeSet::new();
    for path in files {
        let placement =
            cluster.admin.call(Where { volume: VOLUME.into(), path: path.clone().into_bytes().into(), from: 0 })?;
        blocks.extend(placement.blocks.into_iter().map(|block| block.id));
    }
    for block in blocks {
        let has_it =
            |disk: usize| machine::with(|machine| machine.disks[disk].find(&format!("/blocks/{block}")).is_ok());
        let holds = |number: usize| {
            cluster.nodes[number - 1].disks.into_iter().any(has_it) || (number == 1 && has_it(cluster.spare_disk))
        };
        let holders = Vec::from_iter((1..=cluster.nodes.len()).filter(|&number| holds(number)));
        let (domains, policy) = (BTreeSet::from_iter(holders.iter().copied().map(domain_of)), &cluster.settings.policy);
        let is_met = holders.len() >= policy.replicas.into() && domains.len() >= policy.min_failure_domains.into();
        ensure!(is_met, "block {block} is on the nodes {holders:?}");
    }
    Ok(())
}

/// On a device or in a spool.
pub fn check_none_is_left() -> anyhow::Result<()> {
    let is_copy = |path: &&str| ["/blocks/", "/open/", "/partial/"].iter().any(|dir| path.contains(dir));
    machine::with(|machine| {
        for (number, disk) in machine.disks.iter().enumerate() {
            if let Some(path) = disk.paths().find(is_copy) {
                bail!("disk {number} still has {path}");
            }
        }
        Ok(())
    })
}
