//! Utility-driven replication: how many copies of a block one node keeps over its own devices.

use crate::allot::{Count, Limits, allot};

/// How often each byte was read and written in the window. The writes are its file's, as a block never changes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Use {
    pub reads: f64,
    pub writes: f64,
}

impl Use {
    pub fn cost(self, copies: u16) -> f64 {
        self.reads / f64::from(copies) + self.writes * f64::from(copies)
    }

    /// What one copy more than `copies` saves.
    pub fn gain(self, copies: u16) -> f64 {
        self.cost(copies) - self.cost(copies + 1)
    }

    /// The copies that an unlimited budget would buy on a node with this many devices.
    pub fn wanted(self, devices: u16) -> u16 {
        (1..devices).find(|&copies| self.gain(copies) <= 0.0).unwrap_or(devices).max(1)
    }
}

/// Sets each count from the use at the same index.
pub fn counts(counts: &mut [Count], uses: &[Use], limits: Limits) {
    allot(counts, limits, |item, copies| uses[item].gain(copies).max(0.0));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assignments, seeded};

    fn copies(uses: &[Use], budget_bytes: u64) -> Vec<u16> {
        let mut all = vec![Count { bytes: 1, min: 1, max: 4, copies: 1 }; uses.len()];
        counts(&mut all, uses, Limits { budget_bytes, epsilon: 0.0, new_copies: usize::MAX });
        all.iter().map(|count| count.copies).collect()
    }

    #[test]
    fn data_that_is_often_rewritten_earns_no_copies() {
        let uses = [(100.0, 0.0), (100.0, 60.0), (0.0, 0.0), (5.0, 1.0)].map(|(reads, writes)| Use { reads, writes });
        assert_eq!(copies(&uses, 100), [4, 1, 1, 2]);
        assert_eq!(uses.map(|usage| usage.wanted(4)), [4, 1, 1, 2]);
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn the_total_cost_is_the_least_that_the_budget_can_buy(
            uses in prop::collection::vec((0..50u8, 0..6u8), 1..5),
            budget in 0..8u16,
        ) {
            let uses: Vec<_> = uses.into_iter().map(|(r, w)| Use { reads: r.into(), writes: w.into() }).collect();
            let cost = |copies: &[u16]| uses.iter().zip(copies).map(|(usage, &k)| usage.cost(k)).sum::<f64>();
            let affordable = |copies: &[u16]| copies.iter().map(|k| k - 1).sum::<u16>() <= budget;
            let all = assignments(&vec![vec![1, 2, 3, 4]; uses.len()]);
            let best = all.iter().filter(|copies| affordable(copies)).map(|copies| cost(copies)).fold(f64::MAX, f64::min);
            let found = copies(&uses, budget.into());
            prop_assert!(affordable(&found));
            prop_assert!(cost(&found) <= best + 1e-9);
        }
    }
}
