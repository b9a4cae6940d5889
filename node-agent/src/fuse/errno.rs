//! The error number for each way in which a call fails.

use drover_fs::{DataError, FsError};

/// The kernel takes a name whose lookup fails for gone, and detaches every mount below it, unless the error is `ENOMEM`
/// or `EINTR`. Many programs would try again on the second for ever.
pub fn lookup_errno(error: &FsError) -> i32 {
    match errno(error) {
        libc::EIO if !matches!(error, FsError::Stopped(_)) => libc::ENOMEM,
        libc::ENOSPC => libc::ENOMEM,
        other => other,
    }
}

pub fn errno(error: &FsError) -> i32 {
    match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::HashCollision => libc::EOVERFLOW,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::FileTooLarge => libc::EFBIG,
        FsError::Invalid => libc::EINVAL,
        FsError::Unsupported => libc::EOPNOTSUPP,
        FsError::NotPermitted => libc::EPERM,
        FsError::Running => libc::ETXTBSY,
        FsError::Stale => libc::ESTALE,
        FsError::NoXattr => libc::ENODATA,
        FsError::XattrTooLarge => libc::E2BIG,
        FsError::PastEnd => libc::ENXIO,
        FsError::WouldBlock => libc::EAGAIN,
        FsError::Deadlock => libc::EDEADLK,
        FsError::TooManyLocks => libc::ENOLCK,
        FsError::TooManyHandles => libc::ENFILE,
        FsError::Interrupted => libc::EINTR,
        FsError::NoSpace | FsError::Data(DataError::Full(_) | DataError::Crowded(_)) => libc::ENOSPC,
        FsError::Local(error) if error.kind() == std::io::ErrorKind::StorageFull => libc::ENOSPC,
        FsError::CutOff
        | FsError::Overtaken
        | FsError::TimedOut(_)
        | FsError::Stopped(_)
        | FsError::Refused(_)
        | FsError::Data(DataError::Unavailable(_) | DataError::Lost(_))
        | FsError::Local(_) => libc::EIO,
    }
}
