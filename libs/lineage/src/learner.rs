//! Follows pods from their binding to their end: it sends their input ahead of them, and learns from what they did.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use drover_model::{BlockId, Ino, NodeId, PodId, StepState, VolumeId};
use drover_proto::control::Output;
use drover_proto::lineage::{FileUse, LearnedStep};
use rustc_hash::FxHashMap;

use crate::errands::{Errands, Terms};
use crate::files::{self, Files, Spans};
use crate::guess::{Guess, Guesser, Scope};
use crate::memory::{Memory, Record};
use crate::run::{Pod, Run, StepId, Writers};
use crate::seat::{Lesson, Part, Seat};

const MAX_PODS: usize = 1 << 16;
/// The files that all pods together have named. Those of one namespace name a quarter at most.
const MAX_FILES: usize = 1 << 20;
/// All times are in seconds. A guess is kept up to date until its pod has run for this long.
const REFRESH_FOR: u64 = 10;
/// That is done the less often, the longer the pod has waited and the more files it has.
const GUESSED_FILES_PER_SECOND: u64 = 1024;
/// For the pods that share a seat with one that has ended.
const SIBLING_WAIT: u64 = 600;
/// For the node of a pod that has ended to tell the last of it.
const REPORT_WAIT: u64 = 10;
/// A pod that goes on running is learned from once it has used no new file for this long.
const QUIET_FOR: u64 = 60;
/// Pods that are found running this soon after the start have been running unseen.
const UNSEEN_WITHIN: u64 = 30;
/// Output is looked for on every turn for this long after its step last wrote, and otherwise this often.
const NEWS_FOR: u64 = 5;
/// A step is not expected any more after this many of its intervals, and this long at least.
const OVERDUE: (u64, u64) = (3, 3600);
/// A guess that moved less says nothing of how good it was.
const LEAST_JUDGED_BYTES: u64 = 1 << 20;
const MAX_OUTPUT_NODES: usize = 8;
const MAX_SHADOWED_FILES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Without it, only what is declared is moved ahead.
    pub learns: bool,
    /// For how many seconds a step that does not run is remembered.
    pub lifetime: u64,
}

/// What the steps that are yet to run mean for the placing of data, beside their errands.
#[derive(Debug, Default, PartialEq)]
pub struct Outlook {
    /// What will be written for them, each with whether its writer is running.
    pub outputs: BTreeMap<VolumeId, Vec<(Output, bool)>>,
    /// The blocks that they have finished with.
    pub spent: Vec<BlockId>,
}

struct Live {
    pod: Pod,
    step: Arc<StepId>,
    run: Run,
    errand: Option<u64>,
    /// What would have been moved for it, had its step not stopped guessing.
    shadow: Vec<((VolumeId, Ino), u64)>,
    /// When it was first guessed for, and when it is to be again.
    guessed: Option<(u64, u64)>,
    came: u64,
    started: Option<u64>,
    /// When it ended, and how many of its node's reports have come since.
    ended: Option<(u64, u8)>,
    /// Another pod of its step was there at the same time.
    has_company: bool,
    is_partial: bool,
    /// The version of its run, and since when.
    quiet: (u64, u64),
    /// Once it has been learned from: its seat's name, what that was before, and the version of the run.
    lesson: Option<(String, Seat, u64)>,
}

/// An errand for a seat whose pod has not come yet.
#[derive(Default)]
struct Early {
    errand: Option<u64>,
    looked: u64,
    /// Newer output has replaced what was sent, so the rest waits until the pod is nearly due.
    was_hasty: bool,
}

pub struct Learner {
    settings: Settings,
    began: u64,
    memory: Memory,
    errands: Arc<Errands>,
    pods: FxHashMap<PodId, Live>,
    early: BTreeMap<(StepId, String), Early>,
    writers: Writers,
    /// By namespace.
    files: FxHashMap<String, usize>,
    faded: u64,
}

