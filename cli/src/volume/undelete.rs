//! `drover volume undelete`.

use anyhow::{Context as _, ensure};
use drover_crds::{CSI_DRIVER, POLICY_ANNOTATION};
use drover_model::ClaimRef;
use drover_proto::admin::FindVolume;
use drover_proto::trash::{DeletedVolume, UndeleteVolume};
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use k8s_openapi::api::storage::v1::StorageClass;
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use crate::Context;
use crate::trash::find_deleted;

#[derive(clap::Args)]
pub struct Args {
    /// Its name, its id, or `namespace/claim`. Of several, the last one that was deleted comes back.
    name: String,
    /// Another name for it.
    #[arg(long = "as", value_name = "NAME")]
    rename: Option<String>,
    /// The claim to make for it on Kubernetes. The one that it had by default.
    #[arg(long, value_name = "NAMESPACE/NAME", value_parser = parse_claim, conflicts_with = "dir")]
    claim: Option<ClaimRef>,
}

fn parse_claim(text: &str) -> Result<ClaimRef, &'static str> {
    let (namespace, name) = text.split_once('/').ok_or("write it as NAMESPACE/NAME")?;
    Ok(ClaimRef { namespace: namespace.into(), name: name.into() })
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let none = || format!("the trash has no volume {:?}: `drover trash list` shows those that it has", args.name);
    let deleted = find_deleted(&args.name, cx).await?.with_context(none)?;
    let name = args.rename.unwrap_or_else(|| deleted.name.clone());
    let claim = args.claim.or(deleted.claim.clone()).filter(|_| cx.local().is_none() && !deleted.snapshot);
    // First, so that the command can be given again if this fails.
    if let Some(claim) = &claim
        && cx.call(FindVolume::Named(name.clone())).await?.is_none()
    {
        let failed = || format!("cannot make the claim {}/{}", claim.namespace, claim.name);
        make_claim(&deleted, claim).await.with_context(failed)?;
    }
    let volume = cx.call(UndeleteVolume { id: deleted.id, name }).await?;
    let mut text = super::announce(&volume, "undeleted", cx).await?;
    text.extend(claim.map(|claim| format!(", for the claim {}/{}", claim.namespace, claim.name)));
    cx.print(&volume, || text)
}

/// Makes a PersistentVolume and its claim, with the user's own rights. Deleting that claim deletes the volume again.
async fn make_claim(volume: &DeletedVolume, ClaimRef { namespace, name }: &ClaimRef) -> anyhow::Result<()> {
    let (client, bound) = (Client::try_default().await?, format!("drover-{}", volume.id));
    let claims = Api::<PersistentVolumeClaim>::namespaced(client.clone(), namespace);
    let (existing, volumes) = (claims.get_opt(name).await?, Api::<PersistentVolume>::all(client.clone()));
    if let Some(claim) = &existing {
        let named = claim.spec.as_ref().and_then(|spec| spec.volume_name.as_deref()).filter(|name| !name.is_empty());
        let found = if let Some(named) = named { volumes.get_opt(named).await? } else { None };
        // The volume was deleted from under its claim.
        if found.and_then(|found| found.spec?.csi).is_some_and(|csi| csi.volume_handle == volume.id.to_string()) {
            return Ok(());
        }
        ensure!(named == Some(&bound), "it exists already: delete it, or name another with --claim");
    }
    let policy_of = |class: &StorageClass| class.parameters.as_ref().and_then(|given| given.get("policy").cloned());
    let classes = Api::<StorageClass>::all(client).list(&Default::default()).await?;
    let ours = classes.into_iter().filter(|class| class.provisioner == CSI_DRIVER);
    let class = ours.min_by_key(|class| policy_of(class).as_ref() != Some(&volume.policy));
    let (class_name, size) =
        (class.as_ref().map(|class| class.name_any()).unwrap_or_default(), volume.size_bytes.to_string());
    let class_policy = class.as_ref().and_then(policy_of).unwrap_or_else(|| volume.policy.clone());
    if existing.is_none() {
        let annotations = (class_policy != volume.policy).then(|| json!({POLICY_ANNOTATION: volume.policy}));
        let claim = json!({
            "metadata": {"name": name, "annotations": annotations},
            "spec": {
                "accessModes": ["ReadWriteMany"],
                "resources": {"requests": {"storage": size}},
                "storageClassName": class_name,
                "volumeName": bound,
            },
        });
        claims.create(&Default::default(), &serde_json::from_value(claim)?).await?;
    }
    let persistent = json!({
        "metadata": {"name": bound, "annotations": {"pv.kubernetes.io/provisioned-by": CSI_DRIVER}},
        "spec": {
            "accessModes": ["ReadWriteMany"],
            "capacity": {"storage": size},
            "claimRef": {"namespace": namespace, "name": name},
            "csi": {"driver": CSI_DRIVER, "volumeHandle": volume.id.to_string(), "volumeAttributes": {"policy": class_policy}},
            "persistentVolumeReclaimPolicy": class.and_then(|class| class.reclaim_policy),
            "storageClassName": class_name,
        },
    });
    volumes.create(&Default::default(), &serde_json::from_value(persistent)?).await?;
    Ok(())
}
