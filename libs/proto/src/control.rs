//! What agents and the operator tell each other about nodes, devices and copies.
//!
//! An agent calls [`Heartbeat`] about once a second, and at once when it has more to report. All that the operator
//! learns from it is soft state: a new operator asks for a full report.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use drover_model::{
    BlockId, ClaimRef, ClusterId, DeviceId, DeviceSpec, Dispatch, Ino, Network, NodeId, Policy, Span, Tier, VolumeId,
};
use serde::{Deserialize, Serialize};

use crate::cache::{CacheOrders, CacheReport, Errand, ErrandProgress};
use crate::lineage::FileUse;

/// What an agent of this release understands. From 1 on: [`Action::Check`], and [`View::more`]. From 2 on: caches.
pub const REVISION: u16 = 2;
/// The most devices that one node has, over all pools and with those that are being emptied.
pub const MAX_DEVICES: usize = 512;
/// The longest path of a device that a pattern finds.
pub const MAX_PATH_BYTES: usize = 1024;
/// The most addresses of one node.
pub const MAX_ADDRESSES: usize = 256;
/// The most copies that one heartbeat adds or removes.
pub const MAX_COPIES_PER_REPORT: usize = 20_000;
/// The most orders that one agent has in hand.
pub const MAX_OPEN_ORDERS: usize = 1024;
/// The most entries of usage in one heartbeat.
pub const MAX_USAGE_PER_REPORT: usize = 4096;
/// The most blocks that an agent of an earlier release offers to keep.
pub const MAX_OFFERS: usize = 128;
/// The most outputs of one volume that writers are told of.
pub const MAX_OUTPUTS: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceReport {
    pub id: DeviceId,
    /// As the pool names it.
    pub path: PathBuf,
    pub tier: Tier,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// What new blocks may still take.
    pub free_bytes: u64,
    /// What compaction and repair may take beyond that.
    #[serde(default)]
    pub reserve_bytes: u64,
    /// The names of its backups of the catalog. An agent of an earlier release does not say.
    #[serde(default)]
    pub backups: Option<Vec<String>>,
    /// Why the device is out of use. Its copies then count for nothing.
    pub failure: Option<String>,
    /// The kind of `failure`, if it is one that a person must see to.
    #[serde(default)]
    pub fault: Option<Fault>,
    /// The agent has made sure that no other uses the directory.
    #[serde(default)]
    pub claimed: bool,
    /// The id that the directory had when this agent took it over. It may be a clone of that device, or the same.
    #[serde(default)]
    pub former: Option<DeviceId>,
    /// Known once it has been open.
    #[serde(default)]
    pub site: Option<Site>,
    /// What a person should know of a device that works.
    #[serde(default)]
    pub warning: Option<String>,
}

/// Which disk of its node a directory is on. Where nodes differ, the greater one is what the path means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Site {
    RootDisk,
    OwnDisk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// Another device is the same directory.
    Shared,
    /// It belongs to another cluster.
    Foreign,
    /// There is no such directory, or its disk is not mounted.
    Missing,
}

/// What an agent runs on. Two agents that run at once never have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Machine {
    /// Of its state directory. It outlasts a reboot.
    pub id: u64,
    pub boot: u64,
}

/// A sealed copy that is durable on its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyReport {
    pub block: BlockId,
    pub device: DeviceId,
    /// The copy is whole if this is at least the block's length in the catalog.
    pub len: u32,
}

/// Changes since the last heartbeat that was answered. Removals apply before additions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Inventory {
    /// Starts a full report: forget this node's copies first.
    pub reset: bool,
    /// With this heartbeat the operator has been told of every copy. It is set on each heartbeat that leaves nothing
    /// untold: only such a one lets the operator rely on this node's copies when it drops another.
    pub complete: bool,
    pub removed: Vec<(BlockId, DeviceId)>,
    pub added: Vec<CopyReport>,
    /// Copies with a piece that failed its checksum. They are kept, as their other pieces may be the last.
    pub damaged: Vec<(BlockId, DeviceId)>,
}

