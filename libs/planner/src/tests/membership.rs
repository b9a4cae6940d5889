use drover_model::{ClusterId, VolumeId};
use drover_proto::admin::Health;
use drover_proto::control::Heartbeat;
use drover_proto::rpc::ErrorCode;

use super::world::{GRACE, VOLUME, World, name};

#[test]
fn a_member_that_is_down_never_lowers_sync_replicas() {
    let mut world = World::new(&["a", "b"]);
    world.agents[1].down = true;
    world.restart_operator();
    world.run(GRACE * 3);
    assert_eq!(world.policy_seen_by(0).sync_replicas, 2);
    world.edit(|config| drop(config.nodes.remove(&name(1))));
    world.run(3);
    assert_eq!((world.policy_seen_by(0).sync_replicas, world.planner.node_statuses().len()), (2, 1));
}

#[test]
fn a_small_pool_works_with_the_nodes_it_has_and_says_so() {
    let mut world = World::new(&["a", "b"]);
    let block = world.write(&[0]);
    world.run(5);
    assert_eq!((world.holders(block), world.policy_seen_by(0).replicas), (vec![0, 1], 2));
    let problem = r#"policy "default": spec.replicas: asks for 3, and pool "default" has 2 nodes"#;
    assert_eq!(world.health(), (Health::Degraded, problem.into()));
    world.add_node("c");
    world.run(8);
    assert_eq!((world.holders(block).len(), world.health().0), (3, Health::Healthy));
}

#[test]
fn the_first_agent_of_a_new_cluster_waits_a_while_for_the_others() {
    let mut world = World::new(&["a"]);
    world.add_node("b");
    world.agents[1].down = true;
    world.run(2);
    assert_eq!(world.policy_seen_by(0).sync_replicas, 2);
    world.run(30);
    assert_eq!(world.policy_seen_by(0).sync_replicas, 1, "a node that never ran an agent is no member");
}

#[test]
fn devices_of_another_cluster_are_refused() {
    let mut world = World::new(&["a"]);
    let beat = Heartbeat { cluster: Some(ClusterId(8)), ..world.heartbeat(0) };
    assert_eq!(world.planner.heartbeat(beat, Default::default()).unwrap_err().code, ErrorCode::Precondition);
}

#[test]
fn a_drain_moves_the_data_first_and_outlives_the_operator() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    let blocks = [(); 100].map(|()| world.write(&[0, 1, 2]));
    world.run(3);
    world.planner.set_draining(&name(0), true).unwrap();
    assert_eq!(world.planner.drain_progress(&name(0)).unwrap().copies_left, 100);
    world.run(2);
    world.restart_operator();
    world.run(30);
    assert!(world.planner.drain_progress(&name(0)).unwrap().done);
    assert!(blocks.iter().all(|&block| world.holders(block) == [1, 2, 3]));

    let refusal = world.planner.set_draining(&name(1), true).unwrap_err().message;
    assert!(refusal.contains("asks for 3 copies") && refusal.contains("would have 2 nodes"), "{refusal}");
}

#[test]
fn a_node_that_is_down_is_drained_from_the_other_copies() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    let block = world.write(&[0, 1, 2]);
    world.run(3);
    world.agents[0].down = true;
    world.run(6);
    world.planner.set_draining(&name(0), true).unwrap();
    assert!(!world.planner.drain_progress(&name(0)).unwrap().done);
    world.run(6);
    assert!(world.planner.drain_progress(&name(0)).unwrap().done);
    assert_eq!((world.holders(block), world.health().0), (vec![0, 1, 2, 3], Health::Healthy));
}

#[test]
fn the_last_node_of_a_needed_domain_is_not_drained() {
    let mut world = World::new(&["a", "a", "a", "b"]);
    assert!(world.planner.set_draining(&name(3), true).unwrap_err().message.contains("minFailureDomains"));
    world.planner.set_draining(&name(0), true).unwrap();
}

#[test]
fn a_device_that_leaves_its_pool_is_emptied_and_then_closed() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    world.set_devices(&["hdd"]);
    world.run(40);
    assert_eq!(world.copies(block), [(0, "hdd"), (1, "hdd"), (2, "hdd")]);
    assert_eq!(world.agents[0].view.as_ref().unwrap().devices.len(), 1);
}

#[test]
fn a_node_that_leaves_a_pool_too_small_to_replace_it_keeps_its_copies() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    world.edit(|config| drop(config.nodes.remove(&name(2))));
    world.run(GRACE * 3);
    assert_eq!(world.holders(block), [0, 1, 2]);
    assert!(world.planner.pool_statuses()[0].problems[0].contains("cannot be emptied"));
}

#[test]
fn an_agent_is_sent_what_has_changed_and_all_again_only_after_too_many_removals() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    world.run(5);
    let sent_to_last = |world: &mut World| {
        let beat = world.lose_answer(3);
        let view = world.deliver(beat).unwrap().view.unwrap();
        world.beat(3);
        let nodes: Vec<_> = view.nodes.into_iter().map(|node| node.node).collect();
        (nodes, view.volumes.len(), view.update.map(|update| update.removed_volumes.len()))
    };
    world.planner.set_draining(&name(1), true).unwrap();
    assert_eq!(sent_to_last(&mut world), (vec![name(1)], 0, Some(0)));

    let volume = world.volumes[&VOLUME].clone();
    world.volumes.extend((2..2002).map(|id| (VolumeId(id), volume.clone())));
    world.edit(|_| ());
    assert_eq!(sent_to_last(&mut world), (vec![], 2000, Some(0)));
    world.volumes.pop_last();
    world.edit(|_| ());
    assert_eq!(sent_to_last(&mut world), (vec![], 0, Some(1)));
    world.volumes.retain(|&id, _| id == VOLUME);
    world.edit(|_| ());
    assert_eq!(sent_to_last(&mut world), ((0..4).map(name).collect(), 1, None));
}
