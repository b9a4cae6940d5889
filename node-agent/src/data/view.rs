//! The operator's view of the cluster, indexed for the data path.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use drover_model::{Network, NodeId, Policy, VolumeId};
use drover_proto::control::{NodeView, Output, View, VolumeView};
use rustc_hash::FxHashMap;

use super::metrics::{VolumeMetrics, volume_labels};

pub struct VolumeInfo {
    pub view: VolumeView,
    pub lag_bytes: AtomicU64,
    pub outputs: Arc<[Output]>,
    metrics: Arc<OnceLock<VolumeMetrics>>,
}

impl VolumeInfo {
    pub fn policy(&self) -> &Policy {
        &self.view.policy
    }

    pub fn metrics(&self) -> &VolumeMetrics {
        self.metrics.get_or_init(|| VolumeMetrics::new(&self.view))
    }
}

#[derive(Default)]
pub struct Cluster {
    pub networks: Vec<Network>,
    pub nodes: FxHashMap<NodeId, NodeView>,
    volumes: FxHashMap<VolumeId, Arc<VolumeInfo>>,
}

impl Cluster {
    /// The cluster that follows this one.
    pub fn updated(&self, view: View) -> Self {
        let info = |view: VolumeView| {
            let before = self.volume(view.id).filter(|before| volume_labels(&before.view) == volume_labels(&view));
            let metrics = before.map(|before| before.metrics.clone()).unwrap_or_default();
            let outputs = view.outputs.as_slice().into();
            (view.id, Arc::new(VolumeInfo { view, lag_bytes: AtomicU64::new(0), outputs, metrics }))
        };
        Self {
            networks: view.networks,
            nodes: view.nodes.into_iter().map(|node| (node.node.clone(), node)).collect(),
            volumes: view.volumes.into_iter().map(info).collect(),
        }
    }

    pub fn set_lag(&self, lag: Vec<(VolumeId, u64)>) {
        let lag: FxHashMap<_, _> = lag.into_iter().collect();
        for (id, volume) in &self.volumes {
            volume.lag_bytes.store(lag.get(id).copied().unwrap_or(0), Ordering::Relaxed);
        }
    }

    pub fn volume(&self, id: VolumeId) -> Option<&Arc<VolumeInfo>> {
        self.volumes.get(&id)
    }

    /// A node's failure domain, in the first of its pools.
    pub fn domain(&self, node: &NodeId) -> Option<&str> {
        Some(&self.nodes.get(node)?.pools.first()?.domain)
    }

    pub fn is_alive(&self, node: &NodeId) -> bool {
        self.nodes.get(node).is_some_and(|node| node.alive)
    }
}
