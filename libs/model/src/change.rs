//! How a client changes a volume.
//!
//! A client that holds the right leases works out the effects of a POSIX call by itself, and sends the catalog only
//! those effects. These types are stored in clients' journals by position: add variants at the end, and change none.

use serde::{Deserialize, Serialize};

use crate::{Attr, BlockId, Bytes, Extent, FileLock, Ino, LockOwner};

/// Changes that take effect together or not at all, in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mutation {
    /// Counts from 1 in each session, with no gaps. It makes a mutation that is sent twice apply once.
    pub sequence: u64,
    /// How much of the session's reserved space it used.
    pub charged_bytes: u64,
    pub changes: Vec<Change>,
}

/// Whenever a mutation changes an inode's entries, extents or extended attributes, it also carries a `Create` or
/// `SetAttr` for that inode, with a higher version, or else a `Merge`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Makes an inode, and gives its maker every lease on it, exclusively.
    Create {
        ino: Ino,
        attr: Attr,
        target: Option<Bytes>,
    },
    SetAttr {
        ino: Ino,
        attr: Attr,
    },
    /// Points a name at an inode, in place of what it named before, or removes the name.
    SetEntry {
        dir: Ino,
        name: Bytes,
        ino: Option<Ino>,
    },
    SetXattr {
        ino: Ino,
        name: Bytes,
        value: Option<Bytes>,
    },
    Map {
        ino: Ino,
        extent: Extent,
    },
    /// Makes `start..end` a hole.
    Unmap {
        ino: Ino,
        start: u64,
        end: u64,
    },
    Lock {
        ino: Ino,
        lock: FileLock,
    },
    Unlock {
        ino: Ino,
        owner: LockOwner,
        first: u64,
        last: u64,
    },
    /// The writer has appended its last byte to this block, and sent every extent that points into it.
    Seal {
        block: BlockId,
    },
    /// In place of `SetAttr`, for an inode that other clients change at the same time. The catalog works out the new
    /// attributes from the other changes, and takes only the `ctime` of `attr`. The rest is as this client sees it.
    Merge {
        ino: Ino,
        attr: Attr,
    },
    /// Maps a span at the end of the file, wherever that is when the catalog gets to it. It goes with a `Merge`, and
    /// the extent starts where this client takes the file to end.
    Append {
        ino: Ino,
        extent: Extent,
    },
}
