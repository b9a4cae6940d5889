//! The block table, and who uses each block.
//!
//! A block's record does not list its users. Each volume counts the bytes that it points at, in pages that its
//! snapshots share, so a snapshot changes no record.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use drover_model::{BlockId, ClientId, Extent, Ino, NodeId, Span, VolumeId};
use drover_proto::session::BlockCommit;
use serde::{Deserialize, Serialize};

use super::{Db, Family, Files, Volume, trash};
use crate::BlockInfo;
use crate::paged::PagedMap;

const MAX_HOLDER_SETS: usize = 4096;

/// The bytes that a volume's extents point at in each block. A clone keeps a zero for a block that it no longer uses,
/// as a node may still be about to send an extent that it copied from there.
pub type Uses = PagedMap<BlockId, u64>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Block {
    pub writer: VolumeId,
    pub len: u32,
    pub sealed: bool,
    /// Compaction has moved bytes out of it, so the last backup may need it though nothing else does.
    pub replaced: bool,
    pub holders: Arc<[NodeId]>,
    pub family: Family,
    /// Beside its writer, only the volumes of its family from this place in the order on can use it.
    pub since: u64,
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

/// Keeps a volume's uses in step with its extents.
pub(super) struct Ledger<'a> {
    volume: VolumeId,
    is_mountable: bool,
    uses: &'a mut Uses,
    blocks: &'a mut PagedMap<BlockId, Block>,
    touched: &'a mut Vec<BlockId>,
    pub compacting: bool,
}

impl<'a> Ledger<'a> {
    pub fn new(
        volume: VolumeId,
        is_mountable: bool,
        uses: &'a mut Uses,
        blocks: &'a mut PagedMap<BlockId, Block>,
        touched: &'a mut Vec<BlockId>,
    ) -> Self {
        Self { volume, is_mountable, uses, blocks, touched, compacting: false }
    }

    fn touch(&mut self, id: BlockId) {
        if self.touched.last() != Some(&id) {
            self.touched.push(id);
        }
    }

    pub fn release(&mut self, span @ Span { block: id, len, .. }: Span) {
        if !span.is_written() {
            return;
        }
        self.touch(id);
        if self.compacting
            && let Some(block) = self.blocks.get_mut(id)
        {
            block.replaced = true;
        }
        let Some(bytes) = self.uses.get_mut(id) else { return };
        *bytes = bytes.saturating_sub(len.into());
        if *bytes == 0 && (!self.is_mountable || self.blocks.get(id).is_none_or(|block| block.writer == self.volume)) {
            self.uses.remove(id);
        }
    }

    pub fn map(&mut self, files: &mut Files, ino: Ino, extent: Extent) {
        if extent.range().is_empty() {
            return;
        }
        files.unmap(ino, extent.range(), |span| self.release(span));
        files.fill(ino, extent);
        if !extent.span.is_written() {
            return;
        }
        let Span { block: id, len, .. } = extent.span;
        self.touch(id);
        if let Some(bytes) = self.uses.get_mut(id) {
            *bytes = bytes.saturating_add(len.into());
        } else if let Some(block) = self.blocks.get_mut(id) {
            block.family = files.family();
            self.uses.insert(id, len.into());
        }
    }
}

impl Volume {
    pub(super) fn ledger<'a>(
        &'a mut self,
        id: VolumeId,
        blocks: &'a mut PagedMap<BlockId, Block>,
        touched: &'a mut Vec<BlockId>,
    ) -> (&'a mut Files, Ledger<'a>) {
        (&mut self.files, Ledger::new(id, !self.spec.snapshot, &mut self.uses, blocks, touched))
    }
}

