//! Nodes lose power and disks, and Drover is installed again. These need the cluster that `e2e/cluster/kube` runs.

use std::time::Duration;
use std::{env, fs, thread};

use drover_e2e::CommandExt;
use serde_json::json;

use crate::harness::*;
use crate::machines::{cluster_dir, kube};
use crate::witness::Witness;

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

    // For over twice as long as a Lease lasts.
    kube("cut", "0", &[]);
    thread::sleep(Duration::from_secs(14));
    kube("mend", "0", &[]);
    assert!(witness.goes_on("the API server was away") < Duration::from_secs(7), "volumes need no API server");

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

/// The kubelet unmounts a volume some time after its last pod has gone, and needs Drover for that.
fn uninstall() {
    let mounted = |node: &String| kube("on", node, &["cat", "/proc/mounts"]).contains("/globalmount fuse.drover");
    until("every volume to be unmounted", || Ok(NODES.iter().any(mounted)), |any| !any);
    helm(&["uninstall", "drover", "--wait", "--timeout=3m"]).succeeds();
}

fn wait_for_no_pods() {
    let pods = || attempt(system(&["get", "pods", "--selector=app.kubernetes.io/name=drover", "--output=name"]));
    until("Drover's pods to end", pods, String::is_empty);
}

fn restart_nodes(kubelet_dir: &str) {
    for action in ["stop", "start"] {
        for node in NODES.iter() {
            kube(action, node, &[kubelet_dir]);
        }
    }
}

