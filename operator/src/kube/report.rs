//! Writes each resource's status, with an Event when its state changes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use drover_crds::{Invalid, READS_ANNOTATION, WRITES_ANNOTATION};
use drover_proto::admin::ClusterStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, Patch};
use kube::core::object::HasStatus;
use kube::runtime::events::EventType;
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde_json::json;

use super::config::{Feed, key};
use super::events::Events;
use super::lineage::{self, Pipelines};
use super::names;
use super::status::{self, Verdict};
use super::watch::Cluster;
use crate::Leader;

/// Figures that move all the time, such as the space used, are written at most this often.
const FIGURES_PERIOD: Duration = Duration::from_secs(5);

struct Write {
    kind: ApiResource,
    object: DynamicObject,
    /// The state changed, or the spec did.
    event: Option<(EventType, &'static str, String)>,
}

#[derive(Default)]
pub struct Reporter {
    /// By object.
    written: HashMap<String, Instant>,
    pending: Vec<Write>,
}

/// What a resource says when its spec could not be converted, or else what `otherwise` makes of the conversion.
fn verdict_on<T, S: Default>(
    converted: Option<Result<&T, &Invalid>>,
    otherwise: impl FnOnce(&T) -> Option<(Verdict, S)>,
) -> Option<(Verdict, S)> {
    converted?.map_or_else(|invalid| Some((Verdict::invalid(invalid), S::default())), otherwise)
}

impl Reporter {
    /// Finds the statuses that are out of date.
    pub fn decide(&mut self, cluster: &Cluster, feed: &Feed, leader: &Leader, seen: &ClusterStatus) {
        self.pending.clear();
        self.written.retain(|_, at| at.elapsed() < FIGURES_PERIOD);
        for pool in cluster.pools.state() {
            self.consider(&*pool, verdict_on(feed.pools.of(&*pool), |_| status::pool(&pool.name_any(), seen)));
        }
        for policy in cluster.policies.state() {
            let name = policy.name_any();
            let decide = |model: &_| Some(status::policy(&name, model, leader.policy_problems(&name), seen));
            self.consider(&*policy, verdict_on(feed.policies.of(&*policy), decide));
        }
        for budget in cluster.budgets.state() {
            self.consider(
                &*budget,
                verdict_on(feed.budgets.of(&*budget), |_| status::budget(&budget.name_any(), seen)),
            );
        }
        let Some(pipelines) = Pipelines::observe(cluster, seen) else { return };
        for hint in cluster.hints.state() {
            let decide = |declared: &_| {
                let followed = pipelines.follow(&hint, declared);
                let cycles = leader.lineage_problems(&followed.lineage);
                Some(status::hint(&key(&*hint), followed, cycles, seen))
            };
            // A step's state is not a figure: it must be on record before its pods are collected.
            self.written.remove(&hint.uid().unwrap_or_default());
            self.consider(&*hint, verdict_on(feed.hints.of(&*hint), decide));
        }
    }

    fn consider<K>(&mut self, object: &K, decided: Option<(Verdict, K::Status)>)
    where
        K: Resource<DynamicType = ()> + HasStatus<Status: Serialize>,
    {
        let Some((verdict, status)) = decided else { return };
        let (before, mut status) = (json!(object.status()), json!(status));
        let generation = object.meta().generation.unwrap_or_default();
        let conditions: Vec<Condition> = serde_json::from_value(before["conditions"].clone()).unwrap_or_default();
        status["conditions"] = json!(verdict.conditions(generation, &conditions, Timestamp::now()));
        status["observedGeneration"] = generation.into();

        let turned = conditions.first().is_none_or(|ready| ready.reason != verdict.reason());
        let event = (turned || before["observedGeneration"] != generation).then(|| match verdict {
            Verdict::Healthy => (EventType::Normal, verdict.reason(), format!("generation {generation} is in effect")),
            _ => (EventType::Warning, verdict.reason(), verdict.message()),
        });
        let uid = object.uid().unwrap_or_default();
        if status == before || (event.is_none() && self.written.contains_key(&uid)) {
            return;
        }
        self.written.insert(uid, Instant::now());
        let kind = ApiResource::erase::<K>(&());
        let mut patch = DynamicObject::new("", &kind).data(json!({"status": status}));
        patch.metadata = object.meta().clone();
        self.pending.push(Write { kind, object: patch, event });
    }

    /// Writes what [`Self::decide`] found. One that fails does not hold up the rest.
    pub async fn write(&mut self, client: &Client, events: &Events) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for Write { kind, mut object, event } in self.pending.drain(..) {
            let api: Api<DynamicObject> = match object.namespace() {
                Some(namespace) => Api::namespaced_with(client.clone(), &namespace, &kind),
                None => Api::all_with(client.clone(), &kind),
            };
            // With the version, a write made from a stale picture is refused, and its Event is not published twice.
            object.data["metadata"] = json!({"resourceVersion": object.resource_version()});
            match api.patch_status(&object.name_any(), &names::as_operator(), &Patch::Merge(&object.data)).await {
                Ok(_) => {
                    if let Some((type_, reason, note)) = event {
                        events.publish(&object.object_ref(&kind), type_, reason, &note).await;
                    }
                }
                Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => {}
                Err(error) => outcome = Err(error.into()),
            }
        }
        outcome
    }
}

/// Pods and Jobs have no status of ours, so a malformed annotation is told in an Event.
pub async fn check_annotations(cluster: &Cluster, events: &mut Events) -> anyhow::Result<()> {
    let pods = cluster.steps.state().unwrap_or_default();
    let jobs = cluster.jobs.state_filter(|job| lineage::is_annotated(&job.metadata));
    let pods =
        pods.iter().filter(|pod| lineage::is_annotated(&pod.metadata)).map(|pod| (&pod.metadata, pod.object_ref(&())));
    let objects: Vec<_> = pods.chain(jobs.iter().map(|job| (&job.metadata, job.object_ref(&())))).collect();
    for (metadata, object) in objects {
        let fault =
            [READS_ANNOTATION, WRITES_ANNOTATION].into_iter().find_map(|key| lineage::declared(metadata, key).err());
        events.track(&object, "annotations", fault.as_deref().map(|note| ("InvalidAnnotation", note))).await;
    }
    Ok(())
}
