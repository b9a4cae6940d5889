//! Begins a block: it finds room for a new one here and on enough other nodes, or takes up one of an earlier run.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use drover_fs::DataError;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, NodeId, Tier};
use drover_policy::pfimbi;
use drover_store::{BlockCopy, OpenCopy, Room, StoreError};

use super::block::{Local, OpenBlock};
use super::refusals::Refusals;
use super::replica::Copies;
use super::replicator::Replicator;
use super::sync::Syncing;
use crate::data::cluster::{Cluster, VolumeInfo};
use crate::data::devices::{Devices, Role};
use crate::data::metrics;
use crate::data::placement::{self, Contents};

/// Small files die one by one, so their blocks are kept small enough to compact cheaply.
const PACKED_BLOCK_BYTES: u32 = 16 << 20;

/// It also says whether the block is in the spool for lack of room on the devices.
fn open_locally(
    devices: &Devices,
    volume: &VolumeInfo,
    block: BlockId,
    contents: Contents,
) -> Result<(OpenCopy, bool), DataError> {
    let mut tiers = placement::tiers(&volume.view, 0, contents);
    tiers.extend(volume.policy().tiers.iter().filter(|&&tier| tier == Tier::Memory));
    let room = Room::UpTo(if contents.packed { PACKED_BLOCK_BYTES } else { BLOCK_BYTES });
    let open = |device: &Arc<drover_store::Device>| device.write(block, volume.view.id, room);
    let full = match devices.place(block, (&volume.policy().pool, Role::Counted), &tiers, open) {
        Ok(copy) => return Ok((copy, false)),
        Err(error) => matches!(error, StoreError::Full),
    };
    let spool = devices.spool();
    let spool = spool.ok_or_else(|| DataError::Unavailable("neither a device nor the spool is in use".into()))?;
    open(&spool).map(|copy| (copy, full)).map_err(|error| match error {
        // The spool empties as its blocks are committed.
        StoreError::Full if spool.space().used_bytes == 0 => DataError::Full("the node's disks are full".into()),
        error => DataError::Unavailable(format!("cannot spool a write: {error}")),
    })
}

/// Those of the nodes that will read a block which can have its next copy, with no loss of spread.
fn readers_that_fit(cluster: &Cluster, volume: &VolumeInfo, holders: &[NodeId], readers: &[NodeId]) -> Vec<NodeId> {
    let (pool, spread) = (&volume.policy().pool, usize::from(volume.policy().min_failure_domains));
    let domain =
        |node: &NodeId| Some(&cluster.nodes.get(node)?.pools.iter().find(|member| member.pool == *pool)?.domain);
    let taken: BTreeSet<_> = holders.iter().filter_map(domain).collect();
    let fits = |node: &&NodeId| taken.len() >= spread || domain(node).is_some_and(|domain| !taken.contains(domain));
    readers.iter().filter(fits).cloned().collect()
}

/// Gets room for a new block on this node and on enough others, of which those that it is `bound_for` come first.
pub fn open_block(
    replicator: &Arc<Replicator>,
    volume: &VolumeInfo,
    block: BlockId,
    contents: Contents,
    bound_for: &[NodeId],
) -> Result<OpenBlock, DataError> {
    let (local, full) = open_locally(&replicator.devices, volume, block, contents)?;
    let (policy, mut limit) = (volume.policy(), local.limit());
    let mut holders =
        Vec::from_iter(replicator.devices.counts(local.device(), &policy.pool).then(|| replicator.node.clone()));
    let need = policy.sync_replicas.max(1);
    let lag = if policy.transfers.flow_control { volume.lag_bytes.load(Ordering::Relaxed) } else { 0 };
    let wanted = pfimbi::copies_to_stream(need, policy.replicas, lag, policy.transfers.max_lag_bytes);
    let kind = if contents.packed { "packed" } else { "bulky" };
    metrics::BLOCKS_OPENED.with_label_values(&[kind, local.device().tier().as_str()]).inc();
    let mut opened = OpenBlock::new(replicator, block, limit, contents, Local::Open(local), Copies::default());
    let mut refusals = Refusals { tried: vec![replicator.node.clone()], full, ..Refusals::default() };
    while holders.len() < wanted.into() {
        let extra = holders.len() >= need.into();
        let preferred = readers_that_fit(&replicator.cluster.view(), volume, &holders, bound_for);
        match opened.open_replica(volume, &holders, &preferred, &mut refusals, extra) {
            Some((replica, granted)) => {
                metrics::LAG_COPIES.with_label_values(metrics::NO_LABELS).inc_by(extra.into());
                limit = limit.min(granted);
                holders.push(replica.node.clone());
                opened.copies.get_mut().replicas.push(replica);
            }
            None if extra => break,
            None => {
                // The id may be used again, which is safe only once the holders have let go of it.
                let _ = Syncing::begin(&opened, volume, 0, true).settle();
                return Err(refusals.into_error(holders.len(), need.into()));
            }
        }
    }
    if drover_model::planted::Bug::SkippedCopy.is_planted() {
        let replicas = &mut opened.copies.get_mut().replicas;
        replicas.iter_mut().for_each(|replica| (replica.peer, replica.durable) = (None, u32::MAX));
    }
    opened.limit = limit;
    Ok(opened)
}

/// Takes up a block of an earlier run, of which `len` bytes were acknowledged.
pub fn resume_block(
    replicator: &Arc<Replicator>,
    volume: &VolumeInfo,
    block: BlockId,
    len: u32,
) -> Result<OpenBlock, DataError> {
    let local = replicator.devices.copies(block).into_iter().find(|copy| copy.end() >= len);
    let mut copies = Copies { local_sealed: true, ..Copies::default() };
    copies.known =
        replicator.locations.locate(block, true).map(|location| location.holders.clone()).unwrap_or_default();
    if let Some(device) = local.as_ref().map(BlockCopy::device) {
        device.seal_orphans();
        copies.local_durable = device.held(block).map_or(0, |held| held.len);
    } else {
        copies.known = replicator.locations.search(volume, block, len, &copies.known)?;
    }
    Ok(OpenBlock::new(replicator, block, 0, Contents::default(), Local::Resumed(local, len), copies))
}
