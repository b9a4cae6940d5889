//! Makes every kind of drain wait until its node may go.
//!
//! Drains pass over DaemonSet pods, and look for the others as soon as they have cordoned. So each node that data or etcd
//! depends on has a guard at all times: an idle pod that is never evicted, and that we delete when its node may go. The
//! webhook gives the reason, and a disruption budget holds the guard while no operator answers.

mod verdict;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_proto::admin::ClusterStatus;
use k8s_openapi::api::core::v1::{Pod, PodTemplate};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{Patch, PostParams};
use kube::{Api, Client, Resource, ResourceExt};
use parking_lot::Mutex;
use serde_json::json;

use self::verdict::{Facts, Guard};
use super::watch::{Cluster, delete};
use super::{etcd, names, nodes};

/// On the guards whose budget lets one go.
const IDLE_LABEL: &str = "drover.dev/idle";
const KARPENTER_LABEL: &str = "karpenter.sh/nodepool";
const MAX_NODE_IN_NAME: usize = 200;
/// The budgets are written this often even if nothing changes, in case someone has deleted them.
const BUDGET_REFRESH: Duration = Duration::from_secs(10);
/// So that the first round on a large cluster does not hold up the rest of the operator's work.
const CREATIONS_PER_ROUND: usize = 64;

fn guard_name(node: &str) -> String {
    if node.len() <= MAX_NODE_IN_NAME {
        return format!("{}-{node}", names::DRAIN_GUARD);
    }
    let mut hasher = DefaultHasher::new();
    node.hash(&mut hasher);
    format!("{}-{:016x}", names::DRAIN_GUARD, hasher.finish())
}

/// Why each guard must stay, by its name.
#[derive(Clone, Default)]
pub struct Reasons(Arc<Mutex<HashMap<String, String>>>);

impl Reasons {
    pub fn of(&self, guard: &str) -> String {
        let known = self.0.lock().get(guard).cloned();
        known.unwrap_or_else(|| "Drover is checking that other nodes hold all of this node's data".into())
    }
}

#[derive(Default)]
pub struct Guards {
    pub reasons: Reasons,
    /// The numbers of guards that the two budgets were last written for.
    written: Option<([usize; 2], Instant)>,
}

fn is_idle(pod: &Pod) -> bool {
    pod.labels().contains_key(IDLE_LABEL)
}

impl Guards {
    pub async fn reconcile(
        &mut self,
        client: &Client,
        cluster: &Cluster,
        status: &ClusterStatus,
        members: &[etcd::Member],
    ) -> anyhow::Result<()> {
        // The chart leaves the template out to turn guards off.
        let templates = Api::<PodTemplate>::default_namespaced(client.clone());
        let Some(owner) = templates.get_opt(names::DRAIN_GUARD).await? else { return Ok(()) };
        let pods =
            cluster.own_pods.state_filter(|pod| pod.owner_references().iter().any(|it| it.name == names::DRAIN_GUARD));
        let mut pods: HashMap<_, _> = pods.into_iter().map(|pod| (pod.name_any(), pod)).collect();
        let statuses: HashMap<_, _> = status.nodes.iter().map(|node| (node.name.as_str(), node)).collect();
        let mut wanted = Vec::new();
        for node in cluster.nodes.state() {
            let (node_name, name) = (node.name_any(), guard_name(&node.name_any()));
            let facts = Facts {
                name: &node_name,
                outlook: nodes::outlook(&node),
                status: statuses.get(node_name.as_str()).copied(),
                // With no volume, the catalog has nothing to lose.
                members: if members.len() == 1 && status.volumes.is_empty() { &[] } else { members },
                has_guard: pods.contains_key(&name),
                is_karpenters: node.labels().contains_key(KARPENTER_LABEL),
            };
            wanted.extend(facts.guard().map(|guard| (pods.remove(&name), draft(&owner, &name, &facts, &guard), guard)));
        }
        *self.reasons.0.lock() = wanted.iter().map(|(_, pod, guard)| (pod.name_any(), guard.reason.clone())).collect();

        // A budget grows before its pods do, and shrinks after them.
        let count = |idle: bool| {
            let kept =
                wanted.iter().filter(|(had, _, it)| it.idle == idle || had.as_deref().map(is_idle) == Some(idle));
            kept.count() + pods.values().filter(|pod| is_idle(pod) == idle).count()
        };
        self.write_budgets(client, &owner, [false, true].map(count)).await?;
        let api = Api::<Pod>::default_namespaced(client.clone());
        for pod in pods.values() {
            delete(api.clone(), &**pod, Some(0)).await?;
        }
        wanted.sort_by_key(|(_, _, guard)| !guard.urgent);
        let (mut outcome, mut created, mut may_renew) = (Ok(()), 0, wanted.iter().all(|(had, ..)| had.is_some()));
        for (had, draft, guard) in wanted {
            let image = |pod: &Pod| pod.spec.as_ref().and_then(|spec| spec.containers.first()?.image.clone());
            // A pod that has ended is evicted without regard to its budget.
            let has_ended =
                |pod: &Pod| pod.status.iter().any(|it| matches!(it.phase.as_deref(), Some("Failed" | "Succeeded")));
            outcome = outcome.and(match had.as_deref() {
                None if created < CREATIONS_PER_ROUND => {
                    created += 1;
                    create(&api, &draft).await
                }
                Some(pod)
                    if has_ended(pod)
                        || (image(pod) != image(&draft) && !guard.urgent && std::mem::take(&mut may_renew)) =>
                {
                    delete(api.clone(), pod, Some(0)).await.and(create(&api, &draft).await)
                }
                Some(pod) if is_idle(pod) != guard.idle => {
                    let label = json!({"metadata": {"labels": {IDLE_LABEL: guard.idle.then_some("true")}}});
                    api.patch(&pod.name_any(), &names::as_operator(), &Patch::Merge(label)).await.map(drop)
                }
                _ => Ok(()),
            });
        }
        Ok(outcome?)
    }

