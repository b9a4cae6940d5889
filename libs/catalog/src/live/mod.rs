//! The running catalog: the stored state, and all that is kept beside it only in memory.
//!
//! It does no I/O and reads no clock. Records leave through [`Live::poll_log`], and come back as durable through
//! [`Live::handle_durable`]. Messages for clients leave through their [`Outbox`]es.

mod acquire;
mod collect;
mod deadlock;
mod feed;
mod glimpse;
mod grant;
#[cfg(test)]
mod limit_tests;
mod outbox;
mod paths;
mod prepared;
mod repoints;
mod session;
mod silence;
mod space;
#[cfg(test)]
mod tests;
mod trash;
mod users;
pub mod writer;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use drover_model::{BlockId, Bytes, ClientId, Ino, NameSeed, VolumeId};
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{Acquire, FromCatalog, Key};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use self::feed::Feed;
pub use self::outbox::{Link, Outbox, OutboxReader};
pub use self::trash::GivenUp;
use crate::db::trash::bin_of;
use crate::db::{COMPACTOR, Db, IdSet, Record, Volume, VolumeSpec, secret};
use crate::lease::{Leases, Ticket};
use crate::metrics::METRICS;
use crate::store::MAX_RECORD_BYTES;
use crate::{Config, Error, VolumeInfo};

/// Records are grouped into log entries of up to this size.
const ENTRY_BYTES: usize = (256 << 10) - 256;
/// Sessions are not read from while this much waits for the engine.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const MAX_BACKLOG_ACTIONS: usize = 1 << 16;
const MAX_RANGES_PER_RECORD: usize = 16_384;
/// Of the settings whose keys agree up to their first slash. So those of one kind cannot crowd out another's.
const MAX_SETTINGS_BYTES: usize = 256 << 20;

/// Counts records. Those up to `Live::durable` are in the engine.
pub type Position = u64;

/// A group of records, to be committed as one.
pub struct LogEntry {
    pub records: Vec<u8>,
    pub last: Position,
}

/// What the planning of compactions remembers between calls.
#[derive(Default)]
pub struct Planning {
    /// The blocks that running compactions read.
    pub sources: FxHashMap<BlockId, BlockId>,
    /// The log's position at which there was nothing to do, and nothing to wait for.
    pub idle_at: Option<Position>,
    pub not_before: Option<Instant>,
}

/// What waits for a record to be durable.
enum Action {
    Send(Outbox, FromCatalog),
    Wake(oneshot::Sender<()>),
    /// Lets others have what an ended session held.
    ReleaseSession {
        volume: VolumeId,
        client: ClientId,
        locked: Vec<Ino>,
    },
}

enum Request {
    Client {
        client: ClientId,
        acquire: Acquire,
        since: Duration,
    },
    /// The catalog's own, under a client id that no session has. With no channel, the leases are dropped as soon as
    /// they are granted: only the recall was wanted.
    Own {
        client: ClientId,
        keys: Vec<Key>,
        granted: Option<oneshot::Sender<()>>,
    },
}

#[derive(Default)]
struct VolumeState {
    leases: Leases,
    requests: BTreeMap<Ticket, Request>,
    sessions: BTreeSet<ClientId>,
    /// The sessions that were stored when the catalog opened, and have not yet said what they hold.
    recovering: BTreeSet<ClientId>,
    /// Sessions whose end is not yet durable. A crash would bring them back, with their leases and locks.
    ending: usize,
    /// Unnamed inodes that nobody holds, with the time since and the space that they no longer count for.
    reclaimable: BTreeMap<Ino, (Duration, u64)>,
    reclaimable_bytes: u64,
    repoints: repoints::Repoints,
    reserving: VecDeque<space::Reservation>,
    glimpses: Vec<glimpse::Glimpse>,
    last_glimpse: u64,
    lock_waits: deadlock::LockWaits,
    renames: paths::Renames,
    /// Told when a freeze has taken hold.
    freeze_waiters: Vec<oneshot::Sender<()>>,
}

impl VolumeState {
    /// Whether the lease table is the whole truth.
    fn may_grant(&self) -> bool {
        self.recovering.is_empty() && self.ending == 0
    }
}

fn invalid(why: impl Into<String>) -> CallError {
    CallError::new(ErrorCode::Invalid, why)
}

