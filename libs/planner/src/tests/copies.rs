//! A copy counts only if it is one.

use drover_model::{BlockId, DeviceId, Policy, Pool, Span, Tier};
use drover_proto::admin::Health;
use drover_proto::control::{Heartbeat, Machine};
use drover_proto::rpc::ErrorCode;

use super::world::{GRACE, LEN, VOLUME, World, device, name};
use crate::{BlockRecord, Config};

fn hazards(world: &World) -> Vec<String> {
    world.planner.hazards().into_iter().map(|hazard| hazard.kind).collect()
}

fn with_a_block(zones: &[&str], replicas: u8, holders: &[usize]) -> (World, BlockId) {
    let mut world = World::new(zones);
    world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (replicas, replicas.min(2)));
    let block = world.write(holders);
    world.run(3);
    (world, block)
}

#[test]
fn a_copy_that_rotted_unseen_is_no_witness() {
    for sound in 0..3 {
        let (mut world, block) = with_a_block(&["a", "b", "c"], 3, &[0, 1, 2]);
        (0..3).filter(|&node| node != sound).for_each(|node| _ = world.disk(node, "ssd").rotten.insert(block));
        world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (1, 1));
        world.run(30);
        assert_eq!((world.holders(block), world.drops), (vec![sound], 2));
    }
}

#[test]
fn a_check_from_before_a_drop_was_decided_does_not_serve_it() {
    for rotten in 0..2 {
        let (mut world, block) = with_a_block(&["a", "b", "c"], 3, &[0, 1, 2]);
        world.edit_policy(|policy| policy.replicas = 2);
        world.run(6);
        let node = world.holders(block)[rotten];
        world.disk(node, "ssd").rotten.insert(block);
        world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (1, 1));
        world.run(20);
        assert_eq!(world.holders(block).len(), 1);
    }
}

#[test]
fn no_drop_rests_on_an_agent_that_cannot_check_its_copies() {
    let (mut world, block) = with_a_block(&["a", "b", "c"], 3, &[0, 1, 2]);
    world.agents.iter_mut().for_each(|agent| agent.old = true);
    world.run(3);
    world.edit_policy(|policy| policy.replicas = 2);
    world.run(20);
    assert_eq!((world.drops, world.planner.totals().open_orders), (0, 0));
    (0..3).for_each(|node| world.restart_agent(node));
    world.run(20);
    assert_eq!(world.holders(block).len(), 2);
}

#[test]
fn a_compacted_block_is_proven_only_once_it_has_been_read_back() {
    for rots in [false, true] {
        let ((mut world, old), into) = (with_a_block(&["a"], 1, &[0]), BlockId(9));
        assert!(world.planner.order_compaction(into, VOLUME, &[Span { block: old, offset: 0, len: LEN }]));
        world.run(3);
        world.put(BlockRecord { id: into, ..world.records[&old].clone() });
        world.disk(0, "ssd").rotten.extend(rots.then_some(into));
        assert!(!world.planner.is_proven(into));
        world.run(3);
        assert_eq!(world.planner.is_protected(into, [old].into_iter()) && world.planner.is_proven(into), !rots);
    }
}

#[test]
fn one_id_on_two_nodes_counts_once_until_each_has_claimed_its_directory() {
    let (mut world, block) = with_a_block(&["a", "b", "c"], 3, &[0, 1, 2]);
    world.disk(1, "ssd").id = world.disk(2, "ssd").id;
    world.restart_agent(1);
    world.agents[1].old = true;
    world.run(5);
    assert_eq!((world.planner.locate(block).holders.len(), hazards(&world)), (2, vec!["SharedDevice".into()]));
    assert!(world.agents[1].view.as_ref().unwrap().devices[0].draining);
    world.restart_agent(1);
    world.run(5);
    assert_eq!((world.health().0, hazards(&world)), (Health::Healthy, vec![]));
}

#[test]
fn a_directory_that_was_taken_from_a_node_that_is_down_counts_once_and_a_clone_twice() {
    for down in [true, false] {
        let (mut world, block) = with_a_block(&["a", "b"], 2, &[0, 1]);
        world.agents[0].down = down;
        (world.disk(1, "ssd").id, world.disk(1, "ssd").former) = (DeviceId(5), Some(world.disk(0, "ssd").id));
        world.restart_agent(1);
        world.run(10);
        world.agents[0].down = true;
        world.run(10);
        assert_eq!(world.planner.locate(block).holders.len(), if down { 1 } else { 2 });
    }
}

