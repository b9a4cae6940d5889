//! What the kernel may take the sizes of open files to be. It does no I/O.
//!
//! The kernel ignores the size in an answer if its cache of that file was invalidated since it asked, as by a sweep
//! that the answer waited for. A size that has grown is therefore told again, in a way that it cannot ignore.

use std::time::{Duration, Instant};

use drover_model::Ino;
use rustc_hash::FxHashMap;

/// For how long a request may have been on its way before its call begins.
const QUEUED: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Known {
    /// The kernel's size lies between these.
    least: u64,
    most: u64,
    /// The age of the newest size that it was told, and that size.
    newest: (u64, u64),
    is_growing: bool,
    invalidated: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Growth {
    None,
    Start(u64),
    UnderWay,
}

#[derive(Default)]
pub struct Sizes(FxHashMap<Ino, Known>);

impl Sizes {
    pub fn open(&mut self, ino: Ino, least: u64, most: u64) {
        self.0.entry(ino).or_insert(Known { least, most, ..Known::default() });
    }

    /// Returns the most that the kernel's size may be.
    pub fn close(&mut self, ino: Ino) -> u64 {
        self.0.remove(&ino).map_or(0, |known| known.most)
    }

    /// An answer tells a size of this `age`, which the kernel may take or not.
    pub fn tell(&mut self, ino: Ino, size: u64, age: u64) {
        if let Some(known) = self.0.get_mut(&ino) {
            (known.least, known.most) = (known.least.min(size), known.most.max(size));
            known.newest = known.newest.max((age, size));
        }
    }

    pub fn set(&mut self, ino: Ino, size: u64, age: u64) {
        self.0.get_mut(&ino).into_iter().for_each(|it| (it.least, it.most, it.newest) = (size, size, (age, size)));
    }

    /// The kernel's size is at least `end`, as after its own write.
    pub fn extend(&mut self, ino: Ino, end: u64) {
        self.0.get_mut(&ino).into_iter().for_each(|it| (it.least, it.most) = (it.least.max(end), it.most.max(end)));
    }

    /// It is no more than `size`.
    pub fn cut(&mut self, ino: Ino, size: u64) {
        self.0.get_mut(&ino).into_iter().for_each(|it| (it.least, it.most) = (it.least.min(size), it.most.min(size)));
    }

    pub fn set_invalidated(&mut self, ino: Ino, at: Option<Instant>) {
        self.0.get_mut(&ino).into_iter().for_each(|known| known.invalidated = at);
    }

    /// Whether the kernel may ignore the size in the answer to a call that `began` then.
    pub fn is_overtaken(&self, ino: Ino, began: Instant) -> bool {
        self.0.get(&ino).and_then(|known| known.invalidated).is_some_and(|at| began < at + QUEUED)
    }

    pub fn may_exceed(&self, ino: Ino, size: u64) -> bool {
        self.0.get(&ino).is_some_and(|known| known.most > size)
    }

    /// What is left to do before an answer with `size`. A smaller one must not overtake a growth.
    pub fn poll(&mut self, ino: Ino, size: u64) -> Growth {
        let Some(known) = self.0.get_mut(&ino) else { return Growth::None };
        match size.min(known.newest.1) {
            _ if known.is_growing => Growth::UnderWay,
            size if size > known.least => {
                (known.least, known.is_growing) = (size, true);
                Growth::Start(size)
            }
            _ => Growth::None,
        }
    }

    pub fn handle_grown(&mut self, ino: Ino) {
        self.0.get_mut(&ino).into_iter().for_each(|known| known.is_growing = false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_grows_once_and_never_past_a_newer_one() {
        let (mut sizes, file) = (Sizes::default(), Ino(8));
        sizes.open(file, 10, 10);
        sizes.tell(file, 30, 5);
        assert_eq!([30, 5].map(|size| sizes.poll(file, size)), [Growth::Start(30), Growth::UnderWay]);
        sizes.handle_grown(file);
        assert_eq!(sizes.poll(file, 30), Growth::None);
        sizes.tell(file, 20, 7);
        sizes.tell(file, 40, 6);
        assert!(sizes.poll(file, 40) == Growth::None && sizes.may_exceed(file, 20));
        sizes.tell(file, 30, 8);
        assert_eq!(sizes.poll(file, 30), Growth::Start(30));
    }
}
