//! What a mutation touches: the leases that it needs, and the blocks that it points into.

use drover_model::{BlockId, Change, Ino, Kind, Mutation, NameSeed, Span};
use drover_proto::session::{Key, Level};

pub fn ino_of(change: &Change) -> Option<Ino> {
    match *change {
        Change::Create { ino, .. }
        | Change::SetAttr { ino, .. }
        | Change::Merge { ino, .. }
        | Change::SetEntry { dir: ino, .. }
        | Change::SetXattr { ino, .. }
        | Change::Map { ino, .. }
        | Change::Append { ino, .. }
        | Change::Unmap { ino, .. }
        | Change::Lock { ino, .. }
        | Change::Unlock { ino, .. } => Some(ino),
        Change::Seal { .. } => None,
    }
}

pub fn is_joint(mutation: &Mutation) -> bool {
    mutation.changes.iter().any(|change| matches!(change, Change::Merge { .. }))
}

/// What it takes to change the names or attributes of `ino`.
pub fn level_for_attributes(ino: Ino) -> Level {
    if ino.kind() == Kind::File { Level::Attributes } else { Level::Exclusive }
}

/// The leases that the catalog must find when it applies `mutation`. Some may come twice.
pub fn leases_of(mutation: &Mutation, seed: NameSeed) -> impl Iterator<Item = (Key, Level)> + '_ {
    let is_merged =
        |merged| mutation.changes.iter().any(|change| matches!(change, Change::Merge { ino, .. } if *ino == merged));
    let leases = move |change: &Change| {
        let exclusive = |key| Some((key, Level::Exclusive));
        match *change {
            Change::SetEntry { dir, ref name, .. } if is_merged(dir) => {
                [exclusive(Key::Joint(dir)), exclusive(Key::entry(dir, seed.hash(name)))]
            }
            Change::Map { ino, extent } if is_merged(ino) => {
                [exclusive(Key::Joint(ino)), exclusive(Key::Part(ino, extent.start, extent.end()))]
            }
            Change::Append { ino, .. } => [exclusive(Key::Tail(ino)), None],
            // A joint lease alone would not keep a file that has no name.
            Change::Merge { ino, .. } => [Some((Key::Inode(ino), Level::Held)), None],
            Change::SetAttr { ino, .. } | Change::SetXattr { ino, .. } => {
                [Some((Key::Inode(ino), level_for_attributes(ino))), None]
            }
            Change::Lock { ino, .. } | Change::Unlock { ino, .. } => [exclusive(Key::Locks(ino)), None],
            _ => [ino_of(change).map(Key::Inode).and_then(exclusive), None],
        }
    };
    mutation.changes.iter().flat_map(leases).flatten()
}

pub fn spans_of(mutation: &Mutation) -> impl Iterator<Item = Span> + '_ {
    mutation.changes.iter().filter_map(|change| match change {
        Change::Map { extent, .. } | Change::Append { extent, .. } => {
            Some(extent.span).filter(|span| span.is_written())
        }
        _ => None,
    })
}

pub fn blocks_of(mutation: &Mutation) -> impl Iterator<Item = BlockId> + '_ {
    spans_of(mutation).map(|span| span.block)
}
