//! Follows the pods that can be steps of pipelines. A cluster may have a great many pods, so only the leader does, and
//! it keeps a few fields of those that are annotated or in a namespace with a LineageHint.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodStatus};
use kube::runtime::reflector;
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};

use super::watch::{Cluster, keep_our_annotations};
use super::{RETRY, lineage};

fn trim(mut pod: Pod) -> Pod {
    keep_our_annotations(&mut pod.metadata);
    let status = pod.status.unwrap_or_default();
    let ends = status.container_statuses.into_iter().flatten().filter_map(|container| container.state);
    let last = ends.filter(|it| it.terminated.is_some()).max_by_key(|it| it.terminated.as_ref()?.finished_at.clone());
    let container_statuses = last.map(|mut state| {
        state.terminated.iter_mut().for_each(|end| end.message = None);
        vec![ContainerStatus { state: Some(state), ..Default::default() }]
    });
    let status = PodStatus { phase: status.phase, container_statuses, ..Default::default() };
    (pod.metadata.managed_fields, pod.spec, pod.status) = (None, None, Some(status));
    pod
}

fn sift(event: Event<Pod>, hinted: &BTreeSet<String>) -> Option<Event<Pod>> {
    let matters =
        |pod: &Pod| lineage::is_annotated(&pod.metadata) || pod.namespace().is_some_and(|it| hinted.contains(&it));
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
