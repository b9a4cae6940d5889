//! Steering the pods of one job, each of which reads a part of its input, so that the last ones find a holder too.

use drover_model::BlockId;
use drover_policy::boost::Backlog;

use crate::{NodeScore, Planner};

/// The job that began the longest ago is forgotten. If it has more pods, it begins again.
const MAX_JOBS: usize = 64;

impl Planner {
    pub fn is_steering(&self, job: u64) -> bool {
        self.jobs.iter().any(|(known, _)| *known == job)
    }

    /// Takes in the bytes of blocks that a job's pods will read between them.
    pub fn begin_steering(&mut self, job: u64, input: impl Iterator<Item = (BlockId, u64)>) {
        if self.is_steering(job) {
            return;
        }
        let (status, mut backlog) = (self.status(), Backlog::default());
        for (id, bytes) in input {
            status.holders(id, bytes).iter().for_each(|holder| backlog.add(holder.node, bytes));
        }
        self.jobs.truncate(MAX_JOBS - 1);
        self.jobs.push_front((job, backlog));
    }

    /// As [`Self::node_scores`], for the job's next pod.
    pub fn steer(&mut self, job: u64, blocks: &[(BlockId, u64)]) -> Vec<NodeScore> {
        let mut jobs = std::mem::take(&mut self.jobs);
        let status = self.status();
        let mut weights = status.node_weights(blocks.iter().copied());
        if let Some((_, backlog)) = jobs.iter_mut().find(|(known, _)| *known == job) {
            for &(id, bytes) in blocks {
                status.holders(id, bytes).iter().for_each(|holder| backlog.take(holder.node, bytes));
            }
            backlog.spare(blocks.iter().map(|block| block.1).sum(), &mut weights);
        }
        let scores = status.best_of(weights);
        self.jobs = jobs;
        scores
    }
}
