//! Which nodes a pod should prefer, for the webhook and for whoever asks.

use std::hash::BuildHasher;

use drover_model::DataPath;
use drover_proto::admin::{NodeWeight, PodWeights};
use drover_proto::rpc::CallError;

use super::volume_names::no_volume;
use super::{Leader, NodeScore, Shared, lineage};

impl Leader {
    /// As [`Self::node_scores`], for a pod that reads `paths`, and whose `owner` has pods for all of `shared`.
    pub async fn steer(&self, owner: String, paths: Vec<DataPath>, shared: Vec<DataPath>) -> Vec<NodeScore> {
        if shared.is_empty() {
            return self.node_scores(&paths).await;
        }
        let names: Vec<_> = shared.iter().map(|path| (&path.volume, &path.path)).collect();
        let job = rustc_hash::FxBuildHasher.hash_one((owner, names));
        let steer = move |leader: &Shared| {
            if !leader.current().planner.is_steering(job) {
                let input = lineage::blocks_of(&leader.catalog, &shared);
                leader.current().planner.begin_steering(job, input.into_iter());
            }
            let blocks: Vec<_> = lineage::blocks_of(&leader.catalog, &paths).into_iter().collect();
            leader.current().planner.steer(job, &blocks)
        };
        self.shared.blocking(steer).await
    }
}

pub fn pod_weights(shared: &Shared, PodWeights(path): PodWeights) -> Result<Vec<NodeWeight>, CallError> {
    let tree = shared.catalog.volume(&path.volume).and_then(|volume| shared.catalog.tree(volume.id));
    tree.ok_or_else(|| no_volume(&path.volume))?.resolve(path.path.as_bytes())?;
    let scores = lineage::node_scores(shared, &[path]).into_iter();
    Ok(scores.map(|NodeScore { node, weight }| NodeWeight { node, weight }).collect())
}
