//! The map of blocks: the catalog's record of each, beside the copies that agents report.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, NodeId, VolumeId};
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Cluster;
use super::index::{DeviceIx, NodeIx};
use super::nodes::Fleet;
use super::rules::{ClassId, Users};

/// What the catalog knows of a block.
#[derive(Clone, Debug)]
pub struct BlockRecord {
    pub id: BlockId,
    pub len: u32,
    pub sealed: bool,
    /// Some file points into it. None does yet into a compaction's new block, or any longer into deleted data.
    pub referenced: bool,
    pub volume: VolumeId,
    pub shared_with: Vec<VolumeId>,
    /// Where its writer said that it is.
    pub holders: Arc<[NodeId]>,
}

/// Why a copy is where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Why {
    Policy,
    Repair,
    Evacuated,
    ReadSoon,
    DoneWith,
    Hot,
    Displaced,
    Load,
    Space,
    Popular,
    Kept,
    Utility,
    Superlocal,
    Staged,
    Found,
}

impl Why {
    /// Whether a budget pays for the copy.
    pub fn is_extra(self) -> bool {
        matches!(self, Self::Popular | Self::Kept | Self::Utility | Self::Superlocal | Self::Staged | Self::Found)
    }

    /// Whether such copies are planned once a period, and not whenever something changes.
    pub(crate) fn is_periodic(self) -> bool {
        matches!(self, Self::Popular | Self::Utility | Self::Hot | Self::Load | Self::Space)
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::Policy => "the policy asks for it",
            Self::Repair => "made to bring the block up to its policy",
            Self::Evacuated => "moved from a device where it could not stay",
            Self::ReadSoon => "promoted, as a step will read it",
            Self::DoneWith => "demoted, as no step needs it fast",
            Self::Hot => "promoted, as it is read often",
            Self::Displaced => "demoted, to make room on the fast tier",
            Self::Load => "moved to even out the read load",
            Self::Space => "moved to even out the use of space",
            Self::Popular => "the block is popular",
            Self::Kept => "kept after this node read it from another",
            Self::Utility => "reads of it are spread over this node's devices",
            Self::Superlocal => "the superlocal copy",
            Self::Staged => "staged in memory for its readers",
            Self::Found => "kept from before the operator restarted",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Copy {
    pub device: DeviceIx,
    pub len: u32,
    pub epoch: u32,
    pub why: Why,
    pub damaged: bool,
    /// A plan would like it gone.
    pub unwanted: bool,
}

/// An order that is open on a block. It is kept apart from the copies, as a drop must outlast any report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Pull { why: Why, replaces: Option<DeviceIx> },
    Drop,
}

pub struct Record {
    pub class: ClassId,
    pub len: u32,
    pub sealed: bool,
    /// A file points into it, or its writer may be about to say so.
    pub needed: bool,
    /// It was written in this run, and has not had all its copies yet.
    pub fresh: bool,
    pub holders: Arc<[NodeId]>,
    /// When it last grew or was sealed, in seconds. Absent if that was before this run.
    pub changed: Option<u32>,
    /// The extra copies that its class is charged for.
    pub charged: u16,
}

impl Record {
    pub fn age(&self, now: Duration) -> Duration {
        now.saturating_sub(Duration::from_secs(self.changed.unwrap_or(0).into()))
    }
}

#[derive(Default)]
pub struct Block {
    pub record: Option<Record>,
    /// The catalog has said that every copy may be deleted.
    pub garbage: bool,
    pub copies: SmallVec<[Copy; 3]>,
    pub work: SmallVec<[(DeviceIx, Work); 1]>,
    /// The only node that is up and has it.
    pub sole: Option<NodeIx>,
}

impl Block {
    pub fn copy_on(&mut self, device: DeviceIx) -> Option<&mut Copy> {
        self.copies.iter_mut().find(|copy| copy.device == device)
    }

    pub fn work_on(&self, device: DeviceIx) -> Option<Work> {
        self.work.iter().find(|(on, _)| *on == device).map(|&(_, work)| work)
    }

    pub fn is_dropping(&self, copy: &Copy) -> bool {
        self.work_on(copy.device) == Some(Work::Drop)
    }

    /// Pulls whose copy has not been reported yet.
    pub fn incoming(&self) -> impl Iterator<Item = (DeviceIx, Why)> + '_ {
        self.work.iter().filter_map(|&(device, work)| match work {
            Work::Pull { why, .. } if self.copies.iter().all(|copy| copy.device != device) => Some((device, why)),
            _ => None,
        })
    }

    pub fn remove_copies(&mut self, fleet: &mut Fleet, gone: impl Fn(&Fleet, &Copy) -> bool) {
        self.copies.retain(|copy| {
            let gone = gone(fleet, copy);
            if gone {
                fleet[copy.device].copies -= 1;
                fleet[copy.device].copy_bytes -= u64::from(copy.len);
            }
            !gone
        });
    }
}

#[derive(Default)]
pub struct Blocks {
    pub map: FxHashMap<BlockId, Block>,
    open: FxHashMap<BlockId, Arc<[NodeId]>>,
    /// Blocks that have copies and no record, and are not known to be garbage.
    pub strays: BTreeSet<BlockId>,
    /// Strays that the catalog has not been asked about.
    pub new_strays: Vec<BlockId>,
    stray_cursor: BlockId,
    /// How many copies have been reported as damaged in this run.
    pub damaged_copies: u64,
    /// For each block that a compaction is making: the volumes that will use it. It has their copies before they do.
    pub future_users: FxHashMap<BlockId, Users>,
}

