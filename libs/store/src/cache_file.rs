//! One file of a device's cache: any pieces of one block, each with its checksum.
//!
//! It is laid out as a block's file is, with holes for the pieces that it lacks, and a sum of zero for each. In place of
//! the marks it has the reason why it is there. It is never synced: a piece that a crash has spoiled fails its checksum.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use drover_model::{BlockId, ClusterId, VolumeId};
use drover_policy::cache::Pieces;

use crate::disk::DiskFile;
use crate::format::{self, DATA_OFFSET, Header, Mark, Salt};
use crate::piece;

/// With the byte that gives its length.
const REASON_BYTES: usize = 256;

/// What a file says of itself.
pub struct Contents {
    pub volume: VolumeId,
    pub reason: Option<Arc<str>>,
    pub pieces: Pieces,
    /// Where its last piece ends. No other can be short.
    pub end: u32,
}

impl Contents {
    pub fn bytes(&self) -> u32 {
        let short = if self.pieces.contains(self.end / piece::BYTES) {
            self.end.next_multiple_of(piece::BYTES) - self.end
        } else {
            0
        };
        self.pieces.count() * piece::BYTES - short
    }

    /// Whether it has the first of `bytes`, and how far the same holds of those that follow.
    pub fn run(&self, bytes: Range<u32>) -> (bool, u32) {
        let has = |piece: u32| self.pieces.contains(piece) && bytes.end.min((piece + 1) * piece::BYTES) <= self.end;
        let mut pieces = Pieces::touched_by(bytes.clone());
        let first = pieces.next().is_some_and(has);
        (first, pieces.find(|&piece| has(piece) != first).map_or(bytes.end, |piece| piece * piece::BYTES))
    }
}

pub struct CacheFile {
    file: Box<dyn DiskFile>,
    block: BlockId,
    salt: Salt,
}

impl CacheFile {
    /// A directory that has passed to another cluster may still have the first one's cache, whose sums then all fail.
    pub fn new(file: Box<dyn DiskFile>, block: BlockId, cluster: ClusterId) -> Self {
        Self { file, block, salt: Salt::of(BlockId(block.0 ^ cluster.0)) }
    }

    pub fn write_header(&self, volume: VolumeId) -> io::Result<()> {
        self.file.write_at(&Header { version: format::VERSION, block: self.block, volume }.encode(), 0)
    }

    pub fn write_reason(&self, reason: &str) -> io::Result<()> {
        let text = &reason.as_bytes()[..reason.floor_char_boundary(REASON_BYTES - 1)];
        let padding = vec![0; REASON_BYTES - 1 - text.len()];
        self.file.write_at(&format::with_sum(&[&[text.len() as u8], text, &padding]), Mark::offset(0))
    }

    /// None if it is damaged, or of another format.
    pub fn load(&self) -> Option<Contents> {
        let end = format::data_len(self.file.size().ok()?);
        let mut front = vec![0; format::sum_offset(end.div_ceil(piece::BYTES) as usize) as usize];
        self.file.read_at(&mut front, 0).ok()?;
        let header = Header::decode(&front).filter(|it| it.block == self.block && it.version == format::VERSION)?;
        let reason = format::checked::<REASON_BYTES>(&front[Mark::offset(0) as usize..])
            .and_then(|record| str::from_utf8(&record[1..=record[0].into()]).ok());
        let mut pieces = Pieces::default();
        let sums = (0..).zip(format::decode_sums(&front, Salt::NONE));
        sums.filter(|&(_, sum)| sum != 0).for_each(|(piece, _)| _ = pieces.insert(piece..piece + 1));
        Some(Contents { volume: header.volume, reason: reason.map(Into::into), pieces, end })
    }

    /// `offset` starts a piece.
    pub fn write(&self, offset: u32, bytes: &[u8]) -> io::Result<()> {
        let sums = format::encode_sums(&piece::sums_of_append(offset, 0, bytes), self.salt);
        self.file.write_at(bytes, DATA_OFFSET + u64::from(offset))?;
        self.file.write_at(&sums, format::sum_offset((offset / piece::BYTES) as usize))
    }

    /// Takes out the piece that has the byte at `offset`.
    pub fn erase(&self, offset: u32) -> io::Result<()> {
        self.file.write_at(&[0; 4], format::sum_offset((offset / piece::BYTES) as usize))
    }

    /// Fills `out` from `offset`, which starts a piece. Returns how many bytes passed their checksums, and those sums.
    pub fn read(&self, offset: u32, out: &mut [u8]) -> io::Result<(usize, Vec<u32>)> {
        let mut stored = vec![0; 4 * out.len().div_ceil(piece::SIZE)];
        self.file.read_at(&mut stored, format::sum_offset((offset / piece::BYTES) as usize))?;
        self.file.read_at(out, DATA_OFFSET + u64::from(offset))?;
        let mut sums: Vec<_> =
            stored.as_chunks().0.iter().map(|&sum| self.salt.apply(u32::from_le_bytes(sum))).collect();
        let good = piece::verified_len(out, &sums);
        sums.truncate(good.div_ceil(piece::SIZE));
        Ok((good, sums))
    }
}
