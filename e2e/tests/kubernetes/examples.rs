//! The files of `examples/`, applied as they are.

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn readers_share_the_dataset() {
    let test = Test::beside_others("dataset");
    test.apply_example("shared-dataset");
    test.wait("job/read-dataset", "/status/succeeded", 3);
    let logs = test.kubectl(&["logs", "--selector=job-name=read-dataset", "--tail=-1"]).succeeds();
    assert_eq!(logs.matches(": OK").count(), 3 * 16);
}

#[test]
fn the_database_finds_its_rows_on_another_node() {
    let test = Test::beside_others("database");
    test.apply_example("database");
    let first = node_of(&test.wait("pod/postgres-0", "/status/containerStatuses/0/ready", true));
    test.sh("postgres-0", "psql --command 'create table kept as select generate_series(1, 10000) as n'");

    let elsewhere = NODES.iter().find(|node| **node != first).unwrap();
    test.patch(
        "statefulset/postgres",
        json!({"spec": {"template": {"spec": {"affinity": bare_pod("", elsewhere)["spec"]["affinity"]}}}}),
    );
    test.wait("pod/postgres-0", "/spec/nodeName", elsewhere.as_str());
    test.wait("pod/postgres-0", "/status/containerStatuses/0/ready", true);
    assert_eq!(test.sh("postgres-0", "psql --tuples-only --command 'select sum(n) from kept'"), "50005000");
}

/// Runs a suspended Job to its end, and returns its pod.
fn run(test: &Test, job: &str) -> Value {
    test.patch(&format!("job/{job}"), json!({"spec": {"suspend": false}}));
    test.wait(&format!("job/{job}"), "/status/succeeded", 1);
    json_of(test.kubectl(&["get", "pods", &format!("--selector=job-name={job}")]))["items"][0].clone()
}

#[test]
fn the_pipelines_readers_go_to_their_data_which_is_promoted_demoted_and_copied_as_the_budget_allows() {
    let test = Test::beside_others("pipeline");
    let on_tier = |path: &str, tier: &str| {
        let blocks =
            test.wait_copies("pipeline", path, &format!("{path} on {tier}"), |c| c.len() == 1 && c[0]["tier"] == tier);
        text(&blocks[0][0]["node"])
    };
    let preferred = |pod: &Value| {
        items(&pod["spec"]["affinity"]["nodeAffinity"]["preferredDuringSchedulingIgnoredDuringExecution"])
    };
    let went_to = |pod: &Value, holder: &str| {
        let best = preferred(pod)
            .into_iter()
            .max_by_key(|term| term["weight"].as_u64())
            .expect("the pod was given a preference");
        assert_eq!(
            (text(&best["preference"]["matchFields"][0]["values"][0]), node_of(pod)),
            (holder.into(), holder.into())
        );
    };
    test.apply_example("pipeline");
    test.wait("lineagehint/pipeline", "/status/conditions/0/status", "True");
    test.wait("storagepool/tiered", "/status/conditions/0/status", "True");

    run(&test, "generate");
    let holder = on_tier("/raw/records", "SSD");
    went_to(&run(&test, "sort"), &holder);
    let holder = on_tier("/sorted/records", "SSD");
    went_to(&run(&test, "validate"), &holder);
    test.wait("lineagehint/pipeline", "/status/done", "3/3");
    on_tier("/raw/records", "HDD");
    on_tier("/sorted/records", "HDD");

    // A Job that no hint knows, with an annotation and a preference of its own.
    let own = json!({"weight": 1, "preference": {"matchExpressions": [{"key": "own", "operator": "Exists"}]}});
    let mut template = pod("report", "", "pipeline")["spec"].clone();
    template["affinity"] = json!({"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [own]}});
    template["containers"][0]["command"] = json!(["wc", "-l", "/data/raw/records"]);
    test.apply(&[json!({
        "apiVersion": "batch/v1", "kind": "Job", "spec": {"suspend": true, "template": {"spec": template}},
        "metadata": {"name": "report", "annotations": {"drover.dev/reads": "pipeline:/raw"}},
    })]);
    let holder = on_tier("/raw/records", "SSD");
    let report = run(&test, "report");
    went_to(&report, &holder);
    assert_eq!(preferred(&report)[0], own);

    let readers = [0, 1, 2].map(|k| pod(&format!("reader-{k}"), &NODES[k], "pipeline"));
    test.apply(&readers);
    for reader in &readers {
        test.sh(&name_of(reader), "for _ in 1 2 3; do cat /data/sorted/records > /dev/null; done");
    }
    test.patch("replicationbudget/scratch", json!({"spec": {"capacity": "1Gi"}}));
    test.wait_copies("pipeline", "/sorted/records", "extra copies", |copies| copies.len() > 1);
    test.wait("replicationbudget/scratch", "/status/volumes/0/name", format!("{}/pipeline", test.namespace));
    test.patch("replicationbudget/scratch", json!({"spec": {"capacity": 0}}));
    test.wait_copies("pipeline", "/sorted/records", "the extra copies to go", |copies| copies.len() == 1);
    test.wait("replicationbudget/scratch", "/status/spent", "0");
}
