//! A set of the pieces of one block.

use std::ops::Range;

/// A cache holds, and a checksum covers, this much at a time.
pub const PIECE_BYTES: u32 = 16 << 10;

/// Pieces go by their number in the block.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pieces {
    words: Vec<u64>,
    count: u32,
}

impl Pieces {
    /// The pieces that have some of these bytes.
    pub fn touched_by(bytes: Range<u32>) -> Range<u32> {
        bytes.start / PIECE_BYTES..bytes.end.div_ceil(PIECE_BYTES)
    }

    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn contains(&self, piece: u32) -> bool {
        self.words.get(piece as usize / 64).is_some_and(|word| word >> (piece % 64) & 1 == 1)
    }

    /// Says how many of them are new.
    pub fn insert(&mut self, pieces: Range<u32>) -> u32 {
        self.words.resize(self.words.len().max(pieces.end.div_ceil(64) as usize), 0);
        let before = self.count;
        for piece in pieces {
            self.count += u32::from(!self.contains(piece));
            self.words[piece as usize / 64] |= 1 << (piece % 64);
        }
        self.count - before
    }

    /// Says how many of them were there.
    pub fn remove(&mut self, pieces: Range<u32>) -> u32 {
        let before = self.count;
        for piece in pieces {
            if self.contains(piece) {
                self.words[piece as usize / 64] &= !(1 << (piece % 64));
                self.count -= 1;
            }
        }
        before - self.count
    }
}
