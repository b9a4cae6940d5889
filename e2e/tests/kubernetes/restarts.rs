//! Drover's own pods come and go, and applications see no error.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;
use crate::witness::Witness;

const COMPONENTS: [&str; 5] = ["operator", "agent", "csi-node", "csi-controller", "etcd"];

fn uids(component: &str) -> Vec<Value> {
    our_pods(component).iter().map(|pod| pod["metadata"]["uid"].clone()).collect()
}

#[test]
fn deleting_each_of_our_pods_and_an_upgrade_give_a_writer_no_error() {
    let test = Test::alone("restarts");
    let mut witness = Witness::start(&test, &NODES[0]);
    for pod in COMPONENTS.into_iter().flat_map(our_pods) {
        system(&["delete", "pod", &name_of(&pod), "--timeout=2m"]).succeeds();
        settle();
        witness.goes_on(&format!("deleting {} on {}", name_of(&pod), node_of(&pod)));
    }

    // The upgrade must put back what an older release's CRD would lack.
    let definition = "crd/storagepolicies.storage.drover.dev";
    let older = json!([{"op": "remove", "path": "/spec/names/categories"}]).to_string();
    kubectl(&["patch", definition, "--type=json", "--patch", &older]).succeeds();
    test.patch("storagepolicy/safe", json!({"spec": {"flowWeight": 7}}));
    let before = COMPONENTS.map(uids).concat();
    upgrade(&format!(
        "logLevel=info\\,{}=debug,policies.safe.minFailureDomains=3,networkPolicy.enabled=true",
        test.namespace
    ));
    settle();
    assert!(COMPONENTS.map(uids).concat().iter().all(|uid| !before.contains(uid)), "every pod was replaced");
    witness.goes_on("helm upgrade");
    witness.finish(&NODES[1]);

    assert_eq!(test.get(definition)["spec"]["names"]["categories"], json!(["drover"]));
    let safe = test.wait("storagepolicy/safe", "/spec/minFailureDomains", 3);
    assert_eq!(safe["spec"]["flowWeight"], 7, "an edit made with kubectl outlives the upgrade");
    test.patch("storagepolicy/safe", json!({"spec": {"flowWeight": 1}}));
}

#[test]
fn a_pod_that_is_deleted_as_it_starts_ends_well_within_its_grace_period() {
    let _test = Test::alone("starting");
    let selector = "--selector=app.kubernetes.io/name=drover,app.kubernetes.io/component in (agent,csi-node)";
    // Each round deletes the pods that took the last round's place.
    for pause_ms in [0, 300, 600, 0] {
        system(&["delete", "pods", selector, "--timeout=2m"]).succeeds();
        thread::sleep(Duration::from_millis(pause_ms));
    }
    // Few of those signals come before their handler, so what makes them count is checked too.
    settle();
    for pod in ["agent", "csi-node"].into_iter().flat_map(our_pods) {
        let is_not_first = pod["spec"]["shareProcessNamespace"] == true || pod["spec"]["hostPID"] == true;
        assert!(is_not_first, "{}", name_of(&pod));
    }
}

/// The certificate that a pod shows on a port, in PEM with no line breaks.
fn served(pod: &Value, port: u16) -> Result<String, String> {
    let mut forward = system(&["port-forward", &name_of(pod), &format!(":{port}")]);
    let mut forward = forward.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(forward.stdout.take().unwrap()).lines();
    let address = lines.next().and_then(|line| Some(line.ok()?.split_whitespace().nth(2)?.to_owned()));
    let shown = address
        .map(|address| Command::new("timeout").args(["10", "openssl", "s_client", "-connect", &address]).feed(b""));
    forward.kill().and_then(|()| forward.wait()).unwrap();
    Ok(String::from_utf8_lossy(&shown.ok_or("the port was not forwarded")?.stdout).replace('\n', ""))
}

