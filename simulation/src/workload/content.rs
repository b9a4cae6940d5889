//! Bytes that say which write they came from, and show any damage.

use crate::model::history::Seen;

pub const LEAST_BYTES: usize = 16;

pub fn of(value: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(value ^ (len as u64) << 32).fill(&mut bytes);
    bytes[..8].copy_from_slice(&value.to_le_bytes());
    bytes
}

pub fn value_in(bytes: &[u8]) -> Option<u64> {
    let value = u64::from_le_bytes(*bytes.first_chunk()?);
    (bytes.len() >= LEAST_BYTES && bytes == of(value, bytes.len())).then_some(value)
}

/// A register's value.
pub fn seen_in(bytes: &[u8]) -> Seen {
    value_in(bytes).map_or(Seen::Garbage, Seen::Value)
}
