//! What a seat will read in its next run, as far as that exists by now.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::files::{self, Entry, Files, Spans};
use crate::run::Writers;
use crate::seat::{Item, Part, Seat};

/// The most spans of one guess.
const MAX_SPANS: usize = 1 << 18;

/// Files, each with the bytes of it that are wanted, in order.
#[derive(Default)]
pub struct Guess(pub Vec<(Entry, Range<u64>)>);

impl Guess {
    pub fn spans(&self, files: &dyn Files) -> Spans {
        let of = |(file, bytes): &(Entry, Range<u64>)| {
            let volume = file.volume;
            files.spans(*file, bytes.clone()).into_iter().map(move |span| (volume, span))
        };
        self.0.iter().flat_map(of).take(MAX_SPANS).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Its pod is there, or about to be.
    All,
    /// Only what has been written for it since its last run.
    News,
}

pub struct Guesser<'a> {
    pub namespace: &'a str,
    pub files: &'a dyn Files,
    pub writers: &'a Writers,
}

impl Guesser<'_> {
    /// All that is under these paths.
    pub fn declared(&self, paths: &[String]) -> Guess {
        let tops = paths.iter().flat_map(|path| files::find(self.files, self.namespace, path, 1));
        Guess(
            tops.flat_map(|top| files::files_under(self.files, top))
                .map(|file| (file, 0..file.size))
                .take(MAX_SPANS)
                .collect(),
        )
    }

    /// The files that `item` would read of `found`.
    fn expand(&self, item: &Item, found: Entry) -> Vec<(Entry, Range<u64>)> {
        match &item.part {
            Part::Directory(order) if found.ino.is_dir() => {
                let places: FxHashMap<_, _> = order.iter().zip(0..).collect();
                let mut all = files::files_in(self.files, found, usize::MAX);
                all.sort_by_key(|(name, _)| places.get(name).copied().unwrap_or(usize::MAX));
                all.into_iter().map(|(_, file)| (file, 0..file.size)).collect()
            }
            Part::Tree => files::files_under(self.files, found).into_iter().map(|file| (file, 0..file.size)).collect(),
            Part::Whole if found.is_file() => vec![(found, 0..found.size)],
            Part::Ranges(ranges) if found.is_file() => ranges.iter().map(|range| (found, range.clone())).collect(),
            _ => Vec::new(),
        }
    }

    /// What the last run read of what was new for it, and the next will not.
    pub fn spent(&self, seat: &Seat) -> Guess {
        let repeated: FxHashSet<_> = seat.reads.iter().filter(|item| !item.is_new).map(Item::pattern).collect();
        let items = seat.reads.iter().filter(|item| item.mask.is_some() && !repeated.contains(item.pattern()));
        let read = |item| Some(self.expand(item, files::find(self.files, self.namespace, &item.path, 1).pop()?));
        Guess(items.filter_map(read).flatten().take(MAX_SPANS).collect())
    }

    pub fn next_run(&self, seat: &Seat, scope: Scope, wanted: impl Fn(&Item) -> bool) -> Guess {
        let items = || seat.reads.iter().filter(|item| wanted(item) && (item.is_new || scope == Scope::All));
        let is_series = |item: &Item| item.is_new && item.mask.is_some();
        let mut counts = FxHashMap::<&str, usize>::default();
        items().filter(|item| is_series(item)).for_each(|item| *counts.entry(item.pattern()).or_default() += 1);
        let mut guess = Vec::new();
        for item in items() {
            // One search serves all the items of a pattern.
            let Some(count) = (if is_series(item) { counts.remove(item.pattern()) } else { Some(1) }) else { continue };
            // After one run, what another step wrote may as well have been for that run alone.
            let must_be_new = is_series(item) || scope == Scope::News || (seat.runs == 1 && item.writer.is_some());
            let is_meant = |parts: &Vec<(Entry, Range<u64>)>| {
                let Some((newest, _)) = parts.iter().max_by_key(|(file, _)| file.changed) else { return false };
                let mut writers =
                    parts.iter().filter_map(|(file, _)| self.writers.of(self.namespace, file.key())).peekable();
                let is_theirs = match &item.writer {
                    Some(_) if writers.peek().is_none() => scope == Scope::All,
                    Some(expected) => writers.any(|writer| writer == expected),
                    None => true,
                };
                (!must_be_new || newest.changed > seat.newest) && (is_theirs || !is_series(item))
            };
            let path = if is_series(item) { item.pattern() } else { &item.path };
            let found = files::find(self.files, self.namespace, path, count).into_iter();
            let found: Vec<_> = found.map(|found| self.expand(item, found)).filter(is_meant).take(count).collect();
            let is_news = |(file, _): &(Entry, _)| scope == Scope::All || file.changed > seat.newest;
            guess.extend(found.into_iter().rev().flatten().filter(is_news).take(MAX_SPANS - guess.len()));
        }
        Guess(guess)
    }
}
