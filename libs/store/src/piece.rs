//! The unit of checksumming. A piece's sum is the CRC32C of as much of it as there is.

use crc_fast::{CrcAlgorithm, Digest};

pub const BYTES: u32 = drover_policy::cache::PIECE_BYTES;
pub const SIZE: usize = BYTES as usize;

pub fn floor(offset: u32) -> u32 {
    offset - offset % BYTES
}

pub fn sum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The sum of what `prior` was the sum of, followed by `bytes`.
pub fn extend(prior: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!prior).into());
    digest.update(bytes);
    digest.finalize() as u32
}

/// The sums of the pieces that `data` touches when it is appended at `offset`. `tail` is the sum so far of the piece
/// that holds `offset`.
pub fn sums_of_append(offset: u32, tail: u32, data: &[u8]) -> Vec<u32> {
    let (head, rest) = data.split_at(((BYTES - offset % BYTES) as usize % SIZE).min(data.len()));
    let first = (!head.is_empty()).then(|| extend(tail, head));
    first.into_iter().chain(rest.chunks(SIZE).map(sum)).collect()
}

/// How many bytes at the front of `pieces` match `sums`.
pub fn verified_len(pieces: &[u8], sums: &[u32]) -> usize {
    pieces.chunks(SIZE).zip(sums).take_while(|&(piece, &expected)| sum(piece) == expected).map(|(p, _)| p.len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_is_crc32c_however_the_bytes_arrive() {
        assert_eq!(sum(b"123456789"), 0xe306_9283);
        assert_eq!(extend(sum(b"1234"), b"56789"), 0xe306_9283);
        assert_eq!(extend(sum(b""), b"123456789"), 0xe306_9283);
    }
}
