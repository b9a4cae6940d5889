//! `apply`, `volume`, `status`, `where`, `top` and `doctor` on a local cluster.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use drover_e2e::files::{self, mounts_below};
use drover_e2e::{Cluster, CommandExt, GIB, MIB, Member, drover_binary};

use crate::up::sentence;

fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\napiVersion: storage.drover.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"
    )
}

#[test]
fn a_volume_is_mounted_when_created_and_gone_from_the_disks_when_deleted_with_no_trash() {
    let cluster = Cluster::start();
    cluster.policy("default", "trash: 0");
    cluster.create_volume("data", "1Gi", "default");
    assert_eq!(mounts_below(cluster.dir()).len(), 6);
    files::write_synced(&cluster.volume(3, "data").join("file"), 1, 20 * MIB);
    assert!(files::names(cluster.mount(3)).is_empty(), "volumes are apart");

    assert_eq!(cluster.json(&["volume", "resize", "data", "--size", "2Gi"])["sizeBytes"], 2 * GIB);
    let table = cluster.drover(&["volume", "list"]).succeeds();
    assert!(table.lines().any(|row| row.starts_with("data ") && row.contains(" 2Gi ")), "{table}");

    cluster.drover(&["volume", "delete", "data"]).succeeds();
    assert!(cluster.nodes().all(|node| files::names(cluster.home(node).join("mnt")) == ["default"]));
    cluster.create_volume("data", "1Gi", "default");
    assert!(files::names(cluster.volume(3, "data")).is_empty(), "the name is reused, not the files");
    cluster.wait_disk_use_below(MIB);
}

#[test]
fn snapshots_and_clones_copy_no_data_and_outlive_their_source() {
    let cluster = Cluster::start();
    cluster.create_volume("source", "1Gi", "default");
    let source = cluster.volume(1, "source");
    files::write_synced(&source.join("large"), 1, 32 * MIB);
    cluster.wait_copies("source", "/large", 3);
    let before = cluster.disk_use();
    fs::write(source.join("closed"), "closed, and never synced").unwrap();
    cluster.drover(&["volume", "snapshot", "source", "monday"]).succeeds();
    assert!(!cluster.volume(1, "monday").exists());

    fs::write(source.join("closed"), "changed").unwrap();
    assert!(sentence(&mut cluster.drover(&["volume", "snapshot", "source", "monday"])).contains("exists already"));
    cluster.drover(&["volume", "clone", "source", "twin"]).succeeds();
    assert_eq!(fs::read_to_string(cluster.volume(2, "twin").join("closed")).unwrap(), "changed");
    fs::remove_file(cluster.volume(2, "twin").join("large")).unwrap();
    files::check(&source.join("large"), 1, 32 * MIB);
    cluster.wait_disk_use_below(before + MIB);

    cluster.drover(&["volume", "delete", "source"]).succeeds();
    cluster.stop();
    cluster.start_again();
    cluster.drover(&["volume", "clone", "monday", "restored"]).succeeds();
    cluster.drover(&["volume", "delete", "monday"]).succeeds();
    let restored = cluster.volume(3, "restored");
    files::check(&restored.join("large"), 1, 32 * MIB);
    assert_eq!(fs::read_to_string(restored.join("closed")).unwrap(), "closed, and never synced");
}

#[test]
fn a_snapshot_is_one_instant_of_the_whole_volume() {
    let cluster = Cluster::builder().nodes(2).start();
    let [first, second] = [(1, "first"), (2, "second")].map(|(node, name)| files::open(cluster.mount(node).join(name)));
    let count = |number: u64| [&first, &second].map(|file| file.write_all_at(&number.to_le_bytes(), 0).unwrap());
    count(0);
    let clones = ["a", "b", "c"];
    std::thread::scope(|scope| {
        let cloning =
            scope.spawn(|| clones.map(|name| cluster.drover(&["volume", "clone", "default", name]).succeeds()));
        // Neither node syncs or closes, and neither ever looks at the other's file.
        (1..1_000_000).take_while(|_| !cloning.is_finished()).for_each(|number| _ = count(number));
    });
    let read =
        |clone, name| u64::from_le_bytes(fs::read(cluster.volume(1, clone).join(name)).unwrap().try_into().unwrap());
    let counts = clones.map(|clone| (read(clone, "first"), read(clone, "second")));
    assert!(counts.iter().all(|&(first, second)| first == second || first == second + 1), "{counts:?}");
    assert!(counts[0] < counts[2], "the writers stood still: {counts:?}");
}

#[test]
fn the_plugin_runs_the_same_commands_under_its_own_name() {
    let plugin = || Command::new(drover_binary().with_file_name("kubectl-drover"));
    assert!(plugin().args(["completion", "bash"]).succeeds().contains(" -o default kubectl-drover"));
    assert!(
        sentence(plugin().arg("status").env("KUBECONFIG", "/absent").env_remove("KUBERNETES_SERVICE_HOST"))
            .contains("--dir")
    );
}

