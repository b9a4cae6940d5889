//! The directories that the kernel may have in use under a name which they no longer have. It does no I/O.

use std::collections::BTreeMap;

use drover_model::Ino;

/// One that finds no room is noted again when it is next used.
const MAX_STRAYS: usize = 4096;
/// A path can be out of date by the time of its lookup.
const TRIES: u8 = 4;

/// Each with the tries that it has left.
#[derive(Default)]
pub struct Strays(BTreeMap<Ino, u8>);

impl Strays {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, dir: Ino) -> bool {
        self.0.contains_key(&dir)
    }

    pub fn add(&mut self, dir: Ino) {
        if self.0.len() < MAX_STRAYS {
            self.0.insert(dir, TRIES);
        }
    }

    /// The kernel has looked it up, or has forgotten it.
    pub fn remove(&mut self, dir: Ino) {
        self.0.remove(&dir);
    }

    /// Up to `count` of them, each of which has a try less from now on.
    pub fn poll(&mut self, count: usize) -> Vec<Ino> {
        self.0.retain(|_, tries| *tries > 0);
        self.0.values_mut().take(count).for_each(|tries| *tries -= 1);
        self.0.keys().take(count).copied().collect()
    }
}
