//! Nodes and their devices, as their agents last reported them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use drover_model::{NodeId, Outlook, Tier, VolumeId};
use drover_policy::space::reserve_bytes;
use drover_proto::control::{DeviceReport, Fault, MAX_OPEN_ORDERS, Machine, Purpose};
use rustc_hash::FxHashMap;

use super::Cluster;
use super::caches::NodeCache;
use super::index::{DeviceIx, NodeIx};
use super::membership::{Membership, Slot};
use super::open_orders::OpenOrder;

const MAX_PULLS: usize = MAX_OPEN_ORDERS / 2;
const MAX_PULLS_OF_VOLUME: usize = 128;
const MAX_OPTIONAL_PULLS: usize = 32;
const LAST_COPY_RESERVE: usize = 128;

/// How far a node is with telling this run of all its copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Wanted,
    Running,
    Done,
}

pub struct Node {
    pub id: NodeId,
    pub incarnation: Option<u64>,
    pub sequence: u64,
    pub revision: u16,
    pub duplicates: Vec<Duplicate>,
    /// When its machine took the name over from another.
    pub succeeded: Duration,
    /// The version of the view when it was last sent a first page.
    pub paged_from: u64,
    pub report: Report,
    /// Counts full reports. A copy that the last one did not restate is gone.
    pub epoch: u32,
    pub heard: Duration,
    /// When it was last heard from with its report done.
    pub accounted: Duration,
    /// The last heartbeat, in the order of all, after which its copies were known and no order of another run was open.
    pub vouched: u64,
    pub up: bool,
    /// It has been unaccounted for longer than the grace period.
    pub lost: bool,
    /// When a device of its last stopped taking copies.
    pub unassigned: Duration,
    /// When one last failed, went away or was replaced.
    pub disk_went: Duration,
    pub devices: Vec<DeviceIx>,
    /// One of them is new to the membership, so data is to be spread onto it once its report is done.
    pub has_new_device: bool,
    pub orders: BTreeMap<u64, OpenOrder>,
    pub pulls: FxHashMap<VolumeId, usize>,
    pub drops: usize,
    pub checks: usize,
    /// Orders in its hand that this run did not give.
    pub foreign_orders: usize,
    pub sole_copies: u64,
    pub lifecycle: Lifecycle,
    pub cache: NodeCache,
}

impl Node {
    fn new(id: NodeId, now: Duration) -> Self {
        Self {
            id,
            incarnation: None,
            sequence: 0,
            revision: 0,
            duplicates: Vec::new(),
            succeeded: now,
            paged_from: 0,
            report: Report::Wanted,
            epoch: 0,
            heard: now,
            accounted: now,
            vouched: 0,
            // Until it has had time to report, so that a new operator does not stop every writer.
            up: true,
            lost: false,
            unassigned: now,
            disk_went: now,
            devices: Vec::new(),
            has_new_device: false,
            orders: BTreeMap::new(),
            pulls: FxHashMap::default(),
            drops: 0,
            checks: 0,
            foreign_orders: 0,
            sole_copies: 0,
            lifecycle: Lifecycle::default(),
            cache: NodeCache::default(),
        }
    }

    pub fn is_reporting(&self) -> bool {
        self.up && self.report == Report::Done
    }
}

/// Where a device stands in its pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Assignment {
    /// Its pool's place among the membership's, if it takes new copies.
    pub pool: Option<u32>,
    pub domain: u32,
    /// It takes only copies that do not count.
    pub caches: bool,
    /// Its node's [`Lifecycle::turn`].
    pub turn: u32,
}

pub struct Device {
    pub node: NodeIx,
    pub report: DeviceReport,
    /// Its node still reports it. A wiped device comes back as another.
    pub present: bool,
    pub attached: Duration,
    /// A device of another node that may be the same directory, and counts in its place.
    pub alias: Option<DeviceIx>,
    pub assignment: Assignment,
    pub copies: u64,
    pub copy_bytes: u64,
    pub orders: u64,
    pub incoming_bytes: u64,
}

impl Device {
    pub fn works(&self) -> bool {
        self.present && self.report.failure.is_none() && self.alias.is_none()
    }

    pub fn fault(&self) -> Option<Fault> {
        self.report.fault.or(self.alias.map(|_| Fault::Shared))
    }

    pub fn tier(&self) -> Tier {
        self.report.tier
    }

