//! Disks that are full, fail, hang, go away or lose data.
//!
//! Synced data must outlive the loss of one node's copies, and no more. So only the fragile node's disks lose any.

use std::thread::sleep;
use std::time::Duration;

use super::strike::{Strike, Target, any};
use crate::cluster::Node;
use crate::cluster::settings::{DEVICES, SPARE_DEVICE};
use crate::machine::disk::{Disk, DiskId};
use crate::machine::{self, draw, one_in};
use crate::model::history::Effect::{self, DataLoss, NoRoomOnDisks, SessionLoss, Wait};

/// Where the bytes start in the file of a block.
const DATA_OFFSET: usize = 20 << 10;
/// Other faults can keep the owner of a shared disk from taking it back.
const LONGEST_RETURN_SECONDS: u32 = 120;

/// One of a node's devices: its disk, where that is mounted, and its name in the trace.
fn claim_device(strike: &mut Strike, node: &Node) -> Option<(DiskId, &'static str, String)> {
    let index = draw(|rng| rng.usize(..DEVICES.len()));
    strike.claim(&[Target::Disk(node.disks[index])])?;
    Some((node.disks[index], DEVICES[index], format!("{}:{}", node.name, DEVICES[index])))
}

fn for_a_while(strike: &Strike, disks: &[DiskId], flag: fn(&mut Disk) -> &mut bool) -> Option<()> {
    let set = |value| machine::with(|machine| disks.iter().for_each(|&disk| *flag(&mut machine.disks[disk]) = value));
    set(true);
    strike.last();
    set(false);
    Some(())
}

fn on_any_device(strike: &mut Strike, effects: &[Effect], flag: fn(&mut Disk) -> &mut bool) -> Option<()> {
    let (disk, _, name) = claim_device(strike, any(strike.world.cluster.nodes))?;
    strike.begin(effects, name);
    for_a_while(strike, &[disk], flag)
}

/// Another program fills a device, or the disk that has a node's journal.
pub fn full_disk(strike: &mut Strike) -> Option<()> {
    if !one_in(3) {
        return on_any_device(strike, &[Wait, NoRoomOnDisks], |disk| &mut disk.is_filled);
    }
    let node = any(strike.world.cluster.nodes);
    let root = machine::with(|machine| machine.root_disk(node.host));
    strike.claim(&[Target::Disk(root)])?;
    // An agent that starts meanwhile cannot open its journal.
    strike.begin(&[Wait, NoRoomOnDisks, SessionLoss], format!("{}:/", node.name));
    for_a_while(strike, &[root], |disk| &mut disk.is_filled)
}

pub fn full_pool(strike: &mut Strike) -> Option<()> {
    let disks = Vec::from_iter(strike.world.cluster.nodes.iter().flat_map(|node| node.disks));
    strike.claim(&Vec::from_iter(disks.iter().copied().map(Target::Disk)))?;
    strike.begin(&[Wait, NoRoomOnDisks], "every device");
    for_a_while(strike, &disks, |disk| &mut disk.is_filled)
}

pub fn failing_disk(strike: &mut Strike) -> Option<()> {
    on_any_device(strike, &[Wait, DataLoss, SessionLoss], |disk| &mut disk.is_failing)
}

pub fn hung_disk(strike: &mut Strike) -> Option<()> {
    on_any_device(strike, &[Wait, DataLoss, SessionLoss], |disk| &mut disk.is_hung)
}

pub fn unmounted_disk(strike: &mut Strike) -> Option<()> {
    let node = any(strike.world.cluster.nodes);
    let (disk, point, name) = claim_device(strike, node)?;
    strike.begin(&[Wait, DataLoss, SessionLoss], name);
    machine::with(|machine| machine.mount(node.host, point, None));
    strike.last();
    machine::with(|machine| machine.mount(node.host, point, Some(disk)));
    Some(())
}

/// The files by which agents say that they use the spare disk.
fn claims(spare: DiskId) -> Vec<String> {
    let names = machine::with(|machine| machine.disks[spare].list("")).into_iter().map(|(name, _)| name);
    names.filter(|name| name.starts_with("drover-claim-")).collect()
}

/// A second node sees the first node's spare disk. If it takes the disk over, the copies there are out of reach until
/// the first node has taken it back.
pub fn shared_disk(strike: &mut Strike) -> Option<()> {
    let (node, spare) = (any(&strike.world.cluster.nodes[1..]), strike.world.cluster.spare_disk);
    strike.claim(&[Target::Disk(spare)])?;
    strike.begin(&[Wait, DataLoss, SessionLoss], &node.name);
    let owners = claims(spare);
    machine::with(|machine| machine.mount(node.host, SPARE_DEVICE, Some(spare)));
    strike.last();
    machine::with(|machine| machine.mount(node.host, SPARE_DEVICE, None));
    (0..LONGEST_RETURN_SECONDS).take_while(|_| claims(spare) != owners).for_each(|_| sleep(Duration::from_secs(1)));
    Some(())
}

/// Flips a bit in about half of the copies on a device.
pub fn bit_rot(strike: &mut Strike) -> Option<()> {
    let (disk, _, name) = claim_device(strike, strike.world.cluster.fragile_node())?;
    strike.begin(&[Wait, DataLoss, SessionLoss], name);
    let copies = machine::with(|machine| ["/blocks", "/open"].map(|dir| machine.disks[disk].list(dir)).concat());
    for (_, file) in copies.into_iter().filter(|_| one_in(2)) {
        let size = file.with(|inode| inode.size());
        let part = if size <= DATA_OFFSET || one_in(8) { 0..size.clamp(1, 2100) } else { DATA_OFFSET..size };
        let offset = draw(|rng| rng.usize(part));
        file.with(|inode| inode.flip_bit(offset));
    }
    Some(())
}

pub fn wiped_disk(strike: &mut Strike) -> Option<()> {
    let (disk, _, name) = claim_device(strike, strike.world.cluster.fragile_node())?;
    strike.begin(&[Wait, DataLoss, SessionLoss], name);
    machine::with(|machine| machine.disks[disk].wipe());
    Some(())
}
