//! A copy counts only if it is one: shared and cloned disks, slips in a pool, and machines with one name.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use drover_e2e::{Cluster, CommandExt, MIB, Member, Signal, drover_binary, files, wait_until};
use serde_json::{Value, json};

const MARKER: &str = "drover-device.json";

fn set_pool(cluster: &Cluster, spec: &str) {
    let head = "apiVersion: storage.drover.dev/v1alpha1, kind: StoragePool, metadata: {name: default}";
    cluster.apply(&format!("{{{head}, spec: {{{spec}}}}}"));
}

/// Waits for this many hazards of a kind, and gives the status.
fn wait_hazards(cluster: &Cluster, kind: &str, count: usize) -> Value {
    let status = cluster.wait_status(kind, |status| {
        status["hazards"].as_array().into_iter().flatten().filter(|hazard| hazard["kind"] == kind).count() == count
    });
    assert_ne!(status["health"], "Healthy");
    status
}

fn device_id(dir: &Path) -> Value {
    serde_json::from_slice::<Value>(&fs::read(dir.join(MARKER)).unwrap()).unwrap()["device"].take()
}

/// Writes a file as one block, and gives that block's file on each node.
fn replicated(cluster: &Cluster, name: &str, seed: u64) -> Vec<PathBuf> {
    files::write_synced(&cluster.mount(1).join(name), seed, MIB);
    let block = cluster.json(&["where", "default", name])["blocks"][0]["id"].as_str().unwrap().to_owned();
    let paths: Vec<_> = cluster.nodes().map(|node| cluster.disks(node).join("data/blocks").join(&block)).collect();
    wait_until("a sealed copy on each node", || paths.iter().all(|path| path.exists()));
    paths
}

#[test]
fn a_directory_that_two_nodes_see_is_one_device_and_its_clones_are_others() {
    let cluster = Cluster::builder().prepare();
    let shared = cluster.scratch().directory("shared");
    for node in [1, 2] {
        fs::create_dir_all(cluster.disks(node)).unwrap();
        symlink(&shared, cluster.disks(node).join("data")).unwrap();
    }
    cluster.start_again();
    let status = wait_hazards(&cluster, "SharedDevice", 1);
    let (owner, other) = if status["nodes"][0]["devices"][0]["failure"].is_null() { (1, 2) } else { (2, 1) };
    files::write_synced(&cluster.mount(other).join("file"), 1, MIB);
    assert_eq!(cluster.holders("default", "/file"), [[owner, 3]]);

    // An agent that opens a device removes these.
    let pulled =
        shared.join("partial").join(cluster.json(&["where", "default", "/file"])["blocks"][0]["id"].as_str().unwrap());
    fs::write(&pulled, "").unwrap();
    cluster.kill(other);
    cluster.wait_ready(other);
    assert!(pulled.exists());

    wait_until("the block to be sealed", || files::names(shared.join("open")).is_empty());
    cluster.take_down(other);
    let clones = [cluster.disks(other).join("data"), cluster.disks(owner).join("twin")];
    fs::remove_file(&clones[0]).unwrap();
    // Backups of the catalog come and go meanwhile.
    cluster.pause(owner);
    clones.iter().for_each(|clone| _ = Command::new("cp").arg("-a").arg(&shared).arg(clone).succeeds());
    cluster.resume(owner);
    cluster.bring_up(other);
    cluster.wait_healthy();
    assert_eq!(cluster.holders("default", "/file"), [[1, 2, 3]]);
    assert_eq!(cluster.metric(other, "drover_agent_orders_total", &["pull"]), 0.0);
    set_pool(&cluster, "devices: [{path: disks/data}, {path: disks/twin}]");
    cluster.wait_status("the second clone to be in use", |status| {
        let twin = &status["nodes"][owner - 1]["devices"][1];
        twin.is_object() && twin["failure"].is_null()
    });
    let [a, b, c] = [&shared, &clones[0], &clones[1]].map(|dir| device_id(dir));
    assert!(a != b && b != c && a != c);
}

#[test]
fn copies_that_were_deleted_or_spoiled_unseen_are_not_the_ones_that_stay() {
    let cluster = Cluster::start();
    let copies: Vec<_> = (0..6).map(|number| replicated(&cluster, &number.to_string(), number)).collect();
    cluster.wait_healthy();
    for (number, copies) in copies.iter().enumerate() {
        for (_, copy) in copies.iter().enumerate().filter(|(node, _)| *node != number % 3) {
            match number / 3 {
                0 => File::options().write(true).open(copy).unwrap().write_all_at(b"rotten", MIB).unwrap(),
                _ => fs::remove_file(copy).unwrap(),
            }
        }
    }
    cluster.policy("default", "replicas: 1, syncReplicas: 1, budget: ''");
    wait_until("one file for each block", || {
        copies.iter().all(|copies| copies.iter().filter(|copy| copy.exists()).count() <= 1)
    });
    (0..6).for_each(|number| files::check(&cluster.mount(2).join(number.to_string()), number, MIB));
}

