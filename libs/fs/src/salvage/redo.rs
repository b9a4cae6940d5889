//! Makes the changes of a session that was given up anew, as far as no other node has come between.
//!
//! A file has no conflict while it has the version that the session started from. Whatever is changed here gets a
//! `ctime` that is a mark of that session and inode, by which a later step, or a later run, knows it for its own.

use drover_model::{Attr, Bytes, Change, ClientId, Ino, NameSeed, Timestamp};
use drover_proto::session::{Answer, Level, Query};
use rustc_hash::{FxHashMap, FxHashSet};

use super::aside::{Aside, make_directory};
use super::content::{DAMAGED, Staged};
use super::net::{Move, Net, Slot};
use super::{GivenUp, Standing};
use crate::txn::{Step, Stop, Txn};
use crate::{FsError, Volume};

pub const CHANGED: &str = "another node has changed or removed it";
const TAKEN: &str = "another file has that name";
const NO_DIRECTORY: &str = "its directory is gone, or was set aside";
const NOT_EMPTY: &str = "the directory is not empty";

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

pub struct Redo<'a> {
    pub volume: &'a Volume,
    pub saved: &'a GivenUp,
    pub net: Net,
    pub outcome: Outcome,
    /// The session that does the work.
    client: ClientId,
    /// The inodes that keep a name which they were to leave.
    stuck: FxHashSet<Ino>,
    /// The directories that this run made.
    new_directories: Vec<(Ino, Ino)>,
    /// The inode that was last copied, and its copy, which has no name yet.
    pub staged: Option<(Ino, Staged)>,
    pub aside: Aside,
}

/// Turns the errors that come from what the volume holds now into conflicts. The rest may pass.
pub fn judge(outcome: Result<Verdict, FsError>) -> Result<Verdict, FsError> {
    match outcome {
        Err(FsError::NotFound) => Ok(Verdict::Conflict(NO_DIRECTORY)),
        Err(FsError::Stale) => Ok(Verdict::Conflict(CHANGED)),
        Err(FsError::HashCollision) => Ok(Verdict::Conflict(TAKEN)),
        Err(FsError::NotEmpty) => Ok(Verdict::Blocked(NOT_EMPTY)),
        Err(FsError::Invalid) => Ok(Verdict::Blocked("the directory would be inside itself")),
        Err(FsError::TooManyLinks | FsError::NameTooLong | FsError::NoSpace) => {
            Ok(Verdict::Conflict("it would pass a limit"))
        }
        other => other,
    }
}

/// Where an inode waits while the name that it leaves is given to another.
fn waiting_name(ino: Ino) -> Bytes {
    format!(".drover-moving-{}", ino.0).into_bytes().into()
}

