//! Keeps the account of the kernel's pages, and their baselines, in step with leases and with this node's writes.

use std::ops::Range;
use std::time::Instant;

use drover_model::{Extent, Ino};

use super::State;
use super::pages::pages_of;
use crate::local::baselines::WHOLE;

/// For how many ticks baselines outlive the sweep of their pages. Before Linux 6.16, a write-back can come after it.
const BASELINE_TICKS: u32 = 4;

/// When baselines are next pruned.
#[derive(Default)]
pub struct Pruning {
    /// The sweeps from before this must be done.
    since: u64,
    quiet_ticks: u32,
    has_put_off_sweeps: bool,
}

impl State {
    /// Notes what the pages of `ino` in `range` hold, before its content changes under them.
    pub fn note_baseline(&mut self, ino: Ino, range: Range<u64>) {
        if let Some(inode) = self.cache.get(ino).filter(|inode| inode.has_content(ino) && self.handles.may_map(ino)) {
            let known = inode.content.known.within(range);
            known.into_iter().for_each(|known| self.baselines.fill(ino, known, &inode.content.extents));
        }
    }

    /// Notes the version of `ino` that its pages are of, for the next agent to tell whether it has changed since.
    pub fn note_version(&mut self, ino: Ino) {
        if let Some(inode) = self.cache.get(ino).filter(|inode| inode.has_content(ino) && self.handles.may_map(ino)) {
            self.baselines.set_version(ino, inode.attr.version);
        }
    }

    /// To be called just before the lease on the content of `ino` ends. Returns whether it has pages to sweep.
    pub fn lose_pages(&mut self, ino: Ino) -> bool {
        let has_pages = self.pages.has(ino);
        if has_pages {
            self.note_baseline(ino, WHOLE);
            self.pages.sweep_file(ino, self.cache.next_age());
        }
        has_pages
    }

    pub fn lose_all_pages(&mut self) {
        self.pages.files().into_iter().for_each(|ino| _ = self.lose_pages(ino));
    }

    /// The kernel has pages of `ino` that it got by a write, or had before an `open`.
    pub fn note_pages(&mut self, ino: Ino, range: Range<u64>) {
        self.pages.add(ino, if self.drops_written_pages { 0..0 } else { range });
    }

    /// The next `open` must not keep the kernel's pages.
    pub fn distrust_pages(&mut self, ino: Ino) {
        if let Some(inode) = self.cache.get_mut(ino) {
            (inode.content.pages_fresh, inode.content.has_untold_pages) = (false, true);
        }
    }

    /// The kernel has put these bytes into its pages, and no lease on the content vouches for their place.
    pub fn note_loose_pages(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) {
        self.note_pages(ino, range.clone());
        self.distrust_pages(ino);
        self.pages.loosen(ino, self.cache.next_age());
        // Only a write of a whole page adds one to the cache.
        let has_whole_page = pages_of(range.start..range.start).end < pages_of(range.end..range.end).start;
        if has_whole_page && self.handles.may_map(ino) {
            self.baselines.set(ino, range, extents.iter().copied());
        } else {
            self.baselines.amend(ino, range, extents);
        }
    }

    /// The answer to a call that `began` then gives `ino` this size. Returns whether the kernel will take it.
    pub fn offer_size(&mut self, ino: Ino, size: u64, began: Instant) -> bool {
        let is_taken = !self.sizes.is_overtaken(ino, began) && self.pages.is_swept(Some(ino), u64::MAX);
        if is_taken {
            self.sizes.cut(ino, size);
        }
        is_taken
    }

    /// Ends a merge or a read that has held the lease on `ino` back.
    pub fn end_turn(&mut self, ino: Ino, now: Instant) {
        self.link.iter_mut().for_each(|link| link.turns.end_use(ino, now));
    }

    /// Called at each tick.
    pub fn tend_pages(&mut self) {
        let now = self.cache.next_age();
        // A sweep would overtake a read that has a turn, so it waits for one tick.
        let is_in_use = self.link.as_ref().is_some_and(|link| link.turns.is_any_in_use(Instant::now()));
        self.pruning.has_put_off_sweeps = is_in_use && !self.pruning.has_put_off_sweeps;
        if self.pruning.has_put_off_sweeps {
            return;
        }
        self.pages.sweep_loose(now);
        self.pruning.quiet_ticks += u32::from(self.pages.is_swept(None, self.pruning.since));
        if self.pruning.quiet_ticks >= BASELINE_TICKS {
            self.baselines.prune(|ino| self.write_backs.contains(&ino));
            self.pruning = Pruning { since: now, ..Pruning::default() };
        }
    }
}