/// What programs on this node did with one file's part of one block, since the last heartbeat that was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockUsage {
    pub block: BlockId,
    pub volume: VolumeId,
    pub ino: Ino,
    /// An open that the page cache serves counts as a read of what it could have read.
    pub read_bytes: u64,
    /// The part of `read_bytes` that came from another node.
    pub remote_bytes: u64,
    pub written_bytes: u64,
    /// The [`Output::readers`] of the path at which those bytes were written.
    pub written_for: Option<u16>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub node: NodeId,
    /// While another machine reports as this node, the operator refuses this one with `ErrorCode::Denied`.
    #[serde(default)]
    pub machine: Option<Machine>,
    /// The agent's [`REVISION`].
    #[serde(default)]
    pub revision: u16,
    /// Random for each run of the agent. When it changes, the orders that the agent had are gone.
    pub incarnation: u64,
    /// Grows with every heartbeat of this run, answered or not, so that one which arrives late is passed over.
    pub sequence: u64,
    /// Stand in for a Kubernetes node's labels in a local cluster.
    pub labels: BTreeMap<String, String>,
    /// The cluster that this node's devices belong to, once they belong to one. The operator refuses any but its own,
    /// with `ErrorCode::Precondition`, which stops the agent.
    pub cluster: Option<ClusterId>,
    /// Where peers reach this agent: the main address first, then one on each network of its pools.
    pub addresses: Vec<SocketAddr>,
    /// The generation of the view that the agent has.
    pub view: Option<u64>,
    pub devices: Vec<DeviceReport>,
    /// The directories that the view's patterns stand for. Absent until the agent has looked.
    #[serde(default)]
    pub found: Option<Vec<PathBuf>>,
    pub inventory: Inventory,
    /// The ids of all orders in hand. One that is in neither this list nor `finished` never arrived.
    pub open_orders: Vec<u64>,
    /// Orders that ended, with the cause if one failed. Their effects are in this `inventory` or an earlier one.
    pub finished: Vec<(u64, Option<String>)>,
    pub usage: Vec<BlockUsage>,
    /// Empty. An operator of an earlier release needs the field.
    pub offers: Vec<(BlockId, DeviceId)>,
    #[serde(default)]
    pub cache: CacheReport,
    #[serde(default)]
    pub errands: Vec<ErrandProgress>,
    #[serde(default)]
    pub files: Vec<FileUse>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Directive {
    pub cluster: ClusterId,
    /// Present when it differs from the one that the agent has.
    pub view: Option<View>,
    /// The operator does not have this node's copies: start a full report.
    pub report_all: bool,
    pub orders: Vec<Order>,
    /// The bytes of copies that are still to be made, for the volumes that have the most.
    pub lag: Vec<(VolumeId, u64)>,
    #[serde(default)]
    pub space: crate::space::Advice,
    /// A cluster that held no files, and whose devices are now this one's.
    #[serde(default)]
    pub superseded: Option<ClusterId>,
    /// Absent while the operator knows too little to say, and then the last ones stand.
    #[serde(default)]
    pub cache: Option<CacheOrders>,
    #[serde(default)]
    pub errands: Vec<Errand>,
}

/// What an agent needs to place new blocks and find its peers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct View {
    /// Compared only for equality. It differs between runs of the operator.
    pub generation: u64,
    /// The devices that this node keeps open.
    pub devices: Vec<DeviceOrder>,
    /// Where it looks for more.
    #[serde(default)]
    pub patterns: Vec<PathBuf>,
    pub networks: Vec<Network>,
    pub nodes: Vec<NodeView>,
    pub volumes: Vec<VolumeView>,
    /// Present if `nodes` and `volumes` have only what has changed since the view that the heartbeat named.
    pub update: Option<Update>,
    /// It is one page, and the answer to a heartbeat that names it brings the next. Until the last has come, that a
    /// node or a volume is absent says nothing.
    #[serde(default)]
    pub more: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Update {
    pub removed_nodes: Vec<NodeId>,
    pub removed_volumes: Vec<VolumeId>,
}

impl View {
    /// The whole view. `earlier` is the whole one that the heartbeat named, or any that came after it.
    pub fn completed(mut self, earlier: View) -> Self {
        if let Some(Update { removed_nodes, removed_volumes }) = self.update.take() {
            self.nodes = merged(earlier.nodes, &removed_nodes, self.nodes, |node| node.node.clone());
            self.volumes = merged(earlier.volumes, &removed_volumes, self.volumes, |volume| volume.id);
        }
        self
    }
}

