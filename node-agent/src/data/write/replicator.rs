//! What every open block of this node needs to reach its copies: the disks here, the other nodes, and their bytes.

use std::sync::Arc;

use drover_model::NodeId;

use crate::data::cluster::ClusterState;
use crate::data::devices::Devices;
use crate::data::fetch::{Gatherer, Locations};
use crate::data::peers::Peers;

pub struct Replicator {
    pub(super) node: NodeId,
    pub(super) cluster: Arc<ClusterState>,
    pub(super) devices: Arc<Devices>,
    pub(super) peers: Arc<Peers>,
    pub(super) locations: Arc<Locations>,
    pub(super) gatherer: Arc<Gatherer>,
}

impl Replicator {
    pub fn new(
        node: &NodeId,
        cluster: &Arc<ClusterState>,
        devices: &Arc<Devices>,
        peers: &Arc<Peers>,
        locations: &Arc<Locations>,
        gatherer: &Arc<Gatherer>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node: node.clone(),
            cluster: cluster.clone(),
            devices: devices.clone(),
            peers: peers.clone(),
            locations: locations.clone(),
            gatherer: gatherer.clone(),
        })
    }
}
