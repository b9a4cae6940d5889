//! What a claim gives to pods.

use drover_e2e::{CommandExt, GIB, MIB};
use serde_json::{Value, json};

use crate::harness::*;

/// What each node's device of the test's own pool takes on its disk, as a pod there sees it.
fn disk_use(test: &Test) -> Result<u64, String> {
    let kib =
        |pod: &str| Ok::<u64, String>(attempt(test.exec(pod, "du -sk /device | cut -f1"))?.trim().parse().unwrap());
    Ok((kib("on-0")? + kib("on-1")? + kib("on-2")?) << 10)
}

#[test]
fn a_tree_reads_back_on_another_node_and_its_copies_follow_the_policy_and_outlive_the_claim_in_the_trash() {
    let test = Test::alone("tree");
    let (name, device) = (&test.namespace, format!("/var/lib/drover/{}", test.namespace));
    let host = |path: &str| json!({"hostPath": {"path": path, "type": "DirectoryOrCreate"}});
    let observer = |k: usize| mounting(bare_pod(&format!("on-{k}"), &NODES[k]), "device", host(&device), json!({}));
    test.apply(&[
        test.resource("StoragePool", json!({"devices": [{"path": device}]})),
        test.resource("StoragePolicy", json!({"pool": name, "replicas": 2, "budget": ""})),
        with_policy(shared_claim("data"), name),
        mounting(pod("writer", &NODES[0], "data"), "usr-of-host", host("/usr"), json!({"readOnly": true})),
        pod("reader", &NODES[1], "data"),
        observer(0),
        observer(1),
        observer(2),
    ]);
    assert_eq!(test.sh("reader", "ls -A /data"), "", "a new volume is empty");

    let expected = test.sh(
        "writer",
        "cd /usr-of-host; files=$(find include share -type f -size -200k | grep -v '[^-+./_[:alnum:]]' | head -3000)
         mkdir /data/tree; tar c $files | tar x -C /data/tree; md5sum $files | sort",
    );
    assert_eq!(expected.lines().count(), 3000, "the node's /usr has too few files");
    // BusyBox's tee writes in scraps, which would take a development build minutes.
    let big = test.sh(
        "writer",
        "mkfifo /tmp/big; dd if=/tmp/big of=/data/big bs=1M iflag=fullblock &
         dd if=/dev/urandom bs=1M count=1024 iflag=fullblock | tee /tmp/big | md5sum; wait $!",
    );
    assert!(test.sh("reader", "cd /data/tree; md5sum $(find * -type f) | sort") == expected);
    assert_eq!(test.sh("reader", "md5sum < /data/big; stat -c %s /data/big"), format!("{big}\n{GIB}"));

    let policy = format!("storagepolicy/{name}");
    for replicas in [2, 3, 2] {
        test.patch(&policy, json!({"spec": {"replicas": replicas}}));
        test.wait_copies("data", "/big", "the policy's copies", |copies| copies.len() as u64 == replicas);
        until("the disks to hold as many", || disk_use(&test), |used| used / GIB == replicas);
    }
    test.wait(&policy, "/status/observedGeneration", 3);

    let claim = format!("{name}/data");
    let is_trashed = |listed: &Value| items(listed).iter().any(|volume| volume["claim"]["namespace"] == **name);
    let wait_trashed = || until("the volume to be in the trash", || try_json(drover(&["trash", "list"])), is_trashed);
    test.delete(&["pod/writer", "pod/reader", "pvc/data"]);
    wait_trashed();
    drover(&["volume", "undelete", &claim]).succeeds();
    test.apply(&[pod("reader", &NODES[2], "data")]);
    assert!(test.sh("reader", "cd /data/tree; md5sum $(find * -type f) | sort") == expected);
    assert_eq!(test.get("pvc/data")["metadata"]["annotations"]["drover.dev/policy"], **name);

    test.delete(&["pod/reader", "pvc/data"]);
    wait_trashed();
    drover(&["trash", "empty", &claim]).succeeds();
    until("the disks to be free", || disk_use(&test), |used| *used < 8 * MIB);
}

