//! A sum over a sliding window, in constant space.

use std::time::Duration;

const SLOTS: u64 = 8;

/// Which part of its window a moment falls in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(u64);

impl Slot {
    pub fn at(now: Duration, window: Duration) -> Self {
        Self((now.as_millis() * u128::from(SLOTS) / window.as_millis().max(1)) as u64)
    }

    /// The first slot of the window that ends with this one.
    fn first(self) -> u64 {
        self.0.saturating_sub(SLOTS - 1)
    }
}

/// What is added is forgotten after seven to eight eighths of the window.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    last: Slot,
    sums: [f32; SLOTS as usize],
}

impl Window {
    pub fn add(&mut self, now: Slot, amount: u64) {
        // Slots run backward when a window is made longer. What was counted then carries over.
        if now.0 < self.last.0 {
            let total = self.sums.iter().sum();
            self.sums.fill(0.0);
            self.sums[(now.0 % SLOTS) as usize] = total;
        }
        for slot in now.first().max(self.last.0 + 1)..=now.0 {
            self.sums[(slot % SLOTS) as usize] = 0.0;
        }
        self.last = now;
        self.sums[(now.0 % SLOTS) as usize] += amount as f32;
    }

    pub fn sum(&self, now: Slot) -> f64 {
        let first = if now.0 < self.last.0 { self.last.first() } else { now.first() };
        (first..=self.last.0).map(|slot| f64::from(self.sums[(slot % SLOTS) as usize])).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_holds_only_what_is_recent() {
        let at = |seconds| Slot::at(Duration::from_secs(seconds), Duration::from_secs(80));
        let mut window = Window::default();
        window.add(at(5), 1);
        window.add(at(45), 10);
        assert_eq!([79, 80, 119, 120].map(|seconds| window.sum(at(seconds))), [11.0, 10.0, 10.0, 0.0]);
        window.add(at(85), 100);
        assert_eq!(window.sum(at(85)), 110.0);
        window.add(at(5000), 7);
        assert_eq!(window.sum(at(5000)), 7.0);
    }
}