pub struct Live {
    pub db: Db,
    pub config: Config,
    /// The time for which the catalog has been able to listen to its clients.
    pub now: Duration,
    pub feed: Feed,
    pub planning: Planning,
    pub space_short: bool,
    /// When the last backup that reached the devices was cut.
    pub backup_cut: Option<Duration>,
    pub logged: Position,
    durable: Position,
    entries: Vec<LogEntry>,
    /// Whether any of those is to be committed at once.
    pub is_pressing: bool,
    /// How many prepared batches are among them. Those may wait a moment for others.
    pub prepared_in_log: usize,
    backlog_bytes: usize,
    actions: VecDeque<(Position, Action)>,
    volumes: FxHashMap<VolumeId, VolumeState>,
    sessions: FxHashMap<ClientId, session::SessionState>,
    blocks: collect::BlockState,
    /// Where this run's block ids go on. Zero until it has drawn a place.
    next_block_id: u64,
    trash: trash::Expiry,
    rescan: users::Rescan,
    /// Deleted volumes, whose memory is to be freed with no lock held.
    pub discarded: Vec<Volume>,
    /// Grows whenever a volume is made, changed or deleted.
    pub volumes_version: u64,
}

impl Live {
    pub fn new(db: Db, config: Config) -> Result<Self, Error> {
        let mut live = Self {
            config,
            now: Duration::ZERO,
            feed: Feed::default(),
            planning: Planning::default(),
            space_short: false,
            backup_cut: None,
            logged: 0,
            durable: 0,
            entries: Vec::new(),
            is_pressing: false,
            prepared_in_log: 0,
            backlog_bytes: 0,
            actions: VecDeque::new(),
            volumes: db.volumes.keys().map(|&id| (id, VolumeState::default())).collect(),
            sessions: FxHashMap::default(),
            blocks: collect::BlockState::of(&db),
            next_block_id: 0,
            trash: trash::Expiry::of(&db),
            rescan: users::Rescan::default(),
            discarded: Vec::new(),
            volumes_version: 0,
            db,
        };
        for (&client, session) in &live.db.sessions {
            live.sessions.insert(client, session::SessionState::new(session.volume, Duration::ZERO));
            let volume = live.volumes.entry(session.volume).or_default();
            volume.sessions.insert(client);
            volume.recovering.insert(client);
        }
        for volume in live.db.volumes.keys().copied().collect::<Vec<_>>() {
            live.review_all_orphans(volume);
        }
        live.load_prepared()?;
        if live.db.leased.iter().any(|&(_, holder)| holder == COMPACTOR) {
            live.log(Record::Abandon { client: COMPACTOR })?;
        }
        Ok(live)
    }

    /// Applies a record, and queues it for the engine.
    pub fn log(&mut self, record: Record) -> Result<(), Error> {
        let bytes = postcard::to_stdvec(&record).map_err(|error| Error::Invalid(error.to_string()))?;
        if bytes.len() > MAX_RECORD_BYTES {
            return Err(Error::Invalid(format!("a change of {} bytes is over the limit of 1 MiB", bytes.len())));
        }
        if matches!(record, Record::Mutate { .. } | Record::CreateVolume { .. } | Record::TrashVolume { .. }) {
            self.store_clock(1);
        }
        let mut touched = Vec::new();
        self.db.apply(&record, &mut touched)?;
        match record {
            Record::Free { volume, .. } if self.db.bin(volume).is_some() => {
                _ = self.volumes.entry(bin_of(volume)).or_default()
            }
            Record::CreateVolume { .. }
            | Record::UpdateVolume { .. }
            | Record::DeleteVolume { .. }
            | Record::TrashVolume { .. }
            | Record::Undelete { .. } => self.volumes_version += 1,
            _ => {}
        }
        (self.logged, self.is_pressing) = (self.logged + 1, true);
        self.backlog_bytes += bytes.len();
        match self.entries.last_mut() {
            Some(entry) if entry.records.len() + bytes.len() <= ENTRY_BYTES => {
                entry.records.extend_from_slice(&bytes);
                entry.last = self.logged;
            }
            _ => self.entries.push(LogEntry { records: bytes, last: self.logged }),
        }
        self.note_blocks(touched);
        Ok(())
    }

    /// Logs a record that the catalog made from its own state, and that therefore fits it.
    fn log_own(&mut self, record: Record) {
        self.log(record).expect("the record was made from the state that it is applied to");
    }