    /// Whether a copy on it can count toward a policy.
    pub fn protects(&self) -> bool {
        self.tier().is_durable() && !self.assignment.caches
    }

    /// What Drover can have of it, as others may use the same filesystem.
    pub fn size_bytes(&self) -> u64 {
        self.report.used_bytes.saturating_add(self.report.free_bytes)
    }

    pub fn room_bytes(&self) -> u64 {
        self.report.free_bytes.saturating_sub(self.incoming_bytes)
    }

    /// From 0 to 1, with the copies that are on their way.
    pub fn fill(&self) -> f64 {
        1.0 - self.room_bytes() as f64 / self.size_bytes().max(1) as f64
    }

    /// With its reserve.
    pub fn whole_bytes(&self) -> u64 {
        self.size_bytes().saturating_add(self.report.reserve_bytes)
    }

    pub fn whole_room_bytes(&self) -> u64 {
        self.report.free_bytes.saturating_add(self.report.reserve_bytes).saturating_sub(self.incoming_bytes)
    }

    /// For copies that a policy asks for, which may take half of the reserve.
    pub fn repair_room_bytes(&self) -> u64 {
        self.whole_room_bytes().saturating_sub(reserve_bytes(self.whole_bytes()) / 2).max(self.room_bytes())
    }
}

#[derive(Default)]
pub struct Fleet {
    pub nodes: Vec<Node>,
    pub devices: Vec<Device>,
    pub by_name: BTreeMap<NodeId, NodeIx>,
    pub domains: FxHashMap<String, u32>,
    /// Every member has reported since this run began, or has had its grace period.
    pub settled: bool,
    /// Likewise, or space is short and every member that is up has reported. Freeing it rests on the catalog's word.
    pub surveyed: bool,
    pub bootstrapping: bool,
    pub calm_from: Duration,
}

macro_rules! index {
    ($index:ty, $field:ident, $item:ty) => {
        impl Index<$index> for Fleet {
            type Output = $item;

            fn index(&self, index: $index) -> &$item {
                &self.$field[index.0 as usize]
            }
        }

        impl IndexMut<$index> for Fleet {
            fn index_mut(&mut self, index: $index) -> &mut $item {
                &mut self.$field[index.0 as usize]
            }
        }
    };
}

index!(NodeIx, nodes, Node);
index!(DeviceIx, devices, Device);

/// Puts `item` in the place given, or else at the end.
fn store<T>(items: &mut Vec<T>, vacant: Option<usize>, item: T) -> u32 {
    match vacant {
        Some(at) => items[at] = item,
        None => items.push(item),
    }
    vacant.unwrap_or(items.len() - 1) as u32
}

impl Fleet {
    pub fn remembered(membership: &Membership) -> Self {
        let nodes = membership.members.keys().map(|id| Node::new(id.clone(), Duration::ZERO)).collect();
        let by_name = membership.members.keys().cloned().zip((0..).map(NodeIx)).collect();
        Self { nodes, by_name, bootstrapping: membership.members.is_empty(), ..Self::default() }
    }

    pub fn holder(&self, device: DeviceIx) -> &Node {
        &self[self[device].node]
    }

    pub fn named(&self, id: &NodeId) -> Option<&Node> {
        self.by_name.get(id).map(|&index| &self[index])
    }

    pub fn enrol(&mut self, id: &NodeId, now: Duration) -> NodeIx {
        if let Some(&index) = self.by_name.get(id) {
            return index;
        }
        let is_vacant = |at: usize, node: &Node| {
            let index = NodeIx(at as u32);
            node.lost
                && node.sole_copies == 0
                && self.by_name.get(&node.id) != Some(&index)
                && self.devices.iter().all(|device| device.node != index || device.copies == 0)
        };
        let vacant = self.nodes.iter().enumerate().position(|(at, node)| is_vacant(at, node));
        let index = NodeIx(store(&mut self.nodes, vacant, Node::new(id.clone(), now)));
        self.by_name.insert(id.clone(), index);
        index
    }

    pub fn forget(&mut self, index: NodeIx) {
        for device in std::mem::take(&mut self[index].devices) {
            self[device].present = false;
        }
        self.by_name.remove(&self.nodes[index.0 as usize].id);
    }

