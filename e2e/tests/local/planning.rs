//! Budgets, lineage and the commands that explain them.

use std::fs;
use std::process::Command;

use drover_e2e::{Cluster, CommandExt, MIB, Scratch, drover_binary, files, wait_for, wait_until};
use serde_json::Value;

const SIZE: u64 = 4 * MIB;

pub fn resource(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: storage.drover.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"
    )
}

/// Waits until, for each block of a file, `field` of the copies is `expected` when sorted and joined.
#[track_caller]
fn wait_placed(cluster: &Cluster, path: &str, field: &str, expected: &str) -> Value {
    wait_for(&format!("{path} to be on {expected}"), || {
        let placement = cluster.json(&["where", "default", path]);
        let matches = |block: &Value| {
            let mut values: Vec<_> =
                block["copies"].as_array().unwrap().iter().map(|copy| copy[field].as_str().unwrap()).collect();
            values.sort_unstable();
            block["sealed"] == true && values.join(" ") == expected
        };
        let blocks = placement["blocks"].as_array().unwrap();
        if !blocks.is_empty() && blocks.iter().all(matches) { Ok(placement) } else { Err(placement.to_string()) }
    })
}

#[test]
fn a_budget_brings_a_popular_file_to_its_reader_and_shrinking_it_gives_the_space_back() {
    let budget = |spec| resource("ReplicationBudget", "default", spec);
    let policy = resource("StoragePolicy", "default", "replicas: 1, syncReplicas: 1, minFailureDomains: 1");
    let manifest = policy + &budget("capacity: 5Mi, period: 1h");
    let cluster = Cluster::builder().manifest(&manifest).operator_args(&["--planner-off=balance,keep"]).start();
    files::write_synced(&cluster.mount(1).join("hot"), 1, SIZE);
    wait_placed(&cluster, "/hot", "node", "node-1");
    files::write_synced(&cluster.mount(1).join("cold"), 2, SIZE);
    wait_placed(&cluster, "/cold", "node", "node-1");
    // All but the first are served by the page cache.
    (0..10).for_each(|_| files::check(&cluster.mount(3).join("hot"), 1, SIZE));
    let read = |status: &Value| {
        status["traffic"].as_array().unwrap().iter().map(|row| row["readBytes"].as_u64().unwrap()).sum::<u64>()
    };
    cluster.wait_status("every read to be counted", |status| read(status) >= 10 * SIZE);

    let plan = cluster.json(&["plan"]);
    assert_eq!(plan["steps"][0]["to"]["node"], "node-3", "{plan}");
    assert_eq!(cluster.status()["budgets"][0]["spentBytes"], 0, "showing a plan makes no move");
    cluster.apply(&budget("capacity: 4Mi, period: 2s"));
    let placement = wait_placed(&cluster, "/hot", "node", "node-1 node-3");
    assert_eq!(placement["blocks"][0]["copies"][1]["reason"], "extra, from budget default: the block is popular");
    let spent = cluster.status()["budgets"][0].take();
    assert!(spent["spentBytes"] == SIZE && spent["volumes"][0]["volume"] == "default", "{spent}");
    wait_placed(&cluster, "/cold", "node", "node-1");

    cluster.apply(&budget("capacity: '0'"));
    wait_placed(&cluster, "/hot", "node", "node-1");
    assert_eq!(cluster.drover(&["plan"]).succeeds(), "Nothing to move.\n");
}

#[test]
fn each_path_of_a_volume_is_written_to_the_tier_that_its_own_reuse_asks_for() {
    let steps = "steps: [{name: make, writes: [{claim: default, path: /reused}, {claim: default, path: /out/final}]}, \
        {name: use, reads: [{claim: default, path: /reused}]}]";
    let manifest =
        resource("StoragePool", "default", "devices: [{path: disks/ssd, tier: SSD}, {path: disks/hdd, tier: HDD}]")
            + &resource("StoragePolicy", "default", "replicas: 1, syncReplicas: 1")
            + &resource("ReplicationBudget", "default", "maxMovesPerPeriod: 0")
            + &resource("LineageHint", "nightly", steps);
    let cluster = Cluster::builder().nodes(1).manifest(&manifest).start();
    ["reused", "out/final/deep"].iter().for_each(|dir| fs::create_dir_all(cluster.mount(1).join(dir)).unwrap());
    let opened = |tier| cluster.metric(1, "drover_bid_blocks_total", &["bulky", tier]);
    let write = |path: &str| {
        let before = ["SSD", "HDD"].map(opened);
        files::write_synced(&cluster.mount(1).join(path), 1, SIZE);
        [opened("SSD") > before[0], opened("HDD") > before[1]]
    };
    wait_until("the agent to learn of the hint", || write("out/final/part") == [false, true]);
    let paths = ["reused/part", "out/final/deep/part", "out/unhinted"];
    assert_eq!(paths.map(write), [[true, false], [false, true], [true, false]]);
}

