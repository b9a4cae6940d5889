//! Turning the paths that lineage names into blocks, for the planner and for scheduling pods.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::Catalog;
use drover_model::{BlockId, DataPath, Kind, Lineage, StepState, VolumeId};
use drover_planner::PendingOutput;
use drover_policy::ldm::{Graph, Need, components};
use drover_proto::control::Output;
use rustc_hash::FxHashMap;
use tokio::time::{sleep, timeout};

use super::{NodeScore, REST_FACTOR, Shared};

/// How often paths are looked at for new files.
const INTERVAL: Duration = Duration::from_secs(2);
/// The most files and extents that are looked at under one path: for tiering, and while a pod waits.
const TIERING_EFFORT: usize = 4 << 20;
const SCHEDULING_EFFORT: usize = 100_000;

pub fn problems(catalog: &Catalog, lineage: &Lineage) -> Vec<String> {
    let cycle = Graph::new(lineage)
        .cycle()
        .map(|names| format!("spec.steps: these form a cycle: {} -> {}", names.join(" -> "), names[0]));
    let paths = lineage.steps.iter().flat_map(|step| step.reads.iter().chain(&step.writes));
    let unknown: BTreeSet<_> =
        paths.map(|path| &path.volume).filter(|volume| catalog.volume(volume).is_none()).collect();
    cycle
        .into_iter()
        .chain(unknown.into_iter().map(|volume| format!("spec.steps: there is no volume {volume:?}")))
        .collect()
}

/// The blocks under a path, with the bytes that it has in each. A path that does not exist has none.
fn blocks_under(catalog: &Catalog, path: &DataPath, mut effort: usize) -> FxHashMap<BlockId, u64> {
    let mut blocks = FxHashMap::default();
    let Some(tree) = catalog.volume(&path.volume).and_then(|volume| catalog.tree(volume.id)) else { return blocks };
    for file in tree.resolve(path.path.as_bytes()).into_iter().flat_map(|top| tree.walk(top)) {
        for extent in tree.extents(file.ino, 0).take(if file.ino.kind() == Kind::File { effort } else { 0 }) {
            *blocks.entry(extent.span.block).or_default() += u64::from(extent.span.len);
            effort -= 1;
        }
        let Some(left) = effort.checked_sub(1) else { break };
        effort = left;
    }
    blocks
}

pub fn input_blocks(shared: &Shared, paths: &[DataPath]) -> Vec<(BlockId, u64)> {
    let effort = SCHEDULING_EFFORT / paths.len().max(1);
    paths.iter().flat_map(|path| blocks_under(&shared.catalog, path, effort)).collect()
}

pub fn node_scores(shared: &Shared, paths: &[DataPath]) -> Vec<NodeScore> {
    let blocks = input_blocks(shared, paths);
    shared.current().planner.node_scores(blocks.into_iter())
}

fn resolve(catalog: &Catalog, all: &[Lineage]) -> (FxHashMap<BlockId, Need>, BTreeMap<VolumeId, Vec<PendingOutput>>) {
    let (mut needs, mut outputs) = (FxHashMap::<_, Need>::default(), BTreeMap::<_, Vec<_>>::new());
    let mut found = BTreeMap::new();
    for lineage in all {
        let graph = Graph::new(lineage);
        for (at, step) in lineage.steps.iter().enumerate() {
            let need = graph.need_of(at);
            for (paths, need) in [(&step.reads, need), (&step.writes, Need::default())] {
                // A step counts once for a block, however many of its paths lead there.
                let mut blocks = BTreeSet::new();
                for path in paths {
                    let under = || blocks_under(catalog, path, TIERING_EFFORT).into_keys().collect::<Vec<_>>();
                    blocks.extend(found.entry((&path.volume, &path.path)).or_insert_with(under).iter().copied());
                }
                for block in blocks {
                    let known = needs.entry(block).or_default();
                    *known = known.and(need);
                }
            }
            for path in step.writes.iter().filter(|_| step.state != StepState::Done) {
                let Some(volume) = catalog.volume(&path.volume) else { continue };
                let output =
                    Output { names: components(path).map(Into::into).collect(), readers: graph.need_at(path).readers };
                outputs.entry(volume.id).or_default().push(PendingOutput { output, imminent: need.distance == 0 });
            }
        }
    }
    (needs, outputs)
}

pub async fn follow(shared: Arc<Shared>) {
    loop {
        let refresh = |shared: &Shared| {
            let all: Vec<_> = shared
                .state
                .lock()
                .planner
                .config()
                .iter()
                .flat_map(|config| config.lineage.values())
                .cloned()
                .collect();
            let began = Instant::now();
            let ((needs, outputs), took) = (resolve(&shared.catalog, &all), began.elapsed());
            shared.current().planner.set_lineage(needs, outputs);
            took
        };
        sleep(shared.blocking(refresh).await * REST_FACTOR).await;
        _ = timeout(INTERVAL, shared.lineage_changed.notified()).await;
    }
}
