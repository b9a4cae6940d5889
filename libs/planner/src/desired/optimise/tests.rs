use std::collections::BTreeSet;

use super::*;

const TIERS: [Tier; 3] = [Tier::Memory, Tier::Ssd, Tier::Hdd];

/// Nodes in two domains, each with `devices`, and one budget.
#[expect(deprecated, reason = "the fields must be given")]
fn cluster(nodes: u32, devices: &[(Tier, u64)], capacity_bytes: u64) -> Snapshot {
    let of_node = |node: u32| {
        let (domain, pool) = (node % 2, Some(0));
        devices.iter().map(move |&(tier, size_bytes)| Device {
            node,
            domain,
            pool,
            caches: false,
            tier,
            size_bytes,
            other_bytes: 0,
        })
    };
    Snapshot {
        devices: (0..nodes).flat_map(of_node).collect(),
        rules: vec![Rule { pool: 0, budget: 0, spread: 2, tiers: TIERS.into(), superlocal: false }],
        budgets: vec![Allowance {
            name: "default".into(),
            capacity_bytes,
            epsilon: 0.1,
            moves: 10_000,
            keeps: 0,
            cached_bytes: 0,
            due: true,
        }],
        blocks: Vec::new(),
        offers: Default::default(),
        awaiting_output: Vec::new(),
        features: Features::default(),
    }
}

fn put(snapshot: &mut Snapshot, devices: &[u32], (reads, writes): (f32, f32), need: Option<Need>) {
    let id = snapshot.blocks.len() as u64;
    snapshot.blocks.push(Block {
        id: BlockId(id),
        len: 100,
        rule: 0,
        heat: Heat { reads, writes, file: id, ..Heat::default() },
        need,
        copies: devices.iter().map(|&device| Held { device, why: Why::Policy }).collect(),
        cached: SmallVec::new(),
        fixed: false,
        remembers: false,
    });
}

fn random(seed: u64) -> Snapshot {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (nodes, fast) = (2 * rng.u32(1..4), rng.u64(600..4000));
    let devices = [(Tier::Ssd, fast), (Tier::Ssd, fast), (Tier::Hdd, 20_000), (Tier::Memory, 500)];
    let mut snapshot = cluster(nodes, &devices, rng.u64(..5000));
    snapshot.rules[0].superlocal = rng.u8(..4) == 0;
    snapshot.budgets[0].cached_bytes = rng.u64(..2000);
    snapshot.awaiting_output.extend((rng.u8(..4) == 0).then_some(0));
    for _ in 0..rng.usize(5..40) {
        let devices = [0, 1].map(|domain| (2 * rng.u32(..nodes / 2) + domain) * 4 + rng.u32(..3));
        let reads = if rng.bool() { 0.0 } else { rng.f32().powi(3) * 60.0 };
        let need = (rng.u8(..3) == 0).then(|| Need { readers: rng.u16(..3), distance: rng.u16(..3) });
        put(&mut snapshot, &devices, (reads, rng.f32() * 2.0), need);
        let block = snapshot.blocks.last_mut().unwrap();
        block.len = rng.u32(20..150);
        block.heat.readers.extend((reads > 0.0 && rng.bool()).then(|| (rng.u32(..nodes), 1.0)));
        block.cached.extend((rng.u8(..4) == 0).then(|| rng.u32(..nodes)));
    }
    snapshot
}

fn spent(snapshot: &Snapshot) -> u64 {
    let extras = |block: &Block| block.copies.iter().filter(|copy| copy.why.is_extra()).count() as u64;
    snapshot.blocks.iter().map(|block| extras(block) * u64::from(block.len)).sum()
}

fn on_tier(snapshot: &Snapshot, tier: Tier) -> Vec<usize> {
    let count =
        |block: &Block| block.copies.iter().filter(|copy| snapshot.devices[copy.device as usize].tier == tier).count();
    snapshot.blocks.iter().map(count).collect()
}

