//! The bundled etcd: ties each member to a node, and restarts one that is stuck.

use k8s_openapi::api::core::v1::{ConfigMap, ContainerStatus, Node, PersistentVolume, PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, Patch, PostParams, Preconditions};
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::names;
use super::watch::Cluster;

const MAX_MEMBERS: u8 = 3;
const HOSTNAME: &str = "kubernetes.io/hostname";
const NODE_ANNOTATION: &str = "drover.dev/node";
pub const FOUNDED_KEY: &str = "founded";

/// The member's pod, and its volume.
pub fn member_name(ordinal: u8) -> String {
    format!("{}-{ordinal}", names::ETCD)
}

/// From now on, members with no data never found a new cluster by themselves, which would look like an empty catalog.
pub async fn mark_founded(client: &Client) -> anyhow::Result<()> {
    let data = Some([(FOUNDED_KEY.to_owned(), "true".to_owned())].into());
    let mark = ConfigMap { metadata: names::metadata(names::ETCD_FOUNDED), data, ..Default::default() };
    match Api::<ConfigMap>::default_namespaced(client.clone()).create(&PostParams::default(), &mark).await {
        Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(()),
        created => Ok(created.map(drop)?),
    }
}

/// `host_dir` is absent if the members' volumes come from someone else's StorageClass.
pub async fn tend(client: &Client, cluster: &Cluster, host_dir: Option<&str>) -> anyhow::Result<()> {
    let namespace = client.default_namespace();
    let pod_of = |name: &str| cluster.pods.get(&ObjectRef::new(name).within(namespace));
    let containers =
        |pod: &Pod| pod.status.as_ref().and_then(|status| status.container_statuses.clone()).unwrap_or_default();
    let is_ready =
        |name: &String| pod_of(name).is_some_and(|pod| containers(&pod).iter().any(|container| container.ready));
    let ready = (0..MAX_MEMBERS).map(member_name).filter(is_ready).count();

    for name in (0..MAX_MEMBERS).map(member_name) {
        // Only a new pod runs `prepare` again, which a member needs if it lost its data while its pod lived.
        let looping = |pod: &Pod| {
            let backing_off =
                |c: &_| matches!(c, ContainerStatus { restart_count: 2.., ready: false, started: Some(false), .. });
            pod.metadata.deletion_timestamp.is_none() && containers(pod).iter().any(backing_off)
        };
        if let Some(pod) = pod_of(&name).filter(|pod| looping(pod)) {
            tracing::warn!(member = name, "replacing the pod of an etcd member that keeps failing");
            delete(Api::<Pod>::default_namespaced(client.clone()), &pod).await?;
        }
        let claim = cluster.claims.get(&ObjectRef::new(&format!("data-{name}")).within(namespace));
        let (Some(host_dir), Some(claim)) = (host_dir, claim) else { continue };
        let volumes = Api::<PersistentVolume>::all(client.clone());
        let owner =
            json!({"namespace": namespace, "name": claim.name_any(), "uid": claim.uid(), "resourceVersion": null});
        match cluster.volumes.get(&ObjectRef::new(&name)) {
            _ if claim.metadata.deletion_timestamp.is_some() => {}
            None => {
                if let Some(node) = chosen_node(&claim).and_then(|node| cluster.nodes.get(&ObjectRef::new(node))) {
                    volumes
                        .create(&PostParams::default(), &host_volume(&name, &claim, owner, &node, host_dir)?)
                        .await?;
                    tracing::info!(member = name, node = node.name_any(), "tied an etcd member to its node");
                }
            }
            // The node was removed for good. With the others whole, this member may start empty somewhere else.
            Some(volume)
                if ready >= 2
                    && node_of(&volume).is_some_and(|node| cluster.nodes.get(&ObjectRef::new(node)).is_none()) =>
            {
                tracing::warn!(member = name, "moving an etcd member whose node has left the cluster");
                delete(volumes, &volume).await?;
                delete(Api::default_namespaced(client.clone()), &*claim).await?;
                if let Some(pod) = pod_of(&name) {
                    delete(Api::<Pod>::default_namespaced(client.clone()), &pod).await?;
                }
            }
            // An earlier install's claim was deleted, perhaps with its namespace. This one adopts the data.
            Some(volume)
                if volume.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Released")) =>
            {
                volumes
                    .patch(&name, &names::as_operator(), &Patch::Merge(json!({"spec": {"claimRef": owner}})))
                    .await?;
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// Deletes this very object, and not a successor of the same name.
async fn delete<K>(api: Api<K>, object: &K) -> kube::Result<()>
where
    K: ResourceExt + Clone + std::fmt::Debug + serde::de::DeserializeOwned,
{
    let params = DeleteParams::default().preconditions(Preconditions { uid: object.uid(), resource_version: None });
    match api.delete(&object.name_any(), &params).await {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        deleted => deleted.map(drop),
    }
}

/// Where the scheduler has decided to put the member that waits for this claim.
fn chosen_node(claim: &PersistentVolumeClaim) -> Option<&str> {
    let annotation = |key: &str| claim.annotations().get(key).map(String::as_str);
    let ours = annotation("volume.kubernetes.io/storage-provisioner") == Some(names::ETCD_PROVISIONER);
    annotation("volume.kubernetes.io/selected-node")
        .filter(|_| ours && claim.spec.iter().all(|spec| spec.volume_name.is_none()))
}

fn node_of(volume: &PersistentVolume) -> Option<&str> {
    volume.annotations().get(NODE_ANNOTATION).map(String::as_str)
}

fn host_volume(
    name: &str,
    claim: &PersistentVolumeClaim,
    owner: serde_json::Value,
    node: &Node,
    host_dir: &str,
) -> serde_json::Result<PersistentVolume> {
    let (mut metadata, claim) = (names::metadata(name), json!(claim.spec));
    metadata.annotations = Some([(NODE_ANNOTATION.to_owned(), node.name_any())].into());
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
