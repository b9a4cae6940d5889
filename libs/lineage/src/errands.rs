//! What is on its way to which nodes, and how far it is.
//!
//! Heartbeats come here, so it has a lock of its own, which is never held while files are looked up.

use std::collections::BTreeMap;
use std::sync::Arc;

use drover_model::{BlockId, NodeId, Span};
use drover_proto::cache::{Errand, ErrandProgress, MAX_ERRAND_SPANS, MAX_ERRANDS, MAX_REASON_BYTES, Obstacle};
use drover_proto::lineage::Warming;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::files::Spans;

/// Over all errands. Guesses leave a quarter for requests, and one namespace's take a quarter at most.
const MAX_SPANS: usize = 1 << 22;
const MAX_SPANS_PER_ANSWER: usize = 4096;
/// A node that has had no room for this many seconds is not going to.
const NO_ROOM_FOR: u64 = 10;

#[derive(Clone, Debug, Default)]
pub struct Terms {
    /// As `drover where` gives it.
    pub reason: String,
    /// With none, it only says that the data will be read.
    pub nodes: Vec<NodeId>,
    /// The namespace that it is a guess for. Absent if someone has asked for it.
    pub guesser: Option<String>,
    /// Its reader is there, or someone waits for it.
    pub urgent: bool,
}

/// Some blocks that will be read.
pub struct Bound {
    pub blocks: Vec<BlockId>,
    /// In order.
    pub nodes: Vec<NodeId>,
    pub reason: Arc<str>,
    pub urgent: bool,
}

#[derive(Default)]
struct Plan {
    terms: Terms,
    reason: Arc<str>,
    spans: Spans,
    /// How much it has of the span that starts at each place, as files that are being written grow.
    lengths: FxHashMap<(BlockId, u32), u32>,
    bytes: u64,
    /// Some spans did not fit.
    is_cut: bool,
    moved_bytes: u64,
    read_bytes: u64,
}

#[derive(Default)]
struct Share {
    progress: ErrandProgress,
    /// When it last got further, in seconds.
    advanced: u64,
}

#[derive(Default)]
struct Table {
    last_id: u64,
    plans: FxHashMap<u64, Plan>,
    nodes: FxHashMap<NodeId, BTreeMap<u64, Share>>,
    /// By guesser.
    spans: FxHashMap<Option<String>, usize>,
    version: u64,
}

pub struct Errands(Mutex<Table>);

impl Share {
    fn is_done(&self, plan: &Plan) -> bool {
        self.progress.received_spans >= plan.spans.len() as u64 && self.progress.waiting_spans == 0
    }
}

impl Table {
    fn leave(&mut self, id: u64, node: &NodeId) {
        self.nodes.get_mut(node).map(|shares| shares.remove(&id));
        if self.nodes.get(node).is_some_and(BTreeMap::is_empty) {
            self.nodes.remove(node);
        }
    }
}

impl Errands {
    /// `run` is drawn at random, so that no errand is taken for one of another operator's.
    pub fn new(run: u32) -> Self {
        Self(Mutex::new(Table { last_id: u64::from(run) << 32, ..Table::default() }))
    }

    /// Opens an errand, or adds to the one that `id` names the spans that it lacks.
    pub fn offer(&self, id: &mut Option<u64>, mut terms: Terms, spans: Spans, now: u64) {
        let table = &mut *self.0.lock();
        let id = *id.get_or_insert_with(|| {
            table.last_id += 1;
            table.last_id
        });
        terms.nodes.sort_unstable();
        terms.nodes.dedup();
        terms.reason.truncate(terms.reason.floor_char_boundary(MAX_REASON_BYTES));
        let mut plan = table.plans.remove(&id).unwrap_or_default();
        plan.terms
            .nodes
            .iter()
            .filter(|node| terms.nodes.binary_search(node).is_err())
            .for_each(|node| table.leave(id, node));
        for node in &terms.nodes {
            table
                .nodes
                .entry(node.clone())
                .or_default()
                .entry(id)
                .or_insert(Share { advanced: now, ..Share::default() });
        }
        let before = (plan.spans.len(), plan.terms.urgent, std::mem::take(&mut plan.terms.nodes));
        let (all, own) = (table.spans.values().sum::<usize>(), table.spans.entry(terms.guesser.clone()).or_default());
        let mut room = match terms.guesser {
            Some(_) => (MAX_SPANS / 4 * 3).saturating_sub(all).min((MAX_SPANS / 4).saturating_sub(*own)),
            None => MAX_SPANS.saturating_sub(all),
        };
        plan.is_cut &= spans.is_empty();
        for (volume, span) in spans {
            let known = plan.lengths.get(&(span.block, span.offset)).copied().unwrap_or(0);
            plan.is_cut |= known < span.len && room == 0;
            if known < span.len && room > 0 {
                plan.lengths.insert((span.block, span.offset), span.len);
                plan.spans.push((volume, Span { offset: span.offset + known, len: span.len - known, ..span }));
                (plan.bytes, *own, room) = (plan.bytes + u64::from(span.len - known), *own + 1, room - 1);
            }
        }
        table.version += u64::from((before.0, before.1, &before.2) != (plan.spans.len(), terms.urgent, &terms.nodes));
        table.plans.insert(id, Plan { reason: terms.reason.as_str().into(), terms, ..plan });
    }

    /// Gives the bytes that it moved, and the part of those that has been read.
    pub fn close(&self, id: Option<u64>) -> (u64, u64) {
        let table = &mut *self.0.lock();
        let Some((id, plan)) = id.and_then(|id| table.plans.remove_entry(&id)) else { return (0, 0) };
        plan.terms.nodes.iter().for_each(|node| table.leave(id, node));
        table.spans.entry(plan.terms.guesser).and_modify(|spans| *spans -= plan.spans.len());
        table.spans.retain(|_, spans| *spans > 0);
        table.version += 1;
        (plan.moved_bytes, plan.read_bytes.min(plan.moved_bytes))
    }

