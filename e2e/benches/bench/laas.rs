//! Load-adaptive reads, on one node with four devices that each have a copy of every block. They are devices whose
//! reads a cgroup limits, and then modelled rotating drives.

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use drover_e2e::bench::Bench;
use drover_e2e::{Builder, Cluster, Disk, GIB, MIB, Topology, files};

use crate::data_path::{go_cold, pool, read_part, together};

const DEVICES: [&str; 4] = ["a", "b", "c", "d"];
const DEVICE_BYTES_PER_SECOND: u64 = 8 * MIB;
/// The drive of the benchmark `bid` at a quarter of its pace, so that four of them do not outrun the processors.
const DRIVE: &str = "48,50Mi,elevator";
/// A stream that read-ahead spans from the start has no use for a switch.
const LEAST_STREAM_BYTES: u64 = 16 * MIB;
const MODES: [&str; 3] = ["Adaptive", "Stripe", "Steer"];

fn builder(root: &str, tier: &str) -> Builder {
    let devices = DEVICES.map(|device| format!("{{path: {root}/{device}, tier: {tier}}}")).join(", ");
    let budget = "apiVersion: storage.drover.dev/v1alpha1\nkind: ReplicationBudget\nmetadata: {name: default}\n\
        spec: {capacity: 90%, period: 2s}";
    let builder = Cluster::builder().nodes(1).lifetime(Duration::from_secs(3600)).operator_args(&["--mirror-devices"]);
    builder.manifest(&format!("{}---\n{budget}", pool(&format!("devices: [{devices}]"))))
}

fn set_mode(cluster: &Cluster, mode: &str) {
    cluster.policy("default", &format!("replicas: 1, syncReplicas: 1, localReads: {mode}"));
}

/// Those of `all` that `LOADS` lists.
fn loads(all: impl IntoIterator<Item = u64>) -> Vec<u64> {
    all.into_iter().filter(|load| crate::systems::is_wanted("LOADS", &load.to_string())).collect()
}

fn share(total: u64, load: u64) -> u64 {
    (total / load / 4096 * 4096).max(LEAST_STREAM_BYTES)
}

/// A load of N streams reads N files that each share an Nth of the extents of one.
fn write(cluster: &Cluster, loads: &[u64], total: u64) {
    set_mode(cluster, MODES[0]);
    files::write_synced(
        &cluster.mount(1).join("whole"),
        1,
        loads.iter().map(|&load| load * share(total, load)).max().unwrap(),
    );
    for &load in loads {
        let mut whole = files::open(cluster.mount(1).join("whole"));
        for stream in 0..load {
            let mut part = File::create(cluster.mount(1).join(format!("{load}-{stream}"))).unwrap();
            io::copy(&mut (&mut whole).take(share(total, load)), &mut part).and_then(|_| part.sync_all()).unwrap();
        }
    }
    cluster.wait_copies("default", "/whole", DEVICES.len());
}

/// The names of the figures start with `prefix`.
fn measure(bench: &mut Bench, prefix: &str, cluster: &Cluster, loads: &[u64], total: u64) {
    let (mut worst, mut worst_static, mut switch) = (f64::MAX, [f64::MAX; 2], None);
    for &load in loads {
        let what = ["mib_per_second", "steered_share"].map(|what| format!("{prefix}{what}.{load}"));
        let [[adaptive, steered], [stripe, _], [steer, _]] = bench.in_turn([&what[0], &what[1]], MODES, |mode| {
            set_mode(cluster, mode);
            go_cold(cluster, 1);
            cluster.wait_copies("default", &format!("/{load}-0"), DEVICES.len());
            let (bytes, path) = (share(total, load), |stream| cluster.mount(1).join(format!("{load}-{stream}")));
            let took = together(load, |stream| read_part(&path(stream), 1, stream * bytes, bytes));
            let choices = |labels: &[&str]| cluster.metric(1, "drover_laas_choices_total", labels);
            [(load * bytes) as f64 / MIB as f64 / took, choices(&["steered"]) / choices(&[])]
        });
        if load == 1 {
            bench.figure(&format!("{prefix}single_stream_speedup"), adaptive / steer);
        }
        let best = stripe.max(steer);
        bench.figure(&format!("{prefix}of_best_static.{load:02}"), adaptive / best);
        worst = if load <= 16 { worst.min(adaptive / best) } else { worst };
        worst_static = [worst_static[0].min(stripe / best), worst_static[1].min(steer / best)];
        switch = switch.or((steered > 0.5).then_some(load));
    }
    bench.figure(&format!("{prefix}of_best_static"), worst);
    bench.figure(&format!("{prefix}stripe_of_best_static"), worst_static[0]);
    bench.figure(&format!("{prefix}steer_of_best_static"), worst_static[1]);
    switch.inspect(|&load| bench.figure(&format!("{prefix}switch_streams"), load as f64));
}

fn limited(bench: &mut Bench) {
    let (loads, total) = bench.size((loads((1..=16).chain([20, 24, 32])), 96 * MIB), (loads([1, 4]), 32 * MIB));
    let builder = builder("disks", "SSD").hosts(Topology::default());
    let cluster =
        DEVICES.iter().fold(builder, |builder, device| builder.disk(1, device, Disk::of(GIB).throttled(GIB))).start();
    write(&cluster, &loads, total);
    let disk = Disk { read_bytes_per_second: Some(DEVICE_BYTES_PER_SECOND), ..Disk::of(GIB) };
    DEVICES.iter().for_each(|device| cluster.throttle(1, device, disk));
    measure(bench, "", &cluster, &loads, total);
    bench.note("device_read_mib_per_second", DEVICE_BYTES_PER_SECOND / MIB);
}

fn modelled(bench: &mut Bench) {
    let (loads, total) = bench.size((loads([1, 2, 3, 4, 5, 6, 8, 12, 16]), 512 * MIB), (loads([1, 4]), 64 * MIB));
    // The model's files are in memory, so that no real disk's delays are added to its own.
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    DEVICES.iter().for_each(|device| std::fs::create_dir(memory.path().join(device)).unwrap());
    let cluster =
        builder(memory.path().to_str().unwrap(), "HDD").agent_args(&[&format!("--model-hdd={DRIVE}")]).start();
    write(&cluster, &loads, total);
    measure(bench, "hdd_", &cluster, &loads, total);
    bench.note("modelled", format!("the figures of hdd: milliseconds a seek, and bytes a second, of {DRIVE}"));
}

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("ssd", limited), ("hdd", modelled)]);
}