#[test]
fn a_disk_that_may_have_the_only_copy_holds_up_a_drain_and_is_not_forgotten() {
    for replaced in [false, true] {
        let (mut world, block) = with_a_block(&["a", "b", "c"], 1, &[0]);
        let disk = world.disk(0, "ssd");
        let (id, copies) = (disk.id, std::mem::take(&mut disk.copies));
        (disk.id, disk.failed) = (DeviceId(5), !replaced);
        world.restart_agent(0);
        world.run(3);
        world.planner.set_draining(&name(0), true).unwrap();
        world.set_devices(&["hdd"]);
        for _ in 0..2 {
            world.run(GRACE * 3);
            let progress = world.planner.drain_progress(&name(0)).unwrap();
            assert!(!progress.done && progress.waiting_for.unwrap().contains("ssd is away"));
            assert_eq!(
                (world.planner.node_statuses()[0].devices.len(), hazards(&world)),
                (2, vec!["MissingDevice".into()])
            );
            world.restart_operator();
        }
        let disk = world.disk(0, "ssd");
        (disk.id, disk.copies, disk.failed) = (id, copies, false);
        world.restart_agent(0);
        world.run(GRACE);
        assert!(world.planner.drain_progress(&name(0)).unwrap().done && !world.holders(block).contains(&0));
        assert_eq!((world.planner.node_statuses()[0].devices.len(), hazards(&world)), (1, vec![]));
    }
}

#[test]
fn a_node_with_a_failed_disk_is_drained_once_its_blocks_are_whole_without_it() {
    let (mut world, block) = with_a_block(&["a", "b", "c"], 2, &[0, 1]);
    world.disk(0, "ssd").failed = true;
    world.agents[2].stalled = true;
    world.planner.set_draining(&name(0), true).unwrap();
    world.run(GRACE);
    assert!(!world.planner.drain_progress(&name(0)).unwrap().done);
    world.agents[2].stalled = false;
    world.run(5);
    assert!(world.planner.drain_progress(&name(0)).unwrap().done && world.holders(block) == [1, 2]);
}

#[test]
fn a_device_takes_copies_until_its_replacement_has_opened() {
    let mut world = World::new(&["a"]);
    world.agents[0].disks.entry("sdd".into()).or_default().failed = true;
    let orders = |world: &mut World, paths| {
        world.set_devices(paths);
        world.run(5);
        let devices = &world.agents[0].view.as_ref().unwrap().devices;
        devices.iter().map(|order| (order.draining, order.added)).collect::<Vec<_>>()
    };
    assert_eq!(orders(&mut world, &["sdd"]), [(false, false), (false, true)]);
    assert_eq!(orders(&mut world, &["ssd"]), [(false, false)]);
    assert_eq!(orders(&mut world, &["hdd"]), [(true, false), (false, false)]);
}

#[test]
fn no_slip_lowers_sync_replicas_and_the_users_word_does() {
    fn small() -> Pool {
        Pool { node_selector: [("zone".into(), "a".into())].into(), devices: vec![device("hdd")], ..Pool::default() }
    }
    let slips: [fn(&mut Config); 4] = [
        |config| config.pools.get_mut("default").unwrap().node_selector = small().node_selector,
        |config| config.nodes.retain(|node, _| *node == name(0)),
        |config| config.policies.get_mut("default").unwrap().pool = "small".into(),
        |config| config.policies.get_mut("default").unwrap().tiers = vec![Tier::Hdd],
    ];
    for slip in slips {
        let mut world = World::new(&["a", "b", "c"]);
        world.edit(|config| drop(config.pools.insert("small".into(), small())));
        world.edit(slip);
        for _ in 0..2 {
            world.run(GRACE * 2);
            assert_eq!((world.policy_seen_by(0).sync_replicas, hazards(&world)), (2, vec!["TooFewNodes".into()]));
            world.restart_operator();
        }
        world.edit_policy(|policy| *policy = Policy { pool: "small".into(), sync_replicas: 1, ..Policy::default() });
        world.run(5);
        assert_eq!((world.policy_seen_by(0).sync_replicas, hazards(&world)), (1, vec![]));
    }
}

#[test]
fn a_pool_that_had_shrunk_under_an_earlier_release_goes_on_working() {
    let mut world = World::new(&["a", "b", "c"]);
    world.write(&[0, 1, 2]);
    world.edit(|config| config.nodes.retain(|node, _| *node == name(0)));
    world.planner.cluster.membership.sizes.clear();
    world.restart_operator();
    world.run(5);
    assert_eq!((world.policy_seen_by(0).sync_replicas, hazards(&world)), (1, vec![]));
}

