//! Drover's custom resources, and their conversion into the values of `drover_model`.
//!
//! Each kind has a `to_model` that runs the schema's own rules before it converts, so a local cluster refuses what the
//! API server refuses.

// Clippy takes two printer columns of one type for a repeated attribute.
#![allow(clippy::duplicated_attributes)]

mod budget;
mod hint;
pub mod manifest;
mod policy;
mod pool;
mod rules;
mod stored;
mod values;

pub use budget::{BudgetSpend, ReplicationBudget, ReplicationBudgetSpec, ReplicationBudgetStatus};
pub use hint::{
    ClaimPath, HintStep, HintStepStatus, InputStatus, LineageHint, LineageHintSpec, LineageHintStatus, PodSelector,
    Requirement, SelectorOperator,
};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
pub use policy::{
    LocalReadsName, RemoteReadsName, SnapshotsSpec, StoragePolicy, StoragePolicySpec, StoragePolicyStatus,
};
pub use pool::{DispatchName, PoolDevice, PoolNetwork, StoragePool, StoragePoolSpec, StoragePoolStatus};
pub use rules::Invalid;
pub use stored::stored_reader;
pub use values::{ConsistencyName, Quantity, TierName, parse_duration};

pub const API_VERSION: &str = "storage.drover.dev/v1alpha1";
pub const CSI_DRIVER: &str = "csi.drover.dev";
/// On a claim: names its StoragePolicy, in place of the StorageClass's.
pub const POLICY_ANNOTATION: &str = "drover.dev/policy";
/// On a pod or a Job: `claim:/path`, separated by commas.
pub const READS_ANNOTATION: &str = "drover.dev/reads";
/// On a pod or a Job: `claim:/path`, separated by commas.
pub const WRITES_ANNOTATION: &str = "drover.dev/writes";

pub fn definitions() -> [CustomResourceDefinition; 4] {
    [StoragePool::crd(), StoragePolicy::crd(), ReplicationBudget::crd(), LineageHint::crd()]
}

/// A manifest of the kind `K`.
pub fn to_yaml<K: kube::Resource<DynamicType = ()>>(
    metadata: serde_json::Value,
    spec: serde_json::Value,
) -> Result<String, impl std::error::Error + Send + Sync + 'static> {
    let (version, kind) = (K::api_version(&()), K::kind(&()));
    serde_saphyr::to_string(
        &serde_json::json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}),
    )
}
