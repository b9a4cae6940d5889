//! Answering each call.

use std::sync::Arc;

use drover_model::{BlockId, NodeId};
use drover_planner::optimise;
use drover_proto::access::{AdmitMount, Admitted};
use drover_proto::admin::{self, DrainProgress, PlanReport, VolumeStatus};
use drover_proto::control::{Locate, Location};
use drover_proto::frame;
use drover_proto::rpc::{Call, CallError, ErrorCode, Request};
use drover_proto::trash::UndeleteVolume;

use super::volume_names::{check_volume_name, no_volume};
use super::{Shared, ahead, backups, declared, driver, files, metrics, snapshots, status, transfers, trash};

const MAX_LOCATIONS: usize = 16_384;
const MAX_NODES_NAMED: usize = 10;
const MAX_PLAN_STEPS: u32 = 10_000;

/// The frame that carries an error, whatever the call.
pub fn refusal(error: CallError) -> Vec<u8> {
    frame::encode(&Err::<(), _>(error)).unwrap_or_default()
}

/// Ties the type of the reply to that of the call.
async fn reply<C: Call, F: Future<Output = Result<C::Reply, CallError>>>(
    call: C,
    handle: impl FnOnce(C) -> F,
) -> Result<Vec<u8>, CallError> {
    frame::encode_reply(&Ok::<_, CallError>(handle(call).await?))
        .map_err(|error| CallError::new(ErrorCode::Internal, format!("cannot send the reply: {error}")))
}

/// Returns the frames of the reply.
pub async fn answer(shared: &Arc<Shared>, request: Request) -> Vec<u8> {
    let name = request.name();
    let _timer = metrics::CALL_SECONDS.with_label_values(&[name]).start_timer();
    let reply = match request {
        Request::Heartbeat(call) => reply(*call, |call| driver::heartbeat(shared, call)).await,
        Request::Locate(call) => reply(*call, |call| locate(shared, call)).await,
        Request::ReportLinks(call) => reply(*call, |call| async { shared.flows.report(call) }).await,
        Request::PlanRead(call) => reply(*call, |call| shared.blocking(|shared| shared.flows.plan(call))).await,
        Request::AdmitMount(call) => reply(*call, |call| admit_mount(shared, call)).await,
        Request::Apply(call) => reply(*call, |call| apply(shared, call)).await,
        Request::SetStep(call) => reply(*call, |call| declared::set_step(shared, call)).await,
        Request::RunPod(call) => reply(*call, |call| ahead::run_pod(shared, call)).await,
        Request::Warm(call) => reply(*call, |call| shared.blocking(|shared| ahead::warm(shared, call))).await,
        Request::ListSteps(call) => reply(*call, |_| shared.blocking(|shared| Ok(ahead::steps(shared)))).await,
        Request::CreateVolume(call) => reply(*call, |call| create_volume(shared, call)).await,
        Request::UpdateVolume(call) => reply(*call, |call| update_volume(shared, call)).await,
        Request::DeleteVolume(call) => reply(*call, |call| delete_volume(shared, call)).await,
        Request::GetVolume(call) => reply(*call, |call| volume_status(shared, call.name)).await,
        Request::FindVolume(call) => {
            reply(*call, |call| shared.blocking(|shared| Ok(status::find(shared, call)))).await
        }
        Request::ListVolumes(call) => {
            reply(*call, |call| shared.blocking(|shared| Ok(status::list(shared, call)))).await
        }
        Request::ListPolicies(call) => {
            let list = |shared: &Shared| {
                let trash = shared.catalog.trash_bytes();
                Ok(status::policies(&shared.state.lock().planner, &trash))
            };
            reply(*call, |_| shared.blocking(list)).await
        }
        Request::ListTrash(call) => reply(*call, |call| trash::list(shared, call)).await,
        Request::RestoreTrash(call) => reply(*call, |call| trash::restore(shared, call)).await,
        Request::EmptyTrash(call) => reply(*call, |call| trash::empty(shared, call)).await,
        Request::ListDeletedVolumes(call) => {
            reply(*call, |_| shared.blocking(|shared| Ok(trash::volumes(shared)))).await
        }
        Request::UndeleteVolume(call) => reply(*call, |call| undelete_volume(shared, call)).await,
        Request::ReadSnapshot(call) => {
            reply(*call, |call| shared.blocking(|shared| snapshots::read(shared, call))).await
        }
        Request::Status(call) => reply(*call, |_| shared.blocking(|shared| Ok(status::cluster(shared)))).await,
        Request::PodWeights(call) => {
            reply(*call, |call| shared.blocking(|shared| super::steering::pod_weights(shared, call))).await
        }
        Request::Where(call) => reply(*call, |call| shared.blocking(|shared| files::placement(shared, call))).await,
        Request::Fsck(call) => reply(*call, |call| files::fsck(shared, call)).await,
        Request::ReadBackup(call) => reply(*call, |call| transfers::read(shared, call)).await,
        Request::WriteBackup(call) => reply(*call, |call| transfers::write(shared, call)).await,
        Request::RestoreCatalog(call) => reply(*call, |call| transfers::restore(shared, call)).await,
        Request::ListBackups(call) => reply(*call, |_| backups::list(shared)).await,
        Request::Drain(call) => reply(*call, |call| drain(shared, call)).await,
        Request::Plan(call) => reply(*call, |call| shared.blocking(|shared| Ok(plan(shared, call)))).await,
    };
    reply.unwrap_or_else(|error| {
        metrics::CALL_ERRORS.with_label_values(&[name]).inc();
        tracing::debug!(call = name, %error, "refused");
        refusal(error)
    })
}

