use drover_model::{BlockId, Outlook, Standing};
use drover_proto::admin::Health;
use drover_proto::control::{Action, Order};

use super::world::{GRACE, World, name};

fn mark(world: &mut World, nodes: &[usize], outlook: Outlook) {
    let standings = nodes.iter().map(|&node| (name(node), Standing { outlook, reserved: false }));
    world.edit(|config| config.standings.extend(standings));
}

/// Why the node must not go.
fn held(world: &mut World, node: usize) -> Option<String> {
    world.planner.catch_up();
    let status = world.planner.node_statuses().into_iter().find(|status| status.name == name(node));
    status.unwrap().departure.expect("the node is marked").held
}

fn writable(world: &World) -> Vec<bool> {
    let seen = world.agents[0].view.as_ref().unwrap().nodes.iter().map(|node| !node.pools.is_empty());
    let own = world.agents.iter().map(|agent| !agent.view.as_ref().unwrap().devices[0].draining);
    assert!(seen.clone().eq(own), "writers and holders agree");
    seen.collect()
}

fn filled(nodes: usize) -> (World, [BlockId; 20]) {
    let mut world = World::new(&["a", "b", "c", "a", "b", "c"][..nodes]);
    let blocks = [(); 20].map(|()| world.write(&[0, 1, 2]));
    world.edit_budget(|budget| budget.max_moves_per_period = 0);
    world.run(5);
    (world, blocks)
}

#[test]
fn three_holders_that_leave_or_are_cordoned_at_once_wait_for_the_others_to_have_the_data() {
    for outlook in [Outlook::Leaving, Outlook::Cordoned] {
        let (mut world, blocks) = filled(6);
        mark(&mut world, &[0, 1, 2], outlook);
        assert!(held(&mut world, 0).unwrap().contains("holds 20 blocks with too few copies"));
        world.run(GRACE - 5);
        assert_eq!([0, 1, 2].map(|node| held(&mut world, node)), [None, None, None]);
        assert!(blocks.iter().all(|&block| world.holders(block) == [3, 4, 5]), "{outlook:?}");
    }
}

#[test]
fn a_reboot_copies_nothing_and_a_cordon_that_lasts_moves_the_data() {
    let (mut world, blocks) = filled(4);
    mark(&mut world, &[0], Outlook::Cordoned);
    assert!(held(&mut world, 0).is_some(), "writers have not heard yet");
    world.run(GRACE - 8);
    assert_eq!((held(&mut world, 0), writable(&world)), (None, vec![false, true, true, true]));
    world.agents[0].down = true;
    world.run(GRACE - 8);
    world.restart_agent(0);
    world.run(GRACE - 8);
    assert!(world.pulls.is_empty() && world.drops == 0);
    world.run(20);
    assert!(blocks.iter().all(|&block| world.holders(block) == [1, 2, 3]));
}

#[test]
fn the_next_reboot_waits_for_the_last_node_to_be_back_and_copies_nothing() {
    let (mut world, _) = filled(4);
    world.agents[0].down = true;
    mark(&mut world, &[1], Outlook::Cordoned);
    world.run(GRACE - 10);
    assert!(held(&mut world, 1).unwrap().contains("node-0 is down"));
    world.restart_agent(0);
    world.run(5);
    assert_eq!((held(&mut world, 1), world.pulls.len()), (None, 0));
}

#[test]
fn nodes_that_cannot_be_spared_go_on_taking_writes_and_copies_until_others_come() {
    let (mut world, _) = filled(3);
    mark(&mut world, &[0, 1, 2], Outlook::Leaving);
    let block = world.write(&[0, 1]);
    world.run(10);
    assert_eq!((writable(&world), world.holders(block).len(), world.health().0), (vec![true; 3], 3, Health::Healthy));
    world.add_node("a");
    world.run(10);
    assert!(held(&mut world, 0).unwrap().contains("syncReplicas 2, and 1 node would be left"));
    world.add_node("b");
    world.run(15);
    assert_eq!((held(&mut world, 0), writable(&world)), (None, vec![false, false, false, true, true]));
    assert_eq!(world.holders(block), [0, 3, 4]);
}