#[test]
fn a_pipelines_data_is_promoted_before_its_step_and_demoted_after() {
    let devices =
        "devices: [{path: disks/ram, tier: Memory}, {path: disks/ssd, tier: SSD}, {path: disks/hdd, tier: HDD}]";
    let steps = "steps: [{name: generate, writes: [{claim: default, path: /raw}]}, \
        {name: sort, reads: [{claim: default, path: /raw}], writes: [{claim: default, path: /sorted}]}]";
    let manifest = resource("StoragePool", "default", devices)
        + &resource("StoragePolicy", "default", "replicas: 2, tiers: [Memory, SSD, HDD]")
        + &resource("LineageHint", "nightly", steps);
    let cluster = Cluster::builder().nodes(2).manifest(&manifest).start();
    let step = |event, name| cluster.drover(&["step", event, "nightly", name]).succeeds();
    step("start", "generate");
    fs::create_dir(cluster.mount(1).join("raw")).unwrap();
    files::write_synced(&cluster.mount(1).join("raw/part"), 1, SIZE);
    let placement = wait_placed(&cluster, "/raw/part", "tier", "HDD Memory SSD").to_string();
    assert!(placement.contains("staged in memory"), "{placement}");

    step("finish", "generate");
    step("start", "sort");
    files::check(&cluster.mount(2).join("raw/part"), 1, SIZE);
    files::write_synced(&cluster.mount(2).join("sorted"), 2, SIZE);
    wait_placed(&cluster, "/sorted", "tier", "HDD HDD");
    step("finish", "sort");
    let placement = wait_placed(&cluster, "/raw/part", "tier", "HDD HDD").to_string();
    assert!(placement.contains("demoted"), "{placement}");

    step("start", "generate");
    let placement = wait_placed(&cluster, "/raw/part", "tier", "HDD Memory SSD").to_string();
    assert!(placement.contains("promoted"), "{placement}");
    assert!(cluster.drover(&["step", "start", "nightly", "srot"]).fails().contains("its steps are generate, sort"));

    let tangled = "steps: [{name: a, reads: [{claim: gone, path: /x}], writes: [{claim: gone, path: /y}]}, \
        {name: b, reads: [{claim: gone, path: /y}], writes: [{claim: gone, path: /x}]}]";
    cluster.apply(&resource("LineageHint", "tangled", tangled));
    let problems = cluster.status()["problems"].to_string();
    assert!(problems.contains("cycle: b -> a -> b") && problems.contains("there is no volume"), "{problems}");
}

#[test]
fn simulate_prints_a_table_and_draws_a_chart_from_a_trace_as_windows_saves_it() {
    let scratch = Scratch::default();
    let (trace, svg) = (scratch.path().join("trace.tsv"), scratch.path().join("chart.svg"));
    let text: String = (0..400).map(|job| format!("job{job}\t{}\t0\t1000\t0\t0\thot\r\n", job / 20 * 60)).collect();
    fs::write(&trace, format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let simulate = || {
        let mut command = Command::new(drover_binary());
        command.arg("simulate").arg(&trace).args([
            "--nodes=20",
            "--slots=2",
            "--task-seconds=10",
            "--period=100s",
            "--budget=448Mi",
        ]);
        command
    };
    let table = simulate().arg("--svg").arg(&svg).succeeds();
    let remote_reads = |name| table.lines().find(|line| line.starts_with(name)).unwrap().split_whitespace().nth(3);
    assert_eq!(["Random", "Aurora"].map(remote_reads), [Some("280"), Some("14")], "{table}");
    assert_eq!(fs::read_to_string(svg).unwrap().matches("<polyline").count(), 3);

    fs::write(&trace, "job0\t0\t0\t1\t0\t0\njob1\t1\t1\t2.5\t0\t0\n").unwrap();
    assert!(simulate().fails().contains("trace.tsv: line 2: input bytes"));
}
