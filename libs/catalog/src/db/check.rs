//! Decides whether a client's mutation may be applied. It changes nothing, so a refused one leaves no trace.

use std::collections::BTreeMap;

use drover_model::limits::{
    CHANGES_PER_MUTATION, FILE_BYTES, LINKS, LOCKS_PER_FILE, NAME_BYTES, SYMLINK_BYTES, XATTR_TOTAL_BYTES,
    XATTR_VALUE_BYTES,
};
use drover_model::{Attr, Bytes, Change, ClientId, Extent, Ino, Kind, LockOwner, LockTable, Mutation, NameHash};
use drover_proto::session::{Key, Level};

use super::{Db, Session, Volume};

/// Why a mutation is not valid.
type Verdict = Result<(), String>;

/// A directory entry.
type Named<'a> = (&'a [u8], Ino);

macro_rules! require {
    ($condition:expr, $($why:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($why)+));
        }
    };
}

/// An inode as the mutation leaves it.
struct Draft<'a> {
    /// `None` if the mutation makes it.
    before: Option<Attr>,
    attr: Attr,
    content_changed: bool,
    names_gained: i64,
    /// The names, and sizes of the values, once one has changed.
    xattrs: Option<Vec<(&'a [u8], usize)>>,
}

struct DryRun<'a, F> {
    db: &'a Db,
    client: ClientId,
    session: &'a Session,
    volume: &'a Volume,
    holds: F,
    inodes: BTreeMap<Ino, Draft<'a>>,
    entries: BTreeMap<(Ino, NameHash), Option<Named<'a>>>,
    locks: BTreeMap<Ino, LockTable>,
}

/// `holds` says whether the session has a key at a level, or above it.
pub fn check_mutation(db: &Db, client: ClientId, mutation: &Mutation, holds: impl Fn(Key, Level) -> bool) -> Verdict {
    let session = db.sessions.get(&client).ok_or("the session has ended")?;
    let volume = db.volumes.get(&session.volume).ok_or("the volume is gone")?;
    require!(mutation.sequence.checked_sub(1) == Some(session.applied), "it does not follow {}", session.applied);
    require!(mutation.changes.len() <= CHANGES_PER_MUTATION, "it has more than {CHANGES_PER_MUTATION} changes");
    let (inodes, entries, locks) = Default::default();
    let mut dry_run = DryRun { db, client, session, volume, holds, inodes, entries, locks };
    mutation.changes.iter().try_for_each(|change| dry_run.change(change))?;
    dry_run.finish()
}

fn check_attr(ino: Ino, attr: &Attr) -> Verdict {
    require!(attr.size <= FILE_BYTES, "{ino:?} would be larger than a file can be");
    require!(attr.mode <= 0o7777, "the mode of {ino:?} has type bits");
    require!(ino.is_dir() || attr.nlink <= LINKS, "{ino:?} would have more than {LINKS} links");
    Ok(())
}

impl<'a, F: Fn(Key, Level) -> bool> DryRun<'a, F> {
    fn attr(&self, ino: Ino) -> Option<&Attr> {
        self.inodes.get(&ino).map(|draft| &draft.attr).or_else(|| self.volume.files.inodes.get(ino))
    }

