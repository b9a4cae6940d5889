//! Decides what a new pod will read, and how to tell the scheduler where that is. No I/O.

use std::collections::BTreeMap;
use std::path::Path;

use drover_crds::{ClaimPath, READS_ANNOTATION};
use k8s_openapi::api::batch::v1::Job;
use kube::ResourceExt;
use kube::api::ObjectMeta;
use kube::runtime::reflector::ObjectRef;
use serde_json::{Value, json};

use super::lineage::declared;
use super::watch::Cluster;
use crate::NodeScore;

const MAX_INPUTS: usize = 128;

pub fn owning_job(namespace: &str, pod: &ObjectMeta) -> Option<ObjectRef<Job>> {
    let owner =
        pod.owner_references.iter().flatten().find(|owner| owner.kind == "Job" && owner.api_version == "batch/v1")?;
    Some(ObjectRef::new(&owner.name).within(namespace))
}

/// Whether the pod belongs to a Job that we have not seen yet.
pub fn awaits_job(cluster: &Cluster, namespace: &str, pod: &ObjectMeta) -> bool {
    owning_job(namespace, pod).is_some_and(|job| cluster.jobs.get(&job).is_none())
}

/// From the pod's annotation, its Job's, and the steps of hints that select it.
pub fn inputs(cluster: &Cluster, namespace: &str, pod: &ObjectMeta) -> Vec<ClaimPath> {
    let job = owning_job(namespace, pod).and_then(|job| cluster.jobs.get(&job));
    let annotated = [Some(pod), job.as_ref().map(|job| &job.metadata)].into_iter().flatten();
    let mut inputs: Vec<_> =
        annotated.flat_map(|object| declared(object, READS_ANNOTATION).unwrap_or_default()).collect();

    let unlabelled = BTreeMap::new();
    let labels = pod.labels.as_ref().unwrap_or(&unlabelled);
    for hint in cluster.hints.state_filter(|hint| hint.namespace().as_deref() == Some(namespace)) {
        let steps = hint.spec.steps.iter().filter(|step| step.pod_selector.as_ref().is_some_and(|s| s.matches(labels)));
        inputs.extend(steps.flat_map(|step| step.reads.clone()));
    }
    inputs.sort_by(|a, b| (&a.claim, &a.path).cmp(&(&b.claim, &b.path)));
    inputs.dedup();
    inputs.truncate(MAX_INPUTS);
    inputs
}

/// Takes out of `inputs` the trees of which the pod's own annotation names a part. Its owner's pods share those.
pub fn take_shared(inputs: &mut Vec<ClaimPath>, pod: &ObjectMeta) -> Vec<ClaimPath> {
    let own = declared(pod, READS_ANNOTATION).unwrap_or_default();
    let holds =
        |tree: &ClaimPath, part: &ClaimPath| tree.claim == part.claim && Path::new(&part.path).starts_with(&tree.path);
    let is_shared =
        |tree: &mut ClaimPath| own.iter().any(|part| holds(tree, part)) && !own.iter().any(|whole| holds(whole, tree));
    inputs.extract_if(.., is_shared).collect()
}

/// The pods of one run of a job have the same.
pub fn owner(namespace: &str, pod: &ObjectMeta) -> String {
    pod.owner_references.iter().flatten().next().map_or(namespace, |owner| &owner.uid).to_owned()
}

/// A JSON patch that adds a preference for each node, after those that the pod has.
pub fn patch(spec: &Value, scores: &[NodeScore]) -> Value {
    const PREFERRED: &str = "preferredDuringSchedulingIgnoredDuringExecution";
    let mut affinity = Some(spec["affinity"].clone()).filter(Value::is_object).unwrap_or(json!({}));
    let own = affinity["nodeAffinity"][PREFERRED].as_array().cloned().unwrap_or_default();
    let ours = scores.iter().map(|score| {
        let node = json!({"key": "metadata.name", "operator": "In", "values": [score.node]});
        json!({"weight": score.weight, "preference": {"matchFields": [node]}})
    });
    affinity["nodeAffinity"][PREFERRED] = own.into_iter().chain(ours).collect();
    json!([{"op": "add", "path": "/spec/affinity", "value": affinity}])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_that_names_its_part_of_a_steps_input_is_steered_by_that_part() {
        let paths = |list| ClaimPath::parse_list(list).unwrap();
        let annotations = Some([(READS_ANNOTATION.to_owned(), "data:/raw/7,data:/model".to_owned())].into());
        let mut inputs = paths("data:/model,data:/ra,data:/raw,data:/raw/7,other:/raw");
        assert_eq!(take_shared(&mut inputs, &ObjectMeta { annotations, ..ObjectMeta::default() }), paths("data:/raw"));
        assert_eq!(inputs, paths("data:/model,data:/ra,data:/raw/7,other:/raw"));
    }
}
