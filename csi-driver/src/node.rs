//! The CSI Node service. Staging is one FUSE mount, held by the keeper; publishing binds it into a pod.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use drover_model::VolumeId;
use drover_proto::access::{AccessMode, AdmitMount, MountUser};
use drover_proto::rpc::Client;
use parking_lot::Mutex;
use rustix::fs::StatVfs;
use rustix::io::Errno;
use rustix::mount::MountFlags;
use tonic::{Request, Response, Status};

use crate::capability::Access;
use crate::csi::node_service_capability::{self, rpc};
use crate::csi::volume_usage::Unit;
use crate::csi::{self, VolumeHealthErrorType, node_server};
use crate::keeper::{Keeper, MountError};
use crate::publish::{self, PublishError, mount_table};
use crate::server::{answer, required, status_of};
use crate::{identity, mount_table, volumes};

const PROBE_TIMEOUT: Duration = Duration::from_secs(20);

/// Probes have a lane of their own, so that one stuck on a mount does not keep it from being unmounted.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Change,
    Probe,
}

type Turns = HashMap<(Option<VolumeId>, Lane), Weak<tokio::sync::Mutex<()>>>;

pub struct Node {
    name: String,
    keeper: Keeper,
    operator: Option<Client>,
    turns: Mutex<Turns>,
}

impl From<PublishError> for Status {
    fn from(error: PublishError) -> Self {
        let message = error.to_string();
        match error {
            PublishError::NotMounted(..) | PublishError::Foreign(_) | PublishError::Taken(_) => {
                Self::failed_precondition(message)
            }
            PublishError::Differs(_) => Self::already_exists(message),
            PublishError::Io(..) => Self::internal(message),
        }
    }
}

impl Node {
    pub fn new(name: String, keeper: Keeper, operator: Option<Client>) -> Self {
        Self { name, keeper, operator, turns: Mutex::default() }
    }

    /// Has the operator check the mount, and returns what is left to be done here. With no operator to ask, the
    /// kubelet's word stands.
    async fn admit(&self, volume: VolumeId, mut access: Access, user: Option<MountUser>) -> Result<Access, Status> {
        let mut read_only = access.mode == AccessMode::ReadOnly;
        if let Some(operator) = &self.operator {
            let call = AdmitMount { volume, node: self.name.as_str().into(), mode: access.mode, user };
            (read_only, access.group) = (operator.call(call).await.map_err(status_of)?.read_only, None);
        }
        if read_only {
            (access.flags, access.sealed) = (access.flags | MountFlags::RDONLY, true);
        }
        Ok(access)
    }

    /// Runs blocking work, one piece at a time for each volume and lane. The work keeps its turn even if the caller
    /// gives up, so a hung mount holds two threads at most.
    async fn in_turn<T: Send + 'static>(
        &self,
        volume: Option<VolumeId>,
        lane: Lane,
        work: impl FnOnce(Keeper) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&(volume, lane)).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert((volume, lane), Arc::downgrade(&turn));
            turn
        };
        let (turn, keeper) = (turn.lock_owned().await, self.keeper.clone());
        let done = tokio::task::spawn_blocking(move || (work(keeper), turn).0).await;
        done.map_err(|error| Status::internal(error.to_string()))?
    }

    /// The outer error says that the volume is not at `path`, the inner one that it is there and does not answer.
    async fn probe(&self, handle: &str, path: &str) -> Result<Result<StatVfs, Errno>, Status> {
        let (volume, path) = (volumes::parse_handle(handle)?, PathBuf::from(path));
        let probe = self.in_turn(Some(volume), Lane::Probe, move |_| {
            let path = mount_table::resolve(&path);
            match publish::prove(&mount_table()?, volume, &path) {
                Ok(_) => Ok(rustix::fs::statvfs(&path)),
                Err(_) => Err(Status::not_found(format!("volume {volume} is not mounted at {}", path.display()))),
            }
        });
        tokio::time::timeout(PROBE_TIMEOUT, probe).await.unwrap_or(Ok(Err(Errno::TIMEDOUT)))
    }
}

fn absolute(field: &str, path: &str) -> Result<PathBuf, Status> {
    if !Path::new(required(field, path)?).is_absolute() {
        return Err(Status::invalid_argument(format!("{field} must be an absolute path")));
    }
    Ok(mount_table::resolve(Path::new(path)))
}

