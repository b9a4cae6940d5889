//! Copies are made again when nodes and devices are lost, and moved when they leave.

use std::fs;
use std::time::Duration;

use drover_e2e::{Cluster, CommandExt, KIB, MIB, Member, files, wait_until};
use serde_json::{Value, json};

const SIZE: u64 = 3 * MIB;

fn cluster(nodes: usize, grace: &str) -> Cluster {
    Cluster::builder().nodes(nodes).operator_args(&["--node-timeout=3", &format!("--repair-grace={grace}")]).start()
}

fn orders(cluster: &Cluster, kind: &str) -> f64 {
    cluster.metric(Member::Operator, "drover_planner_orders_total", &[&format!("kind=\"{kind}\"")])
}

fn wait_down(cluster: &Cluster, node: usize) -> Value {
    cluster.wait_status("the node to be down", |status| status["nodes"][node - 1]["up"] == false)
}

fn block_files(cluster: &Cluster, node: usize, device: &str) -> usize {
    files::names(cluster.disks(node).join(device).join("blocks")).len()
}

/// Waits until every block of a file is on exactly these nodes.
fn wait_holders(cluster: &Cluster, path: &str, nodes: &[usize]) {
    wait_until(&format!("{path} to be on {nodes:?}"), || {
        cluster.holders("default", path).iter().all(|held| held == nodes)
    });
}

/// The files that a check names. It fails if there are any.
fn damage(cluster: &Cluster) -> Value {
    let output = cluster.drover(&["fsck", "-o", "json"]).feed(b"");
    let files = serde_json::from_slice::<Value>(&output.stdout).unwrap()["files"].take();
    assert_eq!(output.status.success(), files == json!([]), "{files}");
    files
}

#[test]
fn a_lost_nodes_copies_are_rebuilt_and_what_was_deleted_meanwhile_is_collected_when_it_returns() {
    let cluster = cluster(4, "5");
    cluster.policy("default", "trash: 0");
    files::write_synced(&cluster.mount(1).join("kept"), 1, SIZE);
    files::write_synced(&cluster.mount(1).join("deleted"), 2, 10 * SIZE);
    cluster.wait_healthy();
    cluster.take_down(1);
    wait_holders(&cluster, "/kept", &[1, 2, 3, 4]);
    fs::remove_file(cluster.mount(2).join("deleted")).unwrap();
    files::check(&cluster.mount(4).join("kept"), 1, SIZE);

    cluster.bring_up(1);
    cluster.wait_copies("default", "/kept", 3);
    cluster.wait_disk_use_below(4 * SIZE);
    cluster.wait_healthy();
}

#[test]
fn a_node_that_comes_back_in_time_causes_no_copying_even_under_a_new_operator() {
    let cluster = cluster(4, "300");
    files::write_synced(&cluster.mount(1).join("file"), 1, SIZE);
    cluster.wait_healthy();
    let before = cluster.wait_copies("default", "/file", 3);
    cluster.take_down(1);
    assert_eq!(wait_down(&cluster, 1)["health"], "Degraded");
    cluster.kill(Member::Operator);
    cluster.wait_status("the others to report", |status| (1..4).all(|at| status["nodes"][at]["up"] == true));
    let plan = cluster.drover(&["plan"]).succeeds();
    assert!(plan.contains("until it has reports from node-1"), "{plan}");

    cluster.bring_up(1);
    cluster.wait_healthy();
    assert_eq!(cluster.holders("default", "/file"), before);
    assert_eq!(["repair", "replicate", "move", "drop"].map(|kind| orders(&cluster, kind)), [0.0; 4]);
}

#[test]
fn a_wiped_device_is_filled_again_with_no_grace_period() {
    let cluster = cluster(3, "300");
    files::write_synced(&cluster.mount(1).join("file"), 1, SIZE);
    cluster.wait_healthy();
    cluster.take_down(3);
    cluster.wipe_devices(3);
    cluster.bring_up(3);
    wait_until("a repair", || orders(&cluster, "repair") > 0.0);
    cluster.wait_healthy();
    [1, 2].into_iter().for_each(|node| cluster.take_down(node));
    files::check(&cluster.mount(3).join("file"), 1, SIZE);
}

