//! Nodes lose power and disks, and Drover is installed again. These need the cluster that `e2e/cluster/kube` runs.

use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use drover_e2e::CommandExt;
use serde_json::json;

use crate::harness::*;
use crate::witness::Witness;

fn cluster_dir() -> String {
    env::var("DROVER_CLUSTER").expect("DROVER_CLUSTER names no cluster of ours: run `make test-kubernetes`")
}

fn kube(action: &str, node: &str, args: &[&str]) {
    let mut command = Command::new(repository().join("e2e/cluster/kube"));
    command.args([action, &cluster_dir(), node.trim_start_matches("node-")]).args(args).succeeds();
}

fn others(node: &str) -> [&'static str; 2] {
    NODES.iter().map(String::as_str).filter(|other| *other != node).collect::<Vec<_>>().try_into().unwrap()
}

fn lease_holder() -> Result<String, String> {
    attempt(system(&["get", "lease/drover-operator", "--template={{.spec.holderIdentity}}"]))
}

#[test]
fn the_leaders_node_dies_and_returns_with_its_etcd_member_wiped_and_then_another_is_cut_off() {
    let test = Test::alone("failover");
    let first = leader();
    let lost = node_of(&first);
    let standby = our_pods("operator").iter().map(node_of).find(|node| *node != lost).unwrap();
    let spared = others(&lost).into_iter().find(|node| *node != standby).unwrap();
    let mut witness = Witness::start(&test, spared);

    kube("stop", &lost, &[]);
    until("a new leader", lease_holder, |holder| *holder != name_of(&first));
    let pause = witness.goes_on("the leader's node lost power");
    assert!(pause < Duration::from_secs(15), "failover took {pause:?}");
    test.event("pvc/data", "VolumeDegraded");

    let state =
        fs::read_dir(format!("{}/{lost}/lib/drover", cluster_dir())).unwrap().map(|entry| entry.unwrap().path());
    let member = state.into_iter().find(|path| path.file_name().unwrap().to_string_lossy().starts_with("drover-etcd-"));
    fs::remove_dir_all(member.expect("the node has an etcd member")).unwrap();
    kube("start", &lost, &[]);
    // Until its kubelet reports, the node's pods still look as they did before.
    until(
        "its agent to restart",
        || Ok(our_pods("agent")),
        |agents| {
            agents
                .iter()
                .any(|pod| node_of(pod) == lost && pod["status"]["containerStatuses"][0]["lastState"] != json!({}))
        },
    );
    settle();
    test.event("pvc/data", "VolumeHealthy");
    witness.goes_on("the node came back");

    // Now etcd has a majority only if the wiped member is whole again. The old leader lives on, and must commit nothing.
    let second = leader();
    kube("cut", &standby, &[]);
    until("a new leader", lease_holder, |holder| *holder != name_of(&second));
    witness.goes_on("the next leader's node was cut off");
    kube("mend", &standby, &[]);
    settle();
    witness.goes_on("it was joined again");
    witness.finish(&standby);
}

fn uninstall() {
    helm(&["uninstall", "drover", "--wait", "--timeout=3m"]).succeeds();
    wait_for_no_pods();
}

fn wait_for_no_pods() {
    let pods = || attempt(system(&["get", "pods", "--selector=app.kubernetes.io/name=drover", "--output=name"]));
    until("Drover's pods to end", pods, String::is_empty);
}

fn restart_nodes(kubelet_dir: &str) {
    NODES.iter().for_each(|node| kube("stop", node, &[]));
    NODES.iter().for_each(|node| kube("start", node, &[kubelet_dir]));
}

#[test]
fn an_uninstall_keeps_the_data_for_a_plain_manifest_with_a_moved_kubelet_directory_to_adopt() {
    let test = Test::alone("adoption");
    test.apply(&[shared_claim("data"), pod("writer", &NODES[0], "data")]);
    let sum = test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=8 conv=fsync; md5sum < /data/file");
    test.delete(&["pod/writer"]);
    until(
        "every volume to be unmounted",
        || Ok(NODES.iter().filter(|node| has_mounts(node)).count()),
        |count| *count == 0,
    );
    uninstall();
    // As when the namespace is deleted too.
    system(&["delete", "pvc,secrets", "--selector=app.kubernetes.io/name=drover", "--timeout=1m"]).succeeds();

    restart_nodes("/var/lib/moved/kubelet");
    // `helm template` knows of no snapshot CRDs, so this is also the chart as a cluster without them gets it.
    let manifest = helm(&["template", "drover", "charts/drover", "--set=kubeletDir=/var/lib/moved/kubelet"]).succeeds();
    assert!(!manifest.contains("kind: VolumeSnapshotClass"));
    let applied = kubectl(&["apply", "--server-side", "--filename=-"]).feed(manifest.as_bytes());
    assert!(applied.status.success(), "{applied:?}");
    test.apply(&[pod("reader", &NODES[1], "data")]);
    assert_eq!(test.sh("reader", "md5sum < /data/file"), sum);
    test.delete(&["pod/reader"]);

    system(&[
        "delete",
        "daemonsets",
        "--selector=app.kubernetes.io/name=drover",
        "--cascade=foreground",
        "--timeout=3m",
    ])
    .succeeds();
    restart_nodes("/var/lib/kubelet");
    helm(&["install", "drover", "charts/drover", "--take-ownership", "--force-conflicts"]).succeeds();
}

fn has_mounts(node: &str) -> bool {
    let mut command = Command::new(repository().join("e2e/cluster/kube"));
    command
        .args(["on", &cluster_dir(), node.trim_start_matches("node-"), "cat", "/proc/mounts"])
        .succeeds()
        .contains("fuse.drover")
}
