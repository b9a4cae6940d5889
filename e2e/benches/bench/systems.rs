//! Runs the scripts of `peers/` on Drover, on its peers and on the local disk.
//!
//! `SYSTEMS=drover,glusterfs` and `WORKLOADS=seq_write,untar` narrow a run down.

use std::collections::BTreeSet;
use std::process::{Command, Output};
use std::time::Duration;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, CommandExt, MIB, Scratch, Topology, memory_bytes};
use serde_json::Value;

pub const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers");
pub const SYSTEMS: [&str; 7] = ["drover", "moosefs", "glusterfs", "seaweedfs", "cephfs", "juicefs", "local"];
pub const REPLICATED_PEERS: [&str; 4] = ["moosefs", "glusterfs", "seaweedfs", "cephfs"];
/// Those that flush to the disk on `fsync`.
pub const FLUSHING_PEERS: [&str; 2] = ["glusterfs", "cephfs"];
/// Drover with `syncReplicas: 1`.
pub const FAST: &str = "drover_fast";

const POOL: &str = "
apiVersion: storage.drover.dev/v1alpha1
kind: StoragePool
metadata: {name: default}
spec: {nodeSelector: {role: storage}, devices: [{path: disks/data, tier: SSD}]}
";

/// Whether the list in the environment's `variable` has `item`, or there is none.
pub fn is_wanted(variable: &str, item: &str) -> bool {
    std::env::var(variable).map_or(true, |list| list.split(',').any(|word| word == item))
}

/// A script that takes three mounts, and prints its results and errors.
pub struct Script {
    pub path: String,
    pub flags: Vec<String>,
}

impl Script {
    /// With those of its workloads that are `chosen`, unless none is.
    pub fn choose(bench: &Bench, name: &str, chosen: impl Fn(&str) -> bool) -> Option<Self> {
        let path = format!("{SCRIPTS}/{name}.py");
        let help = Command::new(&path).arg("--help").succeeds();
        let listed = help.split_once("workloads:\n").unwrap().1.lines().filter_map(|it| it.split_whitespace().next());
        let only: Vec<&str> = listed.filter(|name| chosen(name)).collect();
        let flags = [format!("--only={}", only.join(","))].into_iter().chain(bench.size(None, Some("--quick".into())));
        (!only.is_empty()).then(|| Self { path, flags: flags.collect() })
    }

    /// Runs it on a new cluster of `system`, whose links are limited to `link_mbit`.
    pub fn run_on(&self, bench: &mut Bench, system: &str, link_mbit: Option<u64>) -> Output {
        let name = self.path.rsplit('/').next().unwrap().trim_end_matches(".py");
        let series = if name == "fsbench" { "peak_memory_mib".to_owned() } else { format!("{name}_peak_memory_mib") };
        let (output, peak_mib) = match system {
            "local" => {
                let scratch = Scratch::default();
                (Command::new(&self.path).args([scratch.path(); 3]).args(&self.flags).feed(b""), None)
            }
            "drover" | FAST => {
                let cluster = drover(system == FAST, link_mbit);
                let mounts = [1, 2, 4].map(|node| cluster.mount(node));
                let output = Command::new(&self.path).args(mounts).args(&self.flags).feed(b"");
                let peak: u64 = cluster.members().map(|member| memory_bytes(cluster.pid(member), "VmHWM")).sum();
                (output, Some((peak / MIB) as f64))
            }
            _ => {
                let mut peer = Command::new(format!("{SCRIPTS}/peer.py"));
                peer.args(["run", system]).args(link_mbit.map(|mbit| format!("--link-mbit={mbit}")));
                let output = peer.args(["--", &self.path, "{a}", "{b}", "{c}"]).args(&self.flags).feed(b"");
                let last_line = String::from_utf8_lossy(&output.stderr).lines().last().map(serde_json::from_str);
                let summary: Value = last_line.and_then(Result::ok).unwrap_or_default();
                bench.note(&format!("version.{system}"), summary["version"].clone());
                (output, summary["peak_rss_mib"].as_f64())
            }
        };
        if let Some(peak_mib) = peak_mib.filter(|_| link_mbit.is_none()) {
            bench.sample(&format!("{series}.{system}"), peak_mib);
        }
        output
    }
}

/// The workloads that have results so far.
#[derive(Default)]
pub struct Results {
    pub workloads: BTreeSet<String>,
    failures: usize,
}

impl Results {
    /// Takes in what a script printed. A peer may get a workload wrong, and then has no sample of it.
    pub fn record(&mut self, bench: &mut Bench, system: &str, prefix: &str, output: &Output) {
        let report: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{system} did not run:\n{}", String::from_utf8_lossy(&output.stderr)));
        for (workload, value) in report["results"].as_object().unwrap() {
            bench.sample(&format!("{prefix}{workload}.{system}"), value.as_f64().unwrap());
            self.workloads.insert(format!("{prefix}{workload}"));
        }
        let errors = &report["errors"];
        if !errors.as_object().unwrap().is_empty() {
            assert!(!system.starts_with("drover"), "{errors}");
            eprintln!("  {system} failed: {errors}");
            self.failures += 1;
            bench.note(&format!("errors.{system}.{}", self.failures), errors.clone());
        }
    }
}

/// As for the peers, three hosts store the data and a fourth is only a client.
fn drover(fast: bool, link_mbit: Option<u64>) -> Cluster {
    let builder =
        Cluster::builder().nodes(4).hosts(Topology::default()).manifest(POOL).lifetime(Duration::from_secs(3600));
    let cluster = (1..=3).fold(builder, |builder, node| builder.node_args(node, &["--label=role=storage"])).start();
    if fast {
        cluster.policy("default", "syncReplicas: 1");
    }
    if let Some(mbit) = link_mbit {
        (0..=4).for_each(|host| cluster.network().shape(host, mbit));
    }
    // Agents learn of a policy with their next heartbeat.
    std::thread::sleep(Duration::from_secs(2));
    cluster
}
