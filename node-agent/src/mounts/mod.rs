//! The volumes that are mounted on this node. The keeper makes the mounts; this serves them.

mod callers;
mod keeper;
mod volume;

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use drover_fs::CacheBudget;
use drover_model::{NodeId, VolumeId};
use drover_proto::keeper::{MountId, is_connected};
use drover_proto::tls::Credentials;
use parking_lot::{Condvar, Mutex};

use self::keeper::KeeperLink;
use crate::data;
use crate::fuse::notify::Notification;

const QUEUED_NOTIFICATIONS: usize = 4096;
/// How long a stopping agent tries to make its mounts' changes durable. The journals keep what it cannot.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Config {
    pub node: NodeId,
    pub data: data::Node,
    pub operator: String,
    pub credentials: Credentials,
    pub keeper: PathBuf,
    /// Holds a directory for each volume.
    pub dir: PathBuf,
    pub boot: String,
    pub io_timeout: Duration,
    pub budget: Arc<CacheBudget>,
    pub fuse: crate::fuse::Settings,
}

#[derive(Clone)]
struct Mount {
    id: MountId,
    device: Arc<OwnedFd>,
}

/// What is asked of the thread that looks after one volume.
#[derive(Clone, Default)]
struct Desired {
    /// Absent for a volume that only has a journal left.
    mount: Option<Mount>,
    /// Counts the keeper's requests to serve it, each of which wants an answer.
    asked: u64,
}

impl Desired {
    fn live_mount(&self) -> Option<&Mount> {
        self.mount.as_ref().filter(|mount| is_connected(&mount.device))
    }
}

#[derive(Default)]
struct Table {
    volumes: HashMap<VolumeId, Desired>,
    /// The process is about to exit, by this time.
    leaving: Option<Instant>,
}

pub struct Mounts {
    config: Config,
    table: Mutex<Table>,
    changed: Condvar,
    keeper: Arc<KeeperLink>,
    notifications: SyncSender<Notification>,
}

impl Mounts {
    pub fn start(config: Config) -> std::io::Result<Arc<Self>> {
        std::fs::create_dir_all(&config.dir)?;
        let (notifications, queue) = mpsc::sync_channel(QUEUED_NOTIFICATIONS);
        let mounts = Arc::new(Self {
            config,
            table: Mutex::default(),
            changed: Condvar::new(),
            keeper: Arc::default(),
            notifications,
        });
        let (linking, notifying) = (mounts.clone(), mounts.clone());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("keeper-link").spawn(move || keeper::stay_connected(&linking))?;
        thread("keeper-notify").spawn(move || notifying.keeper.forward(&queue))?;
        Ok(mounts)
    }

    /// Returns when the process can exit: the keeper has agreed to hold the mounts, and their changes are durable.
    pub fn leave(&self) {
        self.keeper.ask_to_leave(|| self.live_mounts().is_empty());
        let deadline = Instant::now() + LEAVE_TIMEOUT;
        let mut table = self.table.lock();
        table.leaving = Some(deadline);
        self.changed.notify_all();
        self.changed.wait_while_until(&mut table, |table| !table.volumes.is_empty(), deadline);
    }

    fn live_mounts(&self) -> Vec<Mount> {
        self.table.lock().volumes.values().filter_map(Desired::live_mount).cloned().collect()
    }

    /// Has `volume` served through `mount`, or with none, has its journal applied and its session ended.
    fn request(self: &Arc<Self>, volume: VolumeId, mount: Option<Mount>) {
        let mut table = self.table.lock();
        if table.leaving.is_some() {
            return;
        }
        if !table.volumes.contains_key(&volume) {
            let mounts = self.clone();
            if let Err(error) =
                std::thread::Builder::new().name("mount".into()).spawn(move || volume::run(&mounts, volume))
            {
                return tracing::error!(%volume, %error, "cannot start a thread for the volume");
            }
        }
        let desired = table.volumes.entry(volume).or_default();
        if let Some(mount) = mount {
            desired.asked += 1;
            if desired.mount.as_ref().is_none_or(|known| known.id != mount.id) {
                desired.mount = Some(mount);
            }
        }
        self.changed.notify_all();
    }

    /// Picks up the volumes whose mounts ended while no agent ran.
    fn recover_journals(self: &Arc<Self>) {
        match drover_fs::list_journals(&self.config.dir) {
            Ok(journals) => journals.into_iter().for_each(|(volume, _)| self.request(volume, None)),
            Err(error) => tracing::error!(%error, dir = %self.config.dir.display(), "cannot look for journals"),
        }
    }
}
