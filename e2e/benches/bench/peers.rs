//! Drover beside MooseFS, GlusterFS, SeaweedFS, JuiceFS and the local disk, on the workloads of `peers/fsbench.py`.
//!
//! `SYSTEMS=drover,glusterfs` and `WORKLOADS=seq_write,untar` narrow a run down, and `LINKS=free` or `LINKS=gbit`.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Duration;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, CommandExt, MIB, Scratch, Topology, memory_bytes};
use serde_json::Value;

const FSBENCH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/fsbench.py");
const PEER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/peer.py");
const REPLICATED_PEERS: [&str; 3] = ["moosefs", "glusterfs", "seaweedfs"];
const LINK_MBIT: u64 = 1000;
const GBIT_WORKLOADS: &str = "seq_write,seq_read_remote,seq_read_no_copy";
/// Drover with `syncReplicas: 1`.
const FAST: &str = "drover_fast";

const POOL: &str = "
apiVersion: storage.drover.dev/v1alpha1
kind: StoragePool
metadata: {name: default}
spec: {nodeSelector: {role: storage}, devices: [{path: disks/data, tier: SSD}]}
";

pub fn run(bench: &mut Bench) {
    let wanted = |name, item: &str| std::env::var(name).map_or(true, |list| list.split(',').any(|word| word == item));
    // The local disk has no link, and JuiceFS's data does not cross one.
    let free = ["drover", "moosefs", "glusterfs", "seaweedfs", "juicefs", "local"].map(|system| (system, "free"));
    let gbit = ["drover", FAST, "moosefs", "glusterfs", "seaweedfs"].map(|system| (system, "gbit"));
    let mut runs = [&free[..], &gbit].concat();
    runs.retain(|(system, links)| wanted("SYSTEMS", system) && wanted("LINKS", links));

    let mut workloads = BTreeSet::new();
    for round in 1..=bench.rounds() {
        for &(system, links) in &runs {
            let report = measure(bench, system, links == "gbit");
            for (workload, rate) in report["results"].as_object().unwrap() {
                let workload = if links == "gbit" { format!("gbit_{workload}") } else { workload.clone() };
                bench.sample(&format!("{workload}.{system}"), rate.as_f64().unwrap());
                workloads.insert(workload);
            }
            let errors = &report["errors"];
            if !errors.as_object().unwrap().is_empty() {
                assert!(!system.starts_with("drover"), "{errors}");
                eprintln!("  {system} failed: {errors}");
                bench.note(&format!("errors.{system}.{links}.{round}"), errors.clone());
            }
        }
    }
    workloads.iter().for_each(|workload| compare(bench, workload));
}

fn compare(bench: &mut Bench, workload: &str) {
    let rate = |system: &str| bench.try_median(&format!("{workload}.{system}"));
    let (ours, best) = (rate("drover"), REPLICATED_PEERS.into_iter().filter_map(rate).reduce(f64::max));
    let line = Some(LINK_MBIT as f64 * 1e6 / 8.0 / MIB as f64).filter(|_| workload.starts_with("gbit_"));
    let ratios = [
        ("vs_best_replicated", ours, best),
        ("vs_juicefs", ours, rate("juicefs")),
        // Of the peers, only GlusterFS flushes to the disk on fsync.
        ("vs_glusterfs", ours, rate("glusterfs").filter(|_| workload.ends_with("fsync"))),
        ("of_line", ours, line),
        ("sync_1_of_line", rate(FAST).filter(|_| workload.ends_with("write")), line),
    ];
    for (name, above, below) in ratios {
        if let Some((above, below)) = above.zip(below) {
            bench.figure(&format!("{workload}_{name}"), above / below);
        }
    }
}

fn measure(bench: &mut Bench, system: &str, gbit: bool) -> Value {
    let only = if gbit { Some(GBIT_WORKLOADS.to_owned()) } else { std::env::var("WORKLOADS").ok() };
    let flags: Vec<String> =
        only.map(|list| format!("--only={list}")).into_iter().chain(bench.size(None, Some("--quick".into()))).collect();
    let output = match system {
        "local" => Command::new(FSBENCH).arg(Scratch::default().path()).args(&flags).feed(b""),
        "drover" | FAST => {
            let cluster = drover(system == FAST, gbit);
            let output = Command::new(FSBENCH).args([1, 2, 4].map(|node| cluster.mount(node))).args(&flags).feed(b"");
            let peak: u64 = cluster.members().map(|member| memory_bytes(cluster.pid(member), "VmHWM")).sum();
            if !gbit {
                bench.sample("peak_memory_mib.drover", (peak / MIB) as f64);
            }
            output
        }
        _ => {
            let mut peer = Command::new(PEER);
            peer.args(["run", system]).args(gbit.then(|| format!("--link-mbit={LINK_MBIT}")));
            let output = peer.args(["--", FSBENCH, "{a}", "{b}", "{c}"]).args(&flags).feed(b"");
            let last_line = String::from_utf8_lossy(&output.stderr).lines().last().map(serde_json::from_str::<Value>);
            if let Some(Ok(summary)) = last_line.filter(|_| !gbit) {
                bench.note(&format!("version.{system}"), summary["version"].clone());
                bench.sample(&format!("peak_memory_mib.{system}"), summary["peak_rss_mib"].as_f64().unwrap());
            }
            output
        }
    };
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{system} did not run:\n{}", String::from_utf8_lossy(&output.stderr)))
}

/// As for the peers, three hosts store the data and a fourth is only a client.
fn drover(fast: bool, gbit: bool) -> Cluster {
    let builder =
        Cluster::builder().nodes(4).hosts(Topology::default()).manifest(POOL).lifetime(Duration::from_secs(3600));
    let cluster = (1..=3).fold(builder, |builder, node| builder.node_args(node, &["--label=role=storage"])).start();
    if fast {
        cluster.policy("default", "syncReplicas: 1");
    }
    if gbit {
        (0..=4).for_each(|host| cluster.network().shape(host, LINK_MBIT));
    }
    // Agents learn of a policy with their next heartbeat.
    std::thread::sleep(Duration::from_secs(2));
    cluster
}
