//! Lineage-driven tiering: generate, sort and validate beside other jobs, on one node whose SSD and HDD a cgroup limits.
//!
//! The cluster has been in use, so old data has filled what it could of the SSD. Every side is made ready by the same
//! steps. The hint comes once the clock runs and the devices are limited, so all that it moves is timed.

use std::fs;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, CommandExt, Disk, MIB, Topology};

use crate::data_path::{pool, together};
use crate::planning::{Stored, resource, wait_for_moves, wait_for_rest};

const SSD_BYTES: u64 = 384 * MIB;
const SSD_BYTES_PER_SECOND: u64 = 64 * MIB;
const HDD_BYTES_PER_SECOND: u64 = 12 * MIB;
const PART_BYTES: u64 = 16 * MIB;
const OLD_PARTS: u64 = 24;
const STEPS: &str = "steps: [{name: generate, writes: [{claim: chain, path: /raw}]}, \
    {name: sort, reads: [{claim: chain, path: /raw}], writes: [{claim: chain, path: /sorted}]}, \
    {name: validate, reads: [{claim: chain, path: /sorted}]}]";

fn start(side: &str) -> Cluster {
    // Blind placement takes the two for devices of one kind.
    let (fast_tier, off) = match side {
        "blind" => ("HDD", "--planner-off=udr,lineage,heat"),
        "heat" => ("SSD", "--planner-off=udr,lineage"),
        _ => ("SSD", "--planner-off=udr"),
    };
    let manifest = pool(&format!("devices: [{{path: disks/ssd, tier: {fast_tier}}}, {{path: disks/hdd, tier: HDD}}]"))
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
    cluster
}

fn chain(cluster: &Cluster, parts: u64) {
    let step = |event, name| cluster.drover(&["step", event, "chain", name]).succeeds();
    let write = |dir: &str, part: u64| Stored::write(cluster, 1, "chain", &format!("{dir}/{part}"), part, PART_BYTES);
    cluster.apply(&resource("LineageHint", "chain", STEPS));
    ["raw", "sorted"].iter().for_each(|dir| fs::create_dir(cluster.volume(1, "chain").join(dir)).unwrap());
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

pub fn run(bench: &mut Bench) {
    let (parts, jobs) = bench.size((6, 3), (2, 1));
    let [lineage, heat, blind] = bench.in_turn(
        ["seconds", "chain_seconds", "other_seconds", "seconds_to_rest"],
        ["lineage", "heat", "blind"],
        |side| {
            let (cluster, times) = (start(side), [(); 2].map(|()| std::sync::OnceLock::new()));
            let whole = together(2, |which| {
                let took = seconds(|| if which == 0 { chain(&cluster, parts) } else { other_jobs(&cluster, jobs) });
                times[which as usize].get_or_init(|| took);
            });
            let moving = seconds(|| wait_for_moves(&cluster, Duration::from_millis(250)));
            [whole, *times[0].wait(), *times[1].wait(), whole + moving]
        },
    );
    bench.figure("time_saved", 1.0 - lineage[0] / blind[0]);
    bench.figure("time_saved_vs_heat", 1.0 - lineage[0] / heat[0]);
    bench.figure("time_to_rest_saved", 1.0 - lineage[3] / blind[3]);
    bench.figure("chain_time_saved", 1.0 - lineage[1] / blind[1]);
    bench.figure("other_jobs_time_saved", 1.0 - lineage[2] / blind[2]);
}
