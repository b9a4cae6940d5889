//! The operator's view of the cluster, indexed for the data path.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use drover_model::{Network, NodeId, Policy, VolumeId};
use drover_proto::control::{NodeView, Output, Update, View, VolumeView};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::data::metrics::{VolumeMetrics, volume_labels};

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

#[derive(Clone, Default)]
pub struct Cluster {
    pub networks: Vec<Network>,
    pub nodes: FxHashMap<NodeId, NodeView>,
    pub volumes: Arc<FxHashMap<VolumeId, Arc<VolumeInfo>>>,
    /// The last page of a view has come.
    pub whole: bool,
    lagging: Arc<Mutex<Vec<VolumeId>>>,
}

impl Cluster {
    /// The cluster that follows this one, or the `partial` one that earlier pages have made of it.
    pub fn updated(&self, partial: Option<Self>, view: View) -> Self {
        let mut next = match &view.update {
            Some(_) => partial.unwrap_or_else(|| self.clone()),
            None => Self::default(),
        };
        let Update { removed_nodes, removed_volumes } = view.update.unwrap_or_default();
        removed_nodes.iter().for_each(|node| drop(next.nodes.remove(node)));
        next.nodes.extend(view.nodes.into_iter().map(|node| (node.node.clone(), node)));
        removed_volumes.iter().for_each(|id| drop(Arc::make_mut(&mut next.volumes).remove(id)));
        for view in view.volumes {
            let before = self.volume(view.id).filter(|before| volume_labels(&before.view) == volume_labels(&view));
            let metrics = before.map(|before| before.metrics.clone()).unwrap_or_default();
            let outputs = view.outputs.as_slice().into();
            let info = VolumeInfo { view, lag_bytes: AtomicU64::new(0), outputs, metrics };
            Arc::make_mut(&mut next.volumes).insert(info.view.id, Arc::new(info));
        }
        Self { networks: view.networks, whole: !view.more, ..next }
    }

    pub fn set_lag(&self, lag: Vec<(VolumeId, u64)>) {
        let before = std::mem::replace(&mut *self.lagging.lock(), lag.iter().map(|&(id, _)| id).collect());
        let lag: FxHashMap<_, _> = before.into_iter().map(|id| (id, 0)).chain(lag).collect();
        for (id, bytes) in lag {
            self.volume(id).inspect(|volume| volume.lag_bytes.store(bytes, Ordering::Relaxed));
        }
    }

    pub fn is_deleted(&self, id: VolumeId) -> bool {
        self.whole && self.volume(id).is_none()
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

#[cfg(test)]
mod tests {
    use super::*;

    fn page(id: u64, update: Option<Update>, more: bool) -> View {
        let (id, policy) = (VolumeId(id), Policy::default());
        let volumes = vec![VolumeView { id, name: id.to_string(), claim: None, policy, outputs: Vec::new() }];
        View { volumes, update, more, ..View::default() }
    }

    #[test]
    fn no_volume_is_taken_for_deleted_before_the_last_page() {
        let deleted = |cluster: &Cluster| [1, 2, 3].map(|id| cluster.is_deleted(VolumeId(id)));
        let old = Cluster::default().updated(None, page(3, None, false));
        let first = old.updated(None, page(1, None, true));
        assert_eq!([deleted(&Cluster::default()), deleted(&first)], [[false; 3]; 2]);
        let whole = old.updated(Some(first), page(2, Some(Update::default()), false));
        assert_eq!(deleted(&whole), [false, false, true]);
        let removal = Update { removed_volumes: vec![VolumeId(1)], ..Update::default() };
        assert_eq!(deleted(&whole.updated(None, page(3, Some(removal), false))), [true, false, false]);
    }
}
