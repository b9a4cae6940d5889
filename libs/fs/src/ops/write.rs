//! Writing a file's bytes.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::{Change, ClientId, Consistency, Extent, Ino, Span, flags, limits};
use drover_proto::session::{Key, Level, MAX_PART_BYTES};

use crate::cache::outputs;
use crate::local::handles::Stride;
use crate::txn::{Manner, Step, Txn};
use crate::{Caller, DataError, FsError, Volume, WriteHint};

const RETRY: Duration = Duration::from_millis(100);
/// The most ranges of a file that are leased ahead of their use.
const MAX_PARTS_AHEAD: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteAt {
    Offset(u64),
    /// At the end of the file, which the kernel takes to be this offset.
    End(u64),
    /// From a mapping: it stops at the end of the file, which another node may have moved.
    Page(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    pub handle: u64,
    pub at: WriteAt,
    pub data: &'a [u8],
    pub clear_set_id: bool,
}

pub fn range(offset: u64, len: u64) -> Result<Range<u64>, FsError> {
    offset.checked_add(len).filter(|&end| end <= limits::FILE_BYTES).map(|end| offset..end).ok_or(FsError::FileTooLarge)
}

pub fn total_bytes(extents: impl Iterator<Item = Extent>) -> u64 {
    extents.map(|extent| u64::from(extent.span.len)).sum()
}

impl WriteAt {
    /// The flags that rule such a write out.
    fn forbidden_by(self) -> u32 {
        if matches!(self, Self::End(_)) { flags::IMMUTABLE } else { flags::PROTECTED }
    }
}

impl Stride {
    fn advance(&mut self, offset: u64) {
        let step = offset.saturating_sub(self.last);
        *self = Self { last: offset, step, repeats: if step == self.step { self.repeats + 1 } else { 0 } };
    }

    /// The ranges that the next writes of `len` bytes will have, if the stride goes on for as long again.
    fn ahead(self, len: u64) -> impl Iterator<Item = Range<u64>> {
        let count = if self.step >= len { self.repeats.min(MAX_PARTS_AHEAD) } else { 0 };
        (1..=count).map_while(move |nth| range(self.last.checked_add(self.step.checked_mul(nth)?)?, len).ok())
    }
}

impl Txn<'_> {
    /// Accounts for `added` bytes of extents taking the place of all that is in `range`, and extends the file over it.
    pub fn overwrite(&mut self, ino: Ino, range: Range<u64>, added: u64) -> Step<()> {
        let freed = total_bytes(self.extents(ino, Level::Exclusive, range.clone())?.into_iter());
        self.charge(added, freed);
        let attr = self.modify(ino)?;
        attr.allocated = (attr.allocated + added).saturating_sub(freed);
        attr.size = attr.size.max(range.end);
        Ok(())
    }
}

/// Keeps the blocks that a write appends to from being sealed before its extents are mapped.
struct Appending<'a> {
    volume: &'a Volume,
    ticket: u64,
    client: ClientId,
}

impl Drop for Appending<'_> {
    fn drop(&mut self) {
        self.volume.state.lock().writes.remove(&self.ticket);
    }
}

