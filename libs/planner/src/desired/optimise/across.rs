//! Extra copies on further nodes: which ones save the most remote reads for their space.

use std::collections::BTreeMap;

use drover_model::Tier;
use drover_policy::allot::Limits;
use drover_policy::aurora::{self, Claim, Demand};

use super::balance;
use super::draft::{Draft, Shape};
use crate::cluster::Why;

struct Entry {
    block: usize,
    bytes: u64,
    claim: Claim,
    granted: bool,
}

pub struct Across(Vec<Entry>);

impl Across {
    pub fn survey(draft: &Draft, blocks: &[usize]) -> Self {
        let nodes = |pool: u32| (pool, draft.weights(pool).iter().filter(|&&weight| weight > 0.0).count());
        let nodes: BTreeMap<_, _> = draft.pools().into_iter().map(nodes).collect();
        let mut entries = Vec::new();
        for &block in blocks {
            let (rule, bytes, counted) = (draft.rule(block), draft.len(block), draft.counted(block).count());
            let grows = draft.budgets[rule.budget].due && counted > 0;
            let most = nodes.get(&rule.pool).copied().filter(|_| grows).unwrap_or(0);
            let claims = demand(draft, block).claims(counted, most);
            entries.extend(claims.map(|claim| Entry { block, bytes, claim, granted: false }));
        }
        Self(entries)
    }

    pub fn wanted_bytes(&self) -> u64 {
        self.0.iter().filter(|entry| entry.claim.worth > 0.0).map(|entry| entry.bytes).sum()
    }

    /// Returns the bytes that the chosen copies take, and how many of them are new.
    pub fn grant(&mut self, limits: Limits) -> (u64, usize) {
        let granted = aurora::grant(self.0.iter().map(|entry| (entry.claim, entry.bytes)), limits);
        self.0.iter_mut().zip(granted).for_each(|(entry, granted)| entry.granted = granted);
        let granted = self.0.iter().filter(|entry| entry.granted);
        (granted.clone().map(|entry| entry.bytes).sum(), granted.filter(|entry| !entry.claim.held).count())
    }

    pub fn apply(mut self, draft: &mut Draft, budget: usize) {
        for &Entry { block, claim, granted, .. } in self.0.iter().filter(|entry| entry.claim.held) {
            let mut extras = draft.shaped(block, Shape::OtherNode).into_iter();
            let Some(device) = extras.find(|&device| Some(draft.device(device).node) == claim.node) else { continue };
            if !granted || !draft.features.aurora {
                draft.remove(block, device);
            } else if claim.worth > 0.0 {
                draft.keep(block, device, Why::Popular);
            }
        }
        self.0.retain(|entry| entry.granted && !entry.claim.held);
        self.0.sort_by(|a, b| a.claim.order(&b.claim));
        let new: Vec<_> = self.0.iter().map(|entry| (entry.block, entry.claim.node)).collect();
        balance::load(draft, budget, &new);
    }
}

fn demand(draft: &Draft, block: usize) -> Demand {
    let heat = &draft.blocks[block].heat;
    let reads_on = |node: u32| {
        let counts = draft.features.aurora && draft.is_far(block, node);
        (node, if counts { f64::from(heat.reads * heat.share_of(node)) } else { 0.0 })
    };
    let held = draft.shaped(block, Shape::OtherNode).into_iter().map(|device| reads_on(draft.device(device).node));
    let mut demand = Demand { held: held.collect(), ..Demand::default() };
    if draft.features.aurora {
        let named: f32 = heat.readers.iter().map(|reader| reader.1).sum();
        demand.scattered = draft.far_reads(block) * f64::from((1.0 - named).max(0.0));
    }
    for (node, reads) in heat.readers.iter().map(|reader| reads_on(reader.0)) {
        let lacks_it = reads > 0.0 && demand.held.iter().all(|held| held.0 != node);
        if lacks_it && draft.device_on(block, node, Tier::is_durable).is_some() {
            demand.readers.push((node, reads));
        }
    }
    demand
}
