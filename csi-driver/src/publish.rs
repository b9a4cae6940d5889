//! Binds a staged volume into a pod's directory, and takes it out again. Every function here blocks.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use drover_model::VolumeId;
use rustix::mount::{MountFlags, UnmountFlags, unmount};

use crate::capability::Access;
use crate::mount_table::{Mount, MountTable};
use crate::restrict;

#[derive(Debug, thiserror::Error)]
pub enum PublishError {
    #[error("volume {0} is not mounted at {1}, so a pod would write to the host's disk")]
    NotMounted(VolumeId, PathBuf),
    #[error("{0} is a mount of something else")]
    Foreign(PathBuf),
    #[error("{0} is already published with another read-only setting")]
    Differs(PathBuf),
    #[error("the volume is ReadWriteOncePod, and is already published at {0}")]
    Taken(PathBuf),
    #[error("cannot {0} {1}: {2}")]
    Io(&'static str, PathBuf, io::Error),
}

fn failed<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> PublishError {
    move |cause| PublishError::Io(action, path.into(), cause.into())
}

pub fn mount_table() -> Result<MountTable, PublishError> {
    MountTable::read().map_err(failed("read", Path::new("/proc/self/mountinfo")))
}

/// Proves that `path` shows the root of `volume`.
pub fn prove(table: &MountTable, volume: VolumeId, path: &Path) -> Result<Mount, PublishError> {
    let ours = table.at(path).filter(|mount| mount.volume == Some(volume) && mount.whole);
    ours.cloned().ok_or_else(|| PublishError::NotMounted(volume, path.into()))
}

/// Fails if something other than `volume` is mounted at `path`.
pub fn refuse_foreign(table: &MountTable, volume: VolumeId, path: &Path) -> Result<(), PublishError> {
    match table.at(path) {
        Some(mount) if mount.volume != Some(volume) => Err(PublishError::Foreign(path.into())),
        _ => Ok(()),
    }
}

pub fn publish(volume: VolumeId, staging: &Path, target: &Path, access: Access) -> Result<(), PublishError> {
    let table = mount_table()?;
    let staged = prove(&table, volume, staging)?;
    let read_only = access.flags.contains(MountFlags::RDONLY);
    refuse_foreign(&table, volume, target)?;
    let elsewhere =
        |mount: &&Mount| mount.device == staged.device && mount.whole && ![staging, target].contains(&&*mount.point);
    if let Some(other) = table.of(volume).find(elsewhere).filter(|_| access.exclusive) {
        return Err(PublishError::Taken(other.point.clone()));
    }
    // Mounts of the filesystem that are writable stay so.
    let sealed = access.sealed && table.of(volume).filter(elsewhere).all(|other| other.read_only);
    if sealed != staged.sealed {
        restrict::seal(staging, sealed).map_err(failed("remount", staging))?;
    }
    if let Some(group) = access.group.filter(|_| !read_only) {
        give_root_to(group, staging).map_err(failed("apply fsGroup to", staging))?;
    }
    match table.at(target) {
        Some(bound) if bound.device == staged.device && bound.read_only == read_only => return Ok(()),
        Some(bound) if bound.device == staged.device => return Err(PublishError::Differs(target.into())),
        // A bind of a connection that has since been replaced.
        Some(_) => unbind(volume, target)?,
        None => fs::create_dir_all(target).map_err(failed("create", target))?,
    }
    restrict::bind(volume, staging, target, access).map_err(failed("bind the volume to", target))?;
    prove(&mount_table()?, volume, target).map(drop).inspect_err(|_| {
        let _ = unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW);
    })
}

pub fn unpublish(volume: Option<VolumeId>, target: &Path) -> Result<(), PublishError> {
    if let Some(volume) = volume {
        unbind(volume, target)?;
    }
    if mount_table()?.at(target).is_some() {
        return Err(PublishError::Foreign(target.into()));
    }
    match fs::remove_dir(target) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(failed("remove", target)(error)),
        _ => Ok(()),
    }
}

fn unbind(volume: VolumeId, target: &Path) -> Result<(), PublishError> {
    while mount_table()?.at(target).is_some_and(|mount| mount.volume == Some(volume)) {
        unmount(target, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW).map_err(failed("unmount", target))?;
    }
    Ok(())
}

/// The set-group-id bit passes the group on to all that is made below, so no walk of the tree is needed.
fn give_root_to(group: u32, root: &Path) -> io::Result<()> {
    const GROUP_ALL_AND_SETGID: u32 = 0o2070;
    let current = fs::metadata(root)?;
    if current.gid() != group {
        chown(root, None, Some(group))?;
    }
    if current.mode() & GROUP_ALL_AND_SETGID != GROUP_ALL_AND_SETGID {
        fs::set_permissions(root, Permissions::from_mode(current.mode() | GROUP_ALL_AND_SETGID))?;
    }
    Ok(())
}
