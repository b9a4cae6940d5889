//! Opens a directory as a device: whether it may be one, the claim on it, its tier, and what it must leave free.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use drover_model::{ClusterId, NodeId, Tier};
use drover_proto::control::Fault;
use drover_store::disk::{Detected, Disk, HostDisk, SeekingDisk};
use drover_store::{CacheLimit, Claim, Contest, Device, Settings, Standing, StoreError};

use super::slot::Slot;
use super::table::Devices;
use super::{eviction, root_disk, site};
use crate::data::cluster::ClusterState;
use crate::data::config::Config;
use crate::data::metrics;

/// In the state directory, with one for each cluster.
const SPOOLS: &str = "spool";
/// How often a device is probed, and knocks at it are answered.
pub const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Why a directory is not open.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is not known yet whether another uses it")]
    Undecided,
    #[error(
        "it is the same directory as {path} of {node}: give each a disk of its own, or name only that one in the pool"
    )]
    Shared { node: NodeId, path: String },
    #[error("{0}: take it out of the pool, restore that catalog, or empty the directory to give up its data")]
    Foreign(StoreError),
    #[error("{0}")]
    Missing(String),
    #[error(transparent)]
    Store(StoreError),
}

impl<E: Into<StoreError>> From<E> for OpenError {
    fn from(error: E) -> Self {
        match error.into() {
            error @ StoreError::ForeignCluster { .. } => Self::Foreign(error),
            error => Self::Store(error),
        }
    }
}

impl OpenError {
    pub fn fault(&self) -> Option<Fault> {
        match self {
            Self::Shared { .. } => Some(Fault::Shared),
            Self::Foreign(_) => Some(Fault::Foreign),
            Self::Missing(_) => Some(Fault::Missing),
            Self::Undecided | Self::Store(_) => None,
        }
    }
}

pub struct Opener {
    config: Arc<Config>,
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
}

impl Opener {
    pub fn new(config: &Arc<Config>, cluster: &Arc<ClusterState>, devices: &Arc<Devices>) -> Self {
        Self { config: config.clone(), cluster: cluster.clone(), devices: devices.clone() }
    }

    pub fn root(&self, slot: &Slot) -> PathBuf {
        match &slot.path {
            None => self.config.state_dir.join(SPOOLS).join(slot.cluster.to_string()),
            Some(path) => site::root(&self.config, path),
        }
    }

    pub fn has_served_another(&self, cluster: ClusterId) -> bool {
        let mut spools = std::fs::read_dir(self.config.state_dir.join(SPOOLS)).into_iter().flatten().flatten();
        spools.any(|spool| spool.file_name() != *cluster.to_string())
    }

    /// The spool needs none.
    fn claim(&self, slot: &Slot) -> Option<Claim> {
        slot.path.as_ref().map(|_| Claim::new(slot.cluster, &self.config.node, &slot.name()))
    }

    pub fn answer_knocks(&self, slot: &Slot) {
        // The device's probe finds out what is wrong with its disk.
        let _ = self.claim(slot).map(|claim| claim.answer(&HostDisk::new(self.root(slot))));
    }

    /// The spool is small and empties by itself, and a node must be able to write to others when its own disk has no
    /// room. So only its cache keeps clear of the kubelet's line.
    pub fn keep_free(&self, slot: &Slot, device: &Device) {
        let Ok((total_bytes, _)) = HostDisk::new(self.root(slot)).space() else { return };
        let filesystem = slot.state.read().filesystem.clone();
        let kept_free_bytes = eviction::kept_free_bytes(&self.config, &filesystem, total_bytes);
        let most_bytes = self.config.tuning.state_cache_size;
        match slot.path {
            Some(_) => device.keep_free(kept_free_bytes),
            None => device.limit_cache(CacheLimit::HalfOfFree { most_bytes, kept_free_bytes }),
        }
    }

