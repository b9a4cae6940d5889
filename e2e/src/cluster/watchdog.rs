//! Turns a test that hangs in a mount into one that fails.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};

use crate::files::mounts_below;
use crate::{Signal, signal};

pub(super) struct Watchdog {
    supervisors: Sender<Option<u32>>,
}

impl Watchdog {
    pub fn start(lifetime: Duration, dir: PathBuf) -> Self {
        let (supervisors, changes) = mpsc::channel();
        let deadline = std::time::Instant::now() + lifetime;
        std::thread::spawn(move || {
            let mut supervisor = None;
            loop {
                match changes.recv_timeout(deadline.saturating_duration_since(std::time::Instant::now())) {
                    Ok(pid) => supervisor = pid,
                    Err(RecvTimeoutError::Disconnected) => return,
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
            eprintln!("the cluster in {} is still in use after {lifetime:?}: killing it", dir.display());
            supervisor.into_iter().for_each(|pid| signal(pid, Signal::KILL));
            abort_mounts(&dir);
        });
        Self { supervisors }
    }

    pub fn follow(&self, supervisor: Option<u32>) {
        self.supervisors.send(supervisor).ok();
    }
}

/// Fails every call that waits in one of the cluster's volumes.
fn abort_mounts(dir: &Path) {
    for point in mounts_below(dir).iter().filter(|point| point.parent().is_some_and(|parent| parent.ends_with("mnt"))) {
        unmount(point, UnmountFlags::FORCE | UnmountFlags::DETACH).ok();
    }
}
