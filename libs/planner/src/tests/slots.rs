use drover_model::{DeviceSpec, Standing};
use drover_proto::admin::Health;

use super::world::{World, device, name};

fn make_spot(world: &mut World, nodes: &[usize]) {
    let label = || [("karpenter.sh/capacity-type".into(), "spot".into())];
    world.edit(|config| nodes.iter().for_each(|&node| config.nodes.get_mut(&name(node)).unwrap().extend(label())));
}

fn paths(world: &World, node: usize) -> Vec<&str> {
    world.agents[node].view.as_ref().unwrap().devices.iter().map(|it| it.spec.path.to_str().unwrap()).collect()
}

#[test]
fn a_spot_node_caches_what_it_reads_and_its_copies_count_only_if_the_pool_says_so() {
    let mut world = World::new(&["a", "b", "c", "d"]);
    let (old, hot) = (world.write(&[0, 1, 3]), world.write(&[0, 1, 2]));
    make_spot(&mut world, &[3]);
    world.edit_budget(|budget| budget.period = std::time::Duration::from_secs(2));
    let new = world.write(&[0, 1]);
    world.read(3, hot, 1000);
    world.run(20);
    assert_eq!([old, new, hot].map(|block| world.holders(block)), [vec![0, 1, 2], vec![0, 1, 2], vec![0, 1, 2, 3]]);
    assert!(world.agents[0].view.as_ref().unwrap().nodes[3].pools.is_empty(), "writers pass it over");

    world.agents[3].down = true;
    world.run(6);
    assert_eq!((world.health().0, world.planner.pool_statuses()[0].problems.len()), (Health::Healthy, 0));
    world.agents[3].down = false;
    world.edit(|config| config.pools.get_mut("default").unwrap().trust_short_lived_nodes = true);
    world.run(3);
    assert_eq!(world.planner.pool_statuses()[0].nodes, 4);
}

#[test]
fn a_pool_of_spot_nodes_that_has_data_goes_on_until_it_has_others() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    make_spot(&mut world, &[0, 1, 2]);
    world.run(5);
    assert_eq!(world.health().0, Health::Healthy);
    assert!(world.planner.pool_statuses()[0].warnings[0].contains("short-lived"));
    ["a", "b", "c"].into_iter().for_each(|zone| world.add_node(zone));
    world.run(25);
    assert_eq!((world.holders(block), world.planner.pool_statuses()[0].warnings.len()), (vec![3, 4, 5], 0));
}

#[test]
fn a_tainted_node_joins_no_pool_and_a_member_that_is_tainted_stays() {
    let mut world = World::new(&["a", "b", "c"]);
    let reserved = [0, 3].map(|node| (name(node), Standing { reserved: true, ..Standing::default() }));
    world.edit(|config| config.standings.extend(reserved));
    world.add_node("d");
    world.run(20);
    assert_eq!((paths(&world, 0), paths(&world, 3)), (vec!["ssd"], vec![]));
}

#[test]
fn nodes_get_the_devices_that_select_them_and_those_that_a_pattern_finds() {
    let mut world = World::new(&["a", "b", "c"]);
    let block = world.write(&[0, 1, 2]);
    let only_a = DeviceSpec { node_selector: [("zone".into(), "a".into())].into(), ..device("hdd") };
    world.edit(|config| config.pools.get_mut("default").unwrap().devices = vec![only_a, device("ssd-*")]);
    world.agents[1].found = Some(vec!["ssd-1".into(), "ssd-2".into(), "other".into()]);
    world.run(40);
    // The last has nothing to replace its device with.
    assert_eq!([0, 1, 2].map(|node| paths(&world, node)), [vec!["hdd"], vec!["ssd-1", "ssd-2"], vec!["ssd"]]);
    assert_eq!(world.holders(block), [0, 1, 2]);

    world.agents[1].found = None;
    world.restart_operator();
    world.run(20);
    assert_eq!(paths(&world, 1), ["ssd-1", "ssd-2"], "an agent that has not looked yet changes nothing");
    world.agents[1].found = Some(vec!["ssd-2".into()]);
    world.run(40);
    assert_eq!((paths(&world, 1), world.holders(block)), (vec!["ssd-2"], vec![0, 1, 2]));
}