    pub fn has_log(&self) -> bool {
        !self.entries.is_empty()
    }

    pub fn is_backlogged(&self) -> bool {
        self.backlog_bytes > MAX_BACKLOG_BYTES || self.actions.len() > MAX_BACKLOG_ACTIONS
    }

    /// All records that have not been taken yet. With them, the log holds exactly `db`.
    pub fn poll_log(&mut self) -> Vec<LogEntry> {
        (self.is_pressing, self.prepared_in_log) = (false, 0);
        std::mem::take(&mut self.entries)
    }

    pub fn handle_durable(&mut self, entry: &LogEntry) {
        self.durable = entry.last;
        self.backlog_bytes -= entry.records.len();
        self.settle_blocks();
        while let Some((_, action)) = self.actions.pop_front_if(|(position, _)| *position <= entry.last) {
            self.perform(action);
        }
    }

    /// Does `action` once every record so far is durable.
    fn when_durable(&mut self, action: Action) {
        if self.durable == self.logged {
            self.perform(action);
        } else {
            self.actions.push_back((self.logged, action));
            self.is_pressing |= self.has_log();
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Send(outbox, message) => outbox.send(message),
            // Whoever asked may have given up.
            Action::Wake(waiter) => drop(waiter.send(())),
            Action::ReleaseSession { volume, client, locked } => self.release_session(volume, client, locked),
        }
    }

