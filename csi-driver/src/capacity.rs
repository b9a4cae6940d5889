//! Tells the scheduler how much each of our StorageClasses can hold.
//!
//! The provisioner sidecar would offer that room only on nodes with the label that our running driver sets. A node that
//! an autoscaler has yet to start has none, so no pod could make it start one.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_crds::CSI_DRIVER;
use drover_proto::admin::{ListPolicies, PolicyStatus};
use drover_proto::rpc;
use k8s_openapi::api::storage::v1::{CSIStorageCapacity, StorageClass};
use kube::api::{ListParams, Patch, PatchParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;

use crate::volumes::DEFAULT_POLICY;

const INTERVAL: Duration = Duration::from_secs(5);
const ROUND_TIMEOUT: Duration = Duration::from_secs(60);
const DRIVER_LABEL: &str = "csi.storage.k8s.io/drivername";
/// A figure is written again once it is off by this part of it.
const TOLERANCE: u64 = 100;

/// The trash goes only for a writer, and the scheduler starts none where it sees no room.
pub fn room_bytes(policies: &[PolicyStatus], name: &str) -> u64 {
    let policy = policies.iter().find(|policy| policy.name == name);
    policy.map_or(0, |policy| policy.available_bytes.saturating_add(policy.trash_bytes))
}

pub async fn publish(operator: rpc::Client, client: kube::Client, nodes: BTreeMap<String, String>) {
    loop {
        let outcome = tokio::time::timeout(ROUND_TIMEOUT, round(&operator, &client, &nodes)).await;
        if let Err(error) = outcome.unwrap_or_else(|late| Err(late.into())) {
            tracing::warn!("cannot publish the classes' capacity: {error:#}");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn round(operator: &rpc::Client, client: &kube::Client, nodes: &BTreeMap<String, String>) -> anyhow::Result<()> {
    let policies = operator.call(ListPolicies).await?;
    let capacities = Api::<CSIStorageCapacity>::default_namespaced(client.clone());
    let mut stale =
        capacities.list(&ListParams::default().labels(&format!("{DRIVER_LABEL}={CSI_DRIVER}"))).await?.items;
    let classes = Api::<StorageClass>::all(client.clone()).list(&ListParams::default()).await?;
    for class in classes.into_iter().filter(|class| class.provisioner == CSI_DRIVER) {
        let policy = class.parameters.as_ref().and_then(|given| given.get("policy")).map_or(DEFAULT_POLICY, |it| it);
        let (name, bytes) = (format!("drover-{}", class.uid().unwrap_or_default()), room_bytes(&policies, policy));
        let is_for_nodes = |it: &CSIStorageCapacity| {
            it.node_topology.as_ref().map(|it| it.match_labels.clone().unwrap_or_default()).as_ref() == Some(nodes)
        };
        // Its nodes cannot be changed, so one for others is deleted, and made anew in the next round.
        let published = match stale.iter().position(|it| it.name_any() == name) {
            Some(at) if !is_for_nodes(&stale[at]) => continue,
            at => at.and_then(|at| drover_model::parse_quantity(&stale.swap_remove(at).capacity?.0).ok()),
        };
        if published.is_none_or(|published| published.abs_diff(bytes) > bytes / TOLERANCE) {
            let capacity = json!({
                "apiVersion": "storage.k8s.io/v1",
                "kind": "CSIStorageCapacity",
                "metadata": {"name": name, "labels": {DRIVER_LABEL: CSI_DRIVER}, "ownerReferences": [class.owner_ref(&())]},
                "storageClassName": class.name_any(),
                "nodeTopology": {"matchLabels": nodes},
                "capacity": bytes.to_string(),
            });
            capacities.patch(&name, &PatchParams::apply(CSI_DRIVER).force(), &Patch::Apply(capacity)).await?;
        }
    }
    for capacity in stale {
        capacities.delete(&capacity.name_any(), &Default::default()).await?;
    }
    Ok(())
}
