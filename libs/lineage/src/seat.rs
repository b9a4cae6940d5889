//! What one of a step's pods does in every run. It is learned by comparing each run with the last.
//!
//! A word of a path becomes a wildcard when it differs between two runs and the later file is newer than all that the
//! earlier run read. A job that picks other old files each time so teaches nothing.

use std::ops::Range;

use drover_model::{NodeId, Timestamp, pattern};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::files::{self, Files, split};
use crate::run::{Read, Run, Writers};

/// About what a seat may take to store.
const MAX_BYTES: usize = 64 << 10;
const ITEM_BYTES: usize = 96;
/// A file counts as read whole, and a directory as read, from this many tenths on.
const MOST_TENTHS: u64 = 9;
/// So many directories side by side, or more, are remembered as their parent if they are most of it.
const LEAST_ROLLED_UP: usize = 16;
/// To see whether a directory was read, this many entries are looked at beyond twice the files that were.
const SPARE_ENTRIES: usize = 256;
/// A new path is compared with this many of the last run's on each side of its place in the order.
const NEIGHBOURS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Whole,
    Ranges(Vec<Range<u64>>),
    /// The files in a directory. These names come first, in this order.
    Directory(Vec<String>),
    /// All that is under a directory.
    Tree,
}

/// A file or a directory that was used in the last run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub path: String,
    /// Absent if no word of the path has been seen to change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mask: Option<String>,
    pub part: Part,
    /// It had been written since the run before.
    pub is_new: bool,
    /// The step that wrote it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writer: Option<String>,
}

impl Item {
    pub fn pattern(&self) -> &str {
        self.mask.as_ref().unwrap_or(&self.path)
    }

    fn bytes(&self) -> usize {
        let names = if let Part::Directory(names) = &self.part { names.iter().map(|it| it.len() + 3).sum() } else { 0 };
        ITEM_BYTES + self.path.len() + self.mask.iter().chain(&self.writer).map(String::len).sum::<usize>() + names
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Seat {
    /// In the order in which they were read.
    pub reads: Vec<Item>,
    /// Directories.
    pub writes: Vec<Item>,
    /// When the newest of the files that it read was last changed.
    pub newest: Timestamp,
    pub node: Option<NodeId>,
    /// How many runs in a row have been on that node.
    pub streak: u32,
    pub runs: u32,
    /// When the last run was learned, and how long after the one before, in seconds.
    pub last: u64,
    pub interval: u64,
    /// A hint speaks for it.
    pub is_declared: bool,
}

/// What a run is learned with.
pub struct Lesson<'a> {
    pub run: &'a Run,
    pub namespace: &'a str,
    pub files: &'a dyn Files,
    pub writers: &'a Writers,
}

fn is_most(part: u64, whole: u64) -> bool {
    u128::from(part) * 10 >= u128::from(whole) * u128::from(MOST_TENTHS)
}

fn is_whole(read: &Read) -> bool {
    is_most(read.ranges.iter().map(|range| range.end - range.start).sum(), read.size)
}

/// The pattern that both stand for, and in how many more words they differ, if they differ in nothing else.
fn merge(old: &str, new: &str) -> Option<(usize, String)> {
    let (mut theirs, mut differences, mut merged) = (pattern::tokens(old), 0, String::new());
    for token in pattern::tokens(new) {
        let other = theirs.next()?;
        let is_open = other == pattern::WILDCARD || pattern::is_word(other);
        (token == other || (is_open && pattern::is_word(token))).then_some(())?;
        differences += usize::from(token != other && other != pattern::WILDCARD);
        merged.push_str(if token == other { token } else { pattern::WILDCARD });
    }
    theirs.next().is_none().then_some((differences, merged))
}

/// Gives each of `items` the mask that follows from those of the last run.
fn generalise(items: &mut [Item], before: &[Item]) {
    let mut known: Vec<(String, String)> = Vec::new();
    for item in before {
        known.push((item.path.clone(), item.pattern().into()));
        // A directory with one file is told from a series of files only by its second run.
        if let Part::Directory(names) = &item.part {
            let inside = |name| (format!("{}/{name}", item.path), format!("{}/{name}", item.pattern()));
            known.extend(names.iter().take(NEIGHBOURS).map(inside));
        }
    }
    let masks: FxHashMap<&str, &str> = known.iter().map(|(path, mask)| (path.as_str(), mask.as_str())).collect();
    let paths: FxHashSet<String> = items.iter().map(|item| item.path.clone()).collect();
    let gone: Vec<&str> =
        known.iter().filter(|it| it.0 != it.1 || !paths.contains(&it.0)).map(|it| it.1.as_str()).collect();
    let count = items.len();
    for (at, item) in items.iter_mut().enumerate() {
        let place = at * gone.len() / count;
        let near = gone.iter().enumerate().skip(place.saturating_sub(NEIGHBOURS)).take(2 * NEIGHBOURS);
        let merged =
            near.filter_map(|(at, old)| merge(old, &item.path).map(|(words, mask)| (words, at.abs_diff(place), mask)));
        let mask = match masks.get(item.path.as_str()) {
            Some(&mask) => Some(mask.to_owned()),
            None => merged.min().filter(|&(words, ..)| words == 0 || item.is_new).map(|(.., mask)| mask),
        };
        item.mask = mask.filter(|mask| !pattern::is_literal(mask));
    }
}

impl Lesson<'_> {
    /// The run's files in order, with one item for those of a directory that it read nearly all of.
    fn items(&self, is_new: impl Fn(Timestamp) -> bool) -> (Vec<Item>, Timestamp) {
        let mut by_dir = FxHashMap::<&str, Vec<&Read>>::default();
        self.run.reads().for_each(|read| by_dir.entry(split(&read.path).0).or_default().push(read));
        let mut newest = self.run.reads().map(|read| read.changed).max().unwrap_or_default();
        let mut directory = |dir: &str, reads: &[&Read]| {
            let entry = files::find(self.files, self.namespace, dir, 1).pop()?;
            let unnamed = self.run.unnamed.get(dir).copied().unwrap_or(0);
            let whole = reads.iter().filter(|read| is_whole(read)).count() + unnamed;
            let all = files::files_in(self.files, entry, whole.saturating_mul(2).saturating_add(SPARE_ENTRIES));
            let count = all.iter().filter(|(_, file)| file.size > 0).count();
            let (_, last) =
                all.iter().max_by_key(|(_, file)| file.changed).filter(|_| is_most(whole as u64, count as u64))?;
            let changed = reads.iter().map(|read| read.changed).max().filter(|_| unnamed == 0).unwrap_or(last.changed);
            newest = newest.max(changed);
            let part = Part::Directory(reads.iter().map(|read| split(&read.path).1.to_owned()).collect());
            let writer = self.writers.of(self.namespace, reads.first().map_or(last.key(), |read| read.key));
            Some(Item { path: dir.into(), mask: None, part, is_new: is_new(changed), writer: writer.map(Into::into) })
        };
        let (mut items, mut is_directory) = (Vec::new(), FxHashMap::default());
        for read in self.run.reads() {
            let dir = split(&read.path).0;
            let as_directory = || directory(dir, &by_dir[dir]).map(|item| items.push(item)).is_some();
            if !*is_directory.entry(dir).or_insert_with(as_directory) {
                let part = if is_whole(read) { Part::Whole } else { Part::Ranges(read.ranges.clone()) };
                let writer = self.writers.of(self.namespace, read.key).map(Into::into);
                items.push(Item { path: read.path.clone(), mask: None, part, is_new: is_new(read.changed), writer });
            }
        }
        let others = self.run.unnamed.keys().filter(|dir| !by_dir.contains_key(dir.as_str()));
        items.extend(others.filter_map(|dir| directory(dir, &[])));
        while self.roll_up(&mut items) {}
        (items, newest)
    }