fn mount(keeper: &Keeper, volume: VolumeId, staging: &Path) -> Result<(), Status> {
    publish::refuse_foreign(&mount_table()?, volume, staging)?;
    keeper.mount(volume, staging).map_err(|error| match error {
        MountError::Elsewhere(other) => {
            let unstaged = PublishError::NotMounted(volume, staging.into());
            Status::failed_precondition(format!("{unstaged}: delete the pod that has it at {}", other.display()))
        }
        error => Status::unavailable(format!("cannot mount volume {volume}: {error:#}")),
    })
}

#[tonic::async_trait]
impl node_server::Node for Node {
    async fn node_get_info(
        &self,
        _: Request<csi::NodeGetInfoRequest>,
    ) -> Result<Response<csi::NodeGetInfoResponse>, Status> {
        let (node_id, accessible_topology) = (self.name.clone(), Some(identity::topology()));
        Ok(Response::new(csi::NodeGetInfoResponse { node_id, accessible_topology }))
    }

    async fn node_get_capabilities(
        &self,
        _: Request<csi::NodeGetCapabilitiesRequest>,
    ) -> Result<Response<csi::NodeGetCapabilitiesResponse>, Status> {
        use rpc::Type::*;
        let capability = |kind: rpc::Type| csi::NodeServiceCapability {
            r#type: Some(node_service_capability::Type::Rpc(node_service_capability::Rpc { r#type: kind.into() })),
        };
        let kinds = [StageUnstageVolume, GetVolumeStats, SingleNodeMultiWriter, VolumeMountGroup, GetVolumeHealth];
        Ok(Response::new(csi::NodeGetCapabilitiesResponse { capabilities: kinds.map(capability).into() }))
    }

    async fn node_stage_volume(
        &self,
        request: Request<csi::NodeStageVolumeRequest>,
    ) -> Result<Response<csi::NodeStageVolumeResponse>, Status> {
        let request = request.into_inner();
        answer("NodeStageVolume", async {
            let staging = absolute("staging_target_path", &request.staging_target_path)?;
            let access = Access::parse(request.volume_capability.as_ref())?;
            let volume = volumes::parse_handle(&request.volume_id)?;
            self.admit(volume, access, None).await?;
            self.in_turn(Some(volume), Lane::Change, move |keeper| {
                mount(&keeper, volume, &staging)?;
                tracing::info!(%volume, path = %staging.display(), "staged");
                Ok(csi::NodeStageVolumeResponse {})
            })
            .await
        })
        .await
    }

    async fn node_unstage_volume(
        &self,
        request: Request<csi::NodeUnstageVolumeRequest>,
    ) -> Result<Response<csi::NodeUnstageVolumeResponse>, Status> {
        let request = request.into_inner();
        answer("NodeUnstageVolume", async {
            let staging = absolute("staging_target_path", &request.staging_target_path)?;
            let Ok(volume) = required("volume_id", &request.volume_id)?.parse() else {
                return Ok(csi::NodeUnstageVolumeResponse {});
            };
            self.in_turn(Some(volume), Lane::Change, move |keeper| {
                publish::refuse_foreign(&mount_table()?, volume, &staging)?;
                let failed = |error| Status::internal(format!("cannot unmount volume {volume}: {error:#}"));
                keeper.unmount(&staging).map_err(failed)?;
                tracing::info!(%volume, path = %staging.display(), "unstaged");
                Ok(csi::NodeUnstageVolumeResponse {})
            })
            .await
        })
        .await
    }

