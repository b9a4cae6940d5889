//! The `ioctl`s that get and set the flags of `chattr`, in their two spellings.

use drover_fs::{Caller, FsError, Volume};
use drover_model::{Ino, flags};
use polyfuse_kernel::{fuse_ioctl_in, fuse_ioctl_out};
use zerocopy::IntoBytes;

use super::abi::{self, Arguments};

/// An earlier Linux passes these on without checking who may set flags.
const CHECKED_SINCE: [u32; 2] = [5, 13];
const GET_FLAGS: u32 = 0x8008_6601;
const SET_FLAGS: u32 = 0x4008_6602;
const GET_FSXATTR: u32 = 0x801c_581f;
const SET_FSXATTR: u32 = 0x401c_5820;
/// The flags in the first word of a `struct fsxattr`, each with its usual value.
const XFLAGS: [(u32, u32); 4] =
    [(0x08, flags::IMMUTABLE), (0x10, flags::APPEND_ONLY), (0x40, flags::NO_ATIME), (0x80, flags::NO_DUMP)];

fn translate(from: u32, pairs: [(u32, u32); 4]) -> u32 {
    pairs.iter().filter(|(old, _)| from & old != 0).map(|(_, new)| new).sum()
}

fn to_xflags(flags: u32) -> u32 {
    translate(flags, XFLAGS.map(|(xflag, flag)| (flag, xflag)))
}

/// The reply, or nothing for an `ioctl` of another kind.
pub fn call(
    volume: &Volume,
    caller: Caller,
    ino: Ino,
    mut arguments: Arguments<'_>,
) -> Result<Option<Vec<u8>>, FsError> {
    let Ok(fuse_ioctl_in { cmd, out_size, .. }) = arguments.take() else { return Err(FsError::Invalid) };
    let got = match cmd {
        _ if !abi::is_linux_since(CHECKED_SINCE) => return Ok(None),
        GET_FLAGS => volume.flags(ino)?,
        GET_FSXATTR => to_xflags(volume.flags(ino)?),
        SET_FLAGS => volume.set_flags(caller, ino, arguments.take().or(Err(FsError::Invalid))?).map(|()| 0)?,
        SET_FSXATTR => {
            let [xflags, extent_size, _, project, copy_size]: [u32; 5] = arguments.take().or(Err(FsError::Invalid))?;
            let flags = translate(xflags, XFLAGS);
            if to_xflags(flags) != xflags || [extent_size, project, copy_size] != [0; 3] {
                return Err(FsError::Unsupported);
            }
            volume.set_flags(caller, ino, flags).map(|()| 0)?
        }
        _ => return Ok(None),
    };
    let out = [got, 0, 0, 0, 0, 0, 0];
    let out = out.as_bytes().get(..out_size as usize).ok_or(FsError::Invalid)?;
    Ok(Some([fuse_ioctl_out::default().as_bytes(), out].concat()))
}
