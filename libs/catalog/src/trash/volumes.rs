//! Whole volumes in the trash, and the snapshots that a schedule makes.

use std::time::Duration;

use drover_model::VolumeId;

use crate::catalog::{check_name, check_room};
use crate::db::{Record, Status};
use crate::live::Live;
use crate::{Catalog, Error, VolumeInfo};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeletedVolume {
    pub info: VolumeInfo,
    pub age: Duration,
    /// How much longer it is kept, unless its pool runs short.
    pub left: Duration,
}

/// A volume or a snapshot, as a schedule of snapshots sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScheduledSnapshot {
    pub id: VolumeId,
    /// The volume whose schedule made it. Absent for a volume.
    pub source: Option<VolumeId>,
    pub age: Duration,
}

impl Catalog {
    /// The latest first.
    pub fn deleted_volumes(&self) -> Vec<DeletedVolume> {
        self.shared.read(|live| {
            let describe = |(at, id)| {
                let age = Duration::from_secs(live.clock().saturating_sub(at));
                let left = Duration::from_secs(live.db.retention(live.db.volumes.get(&id)?)).saturating_sub(age);
                Some(DeletedVolume { info: live.volume_info(id)?, age, left })
            };
            live.deleted_volumes().into_iter().filter_map(describe).collect()
        })
    }

    /// Takes a volume out of the trash, under `name`. It succeeds for one that has that name already.
    pub async fn undelete_volume(&self, volume: VolumeId, name: &str) -> Result<VolumeInfo, Error> {
        check_name("volume", name)?;
        let gone = || Error::NotFound(format!("the trash has no volume with the id {volume}"));
        let undelete = |live: &mut Live| {
            match (live.db.volume_named(name), live.db.volumes.get(&volume).map(|found| found.standing.status)) {
                (Some(named), _) if named == volume => {}
                (None, Some(Status::Deleted(_))) => {
                    check_room(live)?;
                    live.log(Record::Undelete { volume, name: name.into() })?;
                }
                (Some(_), Some(Status::Deleted(_))) => {
                    return Err(Error::AlreadyExists(format!("another volume is named {name:?} now: give --as NAME")));
                }
                _ => return Err(gone()),
            }
            live.volume_info(volume).ok_or_else(gone)
        };
        self.shared.change(undelete).await
    }

    /// Volumes, and the snapshots that schedules have made, in the order in which they were made.
    pub fn schedules(&self) -> Vec<ScheduledSnapshot> {
        let mut found: Vec<_> = self.shared.read(|live| {
            let named = live.db.volumes.iter().filter(|(_, volume)| volume.standing.status == Status::Named);
            let scheduled =
                named.filter(|(_, volume)| !volume.spec.snapshot || volume.standing.scheduled_from.is_some());
            let describe = |(&id, volume): (_, &crate::db::Volume)| {
                let age = Duration::from_secs(live.clock().saturating_sub(volume.standing.made));
                (volume.standing.order, ScheduledSnapshot { id, source: volume.standing.scheduled_from, age })
            };
            scheduled.map(describe).collect()
        });
        found.sort_unstable_by_key(|&(order, _)| order);
        found.into_iter().map(|(_, snapshot)| snapshot).collect()
    }

    /// Deletes a snapshot that its schedule no longer keeps. It does not pass through the trash.
    pub async fn retire_snapshot(&self, id: VolumeId) -> Result<(), Error> {
        let retire = |live: &mut Live| match live.db.named_volume(id).and_then(|found| found.standing.scheduled_from) {
            Some(_) => live.delete_volume(id, true),
            None => Ok(()),
        };
        self.shared.change(retire).await
    }
}
