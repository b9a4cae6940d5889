//! Writing a file's bytes.

use std::mem::replace;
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

/// Bytes that have been appended to blocks. Those are not sealed while this lasts, so that its extents can be mapped.
pub(super) struct Appended<'a> {
    volume: &'a Volume,
    ticket: u64,
    pub client: ClientId,
    pub hint: WriteHint,
    spans: Vec<Span>,
}

impl Appended<'_> {
    /// Its spans, laid end to end from the start of `range`, as far as they fit in it.
    pub fn extents(&self, range: Range<u64>) -> Vec<Extent> {
        let lay =
            |start: &mut u64, &span: &Span| Some(Extent { start: replace(start, *start + u64::from(span.len)), span });
        self.spans.iter().scan(range.start, lay).filter_map(|extent| extent.clip(&range)).collect()
    }
}

impl Drop for Appended<'_> {
    fn drop(&mut self) {
        self.volume.state.lock().writes.remove(&self.ticket);
    }
}

impl Write<'_> {
    /// Where the kernel takes it to be.
    pub(super) fn offset(&self) -> u64 {
        let (WriteAt::Offset(offset) | WriteAt::End(offset) | WriteAt::Page(offset)) = self.at;
        offset
    }
}

impl Volume {
    /// A write that goes past the kernel's cache, or comes from a mapping.
    pub fn write(&self, caller: Caller, ino: Ino, write: Write<'_>) -> Result<(), FsError> {
        self.write_as(caller, ino, write, false)
    }

    /// A write that the kernel has put in its cache too. It may have a page locked meanwhile.
    pub fn write_pages(&self, caller: Caller, ino: Ino, write: Write<'_>) -> Result<(), FsError> {
        self.write_as(caller, ino, write, true)
    }

    fn write_as(&self, caller: Caller, ino: Ino, write: Write<'_>, is_cached: bool) -> Result<(), FsError> {
        if range(write.offset(), write.data.len() as u64)?.is_empty() {
            return Ok(());
        }
        let may_join = match write.at {
            WriteAt::Offset(_) => true,
            // Joint appends of different nodes land in the order in which they are sent.
            WriteAt::End(_) => self.blocks.consistency() != Consistency::Strong,
            WriteAt::Page(_) => return self.write_back(caller, ino, write),
        };
        let (manner, deadline) =
            (if caller.request != 0 && may_join { Manner::Jointly } else { Manner::Alone }, self.deadline());
        // The bytes go first, under no lease, so that a slow disk holds no other node up.
        while let Some(appended) = self.append(caller, ino, write, deadline)? {
            let mapped = self.run_as(manner, caller.request, |txn| {
                txn.state.handles.check(write.handle)?;
                // Bytes in the blocks of a session that has ended since cannot be used.
                if txn.state.client() == appended.client {
                    map(txn, write, &appended, is_cached).map(Some)
                } else {
                    Ok(None)
                }
            })?;
            if let Some(Mapped { mode_changed, has_raced }) = mapped {
                if is_cached {
                    let mut state = self.state.lock();
                    has_raced.then(|| self.await_sweeps_briefly(&mut state, ino));
                    state.pages.calm(ino);
                }
                if mode_changed {
                    self.kernel.drop_attr(ino);
                }
                break;
            }
        }
        Ok(())
    }

    /// Appends the bytes of `write` to blocks, unless an earlier process has carried it out. It waits for room and for
    /// other nodes until `deadline`.
    pub(super) fn append(
        &self,
        caller: Caller,
        ino: Ino,
        write: Write<'_>,
        deadline: Instant,
    ) -> Result<Option<Appended<'_>>, FsError> {
        let (guess, len, outputs) = (write.offset(), write.data.len() as u64, self.blocks.outputs());
        loop {
            let mut state = self.state.lock();
            self.await_serving(&mut state, deadline)?;
            if state.answered.contains_key(&caller.request) {
                return Ok(None);
            }
            state.handles.check(write.handle)?;
            state.handles.stride(write.handle).into_iter().for_each(|stride| stride.advance(guess));
            let (end, run_bytes) = state.cache.get(ino).map_or((0, 0), |inode| inode.write_run);
            let readers = outputs::readers(&state.cache, ino, &outputs);
            let run = len + if guess == end { run_bytes } else { 0 };
            let hint = WriteHint { ino, offset: guess, run_bytes: run, readers };
            let is_first = readers.is_some() && run_bytes == 0;
            let nodes = if is_first { outputs::nodes(&state.cache, ino, &outputs) } else { Vec::new() };
            let (ticket, client) = (state.ticket(), state.client());
            state.writes.insert(ticket);
            drop(state);
            if !nodes.is_empty() {
                self.blocks.will_be_read_on(ino, nodes);
            }
            let mut appended = Appended { volume: self, ticket, client, hint, spans: Vec::new() };
            let spans = {
                let _appending = self.appending.read();
                self.blocks.append(hint, write.data, &|| self.new_block_id())
            };
            match spans {
                Ok(spans) => appended.spans = spans,
                Err(DataError::Unavailable(_) | DataError::Crowded(_)) if Instant::now() < deadline => {
                    drop(appended);
                    std::thread::sleep(RETRY);
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            return Ok(Some(appended));
        }
    }
}

impl Txn<'_> {
    /// Commits appended bytes as `range` of their file. Returns whether its mode changed.
    pub(super) fn commit_write(&mut self, write: Write<'_>, range: Range<u64>, appended: &Appended<'_>) -> Step<bool> {
        let WriteHint { ino, run_bytes, .. } = appended.hint;
        self.overwrite(ino, range.clone(), range.end - range.start)?;
        self.forbid(ino, write.at.forbidden_by())?;
        appended.extents(range.clone()).into_iter().for_each(|extent| self.push(Change::Map { ino, extent }));
        let mode_changed = self.drop_privileges(ino, write.clear_set_id)?;
        self.commit(0)?;
        self.state.cache.get_mut(ino).into_iter().for_each(|inode| inode.write_run = (range.end, run_bytes));
        Ok(mode_changed)
    }

