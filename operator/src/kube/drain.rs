//! Makes `kubectl drain` wait while a node holds the only copy of something.
//!
//! A drain passes over DaemonSet pods, so such a node gets a guard: an idle pod that cannot be evicted. The webhook
//! gives the reason, and the chart's disruption budget holds the guard while no operator answers.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use drover_proto::admin::ClusterStatus;
use k8s_openapi::api::core::v1::{Pod, PodTemplate};
use kube::api::{DeleteParams, PostParams};
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Client, Resource, ResourceExt};

use super::names;
use super::watch::Cluster;

/// With one synchronous copy, a node is the only holder of its newest blocks again and again.
const LINGER: Duration = Duration::from_secs(60);
/// The holders of a new block report it one after the other, so for a moment the first seems to be the only one.
const MOMENT: Duration = Duration::from_secs(3);
const MAX_NODE_IN_NAME: usize = 200;

fn guard_name(node: &str) -> String {
    if node.len() <= MAX_NODE_IN_NAME {
        return format!("{}-{node}", names::DRAIN_GUARD);
    }
    let mut hasher = DefaultHasher::new();
    node.hash(&mut hasher);
    format!("{}-{:016x}", names::DRAIN_GUARD, hasher.finish())
}

/// Why the pod named `guard` must stay.
pub fn refusal(guard: &str, status: &ClusterStatus) -> String {
    match status.nodes.iter().find(|node| node.sole_copies > 0 && guard_name(node.name.as_str()) == guard) {
        Some(node) => format!(
            "{0} holds the only copy of {1} blocks that can be read now. Wait for replication, bring back the nodes \
             that are down, or move the data with: kubectl drover node drain {0}",
            node.name, node.sole_copies
        ),
        None => "Drover is checking that other nodes hold all of this node's data".into(),
    }
}

pub struct Guards {
    /// By node.
    last_needed: HashMap<String, Instant>,
    needed_since: HashMap<String, Instant>,
    started: Instant,
}

impl Default for Guards {
    fn default() -> Self {
        Self { last_needed: HashMap::new(), needed_since: HashMap::new(), started: Instant::now() }
    }
}

impl Guards {
    pub async fn reconcile(
        &mut self,
        client: &Client,
        cluster: &Cluster,
        status: &ClusterStatus,
    ) -> anyhow::Result<()> {
        let (pods, namespace) = (Api::<Pod>::default_namespaced(client.clone()), client.default_namespace());
        // A new leader counts copies as agents report them, and must not act on a count that is half made.
        let settled = status.nodes.iter().all(|node| node.up) && self.started.elapsed() > LINGER / 6
            || self.started.elapsed() > LINGER / 2;
        if !settled {
            return Ok(());
        }
        let mut stale: HashMap<String, _> = (cluster.pods.state().into_iter())
            .filter(|pod| pod.metadata.namespace.as_deref() == Some(namespace))
            .filter(|pod| pod.owner_references().iter().any(|owner| owner.name == names::DRAIN_GUARD))
            .map(|pod| (pod.name_any(), pod))
            .collect();
        self.last_needed.retain(|_, at| at.elapsed() < LINGER);
        self.needed_since.retain(|name, _| status.nodes.iter().any(|n| n.name.as_str() == name && n.sole_copies > 0));
        for node in &status.nodes {
            let name = node.name.as_str();
            let Some(known) = cluster.nodes.get(&ObjectRef::new(name)) else { continue };
            let cordoned = known.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
            let mut due = false;
            if node.sole_copies > 0 {
                due = cordoned || self.needed_since.entry(name.into()).or_insert_with(Instant::now).elapsed() > MOMENT;
                self.last_needed.insert(name.into(), Instant::now());
            } else if cordoned || !self.last_needed.contains_key(name) {
                continue;
            }
            // A pod that has ended is evicted without regard to its budget, so it is replaced.
            let ended =
                |pod: &Pod| pod.status.iter().any(|s| matches!(s.phase.as_deref(), Some("Failed" | "Succeeded")));
            match stale.get(&guard_name(name)) {
                Some(pod) if ended(pod) => {}
                Some(_) => drop(stale.remove(&guard_name(name))),
                None if due => create(client, name).await?,
                None => {}
            }
        }
        for (name, _) in stale.iter().filter(|(_, pod)| pod.metadata.deletion_timestamp.is_none()) {
            pods.delete(name, &DeleteParams::default().grace_period(0)).await?;
        }
        Ok(())
    }
}

async fn create(client: &Client, node: &str) -> anyhow::Result<()> {
    let templates = Api::<PodTemplate>::default_namespaced(client.clone());
    // The chart leaves the template out to turn guards off.
    let Some(owner) = templates.get_opt(names::DRAIN_GUARD).await? else { return Ok(()) };
    let template = owner.template.clone().unwrap_or_default();
    let mut pod = Pod { metadata: template.metadata.unwrap_or_default(), spec: template.spec, status: None };
    pod.metadata.name = Some(guard_name(node));
    pod.owner_references_mut().extend(owner.controller_owner_ref(&()));
    pod.spec.get_or_insert_default().node_name = Some(node.into());
    match Api::<Pod>::default_namespaced(client.clone()).create(&PostParams::default(), &pod).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
        created => Ok(created.map(|_| tracing::info!(node, "guarding a node that holds the only copy of some data"))?),
    }
}
