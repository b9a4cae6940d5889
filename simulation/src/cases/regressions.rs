//! Faults that seeds have found. The checks at the end of a run see most of what would go wrong.

use std::thread::sleep;
use std::time::Duration;

use anyhow::ensure;
use drover_fs::{Access, FsError, WriteAt};
use drover_model::{Ino, Kind, Policy, Resource, Tier};
use drover_proto::admin::{GetVolume, UpdateVolume};
use drover_proto::backup::{ReadBackup, WriteBackup, is_routine, is_saved};

use super::waits::{PAGE, takes};
use crate::cluster::settings::{DEVICES, VOLUME};
use crate::cluster::stored_backups;
use crate::machine;
use crate::model::history::{Effect, Item, Key};
use crate::workload::client::Client;
use crate::workload::items;
use crate::world::{self, World};

/// A sync does not wait for the answer of a holder that has rebooted since it was asked.
pub fn rebooted_holder(world: &'static World) -> anyhow::Result<()> {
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

/// An undo finds the end of a block that was open in the restored backup, and that was moved meanwhile.
pub fn grown_block(world: &'static World) -> anyhow::Result<()> {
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

/// A removed file is freed, though a node has looked at it since.
pub fn late_stat(world: &'static World) -> anyhow::Result<()> {
    let [writer, reader] = [0, 1].map(|index| world.client(&world.cluster.nodes[index]));
    let document = Key { item: Item::Document(0), ..PAGE };
    writer.put(document, true)?;
    let replaced = reader.find(&items::path(document))?;
    writer.put(document, true)?;
    ensure!(reader.stat(replaced)?.nlink == 0, "stale read: a replaced file has a name");
    Ok(())
}

/// A leader that was deposed, and cannot find that out, does not say that its successor's blocks are lost.
pub fn deposed_leader(world: &'static World) -> anyhow::Result<()> {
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

/// A removed file is freed, though its last `close` came while its node was reconnecting.
pub fn close_while_reconnecting(world: &'static World) -> anyhow::Result<()> {
    let (node, document) = (&world.cluster.nodes[1], Key { item: Item::Document(0), ..PAGE });
    let (writer, reader, mut open) = (world.client(&world.cluster.nodes[0]), world.client(node), Vec::new());
    for _ in 0..60 {
        writer.put(document, true)?;
        let (ino, access) = (reader.find(&items::path(document))?, Access { read: true, ..Access::default() });
        open.push((ino, reader.call("open", move |volume, caller| volume.open_file(caller, ino, access))?.handle));
    }
    let (agent, (_, leader)) = (node.agent(), world.cluster.operators.leader());
    machine::with(|machine| {
        machine.link(node.host, leader).delay = Duration::from_millis(400);
        machine.kill(agent);
    });
    for (ino, handle) in open {
        reader.call("close", move |volume, _| volume.release(ino, handle))?;
        sleep(Duration::from_millis(100));
    }
    machine::with(|machine| machine.link(node.host, leader).delay = Duration::ZERO);
    Ok(())
}

/// A copy is freed in the end, though its disk was unmounted for an instant in which it was read.
pub fn brief_unmount(world: &'static World) -> anyhow::Result<()> {
    let node = &world.cluster.nodes[2];
    let (client, mount) = (world.client(node), |disk| machine::with(|it| it.mount(node.host, DEVICES[0], disk)));
    client.put(PAGE, true)?;
    // For the block to be sealed, and its file closed.
    sleep(Duration::from_secs(20));
    mount(None);
    let read = client.observe(PAGE, Duration::ZERO);
    mount(Some(node.disks[0]));
    Ok(read?)
}

/// No device is made below a mount point, though the disk goes after it was checked and before it is marked.
pub fn unmount_while_opening(world: &'static World) -> anyhow::Result<()> {
    let node = &world.cluster.nodes[2];
    let (disk, mount) = (node.disks[0], |disk| machine::with(|it| it.mount(node.host, DEVICES[0], disk)));
    world.client(node).put(PAGE, true)?;
    world::begin_fault(None, &[Effect::Wait, Effect::DataLoss]);
    machine::with(|it| it.disks[disk].wipe());
    let is_claimed = || machine::with(|it| it.disks[disk].paths().any(|path| path.contains("drover-claim-")));
    (0..400_000).take_while(|_| !is_claimed()).for_each(|_| sleep(Duration::from_micros(50)));
    ensure!(is_claimed(), "no healing: the emptied disk was not opened again");
    mount(None);
    sleep(Duration::from_secs(10));
    let marker = format!("{}/drover-device.json", DEVICES[0]);
    let is_marked = machine::with(|it| it.disks.iter().any(|disk| disk.find(&marker).is_ok()));
    mount(Some(disk));
    ensure!(!is_marked, "garbage: a device was made on the root disk");
    Ok(())
}

/// A file is freed in the end, though an `open` of it was carried out, sent again after a crash, and then failed.
pub fn repeated_open(world: &'static World) -> anyhow::Result<()> {
    let (client, (dir, name)) = (world.client(&world.cluster.nodes[0]), items::place(PAGE));
    client.put(PAGE, true)?;
    let (dir, access) = (client.find(&dir)?, Access { read: true, ..Access::default() });
    let ino = client.lookup(dir, &name)?;
    Ok(client.call("open", move |volume, caller| {
        volume.open_file(caller, ino, access)?;
        match volume.open_file(caller, Ino::new(1 << 40, Kind::File), access) {
            Err(FsError::Stale) => Ok(()),
            other => other.map(drop),
        }
    })?)
}

/// Space that an unsent write has taken is not given to another node while the writer's agent restarts.
pub fn unsent_space(world: &'static World) -> anyhow::Result<()> {
    const FILE_BYTES: usize = 100_000;
    let (admin, node) = (&world.cluster.admin, &world.cluster.nodes[0]);
    let size_bytes = Some(admin.call(GetVolume { name: VOLUME.into() })?.used_bytes + FILE_BYTES as u64 * 3 / 2);
    admin.call(UpdateVolume { name: VOLUME.into(), size_bytes, ..UpdateVolume::default() })?;
    world::begin_fault(None, &[Effect::NoRoomInVolume]);
    let [first, second] = [node, &world.cluster.nodes[1]].map(|node| world.client(node));
    let dirs = [first.directory("first")?, second.directory("second")?];
    first.fsync(dirs[0], None)?;
    let fill =
        |client: &Client, dir| client.writing(dir, "file", |it| client.write(it, WriteAt::End(0), vec![1; FILE_BYTES]));
    fill(&first, dirs[0])?;
    node.held_down.change(|held| *held = true);
    let agent = node.agent();
    machine::with(|machine| machine.kill(agent));
    sleep(Duration::from_secs(5));
    let outcome = fill(&second, dirs[1]);
    node.held_down.change(|held| *held = false);
    ensure!(matches!(outcome, Err(FsError::NoSpace)), "wrong count: a write to a full volume ended with {outcome:?}");
    ["first", "second"].into_iter().try_for_each(|name| first.remove_tree(Ino::ROOT, name))?;
    Ok(())
}

/// A backup that waited for hung disks does not put off the next one.
pub fn slow_backup(world: &'static World) -> anyhow::Result<()> {
    let (nodes, (_, leader)) = (world.cluster.nodes, world.cluster.operators.leader());
    let hang = |is_hung| {
        machine::with(|it| nodes[..2].iter().flat_map(|it| it.disks).for_each(|disk| it.disks[disk].is_hung = is_hung))
    };
    world.client(&nodes[0]).put(PAGE, true)?;
    sleep(Duration::from_secs(20));
    hang(true);
    // Each step makes a backup due.
    machine::with(|machine| machine.step_clock(leader, 7200));
    sleep(Duration::from_secs(60));
    hang(false);
    sleep(Duration::from_secs(5));
    let slow = stored_backups(is_routine).pop();
    machine::with(|machine| machine.step_clock(leader, 14_400));
    sleep(Duration::from_secs(20));
    ensure!(stored_backups(is_routine).pop() > slow, "wrong wait: no backup has followed {slow:?}");
    Ok(())
}