    /// Whether it has blocks that are not among `spans`, as after a compaction or an overwrite.
    pub fn is_outdated(&self, id: u64, spans: &Spans) -> bool {
        let current: FxHashSet<_> = spans.iter().map(|(_, span)| span.block).collect();
        self.0
            .lock()
            .plans
            .get(&id)
            .is_some_and(|plan| plan.spans.iter().any(|(_, span)| !current.contains(&span.block)))
    }

    /// Takes in how far a node is, and gives all its errands, with the next spans of each.
    pub fn exchange(&self, node: &NodeId, reports: Vec<ErrandProgress>, now: u64) -> Vec<Errand> {
        let Table { plans, nodes, .. } = &mut *self.0.lock();
        let Some(shares) = nodes.get_mut(node) else { return Vec::new() };
        let mut reports: FxHashMap<_, _> = reports.into_iter().take(MAX_ERRANDS).map(|it| (it.id, it)).collect();
        let (mut errands, mut room) = (Vec::new(), MAX_SPANS_PER_ANSWER);
        // The newest are those that someone is waiting for.
        for (&id, share) in shares.iter_mut().rev().take(MAX_ERRANDS) {
            let Some(plan) = plans.get_mut(&id) else { continue };
            // An agent that has restarted begins again.
            let (new, old) = (reports.remove(&id).unwrap_or_default(), &share.progress);
            plan.moved_bytes = plan.moved_bytes.saturating_add(new.moved_bytes.saturating_sub(old.moved_bytes));
            plan.read_bytes = plan.read_bytes.saturating_add(new.read_bytes.saturating_sub(old.read_bytes));
            if new.done_bytes != old.done_bytes || new.obstacle.is_none() {
                share.advanced = now;
            }
            let from = new.received_spans.min(plan.spans.len() as u64);
            let count = room.min(MAX_ERRAND_SPANS.saturating_sub(new.waiting_spans as usize));
            let spans: Spans = plan.spans[from as usize..].iter().take(count).copied().collect();
            (room, share.progress) = (room - spans.len(), new);
            let (requested, urgent) = (plan.terms.guesser.is_none(), plan.terms.urgent);
            errands.push(Errand { id, reason: plan.reason.clone(), requested, urgent, from, spans });
        }
        errands
    }

    /// How far an errand is. `obstacle` says why a node runs none, if it does not.
    pub fn warming(&self, id: u64, obstacle: impl Fn(&NodeId) -> Option<&'static str>, now: u64) -> Warming {
        let table = self.0.lock();
        let Some(plan) = table.plans.get(&id) else { return Warming::default() };
        let nodes = plan.terms.nodes.clone();
        let failure = plan.is_cut.then(|| "it is in too many pieces to be moved at once".to_owned());
        let (bytes, moved_bytes) = (plan.bytes.saturating_mul(nodes.len() as u64), plan.moved_bytes);
        let mut warming = Warming { nodes, bytes, moved_bytes, failure, ..Warming::default() };
        for (node, share) in plan.terms.nodes.iter().filter_map(|node| Some((node, table.nodes.get(node)?.get(&id)?))) {
            let lack = match &share.progress.obstacle {
                Some(Obstacle::Lost(cause)) => {
                    warming.failure = Some(format!("{node} cannot get all of it: {cause}"));
                    continue;
                }
                _ if share.is_done(plan) => None,
                Some(Obstacle::Budget) => Some(format!("the volume's budget has no room for more of it on {node}")),
                Some(Obstacle::Disk) => Some(format!("the disks of {node} have no room for more of it")),
                Some(Obstacle::Unavailable(cause)) => {
                    warming.waiting_for = Some(format!("{node}: {cause}"));
                    None
                }
                None => None,
            };
            if lack.is_some() {
                *if now >= share.advanced + NO_ROOM_FOR { &mut warming.failure } else { &mut warming.waiting_for } =
                    lack;
            }
            if let Some(obstacle) = obstacle(node).filter(|_| !share.is_done(plan)) {
                warming.waiting_for = Some(format!("{node} {obstacle}"));
            }
            warming.nodes_done += u32::from(share.is_done(plan));
            warming.done_bytes = warming.done_bytes.saturating_add(share.progress.done_bytes.min(plan.bytes));
        }
        Warming { done: warming.nodes_done as usize == warming.nodes.len() && warming.failure.is_none(), ..warming }
    }

    /// Whether one of its nodes has no room for it.
    pub fn lacks_room(&self, id: u64) -> bool {
        let table = self.0.lock();
        let shares = table.nodes.values().filter_map(|shares| shares.get(&id));
        shares.into_iter().any(|share| matches!(share.progress.obstacle, Some(Obstacle::Budget | Obstacle::Disk)))
    }

    /// Grows whenever [`Self::bound`] would give something else.
    pub fn version(&self) -> u64 {
        self.0.lock().version
    }

    pub fn bound(&self) -> Vec<Bound> {
        let of = |plan: &Plan| {
            let mut blocks: Vec<_> = plan.spans.iter().map(|(_, span)| span.block).collect();
            blocks.dedup();
            Bound { blocks, nodes: plan.terms.nodes.clone(), reason: plan.reason.clone(), urgent: plan.terms.urgent }
        };
        let mut all: Vec<_> = self.0.lock().plans.values().map(of).collect();
        for bound in &mut all {
            bound.blocks.sort_unstable();
            bound.blocks.dedup();
        }
        all
    }
}
