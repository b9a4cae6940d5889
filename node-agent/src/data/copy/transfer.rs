//! Makes a background copy, at the receiver's pace: a whole block pulled from its holders, or a compacted one.

use std::sync::Arc;
use std::time::Duration;

use drover_fs::DataError;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, DeviceId, NodeId, Span, Transfers, VolumeId};
use drover_proto::control::{Pull, Purpose};
use drover_proto::peer::Pace;
use drover_store::{Class, Device, OpenCopy, Room, StoreError, piece};

use super::devices::Role;
use super::gather::Want;
use super::placement::Contents;
use super::view::VolumeInfo;
use super::{Shared, metrics, placement};

/// What one copy may have received and not yet written. It is filled before the device is waited for.
pub const CREDIT_BYTES: usize = 2 << 20;
/// What a compaction reads, and writes, at a time.
const UNIT_BYTES: usize = 1 << 20;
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

pub fn device(shared: &Shared, id: DeviceId) -> Result<Arc<Device>, OrderError> {
    shared.devices.by_id(id).ok_or(OrderError::NoDevice(id))
}

struct Transfer<'a> {
    shared: &'a Shared,
    volume: Option<Arc<VolumeInfo>>,
    target: OpenCopy,
    purpose: Purpose,
}

impl<'a> Transfer<'a> {
    /// `None` if the node has the copy already.
    fn begin(
        shared: &'a Shared,
        (block, len): (BlockId, u32),
        volume_id: VolumeId,
        device_id: Option<DeviceId>,
        purpose: Purpose,
    ) -> Result<Option<Self>, OrderError> {
        let volume = shared.cluster().volume(volume_id).cloned();
        let is_whole = |device: &Arc<Device>| {
            let whole = device.held(block).is_some_and(|held| held.len >= len && !held.damaged);
            // The operator did not know, or it would not ask.
            device.retell(whole.then_some(block));
            whole
        };
        let is_compacted = shared.space.read().compacted.contains(&block);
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
            (Some(id), _) => match device(shared, id)? {
                device if is_whole(&device) => return Ok(None),
                device => stage(&device)?,
            },
            (None, Some(volume)) => {
                let pool = &volume.policy().pool;
                if shared.devices.holding(block).iter().any(|d| shared.devices.counts(d, pool) && is_whole(d)) {
                    return Ok(None);
                }
                let tiers = placement::tiers(&volume.view, 0, Contents::default());
                let with_room = |device: &Arc<Device>| device.stage(block, volume_id, Room::Needed(len));
                let place = shared.devices.place(block, (pool, Role::Counted), &tiers, with_room);
                place.or_else(|_| shared.devices.place(block, (pool, Role::Counted), &tiers, stage))?
            }
            (None, None) => return Err(OrderError::NoVolume(volume_id)),
        };
        Ok(Some(Self { shared, volume, target: target.in_class(Class::Background), purpose }))
    }

    /// For how many foreground units one of this copy passes a busy resource. Zero if it is not held back.
    fn one_in(&self) -> u32 {
        let current = self.volume.as_ref().and_then(|volume| self.shared.cluster().volume(volume.view.id).cloned());
        let advice = self.shared.space.read();
        let writers_wait = current.as_ref().is_some_and(|volume| advice.reclaiming_for(volume.policy()).is_some());
        let transfers = current.map_or_else(Transfers::default, |volume| volume.policy().transfers);
        match self.purpose {
            _ if !transfers.flow_control || self.shared.orders.is_pressed() => 0,
            Purpose::LastCopy => 0,
            Purpose::Repair | Purpose::Replicate | Purpose::Move if writers_wait => 0,
            Purpose::Repair => transfers.background_one_in.div_ceil(REPAIR_SHARE),
            Purpose::Replicate | Purpose::Move | Purpose::Extra => transfers.background_one_in,
        }
    }

    /// Reads at least `need` bytes. Once the copy is under way, it outlasts a broken connection.
    fn read(&self, at: (BlockId, u32), need: usize, sources: &[NodeId], out: &mut [u8]) -> Result<usize, DataError> {
        let mut tries = 0;
        loop {
            let want = Want { sources, ..Want::new(at.0, at.1, need, Pace::Background(self.one_in())) };
            match self.shared.gather(&want, out) {
                Err(DataError::Unavailable(_)) if self.target.end() > 0 && tries < RESUME_TRIES => tries += 1,
                outcome => return outcome,
            }
            std::thread::sleep(RESUME_PAUSE);
        }
    }

    fn write(&self, mut bytes: &[u8]) -> Result<(), StoreError> {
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
}

pub fn pull(shared: &Shared, order: &Pull) -> Result<(), OrderError> {
    let &Pull { block, len, volume, device, purpose, .. } = order;
    if let Some(kept) = shared.keeping.take(block, len, device) {
        kept.seal()?;
        metrics::KEPT_BYTES.with_label_values(metrics::NO_LABELS).inc_by(len.into());
        return Ok(());
    }
    let Some(transfer) = Transfer::begin(shared, (block, len), volume, device, purpose)? else { return Ok(()) };
    let mut buffer = vec![0; CREDIT_BYTES.min(len.next_multiple_of(piece::BYTES) as usize)];
    for offset in (0..len).step_by(CREDIT_BYTES) {
        let need = CREDIT_BYTES.min((len - offset) as usize);
        transfer.read((block, offset), need, &order.sources, &mut buffer[..need.next_multiple_of(piece::SIZE)])?;
        transfer.write(&buffer[..need])?;
    }
    Ok(transfer.target.seal()?)
}

pub fn compact(shared: &Shared, into: BlockId, volume: VolumeId, parts: &[Span]) -> Result<(), OrderError> {
    let len = parts.iter().try_fold(0u32, |sum, part| sum.checked_add(part.len).filter(|_| part.end() <= BLOCK_BYTES));
    let len = len.ok_or(OrderError::BadParts)?;
    let Some(transfer) = Transfer::begin(shared, (into, len), volume, None, Purpose::Move)? else { return Ok(()) };
    let (mut window, mut pending) = (vec![0; UNIT_BYTES], Vec::with_capacity(CREDIT_BYTES));
    let mut held = Span { block: into, offset: 0, len: 0 };
    for (index, part) in parts.iter().enumerate() {
        let mut at = part.offset;
        while at < part.end() {
            if held.block != part.block || !(held.offset..held.end()).contains(&at) {
                // One read also serves the parts that follow closely in the same block.
                let offset = piece::floor(at);
                let reach = offset..offset + UNIT_BYTES as u32;
                let near = parts[index + 1..].iter().take_while(|p| p.block == part.block && reach.contains(&p.offset));
                let end = near.map(|part| part.end()).fold(part.end(), u32::max).min(reach.end);
                let out = &mut window[..(end - offset).next_multiple_of(piece::BYTES) as usize];
                let len = transfer.read((part.block, offset), (part.end().min(end) - offset) as usize, &[], out)?;
                held = Span { block: part.block, offset, len: len as u32 };
            }
            let end = part.end().min(held.end());
            pending.extend_from_slice(&window[(at - held.offset) as usize..(end - held.offset) as usize]);
            at = end;
            if pending.len() >= UNIT_BYTES {
                transfer.write(&pending)?;
                pending.clear();
            }
        }
    }
    transfer.write(&pending)?;
    Ok(transfer.target.seal()?)
}
