//! The greatest sizes that the limits allow. The world checks that every answer fits in a frame.

use drover_model::{Policy, Tier, VolumeId};
use drover_proto::control::{MAX_DEVICES, MAX_OUTPUTS, Output};

use super::world::{VOLUME, World, device, name};
use crate::{Member, PendingOutput, Volume};

/// Takes pages until the view is whole, and says how many.
fn catch_up(world: &mut World, mut meanwhile: impl FnMut(&mut World, u64)) -> u64 {
    let last = (1..1000).find(|&page| {
        world.beat(0);
        let more = world.agents[0].view.as_ref().unwrap().more;
        more.then(|| meanwhile(world, page));
        !more
    });
    last.expect("the pages come to an end")
}

#[test]
fn an_agent_learns_of_100_000_volumes_and_20_000_nodes_while_they_change() {
    let mut world = World::new(&["a"]);
    let volume = |id| Volume { name: format!("pvc-{id:036}"), policy: "default".into(), claim: None };
    world.volumes = (1..=102_000).map(|id| (VolumeId(id), volume(id))).collect();
    let member = Member { addresses: vec![([127, 0, 0, 1], 1).into()], ..Member::default() };
    world.planner.cluster.membership.members.extend((1..20_000).map(|node| (name(node), member.clone())));
    world.restart_operator();
    let crate::Planner { cluster, desired, orders, .. } = &mut world.planner;
    orders.views.refresh_views(cluster, &desired.hints, &desired.repairs);
    // More than are remembered, and later than any entry of the pages.
    (100_001..=102_000).for_each(|id| world.planner.put_volume(VolumeId(id), None));
    // An older agent, as its pages are the largest.
    world.agents[0].old = true;
    let pages = catch_up(&mut world, |world, page| {
        world.planner.put_volume(VolumeId(page), None);
        world.planner.put_volume(VolumeId(200_000 + page), Some(volume(page)));
    });
    let view = world.agents[0].view.as_ref().unwrap();
    assert!(pages > 1 && (view.volumes.len(), view.nodes.len()) == (100_000, 20_000));
}

#[test]
fn outputs_of_any_size_reach_an_agent() {
    let mut world = World::new(&["a"]);
    world.edit_policy(|policy| policy.tiers = vec![Tier::Ssd, Tier::Hdd]);
    let output = PendingOutput {
        output: Output { names: vec!["n".repeat(255); 16], readers: 1, nodes: Vec::new() },
        imminent: true,
    };
    let ids = || (1..=40).map(VolumeId);
    ids().for_each(|id| world.planner.put_volume(id, Some(world.volumes[&VOLUME].clone())));
    for count in [MAX_OUTPUTS, 0] {
        world.planner.set_lineage(Default::default(), ids().map(|id| (id, vec![output.clone(); count])).collect());
        catch_up(&mut world, |_, _| ());
        assert!(world.agents[0].view.as_ref().unwrap().volumes.iter().all(|volume| volume.outputs.len() == count));
    }
}

#[test]
fn a_block_gets_16_copies_and_loses_them_again() {
    let mut world = World::new(&["a"; 17]);
    let block = world.write(&[0, 1]);
    for replicas in [16, 2] {
        world.edit_policy(|policy| *policy = Policy { replicas, min_failure_domains: 1, ..Policy::default() });
        world.run(40);
        assert_eq!(world.holders(block).len(), usize::from(replicas));
    }
}

#[test]
fn a_node_serves_pools_of_128_devices_up_to_its_bound_and_says_so() {
    let mut world = World::new(&["a"]);
    for (pool, name) in ["default", "p1", "p2", "p3", "p4"].into_iter().enumerate() {
        let devices = (0..128).map(|number| device(&format!("ssd{pool}{number:01020}"))).collect();
        world.edit(|config| config.pools.entry(name.into()).or_default().devices = devices);
        world.run(if pool == 0 { 20 } else { 3 });
    }
    let (node, pools) = (world.planner.node_statuses().remove(0), world.planner.pool_statuses());
    assert!(node.up && node.devices.len() == MAX_DEVICES && pools[3].problems.is_empty());
    assert!(pools[4].problems[0].contains("takes no more"));
}
