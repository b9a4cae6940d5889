//! Flow-controlled background replication, on devices whose writes a cgroup limits.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, Disk, GIB, MIB, Topology, files, wait_until};

use crate::data_path::{together, volume};

const DEVICE_BYTES_PER_SECOND: u64 = 12 * MIB;
const FILE_BYTES: u64 = 8 * MIB;
const WEIGHTS: [u64; 3] = [1, 4, 16];
const LOOK: Duration = Duration::from_millis(100);

fn disk(write_bytes_per_second: u64) -> Disk {
    Disk { write_bytes_per_second: Some(write_bytes_per_second), ..Disk::of(2 * GIB) }
}

fn write_files(cluster: &Cluster, node: usize, name: &str, count: u64, bytes: u64) {
    let path = |index| cluster.volume(node, name).join(format!("{node}-{index}"));
    (0..count).for_each(|index| files::write_synced(&path(index), index, bytes));
}

fn delete_volumes(cluster: &Cluster, names: &[&str]) {
    for name in names {
        drover_e2e::CommandExt::succeeds(&mut cluster.drover(&["volume", "delete", name]));
    }
    cluster.wait_disk_use_below(2 * MIB);
}

fn pulled(cluster: &Cluster, name: &str) -> f64 {
    cluster.metric(1, "drover_volume_pulled_bytes_total", &[&format!("volume=\"{name}\"")])
}

fn backlog(cluster: &Cluster) -> f64 {
    cluster.metric(1, "drover_pfimbi_backlog_bytes", &[])
}

/// Every node writes at once.
fn writes(bench: &mut Bench) {
    let cluster = Cluster::builder().hosts(Topology::default()).disks("data", disk(DEVICE_BYTES_PER_SECOND)).start();
    let count = bench.size(12, 2);
    let sides = ["1_of_3", "1_of_3_uncontrolled", "2_of_3", "2_of_3_uncontrolled", "3_of_3"];
    let [[fast, fast_all], [loose, _], [default, default_all], [default_loose, _], [safe, safe_all]] =
        bench.in_turn(["write_seconds", "all_copies_seconds"], sides, |side| {
            volume(
                &cluster,
                "data",
                &format!("syncReplicas: {}, flowControl: {}", &side[..1], !side.ends_with("uncontrolled")),
            );
            let start = Instant::now();
            let written = together(3, |node| write_files(&cluster, node as usize + 1, "data", count, FILE_BYTES));
            let sealed = |node| fs::read_dir(cluster.disks(node).join("data/blocks")).unwrap().count() as u64;
            while cluster.nodes().any(|node| sealed(node) < 3 * count) {
                assert!(start.elapsed() < drover_e2e::PATIENCE * 2, "the copies were not made");
                sleep(LOOK);
            }
            let copied = start.elapsed().as_secs_f64();
            cluster.wait_healthy();
            delete_volumes(&cluster, &["data"]);
            [written, copied]
        });
    bench.figure("write_speedup", safe / fast);
    bench.figure("write_speedup_uncontrolled", safe / loose);
    bench.figure("all_copies_time_ratio", fast_all / safe_all);
    bench.figure("default_write_speedup", safe / default);
    bench.figure("default_write_speedup_uncontrolled", safe / default_loose);
    bench.figure("default_all_copies_time_ratio", default_all / safe_all);
}

fn one_slow_node() -> Cluster {
    Cluster::builder().nodes(2).hosts(Topology::default()).disk(1, "data", disk(DEVICE_BYTES_PER_SECOND)).start()
}

/// Node 1 writes to its slow device while node 2, with a fast one, has left it much to pull.
fn foreground(bench: &mut Bench) {
    let cluster = &one_slow_node();
    let count = bench.size(6, 1);
    let [[idle], [on], [off]] = bench.in_turn(["foreground_mib_per_second"], ["idle", "on", "off"], |side| {
        volume(cluster, "front", "replicas: 1, syncReplicas: 1");
        volume(cluster, "back", &format!("replicas: 2, syncReplicas: 1, flowControl: {}", side != "off"));
        if side != "idle" {
            write_files(cluster, 2, "back", 5 * count + 8, FILE_BYTES);
            wait_until("a backlog", || backlog(cluster) > (4 * count * FILE_BYTES) as f64);
        }
        let took = seconds(|| write_files(cluster, 1, "front", 1, count * FILE_BYTES));
        assert!(side == "idle" || backlog(cluster) > 0.0, "the backlog ran out");
        cluster.throttle(1, "data", disk(GIB));
        delete_volumes(cluster, &["front", "back"]);
        cluster.throttle(1, "data", disk(DEVICE_BYTES_PER_SECOND));
        [(count * FILE_BYTES / MIB) as f64 / took]
    });
    bench.figure("foreground_kept", on / idle);
    bench.figure("foreground_kept_uncontrolled", off / idle);
}

/// Three volumes have backlogs for node 1. The error is the greatest relative gap between a share and its weight's.
fn shares(bench: &mut Bench) {
    let cluster = &one_slow_node();
    let (count, names) = (bench.size(125, 60), WEIGHTS.map(|weight| format!("weight-{weight}")));
    let (on, off) = bench.on_and_off("share_error", |on| {
        for (name, weight) in names.iter().zip(WEIGHTS) {
            volume(cluster, name, &format!("replicas: 2, syncReplicas: 1, flowWeight: {weight}, flowControl: {on}"));
        }
        // The device is all but stopped until every flow has its backlog.
        cluster.throttle(1, "data", disk(MIB / 4));
        together(3, |index| write_files(cluster, 2, &names[index as usize], count, MIB));
        cluster.wait_status("the last blocks to be announced", |status| {
            let lag = status["volumes"].as_array().unwrap().iter().map(|volume| volume["lagBytes"].as_f64().unwrap());
            backlog(cluster) >= lag.sum::<f64>()
        });
        let (start, total) = (Instant::now(), || names.iter().map(|name| pulled(cluster, name)).sum::<f64>());
        let wait_for_bytes = |bytes: f64| {
            while total() < bytes {
                assert!(start.elapsed() < drover_e2e::PATIENCE, "the pulls stalled");
                sleep(LOOK);
            }
        };
        cluster.throttle(1, "data", disk(DEVICE_BYTES_PER_SECOND));
        // What was under way before all three flows were there says nothing of their shares.
        wait_for_bytes(total() + (4 * MIB) as f64);
        let before = names.each_ref().map(|name| pulled(cluster, name));
        wait_for_bytes(before.iter().sum::<f64>() + (count * MIB) as f64 * 0.9);
        let got: Vec<f64> = names.iter().zip(before).map(|(name, before)| pulled(cluster, name) - before).collect();
        cluster.throttle(1, "data", disk(GIB));
        delete_volumes(cluster, &names.each_ref().map(String::as_str));
        let fair = |weight: u64| got.iter().sum::<f64>() * weight as f64 / WEIGHTS.iter().sum::<u64>() as f64;
        got.iter().zip(WEIGHTS).map(|(got, weight)| (got / fair(weight) - 1.0).abs()).fold(0.0, f64::max)
    });
    bench.figure("share_error", on);
    bench.figure("share_error_uncontrolled", off);
}

pub fn run(bench: &mut Bench) {
    bench.note("device_write_mib_per_second", DEVICE_BYTES_PER_SECOND / MIB);
    crate::run_parts(bench, &[("writes", writes), ("foreground", foreground), ("shares", shares)]);
}
