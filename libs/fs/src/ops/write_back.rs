//! Writing a mapping's pages back. Of a page that the file has changed under, only what a program changed is written.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::planted::Bug;
use drover_model::{Extent, Ino};
use drover_proto::session::Level;

use super::write::{Appended, Write};
use crate::local::baselines::Base;
use crate::txn::{Step, Stop, Txn};
use crate::{Caller, DataError, FsError, Volume};

const RETRY: Duration = Duration::from_millis(100);

/// How an attempt at a write-back ends.
enum Progress {
    Done,
    /// Its session has ended, and taken the appended bytes with it.
    Void,
    /// The pages held `Base`, and the file has these extents now. The lease stays until they are merged.
    Differs(Base, Vec<Extent>),
}

/// Pages with what others have changed under them.
struct Merged<'a> {
    /// The file's extents for which it is right.
    current: Vec<Extent>,
    /// Absent if the pages need no change.
    appended: Option<Appended<'a>>,
}

/// The bytes of `pages`, but those of `current` wherever no program has changed them from `base`.
fn merge(pages: &[u8], base: &[u8], current: &mut [u8]) {
    for ((current, &page), &base) in current.iter_mut().zip(pages).zip(base) {
        *current = if page == base { *current } else { page };
    }
}

/// Counts a write-back as under way.
struct UnderWay<'a>(&'a Volume, Ino);

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let write_backs = &mut self.0.state.lock().write_backs;
        write_backs.iter().position(|&ino| ino == self.1).map(|index| write_backs.swap_remove(index));
    }
}

impl Txn<'_> {
    fn write_back(&mut self, write: Write<'_>, pages: &Appended<'_>, merged: Option<&Merged<'_>>) -> Step<Progress> {
        self.state.handles.check(write.handle)?;
        if self.state.client() != pages.client {
            return Ok(Progress::Void);
        }
        self.mark_written()?;
        let (ino, whole, now) = (pages.hint.ino, write.offset()..write.offset() + write.data.len() as u64, self.now);
        // Another node may have cut the file.
        let range = whole.start..whole.end.min(self.inode(ino, Level::Exclusive)?.attr.size);
        let mut appended = pages;
        if self.state.baselines.has(ino) && !range.is_empty() && !Bug::WholePages.is_planted() {
            let current = self.extents(ino, Level::Exclusive, whole.clone())?;
            match (self.state.baselines.under(ino, whole.clone(), &current), merged) {
                (None, _) => {}
                (Some(_), Some(merged)) if merged.current == current => {
                    appended = merged.appended.as_ref().unwrap_or(pages)
                }
                (Some(base), _) => {
                    let has_turn = self.state.link.as_mut().is_some_and(|link| link.turns.begin_merge(ino, now));
                    return if has_turn { Ok(Progress::Differs(base, current)) } else { Err(Stop::NeedRecallDone) };
                }
            }
        }
        if !range.is_empty() {
            self.commit_write(write, range, appended)?;
        }
        self.state.baselines.amend(ino, whole.clone(), &pages.extents(whole));
        self.state.link.iter_mut().for_each(|link| link.turns.note_use(ino, now));
        Ok(Progress::Done)
    }
}

impl Volume {
    pub(super) fn write_back(&self, caller: Caller, ino: Ino, write: Write<'_>) -> Result<(), FsError> {
        self.state.lock().write_backs.push(ino);
        let (_under_way, deadline) = (UnderWay(self, ino), self.deadline());
        while let Some(pages) = self.append(caller, ino, write, deadline)? {
            let (mut merged, mut is_merging) = (None, false);
            loop {
                let progress = self.run(caller.request, |txn| {
                    // From here on the call may wait for a lease, and so must hold none back.
                    std::mem::take(&mut is_merging).then(|| txn.state.end_turn(ino, txn.now));
                    txn.write_back(write, &pages, merged.as_ref())
                });
                // A call that finds no connection fails before its first attempt.
                if is_merging {
                    self.state.lock().end_turn(ino, Instant::now());
                }
                let (base, current) = match progress? {
                    Progress::Done => return Ok(()),
                    Progress::Void => break,
                    Progress::Differs(base, current) => (base, current),
                };
                match self.merge_pages(caller, ino, write, &base, current) {
                    Ok(made) => (merged, is_merging) = (Some(made), true),
                    Err(error) => self.pause_merge(ino, error, deadline)?,
                }
            }
        }
        Ok(())
    }

    /// Lets other nodes have the file meanwhile, and fails unless trying again may work.
    fn pause_merge(&self, ino: Ino, error: FsError, deadline: Instant) -> Result<(), FsError> {
        self.state.lock().end_turn(ino, Instant::now());
        match error {
            FsError::Data(DataError::Unavailable(_) | DataError::Crowded(_)) | FsError::TimedOut(_)
                if Instant::now() < deadline =>
            {
                std::thread::sleep(RETRY);
                Ok(())
            }
            error => Err(error),
        }
    }

    fn merge_pages(
        &self,
        caller: Caller,
        ino: Ino,
        write: Write<'_>,
        base: &Base,
        current: Vec<Extent>,
    ) -> Result<Merged<'_>, FsError> {
        let (offset, [mut held, mut bytes]) = (write.offset(), [(); 2].map(|()| vec![0; write.data.len()]));
        self.fill(ino, offset, &base.extents, &mut held)?;
        self.fill(ino, offset, &current, &mut bytes)?;
        let differs = |lost: &Range<u64>| {
            let lost = (lost.start - offset) as usize..(lost.end - offset) as usize;
            write.data[lost.clone()] != bytes[lost]
        };
        if base.lost.iter().any(differs) {
            return Err(
                DataError::Lost("nothing tells any more which bytes of a mapped page were changed".into()).into()
            );
        }
        merge(write.data, &held, &mut bytes);
        let write_merged = || self.append(caller, ino, Write { data: &bytes, ..write }, Instant::now());
        Ok(Merged { current, appended: if bytes == write.data { None } else { write_merged()? } })
    }
}
