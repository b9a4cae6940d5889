//! The size, timeouts and resources of a run's cluster.

use std::time::Duration;

use drover_model::{Budget, DeviceSpec, Lineage, Policy, Pool, Resource, Tier};

pub const VOLUME: &str = "data";
pub const LEAST_NODES: usize = 4;
pub const VOLUME_BYTES: u64 = 1 << 30;
/// Every node has a disk at each of these.
pub const DEVICES: [&str; 2] = ["/mnt/a", "/mnt/b"];
/// The first node has a third disk here, which the pool names by a pattern.
pub const SPARE_DEVICE: &str = "/mnt/spare/disk";
pub const DOMAIN_LABEL: &str = "rack";

#[derive(Clone, Debug)]
pub struct Settings {
    pub nodes: usize,
    pub disk_bytes: u64,
    pub volume_bytes: u64,
    pub catalog: drover_catalog::Config,
    pub operator: drover_operator::Settings,
    pub io_timeout: Duration,
    pub disk_timeout: Duration,
    pub metadata_cache_bytes: usize,
    pub policy: Policy,
}

impl Settings {
    /// The product's own timeouts.
    pub fn usual() -> Self {
        Self {
            nodes: LEAST_NODES,
            disk_bytes: 256 << 20,
            volume_bytes: VOLUME_BYTES,
            catalog: drover_catalog::Config::default(),
            operator: drover_operator::Settings::default(),
            io_timeout: Duration::from_secs(120),
            disk_timeout: Duration::from_secs(120),
            metadata_cache_bytes: 96 << 20,
            policy: Policy::default(),
        }
    }

    /// Most runs have short timeouts, since a simulated second costs the same whether or not anything happens in it.
    pub fn draw(rng: &mut fastrand::Rng) -> Self {
        let (mut settings, seconds) = (Self::usual(), Duration::from_secs);
        if rng.u8(..20) > 0 {
            let (catalog, operator) = (&mut settings.catalog, &mut settings.operator);
            (catalog.lapse, catalog.patience, catalog.expiry) = (seconds(2), seconds(5), seconds(40));
            (catalog.compaction_quiet, catalog.min_log_bytes) = (seconds(2), 64 << 10);
            (operator.node_timeout, operator.repair_grace, operator.backup_interval) = (3, 8, 30);
            (settings.io_timeout, settings.disk_timeout) = (seconds(12), seconds(4));
        }
        settings.nodes = rng.usize(LEAST_NODES..=LEAST_NODES + 1);
        settings.disk_bytes = [16 << 20, 64 << 20, 256 << 20][rng.usize(..3)];
        settings.volume_bytes = if rng.u8(..8) == 0 { 300 << 10 } else { VOLUME_BYTES };
        settings.metadata_cache_bytes = [32 << 10, 96 << 20][rng.usize(..2)];
        settings.policy.trash_seconds = [0, 10, 86_400][rng.usize(..3)];
        settings
    }

    pub fn pool(&self) -> Pool {
        let device = |path: &str, tier| DeviceSpec { path: path.into(), tier: Some(tier), ..DeviceSpec::default() };
        let spare = SPARE_DEVICE.replace("disk", "*");
        let devices = vec![device(DEVICES[0], Tier::Ssd), device(DEVICES[1], Tier::Hdd), device(&spare, Tier::Ssd)];
        Pool { devices, failure_domain_key: DOMAIN_LABEL.into(), ..Pool::default() }
    }

    /// It plans often, so that extra copies and moves come between the faults.
    pub fn budget(&self) -> Budget {
        Budget { window: Duration::from_secs(60), period: Duration::from_secs(10), ..Budget::default() }
    }

    /// As they are while no fault has edited them.
    pub fn resources(&self) -> Vec<Resource> {
        let (policy, hint) = (Resource::Policy(self.policy.clone()), Resource::Lineage(Lineage::default()));
        vec![Resource::Pool(self.pool()), Resource::Budget(self.budget()), policy, hint]
    }
}

/// Nodes are numbered from 1, over three racks.
pub fn domain_of(node: usize) -> String {
    format!("rack-{}", node % 3)
}
