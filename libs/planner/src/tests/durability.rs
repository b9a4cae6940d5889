use std::time::Duration;

use drover_model::{BlockId, Policy, Span, VolumeId};
use drover_proto::admin::{Damage, Health};
use drover_proto::control::Purpose;

use super::world::{GRACE, LEN, VOLUME, World, name};
use crate::{BlockRecord, Compacted, Volume};

/// Three nodes, and a block that is on all of them.
fn replicated() -> (World, BlockId) {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1]);
    world.run(4);
    assert_eq!(world.holders(block), [0, 1, 2]);
    (world, block)
}

/// The clone asks for three copies, and the first volume for one.
fn share_with_a_safer_clone(world: &mut World, block: BlockId) {
    let clone = VolumeId(2);
    world.volumes.insert(clone, Volume { name: "clone".into(), policy: "safe".into(), claim: None });
    world.edit(|config| drop(config.policies.insert("safe".into(), Policy::default())));
    world.put(BlockRecord { shared_with: vec![clone], ..world.records[&block].clone() });
    world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (1, 1));
}

#[test]
fn a_sealed_block_gets_its_copies_over_failure_domains() {
    let mut world = World::new(&["a", "a", "a", "b"]);
    let blocks = [world.write(&[0]), world.write(&[0, 1]), world.write(&[0, 1, 2])];
    world.run(1);
    assert_eq!(world.planner.volume_health()[&VOLUME].lag_bytes, 4 * u64::from(LEN));
    world.run(8);
    assert_eq!(blocks.map(|block| (world.holders(block).len(), world.zones(block))), [(3, 2); 3]);
    assert_eq!(world.pulls.len(), 4);
    assert_eq!(world.health(), (Health::Healthy, String::new()));
}

#[test]
fn lag_is_ordinary_for_a_minute() {
    let mut world = World::new(&["a", "b", "c"]);
    world.agents[2].stalled = true;
    world.write(&[0, 1]);
    world.run(50);
    assert_eq!((world.health().0, world.planner.volume_health()[&VOLUME].lag_seconds), (Health::Healthy, 49));
    world.run(20);
    assert_eq!(world.health(), (Health::Degraded, "copies of 1 block are missing, with 1MiB to copy in all".into()));
}

#[test]
fn editing_replicas_drops_and_adds_copies() {
    let (mut world, block) = replicated();
    for replicas in [2, 3, 1] {
        world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (replicas, 1));
        world.run(6);
        assert_eq!(world.holders(block).len(), usize::from(replicas));
    }
    assert_eq!(world.planner.node_statuses().iter().map(|node| node.sole_copies).sum::<u64>(), 1);
}

#[test]
fn no_copy_is_dropped_on_the_word_of_a_stale_report() {
    for victim in 0..3 {
        let (mut world, block) = replicated();
        world.agents[victim].disks.clear();
        world.agents[victim].down = true;
        world.edit_policy(|policy| policy.replicas = 2);
        world.run(GRACE * 2);
        assert_eq!(world.holders(block).len(), 2);
    }
}

#[test]
fn a_drop_that_an_earlier_operator_ordered_is_not_counted_on() {
    let (mut world, block) = replicated();
    world.agents.iter_mut().for_each(|agent| agent.stalled = true);
    world.edit_policy(|policy| policy.replicas = 2);
    world.run(4);
    let to_drop = world.agents.iter().position(|agent| !agent.orders.is_empty()).unwrap();
    // The new operator would rather drop from a fuller device.
    let fuller = (to_drop + 1) % 3;
    (1..20).for_each(|id| _ = world.disk(fuller, "ssd").copies.insert(BlockId(id), false));
    world.restart_operator();
    world.run(10);
    world.agents.iter_mut().for_each(|agent| agent.stalled = false);
    world.run(10);
    assert_eq!((world.holders(block).len(), world.drops), (2, 1));
}

#[test]
fn a_drop_is_withdrawn_if_the_policy_is_raised_before_it_is_sent() {
    let (mut world, _) = replicated();
    world.edit_policy(|policy| policy.replicas = 2);
    world.tick(Duration::from_secs(1));
    assert_eq!(world.planner.totals().open_orders, 3, "the drop, and a check of each copy that stays");
    world.edit_policy(|policy| policy.replicas = 3);
    world.run(10);
    assert_eq!(world.drops, 0);
}

