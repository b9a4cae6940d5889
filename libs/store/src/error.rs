//! Why the store could not do something.

use std::io;

use drover_model::{BlockId, ClusterId};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the device is full")]
    Full,
    #[error("the device has no copy of block {0} with these bytes")]
    Missing(BlockId),
    #[error("block {block} fails its checksum at byte {offset}")]
    Damaged { block: BlockId, offset: u32 },
    #[error("bytes for block {0} do not match the checksums that their writer made")]
    Garbled(BlockId),
    #[error("block {0} is being written by another")]
    Busy(BlockId),
    #[error("{0}")]
    Invalid(String),
    #[error("{what} has format {found}, which only a newer release can read")]
    Newer { what: String, found: u32 },
    #[error("the device belongs to cluster {found}, and the operator's catalog is of cluster {expected}")]
    ForeignCluster { found: ClusterId, expected: ClusterId },
    #[error("the device is out of use: {0}")]
    Failed(String),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error),
        }
    }
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;
