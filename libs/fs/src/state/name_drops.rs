//! The names that the kernel has yet to drop, and the directories that are closed to it meanwhile. It does no I/O.
//!
//! To drop a name, the kernel needs its lock on the directory. A call that waits for another node may hold that lock,
//! while that node waits for the lease under which the name was cached. So a lease does not wait for long. The
//! directory's attributes are dropped instead, which takes no lock. The kernel asks for them before it uses any name in
//! the directory, and gets no answer until the names are gone.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use drover_model::planted::Bug;
use drover_model::{Bytes, Ino};
use rustc_hash::FxHashMap;

/// The longest that a lease waits for names to be dropped.
pub const PATIENCE: Duration = Duration::from_millis(20);

pub struct CachedName {
    pub dir: Ino,
    pub name: Bytes,
    /// It need only be looked up anew.
    pub only_expires: bool,
    /// When the kernel stops trusting it.
    pub until: Instant,
}

struct Dropping {
    /// They go one at a time, as each may block a thread.
    waiting: VecDeque<CachedName>,
    is_under_way: bool,
    until: Instant,
    /// Requests for the directory's attributes are held back, but for those that began before this.
    closed: Option<Option<Instant>>,
}

#[derive(Default)]
pub struct NameDrops {
    dirs: FxHashMap<Ino, Dropping>,
    /// The directories that waiting calls are changing, once for each. The kernel has those locked.
    locked: Vec<Ino>,
}

impl NameDrops {
    pub fn is_idle(&self) -> bool {
        self.dirs.is_empty()
    }

    pub fn add(&mut self, name: CachedName) {
        let idle = || Dropping { waiting: VecDeque::new(), is_under_way: false, until: name.until, closed: None };
        let dropping = self.dirs.entry(name.dir).or_insert_with(idle);
        dropping.until = dropping.until.max(name.until);
        dropping.waiting.push_back(name);
    }

    /// Adds a name in a directory that the calling thread has locked, and closes that directory.
    pub fn add_and_close(&mut self, name: CachedName) {
        let dir = name.dir;
        self.add(name);
        self.dirs.get_mut(&dir).into_iter().for_each(|dropping| dropping.closed = Some(None));
    }

    /// Takes out the names that the kernel is to be told of now.
    pub fn poll(&mut self, now: Instant, due: &mut Vec<CachedName>) {
        self.dirs.retain(|_, dropping| {
            while !dropping.is_under_way
                && let Some(name) = dropping.waiting.pop_front()
            {
                dropping.is_under_way = !name.only_expires || now < name.until;
                due.extend(dropping.is_under_way.then_some(name));
            }
            dropping.is_under_way
        });
    }

    pub fn handle_dropped(&mut self, dir: Ino) {
        match self.dirs.get_mut(&dir) {
            Some(dropping) if !dropping.waiting.is_empty() => dropping.is_under_way = false,
            _ => drop(self.dirs.remove(&dir)),
        }
    }

    pub fn lock(&mut self, dirs: &[Ino]) {
        self.locked.extend(dirs);
    }

    pub fn unlock(&mut self, dirs: &[Ino]) {
        for dir in dirs {
            self.locked.iter().position(|locked| locked == dir).map(|index| self.locked.swap_remove(index));
        }
    }

    /// Whether a lease that has waited for the names in `dirs` from `since` on may go. If so, it closes those
    /// directories in which the kernel may still use one, and adds them to `closed`.
    pub fn may_release(&mut self, dirs: &[Ino], since: Instant, now: Instant, closed: &mut Vec<Ino>) -> bool {
        let is_awaited = |dir| self.dirs.contains_key(dir) && !self.locked.contains(dir);
        if now < since + PATIENCE && dirs.iter().any(is_awaited) {
            return false;
        }
        for &dir in dirs {
            let Some(dropping) = self.dirs.get_mut(&dir).filter(|dropping| now < dropping.until) else { continue };
            // With no change under way, the lock may be held by a call that is waiting for those attributes. It
            // began while the names were right, so it may use them.
            dropping.closed.get_or_insert((!self.locked.contains(&dir)).then_some(now));
            closed.push(dir);
        }
        true
    }

    /// Whether names in `dir` are being dropped. No more may be cached meanwhile, nor may its attributes.
    pub fn is_dropping(&self, dir: Ino) -> bool {
        self.dirs.contains_key(&dir)
    }

    /// Until when, at the latest, a request for the attributes of `dir` that `began` then must wait.
    pub fn holds_back(&self, dir: Ino, began: Instant, now: Instant) -> Option<Instant> {
        let dropping = self.dirs.get(&dir).filter(|it| now < it.until && !Bug::OpenDirectory.is_planted())?;
        dropping.closed?.is_none_or(|since| since <= began).then_some(dropping.until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIR: Ino = Ino::ROOT;
    const TTL: Duration = Duration::from_secs(1);

    fn with_names(count: usize, now: Instant) -> NameDrops {
        let mut drops = NameDrops::default();
        (0..count).for_each(|_| {
            drops.add(CachedName { dir: DIR, name: [b'a'].into(), only_expires: true, until: now + TTL })
        });
        drops
    }

    fn poll(drops: &mut NameDrops, now: Instant) -> usize {
        let mut due = Vec::new();
        drops.poll(now, &mut due);
        due.len()
    }

    #[test]
    fn a_lease_waits_for_its_names_and_then_closes_nothing() {
        let (now, mut closed) = (Instant::now(), Vec::new());
        let mut drops = with_names(2, now);
        for _ in 0..2 {
            assert_eq!([poll(&mut drops, now), poll(&mut drops, now)], [1, 0]);
            assert!(!drops.may_release(&[DIR], now, now, &mut closed));
            drops.handle_dropped(DIR);
        }
        assert_eq!(poll(&mut drops, now), 0);
        assert!(drops.may_release(&[DIR], now, now, &mut closed) && closed.is_empty() && drops.is_idle());
    }

    #[test]
    fn a_directory_that_a_waiting_call_has_locked_is_closed_at_once_until_its_names_are_gone() {
        let (now, mut closed) = (Instant::now(), Vec::new());
        let mut drops = with_names(1, now);
        poll(&mut drops, now);
        drops.lock(&[DIR]);
        assert!(drops.may_release(&[DIR], now, now, &mut closed));
        assert_eq!(closed, [DIR]);
        assert_eq!(drops.holds_back(DIR, now - TTL, now), Some(now + TTL));
        assert_eq!(drops.holds_back(DIR, now, now + TTL), None, "the names have timed out");
        drops.handle_dropped(DIR);
        poll(&mut drops, now);
        assert_eq!(drops.holds_back(DIR, now, now), None);
    }

    #[test]
    fn a_lease_that_has_waited_long_enough_holds_back_only_later_requests() {
        let (now, mut closed) = (Instant::now(), Vec::new());
        let (mut drops, later) = (with_names(1, now), now + PATIENCE);
        poll(&mut drops, now);
        assert!(drops.may_release(&[DIR], now, later, &mut closed));
        assert_eq!([now, later].map(|began| drops.holds_back(DIR, began, later).is_some()), [false, true]);
    }
}
