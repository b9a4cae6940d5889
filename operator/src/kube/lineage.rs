//! Follows pipelines: which steps there are, how far each has come, and which volumes their claims are.
//!
//! A claim is looked up only in the namespace of whatever names it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use drover_crds::{ClaimPath, HintStepStatus, LineageHint, READS_ANNOTATION, WRITES_ANNOTATION};
use drover_model::{DataPath, Lineage, Step, StepState};
use drover_proto::admin::ClusterStatus;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::ObjectMeta;

use super::watch::Cluster;

/// Of the annotated pods and Jobs of one namespace, the newest so many count.
const MAX_ANNOTATED_STEPS: usize = 1024;

pub struct Pipelines {
    /// By namespace and claim.
    volumes: HashMap<(String, String), String>,
    pods: HashMap<String, Vec<Arc<Pod>>>,
    jobs: Vec<Arc<Job>>,
}

pub struct Followed {
    /// Over volumes, without the paths of unknown claims.
    pub lineage: Lineage,
    pub steps: Vec<HintStepStatus>,
    pub unknown_claims: BTreeSet<String>,
}

/// What the annotation `key` of an object declares.
pub fn declared(metadata: &ObjectMeta, key: &str) -> Result<Vec<ClaimPath>, String> {
    let text = metadata.annotations.as_ref().and_then(|annotations| annotations.get(key));
    ClaimPath::parse_list(text.map_or("", String::as_str))
        .map_err(|cause| format!("the annotation {key} is ignored: {cause}"))
}

pub fn is_annotated(metadata: &ObjectMeta) -> bool {
    metadata.annotations.iter().any(|all| all.contains_key(READS_ANNOTATION) || all.contains_key(WRITES_ANNOTATION))
}

impl Pipelines {
    /// Absent until the pods have been listed.
    pub fn observe(cluster: &Cluster, status: &ClusterStatus) -> Option<Self> {
        let mut pods: HashMap<String, Vec<Arc<Pod>>> = HashMap::new();
        for pod in cluster.steps.state()? {
            pods.entry(pod.namespace().unwrap_or_default()).or_default().push(pod);
        }
        let volumes = cluster.bindings(status).into_iter().map(|(claim, bound)| (claim, bound.volume.name.clone()));
        Some(Self {
            volumes: volumes.collect(),
            pods,
            jobs: cluster.jobs.state_filter(|job| is_annotated(&job.metadata)),
        })
    }

    fn pods_in(&self, namespace: &str) -> impl Iterator<Item = &Pod> {
        self.pods.get(namespace).into_iter().flatten().map(|pod| &**pod)
    }

    fn on_volume(&self, namespace: &str, path: &DataPath) -> Option<DataPath> {
        let volume = self.volumes.get(&(namespace.to_owned(), path.volume.clone()))?;
        Some(DataPath { volume: volume.clone(), path: path.path.clone() })
    }

    /// `declared` is the hint's own conversion, which names claims.
    pub fn follow(&self, hint: &LineageHint, declared: &Lineage) -> Followed {
        let namespace = hint.namespace().unwrap_or_default();
        let recorded = hint.status.as_ref().map_or(&[][..], |status| &status.steps);
        let mut steps: Vec<HintStepStatus> = (hint.spec.steps.iter())
            .map(|step| {
                let selected = |pod: &&Pod| step.pod_selector.as_ref().is_some_and(|s| s.matches(pod.labels()));
                let pods: Vec<&Pod> = self.pods_in(&namespace).filter(selected).collect();
                progress(&step.name, &pods, recorded.iter().find(|status| status.name == step.name))
            })
            .collect();
        rewind(&mut steps, declared);

        let mut unknown_claims = BTreeSet::new();
        let mut resolve = |paths: &[DataPath]| -> Vec<DataPath> {
            let known = |path: &DataPath| {
                let found = self.on_volume(&namespace, path);
                unknown_claims.extend(found.is_none().then(|| path.volume.clone()));
                found
            };
            paths.iter().filter_map(known).collect()
        };
        let resolved = declared.steps.iter().zip(&steps).map(|(step, status)| Step {
            name: step.name.clone(),
            state: status.state,
            reads: resolve(&step.reads),
            writes: resolve(&step.writes),
            node_selector: step.node_selector.clone(),
        });
        Followed { lineage: Lineage { steps: resolved.collect() }, steps, unknown_claims }
    }

