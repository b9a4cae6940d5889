//! The handle through which the operator uses the catalog.

use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use drover_model::{BlockId, ClusterId, NameSeed, Timestamp, VolumeId};
use drover_proto::admin::{CreateVolume, Hazard, UpdateVolume};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::commit::{Driver, Shared};
use crate::db::{Record, Status, VolumeSpec};
use crate::engine::Engine;
use crate::live::Live;
use crate::{BlockChanges, BlockCursor, BlockInfo, Config, Doubt, Error, Finding, Tree, VolumeInfo, serve};

const MAX_NAME_BYTES: usize = 253;
const MAX_VOLUMES: usize = 100_000;
/// Schedules leave the rest for claims.
const MAX_VOLUMES_FOR_SCHEDULES: usize = 90_000;
const VOLUMES_PER_TURN: usize = 2048;
/// How long a snapshot waits for clients to send what they hold, beyond their patience.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(25);
const SCHEDULED_FREEZE_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a flush, such as that before a look at the trash, waits for nodes to send what they hold.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// Cheap to clone. Methods that are not `async` only read memory. Those that are return once their change is durable.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) shared: Arc<Shared>,
    driver: Arc<Driver>,
}

impl Catalog {
    /// Takes the engine over from whoever had it, and loads it. An empty engine becomes a new cluster.
    pub async fn open(engine: Arc<dyn Engine>, config: Config) -> Result<Self, Error> {
        if config.lapse.is_zero() || config.patience <= config.lapse {
            return Err(Error::Invalid("the sessions' patience must be above their lapse, and that above zero".into()));
        }
        let (shared, driver) = blocking(move || Shared::start(engine, config)).await??;
        Ok(Self { shared, driver: Arc::new(driver) })
    }

    /// Waits until the catalog serves no more, because it was deposed, restored or closed, or its engine failed.
    /// The process should then end: its successor starts from what is durable.
    pub async fn stopped(&self) -> Error {
        self.shared.stopped().await
    }

    /// Closes every connection, and waits until the engine is out of use. Sessions stay, for the next to open it.
    pub async fn close(&self) {
        self.shared.stop(Error::Closed);
        let driver = self.driver.clone();
        // It fails only when the runtime is ending.
        let _ = blocking(move || driver.join()).await;
    }

    /// Serves one connection of an authenticated agent, from its `Hello` until it ends.
    pub async fn serve_session(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send) -> std::io::Result<()> {
        serve::session(&self.shared, stream).await
    }

    pub fn cluster(&self) -> ClusterId {
        self.shared.read(|live| live.db.cluster)
    }

    /// Makes a volume, a clone or a snapshot. A repeated call returns the same one. A snapshot takes the size and
    /// policy of its source, whatever the request says.
    pub async fn create_volume(&self, request: CreateVolume) -> Result<VolumeInfo, Error> {
        self.create(request, false).await
    }

    /// Makes a snapshot that belongs to its source's schedule.
    pub async fn create_scheduled_snapshot(&self, source: &str, name: String) -> Result<VolumeInfo, Error> {
        if self.volume(&name).is_some() {
            return Err(Error::AlreadyExists(format!("{name:?} exists already")));
        }
        if self.shared.read(|live| live.db.names.len()) >= MAX_VOLUMES_FOR_SCHEDULES {
            let why = format!("schedules stop at {MAX_VOLUMES_FOR_SCHEDULES} volumes and snapshots: keep fewer");
            return Err(Error::Precondition(why));
        }
        let (source, policy) = (Some(source.to_owned()), String::new());
        self.create(CreateVolume { name, size_bytes: 0, policy, claim: None, source, snapshot: true }, true).await
    }

    async fn create(&self, request: CreateVolume, scheduled: bool) -> Result<VolumeInfo, Error> {
        check_name("volume", &request.name)?;
        let source = self.shared.read(|live| match (&request.source, live.db.volume_named(&request.name)) {
            (Some(source), None) => live.db.volume_named(source).map(Some).ok_or_else(|| no_volume(source)),
            _ => Ok(None),
        })?;
        let frozen = match source {
            // Writers wait meanwhile, and a schedule can try again later.
            Some(source) if scheduled => Some(self.shared.freeze(source, SCHEDULED_FREEZE_TIMEOUT).await?),
            Some(source) => Some(self.shared.freeze(source, self.shared.config.patience + FREEZE_TIMEOUT).await?),
            None => None,
        };
        let make = |live: &mut Live| {
            let created = create(live, request, source)?;
            if let Some(source) = source.filter(|_| scheduled) {
                live.log(Record::Scheduled { snapshot: created.id, source })?;
            }
            Ok(created)
        };
        let created = self.shared.change(make).await;
        drop(frozen);
        created
    }