impl<'a> Redo<'a> {
    pub fn new(volume: &'a Volume, client: ClientId, saved: &'a GivenUp) -> Result<Self, FsError> {
        let (net, outcome, stuck, new_directories, staged, aside) = Default::default();
        let mut this = Self { volume, saved, net, outcome, client, stuck, new_directories, staged, aside };
        this.net = Net::of(&saved.places, &saved.mutations[this.count_applied()?..]);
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

    pub fn run(mut self) -> Result<Outcome, FsError> {
        let ran = self.apply_all();
        self.unstage();
        ran.map(|()| self.outcome)
    }

    fn apply_all(&mut self) -> Result<(), FsError> {
        let old: Vec<Ino> = self.net.inodes.iter().filter(|(_, edit)| !edit.created).map(|(&ino, _)| ino).collect();
        for ino in old {
            self.look_past_compaction(ino)?;
            let edit = &self.net.inodes[&ino];
            if edit.edited && edit.attr.nlink > 0 {
                let verdict = self.refusal().map_or_else(|| self.edit_in_place(ino), Ok)?;
                if let Verdict::Conflict(why) | Verdict::Blocked(why) = verdict {
                    self.set_aside(ino, &self.net.place(ino), why)?;
                }
            }
        }
        self.move_all()?;
        for &(old, new) in &self.new_directories {
            let attr = self.net.inodes[&old].attr;
            judge(self.call(|txn| {
                let now = txn.attr_mut(new)?;
                (now.atime, now.mtime) = (attr.atime, attr.mtime);
                txn.commit(0).map(|()| Verdict::Done)
            }))?;
        }
        self.write_report()
    }

    fn refusal(&self) -> Option<Verdict> {
        match self.saved.standing {
            Standing::Sound => None,
            Standing::LostLock => Some(Verdict::Conflict("the node held a lock, and lost it")),
            Standing::Unknown => Some(Verdict::Conflict("the catalog may have been restored since")),
            Standing::Interrupted => Some(Verdict::Conflict("it built on earlier changes that were not durable")),
        }
    }

    /// Compaction gives a file new versions with the same bytes.
    fn look_past_compaction(&mut self, ino: Ino) -> Result<(), FsError> {
        let (mut state, is_sound) = (self.volume.state.lock(), self.saved.standing == Standing::Sound);
        if let Some(edit) = self.net.inodes.get_mut(&ino).filter(|_| is_sound && !ino.is_dir())
            && state.link.as_ref().is_none_or(|link| link.revision > 0)
        {
            match self.volume.query(&mut state, Query::Compacted { ino, version: edit.base }, self.volume.deadline())? {
                Some(Answer::Version(version)) => edit.base = version,
                _ => return Err(FsError::TimedOut("the catalog")),
            }
        }
        Ok(())
    }

    /// Goes round the moves until each is done or refused. Whenever a round gets nowhere, the next presses harder.
    fn move_all(&mut self) -> Result<(), FsError> {
        let (mut pending, mut stalls) = (std::mem::take(&mut self.net.moves), 0);
        while !pending.is_empty() {
            let count = pending.len();
            for step in std::mem::take(&mut pending) {
                if stalls == 1 {
                    self.make_way(&step)?;
                }
                match self.refusal().map_or_else(|| self.try_move(&step), Ok)? {
                    Verdict::Done => {}
                    Verdict::Blocked(_) if stalls < 3 => pending.push(step),
                    Verdict::Early if stalls < 4 => pending.push(step),
                    Verdict::Early => self.refuse(&step, NO_DIRECTORY)?,
                    Verdict::Blocked(why) | Verdict::Conflict(why) => self.refuse(&step, why)?,
                }
            }
            stalls = if pending.len() < count { 0 } else { stalls + 1 };
        }
        Ok(())
    }

    fn is_created(&self, ino: Ino) -> bool {
        self.net.inodes.get(&ino).is_some_and(|edit| edit.created)
    }

    fn try_move(&mut self, step: &Move) -> Result<Verdict, FsError> {
        let Move { ino, ref from, ref to } = *step;
        let to = match to {
            Some(slot @ (dir, _)) if self.is_created(*dir) => match self.outcome.made.get(dir) {
                Some(&made) => Some((made, slot)),
                None if self.outcome.troubled.contains(dir) => return Ok(Verdict::Conflict(NO_DIRECTORY)),
                None => return Ok(Verdict::Early),
            },
            to => to.as_ref().map(|slot| (slot.0, slot)),
        };
        match to {
            Some((dir, slot)) if self.is_created(ino) => self.add(ino, dir, slot),
            // Its new name would pass off a file that lacks its last writes as whole.
            Some(_) if self.aside.has(ino) => Ok(Verdict::Conflict("its content was set aside")),
            _ => judge(self.call(|txn| self.rename(txn, ino, from.as_ref(), to))),
        }
    }

    /// Gives an inode that the session made its name in `dir`. A file has its whole content by then.
    fn add(&mut self, ino: Ino, dir: Ino, slot: &Slot) -> Result<Verdict, FsError> {
        let mut found = None;
        let verdict = judge(self.call(|txn| {
            // Two directories of one name are merged.
            found = match txn.entry(dir, &slot.1, Level::Shared)? {
                Some(there) if ino.is_dir() && there.is_dir() && self.net.slots[slot].before != Some(there) => {
                    Some(there)
                }
                Some(there) => self.is_marked(txn, there, ino)?.then_some(there),
                None => None,
            };
            if found.is_some() { Ok(Verdict::Done) } else { self.may_take(txn, dir, slot) }
        }))?;
        if verdict != Verdict::Done {
            return Ok(verdict);
        }
        if let Some(found) = found {
            self.outcome.made.insert(ino, found);
            return self.finish_directory(ino, found);
        }
        let copy = match self.outcome.made.get(&ino) {
            Some(&made) => Some(made),
            None if ino.is_dir() => None,
            None => match self.stage(ino)? {
                staged if staged.is_whole() => Some(staged.ino),
                _ => return Ok(Verdict::Conflict(DAMAGED)),
            },
        };
        let mut made = None;
        let verdict = judge(self.call(|txn| {
            let verdict = self.may_take(txn, dir, slot)?;
            if verdict == Verdict::Done {
                let replaced = self.unlink_replaced(txn, dir, slot)?;
                let attr = Attr { ctime: self.mark(ino), ..self.net.inodes[&ino].attr };
                made = Some(match copy {
                    Some(copy) => self.link(txn, (ino, copy), (dir, &slot.1), replaced)?,
                    None => make_directory(txn, (dir, &slot.1), attr, replaced)?,
                });
                replaced.into_iter().for_each(|replaced| txn.state.note_if_orphan(replaced));
            }
            Ok(verdict)
        }))?;
        let Some(made) = made else { return Ok(verdict) };
        self.staged.take_if(|(_, staged)| staged.ino == made);
        self.outcome.made.insert(ino, made);
        self.new_directories.extend(ino.is_dir().then_some((ino, made)));
        self.finish_directory(ino, made)
    }

    /// Whether the name is free, or still has what the session replaced there.
    fn may_take(&self, txn: &mut Txn<'_>, dir: Ino, slot: &Slot) -> Step<Verdict> {
        Ok(match txn.entry(dir, &slot.1, Level::Exclusive)? {
            None => Verdict::Done,
            Some(there) if self.net.replaced.get(slot) == Some(&there) => self.may_remove(txn, there)?,
            Some(there) if self.net.slots[slot].before == Some(there) && !self.stuck.contains(&there) => {
                Verdict::Blocked(TAKEN)
            }
            Some(_) => Verdict::Conflict(TAKEN),
        })
    }

    fn may_remove(&self, txn: &mut Txn<'_>, ino: Ino) -> Step<Verdict> {
        Ok(match ino.is_dir() {
            true if txn.inode(ino, Level::Shared)?.attr.size > 0 => Verdict::Blocked(NOT_EMPTY),
            false if !self.is_untouched(txn, ino)? => Verdict::Conflict(CHANGED),
            _ => Verdict::Done,
        })
    }

    fn unlink_replaced(&self, txn: &mut Txn<'_>, dir: Ino, slot: &Slot) -> Step<Option<Ino>> {
        let replaced = txn.entry(dir, &slot.1, Level::Exclusive)?;
        replaced.map_or(Ok(()), |ino| self.unlink(txn, ino)).map(|()| replaced)
    }

    fn unlink(&self, txn: &mut Txn<'_>, ino: Ino) -> Step<()> {
        txn.drop_link(ino, ino.is_dir())?;
        txn.attr_mut(ino)?.ctime = self.mark(ino);
        Ok(())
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

    /// The name in its old directory under which an inode that has yet to move is found.
    fn find(txn: &mut Txn<'_>, ino: Ino, (dir, name): &Slot) -> Step<Option<Bytes>> {
        for name in [name.clone(), waiting_name(ino)] {
            if txn.entry(*dir, &name, Level::Exclusive)? == Some(ino) {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }

    /// Renames, links or removes an inode that was there before.
    fn rename(&self, txn: &mut Txn<'_>, ino: Ino, from: Option<&Slot>, to: Option<(Ino, &Slot)>) -> Step<Verdict> {
        if let Some((dir, (_, name))) = to
            && txn.entry(dir, name, Level::Exclusive)? == Some(ino)
        {
            return Ok(Verdict::Done);
        }
        let source = match from.map(|slot| Self::find(txn, ino, slot).map(|name| name.map(|name| (slot.0, name)))) {
            // A removal that finds nothing to remove has its way.
            Some(Ok(None) | Err(Stop::Fail(FsError::NotFound))) if to.is_none() => return Ok(Verdict::Done),
            Some(Ok(None)) => return Ok(Verdict::Conflict(CHANGED)),
            found => found.transpose()?.flatten(),
        };
        let verdict = match to {
            Some(_) if txn.inode(ino, Level::Exclusive)?.attr.nlink == 0 => Verdict::Conflict(CHANGED),
            Some((dir, slot)) => self.may_take(txn, dir, slot)?,
            None => self.may_remove(txn, ino)?,
        };
        if verdict != Verdict::Done {
            return Ok(verdict);
        }
        let mut unlinked = Some(ino);
        if let Some((dir, name)) = &source {
            txn.set_entry(*dir, name, Some(ino), None)?;
        }
        match to {
            Some((dir, slot)) => {
                unlinked = self.unlink_replaced(txn, dir, slot)?;
                self.put(txn, ino, source.map(|(dir, _)| dir), (dir, &slot.1), unlinked)?;
            }
            None => self.unlink(txn, ino)?,
        }
        txn.commit(0)?;
        unlinked.into_iter().for_each(|ino| txn.state.note_if_orphan(ino));
        Ok(Verdict::Done)
    }

    /// Gives an inode that was there before a name: for one that it has left in `from`, or a further one.
    fn put(&self, txn: &mut Txn<'_>, ino: Ino, from: Option<Ino>, to: (Ino, &[u8]), replaced: Option<Ino>) -> Step<()> {
        let (is_untouched, (dir, name)) = (self.is_untouched(txn, ino)?, to);
        match from {
            Some(from) => txn.moved(ino, from, dir)?,
            None => txn.add_link(ino)?,
        }
        if is_untouched {
            txn.attr_mut(ino)?.ctime = self.mark(ino);
        }
        txn.set_entry(dir, name, replaced, Some(ino))
    }

    /// Moves an inode off a name that another is to have, as they may each be waiting for the other.
    fn make_way(&self, step: &Move) -> Result<(), FsError> {
        let Move { ino, from: Some(slot @ (dir, name)), to: Some(_) } = step else { return Ok(()) };
        let waiting = waiting_name(*ino);
        let attempt = |txn: &mut Txn<'_>| {
            if self.net.slots[slot].after.is_some()
                && txn.entry(*dir, name, Level::Exclusive)? == Some(*ino)
                && txn.entry(*dir, &waiting, Level::Exclusive)?.is_none()
            {
                txn.set_entry(*dir, name, Some(*ino), None)?;
                self.put(txn, *ino, Some(*dir), (*dir, &waiting), None)?;
                txn.commit(0)?;
            }
            Ok(Verdict::Done)
        };
        judge(self.call(attempt)).map(drop)
    }

    fn refuse(&mut self, Move { ino, from, to }: &Move, why: &str) -> Result<(), FsError> {
        self.outcome.troubled.extend([from, to].into_iter().flatten().map(|slot| slot.0).chain([*ino]));
        self.stuck.insert(*ino);
        let (old, new) = (from.as_ref().map(|it| self.net.path(it)), to.as_ref().map(|it| self.net.path(it)));
        let what = match (to, old, new) {
            (Some(slot), ..) if self.is_created(*ino) => return self.set_aside(*ino, slot, why),
            (_, Some(old), Some(new)) => format!("{old} was not renamed to {new}"),
            (_, None, Some(new)) => format!("{} was not linked as {new}", self.net.path(&self.net.place(*ino))),
            (_, old, None) => format!("{} was not removed", old.unwrap_or_default()),
        };
        self.aside.note(format!("{what}: {why}"));
        if let Some(slot) = from
            && let Ok(Some(name)) = self.call(|txn| Self::find(txn, *ino, slot))
            && name != slot.1
        {
            self.aside.note(format!("it is now at {}", self.net.path(&(slot.0, name))));
        }
        Ok(())
    }
}
