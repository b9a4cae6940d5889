//! All that has been learned: its bounds, its fading, what is stored of it, and how it is shown.

use std::collections::{BTreeMap, BTreeSet};

use drover_model::{BlockId, pattern};
use drover_proto::lineage::{LearnedPath, LearnedStep, Tally};
use serde::{Deserialize, Serialize};

use crate::run::StepId;
use crate::seat::{Item, Seat};

const MAX_STEPS: usize = 4096;
const MAX_SEATS: usize = 1024;
const MAX_BYTES: usize = 16 << 20;
/// So that a wide job pushes out neither itself nor the others.
const MAX_STEP_BYTES: usize = MAX_BYTES / 4;
/// A step is forgotten no sooner than after this many of its own intervals.
const MISSED_RUNS: u64 = 4;
/// A step stops guessing when this much of its recent guesses was wrong, and starts again below the other.
const STOP_AT: f64 = 0.5;
const RESUME_BELOW: f64 = 0.2;
const MAX_SHOWN_PATHS: usize = 32;
const MAX_SHOWN_NODES: usize = 64;

/// What is known of a step as a whole.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Habit {
    /// The labels that all its pods have had.
    pub selector: Option<BTreeMap<String, String>>,
    /// The share of its guesses that was wrong. Each counts as much as all before it.
    wrong: f64,
    pub has_stopped: bool,
}

/// What is stored. It has a key of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    Step(StepId, Habit),
    Seat(StepId, String, Seat),
}

#[derive(Default)]
pub struct Step {
    pub habit: Habit,
    /// By rank, or by `@` and the node. The empty name is that of a step with one pod.
    pub seats: BTreeMap<String, Seat>,
    pub tally: Tally,
    /// By seat: the blocks that its last run was the last to need.
    pub spent: BTreeMap<String, Vec<BlockId>>,
    /// When one of its pods was last heard of, and when one last wrote.
    pub seen: u64,
    pub wrote: u64,
    bytes: usize,
}

#[derive(Default)]
pub struct Memory {
    pub steps: BTreeMap<StepId, Step>,
    /// A step, with the seat unless it is its habit that has changed.
    unsaved: BTreeSet<(StepId, Option<String>)>,
}

fn shown_paths<'a>(items: impl Iterator<Item = &'a Item>) -> Vec<LearnedPath> {
    let mut patterns: BTreeSet<&str> = items.map(Item::pattern).collect();
    while patterns.len() > MAX_SHOWN_PATHS {
        let deepest = patterns.iter().map(|path| path.matches('/').count()).max().filter(|&depth| depth > 0);
        let Some(deepest) = deepest else { break };
        let cut = |path: &'a str| {
            path.rsplit_once('/').filter(|_| path.matches('/').count() == deepest).map_or(path, |it| it.0)
        };
        patterns = patterns.into_iter().map(cut).collect();
    }
    let shown = |whole: &str| {
        let (claim, path) = whole.split_once('/').unwrap_or((whole, ""));
        let stable: Vec<_> = path.split('/').take_while(|name| pattern::is_literal(name)).collect();
        let stable_path = pattern::is_literal(claim).then(|| format!("/{}", stable.join("/")));
        LearnedPath { claim: pattern::shown(claim), path: format!("/{}", pattern::shown(path)), stable_path }
    };
    patterns.into_iter().take(MAX_SHOWN_PATHS).map(shown).collect()
}

impl Memory {
    pub fn restore(records: impl Iterator<Item = Record>) -> Self {
        let mut memory = Self::default();
        for record in records {
            match record {
                Record::Step(id, habit) => memory.steps.entry(id).or_default().habit = habit,
                Record::Seat(id, name, seat) => memory.put_seat(&id, name, seat),
            }
        }
        Self { unsaved: BTreeSet::new(), ..memory }
    }

    pub fn seat(&self, id: &StepId, name: &str) -> Option<&Seat> {
        self.steps.get(id)?.seats.get(name)
    }

    pub fn is_guessing(&self, id: &StepId) -> bool {
        self.steps.get(id).is_none_or(|step| !step.habit.has_stopped)
    }

    pub fn put_seat(&mut self, id: &StepId, name: String, seat: Seat) {
        let step = self.steps.entry(id.clone()).or_default();
        (step.bytes, step.seen) = (step.bytes + seat.bytes(), step.seen.max(seat.last));
        step.bytes -= step.seats.insert(name.clone(), seat).map_or(0, |old| old.bytes());
        self.unsaved.insert((id.clone(), Some(name)));
        if step.bytes > MAX_STEP_BYTES {
            let share = MAX_STEP_BYTES / 2 / step.seats.len();
            for (name, seat) in step.seats.iter_mut().filter(|(_, seat)| seat.bytes() > share) {
                seat.trim(share);
                self.unsaved.insert((id.clone(), Some(name.clone())));
            }
            step.bytes = step.seats.values().map(Seat::bytes).sum();
        }
        let oldest = step.seats.iter().min_by_key(|(_, seat)| seat.last).filter(|_| step.seats.len() > MAX_SEATS);
        oldest.map(|(name, _)| name.clone()).into_iter().for_each(|name| self.forget_seat(id, name));
    }

