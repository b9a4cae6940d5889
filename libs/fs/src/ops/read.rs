//! Reading, reading ahead, and looking for holes.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::{Extent, Ino, Span};
use drover_proto::session::Level;

use crate::cache::Inode;
use crate::local::handles::Reading;
use crate::state::pages::pages_of;
use crate::txn::{Manner, Step, Txn};
use crate::{DataError, FsError, Volume};

const RETRY: Duration = Duration::from_millis(100);
/// The kernel's own read-ahead arrives out of order, by up to this much.
const NEAR_BYTES: u64 = 8 << 20;
const LARGE_READ_BYTES: u64 = 64 << 10;
const PREFETCH_AFTER_BYTES: u64 = 256 << 10;
const MAX_PREFETCH_BYTES: u64 = 16 << 20;
const MAX_PREFETCH_SPANS: usize = 256;
/// A read whose glimpses are overtaken this often takes a lease.
const GLIMPSES_PER_READ: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Reading {
    /// Takes note of a read, and says what to fetch ahead of it. The window grows with the run.
    fn advance(&mut self, read: Range<u64>) -> Range<u64> {
        let len = read.end - read.start;
        if read.start == self.end || (len >= LARGE_READ_BYTES && read.start.abs_diff(self.end) <= NEAR_BYTES) {
            (self.end, self.run_bytes) = (self.end.max(read.end), self.run_bytes + len);
        } else {
            (self.end, self.run_bytes, self.prefetched) = (read.end, 0, 0);
        }
        if self.run_bytes < PREFETCH_AFTER_BYTES {
            return 0..0;
        }
        let start = self.prefetched.max(self.end);
        self.prefetched = start.max(self.end.saturating_add(self.run_bytes.min(MAX_PREFETCH_BYTES)));
        start..self.prefetched
    }
}

/// Where the bytes of a read are.
struct Plan {
    len: usize,
    extents: Vec<Extent>,
    /// What to fetch ahead of it.
    ahead: Vec<Span>,
    /// The file's size, if the kernel may take it to be greater. The lease stays until the read is done.
    cut: Option<u64>,
}

impl Plan {
    fn of(inode: &Inode, asked: &Range<u64>) -> Self {
        let range = asked.start..asked.end.min(inode.attr.size).max(asked.start);
        let extents = inode.content.extents.written(range.clone()).collect();
        Self { len: (range.end - range.start) as usize, extents, ahead: Vec::new(), cut: None }
    }
}

