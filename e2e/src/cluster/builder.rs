//! Describing a cluster, and laying out its hosts and disks.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::Cluster;
use super::watchdog::Watchdog;
use crate::disk::IoGroup;
use crate::{Disk, Network, Scratch, Topology, drover_binary};

pub struct Builder {
    nodes: usize,
    name: String,
    up_args: Vec<OsString>,
    node_args: BTreeMap<usize, Vec<String>>,
    env: Vec<(String, String)>,
    manifest: Option<String>,
    topology: Option<Topology>,
    disks: Vec<(usize, String, Disk)>,
    lifetime: Duration,
    binary: Option<PathBuf>,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            nodes: 3,
            name: "cluster".to_owned(),
            up_args: Vec::new(),
            node_args: BTreeMap::new(),
            env: Vec::new(),
            manifest: None,
            topology: None,
            disks: Vec::new(),
            lifetime: Duration::from_secs(900),
            binary: None,
        }
    }
}

impl Builder {
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// The cluster's directory, relative to its scratch directory.
    pub fn directory(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Flags of `drover up` itself.
    pub fn up_args(mut self, args: &[&str]) -> Self {
        self.up_args.extend(args.iter().map(OsString::from));
        self
    }

    pub fn operator_args(self, args: &[&str]) -> Self {
        args.iter().fold(self, |this, arg| this.up_args(&["--operator-arg", arg]))
    }

    /// Flags for every agent.
    pub fn agent_args(self, args: &[&str]) -> Self {
        args.iter().fold(self, |this, arg| this.up_args(&["--agent-arg", arg]))
    }

    /// Flags for one node's agent. Needs [`hosts`](Self::hosts).
    pub fn node_args(mut self, node: usize, args: &[&str]) -> Self {
        self.node_args.entry(node).or_default().extend(args.iter().map(|&arg| arg.to_owned()));
        self
    }

    /// Only the first `nodes` nodes have a device, each of `capacity_bytes`. The cluster runs on test hosts.
    pub fn pool_on(self, nodes: usize, capacity_bytes: u64) -> Self {
        let pool = crate::table::pool_of(capacity_bytes).replace("spec: {", "spec: {nodeSelector: {pool: default}, ");
        let builder = self.manifest(&pool).hosts(Topology::default());
        (1..=nodes).fold(builder, |builder, node| builder.node_args(node, &["--label=pool=default"]))
    }

    /// A variable for every process.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Resources that are applied at each start, before the defaults are made, and so can stand in for them.
    pub fn manifest(self, yaml: &str) -> Self {
        Self { manifest: Some(yaml.to_owned()), ..self }
    }

    /// Runs the operator and each agent on a test host of its own.
    pub fn hosts(self, topology: Topology) -> Self {
        Self { topology: Some(topology), ..self }
    }

    /// Mounts a disk at `disks/NAME` of a node. The default pool's is `data`. Limits need [`hosts`](Self::hosts).
    pub fn disk(mut self, node: usize, name: &str, disk: Disk) -> Self {
        self.disks.push((node, name.to_owned(), disk));
        self
    }

    /// The same disk on each node. Set [`nodes`](Self::nodes) first.
    pub fn disks(self, name: &str, disk: Disk) -> Self {
        (1..=self.nodes).fold(self, |this, node| this.disk(node, name, disk))
    }

    /// After this long the cluster is killed, so that a test which hangs in a mount fails. 15 minutes by default.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }

    pub fn binary(self, path: PathBuf) -> Self {
        Self { binary: Some(path), ..self }
    }

    /// Returns when the volume `default` is mounted on every node.
    pub fn start(self) -> Cluster {
        let cluster = self.prepare();
        cluster.start_again();
        cluster
    }

    /// Makes the hosts and disks, and leaves the rest to [`Cluster::start_again`].
    pub fn prepare(mut self) -> Cluster {
        let scratch = Scratch::default();
        let dir = scratch.directory(&self.name);
        let network = self.topology.map(|topology| Network::create(&scratch, self.nodes, topology));
        let mut groups = BTreeMap::new();
        for (node, name, disk) in &self.disks {
            let point = dir.join(format!("node-{node}/disks/{name}"));
            disk.mount(&scratch, &point);
            if disk.is_throttled() {
                groups.entry(*node).or_insert_with(|| IoGroup::create(&scratch, &node.to_string())).limit(&point, disk);
            }
        }
        match &network {
            Some(network) => fs::write(dir.join("cluster.json"), self.plan(network, &groups).to_string()).unwrap(),
            None => {
                assert!(groups.is_empty() && self.node_args.is_empty(), "this cluster needs `hosts`");
                // On a shared address, another test could take a port while this cluster is stopped.
                self = self.up_args(&[&format!("--host=127.{}.{}.1", fastrand::u8(1..), fastrand::u8(..))]);
            }
        }
        self.up_args.extend(["--nodes".into(), self.nodes.to_string().into()]);
        if let Some(yaml) = &self.manifest {
            let path = scratch.path().join("manifest.yaml");
            fs::write(&path, yaml).unwrap();
            self.up_args.extend(["--filename".into(), path.into()]);
        }
        Cluster {
            watchdog: Watchdog::start(self.lifetime, dir.clone()),
            binary: self.binary.unwrap_or_else(drover_binary),
            supervisor: None.into(),
            nodes: self.nodes,
            up_args: self.up_args,
            env: self.env,
            dir,
            network,
            groups,
            scratch,
        }
    }

    /// The `cluster.json` that puts each process on its host.
    fn plan(&self, network: &Network, groups: &BTreeMap<usize, IoGroup>) -> serde_json::Value {
        let node = |node: usize| {
            let launcher = groups.get(&node).into_iter().flat_map(IoGroup::launcher).chain(network.launcher(node));
            let mut args = self.node_args.get(&node).cloned().unwrap_or_default();
            args.push(format!("--advertise={}:7410", network.address(node)));
            if network.topology().racks > 1 {
                args.push(format!("--label=topology.kubernetes.io/zone=rack-{}", network.rack(node)));
            }
            let launcher = launcher.collect::<Vec<_>>();
            json!({"listen": "0.0.0.0:7410", "metrics": "127.0.0.1:7411", "launcher": launcher, "args": args})
        };
        json!({
            "format": 1,
            "operator": {"listen": format!("{}:7400", network.address(0)), "metrics": "127.0.0.1:7401"},
            "nodes": (1..=self.nodes).map(node).collect::<Vec<_>>(),
        })
    }
}
