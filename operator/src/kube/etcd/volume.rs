//! The PersistentVolume that ties a member to its node.

use k8s_openapi::api::core::v1::{Node, PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use serde_json::json;

use crate::kube::names;

const HOSTNAME: &str = "kubernetes.io/hostname";
const NODE_ANNOTATION: &str = "drover.dev/node";
/// From when it is made until its member has served.
pub const EMPTY_ANNOTATION: &str = "drover.dev/empty";

/// Where the scheduler has decided to put the member that waits for this claim.
pub fn chosen_node(claim: &PersistentVolumeClaim) -> Option<&str> {
    let annotation = |key: &str| claim.annotations().get(key).map(String::as_str);
    let ours = annotation("volume.kubernetes.io/storage-provisioner") == Some(names::ETCD_PROVISIONER);
    annotation("volume.kubernetes.io/selected-node")
        .filter(|_| ours && claim.spec.iter().all(|spec| spec.volume_name.is_none()))
}

pub fn node_of(volume: &PersistentVolume) -> Option<&str> {
    volume.annotations().get(NODE_ANNOTATION).map(String::as_str)
}

pub fn is_empty(volume: &PersistentVolume) -> bool {
    volume.annotations().contains_key(EMPTY_ANNOTATION)
}

pub fn host_volume(
    name: &str,
    claim: &PersistentVolumeClaim,
    owner: serde_json::Value,
    node: &Node,
    host_dir: &str,
) -> serde_json::Result<PersistentVolume> {
    let (mut metadata, claim) = (names::metadata(name), json!(claim.spec));
    metadata.annotations =
        Some([(NODE_ANNOTATION.into(), node.name_any()), (EMPTY_ANNOTATION.into(), "true".into())].into());
    let this_node = json!({"key": HOSTNAME, "operator": "In", "values": [node.labels().get(HOSTNAME)]});
    serde_json::from_value(json!({
        "metadata": metadata,
        "spec": {
            "storageClassName": claim["storageClassName"],
            "accessModes": claim["accessModes"],
            "capacity": claim["resources"]["requests"],
            "claimRef": owner,
            "persistentVolumeReclaimPolicy": "Retain",
            "hostPath": {"path": format!("{host_dir}/{name}"), "type": "DirectoryOrCreate"},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [this_node]}]}},
        },
    }))
}
