//! What this node knows of the volume's usage, and when it asks the catalog again. It does no I/O.

use std::time::{Duration, Instant};

use drover_proto::session::Usage;

/// A program that asks without pause gets the catalog's count this often, and in between this node's own reckoning.
const INTERVAL: Duration = Duration::from_millis(250);
/// How many counts in a row one gets that asks only now and then.
const BURST: u32 = 8;

/// What a mutation adds to the usage.
#[derive(Clone, Copy, Debug, Default)]
pub struct Growth {
    pub bytes: i64,
    pub inodes: i64,
    /// Only the catalog can tell how much it frees, or when.
    pub is_guess: bool,
}

#[derive(Default)]
pub struct KnownUsage {
    /// The last count, with this node's changes since.
    pub latest: Option<Usage>,
    /// When the whole burst is to be had again.
    rested: Option<Instant>,
}

impl KnownUsage {
    pub fn add(&mut self, growth: Growth) {
        if let Some(usage) = &mut self.latest {
            usage.used_bytes = usage.used_bytes.saturating_add_signed(growth.bytes);
            usage.inodes = usage.inodes.saturating_add_signed(growth.inodes);
        }
    }

    /// The answer for a caller, unless it is to ask the catalog.
    pub fn poll(&mut self, now: Instant) -> Option<Usage> {
        let rested = self.rested.map_or(now, |rested| rested.max(now));
        if rested > now + INTERVAL * (BURST - 1) {
            return self.latest;
        }
        self.rested = Some(rested + INTERVAL);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_that_never_pauses_asks_the_catalog_once_an_interval_and_sees_its_own_changes() {
        let (mut known, start) = (KnownUsage { latest: Some(Usage::default()), rested: None }, Instant::now());
        let asked = (0..1000).filter(|&millis| known.poll(start + Duration::from_millis(millis)).is_none()).count();
        assert_eq!(asked as u32, BURST + 3);
        known.add(Growth { bytes: 700, inodes: 1, is_guess: false });
        let usage = known.poll(start + Duration::from_millis(999)).unwrap();
        assert_eq!((usage.used_bytes, usage.inodes), (700, 1));
    }
}