#[test]
fn an_uninstall_keeps_the_data_for_a_plain_manifest_with_a_moved_kubelet_directory_to_adopt() {
    let test = Test::alone("adoption");
    test.apply(&[shared_claim("data"), pod("writer", &NODES[0], "data")]);
    let sum = test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=8 conv=fsync; md5sum < /data/file");
    test.delete(&["pod/writer"]);
    uninstall();
    wait_for_no_pods();
    // As when the namespace is deleted too.
    system(&["delete", "pvc,secrets", "--selector=app.kubernetes.io/name=drover", "--timeout=1m"]).succeeds();

    restart_nodes("/var/lib/moved/kubelet");
    let manifest = helm(&["template", "drover", "charts/drover", "--set=kubeletDir=/var/lib/moved/kubelet"]).succeeds();
    assert!(!manifest.contains("kind: VolumeSnapshotClass"));
    // Fields that a second manager owned would stand in the way of later tests' upgrades.
    let applied =
        kubectl(&["apply", "--server-side", "--field-manager=helm", "--filename=-"]).feed(manifest.as_bytes());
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

/// Removes Drover as the manual says, data and all.
fn remove() {
    uninstall();
    // kubectl may remember the kinds from before the install, and does not ask again for a category.
    kubectl(&["api-resources"]).succeeds();
    let ours = "--selector=app.kubernetes.io/name=drover";
    system(&["delete", "sts,svc,sa,sc,drover,secrets,configmaps,leases,pvc,pv", ours, "--timeout=2m"]).succeeds();
    wait_for_no_pods();
    NODES.iter().for_each(|node| fs::remove_dir_all(format!("{}/{node}/lib/drover", cluster_dir())).unwrap());
}

fn install(values: &[&str]) {
    helm(&["install", "drover", "charts/drover", "--wait", "--timeout=5m"]).args(values).succeeds();
}

#[test]
fn a_single_node_install_needs_no_snapshot_crds_and_an_etcd_that_is_not_the_charts_serves_as_well() {
    let test = Test::alone("single");
    wait_for_no_volumes();
    let (node, rest) = (NODES[0].as_str(), others(&NODES[0]));
    // With this taint on the others, it is a cluster of one to every pod.
    kubectl(&["taint", "nodes"]).args(rest).arg("test.drover.dev/absent:NoSchedule").succeeds();
    remove();
    let snapshot_crds = format!("--filename={}/snapshot-crds.yaml", env::var("KUBE_BIN").unwrap());
    kubectl(&["delete", "--timeout=2m", &snapshot_crds]).succeeds();
    until("the snapshot API to go", || attempt(kubectl(&["api-versions"])), |all| !all.contains("snapshot."));
    install(&["--set=singleNode=true"]);
    test.apply(&[shared_claim("data"), pod("writer", node, "data")]);
    test.sh("writer", "echo alone > /data/file; sync /data/file");
    test.wait("storagepolicy/default", "/status/conditions/0/reason", "Degraded");

    // The upgrade below finds the CRDs, and offers snapshots from then on.
    kubectl(&["create", &snapshot_crds]).succeeds();
    until(
        "the snapshot API",
        || attempt(kubectl(&["get", "volumesnapshotclasses", "--output=name"])),
        String::is_empty,
    );

    // Helm lets go of the member, which then stands for an administrator's own etcd.
    system(&["annotate", "sts,svc,sa,sc", "drover-etcd", "helm.sh/resource-policy=keep"]).succeeds();
    let endpoint = format!("https://drover-etcd-0.drover-etcd.{}.svc:2379", *SYSTEM);
    upgrade(&format!("etcd.external.endpoints={{{endpoint}}},etcd.external.tlsSecret=drover-etcd-tls"));
    kubectl(&["get", "volumesnapshotclass/drover"]).succeeds();
    assert!(!leader()["spec"]["containers"][0]["args"].to_string().contains("--etcd-bundled"));
    assert_eq!(test.sh("writer", "cp /data/file /data/copy; sync /data/copy; cat /data/copy"), "alone");

    test.delete(&["pod/writer", "pvc/data"]);
    wait_for_no_volumes();
    kubectl(&["taint", "nodes"]).args(rest).arg("test.drover.dev/absent-").succeeds();
    remove();
    install(&[]);
}

#[test]
fn a_read_write_once_claim_leaves_a_node_that_is_cut_off_and_what_that_writes_later_never_arrives() {
    let test = Test::alone("fence");
    let cut = others(&node_of(&leader()))[0];
    let mut old = pod("old", cut, "data");
    let script = "for _ in $(seq 600); do echo old > /data/owner; sync /data/owner; sleep 0.5; done";
    old["spec"]["containers"][0]["command"] = json!(["sh", "-c", script]);
    test.apply(&[claim("data", "ReadWriteOnce"), old]);
    until("the first pod to write", || attempt(test.exec("old", "cat /data/owner")), |owner| owner == "old\n");

    kube("cut", cut, &[]);
    test.delete(&["pod/old", "--force"]);
    test.apply(&[pod("new", others(cut)[0], "data")]);
    test.sh("new", "echo new > /data/owner; sync /data/owner");
    kube("mend", cut, &[]);
    let is_mounted = || Ok(kube("on", cut, &["cat", "/proc/mounts"]).contains("/globalmount fuse.drover"));
    until("its node to let go", is_mounted, |is_mounted| !is_mounted);
    assert_eq!(test.sh("new", "ls /data; cat /data/owner"), "owner\nnew");
}

#[test]
fn a_new_pod_gets_a_volume_whose_mount_died_and_was_not_made_again() {
    let test = Test::beside_others("remount");
    test.apply(&[shared_claim("data"), pod("first", &NODES[1], "data")]);
    test.sh("first", "echo kept > /data/file; sync /data/file");
    let name = text(&test.get("pvc/data")["spec"]["volumeName"]);
    // As an attempt to replace a dead mount leaves it, if that fails after it has taken the old one away.
    let script = r#"cd /var/lib/kubelet/plugins/kubernetes.io/csi/csi.drover.dev
        staged=$(dirname "$(grep -l "$0" */vol_data.json)")/globalmount
        umount --force --no-canonicalize "$PWD/$staged" || umount --lazy --no-canonicalize "$PWD/$staged""#;
    let handle = text(&test.get(&format!("pv/{name}"))["spec"]["csi"]["volumeHandle"]);
    kube("on", &NODES[1], &["sh", "-ec", script, &format!("\"{handle}\"")]);
    test.exec("first", "ls /data").fails();
    test.apply(&[pod("second", &NODES[1], "data")]);
    assert_eq!(test.sh("second", "cat /data/file"), "kept");
}
