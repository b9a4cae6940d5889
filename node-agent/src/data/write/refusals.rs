//! Decides what a writer is told when too few nodes take its block.

use drover_fs::DataError;
use drover_model::NodeId;

/// The nodes that would not take a block.
#[derive(Default)]
pub struct Refusals {
    pub tried: Vec<NodeId>,
    pub full: bool,
    /// How many of them are known to be down.
    pub down: usize,
    /// One of the others failed too.
    pub unexpected: bool,
    pub other: Option<String>,
}

impl Refusals {
    pub fn into_error(self, have: usize, need: usize) -> DataError {
        let found = format!("{have} of the {need} nodes that a write needs can take it");
        match self.other {
            Some(_) if self.full && !self.unexpected && have + self.down < need => DataError::Full(found),
            Some(cause) if self.full && !self.unexpected => DataError::Crowded(format!("{found}: {cause}")),
            Some(cause) => DataError::Unavailable(format!("{found}: {cause}")),
            None if self.full => DataError::Full(found),
            None => DataError::Unavailable(format!("{found}: its pool has no other member")),
        }
    }
}
