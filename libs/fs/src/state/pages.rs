//! Which of the kernel's pages of open files may be out of date, and the sweeps that drop them. It does no I/O.
//!
//! A program must not see new bytes and then older ones. So a read waits for the sweeps of pages that are older than
//! what it brings. Ages are told by the cache's count of the contents that it has loaded.
//!
//! The kernel keeps the pages of a read locked until its answer, and a sweep stops at a locked page. Those pages hold
//! nothing yet, so the read has the parts on either side of them swept instead. The stopped sweep keeps its thread
//! meanwhile. To keep those few, a file's sweeps run one at a time, the oldest first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use drover_model::Ino;
use rustc_hash::FxHashMap;

use crate::cache::Inode;
use crate::local::baselines::WHOLE;
use crate::ranges::RangeSet;

/// Beyond this, a file counts as read all the way up to its last range.
const MAX_READ_RANGES: usize = 1024;

/// The whole pages that `range` touches.
pub fn pages_of(range: Range<u64>) -> Range<u64> {
    let page = rustix::param::page_size() as u64;
    range.start / page * page..range.end.checked_next_multiple_of(page).unwrap_or(u64::MAX)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SweepId {
    pub ino: Ino,
    /// The pages are no newer than this.
    since: u64,
    number: u64,
}

struct Sweep {
    range: Range<u64>,
    is_started: bool,
    /// It has outlasted the wait of a write, so it is likely to be stuck on that write's own page.
    is_excused: bool,
}

/// The sweeps of the pages of `ino` that are no newer than `since`.
fn up_to(ino: Ino, since: u64) -> RangeInclusive<SweepId> {
    SweepId { ino, since: 0, number: 0 }..=SweepId { ino, since, number: u64::MAX }
}

/// Pages that no lease covers, and that are not being swept yet.
struct Loose {
    since: u64,
    /// The glimpse that they came from. Further reads may lag with it, and so need no sweep.
    view: Option<Box<Inode>>,
}

#[derive(Default)]
pub struct Pages {
    /// The open files that may have pages, each with the ranges in which a write past the cache may leave some.
    cached: FxHashMap<Ino, RangeSet>,
    loose: BTreeMap<Ino, Loose>,
    sweeps: BTreeMap<SweepId, Sweep>,
    /// The files whose next sweep may be due.
    due: BTreeSet<Ino>,
    /// The open files that have lost pages since their last write through the cache was answered.
    disturbed: BTreeSet<Ino>,
    last_number: u64,
    /// The newest content that a program has seen.
    newest: u64,
    /// No glimpse from before this becomes a view.
    views_from: u64,
    /// How many calls wait for sweeps.
    pub waiters: usize,
}

impl Pages {
    pub fn files(&self) -> Vec<Ino> {
        self.cached.keys().copied().collect()
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.cached.contains_key(&ino)
    }

    /// The kernel may have pages of `ino`. A write past the cache to `raced` must sweep them.
    pub fn add(&mut self, ino: Ino, raced: Range<u64>) {
        let ranges = self.cached.entry(ino).or_default();
        ranges.insert(raced);
        if ranges.len() > MAX_READ_RANGES {
            ranges.insert(0..ranges.end());
        }
    }

    /// The pages that a write past the cache to `range` must sweep.
    pub fn raced_by(&self, ino: Ino, range: Range<u64>) -> Option<Range<u64>> {
        let raced = self.cached.get(&ino)?.within(pages_of(range));
        Some(pages_of(raced.first()?.start..raced.last()?.end))
    }

    /// The kernel unlocks a page before it sends a write that it has put there. A page that is dropped in between may be
    /// read again without that write. This tells whether that can have happened to the write that is under way.
    pub fn is_disturbed(&self, ino: Ino) -> bool {
        self.disturbed.contains(&ino) || self.sweeps.range(up_to(ino, u64::MAX)).any(|(_, sweep)| !sweep.is_excused)
    }

    /// Keeps the newest sweep of `ino`, which a write has started, from making the next write start one too.
    pub fn excuse(&mut self, ino: Ino) {
        self.sweeps.range_mut(up_to(ino, u64::MAX)).next_back().into_iter().for_each(|(_, it)| it.is_excused = true);
    }

    pub fn disturb(&mut self, ino: Ino) {
        self.disturbed.insert(ino);
    }

    pub fn calm(&mut self, ino: Ino) {
        self.disturbed.remove(&ino);
    }

    /// Those of `ino` are under no lease, and no older than `since`.
    pub fn loosen(&mut self, ino: Ino, since: u64) {
        self.loose.entry(ino).or_insert(Loose { since, view: None }).view = None;
    }

    /// The same, for pages from a glimpse.
    pub fn add_view(&mut self, ino: Ino, seen: Box<Inode>) {
        let since = seen.content.id;
        self.loose.entry(ino).or_insert(Loose { since, view: None }).view = (since >= self.views_from).then_some(seen);
    }

    pub fn view(&self, ino: Ino) -> Option<&Inode> {
        self.loose.get(&ino)?.view.as_deref()
    }

    pub fn end_view(&mut self, ino: Ino) {
        self.loose.get_mut(&ino).into_iter().for_each(|loose| loose.view = None);
    }

    /// Reads of `ino` must show all that happened before `now`.
    pub fn catch_up(&mut self, ino: Ino, now: u64) {
        self.views_from = now;
        self.end_view(ino);
    }

    pub fn close(&mut self, ino: Ino) {
        self.cached.remove(&ino);
        self.loose.remove(&ino);
        self.calm(ino);
    }

    pub fn sweep(&mut self, ino: Ino, range: Range<u64>, since: u64) {
        self.cached.get_mut(&ino).into_iter().for_each(|raced| raced.remove(range.clone()));
        self.push(ino, range, since);
    }

    /// Leaves out what an older sweep that has yet to start will do.
    fn push(&mut self, ino: Ino, range: Range<u64>, since: u64) {
        let mut covered = RangeSet::default();
        let waiting = self.sweeps.range(up_to(ino, since)).filter(|(_, sweep)| !sweep.is_started);
        waiting.for_each(|(_, sweep)| covered.insert(sweep.range.clone()));
        for range in covered.gaps(range) {
            self.last_number += 1;
            self.sweeps.insert(
                SweepId { ino, since, number: self.last_number },
                Sweep { range, is_started: false, is_excused: false },
            );
        }
        self.due.insert(ino);
    }

    /// Sweeps all pages of `ino`, if it may have any.
    pub fn sweep_file(&mut self, ino: Ino, now: u64) {
        let since = self.loose.remove(&ino).map_or(now, |loose| loose.since);
        if self.cached.remove(&ino).is_some() {
            self.push(ino, WHOLE, since);
        }
    }

    /// Sweeps the pages that came under no lease before `now`.
    pub fn sweep_loose(&mut self, now: u64) {
        let older: Vec<Ino> = self.loose.iter().filter(|(_, loose)| loose.since < now).map(|(&ino, _)| ino).collect();
        older.into_iter().for_each(|ino| self.sweep_file(ino, now));
    }

    /// Whether a program has seen something newer than this content. A glimpse of it is then of no use for pages.
    pub fn is_outdated(&self, content: u64) -> bool {
        content < self.newest
    }

    /// A program is to see this content, once the older pages are swept.
    pub fn reveal(&mut self, content: u64) {
        self.newest = self.newest.max(content);
        self.sweep_loose(content);
    }

    /// The same, through the pages in `range`, which are locked until then.
    pub fn reveal_in(&mut self, content: u64, ino: Ino, range: Range<u64>) {
        self.reveal(content);
        let is_stuck = |id: &SweepId, it: &mut Sweep| {
            id.since < content && it.range.start < range.end && range.start < it.range.end
        };
        for (id, stuck) in self.sweeps.extract_if(up_to(ino, content), is_stuck).collect::<Vec<_>>() {
            [stuck.range.start..range.start, range.end..stuck.range.end]
                .into_iter()
                .filter(|side| !side.is_empty())
                .for_each(|side| self.push(ino, side, id.since));
            self.due.insert(ino);
        }
        self.add(ino, range);
    }

    /// Whether the pages from before `content` are gone: those of one file, or of all.
    pub fn is_swept(&self, only: Option<Ino>, content: u64) -> bool {
        match only {
            Some(ino) => self.sweeps.range(up_to(ino, content)).all(|(id, _)| id.since == content),
            None => self.sweeps.keys().all(|id| id.since >= content),
        }
    }

    /// The sweeps that the kernel is to be told of.
    pub fn poll(&mut self) -> Vec<(SweepId, Range<u64>)> {
        let start_next = |ino| {
            let (&id, sweep) = self.sweeps.range_mut(up_to(ino, u64::MAX)).next()?;
            (!std::mem::replace(&mut sweep.is_started, true)).then(|| (id, sweep.range.clone()))
        };
        std::mem::take(&mut self.due).into_iter().filter_map(start_next).collect()
    }

    /// Returns whether it still counted, which one that a read has split does not.
    pub fn handle_swept(&mut self, id: SweepId, is_open: bool) -> bool {
        let sweep = self.sweeps.remove(&id);
        self.due.insert(id.ino);
        self.disturbed.extend((is_open && sweep.as_ref().is_none_or(|it| !it.is_excused)).then_some(id.ino));
        sweep.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(8);
    const OTHER: Ino = Ino(16);

    /// Lets the sweeps of one file run until the pages from before `content` are gone.
    fn sweep_until(pages: &mut Pages, content: u64) -> Vec<(u64, u64)> {
        let mut swept = Vec::new();
        while !pages.is_swept(None, content) {
            let [(id, range)] = &pages.poll()[..] else { panic!("not one at a time") };
            pages.handle_swept(*id, true);
            swept.push((range.start, range.end));
        }
        swept
    }

    #[test]
    fn a_read_waits_for_the_pages_around_its_own_and_not_for_a_sweep_that_waits_for_it() {
        let mut pages = Pages::default();
        pages.add(FILE, 0..0);
        pages.sweep_file(FILE, 5);
        assert_eq!(pages.poll()[0].1, WHOLE);
        pages.reveal_in(6, FILE, 100..200);
        pages.sweep_file(FILE, 7);
        pages.reveal_in(8, FILE, 300..400);
        assert!(pages.is_swept(None, 5) && pages.is_swept(Some(OTHER), 6) && !pages.is_swept(Some(FILE), 6));
        assert_eq!(sweep_until(&mut pages, 6), [(0, 100), (200, 300), (400, u64::MAX)]);
        assert_eq!(sweep_until(&mut pages, 8), [(100, 200)]);
    }

    #[test]
    fn a_view_lasts_until_something_newer_is_seen() {
        let (mut pages, mut seen) = (Pages::default(), Box::<Inode>::default());
        seen.content.id = 5;
        pages.reveal_in(5, FILE, 0..100);
        pages.add_view(FILE, seen);
        pages.reveal_in(5, FILE, 100..200);
        pages.reveal(3);
        assert!(pages.view(FILE).is_some() && pages.poll().is_empty());
        pages.reveal_in(6, OTHER, 0..100);
        assert!(pages.view(FILE).is_none() && pages.is_outdated(5) && !pages.is_swept(None, 6));
    }
}
