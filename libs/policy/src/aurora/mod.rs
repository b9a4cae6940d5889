//! Aurora: how many copies a block gets across nodes, and which nodes hold them.

pub mod deal;
mod layout;
#[cfg(test)]
mod tests;
mod worth;

use rustc_hash::FxHashMap;

pub use self::layout::{Holders, Item, Layout, Site, Transfer};
pub use self::worth::{COPY_COST_READS, Claim, Demand, grant, may_move};
use crate::allot::{Count, Limits, allot};

/// Sets each count from the reads at the same index, so that the greatest `reads / copies` is as low as it can be.
pub fn counts(counts: &mut [Count], reads: &[f64], limits: Limits) {
    allot(counts, limits, |item, copies| reads[item] / f64::from(copies));
}

/// Whether one more copy of a block is worth that of `cheapest`, the least `reads / copies` that an extra copy serves.
pub fn displaces(reads: f64, copies: usize, cheapest: f64, epsilon: f64) -> bool {
    reads / copies.max(1) as f64 > cheapest * (1.0 + epsilon)
}

/// A node that could take a copy.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<T> {
    pub id: T,
    pub domain: u32,
    pub load: f64,
}

/// How many different values `domains` has.
pub fn spread(domains: impl Iterator<Item = u32> + Clone) -> usize {
    domains.clone().enumerate().filter(|&(at, domain)| !domains.clone().take(at).any(|seen| seen == domain)).count()
}

/// Where the next counted copy goes, given the domains of those that exist.
///
/// Until `wanted_spread` is met it is the least loaded node of the least loaded new domain. After that it is the least
/// loaded node of the domains in use, which spares the links between them. Failing either, any node will do.
pub fn next_holder<T: Copy>(candidates: &[Candidate<T>], held: &[u32], wanted_spread: usize) -> Option<T> {
    let least = |accept: &dyn Fn(u32) -> bool| {
        candidates.iter().filter(|node| accept(node.domain)).min_by(|a, b| a.load.total_cmp(&b.load))
    };
    let preferred = if spread(held.iter().copied()) < wanted_spread {
        let mut domains = FxHashMap::<u32, (f64, f64)>::default();
        for node in candidates.iter().filter(|node| !held.contains(&node.domain)) {
            let (load, nodes) = domains.entry(node.domain).or_default();
            (*load, *nodes) = (*load + node.load, *nodes + 1.0);
        }
        let means = domains.into_iter().map(|(domain, (load, nodes))| (load / nodes, domain));
        let best = means.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        best.and_then(|(_, best)| least(&|domain| domain == best))
    } else {
        least(&|domain| held.contains(&domain))
    };
    preferred.or_else(|| least(&|_| true)).map(|node| node.id)
}