#[test]
fn every_plan_keeps_policy_and_budget_and_a_steady_workload_comes_to_rest() {
    for seed in 0..400 {
        let mut snapshot = random(seed);
        let mut last = Vec::new();
        let rested = (0..12).any(|_| {
            last = optimise(&mut snapshot).steps;
            assert!(spent(&snapshot) <= snapshot.budgets[0].capacity_bytes, "seed {seed}");
            for block in &snapshot.blocks {
                let counted = block.copies.iter().filter(|copy| !copy.why.is_extra());
                let counted: Vec<_> = counted.map(|copy| snapshot.devices[copy.device as usize]).collect();
                assert!(counted.len() == 2 && counted[0].domain != counted[1].domain, "seed {seed}: {block:?}");
                assert!(counted.iter().all(|device| device.tier.is_durable()), "seed {seed}: {block:?}");
                assert_eq!(
                    block.copies.iter().map(|copy| copy.device).collect::<BTreeSet<_>>().len(),
                    block.copies.len()
                );
            }
            last.is_empty()
        });
        assert!(rested, "seed {seed} goes on with {last:?}");
    }
}

#[test]
fn a_plan_keeps_to_its_moves_and_leaves_fixed_blocks_alone() {
    for seed in 0..100 {
        let mut snapshot = random(seed);
        snapshot.budgets[0].moves = 4;
        snapshot.blocks.iter_mut().step_by(2).for_each(|block| block.fixed = true);
        let before = snapshot.clone();
        let steps = optimise(&mut snapshot).steps;
        assert!(steps.iter().all(|step| step.block.0 % 2 == 1), "seed {seed}");
        let is_new = |block: &Block, copy: &Held| {
            before.blocks[block.id.0 as usize].copies.iter().all(|old| old.device != copy.device)
        };
        assert!(
            snapshot.blocks.iter().flat_map(|b| b.copies.iter().filter(|c| is_new(b, c))).count() <= 4,
            "seed {seed}"
        );
    }
}

#[test]
fn lineage_takes_a_full_ssd_from_heat_and_heat_from_cold_data() {
    let mut snapshot = cluster(1, &[(Tier::Ssd, 250), (Tier::Hdd, 10_000)], 0);
    put(&mut snapshot, &[0], (0.0, 0.0), None);
    put(&mut snapshot, &[0], (5.0, 0.0), None);
    put(&mut snapshot, &[1], (90.0, 0.0), None);
    put(&mut snapshot, &[1], (0.0, 0.0), Some(Need { readers: 1, distance: 0 }));
    put(&mut snapshot, &[1], (500.0, 0.0), Some(Need::default()));
    optimise(&mut snapshot);
    assert_eq!(on_tier(&snapshot, Tier::Ssd), [0, 0, 1, 1, 0]);
}

#[test]
fn read_blocks_spread_over_a_nodes_devices_unless_they_are_rewritten() {
    let mut snapshot = cluster(1, &[(Tier::Ssd, 10_000); 4], 10_000);
    for (device, usage) in (0..).zip([(100.0, 1.0), (100.0, 80.0), (0.0, 1.0), (5.0, 1.0)]) {
        put(&mut snapshot, &[device], usage, None);
    }
    let mut mirrored = Snapshot { features: Features { mirror: true, ..snapshot.features }, ..snapshot.clone() };
    optimise(&mut snapshot);
    optimise(&mut mirrored);
    assert_eq!((on_tier(&snapshot, Tier::Ssd), on_tier(&mirrored, Tier::Ssd)), (vec![4, 1, 1, 2], vec![4; 4]));
}

#[test]
fn extra_copies_are_the_first_to_go_when_space_is_short() {
    let mut snapshot = cluster(4, &[(Tier::Ssd, 1000)], 10_000);
    put(&mut snapshot, &[0, 1], (50.0, 0.0), None);
    optimise(&mut snapshot);
    assert_eq!(spent(&snapshot), 200);
    snapshot.devices.iter_mut().for_each(|device| device.other_bytes = 850);
    optimise(&mut snapshot);
    assert_eq!((spent(&snapshot), snapshot.blocks[0].copies.len()), (0, 2));
}

/// Adds a block on the first device of nodes 0 and 1, which each of `readers` has read so many times.
fn put_read(snapshot: &mut Snapshot, readers: &[(u32, f32)]) {
    let second = snapshot.devices.iter().position(|device| device.node == 1).unwrap() as u32;
    let reads = readers.iter().map(|reader| reader.1).sum();
    put(snapshot, &[0, second], (reads, 0.0), None);
    snapshot.blocks.last_mut().unwrap().heat.readers = readers.iter().map(|&(node, own)| (node, own / reads)).collect();
}

