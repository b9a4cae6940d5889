//! One thread for each device, which opens it, watches it, and opens it again after a failure. A disk that hangs so
//! holds up nothing else.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::Tier;
use drover_store::disk::{Disk, HostDisk, SeekingDisk};
use drover_store::{Device, Settings, StoreError};

use super::devices::Slot;
use super::{Shared, metrics, scrub};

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

fn root(shared: &Shared, slot: &Slot) -> PathBuf {
    let config = &shared.config;
    match &slot.path {
        None => config.state_dir.join("spool").join(slot.cluster.to_string()),
        Some(path) => match path.strip_prefix("/") {
            Ok(below) => config.host_root.join(below),
            Err(_) => config.state_dir.parent().unwrap_or(Path::new("")).join(path),
        },
    }
}

pub fn name(slot: &Slot) -> String {
    slot.path.as_ref().map_or("spool".into(), |path| path.to_string_lossy().into_owned())
}

fn tend(shared: &Arc<Shared>, slot: &Slot) {
    let (mut rest, mut resting_until) = (FIRST_REST, None);
    while !slot.state.read().retired {
        let device = slot.state.read().device.clone();
        device.iter().filter(|device| device.failure().is_some()).for_each(|device| device.close_files());
        match device {
            Some(device) if device.failure().is_none() => watch(shared, slot, &device),
            Some(device) if Device::is_marked(&HostDisk::new(root(shared, slot))).unwrap_or(true) => {
                let has_rested = Instant::now() >= *resting_until.get_or_insert_with(|| Instant::now() + rest);
                if has_rested && device.has_no_calls() {
                    (rest, resting_until) = ((rest * 2).min(LONGEST_REST), None);
                    reopen(shared, slot);
                }
            }
            _ => {
                // Whatever is there next is another disk, or this one mounted again.
                resting_until = Some(Instant::now());
                if reopen(shared, slot) {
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

fn watch(shared: &Arc<Shared>, slot: &Slot, device: &Arc<Device>) {
    let wanted_tier = slot.state.read().orders.first().and_then(|order| order.spec.tier);
    if wanted_tier.is_some_and(|tier| tier != device.tier()) {
        device.close();
        device.close_files();
        remove_series(slot);
        reopen(shared, slot);
        return;
    }
    let had_room = device.space().free_bytes > 0;
    device.probe();
    device.seal_orphans();
    if slot.path.is_none() {
        return sweep_spool(shared, device);
    }
    let space = device.space();
    if had_room != (space.free_bytes > 0) {
        shared.news.notify_one();
    }
    for (kind, bytes) in [("capacity", space.capacity_bytes), ("used", space.used_bytes), ("free", space.free_bytes)] {
        metrics::DEVICE_BYTES.with_label_values(&[device.name(), device.tier().as_str(), kind]).set(bytes as i64);
    }
    metrics::THRESHOLD.with_label_values(&[device.name()]).set(device.activity.threshold_bytes_per_second());
}

/// Removes the spooled blocks of volumes that were deleted while this node had them in hand.
fn sweep_spool(shared: &Shared, spool: &Arc<Device>) {
    // Nobody is told of the spool's copies.
    spool.take_changes(usize::MAX);
    let cluster = shared.cluster();
    for copy in spool.sealed_blocks().into_iter().filter_map(|block| spool.get(block).ok().flatten()) {
        if copy.volume().is_some_and(|volume| cluster.volume(volume).is_none()) {
            let _ = spool.remove(copy.block());
        }
    }
}

fn reopen(shared: &Arc<Shared>, slot: &Slot) -> bool {
    let opened = open(shared, slot);
    let mut state = slot.state.write();
    let mut changed = true;
    match &opened {
        Ok(device) if state.retired => device.close(),
        Ok(device) => {
            tracing::info!(device = device.name(), tier = %device.tier(), id = %device.id(), "opened a device");
            (state.device, state.failure, state.settled) = (Some(device.clone()), None, false);
            state.configure();
        }
        Err(error @ StoreError::ForeignCluster { .. }) => {
            let cure = "restore that catalog, or empty the directory to give up its data";
            shared.fail(format!("cannot use {}: {error}; {cure}", root(shared, slot).display()));
            return false;
        }
        Err(error) => {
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

fn open(shared: &Shared, slot: &Slot) -> Result<Arc<Device>, StoreError> {
    let (host, tuning) = (HostDisk::new(root(shared, slot)), &shared.config.tuning);
    let mount_point = host.mount_point()?;
    let record = mount_record(shared, slot);
    if !Device::is_marked(&host)? {
        // A directory that was once on a disk of its own is not made anew on the disk below.
        let before = record.as_ref().and_then(|record| std::fs::read(record).ok()).map(OsString::from_vec);
        if let Some(before) = before.map(PathBuf::from).filter(|at| *at != mount_point && at.starts_with(&mount_point))
        {
            let cure = "mount it, or take the device out of the pool and put it back";
            return Err(StoreError::Invalid(format!("nothing is mounted at {} any more: {cure}", before.display())));
        }
        host.make_root()?;
    }
    let spec_tier = slot.state.read().orders.first().and_then(|order| order.spec.tier);
    let tier = spec_tier.map_or_else(|| host.detect_tier(), Ok)?;
    let disk: Box<dyn Disk> = match tuning.model_hdd.filter(|_| tier == Tier::Hdd) {
        Some(model) => Box::new(SeekingDisk::new(host, model)),
        None => Box::new(host),
    };
    // Opening a directory that is open under another name would take its open blocks for orphans.
    if let Some(twin) = Device::id_of(&*disk)?.and_then(|id| shared.devices.by_id(id)) {
        return Err(StoreError::Invalid(format!("it is the same directory as {}, or a copy of it", twin.name())));
    }
    let device = Device::open(disk, Settings { name: name(slot), cluster: slot.cluster, tier })?;
    device.configure(slot.path.is_none().then_some(tuning.spool_size), false);
    if let Some(Err(error)) = record.map(|record| remember(&record, &mount_point)) {
        tracing::warn!(device = device.name(), %error, "cannot note where the device is mounted");
    }
    Ok(device)
}

/// The file that keeps the mount point of a device's filesystem.
fn mount_record(shared: &Shared, slot: &Slot) -> Option<PathBuf> {
    let name = drover_store::piece::sum(slot.path.as_ref()?.as_os_str().as_bytes());
    Some(shared.config.state_dir.join("mount-points-v1").join(format!("{name:08x}")))
}

fn remember(record: &Path, mount_point: &Path) -> io::Result<()> {
    let bytes = mount_point.as_os_str().as_bytes();
    if std::fs::read(record).is_ok_and(|known| known == bytes) {
        return Ok(());
    }
    let dir = record.parent().unwrap_or(record);
    std::fs::create_dir_all(dir)?;
    std::fs::write(record, bytes)?;
    [record, dir].into_iter().try_for_each(|path| std::fs::File::open(path)?.sync_all())
}

/// The device has left its pools.
pub fn forget(shared: &Shared, slot: &Slot) {
    let _ = metrics::DEVICE_UP.remove_label_values(&[name(slot)]);
    mount_record(shared, slot).map(std::fs::remove_file);
}