    /// A device that was away gets its old place back, as orders for it may still be open.
    pub fn attach(&mut self, node: NodeIx, report: DeviceReport, now: Duration) -> DeviceIx {
        let known = self.devices.iter().position(|device| device.node == node && device.report.id == report.id);
        if let Some(at) = known {
            (self.devices[at].report, self.devices[at].present) = (report, true);
            return DeviceIx(at as u32);
        }
        let vacant = self.devices.iter().position(|device| !device.present && device.copies + device.orders == 0);
        let device = Device {
            node,
            report,
            present: true,
            attached: now,
            alias: None,
            assignment: Assignment::default(),
            copies: 0,
            copy_bytes: 0,
            orders: 0,
            incoming_bytes: 0,
        };
        DeviceIx(store(&mut self.devices, vacant, device))
    }

    /// Gives each device its assignment, and says whether one that has copies got another.
    pub fn assign(&mut self, membership: &Membership, now: Duration) -> bool {
        let mut changed = false;
        for device in self.devices.iter_mut().filter(|device| device.present) {
            let node = &mut self.nodes[device.node.0 as usize];
            let Some(member) = membership.members.get(&node.id) else { continue };
            let mut assignment = Assignment { pool: None, turn: node.lifecycle.turn, ..device.assignment };
            if let Some(slot) = member.slots.iter().find(|slot| slot.spec.path == device.report.path) {
                let next = self.domains.len() as u32;
                assignment.domain = *self.domains.entry(slot.domain.clone()).or_insert(next);
                assignment.caches = slot.caches;
                assignment.pool = membership.pool_index(&slot.pool).filter(|_| !member.draining && !slot.removed);
            }
            if assignment.pool.is_none() && device.assignment.pool.is_some() {
                node.unassigned = now;
            }
            changed |= assignment != device.assignment && device.copies > 0;
            device.assignment = assignment;
        }
        changed
    }
}

/// A machine that is being refused.
pub struct Duplicate {
    pub(super) machine: Option<Machine>,
    pub(super) since: Duration,
    pub(super) heard: Duration,
    pub address: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Lifecycle {
    /// As its taints say, but `Leaving` under a cordon that is taken for a departure.
    pub outlook: Outlook,
    /// When it began to be one that may go, or last went down or came back.
    pub since: Duration,
    /// Zero unless its data moves. Where too few nodes are left, those with the first turns still take copies.
    pub turn: u32,
    /// Its Node no longer exists.
    pub deleted: bool,
    /// An administrator is emptying it.
    pub(super) draining: bool,
}

impl Lifecycle {
    pub fn stays(&self) -> bool {
        !self.outlook.may_go() && !self.draining && !self.deleted
    }
}

impl Cluster {
    pub fn has_room_for_pull(&self, node: NodeIx, volume: VolumeId, purpose: Purpose) -> bool {
        let node = &self.fleet[node];
        let (all, of_volume) =
            (node.orders.len() - node.drops - node.checks, node.pulls.get(&volume).copied().unwrap_or(0));
        match purpose {
            Purpose::LastCopy => all < MAX_PULLS + LAST_COPY_RESERVE && of_volume < 2 * MAX_PULLS_OF_VOLUME,
            Purpose::Repair | Purpose::Replicate => all < MAX_PULLS && of_volume < MAX_PULLS_OF_VOLUME,
            Purpose::Move | Purpose::Extra => all < MAX_OPTIONAL_PULLS,
        }
    }

    pub fn device_in(&self, node: &Node, slot: &Slot) -> Option<&Device> {
        node.devices.iter().map(|&device| &self.fleet[device]).find(|device| device.report.path == slot.spec.path)
    }

    /// The devices of a pool that take counted copies.
    pub fn open_devices(&self, pool: &str) -> impl Iterator<Item = &Device> {
        let pool = self.membership.pool_index(pool);
        let assigned = self.fleet.devices.iter().filter(move |device| pool.is_some() && device.assignment.pool == pool);
        assigned.filter(|device| device.works() && !device.assignment.caches)
    }

    /// Nodes with devices whose copies are not known, or cannot be read.
    pub fn silent_nodes(&self) -> Vec<NodeId> {
        let silent = |id: &NodeId| self.fleet.named(id).is_some_and(|node| !node.is_reporting());
        let holders = self.membership.members.iter().filter(|(_, member)| member.holds_data());
        holders.map(|(id, _)| id).filter(|id| silent(id)).cloned().collect()
    }
}
