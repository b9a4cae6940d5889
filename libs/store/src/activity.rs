//! Drives Pfimbi's gate for one device or link: foreground work is watched, and background work waits its turn.

use std::time::Instant;

use drover_policy::pfimbi::{Gate, SAMPLE};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A program waits for it.
    Foreground,
    Background,
}

pub struct Activity(Mutex<Gate>);

impl Default for Activity {
    fn default() -> Self {
        Self(Mutex::new(Gate::new(Instant::now())))
    }
}

impl Activity {
    /// Runs `work`, which moves `bytes`, and counts it if it is foreground.
    pub fn watch<T>(&self, class: Class, bytes: usize, work: impl FnOnce() -> T) -> T {
        if class == Class::Background {
            return work();
        }
        self.0.lock().begin_foreground(Instant::now(), bytes as u64);
        let outcome = work();
        self.0.lock().end_foreground(Instant::now());
        outcome
    }

    /// Waits until a background unit may go: in a lull, or after `one_in` foreground units.
    pub fn admit(&self, bytes: usize, one_in: u32) {
        while !self.0.lock().admit(Instant::now(), bytes as u64, one_in) {
            std::thread::sleep(SAMPLE / 4);
        }
    }

    pub fn threshold_bytes_per_second(&self) -> f64 {
        self.0.lock().threshold()
    }
}