    /// Changes the size, policy or claim. A volume cannot shrink below what it holds.
    pub async fn update_volume(&self, request: UpdateVolume) -> Result<VolumeInfo, Error> {
        self.shared.change(|live| update(live, request)).await
    }

    /// Ends the volume's sessions, and moves it to the trash, or frees its blocks if its policy keeps none. It succeeds
    /// for a volume that does not exist.
    pub async fn delete_volume(&self, name: &str) -> Result<(), Error> {
        let find = |live: &Live| {
            let id = live.db.volume_named(name)?;
            Some((id, live.db.retention(live.db.volumes.get(&id)?) == 0))
        };
        if let Some((_, false)) = self.shared.read(find) {
            // What comes back from the trash is to have the files that were closed. The change below tells of a failure.
            let _ = self.flushed(name).await;
        }
        self.shared.change(|live| find(live).map_or(Ok(()), |(id, for_good)| live.delete_volume(id, for_good))).await
    }

    /// Has nodes send what they hold of a volume. One that is away does not keep its users from the rest.
    pub(crate) async fn flushed(&self, name: &str) -> Result<VolumeId, Error> {
        let id = self.shared.read(|live| live.db.volume_named(name)).ok_or_else(|| no_volume(name))?;
        self.flush(id).await.map(|()| id)
    }

