//! Brings data to nodes on request: for `drover warm`, and for the steps of hints that have a `nodeSelector`.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_catalog::Catalog;
use drover_lineage::{Errands, Spans, Terms};
use drover_model::{Kind, NodeId, StepState, printable};
use drover_planner::Planner;
use drover_policy::cache::PIECE_BYTES;
use drover_proto::lineage::{Warm, Warming};
use drover_proto::rpc::{CallError, ErrorCode};

use super::{Ahead, files, now};
use crate::leader::Shared;
use crate::leader::volume_names::no_volume;

const MAX_WARMS: usize = 128;
/// The most files and extents under one path.
const MAX_EFFORT: usize = 8 << 20;
/// In seconds: a request that has failed, or that nobody asks after any more, is given up.
const UNASKED_FOR: u64 = 30;

struct Request {
    errand: Option<u64>,
    subject: String,
    budget: String,
    asked: u64,
    /// Once it is done: until when what it brought is kept from giving way.
    kept_until: Option<u64>,
}

#[derive(Default)]
pub struct Requests {
    warms: BTreeMap<u64, Request>,
    /// By subject.
    hints: BTreeMap<String, Option<u64>>,
}

/// How `status` names the input of a hint's step.
pub fn hint_subject(hint: &str, step: &str) -> String {
    format!("step {step} of hint {hint}")
}

/// All that is under a path, in the order of its blocks, with neighbours joined.
fn spans_under(catalog: &Catalog, volume: &str, path: &[u8]) -> Result<Spans, CallError> {
    let found = catalog.volume(volume).and_then(|volume| Some((volume.id, catalog.tree(volume.id)?)));
    let (volume, tree) = found.ok_or_else(|| no_volume(volume))?;
    let all = tree.walk(tree.resolve(path)?).filter(|file| file.ino.kind() == Kind::File);
    let mut spans: Vec<_> = all.flat_map(|file| files::spans(&tree, file.ino, 0..u64::MAX)).take(MAX_EFFORT).collect();
    if spans.len() == MAX_EFFORT {
        let message = format!("{} is in more than {MAX_EFFORT} pieces: ask for its parts one by one", printable(path));
        return Err(CallError::new(ErrorCode::Invalid, message));
    }
    spans.sort_unstable_by_key(|span| (span.block, span.offset));
    spans.dedup_by(|next, span| {
        let joins = next.block == span.block && next.offset < span.end() + PIECE_BYTES;
        span.len = if joins { span.end().max(next.end()) - span.offset } else { span.len };
        joins
    });
    Ok(spans.into_iter().map(|span| (volume, span)).collect())
}

/// Adds `spans` to an errand. It starts again if it has failed on blocks that are no longer part of it.
fn offer(errands: &Errands, errand: &mut Option<u64>, terms: Terms, spans: Spans) {
    let has_failed = |id| errands.warming(id, |_| None, now()).failure.is_some() && errands.is_outdated(id, &spans);
    errands.close(errand.take_if(|id| has_failed(*id)));
    errands.offer(errand, terms, spans, now());
}

fn warming(errands: &Errands, planner: &Planner, errand: Option<u64>, subject: &str) -> Warming {
    let found = errand.map(|id| errands.warming(id, |node| planner.errand_obstacle(node), now()));
    Warming { subject: subject.into(), ..found.unwrap_or_default() }
}

/// The nodes that a call asks for, and the name and window of the budget that pays.
fn check(shared: &Shared, call: &Warm) -> Result<(Vec<NodeId>, String, Duration), CallError> {
    let policy = shared.catalog.volume(&call.volume).ok_or_else(|| no_volume(&call.volume))?.policy;
    let planner = &shared.state.lock().planner;
    if let Some(node) = call.nodes.iter().find(|node| !planner.membership().members.contains_key(node)) {
        return Err(CallError::new(ErrorCode::NotFound, format!("there is no node {:?} with an agent", node.as_str())));
    }
    let selected = call.selector.iter().flat_map(|labels| planner.nodes_with(labels));
    let nodes: Vec<_> = call.nodes.iter().cloned().chain(selected).collect();
    if nodes.is_empty() {
        return Err(CallError::new(ErrorCode::NotFound, "no node that has an agent has these labels"));
    }
    let config =
        planner.config().ok_or(CallError::new(ErrorCode::Unavailable, "the operator has not read the policies yet"))?;
    let name = planner.membership().policies.get(&policy).and_then(|policy| policy.budget.as_ref());
    let budget = name.and_then(|name| config.budgets.get_key_value(name)).filter(|(_, terms)| !terms.is_empty());
    let unpaid = || format!("policy {policy:?} has no budget with any capacity, and a budget pays for such copies");
    let (name, terms) = budget.ok_or_else(|| CallError::new(ErrorCode::Precondition, unpaid()))?;
    Ok((nodes, name.clone(), terms.window))
}