#[test]
fn read_only_claims_and_mounts_refuse_writes_and_a_subpath_shows_one_directory() {
    let test = Test::beside_others("modes");
    let class = json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": test.namespace},
        "provisioner": "csi.drover.dev", "mountOptions": ["noexec"], "volumeBindingMode": "WaitForFirstConsumer",
    });
    let guarded = merged(claim("guarded", "ReadWriteOnce"), json!({"spec": {"storageClassName": test.namespace}}));
    let mut reader = mounting(bare_pod("reader", &NODES[1]), "part", from_claim("data"), json!({"subPath": "a b"}));
    reader = mounting(reader, "many", from_claim("many"), json!({}));
    reader = mounting(reader, "guarded", from_claim("guarded"), json!({}));
    let read_only = merged(from_claim("data"), json!({"persistentVolumeClaim": {"readOnly": true}}));
    let viewer = mounting(bare_pod("viewer", &NODES[0]), "data", read_only, json!({}));
    test.apply(&[
        class,
        guarded,
        shared_claim("data"),
        claim("many", "ReadOnlyMany"),
        pod("writer", &NODES[0], "data"),
        reader,
        viewer,
    ]);

    test.sh("writer", "echo inside > '/data/a b/file'; echo outside > /data/other");
    assert_eq!(test.sh("reader", "ls /part; cat /part/file"), "file\ninside");
    assert_eq!(test.sh("viewer", "cat /data/other"), "outside");
    for (pod, path) in [("viewer", "/data/new"), ("reader", "/many/new")] {
        assert!(test.exec(pod, &format!("touch {path}")).fails().contains("Read-only file system"), "{path}");
    }
    test.sh("reader", "cp /bin/busybox /guarded/true");
    assert!(test.exec("reader", "/guarded/true").fails().contains("Permission denied"));

    test.sh("writer", "rm -r '/data/a b'");
    test.delete(&["pod/reader"]);
}

#[test]
fn a_read_write_once_pod_claim_serves_one_pod_at_a_time_and_fs_group_lets_it_write() {
    let test = Test::beside_others("once");
    let user = |name: &str, node: &str| {
        merged(pod(name, node, "data"), json!({"spec": {"securityContext": {"runAsUser": 1000, "fsGroup": 2000}}}))
    };
    test.apply(&[claim("data", "ReadWriteOncePod"), user("first", &NODES[1])]);
    assert_eq!(test.sh("first", "echo mine > /data/file; stat -c %u:%g /data/file"), "1000:2000");
    let before = test.sh("first", "chmod 600 /data/file; stat -c '%a %z' /data/file");

    test.try_apply(&[user("second", &NODES[2])]).unwrap();
    assert!(test.event("pod/second", "FailedScheduling").contains("ReadWriteOncePod"));
    test.delete(&["pod/first"]);
    test.wait("pod/second", "/status/phase", "Running");
    // A walk for fsGroup would have opened the file to the group.
    assert_eq!(test.sh("second", "cat /data/file; stat -c '%a %z' /data/file"), format!("mine\n{before}"));
}

#[test]
fn df_the_kubelet_and_enospc_agree_with_the_claim_and_it_grows_while_in_use() {
    let test = Test::beside_others("size");
    let sized = |size: &str| json!({"spec": {"resources": {"requests": {"storage": size}}}});
    test.apply(&[merged(shared_claim("data"), sized("16Mi")), pod("writer", &NODES[2], "data")]);
    let total = || attempt(test.exec("writer", "echo $(( $(stat -f -c '%b * %S' /data) ))"));
    assert_eq!(total().unwrap().trim(), (16 * MIB).to_string());
    let fill = "dd if=/dev/urandom of=/data/file bs=1M count=24 conv=fsync";
    assert!(test.exec("writer", fill).fails().contains("No space left"));

    test.patch("pvc/data", sized("64Mi"));
    test.wait("pvc/data", "/status/capacity/storage", "64Mi");
    until("df to show the new size", total, |total| total.trim() == (64 * MIB).to_string());
    test.sh("writer", fill);

    let stats = || {
        let summary = attempt(kubectl(&["get", "--raw", &format!("/api/v1/nodes/{}/proxy/stats/summary", NODES[2])]))?;
        let pods = items(&serde_json::from_str::<Value>(&summary).unwrap()["pods"]);
        let mut volumes = pods.iter().flat_map(|pod| items(&pod["volume"]));
        volumes.find(|volume| volume["pvcRef"]["namespace"] == *test.namespace).ok_or("no figures yet".to_owned())
    };
    let agree = |stats: &Value| {
        stats["capacityBytes"] == 64 * MIB && stats["usedBytes"].as_u64().map(|used| used / MIB) == Some(24)
    };
    until("the kubelet's figures", stats, agree);

    let capacities = || Ok(items(&try_json(system(&["get", "csistoragecapacities"]))?["items"]));
    let tracked = |found: &Value| found["storageClassName"] == "drover" && found["capacity"] != "0";
    until("the class's capacity to be published", capacities, |all| all.iter().any(tracked));
}

