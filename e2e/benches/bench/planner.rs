//! How long one period's plan takes, snapshot included, in the real planner fed by made-up agents.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{GIB, MIB};
use drover_model::{BlockId, Budget, ClusterId, DeviceId, DeviceSpec, Ino, NodeId, Policy, Pool, Tier, VolumeId};
use drover_planner::{BlockRecord, Config, Features, Planner, Settings, Volume, optimise};
use drover_proto::control::{BlockUsage, CopyReport, DeviceReport, Heartbeat, Inventory, REVISION};

const NODES: usize = 845;
const RACKS: usize = 13;
const LEN: u32 = 64 * MIB as u32;
const DEVICES: [(&str, Tier, u64); 3] =
    [("ssd", Tier::Ssd, 512 * GIB), ("a", Tier::Hdd, 2048 * GIB), ("b", Tier::Hdd, 2048 * GIB)];
const VOLUME: VolumeId = VolumeId(1);

fn name(node: usize) -> NodeId {
    format!("node-{node}").into()
}

fn config() -> Config {
    let devices = DEVICES.map(|(path, ..)| DeviceSpec { path: path.into(), ..DeviceSpec::default() }).into();
    Config {
        pools: [("default".into(), Pool { devices, failure_domain_key: "rack".into(), ..Pool::default() })].into(),
        policies: [("default".into(), Policy::default())].into(),
        budgets: [("default".into(), Budget::default())].into(),
        lineage: BTreeMap::new(),
        standings: BTreeMap::new(),
        nodes: (0..NODES).map(|node| (name(node), [("rack".into(), (node % RACKS).to_string())].into())).collect(),
    }
}

/// Three copies of each block at random, and reads of a fifth of the blocks, with Zipf's skew.
fn cluster(blocks: u64) -> Planner {
    let (minute, volume) =
        (Duration::from_secs(60), Volume { name: "data".into(), policy: "default".into(), claim: None });
    let settings =
        Settings { node_timeout: minute, repair_grace: minute, open_membership: false, features: Features::default() };
    let mut planner = Planner::new(ClusterId(1), settings, 1, Default::default(), [(VOLUME, volume)].into());
    planner.configure(config());
    let record = |id| BlockRecord {
        id: BlockId(id),
        len: LEN,
        sealed: true,
        referenced: true,
        volume: VOLUME,
        shared_with: Vec::new(),
        holders: [].into(),
    };
    planner.load_blocks((0..blocks).map(record));

    let (mut rng, mut copies, mut usage) =
        (fastrand::Rng::with_seed(1), vec![Vec::new(); NODES], vec![Vec::new(); NODES]);
    for block in (0..blocks).map(BlockId) {
        let first = rng.usize(..NODES);
        let second = (first + RACKS * rng.usize(..NODES / RACKS) + rng.usize(1..RACKS)) % NODES;
        for node in [first, second, (second + RACKS * rng.usize(1..NODES / RACKS)) % NODES] {
            copies[node].push(CopyReport { block, device: DeviceId(rng.u64(..3) + 10), len: LEN });
        }
        if block.0 < blocks / 5 {
            let read_bytes = u64::from(LEN) * (1 + blocks / 100 / (block.0 + 1));
            let read = BlockUsage {
                block,
                volume: VOLUME,
                ino: Ino(block.0),
                read_bytes,
                remote_bytes: 0,
                written_bytes: 0,
                written_for: None,
            };
            usage[rng.usize(..NODES)].push(read);
        }
    }
    for (node, (added, usage)) in copies.into_iter().zip(usage).enumerate() {
        let report = |(id, (path, tier, capacity_bytes)): (u64, (&str, Tier, u64))| {
            let used_bytes = added.iter().filter(|copy| copy.device.0 == id).count() as u64 * u64::from(LEN);
            let free_bytes = capacity_bytes - used_bytes;
            DeviceReport {
                id: DeviceId(id),
                path: path.into(),
                tier,
                capacity_bytes,
                used_bytes,
                free_bytes,
                reserve_bytes: 0,
                backups: None,
                failure: None,
                fault: None,
                claimed: true,
                former: None,
                site: None,
                warning: None,
            }
        };
        let mut beat = Heartbeat {
            node: name(node),
            machine: None,
            revision: REVISION,
            incarnation: 1,
            sequence: 1,
            labels: BTreeMap::new(),
            cluster: None,
            addresses: Vec::new(),
            view: None,
            devices: (10..).zip(DEVICES).map(report).collect(),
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
        beat.view = planner.heartbeat(beat.clone(), Duration::ZERO).unwrap().view.map(|view| view.generation);
        let inventory = Inventory { reset: true, complete: true, added, ..Inventory::default() };
        planner.heartbeat(Heartbeat { sequence: 2, inventory, usage, ..beat }, Duration::ZERO).unwrap();
    }
    while planner.tick(Duration::ZERO) {}
    assert_eq!((planner.census(None), planner.totals().open_orders), ((blocks, 0), 0), "every block meets its policy");
    planner
}

fn cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub fn run(bench: &mut Bench) {
    let large = bench.size(1_000_000, 100_000);
    let planners = [cluster(large), cluster(large / 10)];
    let [large, small] =
        bench.in_turn(["seconds", "cpu_seconds", "snapshot_cpu_seconds"], ["large", "small"], |side| {
            let (began, mut pictured) = (cpu_seconds(), 0.0);
            let took = seconds(|| {
                let mut snapshot = planners[usize::from(side == "small")].preview();
                pictured = cpu_seconds();
                assert!(optimise(&mut snapshot).steps.len() >= 1000, "the plan uses all its moves");
            });
            [took, cpu_seconds() - began, pictured - began]
        });
    bench.figure("plan_seconds", large[0]);
    bench.figure("growth_10x", large[0] / small[0]);
    // Planning is one thread that never waits, so these hold on a busy machine too.
    bench.figure("plan_cpu_seconds", large[1]);
    bench.figure("cpu_growth_10x", large[1] / small[1]);
}
