//! Learning what steps read, and moving it ahead of them.

use std::fs;

use drover_e2e::{Cluster, CommandExt, GIB, MIB, files, wait_for, wait_until};
use serde_json::Value;

use crate::planning::resource;

const SIZE: u64 = 2 * MIB;

#[track_caller]
fn wait_step(cluster: &Cluster, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(&format!("step {name}"), || {
        let output = cluster.drover(&["lineage", "-o", "json"]).feed(b"");
        let steps: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_default();
        steps.iter().find(|step| step["name"] == name && holds(step)).cloned().ok_or(format!("{steps:?}"))
    })
}

/// Runs a step, and waits until that has been learned. Gives the bytes that it read from other nodes.
#[track_caller]
fn run(cluster: &Cluster, (name, run): (&str, u64), node: usize, script: &str) -> u64 {
    let before = cluster.remote_bytes(node);
    cluster.step(name, node, &[], script).succeeds();
    wait_step(cluster, name, |step| step["runs"] == run);
    cluster.remote_bytes(node) - before
}

/// A script's wait until a path is on a node, as an image's pull would give it time to be.
fn once_there(cluster: &Cluster, path: &str, node: usize) -> String {
    let drover = format!("{} --dir {}", drover_e2e::drover_binary().display(), cluster.dir().display());
    let is_there =
        format!("{drover} where default {path} | grep node-{node} | grep -v 'of it)' | grep -q 'moved ahead'");
    format!("for _ in $(seq 600); do if {is_there}; then break; fi; sleep 0.1; done; {is_there}")
}

#[test]
fn the_third_run_of_an_undeclared_pipeline_reads_locally_even_after_a_failover() {
    let cluster = Cluster::builder().nodes(5).pool_on(4, GIB).start();
    cluster.policy("default", "replicas: 2");
    let write = |day| format!("mkdir -p raw/2027-01-0{day}; head -c {SIZE} /dev/urandom > raw/2027-01-0{day}/part");
    let read = |day| format!("cat raw/2027-01-0{day}/part > /dev/null");
    for day in [1, 2] {
        run(&cluster, ("ingest", day), 1, &write(day));
        run(&cluster, ("clean", day), 4, &read(day));
        assert!(run(&cluster, ("outside", day), 5, &read(day)) > SIZE / 2);
    }
    // What was learned is stored within two seconds.
    std::thread::sleep(std::time::Duration::from_secs(4));
    cluster.kill(drover_e2e::Member::Operator);
    let clean = wait_step(&cluster, "clean", |step| step["runs"] == 2);
    assert!(clean["follows"][0] == "ingest" && clean["nodes"][0] == "node-4", "{clean}");
    assert_eq!(clean["reads"][0]["path"], "/raw/*");
    cluster.wait_healthy();
    std::thread::sleep(std::time::Duration::from_secs(3));

    run(&cluster, ("ingest", 3), 1, &write(3));
    assert!(cluster.wait_copies("default", "raw/2027-01-03/part", 3).iter().all(|nodes| *nodes == [1, 4, 5]));
    let placement = cluster.drover(&["where", "default", "raw/2027-01-03/part"]).succeeds();
    assert!(placement.contains("moved ahead of step outside, which usually runs here"), "{placement}");
    assert_eq!([("clean", 4), ("outside", 5)].map(|(step, node)| run(&cluster, (step, 3), node, &read(3))), [0, 0]);
    assert_eq!(cluster.metric(4, "drover_volume_pulled_bytes_total", &[]), 0.0, "node 4 got it as it was written");
    let outside = wait_step(&cluster, "outside", |step| step["movedAheadBytes"].as_u64() >= Some(SIZE));
    assert_eq!(outside["wastedBytes"], 0);

    let chart = cluster.drover(&["lineage", "-o", "mermaid"]).succeeds();
    assert!(chart.starts_with("flowchart LR") && chart.contains("default:/raw/#42;"), "{chart}");
    cluster.apply(&cluster.drover(&["lineage", "-o", "yaml"]).succeeds());
    cluster.drover(&["step", "start", "learned", "clean"]).succeeds();
}

#[test]
fn a_bound_rank_gets_its_own_shard_and_a_wrong_guess_is_counted_and_not_made_again() {
    let cluster = Cluster::builder().nodes(3).pool_on(1, GIB).start();
    cluster.policy("default", "replicas: 1, syncReplicas: 1, minFailureDomains: 1");
    fs::create_dir(cluster.mount(1).join("set")).unwrap();
    (0..4).for_each(|shard| files::write_synced(&cluster.mount(1).join(format!("set/{shard}")), shard, SIZE));
    let rank = |rank: usize, node, first: &str| {
        let script = format!("{first}; cat set/{rank} > /dev/null");
        cluster.step("train", node, &["--rank", &rank.to_string()], &script).succeeds()
    };
    (0..2).for_each(|it| _ = rank(it, 1, "true"));
    wait_step(&cluster, "train", |step| step["ranks"] == 2);
    (0..2).for_each(|it| _ = rank(it, 2 + it, &once_there(&cluster, &format!("set/{it}"), 2 + it)));
    assert_eq!([2, 3].map(|node| cluster.remote_bytes(node)), [0, 0]);
    assert_eq!(["set/0", "set/1"].map(|path| cluster.holders("default", path)), [[[1, 2]], [[1, 3]]]);

    run(&cluster, ("notebook", 1), 1, "cat set/2 > /dev/null");
    run(&cluster, ("notebook", 2), 2, &format!("{}; cat set/3 > /dev/null", once_there(&cluster, "set/2", 2)));
    wait_step(&cluster, "notebook", |step| step["guessing"] == false && step["wastedBytes"] == SIZE);
    run(&cluster, ("notebook", 3), 3, "sleep 3; cat set/1 > /dev/null");
    assert_eq!(cluster.holders("default", "set/3"), [[1, 2]]);
    let wasted = || cluster.metric(drover_e2e::Member::Operator, "drover_step_wasted_bytes_total", &["notebook"]);
    wait_until("the metric", || wasted() == SIZE as f64);
}

#[test]
fn a_hinted_step_starts_and_ends_with_its_command_whose_status_is_passed_on() {
    let steps = "steps: [{name: sort, reads: [{claim: default, path: /raw}]}]";
    let cluster = Cluster::builder().nodes(2).pool_on(1, GIB).start();
    cluster.policy("default", "replicas: 1, syncReplicas: 1, minFailureDomains: 1");
    cluster.apply(&resource("LineageHint", "job", steps));
    files::write_synced(&cluster.mount(1).join("raw"), 1, SIZE);
    let script = format!("{}; cat raw > /dev/null; exit 7", once_there(&cluster, "raw", 2));
    assert_eq!(cluster.step("sort", 2, &[], &script).feed(b"").status.code(), Some(7));
    assert_eq!(cluster.remote_bytes(2), 0);
    assert!(cluster.step("sort", 3, &[], "true").fails().contains("the cluster has nodes 1 to 2"));

    let status = cluster.status();
    let algorithm = |name| status["algorithms"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap();
    assert_eq!(["cache", "ahead", "udr"].map(|name| algorithm(name)["active"] == true), [true, true, false]);
    assert_eq!(algorithm("udr")["needs"], "two devices on a node");
}