#[test]
fn snapshots_and_clones_keep_their_moment_and_outlive_their_source() {
    let test = Test::beside_others("snapshot");
    test.apply(&[shared_claim("data"), pod("writer", &NODES[0], "data")]);
    test.sh("writer", "echo first > /data/file");
    test.apply(&[json!({
        "apiVersion": "snapshot.storage.k8s.io/v1", "kind": "VolumeSnapshot", "metadata": {"name": "before"},
        "spec": {"source": {"persistentVolumeClaimName": "data"}},
    })]);
    test.wait("volumesnapshot/before", "/status/readyToUse", true);
    test.sh("writer", "echo second > /data/file");

    let from = |name: &str, source: Value| merged(shared_claim(name), json!({"spec": {"dataSource": source}}));
    test.apply(&[from("clone", json!({"kind": "PersistentVolumeClaim", "name": "data"}))]);
    test.wait("pvc/clone", "/status/phase", "Bound");
    test.sh("writer", "echo third > /data/file");
    let source = format!("pv/{}", text(&test.get("pvc/data")["spec"]["volumeName"]));
    test.delete(&["pod/writer", "pvc/data"]);
    kubectl(&["wait", "--for=delete", "--timeout=2m", &source]).succeeds();

    test.apply(&[
        from("restored", json!({"apiGroup": "snapshot.storage.k8s.io", "kind": "VolumeSnapshot", "name": "before"})),
        mounting(pod("reader", &NODES[1], "restored"), "clone", from_claim("clone"), json!({})),
    ]);
    test.delete(&["volumesnapshot/before"]);
    assert_eq!(test.sh("reader", "echo more >> /data/file; cat /data/file /clone/file"), "first\nmore\nsecond");
}

#[test]
fn an_ephemeral_volume_goes_with_its_pod_unless_retained_and_is_then_bound_again() {
    let test = Test::beside_others("retain");
    let ephemeral = || json!({"ephemeral": {"volumeClaimTemplate": {"spec": shared_claim("")["spec"]}}});
    let first = mounting(bare_pod("first", &NODES[2]), "kept", ephemeral(), json!({}));
    test.apply(&[mounting(first, "gone", ephemeral(), json!({}))]);
    test.sh("first", "echo kept > /kept/file; echo gone > /gone/file");
    let [kept, gone] = ["kept", "gone"].map(|name| text(&test.get(&format!("pvc/first-{name}"))["spec"]["volumeName"]));
    let (volume, reclaim) =
        (format!("pv/{kept}"), |policy: &str| json!({"spec": {"persistentVolumeReclaimPolicy": policy}}));
    test.patch(&volume, reclaim("Retain"));

    test.delete(&["pod/first"]);
    test.wait(&volume, "/status/phase", "Released");
    let names =
        || Ok(items(&try_json(drover(&["status"]))?["volumes"]).iter().map(|v| text(&v["name"])).collect::<Vec<_>>());
    assert!(until("the other volume to go", names, |names| !names.contains(&gone)).contains(&kept));

    // With no name there, another test's claim could take it.
    test.patch(&volume, json!({"spec": {"claimRef": {"name": "again", "uid": null, "resourceVersion": null}}}));
    test.apply(&[
        merged(shared_claim("again"), json!({"spec": {"volumeName": kept}})),
        pod("second", &NODES[0], "again"),
    ]);
    assert_eq!(test.sh("second", "cat /data/file"), "kept");
    test.wait_copies("again", "/file", "the volume to be known by its new claim", |copies| !copies.is_empty());
    test.patch(&volume, reclaim("Delete"));
}

#[test]
fn a_claims_policy_changes_while_it_is_in_use() {
    let test = Test::beside_others("policy");
    let two = test.resource("StoragePolicy", json!({"replicas": 2, "budget": ""}));
    test.apply(&[two, with_policy(shared_claim("data"), &test.namespace), pod("writer", &NODES[0], "data")]);
    test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=4 conv=fsync");
    test.wait_copies("data", "/file", "the annotation's two copies", |copies| copies.len() == 2);
    test.wait(&format!("storagepolicy/{}", test.namespace), "/status/volumes", 1);

    test.kubectl(&["annotate", "--overwrite", "pvc/data", "drover.dev/policy=nowhere"]).succeeds();
    assert!(test.event("pvc/data", "PolicyMissing").contains("\"nowhere\""));
    test.kubectl(&["annotate", "pvc/data", "drover.dev/policy-"]).succeeds();
    test.wait_copies("data", "/file", "the class's three copies", |copies| copies.len() == 3);
    test.sh("writer", "echo still >> /data/file");
}