impl Txn<'_> {
    /// The file, with the extents in `asked` known.
    fn file_for(&mut self, ino: Ino, asked: &Range<u64>) -> Step<&mut Inode> {
        let is_known = self.state.cache.get(ino).is_some_and(|it| it.has_content(ino) && it.content.knows(asked));
        let (level, mut from) = (if is_known { Level::Content } else { Level::Shared }, asked.start);
        loop {
            let inode = self.file_knowing(ino, level, from)?;
            from = inode.content.known.reach(from);
            if from >= asked.end.min(inode.attr.size) {
                return self.inode(ino, level);
            }
        }
    }

    /// Nothing if the read `fills_pages`, and its glimpse is too old for that.
    fn plan_read(&mut self, ino: Ino, handle: u64, asked: Range<u64>, fills_pages: bool) -> Step<Option<Plan>> {
        self.state.handles.check(handle)?;
        let is_leased = self.state.cache.get(ino).is_some_and(|inode| inode.has_content(ino));
        // A store into a page that lags would be merged with bytes that its program was told had changed.
        let needs_lease = fills_pages && self.state.handles.may_map(ino);
        if needs_lease && self.call.manner == Manner::Looking {
            self.call.manner = Manner::Alone;
        }
        let may_lag = fills_pages && !is_leased && !needs_lease;
        let view = self.state.pages.view(ino).filter(|view| may_lag && view.content.knows(&asked));
        let is_in_view = view.is_some();
        let inode = match view {
            Some(view) => view,
            None => self.file_for(ino, &asked)?,
        };
        let (mut plan, content, size) = (Plan::of(inode, &asked), inode.content.id, inode.attr.size);
        let (is_loose, pages) = (is_in_view || self.is_fleeting, pages_of(asked.clone()));
        let has_written = || self.state.cache.get(ino).is_some_and(|inode| inode.dirty > self.call.last_before_request);
        if fills_pages && self.is_fleeting && (self.state.pages.is_outdated(content) || has_written()) {
            return Ok(None);
        }
        self.show(ino, content);
        let state = &mut *self.state;
        if fills_pages {
            state.pages.reveal_in(content, ino, pages.clone());
            // The kernel asks for no page past its own size.
            let is_cut = size < asked.end && (pages_of(0..size).end < pages.end || state.sizes.may_exceed(ino, size));
            plan.cut = is_cut.then_some(size);
            state.link.iter_mut().filter(|_| is_cut).for_each(|link| link.turns.begin_read(ino, self.now));
        }
        match (is_loose, fills_pages) {
            (true, false) => {}
            (true, true) => {
                self.call
                    .take_glimpse(ino)
                    .filter(|_| !is_in_view)
                    .into_iter()
                    .for_each(|it| state.pages.add_view(ino, it));
                state.distrust_pages(ino);
                if needs_lease {
                    state.baselines.set(ino, pages, plan.extents.iter().copied());
                }
            }
            (false, _) => {
                state.baselines.clear(ino, if fills_pages { pages } else { 0..0 });
                state.trust_pages(ino, handle);
                needs_lease.then(|| state.note_version(ino));
                let read = asked.start..asked.start + plan.len as u64;
                let ahead = state.handles.reading(handle).map_or(0..0, |reading| reading.advance(read));
                let extents = state.cache.get(ino).into_iter().flat_map(|it| it.content.extents.written(ahead.clone()));
                plan.ahead = extents.take(MAX_PREFETCH_SPANS).map(|extent| extent.span).collect();
            }
        }
        Ok(Some(plan))
    }
}

impl Volume {
    /// Returns how many bytes it put in `out`, which is short only at the end of the file.
    pub fn read(&self, ino: Ino, handle: u64, offset: u64, out: &mut [u8]) -> Result<usize, FsError> {
        self.read_as(ino, handle, offset, out, false)
    }

    /// The same, for the kernel's cache. It has those pages locked meanwhile.
    pub fn read_pages(&self, ino: Ino, handle: u64, offset: u64, out: &mut [u8]) -> Result<usize, FsError> {
        self.read_as(ino, handle, offset, out, true)
    }