#[test]
fn a_name_stays_with_the_machine_that_reports_and_goes_back_to_one_that_was_briefly_away() {
    let (mut world, block) = with_a_block(&["a"], 1, &[0]);
    let [first, rebooted, second] = [(1, 1), (1, 2), (2, 3)].map(|(id, boot)| Some(Machine { id, boot }));
    let is_refused = |world: &mut World, machine| {
        let beat = Heartbeat { machine, incarnation: 9, view: None, devices: Vec::new(), ..world.lose_answer(0) };
        world.try_deliver(beat).map_err(|error| assert_eq!(error.code, ErrorCode::Denied)).is_err()
    };
    world.agents[0].machine = first;
    world.run(1);
    world.restart_operator();
    for machine in [second, rebooted, None] {
        assert!(is_refused(&mut world, machine));
        world.run(2);
    }
    assert_eq!((hazards(&world), world.planner.locate(block).holders.len()), (vec!["DuplicateNode".into()], 1));
    world.run(5);
    assert!(hazards(&world).is_empty() && !is_refused(&mut world, first));

    for (away, returns) in [(5, true), (GRACE + 5, false)] {
        world.agents[0].down = true;
        world.run(5);
        (world.agents[0].down, world.agents[0].machine) = (false, second);
        world.run(away);
        assert_eq!(is_refused(&mut world, rebooted), !returns);
        assert_eq!(is_refused(&mut world, second), returns);
    }
}

#[test]
fn a_machine_that_ran_beside_a_node_does_not_get_its_name_when_it_is_slow_to_restart() {
    let mut world = World::new(&["a"]);
    let [first, rebooted, clone] = [1, 2, 3].map(|boot| Some(Machine { id: 1, boot }));
    let is_admitted = |world: &mut World, machine| {
        let beat = Heartbeat { machine, incarnation: 9, view: None, devices: Vec::new(), ..world.heartbeat(0) };
        world.try_deliver(beat).is_ok()
    };
    world.agents[0].machine = first;
    for second in 0..GRACE - 2 {
        world.agents[0].down = second > 2;
        world.run(1);
        assert!(!is_admitted(&mut world, clone), "after {second} s");
    }
    assert!(hazards(&world) == ["DuplicateNode"] && is_admitted(&mut world, rebooted));
}

#[test]
fn a_drain_waits_for_a_replaced_disk_whose_blocks_lose_their_other_copy_during_repair() {
    let (mut world, block) = with_a_block(&["a", "b", "c"], 2, &[0, 1]);
    world.wipe(0);
    world.agents.iter_mut().for_each(|agent| agent.stalled = true);
    world.run(10);
    world.agents[1].down = true;
    world.planner.set_draining(&name(0), true).unwrap();
    world.run(GRACE * 2);
    assert!(world.holders(block) == [1] && !world.planner.drain_progress(&name(0)).unwrap().done);
}

#[test]
fn a_disk_that_is_back_is_not_blamed_for_what_another_node_has_lost() {
    let (mut world, _) = with_a_block(&["a", "b", "c"], 1, &[1]);
    world.agents[1].down = true;
    world.run(10);
    for failed in [true, false] {
        world.disk(0, "ssd").failed = failed;
        world.run(10);
        assert_eq!(hazards(&world).is_empty(), !failed);
    }
}

#[test]
fn a_policy_that_is_made_during_a_slip_in_its_pool_keeps_its_sync_replicas() {
    let mut world = World::new(&["a", "b", "c"]);
    let selector = [("zone".into(), "a".into())].into();
    world.edit(|config| config.pools.get_mut("default").unwrap().node_selector = selector);
    world.run(GRACE * 2);
    for (agreed, name, size) in [(2, "during", 2), (1, "meant", 1)] {
        world.edit_policy(|policy| policy.sync_replicas = agreed);
        world.edit(|config| drop(config.policies.remove("during")));
        world.edit(|config| drop(config.policies.insert(name.into(), Policy::default())));
        assert_eq!(world.planner.cluster.membership.sizes[name], size);
    }
}

#[test]
fn memory_is_no_replacement_for_a_disk() {
    let mut world = World::new(&["a"]);
    world.agents[0].disks.entry("sdd".into()).or_default().failed = true;
    for paths in [["mem", "ssd"], ["mem", "sdd"]] {
        world.set_devices(&paths);
        world.run(5);
    }
    assert!(world.agents[0].view.as_ref().unwrap().devices.iter().all(|order| !order.draining));
}
