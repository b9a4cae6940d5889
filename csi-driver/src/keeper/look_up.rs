//! Looks directories up for the agent, which cannot reach its mounts. That moves the kernel's name for one that another
//! node has renamed, and no notification can.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;
use std::sync::mpsc::{self, SyncSender};

use drover_proto::keeper::MountId;
use rustix::fs::{Mode, OFlags, ResolveFlags};

use super::{MountError, failed, kernel};

/// Beyond this, requests are dropped. The agent asks again.
const MAX_WAITING: usize = 1024;
const THREADS: usize = 4;

type Request = (MountId, Vec<u8>);

pub(super) fn start(mount: MountId, path: Vec<u8>) {
    static QUEUES: LazyLock<[SyncSender<Request>; THREADS]> = LazyLock::new(|| [(); THREADS].map(|()| start_thread()));
    // A volume whose calls wait holds few others up.
    let _ = QUEUES[mount.volume.0 as usize % THREADS].try_send((mount, path));
}

fn start_thread() -> SyncSender<Request> {
    let (sender, requests) = mpsc::sync_channel::<Request>(MAX_WAITING);
    let serve = move || {
        leave_descriptors();
        for (mount, path) in requests {
            if let Err(error) = look_up(mount, &path) {
                tracing::debug!(%error, "a directory is not where the agent said");
            }
        }
    };
    if let Err(error) = std::thread::Builder::new().name("keeper-look-up".into()).spawn(serve) {
        tracing::warn!(%error, "cannot start a thread, so `getcwd` may fail in a directory that another node moves");
    }
    sender
}

/// A thread that waits for a dead agent cannot be killed. With the FUSE descriptors it would keep the mount, and so
/// itself, hanging for good once the keeper is killed too.
#[allow(unsafe_code)]
fn leave_descriptors() {
    // SAFETY: only this new thread loses the descriptors, and it uses none that it has not opened since.
    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
}

/// The names are users'. They lead through no link, and stay on this mount.
fn look_up(id: MountId, path: &[u8]) -> Result<(), MountError> {
    let table = kernel::mount_table()?;
    let Some(point) = kernel::entries(&table, id).find(|mount| mount.whole).map(|mount| &mount.point) else {
        return Ok(());
    };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let root = rustix::fs::open(point, flags, Mode::empty()).map_err(failed("open", point))?;
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let found = rustix::fs::openat2(root, OsStr::from_bytes(path), flags, Mode::empty(), within);
    found.map(drop).map_err(failed("look up a directory in", point))
}