/// By block: the nodes of its extra copies.
fn extras(snapshot: &Snapshot) -> Vec<Vec<u32>> {
    let of = |block: &Block| {
        let extras = block.copies.iter().filter(|copy| copy.why.is_extra());
        extras.map(|copy| snapshot.devices[copy.device as usize].node).collect()
    };
    snapshot.blocks.iter().map(of).collect()
}

#[test]
fn only_a_node_that_reads_a_block_from_afar_again_and_again_earns_a_copy() {
    let mut snapshot = cluster(6, &[(Tier::Ssd, 10_000)], 10_000);
    for readers in [&[(0, 50.0)][..], &[(4, 50.0)], &[(4, 1.0)], &[(0, 50.0), (4, 2.0)], &[(9, 50.0)]] {
        put_read(&mut snapshot, readers);
    }
    snapshot.blocks[1].cached.push(4);
    snapshot.blocks.iter_mut().for_each(|block| block.need = Some(Need { readers: 1, distance: 0 }));
    optimise(&mut snapshot);
    assert_eq!(extras(&snapshot), [vec![], vec![], vec![], vec![4], vec![]]);
}

#[test]
fn a_single_read_earns_no_copy_on_another_device_and_no_move() {
    let mut snapshot = cluster(6, &[(Tier::Ssd, 10_000); 2], 10_000);
    snapshot.features.balance = false;
    [0, 1, 3, 4].into_iter().for_each(|node| put_read(&mut snapshot, &[(node, 1.0)]));
    assert_eq!(optimise(&mut snapshot).steps, []);
    put_read(&mut snapshot, &[(0, 2.0)]);
    optimise(&mut snapshot);
    assert_eq!(extras(&snapshot).concat(), [0]);
}

#[test]
fn a_copy_follows_its_reader_when_the_budget_has_room_for_one() {
    let mut snapshot = cluster(6, &[(Tier::Ssd, 10_000)], 100);
    put_read(&mut snapshot, &[(4, 5.0)]);
    optimise(&mut snapshot);
    snapshot.blocks[0].heat.readers[0].0 = 5;
    optimise(&mut snapshot);
    assert_eq!(extras(&snapshot), [[5]]);
}

#[test]
fn caches_take_up_to_half_from_copies_that_are_read_and_all_from_those_that_are_not() {
    let mut snapshot = cluster(6, &[(Tier::Ssd, 10_000)], 800);
    (0..8).for_each(|_| put_read(&mut snapshot, &[(4, 5.0)]));
    let mut spent_beside = |cached_bytes, read| {
        snapshot.budgets[0].cached_bytes = cached_bytes;
        snapshot.blocks.iter_mut().skip(read).for_each(|block| block.heat = Heat::default());
        optimise(&mut snapshot);
        spent(&snapshot)
    };
    let steps = [(0, 8), (200, 8), (5000, 8), (500, 0), (5000, 0)];
    assert_eq!(steps.map(|(cached_bytes, read)| spent_beside(cached_bytes, read)), [800, 600, 400, 300, 0]);
}

#[test]
fn the_input_of_a_waiting_step_is_moved_neither_for_space_nor_for_load() {
    for reads in [0.0, 4.0] {
        let moves = |readers| {
            let mut snapshot = cluster(4, &[(Tier::Ssd, 10_000)], 0);
            (0..10).for_each(|_| put(&mut snapshot, &[0, 1], (reads, 0.0), Some(Need { readers, distance: 0 })));
            optimise(&mut snapshot).steps.len()
        };
        assert_eq!([moves(0) > 0, moves(1) > 0], [true, false], "{reads} reads");
    }
}

#[test]
fn a_plan_reports_the_imbalance_before_and_after() {
    let mut snapshot = cluster(4, &[(Tier::Ssd, 100_000)], 0);
    (0..10).for_each(|_| put(&mut snapshot, &[0, 1], (4.0, 0.0), None));
    let outcome = optimise(&mut snapshot).outcomes[0].1;
    assert_eq!(outcome, Outcome { imbalance_before: 2.0, imbalance_after: 1.0, moves: 10 });
}