    /// Resolves once every record so far is durable, and fails if the catalog stops first.
    pub fn barrier(&mut self) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.when_durable(Action::Wake(sender));
        receiver
    }

    /// Closes every connection, and fails all that waits.
    pub fn shut_down(&mut self, why: &Error) {
        for connection in self.sessions.values_mut().filter_map(|session| session.connection.take()) {
            connection.outbox.send(FromCatalog::Closed(CallError::new(ErrorCode::Unavailable, why.to_string())));
        }
        self.actions.clear();
        for volume in self.volumes.values_mut() {
            volume.requests.clear();
            volume.freeze_waiters.clear();
        }
    }

    /// Called a few times a second.
    pub fn handle_tick(&mut self) {
        self.check_silence();
        self.free_reclaimable_inodes();
        self.expire_trash();
        self.rescan_users();
        self.forget_dead_blocks();
        METRICS.sessions.set(self.sessions.len() as i64);
        METRICS.leases.set(self.volumes.values().map(|volume| volume.leases.holdings() as i64).sum());
        METRICS.inodes.set(self.db.volumes.values().map(|volume| volume.files.inodes.len() as i64).sum());
        METRICS.blocks.set(self.db.blocks.len() as i64);
        METRICS.backup_timestamp.set(self.db.backed_up.map_or(0, |made| made.seconds));
    }

    /// An id for a volume or a client. They are random, so that none comes twice even after a restore.
    pub fn fresh_id(&self) -> u64 {
        let taken = |id| {
            [VolumeId(id), bin_of(VolumeId(id))].iter().any(|volume| self.db.volumes.contains_key(volume))
                || self.sessions.contains_key(&ClientId(id))
        };
        loop {
            let id = secret();
            if id != COMPACTOR.0 && !taken(id) {
                return id;
            }
        }
    }

    pub fn lease_blocks(&mut self, client: ClientId, count: u64) -> Result<std::ops::Range<u64>, Error> {
        let ids = self.db.unused_ids(self.next_block_id, count, secret);
        self.log(Record::LeaseBlocks { client, ids: ids.clone() })?;
        self.next_block_id = ids.end;
        Ok(ids)
    }

    /// Makes garbage of every unknown block. Later runs know that of `found`, and of the catalogs that were replaced.
    pub fn disown_unknown_blocks(&mut self, found: &[BlockId]) -> Result<(), Error> {
        self.release_kept()?;
        let mut ids = IdSet::default();
        for &id in found {
            if !self.db.issued.contains(id) {
                ids.add(id.0..id.0.saturating_add(1));
            }
            if ids.ranges().len() == MAX_RANGES_PER_RECORD {
                self.log(Record::Disown { ids: std::mem::take(&mut ids) })?;
            }
        }
        self.db.disowns_all = true;
        self.log(Record::Disown { ids })
    }

    pub fn add_volume(
        &mut self,
        volume: VolumeId,
        spec: VolumeSpec,
        source: Option<VolumeId>,
        seed: NameSeed,
    ) -> Result<(), Error> {
        self.log(Record::CreateVolume { volume, spec, source, seed })?;
        self.volumes.insert(volume, VolumeState::default());
        if let Some(made) = self.db.volumes.get(&volume) {
            self.review_users(made.files.family(), made.uses.clone());
        }
        Ok(())
    }

    /// Moves a volume to the trash, or deletes it `for_good`.
    pub fn delete_volume(&mut self, volume: VolumeId, for_good: bool) -> Result<(), Error> {
        let gone = CallError::new(ErrorCode::NotFound, "the volume was deleted");
        let sessions = self.volumes.get(&volume).into_iter().flat_map(|state| &state.sessions);
        let in_doubt = sessions.copied().filter(|&client| self.unconfirmed(client).is_some() && !for_good);
        in_doubt.collect::<Vec<_>>().into_iter().for_each(|client| self.settle_prepared(client));
        let clients = self.volumes.remove(&volume).map(|state| state.sessions).unwrap_or_default();
        let outboxes: Vec<_> =
            clients.into_iter().filter_map(|client| self.remove_session(client, "deleted")).collect();
        if for_good {
            let parts = [volume, bin_of(volume)].into_iter().filter_map(|id| self.db.volumes.get(&id));
            let parts: Vec<_> = parts.cloned().collect();
            self.forget_writer(volume)?;
            self.log(Record::DeleteVolume { volume })?;
            self.volumes.remove(&bin_of(volume));
            parts.iter().for_each(|part| self.review_users(part.files.family(), part.uses.clone()));
            self.discarded.extend(parts);
        } else {
            self.log(Record::TrashVolume { volume })?;
            self.volumes.insert(volume, VolumeState::default());
            self.review_all_orphans(volume);
        }
        for outbox in outboxes {
            self.when_durable(Action::Send(outbox, FromCatalog::Closed(gone.clone())));
        }
        Ok(())
    }

    /// Takes back the space that sessions have set aside, as the volume has less of it than they were told.
    pub fn recall_all_space(&mut self, volume: VolumeId) {
        for client in self.volumes.get(&volume).iter().flat_map(|state| &state.sessions) {
            self.sessions.get_mut(client).into_iter().for_each(session::SessionState::recall_space);
        }
    }

    pub fn volume_info(&self, id: VolumeId) -> Option<VolumeInfo> {
        let VolumeSpec { name, policy, claim, source, snapshot, created, .. } = self.db.volumes.get(&id)?.spec.clone();
        let sessions = self.volumes.get(&id)?.sessions.iter().filter_map(|client| self.db.sessions.get(client));
        let usage = self.usage(id);
        Some(VolumeInfo {
            id,
            name,
            policy,
            claim,
            source,
            snapshot,
            created_unix_seconds: created.seconds,
            size_bytes: usage.size_bytes,
            used_bytes: usage.used_bytes,
            inodes: usage.inodes,
            nodes: sessions.map(|session| session.node.clone()).collect(),
        })
    }

    pub fn put_settings(&mut self, changes: Vec<(String, Option<Vec<u8>>)>) -> Result<(), Error> {
        let stored = |key: &String| self.db.settings.get(key).map(|value| &value[..]);
        if changes.iter().all(|(key, value)| stored(key) == value.as_deref()) {
            return Ok(());
        }
        let size = |key: &String, value: Option<&[u8]>| value.map_or(0, |value| key.len() + value.len());
        let mut growth = BTreeMap::<&str, usize>::new();
        for (key, value) in &changes {
            let kind = key.split_inclusive('/').next().unwrap_or_default();
            *growth.entry(kind).or_default() += size(key, value.as_deref()).saturating_sub(size(key, stored(key)));
        }
        for (kind, added) in growth.into_iter().filter(|&(_, added)| added > 0) {
            let held = self.db.settings.range(kind.to_owned()..).take_while(|(key, _)| key.starts_with(kind));
            if held.map(|(key, value)| size(key, Some(value))).sum::<usize>() + added > MAX_SETTINGS_BYTES {
                return Err(Error::Precondition(format!(
                    "the catalog keeps at most 256 MiB of settings under {kind:?}"
                )));
            }
        }
        let boxed = |value: Vec<u8>| Bytes::from(value.into_boxed_slice());
        self.log(Record::Settings(changes.into_iter().map(|(key, value)| (key, value.map(boxed))).collect()))
    }
}
