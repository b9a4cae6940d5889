//! Every node is replaced under a writer. It leaves other nodes than it found, so it is the last test on its cluster.

use std::path::Path;
use std::thread;

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;
use crate::machines::{cluster_dir, kube, terminate};
use crate::witness::Witness;

const SPOT: &str = "node-4";

fn add(nodes: &[&str]) {
    thread::scope(|scope| nodes.iter().for_each(|node| _ = scope.spawn(|| kube("add", node, &[]))));
}

/// Drains the nodes at once, and ends each as soon as its drain lets it go.
fn remove(test: &Test, leaving: &[&str], staying: [&str; 3]) {
    let placement =
        eventually("the file", || try_json(drover(&["where", &format!("{}/data", test.namespace), "/file"])));
    let blocks: Vec<_> = items(&placement["blocks"]).iter().map(|block| text(&block["id"])).collect();
    assert!(!blocks.is_empty());
    let remove = |node: &str| {
        kubectl(&["drain", node, "--ignore-daemonsets", "--delete-emptydir-data", "--timeout=6m"]).succeeds();
        // The disks are asked, as the drain may have evicted the operator that knew.
        for block in &blocks {
            let holds =
                |it: &&str| Path::new(&format!("{}/{it}/lib/drover/data/blocks/{block}", cluster_dir())).exists();
            assert!(staying.into_iter().filter(holds).count() >= 2, "{node} was let go before {block} was safe");
        }
        terminate(node);
    };
    thread::scope(|scope| leaving.iter().for_each(|node| _ = scope.spawn(|| remove(node))));
}

fn wait_for_members(test: &Test, nodes: [&str; 3]) {
    let homes = || {
        let mut homes: Vec<_> = our_pods("etcd").iter().map(|pod| pod["spec"]["nodeName"].to_string()).collect();
        homes.sort();
        Ok(homes.join(" ").replace('"', ""))
    };
    until("etcd's members to move", homes, |homes| *homes == nodes.join(" "));
    settle();
    let is_on = |copies: &[Value], node: &str| copies.iter().any(|copy| copy["node"] == node);
    test.wait_copies("data", "/file", "all copies", |copies| nodes.iter().all(|node| is_on(copies, node)));
}

#[test]
#[ignore = "replaces the cluster's nodes: make test-kubernetes"]
fn nodes_are_replaced_one_by_one_and_in_a_surge_and_a_backup_outlives_two_that_are_deleted() {
    let test = Test::alone("replacement");
    let marks = ["--node-labels=karpenter.sh/capacity-type=spot", "--register-with-taints=nvidia.com/gpu=a:NoSchedule"];
    kube("add", SPOT, &marks);
    let on_spot =
        |pod: Value| merged(pod, json!({"spec": {"tolerations": [{"key": "nvidia.com/gpu", "operator": "Exists"}]}}));
    let mut witness = Witness::start_as(&test, on_spot(bare_pod("witness", SPOT)));
    test.apply(&[on_spot(pod("user", SPOT, "data"))]);
    let sum = test.sh("user", "dd if=/dev/urandom of=/data/file bs=1M count=24 conv=fsync; md5sum < /data/file");
    wait_for_members(&test, ["node-1", "node-2", "node-3"]);
    assert!(our_pods("drain-guard").iter().all(|guard| node_of(guard) != SPOT), "nothing depends on a spot node");

    add(&["node-5"]);
    kubectl(&["taint", "node", "node-1", "karpenter.sh/disrupted:NoSchedule"]).succeeds();
    // The taint alone moves its data and its member.
    wait_for_members(&test, ["node-2", "node-3", "node-5"]);
    remove(&test, &["node-1"], ["node-2", "node-3", "node-5"]);
    witness.goes_on("one node was replaced");

    // The drains begin before there is anywhere to go.
    thread::scope(|scope| {
        scope.spawn(|| remove(&test, &["node-2", "node-3", "node-5"], ["node-6", "node-7", "node-8"]));
        let waiting = || Ok(our_pods("operator").iter().filter(|pod| pod["spec"]["nodeName"].is_null()).count());
        until("an operator to be evicted", waiting, |&waiting| waiting > 0);
        witness.goes_on("all nodes were cordoned");
        assert_eq!(waiting(), Ok(1), "the operator that takes over stays");
        add(&["node-6", "node-7", "node-8"]);
    });
    wait_for_members(&test, ["node-6", "node-7", "node-8"]);
    witness.goes_on("all three were replaced at once");
    witness.finish("node-6");
    test.delete(&["pod/user", "pod/checker"]);

    let dir = tempfile::tempdir().unwrap();
    let backup = dir.path().join("catalog").to_str().unwrap().to_owned();
    drover(&["catalog", "backup", &backup]).succeeds();
    // The second goes when the first one's member has been given up, and cannot yet have joined anywhere.
    terminate("node-6");
    until("a member to be moved", || attempt(kubectl(&["get", "pv", "--output=json"])), |all| !all.contains("node-6"));
    ["node-7", SPOT].into_iter().for_each(terminate);
    add(&["node-10", "node-9"]);
    system(&["delete", "configmap/drover-etcd-founded"]).succeeds();
    settle();
    drover(&["catalog", "restore", &backup]).succeeds();
    test.apply(&[pod("reader", "node-9", "data")]);
    assert_eq!(test.sh("reader", "md5sum < /data/file"), sum);
    wait_for_members(&test, ["node-10", "node-8", "node-9"]);
}
