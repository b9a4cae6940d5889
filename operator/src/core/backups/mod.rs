//! Keeps backups of the catalog on the nodes' devices, and finds them again.

mod choice;
mod nodes;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use drover_catalog::Backup;
use drover_planner::{Keeper, Planner};
use drover_proto::admin::Hazard;
use drover_proto::backup::{StoredBackup, is_saved};
use drover_proto::peer::backup as agent;
use drover_proto::rpc::{CallError, ErrorCode};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::nodes::Nodes;
use super::Shared;

const POLL: Duration = Duration::from_secs(1);
/// Backups are this far apart, and take no more than a tenth of the time, unless a shortage of space waits for one.
const MIN_GAP: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 9;
/// For the nodes to report what they were just sent.
const REPORT_DELAY: Duration = Duration::from_secs(3);
/// A backup is missing when attempts have failed for this long, or one has gone on for this long.
const FAILING_FOR: Duration = Duration::from_secs(10);
const RUNNING_FOR: Duration = Duration::from_secs(900);
const NODES_ASKED_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Keeping {
    /// Held while a backup is made. It has the time at which the last one was named.
    pub turn: tokio::sync::Mutex<Option<Instant>>,
    /// Told while a shortage of space waits for the next backup.
    pub wanted: Notify,
    /// Since when a backup has been due, and why the last attempt failed.
    owed: Mutex<Option<(Instant, Option<String>)>>,
    saved_dir: Option<PathBuf>,
}

impl Keeping {
    pub fn new(saved_dir: Option<PathBuf>) -> Self {
        Self { saved_dir, ..Self::default() }
    }

    /// What restores with no operator have saved, and is not on the devices yet.
    fn waiting(&self) -> Vec<(String, PathBuf)> {
        let entries = self.saved_dir.iter().flat_map(fs::read_dir).flatten().flatten();
        let named = entries.filter_map(|entry| Some((entry.file_name().into_string().ok()?, entry.path())));
        named.filter(|(name, _)| is_saved(name)).collect()
    }
}

/// Absent just after the start, while reports are coming in.
async fn survey(shared: &Arc<Shared>) -> Option<Arc<Nodes>> {
    let keepers = shared.blocking(|shared| shared.state.lock().planner.backup_keepers()).await?;
    Some(Arc::new(Nodes { credentials: shared.credentials.clone(), keepers }))
}

/// The wait ends with the nodes' timeout, unless one of them reports and never finishes.
async fn await_survey(shared: &Arc<Shared>) -> Result<Arc<Nodes>, CallError> {
    for _ in 0..120 {
        match survey(shared).await {
            Some(nodes) => return Ok(nodes),
            None => sleep(POLL / 4).await,
        }
    }
    Err(CallError::new(ErrorCode::Unavailable, "the operator has just started, and not all nodes have reported"))
}

async fn make(
    shared: &Arc<Shared>,
    nodes: Arc<Nodes>,
    elapsed: Duration,
    saved: bool,
) -> anyhow::Result<(String, Backup)> {
    let name = shared.catalog.name_backup(choice::latest(&nodes.keepers), elapsed, saved).await?;
    let backup = shared.catalog.backup().await?;
    let store = move |_: &Shared| nodes.store(&name, &|out| Ok(backup.write(out)?)).map(|()| (name, backup));
    shared.blocking(store).await
}

/// Stores the catalog that a restore is about to replace. The caller has the turn.
pub async fn save(shared: &Arc<Shared>) -> anyhow::Result<(String, Backup)> {
    let saved = async { make(shared, await_survey(shared).await?, Duration::ZERO, true).await };
    saved.await.context("the catalog that it replaces cannot be saved")
}

async fn back_up(shared: &Arc<Shared>, nodes: Arc<Nodes>) -> anyhow::Result<()> {
    let mut named = shared.transfers.backups.turn.lock().await;
    let elapsed = named.replace(Instant::now()).unwrap_or_else(Instant::now).elapsed();
    let (name, backup) = make(shared, nodes, elapsed, false).await?;
    shared.catalog.backed_up(&backup).await?;
    if shared.catalog.keeps_blocks_for().is_some_and(|saved| choice::has_expired(&saved, &name)) {
        shared.catalog.release_kept_blocks().await?;
    }
    Ok(())
}

/// Gives the backups that matter the copies that they lack, and says whether the latest has them, or could not have.
fn replenish(shared: &Shared, nodes: &Nodes) -> bool {
    for (name, path) in shared.transfers.backups.waiting() {
        let stored = nodes.store(&name, &|out| Ok(io::copy(&mut File::open(&path)?, out).map(drop)?));
        if let Err(error) = stored.and_then(|()| Ok(fs::remove_file(&path)?)) {
            tracing::warn!(name, "cannot move a backup to the devices: {error:#}");
        }
    }
    let failed = choice::lacking(&nodes.keepers).into_iter().filter(|(name, lack)| {
        nodes.copy(name, *lack).inspect_err(|error| tracing::debug!(name, "cannot copy a backup: {error:#}")).is_err()
    });
    let failed: Vec<_> = failed.map(|(name, _)| name).collect();
    let latest = choice::latest(&nodes.keepers);
    failed.iter().all(|name| name != latest) || nodes.keepers.iter().any(|keeper| keeper.staying.contains(latest))
}

