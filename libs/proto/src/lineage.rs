//! What agents see of pods' work, and what people ask about it. The replies are also what `-o json` prints.

use std::collections::BTreeMap;
use std::ops::Range;

use drover_model::{Bytes, Ino, NodeId, PodId, StepState, Timestamp, VolumeId};
use serde::{Deserialize, Serialize};

/// The most that one heartbeat tells of.
pub const MAX_FILE_USES: usize = 4096;
/// A file with a longer path counts toward its step's bytes, and is not learned.
pub const MAX_PATH_BYTES: usize = 1024;
/// What is read of one file is remembered as this many ranges at most.
pub const MAX_RANGES: usize = 4;

/// What one pod has done with one file since the last heartbeat, in the order of first use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileUse {
    pub pod: PodId,
    pub volume: VolumeId,
    pub ino: Ino,
    /// From the volume's root. Empty if it is not known.
    pub path: String,
    /// If this is not zero, the pod has opened too many files to name them, and this stands for so many in the
    /// directory at `path`.
    pub files: u32,
    /// As it was opened.
    pub size: u64,
    pub changed: Timestamp,
    /// The kernel had its pages, so it may have served reads that were not seen.
    pub had_pages: bool,
    pub ranges: Vec<Range<u64>>,
    pub read_bytes: u64,
    /// The part of those that came from other nodes.
    pub remote_bytes: u64,
    pub written: bool,
}

impl FileUse {
    pub fn new(pod: PodId, volume: VolumeId, ino: Ino) -> Self {
        let (path, files, size, changed, had_pages, ranges, read_bytes, remote_bytes, written) = Default::default();
        Self { pod, volume, ino, path, files, size, changed, had_pages, ranges, read_bytes, remote_bytes, written }
    }
}

/// Adds `new` to ranges that are in order and apart. If they are then too many, the two nearest become one.
pub fn add_range(ranges: &mut Vec<Range<u64>>, mut new: Range<u64>) {
    for met in ranges.extract_if(.., |range| range.start <= new.end && new.start <= range.end).collect::<Vec<_>>() {
        new = new.start.min(met.start)..new.end.max(met.end);
    }
    ranges.insert(ranges.partition_point(|range| range.start < new.start), new);
    let gap = |&at: &usize| ranges[at].start.saturating_sub(ranges[at - 1].end);
    if let Some(at) = (1..ranges.len()).min_by_key(gap).filter(|_| ranges.len() > MAX_RANGES) {
        ranges[at - 1].end = ranges.remove(at).end;
    }
}

/// Stands in for a pod in a local cluster. It is repeated every second for as long as the pod runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunPod {
    pub pod: PodId,
    /// A step of a hint, as `STEP` or `HINT/STEP`, or else a step to be learned.
    pub step: String,
    pub rank: Option<String>,
    pub node: NodeId,
    pub state: StepState,
}

/// Brings a file or a tree to some nodes, and says how far that is. It is repeated until it is done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warm {
    /// The same in each repeat.
    pub id: u64,
    pub volume: String,
    pub path: Bytes,
    pub nodes: Vec<NodeId>,
    /// The nodes with these labels, beside those named.
    pub selector: Option<BTreeMap<String, String>>,
}

/// How far some data is on its way to the nodes that were asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Warming {
    /// A volume and a path, or a hint and a step.
    pub subject: String,
    pub nodes: Vec<NodeId>,
    pub nodes_done: u32,
    /// Over all the nodes.
    pub bytes: u64,
    pub done_bytes: u64,
    /// The part of `done_bytes` that had to cross the network.
    pub moved_bytes: u64,
    pub done: bool,
    /// What holds it up, if anything does.
    pub waiting_for: Option<String>,
    /// Why it cannot be finished as things are.
    pub failure: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListSteps;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LearnedStep {
    /// Empty in a local cluster.
    pub namespace: String,
    pub name: String,
    /// Labels that its pods have in every run.
    pub selector: BTreeMap<String, String>,
    pub runs: u32,
    pub last_run_unix_seconds: i64,
    /// How many pods it has that read different things, or on different nodes.
    pub ranks: u32,
    /// Where it is expected to run.
    pub nodes: Vec<NodeId>,
    pub reads: Vec<LearnedPath>,
    pub writes: Vec<LearnedPath>,
    /// The steps whose output it reads.
    pub follows: Vec<String>,
    /// False while its guesses have been too poor to act on.
    pub guessing: bool,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LearnedPath {
    /// In a local cluster, a volume.
    pub claim: String,
    /// With `*` for each word that changes from run to run.
    pub path: String,
    /// The longest part of it that does not change. Absent if the claim's own name does.
    pub stable_path: Option<String>,
}

/// What a step's pods have done since the operator started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    pub read_bytes: u64,
    /// The part of `read_bytes` that came from other nodes.
    pub remote_bytes: u64,
    pub moved_ahead_bytes: u64,
    /// The part of `moved_ahead_bytes` that was never read.
    pub wasted_bytes: u64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_merge_where_they_meet_and_across_their_least_gap() {
        let mut ranges = Vec::new();
        for new in [50..60, 0..10, 10..20, 100..110, 200..210, 65..70, 55..58] {
            add_range(&mut ranges, new);
        }
        assert_eq!(ranges, [0..20, 50..70, 100..110, 200..210]);
    }
}
