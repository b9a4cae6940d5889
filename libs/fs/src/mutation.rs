//! What a mutation touches: the leases that it needs, and the blocks that it points into.

use drover_model::{BlockId, Change, Mutation};
use drover_proto::session::Key;

/// The lease under which a change is made.
pub fn key_of(change: &Change) -> Option<Key> {
    match *change {
        Change::Create { ino, .. }
        | Change::SetAttr { ino, .. }
        | Change::SetEntry { dir: ino, .. }
        | Change::SetXattr { ino, .. }
        | Change::Map { ino, .. }
        | Change::Unmap { ino, .. } => Some(Key::Inode(ino)),
        Change::Lock { ino, .. } | Change::Unlock { ino, .. } => Some(Key::Locks(ino)),
        Change::Seal { .. } => None,
    }
}

pub fn blocks_of(mutation: &Mutation) -> impl Iterator<Item = BlockId> + '_ {
    mutation.changes.iter().filter_map(|change| match change {
        Change::Map { extent, .. } => Some(extent.span.block),
        _ => None,
    })
}
