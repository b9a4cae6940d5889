//! The CSI Controller service. It takes no locks: the operator orders the calls, and each can be repeated.

use std::collections::BTreeMap;

use drover_model::ClaimRef;
use drover_proto::admin::{self, FindVolume, ListVolumes, ListedVolume, VolumeStatus};
use drover_proto::rpc::{self, Call};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Api, ResourceExt};
use tonic::{Request, Response, Status};

use crate::capability::Access;
use crate::csi::controller_service_capability::{self as capability, rpc::Type};
use crate::csi::{self, controller_server, volume_content_source};
use crate::server::{answer, missing, required, status_of};
use crate::volumes::{self, Parameters, Sizes};

pub struct Controller {
    operator: rpc::Client,
    kubernetes: kube::Client,
    /// The labels of the nodes that run the driver. They are an administrator's, so an autoscaler knows of them.
    nodes: BTreeMap<String, String>,
}

impl Controller {
    pub fn new(operator: rpc::Client, kubernetes: kube::Client, nodes: BTreeMap<String, String>) -> Self {
        Self { operator, kubernetes, nodes }
    }

    async fn call<C: Call>(&self, call: C) -> Result<C::Reply, Status> {
        self.operator.call(call).await.map_err(status_of)
    }

    /// The outer error is the operator's, and the inner one says that there is no such volume.
    async fn look_up(&self, handle: &str, snapshot: bool) -> Result<Result<VolumeStatus, Status>, Status> {
        let id = match volumes::parse_handle(handle) {
            Ok(id) => id,
            Err(malformed) => return Ok(Err(malformed)),
        };
        let kind = if snapshot { "snapshot" } else { "volume" };
        let found = self.call(FindVolume::WithId(id)).await?.filter(|volume| volume.snapshot == snapshot);
        Ok(found.ok_or_else(|| Status::not_found(format!("there is no {kind} with the id {id}"))))
    }

    async fn find(&self, handle: &str) -> Result<VolumeStatus, Status> {
        self.look_up(handle, false).await?
    }

    async fn named(&self, name: &str) -> Result<Option<VolumeStatus>, Status> {
        self.call(FindVolume::Named(name.into())).await
    }

    /// One page in order of id, and the token for the next.
    async fn page(&self, list: ListVolumes, token: &str, max: i32) -> Result<(Vec<ListedVolume>, String), Status> {
        let (from, len) = volumes::parse_page(token, max)?;
        let mut page = self.call(ListVolumes { from, limit: len as u32 + 1, ..list }).await?;
        let next = page.get(len).map(|next| volumes::token(next.status.id)).unwrap_or_default();
        page.truncate(len);
        Ok((page, next))
    }

    async fn delete(&self, handle: &str, snapshot: bool) -> Result<(), Status> {
        match self.look_up(handle, snapshot).await? {
            Ok(volume) => self.call(admin::DeleteVolume { name: volume.name, force: false }).await,
            Err(_) => Ok(()),
        }
    }

    /// The provisioner does not pass annotations on, and the first write must already follow the right policy.
    async fn annotated_policy(&self, claim: Option<&ClaimRef>) -> Result<Option<String>, Status> {
        let Some(ClaimRef { namespace, name }) = claim else { return Ok(None) };
        let claims = Api::<PersistentVolumeClaim>::namespaced(self.kubernetes.clone(), namespace);
        let unreadable = |error| Status::unavailable(format!("cannot read the claim {namespace}/{name}: {error}"));
        let claim = claims.get_metadata_opt(name).await.map_err(unreadable)?;
        let policy = claim.and_then(|claim| claim.annotations().get(drover_crds::POLICY_ANNOTATION).cloned());
        Ok(policy.filter(|policy| !policy.is_empty()))
    }

    async fn create(&self, request: csi::CreateVolumeRequest) -> Result<csi::Volume, Status> {
        let name = required("name", &request.name)?;
        Access::parse(request.volume_capabilities.first())?;
        request.volume_capabilities.iter().try_for_each(|capability| Access::parse(Some(capability)).map(drop))?;
        let (sizes, parameters) = (Sizes::parse(request.capacity_range)?, Parameters::parse(&request.parameters)?);
        let source = match request.volume_content_source.as_ref().and_then(|source| source.r#type.as_ref()) {
            Some(volume_content_source::Type::Snapshot(source)) => Some(self.look_up(&source.snapshot_id, true).await?),
            Some(volume_content_source::Type::Volume(source)) => Some(self.look_up(&source.volume_id, false).await?),
            None => None,
        };
        let created = if let Some(existing) = self.named(name).await? {
            // A retry may come after its source was deleted, or its claim was given another policy.
            let same_source = match &source {
                Some(Ok(source)) => existing.source.as_ref() == Some(&source.name),
                Some(Err(_)) => existing.source.is_some(),
                None => existing.source.is_none(),
            };
            let same_policy = parameters.claim.is_some() || existing.policy == parameters.policy;
            if existing.snapshot || !sizes.contains(existing.size_bytes) || !same_source || !same_policy {
                return Err(Status::already_exists(format!("{name} exists, with another size, policy or source")));
            }
            existing
        } else {
            let source = source.transpose()?;
            self.call(admin::CreateVolume {
                name: name.into(),
                size_bytes: sizes.choose(source.as_ref().map(|source| source.size_bytes))?,
                policy: self.annotated_policy(parameters.claim.as_ref()).await?.unwrap_or(parameters.policy.clone()),
                claim: parameters.claim,
                source: source.map(|source| source.name),
                snapshot: false,
            })
            .await?
        };
        Ok(csi::Volume {
            // What the claim goes back to when its annotation is removed.
            volume_context: [("policy".to_owned(), parameters.policy)].into(),
            content_source: request.volume_content_source,
            ..volumes::volume(&created, &self.nodes)
        })
    }