#[test]
fn a_drain_waits_for_a_disk_that_is_away_with_the_only_copy() {
    let cluster = Cluster::builder().nodes(2).operator_args(&["--planner-off=aurora,balance"]).prepare();
    let (disk, point) = (cluster.scratch().directory("disk"), cluster.disks(1).join("data"));
    let mount = || Command::new("mount").arg("--bind").arg(&disk).arg(&point).succeeds();
    fs::create_dir_all(&point).unwrap();
    mount();
    cluster.start_again();
    cluster.policy("solo", "replicas: 1, syncReplicas: 1");
    cluster.create_volume("solo", "1Gi", "solo");
    cluster.policy("default", "replicas: 1, syncReplicas: 1");
    files::write_synced(&cluster.volume(1, "solo").join("file"), 1, MIB);
    wait_until("the block to be sealed", || !files::names(disk.join("blocks")).is_empty());

    Command::new("umount").arg("--lazy").arg(&point).succeeds();
    wait_hazards(&cluster, "MissingDevice", 1);
    let drain = || cluster.json(&["node", "drain", "node-1", "--no-wait"]);
    drain();
    [Member::Agent(1), Member::Operator].into_iter().for_each(|member| cluster.kill(member));
    wait_hazards(&cluster, "MissingDevice", 1);
    wait_until("the drain to name the disk", || {
        let progress = drain();
        assert_eq!(progress["done"], false);
        progress["waitingFor"].as_str().is_some_and(|cause| cause.contains("disks/data is away"))
    });
    assert!(files::names(&point).is_empty());
    mount();
    wait_until("the drain to be done", || drain()["done"] == true);
    assert_eq!(cluster.holders("solo", "/file"), [[2]]);
}

#[test]
fn a_slip_in_a_selector_stops_writes_rather_than_weaken_them() {
    let cluster = Cluster::builder().agent_args(&["--io-timeout=8"]).start();
    let write = |name: &str| files::try_write(&cluster.mount(1).join(name), 1, MIB)?.sync_all();
    set_pool(&cluster, "devices: [{path: disks/data}], nodeSelector: {kubernetes.io/hostname: node-1}");
    wait_hazards(&cluster, "TooFewNodes", 1);
    cluster.kill(Member::Operator);
    wait_hazards(&cluster, "TooFewNodes", 1);
    wait_until("writes to fail", || {
        let failed = write("file").is_err();
        // An operator that has just started may not have heard of the copies yet, so the disks are asked.
        let copies = |block: &Value| {
            let id = block["id"].as_str().unwrap();
            let has = |node, dir: &str| cluster.disks(node).join("data").join(dir).join(id).exists();
            cluster.nodes().filter(|&node| has(node, "open") || has(node, "blocks")).count()
        };
        let blocks = || cluster.json(&["where", "default", "/file"])["blocks"].take();
        assert!(failed || blocks().as_array().unwrap().iter().map(copies).min() >= Some(2));
        failed
    });
    cluster.policy("default", "syncReplicas: 1");
    wait_until("writes to work", || write("other").is_ok());
}

#[test]
fn a_mistyped_path_and_a_foreign_disk_take_no_data_and_stop_nothing() {
    let cluster = Cluster::start();
    let pids = || cluster.nodes().map(|node| cluster.pid(node)).collect::<Vec<_>>();
    let (before, foreign) = (pids(), cluster.scratch().directory("foreign"));
    let mut marker: Value =
        serde_json::from_slice(&fs::read(cluster.disks(1).join("data").join(MARKER)).unwrap()).unwrap();
    marker["cluster"] = marker["device"].clone();
    fs::write(foreign.join(MARKER), marker.to_string()).unwrap();
    let nowhere = cluster.scratch().path().join("mnt/disk1");

    set_pool(&cluster, &format!("devices: {}", json!([{"path": "disks/dtaa"}, {"path": nowhere}, {"path": foreign}])));
    wait_hazards(&cluster, "MissingDevice", 6);
    wait_hazards(&cluster, "ForeignDevice", 3);
    replicated(&cluster, "file", 1);
    assert!(!nowhere.exists() && files::names(cluster.disks(1)) == ["data"] && files::names(&foreign) == [MARKER]);
    set_pool(&cluster, "devices: [{path: disks/data}]");
    cluster.wait_healthy();
    assert_eq!(pids(), before);

    // A directory that no data needs any more is made anew.
    cluster.take_down(3);
    fs::remove_dir_all(cluster.disks(3).join("data")).unwrap();
    cluster.bring_up(3);
    wait_until("the directory to be made", || cluster.disks(3).join("data").exists());
    cluster.wait_healthy();
}

