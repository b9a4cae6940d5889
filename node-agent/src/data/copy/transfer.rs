//! One background copy on its way to a device, at the receiver's pace: its room, and its share of disks and links.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use drover_fs::DataError;
use drover_model::{BlockId, DeviceId, NodeId, Transfers, VolumeId};
use drover_proto::control::Purpose;
use drover_proto::peer::Pace;
use drover_store::{Class, Device, OpenCopy, Room, StoreError};

use crate::data::cluster::{ClusterState, VolumeInfo};
use crate::data::devices::{Devices, Role};
use crate::data::fetch::{GatherRequest, Gatherer};
use crate::data::placement::{self, Contents};

/// What one copy may have received and not yet written. It is filled before the device is waited for.
pub const CREDIT_BYTES: usize = 2 << 20;
/// A copy that is under way waits this long, this many times, for a source to come back.
const RESUME_PAUSE: Duration = Duration::from_secs(1);
const RESUME_TRIES: u32 = 10;
/// Repair gets this many times the guaranteed share of other copies.
const REPAIR_SHARE: u32 = 4;

#[derive(Debug, thiserror::Error)]
pub enum OrderError {
    #[error("device {0} is not in use")]
    NoDevice(DeviceId),
    #[error("the node does not know volume {0}, and so not its pool")]
    NoVolume(VolumeId),
    #[error("the parts do not make a block")]
    BadParts,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Source(#[from] DataError),
}

/// What this node's background copies have in common.
pub struct Copier {
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    gatherer: Arc<Gatherer>,
    /// The orders in hand to copy a block's last copy. While there is one, no copy ahead of it is held back.
    last_copies: AtomicUsize,
}

impl Copier {
    pub fn new(cluster: &Arc<ClusterState>, devices: &Arc<Devices>, gatherer: &Arc<Gatherer>) -> Self {
        Self {
            cluster: cluster.clone(),
            devices: devices.clone(),
            gatherer: gatherer.clone(),
            last_copies: AtomicUsize::new(0),
        }
    }

    pub(super) fn device(&self, id: DeviceId) -> Result<Arc<Device>, OrderError> {
        self.devices.by_id(id).ok_or(OrderError::NoDevice(id))
    }

    pub(super) fn begin_last_copy(&self) {
        self.last_copies.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn end_last_copy(&self) {
        self.last_copies.fetch_sub(1, Ordering::Relaxed);
    }

    fn has_last_copy(&self) -> bool {
        self.last_copies.load(Ordering::Relaxed) > 0
    }
}

pub struct Transfer<'a> {
    copier: &'a Copier,
    volume: Option<Arc<VolumeInfo>>,
    target: OpenCopy,
    purpose: Purpose,
}

impl<'a> Transfer<'a> {
    /// `None` if the node has the copy already.
    pub fn begin(
        copier: &'a Copier,
        (block, len): (BlockId, u32),
        volume_id: VolumeId,
        device_id: Option<DeviceId>,
        purpose: Purpose,
    ) -> Result<Option<Self>, OrderError> {
        let volume = copier.cluster.volume(volume_id);
        let is_whole = |device: &Arc<Device>| {
            let whole = device.held(block).is_some_and(|held| held.len >= len && !held.damaged);
            // The operator did not know, or it would not ask.
            device.retell(whole.then_some(block));
            whole
        };
        let is_compacted = copier.cluster.space_advice().compacted.contains(&block);
        let stage = |device: &Arc<Device>| {
            let room = match purpose {
                // Replacing a bad copy takes no more space in the end, and a compaction takes less.
                _ if is_compacted || device.is_damaged(block) => Room::Owed(len),
                Purpose::LastCopy | Purpose::Repair | Purpose::Replicate => Room::Needed(len),
                Purpose::Move | Purpose::Extra => Room::Exactly(len),
            };
            device.stage(block, volume_id, room)
        };
        let target = match (device_id, &volume) {
            (Some(id), _) => match copier.device(id)? {
                device if is_whole(&device) => return Ok(None),
                device => stage(&device)?,
            },
            (None, Some(volume)) => {
                let pool = &volume.policy().pool;
                if copier.devices.holding(block).iter().any(|d| copier.devices.counts(d, pool) && is_whole(d)) {
                    return Ok(None);
                }
                let tiers = placement::tiers(&volume.view, 0, Contents::default());
                let with_room = |device: &Arc<Device>| device.stage(block, volume_id, Room::Needed(len));
                let place = copier.devices.place(block, (pool, Role::Counted), &tiers, with_room);
                place.or_else(|_| copier.devices.place(block, (pool, Role::Counted), &tiers, stage))?
            }
            (None, None) => return Err(OrderError::NoVolume(volume_id)),
        };
        Ok(Some(Self { copier, volume, target: target.in_class(Class::Background), purpose }))
    }

    /// For how many foreground units one of this copy passes a busy resource. Zero if it is not held back.
    fn one_in(&self) -> u32 {
        let current = self.volume.as_ref().and_then(|volume| self.copier.cluster.volume(volume.view.id));
        let advice = self.copier.cluster.space_advice();
        let writers_wait = current.as_ref().is_some_and(|volume| advice.reclaiming_for(volume.policy()).is_some());
        let transfers = current.map_or_else(Transfers::default, |volume| volume.policy().transfers);
        match self.purpose {
            _ if !transfers.flow_control || self.copier.has_last_copy() => 0,
            Purpose::LastCopy => 0,
            Purpose::Repair | Purpose::Replicate | Purpose::Move if writers_wait => 0,
            Purpose::Repair => transfers.background_one_in.div_ceil(REPAIR_SHARE),
            Purpose::Replicate | Purpose::Move | Purpose::Extra => transfers.background_one_in,
        }
    }

    /// Reads at least `need` bytes. Once the copy is under way, it outlasts a broken connection.
    pub fn read(
        &self,
        at: (BlockId, u32),
        need: usize,
        sources: &[NodeId],
        out: &mut [u8],
    ) -> Result<usize, DataError> {
        let mut tries = 0;
        loop {
            let want =
                GatherRequest { sources, ..GatherRequest::new(at.0, at.1, need, Pace::Background(self.one_in())) };
            match self.copier.gatherer.gather(&want, out) {
                Err(DataError::Unavailable(_)) if self.target.end() > 0 && tries < RESUME_TRIES => tries += 1,
                outcome => return outcome,
            }
            std::thread::sleep(RESUME_PAUSE);
        }
    }

    pub fn write(&self, mut bytes: &[u8]) -> Result<(), StoreError> {
        let append = |unit: &[u8]| {
            self.target.append(self.target.end(), unit, None)?;
            self.volume.as_ref().inspect(|volume| volume.metrics().pulled_bytes.inc_by(unit.len() as u64));
            Ok(())
        };
        while !bytes.is_empty() {
            bytes = match self.one_in() {
                0 => return append(bytes),
                one_in => self.target.device().activity.write_unit(bytes, one_in, append)?,
            };
        }
        Ok(())
    }

    pub fn seal(&self) -> Result<(), StoreError> {
        self.target.seal()
    }
}
