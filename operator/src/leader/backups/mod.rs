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
use drover_planner::{BackupHolder, Planner};
use drover_proto::admin::Hazard;
use drover_proto::backup::{StoredBackup, is_routine, is_saved};
use drover_proto::peer::backup as agent;
use drover_proto::rpc::{CallError, ErrorCode};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::nodes::Nodes;
use super::Shared;

const POLL: Duration = Duration::from_secs(1);
/// Backups are this far apart, and writing them takes no more than a tenth of the time, unless a shortage of space
/// waits for one.
const MIN_GAP: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 9;
/// After copying a backup, or failing to make one.
const MAX_REST: Duration = Duration::from_secs(30);
/// For the nodes to report what they were just sent.
const REPORT_DELAY: Duration = Duration::from_secs(3);
/// A backup is missing when attempts have failed for this long, or one has gone on for this long.
const FAILING_FOR: Duration = Duration::from_secs(10);
const RUNNING_FOR: Duration = Duration::from_secs(900);
const SUCCESSOR_WAIT: Duration = Duration::from_secs(20);
const NODES_ASKED_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Schedule {
    /// Held while a backup is made. It has the time at which the last one was named.
    pub turn: tokio::sync::Mutex<Option<Instant>>,
    /// Told while a shortage of space waits for the next backup.
    pub wanted: Notify,
    /// Since when a backup has been due, and why the last attempt failed.
    owed: Mutex<Option<(Instant, Option<String>)>>,
    saved_dir: Option<PathBuf>,
}

