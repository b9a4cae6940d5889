//! What a node has been told to do, or is about to be, and has not finished.

use drover_model::{BlockId, Span, VolumeId};
use drover_proto::control::Purpose;

use super::index::DeviceIx;

pub const KINDS: [&str; 7] = ["repair", "replicate", "move", "extra", "drop", "compact", "check"];

pub enum Job {
    Pull { purpose: Purpose, volume: VolumeId, len: u32 },
    Drop,
    Check,
    Compact { volume: VolumeId, parts: Vec<Span> },
}

pub struct OpenOrder {
    pub block: BlockId,
    pub device: DeviceIx,
    pub job: Job,
    /// The number of the last heartbeat, of any node, before it was decided.
    pub decided: u64,
    /// Its number among all orders. Once it is sent, that of the last one by then.
    pub serial: u64,
    /// The sequence number of the heartbeat whose answer carried it.
    pub sent: Option<u64>,
}

impl Job {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Pull { purpose: Purpose::LastCopy | Purpose::Repair, .. } => "repair",
            Self::Pull { purpose: Purpose::Replicate, .. } => "replicate",
            Self::Pull { purpose: Purpose::Move, .. } => "move",
            Self::Pull { purpose: Purpose::Extra, .. } => "extra",
            Self::Drop => "drop",
            Self::Check => "check",
            Self::Compact { .. } => "compact",
        }
    }

    pub fn incoming_bytes(&self) -> u64 {
        match self {
            Self::Pull { len, .. } => (*len).into(),
            Self::Drop | Self::Check => 0,
            Self::Compact { parts, .. } => parts.iter().map(|part| u64::from(part.len)).sum(),
        }
    }
}