    pub fn forget_seat(&mut self, id: &StepId, name: String) {
        let Some(step) = self.steps.get_mut(id) else { return };
        step.spent.remove(&name);
        if let Some(seat) = step.seats.remove(&name) {
            step.bytes -= seat.bytes();
            self.unsaved.insert((id.clone(), Some(name)));
        }
    }

    pub fn edit_habit(&mut self, id: &StepId, edit: impl FnOnce(&mut Habit)) {
        let habit = &mut self.steps.entry(id.clone()).or_default().habit;
        let before = habit.clone();
        edit(habit);
        self.unsaved.extend((*habit != before).then(|| (id.clone(), None)));
    }

    /// Takes in the share of a guess that was wrong.
    pub fn judge(&mut self, id: &StepId, wrong: f64) {
        self.edit_habit(id, |habit| {
            habit.wrong = (habit.wrong + wrong) / 2.0;
            habit.has_stopped = habit.wrong >= if habit.has_stopped { RESUME_BELOW } else { STOP_AT };
        });
    }

    fn forget(&mut self, id: &StepId) {
        let seats = self.steps.remove(id).into_iter().flat_map(|step| step.seats.into_keys());
        self.unsaved.extend(seats.map(Some).chain([None]).map(|seat| (id.clone(), seat)));
    }

    /// Forgets what has not run for `lifetime` seconds, and then what there is no room for: from the namespace that has
    /// the most, the step that has run once, or else longest ago.
    pub fn fade(&mut self, lifetime: u64, now: u64) {
        let has_faded =
            |seat: &Seat| now > seat.last.saturating_add(lifetime.max(seat.interval.saturating_mul(MISSED_RUNS)));
        let seats = self.steps.iter().flat_map(|(id, step)| step.seats.iter().map(move |seat| (id, seat)));
        let faded: Vec<_> =
            seats.filter(|(_, (_, seat))| has_faded(seat)).map(|(id, (name, _))| (id.clone(), name.clone())).collect();
        faded.into_iter().for_each(|(id, name)| self.forget_seat(&id, name));
        let empty =
            self.steps.iter().filter(|(_, step)| step.seats.is_empty() && now > step.seen.saturating_add(lifetime));
        empty.map(|(id, _)| id.clone()).collect::<Vec<_>>().iter().for_each(|id| self.forget(id));
        loop {
            let mut weights = BTreeMap::<&str, usize>::new();
            for (id, step) in &self.steps {
                *weights.entry(&id.namespace).or_default() += step.bytes.max(MAX_BYTES / MAX_STEPS);
            }
            let is_over = weights.values().sum::<usize>() > MAX_BYTES;
            let Some((heaviest, _)) = weights.into_iter().max_by_key(|it| it.1).filter(|_| is_over) else { return };
            let recurs = |step: &Step| step.seats.values().any(|seat| seat.runs > 1);
            let steps = self.steps.iter().filter(|(id, _)| id.namespace == heaviest);
            let Some((id, _)) = steps.min_by_key(|(_, step)| (recurs(step), step.seen)) else { return };
            self.forget(&id.clone());
        }
    }

    /// The records that have changed since the last call, by their keys. One that is absent is to be removed.
    pub fn take_unsaved(&mut self) -> Vec<(String, Option<Record>)> {
        let record = |(id, seat): (StepId, Option<String>)| {
            let (StepId { namespace, name }, step) = (&id, self.steps.get(&id));
            let key = format!(
                "{namespace}/{}/{name}{}",
                name.len(),
                seat.as_ref().map(|it| format!("/{it}")).unwrap_or_default()
            );
            let record = step.and_then(|step| match seat {
                Some(name) => step.seats.get(&name).cloned().map(|seat| Record::Seat(id, name, seat)),
                None => Some(Record::Step(id, step.habit.clone())),
            });
            (key, record)
        };
        std::mem::take(&mut self.unsaved).into_iter().map(record).collect()
    }

    pub fn describe(&self) -> Vec<LearnedStep> {
        let describe = |(id, step): (&StepId, &Step)| {
            let reads = || step.seats.values().flat_map(|seat| &seat.reads);
            let nodes: BTreeSet<_> =
                step.seats.values().filter(|seat| seat.streak > 1).flat_map(|seat| &seat.node).collect();
            let follows: BTreeSet<_> = reads().flat_map(|item| &item.writer).filter(|name| **name != id.name).collect();
            LearnedStep {
                namespace: id.namespace.clone(),
                name: id.name.clone(),
                selector: step.habit.selector.clone().unwrap_or_default(),
                runs: step.seats.values().map(|seat| seat.runs).max().unwrap_or(0),
                last_run_unix_seconds: step.seen.cast_signed(),
                ranks: step.seats.len() as u32,
                nodes: nodes.into_iter().take(MAX_SHOWN_NODES).cloned().collect(),
                reads: shown_paths(reads()),
                writes: shown_paths(step.seats.values().flat_map(|seat| &seat.writes)),
                follows: follows.into_iter().take(MAX_SHOWN_PATHS).cloned().collect(),
                guessing: !step.habit.has_stopped,
                tally: step.tally,
            }
        };
        self.steps.iter().map(describe).collect()
    }
}
