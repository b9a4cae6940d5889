//! Whether a copy may be dropped.

use drover_model::BlockId;

use crate::cluster::{BlockState, Cluster, Copy, DeviceIx};

/// The guard on every drop of a block that is in use.
///
/// The copies that would remain must meet the policy by themselves, and only those are believed whose node has
/// vouched for them in a heartbeat later than number `since`.
pub fn may_drop(state: BlockState, copy: &Copy, since: u64) -> bool {
    may_drop_for(state, copy, since, |_| true)
}

/// The same, on the word of only those copies that are `believed`.
pub(super) fn may_drop_for(state: BlockState, copy: &Copy, since: u64, believed: impl Fn(&Copy) -> bool) -> bool {
    if state.rule.frozen || !state.record.sealed || !state.fleet.settled {
        return false;
    }
    let vouches = |other: &Copy| {
        let node = state.fleet.holder(other.device);
        let is_there = node.is_reporting() && !node.lifecycle.deleted;
        other.device != copy.device && is_there && node.vouched > since && believed(other)
    };
    let (witnesses, device) = (state.cover(vouches), &state.fleet[copy.device]);
    if witnesses.has(device.node) {
        return true;
    }
    if !device.tier().is_durable() || (device.assignment.caches && copy.why.is_extra()) {
        return witnesses.nodes() > 0;
    }
    if !state.is_whole(copy) {
        return witnesses.shortfall(state.rule) == 0;
    }
    let mut before = state.cover(|_| true);
    before.add(state.fleet, copy.device);
    // A node that was told that it may go has been promised these.
    let staying = || state.cover(|other| vouches(other) && state.stays(other)).nodes();
    witnesses.nodes() >= state.rule.replicas
        && witnesses.spread() >= state.rule.spread.min(before.spread())
        && (!state.stays(copy) || staying() >= state.rule.sync_replicas)
}

/// Whether the copy may go, believing only heartbeats later than number `since`, and only copies that are `sound`.
pub fn is_droppable(
    cluster: &Cluster,
    id: BlockId,
    device: DeviceIx,
    since: u64,
    sound: impl Fn(&Copy) -> bool,
) -> bool {
    let Some(block) = cluster.blocks.map.get(&id) else { return false };
    let Some(copy) = block.copies.iter().find(|copy| copy.device == device) else { return false };
    match &block.record {
        None => block.garbage && cluster.fleet.surveyed,
        Some(_) => cluster.block_state(id).is_some_and(|state| may_drop_for(state, copy, since, sound)),
    }
}
