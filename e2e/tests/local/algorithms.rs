//! The data path's algorithms act on mounted volumes, and their switches reach them. Benchmarks say how well.

use std::io::Read;

use drover_e2e::{Cluster, MIB, Topology, files, wait_until};
use rustix::fs::{Advice, fadvise};

fn pool(spec: &str) -> String {
    format!(
        "apiVersion: storage.drover.dev/v1alpha1\nkind: StoragePool\nmetadata: {{name: default}}\nspec: {{{spec}}}\n"
    )
}

#[test]
fn streams_go_to_the_hdd_in_bulk_and_small_writes_to_the_ssd_unless_that_is_off() {
    let manifest = pool("devices: [{path: disks/hdd, tier: HDD}, {path: disks/ssd, tier: SSD}]");
    let cluster = Cluster::builder().nodes(1).manifest(&manifest).operator_args(&["--planner-off=heat"]).start();
    let opened = |kind: &str, tier: &str| cluster.metric(1, "drover_bid_blocks_total", &[kind, tier]);
    for (name, hybrid, packed) in [("hybrid", true, [1.0, 0.0]), ("plain", false, [1.0, 1.0])] {
        cluster.policy(name, &format!("replicas: 1, syncReplicas: 1, tiers: [HDD, SSD], smallWritesToSSD: {hybrid}"));
        cluster.create_volume(name, "1Gi", name);
        for (file, len) in [("small", 4096), ("large", 8 * MIB)] {
            files::write_synced(&cluster.volume(1, name).join(file), 1, len);
            files::check(&cluster.volume(1, name).join(file), 1, len);
        }
        assert_eq!([opened("packed", "SSD"), opened("packed", "HDD")], packed);
    }
    assert!(opened("bulky", "HDD") >= 2.0 && opened("bulky", "SSD") == 0.0);
    assert!(cluster.metric(1, "drover_bid_batch_bytes_total", &["hdd"]) >= (8 * MIB) as f64);
}

#[test]
fn a_lone_stream_reads_from_both_of_a_nodes_copies() {
    let manifest = pool("devices: [{path: disks/a, tier: SSD}, {path: disks/b, tier: SSD}]");
    let cluster = Cluster::builder().nodes(1).manifest(&manifest).start();
    cluster.policy("twin", "replicas: 1, syncReplicas: 1, superlocal: true");
    cluster.create_volume("data", "1Gi", "twin");
    files::write_synced(&cluster.volume(1, "data").join("file"), 1, 16 * MIB);
    cluster.wait_copies("data", "/file", 2);
    // The kernel's read-ahead ends in any order, and a device whose stripes are late is rightly passed over. So the
    // shares are even only for a reader that turns it off, and asks for one stripe after another.
    for (advice, least) in [(Advice::Random, 6 * MIB), (Advice::Normal, MIB)] {
        // A copy that was just written or read would serve everything from the page cache.
        cluster.kill(1);
        cluster.wait_ready(1);
        let (mut file, mut seen) = (files::open(cluster.volume(1, "data").join("file")), vec![0; 16 * MIB as usize]);
        [Advice::DontNeed, advice].into_iter().for_each(|advice| fadvise(&file, 0, None, advice).unwrap());
        seen.chunks_mut(MIB as usize).for_each(|stripe| file.read_exact(stripe).unwrap());
        assert_eq!(files::first_difference(&seen, &files::content(1, seen.len())), None);
        for device in ["disks/a", "disks/b"] {
            let read = cluster.metric(1, "drover_device_read_bytes_total", &[device]);
            assert!(read >= least as f64, "{device} served {read} bytes with the advice {advice:?}");
        }
    }
}

#[test]
fn rotating_devices_are_each_asked_for_whole_stripes_and_none_twice() {
    const LEN: u64 = 48 * MIB;
    let manifest = pool("devices: [{path: disks/a, tier: HDD}, {path: disks/b, tier: HDD}]");
    let cluster = Cluster::builder().nodes(1).manifest(&manifest).agent_args(&["--model-hdd=40,50Mi"]).start();
    cluster.policy("twin", "replicas: 1, syncReplicas: 1, superlocal: true");
    cluster.create_volume("data", "1Gi", "twin");
    let path = cluster.volume(1, "data").join("file");
    files::write_synced(&path, 1, LEN);
    cluster.wait_copies("data", "/file", 2);
    cluster.kill(1);
    cluster.wait_ready(1);
    fadvise(files::open(&path), 0, None, Advice::DontNeed).unwrap();
    files::check(&path, 1, LEN);
    // There are twelve stripes. The first reads come before read-ahead has begun, and choose for themselves.
    let choices = cluster.metric(1, "drover_laas_choices_total", &["striped"]);
    assert!((12.0..36.0).contains(&choices), "a copy was chosen {choices} times");
}

