//! Answers a CSI node that is about to mount a volume: keeps a ReadWriteOnce volume to one node, and applies `fsGroup`.
//!
//! Kubernetes does the first only for drivers that attach, and a driver that is installed cannot become one.

mod terms;

use drover_catalog::Catalog;
use drover_crds::CSI_DRIVER;
use drover_model::{NodeId, VolumeId};
use drover_proto::access::{AdmitMount, Admitted};
use drover_proto::rpc::{CallError, ErrorCode};
use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeSpec, Pod};
use kube::api::ListParams;
use kube::runtime::reflector::Store;
use kube::{Api, Client};

use self::terms::{Rival, Sharing, Use};

pub struct Access {
    client: Client,
    volumes: Store<PersistentVolume>,
    catalog: Catalog,
    /// Held while a writer is chosen.
    turn: tokio::sync::Mutex<()>,
}

impl Access {
    pub fn new(client: Client, volumes: Store<PersistentVolume>, catalog: Catalog) -> Self {
        Self { client, volumes, catalog, turn: Default::default() }
    }

    /// The PersistentVolumes that the call may be for. An administrator may have made several with one handle.
    fn specs(&self, call: &AdmitMount, namespace: Option<&String>) -> Vec<PersistentVolumeSpec> {
        let fits = |spec: &PersistentVolumeSpec| {
            spec.csi
                .as_ref()
                .is_some_and(|csi| csi.driver == CSI_DRIVER && csi.volume_handle.parse() == Ok(call.volume))
                && terms::modes(spec).first() == Some(&call.mode)
                && spec.claim_ref.as_ref().is_some_and(|it| namespace.is_none() || it.namespace.as_ref() == namespace)
        };
        let found = self.volumes.state_filter(|volume| volume.spec.as_ref().is_some_and(fits));
        found.iter().filter_map(|volume| volume.spec.clone()).collect()
    }

    async fn pods(&self, namespace: &str, field: &str, value: &str) -> Result<Vec<Pod>, CallError> {
        let params = ListParams::default().fields(&format!("{field}={value}"));
        let found = Api::<Pod>::namespaced(self.client.clone(), namespace).list(&params).await;
        let unreadable = |error| CallError::new(ErrorCode::Unavailable, format!("cannot read the pods: {error}"));
        Ok(found.map_err(unreadable)?.items)
    }

    pub async fn admit(&self, call: AdmitMount) -> Result<Admitted, CallError> {
        let AdmitMount { volume, node, mode, user } = &call;
        if self.catalog.volume_by_id(*volume).is_none() {
            return Err(CallError::new(ErrorCode::NotFound, format!("there is no volume {volume}")));
        }
        let pod = user.as_ref().and_then(|user| user.pod.as_ref());
        let specs = self.specs(&call, pod.map(|(namespace, _)| namespace));
        let all: Vec<_> = specs.iter().map(|spec| Sharing::of(&terms::modes(spec))).collect();
        let sharing = match all.first() {
            None if pod.is_some() => {
                return Err(CallError::new(
                    ErrorCode::Unavailable,
                    "the operator has not seen the PersistentVolume yet",
                ));
            }
            Some(first) if all.iter().all(|other| other == first) => *first,
            _ => Sharing::of(&[*mode]),
        };
        let read_only = sharing == Sharing::ReadOnly || user.as_ref().is_some_and(|user| user.read_only);
        if sharing == Sharing::OneNode || (sharing == Sharing::OneWriter && user.is_some() && !read_only) {
            self.make_writer(*volume, node, sharing, &specs).await?;
        } else {
            self.catalog.let_in(*volume, node).await?;
        }
        if let Some(group) = user.as_ref().and_then(|user| user.group).filter(|_| !read_only) {
            let found = match pod {
                Some((namespace, name)) => self.pods(namespace, "metadata.name", name).await?.pop(),
                None => None,
            };
            let changed = self.catalog.apply_fs_group(*volume, terms::fs_group(group, found.as_ref())).await?;
            if changed > 0 {
                tracing::info!(%volume, group, changed, "gave files to a pod's fsGroup");
            }
        }
        Ok(Admitted { read_only: sharing == Sharing::ReadOnly })
    }

    async fn make_writer(
        &self,
        volume: VolumeId,
        node: &NodeId,
        sharing: Sharing,
        specs: &[PersistentVolumeSpec],
    ) -> Result<(), CallError> {
        let _turn = self.turn.lock().await;
        let (writer, mut others) = (self.catalog.writer(volume), self.catalog.mounted_on(volume));
        let is_mounted = others.remove(node).is_some();
        // Where an earlier release let two nodes in, neither is put out.
        if sharing == Sharing::OneNode && is_mounted && writer.is_none() && !others.is_empty() {
            return Ok(());
        }
        writer.iter().filter(|&writer| writer != node).for_each(|writer| _ = others.entry(writer.clone()).or_default());
        for (other, &is_heard) in &others {
            let mut pods = Use::None;
            for claim in specs.iter().filter_map(|spec| spec.claim_ref.as_ref()) {
                let Some((namespace, name)) = claim.namespace.as_ref().zip(claim.name.as_ref()) else { continue };
                let there = self.pods(namespace, "spec.nodeName", other.as_str()).await?;
                pods = there.iter().map(|pod| Use::of(pod, name, sharing)).fold(pods, Use::max);
            }
            if (Rival { pods, is_writer: writer.as_ref() == Some(other), is_heard }).keeps(sharing) {
                let message = format!("the volume is ReadWriteOnce, and is in use on {other}: delete its pods there");
                return Err(CallError::new(ErrorCode::Precondition, message));
            }
        }
        // A node that was cut off may still run its pod. One that may have readers keeps its mount for them.
        let barred: Vec<_> =
            others.into_iter().filter(|&(_, is_heard)| sharing == Sharing::OneNode || !is_heard).collect();
        let barred: Vec<_> = barred.into_iter().map(|(other, _)| other).collect();
        Ok(self.catalog.set_writer(volume, node, &barred).await?)
    }
}
