//! Decides which scheduled snapshots to take, and which to delete.

use std::collections::{BTreeMap, BTreeSet};

use drover_catalog::ScheduledSnapshot;
use drover_model::{SnapshotSchedule, VolumeId};

#[derive(Debug, Default, PartialEq)]
pub struct Due {
    /// Volumes.
    pub take: BTreeSet<VolumeId>,
    /// Snapshots.
    pub retire: Vec<VolumeId>,
}

/// `all` is in the order in which they were made. A schedule that is taken away leaves its snapshots.
pub fn due(all: &[ScheduledSnapshot], schedule_of: impl Fn(VolumeId) -> Option<SnapshotSchedule>) -> Due {
    let mut taken = BTreeMap::<VolumeId, Vec<&ScheduledSnapshot>>::new();
    for (source, snapshot) in all.iter().filter_map(|snapshot| Some((snapshot.source?, snapshot))) {
        taken.entry(source).or_default().push(snapshot);
    }
    let mut due = Due::default();
    for volume in all.iter().filter(|volume| volume.source.is_none()) {
        let snapshots = taken.remove(&volume.id).unwrap_or_default();
        let Some(SnapshotSchedule { every_seconds, keep }) = schedule_of(volume.id) else { continue };
        if snapshots.last().unwrap_or(&volume).age.as_secs() >= every_seconds {
            due.take.insert(volume.id);
        }
        due.retire.extend(snapshots.iter().rev().skip(keep as usize).map(|snapshot| snapshot.id));
    }
    // Those of a deleted volume go when they would have, had it stayed.
    let is_spent = |snapshot: &&ScheduledSnapshot| {
        schedule_of(snapshot.id)
            .is_some_and(|it| snapshot.age.as_secs() >= it.every_seconds.saturating_mul(it.keep.into()))
    };
    due.retire.extend(taken.into_values().flatten().filter(is_spent).map(|snapshot| snapshot.id));
    due
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_schedule_takes_one_each_period_and_keeps_the_latest() {
        let entry = |(id, source, age): (u64, Option<u64>, u64)| ScheduledSnapshot {
            id: VolumeId(id),
            source: source.map(VolumeId),
            age: Duration::from_secs(age),
        };
        let volumes = [(1, None, 900), (2, None, 900), (3, None, 99), (4, None, 100), (5, None, 900)];
        let of_1 = [(10, Some(1), 300), (11, Some(1), 200), (12, Some(1), 100)];
        let others = [(20, Some(2), 99), (50, Some(5), 800), (60, Some(6), 200), (61, Some(6), 199)];
        let all: Vec<_> = volumes.into_iter().chain(of_1).chain(others).map(entry).collect();
        let found = due(&all, |id| (id.0 != 5).then_some(SnapshotSchedule { every_seconds: 100, keep: 2 }));
        assert_eq!(found, Due { take: [1, 4].map(VolumeId).into(), retire: [10, 60].map(VolumeId).into() });
    }
}