#[test]
fn apply_stores_all_of_a_file_or_none_and_names_what_is_wrong() {
    let cluster = Cluster::builder().nodes(1).start();
    let path = cluster.scratch().path().join("policies.yaml");
    let apply = |text: &str| {
        fs::write(&path, text).unwrap();
        let mut command = cluster.drover(&["apply", "-f"]);
        command.arg(&path);
        command
    };
    let good = manifest("StoragePolicy", "good", "replicas: 2");
    for (kind, spec, words) in [
        ("StoragePolicy", "replica: 2", ["policies.yaml:10", "spec.replica", "unknown field"]),
        ("StoragePolicy", "replicas: 2, syncReplicas: 3", ["policies.yaml:10", "spec.syncReplicas", "above replicas"]),
        ("StoragePool", "devices: [{path: disks/b, capacity: 10GB}]", [":10", "spec.devices[0].capacity", "quantity"]),
        ("ReplicationBudget", "capacity: 120%", ["policies.yaml:10", "spec.capacity", "100%"]),
    ] {
        let message = sentence(&mut apply(&format!("{good}{}", manifest(kind, "bad", spec))));
        assert!(words.iter().all(|word| message.contains(word)), "{message}");
    }
    assert_eq!(apply(&good).succeeds(), "storagepolicy/good created\n");
    assert_eq!(apply(&good).succeeds(), "storagepolicy/good unchanged\n");
    assert_eq!(apply(&good.replace('2', "3")).succeeds(), "storagepolicy/good configured\n");

    let early = apply(&manifest("StoragePolicy", "early", "pool: absent")).feed(b"");
    let warning = String::from_utf8(early.stderr).unwrap();
    assert!(
        warning.starts_with("warning: StoragePolicy \"early\": spec.pool: ") && warning.contains("absent"),
        "{warning}"
    );
}

#[test]
fn a_wrong_command_names_its_cause() {
    let cluster = Cluster::builder().nodes(1).start();
    for (words, cause) in [
        (&["volume", "create", "v", "--size", "1Gi", "--policy", "absent"][..], "absent"),
        (&["volume", "create", "../v", "--size", "1Gi"], "../v"),
        (&["volume", "create", "..", "--size", "1Gi"], ".."),
        (&["volume", "create", "default", "--size", "1Gi"], "exists"),
        (&["volume", "delete", "absent"], "absent"),
        (&["volume", "clone", "absent", "v"], "absent"),
        (&["where", "default", "/absent"], "absent"),
        (&["where", "team/claim", "/"], "team/claim"),
        (&["apply", "-f", "/absent.yaml"], "/absent.yaml"),
    ] {
        let message = sentence(&mut cluster.drover(words));
        assert!(message.contains(cause), "{words:?}: {message}");
    }
    assert!(cluster.drover(&["volume", "create", "v", "--size", "10GB"]).fails().contains("not a quantity"));
    assert_eq!(cluster.json(&["volume", "list"]).as_array().unwrap().len(), 1);
}

#[test]
fn status_and_where_show_nodes_and_copies() {
    let cluster = Cluster::start();
    files::write_synced(&cluster.mount(1).join("a file"), 1, 65 * MIB);
    assert!(cluster.wait_copies("default", "/a file", 3).len() > 1, "a block holds 64 MiB at most");
    let placement = cluster.json(&["where", "default", "a file"]);
    let blocks = placement["blocks"].as_array().unwrap();
    assert_eq!(blocks.iter().map(|block| block["bytes"].as_u64().unwrap()).sum::<u64>(), 65 * MIB);
    let copy = &blocks[0]["copies"][0];
    assert!(copy["device"] == "disks/data" && (copy["tier"] == "SSD" || copy["tier"] == "HDD"), "{copy}");
    assert!(cluster.drover(&["where", "default", "/a file"]).succeeds().contains(copy["reason"].as_str().unwrap()));

    cluster.wait_healthy();
    assert!(cluster.drover(&["status"]).succeeds().contains("is Healthy"));
    for member in cluster.members() {
        assert!(cluster.get(member, "/metrics").unwrap().contains("drover_"), "{member} has no metrics");
    }
    cluster.take_down(2);
    cluster.wait_status("the node to be missed", |status| status["health"] == "Degraded");
    let table = cluster.drover(&["status"]).succeeds();
    assert!(table.lines().any(|row| row.starts_with("node-2 ") && row.contains("Down")), "{table}");
}

#[test]
fn a_closed_pipe_is_no_failure() {
    let cluster = Cluster::builder().nodes(1).start();
    for words in [&["status"][..], &["status", "-o", "json"], &["completion", "bash"], &["top"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = cluster.drover(words).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{words:?}: {output:?}");
    }
}

#[test]
fn top_shows_traffic_by_volume_and_node() {
    let cluster = Cluster::start();
    let mut round = 0;
    drover_e2e::wait_for("writes on node 2", || {
        round += 1;
        let sample = std::thread::scope(|scope| {
            let top = scope.spawn(|| cluster.json(&["top", "--count", "1"]));
            while !top.is_finished() {
                files::write_synced(&cluster.mount(2).join("busy"), round, MIB);
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
            top.join().unwrap()
        });
        let writes = |list: &str, index: usize| sample[list][index]["writtenBytesPerSecond"].as_u64().unwrap();
        assert_eq!((writes("nodes", 0), writes("nodes", 2), writes("volumes", 0)), (0, 0, writes("nodes", 1)));
        if writes("nodes", 1) > 0 { Ok(()) } else { Err(sample.to_string()) }
    });
}

#[test]
fn doctor_passes_a_sound_cluster_and_gives_a_cure_for_each_fault() {
    let cluster = Cluster::start();
    cluster.wait_healthy();
    cluster.drover(&["doctor"]).succeeds();
    let failures = || {
        let output = cluster.drover(&["doctor", "-o", "json"]).feed(b"");
        assert!(!output.status.success());
        let checks: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
        let failed = checks.into_iter().filter(|check| check["verdict"] == "Fail");
        let with_cure = failed.inspect(|check| assert!(check["cure"].is_string(), "{check}"));
        with_cure.map(|check| check["subject"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    cluster.stop();
    let holder = std::net::TcpListener::bind(cluster.address(2, "listen")).unwrap();
    assert_eq!(failures(), ["ports"]);
    drop(holder);
    fs::write(cluster.home(Member::Operator).join("tls/admin/tls.crt"), "damaged").unwrap();
    assert_eq!(failures(), ["certificates"]);
}
