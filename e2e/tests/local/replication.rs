//! Files cross nodes whole, and have the copies that their policy asks for.

use std::fs;
use std::time::Duration;

use drover_e2e::{Cluster, GIB, MIB, files, memory_bytes};

#[test]
fn a_real_tree_reads_back_on_another_node_and_is_packed_into_few_blocks() {
    let cluster = Cluster::start();
    let (local, [a, b]) = (cluster.scratch().directory("tree"), cluster.mounts());
    files::copy_real_tree(&local);
    files::copy_real_tree(&a.join("tree"));
    files::assert_same_tree(&b.join("tree"), &local);
    let (stored, copied) = (files::walk(&cluster.disks(1)).len(), files::walk(&local).len());
    assert!(copied > 1500 && stored < copied / 10, "{copied} files take {stored} on the device");
}

#[test]
fn synced_data_survives_the_loss_of_the_writers_devices() {
    let cluster = Cluster::start();
    let [a, _, c] = cluster.mounts();
    let sizes = [0, 1, 4096, 100_000, 3 * MIB + 1, 70 * MIB];
    // Stopping flushes, and a crash does not: there the second copy must exist when fsync returns.
    for (round, end) in [Cluster::stop, Cluster::crash].into_iter().enumerate() {
        sizes.iter().for_each(|&size| files::write_synced(&a.join(format!("{round}-{size}")), size, size));
        end(&cluster);
        cluster.wipe_devices(1);
        cluster.start_again();
        sizes.iter().for_each(|&size| files::check(&c.join(format!("{round}-{size}")), size, size));
    }
}

#[test]
fn a_closed_file_is_durable_five_seconds_later() {
    let cluster = Cluster::start();
    drop(files::try_write(&cluster.mount(1).join("closed"), 1, 100_000).unwrap());
    std::thread::sleep(Duration::from_secs(5));
    cluster.crash();
    cluster.wipe_devices(1);
    fs::remove_dir_all(cluster.home(1).join("state")).unwrap();
    cluster.start_again();
    files::check(&cluster.mount(3).join("closed"), 1, 100_000);
}

#[test]
fn editing_replicas_adds_copies_and_drops_them_again() {
    let cluster = Cluster::start();
    cluster.policy("edited", "replicas: 2");
    cluster.create_volume("data", "1Gi", "edited");
    files::write_synced(&cluster.volume(1, "data").join("file"), 1, 16 * MIB);
    assert!(cluster.holders("data", "/file").iter().all(|nodes| nodes.len() == 2 && nodes[0] == 1));
    cluster.policy("edited", "replicas: 3");
    cluster.wait_copies("data", "/file", 3);
    assert!(cluster.disk_use() >= 48 * MIB);
    cluster.policy("edited", "replicas: 2");
    cluster.wait_copies("data", "/file", 2);
    cluster.wait_disk_use_below(34 * MIB);
    cluster.nodes().for_each(|node| files::check(&cluster.volume(node, "data").join("file"), 1, 16 * MIB));
}

#[test]
fn a_pool_with_too_few_nodes_works_and_says_degraded() {
    let cluster = Cluster::builder().nodes(1).start();
    files::write_synced(&cluster.mount(1).join("file"), 1, MIB);
    files::check(&cluster.mount(1).join("file"), 1, MIB);
    let status = cluster.wait_status("Degraded", |status| status["health"] == "Degraded");
    assert!(!status["problems"].as_array().unwrap().is_empty());
}

/// `make bench B=memory` does the same with 10 GiB.
#[test]
fn a_file_may_be_far_larger_than_an_agents_memory() {
    let cluster = Cluster::start();
    files::write_synced(&cluster.mount(1).join("large"), 1, GIB);
    files::check(&cluster.mount(3).join("large"), 1, GIB);
    for node in cluster.nodes() {
        let peak = memory_bytes(cluster.pid(node), "VmHWM");
        assert!(peak < 256 * MIB, "node {node} took {} MiB", peak / MIB);
    }
}
