//! A node that is unlike the others: its root disk is small, its kubelet evicts, and it has drives of its own.

use std::fs;
use std::process::Command;

use drover_e2e::{CommandExt, GIB, MIB};
use serde_json::{Value, json};

use crate::harness::*;
use crate::machines::{cluster_dir, kube, terminate};

const NODE: &str = "node-20";

fn devices(node: &str) -> Result<Vec<Value>, String> {
    let nodes = items(&try_json(drover(&["status"]))?["nodes"]);
    Ok(items(&nodes.iter().find(|it| it["name"] == node).ok_or("it has not reported")?["devices"]))
}

fn on_node(script: &str) -> String {
    kube("on", NODE, &["sh", "-ec", script]).trim().into()
}

fn the_default_pool_stops_short_of_the_eviction_line(test: &Test) {
    let bytes = |blocks: &str| on_node(&format!("echo $(( $(stat -f -c '%S * {blocks}' /var/lib) ))")).parse().unwrap();
    let space = || -> (u64, u64) { (bytes("%b"), bytes("%a")) };
    let (total, free) = space();
    let line = total * 3 / 10;
    on_node(&format!("fallocate -l {} /var/lib/other", free - line - 450 * MIB));

    let everywhere = test.resource("StoragePolicy", json!({"replicas": 4, "budget": ""}));
    test.apply(&[everywhere, with_policy(shared_claim("data"), &test.namespace), pod("writer", NODE, "data")]);
    test.sh("writer", "dd if=/dev/urandom of=/data/file bs=1M count=500 conv=fsync");
    let bytes = |all: &[Value], kind: &str| all[0][kind].as_u64().unwrap();
    let is_full = |all: &Vec<Value>| bytes(all, "usedBytes") > 100 * MIB && bytes(all, "freeBytes") < 64 * MIB;
    until("the device to fill", || devices(NODE), is_full);
    assert!(space().1 > line, "the line is at {line} of {:?}", space());

    // The kubelet does evict there.
    let pressure = || {
        let conditions = items(&try_json(kubectl(&["get", "node", NODE]))?["status"]["conditions"]);
        Ok(conditions.iter().any(|it| it["type"] == "DiskPressure" && it["status"] == "True"))
    };
    assert_eq!(pressure(), Ok(false));
    test.delete(&["pod/writer"]);
    on_node(&format!("fallocate -l {} /var/lib/more", space().1 - line + 8 * MIB));
    until("disk pressure", pressure, |pressed| *pressed);
}

fn a_pool_finds_the_drives_that_are_mounted_and_makes_no_directory_for_one_that_is_not(test: &Test) {
    let mount = |name: &str| {
        on_node(&format!(
            "truncate -s 64M /tmp/$$; mkfs.ext4 -q /tmp/$$; mount --mkdir -o loop /tmp/$$ /mnt/{name}; rm /tmp/$$"
        ))
    };
    on_node("mkdir -p /mnt/disks/bare");
    ["disks/a", "named", "chosen"].into_iter().for_each(|name| _ = mount(name));
    let chosen = json!({"path": "/mnt/chosen", "nodeSelector": {"kubernetes.io/hostname": NODE}});
    let pool = json!({"devices": [{"path": "/mnt/disks/*"}, {"path": "/mnt/named"}, chosen]});
    test.apply(&[test.resource("StoragePool", pool)]);
    mount("disks/b");

    let states = |node: &str| {
        let ours = devices(node)?.into_iter().filter(|it| text(&it["path"]).starts_with("/mnt"));
        let mut found: Vec<_> = ours.map(|it| format!("{} {}", text(&it["path"]), it["failure"].is_null())).collect();
        found.sort();
        Ok(found.join(", "))
    };
    let expected = "/mnt/chosen true, /mnt/disks/a true, /mnt/disks/b true, /mnt/named true";
    until("the node's drives", || states(NODE), |found| found == expected);
    assert_eq!(states(&NODES[0]).unwrap(), "/mnt/named false");
    assert!(drover(&["status"]).feed(b"").stdout.windows(9).any(|words| words == b"root disk"));
    assert_eq!(kube("on", &NODES[0], &["ls", "-A", "/mnt"]) + &on_node("ls -A /mnt/disks/bare"), "");
}

#[test]
fn a_new_node_gives_the_pools_the_disks_that_it_has_and_no_more_of_them_than_its_kubelet_allows() {
    let test = Test::alone("disks");
    let disk = format!("{}/{NODE}/lib.ext4", cluster_dir());
    fs::create_dir(format!("{}/{NODE}", cluster_dir())).unwrap();
    fs::File::create(&disk).unwrap().set_len(3 * GIB).unwrap();
    Command::new("mkfs.ext4").args(["-q", &disk]).succeeds();
    kube("add", NODE, &["--eviction-hard=nodefs.available<30%"]);
    settle();
    a_pool_finds_the_drives_that_are_mounted_and_makes_no_directory_for_one_that_is_not(&test);
    the_default_pool_stops_short_of_the_eviction_line(&test);
    terminate(NODE);
    fs::remove_file(disk).unwrap();
}
