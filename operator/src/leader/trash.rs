//! The calls about the trash, and telling the catalog how long each policy keeps things.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::trash::{DeletedVolume, EmptyTrash, ListTrash, RestoreTrash, Restored, TrashPage};

use super::Shared;

const PAGE_ENTRIES: usize = 100_000;
const POLL: Duration = Duration::from_secs(1);

/// Returns once the catalog follows the policies as they are now.
pub async fn store_retention(shared: &Arc<Shared>) -> Result<(), CallError> {
    let read = |shared: &Shared| {
        let planner = &shared.state.lock().planner;
        // The membership also has the policies that were deleted while volumes, or deleted volumes, still follow them.
        let policies = planner.config().map(|_| planner.membership().policies.iter())?;
        Some(BTreeMap::from_iter(policies.map(|(name, it)| (name.clone(), Duration::from_secs(it.trash_seconds)))))
    };
    let early = || CallError::new(ErrorCode::Unavailable, "the operator has not read the policies yet");
    Ok(shared.catalog.set_retention(&shared.blocking(read).await.ok_or_else(early)?).await?)
}

pub async fn follow_policies(shared: Arc<Shared>) {
    loop {
        if let Err(error) = store_retention(&shared).await {
            tracing::debug!(%error, "cannot store how long the trash is kept");
        }
        tokio::time::sleep(POLL).await;
    }
}

pub async fn list(shared: &Shared, call: ListTrash) -> Result<TrashPage, CallError> {
    Ok(shared.catalog.list_trash(&call.volume, &call.path, call.before, PAGE_ENTRIES).await?)
}

pub async fn restore(shared: &Shared, call: RestoreTrash) -> Result<Restored, CallError> {
    Ok(shared.catalog.restore_trash(&call.volume, &call.path, call.all).await?)
}

pub async fn empty(shared: &Shared, call: EmptyTrash) -> Result<u64, CallError> {
    Ok(shared.catalog.empty_trash(&call.volume).await?)
}

pub fn volumes(shared: &Shared) -> Vec<DeletedVolume> {
    let describe = |drover_catalog::DeletedVolume { info, age, left }| DeletedVolume {
        name: info.name,
        id: info.id,
        claim: info.claim,
        snapshot: info.snapshot,
        size_bytes: info.size_bytes,
        used_bytes: info.used_bytes,
        policy: info.policy,
        age_seconds: age.as_secs(),
        left_seconds: left.as_secs(),
    };
    shared.catalog.deleted_volumes().into_iter().map(describe).collect()
}
