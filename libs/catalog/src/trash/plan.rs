//! Finds the paths of what is in a volume's trash, and chooses what a restore brings back: pure functions of a still copy.

use std::ops::Range;
use std::rc::Rc;

use drover_model::limits::ENTRY_CHARGE_BYTES;
use drover_model::{Attr, Ino, VolumeId, printable};
use drover_proto::trash::{TrashEntry, TrashPage};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Error;
use crate::db::Files;
use crate::db::trash::{Removal, Trash, Undo};
use crate::live::Live;

/// Removals are one slip if they follow one another within this many seconds, and their directory gains no name between.
const SLIP_SECONDS: u64 = 60;

pub struct TrashView {
    files: Files,
    bin: Files,
    trash: Trash,
    next_serial: u64,
    clock: u64,
}

#[derive(Debug, Default)]
pub struct Plan {
    /// Each directory comes before what is in it.
    pub undos: Vec<Undo>,
    /// What they count against the volume's size.
    pub bytes: u64,
    pub in_the_way: u64,
    pub older: u64,
}

/// Each name after a slash, so the root is empty.
pub fn normalised(path: &[u8]) -> Vec<u8> {
    let mut names = Vec::new();
    for name in path.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => drop(names.pop()),
            _ => names.push(name),
        }
    }
    names.into_iter().flat_map(|name| b"/".iter().chain(name)).copied().collect()
}

fn is_within(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Where directories are, or were when they were removed.
struct Places<'a> {
    view: &'a TrashView,
    removed: FxHashMap<Ino, &'a (u64, Removal)>,
    /// The names of the directories in those that have been `read`.
    names: FxHashMap<Ino, &'a [u8]>,
    read: FxHashSet<Ino>,
    /// The last directory that was asked for, and its path.
    last: Option<(Ino, Rc<[u8]>)>,
}

impl<'a> Places<'a> {
    fn of(view: &'a TrashView) -> Self {
        let dirs = view.trash.removals.iter().filter(|(_, removal)| removal.ino.is_dir());
        let removed = dirs.map(|entry| (entry.1.ino, entry)).collect();
        Self { view, removed, names: FxHashMap::default(), read: FxHashSet::default(), last: None }
    }

    /// The directory that holds `dir`, and its name there. One that was brought back has its replacement, and no name.
    fn parent(&mut self, dir: Ino) -> Option<(Ino, &'a [u8])> {
        let Some(attr) = self.view.named(dir) else {
            return self.removed.get(&dir).map(|(_, removal)| (removal.dir, &*removal.name));
        };
        let parent = Ino(attr.link);
        if self.read.insert(parent) {
            let entries = self.view.files.entries_from(parent, 0).filter(|(_, entry)| entry.ino.is_dir());
            self.names.extend(entries.map(|(_, entry)| (entry.ino, &*entry.name)));
        }
        Some((parent, self.names.get(&dir)?))
    }

    fn path(&mut self, removal: &Removal) -> Option<Vec<u8>> {
        if self.last.as_ref().is_none_or(|(dir, _)| *dir != removal.dir) {
            let (mut names, mut dir) = (Vec::new(), removal.dir);
            while dir != Ino::ROOT {
                let name;
                (dir, name) = self.parent(dir).filter(|_| names.len() <= self.view.max_depth())?;
                names.push(name);
            }
            let names = names.into_iter().rev().filter(|name| !name.is_empty());
            self.last = Some((removal.dir, names.flat_map(|name| b"/".iter().chain(name)).copied().collect()));
        }
        Some([&self.last.as_ref()?.1, &b"/"[..], &removal.name].concat())
    }

    /// The removals at or below `top` that can be undone, the latest first.
    fn within(&mut self, top: &[u8]) -> Vec<&'a (u64, Removal)> {
        let all = self.view.trash.removals.iter().filter(|(_, removal)| !removal.is_undone());
        let mut found: Vec<_> = all.filter(|(_, it)| self.path(it).is_some_and(|path| is_within(&path, top))).collect();
        found.reverse();
        found
    }
}

/// A plan in the making.
struct Draft<'a> {
    places: Places<'a>,
    plan: Plan,
    serials: Range<u64>,
    /// What stands for each removed inode that comes back.
    replacements: FxHashMap<Ino, Ino>,
    taken: FxHashMap<(Ino, &'a [u8]), Ino>,
    /// Takes more than the last slip.
    all: bool,
    /// When the earliest removal so far was made.
    since: Option<u64>,
    /// For each directory, how many entries it had before its earliest removal so far.
    entries: FxHashMap<Ino, u64>,
}

enum Outcome {
    Planned,
    /// Something else has the name now.
    InTheWay,
    /// It is no part of the slip, or a later removal had its name, or that of a directory above.
    Older,
}