    /// Puts a parent in the place of its directories, as of a data set's classes. Says whether it did.
    fn roll_up(&self, items: &mut Vec<Item>) -> bool {
        let is_dir = |item: &Item| matches!(item.part, Part::Directory(_) | Part::Tree) && item.path.contains('/');
        let mut by_parent = FxHashMap::<String, Vec<usize>>::default();
        for (at, item) in items.iter().enumerate().filter(|(_, item)| is_dir(item)) {
            by_parent.entry(split(&item.path).0.into()).or_default().push(at);
        }
        let all = |parent: &str, most| {
            files::find(self.files, self.namespace, parent, 1).pop().map(|dir| self.files.children(dir, most).len())
        };
        by_parent.retain(|parent, read| {
            read.len() >= LEAST_ROLLED_UP
                && all(parent, 2 * read.len()).is_some_and(|all| is_most(read.len() as u64, all as u64))
        });
        for (parent, read) in &by_parent {
            let is_new = read.iter().any(|&at| items[at].is_new);
            items[read[0]] = Item { path: parent.clone(), part: Part::Tree, is_new, ..items[read[0]].clone() };
        }
        let gone: FxHashSet<_> = by_parent.values().flat_map(|read| &read[1..]).collect();
        let mut places = 0..;
        items.retain(|_| places.next().is_some_and(|at| !gone.contains(&at)));
        !by_parent.is_empty()
    }
}

impl Seat {
    pub fn bytes(&self) -> usize {
        ITEM_BYTES + self.reads.iter().chain(&self.writes).map(Item::bytes).sum::<usize>()
    }

    /// What it is after one more run, on `node` and at the time `now`.
    pub fn after(&self, lesson: &Lesson, node: Option<&NodeId>, now: u64) -> Self {
        let (mut reads, newest) = lesson.items(|changed| self.runs > 0 && changed > self.newest);
        reads.truncate(MAX_BYTES / ITEM_BYTES);
        generalise(&mut reads, &self.reads);
        let written = |dir: &String| Item {
            path: dir.clone(),
            mask: None,
            part: Part::Directory(Vec::new()),
            is_new: true,
            writer: None,
        };
        let mut writes: Vec<_> = lesson.run.written.iter().map(written).collect();
        generalise(&mut writes, &self.writes);
        // A run that is repeated on the same input says nothing of what is new in the next.
        if newest <= self.newest {
            let were_new: FxHashSet<_> = self.reads.iter().filter(|it| it.is_new).map(|it| &it.path).collect();
            reads.iter_mut().for_each(|item| item.is_new = were_new.contains(&item.path));
        }
        let mut seat = Self {
            reads,
            writes,
            newest: newest.max(self.newest),
            node: node.cloned(),
            streak: if self.node.as_ref() == node { self.streak.saturating_add(1) } else { 1 },
            runs: self.runs.saturating_add(1),
            last: now,
            interval: if self.runs > 0 { now.saturating_sub(self.last) } else { 0 },
            is_declared: false,
        };
        seat.trim(MAX_BYTES);
        seat
    }

    /// The order within directories goes first, and then the last items.
    pub fn trim(&mut self, most_bytes: usize) {
        for most in [1024, 128, 8, 1] {
            let is_over = self.bytes() > most_bytes;
            for item in self.reads.iter_mut().filter(|_| is_over) {
                if let Part::Directory(names) = &mut item.part {
                    names.truncate(most);
                }
            }
        }
        let mut bytes = self.bytes();
        while let Some(item) = self.reads.pop_if(|_| bytes > most_bytes) {
            bytes -= item.bytes();
        }
    }
}
