//! Load-adaptive reads, on one node with four devices whose reads a cgroup limits, each with a copy of every block.

use std::fs;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, Disk, GIB, MIB, Topology, files};

use crate::data_path::{go_cold, pool, read, together};

const DEVICES: [&str; 4] = ["a", "b", "c", "d"];
const DEVICE_BYTES_PER_SECOND: u64 = 8 * MIB;
const MODES: [&str; 3] = ["Adaptive", "Stripe", "Steer"];

/// Puts every block on every device, as a budget would in time for data that is only read.
fn mirror(cluster: &Cluster) {
    cluster.take_down(1);
    let dirs = DEVICES.map(|device| cluster.disks(1).join(device).join("blocks"));
    for (from, to) in dirs.iter().flat_map(|from| dirs.iter().map(move |to| (from, to))) {
        for name in files::names(from).iter().filter(|name| !to.join(name).exists()) {
            fs::copy(from.join(name), to.join(name)).unwrap();
            files::open(to.join(name)).sync_all().unwrap();
        }
    }
    cluster.bring_up(1);
}

pub fn run(bench: &mut Bench) {
    let (loads, total) = bench.size((vec![1, 2, 3, 4, 6, 8, 12, 16], 96 * MIB), (vec![1, 4], 32 * MIB));
    let disk = Disk { read_bytes_per_second: Some(DEVICE_BYTES_PER_SECOND), ..Disk::of(GIB) };
    let devices = DEVICES.map(|device| format!("{{path: disks/{device}, tier: SSD}}")).join(", ");
    let budget = "apiVersion: storage.drover.dev/v1alpha1\nkind: ReplicationBudget\nmetadata: {name: default}\n\
        spec: {capacity: 90%}";
    let builder = Cluster::builder().nodes(1).hosts(Topology::default()).lifetime(std::time::Duration::from_secs(1800));
    let builder = builder.manifest(&format!("{}---\n{budget}", pool(&format!("devices: [{devices}]"))));
    let cluster = DEVICES.iter().fold(builder, |builder, device| builder.disk(1, device, disk)).start();
    let set_mode = |mode: &str| cluster.policy("default", &format!("replicas: 1, syncReplicas: 1, localReads: {mode}"));
    set_mode(MODES[0]);

    // A load of N streams reads an Nth of the total from each of the first N files.
    let path = |stream: u64| cluster.mount(1).join(stream.to_string());
    let most = *loads.last().unwrap();
    (0..most).for_each(|stream| files::write_synced(&path(stream), stream, total / (stream + 1)));
    let open =
        || DEVICES.iter().map(|device| files::names(cluster.disks(1).join(device).join("open")).len()).sum::<usize>();
    drover_e2e::wait_until("the blocks to be sealed", || open() == 0);
    mirror(&cluster);

    let mut worst = f64::MAX;
    for load in loads {
        let [[adaptive], [stripe], [steer]] = bench.in_turn([&format!("mib_per_second.{load}")], MODES, |mode| {
            set_mode(mode);
            go_cold(&cluster, 1);
            cluster.wait_copies("default", "/0", DEVICES.len());
            [(total / MIB) as f64 / together(load, |stream| read(&path(stream), stream, total / load))]
        });
        if load == 1 {
            bench.figure("single_stream_speedup", adaptive / steer);
        }
        bench.figure(&format!("of_best_static.{load:02}"), adaptive / stripe.max(steer));
        worst = worst.min(adaptive / stripe.max(steer));
    }
    bench.figure("of_best_static", worst);
    bench.note("device_read_mib_per_second", DEVICE_BYTES_PER_SECOND / MIB);
}
