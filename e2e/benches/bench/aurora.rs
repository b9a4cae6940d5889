//! Aurora: simulated on the trace that `DROVER_TRACE` names, and live on six nodes with slow links.

use std::process::Command;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, CommandExt, GIB, MIB, Topology, drover_binary};
use serde_json::Value;

use crate::data_path::together;
use crate::planning::{Stored, resource, used_bytes, wait_for_rest, zipf};

/// The 70,000 extra blocks of the published experiment.
const SIMULATED_BUDGET: &str = "4375Gi";
const NODES: usize = 6;
const LINK_MBIT: u64 = 40;
const FILE_BYTES: u64 = 4 * MIB;

fn simulated(bench: &mut Bench) {
    let trace =
        std::env::var("DROVER_TRACE").expect("DROVER_TRACE must name a trace in SWIM's format: see docs/planner.md");
    let seeds = 1..=bench.rounds();
    let series = ["random", "scarlett_no_budget", "aurora_no_budget", "scarlett", "aurora"]
        .map(|name| format!("remote_tasks.{name}"));
    for seed in seeds {
        let simulate = |flags: &[&str]| -> Value {
            let mut command = Command::new(drover_binary());
            command.args(["simulate", &trace, "-o", "json", &format!("--seed={seed}")]).args(flags);
            serde_json::from_str(&command.succeeds()).unwrap()
        };
        let published = simulate(&["--budget", SIMULATED_BUDGET, "--no-keep"]);
        bench.sample("remote_tasks.aurora_no_keep", published["runs"][2]["remoteTasks"].as_f64().unwrap());
        let report = simulate(&[&format!("--budget=0,{SIMULATED_BUDGET}")]);
        for (series, run) in series.iter().zip(report["runs"].as_array().unwrap()) {
            bench.sample(series, run["remoteTasks"].as_f64().unwrap());
        }
        for (side, run) in [
            ("scarlett", &report["runs"][3]),
            ("aurora", &report["runs"][4]),
            ("aurora_no_keep", &published["runs"][2]),
        ] {
            bench.sample(&format!("moved_gib.{side}"), run["movedBytes"].as_f64().unwrap() / GIB as f64);
        }
        bench.note("simulated", report["setup"].clone());
    }
    let [random, _, unpaid, scarlett, aurora] = series.map(|series| bench.median(&series));
    bench.figure("remote_saved_vs_scarlett", 1.0 - aurora / scarlett);
    bench.figure("remote_saved_vs_scarlett_with_no_keep", 1.0 - bench.median("remote_tasks.aurora_no_keep") / scarlett);
    bench.figure("moved_gib", bench.median("moved_gib.aurora"));
    bench.figure("moved_gib_with_no_keep", bench.median("moved_gib.aurora_no_keep"));
    bench.figure("scarlett_moved_gib", bench.median("moved_gib.scarlett"));
    bench.figure("remote_saved_vs_random", 1.0 - aurora / random);
    bench.figure("remote_saved_vs_random_with_no_budget", 1.0 - unpaid / random);
    bench.figure("scarlett_remote_saved_vs_random", 1.0 - scarlett / random);
}

fn live(bench: &mut Bench) {
    let (count, reads) = bench.size((48, 24), (12, 6));
    let manifest = resource("StoragePolicy", "default", "replicas: 2");
    // With its cache, an agent would serve a set this small from memory on either side.
    let builder = Cluster::builder().nodes(NODES).hosts(Topology::default()).agent_args(&["--read-cache-size=4Mi"]);
    let cluster = builder.manifest(&manifest).lifetime(std::time::Duration::from_secs(1800)).start();
    let write =
        |file: usize| Stored::write(&cluster, file % NODES + 1, "default", &file.to_string(), file as u64, FILE_BYTES);
    let stored: Vec<_> = (0..count).map(write).collect();
    cluster.nodes().for_each(|node| cluster.network().shape(node, LINK_MBIT));
    let workload = |round: u64| {
        // One skewed sequence, dealt to the nodes.
        let picks = zipf(count, reads * NODES, round);
        together(NODES as u64, |node| {
            picks
                .iter()
                .skip(node as usize)
                .step_by(NODES)
                .for_each(|&file| stored[file].read(&cluster, node as usize + 1));
        })
    };

    // Half of what the policy's own copies take.
    let (budget_bytes, mut round) = (count as u64 * FILE_BYTES, 0);
    let [[on, used_on], [off, used_off]] = bench.in_turn(["read_seconds", "used_bytes"], ["on", "off"], |side| {
        round += u64::from(side == "on");
        let capacity = if side == "on" { budget_bytes } else { 0 };
        let set_period = |period| {
            cluster.apply(&resource(
                "ReplicationBudget",
                "default",
                &format!("capacity: '{capacity}', period: {period}"),
            ));
            wait_for_rest(&cluster)
        };
        // Each side has other reads of the same skew first and settles in short periods. It is then measured with no
        // plan's moves on the links.
        set_period("3s");
        (1..=2).for_each(|run| _ = workload(1000 * run + round));
        let [_, status] = ["3s", "1h"].map(set_period);
        [workload(round), used_bytes(&status)]
    });
    bench.figure("hot_read_speedup", off / on);
    bench.figure("space_ratio", used_on / used_off);
}

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("simulated", simulated), ("live", live)]);
}
