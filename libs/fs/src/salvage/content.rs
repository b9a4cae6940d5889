//! Makes the bytes and attributes of a session's files anew.
//!
//! Bytes go to a file with no name first. So they are known to be all there before anything that others see changes.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::{Attr, Bytes, Extent, Ino, Kind};
use drover_proto::session::Level;

use super::redo::{CHANGED, Redo, Staged, Verdict, catch_conflict};
use crate::ops::copy::share;
use crate::txn::{Step, Txn};
use crate::{Caller, DataError, FsError, Position, Write, WriteAt};

pub const DAMAGED: &str = "some of its bytes are lost";
const CHUNK_BYTES: u64 = 1 << 20;
const RETRY: Duration = Duration::from_millis(100);
const DISK_WAIT: Duration = Duration::from_secs(3600);

impl Redo<'_> {
    /// Makes an inode with no name.
    pub fn make_nameless(&self, kind: Kind, attr: Attr, target: Option<&Bytes>) -> Result<Ino, FsError> {
        self.call(|txn| {
            let ino = txn.create(kind, Attr { version: 1, allocated: 0, nlink: 0, ..attr }, target.cloned())?;
            txn.commit(0).map(|()| ino)
        })
    }

    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<(), FsError> {
        let write = Write { handle: 0, at: WriteAt::Offset(offset), data, clear_set_id: false };
        self.volume.write(Caller::default(), ino, write)
    }

    /// The last one is used again, unless it has been given a name.
    pub fn stage(&mut self, ino: Ino) -> Result<Staged, FsError> {
        match self.staged {
            Some((of, staged)) if of == ino => return Ok(staged),
            _ => self.unstage(),
        }
        let edit = &self.net.inodes[&ino];
        // The target of a link that was there before is not in the journal, and only its attributes can have changed.
        let kind = if edit.created { ino.kind() } else { Kind::File };
        let copy = self.make_nameless(
            kind,
            Attr { ctime: edit.attr.birth_time().unwrap_or(edit.attr.ctime), ..edit.attr },
            edit.target.as_ref(),
        )?;
        let lost_bytes = self.fill(ino, copy).inspect_err(|_| self.volume.state.lock().note_if_orphan(copy))?;
        Ok(self.staged.insert((ino, Staged { ino: copy, lost_bytes })).1)
    }

    /// Frees the last copy, unless it has been given a name.
    pub fn unstage(&mut self) {
        if let Some((_, unused)) = self.staged.take() {
            self.volume.state.lock().note_if_orphan(unused.ino);
        }
    }

    /// Gives `copy` what the session wrote to `ino`, and returns how many bytes of that are lost.
    fn fill(&self, ino: Ino, copy: Ino) -> Result<u64, FsError> {
        let (edit, mut buffer, mut lost_bytes) = (&self.net.inodes[&ino], Vec::new(), 0);
        for extent in edit.extents.written(0..edit.attr.size) {
            let parts = extent.range().step_by(CHUNK_BYTES as usize).map(|start| start..start + CHUNK_BYTES);
            for Extent { start, span } in parts.filter_map(|part| extent.clip(&part)) {
                buffer.resize(span.len as usize, 0);
                let deadline = self.volume.deadline();
                loop {
                    match self.volume.blocks.read(ino, span, &mut buffer) {
                        Ok(()) => break self.write(copy, start, &buffer)?,
                        Err(DataError::Lost(_)) if !self.awaits_disk() => break lost_bytes += u64::from(span.len),
                        Err(_) if Instant::now() < deadline && !self.volume.is_stopped() => std::thread::sleep(RETRY),
                        Err(error) => return Err(error.into()),
                    }
                }
            }
        }
        self.set_attributes(ino, copy, |_| Ok(true)).map(|()| lost_bytes)
    }

    /// Whether bytes that seem lost may be on a disk of this node that is yet to come back.
    fn awaits_disk(&self) -> bool {
        let began = self.volume.state.lock().salvage.began;
        began.is_some_and(|began| began.elapsed() < DISK_WAIT) && self.volume.blocks.lacks_device()
    }

    /// Commits `change` with the mark of `ino`, if `allowed`.
    fn change_if(
        &self,
        ino: Ino,
        allowed: &impl Fn(&mut Txn<'_>) -> Step<bool>,
        mut change: impl FnMut(&mut Txn<'_>) -> Step<u64>,
    ) -> Result<u64, FsError> {
        self.call(|txn| {
            txn.set_time(self.mark(ino));
            if allowed(txn)? { change(txn) } else { Err(FsError::Stale.into()) }
        })
    }

    /// Gives `onto` the attributes that the session left `ino` with. It fails with `Stale` once that is not `allowed`.
    pub fn set_attributes(
        &self,
        ino: Ino,
        onto: Ino,
        allowed: impl Fn(&mut Txn<'_>) -> Step<bool>,
    ) -> Result<(), FsError> {
        let edit = &self.net.inodes[&ino];
        let (removed, set): (Vec<_>, Vec<_>) = edit.xattrs.iter().partition(|(_, value)| value.is_none());
        for (name, value) in removed.into_iter().chain(set) {
            self.change_if(ino, &allowed, |txn| {
                txn.set_xattr(onto, name, value.as_deref())?;
                txn.commit(0).map(|()| 0)
            })?;
        }
        let finish = |txn: &mut Txn<'_>| {
            // What others have preallocated past the end stays, unless the session cut the file.
            let is_cut = edit.changed.contains(u64::MAX - 1);
            if onto.kind() == Kind::File && (is_cut || txn.inode(onto, Level::Exclusive)?.attr.size != edit.attr.size) {
                txn.resize(onto, edit.attr.size)?;
            }
            let (Attr { mode, uid, gid, atime, mtime, .. }, attr) = (edit.attr, txn.attr_mut(onto)?);
            *attr = Attr { mode, uid, gid, atime, mtime, ..*attr };
            txn.commit(0).map(|()| 0)
        };
        self.change_if(ino, &allowed, finish)?;
        for mut range in edit.extents.within(0..u64::MAX).filter(|it| !it.span.is_written()).map(Extent::range) {
            while !range.is_empty() {
                range.start = self.change_if(ino, &allowed, |txn| {
                    let end = txn.preallocate(onto, range.clone(), false)?;
                    txn.commit(0).map(|()| end)
                })?;
            }
        }
        Ok(())
    }

    /// Has the second file share `range` of the first, as far as that goes.
    pub fn share_range(
        &self,
        ino: Ino,
        [from, to]: [Ino; 2],
        mut range: Range<u64>,
        allowed: impl Fn(&mut Txn<'_>) -> Step<bool>,
    ) -> Result<(), FsError> {
        while !range.is_empty() {
            let at = |ino| Position { ino, handle: 0, offset: range.start };
            match self.change_if(ino, &allowed, |txn| share(txn, at(from), at(to), range.end - range.start))? {
                0 => break,
                shared => range.start += shared,
            }
        }
        Ok(())
    }

    /// Changes an inode that was there before. Every step may be repeated.
    pub fn edit_in_place(&mut self, ino: Ino) -> Result<Verdict, FsError> {
        let look = |txn: &mut Txn<'_>| {
            let (edit, is_untouched) = (&self.net.inodes[&ino], self.is_untouched(txn, ino)?);
            let now = txn.inode(ino, Level::Shared)?;
            let is_so_already = ino.is_dir()
                && (now.attr.mode, now.attr.uid, now.attr.gid) == (edit.attr.mode, edit.attr.uid, edit.attr.gid)
                && edit.xattrs.iter().all(|(name, value)| now.xattr(name) == value.as_deref());
            Ok(match (is_untouched, is_so_already) {
                (true, _) => Verdict::Early,
                (false, true) => Verdict::Done,
                (false, false) => Verdict::Conflict(CHANGED),
            })
        };
        match catch_conflict(self.call(look))? {
            Verdict::Early => {}
            settled => return Ok(settled),
        }
        let edit = &self.net.inodes[&ino];
        let ranges = edit.changed.within(0..edit.attr.size);
        let staged = if ranges.is_empty() { None } else { Some(self.stage(ino)?) };
        if staged.is_some_and(|staged| !staged.is_whole()) {
            return Ok(Verdict::Conflict(DAMAGED));
        }
        let allowed = |txn: &mut Txn<'_>| self.is_untouched(txn, ino);
        let share = |range| staged.map_or(Ok(()), |staged| self.share_range(ino, [staged.ino, ino], range, allowed));
        let edited = ranges.into_iter().try_for_each(share).and_then(|()| self.set_attributes(ino, ino, allowed));
        // The copy may be what has gone, with the connection that held it.
        if edited.is_err()
            && matches!(self.call(allowed), Ok(true))
            && !matches!(edited, Err(FsError::NoSpace | FsError::Running))
        {
            return edited.map(|()| Verdict::Done);
        }
        catch_conflict(edited.map(|()| Verdict::Done))
    }

    /// Gives a directory that was made for `ino` its extended attributes, unless it has been used since.
    pub fn finish_directory(&self, ino: Ino, made: Ino) -> Result<Verdict, FsError> {
        if ino.is_dir() && !self.net.inodes[&ino].xattrs.is_empty() {
            catch_conflict(
                self.set_attributes(ino, made, |txn| self.is_marked(txn, made, ino)).map(|()| Verdict::Done),
            )?;
        }
        Ok(Verdict::Done)
    }
}
