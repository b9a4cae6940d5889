//! Copies inside a node, on devices that a cgroup limits: UDR against a full mirror, and superlocal copies.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, Disk, GIB, MIB, Topology, files};

use crate::data_path::{pool, together};
use crate::planning::{Stored, resource, used_bytes, wait_for_rest, zipf};

const DEVICE_BYTES_PER_SECOND: u64 = 12 * MIB;
const DEVICES: [&str; 4] = ["a", "b", "c", "d"];
const FILE_BYTES: u64 = 8 * MIB;
const TASK_NODES: usize = 3;
const TASK_DISKS: [&str; 2] = ["a", "b"];
const TASK_BYTES: u64 = 16 * MIB;
const STREAMS: u64 = 4;
/// One operation in this many rewrites a file, and reads it back.
const REWRITE_ONE_IN: usize = 8;

fn cluster(nodes: usize, devices: &[&str], policy: &str, budget_bytes: u64, flags: &[&str]) -> Cluster {
    let specs: Vec<_> = devices.iter().map(|device| format!("{{path: disks/{device}, tier: SSD}}")).collect();
    let manifest = pool(&format!("devices: [{}]", specs.join(", ")))
        + &resource("StoragePolicy", "default", policy)
        + &resource("ReplicationBudget", "default", &format!("capacity: '{budget_bytes}', period: 3s"));
    let builder = Cluster::builder().nodes(nodes).hosts(Topology::default()).manifest(&manifest).operator_args(flags);
    let disk = Disk::of(GIB).throttled(DEVICE_BYTES_PER_SECOND);
    devices
        .iter()
        .fold(builder, |builder, device| builder.disks(device, disk))
        .lifetime(Duration::from_secs(1800))
        .start()
}

fn written_bytes(cluster: &Cluster, device: &str) -> u64 {
    let number = std::fs::metadata(cluster.disks(1).join(device)).unwrap().dev();
    let path = format!("/sys/dev/block/{}:{}/stat", rustix::fs::major(number), rustix::fs::minor(number));
    512 * std::fs::read_to_string(path).unwrap().split_whitespace().nth(6).unwrap().parse::<u64>().unwrap()
}

/// A cgroup limits reads and writes apart, and a real device has one rate for both. So while `work` runs, each byte
/// that a device writes is taken from what it may read next.
fn with_shared_rate<T: Send>(cluster: &Cluster, work: impl FnOnce() -> T + Send) -> T {
    const STEPS_PER_SECOND: u64 = 10;
    let disk = Disk::of(GIB).throttled(DEVICE_BYTES_PER_SECOND);
    let mut paid = DEVICES.map(|device| written_bytes(cluster, device));
    std::thread::scope(|scope| {
        let (worker, mut taken) = (scope.spawn(work), [0; DEVICES.len()]);
        while !worker.is_finished() {
            for (at, device) in DEVICES.into_iter().enumerate() {
                let owed = (written_bytes(cluster, device) - paid[at]) * STEPS_PER_SECOND;
                let rate = owed.min(DEVICE_BYTES_PER_SECOND * 9 / 10);
                paid[at] += rate / STEPS_PER_SECOND;
                if std::mem::replace(&mut taken[at], rate) != rate {
                    cluster.throttle(
                        1,
                        device,
                        Disk { read_bytes_per_second: Some(DEVICE_BYTES_PER_SECOND - rate), ..disk },
                    );
                }
            }
            std::thread::sleep(Duration::from_secs(1) / STEPS_PER_SECOND as u32);
        }
        DEVICES.iter().for_each(|device| cluster.throttle(1, device, disk));
        worker.join().unwrap()
    })
}

