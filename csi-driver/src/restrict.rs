//! Makes a mount's restrictions hold inside a pod. Every function here blocks.
//!
//! A container's runtime binds the mount once more, and runc from 1.2 on then clears its flags. It can clear neither
//! those of the filesystem itself, nor those that the kernel has locked.

use std::ffi::CString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use drover_model::VolumeId;
use drover_proto::keeper::{receive_with_descriptor, send_with_descriptor};
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{
    MountFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount_bind, mount_remount, move_mount, open_tree, unmount,
};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::capability::Access;

const LOCKABLE: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

/// Makes the filesystem at `staging` read-only or writable, under all of its mounts on this node.
pub fn seal(staging: &Path, sealed: bool) -> io::Result<()> {
    let read_only = if sealed { MountFlags::RDONLY } else { MountFlags::empty() };
    match mount_remount(staging, read_only | MountFlags::NOATIME, "") {
        // A pod from before has a file open for writing.
        Err(Errno::BUSY) if sealed => Ok(()),
        other => Ok(other?),
    }
}

/// A new mount propagates to the host with the flags that it has at that moment, and a later remount does not. So
/// flags are set on a bind that only this container sees, and the target inherits them from it.
pub fn bind(volume: VolumeId, staging: &Path, target: &Path, access: Access) -> io::Result<()> {
    if access.flags.is_empty() {
        return Ok(mount_bind(staging, target)?);
    }
    let inherited = MountFlags::from_bits_retain(rustix::fs::statvfs(staging)?.f_flag.bits() as _) & LOCKABLE;
    let scratch = std::env::temp_dir().join(format!("drover-bind-{volume}"));
    let attach = || {
        // runc refuses to start a container with locked flags on a read-only filesystem that it was told is writable.
        if access.flags.intersects(LOCKABLE) && !access.sealed {
            match locked_copy(&scratch) {
                Ok(copy) => return move_mount(copy, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH),
                Err(error) => tracing::warn!(%volume, %error, "cannot lock the mount options, so a pod may lose them"),
            }
        }
        mount_bind(&scratch, target)
    };
    fs::create_dir_all(&scratch)?;
    mount_bind(staging, &scratch)?;
    let bound = mount_remount(&scratch, MountFlags::BIND | access.flags | inherited, "").and_then(|()| attach());
    unmount(&scratch, UnmountFlags::DETACH)?;
    fs::remove_dir(&scratch)?;
    Ok(bound?)
}

/// The kernel locks the flags of each mount that a new user namespace inherits, and of every copy of it. Only a process
/// with one thread can enter such a namespace, so a child makes the copy.
#[allow(unsafe_code)]
fn locked_copy(mount: &Path) -> io::Result<OwnedFd> {
    let ((ours, theirs), path) = (UnixStream::pair()?, CString::new(mount.as_os_str().as_bytes())?);
    let copy = move || {
        // SAFETY: the table of descriptors is not among what is unshared.
        unsafe { unshare_unsafe(UnshareFlags::NEWUSER | UnshareFlags::NEWNS) }?;
        let copy = open_tree(CWD, &*path, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)?;
        send_with_descriptor(&theirs, &[0], Some(copy.as_fd())).map(drop)
    };
    let mut child = Command::new("/proc/self/exe");
    // SAFETY: the closure makes system calls, and neither allocates nor takes a lock.
    unsafe { child.pre_exec(copy) }.arg("--version").output()?;
    receive_with_descriptor(&ours, &mut [0])?.1.ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
}
