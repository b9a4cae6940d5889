//! One thread for each device, which opens it, watches it, and opens it again after a failure. A disk that hangs so
//! holds up nothing else.

mod eviction;
mod patterns;
mod root_disk;
mod site;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use drover_model::{ClusterId, NodeId, Tier};
use drover_proto::control::Fault;
use drover_store::disk::{Detected, Disk, HostDisk, SeekingDisk};
use drover_store::{Claim, Contest, Device, Settings, Standing, StoreError};

pub use self::patterns::Patterns;
use super::devices::Slot;
use super::{Shared, metrics, scrub};

/// In the state directory, with one for each cluster.
const SPOOLS: &str = "spool";
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A device that failed while still in place is tried again after this, and after twice as long each time.
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(3600);

pub fn spawn(shared: &Arc<Shared>, slot: &Arc<Slot>) {
    let (own, slot) = (shared.clone(), slot.clone());
    if let Err(error) = std::thread::Builder::new().name("device".into()).spawn(move || tend(&own, &slot)) {
        shared.fail(format!("cannot start a thread for a device: {error}"));
    }
}

/// Why a directory is not open.
#[derive(Debug, thiserror::Error)]
enum Refusal {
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

impl<E: Into<StoreError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        match error.into() {
            error @ StoreError::ForeignCluster { .. } => Self::Foreign(error),
            error => Self::Store(error),
        }
    }
}

impl Refusal {
    fn fault(&self) -> Option<Fault> {
        match self {
            Self::Shared { .. } => Some(Fault::Shared),
            Self::Foreign(_) => Some(Fault::Foreign),
            Self::Missing(_) => Some(Fault::Missing),
            Self::Undecided | Self::Store(_) => None,
        }
    }
}

fn root(shared: &Shared, slot: &Slot) -> PathBuf {
    match &slot.path {
        None => shared.config.state_dir.join(SPOOLS).join(slot.cluster.to_string()),
        Some(path) => site::root(&shared.config, path),
    }
}

pub fn has_served_another(shared: &Shared, cluster: ClusterId) -> bool {
    let mut spools = std::fs::read_dir(shared.config.state_dir.join(SPOOLS)).into_iter().flatten().flatten();
    spools.any(|spool| spool.file_name() != *cluster.to_string())
}

/// The spool needs none.
fn claim(shared: &Shared, slot: &Slot) -> Option<Claim> {
    slot.path.as_ref().map(|_| Claim::new(slot.cluster, &shared.config.node, &name(slot)))
}

fn answer_knocks(shared: &Shared, slot: &Slot) {
    // The device's probe finds out what is wrong with its disk.
    let _ = claim(shared, slot).map(|claim| claim.answer(&HostDisk::new(root(shared, slot))));
}

pub fn name(slot: &Slot) -> String {
    slot.path.as_ref().map_or("spool".into(), |path| path.to_string_lossy().into_owned())
}

fn tend(shared: &Arc<Shared>, slot: &Slot) {
    let (mut rest, mut resting_until) = (FIRST_REST, None);
    let contest = &mut Contest::default();
    while !slot.state.read().retired {
        let device = slot.state.read().device.clone();
        device.iter().filter(|device| device.failure().is_some()).for_each(|device| device.close_files());
        answer_knocks(shared, slot);
        match device {
            Some(device) if device.failure().is_none() => watch(shared, slot, &device, contest),
            Some(device) if Device::is_marked(&HostDisk::new(root(shared, slot))).unwrap_or(true) => {
                let has_rested = Instant::now() >= *resting_until.get_or_insert_with(|| Instant::now() + rest);
                if has_rested && device.has_no_calls() {
                    (rest, resting_until) = ((rest * 2).min(LONGEST_REST), None);
                    reopen(shared, slot, contest);
                }
            }
            _ => {
                // Whatever is there next is another disk, or this one mounted again.
                resting_until = Some(Instant::now());
                if reopen(shared, slot, contest) {
                    (rest, resting_until) = (FIRST_REST, None);
                }
            }
        }
        std::thread::sleep(PROBE_INTERVAL);
    }
    remove_series(slot);
    let device = slot.state.read().device.clone();
    device.inspect(|device| device.close_files());
}