    /// One lineage for each namespace, with a step for each annotated Job, and for each annotated pod outside them.
    pub fn annotated(&self) -> BTreeMap<String, Lineage> {
        let mut found: BTreeMap<String, Vec<(&ObjectMeta, String, StepState)>> = BTreeMap::new();
        let mut jobs: HashMap<&str, (&Job, bool)> =
            self.jobs.iter().filter_map(|job| Some((job.metadata.uid.as_deref()?, (&**job, false)))).collect();
        for (namespace, pods) in &self.pods {
            for pod in pods {
                let state = pod_state(pod);
                match pod.owner_references().first().and_then(|owner| jobs.get_mut(owner.uid.as_str())) {
                    Some((_, running)) => *running |= state == StepState::Running,
                    None if is_annotated(&pod.metadata) => {
                        found.entry(namespace.clone()).or_default().push((
                            &pod.metadata,
                            format!("pod/{}", pod.name_any()),
                            state,
                        ));
                    }
                    None => {}
                }
            }
        }
        for (job, running) in jobs.into_values() {
            let step = (&job.metadata, format!("job/{}", job.name_any()), job_state(job, running));
            found.entry(job.namespace().unwrap_or_default()).or_default().push(step);
        }
        let lineage = |(namespace, mut steps): (String, Vec<(&ObjectMeta, String, StepState)>)| {
            steps.sort_by_key(|(metadata, name, _)| (Reverse(metadata.creation_timestamp.clone()), name.clone()));
            let paths = |metadata: &ObjectMeta, key: &str| -> Vec<DataPath> {
                let paths = declared(metadata, key).unwrap_or_default();
                paths.iter().filter_map(|path| self.on_volume(&namespace, &path.to_model())).collect()
            };
            let steps = steps.into_iter().take(MAX_ANNOTATED_STEPS).map(|(metadata, name, state)| Step {
                name,
                state,
                reads: paths(metadata, READS_ANNOTATION),
                writes: paths(metadata, WRITES_ANNOTATION),
                node_selector: None,
            });
            // No hint can have this name.
            (format!("{namespace}/(annotations)"), Lineage { steps: steps.collect() })
        };
        found.into_iter().map(lineage).collect()
    }
}

pub fn pod_state(pod: &Pod) -> StepState {
    match pod.status.as_ref().and_then(|status| status.phase.as_deref()) {
        Some("Running") => StepState::Running,
        Some("Succeeded") => StepState::Done,
        Some("Failed") => StepState::Failed,
        _ => StepState::Pending,
    }
}

fn job_state(job: &Job, running: bool) -> StepState {
    let conditions = job.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let ended =
        conditions.filter(|condition| condition.status == "True").find_map(|condition| match &*condition.type_ {
            "Complete" => Some(StepState::Done),
            "Failed" => Some(StepState::Failed),
            _ => None,
        });
    ended.unwrap_or(if running { StepState::Running } else { StepState::Pending })
}

/// A step runs while any of its pods does, and ends as its newest pod did. With no pods it keeps the end it had.
fn progress(name: &str, pods: &[&Pod], recorded: Option<&HintStepStatus>) -> HintStepStatus {
    let Some(newest) = pods.iter().max_by_key(|pod| (pod.creation_timestamp(), pod_state(pod) == StepState::Done))
    else {
        let fresh =
            HintStepStatus { name: name.into(), state: StepState::Pending, started: None, finished: None, input: None };
        return recorded.filter(|status| status.state != StepState::Running).cloned().unwrap_or(fresh);
    };
    let live =
        [StepState::Running, StepState::Pending].into_iter().find(|&s| pods.iter().any(|pod| pod_state(pod) == s));
    let containers = pods.iter().filter_map(|pod| pod.status.as_ref()?.container_statuses.as_ref()).flatten();
    let ends = containers.filter_map(|container| container.state.as_ref()?.terminated.as_ref()?.finished_at.clone());
    HintStepStatus {
        name: name.into(),
        state: live.unwrap_or(pod_state(newest)),
        started: newest.creation_timestamp(),
        finished: ends.chain(newest.creation_timestamp()).max().filter(|_| live.is_none()),
        input: None,
    }
}

/// When a step runs again, those that read its output are to come again too.
fn rewind(steps: &mut [HintStepStatus], declared: &Lineage) {
    let overlap = |a: &DataPath, b: &DataPath| {
        a.volume == b.volume && (Path::new(&a.path).starts_with(&b.path) || Path::new(&b.path).starts_with(&a.path))
    };
    for (index, reader) in declared.steps.iter().enumerate() {
        let Some(finished) = steps[index].finished.clone() else { continue };
        let feeds =
            |writer: &Step| writer.writes.iter().any(|out| reader.reads.iter().any(|input| overlap(out, input)));
        let later = |status: &HintStepStatus| status.started.as_ref().is_some_and(|started| *started > finished);
        if declared.steps.iter().zip(&*steps).any(|(writer, status)| later(status) && feeds(writer)) {
            steps[index].state = StepState::Pending;
        }
    }
}

