//! The waits that the manual promises, each timed on the simulated clock.

use std::thread::sleep;
use std::time::Duration;

use anyhow::ensure;
use drover_fs::{DataError, FsError};
use drover_model::Resource;

use crate::machine;
use crate::model::history::{Item, Key};
use crate::world::World;

pub const PAGE: Key = Key { era: 0, item: Item::Page(0) };
/// For timers that tick, and for the messages.
const SLACK: Duration = Duration::from_secs(2);

pub fn takes<T>(seconds: std::ops::RangeInclusive<u64>, call: impl FnOnce() -> T) -> anyhow::Result<T> {
    let (began, outcome) = (machine::now(), call());
    let (took, [least, most]) = (machine::now() - began, [*seconds.start(), *seconds.end()].map(Duration::from_secs));
    ensure!((least.saturating_sub(SLACK)..=most + SLACK).contains(&took), "wrong wait: {took:?}, not {seconds:?} s");
    Ok(outcome)
}

/// A change waits 8 s for a dead reader, and a read 20 s for a dead writer.
pub fn dead_nodes(world: &'static World) -> anyhow::Result<()> {
    let nodes = world.cluster.nodes;
    let [first, second, third] = [0, 1, 2].map(|index| world.client(&nodes[index]));
    first.put(PAGE, true)?;
    second.observe(PAGE, Duration::ZERO)?;
    world.power_off(&nodes[1]);
    takes(8..=8, || first.put(PAGE, false))??;
    world.power_on(&nodes[1]);
    first.put(PAGE, false)?;
    world.power_off(&nodes[0]);
    takes(20..=20, || third.observe(PAGE, Duration::ZERO))??;
    world.power_on(&nodes[0]);
    Ok(())
}

/// A read waits for an agent that is restarting with that file's changes, and other calls do not.
pub fn slow_restart(world: &'static World) -> anyhow::Result<()> {
    let (node, other) = (&world.cluster.nodes[0], Key { item: Item::Xattr, ..PAGE });
    let (writer, reader) = (world.client(node), world.client(&world.cluster.nodes[1]));
    [other, PAGE].into_iter().try_for_each(|key| writer.put(key, true))?;
    writer.put(PAGE, false)?;
    node.held_down.change(|held| *held = true);
    let agent = node.agent();
    machine::with(|machine| machine.kill(agent));
    std::thread::spawn(|| {
        sleep(Duration::from_secs(200));
        node.held_down.change(|held| *held = false);
    });
    takes(0..=2, || reader.put(other, false))??;
    Ok(takes(198..=200, || reader.observe(PAGE, Duration::ZERO))??)
}

/// With no operator, a call waits for 120 s and then fails.
pub fn no_operator(world: &'static World) -> anyhow::Result<()> {
    let (client, operators) = (world.client(&world.cluster.nodes[0]), world.cluster.operators);
    client.put(PAGE, false)?;
    operators.held_down.change(|held| *held = true);
    let (leader, _) = operators.leader();
    machine::with(|machine| machine.kill(leader));
    sleep(world.cluster.settings.catalog.lapse);
    let outcome = takes(120..=120, || client.put(PAGE, true))?;
    ensure!(matches!(outcome, Err(FsError::TimedOut(_))), "wrong wait: it ended with {outcome:?}");
    operators.held_down.change(|held| *held = false);
    Ok(())
}

/// A writer outside a pool with too few nodes waits, and is not told that the pool is full.
pub fn too_few_nodes(world: &'static World) -> anyhow::Result<()> {
    let (cluster, mut pool) = (&world.cluster, world.cluster.settings.pool());
    pool.node_selector.insert("name".into(), cluster.nodes[0].name.clone());
    cluster.admin.apply(vec![Resource::Pool(pool)])?;
    sleep(SLACK);
    let outcome = takes(120..=120, || world.client(&cluster.nodes[1]).put(PAGE, true))?;
    ensure!(matches!(outcome, Err(FsError::Data(DataError::Unavailable(_)))), "wrong wait: it ended with {outcome:?}");
    Ok(())
}
