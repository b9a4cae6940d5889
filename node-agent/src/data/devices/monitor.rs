//! One thread for each device, which opens it, watches it, and opens it again after a failure. A disk that hangs so
//! holds up nothing else.

use std::sync::Arc;
use std::time::Instant;

use drover_fs::UnsentBlocks;
use drover_model::{ClusterId, Tier};
use drover_proto::control::DeviceOrder;
use drover_store::disk::HostDisk;
use drover_store::{Contest, Device};

use super::backoff::Backoff;
use super::open::{OpenError, Opener, PROBE_INTERVAL};
use super::scrub;
use super::slot::Slot;
use super::table::Devices;
use crate::data::cluster::ClusterState;
use crate::data::config::Config;
use crate::data::metrics;
use crate::data::runtime::{HeartbeatTrigger, Lifecycle};

pub struct Monitors {
    opener: Opener,
    config: Arc<Config>,
    cluster: Arc<ClusterState>,
    devices: Arc<Devices>,
    lifecycle: Arc<Lifecycle>,
    heartbeat: HeartbeatTrigger,
    unsent: UnsentBlocks,
}

impl Monitors {
    pub fn new(
        config: &Arc<Config>,
        cluster: &Arc<ClusterState>,
        devices: &Arc<Devices>,
        lifecycle: &Arc<Lifecycle>,
        heartbeat: &HeartbeatTrigger,
        unsent: &UnsentBlocks,
    ) -> Arc<Self> {
        Arc::new(Self {
            opener: Opener::new(config, cluster, devices),
            config: config.clone(),
            cluster: cluster.clone(),
            devices: devices.clone(),
            lifecycle: lifecycle.clone(),
            heartbeat: heartbeat.clone(),
            unsent: unsent.clone(),
        })
    }

    /// Opens and closes devices to match `orders`, in the background.
    pub fn reconcile(self: &Arc<Self>, cluster: ClusterId, orders: &[DeviceOrder]) {
        self.devices.note_served_another(|| self.opener.has_served_another(cluster));
        self.devices.reconcile(
            cluster,
            orders,
            &self.lifecycle,
            |slot| self.spawn(slot),
            |slot| self.opener.forget(slot),
        );
    }

    fn spawn(self: &Arc<Self>, slot: &Arc<Slot>) {
        let (this, slot) = (self.clone(), slot.clone());
        if let Err(error) = std::thread::Builder::new().name("device".into()).spawn(move || this.run(&slot)) {
            self.lifecycle.fail(format!("cannot start a thread for a device: {error}"));
        }
    }

    fn run(&self, slot: &Slot) {
        let mut backoff = Backoff::default();
        let contest = &mut Contest::default();
        while !slot.state.read().retired {
            let device = slot.state.read().device.clone();
            device.iter().filter(|device| device.failure().is_some()).for_each(|device| device.close_files());
            self.opener.answer_knocks(slot);
            match device {
                Some(device) if device.failure().is_none() => self.watch(slot, &device, contest),
                Some(device) if Device::is_marked(&HostDisk::new(self.opener.root(slot))).unwrap_or(true) => {
                    if backoff.is_due(Instant::now()) && device.has_no_calls() {
                        backoff.handle_tried();
                        self.reopen(slot, contest);
                    }
                }
                _ => {
                    // Whatever is there next is another disk, or this one mounted again.
                    backoff.end_delay(Instant::now());
                    if self.reopen(slot, contest) {
                        backoff = Backoff::default();
                    }
                }
            }
            std::thread::sleep(PROBE_INTERVAL);
        }
        remove_series(slot);
        let device = slot.state.read().device.clone();
        device.inspect(|device| device.close_files());
    }

    fn watch(&self, slot: &Slot, device: &Arc<Device>, contest: &mut Contest) {
        let wanted_tier = slot.state.read().orders.first().and_then(|order| order.spec.tier);
        // A disk and its clone may have been opened at the same moment.
        let has_twin = self.devices.by_id(device.id()).is_some_and(|other| !Arc::ptr_eq(&other, device));
        if has_twin || wanted_tier.is_some_and(|tier| tier != device.tier()) {
            device.close();
            device.close_files();
            remove_series(slot);
            self.reopen(slot, contest);
            return;
        }
        let had_room = device.space().free_bytes > 0;
        device.probe();
        device.seal_orphans();
        self.opener.keep_free(slot, device);
        if slot.path.is_none() {
            return self.purge_spool(device);
        }
        let space = device.space();
        if had_room != (space.free_bytes > 0) {
            self.heartbeat.fire();
        }
        for (kind, bytes) in
            [("capacity", space.capacity_bytes), ("used", space.used_bytes), ("free", space.free_bytes)]
        {
            metrics::DEVICE_BYTES.with_label_values(&[device.name(), device.tier().as_str(), kind]).set(bytes as i64);
        }
        metrics::THRESHOLD.with_label_values(&[device.name()]).set(device.activity.threshold_bytes_per_second());
    }

    /// Removes the spooled blocks that no writer will: those of volumes that were deleted while this node had them in
    /// hand, and those whose header is too damaged to name a volume.
    fn purge_spool(&self, spool: &Arc<Device>) {
        // Nobody is told of the spool's copies.
        spool.take_changes(usize::MAX);
        let cluster = self.cluster.view();
        for copy in spool.sealed_blocks().into_iter().filter_map(|block| spool.get(block).ok().flatten()) {
            if copy.volume().is_none_or(|volume| cluster.is_deleted(volume)) && !self.unsent.contains(copy.block()) {
                let _ = spool.remove(copy.block());
            }
        }
    }

    fn reopen(&self, slot: &Slot, contest: &mut Contest) -> bool {
        let opened = self.opener.open(slot, contest);
        let mut state = slot.state.write();
        let mut changed = true;
        if matches!(opened, Err(OpenError::Undecided | OpenError::Shared { .. } | OpenError::Foreign(_))) {
            // The one that was open is not what is there, so there is nothing to back off from.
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
            Err(OpenError::Undecided) => return false,
            Err(error) => {
                state.fault = error.fault();
                changed = state.failure.replace(error.to_string()) != state.failure;
                if changed {
                    tracing::error!(device = slot.name(), %error, "cannot open a device");
                }
            }
        }
        drop(state);
        self.devices.note_tried();
        if let Ok(device) = &opened {
            device.seal_orphans();
            if slot.path.is_some() {
                let heartbeat = self.heartbeat.clone();
                device.on_change(move || heartbeat.fire());
                scrub::spawn(&self.config.tuning, device);
            }
        }
        slot.state.write().settled = true;
        if changed {
            self.heartbeat.fire();
        }
        opened.is_ok()
    }
}

fn remove_series(slot: &Slot) {
    let _ = metrics::THRESHOLD.remove_label_values(&[slot.name()]);
    for tier in [Tier::Memory, Tier::Ssd, Tier::Hdd] {
        let remove = |kind| metrics::DEVICE_BYTES.remove_label_values(&[&slot.name(), tier.as_str(), kind]);
        let _ = ["capacity", "used", "free"].map(remove);
    }
}