#[cfg(test)]
mod tests {
    use StepState::*;
    use serde_json::{from_value, json};

    use super::*;

    fn pod(namespace: &str, step: &str, phase: &str, minute: u32) -> Pod {
        let metadata = json!({
            "namespace": namespace, "name": format!("{step}-{minute}"), "labels": {"step": step},
            "creationTimestamp": format!("2026-01-01T00:{minute:02}:00Z"),
        });
        from_value(json!({"metadata": metadata, "status": {"phase": phase}})).unwrap()
    }

    fn pipelines(pods: Vec<Pod>) -> Pipelines {
        let volumes = [("ours", "data", "volume-1"), ("theirs", "secret", "volume-2")];
        let volumes =
            volumes.map(|(namespace, claim, volume)| ((namespace.into(), claim.into()), volume.into())).into();
        let mut pipelines = Pipelines { volumes, pods: HashMap::new(), jobs: Vec::new() };
        for pod in pods {
            pipelines.pods.entry(pod.namespace().unwrap()).or_default().push(Arc::new(pod));
        }
        pipelines
    }

    fn hint() -> LineageHint {
        let step = |name: &str, verb: &str| {
            let paths = json!([{"claim": "data", "path": "/raw/"}, {"claim": "secret"}]);
            json!({"name": name, "podSelector": {"matchLabels": {"step": name}}, verb: paths})
        };
        let mut hint = LineageHint::new(
            "nightly",
            from_value(json!({"steps": [step("make", "writes"), step("sort", "reads")]})).unwrap(),
        );
        hint.metadata.namespace = Some("ours".into());
        hint
    }

    fn follow(hint: &LineageHint, pods: Vec<Pod>) -> Followed {
        pipelines(pods).follow(hint, &hint.to_model().unwrap())
    }

    fn states(hint: &LineageHint, pods: &[(&str, &str, u32)]) -> Vec<StepState> {
        let pods = pods.iter().map(|&(step, phase, minute)| pod("ours", step, phase, minute)).collect();
        follow(hint, pods).lineage.steps.iter().map(|step| step.state).collect()
    }

    #[test]
    fn steps_follow_their_pods_through_a_retry_and_a_second_run() {
        let hint = hint();
        assert_eq!(states(&hint, &[]), [Pending, Pending]);
        assert_eq!(states(&hint, &[("make", "Failed", 1)]), [Failed, Pending]);
        assert_eq!(states(&hint, &[("make", "Failed", 1), ("make", "Running", 2)]), [Running, Pending]);
        let run = [("make", "Failed", 1), ("make", "Succeeded", 2), ("sort", "Succeeded", 3)];
        assert_eq!(states(&hint, &run), [Done, Done]);
        assert_eq!(states(&hint, &[&run[..], &[("make", "Running", 9)]].concat()), [Running, Pending]);
    }

    #[test]
    fn a_finished_step_stays_finished_when_its_pods_are_collected() {
        let mut hint = hint();
        hint.status.get_or_insert_default().steps = follow(&hint, vec![pod("ours", "make", "Succeeded", 1)]).steps;
        assert_eq!(states(&hint, &[]), [Done, Pending]);
    }

    #[test]
    fn a_hint_reaches_only_the_claims_and_pods_of_its_namespace() {
        let followed = follow(&hint(), vec![pod("theirs", "make", "Running", 1)]);
        assert_eq!(followed.unknown_claims, ["secret".to_owned()].into());
        assert_eq!(followed.lineage.steps[0].writes, [DataPath { volume: "volume-1".into(), path: "/raw".into() }]);
        assert_eq!(followed.lineage.steps[0].state, Pending);
    }

    #[test]
    fn an_annotated_pod_is_a_step_over_its_own_namespace() {
        let mut reader = pod("ours", "train", "Running", 1);
        reader.annotations_mut().insert(READS_ANNOTATION.into(), "data:/a:b, secret:/".into());
        let found = pipelines(vec![reader, pod("ours", "other", "Running", 1)]).annotated();
        let reads = vec![DataPath { volume: "volume-1".into(), path: "/a:b".into() }];
        let step = Step { name: "pod/train-1".into(), state: Running, reads, ..Step::default() };
        assert_eq!(found.into_values().collect::<Vec<_>>(), [Lineage { steps: vec![step] }]);
    }
}
