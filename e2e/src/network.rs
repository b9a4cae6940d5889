//! Test hosts: network namespaces on private bridges, with no route out.
//!
//! Host 0 runs the operator and the command line, and host K runs node K.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{CommandExt, Scratch};

#[derive(Clone, Copy, Debug)]
pub struct Topology {
    /// Nodes are dealt to the racks in equal runs. Each rack has a switch, with one uplink to the core, where host 0
    /// is. With several, a node's zone label is `rack-R`, from 0.
    pub racks: usize,
    /// Every host has one interface on each: `ethN`, in `10.77.N.0/24`, from 0.
    pub networks: usize,
}

impl Default for Topology {
    fn default() -> Self {
        Self { racks: 1, networks: 1 }
    }
}

pub struct Network {
    name: String,
    nodes: usize,
    topology: Topology,
}

impl Network {
    pub(crate) fn create(scratch: &Scratch, nodes: usize, topology: Topology) -> Self {
        let this = Self { name: scratch.name().to_owned(), nodes, topology };
        for namespace in (0..=nodes).map(|host| this.namespace(host)).chain([this.switch()]) {
            scratch.register("netns", &namespace);
            Command::new("ip").args(["netns", "add", &namespace]).succeeds();
        }
        let mut switch = Vec::new();
        for n in 0..topology.networks {
            switch.push(format!("link add core{n} up type bridge"));
            for r in 0..topology.racks {
                switch.push(format!("link add rack{n}-{r} up type bridge"));
                switch.push(format!("link add up{n}-{r} master rack{n}-{r} up type veth peer name down{n}-{r}"));
                switch.push(format!("link set down{n}-{r} master core{n} up"));
            }
            for host in 0..=nodes {
                let bridge = if host == 0 { format!("core{n}") } else { format!("rack{n}-{}", this.rack(host)) };
                let peer = format!("peer name eth{n} netns {}", this.namespace(host));
                switch.push(format!("link add port{n}-{host} master {bridge} up type veth {peer}"));
            }
        }
        script(Command::new("ip").args(["-n", &this.switch(), "-batch", "-"]), &switch.join("\n"));
        for host in 0..=nodes {
            let mut lines = "link set lo up\n".to_owned();
            for n in 0..topology.networks {
                lines += &format!("address add {}/24 dev eth{n}\nlink set eth{n} up\n", this.address_on(n, host));
            }
            script(Command::new("ip").args(["-n", &this.namespace(host), "-batch", "-"]), &lines);
        }
        this
    }

    fn namespace(&self, host: usize) -> String {
        format!("{}-{host}", self.name)
    }

    fn switch(&self) -> String {
        format!("{}-switch", self.name)
    }

    pub fn topology(&self) -> Topology {
        self.topology
    }

    pub fn rack(&self, node: usize) -> usize {
        (node - 1) * self.topology.racks / self.nodes
    }

    pub fn address(&self, host: usize) -> Ipv4Addr {
        self.address_on(0, host)
    }

    pub fn address_on(&self, network: usize, host: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 77, network as u8, if host == 0 { 254 } else { host as u8 })
    }

    /// The words that run a program on `host`, with no process in between.
    pub(crate) fn launcher(&self, host: usize) -> [String; 2] {
        ["nsenter".to_owned(), format!("--net=/run/netns/{}", self.namespace(host))]
    }

    pub fn command(&self, host: usize, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let [nsenter, namespace] = self.launcher(host);
        let mut command = Command::new(nsenter);
        command.arg(namespace).arg(program);
        command
    }

    /// Runs `work` on a thread that is on `host`. Sockets that it makes stay there.
    pub fn enter<T: Send>(&self, host: usize, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.namespace(host))).unwrap();
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    /// Limits all links of a host, in both directions.
    pub fn shape(&self, host: usize, mbit: u64) {
        (0..self.topology.networks).for_each(|network| self.shape_on(network, host, mbit));
    }

    pub fn shape_on(&self, network: usize, host: usize, mbit: u64) {
        limit(&self.namespace(host), &format!("eth{network}"), mbit);
        limit(&self.switch(), &format!("port{network}-{host}"), mbit);
    }

    /// Limits the links between a rack and the core, in both directions.
    pub fn shape_uplink(&self, rack: usize, mbit: u64) {
        for network in 0..self.topology.networks {
            limit(&self.switch(), &format!("up{network}-{rack}"), mbit);
            limit(&self.switch(), &format!("down{network}-{rack}"), mbit);
        }
    }

    /// What a host has received on one network.
    pub fn received_bytes(&self, network: usize, host: usize) -> u64 {
        let words = ["-n", &self.namespace(host), "-json", "-statistics", "link", "show", &format!("eth{network}")];
        let links: serde_json::Value = serde_json::from_str(&Command::new("ip").args(words).succeeds()).unwrap();
        links[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
    }

    /// Makes `host` silently drop all that `others` send to it. What it sends to them still arrives.
    pub fn deafen(&self, host: usize, others: &[usize]) {
        let networks = 0..self.topology.networks;
        let addresses = networks.flat_map(|n| others.iter().map(move |&other| self.address_on(n, other).to_string()));
        let addresses = addresses.collect::<Vec<_>>().join(", ");
        let chain = format!("type filter hook input priority 0; ip saddr {{ {addresses} }} drop;");
        script(
            self.command(host, "nft").args(["-f", "-"]),
            &format!("table ip faults {{\nchain input {{ {chain} }}\n}}"),
        );
    }

    /// Silently drops all packets between two hosts.
    pub fn cut(&self, a: usize, b: usize) {
        self.deafen(a, &[b]);
        self.deafen(b, &[a]);
    }

    /// Cuts a host off from all others.
    pub fn isolate(&self, host: usize) {
        (0..=self.nodes).filter(|&other| other != host).for_each(|other| self.cut(host, other));
    }

    /// Ends every partition.
    pub fn heal(&self) {
        for host in 0..=self.nodes {
            self.command(host, "nft").args(["flush", "ruleset"]).succeeds();
        }
    }
}

fn limit(namespace: &str, device: &str, mbit: u64) {
    // The bucket must hold a millisecond of traffic, and a whole segmentation-offload packet.
    let (rate, burst) = (format!("{mbit}mbit"), (mbit * 125).max(128 << 10).to_string());
    let mut tc = Command::new("tc");
    tc.args(["-n", namespace, "qdisc", "replace", "dev", device, "root", "tbf"]);
    tc.args(["rate", &rate, "burst", &burst, "latency", "20ms"]).succeeds();
}

fn script(command: &mut Command, lines: &str) {
    let output = command.feed(format!("{lines}\n").as_bytes());
    assert!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
}
