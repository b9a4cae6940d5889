//! Lineage-driven tiering: generate, sort and validate beside other jobs, on one node whose SSD and HDD a cgroup limits.
//!
//! The cluster has been in use, so on every side old data has filled the SSD. The hint comes once the clock runs and the
//! devices are limited, so all that it moves is timed. The work then recurs, and each run overwrites the last one's files.

use std::fs;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, CommandExt, Disk, MIB, Topology};

use crate::data_path::pool;
use crate::planning::{Stored, resource, wait_for_moves, wait_for_rest};

/// Overwritten blocks stay for some seconds, so it must hold about two runs.
const SSD_BYTES: u64 = 768 * MIB;
const SSD_BYTES_PER_SECOND: u64 = 64 * MIB;
const HDD_BYTES_PER_SECOND: u64 = 12 * MIB;
const PART_BYTES: u64 = 16 * MIB;
const RUNS: usize = 8;
const OLD_PARTS: u64 = SSD_BYTES / PART_BYTES;
const STEPS: &str = "steps: [{name: generate, writes: [{claim: chain, path: /raw}]}, \
    {name: sort, reads: [{claim: chain, path: /raw}], writes: [{claim: chain, path: /sorted}]}, \
    {name: validate, reads: [{claim: chain, path: /sorted}]}]";

fn devices(fast_tier: &str) -> String {
    pool(&format!("devices: [{{path: disks/ssd, tier: {fast_tier}}}, {{path: disks/hdd, tier: HDD}}]"))
}

fn start(side: &str) -> Cluster {
    let off = match side {
        "blind" => "--planner-off=udr,lineage,heat",
        "heat" => "--planner-off=udr,lineage",
        _ => "--planner-off=udr",
    };
    let manifest = devices("SSD")
        + &resource("StoragePolicy", "default", "replicas: 1, syncReplicas: 1")
        + &resource("ReplicationBudget", "default", "capacity: '0', period: 3s");
    let builder = Cluster::builder().nodes(1).hosts(Topology::default()).manifest(&manifest).operator_args(&[off]);
    let disks = [("ssd", SSD_BYTES, SSD_BYTES_PER_SECOND), ("hdd", 8 * SSD_BYTES, HDD_BYTES_PER_SECOND)];
    // The setting up is not measured, so it runs at full speed.
    let cluster = disks
        .iter()
        .fold(builder, |builder, &(name, size, _)| builder.disk(1, name, Disk::of(size).throttled(1024 * MIB)));
    let cluster = cluster.start();
    cluster.create_volume("chain", "10Gi", "default");
    (0..OLD_PARTS)
        .for_each(|part| drop(Stored::write(&cluster, 1, "default", &format!("old-{part}"), part, PART_BYTES)));
    wait_for_rest(&cluster);
    disks.iter().for_each(|&(name, size, speed)| cluster.throttle(1, name, Disk::of(size).throttled(speed)));
    // Blind placement takes the two for devices of one kind, and evens out their fill.
    if side == "blind" {
        cluster.apply(&devices("HDD"));
        cluster.wait_status("one tier", |status| {
            !status["nodes"].to_string().contains("SSD") && status["health"] == "Healthy"
        });
    }
    cluster
}

fn chain(cluster: &Cluster, parts: u64) {
    let step = |event, name| cluster.drover(&["step", event, "chain", name]).succeeds();
    let write = |dir: &str, part: u64| Stored::write(cluster, 1, "chain", &format!("{dir}/{part}"), part, PART_BYTES);
    ["raw", "sorted"].iter().for_each(|dir| fs::create_dir_all(cluster.volume(1, "chain").join(dir)).unwrap());
    step("start", "generate");
    let raw: Vec<_> = (0..parts).map(|part| write("raw", part)).collect();
    step("finish", "generate");
    step("start", "sort");
    let sort = |(part, input): (u64, &Stored)| {
        input.read(cluster, 1);
        write("sorted", part)
    };
    let sorted: Vec<_> = (0..).zip(&raw).map(sort).collect();
    step("finish", "sort");
    step("start", "validate");
    sorted.iter().for_each(|part| part.read(cluster, 1));
    step("finish", "validate");
}

/// With no hints: each writes a file, and reads one that they all share.
fn other_jobs(cluster: &Cluster, jobs: u64) {
    let shared = Stored::write(cluster, 1, "default", "shared", 0, PART_BYTES);
    for job in 0..jobs {
        shared.read(cluster, 1);
        Stored::write(cluster, 1, "default", &format!("output-{job}"), job, PART_BYTES);
    }
}

/// The seconds of the chain and of the other jobs, which begin together.
fn run_once(cluster: &Cluster, parts: u64, jobs: u64) -> [f64; 2] {
    std::thread::scope(|scope| {
        let others = scope.spawn(|| seconds(|| other_jobs(cluster, jobs)));
        [seconds(|| chain(cluster, parts)), others.join().unwrap()]
    })
}

pub fn run(bench: &mut Bench) {
    let (runs, parts, jobs) = bench.size((RUNS, 6, 3), (2, 2, 1));
    let what =
        ["seconds", "first_run_seconds", "last_run_seconds", "other_seconds", "seconds_to_rest", "chain_seconds"];
    let [lineage, heat, blind] = bench.in_turn(what, ["lineage", "heat", "blind"], |side| {
        let (cluster, mut times) = (start(side), Vec::new());
        let whole = seconds(|| {
            cluster.apply(&resource("LineageHint", "chain", STEPS));
            times.extend((0..runs).map(|_| run_once(&cluster, parts, jobs)));
        });
        let moving = seconds(|| wait_for_moves(&cluster, Duration::from_millis(250)));
        let [first, last] = [0, runs - 1].map(|run| times[run][0].max(times[run][1]));
        let [chain, others] = [0, 1].map(|at| times.iter().map(|run| run[at]).sum());
        [whole, first, last, others, whole + moving, chain]
    });
    let names = [
        "time_saved",
        "first_run_time_saved",
        "last_run_time_saved",
        "other_jobs_time_saved",
        "time_to_rest_saved",
        "chain_time_saved",
    ];
    names.into_iter().enumerate().for_each(|(at, name)| bench.figure(name, 1.0 - lineage[at] / blind[at]));
    bench.figure("time_saved_vs_heat", 1.0 - lineage[0] / heat[0]);
}
