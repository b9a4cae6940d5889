//! Whether data is on a node before that node reads it: with SSDs alone, limited links, the default policy and budget,
//! and no hint.

use std::fs;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, CommandExt, GIB, KIB, MIB, files};

use crate::data_path::together;

const LINK_MBIT: u64 = 200;
/// Slow enough for two cores to keep twelve of them full.
const FAN_OUT_MBIT: u64 = 80;
const FAN_OUT: usize = 12;
/// Where a pool's three nodes have every copy, the next one has none.
const OUTSIDE: usize = 4;
const RECORD_BYTES: u64 = 100 * KIB;
const PIPELINE_NODES: usize = 8;
const STEPS: [&str; 4] = ["ingest", "clean", "features", "train"];
const PARTS: u64 = 8;
/// For a pod to start once it is bound, where jobs land on any node.
const START_SECONDS: u64 = 2;

fn start(nodes: usize, (pool_nodes, device_bytes): (usize, u64), operator_args: &[&str]) -> Cluster {
    let builder = Cluster::builder().nodes(nodes).pool_on(pool_nodes, device_bytes);
    builder.operator_args(operator_args).lifetime(Duration::from_secs(1800)).start()
}

fn limit_links(cluster: &Cluster, mbit: u64) {
    cluster.wait_healthy();
    cluster.nodes().for_each(|node| cluster.network().shape(node, mbit));
}

/// The local share of a second epoch, which begins as the first ends. Each reads every record once, in a new order.
fn second_epoch(device_bytes: u64, data_bytes: u64, file_bytes: u64) -> f64 {
    let cluster = start(OUTSIDE, (OUTSIDE - 1, device_bytes), &[]);
    let (count, path) = (data_bytes / file_bytes, |node, file: u64| cluster.mount(node).join(file.to_string()));
    (0..count).for_each(|file| drop(files::try_write(&path(1, file), file, file_bytes).unwrap()));
    rustix::fs::syncfs(fs::File::open(cluster.mount(1)).unwrap()).unwrap();
    limit_links(&cluster, LINK_MBIT);
    let starts = |file| (0..file_bytes).step_by(RECORD_BYTES as usize).map(move |start| (file, start));
    let mut records: Vec<_> = (0..count).flat_map(starts).collect();
    let [_, remote_bytes] = [1, 2].map(|seed| {
        fastrand::Rng::with_seed(seed).shuffle(&mut records);
        (0..count).for_each(|file| files::forget_pages(&path(OUTSIDE, file)));
        let before = cluster.remote_bytes(OUTSIDE);
        for &(file, start) in &records {
            let [mut seen, mut expected] = [(); 2].map(|()| vec![0; RECORD_BYTES.min(file_bytes - start) as usize]);
            fs::File::open(path(OUTSIDE, file)).unwrap().read_exact_at(&mut seen, start).unwrap();
            files::fill(file, start, &mut expected);
            assert!(seen == expected, "file {file} has wrong bytes after {start}");
        }
        cluster.remote_bytes(OUTSIDE) - before
    });
    1.0 - remote_bytes as f64 / (count * file_bytes) as f64
}

fn epochs(bench: &mut Bench) {
    let data_bytes = bench.size(192, 32) * MIB;
    let sides = ["small_files", "shards", "oversize_small_files", "oversize_shards"];
    let [[small], [shards], [oversize_small], [oversize_shards]] =
        bench.in_turn(["second_epoch_local"], sides, |side| {
            // The default budget is a tenth of the three devices.
            let device_bytes = if side.starts_with("oversize") { data_bytes / 2 * 10 / 3 } else { 10 * GIB };
            [second_epoch(device_bytes, data_bytes, if side.ends_with("shards") { 32 * MIB } else { 60 * KIB })]
        });
    bench.figure("second_epoch_local", small.min(shards));
    bench.figure("oversize_epoch_local", oversize_small.min(oversize_shards));
}

fn dir(step: usize, day: u64) -> String {
    format!("{}/2027-01-{day:02}", STEPS[step])
}

/// Reads a directory, and prints the nanoseconds that took.
fn read_script(dir: &str) -> String {
    format!("began=$(date +%s%N); cat {dir}/* > /dev/null; echo $(($(date +%s%N) - began))")
}

/// Writes a directory of files that are synced.
fn write_script(dir: &str, part_bytes: u64) -> String {
    let part =
        format!("dd if=/dev/urandom of={dir}/part-$part bs=1M count={} conv=fsync status=none", part_bytes / MIB);
    format!("mkdir -p {dir}; for part in $(seq {PARTS}); do {part}; done")
}

/// Each step reads what the one before wrote that day. Gives its seconds in reads, and the bytes from other nodes.
fn run_step(cluster: &Cluster, (step, day): (usize, u64), node: usize, part_bytes: u64, wait: u64) -> [f64; 2] {
    let read = step.checked_sub(1).map_or("echo 0".into(), |before| read_script(&dir(before, day)));
    let script = format!("sleep {wait}; {read}; {}", write_script(&dir(step, day), part_bytes));
    let before = cluster.remote_bytes(node);
    let nanoseconds: f64 = cluster.step(STEPS[step], node, &[], &script).succeeds().trim().parse().unwrap();
    [nanoseconds / 1e9, (cluster.remote_bytes(node) - before) as f64]
}

