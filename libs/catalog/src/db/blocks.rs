//! The block table: who uses each block, and which ids are out.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use drover_model::{BlockId, ClientId, NodeId, VolumeId};
use drover_proto::session::BlockCommit;
use serde::{Deserialize, Serialize};

use super::Db;
use crate::BlockInfo;

const MAX_HOLDER_SETS: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Block {
    pub writer: VolumeId,
    pub len: u32,
    pub sealed: bool,
    /// Compaction has moved bytes out of it, so the last backup may need it though nothing else does.
    pub replaced: bool,
    pub holders: Arc<[NodeId]>,
    /// The volumes that may point into it, each with the bytes that it does point at.
    pub users: Vec<(VolumeId, u64)>,
}

impl Block {
    pub fn live_users(&self) -> impl Iterator<Item = VolumeId> + '_ {
        self.users.iter().filter(|(_, bytes)| *bytes > 0).map(|&(volume, _)| volume)
    }

    pub fn is_open_to(&self, volume: VolumeId) -> bool {
        self.users.iter().any(|&(user, _)| user == volume)
    }

    pub fn referenced_bytes(&self) -> u64 {
        self.users.iter().fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
    }

    pub fn bytes_of(&mut self, volume: VolumeId) -> &mut u64 {
        let at = self.users.iter().position(|&(user, _)| user == volume).unwrap_or_else(|| {
            self.users.push((volume, 0));
            self.users.len() - 1
        });
        &mut self.users[at].1
    }

    pub fn info(&self, id: BlockId) -> BlockInfo {
        let mut users = self.live_users();
        BlockInfo {
            id,
            volume: users.next().unwrap_or(self.writer),
            shared_with: users.collect(),
            len: self.len,
            sealed: self.sealed,
            live_bytes: self.referenced_bytes().min(self.len.into()) as u32,
            holders: self.holders.clone(),
        }
    }
}

/// Lets the blocks that have the same holders share one list.
#[derive(Clone, Debug, Default)]
pub struct Holders(HashSet<Arc<[NodeId]>>);

impl Holders {
    pub fn share(&mut self, nodes: &[NodeId]) -> Arc<[NodeId]> {
        self.0.get(nodes).cloned().unwrap_or_else(|| {
            if self.0.len() >= MAX_HOLDER_SETS {
                self.0.clear();
            }
            let shared = Arc::<[NodeId]>::from(nodes);
            self.0.insert(shared.clone());
            shared
        })
    }
}

/// Where ids start for a catalog that opens now. As they follow the clock, a catalog that has lost its latest
/// records, through a restore or an old copy of its files, gives out no id a second time.
pub fn first_id_at(now: SystemTime) -> u64 {
    let millis = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    (millis.clamp(1, 1 << 43) as u64) << 20
}

impl Db {
    pub fn next_block_id(&self) -> u64 {
        self.issued.last().map_or(0, |last| last.end)
    }

    pub fn was_issued(&self, id: BlockId) -> bool {
        let at = self.issued.partition_point(|range| range.end <= id.0);
        self.issued.get(at).is_some_and(|range| range.contains(&id.0)) && !self.unknown.contains(&id)
    }

    /// The volumes that point into a block, each with the bytes that it points at.
    pub fn users(&self, id: BlockId) -> impl Iterator<Item = (VolumeId, u64)> + '_ {
        self.blocks.get(id).into_iter().flat_map(|block| &block.users).copied().filter(|&(_, bytes)| bytes > 0)
    }

    /// The bytes that extents point at in a block, with shared ones counted for each.
    pub fn referenced_bytes(&self, id: BlockId) -> u64 {
        self.users(id).fold(0, |sum, (_, bytes)| sum.saturating_add(bytes))
    }

    /// Whether `volume` may point into a block.
    pub fn is_open_to(&self, id: BlockId, volume: VolumeId) -> bool {
        self.blocks.get(id).is_some_and(|block| block.is_open_to(volume))
    }

    /// The volume whose policy covers the files of `user`.
    pub fn owner(&self, user: VolumeId) -> VolumeId {
        user
    }

    /// Whether the block's record may go: nothing points into it, and nothing more will be written.
    pub fn is_dead(&self, id: BlockId) -> bool {
        self.blocks.get(id).is_some_and(|block| block.sealed && block.referenced_bytes() == 0)
            && !self.leased.contains(id)
    }

    pub(super) fn lease_blocks(&mut self, client: ClientId, ids: Range<u64>) {
        match self.issued.last_mut() {
            Some(last) if last.end == ids.start => last.end = ids.end,
            _ => self.issued.push(ids.clone()),
        }
        for id in ids {
            self.leased.insert(BlockId(id), client);
            if let Some(session) = self.sessions.get_mut(&client) {
                session.blocks = session.blocks.saturating_add(1);
            }
        }
    }

    pub(super) fn commit(&mut self, volume: VolumeId, commit: &BlockCommit, sealed: bool) {
        let (len, holders) = (commit.len, self.holders.share(&commit.holders));
        if let Some(block) = self.blocks.get_mut(commit.block) {
            (block.len, block.holders) = (len, holders);
        } else {
            let users = vec![(volume, 0)];
            self.blocks.insert(commit.block, Block { writer: volume, len, sealed, replaced: false, holders, users });
        }
    }

    /// Passes over an id that `client` does not hold.
    pub(super) fn seal(&mut self, client: ClientId, id: BlockId, touched: &mut Vec<BlockId>) {
        if self.leased.get(id) != Some(&client) {
            return;
        }
        self.leased.remove(id);
        if let Some(session) = self.sessions.get_mut(&client) {
            session.blocks = session.blocks.saturating_sub(1);
        }
        if let Some(block) = self.blocks.get_mut(id) {
            block.sealed = true;
        }
        touched.push(id);
    }

    pub(super) fn seal_all(&mut self, client: ClientId, touched: &mut Vec<BlockId>) {
        if self.sessions.get(&client).is_none_or(|session| session.blocks > 0) {
            for id in self.leased.keys_where(|_, &holder| holder == client) {
                self.seal(client, id, touched);
            }
        }
    }
}
