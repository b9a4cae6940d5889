//! Any order of heartbeats, lost answers, restarts, edits and slow agents. The world checks every drop.

use std::time::Duration;

use drover_model::BudgetCapacity;
use drover_proto::admin::Health;

use super::world::{LEN, World, name};

const NODES: usize = 5;

#[test]
fn no_order_takes_a_block_below_its_policy_and_all_is_repaired_in_the_end() {
    let mut drops = 0;
    for seed in 0..24 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut world = World::new(&["a", "a", "b", "b", "c"]);
        world.set_devices(&["ssd", "ssd2", "hdd"]);
        world.edit_budget(|budget| (budget.period, budget.window) = (Duration::from_secs(3), Duration::from_secs(20)));
        world.run(5);
        let blocks: Vec<_> = (0..12).map(|at| world.write(&[at % NODES, (at + 1) % NODES])).collect();
        let mut delayed = Vec::new();
        for _ in 0..4000 {
            let node = rng.usize(..NODES);
            match rng.u32(..1000) {
                0..3 => world.restart_operator(),
                3..6 => world.restart_agent(node),
                6..14 => world.agents[node].down = rng.u8(..4) == 0,
                14..22 => {
                    world.edit_policy(|policy| (policy.replicas, policy.superlocal) = (rng.u8(2..=4), rng.bool()))
                }
                22..26 => {
                    world.edit_budget(|budget| budget.capacity = BudgetCapacity::Bytes(rng.u64(..9) * u64::from(LEN)))
                }
                26..34 => _ = world.planner.set_draining(&name(node), rng.u8(..3) == 0),
                34..70 => world.read(node, blocks[rng.usize(..blocks.len())], rng.u64(..50)),
                70..220 => world.tick(Duration::from_millis(rng.u64(..600))),
                220..240 if !delayed.is_empty() => _ = world.deliver(delayed.swap_remove(rng.usize(..delayed.len()))),
                _ if world.agents[node].down => {}
                240..260 => delayed.push(world.lose_answer(node)),
                260..290 => {
                    let beat = world.lose_answer(node);
                    world.deliver(beat);
                }
                290..700 if !world.agents[node].orders.is_empty() => {
                    world.work(node, rng.usize(..world.agents[node].orders.len()))
                }
                700.. => world.beat(node),
                _ => {}
            }
        }
        for node in 0..NODES {
            world.agents[node].down = false;
            world.planner.set_draining(&name(node), false).unwrap();
        }
        world.edit_budget(|budget| budget.capacity = BudgetCapacity::Bytes(0));
        world.run(120);
        let replicas = usize::from(world.config.policies["default"].replicas);
        for &block in &blocks {
            assert_eq!((world.copies(block).len(), world.holders(block).len()), (replicas, replicas), "{block:?}");
            assert!(world.zones(block) >= 2);
        }
        assert_eq!((world.health().0, world.planner.totals().open_orders), (Health::Healthy, 0));
        drops += world.drops;
    }
    assert!(drops > 1000, "only {drops} drops were tried");
}
