//! Why a call failed.

use crate::DataError;

#[derive(Debug, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("another name in the directory has the same hash")]
    HashCollision,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("invalid argument")]
    Invalid,
    #[error("not supported")]
    Unsupported,
    #[error("not permitted")]
    NotPermitted,
    #[error("another node runs the file as a program")]
    Running,
    #[error("the inode is gone")]
    Stale,
    #[error("no such extended attribute")]
    NoXattr,
    #[error("the extended attribute is too large")]
    XattrTooLarge,
    #[error("no data or hole past that offset")]
    PastEnd,
    #[error("the lock is held")]
    WouldBlock,
    #[error("the lock's holder waits for the caller")]
    Deadlock,
    #[error("too many locks or waiters")]
    TooManyLocks,
    #[error("too many open files")]
    TooManyHandles,
    #[error("interrupted")]
    Interrupted,
    #[error("the volume, or the inode's room for attributes, is full")]
    NoSpace,
    #[error("this node was cut off, and lost a lock or unsynced changes")]
    CutOff,
    #[error("another node cut the file short while its pages were being read")]
    Overtaken,
    #[error("gave up waiting for {0}")]
    TimedOut(&'static str),
    #[error("{0}")]
    Stopped(String),
    #[error("the catalog refused: {0}")]
    Refused(String),
    #[error(transparent)]
    Data(#[from] DataError),
    #[error("cannot keep the mount's state on this node: {0}")]
    Local(#[from] std::io::Error),
}

impl From<drover_model::acl::Malformed> for FsError {
    fn from(_: drover_model::acl::Malformed) -> Self {
        Self::Invalid
    }
}
