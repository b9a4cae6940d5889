//! Pools that are short of space, compaction with nodes missing, and the devices that have the catalog's backups.

use drover_model::{BlockId, Ino, Policy, Span};
use drover_proto::control::BlockUsage;
use drover_proto::space::NO_ROOM;

use super::world::{LEN, VOLUME, World, name};
use crate::{BlockRecord, Need, Readiness, Reclaimable};

const MIB: u64 = LEN as u64;

/// Leaves this much free on each node. Nothing knows the blocks that take the rest.
fn fill(world: &mut World, free_mib: u64) {
    for node in 0..world.agents.len() {
        world.disk(node, "ssd").copies = (free_mib..1000).map(|id| (BlockId(1 << 32 | id), false)).collect();
    }
    world.run(2);
}

/// What is needed once the planner has been told of this, and a while has passed.
fn need(world: &mut World, reclaimable: Reclaimable, seconds: u64) -> Need {
    let scope = world.planner.watch_space().remove(0).scope;
    world.planner.set_reclaimable(&scope, reclaimable);
    world.planner.watch_space();
    world.run(seconds);
    world.planner.watch_space()[0].need.unwrap()
}

fn refuse_a_write(world: &mut World) {
    let (block, ino) = (NO_ROOM, Ino::ROOT);
    let refused =
        BlockUsage { block, volume: VOLUME, ino, read_bytes: 0, remote_bytes: 0, written_bytes: 0, written_for: None };
    world.planner.note_writes(&[refused]);
}

fn hazard(world: &World) -> String {
    world.planner.space_hazards().into_iter().map(|hazard| hazard.message).collect()
}

#[test]
fn writers_wait_in_a_full_pool_only_while_something_can_be_freed() {
    let mut world = World::new(&["a", "b", "c"]);
    assert!(world.advice().unsure);
    assert!(world.planner.watch_space()[0].need.is_none() && hazard(&world).is_empty());
    assert_eq!(world.advice(), Default::default());

    fill(&mut world, 0);
    assert_eq!(need(&mut world, Reclaimable::default(), 1).wanted_bytes, 0);
    assert!(world.advice().reclaiming.is_empty() && hazard(&world).contains("is full"));

    let dead = Reclaimable { dead_bytes: 300 * MIB, ..Reclaimable::default() };
    assert_eq!(need(&mut world, dead, 1).wanted_bytes, 100 * MIB);
    assert!(world.advice().reclaiming.len() == 1 && hazard(&world).contains("slowed"));
    // Nothing comes of it.
    need(&mut world, dead, 100);
    assert!(world.advice().reclaiming.is_empty() && hazard(&world).contains("is full"));
}

#[test]
fn trash_goes_only_for_a_writer_and_as_far_as_dead_bytes_leave_the_pool_nearly_full() {
    let mut world = World::new(&["a", "b", "c"]);
    fill(&mut world, 60);
    let with_dead = |mib| Reclaimable { dead_bytes: mib * MIB, trash_bytes: 500 * MIB, ..Reclaimable::default() };
    for (dead_mib, trash_mib) in [(50, 0), (10, 30)] {
        assert_eq!(need(&mut world, with_dead(dead_mib), 3).trash_bytes, 0);
        refuse_a_write(&mut world);
        assert_eq!(world.planner.watch_space()[0].need.unwrap().trash_bytes, trash_mib * MIB);
    }
    assert_eq!(hazard(&world), "");
}

#[test]
fn a_compaction_goes_on_without_a_node_that_is_down_and_never_with_fewer_copies_than_a_write() {
    for (down, expected) in [(1, Readiness::Ready), (2, Readiness::Stuck)] {
        let mut world = World::new(&["a", "b", "c"]);
        let (old, into) = (world.write(&[0, 1, 2]), BlockId(9));
        world.run(3);
        assert!(world.planner.order_compaction(into, VOLUME, &[Span { block: old, offset: 0, len: LEN }]));
        world.run(3);
        let [writer] = world.holders(into)[..] else { panic!("not written once") };
        (1..=down).for_each(|step| world.agents[(writer + step) % 3].down = true);
        world.put(BlockRecord { id: into, holders: [name(writer)].into(), ..world.records[&old].clone() });
        world.run(1);
        assert_eq!(world.planner.readiness(into), Readiness::Copying);
        world.run(15);
        assert_eq!((world.planner.readiness(into), world.holders(into).len()), (expected, 3 - down));
        assert_eq!(world.planner.unfit_for_compaction().unwrap().contains(&old), down == 2);
    }
}

