//! Keeps track of which copies the operator has been told of, and says what has changed since.

use std::sync::Arc;

use drover_model::BlockId;
use drover_proto::control::{CopyReport, Inventory, MAX_COPIES_PER_REPORT};
use drover_store::Device;

use crate::data::runtime::HeartbeatTrigger;

pub struct InventoryTracker {
    heartbeat: HeartbeatTrigger,
    /// The devices whose copies the operator has been told of.
    reported: Vec<Arc<Device>>,
    reset_due: bool,
}

impl InventoryTracker {
    pub fn new(heartbeat: &HeartbeatTrigger) -> Self {
        Self { heartbeat: heartbeat.clone(), reported: Vec::new(), reset_due: true }
    }

    /// What has changed, and the blocks that it names on each device.
    pub fn take(&mut self, counted: Vec<Arc<Device>>, opened: bool) -> (Inventory, Vec<Vec<BlockId>>) {
        let same = self.reported.iter().map(Arc::as_ptr).eq(counted.iter().map(Arc::as_ptr));
        let reset = std::mem::take(&mut self.reset_due) || !same;
        self.reported = counted;
        let mut inventory = Inventory { reset, complete: opened, ..Inventory::default() };
        let (mut told, mut room) = (Vec::new(), MAX_COPIES_PER_REPORT);
        for device in &self.reported {
            if reset {
                device.retell(device.sealed_blocks());
            }
            let (changes, all) = device.take_changes(room);
            room -= changes.len();
            if !all {
                inventory.complete = false;
                self.heartbeat.fire();
            }
            told.push(changes.iter().map(|(block, _)| *block).collect());
            for (block, held) in changes {
                match held {
                    None => inventory.removed.push((block, device.id())),
                    Some(held) => inventory.added.push(CopyReport { block, device: device.id(), len: held.len }),
                }
                inventory.damaged.extend(held.filter(|held| held.damaged).map(|_| (block, device.id())));
            }
        }
        (inventory, told)
    }

    /// The last inventory, which named the blocks `told`, may not have arrived.
    pub fn handle_lost(&mut self, told: Vec<Vec<BlockId>>, was_reset: bool) {
        self.reported.iter().zip(told).for_each(|(device, blocks)| device.retell(blocks));
        self.reset_due |= was_reset;
    }

    /// The next inventory starts over.
    pub fn reset(&mut self) {
        self.reset_due = true;
    }
}
