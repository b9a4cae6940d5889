use std::time::Duration;

use drover_model::{BlockId, BudgetCapacity, Ino, Tier, VolumeId};
use drover_policy::ldm::Need;
use drover_proto::control::{BlockUsage, Output};

use super::world::{LEN, VOLUME, World};
use crate::PendingOutput;

fn coming(readers: u16) -> Vec<PendingOutput> {
    vec![PendingOutput { output: Output { names: vec!["out".into()], readers, nodes: Vec::new() }, imminent: true }]
}

fn set_budget(world: &mut World, blocks: u64) {
    world.edit_budget(|budget| {
        (budget.capacity, budget.period) = (BudgetCapacity::Bytes(blocks * u64::from(LEN)), Duration::from_secs(5));
    });
}

/// Runs, and checks each second that the disks hold no more extra copies than `budget`.
fn run_within(world: &mut World, seconds: u64, budget: usize) {
    let replicas = usize::from(world.config.policies["default"].replicas);
    for _ in 0..seconds {
        world.run(1);
        let status = &world.planner.budget_statuses()[0];
        assert!(status.spent_bytes <= status.capacity_bytes, "{status:?}");
        let moving = world.planner.totals().open_orders as usize;
        assert!(extras(world, replicas) <= budget + moving);
    }
}

fn extras(world: &World, replicas: usize) -> usize {
    world.records.keys().map(|&block| world.copies(block).len().saturating_sub(replicas)).sum()
}

fn popular() -> (World, Vec<BlockId>) {
    let mut world = World::new(&["a", "a", "b", "b", "c", "c"]);
    world.edit_policy(|policy| policy.replicas = 2);
    set_budget(&mut world, 5);
    let blocks: Vec<_> = (0..12).map(|at| world.write(&[at % 6, (at + 2) % 6])).collect();
    world.run(2);
    (0..6).for_each(|node| world.read(node, blocks[0], 100));
    world.read(5, blocks[1], 20);
    world.read(3, blocks[2], 1);
    run_within(&mut world, 30, 5);
    (world, blocks)
}

#[test]
fn popular_blocks_get_copies_beside_their_readers_and_then_nothing_moves() {
    let (mut world, blocks) = popular();
    assert_eq!([0, 1, 2].map(|at| world.holders(blocks[at]).len()), [6, 3, 2]);
    assert!(world.holders(blocks[1]).contains(&5));
    let status = world.planner.budget_statuses().remove(0);
    assert_eq!((status.extra_copies, status.volumes[0].bytes), (5, 5 * u64::from(LEN)));
    let reasons: Vec<_> = world.planner.placement(blocks[1], 1).copies.into_iter().map(|copy| copy.reason).collect();
    assert!(reasons.contains(&"extra, from budget default: the block is popular".into()), "{reasons:?}");
    let work = (world.pulls.len(), world.drops);
    world.run(60);
    assert_eq!((world.pulls.len(), world.drops), work);
}

#[test]
fn the_budget_follows_popularity_and_shrinking_it_gives_the_space_back() {
    let (mut world, blocks) = popular();
    (0..6).for_each(|node| world.read(node, blocks[7], 10_000));
    run_within(&mut world, 30, 5);
    assert_eq!(world.holders(blocks[7]).len(), 6);
    for budget in [2, 0] {
        set_budget(&mut world, budget);
        world.run(20);
        assert_eq!(extras(&world, 2), budget as usize);
    }
}

#[test]
fn extra_copies_outlive_a_restart_and_go_once_a_window_passes_unread() {
    let (mut world, _) = popular();
    world.edit_budget(|budget| budget.window = Duration::from_secs(60));
    world.restart_operator();
    world.run(30);
    assert_eq!((extras(&world, 2), world.planner.budget_statuses()[0].extra_copies), (5, 5));
    world.run(50);
    assert_eq!(extras(&world, 2), 0);
}