#[test]
fn a_block_that_is_still_open_on_a_node_holds_it() {
    let (mut world, _) = filled(3);
    let block = world.write(&[]);
    let holders = [name(0), name(1)].into();
    world.put(crate::BlockRecord { sealed: false, holders, ..world.records[&block].clone() });
    mark(&mut world, &[0], Outlook::Cordoned);
    world.run(15);
    assert!(held(&mut world, 0).unwrap().contains("holds 1 block"));
    assert!(!world.planner.node_statuses()[0].departure.as_ref().unwrap().moving, "its third copy will do");
}

#[test]
fn an_unneeded_node_hands_its_data_over_ahead_of_its_removal() {
    let (mut world, blocks) = filled(4);
    mark(&mut world, &[0], Outlook::Unneeded);
    world.run(12);
    assert!(blocks.iter().all(|&block| world.holders(block) == [1, 2, 3]));
    assert_eq!(world.planner.node_statuses()[0].departure, None);
}

#[test]
fn a_deleted_node_is_not_waited_for() {
    let (mut world, blocks) = filled(4);
    world.agents[0].down = true;
    world.edit(|config| drop(config.nodes.remove(&name(0))));
    world.restart_operator();
    world.run(12);
    assert!(world.planner.awaited().is_none() && blocks.iter().all(|&block| world.holders(block).contains(&3)));
}

/// Each node is taken away as soon as it may go, with failovers and new data all the while.
#[test]
fn replacing_every_node_in_surges_of_any_size_keeps_the_synchronous_copies() {
    for seed in 0..40 {
        let (mut rng, (mut world, blocks)) = (fastrand::Rng::with_seed(seed), filled(3 + seed as usize % 4));
        let sync = rng.u8(1..=3);
        world.edit_policy(|policy| policy.sync_replicas = sync);
        let (mut blocks, mut old, mut marked) = (blocks.to_vec(), Vec::from_iter(0..world.agents.len()), Vec::new());
        rng.shuffle(&mut old);
        for _ in 0..600 {
            if marked.is_empty() || rng.u8(..10) == 0 {
                for node in old.split_off(old.len().saturating_sub(rng.usize(1..=3))) {
                    world.add_node(["a", "b", "c"][node % 3]);
                    mark(&mut world, &[node], if rng.bool() { Outlook::Leaving } else { Outlook::Cordoned });
                    marked.push(node);
                }
            }
            if rng.u8(..25) == 0 {
                world.restart_operator();
            }
            let takes = |&node: &usize| {
                let agent = &world.agents[node];
                !agent.down && agent.view.iter().flat_map(|view| &view.devices).any(|device| !device.draining)
            };
            let takers = rng.choose_multiple((0..world.agents.len()).filter(takes), sync.into());
            blocks.extend((takers.len() == usize::from(sync) && rng.u8(..4) == 0).then(|| world.write(&takers)));
            world.run(1);
            let Some(at) = marked.iter().position(|&node| held(&mut world, node).is_none()) else { continue };
            let node = marked.swap_remove(at);
            // The drops that are on their way must leave enough too.
            for agent in 0..world.agents.len() {
                let is_drop = |(order, _): &(Order, usize)| matches!(order.action, Action::Drop { .. });
                while let Some(at) = world.agents[agent].orders.iter().position(is_drop) {
                    world.work(agent, at);
                }
            }
            for &block in blocks.iter().filter(|&&block| world.holders(block).contains(&node)) {
                let staying = world.holders(block).into_iter().filter(|it| *it != node && !marked.contains(it));
                assert!(staying.count() >= sync.into(), "seed {seed}: {block:?} needed {node}");
            }
            world.wipe(node);
            world.agents[node].down = true;
            world.edit(|config| drop((config.nodes.remove(&name(node)), config.standings.remove(&name(node)))));
            if old.is_empty() && marked.is_empty() {
                break;
            }
        }
        assert!(old.is_empty() && marked.is_empty(), "seed {seed}: {marked:?} never left");
        world.run(25);
        assert!(blocks.iter().all(|&block| world.holders(block).len() == 3), "seed {seed}");
    }
}