    async fn snapshot(&self, request: csi::CreateSnapshotRequest) -> Result<csi::Snapshot, Status> {
        let name = required("name", &request.name)?;
        let source = self.look_up(required("source_volume_id", &request.source_volume_id)?, false).await?;
        let created = match self.named(name).await? {
            Some(existing) => {
                let current_source = self.named(existing.source.as_deref().unwrap_or_default()).await?;
                if !existing.snapshot || current_source.map(|it| it.id) != source.ok().map(|it| it.id) {
                    return Err(Status::already_exists(format!("{name} exists, and is no snapshot of that volume")));
                }
                existing
            }
            None => {
                let source = source?;
                self.call(admin::CreateVolume {
                    name: name.into(),
                    size_bytes: source.size_bytes,
                    policy: source.policy.clone(),
                    claim: None,
                    source: Some(source.name.clone()),
                    snapshot: true,
                })
                .await?
            }
        };
        Ok(csi::Snapshot { source_volume_id: request.source_volume_id, ..volumes::snapshot(&created, None) })
    }

    async fn snapshots(&self, request: csi::ListSnapshotsRequest) -> Result<(Vec<csi::Snapshot>, String), Status> {
        let csi::ListSnapshotsRequest { snapshot_id, source_volume_id, starting_token, max_entries, .. } = request;
        let (page, next_token) = if snapshot_id.is_empty() {
            let source = match source_volume_id.as_str() {
                "" => None,
                handle => Some(self.look_up(handle, false).await?.map_or(handle.into(), |source| source.name)),
            };
            let list = ListVolumes { snapshots: true, source, ..Default::default() };
            self.page(list, &starting_token, max_entries).await?
        } else if let Ok(status) = self.look_up(&snapshot_id, true).await? {
            let source_id = self.named(status.source.as_deref().unwrap_or_default()).await?.map(|source| source.id);
            (vec![ListedVolume { status, source_id }], String::new())
        } else {
            Default::default()
        };
        let snapshots = page.iter().map(|listed| volumes::snapshot(&listed.status, listed.source_id));
        let wanted =
            snapshots.filter(|found| source_volume_id.is_empty() || found.source_volume_id == source_volume_id);
        Ok((wanted.collect(), next_token))
    }
}

#[tonic::async_trait]
impl controller_server::Controller for Controller {
    async fn controller_get_capabilities(
        &self,
        _: Request<csi::ControllerGetCapabilitiesRequest>,
    ) -> Result<Response<csi::ControllerGetCapabilitiesResponse>, Status> {
        let kinds = [
            Type::CreateDeleteVolume,
            Type::ListVolumes,
            Type::GetCapacity,
            Type::CreateDeleteSnapshot,
            Type::ListSnapshots,
            Type::CloneVolume,
            Type::ExpandVolume,
            Type::SingleNodeMultiWriter,
            Type::GetVolumeHealth,
            Type::ListVolumeHealth,
        ];
        let capabilities = kinds.map(|kind| csi::ControllerServiceCapability {
            r#type: Some(capability::Type::Rpc(capability::Rpc { r#type: kind.into() })),
        });
        Ok(Response::new(csi::ControllerGetCapabilitiesResponse { capabilities: capabilities.into() }))
    }

    async fn create_volume(
        &self,
        request: Request<csi::CreateVolumeRequest>,
    ) -> Result<Response<csi::CreateVolumeResponse>, Status> {
        answer("CreateVolume", async {
            Ok(csi::CreateVolumeResponse { volume: Some(self.create(request.into_inner()).await?) })
        })
        .await
    }

    async fn delete_volume(
        &self,
        request: Request<csi::DeleteVolumeRequest>,
    ) -> Result<Response<csi::DeleteVolumeResponse>, Status> {
        answer("DeleteVolume", async {
            self.delete(required("volume_id", &request.get_ref().volume_id)?, false).await?;
            Ok(csi::DeleteVolumeResponse {})
        })
        .await
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<csi::ValidateVolumeCapabilitiesRequest>,
    ) -> Result<Response<csi::ValidateVolumeCapabilitiesResponse>, Status> {
        let csi::ValidateVolumeCapabilitiesRequest { volume_id, volume_capabilities } = request.into_inner();
        answer("ValidateVolumeCapabilities", async {
            if volume_capabilities.is_empty() {
                return Err(missing("volume_capabilities"));
            }
            self.find(&volume_id).await?;
            let refusal = volume_capabilities.iter().find_map(|capability| Access::parse(Some(capability)).err());
            let confirmed = csi::validate_volume_capabilities_response::Confirmed { volume_capabilities };
            Ok(csi::ValidateVolumeCapabilitiesResponse {
                confirmed: refusal.is_none().then_some(confirmed),
                message: refusal.map(|status| status.message().to_owned()).unwrap_or_default(),
            })
        })
        .await
    }