    pub(crate) async fn flush(&self, id: VolumeId) -> Result<(), Error> {
        match self.shared.freeze(id, FLUSH_TIMEOUT).await {
            Ok(_) | Err(Error::Busy(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The agents that changes or locks wait for, and the changes that wait for a person.
    pub fn hazards(&self) -> Vec<Hazard> {
        self.shared.read(Live::hazards)
    }

    /// The sessions that cannot end before their blocks' holders have been asked.
    pub fn doubts(&self) -> Vec<Doubt> {
        self.shared.read(|live| live.doubts().collect())
    }

    pub fn settle_doubt(&self, doubt: &Doubt, finding: Finding) {
        self.shared.write(|live| live.handle_finding(doubt, finding));
    }

    pub fn volume(&self, name: &str) -> Option<VolumeInfo> {
        self.shared.read(|live| live.volume_info(live.db.volume_named(name)?))
    }

    pub fn volume_by_id(&self, id: VolumeId) -> Option<VolumeInfo> {
        self.shared.read(|live| live.db.named_volume(id).and_then(|_| live.volume_info(id)))
    }

    /// Volumes and snapshots, by name.
    pub fn volumes(&self) -> Vec<VolumeInfo> {
        self.in_turns(|live, last| {
            let after = last.map_or(Bound::Unbounded, |last| Bound::Excluded(last.name.as_str()));
            live.db.names.range::<str, _>((after, Bound::Unbounded)).map(|(_, &id)| id).take(VOLUMES_PER_TURN).collect()
        })
    }

    /// Describes volumes a few at a time, so that sessions get their turns. `next` names those that follow the last.
    fn in_turns(&self, next: impl Fn(&Live, Option<&VolumeInfo>) -> Vec<VolumeId>) -> Vec<VolumeInfo> {
        let mut all = Vec::new();
        loop {
            let describe =
                |live: &Live| next(live, all.last()).into_iter().filter_map(|id| live.volume_info(id)).collect();
            let page: Vec<_> = self.shared.read(describe);
            let is_last = page.len() < VOLUMES_PER_TURN;
            all.extend(page);
            if is_last {
                return all;
            }
        }
    }

    /// Up to `limit` volumes, or snapshots, from the id `first` on.
    pub fn volumes_from(&self, first: VolumeId, snapshots: bool, limit: usize) -> Vec<VolumeInfo> {
        self.shared.read(|live| {
            let named = live.db.volumes.range(first..).filter(|(_, volume)| volume.standing.status == Status::Named);
            let wanted = named.filter(|(_, volume)| volume.spec.snapshot == snapshots);
            wanted.take(limit).filter_map(|(&id, _)| live.volume_info(id)).collect()
        })
    }

    /// The volumes and snapshots whose blocks are to be kept, so those in the trash too. `None` if they are as they
    /// were at `version`, which it brings up to date.
    pub fn kept_volumes(&self, version: &mut Option<u64>) -> Option<Vec<VolumeInfo>> {
        let next = |live: &Live, last: Option<&VolumeInfo>| {
            let later =
                live.db.volumes.range((last.map_or(Bound::Unbounded, |it| Bound::Excluded(it.id)), Bound::Unbounded));
            later
                .filter(|(_, it)| it.standing.status != Status::Bin)
                .map(|(&id, _)| id)
                .take(VOLUMES_PER_TURN)
                .collect()
        };
        (version.replace(self.shared.read(|live| live.volumes_version)) != *version).then(|| self.in_turns(next))
    }

    /// A volume's files as they are now, to be read at leisure with no lock held. It shares memory with the catalog.
    pub fn tree(&self, volume: VolumeId) -> Option<Tree> {
        self.shared.read(|live| live.db.named_volume(volume).map(Tree::of))
    }

    pub fn setting(&self, key: &str) -> Option<Vec<u8>> {
        self.shared.read(|live| live.db.settings.get(key).map(|value| value.to_vec()))
    }

    /// The settings whose keys start with `prefix`, by key.
    pub fn settings(&self, prefix: &str) -> Vec<(String, Vec<u8>)> {
        self.shared.read(|live| {
            let found = live.db.settings.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
            found.map(|(key, value)| (key.clone(), value.to_vec())).collect()
        })
    }

    /// Sets keys, and removes those with no value, all or none. One call takes up to 1 MiB.
    pub async fn put_settings(&self, changes: Vec<(String, Option<Vec<u8>>)>) -> Result<(), Error> {
        self.shared.change(|live| live.put_settings(changes)).await
    }

    /// Fails if another operator has taken over. Unless `anew`, it asks the engine only if that has long been silent.
    pub async fn confirm(&self, anew: bool) -> Result<(), Error> {
        self.shared.confirm(anew).await
    }

    pub fn block(&self, id: BlockId) -> Option<BlockInfo> {
        self.shared.read(|live| live.db.block_info(id))
    }

    /// Every block by id, read with no lock held, and the place in the feed from which to follow changes.
    pub fn blocks(&self) -> (impl Iterator<Item = BlockInfo> + Send + use<>, BlockCursor) {
        let (db, cursor) = self.shared.read(|live| (live.db.clone(), live.feed.end()));
        (db.blocks.clone().into_entries().filter_map(move |(id, _)| db.block_info(id)), cursor)
    }

    /// The blocks that changed after `cursor`, each as it is now. `None` if the feed, which keeps the last 262,144
    /// changes, no longer reaches back that far: start again from [`Self::blocks`].
    pub fn block_changes(&self, cursor: BlockCursor) -> Option<BlockChanges> {
        self.shared.read(|live| live.block_changes(cursor))
    }

    /// Whether every copy of this block may be deleted: this catalog durably gave the id out, nobody may still commit
    /// it, and it has no record. It is false for an id that the catalog does not know, such as one that was given out
    /// or first written after the backup that it was restored from. Once true, it stays true.
    pub fn is_garbage(&self, id: BlockId) -> bool {
        self.shared.read(|live| live.is_garbage(id))
    }

    /// Makes garbage of the blocks that a restore left unknown. It is for an administrator's explicit command only.
    pub async fn disown_unknown_blocks(&self) -> Result<(), Error> {
        self.disown_blocks(&[]).await
    }

    /// The same. Of a catalog that was lost, only the blocks in `found` are still garbage after a restart.
    pub async fn disown_blocks(&self, found: &[BlockId]) -> Result<(), Error> {
        self.shared.change(|live| live.disown_unknown_blocks(found)).await
    }

    /// While space is short, dead blocks have less grace, and compaction waits neither for its turn nor for a silent node.
    pub fn set_space_short(&self, short: bool) {
        self.shared.write(|live| live.space_short = short);
    }
}

pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(_) => Error::Closed,
    })
}

pub(crate) fn no_volume(name: &str) -> Error {
    Error::NotFound(format!("there is no volume {name:?}"))
}

pub(crate) fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(Error::Invalid(format!("a {what} name has 1 to {MAX_NAME_BYTES} bytes, and no control character")));
    }
    Ok(())
}