impl Schedule {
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
    let holders = shared.blocking(|shared| shared.state.lock().planner.backup_holders()).await?;
    Some(Arc::new(Nodes { credentials: shared.credentials.clone(), holders }))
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

/// Also returns how long its quickest copy took to write, which leaves out the wait for any node that hangs.
async fn store(shared: &Arc<Shared>, nodes: &Arc<Nodes>, name: &str) -> anyhow::Result<(Backup, Duration)> {
    let (backup, nodes, name) = (shared.catalog.backup().await?, nodes.clone(), name.to_owned());
    let store = move |_: &Shared| {
        let times = Mutex::new(Vec::new());
        nodes.store(&name, &|out| {
            let began = Instant::now();
            backup.write(out)?;
            times.lock().push(began.elapsed());
            Ok(())
        })?;
        Ok((backup, times.into_inner().into_iter().min().unwrap_or_default()))
    };
    shared.blocking(store).await
}

/// Stores the catalog that a restore is about to replace. The caller has the turn.
pub async fn save(shared: &Arc<Shared>) -> anyhow::Result<(String, Backup)> {
    let saved = async {
        let nodes = await_survey(shared).await?;
        let name = shared.catalog.name_backup(choice::latest(&nodes.holders), Duration::ZERO, true).await?;
        store(shared, &nodes, &name).await.map(|(backup, _)| (name, backup))
    };
    saved.await.context("the catalog that it replaces cannot be saved")
}

/// Waits a while for a backup to follow the one that a restore saved, so that the latest is of the catalog that serves.
pub async fn await_successor(shared: &Arc<Shared>) {
    let is_due = |nodes: Arc<Nodes>| {
        let follows_restore = is_saved(choice::latest(&nodes.holders)) || is_saved(&shared.catalog.last_backup_name());
        follows_restore && nodes.holders.iter().any(|holder| holder.takes_more)
    };
    let made = async {
        let mut has_waited = false;
        while survey(shared).await.is_none_or(is_due) {
            has_waited = true;
            sleep(POLL / 4).await;
        }
        if has_waited {
            drop(shared.transfers.backups.turn.lock().await);
        }
    };
    let _ = timeout(SUCCESSOR_WAIT, made).await;
}

/// Returns how long it took to write.
async fn back_up(shared: &Arc<Shared>, nodes: Arc<Nodes>) -> anyhow::Result<Duration> {
    anyhow::ensure!(nodes.holders.iter().any(|holder| holder.takes_more), nodes::NO_TAKER);
    let (catalog, mut named) = (&shared.catalog, shared.transfers.backups.turn.lock().await);
    let elapsed = named.replace(Instant::now()).unwrap_or_else(Instant::now).elapsed();
    let name = catalog.name_backup(choice::latest(&nodes.holders), elapsed, false).await?;
    let outcome = match store(shared, &nodes, &name).await {
        Ok((backup, writing)) => catalog.backed_up(&backup).await.map(|()| writing).map_err(Into::into),
        Err(error) => Err(error),
    };
    if catalog.keeps_blocks_for().is_some_and(|saved| choice::has_expired(&saved, &name)) {
        catalog.release_kept_blocks().await?;
    }
    let counts = outcome.is_ok();
    shared.blocking(move |_| nodes.prune(&name, counts)).await;
    outcome
}

/// Gives the backups that matter the copies that they lack. It says whether a new backup is needed: after a restore, or
/// with the loss of its devices, the latest that is left is not the last that was made. While one `is_recent`, the
/// nodes may not have reported it.
fn replenish(shared: &Shared, nodes: &Nodes, is_recent: bool) -> bool {
    for (name, path) in shared.transfers.backups.waiting() {
        let stored = nodes.store(&name, &|out| Ok(io::copy(&mut File::open(&path)?, out).map(drop)?));
        if let Err(error) = stored.and_then(|()| Ok(fs::remove_file(&path)?)) {
            tracing::warn!(name, "cannot move a backup to the devices: {error:#}");
        }
    }
    let (holders, latest) = (&nodes.holders, choice::latest(&nodes.holders));
    let mut is_lost = is_saved(latest) || latest != shared.catalog.last_backup_name();
    for (name, lack) in choice::lacking(holders) {
        if (is_saved(&name) || !(is_recent || is_lost))
            && let Err(error) = nodes.copy(&name, lack)
        {
            tracing::debug!(name, "cannot copy a backup: {error:#}");
            is_lost |= name == latest && !holders.iter().any(|holder| holder.staying.contains(latest));
        }
    }
    is_lost && !is_recent && holders.iter().all(|holder| holder.reports)
}

pub fn hazards(shared: &Shared, planner: &Planner) -> Vec<Hazard> {
    let cause = match &*shared.transfers.backups.owed.lock() {
        _ if planner.volumes().is_empty() => return Vec::new(),
        Some((since, Some(cause))) if since.elapsed() >= FAILING_FOR => cause.clone(),
        Some((since, None)) if since.elapsed() >= RUNNING_FOR => "a node is very slow to take it".into(),
        _ => return Vec::new(),
    };
    let state = match choice::latest(&planner.backup_holders().unwrap_or_default()) {
        "" => "no backup of the catalog is on the devices",
        _ => "the catalog's backup is overdue",
    };
    vec![Hazard::new("BackupMissing", None, format!("{state}, as {cause}"))]
}

pub async fn schedule(shared: Arc<Shared>, interval: Duration) {
    let schedule = &shared.transfers.backups;
    *schedule.turn.lock().await = Some(Instant::now());
    let [mut succeeded, mut rested, mut reported, mut next_check] = [Instant::now(); 4];
    loop {
        let is_wanted = timeout(POLL, schedule.wanted.notified()).await.is_ok();
        shared.transfers.drop_idle();
        let Some(nodes) = survey(&shared).await else { continue };
        let (now, seen, mut is_lost) = (Instant::now(), nodes.clone(), false);
        if now >= next_check {
            is_lost = shared.blocking(move |shared| replenish(shared, &seen, now < reported)).await;
            next_check = Instant::now() + POLL.max(now.elapsed() * REST_FACTOR).min(MAX_REST);
        }
        let state = shared.catalog.backup_state();
        let has_aged = choice::has_aged(state.last, SystemTime::now().into(), succeeded.elapsed(), interval);
        let is_owed = schedule.owed.lock().is_some();
        let is_urgent = is_lost || is_owed || (is_wanted && state.retained_bytes > 0);
        if !(is_urgent || (Instant::now() >= rested && (has_aged || state.retained_bytes > 0))) {
            continue;
        }
        let began = Instant::now();
        let (since, failure) = schedule.owed.lock().get_or_insert((began, None)).clone();
        let outcome = back_up(&shared, nodes).await.map_err(|error| format!("{error:#}"));
        match &outcome {
            Ok(writing) => (succeeded, rested) = (began, Instant::now() + MIN_GAP.max(*writing * REST_FACTOR)),
            Err(cause) if failure.is_none() => tracing::info!("cannot back the catalog up yet, as {cause}"),
            Err(_) => sleep(POLL.max(began.elapsed() * REST_FACTOR).min(MAX_REST)).await,
        }
        reported = Instant::now() + REPORT_DELAY;
        *schedule.owed.lock() = outcome.err().map(|cause| (since, Some(cause)));
    }
}

/// Oldest first. A node that does not answer is left out.
pub async fn list(shared: &Arc<Shared>) -> Result<Vec<StoredBackup>, CallError> {
    await_successor(shared).await;
    let nodes = await_survey(shared).await?;
    let size = |path: PathBuf| path.metadata().map_or(0, |found| found.len());
    let waiting = shared.blocking(move |shared| {
        shared.transfers.backups.waiting().into_iter().map(|(name, path)| (name, size(path), None)).collect::<Vec<_>>()
    });
    let ask = |holder: BackupHolder| {
        let nodes = nodes.clone();
        shared.blocking(move |_| {
            nodes.list(&holder).into_iter().map(|(name, bytes)| (name, bytes, Some(holder.node.clone()))).collect()
        })
    };
    let mut answers = vec![waiting.await];
    answers
        .extend(stream::iter(nodes.holders.clone()).map(ask).buffered(NODES_ASKED_AT_ONCE).collect::<Vec<_>>().await);
    let mut found = BTreeMap::new();
    for (name, bytes, node) in answers.into_iter().flatten() {
        found.entry(name.clone()).or_insert(StoredBackup { name, bytes, nodes: Vec::new() }).nodes.extend(node);
    }
    Ok(found.into_values().collect())
}

/// Reads a stored backup from the first node that has a sound copy. `latest` is the last scheduled one.
pub async fn fetch(shared: &Arc<Shared>, mut name: String) -> Result<Backup, CallError> {
    let missing = CallError::new(ErrorCode::NotFound, format!("no node that is up has the backup {name:?}"));
    let nodes = await_survey(shared).await?;
    let get = move |shared: &Shared| {
        if name == "latest" {
            let stored = nodes.holders.iter().flat_map(|holder| nodes.list(holder)).map(|(name, _)| name);
            name = stored.filter(|name| is_routine(name)).max().unwrap_or(name);
        }
        let waiting = shared.transfers.backups.waiting().into_iter().find(|(other, _)| *other == name);
        if let Some(file) = waiting.and_then(|(_, path)| File::open(path).ok()) {
            return Ok(Backup::read(&mut BufReader::new(file))?);
        }
        let mut holders: Vec<_> = nodes.holders.iter().collect();
        holders.sort_by_key(|holder| !holder.backups.contains(&name));
        let mut outcome = Err(missing);
        for holder in holders.into_iter().filter(|holder| nodes.list(holder).iter().any(|(other, _)| *other == name)) {
            let mut bytes = Vec::new();
            let got = agent::get(holder.address, &shared.credentials, &name, &mut bytes).map_err(|error| {
                CallError::new(ErrorCode::Precondition, format!("cannot read {name} from {}: {error}", holder.node))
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
