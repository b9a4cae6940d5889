//! Makes the changes of a session that was given up anew, as far as no other node has come between: first the edits
//! of files that were there before, then the names.

use drover_model::{Attr, Bytes, Ino, flags};
use drover_proto::session::{Answer, Level, Query};
use rustc_hash::FxHashSet;

use super::aside::{Aside, make_directory};
use super::content::DAMAGED;
use super::net_effect::{Move, Slot};
use super::redo::{CHANGED, NO_DIRECTORY, NOT_EMPTY, Outcome, Redo, TAKEN, Verdict, catch_conflict};
use crate::FsError;
use crate::local::given_up::Standing;
use crate::txn::{Step, Stop, Txn};

/// Where an inode waits while the name that it leaves is given to another.
fn waiting_name(ino: Ino) -> Bytes {
    format!(".drover-moving-{}", ino.0).into_bytes().into()
}

struct Apply<'a> {
    redo: Redo<'a>,
    aside: Aside,
    /// The inodes that keep a name which they were to leave.
    stuck: FxHashSet<Ino>,
    /// The directories that this run made.
    new_directories: Vec<(Ino, Ino)>,
}

pub fn run(redo: Redo<'_>) -> Result<Outcome, FsError> {
    let (aside, stuck, new_directories) = Default::default();
    let mut apply = Apply { redo, aside, stuck, new_directories };
    let ran = apply.apply_all();
    apply.redo.unstage();
    ran.map(|()| apply.redo.outcome)
}

