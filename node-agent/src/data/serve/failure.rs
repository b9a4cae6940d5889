//! The ways in which a request fails, and what the peer is told of each.

use std::io;

use drover_proto::peer::{Cause, Refusal};
use drover_store::StoreError;

/// Why a request did not get the reply that it hoped for.
pub enum Failure {
    /// The peer is told, and may ask something else.
    Refused(Refusal),
    /// The peer is told, and the connection ends: more of the same may be on its way.
    Fatal(Refusal),
    Link(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => invalid(error.to_string()),
            _ => Self::Link(error),
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::Refused(refusal(&error))
    }
}

pub fn refusal(error: &StoreError) -> Refusal {
    let cause = match error {
        StoreError::Full => Cause::Full,
        StoreError::Missing(_) | StoreError::Damaged { .. } => Cause::Missing,
        StoreError::Garbled(_) | StoreError::Invalid(_) => Cause::Invalid,
        StoreError::Busy(_)
        | StoreError::Newer { .. }
        | StoreError::ForeignCluster { .. }
        | StoreError::Failed(_)
        | StoreError::Io(_) => Cause::Unavailable,
    };
    Refusal::new(cause, error.to_string())
}

pub fn invalid(message: impl Into<String>) -> Failure {
    Failure::Fatal(Refusal::new(Cause::Invalid, message))
}
