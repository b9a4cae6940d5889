//! Getting the pools' space back.

mod compaction;

use crate::Planner;
use crate::nodes::Device;
use crate::optimise::TIGHT;

impl Planner {
    pub fn space_hazards(&self) -> Vec<drover_proto::admin::Hazard> {
        self.shortage().map(|message| drover_proto::admin::Hazard::new("PoolFull", None, message)).into_iter().collect()
    }

    /// Names a device that is nearly full, if one is.
    pub fn shortage(&self) -> Option<String> {
        let tight = |device: &&Device| device.works() && device.tier().is_durable() && device.fill() > TIGHT;
        let device = self.fleet.devices.iter().find(tight)?;
        Some(format!("device {} of {} is nearly full", device.report.path.display(), self.fleet[device.node].id))
    }
}
