//! Snapshots on a policy's schedule, and reading one file of a snapshot.

mod due;
mod read;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::Error;
use drover_model::VolumeId;
use drover_proto::admin::Hazard;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use time::UtcDateTime;

use self::due::Due;
pub use self::read::read;
use super::volume_names::MAX_VOLUME_NAME_BYTES;
use super::{REST_FACTOR, Shared};

const POLL: Duration = Duration::from_secs(1);
/// A try that fails has held the volume's writers up, so the next one waits.
const RETRY: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 16;

struct Failure {
    at: Instant,
    message: String,
}

/// The volumes whose snapshot is due, and could not be taken.
#[derive(Default)]
pub struct Schedules(Mutex<BTreeMap<VolumeId, Failure>>);

impl Schedules {
    pub fn hazards(&self) -> Option<Hazard> {
        let failures = self.0.lock();
        let others = if failures.len() > 1 { format!(" ({} volumes in all)", failures.len()) } else { String::new() };
        failures.values().next().map(|first| Hazard::new("SnapshotOverdue", None, first.message.clone() + &others))
    }
}

/// The time in a name is for people. Nothing goes by it.
fn name_of(volume: &str, time: UtcDateTime, attempt: u32) -> String {
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.as_hms());
    let again = if attempt > 1 { format!("-{attempt}") } else { String::new() };
    let suffix = format!("-{year:04}{:02}{day:02}-{hour:02}{minute:02}{second:02}{again}", u8::from(month));
    volume.chars().take(MAX_VOLUME_NAME_BYTES - suffix.len()).chain(suffix.chars()).collect()
}

async fn take(shared: &Shared, id: VolumeId) {
    let (Some(volume), time) = (shared.catalog.volume_by_id(id), UtcDateTime::now()) else { return };
    let mut names = (1..).map(|attempt| name_of(&volume.name, time, attempt));
    let name = names.find(|name| shared.catalog.volume(name).is_none()).unwrap_or_default();
    match shared.catalog.create_scheduled_snapshot(&volume.name, name).await {
        Ok(_) | Err(Error::NotFound(_) | Error::AlreadyExists(_)) => drop(shared.schedules.0.lock().remove(&id)),
        Err(error) => {
            let message = format!("the scheduled snapshot of volume {} cannot be taken: {error}", volume.name);
            tracing::warn!("{message}");
            shared.schedules.0.lock().insert(id, Failure { at: Instant::now(), message });
        }
    }
}

async fn retire(shared: &Shared, id: VolumeId) {
    if let Err(error) = shared.catalog.retire_snapshot(id).await {
        tracing::warn!(%error, "cannot delete a scheduled snapshot");
    }
}

fn look(shared: &Shared) -> Due {
    if shared.state.lock().planner.membership().policies.values().all(|policy| policy.snapshots.is_none()) {
        return Due::default();
    }
    let volumes = shared.catalog.schedules();
    let planner = &shared.state.lock().planner;
    due::due(&volumes, |id| planner.membership().policies.get(&planner.volumes().get(&id)?.policy)?.snapshots)
}

pub async fn schedule(shared: Arc<Shared>) {
    loop {
        let began = Instant::now();
        let Due { mut take, retire } = shared.blocking(look).await;
        let rest = POLL.max(began.elapsed() * REST_FACTOR);
        {
            let mut failures = shared.schedules.0.lock();
            failures.retain(|id, _| take.contains(id));
            take.retain(|id| failures.get(id).is_none_or(|failure| failure.at.elapsed() >= RETRY));
        }
        stream::iter(retire).for_each_concurrent(AT_ONCE, |id| self::retire(&shared, id)).await;
        stream::iter(take).for_each_concurrent(AT_ONCE, |id| self::take(&shared, id)).await;
        tokio::time::sleep(rest).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_the_time_and_fits_however_long_the_volumes_is() {
        let time = UtcDateTime::from_unix_timestamp(86_400 + 3723).unwrap();
        assert_eq!(name_of("data", time, 1), "data-19700102-010203");
        assert_eq!(name_of(&"v".repeat(128), time, 2), "v".repeat(110) + "-19700102-010203-2");
    }
}