    /// Each asks for just the pods that there are, as monitoring takes a budget that asks for more to be in trouble.
    async fn write_budgets(&mut self, client: &Client, owner: &PodTemplate, counts: [usize; 2]) -> kube::Result<()> {
        if self.written.is_some_and(|(known, at)| known == counts && at.elapsed() < BUDGET_REFRESH) {
            return Ok(());
        }
        let [held, idle] = counts;
        for (suffix, operator, least) in [("", "DoesNotExist", held), ("-idle", "Exists", idle.saturating_sub(1))] {
            let name = format!("{}{suffix}", names::DRAIN_GUARD);
            let mut metadata = names::metadata(&name);
            metadata.owner_references = Some(owner.owner_ref(&()).into_iter().collect());
            let selector = json!({
                "matchLabels": {names::NAME_LABEL: "drover", "app.kubernetes.io/component": "drain-guard"},
                "matchExpressions": [{"key": IDLE_LABEL, "operator": operator}],
            });
            let spec = json!({"minAvailable": least, "selector": selector});
            let budget =
                json!({"apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": metadata, "spec": spec});
            let budgets = Api::<PodDisruptionBudget>::default_namespaced(client.clone());
            budgets.patch(&name, &names::as_operator().force(), &Patch::Apply(budget)).await?;
        }
        self.written = Some((counts, Instant::now()));
        Ok(())
    }
}

fn draft(owner: &PodTemplate, name: &str, node: &Facts, guard: &Guard) -> Pod {
    let template = owner.template.clone().unwrap_or_default();
    let mut pod = Pod { metadata: template.metadata.unwrap_or_default(), spec: template.spec, status: None };
    pod.metadata.name = Some(name.into());
    pod.owner_references_mut().extend(owner.controller_owner_ref(&()));
    pod.labels_mut().extend(guard.idle.then(|| (IDLE_LABEL.into(), "true".into())));
    let spec = pod.spec.get_or_insert_default();
    spec.node_name = Some(node.name.into());
    // Karpenter takes no node for empty that has a critical pod.
    if node.is_karpenters {
        spec.priority_class_name = Some(names::DRAIN_GUARD.into());
    }
    pod
}

async fn create(api: &Api<Pod>, guard: &Pod) -> kube::Result<()> {
    match api.create(&PostParams::default(), guard).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
        created => created.map(drop),
    }
}
