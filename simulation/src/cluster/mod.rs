//! The product's own operator, agents and filesystem clients, started on simulated hosts.

mod admin;
mod certificates;
mod etcd;
pub mod mount;
mod names;
mod node;
mod operators;
pub mod page_cache;
pub mod settings;

use std::collections::BTreeSet;

use drover_model::VolumeId;
use drover_proto::admin::{ClusterStatus, CreateVolume, Drain, NodeStatus, Status};
use drover_proto::rpc::CallError;
use tokio::runtime::{Builder, Runtime};

use self::admin::Admin;
pub use self::node::Node;
use self::operators::Operators;
use self::settings::{SPARE_DEVICE, Settings, VOLUME};
use crate::machine::disk::DiskId;
use crate::machine::{self, HostId, Machine};

const OPERATOR_PORT: u16 = 7400;

fn operator_address() -> String {
    format!("{}:{OPERATOR_PORT}", Machine::SERVICE)
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// The backups on all disks, whether or not their nodes are up, oldest first.
pub fn stored_backups(is_wanted: fn(&str) -> bool) -> Vec<String> {
    let files = machine::with(|machine| Vec::from_iter(machine.disks.iter().flat_map(|disk| disk.list("/backups"))));
    let whole = files.into_iter().map(|(name, _)| name).filter(|name| is_wanted(name) && !name.contains('~'));
    BTreeSet::from_iter(whole).into_iter().collect()
}

/// It lasts as long as the run's process does.
pub struct Cluster {
    pub settings: Settings,
    pub admin: Admin,
    pub operators: &'static Operators,
    pub nodes: &'static [Node],
    pub volume: VolumeId,
    pub spare_disk: DiskId,
}

impl Cluster {
    /// Starts the operator, and makes the resources and the volume. The nodes are yet to be started.
    pub fn start(settings: Settings) -> anyhow::Result<Self> {
        let [operator, agent, admin] = certificates::issue()?;
        // The first runtime owns the pipe for signals that all others share, so it must be one that never dies.
        let admin = Admin::new(&admin);
        let operators: &Operators = Box::leak(Box::new(Operators::new(operator, settings.clone())));
        let nodes =
            Vec::from_iter((1..=settings.nodes).map(|number| Node::new(number, agent.clone(), settings.clone())));
        let spare_disk = machine::with(|machine| machine.add_disk(settings.disk_bytes));
        machine::with(|machine| machine.mount(nodes[0].host, SPARE_DEVICE, Some(spare_disk)));
        operators.fail_over();
        admin.apply(settings.resources())?;
        let (name, policy) = (VOLUME.into(), "default".into());
        let create = CreateVolume {
            name,
            size_bytes: settings.volume_bytes,
            policy,
            claim: None,
            source: None,
            snapshot: false,
        };
        let volume = admin.call(create)?.id;
        Ok(Self { settings, admin, operators, nodes: nodes.leak(), volume, spare_disk })
    }

    /// Those of the nodes and the operators.
    pub fn hosts(&self) -> Vec<HostId> {
        self.nodes.iter().map(|node| node.host).chain(self.operators.hosts).collect()
    }

    /// The one whose disks may lose data.
    pub fn fragile_node(&self) -> &'static Node {
        &self.nodes[1]
    }

    /// Fails unless every node is up, and every device works.
    pub fn check_all_in_use(&self) -> anyhow::Result<ClusterStatus> {
        let status = self.admin.call(Status)?;
        let is_in_use = |node: &NodeStatus| node.up && node.devices.iter().all(|device| device.failure.is_none());
        anyhow::ensure!(status.nodes.iter().all(is_in_use), "{:?}", status.problems);
        Ok(status)
    }

    /// Takes back every edit and drain, such as those that a restore has brought back.
    pub fn reset(&self) -> Result<(), CallError> {
        self.admin.apply(self.settings.resources())?;
        let mut draining = self.admin.call(Status)?.nodes.into_iter().filter(|node| node.draining);
        draining.try_for_each(|node| self.admin.call(Drain { node: node.name, undo: true, watch: false }).map(drop))
    }
}
