//! The names that a mount's kernel has cached, and its locks on their directories.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::Ino;

use crate::machine::{self, Watched};

/// A directory, and a name in it.
pub type Slot = (Ino, Vec<u8>);

#[derive(Default)]
struct State {
    /// What each leads to, if anything, and the time until which that may be used.
    cached: BTreeMap<Slot, (Option<Ino>, Duration)>,
    locked: Vec<Ino>,
}

#[derive(Default)]
pub struct Names(Watched<State>);

impl Names {
    pub fn get(&self, slot: &Slot) -> Option<Option<Ino>> {
        let (found, until) = self.0.with(|state| state.cached.get(slot).copied())?;
        (machine::now() < until).then_some(found)
    }

    pub fn keep(&self, slot: Slot, found: Option<Ino>, until: Duration) {
        self.0.with(|state| state.cached.insert(slot, (found, until)));
    }

    /// Does `work` with the directories of `slots` locked, once it has forgotten those names.
    pub fn locked<T>(&self, slots: &[Slot], work: impl FnOnce() -> T) -> T {
        self.0.wait(|state| {
            slots.iter().all(|(dir, _)| !state.locked.contains(dir)).then(|| {
                state.locked.extend(slots.iter().map(|&(dir, _)| dir));
                slots.iter().for_each(|slot| _ = state.cached.remove(slot));
            })
        });
        let outcome = work();
        self.0.change(|state| state.locked.retain(|locked| slots.iter().all(|(dir, _)| dir != locked)));
        outcome
    }

    /// Waits for the directory's lock, as the kernel does.
    pub fn drop_name(&self, slot: &Slot) {
        self.0.wait(|state| (!state.locked.contains(&slot.0)).then(|| _ = state.cached.remove(slot)));
    }
}