/// Whether output is to be sent to the seat's node before its pod is there.
fn is_expected(seat: &Seat, now: u64) -> bool {
    let patience = seat.interval.saturating_mul(OVERDUE.0).max(OVERDUE.1);
    seat.runs > 1 && !seat.is_declared && now <= seat.last.saturating_add(patience)
}

fn usual_node(seat: &Seat) -> Option<&NodeId> {
    seat.node.as_ref().filter(|_| seat.streak > 1)
}

fn node_seat(node: &NodeId) -> String {
    format!("@{node}")
}

impl Learner {
    pub fn new(settings: Settings, errands: &Arc<Errands>, records: impl Iterator<Item = Record>, now: u64) -> Self {
        let (memory, errands) = (Memory::restore(records), errands.clone());
        let (pods, early, writers, files, faded) = Default::default();
        Self { settings, began: now, memory, errands, pods, early, writers, files, faded }
    }

    /// `pods` are all that use volumes. One that is missing has ended.
    pub fn set_pods(&mut self, pods: Vec<Pod>, now: u64) {
        let mut pods: FxHashMap<_, _> = pods.into_iter().map(|pod| (pod.id, pod)).collect();
        for (id, live) in &mut self.pods {
            let gone = || Pod {
                state: if live.pod.has_ended() { live.pod.state } else { StepState::Done },
                ..live.pod.clone()
            };
            live.pod = pods.remove(id).unwrap_or_else(gone);
        }
        for pod in pods.into_values().filter(|pod| !pod.has_ended()).take(MAX_PODS.saturating_sub(self.pods.len())) {
            let is_partial = pod.state == StepState::Running && now < self.began + UNSEEN_WITHIN;
            let (run, errand, shadow, guessed, started, ended, has_company, lesson) = Default::default();
            let (step, quiet) = (Arc::new(pod.step.clone()), (0, now));
            let live = Live {
                pod,
                step,
                run,
                errand,
                shadow,
                guessed,
                came: now,
                started,
                ended,
                has_company,
                is_partial,
                quiet,
                lesson,
            };
            self.pods.insert(live.pod.id, live);
        }
        let mut counts = FxHashMap::<Arc<StepId>, usize>::default();
        for live in self.pods.values().filter(|live| !live.pod.has_ended()) {
            *counts.entry(live.step.clone()).or_default() += 1;
        }
        for live in self.pods.values_mut() {
            live.has_company |= !live.pod.has_ended() && counts.get(&live.step).is_some_and(|&count| count > 1);
            live.started = live.started.or((live.pod.state != StepState::Pending).then_some(now));
            live.ended = live.ended.or(live.pod.has_ended().then_some((now, 0)));
        }
    }

    /// Takes in one heartbeat of a node, even if it tells of no file.
    pub fn observe(&mut self, files: &dyn Files, node: &NodeId, uses: &[FileUse], now: u64) {
        let (mut claims, has_room) = (FxHashMap::default(), self.files.values().sum::<usize>() < MAX_FILES);
        for used in uses {
            let Some(live) = self.pods.get_mut(&used.pod).filter(|it| it.pod.node.as_ref() == Some(node)) else {
                continue;
            };
            let claim = claims
                .entry((used.pod, used.volume))
                .or_insert_with(|| files.claim_of(&live.step.namespace, used.volume));
            let step = self.memory.steps.entry(live.pod.step.clone()).or_default();
            step.tally.read_bytes = step.tally.read_bytes.saturating_add(used.read_bytes);
            step.tally.remote_bytes = step.tally.remote_bytes.saturating_add(used.remote_bytes.min(used.read_bytes));
            step.seen = now;
            let Some(claim) = claim.as_ref().filter(|_| self.settings.learns) else { continue };
            if used.written {
                step.wrote = now;
                self.writers.note((used.volume, used.ino), &live.step);
            }
            let (before, named) = (live.run.file_count(), self.files.entry(live.step.namespace.clone()).or_default());
            live.run.note(claim, used, has_room && *named < MAX_FILES / 4);
            *named += live.run.file_count() - before;
        }
    }

