//! What the operator last said, and whether it answers. Only `control` changes it.

mod view;

use std::sync::Arc;

use drover_model::{ClusterId, VolumeId};
use drover_proto::space::Advice;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

pub use self::view::{Cluster, VolumeInfo};

pub struct ClusterState {
    view: RwLock<Arc<Cluster>>,
    space_advice: RwLock<Advice>,
    superseded: RwLock<Option<ClusterId>>,
    operator_error: Mutex<Option<String>>,
}

impl Default for ClusterState {
    fn default() -> Self {
        Self {
            view: RwLock::default(),
            space_advice: RwLock::default(),
            superseded: RwLock::default(),
            operator_error: Mutex::new(Some("the operator has not answered yet".into())),
        }
    }
}

impl ClusterState {
    /// The last whole view.
    pub fn view(&self) -> Arc<Cluster> {
        self.view.read().clone()
    }

    pub fn set_view(&self, view: Cluster) {
        *self.view.write() = Arc::new(view);
    }

    pub fn volume(&self, id: VolumeId) -> Option<Arc<VolumeInfo>> {
        self.view.read().volume(id).cloned()
    }

    /// On the pools that are short of space. The next heartbeat waits for the guard.
    pub fn space_advice(&self) -> RwLockReadGuard<'_, Advice> {
        self.space_advice.read()
    }

    pub fn set_space_advice(&self, advice: Advice) {
        *self.space_advice.write() = advice;
    }

    /// The cluster whose devices this one may take for its own.
    pub fn superseded(&self) -> Option<ClusterId> {
        *self.superseded.read()
    }

    pub fn set_superseded(&self, cluster: Option<ClusterId>) {
        *self.superseded.write() = cluster;
    }

    /// Why the last heartbeat failed, if it did.
    pub fn operator_error(&self) -> Option<String> {
        self.operator_error.lock().clone()
    }

    /// Gives the one before.
    pub fn replace_operator_error(&self, error: Option<String>) -> Option<String> {
        std::mem::replace(&mut self.operator_error.lock(), error)
    }
}
