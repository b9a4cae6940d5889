//! Nodes and their devices, as their agents last reported them.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::time::Duration;

use drover_model::{BlockId, NodeId, Tier, VolumeId};
use drover_proto::control::{DeviceReport, Fault};
use rustc_hash::FxHashMap;

use crate::departures::Lifecycle;
use crate::machines::Duplicate;
use crate::orders::OpenOrder;
use crate::{Member, Membership, Planner};

/// After a node returns, repair holds still for this long: if the fault was ours, the others are about to as well.
const RETURN_CALM: Duration = Duration::from_secs(3);
const RETIRE_INTERVAL: Duration = Duration::from_secs(1);
/// In a new cluster, nodes that a pool selects count as members for this long before their agents first report.
const BOOTSTRAP: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeIx(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceIx(pub u32);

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
    /// Blocks that it has read from other nodes, and could keep with no transfer.
    pub offers: Vec<(BlockId, DeviceIx)>,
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
            offers: Vec::new(),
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
    retire_at: Duration,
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

impl Membership {
    pub(crate) fn pool_index(&self, name: &str) -> Option<u32> {
        self.pools.keys().position(|pool| pool == name).map(|at| at as u32)
    }
}

impl Planner {
    /// Finds the devices that may be another's directory. Agents settle that among themselves, but for an older one,
    /// which claims nothing, and one that has been down since its directory was taken over.
    pub(crate) fn find_aliases(&mut self) {
        let fleet = &self.fleet;
        let open = (0..).map(DeviceIx).zip(&fleet.devices).filter(|(_, it)| it.present && it.report.failure.is_none());
        let rank = |device: &Device| (!device.report.claimed, &fleet[device.node].id);
        let (mut first, mut successors) = (FxHashMap::default(), FxHashMap::default());
        for (index, device) in open.clone() {
            let best = first.entry(device.report.id).or_insert(index);
            *best = std::cmp::min_by_key(*best, index, |&index| rank(&fleet[index]));
            successors.extend(device.report.former.map(|former| (former, index)));
        }
        let mut aliases = vec![None; fleet.devices.len()];
        for (index, device) in open {
            let (id, node) = (&device.report.id, &fleet[device.node]);
            let successor =
                successors.get(id).filter(|&&successor| !node.up && node.heard <= fleet[successor].attached);
            aliases[index.0 as usize] =
                successor.or(first.get(id).filter(|&&it| it != index && !device.report.claimed)).copied();
        }
        for (device, alias) in self.fleet.devices.iter_mut().zip(aliases) {
            if std::mem::replace(&mut device.alias, alias) != alias {
                self.repairs.rescan();
                self.views.renew();
            }
        }
    }

    /// Notices what the passing of time has changed.
    pub(crate) fn watch_nodes(&mut self) {
        let (now, timeout) = (self.now, self.settings.node_timeout);
        let grace = self.settings.repair_grace.max(timeout);
        let (mut awaited, mut awaited_up, mut changed) = (false, false, Vec::new());
        for &index in self.fleet.by_name.values() {
            let node = &mut self.fleet.nodes[index.0 as usize];
            let up = now < node.heard + timeout;
            // One that was deleted is not waited for.
            let lost = now >= node.accounted + grace || (!up && node.lifecycle.deleted);
            if (up, lost) != (node.up, node.lost) {
                if node.lost && up && !node.up {
                    self.fleet.calm_from = now + RETURN_CALM;
                }
                if up != node.up {
                    node.lifecycle.since = now;
                }
                (node.up, node.lost) = (up, lost);
                self.repairs.rescan();
                self.views.due = true;
                changed.push(index);
            }
            let holds = || self.membership.members.get(&node.id).is_some_and(Member::holds_data);
            let is_awaited = !self.fleet.settled && !lost && node.report != Report::Done && holds();
            (awaited, awaited_up) = (awaited || is_awaited, awaited_up || (is_awaited && up));
        }
        if !changed.is_empty() {
            self.find_aliases();
        }
        changed.into_iter().for_each(|index| self.withdraw_compactions_if_down(index));
        let holds_up_freeing = if self.space.is_short() { awaited_up } else { awaited };
        if !self.fleet.surveyed && !holds_up_freeing && self.config.is_some() {
            self.fleet.surveyed = true;
            self.repairs.rescan();
        }
        if !self.fleet.settled && !awaited && self.config.is_some() {
            self.fleet.settled = true;
            self.repairs.rescan();
            self.schedule.replan();
        }
        if now >= self.fleet.retire_at {
            self.fleet.retire_at = now + RETIRE_INTERVAL;
            let mut changed = self.fleet.bootstrapping && now >= BOOTSTRAP;
            self.fleet.bootstrapping &= !changed;
            changed |= self.watch_cordons();
            self.ledger.proofs.expire(now);
            for index in self.fleet.by_name.values().copied().collect::<Vec<_>>() {
                self.forget_predecessor(index);
                changed |= self.retire(index);
            }
            if changed {
                self.derive();
            }
        }
    }
}