    fn read_as(&self, ino: Ino, handle: u64, offset: u64, out: &mut [u8], fills_pages: bool) -> Result<usize, FsError> {
        let (began, deadline, offset) = (Instant::now(), self.deadline(), offset.min(u64::MAX - 1));
        let asked = offset..offset.saturating_add(out.len() as u64);
        let (mut failed, mut outdated): (Option<Vec<Extent>>, _) = (None, 0);
        loop {
            let manner = if outdated < GLIMPSES_PER_READ { Manner::Looking } else { Manner::Alone };
            let mut has_turn = false;
            let plan = self.run_as(manner, 0, |txn| {
                if failed.is_some() {
                    txn.state.pages.end_view(ino);
                }
                let plan = txn.plan_read(ino, handle, asked.clone(), fills_pages)?;
                has_turn = plan.as_ref().is_some_and(|plan| plan.cut.is_some());
                Ok(plan)
            });
            // The wait for sweeps comes after the plan, and can fail.
            if plan.is_err() && has_turn {
                self.state.lock().end_turn(ino, Instant::now());
            }
            let Some(Plan { len, extents, ahead, cut }) = plan? else {
                outdated += 1;
                continue;
            };
            if !ahead.is_empty() {
                self.blocks.prefetch(ino, &ahead);
            }
            let filled = self.fill(ino, offset, &extents, &mut out[..len]);
            let is_taken = cut.is_none_or(|size| {
                let mut state = self.state.lock();
                state.end_turn(ino, Instant::now());
                filled.is_ok() && state.offer_size(ino, size, began)
            });
            match filled {
                Ok(()) if is_taken => return Ok(len),
                Ok(()) => return self.expect_second_read(ino, pages_of(asked)).and(Err(FsError::Overtaken)),
                // The bytes may have been overwritten or compacted, and their block deleted, since they were looked up.
                Err(DataError::Lost(_)) if failed.as_ref() != Some(&extents) => failed = Some(extents),
                Err(DataError::Unavailable(_)) if Instant::now() < deadline => std::thread::sleep(RETRY),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The kernel would miss that a read is short, and show zeros past the end. If the read fails instead, it asks once
    /// more, and this keeps that request from being overtaken too.
    fn expect_second_read(&self, ino: Ino, locked: Range<u64>) -> Result<(), FsError> {
        self.run(0, |txn| {
            txn.inode(ino, Level::Shared)?;
            let now = txn.state.cache.next_age();
            txn.show(ino, now);
            txn.state.pages.reveal_in(now, ino, locked.clone());
            txn.state.link.iter_mut().for_each(|link| link.turns.note_use(ino, txn.now));
            Ok(())
        })?;
        self.state.lock().sizes.set_invalidated(ino, None);
        Ok(())
    }

    /// Reads `extents` into `out`, which starts at `offset` in their file, with zeros between them.
    pub(super) fn fill(&self, ino: Ino, offset: u64, extents: &[Extent], out: &mut [u8]) -> Result<(), DataError> {
        let mut done = 0;
        for extent in extents.iter().filter(|extent| extent.span.is_written()) {
            let start = (extent.start - offset) as usize;
            out[done..start].fill(0);
            done = start + extent.span.len as usize;
            self.blocks.read(ino, extent.span, &mut out[start..done])?;
        }
        out[done..].fill(0);
        Ok(())
    }

    pub fn seek(&self, ino: Ino, mut offset: u64, seek: Seek) -> Result<u64, FsError> {
        let first = offset;
        self.look(|txn| {
            loop {
                let inode = txn.file_knowing(ino, Level::Shared, offset.min(u64::MAX - 1))?;
                let size = inode.attr.size;
                if offset >= size {
                    return if seek == Seek::Hole && first < size { Ok(size) } else { Err(FsError::PastEnd.into()) };
                }
                let known_end = inode.content.known.reach(offset).min(size);
                for extent in inode.content.extents.written(offset..known_end) {
                    match seek {
                        Seek::Data => return Ok(extent.start),
                        Seek::Hole if extent.start > offset => return Ok(offset),
                        Seek::Hole => offset = extent.end(),
                    }
                }
                if seek == Seek::Hole && offset < known_end {
                    return Ok(offset);
                }
                offset = known_end;
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequential_reader_is_read_ahead_of_once_and_within_bounds() {
        let (mut reading, mut fetched) = (Reading::default(), 0);
        for start in (0..64).map(|mib| mib << 20) {
            let ahead = reading.advance(start..start + (1 << 20));
            assert_eq!(ahead.start, fetched.max(start + (1 << 20)));
            fetched = ahead.end;
        }
        assert_eq!(fetched, (64 << 20) + MAX_PREFETCH_BYTES);
    }

    #[test]
    fn small_random_reads_fetch_nothing_ahead() {
        let (mut reading, mut rng) = (Reading::default(), fastrand::Rng::with_seed(1));
        for start in (0..1000).map(|_| rng.u64(..1 << 10) << 12) {
            assert!(reading.advance(start..start + 4096).is_empty());
        }
    }
}
