//! A planner with model agents and a model catalog. Every drop is checked against what the disks really hold.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::{BlockId, Budget, ClusterId, DeviceId, DeviceSpec, Ino, NodeId, Policy, Pool, Tier, VolumeId};
use drover_proto::admin::Health;
use drover_proto::cache::{CacheOrders, CacheReport};
use drover_proto::control::{
    Action, BlockUsage, CopyReport, DeviceReport, Directive, Heartbeat, Inventory, Machine, Order, Pull, REVISION, View,
};
use drover_proto::rpc::CallError;
use drover_proto::space::Advice;

use crate::{BlockRecord, Config, Features, Planner, Settings, Volume, optimise};

pub const LEN: u32 = 1 << 20;
pub const GRACE: u64 = 30;
pub const VOLUME: VolumeId = VolumeId(1);
const DEVICE_BYTES: u64 = 1000 * LEN as u64;

/// Whether each copy is damaged.
pub type Copies = BTreeMap<BlockId, bool>;

#[derive(Default)]
pub struct Disk {
    pub id: DeviceId,
    pub copies: Copies,
    pub failed: bool,
    pub former: Option<DeviceId>,
    /// Copies that are bad, which the agent does not know until it reads them.
    pub rotten: BTreeSet<BlockId>,
    told: Copies,
}

impl Disk {
    fn has_whole(&self, id: BlockId) -> bool {
        !self.failed && self.copies.get(&id) == Some(&false) && !self.rotten.contains(&id)
    }
}

#[derive(Default)]
pub struct Agent {
    pub disks: BTreeMap<String, Disk>,
    /// It neither reports nor works.
    pub down: bool,
    /// It reports, and carries out no order.
    pub stalled: bool,
    /// It is of a release that claims no directory and checks no copy.
    pub old: bool,
    pub machine: Option<Machine>,
    pub view: Option<View>,
    pub found: Option<Vec<std::path::PathBuf>>,
    /// Each with the fewest copies that the policy has asked for since it was sent.
    pub orders: Vec<(Order, usize)>,
    pub usage: Vec<BlockUsage>,
    /// Its changes are told once.
    pub cache: CacheReport,
    pub cache_orders: CacheOrders,
    incarnation: u64,
    sequence: u64,
    reset: bool,
    finished: Vec<(u64, Option<String>)>,
}

pub struct World {
    pub planner: Planner,
    pub agents: Vec<Agent>,
    pub config: Config,
    pub volumes: BTreeMap<VolumeId, Volume>,
    pub records: BTreeMap<BlockId, BlockRecord>,
    pub garbage: BTreeSet<BlockId>,
    pub pulls: Vec<(usize, Pull)>,
    pub drops: usize,
    now: Duration,
    ids: u64,
}

pub fn name(node: usize) -> NodeId {
    format!("node-{node}").into()
}

pub fn device(path: &str) -> DeviceSpec {
    DeviceSpec { path: path.into(), ..DeviceSpec::default() }
}

fn tier(path: &str) -> Tier {
    match &path[..3] {
        "hdd" => Tier::Hdd,
        "mem" => Tier::Memory,
        _ => Tier::Ssd,
    }
}

fn planner(run: u32, membership: crate::Membership, volumes: BTreeMap<VolumeId, Volume>) -> Planner {
    let (node_timeout, repair_grace) = (Duration::from_secs(4), Duration::from_secs(GRACE));
    let settings = Settings { node_timeout, repair_grace, open_membership: false, features: Features::default() };
    Planner::new(ClusterId(7), settings, run, membership, volumes)
}

impl World {
    /// One node for each of `zones`, with one SSD, under the default policy and budget.
    pub fn new(zones: &[&str]) -> Self {
        let pool = Pool { devices: vec![device("ssd")], failure_domain_key: "zone".into(), ..Pool::default() };
        let config = Config {
            pools: [("default".into(), pool)].into(),
            policies: [("default".into(), Policy::default())].into(),
            budgets: [("default".into(), Budget::default())].into(),
            ..Config::default()
        };
        let volumes = BTreeMap::from([(VOLUME, Volume { name: "data".into(), policy: "default".into(), claim: None })]);
        let mut world = Self {
            planner: planner(0, Default::default(), volumes.clone()),
            agents: Vec::new(),
            config,
            volumes,
            records: BTreeMap::new(),
            garbage: BTreeSet::new(),
            pulls: Vec::new(),
            drops: 0,
            now: Duration::ZERO,
            ids: 100,
        };
        zones.iter().for_each(|zone| world.add_node(zone));
        world.run(5);
        world
    }

