//! Passes the operator's advice on space to the devices and the pacers, and reports more often while it asks for that.

use std::sync::Arc;
use std::time::Duration;

use crate::data::cluster::ClusterState;
use crate::data::devices::Devices;
use crate::data::runtime::HeartbeatTrigger;
use crate::data::write::Pacers;

const SHORTEST_STEP: Duration = Duration::from_millis(50);
const LONGEST_STEP: Duration = Duration::from_millis(500);

pub async fn follow_space_advice(
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    pacers: Arc<Pacers>,
    heartbeat: HeartbeatTrigger,
) {
    loop {
        let advice = cluster.space_advice().clone();
        devices.in_use().iter().for_each(|device| device.lend_reserve(&advice.compacted));
        pacers.handle_advice(&advice);
        if advice.heartbeat.is_some() {
            heartbeat.fire();
        }
        tokio::time::sleep(advice.heartbeat.unwrap_or(LONGEST_STEP).clamp(SHORTEST_STEP, LONGEST_STEP)).await;
    }
}