#[test]
fn a_device_is_needed_while_no_other_that_stays_has_its_latest_or_saved_backup() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    world.planner.set_draining(&name(0), true).unwrap();
    let [saved, old, new] = ["1-x-before-restore", "2-x", "3-x"].map(|end| format!("catalog-n000000000000{end}"));
    let mut is_needed = |leaving: &[&String], staying: &[&String]| {
        for (node, names) in [(0, leaving), (1, staying)] {
            let mut beat = world.heartbeat(node);
            beat.devices[0].backups = Some(names.iter().map(|&name| name.clone()).collect());
            world.deliver(beat).unwrap();
        }
        let fleet = &world.planner.cluster.fleet;
        world.planner.cluster.has_last_backup(&fleet[fleet.named(&name(0)).unwrap().devices[0]])
    };
    assert!(is_needed(&[&old], &[]) && is_needed(&[&old, &new], &[&old]) && is_needed(&[&saved], &[&new]));
    assert!(!is_needed(&[], &[]) && !is_needed(&[&old], &[&new]) && !is_needed(&[&saved, &new], &[&saved, &new]));
}

#[test]
fn a_compaction_ends_when_the_node_that_was_to_write_it_goes_down() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    world.run(3);
    world.agents.iter_mut().for_each(|agent| agent.down = true);
    assert!(world.planner.order_compaction(BlockId(9), VOLUME, &[Span { block, offset: 0, len: LEN }]));
    world.run(10);
    assert!(matches!(&world.planner.take_compacted()[..], [ended] if ended.outcome.is_err()));
}

#[test]
fn a_new_operator_waits_for_a_node_that_is_down_only_until_space_is_short() {
    let mut world = World::new(&["a", "b", "c"]);
    let [kept, deleted] = [(); 2].map(|()| world.write(&[0, 1, 2]));
    world.run(3);
    world.agents[2].down = true;
    world.restart_operator();
    world.delete(deleted);
    world.run(12);
    assert_eq!((world.planner.unfit_for_compaction(), world.drops), (None, 0));
    (0..2).for_each(|node| world.disk(node, "ssd").copies.extend((2..1000).map(|id| (BlockId(1 << 32 | id), false))));
    world.run(2);
    world.planner.watch_space();
    world.run(5);
    assert!(!world.planner.cluster.fleet.settled && !world.planner.unfit_for_compaction().unwrap().contains(&kept));
    assert_eq!(world.holders(deleted), [2]);
}

#[test]
fn a_writer_waits_for_trash_however_long_the_pool_has_been_full() {
    let mut world = World::new(&["a", "b", "c"]);
    fill(&mut world, 0);
    for _ in 0..2 {
        need(&mut world, Reclaimable { trash_bytes: 500 * MIB, ..Reclaimable::default() }, 100);
        assert_eq!(world.advice().reclaiming.len(), 1);
    }
}

#[test]
fn a_pool_that_trash_fills_is_a_hazard_only_while_a_writer_waits() {
    let trash = Reclaimable { trash_bytes: 500 * MIB, ..Reclaimable::default() };
    for free_mib in [0, 1] {
        let mut world = World::new(&["a", "b", "c"]);
        fill(&mut world, free_mib);
        need(&mut world, trash, 20);
        assert_eq!(hazard(&world), "");
        refuse_a_write(&mut world);
        need(&mut world, trash, 1);
        assert!(hazard(&world).contains("slowed"));
        need(&mut world, trash, 20);
        assert_eq!(hazard(&world), "");
    }
}

#[test]
fn the_room_that_trash_takes_counts_for_each_policy_of_its_pool_by_its_copies() {
    let mut world = World::new(&["a", "b", "c"]);
    world.edit(|config| {
        let single = Policy { replicas: 1, sync_replicas: 1, ..config.policies["default"].clone() };
        config.policies.insert("elsewhere".into(), Policy { pool: "other".into(), ..single.clone() });
        config.policies.insert("single".into(), single);
    });
    fill(&mut world, 400);
    let room = |mib: u64| {
        let room = world.planner.trash_room(&[(VOLUME, mib * MIB)].into());
        ["default", "single", "elsewhere"].map(|name| room.get(&name.to_owned()).map_or(0, |bytes| bytes / MIB))
    };
    assert_eq!([0, 100, 5000].map(room), [[0, 0, 0], [100, 300, 0], [600, 1800, 0]]);
}