#[test]
fn a_new_node_and_a_new_device_get_their_share() {
    let mut world = World::new(&["a", "b", "c"]);
    (0..80).for_each(|_| _ = world.write(&[0, 1, 2]));
    world.run(3);
    world.add_node("d");
    world.run(20);
    assert!(world.disk(3, "ssd").copies.len() >= 50, "{}", world.disk(3, "ssd").copies.len());
    world.set_devices(&["ssd", "ssd2"]);
    world.run(30);
    let held = [0, 1, 2, 3].map(|node| world.disk(node, "ssd2").copies.len());
    assert!(held.iter().all(|&copies| copies >= 22), "{held:?}");
    assert_eq!(extras(&world, 3), 0);
}

#[test]
fn one_holder_keeps_a_superlocal_copy_and_pods_are_sent_there() {
    let mut world = World::new(&["a", "b", "b", "c"]);
    world.set_devices(&["ssd", "ssd2"]);
    world.edit_policy(|policy| (policy.replicas, policy.superlocal) = (2, true));
    world.run(5);
    let block = world.write(&[0, 1]);
    world.run(8);
    let copies = world.copies(block);
    assert!(copies.len() == 3 && world.holders(block) == [0, 1], "{copies:?}");
    let twice = copies.iter().find(|copy| copy.1 == "ssd2").unwrap().0;
    let scores = world.planner.node_scores([(block, 1)].into_iter());
    let scores: Vec<_> = scores.iter().map(|score| (score.node.as_str()[5..].parse().unwrap(), score.weight)).collect();
    assert_eq!(scores, [(twice, 100), (1 - twice, 70), (2, 20)]);
    world.edit_policy(|policy| policy.superlocal = false);
    world.run(8);
    assert_eq!(world.copies(block).len(), 2);
}

#[test]
fn the_background_copies_of_a_file_go_to_the_nodes_that_have_the_least_of_it() {
    let mut world = World::new(&["a", "b", "a", "b", "a", "b"]);
    world.edit_policy(|policy| policy.replicas = 2);
    // Node 2 is a little emptier than the others, so fill alone would send it every copy.
    [[0, 1], [4, 3], [4, 5]].iter().cycle().take(45).for_each(|nodes| _ = world.write(nodes));
    world.edit_budget(|budget| budget.max_moves_per_period = 0);
    world.run(3);
    let mut held = [0; 6];
    for _ in 0..9 {
        let block = world.write(&[1]);
        let (volume, ino, written_bytes) = (VOLUME, Ino(7), LEN.into());
        let usage = BlockUsage { block, volume, ino, read_bytes: 0, remote_bytes: 0, written_bytes, written_for: None };
        world.agents[1].usage.push(usage);
        world.run(3);
        world.holders(block).into_iter().for_each(|node| held[node] += 1);
    }
    assert_eq!(held, [3, 9, 3, 0, 3, 0]);
}

#[test]
fn evening_out_space_leaves_a_steps_output_alone_even_before_lineage_has_found_it() {
    let mut world = World::new(&["a", "b", "c"]);
    world.edit_policy(|policy| policy.replicas = 1);
    world.planner.set_lineage(Default::default(), [(VOLUME, coming(1))].into());
    let blocks: Vec<_> = (0..30).map(|_| world.write(&[0])).collect();
    let on_writer = |world: &World| blocks.iter().filter(|&&block| world.holders(block) == [0]).count();
    set_budget(&mut world, 0);
    world.run(8);
    let needs = blocks.iter().map(|&block| (block, Need { readers: 1, distance: 0 })).collect();
    world.planner.set_lineage(needs, Default::default());
    world.run(20);
    assert_eq!(on_writer(&world), 30);
    world.planner.set_lineage(Default::default(), Default::default());
    world.run(20);
    assert!(on_writer(&world) < 15);
}

