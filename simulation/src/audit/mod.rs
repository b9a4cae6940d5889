//! The end of a run. With every fault gone, the cluster must heal, give every node the same files, and free its garbage.

mod copies;
mod tree;

use std::time::Duration;

use anyhow::{Context, ensure};
use drover_model::{Ino, Resource};
use drover_proto::admin::{Fsck, Health, Status, UpdateVolume};
use drover_proto::session::LOST_AND_FOUND;

use self::tree::Tree;
use crate::cluster::Node;
use crate::cluster::settings::{SPARE_DEVICE, VOLUME, VOLUME_BYTES};
use crate::machine;
use crate::model::history::{Item, Key};
use crate::trace::note;
use crate::workload::client::{Client, if_there};
use crate::workload::items::era_directory;
use crate::world::{HISTORY, World, eventually, within};

/// Once every device is in use, for the operator to hear of its copies.
const READ_PATIENCE: Duration = Duration::from_secs(30);
const GARBAGE_PATIENCE: Duration = Duration::from_secs(180);

/// Makes a node's changes durable, those of a session that was given up too.
fn flush(world: &World, node: &Node) -> anyhow::Result<()> {
    let (client, began, timeout) = (world.client(node), machine::now(), world.cluster.settings.io_timeout);
    client.mount.call(client.lane, move |volume, _| volume.flush_all(timeout))?;
    ensure!(!node.has_given_up_changes(world.cluster.volume), "{} has changes to make anew", node.name);
    let span = client.since(began);
    HISTORY.with(|history| history.flushes.push(span));
    Ok(())
}

fn flush_all(world: &World) -> anyhow::Result<()> {
    world.cluster.nodes.iter().try_for_each(|node| eventually("no healing: a flush fails", || flush(world, node)))
}

/// Every item that was ever changed.
fn keys() -> std::collections::BTreeSet<Key> {
    HISTORY.with(|history| history.changes.iter().map(|change| change.key).collect())
}

/// A restore leaves files whose data has gone since. Logs are not among them, if it was of the latest backup.
fn clear_earlier_eras(world: &World, client: &Client, era: u32) -> anyhow::Result<()> {
    if world.restores.with(|restores| *restores == Some(true)) {
        for key in keys().into_iter().filter(|key| key.era < era && matches!(key.item, Item::Log(_))) {
            within(READ_PATIENCE, &format!("lost data: the latest backup cannot find {key:?}"), || {
                Ok(client.look(key, Duration::ZERO)?)
            })?;
        }
    }
    (0..era).try_for_each(|era| eventually("no healing", || Ok(client.remove_tree(Ino::ROOT, &era_directory(era))?)))
}

/// Takes note of the reports, and removes what was set aside.
fn clear_lost_and_found(client: &Client) -> anyhow::Result<()> {
    let Some(dir) = if_there(client.find(LOST_AND_FOUND[0]))? else { return Ok(()) };
    for (name, session) in client.list(dir)? {
        if if_there(client.lookup(session, "report.txt"))?.is_some() {
            HISTORY.with(|history| history.reports.insert(name));
        }
    }
    Ok(client.remove_tree(Ino::ROOT, LOST_AND_FOUND[0])?)
}

fn check_health(world: &World) -> anyhow::Result<()> {
    let admin = &world.cluster.admin;
    // A disk that has gone is missed for as long as the trash, or the undo of a restore, lacks a block.
    admin.empty_trash()?;
    let report = admin.call(Fsck { volume: None, delete_unknown: world.restores.with(|it| it.is_some()) })?;
    let status = admin.call(Status)?;
    ensure!(status.health == Health::Healthy, "{:?}", status.problems);
    ensure!(status.volumes.iter().all(|volume| volume.lag_bytes == 0), "copies are still to be made");
    ensure!(report.degraded_blocks + report.unreadable_blocks == 0, "{report:?}");
    Ok(())
}

fn check_spare_is_back(world: &World) -> anyhow::Result<()> {
    let (status, owner) = (world.cluster.admin.call(Status)?, &world.cluster.nodes[0].name);
    let devices = status.nodes.iter().filter(|node| node.up && node.name.as_str() == owner).flat_map(|it| &it.devices);
    let is_back = devices.filter(|device| device.failure.is_none()).any(|it| it.path.as_os_str() == SPARE_DEVICE);
    ensure!(is_back, "{owner} does not use {SPARE_DEVICE}");
    Ok(())
}

pub fn run(world: &World) -> anyhow::Result<()> {
    let (cluster, era) = (&world.cluster, world.control.with(|control| control.era));
    note!("AUDIT");
    cluster.reset()?;
    if HISTORY.with(|history| history.faults.iter().any(|fault| fault.kind == Some("shared_disk"))) {
        // Any takeover has shown after the sleep. A disk that left the pool while nobody had it would keep its copies.
        std::thread::sleep(Duration::from_secs(5));
        eventually("no healing", || check_spare_is_back(world))?;
        // The nodes that saw it for a while miss it, until it leaves the pool.
        let mut pool = cluster.settings.pool();
        pool.devices.retain(|device| !device.is_pattern());
        cluster.admin.apply(vec![Resource::Pool(pool)])?;
    }
    cluster.admin.call(UpdateVolume {
        name: VOLUME.into(),
        size_bytes: Some(VOLUME_BYTES),
        ..UpdateVolume::default()
    })?;
    world.stop_programs()?;
    // One that stays out of use is found below, after the data that is lost with it.
    let _ = eventually("no healing", || cluster.check_all_in_use());
    flush_all(world)?;

    let client = world.client(&cluster.nodes[0]);
    clear_earlier_eras(world, &client, era)?;
    eventually("no healing: lost+found", || clear_lost_and_found(&client))?;
    for (index, key) in keys().into_iter().filter(|key| key.era == era).enumerate() {
        for node in cluster.nodes.iter().cycle().skip(index).take(2) {
            let read = || Ok(world.client(node).observe(key, Duration::ZERO)?);
            within(READ_PATIENCE, &format!("lost data: {} cannot read {key:?}", node.name), read)?;
        }
    }
    let tree = within(READ_PATIENCE, "lost data", || Tree::read(&client))?;
    flush_all(world)?;
    eventually("wrong count", || tree.check_usage(&client))?;
    eventually("no healing", || check_health(world))?;
    eventually("too few copies", || copies::check_spread(cluster, &tree.files))?;

    note!("AUDIT removes everything");
    client.remove_tree(Ino::ROOT, &era_directory(era)).context("no healing: removing the files")?;
    flush_all(world)?;
    within(GARBAGE_PATIENCE, "garbage", || {
        check_health(world)?;
        Tree::read(&client)?.check_usage(&client)?;
        copies::check_none_is_left()
    })
}
