//! Says whether the node can serve calls yet, and waits briefly for what it lacks.

use std::sync::Arc;
use std::time::Duration;

use drover_fs::DataError;
use drover_model::VolumeId;

use super::cluster::{ClusterState, VolumeInfo};
use super::devices::{Devices, START_WAIT};
use super::runtime::HeartbeatTrigger;

#[derive(Clone)]
pub struct Readiness {
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    heartbeat: HeartbeatTrigger,
}

impl Readiness {
    pub fn new(cluster: &Arc<ClusterState>, devices: &Arc<Devices>, heartbeat: &HeartbeatTrigger) -> Self {
        Self { cluster: cluster.clone(), devices: devices.clone(), heartbeat: heartbeat.clone() }
    }

    pub fn check(&self) -> Result<(), String> {
        if self.devices.wait_started(Duration::ZERO) {
            return Ok(());
        }
        Err(self.cluster.operator_error().unwrap_or_else(|| "the devices are being opened".into()))
    }

    /// Waits briefly for what a node that has just started, or a volume that was just made, still lacks.
    pub fn wait_for_volume(&self, id: VolumeId) -> Result<Arc<VolumeInfo>, DataError> {
        const STEP: Duration = Duration::from_millis(20);
        if !self.devices.wait_started(START_WAIT) {
            self.check().map_err(DataError::Unavailable)?;
        }
        for _ in 0..START_WAIT.as_millis() / STEP.as_millis() {
            if let Some(volume) = self.cluster.volume(id) {
                return Ok(volume);
            }
            self.heartbeat.fire();
            std::thread::sleep(STEP);
        }
        Err(DataError::Unavailable(format!("the operator has not told this node of volume {id}")))
    }
}