/// Returns MiB/s, the same where writes cost reads nothing, and the space taken over that of the data.
fn skewed(mirror: bool, count: usize, operations: usize) -> [f64; 3] {
    let data_bytes = (count as u64 + STREAMS) * FILE_BYTES;
    // A little under 1.2 times the data, as block files have headers.
    let (budget_bytes, flags) =
        if mirror { (data_bytes * 4, &["--mirror-devices"][..]) } else { (data_bytes * 118 / 100, &[][..]) };
    let cluster = cluster(1, &DEVICES, "replicas: 1, syncReplicas: 1", budget_bytes, flags);
    let write = |name: String, seed| Stored::write(&cluster, 1, "default", &name, seed, FILE_BYTES);
    let stored: Vec<_> = (0..count).map(|file| write(file.to_string(), file as u64)).collect();
    let workload = |round: u64| {
        let picks = zipf(count, operations, round);
        let seconds = together(STREAMS, |stream| {
            for (nth, &file) in picks.iter().enumerate().skip(stream as usize).step_by(STREAMS as usize) {
                stored[file].read(&cluster, 1);
                if (nth / STREAMS as usize + stream as usize).is_multiple_of(REWRITE_ONE_IN) {
                    write(format!("rewritten-{stream}"), nth as u64).read(&cluster, 1);
                }
            }
        });
        (operations + 2 * operations / REWRITE_ONE_IN) as f64 * (FILE_BYTES / MIB) as f64 / seconds
    };
    workload(0);
    wait_for_rest(&cluster);
    let with_free_writes = workload(1);
    wait_for_rest(&cluster);
    let throughput = with_shared_rate(&cluster, || workload(1));
    // Overwritten blocks go after their grace period.
    std::thread::sleep(Duration::from_secs(8));
    let live_bytes: u64 = files::walk(&cluster.mount(1)).iter().map(|(_, metadata)| metadata.len()).sum();
    [throughput, with_free_writes, used_bytes(&wait_for_rest(&cluster)) / live_bytes as f64]
}

/// Each task reads one file, and each node runs as many at once as it has disks. As Kubernetes does with pods, the tasks
/// start in order, each on the node that its affinity weighs the most of those with a slot free.
fn tasks(superlocal: bool, count: usize) -> f64 {
    let policy = format!("replicas: 2, superlocal: {superlocal}");
    let cluster = cluster(TASK_NODES, &TASK_DISKS, &policy, 2 * GIB, &["--planner-off=udr,aurora,keep,balance"]);
    let write = |file: usize| {
        Stored::write(&cluster, file % TASK_NODES + 1, "default", &file.to_string(), file as u64, TASK_BYTES)
    };
    let mut stored: Vec<_> = (0..count).map(write).collect();
    wait_for_rest(&cluster);
    fastrand::Rng::with_seed(1).shuffle(&mut stored);
    let weights: Vec<_> = stored.iter().map(|file| file.weights(&cluster)).collect();
    let (mut free, (ended, endings)) = ([TASK_DISKS.len(); TASK_NODES], std::sync::mpsc::channel::<usize>());
    seconds(|| {
        std::thread::scope(|scope| {
            for (file, weights) in stored.iter().zip(&weights) {
                let awaited =
                    (free == [0; TASK_NODES]).then(|| endings.recv_timeout(Duration::from_secs(600)).unwrap());
                awaited.into_iter().chain(endings.try_iter()).for_each(|node| free[node - 1] += 1);
                let able = cluster.nodes().filter(|node| free[node - 1] > 0);
                let node = able.max_by_key(|node| (weights.get(node), free[node - 1])).unwrap();
                free[node - 1] -= 1;
                let (cluster, ended) = (&cluster, &ended);
                scope.spawn(move || {
                    file.read(cluster, node);
                    ended.send(node).unwrap();
                });
            }
        });
    })
}

fn against_a_mirror(bench: &mut Bench) {
    let (count, operations) = bench.size((16, 64), (6, 16));
    let [[udr, udr_free, udr_space], [mirror, mirror_free, mirror_space]] =
        bench.in_turn(["mib_per_second", "mib_per_second_with_free_writes", "space"], ["udr", "mirror"], |side| {
            skewed(side == "mirror", count, operations)
        });
    bench.figure("of_full_mirror", udr / mirror);
    bench.figure("of_full_mirror_with_free_writes", udr_free / mirror_free);
    bench.figure("capacity_ratio", udr_space);
    bench.figure("full_mirror_capacity_ratio", mirror_space);
}

fn superlocal(bench: &mut Bench) {
    let task_count = bench.size(48, 6);
    let (on, off) = bench.on_and_off("task_seconds", |superlocal| tasks(superlocal, task_count));
    bench.figure("superlocal_time_saved", 1.0 - on / off);
    let disk_seconds = (task_count as u64 * TASK_BYTES) as f64 / DEVICE_BYTES_PER_SECOND as f64;
    let disks = (TASK_NODES * TASK_DISKS.len()) as f64;
    bench.figure("superlocal_disks_busy", disk_seconds / disks / on);
    bench.figure("baseline_disks_busy", disk_seconds / disks / off);
}

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("mirror", against_a_mirror), ("superlocal", superlocal)]);
}
