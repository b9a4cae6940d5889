//! The trash as its users see it: what is in it, bringing things back, and giving them up.

mod plan;
mod volumes;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use drover_model::{Ino, VolumeId};
use drover_proto::trash::{Restored, TrashPage};

use self::plan::TrashView;
pub use self::volumes::{DeletedVolume, ScheduledSnapshot};
use crate::catalog::{blocking, no_volume};
use crate::commit::Cleanup;
use crate::db::Record;
use crate::db::trash::Undo;
use crate::live::{GivenUp, Live};
use crate::{Catalog, Error};

const UNDOS_PER_TURN: usize = 1024;

impl Catalog {
    /// Sets, by policy, how long deleted files and volumes are kept. A policy that is left out keeps nothing.
    pub async fn set_retention(&self, wanted: &BTreeMap<String, Duration>) -> Result<(), Error> {
        let changes = |live: &Live| {
            let stored = &live.db.counters.retention;
            let seconds = |policy| wanted.get(policy).map_or(0, |kept| kept.as_secs_f64().ceil() as u64);
            let changed = wanted.keys().chain(stored.keys().filter(|policy| !wanted.contains_key(*policy)));
            let changed = changed.filter(|&policy| stored.get(policy).copied().unwrap_or(0) != seconds(policy));
            changed.map(|policy| Record::Retention { policy: policy.clone(), seconds: seconds(policy) }).collect()
        };
        let is_current = |live: &Live| Vec::is_empty(&changes(live));
        if self.shared.read(is_current) {
            return Ok(());
        }
        self.shared.change(|live| changes(live).into_iter().try_for_each(|record| live.log(record))).await
    }

    /// What the trash holds, before replication, for each volume that has any. Bytes that are shared count for each.
    pub fn trash_bytes(&self) -> BTreeMap<VolumeId, u64> {
        self.shared.read(|live| {
            live.db.volumes.keys().map(|&id| (id, live.trash_bytes(id))).filter(|&(_, bytes)| bytes > 0).collect()
        })
    }

    pub fn trash_bytes_of(&self, volume: VolumeId) -> u64 {
        self.shared.read(|live| live.trash_bytes(volume))
    }

    /// Gives up the oldest of the trash of `volumes` until that makes `bytes`, and says how many it made. That is none
    /// while the space of a large volume that it gave up is still on its way.
    pub async fn give_up_trash(&self, volumes: &[VolumeId], bytes: u64) -> Result<u64, Error> {
        if self.shared.read(Live::is_freeing_space) { Ok(0) } else { self.give_up(volumes, bytes).await }
    }

    async fn give_up(&self, volumes: &[VolumeId], bytes: u64) -> Result<u64, Error> {
        let mut given_up = 0;
        loop {
            let step = self.shared.change(|live| Ok(live.give_up_oldest(volumes, bytes - given_up))).await?;
            given_up = given_up.saturating_add(step.bytes);
            if given_up >= bytes || !step.is_full() {
                return Ok(given_up);
            }
        }
    }

    /// Up to `limit` of the names that were removed at or below `path`, the latest first, from before the number `before`.
    pub async fn list_trash(
        &self,
        name: &str,
        path: &[u8],
        before: Option<u64>,
        limit: usize,
    ) -> Result<TrashPage, Error> {
        let (id, path) = (self.flushed(name).await?, plan::normalised(path));
        let view = self.shared.read(|live| TrashView::of(live, id)).ok_or_else(|| no_volume(name))?;
        blocking(move || view.list(&path, before.unwrap_or(u64::MAX), limit)).await
    }

    /// Brings back what was last deleted at or below `path`, or with `all` also what was deleted earlier. It replaces
    /// nothing.
    pub async fn restore_trash(&self, name: &str, path: &[u8], all: bool) -> Result<Restored, Error> {
        let (id, path) = (self.flushed(name).await?, plan::normalised(path));
        let reserve = |live: &mut Live| {
            let view = TrashView::of(live, id).ok_or_else(|| no_volume(name))?;
            live.log(Record::ReserveSerials { volume: id, end: view.serials().end })?;
            Ok(view)
        };
        let view = self.shared.change(reserve).await?;
        let plan = blocking(move || view.plan(&path, all)).await??;
        let usage = self.shared.read(|live| live.usage(id));
        let free = usage.size_bytes.saturating_sub(usage.used_bytes);
        if plan.bytes > free {
            let (needed, free) = (drover_model::format_bytes(plan.bytes), drover_model::format_bytes(free));
            return Err(Error::Precondition(format!(
                "it takes {needed}B, and {name:?} has {free}B free: grow the volume"
            )));
        }
        let mut restored = Restored { restored: 0, bytes: plan.bytes, in_the_way: plan.in_the_way, older: plan.older };
        for undos in plan.undos.chunks(UNDOS_PER_TURN) {
            let undone = self.undo(id, undos).await?;
            restored.restored += undone;
            restored.in_the_way += undos.len() as u64 - undone;
        }
        Ok(restored)
    }

    /// Says how many of `undos` took effect.
    async fn undo(&self, volume: VolumeId, undos: &[Undo]) -> Result<u64, Error> {
        let mut wanted: Vec<Ino> = undos.iter().flat_map(|undo| [undo.dir, undo.ino]).collect();
        wanted.sort_unstable();
        wanted.dedup();
        let (inos, client, granted) = self.shared.serve(|live| live.acquire_own(volume, &wanted)).await?;
        let _release = Cleanup(&self.shared, |live: &mut Live| live.release_own(volume, client, &inos));
        let patience = self.shared.config.patience;
        if inos != wanted || !matches!(tokio::time::timeout(patience, granted).await, Ok(Ok(()))) {
            return Err(Error::Busy("a node that does not answer has one of the directories: try again".into()));
        }
        let apply = |live: &mut Live| {
            let waiting = |live: &Live| {
                let removals = live.db.volumes.get(&volume).map(|volume| &volume.trash.removals);
                undos.iter().filter_map(|undo| removals?.get(undo.removal)).filter(|it| !it.is_undone()).count()
            };
            let before = waiting(live);
            live.log(Record::Undo { volume, undos: undos.to_vec(), now: SystemTime::now().into() })?;
            live.recall_all_space(volume);
            Ok((before - waiting(live)) as u64)
        };
        self.shared.change(apply).await
    }

    /// Gives up a volume's deleted files. If no volume has that name, it gives up the deleted ones with that name or id.
    /// It says how many bytes they had.
    pub async fn empty_trash(&self, name: &str) -> Result<u64, Error> {
        let id = match self.flushed(name).await {
            Err(missing @ Error::NotFound(_)) => {
                let deleted = self.deleted_volumes().into_iter().map(|deleted| deleted.info);
                let meant: Vec<_> =
                    deleted.filter(|it| it.name == name || it.id.to_string() == name).map(|it| it.id).collect();
                return if meant.is_empty() { Err(missing) } else { self.give_up(&meant, u64::MAX).await };
            }
            found => found?,
        };
        let mut bytes = 0u64;
        // It ends though programs go on deleting.
        let end = self.shared.read(|live| live.db.counters.removals);
        loop {
            let mut step = GivenUp::default();
            let purge = |live: &mut Live| {
                live.purge(id, &mut step, |number, _, _| number < end);
                Ok(())
            };
            self.shared.change(purge).await?;
            bytes = bytes.saturating_add(step.bytes);
            if !step.is_full() {
                return Ok(bytes);
            }
        }
    }
}
