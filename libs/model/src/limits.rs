//! The limits of a volume. `docs/semantics.md` gives the error that each one causes.

pub const BLOCK_BYTES: u32 = 64 << 20;
pub const FILE_BYTES: u64 = i64::MAX as u64;
pub const NAME_BYTES: usize = 255;
pub const SYMLINK_BYTES: usize = 4095;
pub const LINKS: u32 = 65_000;
pub const XATTR_VALUE_BYTES: usize = 64 << 10;
/// Names and values of all extended attributes of one inode.
pub const XATTR_TOTAL_BYTES: usize = 128 << 10;
pub const LOCKS_PER_FILE: usize = 4096;
/// Keeps every mutation within one batch of any engine.
pub const CHANGES_PER_MUTATION: usize = 24;

/// What an inode counts against its volume's size, beside its data and extended attributes. With
/// [`ENTRY_CHARGE_BYTES`] it makes a claim's size a bound on the catalog's memory too. The root is free.
pub const INODE_CHARGE_BYTES: u64 = 256;
/// What a directory entry counts against its volume's size.
pub const ENTRY_CHARGE_BYTES: u64 = 256;