async fn locate(shared: &Arc<Shared>, Locate { blocks, reader }: Locate) -> Result<Vec<Location>, CallError> {
    if blocks.len() > MAX_LOCATIONS {
        return Err(CallError::new(ErrorCode::Invalid, format!("one call locates at most {MAX_LOCATIONS} blocks")));
    }
    let found = shared.blocking(|shared| look_up(shared, blocks, reader)).await;
    // A reader takes a block with no holders for lost, and a leader that was deposed knows none of its successor's.
    shared.catalog.confirm(found.iter().any(|location| location.holders.is_empty())).await?;
    Ok(found)
}

fn look_up(shared: &Shared, blocks: Vec<BlockId>, reader: Option<NodeId>) -> Vec<Location> {
    let mut state = shared.current();
    // The feed tells of a change only once it is durable, and a reader may come sooner.
    for &id in &blocks {
        if shared.catalog.block(id).is_some_and(|block| block.len > state.planner.locate(id).len) {
            state.reread(&shared.catalog, id);
        }
    }
    let locate = |id| match &reader {
        Some(reader) => state.planner.locate_for(id, reader),
        None => state.planner.locate(id),
    };
    blocks.into_iter().map(locate).collect()
}

async fn admit_mount(shared: &Shared, call: AdmitMount) -> Result<Admitted, CallError> {
    let absent = || CallError::new(ErrorCode::Unavailable, "the operator does not follow Kubernetes' volumes yet");
    shared.admission.get().ok_or_else(absent)?(call).await
}

fn require_policy(shared: &Shared, name: &str) -> Result<(), CallError> {
    match shared.state.lock().planner.config() {
        None => Err(CallError::new(ErrorCode::Unavailable, "the operator has not read the policies yet")),
        Some(config) if config.policies.contains_key(name) => Ok(()),
        Some(_) => Err(CallError::new(ErrorCode::Precondition, format!("policy: there is no StoragePolicy {name:?}"))),
    }
}

async fn volume_status(shared: &Arc<Shared>, name: String) -> Result<VolumeStatus, CallError> {
    shared.blocking(move |shared| status::volume(shared, &name)).await
}

async fn apply(shared: &Arc<Shared>, call: admin::Apply) -> Result<Vec<admin::Applied>, CallError> {
    let applied = declared::apply(shared, call).await?;
    trash::store_retention(shared).await?;
    Ok(applied)
}

async fn create_volume(shared: &Arc<Shared>, call: admin::CreateVolume) -> Result<VolumeStatus, CallError> {
    check_volume_name(&call.name)?;
    if !call.snapshot && shared.catalog.volume(&call.name).is_none() {
        require_policy(shared, &call.policy)?;
        trash::store_retention(shared).await?;
    }
    volume_status(shared, shared.catalog.create_volume(call).await?.name).await
}

async fn update_volume(shared: &Arc<Shared>, call: admin::UpdateVolume) -> Result<VolumeStatus, CallError> {
    let old = shared.catalog.volume(&call.name).ok_or_else(|| no_volume(&call.name))?;
    if let Some(policy) = call.policy.as_ref().filter(|policy| **policy != old.policy) {
        require_policy(shared, policy)?;
    }
    volume_status(shared, shared.catalog.update_volume(call).await?.name).await
}

async fn delete_volume(shared: &Arc<Shared>, call: admin::DeleteVolume) -> Result<(), CallError> {
    if let Some(volume) = shared.catalog.volume(&call.name).filter(|_| !call.force) {
        let nodes: Vec<_> =
            shared.catalog.nodes_with_open_files(volume.id).await.iter().map(|it| it.to_string()).collect();
        if !nodes.is_empty() {
            let (name, nodes) = (&call.name, nodes[..nodes.len().min(MAX_NODES_NAMED)].join(", "));
            let message = format!("{name:?} is in use by programs on {nodes}: stop them, or give --force");
            return Err(CallError::new(ErrorCode::Precondition, message));
        }
    }
    trash::store_retention(shared).await?;
    shared.catalog.delete_volume(&call.name).await?;
    shared.blocking(|shared| shared.current().follow_volumes(&shared.catalog)).await;
    Ok(())
}

async fn undelete_volume(shared: &Arc<Shared>, call: UndeleteVolume) -> Result<VolumeStatus, CallError> {
    check_volume_name(&call.name)?;
    volume_status(shared, shared.catalog.undelete_volume(call.id, &call.name).await?.name).await
}

async fn drain(shared: &Arc<Shared>, call: admin::Drain) -> Result<DrainProgress, CallError> {
    let begin = move |shared: &Shared| {
        let planner = &mut shared.current().planner;
        if !call.watch {
            planner.set_draining(&call.node, !call.undo)?;
        } else if planner.membership().members.get(&call.node).is_some_and(|member| !member.draining) {
            return Err(CallError::new(ErrorCode::Precondition, format!("the drain of {} was called off", call.node)));
        }
        planner.drain_progress(&call.node).ok_or_else(|| CallError::new(ErrorCode::NotFound, "the node has left"))
    };
    let progress = shared.blocking(begin).await?;
    shared.membership.save(shared, u64::MAX).await?;
    Ok(progress)
}

fn plan(shared: &Shared, call: admin::Plan) -> PlanReport {
    let mut snapshot = shared.current().planner.preview();
    let plan = optimise(&mut snapshot);
    shared.state.lock().planner.report_plan(&plan, call.limit.min(MAX_PLAN_STEPS) as usize)
}
