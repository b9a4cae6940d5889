//! Writers and readers whose peers die, stall or are far away.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use drover_e2e::{Cluster, MIB, Topology, files, wait_until};

/// How many blocks a node's device has in `dir`.
fn count(cluster: &Cluster, node: usize, dir: &str) -> usize {
    fs::read_dir(cluster.disks(node).join("data").join(dir)).unwrap().count()
}

#[test]
fn a_holder_that_dies_or_stalls_in_mid_stream_is_replaced_before_fsync_returns() {
    let faults: [fn(&Cluster, usize); 2] = [Cluster::take_down, Cluster::pause];
    for fault in faults {
        let cluster = Cluster::start();
        let (file, bytes) = (File::create(cluster.mount(1).join("file")).unwrap(), files::content(1, 24 << 20));
        file.write_all_at(&bytes[..4 << 20], 0).unwrap();
        let holder = if count(&cluster, 2, "open") + count(&cluster, 2, "blocks") > 0 { 2 } else { 3 };
        fault(&cluster, holder);
        file.write_all_at(&bytes[4 << 20..], 4 * MIB).unwrap();
        file.sync_all().unwrap();
        drop(file);
        cluster.take_down(1);
        files::check(&cluster.mount(5 - holder).join("file"), 1, 24 * MIB);
    }
}

#[test]
fn members_that_are_down_never_lower_the_copies_that_a_sync_needs() {
    let cluster = Cluster::builder().agent_args(&["--io-timeout=3"]).operator_args(&["--node-timeout=2"]).start();
    cluster.take_down(2);
    cluster.take_down(3);
    cluster.wait_status("two nodes down", |status| status["pools"][0]["nodesUp"] == 1);
    let write = || files::try_write(&cluster.mount(1).join("file"), 1, 4096)?.sync_all();
    assert_eq!(write().unwrap_err().raw_os_error(), Some(libc::EIO));
    cluster.bring_up(3);
    write().unwrap();
    assert_eq!(cluster.holders("default", "/file"), [[1, 3]]);
}

#[test]
fn a_writer_that_is_killed_syncs_its_earlier_blocks_and_its_holder_seals_them_meanwhile() {
    let cluster = Cluster::builder().nodes(2).start();
    let (file, bytes) = (File::create(cluster.mount(1).join("file")).unwrap(), files::content(1, 30_000));
    file.write_all_at(&bytes[..20_000], 0).unwrap();
    file.sync_all().unwrap();
    file.write_all_at(&bytes[20_000..], 20_000).unwrap();
    cluster.take_down(1);
    wait_until("the holder to seal", || count(&cluster, 2, "open") == 0 && count(&cluster, 2, "blocks") > 0);
    cluster.bring_up(1);
    file.sync_all().unwrap();
    drop(file);
    cluster.stop();
    cluster.wipe_devices(1);
    cluster.start_again();
    files::check(&cluster.mount(2).join("file"), 1, 30_000);
}

#[test]
fn a_node_with_no_devices_writes_more_than_its_spool_holds_and_keeps_none_of_it() {
    let pool = "apiVersion: storage.drover.dev/v1alpha1\nkind: StoragePool\nmetadata: {name: default}\n\
        spec: {nodeSelector: {role: store}, devices: [{path: disks/data}]}";
    let builder = Cluster::builder().hosts(Topology::default()).manifest(pool).node_args(3, &["--spool-size=16Mi"]);
    let cluster = builder.node_args(1, &["--label=role=store"]).node_args(2, &["--label=role=store"]).start();
    files::write_synced(&cluster.mount(3).join("file"), 1, 48 * MIB);
    assert!(cluster.holders("default", "/file").iter().all(|nodes| *nodes == [1, 2]));
    wait_until("the spool to empty", || files::disk_use(&cluster.home(3).join("state/spool")) < MIB);
    files::check(&cluster.mount(3).join("file"), 1, 48 * MIB);
}

#[test]
fn a_pull_goes_on_from_where_its_connection_broke() {
    let cluster = Cluster::builder().nodes(2).hosts(Topology::default()).start();
    let pulled = || cluster.metric(2, "drover_volume_pulled_bytes_total", &[]) as u64;
    cluster.policy("default", "replicas: 2, syncReplicas: 1");
    cluster.create_volume("data", "1Gi", "default");
    cluster.network().shape(2, 40);
    files::write_synced(&cluster.volume(1, "data").join("file"), 1, 24 * MIB);
    wait_until("the pull to be under way", || pulled() > 0);
    cluster.kill(1);
    assert!(pulled() < 24 * MIB, "the pull ended before its source did");
    cluster.wait_copies("data", "/file", 2);
    assert_eq!(pulled(), 24 * MIB);
    files::check(&cluster.volume(2, "data").join("file"), 1, 24 * MIB);
}

#[test]
fn small_files_on_other_nodes_do_not_cost_a_request_each_and_a_silent_copy_is_raced() {
    let cluster = Cluster::start();
    cluster.policy("two", "replicas: 2, budget: ''");
    cluster.create_volume("data", "1Gi", "two");
    let path = |node, index: u64| cluster.volume(node, "data").join(index.to_string());
    (0..300).for_each(|index| drop(files::try_write(&path(1, index), index, 1000).unwrap()));
    files::write_synced(&path(1, 300), 300, 1000);
    let holders = cluster.holders("data", "/0").remove(0);
    let reader = 6 - holders.iter().sum::<usize>();
    let served =
        || holders.iter().map(|&node| cluster.metric(node, "drover_device_read_bytes_total", &[])).sum::<f64>();
    (0..300).for_each(|index| files::check(&path(reader, index), index, 1000));
    assert!(served() < 4.0 * 300_000.0, "{} bytes were served for 300,000", served());

    // Whichever copy the reader prefers, it is silent in one of the rounds.
    let file = File::open(path(reader, 0)).unwrap();
    for &silent in &holders {
        std::thread::sleep(std::time::Duration::from_secs(7));
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        cluster.pause(silent);
        file.read_exact_at(&mut [0; 1000], 0).unwrap();
        cluster.resume(silent);
    }
    assert!(cluster.metric(reader, "drover_mayflower_second_requests_total", &["winner=\"second\""]) >= 1.0);
}