    /// Sweeps the pages that a read may have filled while a write was on its way. Its answer waits until they are gone.
    fn sweep_raced(&mut self, ino: Ino, raced: Option<Range<u64>>, is_cached: bool) {
        if let Some(pages) = raced {
            self.state.pages.sweep(ino, pages, self.state.cache.next_age());
            self.call.shows = (!is_cached).then(|| (ino, self.state.cache.next_age()));
        }
        self.state.pages.end_view(ino);
    }
}

struct Mapped {
    mode_changed: bool,
    has_raced: bool,
}

/// Maps appended bytes into their file, and accounts for its pages.
fn map(txn: &mut Txn<'_>, write: Write<'_>, appended: &Appended<'_>, is_cached: bool) -> Step<Mapped> {
    let (ino, len) = (appended.hint.ino, write.data.len() as u64);
    let guess = range(write.offset(), len)?;
    let raced =
        txn.state.pages.raced_by(ino, guess.clone()).filter(|_| !is_cached || txn.state.pages.is_disturbed(ino));
    let has_raced = raced.is_some();
    // The parts of it that the kernel's pages are sure to have.
    let around = raced.clone().map_or([guess.clone(), 0..0], |raced| [guess.start..raced.start, raced.end..guess.end]);
    let in_pages = around.into_iter().filter(|part| is_cached && !part.is_empty());
    txn.mark_written()?;
    if txn.joins(ino) && map_jointly(txn, write, appended)? {
        in_pages.for_each(|part| txn.state.note_loose_pages(ino, part, &appended.extents(guess.clone())));
        txn.sweep_raced(ino, raced, is_cached);
        txn.state.sizes.extend(ino, guess.end);
        return Ok(Mapped { mode_changed: false, has_raced });
    }
    let size = txn.inode(ino, Level::Exclusive)?.attr.size;
    let range = if matches!(write.at, WriteAt::End(_)) { range(size, len)? } else { guess.clone() };
    if range != guess {
        // The kernel's idea of the end is out of date, and so are its pages there.
        txn.state.lose_pages(ino);
    }
    raced.iter().for_each(|pages| txn.state.note_baseline(ino, pages.clone()));
    let mode_changed = txn.commit_write(write, range.clone(), appended)?;
    txn.state.sizes.extend(ino, guess.end);
    for part in in_pages {
        txn.state.note_pages(ino, part.clone());
        if range != guess {
            txn.state.note_loose_pages(ino, part, &appended.extents(guess.clone()));
        } else if txn.state.baselines.has(ino) {
            txn.state.baselines.amend(ino, part, &appended.extents(guess.clone()));
        }
    }
    if has_raced {
        txn.sweep_raced(ino, raced, is_cached);
    }
    Ok(Mapped { mode_changed, has_raced })
}

/// Maps them into a file that other nodes are writing. Returns whether it did, which it does not if the write needs the
/// whole file.
fn map_jointly(txn: &mut Txn<'_>, write: Write<'_>, appended: &Appended<'_>) -> Step<bool> {
    let (hint @ WriteHint { ino, .. }, len) = (appended.hint, write.data.len() as u64);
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
        WriteAt::Offset(_) | WriteAt::Page(_) => return Ok(false),
    };
    let size = txn.jointly(key, Level::Exclusive)?.attr.size;
    txn.forbid(ino, write.at.forbidden_by())?;
    // Near the greatest size, only the whole file shows whether an append fits.
    if txn.has_privileges(ino) || size > limits::FILE_BYTES / 2 {
        return Ok(false);
    }
    let is_append = key == Key::Tail(ino);
    let start = if is_append { size } else { offset };
    txn.merge(key)?.size = size.max(start + len);
    txn.charge(len, 0);
    for extent in appended.extents(start..start + len) {
        txn.push(if is_append { Change::Append { ino, extent } } else { Change::Map { ino, extent } });
    }
    txn.commit(0)?;
    txn.state.cache.get_mut(ino).into_iter().for_each(|inode| inode.write_run = (offset + len, hint.run_bytes));
    Ok(true)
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
