//! Turning the paths that lineage names into blocks, for the planner and for scheduling pods.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::Catalog;
use drover_lineage::Bound;
use drover_model::{BlockId, DataPath, Kind, Lineage, NodeId, Step, StepState, VolumeId};
use drover_planner::{Destination, Destinations, PendingOutput};
use drover_policy::ldm::{Graph, Need, components, overlap};
use drover_proto::control::Output;
use rustc_hash::FxHashMap;
use tokio::time::{sleep, timeout};

use super::{NodeScore, REST_FACTOR, Shared};

/// How often paths are looked at for new files.
const INTERVAL: Duration = Duration::from_secs(2);
/// The most files and extents that are looked at under one path: for tiering, and while a pod waits.
const TIERING_EFFORT: usize = 4 << 20;
const SCHEDULING_EFFORT: usize = 100_000;
const MAX_OUTPUT_NODES: usize = 16;

type Needs = FxHashMap<BlockId, Need>;
type Outputs = BTreeMap<VolumeId, Vec<PendingOutput>>;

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

/// The same for several paths, with no more effort than a pod can wait for.
pub fn blocks_of(catalog: &Catalog, paths: &[DataPath]) -> FxHashMap<BlockId, u64> {
    let mut blocks = FxHashMap::default();
    let under = paths.iter().flat_map(|path| blocks_under(catalog, path, SCHEDULING_EFFORT / paths.len()));
    under.for_each(|(block, bytes)| *blocks.entry(block).or_default() += bytes);
    blocks
}

pub fn node_scores(shared: &Shared, paths: &[DataPath]) -> Vec<NodeScore> {
    let blocks = blocks_of(&shared.catalog, paths);
    shared.current().planner.node_scores(blocks.into_iter())
}

/// Each hint comes with the nodes that the `nodeSelector` of each of its steps names.
fn resolve(catalog: &Catalog, all: &[(Lineage, Vec<Vec<NodeId>>)]) -> (Needs, Outputs) {
    let (mut needs, mut outputs) = (FxHashMap::<_, Need>::default(), BTreeMap::<_, Vec<_>>::new());
    let mut found = BTreeMap::new();
    for (lineage, selected) in all {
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
                let reads_it =
                    |step: &Step| step.state != StepState::Done && step.reads.iter().any(|it| overlap(it, path));
                let nodes =
                    lineage.steps.iter().zip(selected).filter(|(step, _)| reads_it(step)).flat_map(|(_, nodes)| nodes);
                let (names, readers) = (components(path).map(Into::into).collect(), graph.need_at(path).readers);
                let output = Output { names, readers, nodes: nodes.take(MAX_OUTPUT_NODES).cloned().collect() };
                outputs.entry(volume.id).or_default().push(PendingOutput { output, imminent: need.distance == 0 });
            }
        }
    }
    (needs, outputs)
}

/// Adds what was learned or asked for to what hints say. Where both speak of a block, the hint stands.
fn add_learned(shared: &Shared, needs: &mut Needs, outputs: &mut Outputs) -> Destinations {
    let (mut learned, mut destinations) = (Needs::default(), Destinations::default());
    for Bound { blocks, nodes, reason, urgent, .. } in shared.ahead.errands.bound() {
        let (need, destination) =
            (Need { readers: 1, distance: (!urgent).into() }, Arc::new(Destination { nodes, reason }));
        for block in blocks {
            learned.entry(block).and_modify(|known| *known = known.and(need)).or_insert(need);
            destinations.entry(block).or_default().push(destination.clone());
        }
    }
    let outlook = &shared.ahead.published.lock().outlook;
    for (block, need) in learned.into_iter().chain(outlook.spent.iter().map(|&block| (block, Need::default()))) {
        needs.entry(block).or_insert(need);
    }
    for (&volume, all) in &outlook.outputs {
        let pending = all.iter().cloned().map(|(output, imminent)| PendingOutput { output, imminent });
        outputs.entry(volume).or_default().extend(pending);
    }
    destinations
}

pub async fn follow(shared: Arc<Shared>) {
    loop {
        let refresh = |shared: &Shared| {
            let all: Vec<_> = {
                let planner = &shared.state.lock().planner;
                let selected = |step: &Step| step.node_selector.iter().flat_map(|it| planner.nodes_with(it)).collect();
                let hints = planner.config().into_iter().flat_map(|config| config.lineage.values());
                hints.map(|hint| (hint.clone(), hint.steps.iter().map(selected).collect())).collect()
            };
            let began = Instant::now();
            let (mut needs, mut outputs) = resolve(&shared.catalog, &all);
            let (destinations, took) = (add_learned(shared, &mut needs, &mut outputs), began.elapsed());
            let planner = &mut shared.current().planner;
            planner.set_lineage(needs, outputs);
            planner.set_destinations(destinations);
            took
        };
        sleep(shared.blocking(refresh).await * REST_FACTOR).await;
        _ = timeout(INTERVAL, shared.lineage_changed.notified()).await;
    }
}
