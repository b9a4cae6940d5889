//! Choosing copy and path together, against the nearest copy and the least loaded one, on links that `tc` shapes.

use std::fs;
use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use drover_e2e::bench::{Bench, quantile, seconds};
use drover_e2e::{Cluster, MIB, PATIENCE, Topology, files};
use serde_json::{Value, json};

use crate::data_path::{pool, read, set_policy, volume};

const NODES: usize = 16;
const RACKS: usize = 8;
const LINK_MBIT: u64 = 160;
/// Two hosts share it, which is 8:1.
const UPLINK_MBIT: u64 = 40;
const FILE_BYTES: u64 = 8 * MIB;
const ZIPF_EXPONENT: f64 = 1.1;
const READS_PER_SECOND: f64 = 2.25;
/// Longer than an agent keeps chunks and speeds, so that one run leaves nothing to the next.
const REST: Duration = Duration::from_secs(6);

/// With no `speeds`, the pool names no network, as in a default install.
fn manifest(networks: usize, speeds: Option<&str>) -> String {
    let network = |n| Some(format!("{{cidr: 10.77.{n}.0/24, {}}}", speeds?));
    let networks: Vec<_> = (0..networks).filter_map(network).collect();
    pool(&format!("devices: [{{path: disks/data}}], networks: [{}]", networks.join(", ")))
}

fn start(nodes: usize, topology: Topology, speeds: Option<&str>) -> Cluster {
    let builder = Cluster::builder().nodes(nodes).hosts(topology).manifest(&manifest(topology.networks, speeds));
    builder.operator_args(&["--planner-off=lineage,heat,aurora,udr,balance"]).start()
}

/// Starts every process anew, so that nothing is known of the links. The copies stay where they are.
fn restart(cluster: &Cluster, operator_args: &[&str]) {
    cluster.stop();
    let path = cluster.dir().join("cluster.json");
    let mut plan: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    plan["operator"]["args"] = json!(operator_args);
    fs::write(path, plan.to_string()).unwrap();
    cluster.start_again();
    cluster.wait_healthy();
}

fn schedule(cluster: &Cluster, replicas: u8, on: bool) {
    let mode = if on { "Scheduled" } else { "Nearest" };
    set_policy(cluster, "data", &format!("replicas: {replicas}, remoteReads: {mode}"));
    sleep(REST);
}

/// What the scheduler answered. Plans go unanswered when the machine is too busy for the figures to mean much.
fn answers(cluster: &Cluster) -> String {
    let sum =
        |metric: &str, labels: &[&str]| cluster.nodes().map(|n| cluster.metric(n, metric, labels) as u64).sum::<u64>();
    let plans = ["single", "split", "nearest", "unanswered"]
        .map(|outcome| format!("{} {outcome}", sum("drover_mayflower_plans_total", &[&format!("\"{outcome}\"")])));
    let raced = sum("drover_mayflower_second_requests_total", &[]);
    format!("{}; {raced} second requests", plans.join(", "))
}

fn file_path(cluster: &Cluster, node: usize, file: u64) -> PathBuf {
    cluster.volume(node, "data").join(file.to_string())
}

/// A cluster of racks with `count` files in it, and the holders of each.
fn racks(count: u64) -> (Cluster, Vec<Vec<usize>>) {
    let cluster = start(NODES, Topology { racks: RACKS, networks: 1 }, None);
    volume(&cluster, "data", "replicas: 3");
    (0..count)
        .for_each(|file| files::write_synced(&file_path(&cluster, file as usize % NODES + 1, file), file, FILE_BYTES));
    let holders = (0..count).map(|file| cluster.wait_copies("data", &format!("/{file}"), 3).concat()).collect();
    cluster.nodes().for_each(|node| cluster.network().shape(node, LINK_MBIT));
    (0..RACKS).for_each(|rack| cluster.network().shape_uplink(rack, UPLINK_MBIT));
    (cluster, holders)
}

/// Reads of Zipf-popular files arrive as a Poisson process, each at a node that has no copy. Gives their times.
fn read_times(cluster: &Cluster, holders: &[Vec<usize>], count: usize, seed: u64) -> Vec<f64> {
    let popularity: Vec<f64> = (1..=holders.len()).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT)).collect();
    let (mut rng, begun, mut due) = (fastrand::Rng::with_seed(seed), Instant::now(), 0.0);
    std::thread::scope(|scope| {
        let arrive = |_| {
            due -= (1.0 - rng.f64()).ln() / READS_PER_SECOND;
            let mut draw = rng.f64() * popularity.iter().sum::<f64>();
            let file = popularity.iter().position(|weight| (draw -= weight, draw < 0.0).1).unwrap_or(0);
            let readers: Vec<usize> = cluster.nodes().filter(|node| !holders[file].contains(node)).collect();
            let path = file_path(cluster, readers[rng.usize(..readers.len())], file as u64);
            sleep(Duration::from_secs_f64(due).saturating_sub(begun.elapsed()));
            scope.spawn(move || seconds(|| read(&path, file as u64, FILE_BYTES)))
        };
        let reads: Vec<_> = (0..count).map(arrive).collect();
        reads.into_iter().map(|read| read.join().unwrap()).collect()
    })
}