    async fn node_publish_volume(
        &self,
        request: Request<csi::NodePublishVolumeRequest>,
    ) -> Result<Response<csi::NodePublishVolumeResponse>, Status> {
        let request = request.into_inner();
        answer("NodePublishVolume", async {
            let target = absolute("target_path", &request.target_path)?;
            let mut access = Access::parse(request.volume_capability.as_ref())?;
            if request.readonly {
                access.flags |= MountFlags::RDONLY;
            }
            let volume = volumes::parse_handle(&request.volume_id)?;
            if request.staging_target_path.is_empty() {
                return Err(Status::failed_precondition("staging_target_path is required: stage the volume first"));
            }
            let staging = absolute("staging_target_path", &request.staging_target_path)?;
            let about_pod = |key: &str| request.volume_context.get(&format!("csi.storage.k8s.io/pod.{key}")).cloned();
            let (pod, read_only) =
                (about_pod("namespace").zip(about_pod("name")), access.flags.contains(MountFlags::RDONLY));
            let access = self.admit(volume, access, Some(MountUser { pod, read_only, group: access.group })).await?;
            self.in_turn(Some(volume), Lane::Change, move |keeper| {
                // The kubelet stages once. A mount that has died since, or that an earlier attempt failed to replace,
                // is made anew here, so that a new pod works.
                mount(&keeper, volume, &staging)?;
                publish::publish(volume, &staging, &target, access)?;
                Ok(csi::NodePublishVolumeResponse {})
            })
            .await
        })
        .await
    }

    async fn node_unpublish_volume(
        &self,
        request: Request<csi::NodeUnpublishVolumeRequest>,
    ) -> Result<Response<csi::NodeUnpublishVolumeResponse>, Status> {
        let request = request.into_inner();
        answer("NodeUnpublishVolume", async {
            let target = absolute("target_path", &request.target_path)?;
            let volume = required("volume_id", &request.volume_id)?.parse().ok();
            self.in_turn(volume, Lane::Change, move |_| Ok(publish::unpublish(volume, &target)?)).await?;
            Ok(csi::NodeUnpublishVolumeResponse {})
        })
        .await
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<csi::NodeGetVolumeStatsRequest>,
    ) -> Result<Response<csi::NodeGetVolumeStatsResponse>, Status> {
        let request = request.into_inner();
        answer("NodeGetVolumeStats", async {
            let stats = self.probe(&request.volume_id, required("volume_path", &request.volume_path)?).await?;
            let stats = stats.map_err(|error| Status::unavailable(format!("the mount does not answer: {error}")))?;
            let usage = |unit: Unit, scale: u64, total: u64, free: u64, available: u64| csi::VolumeUsage {
                available: volumes::signed(available.saturating_mul(scale)),
                total: volumes::signed(total.saturating_mul(scale)),
                used: volumes::signed(total.saturating_sub(free).saturating_mul(scale)),
                unit: unit.into(),
            };
            let bytes = usage(Unit::Bytes, stats.f_frsize, stats.f_blocks, stats.f_bfree, stats.f_bavail);
            let inodes = usage(Unit::Inodes, 1, stats.f_files, stats.f_ffree, stats.f_ffree);
            Ok(csi::NodeGetVolumeStatsResponse { usage: vec![bytes, inodes] })
        })
        .await
    }

    async fn node_get_volume_health(
        &self,
        request: Request<csi::NodeGetVolumeHealthRequest>,
    ) -> Result<Response<csi::NodeGetVolumeHealthResponse>, Status> {
        let request = request.into_inner();
        answer("NodeGetVolumeHealth", async {
            let volume = volumes::parse_handle(&request.volume_id)?;
            let given = [request.volume_publish_path, request.staging_target_path].into_iter().find(|p| !p.is_empty());
            let any =
                mount_table()?.of(volume).find(|mount| mount.whole).map(|m| m.point.to_string_lossy().into_owned());
            let trouble = match given.or(any) {
                None => None,
                Some(path) => match self.probe(&request.volume_id, &path).await {
                    Ok(Ok(_)) => None,
                    Ok(Err(Errno::NOTCONN)) => {
                        Some(("MountLost", "the mount has ended; delete the pod to get a new one".into()))
                    }
                    Ok(Err(error)) => {
                        Some(("AgentSilent", format!("this node's agent does not serve the mount: {error}")))
                    }
                    Err(status) => Some(("NotMounted", status.message().to_owned())),
                },
            };
            let entry = |(reason, message): (&str, String)| csi::volume_health::VolumeHealthEntry {
                status: VolumeHealthErrorType::Inaccessible.into(),
                reason: reason.into(),
                message,
            };
            let health = csi::VolumeHealth {
                volume_id: request.volume_id,
                health_statuses: trouble.map(entry).into_iter().collect(),
            };
            Ok(csi::NodeGetVolumeHealthResponse { volume_health: Some(health) })
        })
        .await
    }
}