fn remove_series(slot: &Slot) {
    let _ = metrics::THRESHOLD.remove_label_values(&[name(slot)]);
    for tier in [Tier::Memory, Tier::Ssd, Tier::Hdd] {
        let remove = |kind| metrics::DEVICE_BYTES.remove_label_values(&[&name(slot), tier.as_str(), kind]);
        let _ = ["capacity", "used", "free"].map(remove);
    }
}

fn watch(shared: &Arc<Shared>, slot: &Slot, device: &Arc<Device>, contest: &mut Contest) {
    let wanted_tier = slot.state.read().orders.first().and_then(|order| order.spec.tier);
    // A disk and its clone may have been opened at the same moment.
    let has_twin = shared.devices.by_id(device.id()).is_some_and(|other| !Arc::ptr_eq(&other, device));
    if has_twin || wanted_tier.is_some_and(|tier| tier != device.tier()) {
        device.close();
        device.close_files();
        remove_series(slot);
        reopen(shared, slot, contest);
        return;
    }
    let had_room = device.space().free_bytes > 0;
    device.probe();
    device.seal_orphans();
    if slot.path.is_none() {
        return sweep_spool(shared, device);
    }
    keep_free(shared, slot, device);
    let space = device.space();
    if had_room != (space.free_bytes > 0) {
        shared.news.notify_one();
    }
    for (kind, bytes) in [("capacity", space.capacity_bytes), ("used", space.used_bytes), ("free", space.free_bytes)] {
        metrics::DEVICE_BYTES.with_label_values(&[device.name(), device.tier().as_str(), kind]).set(bytes as i64);
    }
    metrics::THRESHOLD.with_label_values(&[device.name()]).set(device.activity.threshold_bytes_per_second());
}

/// The spool is small and empties by itself, and a node must be able to write to others when its own disk has no room.
fn keep_free(shared: &Shared, slot: &Slot, device: &Device) {
    if let Some((total_bytes, _)) = slot.path.as_ref().and_then(|_| HostDisk::new(root(shared, slot)).space().ok()) {
        let filesystem = slot.state.read().filesystem.clone();
        device.keep_free(eviction::kept_free_bytes(&shared.config, &filesystem, total_bytes));
    }
}

/// Removes the spooled blocks of volumes that were deleted while this node had them in hand.
fn sweep_spool(shared: &Shared, spool: &Arc<Device>) {
    // Nobody is told of the spool's copies.
    spool.take_changes(usize::MAX);
    let cluster = shared.cluster();
    for copy in spool.sealed_blocks().into_iter().filter_map(|block| spool.get(block).ok().flatten()) {
        if copy.volume().is_some_and(|volume| cluster.is_deleted(volume)) && !shared.unsent.contains(copy.block()) {
            let _ = spool.remove(copy.block());
        }
    }
}

fn reopen(shared: &Arc<Shared>, slot: &Slot, contest: &mut Contest) -> bool {
    let opened = open(shared, slot, contest);
    let mut state = slot.state.write();
    let mut changed = true;
    if matches!(opened, Err(Refusal::Undecided | Refusal::Shared { .. } | Refusal::Foreign(_))) {
        // The one that was open is not what is there, so there is nothing to rest.
        let earlier = state.device.take();
        state.failure = state.failure.take().or_else(|| Some(earlier?.failure()?.to_owned()));
    }
    match &opened {
        Ok(device) if state.retired => device.close(),
        Ok(device) => {
            tracing::info!(device = device.name(), tier = %device.tier(), id = %device.id(), "opened a device");
            (state.device, state.failure, state.fault, state.settled) = (Some(device.clone()), None, None, false);
            state.configure();
        }
        Err(Refusal::Undecided) => return false,
        Err(error) => {
            state.fault = error.fault();
            changed = state.failure.replace(error.to_string()) != state.failure;
            if changed {
                tracing::error!(device = name(slot), %error, "cannot open a device");
            }
        }
    }
    drop(state);
    shared.devices.note_tried();
    if let Ok(device) = &opened {
        device.seal_orphans();
        if slot.path.is_some() {
            let news = shared.news.clone();
            device.on_change(move || news.notify_one());
            scrub::spawn(&shared.config.tuning, device);
        }
    }
    slot.state.write().settled = true;
    if changed {
        shared.news.notify_one();
    }
    opened.is_ok()
}

