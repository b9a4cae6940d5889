//! Backs the catalog up to the nodes' devices on a schedule, and finds those backups again.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use drover_catalog::{Backup, BackupState};
use drover_model::{NodeId, Timestamp};
use drover_proto::backup::StoredBackup;
use drover_proto::peer::backup as agent;
use drover_proto::rpc::{CallError, ErrorCode};
use futures::{StreamExt, stream};
use time::UtcDateTime;
use tokio::time::sleep;

use super::Shared;

const COPIES: usize = 3;
/// A backup counts once this many nodes have it, or all that are up.
const ENOUGH_COPIES: usize = 2;
const POLL: Duration = Duration::from_secs(2);
/// While replaced blocks wait for a backup, one is made this often, but for no more than a tenth of the time.
const MIN_GAP: Duration = Duration::from_secs(10);
const REST_FACTOR: u32 = 9;
const NODES_ASKED_AT_ONCE: usize = 32;
const PREFIX: &str = "catalog-";
/// Of the names that agree this far, only the newest can stay, and only for the latest two such groups. So the last two
/// backups stay, with the last of the hour before, and of the day before.
const KEPT_BY: [usize; 3] = [usize::MAX, "catalog-yyyymmddThh".len(), "catalog-yyyymmdd".len()];

struct Keeper {
    node: NodeId,
    domain: String,
    address: SocketAddr,
    takes_more: bool,
}

/// Names sort by time.
fn name_of(made: Timestamp) -> String {
    let time = UtcDateTime::from_unix_timestamp(made.seconds).unwrap_or(UtcDateTime::UNIX_EPOCH);
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.as_hms());
    format!("{PREFIX}{year:04}{:02}{day:02}T{hour:02}{minute:02}{second:02}Z", u8::from(month))
}

/// Those of `names` that are not worth their room any more.
fn surplus(names: &BTreeSet<String>) -> impl Iterator<Item = &String> {
    let ours = || names.iter().rev().filter(|name| name.starts_with(PREFIX));
    let mut kept = HashSet::new();
    for len in KEPT_BY {
        let mut groups = HashSet::new();
        kept.extend(ours().filter(|name| groups.insert(name.get(..len).unwrap_or(name))).take(2));
    }
    ours().filter(move |name| !kept.contains(name))
}

fn is_due(state: BackupState, now: Timestamp, interval: Duration) -> bool {
    // A clock that was set back must not put backups off.
    state.retained_bytes > 0 || state.last.is_none_or(|last| now.seconds.abs_diff(last.seconds) >= interval.as_secs())
}

/// The nodes that are up and have a durable device, by name.
fn keepers(shared: &Shared) -> Vec<Keeper> {
    let state = shared.state.lock();
    let keeper = |status: drover_proto::admin::NodeStatus| {
        let mut sound =
            status.devices.iter().filter(|device| device.tier.is_durable() && device.failure.is_none()).peekable();
        sound.peek().filter(|_| status.up)?;
        let address = *state.planner.roster().members.get(&status.name)?.addresses.first()?;
        let takes_more = sound.any(|device| !device.draining);
        Some(Keeper { node: status.name, domain: status.domain, address, takes_more })
    };
    let mut keepers: Vec<Keeper> = state.planner.node_statuses().into_iter().filter_map(keeper).collect();
    keepers.sort_by(|a, b| a.node.cmp(&b.node));
    keepers
}

fn put(shared: &Shared, keeper: &Keeper, name: &str, backup: &Backup) -> io::Result<()> {
    // Through a pipe, so that the backup is never whole in memory.
    let (reader, mut writer) = io::pipe()?;
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || backup.write(&mut writer));
        let sent = agent::put(keeper.address, &shared.credentials, name, &mut { reader });
        sent.and(writing.join().map_err(|_| io::Error::other("the writer failed"))?.map_err(io::Error::other))
    })?;
    let names = agent::list(keeper.address, &shared.credentials)?.into_iter().map(|(name, _)| name).collect();
    let mut old = surplus(&names).filter(|old| *old != name);
    old.try_for_each(|old| agent::remove(keeper.address, &shared.credentials, old))
}