    async fn list_volumes(
        &self,
        request: Request<csi::ListVolumesRequest>,
    ) -> Result<Response<csi::ListVolumesResponse>, Status> {
        let request = request.into_inner();
        answer("ListVolumes", async {
            let (page, next_token) =
                self.page(ListVolumes::default(), &request.starting_token, request.max_entries).await?;
            let entry = |it: &ListedVolume| csi::list_volumes_response::Entry {
                volume: Some(volumes::volume(&it.status, &self.nodes)),
            };
            Ok(csi::ListVolumesResponse { entries: page.iter().map(entry).collect(), next_token })
        })
        .await
    }

    async fn controller_expand_volume(
        &self,
        request: Request<csi::ControllerExpandVolumeRequest>,
    ) -> Result<Response<csi::ControllerExpandVolumeResponse>, Status> {
        let request = request.into_inner();
        answer("ControllerExpandVolume", async {
            let sizes = Sizes::parse(Some(request.capacity_range.ok_or_else(|| missing("capacity_range"))?))?;
            let volume = self.find(&request.volume_id).await?;
            let size_bytes = Some(sizes.choose(Some(volume.size_bytes))?);
            let grown =
                self.call(admin::UpdateVolume { name: volume.name.clone(), size_bytes, ..Default::default() }).await?;
            let capacity_bytes = volumes::signed(grown.size_bytes);
            Ok(csi::ControllerExpandVolumeResponse { capacity_bytes, node_expansion_required: false })
        })
        .await
    }

    async fn get_capacity(
        &self,
        request: Request<csi::GetCapacityRequest>,
    ) -> Result<Response<csi::GetCapacityResponse>, Status> {
        answer("GetCapacity", async {
            let name = Parameters::parse(&request.get_ref().parameters)?.policy;
            let bytes = crate::capacity::room_bytes(&self.call(admin::ListPolicies).await?, &name);
            Ok(csi::GetCapacityResponse { available_capacity: volumes::signed(bytes) })
        })
        .await
    }

    async fn controller_get_volume_health(
        &self,
        request: Request<csi::ControllerGetVolumeHealthRequest>,
    ) -> Result<Response<csi::ControllerGetVolumeHealthResponse>, Status> {
        answer("ControllerGetVolumeHealth", async {
            let health = volumes::health(&self.find(&request.get_ref().volume_id).await?);
            Ok(csi::ControllerGetVolumeHealthResponse { volume_health: Some(health) })
        })
        .await
    }

    async fn controller_list_volume_health(
        &self,
        request: Request<csi::ControllerListVolumeHealthRequest>,
    ) -> Result<Response<csi::ControllerListVolumeHealthResponse>, Status> {
        let request = request.into_inner();
        answer("ControllerListVolumeHealth", async {
            let unwell = ListVolumes { unwell: true, ..Default::default() };
            let (page, next_token) = self.page(unwell, &request.starting_token, request.max_entries).await?;
            Ok(csi::ControllerListVolumeHealthResponse {
                entries: page.iter().map(|listed| volumes::health(&listed.status)).collect(),
                next_token,
            })
        })
        .await
    }

    async fn create_snapshot(
        &self,
        request: Request<csi::CreateSnapshotRequest>,
    ) -> Result<Response<csi::CreateSnapshotResponse>, Status> {
        answer("CreateSnapshot", async {
            Ok(csi::CreateSnapshotResponse { snapshot: Some(self.snapshot(request.into_inner()).await?) })
        })
        .await
    }

    async fn delete_snapshot(
        &self,
        request: Request<csi::DeleteSnapshotRequest>,
    ) -> Result<Response<csi::DeleteSnapshotResponse>, Status> {
        answer("DeleteSnapshot", async {
            self.delete(required("snapshot_id", &request.get_ref().snapshot_id)?, true).await?;
            Ok(csi::DeleteSnapshotResponse {})
        })
        .await
    }

    async fn list_snapshots(
        &self,
        request: Request<csi::ListSnapshotsRequest>,
    ) -> Result<Response<csi::ListSnapshotsResponse>, Status> {
        let request = request.into_inner();
        answer("ListSnapshots", async {
            let (page, next_token) = self.snapshots(request).await?;
            let entry = |snapshot| csi::list_snapshots_response::Entry { snapshot: Some(snapshot) };
            Ok(csi::ListSnapshotsResponse { entries: page.into_iter().map(entry).collect(), next_token })
        })
        .await
    }
}
