//! Faults that strike while nodes change one thing jointly, or in the middle of an append or an `fsync`.

use std::thread::sleep;
use std::time::Duration;

use anyhow::ensure;

use super::pages::on_each_node;
use super::waits::{PAGE, takes};
use crate::machine;
use crate::model::history::{Item, Key};
use crate::workload::client::Outcome;
use crate::workload::items;
use crate::world::World;

/// The numbers of the rushes to pages, a log and names.
const RUSHES: [u32; 3] = [0, 1, 3];

fn rush(world: &'static World, number: u32) -> Outcome<()> {
    on_each_node(world, move |client| client.rush(0, number, 1000), || {})
}

/// Unsent joint changes outlive a failover, and a restart of their agent that comes with it.
pub fn crowded_failover(world: &'static World) -> anyhow::Result<()> {
    for number in RUSHES {
        (0..3).try_for_each(|_| rush(world, number))?;
        let ((leader, _), agent) = (world.cluster.operators.leader(), world.cluster.nodes[0].agent());
        machine::with(|machine| [leader, agent].into_iter().for_each(|pid| machine.kill(pid)));
        takes(0..=10, || rush(world, number))??;
    }
    let ended = world.client(&world.cluster.nodes[0]).history.with(|history| history.session_ends.len());
    ensure!(ended == world.cluster.nodes.len(), "needless failure: {ended} sessions have begun");
    Ok(())
}

/// A kernel that cannot drop a name yet holds no other node up, and does not use that name.
pub fn locked_directory(world: &'static World) -> anyhow::Result<()> {
    let (nodes, key) = (world.cluster.nodes, Key { item: Item::Names(0), ..PAGE });
    let [watcher, maker] = [0, 1].map(|index| world.client(&nodes[index]));
    let dir = maker.directory(&items::path(key)).and_then(|_| watcher.find(&items::path(key)))?;
    (0..4).try_for_each(|_| watcher.look_for(key, dir, 1))?;
    let names = watcher.mount.names.clone();
    std::thread::spawn(move || names.locked(&[(dir, b"other".into())], || sleep(Duration::from_secs(2))));
    sleep(Duration::from_millis(1));
    let began = machine::now();
    maker.put_name(key, dir, 1, false)?;
    ensure!(machine::now() - began < Duration::from_millis(200), "no healing: a node waited for a name to time out");
    ensure!(watcher.lookup(dir, "1").is_ok(), "stale read: a name that was made is still absent");
    Ok(())
}

/// An append lands once, at whichever of its steps the agent is killed.
pub fn crashed_append(world: &'static World) -> anyhow::Result<()> {
    let (node, log) = (&world.cluster.nodes[0], Key { item: Item::Log(0), ..PAGE });
    for steps in 0..40 {
        world.client(node).put(log, true)?;
        let (agent, program) = (node.agent(), std::thread::spawn(move || world.client(node).put(log, false)));
        machine::await_steps(agent, steps, Duration::from_millis(100));
        machine::with(|machine| machine.kill(agent));
        program.join().expect("no panic")?;
        sleep(Duration::from_secs(2));
    }
    Ok(())
}

fn cut_all_power(world: &'static World) {
    let (leader, _) = world.cluster.operators.leader();
    machine::with(|machine| machine.kill(leader));
    world.cluster.nodes.iter().for_each(|node| world.power_off(node));
}

/// An `fsync` that has returned holds, though its batch was never confirmed.
pub fn unconfirmed_sync(world: &'static World) -> anyhow::Result<()> {
    let (nodes, client) = (world.cluster.nodes, world.client(&world.cluster.nodes[0]));
    (0..3).try_for_each(|_| client.put(PAGE, true))?;
    cut_all_power(world);
    nodes[1..].iter().for_each(|node| world.power_on(node));
    takes(20..=25, || world.client(&nodes[1]).observe(PAGE, Duration::ZERO))??;
    world.power_on(&nodes[0]);
    Ok(())
}

/// A write whose bytes never reached a disk leaves no trace, though the catalog had stored its batch.
pub fn torn_sync(world: &'static World) -> anyhow::Result<()> {
    let (nodes, log) = (world.cluster.nodes, Key { item: Item::Log(0), ..PAGE });
    let (client, (dir, name)) = (world.client(&nodes[0]), items::place(log));
    let hang = |is_hung| {
        machine::with(|it| nodes.iter().flat_map(|node| node.disks).for_each(|disk| it.disks[disk].is_hung = is_hung))
    };
    (0..2).try_for_each(|_| client.put(log, true))?;
    client.put(log, false)?;
    let file = client.find(&format!("{dir}/{name}"))?;
    hang(true);
    std::thread::spawn(move || client.fsync(file, None));
    sleep(Duration::from_millis(100));
    cut_all_power(world);
    hang(false);
    nodes.iter().for_each(|node| world.power_on(node));
    Ok(takes(0..=10, || world.client(&nodes[1]).observe(log, Duration::ZERO))??)
}