/// Makes the directory this node's alone, and a device of its own if it is a clone.
fn acquire(shared: &Shared, slot: &Slot, host: &HostDisk, claim: &Claim, contest: &mut Contest) -> Result<(), Refusal> {
    let (id, cluster) = (Device::inspect(host, slot.cluster)?, shared.cluster());
    let is_down = |node: &NodeId| cluster.nodes.get(node).is_some_and(|node| !node.alive);
    match contest.turn(claim, host, is_down)? {
        Standing::Undecided => return Err(Refusal::Undecided),
        Standing::Shared { node, path } => return Err(Refusal::Shared { node, path }),
        Standing::Ours if id.is_none_or(|id| shared.devices.by_id(id).is_none()) => slot.state.write().former = None,
        Standing::Ours | Standing::TakenOver => {
            tracing::info!(device = name(slot), "the disk is a clone, or was moved here, so it gets a new id");
            Device::mark(host, slot.cluster)?;
            slot.state.write().former = id;
        }
    }
    Ok(())
}

fn open(shared: &Shared, slot: &Slot, contest: &mut Contest) -> Result<Arc<Device>, Refusal> {
    let (host, tuning) = (HostDisk::new(root(shared, slot)), &shared.config.tuning);
    let (mount, order) = (host.mount()?, slot.state.read().orders.first().cloned());
    let superseded = *shared.superseded.read();
    superseded.map(|cluster| Device::unmark(&host, cluster)).transpose()?;
    let (mount_point, is_marked) = (host.mount_point()?, Device::is_marked(&host)?);
    let site = root_disk::site(&shared.config, &mount);
    if let Some(order) = order.as_ref().filter(|_| !is_marked)
        && let Some(objection) = site::objection(shared, order, &mount_point, site)?
    {
        return Err(Refusal::Missing(objection));
    }
    if mount.read_only && shared.config.is_in_pod() {
        let cure = "run `helm upgrade`, which opens what the pools name, or list it in the chart's agent.hostPaths";
        return Err(Refusal::Missing(format!("the agent may not write there: {cure}")));
    }
    if !is_marked {
        host.make_root()?;
    }
    let claim = claim(shared, slot);
    claim.as_ref().map(|claim| acquire(shared, slot, &host, claim, contest)).transpose()?;
    let Detected { tier, doubt } = match order.and_then(|order| order.spec.tier) {
        Some(tier) => Detected { tier, doubt: None },
        None => host.detect()?,
    };
    {
        let mut state = slot.state.write();
        state.warning = doubt.map(|doubt| format!("its tier is taken to be {tier}, as {doubt}: set `tier` to be sure"));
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
                answer_knocks(shared, slot);
            }
        })?;
        Device::open_claimed(disk, Settings { name: name(slot), cluster: slot.cluster, tier }, claim)
    })?;
    device.configure(slot.path.is_none().then_some(tuning.spool_size), false);
    keep_free(shared, slot, &device);
    if let Some(Err(error)) = mount_record(shared, slot).map(|record| site::remember(&record, &mount_point)) {
        tracing::warn!(device = device.name(), %error, "cannot note where the device is mounted");
    }
    Ok(device)
}

fn mount_record(shared: &Shared, slot: &Slot) -> Option<PathBuf> {
    Some(site::mount_record(&shared.config, slot.path.as_ref()?))
}

/// The device has left its pools.
pub fn forget(shared: &Shared, slot: &Slot) {
    let _ = metrics::DEVICE_UP.remove_label_values(&[name(slot)]);
    mount_record(shared, slot).map(std::fs::remove_file);
}
