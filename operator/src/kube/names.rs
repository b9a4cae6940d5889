//! The names that the operator and the chart agree on. They are fixed, as a cluster has one Drover.

use std::collections::BTreeMap;

use kube::api::{ObjectMeta, PatchParams};

/// The Lease, the Service, its EndpointSlice, and the field manager.
pub const OPERATOR: &str = "drover-operator";
/// The port of the operator's container that takes calls.
pub const CALLS_PORT: &str = "calls";
/// Both webhook configurations.
pub const WEBHOOKS: &str = "drover";
/// The StatefulSet and its Service.
pub const ETCD: &str = "drover-etcd";
/// The provisioner of the bundled etcd's StorageClass.
pub const ETCD_PROVISIONER: &str = "drover.dev/etcd";
/// A ConfigMap that exists once the bundled etcd has held a catalog.
pub const ETCD_FOUNDED: &str = "drover-etcd-founded";
/// The PodTemplate of drain guards, their disruption budget, and the PriorityClass of those on Karpenter's nodes.
pub const DRAIN_GUARD: &str = "drover-drain-guard";

pub const AUTHORITY_SECRET: &str = "drover-authority";
pub const AGENT_SECRET: &str = "drover-agent-tls";
pub const ADMIN_SECRET: &str = "drover-admin-tls";
pub const ETCD_AUTHORITY_SECRET: &str = "drover-etcd-authority";
pub const ETCD_SECRET: &str = "drover-etcd-tls";

pub const NAME_LABEL: &str = "app.kubernetes.io/name";

/// Of something that the operator makes.
pub fn metadata(name: &str) -> ObjectMeta {
    let labels = BTreeMap::from([(NAME_LABEL.to_owned(), "drover".to_owned())]);
    ObjectMeta { name: Some(name.into()), labels: Some(labels), ..Default::default() }
}

pub fn as_operator() -> PatchParams {
    PatchParams { field_manager: Some(OPERATOR.into()), ..Default::default() }
}
