//! What stands for pods in a local cluster: each `drover run`, and a hint's running step on the one node that reads
//! its input.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use drover_lineage::{Pod, StepId};
use drover_model::{BlockId, DataPath, NodeId, PodId, Step, StepState};
use drover_proto::admin::SetStep;
use drover_proto::control::BlockUsage;
use drover_proto::lineage::RunPod;
use drover_proto::rpc::{CallError, ErrorCode};

use crate::leader::{Shared, declared, lineage};

const MAX_PODS: usize = 4096;
const MAX_NAME_BYTES: usize = 253;
const MAX_READS: usize = 1 << 14;
/// A `drover run` that has been silent for this long has been killed.
const SILENT_FOR: Duration = Duration::from_secs(10);

/// A hint and one of its steps.
type Named = (String, String);

#[derive(Default)]
pub struct LocalPods {
    runs: BTreeMap<PodId, (Pod, Option<Named>, Instant)>,
    /// For each running step that has no `drover run`: an id for it, and the nodes that have read its input.
    readers: BTreeMap<Named, (PodId, BTreeSet<NodeId>)>,
    /// Since the last turn.
    reads: Vec<(NodeId, BlockId)>,
    inferred: Vec<Pod>,
}

fn step_id((hint, step): &Named) -> StepId {
    StepId { namespace: String::new(), name: format!("{hint}/{step}") }
}

fn declared_paths(reads: &[DataPath]) -> Option<Vec<String>> {
    (!reads.is_empty()).then(|| reads.iter().map(DataPath::joined).collect())
}

impl LocalPods {
    pub fn note_reads(&mut self, node: &NodeId, usage: &[BlockUsage]) {
        let room = if self.readers.is_empty() { 0 } else { MAX_READS.saturating_sub(self.reads.len()) };
        self.reads.extend(usage.iter().filter(|it| it.read_bytes > 0).take(room).map(|it| (node.clone(), it.block)));
    }

    fn all(&self) -> Vec<Pod> {
        self.runs.values().map(|(pod, ..)| pod).chain(&self.inferred).cloned().collect()
    }
}

fn hinted_steps(shared: &Shared, is_wanted: impl Fn(&str, &Step) -> bool) -> Vec<(Named, Vec<DataPath>)> {
    let planner = &shared.state.lock().planner;
    let steps = planner
        .config()
        .into_iter()
        .flat_map(|it| &it.lineage)
        .flat_map(|(hint, it)| it.steps.iter().map(move |it| (hint, it)));
    steps
        .filter(|(hint, step)| is_wanted(hint, step))
        .map(|(hint, it)| ((hint.clone(), it.name.clone()), it.reads.clone()))
        .collect()
}

/// All the pods, if they have changed.
pub(super) fn follow(shared: &Shared) -> Option<Vec<Pod>> {
    let running = hinted_steps(shared, |_, step| step.state == StepState::Running && !step.reads.is_empty());
    let reads = std::mem::take(&mut shared.ahead.local_pods.lock().reads);
    let readers_of = |paths: &[DataPath]| {
        let blocks = lineage::blocks_of(&shared.catalog, if reads.is_empty() { &[] } else { paths });
        reads.iter().filter(|(_, block)| blocks.contains_key(block)).map(|(node, _)| node.clone()).collect::<Vec<_>>()
    };
    let running: Vec<_> = running.into_iter().map(|(named, paths)| (named, readers_of(&paths), paths)).collect();
    let pods = &mut *shared.ahead.local_pods.lock();
    let (before, mut known) = (pods.all(), std::mem::take(&mut pods.readers));
    pods.runs.retain(|_, (pod, _, heard)| {
        let is_over = matches!(pod.state, StepState::Done | StepState::Failed);
        pod.state = if heard.elapsed() >= SILENT_FOR && !is_over { StepState::Failed } else { pod.state };
        !is_over
    });
    pods.inferred.clear();
    for (named, new, paths) in running {
        if pods.runs.values().all(|(_, other, _)| other.as_ref() != Some(&named)) {
            let (id, mut nodes) =
                known.remove(&named).unwrap_or((PodId(RandomState::new().hash_one(&named)), BTreeSet::new()));
            nodes.extend(new);
            // Several readers may each want a part of it.
            let node = nodes.first().filter(|_| nodes.len() == 1).cloned();
            let pod = Pod { id, step: step_id(&named), node, declared: declared_paths(&paths), ..Pod::default() };
            pods.inferred.extend(pod.node.is_some().then_some(pod));
            pods.readers.insert(named, (id, nodes));
        }
    }
    Some(pods.all()).filter(|after| *after != before)
}

pub async fn run_pod(shared: &Shared, RunPod { pod: id, step, rank, node, state }: RunPod) -> Result<(), CallError> {
    let refusal = |code, message: String| Err(CallError::new(code, message));
    if shared.declared.is_none() {
        return refusal(ErrorCode::Precondition, "this cluster follows the pods in Kubernetes: run one there".into());
    }
    if [&step]
        .into_iter()
        .chain(&rank)
        .any(|it| it.is_empty() || it.len() > MAX_NAME_BYTES || it.contains(char::is_control))
    {
        return refusal(
            ErrorCode::Invalid,
            format!("a step and a rank have 1 to {MAX_NAME_BYTES} bytes, and no control character"),
        );
    }
    let mut hinted = hinted_steps(shared, |hint, it| it.name == step || step.split_once('/') == Some((hint, &it.name)));
    if let [((first, _), _), ((second, _), _), ..] = &hinted[..] {
        return refusal(
            ErrorCode::Invalid,
            format!("hints {first:?} and {second:?} both have such a step: name it as HINT/STEP"),
        );
    }
    let (named, reads) = hinted.pop().unzip();
    let step = named.as_ref().map_or(StepId { namespace: String::new(), name: step }, step_id);
    let pod = Pod {
        id,
        step,
        rank,
        node: Some(node),
        state,
        declared: declared_paths(&reads.unwrap_or_default()),
        ..Pod::default()
    };
    let step_state = {
        let pods = &mut *shared.ahead.local_pods.lock();
        if pods.runs.len() >= MAX_PODS && !pods.runs.contains_key(&id) {
            return refusal(ErrorCode::Precondition, format!("a local cluster runs at most {MAX_PODS} steps at once"));
        }
        let before = pods.runs.insert(id, (pod.clone(), named.clone(), Instant::now()));
        if before.is_some_and(|(before, ..)| before == pod) {
            return Ok(());
        }
        shared.ahead.set_pods(pods.all());
        let is_running = |(pod, other, _): &(Pod, _, _)| *other == named && pod.state == StepState::Running;
        if pods.runs.values().any(is_running) { StepState::Running } else { state }
    };
    match named.filter(|_| step_state != StepState::Pending) {
        Some((hint, step)) => declared::set_step(shared, SetStep { hint, step, state: step_state }).await,
        None => Ok(()),
    }
}