#[test]
fn a_late_heartbeat_brings_no_copy_back() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    let late = world.lose_answer(0);
    world.disk(0, "ssd").copies.clear();
    world.beat(0);
    assert!(world.deliver(late).is_none());
    world.edit_policy(|policy| policy.replicas = 2);
    world.run(20);
    assert_eq!(world.holders(block), [1, 2]);
}

#[test]
fn nothing_is_deleted_because_a_catalog_looks_empty() {
    let (mut world, block) = replicated();
    world.records.clear();
    world.volumes.clear();
    world.restart_operator();
    world.run(GRACE * 3);
    assert_eq!(world.holders(block), [0, 1, 2]);
    assert_eq!(world.planner.unknown_copies(), (3, 3 * u64::from(LEN)));
}

#[test]
fn nothing_is_deleted_before_the_configuration_and_the_reports_are_in() {
    let (mut world, block) = replicated();
    world.delete(block);
    world.agents[2].down = true;
    world.replace_operator();
    world.run(5);
    world.edit(|_| ());
    world.run(5);
    assert_eq!(world.drops, 0);
    assert!(world.planner.awaited().unwrap().ends_with("reports from node-2"));
    world.run(GRACE);
    assert_eq!(world.holders(block), [2]);
    world.agents[2].down = false;
    world.run(6);
    assert!(world.holders(block).is_empty());
}

#[test]
fn a_missing_policy_or_pool_is_named_and_drops_nothing() {
    for pool in [false, true] {
        let (mut world, block) = replicated();
        world.edit_policy(|policy| policy.replicas = 2);
        world.edit(|config| if pool { config.pools.clear() } else { config.policies.clear() });
        world.restart_operator();
        world.run(GRACE * 2);
        let (health, problems) = world.health();
        let cause = if pool { r#"spec.pool: there is no StoragePool "default""# } else { "there is no StoragePolicy" };
        assert!(health == Health::Degraded && problems.contains(cause), "{problems}");
        assert_eq!(world.planner.locate(block).holders.len(), 3);
        assert_eq!(world.policy_seen_by(0).sync_replicas, 2);
    }
}

#[test]
fn a_shared_block_gets_the_strongest_policy_of_its_users() {
    let (mut world, block) = replicated();
    share_with_a_safer_clone(&mut world, block);
    world.run(10);
    assert_eq!(world.holders(block).len(), 3);
    world.put(BlockRecord { shared_with: Vec::new(), ..world.records[&block].clone() });
    world.run(10);
    assert_eq!(world.holders(block).len(), 1);
}

#[test]
fn a_node_that_comes_back_causes_no_copying() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    world.write(&[0, 1, 2]);
    world.run(3);
    world.agents[0].down = true;
    world.run(GRACE - 10);
    assert_eq!(world.health().0, Health::Degraded);
    world.restart_agent(0);
    world.run(10);
    world.restart_operator();
    world.run(GRACE * 2);
    assert_eq!((world.pulls.len(), world.drops, world.health().0), (0, 0, Health::Healthy));
}

#[test]
fn repair_follows_the_grace_period_and_serves_the_least_protected_first() {
    let mut world = World::new(&["a", "b", "c", "d", "e"]);
    let mut blocks: Vec<_> = (0..400).map(|_| world.write(&[0, 2, 3])).collect();
    let last_copies = [(); 5].map(|()| world.write(&[0, 1, 2]));
    world.run(3);
    (world.agents[0].down, world.agents[1].down) = (true, true);
    world.run(GRACE - 2);
    assert_eq!(world.pulls.len(), 0);
    assert_eq!(world.planner.node_statuses()[2].sole_copies, 5);
    world.run(4);
    let first: Vec<_> = world.pulls.iter().filter(|(_, pull)| pull.purpose == Purpose::LastCopy).collect();
    assert!(first.len() == 5 && world.pulls.len() < 200, "{} of {}", first.len(), world.pulls.len());
    world.run(20);
    blocks.extend(last_copies);
    assert!(blocks.iter().all(|&block| world.holders(block).ends_with(&[2, 3, 4])));

    let pulls = world.pulls.len();
    (world.agents[0].down, world.agents[1].down) = (false, false);
    world.run(20);
    assert!(blocks.iter().all(|&block| world.holders(block).len() == 3));
    assert_eq!(world.pulls.len(), pulls);
}

