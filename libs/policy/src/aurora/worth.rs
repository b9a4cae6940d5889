//! What a copy on a further node is worth: the remote reads that it will save, less what making it costs.
//!
//! The next window is taken to be like the last, and all amounts are in reads of the whole block.

use crate::allot::{Count, Limits, allot};

/// Making a copy takes a read from its source, and a write that nobody waits for. So one read never earns a copy.
pub const COPY_COST_READS: f64 = 1.5;
/// A copy stays on a node that makes this much more of its reads than the node it would go to.
const READER_PULL: f64 = 0.1;
/// The most copies that a block claims at once for reads that no one node repeats.
const MAX_SCATTERED_CLAIMS: usize = 64;

/// The reads of a block on nodes that have neither a counted copy nor a cache of it.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// The nodes that have an extra copy, with their reads.
    pub held: Vec<(u32, f64)>,
    /// The nodes that could take one, with their reads.
    pub readers: Vec<(u32, f64)>,
    /// Reads that came from anywhere else. Pods are steered to holders, so each holder takes a share of them.
    pub scattered: f64,
}

/// An extra copy that exists, or would pay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim {
    /// Absent if any node will do.
    pub node: Option<u32>,
    pub held: bool,
    pub worth: f64,
}

impl Claim {
    /// The order in which to make copies. Readers come first, so that one which may go anywhere leaves them their place.
    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.node.is_none().cmp(&other.node.is_none()).then(other.worth.total_cmp(&self.worth))
    }
}

impl Demand {
    /// The claims of a block that has `counted` copies, and may be on `most` nodes.
    pub fn claims(mut self, counted: usize, most: usize) -> impl Iterator<Item = Claim> {
        let passing = self.readers.extract_if(.., |reader| reader.1 <= COPY_COST_READS);
        let scattered = self.scattered + passing.map(|reader| reader.1).sum::<f64>();
        self.held.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.readers.sort_by(|a, b| b.1.total_cmp(&a.1));
        let room = most.saturating_sub(counted + self.held.len());
        let share = move |before: usize| scattered / (counted + before + 1) as f64;
        let anywhere = (self.held.len() + self.readers.len()..).take(MAX_SCATTERED_CLAIMS);
        let saved = self.readers.into_iter().map(|(node, reads)| (Some(node), reads));
        let saved = saved.chain(anywhere.map(move |before| (None, share(before))));
        let new = saved.map(|(node, reads)| Claim { node, held: false, worth: reads - COPY_COST_READS });
        let held = self.held.into_iter().enumerate();
        held.map(move |(before, (node, reads))| Claim { node: Some(node), held: true, worth: reads + share(before) })
            .chain(new.take_while(|claim| claim.worth > 0.0).take(room))
    }
}

/// Whether a copy may move to even out load, given its block's reads from afar and the two nodes' shares of all its reads.
pub fn may_move(far_reads: f64, from_share: f64, to_share: f64) -> bool {
    far_reads > COPY_COST_READS && from_share <= to_share + READER_PULL
}

/// Which of the claims, each with its bytes, the budget pays for. One that is held stays until its space is wanted.
pub fn grant(claims: impl Iterator<Item = (Claim, u64)>, limits: Limits) -> Vec<bool> {
    let count = |(claim, bytes): (Claim, u64)| Count { bytes, min: 1, max: 2, copies: 1 + u16::from(claim.held) };
    let (mut counts, worths): (Vec<_>, Vec<_>) = claims.map(|claim| (count(claim), claim.0.worth)).unzip();
    allot(&mut counts, limits, |item, _| worths[item]);
    counts.iter().map(|count| count.copies > 1).collect()
}
