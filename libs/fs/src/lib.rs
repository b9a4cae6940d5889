//! The POSIX client of a volume.

mod blocks;

pub use blocks::{Blocks, DataError, WriteHint};
