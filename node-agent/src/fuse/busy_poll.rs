//! Decides when one thread serves a mount by polling.
//!
//! Waking a sleeping thread on another processor costs more than a small call does. A program that makes small calls
//! back to back is therefore served by one thread, which does not sleep between them.

use std::time::{Duration, Instant};

/// How many such calls must come first. It doubles whenever polling soon proves to be in vain, as on a busy machine.
const LEAST_RUN: u32 = 16;
/// Even a quiet node interrupts a program every few thousand calls, and polling must start again well before that.
const MOST_RUN: u32 = 256;
/// Polling that has lasted for this many calls has paid.
const PAID_AFTER: u32 = 16;

pub struct BusyPoll {
    /// How long a thread polls for the next call. Zero turns it off.
    window: Duration,
    caller: u32,
    run: u32,
    needed: u32,
    answered: Instant,
}

impl BusyPoll {
    pub fn new(window: Duration, now: Instant) -> Self {
        Self { window, caller: 0, run: 0, needed: LEAST_RUN, answered: now }
    }

    fn is_on(&self) -> bool {
        self.run >= self.needed && !self.window.is_zero()
    }

    fn end_run(&mut self) {
        if let Some(polled) = self.run.checked_sub(self.needed) {
            self.needed =
                if polled < PAID_AFTER { self.needed * 2 } else { self.needed / 2 }.clamp(LEAST_RUN, MOST_RUN);
        }
        self.run = 0;
    }

    /// Says whether a request is served with no other thread listening. `caller` is zero for the kernel's own.
    pub fn handle_request(&mut self, caller: u32, small: bool, now: Instant) -> bool {
        let same = caller == 0 || caller == std::mem::replace(&mut self.caller, caller);
        // A thread that was asleep took some of this time to wake.
        if small && same && now.saturating_duration_since(self.answered) <= self.window * 2 {
            self.run = self.run.saturating_add(1);
        } else {
            self.end_run();
        }
        self.is_on()
    }

    /// Says until when to poll for the next request, if at all.
    pub fn handle_answered(&mut self, now: Instant) -> Option<Instant> {
        self.answered = now;
        self.is_on().then(|| now + self.window)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: Duration = Duration::from_micros(100);

    /// How many of `calls`, each with its caller and size and after a gap, are followed by polling.
    fn polled(busy_poll: &mut BusyPoll, gap: Duration, calls: impl Iterator<Item = (u32, bool)>) -> usize {
        let serve = |&(caller, small): &(u32, bool)| {
            let now = busy_poll.answered + gap;
            busy_poll.handle_request(caller, small, now);
            busy_poll.handle_answered(now).is_some()
        };
        calls.filter(serve).count()
    }

    #[test]
    fn only_a_lone_caller_of_quick_small_calls_is_polled_for() {
        let fresh = |window| BusyPoll::new(window, Instant::now());
        let lone = || (0..1000).map(|nth| (if nth % 5 == 4 { 0 } else { 7 }, true));
        assert_eq!(polled(&mut fresh(WINDOW), WINDOW / 2, lone()), 1000 - 16);
        assert_eq!(polled(&mut fresh(WINDOW), WINDOW * 3, lone()), 0);
        assert_eq!(polled(&mut fresh(Duration::ZERO), Duration::ZERO, lone()), 0);
        assert_eq!(polled(&mut fresh(WINDOW), WINDOW / 2, (0..1000).map(|nth| (7 + nth / 10 % 2, true))), 0);
        assert_eq!(polled(&mut fresh(WINDOW), WINDOW / 2, (0..1000).map(|nth| (7, nth % 10 > 0))), 0);
    }

    #[test]
    fn polling_that_does_not_pay_is_tried_less_often() {
        let mut busy_poll = BusyPoll::new(WINDOW, Instant::now());
        assert_eq!(polled(&mut busy_poll, WINDOW / 2, (0..1000).map(|nth| (7, nth % 20 > 0))), 4);
    }

    #[test]
    fn polling_comes_back_after_a_busy_spell_although_the_caller_is_still_interrupted_at_times() {
        let mut busy_poll = BusyPoll::new(WINDOW, Instant::now());
        for _ in 0..10 {
            let last = busy_poll.needed + 1;
            assert!(polled(&mut busy_poll, WINDOW / 2, (0..=last).map(|nth| (7, nth < last))) > 0);
        }
        assert!(polled(&mut busy_poll, WINDOW / 2, (0..10_000).map(|nth| (7, nth % 1000 > 0))) > 9000);
    }
}
