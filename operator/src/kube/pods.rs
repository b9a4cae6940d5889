//! Follows the pods that can be steps of pipelines. A cluster may have a great many pods, so only the leader does, and
//! it keeps a few fields of those that mount a claim, are annotated, or are in a namespace with a LineageHint.

use std::collections::BTreeSet;
use std::sync::Arc;

use drover_model::PodId;
use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::{
    ContainerStatus, PersistentVolumeClaim, PersistentVolumeClaimVolumeSource, Pod, PodSpec, PodStatus, Volume,
};
use kube::api::ObjectMeta;
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};

use super::watch::{Cluster, keep_our_annotations};
use super::{RETRY, affinity, lineage, steps};

fn claims(pod: &Pod) -> impl Iterator<Item = &PersistentVolumeClaimVolumeSource> {
    pod.spec.iter().flat_map(|spec| spec.volumes.iter().flatten()).flat_map(|volume| &volume.persistent_volume_claim)
}

/// A pod as the learner sees it. It may be one that has yet to be made.
pub fn describe(cluster: &Cluster, namespace: &str, pod: &ObjectMeta) -> drover_lineage::Pod {
    let job = affinity::owning_job(namespace, pod).and_then(|job| cluster.jobs.get(&job));
    let (step, rank) = steps::identify(namespace, pod, job.as_ref().map(|job| &job.metadata));
    let declared: Vec<_> = affinity::inputs(cluster, namespace, pod).iter().map(|it| it.to_model().joined()).collect();
    let declared = Some(declared).filter(|paths| !paths.is_empty());
    drover_lineage::Pod { step, rank, selector: steps::lasting_labels(pod), declared, ..Default::default() }
}

/// Whether a claim is bound to one of our volumes, or may yet be.
pub fn may_be_ours(cluster: &Cluster, namespace: &str, claim: &str) -> bool {
    let claim = cluster.claims.get(&ObjectRef::new(claim).within(namespace));
    let is_bound = |claim: &PersistentVolumeClaim| claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some());
    claim.is_some_and(|claim| !is_bound(&claim) || cluster.bound_to(&claim).is_some())
}

/// Those that mount our volumes. Absent until they have been listed.
pub fn users(cluster: &Cluster) -> Option<Vec<drover_lineage::Pod>> {
    let user = |pod: &Arc<Pod>| {
        let namespace = pod.metadata.namespace.as_ref()?;
        claims(pod).find(|claim| may_be_ours(cluster, namespace, &claim.claim_name))?;
        let (id, node) =
            (PodId::of_uid(pod.metadata.uid.as_ref()?)?, pod.spec.as_ref()?.node_name.as_deref().map(Into::into));
        Some(drover_lineage::Pod {
            id,
            node,
            state: lineage::pod_state(pod),
            ..describe(cluster, namespace, &pod.metadata)
        })
    };
    Some(cluster.steps.state()?.iter().filter_map(user).collect())
}

fn trim(mut pod: Pod) -> Pod {
    keep_our_annotations(&mut pod.metadata);
    let mounted = |claim: &PersistentVolumeClaimVolumeSource| Volume {
        persistent_volume_claim: Some(claim.clone()),
        ..Default::default()
    };
    let volumes = Some(claims(&pod).map(mounted).collect::<Vec<_>>()).filter(|volumes| !volumes.is_empty());
    let spec = pod.spec.filter(|_| volumes.is_some()).map(|spec| PodSpec {
        node_name: spec.node_name,
        volumes,
        ..Default::default()
    });
    let status = pod.status.unwrap_or_default();
    let ends = status.container_statuses.into_iter().flatten().filter_map(|container| container.state);
    let last = ends.filter(|it| it.terminated.is_some()).max_by_key(|it| it.terminated.as_ref()?.finished_at.clone());
    let container_statuses = last.map(|mut state| {
        state.terminated.iter_mut().for_each(|end| end.message = None);
        vec![ContainerStatus { state: Some(state), ..Default::default() }]
    });
    let status = PodStatus { phase: status.phase, container_statuses, ..Default::default() };
    (pod.metadata.managed_fields, pod.spec, pod.status) = (None, spec, Some(status));
    pod
}

fn sift(event: Event<Pod>, hinted: &BTreeSet<String>) -> Option<Event<Pod>> {
    let is_hinted = |pod: &Pod| pod.namespace().is_some_and(|it| hinted.contains(&it));
    let matters = |pod: &Pod| claims(pod).next().is_some() || lineage::is_annotated(&pod.metadata) || is_hinted(pod);
    match event {
        Event::Apply(pod) if matters(&pod) => Some(Event::Apply(trim(pod))),
        Event::Apply(pod) => Some(Event::Delete(pod)),
        Event::InitApply(pod) => matters(&pod).then(|| Event::InitApply(trim(pod))),
        other => Some(other),
    }
}

/// The pods are listed anew when a namespace gets its first hint.
pub async fn follow(client: &Client, cluster: &Cluster) -> std::convert::Infallible {
    let with_hints = || cluster.hints.state().iter().filter_map(|hint| hint.namespace()).collect::<BTreeSet<_>>();
    loop {
        let ((store, writer), hinted) = (reflector::store(), with_hints());
        let events = watcher(Api::<Pod>::all(client.clone()), watcher::Config::default()).default_backoff();
        let events = events.try_filter_map(|event| std::future::ready(Ok(sift(event, &hinted)))).reflect(writer);
        let mirror = events.for_each(|event| {
            if let Ok(Event::InitDone) = event {
                cluster.steps.set(store.clone());
            }
            cluster.note(event);
            std::future::ready(())
        });
        let outgrown = async {
            while with_hints().is_subset(&hinted) {
                tokio::time::sleep(RETRY / 4).await;
            }
        };
        tokio::select! {
            () = mirror => tokio::time::sleep(RETRY).await,
            () = outgrown => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn only_pods_that_can_be_steps_are_kept_and_of_those_only_what_a_step_needs() {
        let kept = |namespace: &str, key: &str| {
            let ended = |at: &str| json!({"name": "c", "image": "i", "state": {"terminated": {"finishedAt": at, "message": "m"}}});
            let pod = from_value(json!({
                "metadata": {"namespace": namespace, "annotations": {key: "data:/"}},
                "spec": {"containers": [{"name": "c"}]},
                "status": {"phase": "Succeeded", "containerStatuses": [ended("2026-01-02T00:00:00Z"), ended("2026-01-01T00:00:00Z")]},
            }));
            match sift(Event::InitApply(pod.unwrap()), &["hinted".to_owned()].into())? {
                Event::InitApply(pod) => Some(json!(pod).to_string()),
                _ => unreachable!(),
            }
        };
        assert!(kept("other", "note").is_none() && kept("other", drover_crds::READS_ANNOTATION).is_some());
        let text = kept("hinted", "note").unwrap();
        assert!(
            text.contains("2026-01-02")
                && ["spec", "2026-01-01", "note", "message"].iter().all(|it| !text.contains(it))
        );
    }
}
