//! The number of the stored format, and the check that turns a newer one away.

use std::ops::Range;

use crate::error::{EngineError, Error};

/// Each earlier one is a part of this one, and is read as it is.
pub const FORMAT: u32 = 4;

pub type Pairs = Vec<(String, Vec<u8>)>;

/// The format of the engine's catalog, if it holds one. It fails for one that this release cannot read.
pub fn check_format(first: impl FnOnce(Range<&str>) -> Result<Pairs, EngineError>) -> Result<Option<u32>, Error> {
    let Some((_, value)) = first("format".."format\0")?.pop() else { return Ok(None) };
    match str::from_utf8(&value).ok().and_then(|text| text.parse().ok()) {
        Some(found @ 1..=FORMAT) => Ok(Some(found)),
        Some(found) if found > FORMAT => Err(Error::NewerFormat { found, known: FORMAT }),
        _ => Err(Error::Damaged("its format number is unreadable".into())),
    }
}
