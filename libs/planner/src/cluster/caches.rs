//! What the nodes' caches hold, as their agents last reported it. None of it counts toward a policy.

use std::collections::VecDeque;
use std::sync::Arc;

use drover_model::{BlockId, DeviceId, Ino, Span, VolumeId};
use drover_proto::cache::{BudgetUse, CacheReport, Cached, Carry, MAX_CHANGES_PER_REPORT, MAX_REASON_BYTES};
use drover_proto::control::BlockUsage;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Cluster;
use super::index::NodeIx;

/// Over all nodes. What is cached beyond this serves its own node, and no other.
const MAX_ENTRIES: usize = 1 << 22;
const MAX_BUDGETS_PER_NODE: usize = 1024;
/// What waits for a node's next heartbeats.
const MAX_UNTOLD_BLOCKS: usize = 1 << 16;
const MAX_UNTOLD_CARRIES: usize = 64;

#[derive(Clone, Debug)]
pub struct CacheEntry {
    pub node: NodeIx,
    /// Absent for the agent's state directory.
    pub device: Option<DeviceId>,
    pub bytes: u32,
    /// Absent if a program on the node read it.
    pub reason: Option<Arc<str>>,
}

#[derive(Default)]
pub struct NodeCache {
    pub blocks: FxHashSet<BlockId>,
    pub uses: Vec<BudgetUse>,
    /// Blocks that no file uses any more, of which it has yet to be told.
    pub gone: Vec<BlockId>,
    pub carries: VecDeque<Carry>,
}

impl NodeCache {
    pub fn use_of(&self, budget: &str) -> Option<&BudgetUse> {
        self.uses.iter().find(|used| used.budget == budget)
    }
}

#[derive(Default)]
pub struct Caches {
    by_block: FxHashMap<BlockId, SmallVec<[CacheEntry; 1]>>,
    entries: usize,
    /// By volume: the bytes in caches, and how many blocks that is.
    pub by_volume: FxHashMap<VolumeId, (u64, u64)>,
    /// The volume that each cached block is put down to.
    volumes: FxHashMap<BlockId, VolumeId>,
    /// For each block that a compaction has made and files do not use yet: the nodes that read what it replaces.
    pub heirs: FxHashMap<BlockId, SmallVec<[NodeIx; 4]>>,
}

impl Caches {
    pub fn of(&self, block: BlockId) -> &[CacheEntry] {
        self.by_block.get(&block).map_or(&[], |entries| entries)
    }

    fn insert(&mut self, block: BlockId, volume: VolumeId, entry: CacheEntry) {
        let (bytes, blocks) = self.by_volume.entry(*self.volumes.entry(block).or_insert(volume)).or_default();
        (*bytes, *blocks, self.entries) = (*bytes + u64::from(entry.bytes), *blocks + 1, self.entries + 1);
        self.by_block.entry(block).or_default().push(entry);
    }

    fn remove(&mut self, block: BlockId, node: NodeIx) {
        let Some((entries, &volume)) = self.by_block.get_mut(&block).zip(self.volumes.get(&block)) else { return };
        let Some(at) = entries.iter().position(|entry| entry.node == node) else { return };
        let (bytes, blocks) = self.by_volume.entry(volume).or_default();
        (*bytes, *blocks, self.entries) =
            (*bytes - u64::from(entries.swap_remove(at).bytes), *blocks - 1, self.entries - 1);
        if *blocks == 0 {
            self.by_volume.remove(&volume);
        }
        if entries.is_empty() {
            self.by_block.remove(&block);
            self.volumes.remove(&block);
        }
    }
}

impl Cluster {
    pub fn take_cache_report(&mut self, index: NodeIx, mut report: CacheReport) {
        if report.reset {
            self.forget_cache(index);
        }
        report.budgets.truncate(MAX_BUDGETS_PER_NODE);
        self.fleet[index].cache.uses = report.budgets;
        for Cached { block, device, bytes, reason } in report.changes.into_iter().take(MAX_CHANGES_PER_REPORT) {
            self.caches.remove(block, index);
            let record = self.blocks.map.get(&block).and_then(|block| block.record.as_ref());
            let volume = record.map(|record| self.rules.rule(record.class).map(|rule| rule.volume).unwrap_or_default());
            let cache = &mut self.fleet[index].cache;
            cache.blocks.remove(&block);
            match volume.filter(|_| bytes > 0) {
                Some(volume) if self.caches.entries < MAX_ENTRIES => {
                    let reason = reason.filter(|reason| reason.len() <= MAX_REASON_BYTES);
                    self.caches.insert(block, volume, CacheEntry { node: index, device, bytes, reason });
                    cache.blocks.insert(block);
                }
                None if bytes > 0 && cache.gone.len() < MAX_UNTOLD_BLOCKS => cache.gone.push(block),
                _ => {}
            }
        }
    }

    pub(super) fn forget_cache(&mut self, index: NodeIx) {
        let cache = &mut self.fleet[index].cache;
        cache.uses.clear();
        std::mem::take(&mut cache.blocks).into_iter().for_each(|block| self.caches.remove(block, index));
    }

    /// No file uses the block any more.
    pub(super) fn uncache(&mut self, block: BlockId) {
        for node in self.caches.of(block).iter().map(|entry| entry.node).collect::<SmallVec<[_; 4]>>() {
            self.caches.remove(block, node);
            let cache = &mut self.fleet[node].cache;
            cache.blocks.remove(&block);
            cache.gone.extend((cache.gone.len() < MAX_UNTOLD_BLOCKS).then_some(block));
        }
    }

    /// The nodes that are up and cache at least `bytes` of a block.
    pub fn cachers(&self, block: BlockId, bytes: u32) -> impl Iterator<Item = NodeIx> + Clone {
        let entries = self.caches.of(block).iter();
        entries.filter(move |entry| entry.bytes >= bytes && self.fleet[entry.node].up).map(|entry| entry.node)
    }

    /// A compaction has written `parts` as the block `into`. That takes over their reads, and their place on the nodes
    /// that read them.
    pub fn bequeath(&mut self, into: BlockId, volume: VolumeId, parts: Arc<[Span]>) {
        let (mut taken, mut heirs) = (FxHashMap::<BlockId, u64>::default(), FxHashSet::default());
        parts.iter().for_each(|part| *taken.entry(part.block).or_default() += u64::from(part.len));
        for (id, bytes) in taken {
            let Some(state) = self.block_state(id) else { continue };
            let (heat, window) = (self.usage.heat(id, state.record.len, self.now), state.rule.window);
            let holders = state.block.copies.iter().map(|copy| self.fleet[copy.device].node);
            heirs.extend(holders.filter(|node| heat.share_of(node.0) > 0.0).chain(self.cachers(id, 1)));
            for &(node, share) in &heat.readers {
                let read_bytes = (bytes as f64 * f64::from(heat.reads * share)) as u64;
                let (remote_bytes, written_bytes, written_for) = Default::default();
                let used = BlockUsage {
                    block: into,
                    volume,
                    ino: Ino::ROOT,
                    read_bytes,
                    remote_bytes,
                    written_bytes,
                    written_for,
                };
                self.usage.record(NodeIx(node), &used, self.now, window);
            }
        }
        for &node in &heirs {
            let carries = &mut self.fleet[node].cache.carries;
            carries.extend((carries.len() < MAX_UNTOLD_CARRIES).then(|| Carry { into, volume, parts: parts.clone() }));
        }
        self.caches.heirs.insert(into, heirs.into_iter().collect());
    }
}
