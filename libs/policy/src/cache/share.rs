//! How nodes share the part of a budget that is for their caches.
//!
//! Data that is in use comes first, by max-min fairness. Data that has fallen idle stays while there is room.

/// This part of what nobody wants is spread over the nodes, so that a first read need not wait to be allowed. The rest
/// stays in hand, to be given at once to whoever asks.
const SPREAD_ONE_IN: u64 = 16;

/// What one node has, and what it could use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// What it holds and has not used lately.
    pub idle_bytes: u64,
    /// What it holds and uses, and what it is about to take in.
    pub wanted_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Shares {
    /// No node gets more than this for what it wants.
    level_bytes: u64,
    /// How much of its idle data each keeps, from 0 to 1.
    idle_share: f64,
    spare_bytes: u64,
}

impl Shares {
    pub fn of(capacity_bytes: u64, demands: &[Demand]) -> Self {
        let mut wants: Vec<_> = demands.iter().map(|demand| demand.wanted_bytes).collect();
        wants.sort_unstable();
        let mut left = capacity_bytes;
        for (waiting, want) in (1..=wants.len() as u64).rev().zip(wants) {
            if want > left / waiting {
                return Self { level_bytes: left / waiting, ..Self::default() };
            }
            left -= want;
        }
        let idle = demands.iter().fold(0, |sum: u64, demand| sum.saturating_add(demand.idle_bytes));
        Self {
            level_bytes: capacity_bytes,
            idle_share: if idle <= left { 1.0 } else { left as f64 / idle as f64 },
            spare_bytes: left.saturating_sub(idle) / SPREAD_ONE_IN / demands.len().max(1) as u64,
        }
    }

    /// What a node with this demand should be allowed.
    pub fn target_bytes(&self, demand: Demand) -> u64 {
        let idle = (demand.idle_bytes as f64 * self.idle_share) as u64;
        demand.wanted_bytes.min(self.level_bytes).saturating_add(idle).saturating_add(self.spare_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn targets<const N: usize>(capacity: u64, demands: [(u64, u64); N]) -> [u64; N] {
        let demands = demands.map(|(wanted_bytes, idle_bytes)| Demand { wanted_bytes, idle_bytes });
        demands.map(|demand| Shares::of(capacity, &demands).target_bytes(demand))
    }

    #[test]
    fn a_lone_reader_gets_all_and_rivals_share_evenly() {
        assert_eq!(targets(900, [(5000, 0), (0, 300), (0, 0)]), [900, 0, 0]);
        assert_eq!(targets(900, [(5000, 0), (700, 0), (100, 0)]), [400, 400, 100]);
        assert_eq!(targets(900, [(600, 0), (0, 400), (0, 200)]), [600, 200, 100]);
    }

    #[test]
    fn the_targets_never_pass_the_capacity() {
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (capacity, demands) = (rng.u64(..6000), [(); 5].map(|()| (rng.u64(..1000), rng.u64(..500))));
            assert!(targets(capacity, demands).iter().sum::<u64>() <= capacity, "seed {seed}");
        }
    }
}