    fn draft(&mut self, ino: Ino) -> Result<&mut Draft<'a>, String> {
        let attr = *self.attr(ino).ok_or_else(|| format!("{ino:?} does not exist"))?;
        let fresh = Draft { before: Some(attr), attr, content_changed: false, names_gained: 0, xattrs: None };
        Ok(self.inodes.entry(ino).or_insert(fresh))
    }

    fn require_lease(&self, key: Key, level: Level) -> Verdict {
        let made_here = self.inodes.get(&key.ino()).is_some_and(|draft| draft.before.is_none());
        require!(made_here || (self.holds)(key, level), "the session has no exclusive lease on {key:?}");
        Ok(())
    }

    fn edit_content(&mut self, ino: Ino) -> Result<&mut Draft<'a>, String> {
        self.edit(ino, Level::Exclusive)
    }

    fn edit(&mut self, ino: Ino, level: Level) -> Result<&mut Draft<'a>, String> {
        self.draft(ino)?.content_changed = true;
        self.require_lease(Key::Inode(ino), level)?;
        self.draft(ino)
    }

    fn entry(&self, key: (Ino, NameHash)) -> Option<Named<'a>> {
        let stored = || self.volume.files.entries.get(key).map(|entry| (&*entry.name, entry.ino));
        self.entries.get(&key).copied().unwrap_or_else(stored)
    }

    fn change(&mut self, change: &'a Change) -> Verdict {
        match change {
            Change::Create { ino, attr, target } => self.create(*ino, attr, target.as_ref()),
            Change::SetAttr { ino, attr } => {
                check_attr(*ino, attr)?;
                let draft = self.draft(*ino)?;
                require!(attr.version >= draft.attr.version, "the version of {ino:?} would go back");
                draft.attr = *attr;
                self.require_lease(Key::Inode(*ino), Level::Attributes)
            }
            Change::SetEntry { dir, name, ino } => self.set_entry(*dir, name, *ino),
            Change::SetXattr { ino, name, value } => self.set_xattr(*ino, name, value.as_ref()),
            Change::Map { ino, extent } => self.map(*ino, *extent),
            Change::Unmap { ino, start, end } => {
                require!(ino.kind() == Kind::File && start <= end, "{start}..{end} of {ino:?} cannot be a hole");
                self.edit_content(*ino).map(drop)
            }
            Change::Lock { ino, lock } => {
                let table = self.lock_table(*ino, lock.owner, lock.first, lock.last)?;
                require!(table.conflict(lock).is_none(), "another owner has a lock on that part of {ino:?}");
                let before = table.0.len();
                table.lock(*lock);
                // A lock in the middle of another makes three of one.
                require!(table.0.len() <= before.max(LOCKS_PER_FILE + 2), "{ino:?} would have too many locks");
                Ok(())
            }
            // Its locks went with it.
            Change::Unlock { ino, .. } if self.attr(*ino).is_none() => Ok(()),
            Change::Unlock { ino, owner, first, last } => {
                let table = self.lock_table(*ino, *owner, *first, *last)?;
                table.unlock(*owner, *first, *last);
                require!(table.0.len() <= 2 * LOCKS_PER_FILE, "{ino:?} would have too many locks");
                Ok(())
            }
            Change::Seal { block } => {
                let holder = self.db.leased.get(*block);
                require!(holder.is_none_or(|&holder| holder == self.client), "block {block} is another session's");
                Ok(())
            }
            Change::Merge { ino, .. } | Change::Append { ino, .. } => Err(format!("{ino:?} has no one `Merge`")),
        }
    }

    fn create(&mut self, ino: Ino, attr: &Attr, target: Option<&Bytes>) -> Verdict {
        let serial = ino.serial();
        require!(ino == Ino::new(serial, ino.kind()), "{ino:?} is of no known kind");
        let leased = self.session.serials.iter().rev().any(|serials| serials.contains(&serial));
        require!(leased, "the serial of {ino:?} is not this session's");
        let stored = self.volume.files.inodes.starting_at(Ino::new(serial, Kind::File)).next().map(|(ino, _)| ino);
        require!(stored.into_iter().chain(self.inodes.keys()).all(|other| other.serial() != serial), "{ino:?} exists");
        let fits = target.map(|target| (1..=SYMLINK_BYTES).contains(&target.len()));
        require!(fits == (ino.kind() == Kind::Symlink).then_some(true), "{ino:?} cannot have that link target");
        check_attr(ino, attr)?;
        self.inodes
            .insert(ino, Draft { before: None, attr: *attr, content_changed: false, names_gained: 0, xattrs: None });
        Ok(())
    }

    fn set_entry(&mut self, dir: Ino, name: &'a [u8], ino: Option<Ino>) -> Verdict {
        require!(dir.is_dir(), "{dir:?} is not a directory");
        let plain = !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| matches!(byte, b'/' | 0));
        require!(plain && name.len() <= NAME_BYTES, "a name in {dir:?} is not one that a file can have");
        self.edit_content(dir)?;
        let key = (dir, self.volume.files.seed.hash(name));
        require!(self.entry(key).is_none_or(|(other, _)| other == name), "another name in {dir:?} has the same hash");
        self.entries.insert(key, ino.map(|ino| (name, ino)));
        Ok(())
    }

    fn set_xattr(&mut self, ino: Ino, name: &'a [u8], value: Option<&Bytes>) -> Verdict {
        require!(
            (1..=NAME_BYTES).contains(&name.len()) && !name.contains(&0),
            "an attribute of {ino:?} has a bad name"
        );
        require!(value.is_none_or(|value| value.len() <= XATTR_VALUE_BYTES), "an attribute of {ino:?} is too large");
        let stored = self.volume.files.xattrs_of(ino).iter().map(|(name, value)| (&name[..], value.len()));
        let xattrs = self.edit(ino, Level::Attributes)?.xattrs.get_or_insert_with(|| stored.collect());
        xattrs.retain(|(other, _)| *other != name);
        xattrs.extend(value.map(|value| (name, value.len())));
        Ok(())
    }

    fn map(&mut self, ino: Ino, Extent { start, span }: Extent) -> Verdict {
        require!(ino.kind() == Kind::File, "{ino:?} is not a regular file");
        require!(start <= FILE_BYTES - u64::from(span.len), "{ino:?} would be larger than a file can be");
        if !span.is_written() {
            let extent = Extent { start, span };
            require!(Extent::unwritten(extent.range()).eq([extent]), "an unwritten extent of {ino:?} is malformed");
            return self.edit_content(ino).map(drop);
        }
        // The same words for a block of another volume and for none, so that the answer tells nothing about it.
        let block = self.db.blocks.get(span.block).filter(|_| self.db.is_open_to(span.block, self.session.volume));
        let block = block.ok_or_else(|| format!("this volume has no block {}", span.block))?;
        require!(span.end() <= block.len, "only {} bytes of block {} are committed", block.len, span.block);
        self.edit_content(ino).map(drop)
    }

    fn lock_table(&mut self, ino: Ino, owner: LockOwner, first: u64, last: u64) -> Result<&mut LockTable, String> {
        require!(self.attr(ino).is_some(), "{ino:?} does not exist");
        require!(owner.client == self.client, "a lock on {ino:?} is in another session's name");
        require!(first <= last, "a lock on {ino:?} ends before it starts");
        self.require_lease(Key::Locks(ino), Level::Exclusive)?;
        Ok(self.locks.entry(ino).or_insert_with(|| self.volume.locks.get(&ino).cloned().unwrap_or_default()))
    }

    /// Checks what holds only of the whole: link counts, versions and the shape of the tree.
    fn finish(mut self) -> Verdict {
        let changed: Vec<_> = self.entries.iter().map(|(&key, entry)| (key, entry.map(|(_, ino)| ino))).collect();
        for &(key, new) in &changed {
            if let Some(old) = self.volume.files.entries.get(key) {
                self.draft(old.ino)?.names_gained -= 1;
            }
            let (Some(ino), (dir, _)) = (new, key) else { continue };
            require!(self.draft(dir)?.attr.nlink > 0, "{dir:?} is removed, and takes no entry");
            let draft = self.draft(ino)?;
            draft.names_gained += 1;
            require!(
                !ino.is_dir() || draft.attr.link == dir.0,
                "{ino:?} would be in a directory that is not its parent"
            );
        }
        for (&ino, draft) in &self.inodes {
            let names = |attr: &Attr| i64::from(if ino.is_dir() { attr.nlink.min(1) } else { attr.nlink });
            let gained = names(&draft.attr) - draft.before.as_ref().map_or(0, names);
            require!(gained == draft.names_gained, "the link count of {ino:?} would not match its names");
            let stale = draft.before.is_some_and(|before| before.version == draft.attr.version);
            require!(!(stale && draft.content_changed), "{ino:?} would change with no new version");
            let xattr_bytes: usize = draft.xattrs.iter().flatten().map(|(name, len)| name.len() + len).sum();
            require!(xattr_bytes <= XATTR_TOTAL_BYTES, "the attributes of {ino:?} would be too large");
            if ino.is_dir() {
                self.check_directory(ino, draft, changed.iter().any(|&(_, new)| new == Some(ino)))?;
            }
        }
        Ok(())
    }

    fn check_directory(&self, ino: Ino, draft: &Draft, renamed: bool) -> Verdict {
        let moved = draft.before.is_none_or(|before| before.link != draft.attr.link || before.nlink == 0);
        if ino == Ino::ROOT {
            require!(draft.attr.nlink > 0 && !moved && !renamed, "the root cannot be moved or removed");
        } else if draft.attr.nlink == 0 {
            let mut stored = self.volume.files.entries_from(ino, 0);
            require!(stored.all(|(hash, _)| self.entry((ino, hash)).is_none()), "{ino:?} is not empty");
        } else if moved {
            require!(renamed, "the parent of {ino:?} would change, and its entry stay");
            // The stored tree has no cycle, so a walk that never ends passes a draft more than once.
            let (mut above, mut drafts_passed) = (ino, 0);
            while above != Ino::ROOT {
                drafts_passed += usize::from(self.inodes.contains_key(&above));
                require!(drafts_passed <= self.inodes.len(), "{ino:?} would be inside itself");
                above = Ino(self.attr(above).ok_or_else(|| format!("{ino:?} would be outside the tree"))?.link);
            }
        }
        Ok(())
    }
}
