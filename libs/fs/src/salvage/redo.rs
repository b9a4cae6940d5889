//! One run at making a session's changes anew: what all its steps share, and how they tell a conflict.
//!
//! A file has no conflict while it has the version that the session started from. Whatever is changed here gets a
//! `ctime` that is a mark of that session and inode, by which a later step, or a later run, knows it for its own.

use drover_model::{Change, ClientId, Ino, NameSeed, Timestamp};
use drover_proto::session::Level;
use rustc_hash::{FxHashMap, FxHashSet};

use super::net_effect::NetEffect;
use crate::local::given_up::{GivenUp, Standing};
use crate::txn::{Step, Txn};
use crate::{FsError, Volume};

pub const CHANGED: &str = "another node has changed or removed it";
pub const TAKEN: &str = "another file has that name";
pub const NO_DIRECTORY: &str = "its directory is gone, or was set aside";
pub const NOT_EMPTY: &str = "the directory is not empty";

/// How one step went.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Done,
    /// Another step may clear the way. If none does, it is a conflict.
    Blocked(&'static str),
    /// Its directory has yet to be made.
    Early,
    Conflict(&'static str),
}

#[derive(Default)]
pub struct Outcome {
    /// For each inode that the session made, the one that has taken its place.
    pub made: FxHashMap<Ino, Ino>,
    /// The inodes with changes that were not applied.
    pub troubled: FxHashSet<Ino>,
}

/// A file with no name, and the bytes that the session wrote to another.
#[derive(Clone, Copy)]
pub struct Staged {
    pub ino: Ino,
    pub lost_bytes: u64,
}

impl Staged {
    pub fn is_whole(self) -> bool {
        self.lost_bytes == 0
    }
}

pub struct Redo<'a> {
    pub volume: &'a Volume,
    pub saved: &'a GivenUp,
    pub net: NetEffect,
    pub outcome: Outcome,
    /// The session that does the work.
    client: ClientId,
    /// The inode that was last copied, and its copy, which has no name yet.
    pub staged: Option<(Ino, Staged)>,
}

/// Turns the errors that come from what the volume holds now into conflicts. The rest may pass.
pub fn catch_conflict(outcome: Result<Verdict, FsError>) -> Result<Verdict, FsError> {
    match outcome {
        Err(FsError::NotFound) => Ok(Verdict::Conflict(NO_DIRECTORY)),
        Err(FsError::Stale) => Ok(Verdict::Conflict(CHANGED)),
        Err(FsError::Running) => Ok(Verdict::Conflict("another node runs it as a program")),
        Err(FsError::NotPermitted) => Ok(Verdict::Conflict("another node has made it immutable or append-only")),
        Err(FsError::HashCollision) => Ok(Verdict::Conflict(TAKEN)),
        Err(FsError::NotEmpty) => Ok(Verdict::Blocked(NOT_EMPTY)),
        Err(FsError::Invalid) => Ok(Verdict::Blocked("the directory would be inside itself")),
        Err(FsError::TooManyLinks | FsError::NameTooLong | FsError::NoSpace) => {
            Ok(Verdict::Conflict("it would pass a limit"))
        }
        other => other,
    }
}

impl<'a> Redo<'a> {
    pub fn new(volume: &'a Volume, client: ClientId, saved: &'a GivenUp) -> Result<Self, FsError> {
        let (net, outcome, staged) = Default::default();
        let mut this = Self { volume, saved, net, outcome, client, staged };
        this.net = NetEffect::of(&saved.places, &saved.mutations[this.count_applied()?..]);
        Ok(this)
    }

    /// Where the catalog could not say how far the session had come, the files show it.
    fn count_applied(&self) -> Result<usize, FsError> {
        let unsure = if self.saved.standing == Standing::Unknown { &self.saved.mutations[..] } else { &[] };
        for (index, mutation) in unsure.iter().enumerate().rev() {
            let Some(&Change::SetAttr { ino, attr }) = mutation.changes.last() else { continue };
            match self.call(|txn| Ok(txn.inode(ino, Level::Shared)?.attr)) {
                Ok(now) if (now.version, now.ctime) == (attr.version, attr.ctime) => return Ok(index + 1),
                Ok(_) | Err(FsError::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(0)
    }

    /// Runs one call. It fails once this session has ended too, and taken the earlier steps with it.
    pub fn call<T>(&self, mut attempt: impl FnMut(&mut Txn<'_>) -> Step<T>) -> Result<T, FsError> {
        self.volume
            .run(0, |txn| if txn.state.client() == self.client { attempt(txn) } else { Err(FsError::CutOff.into()) })
    }

    /// Within a second of when the session last changed the inode.
    pub fn mark(&self, ino: Ino) -> Timestamp {
        let nanos = NameSeed(self.saved.client.0, 0).hash(&ino.0.to_le_bytes()) % 1_000_000_000;
        Timestamp { seconds: self.net.inodes.get(&ino).map_or(0, |edit| edit.attr.ctime.seconds), nanos: nanos as u32 }
    }

    /// Whether `found` is what this or an earlier run made of `ino`.
    pub fn is_marked(&self, txn: &mut Txn<'_>, found: Ino, ino: Ino) -> Step<bool> {
        Ok(found.kind() == ino.kind() && txn.inode(found, Level::Shared)?.attr.ctime == self.mark(ino))
    }

    /// Whether nobody else has changed an inode that was there before.
    pub fn is_untouched(&self, txn: &mut Txn<'_>, ino: Ino) -> Step<bool> {
        let attr = txn.inode(ino, Level::Exclusive)?.attr;
        let is_base = self.net.inodes.get(&ino).is_some_and(|edit| edit.base == attr.version);
        Ok(attr.nlink > 0 && (is_base || attr.ctime == self.mark(ino)))
    }

    /// Commits a name for `copy`, which stands for `ino`.
    pub fn link(
        &self,
        txn: &mut Txn<'_>,
        (ino, copy): (Ino, Ino),
        (dir, name): (Ino, &[u8]),
        replaced: Option<Ino>,
    ) -> Step<Ino> {
        let is_ours = txn.inode(copy, Level::Exclusive)?.attr.nlink == 0 || self.is_marked(txn, copy, ino)?;
        txn.add_link(copy)?;
        if is_ours {
            txn.attr_mut(copy)?.ctime = self.mark(ino);
        }
        txn.set_entry(dir, name, replaced, Some(copy))?;
        txn.commit(0).map(|()| copy)
    }
}