impl Volume {
    pub fn write(&self, caller: Caller, ino: Ino, write: Write<'_>) -> Result<(), FsError> {
        let (WriteAt::Offset(guess) | WriteAt::End(guess) | WriteAt::Page(guess)) = write.at;
        let len = write.data.len() as u64;
        if range(guess, len)?.is_empty() {
            return Ok(());
        }
        let (deadline, outputs) = (self.deadline(), self.blocks.outputs());
        let may_join = || match write.at {
            WriteAt::Offset(_) => true,
            // Joint appends of different nodes land in the order in which they are sent.
            WriteAt::End(_) => self.blocks.consistency() != Consistency::Strong,
            WriteAt::Page(_) => false,
        };
        let manner = if caller.request != 0 && may_join() { Manner::Jointly } else { Manner::Alone };
        loop {
            // The bytes go first, under no lease, so that a slow disk holds no other node up.
            let mut state = self.state.lock();
            self.await_serving(&mut state, deadline)?;
            if state.answered.contains_key(&caller.request) {
                break;
            }
            state.handles.check(write.handle)?;
            state.handles.stride(write.handle).into_iter().for_each(|stride| stride.advance(guess));
            let (end, run_bytes) = state.cache.get(ino).map_or((0, 0), |inode| inode.write_run);
            let readers = outputs::readers(&state.cache, ino, &outputs);
            let hint = WriteHint { ino, run_bytes: len + if guess == end { run_bytes } else { 0 }, readers };
            let (ticket, client) = (state.ticket(), state.client());
            state.writes.insert(ticket);
            drop(state);
            let appending = Appending { volume: self, ticket, client };
            let appended = {
                let _appending = self.appending.read();
                self.blocks.append(hint, write.data, &|| self.new_block_id())
            };
            let spans = match appended {
                Ok(spans) => spans,
                Err(DataError::Unavailable(_) | DataError::Crowded(_)) if Instant::now() < deadline => {
                    drop(appending);
                    std::thread::sleep(RETRY);
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            let mapped = self.run_as(manner, caller.request, |txn| {
                txn.state.handles.check(write.handle)?;
                // Bytes in the blocks of a session that has ended since cannot be used.
                if txn.state.client() == appending.client { map(txn, hint, write, &spans).map(Some) } else { Ok(None) }
            })?;
            if let Some((offset, mode_changed)) = mapped {
                if mode_changed {
                    self.kernel.drop_attr(ino);
                }
                if offset != guess {
                    self.drop_pages(&mut self.state.lock(), vec![ino], || {});
                }
                break;
            }
        }
        Ok(())
    }
}

/// Maps appended spans into the file. Returns where, and whether the file's mode changed.
fn map(txn: &mut Txn<'_>, hint: WriteHint, write: Write<'_>, spans: &[Span]) -> Step<(u64, bool)> {
    let (ino, len) = (hint.ino, write.data.len() as u64);
    txn.mark_written()?;
    if txn.joins(ino)
        && let Some(offset) = map_jointly(txn, hint, write, spans)?
    {
        return Ok((offset, false));
    }
    let range = match write.at {
        WriteAt::Offset(offset) => range(offset, len)?,
        WriteAt::End(_) => range(txn.inode(ino, Level::Exclusive)?.attr.size, len)?,
        WriteAt::Page(offset) => offset..txn.inode(ino, Level::Exclusive)?.attr.size.min(offset + len),
    };
    if range.is_empty() {
        return Ok((range.start, false));
    }
    txn.overwrite(ino, range.clone(), range.end - range.start)?;
    txn.forbid(ino, write.at.forbidden_by())?;
    let mut start = range.start;
    for &span in spans {
        if let Some(extent) = (Extent { start, span }).clip(&range) {
            txn.push(Change::Map { ino, extent });
        }
        start += u64::from(span.len);
    }
    let mode_changed = txn.drop_privileges(ino, write.clear_set_id)?;
    txn.commit(0)?;
    if let Some(inode) = txn.state.cache.get_mut(ino) {
        inode.write_run = (range.end, hint.run_bytes);
    }
    Ok((range.start, mode_changed))
}

/// The same in a file that other nodes are writing. It returns where the kernel takes the bytes to be, or nothing if
/// the write needs the whole file.
fn map_jointly(txn: &mut Txn<'_>, hint: WriteHint, write: Write<'_>, spans: &[Span]) -> Step<Option<u64>> {
    let (ino, len) = (hint.ino, write.data.len() as u64);
    let (key, offset) = match write.at {
        WriteAt::Offset(offset) if len <= MAX_PART_BYTES => {
            let held = txn.state.cache.get(ino).and_then(|inode| inode.part_over(&(offset..offset + len)));
            let stride = txn.state.handles.stride(write.handle).filter(|_| held.is_none() && hint.run_bytes == len);
            for next in stride.copied().into_iter().flat_map(|stride| stride.ahead(len)) {
                txn.also_want(Key::Part(ino, next.start, next.end), Level::Held);
            }
            // A run of writes is likely to go on for as long again.
            (held.unwrap_or(Key::Part(ino, offset, offset + hint.run_bytes.min(MAX_PART_BYTES))), offset)
        }
        WriteAt::End(guess) => (Key::Tail(ino), guess),
        WriteAt::Offset(_) | WriteAt::Page(_) => return Ok(None),
    };
    let size = txn.jointly(key, Level::Exclusive)?.attr.size;
    txn.forbid(ino, write.at.forbidden_by())?;
    // Near the greatest size, only the whole file shows whether an append fits.
    if txn.has_privileges(ino) || size > limits::FILE_BYTES / 2 {
        return Ok(None);
    }
    let is_append = key == Key::Tail(ino);
    let mut start = if is_append { size } else { offset };
    txn.merge(key)?.size = size.max(start + len);
    txn.charge(len, 0);
    for &span in spans {
        let extent = Extent { start, span };
        txn.push(if is_append { Change::Append { ino, extent } } else { Change::Map { ino, extent } });
        start = extent.end();
    }
    txn.commit(0)?;
    txn.state.note_unleased_pages(ino);
    txn.state.cache.get_mut(ino).into_iter().for_each(|inode| inode.write_run = (offset + len, hint.run_bytes));
    Ok(Some(offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ahead_of(offsets: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let mut stride = Stride::default();
        offsets.into_iter().for_each(|offset| stride.advance(offset));
        stride.ahead(10).collect()
    }

    #[test]
    fn a_stride_is_followed_for_as_long_as_it_has_held_and_within_bounds() {
        assert_eq!(ahead_of([5, 35, 65, 95]), [125..135, 155..165]);
        assert_eq!(ahead_of((0..1000).map(|nth| 30 * nth)).len() as u64, MAX_PARTS_AHEAD);
        for offsets in [[5, 35, 65, 96], [95, 65, 35, 5], [0, 5, 10, 15], [0, 1 << 61, 2 << 61, 3 << 61]] {
            assert_eq!(ahead_of(offsets), []);
        }
    }
}
