//! What has changed in the cluster since the later layers last looked.
//!
//! This is how a change reaches them, as nothing here may call them. Each takes the notes that are meant for it.

use std::collections::BTreeSet;

use drover_model::{BlockId, VolumeId};
use rustc_hash::FxHashSet;

#[derive(Default)]
pub struct Changes {
    /// Blocks that are to be reviewed.
    pub touched: FxHashSet<BlockId>,
    /// All of them are.
    pub rescan_wanted: bool,
    /// The last plan for speed may no longer fit.
    pub replan_wanted: bool,
    /// A node with a new device has finished its report, so data can be spread onto it.
    pub new_device: bool,
    /// The agents' view of the nodes or the policies is out of date.
    pub nodes_or_policies: bool,
    /// So is that of these volumes.
    pub volumes: BTreeSet<VolumeId>,
    /// How many changes there have been after which every agent is to be sent its devices again.
    pub device_resends: u64,
}

impl Changes {
    pub fn touch(&mut self, id: BlockId) {
        self.touched.insert(id);
    }

    pub fn rescan(&mut self) {
        self.rescan_wanted = true;
    }

    pub fn replan(&mut self) {
        self.replan_wanted = true;
    }

    pub fn resend_devices(&mut self) {
        self.device_resends += 1;
        self.nodes_or_policies = true;
    }
}
