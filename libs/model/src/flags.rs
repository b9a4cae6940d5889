//! The flags that `chattr` sets. They are kept in an extended attribute which programs can neither see nor set.

use crate::Bytes;

pub const XATTR: &[u8] = b"system.drover.flags";

// The values of Linux.
pub const IMMUTABLE: u32 = 0x10;
pub const APPEND_ONLY: u32 = 0x20;
pub const NO_DUMP: u32 = 0x40;
pub const NO_ATIME: u32 = 0x80;
pub const ALL: u32 = IMMUTABLE | APPEND_ONLY | NO_DUMP | NO_ATIME;
/// With either, an inode keeps its names, its attributes and the content that it has.
pub const PROTECTED: u32 = IMMUTABLE | APPEND_ONLY;

pub fn decode(value: &[u8]) -> u32 {
    value.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes))
}

pub fn of(xattrs: &[(Bytes, Bytes)]) -> u32 {
    let stored = xattrs.iter().find(|(name, _)| **name == *XATTR);
    stored.map_or(0, |(_, value)| decode(value))
}
