//! Carries out what giving leases up takes beyond the state: invalidating the kernel's caches, and telling the catalog.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_model::Ino;
use drover_proto::session::FromClient;
use parking_lot::MutexGuard;

use super::{Locked, Volume};
use crate::state::lowerings::Invalidations;
use crate::state::name_drops::CachedName;
use crate::state::pages::{SweepId, pages_of};
use crate::state::sizes::Growth;
use crate::{Done, FsError};

/// A fault can hold a sweep up, and is to hold up only the calls on its own file.
const OTHER_FILES_PATIENCE: Duration = Duration::from_secs(1);
/// The kernel sends only so many requests ahead: this many on a mount that an earlier release made. With all of them
/// waiting, the next may keep pages locked that a sweep waits for.
const JAM_WAITERS: usize = 32;
const JAM_PATIENCE: Duration = Duration::from_secs(5);
const WRITER_PATIENCE: Duration = Duration::from_millis(20);
/// The kernel raises a size before it waits for the last page, which may be locked until the caller has its answer.
const GROWTH_PATIENCE: Duration = Duration::from_millis(500);

impl Volume {
    /// Does all that can be done now to give leases up. Returns whether it let go of the lock meanwhile.
    pub(crate) fn advance_lowerings(&self, state: &mut Locked<'_>) -> bool {
        let mut unlocked = false;
        loop {
            let mut invalidations = Invalidations::default();
            let (shown, was_timed) = (state.poll_showings(), state.has_timed_lowerings());
            let finished = state.poll_lowerings(Instant::now(), &mut invalidations);
            if state.outbox.is_pressing() {
                self.flush_wanted.notify_one();
            }
            if !state.strays.is_empty() {
                self.follow_wanted.notify_one();
            }
            if state.has_timed_lowerings() && !was_timed {
                self.maintenance_wanted.notify_one();
            }
            let is_idle = shown.is_empty() && finished.is_empty() && invalidations.is_empty();
            let Some(link) = state.link.as_ref().filter(|_| !is_idle) else {
                return self.start_sweeps(state) || unlocked;
            };
            if !invalidations.names.is_empty() {
                // It sees to it that no lease waits for them for long.
                self.maintenance_wanted.notify_one();
            }
            unlocked = true;
            let (id, seen, sender) = (link.id, link.seen, link.sender.clone());
            let releases: Vec<_> = finished.iter().map(|lowering| state.give_up(&lowering.targets)).collect();
            let (sweeps, now) = (state.pages.poll(), Instant::now());
            invalidations.attrs.iter().for_each(|&ino| state.sizes.set_invalidated(ino, Some(now)));
            MutexGuard::unlocked(state, || {
                sweeps.into_iter().for_each(|sweep| self.start_sweep(sweep));
                invalidations.attrs.into_iter().for_each(|ino| self.kernel.drop_attr(ino));
                invalidations.names.into_iter().for_each(|name| self.drop_name(name));
                let releases = releases.into_iter().map(|keep| FromClient::Release { seen, keep });
                for message in releases.chain(shown.into_iter().map(FromClient::Shown)) {
                    // After a failure the connection is closed, and the next one starts without these leases.
                    let _ = sender.send(&message);
                }
            });
            finished.iter().for_each(|lowering| state.uncap(id, lowering));
            self.progress.notify_all();
        }
    }

    fn drop_name(&self, CachedName { dir, name, only_expires, .. }: CachedName) {
        let done = self.callback(move |volume, state| {
            state.name_drops.handle_dropped(dir);
            volume.maintenance_wanted.notify_one();
            volume.progress.notify_all();
        });
        if only_expires { self.kernel.expire_name(dir, &name, done) } else { self.kernel.drop_name(dir, &name, done) }
    }

    /// Returns whether it let go of the lock meanwhile.
    pub(crate) fn start_sweeps(&self, state: &mut Locked<'_>) -> bool {
        let sweeps = state.pages.poll();
        let is_any = !sweeps.is_empty();
        if is_any {
            MutexGuard::unlocked(state, || sweeps.into_iter().for_each(|sweep| self.start_sweep(sweep)));
        }
        is_any
    }

    fn start_sweep(&self, (id, range): (SweepId, Range<u64>)) {
        let done = self.callback(move |volume, state| {
            let is_open = state.handles.is_open(id.ino);
            if state.pages.handle_swept(id, is_open) {
                state.sizes.set_invalidated(id.ino, Some(Instant::now()));
            }
            volume.progress.notify_all();
            if state.has_timed_lowerings() {
                volume.maintenance_wanted.notify_one();
            }
            volume.start_sweeps(state);
        });
        self.kernel.drop_range(id.ino, range, done);
    }

    /// Waits until the kernel has dropped the pages that are older than `content`. A call on one `file` does not wait
    /// long for those of others.
    pub(crate) fn await_sweeps(
        &self,
        state: &mut Locked<'_>,
        file: Option<Ino>,
        content: u64,
        deadline: Instant,
    ) -> Result<(), FsError> {
        if state.pages.is_swept(None, content) {
            return Ok(());
        }
        let began = Instant::now();
        state.pages.waiters += 1;
        self.start_sweeps(state);
        let outcome = loop {
            let waited = began.elapsed();
            let is_jammed = file.is_some() && waited >= JAM_PATIENCE && state.pages.waiters >= JAM_WAITERS;
            if is_jammed || state.pages.is_swept(file.filter(|_| waited >= OTHER_FILES_PATIENCE), content) {
                break Ok(());
            }
            let until = deadline.min(Instant::now() + OTHER_FILES_PATIENCE);
            match self.wait(state, until, "the kernel to drop cached pages") {
                Err(FsError::TimedOut(_)) if until < deadline => {}
                Err(error) => break Err(error),
                Ok(()) => {}
            }
        };
        state.pages.waiters -= 1;
        outcome
    }

    /// The same for a call that may keep one of those pages locked itself, as a write through the cache does.
    pub(crate) fn await_sweeps_briefly(&self, state: &mut Locked<'_>, file: Ino) {
        let (until, content) = (Instant::now() + WRITER_PATIENCE, state.cache.next_age());
        self.start_sweeps(state);
        while !state.pages.is_swept(Some(file), content) && !self.progress.wait_until(state, until).timed_out() {}
        state.pages.excuse(file);
    }

    /// Makes sure that the kernel's size of an open file is not below `size`.
    pub(crate) fn await_size(&self, state: &mut Locked<'_>, ino: Ino, size: u64) {
        let (until, mut grown) = (Instant::now() + GROWTH_PATIENCE, None);
        loop {
            match state.sizes.poll(ino, size) {
                Growth::UnderWay if !self.progress.wait_until(state, until).timed_out() => {}
                Growth::UnderWay | Growth::None => break,
                Growth::Start(size) => {
                    let done = self.callback(move |volume, state| {
                        state.sizes.handle_grown(ino);
                        volume.progress.notify_all();
                    });
                    MutexGuard::unlocked(state, || self.kernel.grow(ino, size, done));
                    grown = Some(size);
                }
            }
        }
        if let Some(size) = grown {
            // That leaves an empty last page, for which the kernel would not ask a second time if a read failed.
            let now = state.cache.next_age();
            state.pages.sweep(ino, pages_of(size - 1..size), now);
            self.await_sweeps_briefly(state, ino);
        }
    }

    fn callback(&self, body: impl FnOnce(&Self, &mut Locked<'_>) + Send + 'static) -> Done {
        let this = self.this.clone();
        Box::new(move || {
            if let Some(volume) = this.upgrade() {
                body(&volume, &mut volume.state.lock());
            }
        })
    }
}