pub fn hazards(shared: &Shared, planner: &Planner) -> Vec<Hazard> {
    let cause = match &*shared.transfers.backups.owed.lock() {
        _ if planner.volumes().is_empty() => return Vec::new(),
        Some((since, Some(cause))) if since.elapsed() >= FAILING_FOR => cause.clone(),
        Some((since, None)) if since.elapsed() >= RUNNING_FOR => "a node is very slow to take it".into(),
        _ => return Vec::new(),
    };
    let state = match choice::latest(&planner.backup_keepers().unwrap_or_default()) {
        "" => "no backup of the catalog is on the devices",
        _ => "the catalog's backup is overdue",
    };
    vec![Hazard::new("BackupMissing", None, format!("{state}, as {cause}"))]
}

pub async fn schedule(shared: Arc<Shared>, interval: Duration) {
    let keeping = &shared.transfers.backups;
    *keeping.turn.lock().await = Some(Instant::now());
    let (mut succeeded, mut rested, mut reported) = (Instant::now(), Instant::now(), Instant::now());
    loop {
        let is_wanted = timeout(POLL, keeping.wanted.notified()).await.is_ok();
        shared.transfers.drop_idle();
        let Some(nodes) = survey(&shared).await else { continue };
        // After a restore, or with the loss of its devices, the latest backup that is left is not the last one made.
        let mut is_lost = false;
        if Instant::now() >= reported {
            let knows_all = nodes.keepers.iter().all(|keeper| keeper.reports);
            let (latest, seen) = (choice::latest(&nodes.keepers), nodes.clone());
            is_lost = knows_all && (latest != shared.catalog.last_backup_name() || is_saved(latest));
            is_lost |= !shared.blocking(move |shared| replenish(shared, &seen)).await;
        }
        let state = shared.catalog.backup_state();
        let has_aged = choice::has_aged(state.last, SystemTime::now().into(), succeeded.elapsed(), interval);
        let is_owed = keeping.owed.lock().is_some();
        let is_urgent = is_lost || is_owed || (is_wanted && state.retained_bytes > 0);
        if !(is_urgent || (Instant::now() >= rested && (has_aged || state.retained_bytes > 0))) {
            continue;
        }
        let began = Instant::now();
        let (since, failure) = keeping.owed.lock().get_or_insert((began, None)).clone();
        let outcome = match nodes.keepers.iter().any(|keeper| keeper.takes_more) {
            true => back_up(&shared, nodes).await,
            false => Err(anyhow::anyhow!(nodes::NO_TAKER)),
        };
        let (took, cause) = (began.elapsed(), outcome.err().map(|error| format!("{error:#}")));
        match &cause {
            None => (succeeded, rested) = (began, Instant::now() + MIN_GAP.max(took * REST_FACTOR)),
            Some(cause) if failure.is_none() => tracing::info!("cannot back the catalog up yet, as {cause}"),
            Some(_) => sleep(POLL.max(took * REST_FACTOR).min(MIN_GAP)).await,
        }
        (reported, *keeping.owed.lock()) =
            (reported.max(began + REPORT_DELAY), cause.map(|cause| (since, Some(cause))));
        sleep(took / 2).await;
    }
}

/// Oldest first. A node that does not answer is left out.
pub async fn list(shared: &Arc<Shared>) -> Result<Vec<StoredBackup>, CallError> {
    let nodes = await_survey(shared).await?;
    let size = |path: PathBuf| path.metadata().map_or(0, |found| found.len());
    let waiting = shared.blocking(move |shared| {
        shared.transfers.backups.waiting().into_iter().map(|(name, path)| (name, size(path), None)).collect::<Vec<_>>()
    });
    let ask = |keeper: Keeper| {
        let nodes = nodes.clone();
        shared.blocking(move |_| {
            nodes.list(&keeper).into_iter().map(|(name, bytes)| (name, bytes, Some(keeper.node.clone()))).collect()
        })
    };
    let mut answers = vec![waiting.await];
    answers
        .extend(stream::iter(nodes.keepers.clone()).map(ask).buffered(NODES_ASKED_AT_ONCE).collect::<Vec<_>>().await);
    let mut found = BTreeMap::new();
    for (name, bytes, node) in answers.into_iter().flatten() {
        found.entry(name.clone()).or_insert(StoredBackup { name, bytes, nodes: Vec::new() }).nodes.extend(node);
    }
    Ok(found.into_values().collect())
}

/// Reads a stored backup from the first node that has a sound copy.
pub async fn fetch(shared: &Arc<Shared>, name: String) -> Result<Backup, CallError> {
    let missing = CallError::new(ErrorCode::NotFound, format!("no node that is up has the backup {name:?}"));
    let nodes = await_survey(shared).await?;
    let get = move |shared: &Shared| {
        let waiting = shared.transfers.backups.waiting().into_iter().find(|(other, _)| *other == name);
        if let Some(file) = waiting.and_then(|(_, path)| File::open(path).ok()) {
            return Ok(Backup::read(&mut BufReader::new(file))?);
        }
        let mut keepers: Vec<_> = nodes.keepers.iter().collect();
        keepers.sort_by_key(|keeper| !keeper.backups.contains(&name));
        let mut outcome = Err(missing);
        for keeper in keepers.into_iter().filter(|keeper| nodes.list(keeper).iter().any(|(other, _)| *other == name)) {
            let mut bytes = Vec::new();
            let got = agent::get(keeper.address, &shared.credentials, &name, &mut bytes).map_err(|error| {
                CallError::new(ErrorCode::Precondition, format!("cannot read {name} from {}: {error}", keeper.node))
            });
            outcome = got.and_then(|()| Ok(Backup::read(&mut bytes.as_slice())?));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    };
    shared.blocking(get).await
}