#[test]
fn a_cluster_whose_catalog_was_lost_says_so_and_leaves_its_devices_untouched() {
    let cluster = Cluster::builder().nodes(1).start();
    let backup = cluster.scratch().path().join("backup").display().to_string();
    replicated(&cluster, "file", 1);
    cluster.drover(&["catalog", "backup", &backup]).succeeds();
    cluster.stop();
    let before = files::describe(&cluster.disks(1));
    fs::remove_dir_all(cluster.home(Member::Operator).join("catalog")).unwrap();
    assert!(crate::up::sentence(&mut cluster.up()).contains("restore that catalog"));
    assert_eq!(files::describe(&cluster.disks(1)), before);
    cluster.drover(&["catalog", "restore", &backup]).succeeds();
    cluster.start_again();
    files::check(&cluster.mount(1).join("file"), 1, MIB);
}

#[test]
fn a_second_machine_with_a_nodes_name_waits_until_the_first_is_gone_and_yields_when_it_returns() {
    let cluster = Cluster::builder().operator_args(&["--node-timeout=5"]).start();
    let copies = replicated(&cluster, "file", 1);
    let (home, any_port) = (cluster.scratch().directory("second"), format!("{}:0", cluster.address(1, "listen").ip()));
    let mut command = Command::new(drover_binary());
    command.args(["agent", "--node", "node-1", "--listen", &any_port, "--metrics", &any_port]);
    command.arg(format!("--operator={}", cluster.address(Member::Operator, "listen")));
    command.arg("--tls").arg(cluster.home(Member::Operator).join("tls/agent"));
    command.arg("--state").arg(home.join("state")).arg("--keeper").arg(home.join("keeper.sock"));
    let mut start = || cluster.scratch().spawn(command.stderr(File::create(home.join("log")).unwrap()));
    let mut second = start();

    wait_hazards(&cluster, "DuplicateNode", 1);
    cluster.kill(Member::Operator);
    wait_hazards(&cluster, "DuplicateNode", 1);
    replicated(&cluster, "later", 2);
    cluster.take_down(1);
    sleep(Duration::from_secs(8));
    assert!(!home.join("disks").exists());

    // One that starts while the first is away may be its replacement.
    second.signal(Signal::KILL);
    second.wait();
    sleep(Duration::from_secs(6));
    let mut second = start();
    let replacement = home.join("disks/data/blocks").join(copies[0].file_name().unwrap());
    wait_until("the second machine to get the node's copies", || replacement.exists());
    cluster.bring_up(1);
    wait_until("the second agent to stop", || second.has_ended());
    cluster.wait_healthy();
    files::check(&cluster.mount(1).join("later"), 2, MIB);
}

#[test]
fn an_agent_serves_every_volume_of_a_view_that_takes_several_pages() {
    let cluster = Cluster::builder().nodes(1).start();
    let volumes: Vec<_> = (0..36).map(|number| format!("v{number}")).collect();
    for name in &volumes {
        cluster.create_volume(name, "1Gi", "default");
        let path = |number| json!({"claim": name, "path": format!("/{number:0200}").repeat(5)});
        let steps = [0..32, 32..64]
            .map(|paths| json!({"name": format!("s{}", paths.start), "writes": paths.map(path).collect::<Vec<_>>()}));
        let (version, metadata) = ("storage.drover.dev/v1alpha1", json!({"name": name}));
        cluster.apply(
            &json!({"apiVersion": version, "kind": "LineageHint", "metadata": metadata, "spec": {"steps": steps}})
                .to_string(),
        );
    }
    for member in [Member::Operator, Member::Agent(1)] {
        cluster.kill(member);
        cluster.wait_status("the node to be up", |status| status["nodes"][0]["up"] == true);
    }
    volumes.iter().for_each(|name| files::write_synced(&cluster.volume(1, name).join("file"), 1, 100));
}

#[test]
fn a_pattern_gives_each_node_the_disks_that_it_has_and_a_selector_gives_one_node_more() {
    let cluster = Cluster::start();
    let add = |node: usize, name: &str| fs::create_dir(cluster.disks(node).join(name)).unwrap();
    [(1, "ssd-a"), (1, "ssd-b"), (2, "other"), (3, "other")].into_iter().for_each(|(node, name)| add(node, name));
    let only = "nodeSelector: {kubernetes.io/hostname: node-3}";
    set_pool(
        &cluster,
        &format!("devices: [{{path: disks/data}}, {{path: disks/ssd-*}}, {{path: disks/other, {only}}}]"),
    );
    add(2, "ssd-late");
    let expected = json!([
        ["disks/data", "disks/ssd-a", "disks/ssd-b"],
        ["disks/data", "disks/ssd-late"],
        ["disks/data", "disks/other"]
    ]);
    cluster.wait_status("each node's own devices", |status| {
        let paths = |node: usize| -> Vec<_> {
            let devices = status["nodes"][node].get("devices").and_then(|it| it.as_array()).into_iter().flatten();
            devices.filter(|it| it["failure"].is_null()).map(|it| it["path"].clone()).collect()
        };
        json!([0, 1, 2].map(paths)) == expected
    });
}
