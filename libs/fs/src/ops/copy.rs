//! `copy_file_range`, which shares extents and copies no bytes.

use drover_model::{Change, Extent, Ino, flags, limits};
use drover_proto::session::{Key, Level};

use super::write::{range, total_bytes};
use crate::txn::{Step, Txn};
use crate::{Caller, FsError, Volume};

/// Leaves room in the mutation for the hole beneath them, an attribute and the inode.
const EXTENTS_PER_COPY: usize = limits::CHANGES_PER_MUTATION - 4;

/// A place in an open file.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub ino: Ino,
    pub handle: u64,
    pub offset: u64,
}

impl Volume {
    /// Makes up to `len` bytes of one file share the extents of another. Returns how many, which is zero only at the
    /// end of the source.
    pub fn copy_range(&self, caller: Caller, from: Position, to: Position, len: u64) -> Result<u64, FsError> {
        range(to.offset, len)?;
        let mut copied = 0;
        while copied < len {
            // Only the first step is remembered under the request: a short count is a right answer to a repeat.
            let request = if copied == 0 { caller.request } else { 0 };
            let advance = |position: Position| Position { offset: position.offset.saturating_add(copied), ..position };
            let step = |txn: &mut Txn<'_>| {
                txn.also_want(Key::Inode(from.ino), Level::Shared);
                txn.inode(to.ino, Level::Exclusive)?.forbid(flags::PROTECTED)?;
                share(txn, advance(from), advance(to), len - copied)
            };
            match self.run(request, step) {
                Ok(0) => break,
                Ok(step) => copied += step,
                Err(_) if copied > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(copied)
    }
}

/// Shares as much of `len` bytes as one mutation holds, and returns how much that was.
pub fn share(txn: &mut Txn<'_>, from: Position, to: Position, len: u64) -> Step<u64> {
    if let Some(copied) = txn.answered() {
        return Ok(copied);
    }
    txn.state.handles.check(from.handle)?;
    txn.state.handles.check(to.handle)?;
    txn.also_want(Key::Inode(to.ino), Level::Exclusive);
    let source = txn.file_knowing(from.ino, Level::Shared, from.offset.min(u64::MAX - 1))?;
    let mut end = from.offset.saturating_add(len).min(source.attr.size).min(source.content.known.reach(from.offset));
    if end <= from.offset {
        return Ok(0);
    }
    let mut extents: Vec<Extent> =
        source.content.extents.written(from.offset..end).take(EXTENTS_PER_COPY + 1).collect();
    if extents.len() > EXTENTS_PER_COPY {
        end = extents.pop().map_or(end, |next| next.start);
    }
    // Going no further than the target's extents are known keeps what one step loads to a page.
    let content = &txn.file_knowing(to.ino, Level::Exclusive, to.offset)?.content;
    let mut target = to.offset..content.known.reach(to.offset).min(to.offset + (end - from.offset));
    // What was preallocated stays so under the source's holes, and therefore takes a step of its own.
    let unwritten = content.extents.within(target.clone()).find(|extent| !extent.span.is_written());
    let is_unwritten = unwritten.is_some_and(|extent| extent.start == target.start);
    target.end = unwritten.map_or(target.end, |extent| if is_unwritten { extent.end() } else { extent.start });
    let shifted = extents.iter().map(|extent| Extent { start: extent.start - from.offset + to.offset, ..*extent });
    let extents: Vec<Extent> = shifted.filter_map(|extent| extent.clip(&target)).collect();

    if is_unwritten {
        txn.overwrite(to.ino, target.clone(), target.end - target.start)?;
    } else {
        txn.overwrite(to.ino, target.clone(), total_bytes(extents.iter().copied()))?;
        txn.push(Change::Unmap { ino: to.ino, start: target.start, end: target.end });
    }
    extents.into_iter().for_each(|extent| txn.push(Change::Map { ino: to.ino, extent }));
    txn.drop_privileges(to.ino, false)?;
    txn.commit(target.end - target.start)?;
    // Holding the source's lease until then keeps its blocks alive until the catalog knows of their new use.
    let sequence = txn.state.outbox.last();
    if let Some(source) = txn.state.cache.get_mut(from.ino) {
        source.dirty = sequence;
    }
    Ok(target.end - target.start)
}
