//! Reading, reading ahead, and looking for holes.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::{Extent, Ino, Span};
use drover_proto::session::Level;

use crate::local::handles::Reading;
use crate::txn::Txn;
use crate::{DataError, FsError, Volume};

const RETRY: Duration = Duration::from_millis(100);
/// The kernel's own read-ahead arrives out of order, by up to this much.
const NEAR_BYTES: u64 = 8 << 20;
const LARGE_READ_BYTES: u64 = 64 << 10;
const PREFETCH_AFTER_BYTES: u64 = 256 << 10;
const MAX_PREFETCH_BYTES: u64 = 16 << 20;
const MAX_PREFETCH_SPANS: usize = 256;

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

fn spans_ahead(txn: &mut Txn<'_>, ino: Ino, handle: u64, read: Range<u64>) -> Vec<Span> {
    if txn.is_fleeting {
        txn.state.note_unleased_pages(ino);
        return Vec::new();
    }
    txn.state.trust_pages(ino, handle);
    let ahead = txn.state.handles.reading(handle).map_or(0..0, |reading| reading.advance(read));
    let extents = txn.state.cache.get(ino).into_iter().flat_map(|inode| inode.content.extents.written(ahead.clone()));
    extents.take(MAX_PREFETCH_SPANS).map(|extent| extent.span).collect()
}

impl Volume {
    /// Returns how many bytes it put in `out`, which is short only at the end of the file.
    pub fn read(&self, ino: Ino, handle: u64, offset: u64, out: &mut [u8]) -> Result<usize, FsError> {
        let deadline = self.deadline();
        let mut failed: Option<Vec<Extent>> = None;
        loop {
            let (len, extents, ahead) = self.look(|txn| {
                txn.state.handles.check(handle)?;
                let size = txn.file_knowing(ino, Level::Shared, offset.min(u64::MAX - 1))?.attr.size;
                let len = size.saturating_sub(offset).min(out.len() as u64);
                let range = offset..offset + len;
                let extents = if len == 0 { Vec::new() } else { txn.extents(ino, Level::Shared, range.clone())? };
                Ok((len as usize, extents, spans_ahead(txn, ino, handle, range)))
            })?;
            if !ahead.is_empty() {
                self.blocks.prefetch(ino, &ahead);
            }
            match self.fill(ino, offset, &extents, &mut out[..len]) {
                Ok(()) => return Ok(len),
                // The bytes may have been overwritten or compacted, and their block deleted, since they were looked up.
                Err(DataError::Lost(_)) if failed.as_ref() != Some(&extents) => failed = Some(extents),
                Err(DataError::Unavailable(_)) if Instant::now() < deadline => std::thread::sleep(RETRY),
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn fill(&self, ino: Ino, offset: u64, extents: &[Extent], out: &mut [u8]) -> Result<(), DataError> {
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