impl Blocks {
    pub fn is_written_to(&self, node: &NodeId) -> bool {
        self.open.values().any(|holders| holders.contains(node))
    }
}

impl Cluster {
    pub fn load_blocks(&mut self, records: impl Iterator<Item = BlockRecord>) {
        let first = self.now.is_zero();
        let mut gone: FxHashSet<_> = self.blocks.map.keys().copied().collect();
        for record in records {
            gone.remove(&record.id);
            self.put_record(record, !first);
        }
        gone.into_iter().for_each(|id| self.remove_block(id));
    }

    pub fn put_block(&mut self, record: BlockRecord) {
        self.put_record(record, true);
    }

    fn put_record(&mut self, new: BlockRecord, news: bool) {
        let future_users =
            self.blocks.future_users.get(&new.id).into_iter().flatten().filter(|user| self.volumes.contains_key(user));
        let mut users: Users = new.shared_with.into_iter().chain([new.volume]).chain(future_users.copied()).collect();
        users.sort_unstable();
        users.dedup();
        let class = self.join_class(users);
        let old = self.take_record(new.id);
        let same = old.as_ref().filter(|old| (old.len, old.sealed) == (new.len, new.sealed));
        let changed = same.map_or(news.then_some(self.now.as_secs() as u32), |old| old.changed);
        let fresh = !new.sealed || old.map_or(news, |old| old.fresh);
        if !new.sealed {
            self.blocks.open.insert(new.id, new.holders.clone());
        }
        let BlockRecord { len, sealed, referenced, holders, .. } = new;
        let record = Record { class, len, sealed, needed: referenced || !sealed, fresh, holders, changed, charged: 0 };
        self.blocks.map.entry(new.id).or_default().record = Some(record);
        self.blocks.strays.remove(&new.id);
        self.charge(new.id);
        self.changes.touch(new.id);
    }

    fn take_record(&mut self, id: BlockId) -> Option<Record> {
        let record = self.blocks.map.get_mut(&id)?.record.take()?;
        if let Some(class) = self.rules.classes.get_mut(&record.class) {
            class.extra_copies -= u64::from(record.charged);
            class.extra_bytes -= u64::from(record.charged) * u64::from(record.len);
        }
        self.rules.leave(record.class);
        self.blocks.open.remove(&id);
        Some(record)
    }

    pub fn remove_block(&mut self, id: BlockId) {
        self.take_record(id);
        self.usage.forget(id, self.now);
        self.uncache(id);
        self.changes.touch(id);
    }

    /// Brings the block's share of its budget up to date. A copy is paid for from its order until it is gone.
    pub fn charge(&mut self, id: BlockId) {
        let Some(block) = self.blocks.map.get_mut(&id) else { return };
        let whys = block.copies.iter().map(|copy| copy.why).chain(block.incoming().map(|(_, why)| why));
        let extras = whys.filter(|why| why.is_extra()).count() as u16;
        let Some(record) = block.record.as_mut().filter(|record| record.charged != extras) else { return };
        if let Some(class) = self.rules.classes.get_mut(&record.class) {
            let (before, after, len) = (u64::from(record.charged), u64::from(extras), u64::from(record.len));
            class.extra_copies = class.extra_copies + after - before;
            class.extra_bytes = class.extra_bytes + after * len - before * len;
        }
        record.charged = extras;
    }

    pub fn collect(&mut self, limit: usize, is_garbage: impl Fn(BlockId) -> bool) {
        let blocks = &mut self.blocks;
        let mut asked = blocks.new_strays.split_off(blocks.new_strays.len().saturating_sub(limit / 2));
        let later = blocks.strays.range((Bound::Excluded(blocks.stray_cursor), Bound::Unbounded));
        let turn: Vec<_> = later.chain(blocks.strays.range(..=blocks.stray_cursor)).take(limit / 2).copied().collect();
        blocks.stray_cursor = turn.last().copied().unwrap_or_default();
        asked.extend(turn);
        for id in asked {
            if blocks.strays.contains(&id) && is_garbage(id) {
                blocks.strays.remove(&id);
                blocks.map.entry(id).and_modify(|block| block.garbage = true);
                self.changes.touch(id);
            }
        }
    }

    pub fn remove_copy(&mut self, id: BlockId, device: DeviceIx) {
        if let Some(block) = self.blocks.map.get_mut(&id) {
            block.remove_copies(&mut self.fleet, |_, copy| copy.device == device);
            self.changes.touch(id);
        }
    }

    /// The number and bytes of copies whose block the catalog neither has nor has given up.
    pub fn unknown_copies(&self) -> (u64, u64) {
        let copies = self.blocks.strays.iter().filter_map(|id| self.blocks.map.get(id)).flat_map(|block| &block.copies);
        copies.fold((0, 0), |(count, bytes), copy| (count + 1, bytes + u64::from(copy.len)))
    }

    pub fn unknown_blocks(&self) -> Vec<BlockId> {
        self.blocks.strays.iter().copied().collect()
    }
}
