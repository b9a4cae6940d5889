//! The CSI Controller service. It takes no locks: the operator orders the calls, and each can be repeated.

use drover_model::ClaimRef;
use drover_proto::admin::{self, Health, VolumeStatus};
use drover_proto::rpc::{self, Call, ErrorCode};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{Api, ResourceExt};
use tonic::{Code, Request, Response, Status};

use crate::capability::Access;
use crate::csi::controller_service_capability::{self as capability, rpc::Type};
use crate::csi::{self, controller_server, volume_content_source};
use crate::server::{answer, missing, required};
use crate::volumes::{self, Parameters, Sizes};

pub struct Controller {
    operator: rpc::Client,
    kubernetes: kube::Client,
}

fn find<'a>(all: &'a [VolumeStatus], handle: &str, snapshot: bool) -> Result<&'a VolumeStatus, Status> {
    let id = volumes::parse_handle(handle)?;
    let kind = if snapshot { "snapshot" } else { "volume" };
    let found = all.iter().find(|volume| volume.id == id && volume.snapshot == snapshot);
    found.ok_or_else(|| Status::not_found(format!("there is no {kind} with the id {id}")))
}

impl Controller {
    pub fn new(operator: rpc::Client, kubernetes: kube::Client) -> Self {
        Self { operator, kubernetes }
    }

    async fn call<C: Call>(&self, call: C) -> Result<C::Reply, Status> {
        self.operator.call(call).await.map_err(|error| {
            let code = match error.code {
                ErrorCode::Invalid => Code::InvalidArgument,
                ErrorCode::NotFound => Code::NotFound,
                ErrorCode::AlreadyExists => Code::AlreadyExists,
                ErrorCode::Precondition => Code::FailedPrecondition,
                ErrorCode::Denied => Code::PermissionDenied,
                ErrorCode::Unavailable => Code::Unavailable,
                ErrorCode::Internal => Code::Internal,
            };
            Status::new(code, error.message)
        })
    }

    async fn volumes(&self) -> Result<Vec<VolumeStatus>, Status> {
        Ok(self.call(admin::Status).await?.volumes)
    }

    async fn delete(&self, handle: &str, snapshot: bool) -> Result<(), Status> {
        match find(&self.volumes().await?, handle, snapshot) {
            Ok(volume) => self.call(admin::DeleteVolume { name: volume.name.clone() }).await,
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
        let all = self.volumes().await?;
        let source = match request.volume_content_source.as_ref().and_then(|source| source.r#type.as_ref()) {
            Some(volume_content_source::Type::Snapshot(source)) => Some(find(&all, &source.snapshot_id, true)),
            Some(volume_content_source::Type::Volume(source)) => Some(find(&all, &source.volume_id, false)),
            None => None,
        };
        let created = if let Some(existing) = all.iter().find(|volume| volume.name == name) {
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
            existing.clone()
        } else {
            let source = source.transpose()?;
            self.call(admin::CreateVolume {
                name: name.into(),
                size_bytes: sizes.choose(source.map(|source| source.size_bytes))?,
                policy: self.annotated_policy(parameters.claim.as_ref()).await?.unwrap_or(parameters.policy.clone()),
                claim: parameters.claim,
                source: source.map(|source| source.name.clone()),
                snapshot: false,
            })
            .await?
        };
        Ok(csi::Volume {
            // What the claim goes back to when its annotation is removed.
            volume_context: [("policy".to_owned(), parameters.policy)].into(),
            content_source: request.volume_content_source,
            ..volumes::volume(&created)
        })
    }

    async fn snapshot(&self, request: csi::CreateSnapshotRequest) -> Result<csi::Snapshot, Status> {
        let name = required("name", &request.name)?;
        let all = self.volumes().await?;
        let source = find(&all, required("source_volume_id", &request.source_volume_id)?, false);
        let created = match all.iter().find(|volume| volume.name == name) {
            Some(existing) => {
                let current_source = all.iter().find(|volume| existing.source.as_ref() == Some(&volume.name));
                if !existing.snapshot || current_source != source.ok() {
                    return Err(Status::already_exists(format!("{name} exists, and is no snapshot of that volume")));
                }
                existing.clone()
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
        Ok(csi::Snapshot { source_volume_id: request.source_volume_id, ..volumes::snapshot(&created, &all) })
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
            find(&self.volumes().await?, &volume_id, false)?;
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
            let all = self.volumes().await?;
            let (page, next_token) =
                volumes::page(all.iter().filter(|v| !v.snapshot), &request.starting_token, request.max_entries)?;
            let entry = |volume| csi::list_volumes_response::Entry { volume: Some(volumes::volume(volume)) };
            Ok(csi::ListVolumesResponse { entries: page.into_iter().map(entry).collect(), next_token })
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
            let all = self.volumes().await?;
            let volume = find(&all, &request.volume_id, false)?;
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
            let policy = self.call(admin::Status).await?.policies.into_iter().find(|policy| policy.name == name);
            Ok(csi::GetCapacityResponse {
                available_capacity: policy.map_or(0, |p| volumes::signed(p.available_bytes)),
            })
        })
        .await
    }

    async fn controller_get_volume_health(
        &self,
        request: Request<csi::ControllerGetVolumeHealthRequest>,
    ) -> Result<Response<csi::ControllerGetVolumeHealthResponse>, Status> {
        answer("ControllerGetVolumeHealth", async {
            let health = volumes::health(find(&self.volumes().await?, &request.get_ref().volume_id, false)?);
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
            let all = self.volumes().await?;
            let unwell = all.iter().filter(|volume| !volume.snapshot && volume.health != Health::Healthy);
            let (page, next_token) = volumes::page(unwell, &request.starting_token, request.max_entries)?;
            Ok(csi::ControllerListVolumeHealthResponse {
                entries: page.into_iter().map(volumes::health).collect(),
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
            let all = self.volumes().await?;
            let wanted = |volume: &&VolumeStatus| {
                let source = || volumes::snapshot(volume, &all).source_volume_id;
                volume.snapshot
                    && (request.snapshot_id.is_empty() || request.snapshot_id == volume.id.to_string())
                    && (request.source_volume_id.is_empty() || request.source_volume_id == source())
            };
            let (page, next_token) =
                volumes::page(all.iter().filter(wanted), &request.starting_token, request.max_entries)?;
            let entry =
                |volume| csi::list_snapshots_response::Entry { snapshot: Some(volumes::snapshot(volume, &all)) };
            Ok(csi::ListSnapshotsResponse { entries: page.into_iter().map(entry).collect(), next_token })
        })
        .await
    }
}
