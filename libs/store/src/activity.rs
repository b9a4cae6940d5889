//! Drives Pfimbi's gate for one device or link: foreground work is watched, and background work waits its turn.

use std::time::Instant;

use drover_policy::pfimbi::{Gate, SAMPLE};
use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A program waits for it.
    Foreground,
    Background,
}

/// What background writes put before the foreground at most, when it is expected back and when it is not.
const WARY_UNIT_BYTES: usize = 256 << 10;
const UNIT_BYTES: usize = 1 << 20;

pub struct Activity {
    gate: Mutex<Gate>,
    turn: Mutex<()>,
}

impl Default for Activity {
    fn default() -> Self {
        Self { gate: Mutex::new(Gate::new(Instant::now())), turn: Mutex::new(()) }
    }
}

impl Activity {
    /// Runs `work`, which moves `bytes`, and counts it if it is foreground.
    pub fn watch<T>(&self, class: Class, bytes: usize, work: impl FnOnce() -> T) -> T {
        if class == Class::Background {
            return work();
        }
        self.gate.lock().begin_foreground(Instant::now(), bytes as u64);
        let outcome = work();
        self.gate.lock().end_foreground(Instant::now());
        outcome
    }

    /// Waits until a background unit may go: in a lull, or after `one_in` foreground units.
    pub fn admit(&self, bytes: usize, one_in: u32) {
        while !self.gate.lock().admit(Instant::now(), bytes as u64, one_in) {
            std::thread::sleep(SAMPLE / 4);
        }
    }

    /// Hands `write` the front of `bytes` once it may go, and gives back the rest. One such unit goes at a time.
    pub fn write_unit<'a, E>(
        &self,
        bytes: &'a [u8],
        one_in: u32,
        write: impl FnOnce(&[u8]) -> Result<(), E>,
    ) -> Result<&'a [u8], E> {
        let turn = self.turn.lock();
        let most = if self.gate.lock().is_wary(Instant::now()) { WARY_UNIT_BYTES } else { UNIT_BYTES };
        let (unit, rest) = bytes.split_at(bytes.len().min(most));
        self.admit(unit.len(), one_in);
        let written = write(unit);
        MutexGuard::unlock_fair(turn);
        written.map(|()| rest)
    }

    pub fn threshold_bytes_per_second(&self) -> f64 {
        self.gate.lock().threshold()
    }
}
