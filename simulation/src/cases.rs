//! Runs that follow a script: for the waits that the manual promises, and for faults that seeds have found.

use std::thread::sleep;
use std::time::Duration;

use anyhow::ensure;
use drover_fs::{DataError, FsError};
use drover_model::{Policy, Resource, Tier};
use drover_proto::backup::{ReadBackup, WriteBackup, is_saved};

use crate::cluster::settings::Settings;
use crate::cluster::stored_backups;
use crate::machine;
use crate::model::history::{Effect, Item, Key};
use crate::workload::items;
use crate::world::{self, World};

const PAGE: Key = Key { era: 0, item: Item::Page(0) };
/// For timers that tick, and for the messages.
const SLACK: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Case {
    /// A change waits 8 s for a dead reader, and a read 20 s for a dead writer.
    DeadNodes,
    /// A read waits for an agent that is restarting with that file's changes, and other calls do not.
    SlowRestart,
    /// With no operator, a call waits for 120 s and then fails.
    NoOperator,
    /// A sync does not wait for the answer of a holder that has rebooted since it was asked.
    RebootedHolder,
    /// An undo finds the end of a block that was open in the restored backup, and that was moved meanwhile.
    GrownBlock,
    /// A removed file is freed, though a node has looked at it since.
    LateStat,
    /// A writer outside a pool with too few nodes waits, and is not told that the pool is full.
    TooFewNodes,
    /// A leader that was deposed, and cannot find that out, does not say that its successor's blocks are lost.
    DeposedLeader,
}

fn takes<T>(seconds: std::ops::RangeInclusive<u64>, call: impl FnOnce() -> T) -> anyhow::Result<T> {
    let (began, outcome) = (machine::now(), call());
    let (took, [least, most]) = (machine::now() - began, [*seconds.start(), *seconds.end()].map(Duration::from_secs));
    ensure!((least.saturating_sub(SLACK)..=most + SLACK).contains(&took), "wrong wait: {took:?}, not {seconds:?} s");
    Ok(outcome)
}

fn dead_nodes(world: &'static World) -> anyhow::Result<()> {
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

fn slow_restart(world: &'static World) -> anyhow::Result<()> {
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

fn no_operator(world: &'static World) -> anyhow::Result<()> {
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

fn rebooted_holder(world: &'static World) -> anyhow::Result<()> {
    let (client, others) = (world.client(&world.cluster.nodes[0]), &world.cluster.nodes[1..]);
    let hang = move |is_hung| {
        machine::with(|it| others.iter().flat_map(|node| node.disks).for_each(|disk| it.disks[disk].is_hung = is_hung))
    };
    client.put(PAGE, true)?;
    hang(true);
    std::thread::spawn(move || {
        sleep(Duration::from_millis(500));
        others.iter().for_each(|node| world.power_off(node));
        hang(false);
        others.iter().for_each(|node| world.power_on(node));
    });
    Ok(takes(0..=20, || client.put(PAGE, true))??)
}

fn grown_block(world: &'static World) -> anyhow::Result<()> {
    let (client, admin) = (world.client(&world.cluster.nodes[0]), &world.cluster.admin);
    client.put(PAGE, true)?;
    let bytes = admin.call(ReadBackup { transfer: 1, page: 0 })?;
    client.put(Key { item: Item::Page(1), ..PAGE }, true)?;
    admin.call(WriteBackup { transfer: 2, page: 0, bytes })?;
    admin.restore(None, 2)?;
    world.restores.with(|restores| *restores = Some(true));
    admin.apply(vec![Resource::Policy(Policy { tiers: vec![Tier::Hdd], ..Policy::default() })])?;
    sleep(Duration::from_secs(120));
    Ok(admin.restore(stored_backups(is_saved).last().map(String::as_str), 3)?)
}

fn late_stat(world: &'static World) -> anyhow::Result<()> {
    let [writer, reader] = [0, 1].map(|index| world.client(&world.cluster.nodes[index]));
    let document = Key { item: Item::Document(0), ..PAGE };
    writer.put(document, true)?;
    let replaced = reader.find(&items::path(document))?;
    writer.put(document, true)?;
    ensure!(reader.stat(replaced)?.nlink == 0, "stale read: a replaced file has a name");
    Ok(())
}

fn too_few_nodes(world: &'static World) -> anyhow::Result<()> {
    let (cluster, mut pool) = (&world.cluster, world.cluster.settings.pool());
    pool.node_selector.insert("name".into(), cluster.nodes[0].name.clone());
    cluster.admin.apply(vec![Resource::Pool(pool)])?;
    sleep(SLACK);
    let outcome = takes(120..=120, || world.client(&cluster.nodes[1]).put(PAGE, true))?;
    ensure!(matches!(outcome, Err(FsError::Data(DataError::Unavailable(_)))), "wrong wait: it ended with {outcome:?}");
    Ok(())
}

fn deposed_leader(world: &'static World) -> anyhow::Result<()> {
    let (cluster, operators) = (&world.cluster, world.cluster.operators);
    let (_, deposed) = operators.leader();
    let cut = |from, to| machine::with(|machine| machine.link(from, to).cuts += 1);
    cut(deposed, operators.etcd.host);
    operators.fail_over();
    world.client(&cluster.nodes[0]).put(PAGE, true)?;
    // They keep their connections for calls to the old leader.
    cluster.nodes[1..].iter().try_for_each(|node| world.client(node).observe(PAGE, Duration::ZERO))?;
    Ok(())
}

pub fn run(case: Case) -> anyhow::Result<&'static World> {
    let world = World::start(Settings::usual(), None)?;
    // For all nodes to join.
    sleep(Duration::from_secs(10));
    world::begin_fault(None, &[Effect::Wait, Effect::SessionLoss]);
    match case {
        Case::DeadNodes => dead_nodes(world),
        Case::SlowRestart => slow_restart(world),
        Case::NoOperator => no_operator(world),
        Case::RebootedHolder => rebooted_holder(world),
        Case::GrownBlock => grown_block(world),
        Case::LateStat => late_stat(world),
        Case::TooFewNodes => too_few_nodes(world),
        Case::DeposedLeader => deposed_leader(world),
    }
    .map(|()| world)
}
