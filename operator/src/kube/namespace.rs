//! Lets Drover's pods into a namespace that the cluster's default Pod Security level closes to them, as on Talos. A
//! chart cannot label the namespace that it is installed in.

use anyhow::ensure;
use k8s_openapi::api::core::v1::{Namespace, Pod};
use kube::api::{Patch, PostParams};
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::names;

const ENFORCE: &str = "pod-security.kubernetes.io/enforce";

/// A level that someone has given this very namespace is theirs to change.
pub async fn open(client: &Client) -> anyhow::Result<()> {
    let container = json!({"name": "trial", "image": "trial", "securityContext": {"privileged": true}});
    let pod = serde_json::from_value(
        json!({"metadata": {"generateName": "drover-trial-"}, "spec": {"containers": [container]}}),
    )?;
    let trial = PostParams { dry_run: true, ..PostParams::default() };
    match Api::<Pod>::default_namespaced(client.clone()).create(&trial, &pod).await {
        Err(kube::Error::Api(status)) if status.message.contains("violates PodSecurity") => {}
        // A new namespace has no default account for a moment.
        Err(kube::Error::Api(status)) if status.code < 500 && !status.message.contains("service account") => {
            return Ok(());
        }
        outcome => return Ok(outcome.map(drop)?),
    }
    let (namespaces, name) = (Api::<Namespace>::all(client.clone()), client.default_namespace());
    let cure = format!("kubectl label --overwrite namespace {name} {ENFORCE}=privileged");
    ensure!(!namespaces.get(name).await?.labels().contains_key(ENFORCE), "it refuses privileged pods: {cure}");
    let label = json!({"metadata": {"labels": {ENFORCE: "privileged"}}});
    namespaces.patch(name, &names::as_operator(), &Patch::Merge(label)).await?;
    tracing::info!("labelled the namespace {name} to admit privileged pods");
    Ok(())
}
