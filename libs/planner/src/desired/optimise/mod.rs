//! Planning for speed: a pure function from a snapshot to a list of steps.
//!
//! The stages run in order of precedence on one draft, and each keeps what the earlier ones settled:
//!
//! 1. `extras::relieve` takes extra copies off devices that are short of space.
//! 2. `tiers` moves counted copies between SSD and HDD, by lineage and then by heat.
//! 3. `extras` spends each budget: on Memory, on superlocal copies, then on popularity across and inside nodes.
//! 4. `balance` evens out the load of what is read, and the space of what is not, each within a tier.
//!
//! No stage removes a counted copy but by moving it, and a move keeps the spread over nodes and failure domains.

mod across;
mod balance;
mod draft;
mod extras;
#[cfg(test)]
mod tests;
mod tiers;

use drover_model::{BlockId, Tier};
use drover_policy::ldm::Need;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::draft::Draft;
use crate::cluster::Why;
pub use crate::cluster::{Features, Heat};

/// No plan fills a device beyond this.
pub const FULL: f64 = 0.85;
/// Beyond this a device is short of space, and loses its extra copies.
pub const TIGHT: f64 = 0.9;

#[deprecated(note = "nodes cache what they read: see `Block::cached`")]
pub type Offers = FxHashMap<BlockId, SmallVec<[u32; 2]>>;

/// Nodes, domains and pools are small numbers. Devices, rules and budgets go by their place in their list.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub devices: Vec<Device>,
    pub rules: Vec<Rule>,
    pub budgets: Vec<Allowance>,
    pub blocks: Vec<Block>,
    #[deprecated(note = "it has no effect: see `Block::cached`")]
    #[expect(deprecated)]
    pub offers: Offers,
    /// The pools to which a step is writing, or about to write, data that a later one reads.
    pub awaiting_output: Vec<u32>,
    pub features: Features,
}

#[derive(Clone, Copy, Debug)]
pub struct Device {
    pub node: u32,
    pub domain: u32,
    /// Absent if it takes no copies now.
    pub pool: Option<u32>,
    /// It takes only extra copies.
    pub caches: bool,
    pub tier: Tier,
    pub size_bytes: u64,
    /// What it holds beside the copies in the snapshot.
    pub other_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub pool: u32,
    pub budget: usize,
    pub spread: u8,
    pub tiers: Vec<Tier>,
    pub superlocal: bool,
}

#[derive(Clone, Debug)]
pub struct Allowance {
    pub name: String,
    pub capacity_bytes: u64,
    /// What the nodes' caches want of it.
    pub cached_bytes: u64,
    pub epsilon: f64,
    /// How many copies the plan may make.
    pub moves: usize,
    #[deprecated(note = "it has no effect")]
    pub keeps: usize,
    /// Its period has come, so usage is acted on too.
    pub due: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub device: u32,
    pub why: Why,
}

#[derive(Clone, Debug)]
pub struct Block {
    pub id: BlockId,
    pub len: u32,
    pub rule: u32,
    pub heat: Heat,
    pub need: Option<Need>,
    pub copies: SmallVec<[Held; 4]>,
    /// The nodes whose cache has most of it.
    pub cached: SmallVec<[u32; 2]>,
    /// Durability has work to do on it, or orders are open. It weighs on its nodes, and is left alone.
    pub fixed: bool,
    /// Its window reaches back before the operator started, so an extra copy that looks idle may not be.
    pub remembers: bool,
}

/// A copy has only `to`, a drop only `from`, and a move both. If they are the same, only the copy's reason changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub block: BlockId,
    pub from: Option<u32>,
    pub to: Option<u32>,
    pub why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub imbalance_before: f64,
    pub imbalance_after: f64,
    pub moves: u64,
}

impl Default for Outcome {
    fn default() -> Self {
        Self { imbalance_before: 1.0, imbalance_after: 1.0, moves: 0 }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    /// For each budget that was due.
    pub outcomes: Vec<(String, Outcome)>,
    #[deprecated(note = "it is always empty")]
    pub cheapest: Vec<(String, Option<f64>)>,
}

/// Leaves `snapshot` as it would be after the plan.
pub fn optimise(snapshot: &mut Snapshot) -> Plan {
    let awaiting_output = snapshot.awaiting_output.clone();
    let mut draft = Draft::new(snapshot);
    let budgets = 0..draft.budgets.len();
    let before = draft.imbalances();
    extras::relieve(&mut draft);
    for pool in draft.pools() {
        tiers::arrange(&mut draft, pool, awaiting_output.contains(&pool));
    }
    budgets.clone().for_each(|budget| extras::spend(&mut draft, budget));
    if draft.features.balance {
        balance::space(&mut draft);
    }
    let after = draft.imbalances();
    let outcomes = budgets.filter(|&budget| draft.budgets[budget].due).map(|budget| {
        let moves = (draft.budgets[budget].moves - draft.moves_left[budget]) as u64;
        let outcome = Outcome { imbalance_before: before[budget], imbalance_after: after[budget], moves };
        (draft.budgets[budget].name.clone(), outcome)
    });
    Plan { outcomes: outcomes.collect(), steps: draft.steps, ..Plan::default() }
}
