//! Decides when a device that failed while still in place is tried again.

use std::time::{Duration, Instant};

/// It doubles with each try.
const FIRST_DELAY: Duration = Duration::from_secs(10);
const LONGEST_DELAY: Duration = Duration::from_secs(3600);

pub struct Backoff {
    delay: Duration,
    until: Option<Instant>,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { delay: FIRST_DELAY, until: None }
    }
}

impl Backoff {
    /// The first call after a try starts the delay.
    pub fn is_due(&mut self, now: Instant) -> bool {
        now >= *self.until.get_or_insert(now + self.delay)
    }

    pub fn handle_tried(&mut self) {
        *self = Self { delay: (self.delay * 2).min(LONGEST_DELAY), until: None };
    }

    pub fn end_delay(&mut self, now: Instant) {
        self.until = Some(now);
    }
}
