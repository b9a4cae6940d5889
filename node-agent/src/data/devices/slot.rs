//! The state of one directory that the node was told to use as a device.

use std::path::PathBuf;
use std::sync::Arc;

use drover_model::{ClusterId, DeviceId};
use drover_proto::control::{DeviceOrder, Fault, Site};
use drover_store::Device;
use parking_lot::RwLock;

/// One directory that the node was told to keep open.
pub struct Slot {
    /// As the pools name it. The spool has none.
    pub path: Option<PathBuf>,
    pub cluster: ClusterId,
    pub state: RwLock<SlotState>,
}

impl Slot {
    /// For logs and metrics.
    pub fn name(&self) -> String {
        self.path.as_ref().map_or("spool".into(), |path| path.to_string_lossy().into_owned())
    }
}

/// What a new copy is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Counted,
    Cached,
}

#[derive(Default)]
pub struct SlotState {
    /// One for each pool that names the directory.
    pub orders: Vec<DeviceOrder>,
    /// The last one that was opened, which may have failed since.
    pub device: Option<Arc<Device>>,
    /// Why it could not be opened.
    pub failure: Option<String>,
    pub fault: Option<Fault>,
    /// The id that the directory had when it was taken over.
    pub former: Option<DeviceId>,
    /// Of the last one that was opened: its filesystem's `major:minor`, its place, and what is in doubt about it.
    pub filesystem: String,
    pub site: Option<Site>,
    pub warning: Option<String>,
    /// What an earlier run left open is sealed, so a report of it is whole.
    pub settled: bool,
    pub retired: bool,
}

impl SlotState {
    pub fn in_use(&self) -> Option<&Arc<Device>> {
        self.device.as_ref().filter(|device| device.failure().is_none())
    }

    pub fn takes(&self, pool: &str, role: Role) -> bool {
        self.orders
            .iter()
            .any(|order| order.pool == pool && (!order.draining || (order.caches && role == Role::Cached)))
    }

    pub fn is_tried(&self) -> bool {
        self.device.is_some() || self.failure.is_some()
    }

    pub fn configure(&self) {
        if let Some((device, order)) = self.device.as_ref().zip(self.orders.first()) {
            device.configure(order.spec.capacity_bytes, order.dispatch == drover_model::Dispatch::Bulk);
        }
    }

    pub fn retire(&mut self) {
        self.retired = true;
        self.device.as_ref().inspect(|device| device.close());
    }
}