    fn fresh_id(&mut self) -> u64 {
        self.ids += 1;
        self.ids
    }

    pub fn add_node(&mut self, zone: &str) {
        let node = name(self.agents.len());
        self.agents.push(Agent::default());
        self.edit(|config| drop(config.nodes.insert(node, [("zone".into(), zone.into())].into())));
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut Config)) {
        edit(&mut self.config);
        if let Some(policy) = self.config.policies.get("default") {
            let orders = self.agents.iter_mut().flat_map(|agent| &mut agent.orders);
            orders.for_each(|(_, least)| *least = (*least).min(policy.replicas.into()));
        }
        self.planner.set_volumes(self.volumes.clone());
        self.planner.configure(self.config.clone());
    }

    pub fn edit_policy(&mut self, edit: impl FnOnce(&mut Policy)) {
        self.edit(|config| edit(config.policies.get_mut("default").unwrap()));
    }

    pub fn edit_budget(&mut self, edit: impl FnOnce(&mut Budget)) {
        self.edit(|config| edit(config.budgets.get_mut("default").unwrap()));
    }

    pub fn set_devices(&mut self, paths: &[&str]) {
        self.edit(|config| {
            config.pools.get_mut("default").unwrap().devices = paths.iter().map(|p| device(p)).collect()
        });
    }

    /// A new operator, which has not been configured.
    pub fn replace_operator(&mut self) {
        self.planner = planner(self.fresh_id() as u32, self.planner.membership().clone(), self.volumes.clone());
        self.planner.load_blocks(self.records.values().cloned());
        self.now = Duration::ZERO;
    }

    pub fn restart_operator(&mut self) {
        self.replace_operator();
        self.edit(|_| ());
    }

    pub fn restart_agent(&mut self, node: usize) {
        let disks = std::mem::take(&mut self.agents[node].disks);
        self.agents[node] = Agent { disks, incarnation: self.fresh_id(), ..Agent::default() };
    }

    pub fn wipe(&mut self, node: usize) {
        self.agents[node].disks.clear();
        self.restart_agent(node);
    }

    /// A sealed block on the device `ssd` of each of `nodes`.
    pub fn write(&mut self, nodes: &[usize]) -> BlockId {
        let (id, holders) = (BlockId(self.fresh_id()), nodes.iter().map(|&node| name(node)).collect());
        nodes.iter().for_each(|&node| _ = self.disk(node, "ssd").copies.insert(id, false));
        self.put(BlockRecord {
            id,
            len: LEN,
            sealed: true,
            referenced: true,
            volume: VOLUME,
            shared_with: Vec::new(),
            holders,
        });
        id
    }

    pub fn put(&mut self, record: BlockRecord) {
        self.planner.put_block(record.clone());
        self.records.insert(record.id, record);
    }

    pub fn delete(&mut self, id: BlockId) {
        self.records.remove(&id);
        self.garbage.insert(id);
        self.planner.remove_block(id);
    }

    pub fn read(&mut self, node: usize, block: BlockId, times: u64) {
        let (read_bytes, ino) = (times * u64::from(LEN), Ino(block.0));
        let usage =
            BlockUsage { block, volume: VOLUME, ino, read_bytes, remote_bytes: 0, written_bytes: 0, written_for: None };
        self.agents[node].usage.push(usage);
    }

    pub fn disk(&mut self, node: usize, path: &str) -> &mut Disk {
        self.agents[node].disks.get_mut(path).unwrap()
    }

    /// The node and device of each whole copy.
    pub fn copies(&self, id: BlockId) -> Vec<(usize, &str)> {
        let disks =
            self.agents.iter().enumerate().flat_map(|(at, agent)| agent.disks.iter().map(move |disk| (at, disk)));
        let holding = disks.filter(|(_, (_, disk))| disk.has_whole(id));
        holding.map(|(node, (path, _))| (node, path.as_str())).collect()
    }

    /// The nodes with a whole, durable copy.
    pub fn holders(&self, id: BlockId) -> Vec<usize> {
        let durable = self.copies(id).into_iter().filter(|(_, path)| tier(path).is_durable());
        durable.map(|(node, _)| node).collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn zones(&self, id: BlockId) -> usize {
        let zones = self.holders(id).into_iter().filter_map(|node| self.config.nodes.get(&name(node)));
        zones.collect::<BTreeSet<_>>().len()
    }

    pub fn health(&mut self) -> (Health, String) {
        let volume = self.planner.volume_health().remove(&VOLUME).unwrap();
        (volume.health, volume.problems.join("; "))
    }

    pub fn policy_seen_by(&self, node: usize) -> &Policy {
        &self.agents[node].view.as_ref().unwrap().volumes[0].policy
    }

    pub fn heartbeat(&mut self, node: usize) -> Heartbeat {
        let agent = &mut self.agents[node];
        agent.sequence += 1;
        let mut inventory = Inventory { reset: agent.reset, complete: agent.view.is_some(), ..Inventory::default() };
        let mut devices = Vec::new();
        for order in agent.view.iter().flat_map(|view| &view.devices) {
            let path = order.spec.path.to_str().unwrap();
            let Disk { id: device, copies, failed, former, told, .. } = &agent.disks[path];
            let used_bytes = copies.len() as u64 * u64::from(LEN);
            devices.push(DeviceReport {
                id: *device,
                path: path.into(),
                tier: tier(path),
                capacity_bytes: DEVICE_BYTES,
                used_bytes,
                free_bytes: DEVICE_BYTES - used_bytes,
                reserve_bytes: 0,
                backups: None,
                failure: failed.then(|| "I/O error".into()),
                fault: None,
                claimed: !agent.old,
                former: *former,
                site: None,
                warning: None,
            });
            inventory.removed.extend(told.keys().filter(|id| !copies.contains_key(id)).map(|&id| (id, *device)));
            for (&block, &damaged) in copies.iter().filter(|(id, state)| agent.reset || told.get(id) != Some(state)) {
                inventory.added.push(CopyReport { block, device: *device, len: LEN });
                inventory.damaged.extend(damaged.then_some((block, *device)));
            }
        }
        Heartbeat {
            node: name(node),
            machine: agent.machine,
            revision: if agent.old { 0 } else { REVISION },
            incarnation: agent.incarnation,
            sequence: agent.sequence,
            labels: BTreeMap::new(),
            cluster: Some(ClusterId(7)),
            addresses: Vec::new(),
            view: agent.view.as_ref().map(|view| view.generation),
            devices,
            found: agent.found.clone(),
            inventory,
            open_orders: agent.orders.iter().map(|(order, _)| order.id).collect(),
            finished: agent.finished.clone(),
            usage: std::mem::take(&mut agent.usage),
            offers: Vec::new(),
            cache: CacheReport { changes: std::mem::take(&mut agent.cache.changes), ..agent.cache.clone() },
            errands: Vec::new(),
            files: Vec::new(),
        }
    }

    pub fn deliver(&mut self, beat: Heartbeat) -> Option<Directive> {
        self.try_deliver(beat).ok()
    }

    pub fn try_deliver(&mut self, beat: Heartbeat) -> Result<Directive, CallError> {
        self.planner.heartbeat(beat, self.now)
    }

    /// A heartbeat whose answer never arrives. The agent tells everything again, as it cannot know what was heard.
    pub fn lose_answer(&mut self, node: usize) -> Heartbeat {
        let beat = self.heartbeat(node);
        self.agents[node].reset = true;
        beat
    }

    pub fn beat(&mut self, node: usize) {
        let beat = self.heartbeat(node);
        let directive = self.deliver(beat).expect("an answer");
        drover_proto::frame::encode(&directive).expect("the answer fits in a frame");
        let opened =
            directive.view.iter().flat_map(|view| &view.devices).map(|order| order.spec.path.to_str().unwrap());
        for path in opened {
            let id = DeviceId(self.fresh_id());
            self.agents[node].disks.entry(path.into()).or_insert_with(|| Disk { id, ..Disk::default() });
        }
        let replicas = self.config.policies.get("default").map_or(usize::MAX, |policy| policy.replicas.into());
        let agent = &mut self.agents[node];
        agent.finished.clear();
        agent.disks.values_mut().for_each(|disk| disk.told = disk.copies.clone());
        (agent.reset, agent.cache_orders) = (directive.report_all, directive.cache.unwrap_or_default());
        if let Some(view) = directive.view {
            agent.view = Some(view.completed(agent.view.take().unwrap_or_default()));
        }
        agent.orders.extend(directive.orders.into_iter().map(|order| (order, replicas)));
        if !agent.view.as_ref().is_some_and(|view| view.more) {
            let whole = self.whole_view(node);
            assert!(self.agents[node].view == Some(whole), "the updates add up to the whole view");
        }
    }

    /// What a new agent would be sent.
    fn whole_view(&mut self, node: usize) -> View {
        let index = self.planner.cluster.fleet.by_name[&name(node)];
        let Planner { cluster, desired, orders, .. } = &mut self.planner;
        let mut view_for = |has| orders.views.view_for(cluster, &desired.hints, &desired.repairs, index, has);
        let mut view = view_for(None).unwrap();
        while view.more {
            view = view_for(Some(view.generation)).unwrap().completed(view);
        }
        view
    }

    /// Carries out one of a node's orders.
    pub fn work(&mut self, node: usize, index: usize) {
        let (Order { id, action }, replicas) = self.agents[node].orders.remove(index);
        let outcome = match action {
            Action::Pull(pull) => {
                let reachable = |&(at, _): &(usize, &str)| !self.agents[at].down && pull.sources.contains(&name(at));
                let found = self.copies(pull.block).iter().any(reachable);
                let disk = self.agents[node].disks.values_mut().find(|disk| Some(disk.id) == pull.device && found);
                let outcome = disk.map(|disk| _ = disk.copies.insert(pull.block, false)).ok_or("no source".to_owned());
                self.pulls.push((node, pull));
                outcome
            }
            Action::Drop { block, device } => {
                let (before, zones) = (self.holders(block).len(), self.zones(block));
                let disks = self.agents[node].disks.values_mut();
                disks.filter(|disk| disk.id == device).for_each(|disk| _ = disk.copies.remove(&block));
                if !self.garbage.contains(&block) {
                    let left = self.holders(block).len();
                    assert!(left >= replicas.min(before), "{block:?} fell from {before} to {left} of {replicas}");
                    assert!(self.zones(block) >= zones.min(2).min(replicas), "{block:?} lost its spread");
                }
                self.drops += 1;
                Ok(())
            }
            Action::Check { block, device, .. } => {
                assert!(!self.agents[node].old, "an older agent cannot read the order");
                let disk = self.agents[node].disks.values_mut().find(|disk| disk.id == device);
                let is_sound = |disk: &mut Disk| {
                    disk.copies.extend(disk.rotten.take(&block).map(|block| (block, true)));
                    disk.has_whole(block)
                };
                disk.is_some_and(is_sound).then_some(()).ok_or("not sound".to_owned())
            }
            Action::Compact { into, .. } => {
                self.disk(node, "ssd").copies.insert(into, false);
                Ok(())
            }
        };
        self.agents[node].finished.push((id, outcome.err()));
    }

    pub fn tick(&mut self, time: Duration) {
        self.now += time;
        self.planner.collect(1000, |id| self.garbage.contains(&id));
        while self.planner.tick(self.now) {}
        if let Some(mut snapshot) = self.planner.begin_plan() {
            self.planner.adopt(optimise(&mut snapshot));
        }
    }

    pub fn run(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.tick(Duration::from_secs(1));
            for node in 0..self.agents.len() {
                if self.agents[node].down {
                    continue;
                }
                while !self.agents[node].stalled && !self.agents[node].orders.is_empty() {
                    self.work(node, 0);
                }
                self.beat(node);
            }
        }
        self.tick(Duration::ZERO);
    }

    pub fn advice(&self) -> Advice {
        self.planner.desired.shortages.advice(&self.planner.desired.loans)
    }
}
