//! What-if runs of Drover's placement policies on a trace of jobs.
//!
//! Each job reads the start of one file, with a task for each block. A task is local if it runs on a node that holds
//! its block. Copies are counted and placed by the same `drover_policy` code as in a live cluster.

mod aurora;
mod caches;
mod chart;
mod first;
mod placement;
mod scarlett;
mod scheduler;
mod trace;

use drover_model::limits::BLOCK_BYTES;
use serde::Serialize;

use crate::aurora::Aurora;
pub use crate::chart::chart;
use crate::placement::Placement;
use crate::scarlett::Scarlett;
use crate::scheduler::Scheduler;
pub use crate::trace::{Trace, TraceError};

const MAX_NODES: u32 = 100_000;
const MAX_SLOTS: u32 = 1024;
const MAX_REPLICAS: u16 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Strategy {
    /// The policy's copies, on random nodes, and no others.
    Random,
    /// Extra copies in order of popularity, on random nodes.
    Scarlett,
    /// What a live cluster does: it deals each file over the nodes, caches remote reads, and plans the copies that pay.
    Aurora,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    pub nodes: u32,
    pub racks: u32,
    /// How many tasks a node runs at once.
    pub slots: u32,
    pub replicas: u16,
    /// The mean for a local task. A remote one takes twice as long.
    pub task_seconds: u32,
    pub window_seconds: u64,
    pub period_seconds: u64,
    pub epsilon: f64,
    /// The most copies that one period makes, new and moved together.
    pub max_moves: usize,
    /// Under Aurora, a node caches a block that a task has read from another, where the budget allows.
    pub keep: bool,
    pub seed: u64,
}

