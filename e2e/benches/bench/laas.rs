//! Load-adaptive reads, on one node with four devices whose reads a cgroup limits, each with a copy of every block.

use std::fs::File;
use std::io::{self, Read};

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, Disk, GIB, MIB, Topology, files};

use crate::data_path::{go_cold, pool, read_part, together};

const DEVICES: [&str; 4] = ["a", "b", "c", "d"];
const DEVICE_BYTES_PER_SECOND: u64 = 8 * MIB;
const MODES: [&str; 3] = ["Adaptive", "Stripe", "Steer"];

pub fn run(bench: &mut Bench) {
    let (loads, total) = bench.size((Vec::from_iter(1..=16), 96 * MIB), (vec![1, 4], 32 * MIB));
    let disk = Disk { read_bytes_per_second: Some(DEVICE_BYTES_PER_SECOND), ..Disk::of(GIB) };
    let devices = DEVICES.map(|device| format!("{{path: disks/{device}, tier: SSD}}")).join(", ");
    let budget = "apiVersion: storage.drover.dev/v1alpha1\nkind: ReplicationBudget\nmetadata: {name: default}\n\
        spec: {capacity: 90%, period: 2s}";
    let builder = Cluster::builder().nodes(1).hosts(Topology::default()).lifetime(std::time::Duration::from_secs(1800));
    let builder = builder.manifest(&format!("{}---\n{budget}", pool(&format!("devices: [{devices}]"))));
    let builder = builder.operator_args(&["--mirror-devices"]);
    let cluster =
        DEVICES.iter().fold(builder, |builder, device| builder.disk(1, device, Disk::of(GIB).throttled(GIB))).start();
    let set_mode = |mode: &str| cluster.policy("default", &format!("replicas: 1, syncReplicas: 1, localReads: {mode}"));
    set_mode(MODES[0]);

    // A load of N streams reads N files that each share an Nth of the extents of one.
    files::write_synced(&cluster.mount(1).join("whole"), 1, total);
    let share = |load: u64| total / load / 4096 * 4096;
    let path = |load: u64, stream: u64| cluster.mount(1).join(format!("{load}-{stream}"));
    for &load in &loads {
        let mut whole = files::open(cluster.mount(1).join("whole"));
        for stream in 0..load {
            let mut part = File::create(path(load, stream)).unwrap();
            io::copy(&mut (&mut whole).take(share(load)), &mut part).and_then(|_| part.sync_all()).unwrap();
        }
    }
    cluster.wait_copies("default", "/whole", DEVICES.len());
    DEVICES.iter().for_each(|device| cluster.throttle(1, device, disk));

    let mut worst = f64::MAX;
    for load in loads {
        let [[adaptive], [stripe], [steer]] = bench.in_turn([&format!("mib_per_second.{load}")], MODES, |mode| {
            set_mode(mode);
            go_cold(&cluster, 1);
            cluster.wait_copies("default", &format!("/{load}-0"), DEVICES.len());
            [(load * share(load)) as f64
                / MIB as f64
                / together(load, |stream| read_part(&path(load, stream), 1, stream * share(load), share(load)))]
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