#[test]
fn fsck_names_the_files_whose_data_is_offline_or_gone() {
    // The only copies must stay where they were written.
    let cluster = Cluster::builder().operator_args(&["--node-timeout=3", "--planner-off=aurora,balance"]).start();
    cluster.policy("default", "replicas: 1, syncReplicas: 1, minFailureDomains: 1");
    fs::create_dir(cluster.mount(1).join("dir")).unwrap();
    wait_until("writers to follow the policy", || {
        files::write_synced(&cluster.mount(1).join("probe"), 0, KIB);
        cluster.holders("default", "/probe") == [[1]]
    });
    fs::remove_file(cluster.mount(1).join("probe")).unwrap();
    files::write_synced(&cluster.mount(1).join("dir/doomed"), 1, SIZE);
    files::write_synced(&cluster.mount(2).join("safe"), 2, SIZE);
    assert_eq!(files::names(cluster.mount(3).join("dir")), ["doomed"]);
    cluster.wait_status("the writers to hold the only copies", |status| {
        let sole = |node: usize| status["nodes"][node - 1]["soleCopies"].as_u64();
        status["health"] == "Healthy" && sole(1) > Some(0) && sole(2) > Some(0) && sole(3) == Some(0)
    });
    cluster.drover(&["fsck"]).succeeds();

    cluster.take_down(1);
    assert_eq!(wait_down(&cluster, 1)["health"], "Unavailable");
    assert_eq!(damage(&cluster), json!([{"volume": "default", "path": "/dir/doomed", "damage": "Offline"}]));
    cluster.wipe_devices(1);
    cluster.bring_up(1);
    // A block that was open when its writer died is first sealed, and its holder then has some seconds to report it.
    let lost = json!([{"volume": "default", "path": "/dir/doomed", "damage": "Lost"}]);
    wait_until("the file to be known as lost", || damage(&cluster) == lost);
    let error = files::try_check(&cluster.mount(3).join("dir/doomed"), 1, SIZE).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));

    fs::remove_file(cluster.mount(3).join("dir/doomed")).unwrap();
    cluster.wait_healthy();
    cluster.drover(&["fsck", "default"]).succeeds();
}

#[test]
fn a_drain_moves_the_data_first_and_is_refused_where_a_policy_would_suffer() {
    let cluster = cluster(4, "300");
    files::write_synced(&cluster.mount(1).join("before"), 1, SIZE);
    assert_eq!(cluster.drover(&["node", "drain", "node-1"]).succeeds(), "node-1 is drained: no data needs it\n");
    assert_eq!(block_files(&cluster, 1, "data"), 0);
    assert!(cluster.holders("default", "/before").iter().all(|nodes| nodes == &[2, 3, 4]));

    files::write_synced(&cluster.mount(1).join("after"), 2, SIZE);
    wait_holders(&cluster, "/after", &[2, 3, 4]);
    files::check(&cluster.mount(1).join("before"), 1, SIZE);
    assert!(cluster.drover(&["node", "drain", "node-2"]).fails().contains("asks for 3 copies"));
    assert!(cluster.drover(&["node", "drain", "node-9"]).fails().contains("there is no node \"node-9\""));
    cluster.drover(&["node", "undrain", "node-1"]).succeeds();
    cluster.drover(&["node", "drain", "node-2", "--no-wait"]).succeeds();
    wait_holders(&cluster, "/after", &[1, 3, 4]);
}

#[test]
fn a_device_that_is_taken_out_of_its_pool_is_emptied_first() {
    let cluster = cluster(3, "300");
    files::write_synced(&cluster.mount(1).join("file"), 1, SIZE);
    cluster.apply(
        "{apiVersion: storage.drover.dev/v1alpha1, kind: StoragePool, metadata: {name: default}, \
         spec: {devices: [{path: disks/new}]}}",
    );
    cluster.wait_status("the old devices to be closed", |status| {
        let only_new =
            |node: &Value| node["devices"].as_array().unwrap().len() == 1 && node["devices"][0]["path"] == "disks/new";
        status["nodes"].as_array().unwrap().iter().all(only_new)
    });
    assert!(cluster.nodes().all(|node| block_files(&cluster, node, "data") == 0));
    wait_holders(&cluster, "/file", &[1, 2, 3]);
    files::check(&cluster.mount(2).join("file"), 1, SIZE);
}

#[test]
fn compaction_outlives_its_operator_and_leaves_a_clone_with_every_copy() {
    const SMALL: u64 = 64 * KIB;
    let cluster = cluster(3, "300");
    cluster.policy("default", "trash: 0");
    let path = |root: std::path::PathBuf, number: u64| root.join(number.to_string());
    (0..240).for_each(|number| drop(files::try_write(&path(cluster.mount(1), number), number, SMALL).unwrap()));
    (0..240)
        .filter(|number| number % 4 != 0)
        .for_each(|number| fs::remove_file(path(cluster.mount(1), number)).unwrap());
    cluster.drover(&["volume", "clone", "default", "clone"]).succeeds();
    cluster.policy("default", "budget: '', trash: 0");
    drover_e2e::wait_within(Duration::from_secs(120), "a compaction", || {
        (orders(&cluster, "compact") > 0.0).then_some(()).ok_or(String::new())
    });
    cluster.kill(Member::Operator);

    let read_all = |node: usize| {
        for volume in ["default", "clone"] {
            (0..240)
                .step_by(4)
                .for_each(|number| files::check(&path(cluster.volume(node, volume), number), number, SMALL));
        }
    };
    wait_until("the space to be given back", || {
        read_all(2);
        cluster.disk_use() < 60 * SMALL * 3 * 12 / 10
    });
    cluster.wait_healthy();
    // Node 3 has read nothing yet, so it has only its own copies to go by.
    assert_eq!(files::names(cluster.volume(3, "clone")).len(), 60);
    [1, 2].into_iter().for_each(|node| cluster.take_down(node));
    read_all(3);
}
