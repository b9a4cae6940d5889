//! The node's devices and its spool: which there are, which hold a block, and which takes the next.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use drover_model::{BlockId, ClusterId, DeviceId, Policy, Tier};
use drover_proto::control::{DeviceOrder, DeviceReport, Fault};
use drover_store::{BlockCopy, Device, OpenCopy, StoreError};
use parking_lot::{Condvar, Mutex, RwLock};

use super::slot::{Role, Slot, SlotState};
use crate::data::metrics;
use crate::data::runtime::Lifecycle;

/// How long a call waits for the first view and the devices, before it says to try again.
pub const START_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Devices {
    slots: RwLock<Vec<Arc<Slot>>>,
    /// Each device of the first view has been tried.
    started: AtomicBool,
    starting: (Mutex<()>, Condvar),
    /// Known from the first view on.
    served_another: OnceLock<bool>,
    /// Keeps apart the stand-in ids of devices that never opened, as many nodes have the same paths.
    id_seed: OnceLock<u64>,
}

impl Devices {
    /// Only the first call is answered.
    pub(super) fn note_served_another(&self, has_served: impl FnOnce() -> bool) {
        self.served_another.get_or_init(has_served);
    }

    /// Adds and retires slots to match `orders`. `monitor` is called for each slot that no thread holds.
    pub(super) fn reconcile(
        &self,
        cluster: ClusterId,
        orders: &[DeviceOrder],
        lifecycle: &Lifecycle,
        monitor: impl Fn(&Arc<Slot>),
        forget: impl Fn(&Slot),
    ) {
        let mut slots = self.slots.write();
        for path in orders.iter().map(|order| Some(order.spec.path.clone())).chain([None]) {
            if !slots.iter().any(|slot| slot.path == path) && !lifecycle.is_stopped() {
                slots.push(Arc::new(Slot { path, cluster, state: RwLock::default() }));
            }
        }
        slots.retain(|slot| {
            let mut state = slot.state.write();
            state.orders = orders.iter().filter(|o| Some(&o.spec.path) == slot.path.as_ref()).cloned().collect();
            state.configure();
            if state.orders.is_empty() && slot.path.is_some() {
                state.retire();
                forget(slot);
            } else if Arc::strong_count(slot) == 1 {
                monitor(slot);
            }
            !state.retired
        });
    }

    pub fn close(&self) {
        self.slots.read().iter().for_each(|slot| slot.state.write().retire());
    }

    /// Whether a view has come, of a cluster that is this node's. A node that has served another goes by its devices:
    /// if they are all that one's, its catalog was lost.
    pub fn are_of_cluster(&self) -> bool {
        let is_foreign = |slot: &Arc<Slot>| slot.state.read().fault == Some(Fault::Foreign);
        self.served_another.get().is_some_and(|served| {
            !served
                || !self.in_use().is_empty()
                || (self.started.load(Ordering::Acquire) && !self.slots.read().iter().any(is_foreign))
        })
    }

    /// A slot has tried to open its device.
    pub(super) fn note_tried(&self) {
        if self.slots.read().iter().all(|slot| slot.state.read().is_tried()) {
            let _waiters = self.starting.0.lock();
            self.started.store(true, Ordering::Release);
            self.starting.1.notify_all();
        }
    }

    /// Until this is true, that no device has a block says nothing.
    pub fn wait_started(&self, longest: Duration) -> bool {
        let started = || self.started.load(Ordering::Acquire);
        started() || {
            self.starting.1.wait_while_for(&mut self.starting.0.lock(), |()| !started(), longest);
            started()
        }
    }

    fn select(&self, wanted: impl Fn(&Slot, &SlotState, &Device) -> bool) -> Vec<Arc<Device>> {
        let pick = |slot: &Arc<Slot>| {
            let state = slot.state.read();
            state.in_use().filter(|device| wanted(slot, &state, device)).cloned()
        };
        self.slots.read().iter().filter_map(pick).collect()
    }

    /// Without the spool.
    pub fn in_use(&self) -> Vec<Arc<Device>> {
        self.select(|slot, _, _| slot.path.is_some())
    }

    /// Fails the devices that have hung for `seconds`, unless that is zero, and says in the metrics which are in use.
    /// To be called every second. A device's own thread cannot do it, as that may hang too.
    pub fn check(&self, seconds: u32) {
        self.select(|_, _, _| seconds > 0).iter().for_each(|device| device.fail_if_hung(seconds));
        for slot in self.slots.read().iter() {
            let state = slot.state.read();
            if state.is_tried() {
                metrics::DEVICE_UP.with_label_values(&[slot.name()]).set(state.in_use().is_some().into());
            }
        }
    }

    /// As the pools name them, each with whether it is in use.
    pub fn paths(&self) -> Vec<(PathBuf, bool)> {
        let path = |slot: &Arc<Slot>| Some((slot.path.clone()?, slot.state.read().in_use().is_some()));
        self.slots.read().iter().filter_map(path).collect()
    }

