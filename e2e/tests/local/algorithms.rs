//! The data path's algorithms act on mounted volumes, and their switches reach them. Benchmarks say how well.

use drover_e2e::{Cluster, MIB, files, wait_until};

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
    // A copy that was just written would serve everything from the page cache.
    cluster.kill(1);
    cluster.wait_ready(1);
    files::check(&cluster.volume(1, "data").join("file"), 1, 16 * MIB);
    for device in ["disks/a", "disks/b"] {
        let read = cluster.metric(1, "drover_device_read_bytes_total", &[device]);
        assert!(read >= (6 * MIB) as f64, "{device} served {read} bytes");
    }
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
