//! The system calls that make, find and end FUSE mounts. None of them waits for the agent.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use drover_model::VolumeId;
use drover_proto::keeper::MountId;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::thread::CapabilitySet;

use super::{MountError, failed, fusermount};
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

fn is_privileged() -> bool {
    rustix::thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
}

pub fn check_host() -> Result<(), MountError> {
    open_device()?;
    // A set-uid helper gives root nothing that it lacks.
    let has_helper = || !rustix::process::geteuid().is_root() && fusermount::is_installed();
    if is_privileged() || has_helper() { Ok(()) } else { Err(MountError::NotPermitted) }
}

pub fn mount_table() -> Result<MountTable, MountError> {
    MountTable::read().map_err(failed("read", Path::new("/proc/self/mountinfo")))
}

/// The number that the kernel gives a FUSE connection, for as long as it is mounted.
fn connection_number(mount: &Mount) -> Option<u32> {
    mount.device.rsplit_once(':')?.1.parse().ok()
}

/// The entries of `table` that are of this very connection. Nodes of a local cluster share one table, so the volume
/// alone does not tell. The low half of the nonce is the connection's number.
pub fn entries(table: &MountTable, id: MountId) -> impl Iterator<Item = &Mount> {
    table.of(id.volume).filter(move |mount| connection_number(mount) == Some(id.nonce as u32))
}

pub fn mount(volume: VolumeId, path: &Path) -> Result<(MountId, OwnedFd), MountError> {
    match std::fs::create_dir(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(failed("create", path)(error)),
        _ => {}
    }
    let device = if is_privileged() {
        mount_directly(volume, path)?
    } else {
        fusermount::mount(volume, path).map_err(failed("mount on", path))?
    };
    let number = mount_table()?.at(path).and_then(connection_number);
    let number = number.ok_or_else(|| failed("find the new mount on", path)(io::ErrorKind::NotFound))?;
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/0:{number}/read_ahead_kb"), READ_AHEAD_KIB) {
        tracing::info!(%error, "cannot raise the kernel's read-ahead, so large reads will be slower");
    }
    Ok((MountId { volume, nonce: u64::from(fastrand::u32(1..)) << 32 | u64::from(number) }, device))
}

fn mount_directly(volume: VolumeId, path: &Path) -> Result<OwnedFd, MountError> {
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
    Ok(device.into())
}

/// Forcing aborts the connection, even where a copy of the mount lingers in another namespace. The agent then knows
/// that nothing more will come.
pub fn unmount(path: &Path) -> Result<(), MountError> {
    if !is_privileged() {
        mount_table()?.at(path).map(abort_through_sysfs);
        return fusermount::unmount(path).map_err(failed("unmount", path));
    }
    let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    rustix::mount::unmount(path, flags).map_err(failed("unmount", path))
}

/// Ends the connection and leaves it mounted, so that programs get errors and not the host's directory.
pub fn abort(id: MountId) -> Result<(), MountError> {
    let table = mount_table()?;
    let Some(Mount { point: path, .. }) = entries(&table, id).next().filter(|mount| !abort_through_sysfs(mount)) else {
        return Ok(());
    };
    // A forced unmount aborts first, and then fails because this descriptor keeps the mount busy.
    let _busy = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).map_err(failed("abort", path))?;
    match rustix::mount::unmount(path, UnmountFlags::FORCE | UnmountFlags::NOFOLLOW) {
        Ok(()) | Err(Errno::BUSY) => Ok(()),
        Err(error) => Err(failed("abort", path)(error)),
    }
}

/// Works for whoever made the mount, where the host has the FUSE control filesystem mounted.
fn abort_through_sysfs(mount: &Mount) -> bool {
    connection_number(mount)
        .is_some_and(|number| std::fs::write(format!("/sys/fs/fuse/connections/{number}/abort"), "1").is_ok())
}