    /// Whether a device is out of use, and may yet come back with its copies.
    pub fn lacks_one(&self) -> bool {
        self.paths().iter().any(|(_, in_use)| !in_use)
    }

    /// The devices on which pieces of a volume with this policy are cached: those of its pool, or else the spool.
    pub fn cache_homes(&self, policy: &Policy) -> Vec<Arc<Device>> {
        let suits = |tier: Tier| tier.is_durable() && policy.tiers.contains(&tier);
        let homes = self.select(|_, state, device| state.takes(&policy.pool, Role::Cached) && suits(device.tier()));
        if homes.is_empty() { self.spool().into_iter().collect() } else { homes }
    }

    pub fn is_draining(&self, device: &Device) -> bool {
        self.select(|_, state, other| std::ptr::eq(other, device) && state.orders.iter().any(|it| !it.draining))
            .is_empty()
    }

    pub fn by_id(&self, id: DeviceId) -> Option<Arc<Device>> {
        self.select(|slot, _, device| slot.path.is_some() && device.id() == id).pop()
    }

    pub fn spool(&self) -> Option<Arc<Device>> {
        self.select(|slot, _, _| slot.path.is_none()).pop()
    }

    /// Whether a copy on `device` is one of those that `pool` must have.
    pub fn counts(&self, device: &Device, pool: &str) -> bool {
        let member = |state: &SlotState| state.orders.iter().any(|order| order.pool == pool);
        let found = self.select(|_, state, other| std::ptr::eq(other, device) && member(state));
        device.tier().is_durable() && !found.is_empty()
    }

    /// The devices that have some of `block`, the spool included. It does no I/O.
    pub fn holding(&self, block: BlockId) -> Vec<Arc<Device>> {
        self.select(|_, _, device| device.has(block))
    }

    /// This node's copies of `block`: those that are not damaged first, and the faster tiers first.
    pub fn copies(&self, block: BlockId) -> Vec<BlockCopy> {
        let mut holding = self.holding(block);
        holding.sort_by_cached_key(|device| (device.is_damaged(block), device.tier()));
        let open = |device: &Arc<Device>| {
            let log = |error: &StoreError| tracing::warn!(device = device.name(), %block, %error, "cannot open a copy");
            device.get(block).inspect_err(log).ok().flatten()
        };
        holding.iter().filter_map(open).collect()
    }

    /// Calls `open` on the devices of `pool` until one takes `block`: one that has some of it already, else by the
    /// order of `tiers`, and within a tier the least busy and the emptiest.
    pub fn place(
        &self,
        block: BlockId,
        (pool, role): (&str, Role),
        tiers: &[Tier],
        open: impl Fn(&Arc<Device>) -> Result<OpenCopy, StoreError>,
    ) -> Result<OpenCopy, StoreError> {
        let mut devices = self.select(|_, state, d| tiers.contains(&d.tier()) && state.takes(pool, role));
        devices.sort_by_cached_key(|device| {
            let (space, tier) = (device.space(), tiers.iter().position(|&tier| tier == device.tier()));
            let free_share = (u128::from(space.free_bytes) << 32) / u128::from(space.capacity_bytes.max(1));
            (!device.has(block), tier, device.open_blocks(), Reverse(free_share))
        });
        let mut failure = StoreError::Failed(format!("the node has no device in use for pool {pool:?}"));
        for device in &devices {
            match open(device) {
                Ok(copy) => return Ok(copy),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// A report of each device; the devices whose copies count; and whether those are all that there will be.
    pub fn survey(&self) -> (Vec<DeviceReport>, Vec<Arc<Device>>, bool) {
        let (mut reports, mut counted, mut whole) = (Vec::new(), Vec::new(), true);
        for slot in self.slots.read().iter() {
            let (Some(path), state) = (slot.path.clone(), slot.state.read()) else { continue };
            if !state.settled {
                whole = false;
                continue;
            }
            let device = state.device.as_ref();
            let space = state.in_use().map(|device| device.space()).unwrap_or_default();
            let spec_tier = state.orders.first().and_then(|order| order.spec.tier);
            counted.extend(state.in_use().cloned());
            reports.push(DeviceReport {
                id: device.map_or(DeviceId(rustc_hash::FxBuildHasher.hash_one((self.id_seed(), &path))), |d| d.id()),
                path,
                tier: device.map(|device| device.tier()).or(spec_tier).unwrap_or(Tier::Ssd),
                capacity_bytes: space.capacity_bytes,
                used_bytes: space.used_bytes,
                free_bytes: space.free_bytes,
                reserve_bytes: space.reserve_bytes,
                backups: Some(state.in_use().map(|device| device.backup_names()).unwrap_or_default()),
                failure: state.failure.clone().or_else(|| Some(device?.failure()?.to_owned())),
                fault: state.fault,
                claimed: true,
                former: state.former,
                site: state.site,
                warning: state.warning.clone().filter(|_| spec_tier.is_none()),
            });
        }
        (reports, counted, whole)
    }

    fn id_seed(&self) -> u64 {
        *self.id_seed.get_or_init(drover_store::unique_number)
    }
}
