//! Simulated agents that report to one real operator, each on a TLS connection of its own, once a second.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use drover_e2e::bench::{Bench, quantile, seconds};
use drover_e2e::{Cluster, GIB, Member, cpu_seconds};
use drover_model::{BlockId, DeviceId, Tier};
use drover_proto::control::{CopyReport, DeviceReport, Heartbeat, Inventory, REVISION};
use drover_proto::rpc::Client;
use drover_proto::tls::Credentials;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The catalog has none of these blocks, so the operator keeps track of the copies and plans nothing for them.
const COPIES_PER_AGENT: u64 = 1000;
const FIRST_BLOCK: u64 = 1 << 60;
const MAX_BEATS: u64 = 600;

pub fn run(bench: &mut Bench) {
    let (agents, window) = (bench.size(1000, 50), Duration::from_secs(bench.size(30, 3)));
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let cluster = Cluster::builder().nodes(1).start();
    let credentials = Credentials::watch(&cluster.home(Member::Operator).join("tls/agent")).unwrap();
    let address = cluster.address(Member::Operator, "listen").to_string();
    let (runtime, done) = (tokio::runtime::Runtime::new().unwrap(), Arc::new(AtomicBool::new(false)));
    let start =
        |number| runtime.spawn(report(Client::new(&address, credentials.clone()), number, agents, done.clone()));
    let tasks: Vec<_> = (0..agents).map(start).collect();
    let reporting = |status: &serde_json::Value| {
        let has_reported =
            |node: &&serde_json::Value| node["up"] == true && node["devices"][0]["copies"] == COPIES_PER_AGENT;
        status["nodes"].as_array().unwrap().iter().filter(has_reported).count() as u64
    };
    let joined = seconds(|| drop(cluster.wait_status("all agents to report", |status| reporting(status) == agents)));

    let operator = cluster.pid(Member::Operator);
    let (since, cpu_before) = (Instant::now(), cpu_seconds(operator));
    std::thread::sleep(window);
    bench.figure("fleet_operator_cores", (cpu_seconds(operator) - cpu_before) / since.elapsed().as_secs_f64());
    bench.figure("fleet_operator_mib", super::resident_mib(operator));
    bench.figure("fleet_agents_reporting", reporting(&cluster.status()) as f64);
    bench.figure("fleet_join_seconds", joined);
    done.store(true, Relaxed);
    let beats = tasks.into_iter().flat_map(|task| runtime.block_on(task).unwrap());
    let latencies: Vec<f64> = beats.filter(|(at, _)| *at >= since).map(|(_, took)| took.as_secs_f64() * 1e3).collect();
    bench.figure("fleet_heartbeat_p50_ms", quantile(&latencies, 0.5));
    bench.figure("fleet_heartbeat_p99_ms", quantile(&latencies, 0.99));
}

/// Returns when each heartbeat was sent, and how long it took to be answered or to fail.
async fn report(client: Client, number: u64, agents: u64, done: Arc<AtomicBool>) -> Vec<(Instant, Duration)> {
    let device = DeviceReport {
        id: DeviceId(number + 1),
        path: "disks/data".into(),
        tier: Tier::Ssd,
        capacity_bytes: 1024 * GIB,
        used_bytes: 64 * GIB,
        free_bytes: 960 * GIB,
        reserve_bytes: 0,
        backups: None,
        failure: None,
        fault: None,
        claimed: true,
        former: None,
        site: None,
        warning: None,
    };
    let mut beat = Heartbeat {
        node: format!("simulated-{number}").into(),
        machine: None,
        revision: REVISION,
        incarnation: 1,
        sequence: 0,
        labels: [("topology.kubernetes.io/zone".to_owned(), format!("rack-{}", number % 13))].into(),
        cluster: None,
        // Nobody listens here: these agents hold no data.
        addresses: vec![([127, 0, 0, 1], 1).into()],
        view: None,
        devices: vec![device],
        inventory: Inventory::default(),
        open_orders: Vec::new(),
        finished: Vec::new(),
        usage: Vec::new(),
        offers: Vec::new(),
        cache: Default::default(),
        errands: Vec::new(),
        files: Vec::new(),
        found: None,
    };
    // Three agents hold each block.
    let block = |index| BlockId(FIRST_BLOCK + number / 3 * COPIES_PER_AGENT + index);
    let copy = |index| CopyReport { block: block(index), device: DeviceId(number + 1), len: 64 << 20 };
    tokio::time::sleep(Duration::from_secs(1) * number as u32 / agents as u32).await;
    let mut beats = Vec::new();
    while !done.load(Relaxed) && beat.sequence < MAX_BEATS {
        beat.sequence += 1;
        let sent = Instant::now();
        if let Ok(directive) = client.call(beat.clone()).await {
            beat.cluster = Some(directive.cluster);
            beat.view = directive.view.map(|view| view.generation).or(beat.view);
            let added = if directive.report_all { (0..COPIES_PER_AGENT).map(copy).collect() } else { Vec::new() };
            beat.inventory = Inventory { reset: directive.report_all, complete: true, added, ..Inventory::default() };
        }
        beats.push((sent, sent.elapsed()));
        tokio::time::sleep_until((sent + Duration::from_secs(1)).into()).await;
    }
    beats
}
