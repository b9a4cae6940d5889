//! The system calls that make, find and end FUSE mounts. None of them waits for the agent.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use drover_model::VolumeId;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::thread::CapabilitySet;

use super::{MountError, failed};
use crate::mount_table::{Mount, MountTable};

const DEVICE: &str = "/dev/fuse";
const READ_AHEAD_KIB: &str = "4096";

fn open_device() -> Result<File, MountError> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => MountError::NoDevice,
        Some(Errno::ACCESS | Errno::PERM) => MountError::NotPermitted,
        _ => failed("open", Path::new(DEVICE))(error),
    })
}

pub fn check_host() -> Result<(), MountError> {
    open_device()?;
    let may_mount =
        rustix::thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN));
    if may_mount { Ok(()) } else { Err(MountError::NotPermitted) }
}

pub fn mount_table() -> Result<MountTable, MountError> {
    MountTable::read().map_err(failed("read", Path::new("/proc/self/mountinfo")))
}

pub fn mount(volume: VolumeId, path: &Path) -> Result<OwnedFd, MountError> {
    match std::fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(failed("create", path)(error)),
        _ => {}
    }
    let device = open_device()?;
    let (uid, gid) = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
    let fd = device.as_raw_fd();
    let options = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},allow_other,default_permissions");
    let options = CString::new(options).map_err(failed("mount on", path))?;
    match rustix::mount::mount(format!("drover:{volume}"), path, "fuse.drover", MountFlags::NOATIME, options.as_c_str())
    {
        Err(Errno::PERM) => return Err(MountError::NotPermitted),
        other => other.map_err(failed("mount on", path))?,
    }
    if let Some(mount) = mount_table()?.at(path)
        && let Err(error) = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READ_AHEAD_KIB)
    {
        tracing::info!(%error, "cannot raise the kernel's read-ahead, so large reads will be slower");
    }
    Ok(device.into())
}

/// Forcing aborts the connection, even where a copy of the mount lingers in another namespace. The agent then knows
/// that nothing more will come.
pub fn unmount(path: &Path) -> Result<(), MountError> {
    let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    rustix::mount::unmount(path, flags).map_err(failed("unmount", path))
}

/// Ends the connection of `volume` and leaves it mounted, so that programs get errors and not the host's directory.
pub fn abort(volume: VolumeId) -> Result<(), MountError> {
    let table = mount_table()?;
    let Some(Mount { point: path, device, .. }) = table.of(volume).next() else { return Ok(()) };
    let minor = device.rsplit(':').next().unwrap_or_default();
    if std::fs::write(format!("/sys/fs/fuse/connections/{minor}/abort"), "1").is_ok() {
        return Ok(());
    }
    // A forced unmount aborts first, and then fails because this descriptor keeps the mount busy.
    let _busy = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).map_err(failed("abort", path))?;
    match rustix::mount::unmount(path, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW) {
        Ok(()) | Err(Errno::BUSY) => Ok(()),
        Err(error) => Err(failed("abort", path)(error)),
    }
}