impl<'a> Draft<'a> {
    /// What stands, or is to stand, for `dir`. Otherwise the removal of the directory, which must be undone first.
    fn replacement(&self, mut dir: Ino) -> Result<Ino, Option<&'a (u64, Removal)>> {
        while self.places.view.named(dir).is_none() {
            match (self.replacements.get(&dir), self.places.removed.get(&dir)) {
                (Some(&replacement), _) => return Ok(replacement),
                (None, Some((_, removal))) if removal.is_undone() => dir = removal.dir,
                (None, removed) => return Err(removed.copied()),
            }
        }
        Ok(dir)
    }

    fn is_in_the_way(&self, dir: Ino, removal: &Removal) -> bool {
        self.places.view.files.lookup(dir, &removal.name).is_some_and(|ino| !(ino.is_dir() && removal.ino.is_dir()))
    }

    fn undo(&mut self, (number, removal): &'a (u64, Removal)) -> Outcome {
        let view = self.places.view;
        let Ok(dir) = self.replacement(removal.dir) else { return Outcome::Older };
        if self.is_in_the_way(dir, removal) {
            return Outcome::InTheWay;
        }
        let planned = self.taken.get(&(dir, &*removal.name)).copied();
        if planned.is_some_and(|planned| !(self.all && planned.is_dir() && removal.ino.is_dir())) {
            return Outcome::Older;
        }
        let present = planned.or_else(|| view.files.lookup(dir, &removal.name));
        let linked = || view.named(removal.ino).map(|_| removal.ino).or(self.replacements.get(&removal.ino).copied());
        let ino = present.or_else(linked).unwrap_or_else(|| {
            self.plan.bytes += view.files.charge(removal.ino) + view.bin.charge(removal.ino);
            self.serials.start += 1;
            Ino::new(self.serials.start - 1, removal.ino.kind())
        });
        self.replacements.insert(removal.ino, ino);
        self.taken.insert((dir, &removal.name), ino);
        self.plan.bytes += present.map_or(ENTRY_CHARGE_BYTES, |_| 0);
        self.plan.undos.push(Undo { removal: *number, dir, ino });
        Outcome::Planned
    }

    /// Like [`Self::undo`], for removals that come the latest first.
    fn undo_slip(&mut self, entry @ (_, removal): &'a (u64, Removal)) -> Outcome {
        let refilled = self.entries.get(&removal.dir).is_some_and(|&later| removal.entries <= later);
        if !self.all && (refilled || self.since.is_some_and(|since| removal.at.saturating_add(SLIP_SECONDS) < since)) {
            self.entries.insert(removal.dir, u64::MAX);
            return Outcome::Older;
        }
        let outcome = self.undo(entry);
        if let Outcome::Planned = outcome {
            self.since = Some(removal.at);
            self.entries.insert(removal.dir, removal.entries);
        }
        outcome
    }

    /// Brings back the directories that led to `removal`, with nothing else in them.
    fn undo_above(&mut self, removal: &Removal) {
        let (mut above, mut dir) = (Vec::new(), removal.dir);
        while let Err(Some(removed)) = self.replacement(dir) {
            above.push(removed);
            dir = removed.1.dir;
        }
        above.into_iter().rev().for_each(|removed| _ = self.undo(removed));
    }
}

impl TrashView {
    pub fn of(live: &Live, id: VolumeId) -> Option<Self> {
        let volume = live.db.named_volume(id)?;
        Some(Self {
            files: volume.files.clone(),
            bin: live.db.bin(id).map(|bin| bin.files.clone()).unwrap_or_default(),
            trash: volume.trash.clone(),
            next_serial: volume.next_serial,
            clock: live.clock(),
        })
    }

    /// Enough for a copy of all that is in the trash.
    pub fn serials(&self) -> Range<u64> {
        self.next_serial..self.next_serial.saturating_add(self.trash.removals.len() as u64)
    }

    /// No path has more directories than this.
    fn max_depth(&self) -> usize {
        self.files.inodes.len() + self.trash.removals.len()
    }

    fn named(&self, ino: Ino) -> Option<&Attr> {
        self.files.inodes.get(ino).filter(|attr| attr.nlink > 0)
    }

    pub fn list(&self, top: &[u8], before: u64, limit: usize) -> TrashPage {
        let mut places = Places::of(self);
        let found = places.within(top);
        let rest = &found[found.partition_point(|(number, _)| *number >= before)..];
        let (page, later) = rest.split_at(limit.min(rest.len()));
        let entry = |(_, removal): &&(u64, Removal)| {
            let attr = self.files.inodes.get(removal.ino).or_else(|| self.bin.inodes.get(removal.ino))?;
            Some(TrashEntry {
                path: printable(&places.path(removal)?),
                directory: removal.ino.is_dir(),
                size_bytes: if removal.ino.is_dir() { 0 } else { attr.size },
                age_seconds: self.clock.saturating_sub(removal.at),
            })
        };
        let next = page.last().filter(|_| !later.is_empty()).map(|(number, _)| *number);
        TrashPage { entries: page.iter().filter_map(entry).collect(), next }
    }

    pub fn plan(&self, top: &[u8], all: bool) -> Result<Plan, Error> {
        let shown = String::from_utf8_lossy(if top.is_empty() { b"/" } else { top });
        let mut places = Places::of(self);
        let found = places.within(top);
        let (plan, replacements, taken, entries) = Default::default();
        let mut draft = Draft { places, plan, serials: self.serials(), replacements, taken, all, since: None, entries };
        let (_, latest) =
            found.first().ok_or_else(|| Error::NotFound(format!("the trash has nothing at {shown:?}")))?;
        draft.undo_above(latest);
        let above = draft.plan.undos.len();
        for entry in found {
            match draft.undo_slip(entry) {
                Outcome::Planned => {}
                Outcome::InTheWay => draft.plan.in_the_way += 1,
                Outcome::Older => draft.plan.older += 1,
            }
        }
        if draft.plan.undos.len() == above {
            let why =
                format!("other files have taken the place of what was deleted at {shown:?}: move them away first");
            return Err(Error::AlreadyExists(why));
        }
        Ok(draft.plan)
    }
}