#[test]
fn a_jobs_pod_prefers_the_holder_that_its_later_pods_do_not_need() {
    let mut world = World::new(&["a", "b", "c"]);
    world.edit_policy(|policy| policy.replicas = 2);
    let input = [[0, 1], [0, 2], [0, 2], [1, 2]].map(|nodes| (world.write(&nodes), 100));
    world.run(3);
    world.planner.begin_steering(1, input.into_iter());
    let mut weights = |job, pod: usize| {
        let scores = world.planner.steer(job, &input[pod..=pod]);
        scores.iter().map(|score| (score.node.as_str()[5..].parse().unwrap(), score.weight)).collect::<Vec<(u8, _)>>()
    };
    assert_eq!(weights(2, 0), [(0, 70), (1, 70)], "of another job");
    assert_eq!([0, 1, 2].map(|pod| weights(1, pod)), [[(1, 70), (0, 67)], [(0, 70), (2, 67)], [(0, 70), (2, 67)]]);
}

#[test]
fn what_is_done_with_stays_on_the_ssd_while_its_file_is_being_overwritten() {
    let mut world = World::new(&["a"]);
    world.set_devices(&["ssd", "hdd"]);
    world.edit_policy(|policy| (policy.replicas, policy.tiers) = (1, vec![Tier::Ssd, Tier::Hdd]));
    world.edit_budget(|budget| (budget.window, budget.period) = (Duration::from_secs(60), Duration::from_secs(5)));
    world.run(3);
    let [old, new, other] = [7, 7, 8].map(|file| {
        let (block, volume, ino, written_bytes) = (world.write(&[0]), VOLUME, Ino(file), LEN.into());
        let usage = BlockUsage { block, volume, ino, read_bytes: 0, remote_bytes: 0, written_bytes, written_for: None };
        world.agents[0].usage.push(usage);
        block
    });
    world.run(1);
    world.delete(old);
    world.planner.set_lineage([new, other].map(|it| (it, Need::default())).into_iter().collect(), Default::default());
    world.run(20);
    assert_eq!([new, other].map(|block| world.copies(block)), [[(0, "ssd")], [(0, "hdd")]]);
    world.run(60);
    assert_eq!(world.copies(new), [(0, "hdd")]);
}

#[test]
fn lineage_promotes_and_demotes_and_a_memory_copy_never_counts() {
    let mut world = World::new(&["a", "b", "c"]);
    world.set_devices(&["ssd", "hdd", "mem"]);
    world.edit_policy(|policy| policy.tiers = vec![Tier::Memory, Tier::Ssd, Tier::Hdd]);
    world.run(5);
    let block = world.write(&[0, 1]);
    let mut tiers = |readers, distance| {
        let need = Need { readers, distance };
        world.planner.set_lineage([(block, need)].into_iter().collect(), [(VOLUME, coming(readers))].into());
        world.run(20);
        assert_eq!(world.holders(block), [0, 1, 2]);
        let mut tiers: Vec<_> = world.copies(block).into_iter().map(|(_, path)| path).collect();
        tiers.sort_unstable();
        (tiers.join(" "), world.agents[0].view.as_ref().unwrap().volumes[0].outputs[0].readers)
    };
    assert_eq!(tiers(0, 0), ("hdd hdd hdd".into(), 0));
    assert_eq!(tiers(1, 3).0, "hdd hdd hdd");
    assert_eq!(tiers(1, 1), ("hdd hdd mem ssd".into(), 1));
    assert_eq!(tiers(3, 0).0, "mem ssd ssd ssd");
    assert_eq!(tiers(0, 0).0, "hdd hdd hdd");
}

#[test]
fn cold_data_makes_way_for_output_that_is_coming_to_an_empty_volume() {
    let mut world = World::new(&["a"]);
    world.set_devices(&["ssd", "hdd"]);
    world.volumes.insert(VolumeId(2), crate::Volume { name: "empty".into(), ..world.volumes[&VOLUME].clone() });
    world.edit_policy(|policy| (policy.replicas, policy.sync_replicas) = (1, 1));
    world.run(5);
    (0..400).for_each(|_| _ = world.write(&[0]));
    world.run(10);
    assert_eq!(world.disk(0, "ssd").copies.len(), 400);
    world.planner.set_lineage(Default::default(), [(VolumeId(2), coming(1))].into());
    world.run(30);
    assert_eq!((world.disk(0, "ssd").copies.len(), world.disk(0, "hdd").copies.len()), (250, 150));
}