#[test]
fn past_the_bound_on_lag_a_writer_makes_more_copies_itself() {
    let cluster = Cluster::start();
    cluster.policy("fast", "syncReplicas: 1, maxLag: 1Ki");
    cluster.create_volume("data", "1Gi", "fast");
    let forced = || cluster.metric(1, "drover_pfimbi_lag_copies_total", &[]);
    let write = || files::write_synced(&cluster.volume(1, "data").join(fastrand::u64(..).to_string()), 1, MIB);
    cluster.take_down(3);
    write();
    assert_eq!(forced(), 0.0);
    wait_until("a copy that lag forces", || {
        write();
        forced() > 0.0
    });
}

/// Nodes 1 and 2 hold `file` of the volume `data`, and node 3 has no device.
fn two_holders(networks: &str, len: u64) -> Cluster {
    let manifest =
        pool(&format!("nodeSelector: {{role: storage}}, devices: [{{path: disks/data}}], networks: [{networks}]"));
    let builder = Cluster::builder().hosts(Topology::default()).manifest(&manifest);
    // With more, the reader would serve all reads but the first from memory.
    let builder = builder.agent_args(&["--read-cache-size=8Mi"]);
    let cluster = (1..=2).fold(builder, |builder, node| builder.node_args(node, &["--label=role=storage"])).start();
    cluster.policy("two", "budget: '', replicas: 2");
    cluster.create_volume("data", "1Gi", "two");
    files::write_synced(&cluster.volume(1, "data").join("file"), 1, len);
    cluster.wait_copies("data", "/file", 2);
    cluster
}

#[test]
fn a_large_read_from_two_slow_holders_is_split_between_them_unless_that_is_off() {
    reads_are_split_unless_that_is_off("{cidr: 10.77.0.0/24, linkSpeed: 1G}");
}

/// The links show their speed while the file is written and read, before they are slowed.
#[test]
fn reads_are_scheduled_by_measured_speeds_where_the_pool_names_no_network() {
    reads_are_split_unless_that_is_off("");
}

fn reads_are_split_unless_that_is_off(networks: &str) {
    const LEN: u64 = 12 * MIB;
    let cluster = two_holders(networks, LEN);
    let plans = |labels: &[&str]| cluster.metric(3, "drover_mayflower_plans_total", labels);
    let read = || {
        let served = |holder| cluster.metric(holder, "drover_device_read_bytes_total", &[]);
        let (before, path) = ([1, 2].map(served), cluster.volume(3, "data").join("file"));
        fadvise(files::open(&path), 0, None, Advice::DontNeed).unwrap();
        files::check(&path, 1, LEN);
        (served(1) - before[0]).min(served(2) - before[1])
    };
    wait_until("reads that are planned", || {
        read();
        plans(&["single"]) + plans(&["split"]) > 10.0
    });
    (1..=2).for_each(|holder| cluster.network().shape(holder, 40));
    wait_until("a split read", || read() >= (LEN / 4) as f64 && plans(&["split"]) > 0.0);
    cluster.policy("two", "budget: '', replicas: 2, remoteReads: Nearest");
    wait_until("a read that asks for no plan", || {
        let before = plans(&[]);
        read();
        plans(&[]) == before
    });
}

#[test]
fn a_second_copy_is_asked_when_the_first_is_slow() {
    let cluster = two_holders("", 64 * MIB);
    let (path, mut offsets) = (cluster.volume(3, "data").join("file"), (0..64).map(|mib| mib * MIB).cycle());
    let mut read = || {
        let (file, offset, mut seen, mut expected) = (files::open(&path), offsets.next().unwrap(), [0; 512], [0; 512]);
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut seen, offset).unwrap();
        files::fill(1, offset, &mut expected);
        assert_eq!(seen, expected);
    };
    // Which of the two is asked first is the reader's own choice.
    let mut holders = (1..=2).cycle();
    wait_until("a second request to win", || {
        let holder = holders.next().unwrap();
        read();
        cluster.pause(holder);
        read();
        cluster.resume(holder);
        cluster.metric(3, "drover_mayflower_second_requests_total", &["\"second\""]) > 0.0
    });
}