    /// Says that all which these nodes had to tell so far has been observed.
    pub fn note_reports(&mut self, has_reported: impl Fn(&NodeId) -> bool) {
        for live in self.pods.values_mut().filter(|live| live.pod.node.as_ref().is_some_and(&has_reported)) {
            live.ended.iter_mut().for_each(|(_, reports)| *reports = reports.saturating_add(1));
        }
    }

    fn guesser<'a>(&'a self, files: &'a dyn Files, step: &'a StepId) -> Guesser<'a> {
        Guesser { namespace: &step.namespace, files, writers: &self.writers }
    }

    /// The name of the seat that a pod is taken to have.
    fn seat_of(&self, pod: &Pod) -> String {
        let on_node = pod.node.as_ref().map(node_seat).filter(|name| self.memory.seat(&pod.step, name).is_some());
        pod.rank.clone().or(on_node).unwrap_or_default()
    }

    fn guess(&self, files: &dyn Files, pod: &Pod, has_company: bool) -> Guess {
        let (guesser, name) = (self.guesser(files, &pod.step), self.seat_of(pod));
        let seats = self.memory.steps.get(&pod.step).filter(|_| self.settings.learns).map(|step| &step.seats);
        let is_allowed =
            |path: &str| pod.declared.as_ref().is_none_or(|tops| tops.iter().any(|top| files::is_under(path, top)));
        let is_dated = |seat: &Seat| seat.reads.iter().any(|item| item.mask.is_some() && is_allowed(&item.path));
        match (&pod.declared, seats.and_then(|seats| seats.get(&name))) {
            // A hint can only name the parent of dated paths, and that has every earlier run's input too.
            (Some(paths), seat)
                if !has_company
                    && !seat.is_some_and(is_dated)
                    && pod.rank.as_deref().is_none_or(|rank| rank == "0")
                    && seats.is_none_or(|it| it.len() < 2) =>
            {
                guesser.declared(paths)
            }
            (_, Some(seat)) => guesser.next_run(seat, Scope::All, |item| is_allowed(&item.path)),
            // A new rank, or a pod on a new node, reads at least what the others have in common.
            (_, None) => {
                let mut others: Vec<_> = seats.into_iter().flat_map(BTreeMap::values).collect();
                others.sort_by_key(|seat| std::cmp::Reverse(seat.last));
                let [seat, other, ..] = others[..] else { return Guess::default() };
                let is_alike =
                    |a: &Part, b: &Part| a == b || matches!((a, b), (Part::Directory(_), Part::Directory(_)));
                guesser.next_run(seat, Scope::All, |item| {
                    is_allowed(&item.path)
                        && other.reads.iter().any(|it| it.path == item.path && is_alike(&it.part, &item.part))
                })
            }
        }
    }

    /// What a pod that is being made will read, to choose its node by.
    pub fn inputs(&self, files: &dyn Files, pod: &Pod) -> Spans {
        if self.memory.is_guessing(&pod.step) { self.guess(files, pod, true).spans(files) } else { Spans::new() }
    }

    /// Ends an errand, and counts what it moved. With `is_judged`, that says how good the step's guesses are.
    fn account(&mut self, step: &StepId, errand: Option<u64>, is_judged: bool) {
        let (moved_bytes, read_bytes) = self.errands.close(errand);
        if moved_bytes > 0 {
            let tally = &mut self.memory.steps.entry(step.clone()).or_default().tally;
            tally.moved_ahead_bytes = tally.moved_ahead_bytes.saturating_add(moved_bytes);
            tally.wasted_bytes = tally.wasted_bytes.saturating_add(moved_bytes - read_bytes);
        }
        if is_judged && moved_bytes >= LEAST_JUDGED_BYTES {
            self.memory.judge(step, 1.0 - read_bytes as f64 / moved_bytes as f64);
        }
    }

    /// Has a bound pod's input start for its node.
    fn send_ahead(&mut self, files: &dyn Files, live: &mut Live, now: u64) {
        let (Some(node), step) = (live.pod.node.clone(), &live.pod.step) else { return };
        let is_young = live.started.is_none_or(|started| now < started + REFRESH_FOR);
        if live.ended.is_some() || live.is_partial || live.guessed.is_some_and(|(_, due)| now < due || !is_young) {
            return;
        }
        if live.guessed.is_none() {
            let name = self.seat_of(&live.pod);
            let is_there =
                self.memory.seat(step, &name).is_some_and(|seat| usual_node(seat).is_none_or(|it| *it == node));
            match self.early.remove(&(step.clone(), name)) {
                Some(early) if is_there && live.pod.declared.is_none() => live.errand = early.errand,
                // It was the node that was wrong, and that is not guessed again until it has been seen twice.
                early => self.account(step, early.and_then(|early| early.errand), false),
            }
        }
        let guess = self.guess(files, &live.pod, live.has_company);
        let first = live.guessed.map_or(now, |(first, _)| first);
        let rest = 1 + now.saturating_sub(first) / REFRESH_FOR + guess.0.len() as u64 / GUESSED_FILES_PER_SECOND;
        live.guessed = Some((first, now + rest));
        if !self.memory.is_guessing(step) {
            live.shadow =
                guess.0.iter().take(MAX_SHADOWED_FILES).map(|(file, it)| (file.key(), it.end - it.start)).collect();
        } else if !guess.0.is_empty() || live.errand.is_some() {
            let reason = format!("moved ahead of step {}, whose pod was bound here", step.name);
            let terms = Terms { reason, nodes: vec![node], guesser: Some(step.namespace.clone()), urgent: true };
            self.errands.offer(&mut live.errand, terms, guess.spans(files), now);
        }
    }

    /// What a pod's run is compared with. Pods with no rank are alike, so on a new node one goes on from any other.
    fn earlier_seat(&self, live: &Live, name: &str) -> Option<&Seat> {
        let seats = &self.memory.steps.get(&live.pod.step)?.seats;
        let earlier = seats.values().filter(|seat| live.pod.rank.is_none() && seat.last <= live.came);
        seats.get(name).or_else(|| earlier.max_by_key(|seat| seat.last))
    }

    fn learn(&mut self, files: &dyn Files, live: &mut Live, now: u64) {
        let (Live { pod, run, has_company, .. }, is_failed) = (&*live, live.pod.state == StepState::Failed);
        let name = match (&pod.rank, &pod.node) {
            (Some(rank), _) => rank.clone(),
            (None, Some(node)) if *has_company => node_seat(node),
            _ => String::new(),
        };
        let known = || (name.clone(), self.earlier_seat(live, &name).cloned().unwrap_or_default(), 0);
        let (name, before, version) = live.lesson.clone().unwrap_or_else(known);
        // A part of a run is better than nothing, and worse than a whole one. Its retry is to get the same input.
        if (is_failed || live.is_partial) && before.runs > 0 {
            if live.lesson.is_some() {
                self.memory.put_seat(&pod.step, name, before);
            }
            return;
        }
        if run.version == version {
            return;
        }
        let lesson = Lesson { run, namespace: &pod.step.namespace, files, writers: &self.writers };
        let seat = Seat { is_declared: pod.declared.is_some(), ..before.after(&lesson, pod.node.as_ref(), now) };
        let spent =
            if seat.is_declared { Spans::new() } else { self.guesser(files, &pod.step).spent(&seat).spans(files) };
        let mut spent: Vec<_> = spent.into_iter().map(|(_, span)| span.block).collect();
        spent.dedup();
        if let Some(node) = pod.node.as_ref().filter(|_| name.is_empty()) {
            self.memory.forget_seat(&pod.step, node_seat(node));
        }
        self.memory.put_seat(&pod.step, name.clone(), seat);
        self.memory.edit_habit(&pod.step, |habit| {
            habit
                .selector
                .get_or_insert_with(|| pod.selector.clone())
                .retain(|key, it| pod.selector.get(key) == Some(it));
        });
        self.memory.steps.entry(pod.step.clone()).or_default().spent.insert(name.clone(), spent);
        // A pod that ended within one turn, or that goes on running, has not taken over what was sent early.
        let early = self.early.remove(&(pod.step.clone(), name.clone()));
        self.account(&pod.step, early.and_then(|early| early.errand), before.node == pod.node);
        live.lesson = Some((name, before, run.version));
    }

    /// Ends a pod's errand, and judges the guess.
    fn settle(&mut self, live: &mut Live) {
        // One that was cancelled before it began has used no file.
        let is_judged = live.pod.state != StepState::Failed && live.run.version > 0;
        self.account(&live.pod.step, live.errand.take(), is_judged);
        let bytes = |is_read: bool| {
            live.shadow.iter().filter(|it| live.run.has_read(it.0) == is_read).map(|it| it.1 as f64).sum()
        };
        let (right, wrong): (f64, f64) = (bytes(true), bytes(false));
        if is_judged && right + wrong > 0.0 {
            self.memory.judge(&live.pod.step, wrong / (right + wrong));
        }
        live.shadow.clear();
    }

    /// Sends what has been written for a step to its usual node, before its pod is there.
    fn send_early(&mut self, files: &dyn Files, now: u64) {
        let mut before = std::mem::take(&mut self.early);
        let live = self.pods.values().filter(|live| live.guessed.is_some() && live.lesson.is_none());
        let taken: BTreeSet<_> = live.map(|live| (&live.pod.step, self.seat_of(&live.pod))).collect();
        let (mut after, mut outdated) = (BTreeMap::new(), Vec::new());
        for (id, step) in self.memory.steps.iter().filter(|(_, step)| self.settings.learns && !step.habit.has_stopped) {
            let awaits = |(name, seat): &(&String, &Seat)| {
                is_expected(seat, now)
                    && seat.reads.iter().any(|it| it.is_new)
                    && !taken.contains(&(id, (*name).clone()))
            };
            for (name, seat) in step.seats.iter().filter(awaits) {
                let key = (id.clone(), name.clone());
                let mut early = before.remove(&key).unwrap_or_default();
                let is_writing = |writer: &String| {
                    let writer = StepId { namespace: id.namespace.clone(), name: writer.clone() };
                    self.memory.steps.get(&writer).is_some_and(|writer| now < writer.wrote + NEWS_FOR)
                };
                if now >= early.looked + NEWS_FOR
                    || seat.reads.iter().flat_map(|it| &it.writer).take(64).any(is_writing)
                {
                    early.looked = now;
                    let spans = self.guesser(files, id).next_run(seat, Scope::News, |_| true).spans(files);
                    let replaced = early.errand.take_if(|&mut errand| self.errands.is_outdated(errand, &spans));
                    early.was_hasty |= replaced.is_some();
                    outdated.extend(replaced.map(|errand| (id.clone(), errand)));
                    let is_due = !early.was_hasty || now >= seat.last.saturating_add(seat.interval / 10 * 9);
                    let terms = Terms {
                        reason: format!("moved ahead of step {}, which usually runs here", id.name),
                        nodes: usual_node(seat).filter(|_| is_due).into_iter().cloned().collect(),
                        guesser: Some(id.namespace.clone()),
                        urgent: false,
                    };
                    (!spans.is_empty()).then(|| self.errands.offer(&mut early.errand, terms, spans, now));
                }
                after.insert(key, early);
            }
        }
        self.early = after;
        outdated.into_iter().for_each(|(step, errand)| self.account(&step, Some(errand), false));
        before.into_iter().for_each(|((step, _), early)| self.account(&step, early.errand, true));
    }

    /// Learns from the pods that are over. Those with no rank that shared a node count as one.
    fn end_pods(&mut self, files: &dyn Files, pods: &mut FxHashMap<PodId, Live>, now: u64) {
        // A report may have been on its way when the pod ended, so it takes two.
        let is_over = |live: &Live| live.ended.is_some_and(|(at, reports)| reports > 1 || now >= at + REPORT_WAIT);
        let shared_seat = |live: &Live| {
            (live.has_company && live.pod.rank.is_none()).then(|| (live.step.clone(), live.pod.node.clone()))
        };
        let busy: BTreeSet<_> = pods.values().filter(|live| !is_over(live)).filter_map(shared_seat).collect();
        let waits = |live: &Live| {
            shared_seat(live).is_some_and(|it| busy.contains(&it))
                && live.ended.is_some_and(|it| now < it.0 + SIBLING_WAIT)
        };
        let mut over: Vec<_> = pods.extract_if(|_, live| is_over(live) && !waits(live)).map(|(_, live)| live).collect();
        over.sort_by_key(|live| (shared_seat(live), live.pod.state == StepState::Failed, live.came, live.pod.id));
        for group in over.chunk_by_mut(|a, b| shared_seat(a).is_some() && shared_seat(a) == shared_seat(b)) {
            let named: usize = group.iter().map(|live| live.run.file_count()).sum();
            let [first, others @ ..] = group else { continue };
            for other in others {
                self.settle(other);
                first.run.absorb(std::mem::take(&mut other.run));
            }
            self.learn(files, first, now);
            self.settle(first);
            self.files.entry(first.step.namespace.clone()).and_modify(|files| *files -= named);
        }
        self.files.retain(|_, files| *files > 0);
    }

    /// To be called a few times a second.
    pub fn tick(&mut self, files: &dyn Files, now: u64) {
        let mut pods = std::mem::take(&mut self.pods);
        self.end_pods(files, &mut pods, now);
        for live in pods.values_mut() {
            if live.quiet.0 != live.run.version {
                live.quiet = (live.run.version, now);
            } else if now >= live.quiet.1 + QUIET_FOR && live.lesson.as_ref().is_none_or(|it| it.2 != live.run.version)
            {
                live.quiet.1 = now;
                self.learn(files, live, now);
            }
            self.send_ahead(files, live, now);
        }
        self.pods = pods;
        self.send_early(files, now);
        if std::mem::replace(&mut self.faded, now) != now {
            self.memory.fade(self.settings.lifetime, now);
        }
    }

    pub fn outlook(&self, files: &dyn Files, now: u64) -> Outlook {
        let (mut outlook, mut found) = (Outlook::default(), BTreeMap::<_, (Vec<&str>, Vec<NodeId>, bool)>::new());
        let running: BTreeSet<_> = self
            .pods
            .values()
            .filter(|live| live.ended.is_none())
            .map(|it| (&it.step.namespace, &it.step.name))
            .collect();
        for (id, step) in self.memory.steps.iter().filter(|(_, step)| self.settings.learns && !step.habit.has_stopped) {
            outlook.spent.extend(step.spent.values().flatten());
            for seat in step.seats.values().filter(|seat| is_expected(seat, now)) {
                for item in seat.reads.iter().filter(|item| item.is_new) {
                    let (readers, nodes, is_imminent) = found.entry((&id.namespace, item.pattern())).or_default();
                    readers.extend((readers.last() != Some(&id.name.as_str())).then_some(id.name.as_str()));
                    nodes.extend(
                        usual_node(seat).filter(|it| nodes.len() < MAX_OUTPUT_NODES && !nodes.contains(it)).cloned(),
                    );
                    *is_imminent |=
                        item.writer.as_ref().is_some_and(|writer| running.contains(&(&id.namespace, writer)));
                }
            }
        }
        for ((namespace, pattern), (readers, nodes, is_imminent)) in found {
            let (claim, path) = pattern.split_once('/').unwrap_or((pattern, ""));
            let names = path.split('/').filter(|name| !name.is_empty()).map(Into::into).collect();
            let output = Output { names, readers: readers.len().try_into().unwrap_or(u16::MAX), nodes };
            for root in files::find(files, namespace, claim, 1) {
                outlook.outputs.entry(root.volume).or_default().push((output.clone(), is_imminent));
            }
        }
        outlook
    }

    pub fn steps(&self) -> Vec<LearnedStep> {
        self.memory.describe()
    }

    /// The records that have changed since the last call, by their keys. One that is absent is to be removed.
    pub fn take_unsaved(&mut self) -> Vec<(String, Option<Record>)> {
        self.memory.take_unsaved()
    }
}
