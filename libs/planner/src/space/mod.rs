//! Getting the pools' space back.

mod backups;
mod compaction;
mod shortage;

use std::collections::BTreeMap;

use drover_model::BlockId;
use drover_policy::space::reserve_bytes;
use drover_proto::space::Advice;

pub use self::backups::BackupHolder;
pub use self::compaction::Readiness;
pub use self::shortage::{Need, Reclaimable, Scope, Task};
use crate::Planner;
use crate::nodes::Device;
use crate::optimise::TIGHT;

#[derive(Default)]
pub struct Space {
    compactions: BTreeMap<BlockId, compaction::Loan>,
    shortages: BTreeMap<Scope, shortage::Shortage>,
    /// Absent until the pools have been looked at.
    advice: Option<Advice>,
}

impl Space {
    pub fn is_short(&self) -> bool {
        !self.shortages.is_empty()
    }
}

impl Device {
    /// With its reserve.
    fn whole_bytes(&self) -> u64 {
        self.size_bytes().saturating_add(self.report.reserve_bytes)
    }

    fn whole_room_bytes(&self) -> u64 {
        self.report.free_bytes.saturating_add(self.report.reserve_bytes).saturating_sub(self.incoming_bytes)
    }

    /// For copies that a policy asks for, which may take half of the reserve.
    pub(crate) fn repair_room_bytes(&self) -> u64 {
        self.whole_room_bytes().saturating_sub(reserve_bytes(self.whole_bytes()) / 2).max(self.room_bytes())
    }
}

impl Planner {
    pub(crate) fn advice(&self) -> Advice {
        let advice = self.space.advice.clone().unwrap_or(Advice { unsure: true, ..Advice::default() });
        Advice { compacted: self.space.compactions.keys().copied().collect(), ..advice }
    }

    /// Names a device that is nearly full, if one is.
    pub fn shortage(&self) -> Option<String> {
        let tight = |device: &&Device| device.works() && device.protects() && device.fill() > TIGHT;
        let device = self.fleet.devices.iter().find(tight)?;
        Some(format!("device {} of {} is nearly full", device.report.path.display(), self.fleet[device.node].id))
    }
}