/// Each step starts the moment that the one before has ended, on a node of its own.
fn learned(bench: &mut Bench) {
    let part_bytes = bench.size(8, 1) * MIB;
    let [on, off] = bench.in_turn(["read_seconds", "local", "run_seconds"], ["on", "off"], |side| {
        let flags: &[&str] = if side == "on" { &[] } else { &["--planner-off=learn"] };
        let cluster = start(PIPELINE_NODES, (PIPELINE_NODES, 10 * GIB), flags);
        limit_links(&cluster, LINK_MBIT);
        let [.., third] = [1, 2, 3].map(|day| {
            let mut steps = Vec::new();
            let run = |step| run_step(&cluster, (step, day), 1 + 2 * step, part_bytes, 0);
            let whole = seconds(|| steps.extend((0..STEPS.len()).map(run)));
            let [reading, remote_bytes] = [0, 1].map(|at| steps.iter().map(|step| step[at]).sum::<f64>());
            [reading, 1.0 - remote_bytes / (3 * PARTS * part_bytes) as f64, whole]
        });
        third
    });
    bench.figure("learned_local", on[1]);
    bench.figure("unlearned_local", off[1]);
    bench.figure("learned_time_saved", 1.0 - on[0] / off[0]);
    bench.figure("learned_run_time_saved", 1.0 - on[2] / off[2]);
}

/// The pipeline's four steps land on any node, and two jobs a day do not recur: one has a new name each time, and one
/// keeps its name and reads other old data each time.
fn waste(bench: &mut Bench) {
    let (days, part_bytes) = bench.size((8, 2 * MIB), (3, MIB));
    for round in 0..bench.rounds() {
        let cluster = start(PIPELINE_NODES, (PIPELINE_NODES, 10 * GIB), &[]);
        for day in 1..=days {
            fs::create_dir(cluster.mount(1).join(format!("archive-{day}"))).unwrap();
            let path = |part| cluster.mount(day as usize).join(format!("archive-{day}/{part}"));
            (0..PARTS).for_each(|part| files::write_synced(&path(part), part, part_bytes));
        }
        limit_links(&cluster, LINK_MBIT);
        let mut random = fastrand::Rng::with_seed(round as u64);
        for day in 1..=days {
            let mut node = || random.usize(1..=PIPELINE_NODES);
            (0..STEPS.len()).for_each(|step| _ = run_step(&cluster, (step, day), node(), part_bytes, START_SECONDS));
            for (name, dir) in [(format!("try-{day}"), dir(1, day)), ("notebook".into(), format!("archive-{day}"))] {
                cluster.step(&name, node(), &[], &format!("sleep {START_SECONDS}; {}", read_script(&dir))).succeeds();
            }
        }
        std::thread::sleep(Duration::from_secs(5));
        let steps = cluster.json(&["lineage"]);
        let tally = |field| steps.as_array().unwrap().iter().map(|step| step[field].as_f64().unwrap()).sum::<f64>();
        let metric = |name| cluster.nodes().map(|node| cluster.metric(node, name, &[])).sum::<f64>();
        // What still waits for a reader is in no tally yet, and counts as wasted too.
        let moved = (metric("drover_agent_cache_bytes") - metric("drover_agent_kept_bytes_total"))
            .max(tally("movedAheadBytes"));
        bench.sample("moved_ahead_mib", moved / MIB as f64);
        bench.sample("wasted_share", 1.0 - (tally("movedAheadBytes") - tally("wastedBytes")) / moved);
    }
    bench.figure("wasted_share", bench.median("wasted_share"));
}

/// No reader has a copy, and each measurement has a file of its own.
fn fan_out(bench: &mut Bench) {
    let (cluster, len) = (start(OUTSIDE - 1 + FAN_OUT, (OUTSIDE - 1, 20 * GIB), &[]), bench.size(96, 16) * MIB);
    let path = |node, file: u64| cluster.mount(node).join(file.to_string());
    (0..2 * bench.rounds() as u64).for_each(|file| files::write_synced(&path(1, file), file, len));
    limit_links(&cluster, FAN_OUT_MBIT);
    let mut files = 0..;
    let [[all], [one]] = bench.in_turn(["load_seconds"], ["all", "one"], |side| {
        let (file, readers) = (files.next().unwrap(), if side == "all" { FAN_OUT as u64 } else { 1 });
        [together(readers, |reader| files::check(&path(OUTSIDE + reader as usize, file), file, len))]
    });
    bench.figure("fan_out_time_ratio", all / one);
}

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("epochs", epochs), ("learned", learned), ("waste", waste), ("fan_out", fan_out)]);
}