fn check_spec(spec: &VolumeSpec, used_bytes: u64) -> Result<(), Error> {
    check_name("policy", &spec.policy)?;
    if let Some(claim) = &spec.claim {
        check_name("namespace", &claim.namespace)?;
        check_name("claim", &claim.name)?;
    }
    if spec.size_bytes == 0 {
        return Err(Error::Invalid(format!("volume {:?} needs a size above zero", spec.name)));
    }
    if spec.size_bytes < used_bytes {
        let (name, size) = (&spec.name, spec.size_bytes);
        return Err(Error::Precondition(format!("the files of {name:?} take {used_bytes} bytes, more than {size}")));
    }
    Ok(())
}

pub(crate) fn check_room(live: &Live) -> Result<(), Error> {
    if live.db.names.len() >= MAX_VOLUMES {
        return Err(Error::Precondition(format!("one catalog holds at most {MAX_VOLUMES} volumes and snapshots")));
    }
    Ok(())
}

fn create(live: &mut Live, request: CreateVolume, source: Option<VolumeId>) -> Result<VolumeInfo, Error> {
    let CreateVolume { name, size_bytes, policy, claim, source: source_name, snapshot } = request;
    if let Some(found) = live.db.volume_named(&name).and_then(|id| live.volume_info(id)) {
        let same_shape = snapshot || (found.size_bytes == size_bytes && found.policy == policy);
        if same_shape && found.source == source_name && found.snapshot == snapshot {
            return Ok(found);
        }
        return Err(Error::AlreadyExists(format!("volume {name:?} exists with another size, policy or source")));
    }
    check_room(live)?;
    let origin = source.filter(|&id| live.db.named_volume(id).is_some()).and_then(|id| live.volume_info(id));
    let created = Timestamp::from(SystemTime::now());
    let mut spec = VolumeSpec { name, size_bytes, policy, claim, source: source_name, snapshot, created };
    match (&spec.source, &origin) {
        (Some(name), None) => return Err(no_volume(name)),
        (None, _) if snapshot => return Err(Error::Invalid("a snapshot needs a source".into())),
        (_, Some(origin)) if snapshot => (spec.size_bytes, spec.policy) = (origin.size_bytes, origin.policy.clone()),
        _ => {}
    }
    // A volume may hold a little more than its size, and its copy may too.
    check_spec(&spec, origin.map_or(0, |origin| origin.used_bytes.min(origin.size_bytes)))?;
    let id = VolumeId(live.fresh_id());
    live.add_volume(id, spec, source, NameSeed(crate::db::secret(), crate::db::secret()))?;
    live.volume_info(id).ok_or(Error::Closed)
}

fn update(live: &mut Live, request: UpdateVolume) -> Result<VolumeInfo, Error> {
    let missing = || no_volume(&request.name);
    let before = live.db.volume_named(&request.name).and_then(|id| live.volume_info(id)).ok_or_else(missing)?;
    let old = &live.db.volumes[&before.id].spec;
    let spec = VolumeSpec {
        size_bytes: request.size_bytes.unwrap_or(old.size_bytes),
        policy: request.policy.unwrap_or_else(|| old.policy.clone()),
        claim: request.claim.or_else(|| old.claim.clone()),
        ..old.clone()
    };
    if spec.snapshot && spec.size_bytes != old.size_bytes {
        return Err(Error::Precondition(format!("{:?} is a snapshot, which cannot be resized", spec.name)));
    }
    check_spec(&spec, before.used_bytes.min(before.size_bytes))?;
    if spec != *old {
        live.log(Record::UpdateVolume { volume: before.id, spec })?;
        live.advance(before.id);
    }
    live.volume_info(before.id).ok_or_else(missing)
}