    /// Makes the directory this node's alone, and a device of its own if it is a clone.
    fn acquire(&self, slot: &Slot, host: &HostDisk, claim: &Claim, contest: &mut Contest) -> Result<(), OpenError> {
        let (id, cluster) = (Device::inspect(host, slot.cluster)?, self.cluster.view());
        let is_down = |node: &NodeId| cluster.nodes.get(node).is_some_and(|node| !node.alive);
        match contest.turn(claim, host, is_down)? {
            Standing::Undecided => return Err(OpenError::Undecided),
            Standing::Shared { node, path } => return Err(OpenError::Shared { node, path }),
            Standing::Ours if id.is_none_or(|id| self.devices.by_id(id).is_none()) => slot.state.write().former = None,
            Standing::Ours | Standing::TakenOver => {
                tracing::info!(device = slot.name(), "the disk is a clone, or was moved here, so it gets a new id");
                Device::mark(host, slot.cluster)?;
                slot.state.write().former = id;
            }
        }
        Ok(())
    }

    pub fn open(&self, slot: &Slot, contest: &mut Contest) -> Result<Arc<Device>, OpenError> {
        let (host, tuning) = (HostDisk::new(self.root(slot)), &self.config.tuning);
        let (mount, order) = (host.mount()?, slot.state.read().orders.first().cloned());
        let superseded = self.cluster.superseded();
        superseded.map(|cluster| Device::unmark(&host, cluster)).transpose()?;
        let (mount_point, is_marked) = (host.mount_point()?, Device::is_marked(&host)?);
        let site = root_disk::site(&self.config, &mount);
        if let Some(order) = order.as_ref().filter(|_| !is_marked)
            && let Some(objection) = site::objection(&self.config, &self.devices, order, &mount_point, site)?
        {
            return Err(OpenError::Missing(objection));
        }
        if mount.read_only && self.config.is_in_pod() {
            let cure = "run `helm upgrade`, which opens what the pools name, or list it in the chart's agent.hostPaths";
            return Err(OpenError::Missing(format!("the agent may not write there: {cure}")));
        }
        if !is_marked {
            host.make_root()?;
        }
        let claim = self.claim(slot);
        claim.as_ref().map(|claim| self.acquire(slot, &host, claim, contest)).transpose()?;
        let Detected { tier, doubt } = match order.and_then(|order| order.spec.tier) {
            Some(tier) => Detected { tier, doubt: None },
            None => host.detect()?,
        };
        {
            let mut state = slot.state.write();
            state.warning =
                doubt.map(|doubt| format!("its tier is taken to be {tier}, as {doubt}: set `tier` to be sure"));
            (state.filesystem, state.site) = (mount.device, Some(site));
        }
        let disk: Box<dyn Disk> = match tuning.model_hdd.filter(|_| tier == Tier::Hdd) {
            Some(model) => Box::new(SeekingDisk::new(host, model)),
            None => Box::new(host),
        };
        let device = std::thread::scope(|scope| {
            // Listing a large drive takes minutes, and those who knock wait for seconds.
            let (_opening, opened) = mpsc::channel::<()>();
            std::thread::Builder::new().name("device".into()).spawn_scoped(scope, move || {
                while opened.recv_timeout(PROBE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    self.answer_knocks(slot);
                }
            })?;
            Device::open_claimed(disk, Settings { name: slot.name(), cluster: slot.cluster, tier }, claim)
        })?;
        // The checks above were of another disk, so this one must not stay marked.
        if !is_marked && HostDisk::new(self.root(slot)).mount_point()? != mount_point {
            device.close();
            Device::unmark(&HostDisk::new(self.root(slot)), slot.cluster)?;
            return Err(OpenError::Missing("a disk was mounted or unmounted there while it was being opened".into()));
        }
        device.configure(slot.path.is_none().then_some(tuning.spool_size), false);
        self.keep_free(slot, &device);
        if let Some(Err(error)) = self.mount_record(slot).map(|record| site::remember(&record, &mount_point)) {
            tracing::warn!(device = device.name(), %error, "cannot note where the device is mounted");
        }
        Ok(device)
    }

    fn mount_record(&self, slot: &Slot) -> Option<PathBuf> {
        Some(site::mount_record(&self.config, slot.path.as_ref()?))
    }

    /// The device has left its pools.
    pub fn forget(&self, slot: &Slot) {
        let _ = metrics::DEVICE_UP.remove_label_values(&[slot.name()]);
        self.mount_record(slot).map(std::fs::remove_file);
    }
}
