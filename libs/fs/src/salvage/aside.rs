//! Puts what cannot be applied where a person finds it: under `lost+found`, by its path, with a report of why.

use drover_model::{Attr, Bytes, Ino, Kind};
use drover_proto::session::{LOST_AND_FOUND, Level, set_aside_name};
use rustc_hash::FxHashMap;

use super::net_effect::{Slot, numbered_name};
use super::redo::Redo;
use crate::FsError;
use crate::local::given_up::Standing;
use crate::metrics::METRICS;
use crate::txn::{Step, Txn};

const FILES: &str = "files";
const REPORT: &[u8] = b"report.txt";
const MAX_REPORT_BYTES: usize = 16 << 20;
const PREFACE: &str = "This node was given up with changes that it had not sent. Those below were not applied.
Its version of each file that was set aside is under `files`. Of a file that existed before, that is what the node
wrote, laid over the file as the node found it when it came back.
Remove this directory once you have what you need.

";

#[derive(Default)]
pub struct Aside {
    /// The directory that holds the report.
    home: Option<Ino>,
    /// What stands for each inode here.
    copies: FxHashMap<Ino, Ino>,
    report: String,
}

/// Commits a new directory with the owner, mode and times of `like`.
pub fn make_directory(txn: &mut Txn<'_>, (dir, name): (Ino, &[u8]), like: Attr, replaced: Option<Ino>) -> Step<Ino> {
    let ino = txn.create(Kind::Directory, Attr { version: 1, size: 0, nlink: 2, link: dir.0, ..like }, None)?;
    txn.set_entry(dir, name, replaced, Some(ino))?;
    txn.commit(0).map(|()| ino)
}

/// As an inode is now, or as the session left it.
fn attr_of(redo: &Redo<'_>, ino: Ino) -> Result<Attr, FsError> {
    let left = redo.net.inodes.get(&ino).map(|edit| edit.attr);
    match redo.call(|txn| Ok(txn.inode(ino, Level::Shared)?.attr)) {
        Err(FsError::Stale) => Ok(left.unwrap_or(Attr { mode: 0o700, ..Attr::default() })),
        now => now,
    }
}

/// Finds or makes a directory under the first of `names` that no file has. It admits whom `like` does.
fn directory(redo: &Redo<'_>, parent: Ino, names: [&[u8]; 2], like: Ino) -> Result<Ino, FsError> {
    let like = attr_of(redo, like)?;
    redo.call(|txn| {
        for name in names {
            match txn.entry(parent, name, Level::Exclusive)? {
                Some(found) if found.is_dir() => return Ok(found),
                Some(_) => {}
                None => {
                    let now = txn.time();
                    let like = Attr { mode: like.mode | 0o700, atime: now, mtime: now, ctime: now, ..like };
                    return make_directory(txn, (parent, name), like, None);
                }
            }
        }
        Err(FsError::NotDirectory.into())
    })
}

impl Aside {
    /// Whether a file's content was set aside.
    pub fn has(&self, ino: Ino) -> bool {
        !ino.is_dir() && self.copies.contains_key(&ino)
    }

    pub fn note(&mut self, line: String) {
        METRICS.mutations_lost.inc();
        if self.report.len() < MAX_REPORT_BYTES {
            self.report.extend([&line, "\n"]);
        }
    }

    fn home(&mut self, redo: &Redo<'_>) -> Result<Ino, FsError> {
        if let Some(home) = self.home {
            return Ok(home);
        }
        let top = directory(redo, Ino::ROOT, LOST_AND_FOUND.map(str::as_bytes), Ino::ROOT)?;
        let name = set_aside_name(&redo.volume.options.node, redo.saved.client);
        tracing::warn!(directory = name, "setting aside changes of the session that ended, in lost+found");
        Ok(*self.home.insert(directory(redo, top, [name.as_bytes(); 2], Ino::ROOT)?))
    }