/// Stores a backup over as many failure domains as it can, and says whether enough nodes have it.
fn store(shared: &Shared, backup: &Backup) -> bool {
    let (name, mut domains) = (name_of(backup.info.made), HashSet::new());
    let willing = keepers(shared).into_iter().filter(|keeper| keeper.takes_more);
    let (first, rest): (Vec<_>, Vec<_>) = willing.partition(|keeper| domains.insert(keeper.domain.clone()));
    let enough = (first.len() + rest.len()).clamp(1, ENOUGH_COPIES);
    let stored = first.iter().chain(&rest).take(4 * COPIES).filter(|keeper| {
        let outcome = put(shared, keeper, &name, backup);
        outcome.inspect_err(|error| tracing::warn!(node = %keeper.node, %error, "cannot store a backup")).is_ok()
    });
    let copies = stored.take(COPIES).count();
    tracing::debug!(name, copies, "backed the catalog up");
    copies >= enough
}

pub fn hazards(_shared: &Shared, _planner: &drover_planner::Planner) -> Vec<drover_proto::admin::Hazard> {
    Vec::new()
}

pub async fn schedule(shared: Arc<Shared>, interval: Duration) {
    loop {
        sleep(POLL).await;
        shared.transfers.drop_idle();
        if !is_due(shared.catalog.backup_state(), SystemTime::now().into(), interval)
            || shared.blocking(|shared| keepers(shared).is_empty()).await
        {
            continue;
        }
        let began = Instant::now();
        let attempt = async {
            let backup = shared.catalog.backup().await?;
            match shared.blocking(move |shared| store(shared, &backup).then_some(backup)).await {
                Some(backup) => shared.catalog.backed_up(&backup).await,
                None => Ok(()),
            }
        };
        if let Err(error) = attempt.await {
            tracing::warn!(%error, "cannot back the catalog up");
        }
        sleep(MIN_GAP.max(began.elapsed() * REST_FACTOR)).await;
    }
}

/// Oldest first. A node that does not answer is left out.
pub async fn list(shared: &Arc<Shared>) -> Result<Vec<StoredBackup>, CallError> {
    let ask = |keeper: Keeper| {
        shared
            .blocking(move |shared| (agent::list(keeper.address, &shared.credentials).unwrap_or_default(), keeper.node))
    };
    let answers: Vec<_> =
        stream::iter(shared.blocking(keepers).await).map(ask).buffered(NODES_ASKED_AT_ONCE).collect().await;
    let mut found = BTreeMap::new();
    for (backups, node) in answers {
        for (name, bytes) in backups {
            found
                .entry(name.clone())
                .or_insert(StoredBackup { name, bytes, nodes: Vec::new() })
                .nodes
                .push(node.clone());
        }
    }
    Ok(found.into_values().collect())
}

/// Reads a stored backup from the first node that has a sound copy.
pub async fn fetch(shared: &Arc<Shared>, name: String) -> Result<Backup, CallError> {
    let missing = CallError::new(ErrorCode::NotFound, format!("no node that is up has the backup {name:?}"));
    let nodes = list(shared).await?.into_iter().find(|stored| stored.name == name).map(|stored| stored.nodes);
    let get = move |shared: &Shared| {
        let mut outcome = Err(missing);
        for keeper in keepers(shared).iter().filter(|keeper| nodes.iter().flatten().any(|node| *node == keeper.node)) {
            outcome = outcome.or_else(|_| {
                let mut bytes = Vec::new();
                agent::get(keeper.address, &shared.credentials, &name, &mut bytes).map_err(|error| {
                    CallError::new(ErrorCode::Precondition, format!("cannot read {name} from {}: {error}", keeper.node))
                })?;
                Ok(Backup::read(&mut bytes.as_slice())?)
            });
        }
        outcome
    };
    shared.blocking(get).await
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Timestamp {
        Timestamp { seconds, nanos: 0 }
    }

    #[test]
    fn the_last_two_backups_stay_with_those_that_closed_the_hour_and_the_day_before() {
        let mut names = BTreeSet::from(["by-hand".to_owned()]);
        for made in (0..86_400 + 3 * 3600).step_by(600) {
            names.insert(name_of(at(made)));
            let gone: Vec<String> = surplus(&names).cloned().collect();
            names.retain(|name| !gone.contains(name));
        }
        let kept = ["01T235000Z", "02T015000Z", "02T024000Z", "02T025000Z"].map(|end| format!("catalog-197001{end}"));
        assert_eq!(Vec::from_iter(names), [&["by-hand".to_owned()], &kept[..]].concat());
    }

    #[test]
    fn a_backup_is_due_at_first_then_by_the_interval_or_when_blocks_wait_for_it() {
        let due = |last: Option<i64>, retained_bytes| {
            is_due(BackupState { last: last.map(at), retained_bytes }, at(1000), Duration::from_secs(100))
        };
        assert!(due(None, 0) && due(Some(900), 0) && due(Some(950), 1) && due(Some(5000), 0));
        assert!(!due(Some(950), 0));
    }
}
