//! Keeps a database whose processes meet in shared memory on one node at a time.
//!
//! A mapping is memory that only one node's processes share, and the kernel does not say when a file is mapped. But each
//! user of such a database holds a read lock of a certain shape. Between nodes, those locks exclude one another.

use drover_model::{Ino, LockFamily, LockMode};

use crate::{FsError, Volume};

/// The bytes of a database on which every SQLite connection has a read lock. In WAL mode it keeps that until it closes.
const SQLITE_READER: (u64, u64) = (0x4000_0002, 0x4000_01ff);
/// The same for the file of its shared memory. SQLite tries this one for ten seconds, whatever its busy timeout.
const SQLITE_INDEX_USER: (u64, u64) = (128, 128);
const LMDB_USER: (u64, u64) = (0, 0);
const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";
/// Where a database's header says which journal it is written with, and what it says for WAL.
const SQLITE_JOURNAL: (usize, u8) = (18, 2);

/// Who may hold a read lock beside its owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    AnyNode,
    OneNode,
    /// One node if the file is a SQLite database in WAL mode, which is worth reading only once two nodes ask.
    OneNodeIfWal,
}

impl Sharing {
    /// `name` is empty where it is not known.
    pub fn of(kind: (LockFamily, Option<LockMode>), range: (u64, u64), name: &[u8]) -> Self {
        match range {
            _ if kind != (LockFamily::Fcntl, Some(LockMode::Read)) => Self::AnyNode,
            SQLITE_READER => Self::OneNodeIfWal,
            SQLITE_INDEX_USER if name.is_empty() || name.ends_with(b"-shm") => Self::OneNode,
            LMDB_USER if name == b"lock.mdb" || name.ends_with(b"-lock") => Self::OneNode,
            _ => Self::AnyNode,
        }
    }
}

impl Volume {
    /// Settles `OneNodeIfWal`.
    pub(super) fn sharing_of_database(&self, ino: Ino, handle: u64) -> Result<Sharing, FsError> {
        let (mut header, (at, wal)) = ([0; 20], SQLITE_JOURNAL);
        self.read(ino, handle, 0, &mut header)?;
        Ok(if header.starts_with(SQLITE_MAGIC) && header[at] == wal { Sharing::OneNode } else { Sharing::AnyNode })
    }
}