    /// The directory that stands for `dir`.
    fn mirror(&mut self, redo: &Redo<'_>, dir: Ino) -> Result<Ino, FsError> {
        let mut above = self.home(redo)?;
        for (ino, name) in [(Ino::ROOT, Bytes::from(FILES.as_bytes()))].into_iter().chain(redo.net.trail(dir)) {
            above = match self.copies.get(&ino) {
                Some(&known) => known,
                None => directory(redo, above, [&name, &numbered_name(ino)], ino)?,
            };
            self.copies.insert(ino, above);
        }
        Ok(above)
    }

    /// Keeps the session's version of `ino`, under the path of `slot`.
    pub fn set_aside(&mut self, redo: &mut Redo<'_>, ino: Ino, slot: &Slot, why: &str) -> Result<(), FsError> {
        redo.outcome.troubled.insert(ino);
        let (edit, path) = (&redo.net.inodes[&ino], redo.net.path(slot));
        if !edit.created && ino.kind() != Kind::File {
            let path = if ino == Ino::ROOT { "/" } else { &path };
            self.note(format!("the attributes of {path} were not changed: {why}"));
            return Ok(());
        }
        self.note(format!("{path} was set aside: {why}"));
        if ino.is_dir() {
            return self.mirror(redo, ino).map(drop);
        }
        let dir = self.mirror(redo, slot.0)?;
        let copy = match self.copies.get(&ino) {
            Some(&copy) => copy,
            None => self.copy(redo, ino, &path)?,
        };
        let kept = redo.call(|txn| {
            for name in [&slot.1, &numbered_name(ino), &numbered_name(copy)] {
                match txn.entry(dir, name, Level::Exclusive)? {
                    Some(there) if redo.is_marked(txn, there, ino)? => return Ok(there),
                    Some(_) => {}
                    None => return redo.link(txn, (ino, copy), (dir, name), None),
                }
            }
            Err(FsError::Exists.into())
        })?;
        redo.staged.take_if(|(_, staged)| staged.ino == kept);
        self.copies.insert(ino, kept);
        Ok(())
    }

    /// A file with no name that has what the session wrote, and between that what the volume has now.
    fn copy(&mut self, redo: &mut Redo<'_>, ino: Ino, path: &str) -> Result<Ino, FsError> {
        let staged = redo.stage(ino)?;
        let (edit, mut missing) = (&redo.net.inodes[&ino], staged.lost_bytes);
        let unchanged = if edit.created { Vec::new() } else { edit.changed.gaps(0..edit.attr.size) };
        if !unchanged.is_empty() {
            let size = match redo.call(|txn| Ok(txn.inode(ino, Level::Shared)?.attr.size)) {
                Err(FsError::Stale) => 0,
                size => size?,
            };
            for range in unchanged {
                missing += range.end.saturating_sub(range.start.max(size));
                redo.share_range(ino, [ino, staged.ino], range.start..range.end.min(size), |_| Ok(true))?;
            }
            redo.set_attributes(ino, staged.ino, |_| Ok(true))?;
        }
        if missing > 0 {
            self.note(format!("{path} has zeros in place of {missing} bytes that are no longer there"));
        }
        Ok(staged.ino)
    }

    /// The last step of a run.
    pub fn write_report(&mut self, redo: &Redo<'_>) -> Result<(), FsError> {
        // A restore was meant to undo renames and removals.
        if self.report.is_empty() || (redo.saved.standing == Standing::Unknown && self.home.is_none()) {
            return Ok(());
        }
        // It names files that not everybody may know of.
        let (home, like) = (self.home(redo)?, Attr { mode: 0o600, size: 0, link: 0, ..attr_of(redo, Ino::ROOT)? });
        let report = redo.make_nameless(Kind::File, like, None)?;
        let text = [PREFACE, &self.report].concat();
        redo.write(report, 0, text.as_bytes()).inspect_err(|_| redo.volume.state.lock().note_if_orphan(report))?;
        redo.call(|txn| {
            let earlier = txn.entry(home, REPORT, Level::Exclusive)?;
            earlier.map_or(Ok(()), |earlier| txn.drop_link(earlier, earlier.is_dir()))?;
            txn.add_link(report)?;
            txn.set_entry(home, REPORT, earlier, Some(report))?;
            txn.commit(0)?;
            earlier.into_iter().for_each(|earlier| txn.state.note_if_orphan(earlier));
            Ok(())
        })
    }
}
