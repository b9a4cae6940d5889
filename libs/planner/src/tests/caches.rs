use std::sync::Arc;

use drover_model::{BlockId, BudgetCapacity};
use drover_proto::cache::{BudgetUse, Cached};

use super::world::{LEN, World, name};
use crate::Destination;

fn cache(world: &mut World, node: usize, block: BlockId, bytes: u32) {
    world.agents[node].cache.changes.push(Cached { block, device: None, bytes, reason: None });
}

#[test]
fn caches_share_a_budget_by_need_and_together_never_pass_it() {
    const BUDGET: u64 = 90;
    let mut world = World::new(&["a", "b", "c"]);
    world.edit_budget(|budget| budget.capacity = BudgetCapacity::Bytes(BUDGET * u64::from(LEN)));
    let mut held = [0; 3];
    // Each node takes in what it is allowed, up to what it wants.
    for (wanted, expected) in [([500, 0, 0], [90, 0, 0]), ([500, 10, 0], [80, 10, 0]), ([500, 10, 500], [40, 10, 40])] {
        for _ in 0..10 {
            for (node, agent) in world.agents.iter_mut().enumerate() {
                let allowed = agent.cache_orders.allowances.first().map_or(0, |it| it.bytes / u64::from(LEN));
                held[node] = allowed.min(wanted[node]);
                let [held_bytes, growth_bytes] = [held[node], wanted[node] - held[node]].map(|it| it * u64::from(LEN));
                let used = BudgetUse { budget: "default".into(), held_bytes, active_bytes: held_bytes, growth_bytes };
                agent.cache.budgets = vec![used];
            }
            assert!(held.iter().sum::<u64>() <= BUDGET, "{held:?}");
            world.run(1);
        }
        assert_eq!(held, expected);
    }
}

#[test]
fn a_cache_is_shown_and_draws_pods_but_never_counts_as_a_copy() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    world.edit_policy(|policy| policy.replicas = 2);
    let block = world.write(&[0, 1]);
    cache(&mut world, 2, block, LEN);
    cache(&mut world, 3, block, LEN / 4);
    world.run(3);
    let scores = world.planner.node_scores([(block, LEN.into())].into_iter());
    assert_eq!(scores.into_iter().map(|score| score.node).collect::<Vec<_>>(), [0, 1, 2].map(name));
    assert_eq!((world.holders(block), world.planner.locate_for(block, &name(3)).caches), (vec![0, 1], vec![name(2)]));
    assert_eq!(world.planner.budget_statuses()[0].spent_bytes, u64::from(LEN + LEN / 4));

    world.wipe(1);
    world.run(8);
    assert_eq!(world.holders(block), [0, 2], "the repair goes where the bytes are");
    world.delete(block);
    world.run(1);
    assert_eq!(world.agents[3].cache_orders.forget, [block]);
    assert_eq!(world.planner.budget_statuses()[0].spent_bytes, 0);
}

#[test]
fn a_background_copy_goes_to_the_node_that_will_read_the_block() {
    for reader in 2..6 {
        let mut world = World::new(&["a", "b", "c", "d", "e", "f"]);
        let block = world.write(&[0, 1]);
        let destination = Arc::new(Destination { nodes: vec![name(reader)], reason: "why".into() });
        world.planner.set_destinations([(block, vec![destination])].into_iter().collect());
        world.run(3);
        assert_eq!(world.holders(block), [0, 1, reader]);
    }
}