impl Apply<'_> {
    fn apply_all(&mut self) -> Result<(), FsError> {
        let old: Vec<Ino> =
            self.redo.net.inodes.iter().filter(|(_, edit)| !edit.created).map(|(&ino, _)| ino).collect();
        for ino in old {
            self.look_past_compaction(ino)?;
            let edit = &self.redo.net.inodes[&ino];
            if edit.edited && edit.attr.nlink > 0 {
                let verdict = self.refusal().map_or_else(|| self.redo.edit_in_place(ino), Ok)?;
                if let Verdict::Conflict(why) | Verdict::Blocked(why) = verdict {
                    let slot = self.redo.net.place(ino);
                    self.aside.set_aside(&mut self.redo, ino, &slot, why)?;
                }
            }
        }
        self.move_all()?;
        for &(old, new) in &self.new_directories {
            let attr = self.redo.net.inodes[&old].attr;
            catch_conflict(self.redo.call(|txn| {
                let now = txn.attr_mut(new)?;
                (now.atime, now.mtime) = (attr.atime, attr.mtime);
                txn.commit(0).map(|()| Verdict::Done)
            }))?;
        }
        self.aside.write_report(&self.redo)
    }

    fn refusal(&self) -> Option<Verdict> {
        match self.redo.saved.standing {
            Standing::Sound => None,
            Standing::LostLock => Some(Verdict::Conflict("the node held a lock, and lost it")),
            Standing::Unknown => Some(Verdict::Conflict("the catalog may have been restored since")),
            Standing::Interrupted => Some(Verdict::Conflict("it built on earlier changes that were not durable")),
        }
    }

    /// Compaction gives a file new versions with the same bytes.
    fn look_past_compaction(&mut self, ino: Ino) -> Result<(), FsError> {
        let volume = self.redo.volume;
        let (mut state, is_sound) = (volume.state.lock(), self.redo.saved.standing == Standing::Sound);
        if let Some(edit) = self.redo.net.inodes.get_mut(&ino).filter(|_| is_sound && !ino.is_dir())
            && state.link.as_ref().is_none_or(|link| link.revision > 0)
        {
            match volume.query(&mut state, Query::Compacted { ino, version: edit.base }, volume.deadline())? {
                Some(Answer::Version(version)) => edit.base = version,
                _ => return Err(FsError::TimedOut("the catalog")),
            }
        }
        Ok(())
    }

    /// Goes round the moves until each is done or refused. Whenever a round gets nowhere, the next presses harder.
    fn move_all(&mut self) -> Result<(), FsError> {
        let (mut pending, mut stalls) = (std::mem::take(&mut self.redo.net.moves), 0);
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
        self.redo.net.inodes.get(&ino).is_some_and(|edit| edit.created)
    }

    fn try_move(&mut self, step: &Move) -> Result<Verdict, FsError> {
        let Move { ino, ref from, ref to } = *step;
        let to = match to {
            Some(slot @ (dir, _)) if self.is_created(*dir) => match self.redo.outcome.made.get(dir) {
                Some(&made) => Some((made, slot)),
                None if self.redo.outcome.troubled.contains(dir) => return Ok(Verdict::Conflict(NO_DIRECTORY)),
                None => return Ok(Verdict::Early),
            },
            to => to.as_ref().map(|slot| (slot.0, slot)),
        };
        match to {
            Some((dir, slot)) if self.is_created(ino) => self.add(ino, dir, slot),
            // Its new name would pass off a file that lacks its last writes as whole.
            Some(_) if self.aside.has(ino) => Ok(Verdict::Conflict("its content was set aside")),
            _ => catch_conflict(self.redo.call(|txn| self.rename(txn, ino, from.as_ref(), to))),
        }
    }

    /// Gives an inode that the session made its name in `dir`. A file has its whole content by then.
    fn add(&mut self, ino: Ino, dir: Ino, slot: &Slot) -> Result<Verdict, FsError> {
        let mut found = None;
        let verdict = catch_conflict(self.redo.call(|txn| {
            // Two directories of one name are merged.
            found = match txn.entry(dir, &slot.1, Level::Shared)? {
                Some(there) if ino.is_dir() && there.is_dir() && self.redo.net.slots[slot].before != Some(there) => {
                    Some(there)
                }
                Some(there) => self.redo.is_marked(txn, there, ino)?.then_some(there),
                None => None,
            };
            if found.is_some() { Ok(Verdict::Done) } else { self.may_take(txn, dir, slot) }
        }))?;
        if verdict != Verdict::Done {
            return Ok(verdict);
        }
        if let Some(found) = found {
            self.redo.outcome.made.insert(ino, found);
            return self.redo.finish_directory(ino, found);
        }
        let copy = match self.redo.outcome.made.get(&ino) {
            Some(&made) => Some(made),
            None if ino.is_dir() => None,
            None => match self.redo.stage(ino)? {
                staged if staged.is_whole() => Some(staged.ino),
                _ => return Ok(Verdict::Conflict(DAMAGED)),
            },
        };
        let mut made = None;
        let verdict = catch_conflict(self.redo.call(|txn| {
            let verdict = self.may_take(txn, dir, slot)?;
            if verdict == Verdict::Done {
                let replaced = self.unlink_replaced(txn, dir, slot)?;
                let attr = Attr { ctime: self.redo.mark(ino), ..self.redo.net.inodes[&ino].attr };
                made = Some(match copy {
                    Some(copy) => self.redo.link(txn, (ino, copy), (dir, &slot.1), replaced)?,
                    None => make_directory(txn, (dir, &slot.1), attr, replaced)?,
                });
                replaced.into_iter().for_each(|replaced| txn.state.note_if_orphan(replaced));
            }
            Ok(verdict)
        }))?;
        let Some(made) = made else { return Ok(verdict) };
        self.redo.staged.take_if(|(_, staged)| staged.ino == made);
        self.redo.outcome.made.insert(ino, made);
        self.new_directories.extend(ino.is_dir().then_some((ino, made)));
        self.redo.finish_directory(ino, made)
    }

    /// Fails if another node has given any of `flags` to `ino`, which the session knew as `known`.
    fn forbid(&self, txn: &mut Txn<'_>, (known, ino): (Ino, Ino), flags: u32) -> Step<()> {
        let own = self.redo.net.inodes.get(&known).and_then(|edit| edit.xattrs.get(&flags::XATTR.into())?.as_deref());
        txn.inode(ino, Level::Shared)?.forbid(flags & !own.map_or(0, flags::decode))
    }

    /// Whether the name is free, or still has what the session replaced there.
    fn may_take(&self, txn: &mut Txn<'_>, dir: Ino, slot: &Slot) -> Step<Verdict> {
        let there = txn.entry(dir, &slot.1, Level::Exclusive)?;
        self.forbid(txn, (slot.0, dir), there.map_or(flags::IMMUTABLE, |_| flags::PROTECTED))?;
        Ok(match there {
            None => Verdict::Done,
            Some(there) if self.redo.net.replaced.get(slot) == Some(&there) => self.may_remove(txn, there)?,
            Some(there) if self.redo.net.slots[slot].before == Some(there) && !self.stuck.contains(&there) => {
                Verdict::Blocked(TAKEN)
            }
            Some(_) => Verdict::Conflict(TAKEN),
        })
    }

    fn may_remove(&self, txn: &mut Txn<'_>, ino: Ino) -> Step<Verdict> {
        self.forbid(txn, (ino, ino), flags::PROTECTED)?;
        Ok(match ino.is_dir() {
            true if txn.inode(ino, Level::Shared)?.attr.size > 0 => Verdict::Blocked(NOT_EMPTY),
            false if !self.redo.is_untouched(txn, ino)? => Verdict::Conflict(CHANGED),
            _ => Verdict::Done,
        })
    }

    fn unlink_replaced(&self, txn: &mut Txn<'_>, dir: Ino, slot: &Slot) -> Step<Option<Ino>> {
        let replaced = txn.entry(dir, &slot.1, Level::Exclusive)?;
        replaced.map_or(Ok(()), |ino| self.unlink(txn, ino)).map(|()| replaced)
    }

    fn unlink(&self, txn: &mut Txn<'_>, ino: Ino) -> Step<()> {
        txn.drop_link(ino, ino.is_dir())?;
        txn.attr_mut(ino)?.ctime = self.redo.mark(ino);
        Ok(())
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
        for touched in source.iter().map(|&(dir, _)| dir).chain([ino]) {
            self.forbid(txn, (touched, touched), flags::PROTECTED)?;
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
        let (is_untouched, (dir, name)) = (self.redo.is_untouched(txn, ino)?, to);
        match from {
            Some(from) => txn.moved(ino, from, dir)?,
            None => txn.add_link(ino)?,
        }
        if is_untouched {
            txn.attr_mut(ino)?.ctime = self.redo.mark(ino);
        }
        txn.set_entry(dir, name, replaced, Some(ino))
    }

    /// Moves an inode off a name that another is to have, as they may each be waiting for the other.
    fn make_way(&self, step: &Move) -> Result<(), FsError> {
        let Move { ino, from: Some(slot @ (dir, name)), to: Some(_) } = step else { return Ok(()) };
        let waiting = waiting_name(*ino);
        let attempt = |txn: &mut Txn<'_>| {
            if self.redo.net.slots[slot].after.is_some()
                && txn.entry(*dir, name, Level::Exclusive)? == Some(*ino)
                && txn.entry(*dir, &waiting, Level::Exclusive)?.is_none()
            {
                [*dir, *ino].into_iter().try_for_each(|it| self.forbid(txn, (it, it), flags::PROTECTED))?;
                txn.set_entry(*dir, name, Some(*ino), None)?;
                self.put(txn, *ino, Some(*dir), (*dir, &waiting), None)?;
                txn.commit(0)?;
            }
            Ok(Verdict::Done)
        };
        catch_conflict(self.redo.call(attempt)).map(drop)
    }

    fn refuse(&mut self, Move { ino, from, to }: &Move, why: &str) -> Result<(), FsError> {
        self.redo.outcome.troubled.extend([from, to].into_iter().flatten().map(|slot| slot.0).chain([*ino]));
        self.stuck.insert(*ino);
        let (old, new) = (from.as_ref().map(|it| self.redo.net.path(it)), to.as_ref().map(|it| self.redo.net.path(it)));
        let what = match (to, old, new) {
            (Some(slot), ..) if self.is_created(*ino) => return self.aside.set_aside(&mut self.redo, *ino, slot, why),
            (_, Some(old), Some(new)) => format!("{old} was not renamed to {new}"),
            (_, None, Some(new)) => {
                format!("{} was not linked as {new}", self.redo.net.path(&self.redo.net.place(*ino)))
            }
            (_, old, None) => format!("{} was not removed", old.unwrap_or_default()),
        };
        self.aside.note(format!("{what}: {why}"));
        if let Some(slot) = from
            && let Ok(Some(name)) = self.redo.call(|txn| Self::find(txn, *ino, slot))
            && name != slot.1
        {
            self.aside.note(format!("it is now at {}", self.redo.net.path(&(slot.0, name))));
        }
        Ok(())
    }
}
