use std::collections::BTreeSet;

use super::*;

const TIERS: [Tier; 3] = [Tier::Memory, Tier::Ssd, Tier::Hdd];

/// Nodes in two domains, each with `devices`, and one budget.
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
            keeps: 10,
            due: true,
        }],
        blocks: Vec::new(),
        offers: Offers::default(),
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
        heat: Heat { reads, writes, file: id, readers: SmallVec::new() },
        need,
        copies: devices.iter().map(|&device| Held { device, why: Why::Policy }).collect(),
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
    snapshot.awaiting_output.extend((rng.u8(..4) == 0).then_some(0));
    for _ in 0..rng.usize(5..40) {
        let devices = [0, 1].map(|domain| (2 * rng.u32(..nodes / 2) + domain) * 4 + rng.u32(..3));
        let reads = if rng.bool() { 0.0 } else { rng.f32().powi(3) * 60.0 };
        let need = (rng.u8(..3) == 0).then(|| Need { readers: rng.u16(..3), distance: rng.u16(..3) });
        put(&mut snapshot, &devices, (reads, rng.f32() * 2.0), need);
        let block = snapshot.blocks.last_mut().unwrap();
        block.len = rng.u32(20..150);
        block.heat.readers.extend((reads > 0.0 && rng.bool()).then(|| (rng.u32(..nodes), 1.0)));
        snapshot.offers.extend((rng.u8(..4) == 0).then(|| (block.id, [rng.u32(..4 * nodes)].into_iter().collect())));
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
        (snapshot.budgets[0].moves, snapshot.budgets[0].keeps) = (4, 1);
        snapshot.blocks.iter_mut().step_by(2).for_each(|block| block.fixed = true);
        let before = snapshot.clone();
        let steps = optimise(&mut snapshot).steps;
        assert!(steps.iter().all(|step| step.block.0 % 2 == 1), "seed {seed}");
        let is_new = |block: &Block, copy: &Held| {
            before.blocks[block.id.0 as usize].copies.iter().all(|old| old.device != copy.device)
        };
        assert!(
            snapshot.blocks.iter().flat_map(|b| b.copies.iter().filter(|c| is_new(b, c))).count() <= 5,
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

#[test]
fn between_periods_an_offer_is_taken_if_the_budget_has_room_or_a_copy_that_is_worth_less() {
    let mut snapshot = cluster(4, &[(Tier::Ssd, 10_000)], 100);
    snapshot.budgets[0].due = false;
    [4.0, 4.2, 9.0, 50.0].into_iter().for_each(|reads| put(&mut snapshot, &[0, 1], (reads, 0.0), None));
    let mut offer = |block| {
        snapshot.offers = [(BlockId(block), [3].into_iter().collect())].into_iter().collect();
        let plan = optimise(&mut snapshot);
        (plan.steps.iter().map(|step| (step.block.0, step.from, step.to)).collect::<Vec<_>>(), plan.cheapest[0].1)
    };
    assert_eq!(offer(0), (vec![(0, None, Some(3))], Some(2.0)));
    assert_eq!(offer(1), (vec![], Some(2.0)));
    assert_eq!(offer(2), (vec![(0, Some(3), None), (2, None, Some(3))], Some(4.5)));
}

#[test]
fn a_plan_reports_the_imbalance_before_and_after() {
    let mut snapshot = cluster(4, &[(Tier::Ssd, 100_000)], 0);
    (0..10).for_each(|_| put(&mut snapshot, &[0, 1], (4.0, 0.0), None));
    let outcome = optimise(&mut snapshot).outcomes[0].1;
    assert_eq!(outcome, Outcome { imbalance_before: 2.0, imbalance_after: 1.0, moves: 10 });
}