impl Default for Setup {
    /// The cluster on which Aurora was published. The tasks' length was not: this one gives random placement the
    /// published rate of remote tasks on a trace of the same family.
    fn default() -> Self {
        Self {
            nodes: 845,
            racks: 13,
            slots: 14,
            replicas: 3,
            task_seconds: 20,
            window_seconds: 7200,
            period_seconds: 3600,
            epsilon: 0.1,
            max_moves: 100_000,
            keep: true,
            seed: 1,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} must be from {1} to {2}")]
pub struct SetupError(&'static str, u64, u64);

impl Setup {
    /// The racks that a block must be in.
    fn spread(&self) -> u8 {
        self.racks.min(self.replicas.into()).min(2) as u8
    }

    pub fn check(&self) -> Result<(), SetupError> {
        let within =
            |name, value: u64, most: u64| (1..=most).contains(&value).then_some(()).ok_or(SetupError(name, 1, most));
        within("nodes", self.nodes.into(), MAX_NODES.into())?;
        within("racks", self.racks.into(), self.nodes.into())?;
        within("slots", self.slots.into(), MAX_SLOTS.into())?;
        within("replicas", self.replicas.into(), self.nodes.min(MAX_REPLICAS.into()).into())?;
        within("a task's seconds", self.task_seconds.into(), 86_400)?;
        within("the window's seconds", self.window_seconds, trace::MAX_SECONDS)?;
        within("the period's seconds", self.period_seconds, trace::MAX_SECONDS)?;
        (0.0..=1.0).contains(&self.epsilon).then_some(()).ok_or(SetupError("epsilon", 0, 1))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub strategy: Strategy,
    pub budget_bytes: u64,
    pub tasks: u64,
    pub remote_tasks: u64,
    /// Copies made: new, moved and cached.
    pub copies_made: u64,
    /// What making them sent over the network. A cache keeps what was read anyway, and adds nothing to this.
    pub moved_bytes: u64,
    /// The most that extra copies took at once.
    pub peak_extra_bytes: u64,
    /// From a job's submission to the end of its last task.
    pub mean_job_seconds: f64,
}

/// Runs the trace once. `progress` is told the number of tasks that have started since its last call.
pub fn simulate(
    trace: &Trace,
    setup: &Setup,
    strategy: Strategy,
    budget_bytes: u64,
    mut progress: impl FnMut(u64),
) -> Result<Outcome, SetupError> {
    setup.check()?;
    let budget_bytes = if strategy == Strategy::Random { 0 } else { budget_bytes };
    let mut placement = Placement::new(trace, setup, strategy, budget_bytes / u64::from(BLOCK_BYTES));
    let mut scheduler = Scheduler::new(setup);
    let mut aurora = (strategy == Strategy::Aurora).then(|| Aurora::new(setup));
    let mut scarlett = (strategy == Strategy::Scarlett).then(|| Scarlett::new(setup));
    let (mut planned, mut job_seconds) = (0, 0);
    for job in &trace.jobs {
        let start = scheduler.wait_for_slot(job.submitted);
        let period = start - start % setup.period_seconds;
        if period > std::mem::replace(&mut planned, period) {
            scarlett.iter_mut().for_each(|scarlett| scarlett.plan(&mut placement, period));
            if let Some(aurora) = &mut aurora {
                aurora.advance(&mut placement, period);
                aurora.plan(&mut placement, period);
            }
        }
        aurora.iter_mut().for_each(|aurora| aurora.advance(&mut placement, start));
        let blocks = placement.read(job, start);
        let tasks = if aurora.is_some() { scheduler.run_steered(blocks) } else { scheduler.run(blocks) };
        aurora.iter_mut().for_each(|aurora| aurora.handle_tasks(&mut placement, job.file, &tasks, start));
        job_seconds += tasks.iter().map(|task| task.end).fold(start, u64::max) - job.submitted;
        progress(job.blocks.into());
    }
    Ok(Outcome {
        strategy,
        budget_bytes,
        tasks: trace.tasks(),
        remote_tasks: scheduler.remote_tasks,
        copies_made: placement.moved_blocks + placement.cached_blocks,
        moved_bytes: placement.moved_blocks * u64::from(BLOCK_BYTES),
        peak_extra_bytes: placement.peak_extra_blocks * u64::from(BLOCK_BYTES),
        mean_job_seconds: job_seconds as f64 / trace.jobs.len() as f64,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: u64 = BLOCK_BYTES as u64;

    fn small() -> Setup {
        Setup {
            nodes: 20,
            racks: 4,
            slots: 2,
            task_seconds: 10,
            period_seconds: 100,
            window_seconds: 200,
            ..Setup::default()
        }
    }

    /// Every minute, twenty jobs read the same block at once.
    fn hot_trace() -> Trace {
        let line = |job: u64| format!("job{job}\t{}\t0\t{BLOCK}\t0\t0\thot\n", job / 20 * 60);
        Trace::parse(&(0..400).map(line).collect::<String>()).unwrap()
    }

    #[test]
    fn a_budget_buys_local_reads_and_is_kept() {
        let setup = Setup { keep: false, ..small() };
        let run = |strategy, blocks| simulate(&hot_trace(), &setup, strategy, blocks * BLOCK, |_| ()).unwrap();
        let (random, some, ample) = (run(Strategy::Random, 7), run(Strategy::Aurora, 4), run(Strategy::Aurora, 7));
        // Three holders have six slots, and the first plan comes after two of the twenty bursts.
        assert_eq!([&random, &some, &ample].map(|outcome| outcome.remote_tasks), [20 * 14, 2 * 14 + 18 * 6, 2 * 14]);
        assert_eq!([&random, &some, &ample].map(|outcome| outcome.peak_extra_bytes / BLOCK), [0, 4, 7]);
        assert_eq!(some, run(Strategy::Aurora, 4), "a run repeats");
    }

    #[test]
    fn blocks_that_are_kept_serve_the_next_burst_within_the_budget() {
        let run = |strategy| simulate(&hot_trace(), &small(), strategy, 4 * BLOCK, |_| ()).unwrap();
        let (aurora, scarlett) = (run(Strategy::Aurora), run(Strategy::Scarlett));
        assert_eq!([aurora.remote_tasks, scarlett.remote_tasks], [14 + 19 * 6, 2 * 14 + 18 * 6]);
        assert_eq!(aurora.peak_extra_bytes, 4 * BLOCK);
    }

    #[test]
    fn a_job_larger_than_the_cluster_runs_every_task() {
        let (trace, mut started) = (Trace::parse(&format!("big\t5\t5\t{}\t0\t0\n", 1000 * BLOCK)).unwrap(), 0);
        let outcome =
            simulate(&trace, &Setup { replicas: 16, ..small() }, Strategy::Scarlett, 0, |tasks| started += tasks)
                .unwrap();
        assert_eq!((started, outcome.tasks), (1000, 1000));
        assert!((240.0..290.0).contains(&outcome.mean_job_seconds), "{outcome:?}");
    }

    #[test]
    fn an_impossible_cluster_is_refused() {
        assert_eq!(
            Setup { replicas: 3, nodes: 2, racks: 1, ..small() }.check().unwrap_err().to_string(),
            "replicas must be from 1 to 2"
        );
    }
}
