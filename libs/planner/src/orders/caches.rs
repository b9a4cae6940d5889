//! What agents are told about their caches, and about whom to read a block from.

use drover_policy::cache::Relays;
use drover_proto::cache::{CacheOrders, MAX_CHANGES_PER_REPORT};
use drover_proto::control::Location;

use super::Dispatcher;
use crate::cluster::{Cluster, NodeIx};
use crate::desired;

/// The parts of the carries in one answer. A single carry may have more.
const MAX_PARTS: usize = 2048;
/// Of the caches that have a block, a reader is told of so many.
const MAX_CACHES: usize = 4;
const MAX_SOURCES: usize = 256;

impl Dispatcher<'_> {
    /// Absent while nodes that have a part of some budget may be yet to report. With `has_room`, carries go too.
    pub fn cache_orders(&mut self, index: NodeIx, has_room: bool) -> Option<CacheOrders> {
        let Cluster { fleet, settings, config, now, .. } = &*self.cluster;
        if config.is_none() || !fleet[index].is_reporting() || !(fleet.settled || *now >= settings.node_timeout) {
            return None;
        }
        let (allowances, keeps_reads) = (self.desired.allowances.grant(self.cluster, index), settings.features.keeps());
        let (cache, mut parts, mut carries) = (&mut self.cluster.fleet[index].cache, 0, Vec::new());
        while let Some(carry) = cache.carries.pop_front_if(|_| has_room && parts < MAX_PARTS) {
            parts += carry.parts.len();
            carries.push(carry);
        }
        // A carry needs the blocks that it replaces.
        let told = if cache.carries.is_empty() { cache.gone.len().min(MAX_CHANGES_PER_REPORT) } else { 0 };
        Some(CacheOrders { allowances, keeps_reads, forget: cache.gone.drain(..told).collect(), carries })
    }
}

/// Adds to a location the caches that have the block, and the node that `reader` should ask first.
pub fn direct(cluster: &Cluster, relays: &mut Relays<NodeIx>, reader: NodeIx, location: &mut Location) {
    let (fleet, id) = (&cluster.fleet, location.block);
    let Some(state) = cluster.block_state(id) else { return };
    let holders = state.block.copies.iter().filter(|copy| state.is_whole(copy) && state.is_up(copy));
    let holders = holders.map(|copy| copy.device).chain(state.expected(cluster.now)).map(|device| fleet[device].node);
    let mut cachers: Vec<_> = cluster.cachers(id, location.len).filter(|&node| node != reader).collect();
    let turn = reader.0 as usize % cachers.len().max(1);
    cachers.rotate_left(turn);
    let sources: Vec<_> = holders.chain(cachers.iter().copied()).take(MAX_SOURCES).collect();
    let budget = desired::budget_name(cluster, state.rule);
    let shares = cluster.settings.features.keeps() && cluster.budget(Some(budget)).is_some_and(|it| !it.is_empty());
    let domain = |node: NodeIx| fleet[node].devices.first().map(|&device| fleet[device].assignment.domain);
    let source = shares.then(|| relays.join(id, reader, &sources, |node| domain(node) == domain(reader), cluster.now));
    location.source = source.flatten().filter(|&node| fleet[node].up).map(|node| fleet[node].id.clone());
    location.caches = cachers.into_iter().take(MAX_CACHES).map(|node| fleet[node].id.clone()).collect();
}
