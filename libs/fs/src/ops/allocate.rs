//! Which of a file's bytes take space: resizing, punching holes and preallocating.
//!
//! Preallocated bytes are unwritten extents. They count against the volume's size, so a write over them needs no more.

use std::ops::Range;

use drover_model::{Change, Extent, Ino, Kind, flags, limits};
use drover_proto::session::Level;

use super::write::{range, total_bytes};
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

/// Leaves room in the mutation for the inode.
const EXTENTS_PER_STEP: usize = limits::CHANGES_PER_MUTATION - 1;

#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    pub offset: u64,
    pub len: u64,
    pub keep_size: bool,
    /// Makes the range a hole.
    pub zero: bool,
}

fn check_file(ino: Ino) -> Step<()> {
    match ino.kind() {
        Kind::File => Ok(()),
        Kind::Directory => Err(FsError::IsDirectory.into()),
        _ => Err(FsError::Invalid.into()),
    }
}

impl Txn<'_> {
    /// Makes a hole of any size, without loading the extents that were in it.
    fn punch(&mut self, ino: Ino, range: Range<u64>) -> Step<()> {
        check_file(ino)?;
        let inode = self.inode(ino, Level::Exclusive)?;
        let (known, extents) = (&inode.content.known, &inode.content.extents);
        let is_whole = range.start == 0
            && known.reach(range.end) == u64::MAX
            && extents.within(range.end..u64::MAX).next().is_none();
        let freed = if is_whole { inode.attr.allocated } else { total_bytes(extents.within(range.clone())) };
        let is_known = inode.content.knows(&range);
        self.mark_punched(ino, !is_whole && !is_known);
        let attr = self.modify(ino)?;
        attr.allocated = attr.allocated.saturating_sub(freed);
        if range.start < attr.size || freed > 0 || !is_known {
            self.push(Change::Unmap { ino, start: range.start, end: range.end });
        }
        Ok(())
    }

    /// As on ext4, what is preallocated past the end stays only if the file grows.
    pub fn resize(&mut self, ino: Ino, size: u64) -> Step<()> {
        check_file(ino)?;
        if size <= self.inode(ino, Level::Exclusive)?.attr.size {
            self.punch(ino, size..u64::MAX)?;
        }
        self.modify(ino)?.size = size;
        Ok(())
    }

    /// Allocates as much of `range` as one mutation holds: its holes, or with `zero` all of it anew. Returns how far
    /// that was.
    pub fn preallocate(&mut self, ino: Ino, range: Range<u64>, zero: bool) -> Step<u64> {
        let content = &self.file_knowing(ino, Level::Exclusive, range.start)?.content;
        let mut step = range.start..content.known.reach(range.start).min(range.end);
        let mut extents: Vec<Extent> = match zero {
            true => Extent::unwritten(step.clone()).take(EXTENTS_PER_STEP + 1).collect(),
            false => {
                content.extents.holes(step.clone()).flat_map(Extent::unwritten).take(EXTENTS_PER_STEP + 1).collect()
            }
        };
        if extents.len() > EXTENTS_PER_STEP {
            step.end = extents.pop().map_or(step.end, |next| next.start);
        }
        let freed = if zero { total_bytes(content.extents.within(step.clone())) } else { 0 };
        let added = total_bytes(extents.iter().copied());
        self.charge(added, freed);
        let attr = if zero { self.modify(ino)? } else { self.attr_mut(ino)? };
        attr.allocated = (attr.allocated + added).saturating_sub(freed);
        extents.into_iter().for_each(|extent| self.push(Change::Map { ino, extent }));
        Ok(step.end)
    }

    /// The last step of an `fallocate`.
    fn extend_over(&mut self, ino: Ino, Allocate { offset, len, keep_size, .. }: Allocate) -> Step<()> {
        if offset + len > self.attr_mut(ino)?.size && !keep_size {
            self.modify(ino)?.size = offset + len;
        }
        self.commit(0)
    }

    fn check_allocate(&mut self, ino: Ino, handle: u64, allocate: Allocate) -> Step<()> {
        self.state.handles.check(handle)?;
        self.inode(ino, Level::Exclusive)?.forbid(if allocate.zero { flags::PROTECTED } else { flags::IMMUTABLE })
    }
}

impl Volume {
    /// Punches a hole, or preallocates the holes in a range.
    pub fn allocate(&self, caller: Caller, ino: Ino, handle: u64, allocate: Allocate) -> Result<(), FsError> {
        if !allocate.zero {
            return self.preallocate(caller, ino, handle, allocate);
        }
        let range = range(allocate.offset, allocate.len)?;
        self.run(caller.request, |txn| {
            if txn.answered().is_some() {
                return Ok(());
            }
            txn.check_allocate(ino, handle, allocate)?;
            txn.punch(ino, range.clone())?;
            txn.extend_over(ino, allocate)
        })
    }

    /// Allocates a range, which with `zero` then reads as zeros. If there is no room for all of it, it takes none.
    pub fn preallocate(&self, caller: Caller, ino: Ino, handle: u64, allocate: Allocate) -> Result<(), FsError> {
        let range = range(allocate.offset, allocate.len)?;
        if self.state.lock().answered.contains_key(&caller.request) {
            return Ok(());
        }
        let (mut at, mut holes) = (range.start, 0);
        while at < range.end {
            (at, holes) = self.run(0, |txn| {
                let content = &txn.file_knowing(ino, Level::Exclusive, at)?.content;
                let end = content.known.reach(at).min(range.end);
                let holes = holes + (end - at) - total_bytes(content.extents.within(at..end));
                txn.require_space(holes).map(|()| (end, holes))
            })?;
        }
        at = range.start;
        while at < range.end {
            at = self.run(caller.request, |txn| {
                txn.check_allocate(ino, handle, allocate)?;
                // An earlier catalog, as during an upgrade, cannot set anything aside.
                let end = match (txn.state.has_posix_catalog(), allocate.zero) {
                    (true, zero) => txn.preallocate(ino, at..range.end, zero)?,
                    (false, true) => txn.punch(ino, at..range.end).map(|()| range.end)?,
                    (false, false) => range.end,
                };
                if end < range.end {
                    txn.commit_step()?
                } else {
                    txn.extend_over(ino, allocate)?
                }
                // The kernel zeroes that part of the pages that it keeps.
                txn.state.baselines.amend(ino, if allocate.zero { at..end } else { 0..0 }, &[]);
                Ok(end)
            })?;
        }
        Ok(())
    }
}
