//! The bytes of a block file.
//!
//! | Offset | Holds |
//! |---|---|
//! | 0 | The header |
//! | 512, 1024, 1536 | Three marks, a sector each, which say how long an open block is |
//! | 2048 | The sum of each whole piece; in a sealed file, of the last partial one too |
//! | 20480 | The block's bytes |
//!
//! Numbers are little-endian. The header and each mark end with their own CRC32C. From version 2 on, the sums of
//! pieces are stored under their block's [`Salt`].

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, VolumeId};

use crate::piece;

pub const VERSION: u32 = 2;
pub const MARKS: usize = 3;
pub const TABLE_OFFSET: u64 = 2048;
pub const DATA_OFFSET: u64 = 20 << 10;
const SECTOR_BYTES: u64 = 512;
const MAGIC: &[u8; 8] = b"DROVERBK";

pub fn with_sum(fields: &[&[u8]]) -> Vec<u8> {
    let mut record = fields.concat();
    record.extend(piece::sum(&record).to_le_bytes());
    record
}

/// The first `N` bytes, if their sum follows them.
pub fn checked<const N: usize>(bytes: &[u8]) -> Option<&[u8; N]> {
    let (record, rest) = bytes.split_first_chunk()?;
    (piece::sum(record).to_le_bytes() == *rest.first_chunk()?).then_some(record)
}

fn field<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|i| record[at + i])
}

/// Every version keeps the magic, the version and the sum where they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: u32,
    pub block: BlockId,
    pub volume: VolumeId,
}

impl Header {
    pub fn encode(self) -> Vec<u8> {
        with_sum(&[MAGIC, &self.version.to_le_bytes(), &self.block.0.to_le_bytes(), &self.volume.0.to_le_bytes()])
    }

    pub fn decode(file: &[u8]) -> Option<Self> {
        let record = checked::<28>(file).filter(|record| record.starts_with(MAGIC))?;
        Some(Self {
            version: u32::from_le_bytes(field(record, 8)),
            block: BlockId(u64::from_le_bytes(field(record, 12))),
            volume: VolumeId(u64::from_le_bytes(field(record, 20))),
        })
    }
}

/// Binds stored sums to one block. Another block's bytes then fail them, even where the header is lost or misleads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Salt(u32);

impl Salt {
    /// Version 1 had none.
    pub const NONE: Self = Self(0);

    pub fn of(block: BlockId) -> Self {
        Self(piece::sum(&block.0.to_le_bytes()).max(1))
    }

    /// From a piece's sum to what is stored, and back.
    pub fn apply(self, sum: u32) -> u32 {
        sum ^ self.0
    }
}

/// A length that an open block has had. It may reach the disk before the bytes that it speaks of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub len: u32,
    /// The sum of the last piece at that length.
    pub tail_sum: u32,
    /// A length that was durable already, below which recovery need not check.
    pub synced: u32,
}

impl Mark {
    pub fn offset(slot: usize) -> u64 {
        (slot as u64 + 1) * SECTOR_BYTES
    }

    pub fn encode(self) -> Vec<u8> {
        with_sum(&[&self.len.to_le_bytes(), &self.tail_sum.to_le_bytes(), &self.synced.to_le_bytes()])
    }

    pub fn decode(file: &[u8], slot: usize) -> Option<Self> {
        let record = checked::<12>(file.get(Self::offset(slot) as usize..)?)?;
        let [len, tail_sum, synced] = [0, 4, 8].map(|at| u32::from_le_bytes(field(record, at)));
        (synced <= len && len <= BLOCK_BYTES).then_some(Self { len, tail_sum, synced })
    }
}

pub fn sum_offset(piece: usize) -> u64 {
    TABLE_OFFSET + 4 * piece as u64
}

pub fn encode_sums(sums: &[u32], salt: Salt) -> Vec<u8> {
    sums.iter().flat_map(|&sum| salt.apply(sum).to_le_bytes()).collect()
}

pub fn decode_sums(file: &[u8], salt: Salt) -> Vec<u32> {
    let table = file.get(TABLE_OFFSET as usize..).unwrap_or_default();
    table.as_chunks().0.iter().map(|&sum| salt.apply(u32::from_le_bytes(sum))).collect()
}

/// How many of a block's bytes a file of this size has.
pub fn data_len(file_len: u64) -> u32 {
    file_len.saturating_sub(DATA_OFFSET).min(BLOCK_BYTES.into()) as u32
}

/// What a block of this length takes of a device.
pub fn footprint(len: u32) -> u64 {
    DATA_OFFSET + u64::from(len).next_multiple_of(4096)
}
