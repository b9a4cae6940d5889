//! What lineage says of blocks, and of what is about to be written.

use std::collections::BTreeMap;

use drover_model::{BlockId, VolumeId};
use drover_policy::ldm::Need;
use drover_proto::control::Output;
use rustc_hash::FxHashMap;

use crate::cluster::Cluster;

/// What a step that has not finished writes to a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingOutput {
    pub output: Output,
    /// The step runs, or waits for no other.
    pub imminent: bool,
}

#[derive(Default)]
pub struct Hints {
    pub(super) needs: FxHashMap<BlockId, Need>,
    pub(super) outputs: BTreeMap<VolumeId, Vec<PendingOutput>>,
}

impl Hints {
    /// Says whether they have changed.
    pub fn set_needs(&mut self, needs: FxHashMap<BlockId, Need>) -> bool {
        std::mem::replace(&mut self.needs, needs) != self.needs
    }

    /// Says whether they have changed.
    pub fn set_outputs(&mut self, outputs: BTreeMap<VolumeId, Vec<PendingOutput>>) -> bool {
        std::mem::replace(&mut self.outputs, outputs) != self.outputs
    }

    pub fn is_hinted(&self, block: BlockId) -> bool {
        self.needs.contains_key(&block)
    }

    /// Those that are imminent come first.
    pub fn outputs(&self, volume: VolumeId) -> impl Iterator<Item = &Output> {
        let all = self.outputs.get(&volume).into_iter().flatten();
        all.clone().filter(|it| it.imminent).chain(all.filter(|it| !it.imminent)).map(|it| &it.output)
    }

    /// For a `fresh` block that lineage has not seen yet, it goes by what the writer said.
    pub fn need(&self, cluster: &Cluster, block: BlockId, fresh: bool) -> Option<Need> {
        let written =
            || cluster.usage.written_for(block).filter(|_| fresh).map(|readers| Need { readers, distance: 1 });
        self.needs.get(&block).copied().or_else(written)
    }
}
