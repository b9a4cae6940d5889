//! Lineage that is learned from Jobs which carry nothing of Drover's.

use serde_json::{Value, json};

use crate::harness::*;

const BYTES: u64 = 4 << 20;

/// In whole files. A read that shares a piece with the one before finds its first bytes in the cache.
fn files_read(step: &Value) -> [u64; 2] {
    ["readBytes", "remoteBytes"].map(|field| (step[field].as_u64().unwrap() + BYTES / 2) / BYTES)
}

fn steps(test: &Test) -> Result<Vec<Value>, String> {
    Ok(items(&try_json(drover(&["lineage", &test.namespace]))?))
}

/// Runs a day's Job of a step, on `node` if there is one, until it has been learned. Gives its pod and the step.
fn run(test: &Test, (step, day): (&str, u64), node: Option<&str>, script: &str) -> (Value, Value) {
    let name = format!("{step}-2027-01-0{day}");
    let mut template = pod(step, node.unwrap_or_default(), "data")["spec"].clone();
    template["containers"][0]["command"] = json!(["sh", "-ec", script.replace("DAY", &format!("2027-01-0{day}"))]);
    if node.is_none() {
        template["affinity"].take();
    }
    let spec = json!({"template": {"spec": template}});
    test.apply(&[json!({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": name}, "spec": spec})]);
    test.wait(&format!("job/{name}"), "/status/succeeded", 1);
    let learned = eventually(&format!("{name} to be learned"), || {
        let all = steps(test)?;
        all.iter().find(|it| it["name"] == step && it["runs"] == day).cloned().ok_or(format!("{all:?}"))
    });
    (json_of(test.kubectl(&["get", "pods", &format!("--selector=job-name={name}")]))["items"][0].take(), learned)
}

#[test]
fn the_third_run_of_plain_jobs_reads_locally_and_a_free_pod_is_drawn_to_its_input() {
    let test = Test::beside_others("learned");
    let policy = test.resource("StoragePolicy", json!({"replicas": 1, "syncReplicas": 1, "minFailureDomains": 1}));
    test.apply(&[policy, with_policy(shared_claim("data"), &test.namespace)]);
    let write =
        format!("mkdir -p /data/raw/DAY; head -c {BYTES} /dev/urandom > /data/raw/DAY/part; sync /data/raw/DAY/part");
    let read = "cat /data/raw/DAY/part > /dev/null";
    let mut totals = Vec::new();
    for day in 1..=3 {
        run(&test, ("ingest", day), Some(&NODES[0]), &write);
        let (_, clean) = run(&test, ("clean", day), Some(&NODES[1]), read);
        assert_eq!(clean["follows"], json!(["ingest"]));
        totals.push(files_read(&clean));
    }
    assert_eq!(totals, [[1, 1], [2, 2], [3, 2]], "the days' reads, and how many of them were remote");

    run(&test, ("ingest", 4), Some(&NODES[0]), &write);
    test.wait_copies("data", "/raw/2027-01-04/part", "it to be on the reader's node", |copies| {
        copies
            .iter()
            .any(|copy| copy["node"] == NODES[1] && text(&copy["reason"]).contains("moved ahead of step clean"))
    });
    let (pod, clean) = run(&test, ("clean", 4), None, read);
    assert!(pod["spec"]["affinity"]["nodeAffinity"].is_object() && node_of(&pod) != NODES[2], "{}", pod["spec"]);
    assert_eq!((&clean["reads"][0]["path"], files_read(&clean)[1]), (&json!("/raw/*"), 2));
}