#[test]
fn certificates_are_renewed_with_no_restart() {
    let test = Test::alone("renewal");
    let stored = |secret: &str| {
        let template = r#"--template={{index .data "tls.crt" | base64decode}}"#;
        Ok(attempt(system(&["get", "secret", secret, template]))?.replace('\n', ""))
    };
    let holders = [("agent", "drover-agent-tls", 7410), ("etcd", "drover-etcd-tls", 2379)];
    let before = holders.map(|(component, secret, _)| (our_pods(component).remove(0), stored(secret).unwrap()));
    // A shorter lifetime makes them due at once.
    upgrade("certificateLifetime=1h");
    for ((component, secret, port), (pod, old)) in holders.into_iter().zip(before) {
        let new = until("a new certificate", || stored(secret), |new| *new != old);
        eventually(&format!("the {component} to show it"), || {
            served(&pod, port)?.contains(&new).then_some(()).ok_or("the old one".into())
        });
        assert_eq!(our_pods(component)[0]["status"]["containerStatuses"], pod["status"]["containerStatuses"]);
    }
    test.apply(&[shared_claim("data"), pod("writer", &NODES[0], "data")]);
    test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=1 conv=fsync");
    upgrade("certificateLifetime=8760h");
}

#[test]
fn kubectl_drain_waits_for_the_only_copy_to_move_and_says_why() {
    let test = Test::alone("drain");
    // A node cannot be emptied while another test's volume asks for all three.
    wait_for_no_volumes();
    let node = NODES[2].as_str();
    let single = test.resource("StoragePolicy", json!({"replicas": 1, "syncReplicas": 1, "budget": ""}));
    test.apply(&[single, with_policy(shared_claim("data"), &test.namespace), pod("writer", node, "data")]);
    let sum = test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=8 conv=fsync; md5sum < /data/file");
    test.wait_copies("data", "/file", "one copy, on the writer's node", |copies| {
        copies.len() == 1 && copies[0]["node"] == node
    });
    until("a guard", || Ok(our_pods("drain-guard")), |guards| guards.iter().any(|guard| node_of(guard) == node));

    // Only pods of Drover's own are drained, so that the test can run on a cluster with others.
    let ours = "--pod-selector=app.kubernetes.io/name=drover";
    let drain =
        |timeout: &str| kubectl(&["drain", node, "--ignore-daemonsets", "--delete-emptydir-data", ours, timeout]);
    let said = || Ok(attempt(drain("--timeout=3s")).expect_err("the drain did not wait"));
    until("the drain to say why it waits", said, |said| said.contains(&format!("{node} holds the only copy")));

    thread::scope(|scope| {
        scope.spawn(|| drain("--timeout=6m").succeeds());
        // The drain may evict the leading operator, and a command that begins just then finds no leader.
        scope.spawn(|| eventually("the node to be drained", || attempt(drover(&["node", "drain", node]))));
    });
    test.wait_copies("data", "/file", "a copy elsewhere", |copies| copies.iter().any(|copy| copy["node"] != node));
    kubectl(&["uncordon", node]).succeeds();
    eventually("the node to take copies again", || attempt(drover(&["node", "undrain", node])));
    test.apply(&[pod("reader", &NODES[0], "data")]);
    assert_eq!(test.sh("reader", "md5sum < /data/file"), sum);
}

#[test]
fn the_catalog_goes_back_to_a_backup_through_the_kubeconfig() {
    let test = Test::alone("restore");
    // A volume that went between the backup and the restore would come back with no claim, and stay for good.
    wait_for_no_volumes();
    let dir = tempfile::tempdir().unwrap();
    let backup = dir.path().join("catalog").to_str().unwrap().to_owned();
    test.apply(&[shared_claim("data"), pod("writer", &NODES[0], "data")]);
    test.sh("writer", "echo before > /data/before; sync /data/before");
    drover(&["catalog", "backup", &backup]).succeeds();
    test.sh("writer", "echo after > /data/after; sync /data/after");
    test.delete(&["pod/writer"]);

    drover(&["catalog", "restore", "--force", &backup]).succeeds();
    test.apply(&[pod("reader", &NODES[1], "data")]);
    assert_eq!(test.sh("reader", "cat /data/*"), "before");
}
