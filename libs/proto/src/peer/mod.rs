//! What agents ask of each other. Each message is a frame; one that gives a length is followed by that many raw bytes.
//!
//! A connection carries one exchange at a time. From [`Request::Open`] to [`Request::Seal`] it belongs to one block,
//! and if it ends in between, the holder seals what it has. A request that makes no sense is refused, and the
//! connection is closed.

pub mod backup;
mod link;

use std::io;

use drover_model::{BlockId, Tier, VolumeId};
pub use link::Link;
use serde::{Deserialize, Serialize};

/// The most raw bytes after one frame. It is small enough to stay in the processor's cache on its way.
pub const MAX_PART_BYTES: usize = 256 << 10;
/// The most that one [`Request::Read`] asks for.
pub const MAX_READ_BYTES: u32 = 4 << 20;

/// Describes the raw bytes that follow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pieces {
    pub offset: u32,
    pub len: u32,
    /// The writer's checksum of each piece that the bytes touch, from the piece's start to where they leave it.
    pub sums: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Open {
    pub block: BlockId,
    pub volume: VolumeId,
    pub pool: String,
    /// Those that the copy may be on, the best first.
    pub tiers: Vec<Tier>,
    /// How long the block may get.
    pub len: u32,
    /// The bytes were acknowledged to a program already, so all of `len` is needed, even from a full device.
    pub owed: bool,
}

/// Who waits for a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pace {
    Foreground,
    /// As foreground, and the flow scheduler knows of it.
    Scheduled,
    /// The sender holds it back while busy, to one unit for this many foreground ones. Zero holds nothing back.
    Background(u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Answered by `Has`.
    Stat(BlockId),
    /// Answered by `Pieces` until one is the last, or until a refusal. `offset` and `len` are whole pieces.
    Read {
        block: BlockId,
        offset: u32,
        len: u32,
        pace: Pace,
    },
    /// Answered by `Opened`.
    Open(Open),
    /// Not answered, unless it is refused.
    Append(Pieces),
    /// Answered by `Durable`.
    Sync,
    /// Answered by `Durable`.
    Seal,
    /// Answered by `Done`. Then `BackupPart`s follow, and `Done` answers the empty one that ends them.
    PutBackup(String),
    BackupPart(u32),
    /// Answered by `BackupPart`s, up to an empty one.
    GetBackup(String),
    /// Answered by `Backups`.
    ListBackups,
    /// Answered by `Done`.
    RemoveBackup(String),
    /// Has the longest copy synced, whoever is writing it. Answered by `Durable`, and refused as `Missing` only if
    /// the node has all its devices.
    Secure(BlockId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// The length of the longest copy, or zero.
    Has(u32),
    Pieces {
        pieces: Pieces,
        last: bool,
    },
    /// The holder has `len` bytes already, and room for `limit` in all.
    Opened {
        len: u32,
        limit: u32,
        /// It answers `Secure`.
        #[serde(default)]
        secures: bool,
    },
    Durable(u32),
    BackupPart(u32),
    Backups(Vec<(String, u64)>),
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Full,
    /// The node has no copy with these bytes, or only a damaged one.
    Missing,
    Invalid,
    /// Asking again later may work.
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub cause: Cause,
    pub message: String,
}

impl Refusal {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into() }
    }
}

impl Reply {
    /// The error for a reply that is not the one that was hoped for.
    pub fn into_error(self) -> io::Error {
        let Self::Refused(refusal) = self else {
            return io::Error::new(io::ErrorKind::InvalidData, "the peer's reply does not fit the request");
        };
        let kind = match refusal.cause {
            Cause::Full => io::ErrorKind::StorageFull,
            Cause::Missing => io::ErrorKind::NotFound,
            Cause::Invalid => io::ErrorKind::InvalidInput,
            Cause::Unavailable => io::ErrorKind::ResourceBusy,
        };
        io::Error::new(kind, refusal)
    }
}