#[test]
fn damaged_copies_and_wiped_or_failed_devices_are_made_good_at_once() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    let block = world.write(&[0, 1, 2]);
    world.run(3);
    world.disk(0, "ssd").copies.insert(block, true);
    world.run(4);
    assert_eq!((world.holders(block), world.planner.totals().damaged_copies), (vec![0, 1, 2], 1));
    world.disk(1, "ssd").failed = true;
    world.run(4);
    assert_eq!(world.holders(block), [0, 2, 3]);
    world.wipe(2);
    world.run(8);
    assert_eq!(world.holders(block), [0, 2, 3]);
}

#[test]
fn lost_data_is_told_from_data_that_is_offline_or_corrupt() {
    let mut world = World::new(&["a", "b", "c"]);
    world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (1, 1));
    let blocks = [0, 1, 2].map(|node| world.write(&[node]));
    world.run(3);
    world.agents[0].down = true;
    world.disk(1, "ssd").copies.insert(blocks[1], true);
    world.wipe(2);
    world.run(GRACE * 2);
    let damage: Vec<_> = world.planner.damage()[&VOLUME].values().copied().collect();
    assert_eq!(damage, [Damage::Offline, Damage::Corrupt, Damage::Lost]);
    assert_eq!((world.health().0, world.drops), (Health::Unavailable, 0));
}

#[test]
fn a_compacted_block_that_loses_its_only_copy_is_unreadable_and_its_volume_is_not() {
    let mishaps: [fn(&mut World, usize, BlockId); 4] = [
        |world, node, block| _ = world.disk(node, "ssd").copies.insert(block, true),
        |world, node, _| world.disk(node, "ssd").failed = true,
        |world, node, _| world.wipe(node),
        |world, node, _| world.agents[node].down = true,
    ];
    for mishap in mishaps {
        let ((mut world, old), into) = (replicated(), BlockId(9));
        assert!(world.planner.order_compaction(into, VOLUME, &[Span { block: old, offset: 0, len: LEN }]));
        world.run(3);
        let [node] = world.holders(into)[..] else { panic!("not written once") };
        mishap(&mut world, node, into);
        world.run(15);
        let holders = [name(node)].into();
        world.put(BlockRecord { id: into, referenced: false, holders, ..world.records[&old].clone() });
        world.run(15);
        assert!(world.planner.is_unreadable(into) && !world.planner.is_unreadable(old));
        assert_ne!(world.health().0, Health::Unavailable);
        // Its record outlasts the compaction.
        world.planner.end_compaction(into);
        assert_ne!(world.health().0, Health::Unavailable);
        world.put(BlockRecord { referenced: true, ..world.records[&into].clone() });
        assert_eq!(world.health().0, Health::Unavailable);
    }
}

#[test]
fn an_unreadable_block_makes_its_volume_unavailable_only_while_a_file_needs_it() {
    let (mut world, block) = replicated();
    for node in world.holders(block) {
        world.disk(node, "ssd").copies.insert(block, true);
    }
    world.run(15);
    assert_eq!(world.health().0, Health::Unavailable);
    // The file is deleted, and then a node that was away sends a copied extent that points into the block.
    for (referenced, health) in [(false, Health::Healthy), (true, Health::Unavailable)] {
        world.put(BlockRecord { referenced, ..world.records[&block].clone() });
        world.run(15);
        assert_eq!(world.health().0, health);
    }
}

#[test]
fn a_compacted_block_is_protected_only_with_the_copies_of_its_strongest_user() {
    let (mut world, old) = replicated();
    let original = world.records[&old].clone();
    share_with_a_safer_clone(&mut world, old);
    let into = BlockId(9);
    assert!(world.planner.order_compaction(into, VOLUME, &[Span { block: old, offset: 0, len: LEN }]));
    world.run(3);
    let [Compacted { outcome: Ok(node), .. }] = &world.planner.take_compacted()[..] else { panic!("not written") };
    world.put(BlockRecord { id: into, holders: [node.clone()].into(), ..original });
    let absent = (0..3).find(|&other| name(other) != *node).unwrap();
    world.agents[absent].down = true;
    world.run(15);
    assert!(world.holders(into).len() == 2 && !world.planner.is_protected(into, [old].into_iter()));
    world.agents[absent].down = false;
    world.run(5);
    assert!(world.planner.is_protected(into, [old].into_iter()));
}