pub fn warm(shared: &Shared, call: Warm) -> Result<Warming, CallError> {
    let (Ahead { errands, requests, .. }, (nodes, budget, window)) = (&shared.ahead, check(shared, &call)?);
    let subject = format!("{} of volume {}", printable(&call.path), call.volume);
    let progress = |errand| warming(errands, &shared.state.lock().planner, errand, &subject);
    let known = requests.lock().warms.get(&call.id).and_then(|request| request.errand);
    let is_due = known.is_none() || progress(known).failure.is_some();
    let spans = is_due.then(|| spans_under(&shared.catalog, &call.volume, &call.path)).transpose()?;
    let warms = &mut requests.lock().warms;
    // What earlier requests brought gives way to this one.
    let is_pressed = known.map_or(warms.len() >= MAX_WARMS, |id| errands.lacks_room(id));
    let is_in_the_way = |it: &Request| it.kept_until.is_some() && (known.is_none() || it.budget == budget);
    let done = warms.iter().filter(|(id, it)| is_pressed && **id != call.id && is_in_the_way(it));
    if let Some(oldest) = done.min_by_key(|(_, request)| request.asked).map(|(&id, _)| id) {
        errands.close(warms.remove(&oldest).and_then(|request| request.errand));
    }
    if known.is_none() && warms.len() >= MAX_WARMS {
        return Err(CallError::new(ErrorCode::Precondition, format!("{MAX_WARMS} other paths are being warmed")));
    }
    let request = warms.entry(call.id).or_insert(Request {
        errand: None,
        subject: subject.clone(),
        budget,
        asked: 0,
        kept_until: None,
    });
    let terms = Terms { reason: "warmed on request".into(), nodes, urgent: true, ..Terms::default() };
    match spans {
        Some(spans) => offer(errands, &mut request.errand, terms, spans),
        // The nodes of a selector come and go.
        None => errands.offer(&mut request.errand, terms, Spans::new(), now()),
    }
    let progress = progress(request.errand);
    (request.asked, request.kept_until) = (now(), progress.done.then(|| now() + window.as_secs()));
    Ok(progress)
}

/// Keeps the hints' errands up to date, and ends the requests that are over.
pub(super) fn follow(shared: &Shared, follows_hints: bool) {
    let (Ahead { errands, requests, .. }, mut wanted) = (&shared.ahead, Vec::new());
    {
        let planner = &shared.state.lock().planner;
        for (hint, lineage) in planner.config().iter().filter(|_| follows_hints).flat_map(|config| &config.lineage) {
            for step in lineage.steps.iter().filter(|step| step.state != StepState::Done) {
                let Some(nodes) = step.node_selector.as_ref().map(|labels| planner.nodes_with(labels)) else {
                    continue;
                };
                let (subject, urgent) = (hint_subject(hint, &step.name), step.state == StepState::Running);
                let reason = format!("moved ahead of {subject}, whose nodeSelector names this node");
                wanted.push((subject, step.reads.clone(), Terms { reason, nodes, guesser: None, urgent }));
            }
        }
    }
    let mut open = BTreeMap::new();
    for (subject, reads, terms) in wanted {
        let under =
            reads.iter().filter_map(|path| spans_under(&shared.catalog, &path.volume, path.path.as_bytes()).ok());
        let mut errand = requests.lock().hints.get(&subject).copied().flatten();
        offer(errands, &mut errand, terms, under.flatten().collect());
        open.insert(subject, errand);
    }
    let Requests { warms, hints } = &mut *requests.lock();
    let over =
        warms.extract_if(.., |_, it| now() >= it.kept_until.unwrap_or(it.asked + UNASKED_FOR)).map(|(_, it)| it.errand);
    let before = std::mem::replace(hints, open).into_iter().filter(|(subject, _)| !hints.contains_key(subject));
    over.chain(before.map(|(_, errand)| errand)).for_each(|errand| _ = errands.close(errand));
}

impl Ahead {
    /// The subjects and errands of the requests that are under way, and of the hints.
    pub fn requested(&self) -> Vec<(String, Option<u64>)> {
        let requests = self.requests.lock();
        let warms =
            requests.warms.values().filter(|it| it.kept_until.is_none()).map(|it| (it.subject.clone(), it.errand));
        warms.chain(requests.hints.clone()).collect()
    }

    pub fn warmings(&self, planner: &Planner, requested: &[(String, Option<u64>)]) -> Vec<Warming> {
        requested.iter().map(|(subject, errand)| warming(&self.errands, planner, *errand, subject)).collect()
    }
}