fn merged<K: Ord, V>(earlier: Vec<V>, removed: &[K], changed: Vec<V>, key: fn(&V) -> K) -> Vec<V> {
    let keyed = |value| (key(&value), value);
    let mut all: BTreeMap<K, V> = earlier.into_iter().map(keyed).collect();
    removed.iter().for_each(|key| drop(all.remove(key)));
    all.extend(changed.into_iter().map(keyed));
    all.into_values().collect()
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeviceOrder {
    pub pool: String,
    pub spec: DeviceSpec,
    /// Writers put no copy on it.
    pub draining: bool,
    /// It may all the same keep what the node reads.
    #[serde(default)]
    pub caches: bool,
    pub dispatch: Dispatch,
    /// An edit added it to a pool that had devices here, and it has never been open. So its path may be a slip.
    #[serde(default)]
    pub added: bool,
    /// A disk was here that data may need, so the directory is not made anew.
    #[serde(default)]
    pub awaited: bool,
    /// Where the pool's other nodes have this path, if it is not open here.
    #[serde(default)]
    pub elsewhere: Option<Site>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeView {
    pub node: NodeId,
    pub addresses: Vec<SocketAddr>,
    pub alive: bool,
    /// The pools in which it takes new copies.
    pub pools: Vec<Membership>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub pool: String,
    pub domain: String,
    /// The tiers on which it has room for a new block.
    pub tiers: Vec<Tier>,
    /// From 0, idle and empty, to 100. It moves in coarse steps, so that the view seldom changes.
    pub load: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeView {
    pub id: VolumeId,
    pub name: String,
    pub claim: Option<ClaimRef>,
    /// With `replicas` and `sync_replicas` lowered for a pool that is small, whether its members are up or down.
    pub policy: Policy,
    /// What is written elsewhere tries the policy's tiers in order.
    pub outputs: Vec<Output>,
}

/// A file or tree that a step is to write. Its coming reuse decides the tiers of its new blocks, where they have room.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Output {
    /// From the volume's root. Each is a [`drover_model::pattern`].
    pub names: Vec<String>,
    /// The steps that are yet to read it.
    pub readers: u16,
    /// Where they will run, as far as is known. The copies that its writer makes go there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub id: u64,
    pub action: Action,
}

/// Why a copy is made, from the most urgent to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Purpose {
    /// Rebuilds a lost copy of a block that has one left.
    LastCopy,
    Repair,
    /// Brings a new block from `syncReplicas` copies to `replicas`.
    Replicate,
    Move,
    Extra,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pull {
    pub block: BlockId,
    pub len: u32,
    pub volume: VolumeId,
    /// The agent picks a device of the volume's pool if this is absent. A damaged copy there is replaced.
    pub device: Option<DeviceId>,
    /// May include this node, for a copy between its own devices.
    pub sources: Vec<NodeId>,
    pub purpose: Purpose,
    /// How many copies the block has already.
    pub position: u8,
    /// Lineage says that the block is about to be read, so it goes before all but a last copy.
    pub soon: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    Pull(Pull),
    Drop {
        block: BlockId,
        device: DeviceId,
    },
    /// Reads a copy back from its disk. It fails unless there are `len` bytes, and all pass their checksums.
    Check {
        block: BlockId,
        device: DeviceId,
        len: u32,
    },
    /// Writes the bytes of `parts`, end to end, as the sealed block `into` on this node.
    Compact {
        into: BlockId,
        volume: VolumeId,
        parts: Vec<Span>,
    },
}

/// Asks where blocks are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Locate {
    pub blocks: Vec<BlockId>,
    /// The node that is about to read them.
    #[serde(default)]
    pub reader: Option<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub block: BlockId,
    /// The committed length. Zero for a block that the catalog does not have.
    pub len: u32,
    /// Nodes that hold it, up or down.
    pub holders: Vec<NodeId>,
    /// False while reports are still coming in, so that there may be more holders.
    pub settled: bool,
    /// False. An agent of an earlier release needs the field.
    pub wanted: bool,
    /// A few nodes that are up, and whose caches have all of it.
    #[serde(default)]
    pub caches: Vec<NodeId>,
    /// The node that the reader should ask first, so that readers do not queue at one. If it is neither a holder nor a
    /// cache, it is a relay: a node that is reading the block too.
    #[serde(default)]
    pub source: Option<NodeId>,
}