impl Db {
    /// The members of a family from a place in the order on.
    pub fn family_members(&self, family: Family, since: u64) -> impl Iterator<Item = VolumeId> + '_ {
        let members = self.families.range((family, since, VolumeId(0))..);
        members.map_while(move |&(of, _, volume)| (of == family).then_some(volume))
    }

    /// The volumes that may have a use of a block, its writer first.
    fn possible_users(&self, id: BlockId) -> impl Iterator<Item = VolumeId> + '_ {
        self.blocks.get(id).into_iter().flat_map(|block| {
            let own = [block.writer, trash::bin_of(block.writer)];
            own.into_iter()
                .chain(self.family_members(block.family, block.since).filter(move |other| !own.contains(other)))
        })
    }

    /// The volumes and bins that point into a block, each with the bytes that it points at.
    pub fn users(&self, id: BlockId) -> impl Iterator<Item = (VolumeId, u64)> + '_ {
        self.possible_users(id).filter_map(move |user| Some((user, self.bytes_used(user, id)?)))
    }

    fn bytes_used(&self, user: VolumeId, id: BlockId) -> Option<u64> {
        self.volumes.get(&user)?.uses.get(id).copied().filter(|&bytes| bytes > 0)
    }

    /// The bytes that extents point at in a block, with shared ones counted for each.
    pub fn referenced_bytes(&self, id: BlockId) -> u64 {
        self.users(id).fold(0, |sum, (_, bytes)| sum.saturating_add(bytes))
    }

    /// Whether `volume` may point into a block.
    pub fn is_open_to(&self, id: BlockId, volume: VolumeId) -> bool {
        let found = self.blocks.get(id).zip(self.volumes.get(&volume));
        found.is_some_and(|(block, user)| block.writer == volume || user.uses.contains(id))
    }

    /// Whether the block's record may go: nothing points into it, and nothing more will be written.
    pub fn is_dead(&self, id: BlockId) -> bool {
        self.blocks.get(id).is_some_and(|block| block.sealed)
            && !self.leased.contains(id)
            && self.users(id).next().is_none()
    }

    pub fn block_info(&self, id: BlockId) -> Option<BlockInfo> {
        let block = self.blocks.get(id)?;
        let (mut owners, mut live_bytes) = (Vec::new(), 0u64);
        for (user, bytes) in self.users(id) {
            let owner = self.owner(user);
            if owner == user {
                live_bytes = live_bytes.saturating_add(bytes);
                owners.push(owner);
            } else if self.bytes_used(owner, id).is_none() {
                owners.push(owner);
            }
        }
        let mut owners = owners.into_iter();
        Some(BlockInfo {
            id,
            volume: owners.next().unwrap_or(block.writer),
            shared_with: owners.collect(),
            len: block.len,
            sealed: block.sealed,
            live_bytes: live_bytes.min(block.len.into()) as u32,
            holders: block.holders.clone(),
        })
    }

    pub(super) fn lease_blocks(&mut self, client: ClientId, ids: Range<u64>) {
        self.issued.add(ids.clone());
        for id in ids {
            self.leased.insert(BlockId(id), client);
            if let Some(session) = self.sessions.get_mut(&client) {
                session.blocks = session.blocks.saturating_add(1);
            }
        }
    }

    /// A compaction's block is sealed from the start, and may come to be used by any volume of its family.
    pub(super) fn commit(&mut self, writer: VolumeId, commit: &BlockCommit, compacted: bool) {
        let (len, holders) = (commit.len, self.holders.share(&commit.holders));
        if let Some(block) = self.blocks.get_mut(commit.block) {
            (block.len, block.holders) = (len, holders);
        } else {
            let family = self.volumes.get(&writer).map_or(0, |volume| volume.files.family());
            let since = if compacted { 0 } else { self.counters.volumes_made };
            let block = Block { writer, len, sealed: compacted, replaced: false, holders, family, since };
            self.blocks.insert(commit.block, block);
        }
    }

    pub(super) fn forget(&mut self, id: BlockId) {
        let has_use = |user: &VolumeId| self.volumes.get(user).is_some_and(|volume| volume.uses.contains(id));
        for user in self.possible_users(id).filter(has_use).collect::<Vec<_>>() {
            self.volumes.get_mut(&user).map(|volume| volume.uses.remove(id));
        }
        self.blocks.remove(id);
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
