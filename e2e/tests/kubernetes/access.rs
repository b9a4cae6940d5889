//! Who may write a claim: its access modes, and a pod's `fsGroup` and user namespace.

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;

fn claim_of(name: &str, [first, second]: [&str; 2]) -> Value {
    merged(claim(name, first), json!({"spec": {"accessModes": [second]}}))
}

fn wait_refused(test: &Test, pod: &str, holder: &str) {
    let said = || Ok(test.event(&format!("pod/{pod}"), "FailedMount"));
    until("the pod to be told why it waits", said, |said| said.contains(&format!("is in use on {holder}")));
    assert_eq!(test.get(&format!("pod/{pod}"))["status"]["phase"], "Pending");
}

#[test]
fn read_write_once_is_any_pods_of_one_node_and_then_of_the_next() {
    let test = Test::beside_others("one-node");
    test.apply(&[claim("data", "ReadWriteOnce"), pod("first", &NODES[0], "data"), pod("beside", &NODES[0], "data")]);
    test.try_apply(&[pod("other", &NODES[1], "data")]).unwrap();
    wait_refused(&test, "other", &NODES[0]);
    test.sh("first", "echo first >> /data/log");
    test.delete(&["pod/first"]);
    test.sh("beside", "echo beside >> /data/log");
    assert_eq!(test.get("pod/other")["status"]["phase"], "Pending");

    test.delete(&["pod/beside"]);
    test.wait("pod/other", "/status/phase", "Running");
    assert_eq!(test.sh("other", "echo other >> /data/log; cat /data/log"), "first\nbeside\nother");
}

#[test]
fn a_claim_gives_what_its_access_modes_give_together() {
    let test = Test::beside_others("together");
    let both = |name: &str, node: &str, read_only: bool| {
        let once = merged(from_claim("once"), json!({"persistentVolumeClaim": {"readOnly": read_only}}));
        mounting(pod(name, node, "many"), "once", once, json!({}))
    };
    test.apply(&[
        claim_of("many", ["ReadOnlyMany", "ReadWriteMany"]),
        claim_of("once", ["ReadOnlyMany", "ReadWriteOnce"]),
        both("writer", &NODES[0], false),
        both("reader", &NODES[1], true),
    ]);
    test.sh("writer", "echo a >> /data/log; echo b > /once/file");
    assert_eq!(test.sh("reader", "cat /once/file >> /data/log; cat /data/log"), "a\nb");
    assert!(test.exec("reader", "touch /once/file").fails().contains("Read-only file system"));
    test.try_apply(&[both("rival", &NODES[2], false)]).unwrap();
    wait_refused(&test, "rival", &NODES[0]);
}

#[test]
fn a_pods_fs_group_gets_the_files_as_its_change_policy_says() {
    let test = Test::beside_others("group");
    let start = |name: &str, node: usize, group: u32, policy: &str| {
        let security = json!({"runAsUser": group + 1, "fsGroup": group, "fsGroupChangePolicy": policy});
        test.apply(&[merged(pod(name, &NODES[node], "data"), json!({"spec": {"securityContext": security}}))]);
    };
    let groups = |pod: &str| test.sh(pod, "cd /data; stat -c '%g %a' dir dir/file");
    test.apply(&[shared_claim("data"), pod("root", &NODES[0], "data")]);
    test.sh("root", "umask 077; mkdir /data/dir; echo old > /data/dir/file");

    start("first", 1, 2000, "OnRootMismatch");
    assert_eq!(test.sh("first", "echo new >> /data/dir/file; cat /data/dir/file"), "old\nnew");
    assert_eq!([groups("first"), groups("root")], ["2000 2770\n2000 660"; 2]);

    test.sh("root", "chgrp 5 /data/dir/file; chmod 600 /data/dir/file");
    start("trusting", 2, 2000, "OnRootMismatch");
    assert_eq!(groups("trusting"), "2000 2770\n5 600");
    start("thorough", 2, 2000, "Always");
    assert_eq!(groups("thorough"), "2000 2770\n2000 660");
    start("next", 0, 3000, "Always");
    assert_eq!(groups("next"), "3000 2770\n3000 660");
}

#[test]
fn a_pod_with_its_own_user_namespace_mounts_and_its_files_have_the_owners_that_it_sees() {
    let test = Test::beside_others("userns");
    let mapped = merged(pod("mapped", &NODES[2], "data"), json!({"spec": {"hostUsers": false}}));
    test.apply(&[shared_claim("data"), mapped, pod("plain", &NODES[0], "data")]);
    assert_ne!(test.sh("mapped", "cat /proc/self/uid_map"), test.sh("plain", "cat /proc/self/uid_map"));
    test.sh("mapped", "cd /data; touch root user; chown 1000:1001 user");
    for pod in ["mapped", "plain"] {
        assert_eq!(test.sh(pod, "cd /data; stat -c %u:%g root user"), "0:0\n1000:1001");
    }
}
