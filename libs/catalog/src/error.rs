//! Why a call to the catalog, or to its engine, failed.

use drover_proto::rpc::{CallError, ErrorCode};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EngineError {
    #[error("another operator has taken the catalog over")]
    Deposed,
    /// If a commit ends so, it may or may not have happened, and the engine commits nothing more until it is taken
    /// over again.
    #[error("the catalog's storage failed: {0}")]
    Failed(String),
    #[error("the batch is not valid: {0}")]
    BadBatch(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    AlreadyExists(String),
    #[error("{0}")]
    Precondition(String),
    /// The same call may work later.
    #[error("{0}")]
    Busy(String),
    #[error("the catalog is damaged: {0}")]
    Damaged(String),
    #[error("the data has format {found}, and this release reads formats up to {known}: use a newer release")]
    NewerFormat { found: u32, known: u32 },
    #[error(transparent)]
    Engine(#[from] EngineError),
    #[error("the catalog was restored from a backup, and must be opened again")]
    Restored,
    #[error("the catalog is closed")]
    Closed,
}

impl From<Error> for CallError {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) => ErrorCode::Invalid,
            Error::NotFound(_) => ErrorCode::NotFound,
            Error::AlreadyExists(_) => ErrorCode::AlreadyExists,
            Error::Precondition(_) | Error::NewerFormat { .. } => ErrorCode::Precondition,
            Error::Damaged(_) => ErrorCode::Internal,
            Error::Busy(_) | Error::Engine(_) | Error::Restored | Error::Closed => ErrorCode::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}
