//! BoostDFS: which holder keeps a second copy, and how well a node suits a pod that reads some blocks.

use std::cmp::Reverse;
use std::hash::{BuildHasher, Hash};

use rustc_hash::{FxBuildHasher, FxHashMap};

/// What a node's weight loses for each later pod that needs it, and for how many of them at most.
const SPARED_PERCENT: u64 = 5;
const MAX_SPARED_PODS: u64 = 5;

/// How near a node is to a block, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Locality {
    SameDomain,
    Local,
    /// It has the block on two devices, or on a faster tier than some other holder has.
    Superlocal,
}

impl Locality {
    pub fn points(self) -> u64 {
        match self {
            Self::SameDomain => 20,
            Self::Local => 70,
            Self::Superlocal => 100,
        }
    }
}

/// The holder that keeps a block on two devices. The blocks of one `file` agree on it as far as they share holders,
/// so that a pod can be sent there, and files spread evenly.
pub fn superlocal_holder<N: Hash + Copy>(file: u64, holders: impl Iterator<Item = N>) -> Option<N> {
    holders.max_by_key(|node| fastrand::Rng::with_seed(FxBuildHasher.hash_one((file, node))).u64(..))
}

/// A node that has a block.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    pub node: u32,
    pub domain: u32,
    pub superlocal: bool,
}

/// Adds up, by bytes, how near each node is to a set of blocks.
#[derive(Debug, Default)]
pub struct Affinity {
    bytes: u64,
    /// Points beyond those that the node's domain gives it.
    nodes: FxHashMap<u32, u64>,
    domains: FxHashMap<u32, u64>,
}

impl Affinity {
    /// `holders` names each node once.
    pub fn add(&mut self, bytes: u64, holders: &[Holder]) {
        let near = Locality::SameDomain.points();
        self.bytes += bytes;
        for holder in holders {
            let locality = if holder.superlocal { Locality::Superlocal } else { Locality::Local };
            *self.nodes.entry(holder.node).or_default() += bytes * (locality.points() - near);
        }
        let mut domains: Vec<_> = holders.iter().map(|holder| holder.domain).collect();
        domains.sort_unstable();
        domains.dedup();
        domains.into_iter().for_each(|domain| *self.domains.entry(domain).or_default() += bytes * near);
    }

    /// From 0, for a node that is near nothing, to 100.
    pub fn weight(&self, node: u32, domain: u32) -> u8 {
        let points = self.nodes.get(&node).unwrap_or(&0) + self.domains.get(&domain).unwrap_or(&0);
        points.div_ceil(self.bytes.max(1)).min(100) as u8
    }
}

/// By node: the bytes that it has of the input of a job's later pods.
///
/// A job's last pods read remotely when all their holders are busy. So a pod spares the holders that later pods need.
#[derive(Debug, Default)]
pub struct Backlog(Vec<u64>);

impl Backlog {
    pub fn add(&mut self, node: u32, bytes: u64) {
        self.0.resize(self.0.len().max(node as usize + 1), 0);
        self.0[node as usize] = self.0[node as usize].saturating_add(bytes);
    }

    /// Notes that a pod has come for these bytes, whichever node it gets.
    pub fn take(&mut self, node: u32, bytes: u64) {
        self.0.get_mut(node as usize).into_iter().for_each(|left| *left = left.saturating_sub(bytes));
    }

    /// Lowers the weights of nodes for a pod that reads `pod_bytes`, by how many more such pods each has input for than
    /// the least needed of the best nodes.
    pub fn spare(&self, pod_bytes: u64, weights: &mut [(u32, u8)]) {
        let left = |node: u32| self.0.get(node as usize).copied().unwrap_or(0);
        let best = weights.iter().map(|&(node, weight)| (Reverse(weight), left(node))).min();
        let Some((_, least)) = best else { return };
        for (node, weight) in weights {
            let pods = (left(*node).saturating_sub(least) / pod_bytes.max(1)).min(MAX_SPARED_PODS);
            *weight -= (u64::from(*weight) * pods * SPARED_PERCENT / 100) as u8;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_spares_the_holders_that_later_pods_need_and_still_prefers_them_to_other_nodes() {
        let (mut backlog, mut weights) = (Backlog::default(), [(0, 70), (1, 70), (2, 70), (3, 20)]);
        [(0, 9000), (1, 500), (2, 400)].into_iter().for_each(|(node, bytes)| backlog.add(node, bytes));
        backlog.take(2, 100);
        backlog.spare(100, &mut weights);
        assert_eq!(weights, [(0, 53), (1, 63), (2, 70), (3, 20)]);
    }

    #[test]
    fn superlocal_beats_local_beats_the_same_domain_by_bytes() {
        let holder = |node, domain, superlocal| Holder { node, domain, superlocal };
        let mut affinity = Affinity::default();
        affinity.add(900, &[holder(0, 0, true), holder(1, 0, false)]);
        affinity.add(100, &[holder(3, 1, false)]);
        assert_eq!([(0, 0), (1, 0), (2, 0), (3, 1), (4, 2)].map(|(n, d)| affinity.weight(n, d)), [90, 63, 18, 7, 0]);
    }

    #[test]
    fn files_spread_their_second_copies_over_the_holders() {
        let mut chosen = [0; 3];
        for file in 0..900 {
            let holder = superlocal_holder(file, 0..3usize).unwrap();
            assert_eq!(superlocal_holder(file, (0..3usize).rev()), Some(holder));
            chosen[holder] += 1;
        }
        assert!(chosen.iter().all(|&files| files > 240), "{chosen:?}");
    }
}