/// All sides of a round get the same copies and arrivals. Much hangs on whether the most popular files share a rack, so
/// each round places them anew.
fn workload(bench: &mut Bench) {
    let speeds = format!("linkSpeed: {LINK_MBIT}M, uplinkSpeed: {UPLINK_MBIT}M");
    let (file_count, read_count) = bench.size((24, 100), (4, 6));
    let (sides, mut round, mut plans) = (["off", "on", "least_loaded", "measured"], None, Vec::new());
    let [off, on, least_loaded, measured] = bench.in_turn(["mean_seconds", "p95_seconds"], sides, |side| {
        drop(round.take_if(|_| side == sides[0]));
        let (cluster, holders) = round.get_or_insert_with(|| racks(file_count));
        restart(cluster, if side == "least_loaded" { &["--least-loaded-reads"] } else { &[] });
        cluster.apply(&manifest(1, (side != "measured").then_some(&speeds)));
        schedule(cluster, 3, side != "off");
        let times = read_times(cluster, holders, read_count, (plans.len() / sides.len()) as u64);
        plans.push(format!("{side}: {}", answers(cluster)));
        [times.iter().sum::<f64>() / times.len() as f64, quantile(&times, 0.95)]
    });
    for (index, what) in ["mean", "p95"].into_iter().enumerate() {
        bench.figure(&format!("{what}_time_saved"), 1.0 - on[index] / off[index]);
        bench.figure(&format!("{what}_time_saved_measured"), 1.0 - measured[index] / off[index]);
        bench.figure(&format!("{what}_time_saved_vs_least_loaded"), 1.0 - on[index] / least_loaded[index]);
    }
    bench.note("workload_plans", plans);
}

/// Writes a file with two copies on three nodes, and gives its holders and the other node.
fn two_copies(cluster: &Cluster, bytes: u64) -> ([usize; 2], usize) {
    volume(cluster, "data", "replicas: 2");
    files::write_synced(&cluster.volume(1, "data").join("file"), 1, bytes);
    let [holders] = &cluster.wait_copies("data", "/file", 2)[..] else { panic!("the file is not one block") };
    ([holders[0], holders[1]], 6 - holders[0] - holders[1])
}

/// Both holders are far slower than the pool says that their links are.
fn split(bench: &mut Bench) {
    let (cluster, bytes) = (start(3, Topology::default(), Some("linkSpeed: 1G")), bench.size(64 * MIB, 16 * MIB));
    let (holders, reader) = two_copies(&cluster, bytes);
    holders.iter().for_each(|&holder| cluster.network().shape(holder, 40));
    let (on, off) = bench.on_and_off("split_seconds", |on| {
        schedule(&cluster, 2, on);
        seconds(|| read(&cluster.volume(reader, "data").join("file"), 1, bytes))
    });
    bench.figure("split_speedup", off / on);
    bench.note("split_plans", answers(&cluster));
}

/// Runs `work` while other programs' traffic fills the first network's link into `host`.
fn congested<T>(cluster: &Cluster, host: usize, work: impl FnOnce() -> T) -> T {
    const STREAMS: usize = 4;
    let (network, done, deadline) = (cluster.network(), AtomicBool::new(false), Instant::now() + PATIENCE);
    let listener = network.enter(host, || TcpListener::bind((network.address(host), 0)).unwrap());
    let (address, done) = (listener.local_addr().unwrap(), &done);
    std::thread::scope(|scope| {
        for _ in 0..STREAMS {
            let mut sender = network.enter(0, || TcpStream::connect(address).unwrap());
            let (mut receiver, _) = listener.accept().unwrap();
            scope.spawn(move || io::copy(&mut receiver, &mut io::sink()));
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) && Instant::now() < deadline {
                    io::copy(&mut io::repeat(0).take(MIB / 4), &mut sender).unwrap();
                }
            });
        }
        let outcome = work();
        done.store(true, Ordering::Relaxed);
        outcome
    })
}

fn two_networks(bench: &mut Bench) {
    let cluster = start(3, Topology { racks: 1, networks: 2 }, Some("linkSpeed: 80M"));
    let bytes = bench.size(24 * MIB, 8 * MIB);
    let (_, reader) = two_copies(&cluster, bytes);
    cluster.nodes().for_each(|node| cluster.network().shape(node, 80));
    let [[on, share], [off, _]] = bench.in_turn(["congested_seconds", "clear_network_share"], ["on", "off"], |side| {
        congested(&cluster, reader, || {
            schedule(&cluster, 2, side == "on");
            let before = cluster.network().received_bytes(1, reader);
            let took = seconds(|| read(&cluster.volume(reader, "data").join("file"), 1, bytes));
            // The counter takes in Ethernet, IP, TCP and TLS headers too.
            [took, ((cluster.network().received_bytes(1, reader) - before) as f64 / bytes as f64).min(1.0)]
        })
    });
    bench.figure("clear_network_share", share);
    bench.figure("congested_speedup", off / on);
}

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("workload", workload), ("split", split), ("networks", two_networks)]);
    bench.note(
        "links",
        format!("{LINK_MBIT} Mbit a host, {UPLINK_MBIT} Mbit a rack, {READS_PER_SECOND} reads a second"),
    );
}
