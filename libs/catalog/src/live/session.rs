//! Sessions: how they begin, connect and end, and what each message from a client does.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Change, ClientId, Ino, Mutation, NodeId, VolumeId};
use drover_proto::rpc::{CallError, ErrorCode};
use drover_proto::session::{
    Answer, Batch, BlockCommit, FromCatalog, FromClient, Hello, Key, Level, MAX_KEPT_BLOCKS, MAX_LEASES_PER_MESSAGE,
    MAX_WAITING_ACQUIRES, OpenFiles, Query, REVISION, Usage, Welcome,
};
use tokio::sync::oneshot;

use super::acquire::{check_count, check_leases};
use super::prepared::Prepared;
use super::space::Reservation;
use super::{Action, Link, Live, Outbox, Request, invalid};
use crate::Error;
use crate::db::{Record, check_mutation, resolve_merges};
use crate::metrics::METRICS;

const SERIALS_PER_LEASE: u64 = 16_384;
const BLOCKS_PER_LEASE: u32 = 64;
const MAX_BLOCKS_PER_SESSION: u32 = 16_384;
const MAX_SESSIONS_PER_VOLUME: usize = 8192;
const MAX_NODE_BYTES: usize = 253;
const MAX_HOLDERS: usize = 32;

pub struct Connection {
    pub outbox: Outbox,
    pub ready: bool,
    /// The last `Granted` sent.
    pub serial: u64,
    /// Acquires that have no answer yet.
    pub waiting: usize,
    /// Leases that it reclaimed and does not have. They are recalled when it is ready.
    revoked: BTreeSet<Key>,
    space_recalled: bool,
    unsent_charge_bytes: u64,
    pub revision: u32,
    /// Those who wait for a count of its open files, in order.
    pub counting: VecDeque<oneshot::Sender<OpenFiles>>,
    pub stand_in: Option<StandIn>,
    kept: Vec<BlockId>,
}

/// A keeper, connected for an agent that is away. It answers no recall.
#[derive(Default)]
pub struct StandIn {
    pub has_unsent: bool,
    pub has_open_files: bool,
}

pub struct SessionState {
    pub volume: VolumeId,
    pub connection: Option<Connection>,
    pub heard: Duration,
    pub lapsed: bool,
    /// When it last got ready with changes to send again.
    pub replaying_since: Option<Duration>,
    pub reserved: u64,
    pub prepared: Option<Prepared>,
}

impl SessionState {
    pub fn new(volume: VolumeId, now: Duration) -> Self {
        Self { volume, connection: None, heard: now, lapsed: false, replaying_since: None, reserved: 0, prepared: None }
    }

    pub fn is_ready(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.ready)
    }

    pub fn revision(&self) -> u32 {
        self.connection.as_ref().map_or(0, |connection| connection.revision)
    }

    pub fn stand_in(&self) -> Option<&StandIn> {
        self.connection.as_ref()?.stand_in.as_ref()
    }

    /// Whether the client itself is there to answer.
    pub fn is_present(&self) -> bool {
        self.is_ready() && self.stand_in().is_none()
    }

    pub fn send(&self, message: FromCatalog) {
        if let Some(connection) = &self.connection {
            connection.outbox.send(message);
        }
    }

    /// A session that is not ready gets its recalls when it is.
    pub fn recall(&self, keys: &[(Key, Level)]) {
        if self.is_present() {
            METRICS.recalls.inc_by(keys.len() as u64);
            for keys in keys.chunks(MAX_LEASES_PER_MESSAGE) {
                let known = keys.iter().map(|&(key, level)| (key, level.at_revision(self.revision())));
                self.send(FromCatalog::Recall(known.collect()));
            }
        }
    }

    pub fn recall_space(&mut self) {
        if self.is_present()
            && let Some(connection) = &mut self.connection
            && !std::mem::replace(&mut connection.space_recalled, true)
        {
            connection.outbox.send(FromCatalog::RecallSpace);
        }
    }

    /// Whether it has yet to answer a recall of space, or to give its space up by getting ready or ending.
    pub fn is_awaited_for_space(&self) -> bool {
        match &self.connection {
            Some(connection) if connection.ready => connection.space_recalled,
            _ => self.reserved > 0,
        }
    }

    /// Tells the client that it has at most `Held` on `key`, whatever it believes.
    fn revoke(&mut self, key: Key) {
        match &mut self.connection {
            Some(connection) if !connection.ready => drop(connection.revoked.insert(key)),
            _ => self.recall(&[(key, Level::Held)]),
        }
    }
}

fn is_node_name(node: &NodeId) -> bool {
    (1..=MAX_NODE_BYTES).contains(&node.as_str().len())
}

impl Live {
    /// The answer may be sent once all that is logged is durable.
    pub fn handle_hello(&mut self, hello: Hello, outbox: Outbox) -> Result<Welcome, Error> {
        let Hello { volume: id, node, resume } = hello;
        let gone = || Error::NotFound(format!("there is no volume {id}"));
        let (volume, state) = self.db.named_volume(id).zip(self.volumes.get(&id)).ok_or_else(gone)?;
        if volume.spec.snapshot {
            return Err(Error::Precondition(format!("{:?} is a snapshot: clone it to mount it", volume.spec.name)));
        }
        if !is_node_name(&node) {
            return Err(Error::Invalid(format!("a node's name has 1 to {MAX_NODE_BYTES} bytes")));
        }
        if self.is_barred(id, &node) {
            return Err(Error::NotFound("the volume is ReadWriteOnce, and has been given to another node".into()));
        }
        let of_node = |client: &ClientId| self.db.sessions.get(client).is_some_and(|session| session.node == node);
        let earlier = state.sessions.iter().copied().find(of_node);
        if earlier.is_none() && state.sessions.len() >= MAX_SESSIONS_PER_VOLUME {
            return Err(Error::Busy(format!("a volume is mounted on at most {MAX_SESSIONS_PER_VOLUME} nodes")));
        }
        let client = match earlier {
            Some(client) if resume == earlier => client,
            Some(client) if self.is_in_doubt(client) => {
                self.disconnect(client, Some(CallError::new(ErrorCode::Unavailable, "the session is ending")));
                self.orphan_prepared(client);
                return Err(Error::Busy(
                    "the holders of this node's last writes have yet to say if they have them".into(),
                ));
            }
            _ => {
                earlier.into_iter().for_each(|client| self.end_session(client, "replaced"));
                let client = ClientId(self.fresh_id());
                self.log(Record::Begin { client, volume: id, node })?;
                client
            }
        };
        let ended = resume.or(earlier).filter(|&before| before != client).and_then(|before| self.ended(before));
        Ok(Welcome { ended, ..self.connect(id, client, outbox, None)? })
    }

    pub fn handle_stand_in(&mut self, client: ClientId, outbox: Outbox) -> Result<Welcome, Error> {
        let session = self.sessions.get(&client).ok_or_else(|| Error::NotFound("the session has ended".into()))?;
        if session.connection.is_some() && session.stand_in().is_none() {
            return Err(Error::Busy("the session's own client is connected".into()));
        }
        self.connect(session.volume, client, outbox, Some(StandIn::default()))
    }

    fn connect(
        &mut self,
        id: VolumeId,
        client: ClientId,
        outbox: Outbox,
        stand_in: Option<StandIn>,
    ) -> Result<Welcome, Error> {
        let gone = || Error::NotFound(format!("there is no volume {id}"));
        self.disconnect(client, Some(CallError::new(ErrorCode::Unavailable, "the session has a newer connection")));
        let state = self.volumes.get_mut(&id).ok_or_else(gone)?;
        state.sessions.insert(client);
        state.leases.connect(client);
        let session = self.sessions.entry(client).or_insert_with(|| SessionState::new(id, self.now));
        session.connection = Some(Connection {
            outbox,
            ready: false,
            serial: 0,
            waiting: 0,
            revoked: BTreeSet::new(),
            space_recalled: false,
            unsent_charge_bytes: 0,
            revision: 0,
            counting: VecDeque::new(),
            stand_in,
            kept: Vec::new(),
        });
        (session.heard, session.lapsed) = (self.now, false);
        session.prepared.iter_mut().for_each(Prepared::reopen);
        let volume = self.db.volumes.get(&id).ok_or_else(gone)?;
        Ok(Welcome {
            client,
            applied: self.db.sessions.get(&client).map_or(0, |session| session.applied),
            name_seed: volume.files.seed,
            lapse: self.config.lapse,
            patience: self.config.patience,
            revision: REVISION,
            ended: None,
        })
    }

    /// The blocks that the unsent mutations of absent agents, and of sessions that were given up, point into.
    pub fn kept_blocks(&self) -> BTreeSet<BlockId> {
        self.sessions.values().flat_map(|session| &session.connection).flat_map(|it| &it.kept).copied().collect()
    }

    /// The session of `link`, unless that connection was closed or replaced.
    fn session_of(&mut self, link: &Link) -> Option<&mut SessionState> {
        let session = self.sessions.get_mut(&link.client)?;
        session.connection.as_ref()?.outbox.is(&link.outbox).then_some(session)
    }

    pub fn handle_hangup(&mut self, link: &Link) {
        if self.session_of(link).is_some() {
            self.disconnect(link.client, None);
        }
    }

    /// Drops the connection and its requests. The leases stay.
    pub(super) fn disconnect(&mut self, client: ClientId, why: Option<CallError>) {
        let Some(session) = self.sessions.get_mut(&client) else { return };
        let (volume, Some(connection)) = (session.volume, session.connection.take()) else { return };
        why.into_iter().for_each(|why| connection.outbox.send(FromCatalog::Closed(why)));
        self.cancel_requests(volume, client);
        self.advance(volume);
    }

    pub(super) fn cancel_requests(&mut self, volume: VolumeId, client: ClientId) {
        let Some(state) = self.volumes.get_mut(&volume) else { return };
        let of_client = |_: &_, request: &mut Request| {
            let (Request::Client { client: asker, .. } | Request::Own { client: asker, .. }) = request;
            *asker == client
        };
        for (ticket, _) in state.requests.extract_if(.., of_client) {
            state.leases.cancel(ticket);
        }
        state.reserving.retain(|request| request.client != client);
        state.lock_waits.remove_client(client);
        self.cancel_glimpses(volume, client);
    }

    /// Logs a session's end, and returns where to tell it so.
    pub(super) fn remove_session(&mut self, client: ClientId, cause: &'static str) -> Option<Outbox> {
        let session = self.sessions.remove(&client)?;
        let node = self.db.sessions.get(&client).map(|session| session.node.as_str());
        tracing::info!(%client, node, volume = %session.volume, cause, "a session ends");
        METRICS.sessions_ended.with_label_values(&[cause]).inc();
        self.forget_prepared(client);
        self.log_own(Record::End { client });
        session.connection.map(|connection| connection.outbox)
    }

    pub(super) fn end_session(&mut self, client: ClientId, cause: &'static str) {
        let ended = CallError::new(ErrorCode::Unavailable, "the session has ended");
        self.settle_prepared(client);
        self.end_session_saying(client, cause, vec![FromCatalog::Closed(ended)]);
    }

    fn end_session_saying(&mut self, client: ClientId, cause: &'static str, last_words: Vec<FromCatalog>) {
        let Some(volume) = self.sessions.get(&client).map(|session| session.volume) else { return };
        let locked = self.db.volumes.get(&volume).map(|volume| volume.locked_by(client).collect()).unwrap_or_default();
        self.cancel_requests(volume, client);
        if let Some(state) = self.volumes.get_mut(&volume) {
            state.sessions.remove(&client);
            state.ending += 1;
        }
        let outbox = self.remove_session(client, cause);
        self.when_durable(Action::ReleaseSession { volume, client, locked });
        if let Some(outbox) = outbox {
            last_words.into_iter().for_each(|message| self.when_durable(Action::Send(outbox.clone(), message)));
        }
    }

    pub(super) fn release_session(&mut self, volume: VolumeId, client: ClientId, locked: Vec<Ino>) {
        let Some(state) = self.volumes.get_mut(&volume) else { return };
        state.leases.remove_client(client);
        state.ending -= 1;
        // Others have its locks in their caches, and may be waiting for them.
        locked.into_iter().for_each(|ino| self.refresh_locks(volume, ino));
        self.recovered(volume, client);
        self.advance(volume);
    }

    fn recovered(&mut self, volume: VolumeId, client: ClientId) {
        if self.volumes.get_mut(&volume).is_some_and(|state| state.recovering.remove(&client)) {
            self.review_all_orphans(volume);
        }
    }

    pub fn handle_message(&mut self, link: &Link, message: FromClient) {
        let now = self.now;
        let Some(session) = self.session_of(link) else { return };
        session.heard = now;
        let volume = session.volume;
        if let Err(why) = self.dispatch(link, volume, message) {
            tracing::warn!(client = %link.client, %why, "a client broke the protocol");
            self.disconnect(link.client, Some(why));
        }
        self.advance(volume);
    }

    fn dispatch(&mut self, link: &Link, volume: VolumeId, message: FromClient) -> Result<(), CallError> {
        let client = link.client;
        let (Some(session), Some(state)) = (self.sessions.get_mut(&client), self.volumes.get_mut(&volume)) else {
            return Ok(());
        };
        let Some(connection) = &mut session.connection else { return Ok(()) };
        let waiting = match message {
            FromClient::Acquire(_) | FromClient::Propose { .. } => connection.waiting,
            FromClient::Query { query: Query::Reserve { .. }, .. } => {
                state.reserving.iter().filter(|request| request.client == client).count()
            }
            FromClient::Query { query: Query::Glimpse { .. }, .. } => {
                state.glimpses.iter().filter(|glimpse| glimpse.client == client).count()
            }
            _ => 0,
        };
        if waiting > MAX_WAITING_ACQUIRES {
            return Err(invalid(format!("more than {MAX_WAITING_ACQUIRES} requests are waiting")));
        }
        match message {
            FromClient::Hello(_) | FromClient::StandIn(_) => return Err(invalid("a connection says Hello once")),
            FromClient::Reclaim(_) | FromClient::Ready if connection.ready => {
                return Err(invalid("the connection has said Ready already"));
            }
            FromClient::Reclaim(claims) => {
                check_leases(&claims, state.leases.joint_count(client))?;
                if let Some(stand_in) = &mut connection.stand_in {
                    stand_in.has_unsent |= claims.iter().any(|&(_, level)| level >= Level::Attributes);
                    stand_in.has_open_files |=
                        claims.iter().any(|&(_, level)| matches!(level, Level::Held | Level::Running));
                }
                claims.into_iter().for_each(|(key, level)| self.reclaim(volume, client, key, level));
            }
            FromClient::Ready => {
                connection.ready = true;
                let unsent_charge_bytes = connection.unsent_charge_bytes;
                let revoked = std::mem::take(&mut connection.revoked).into_iter();
                let lost = revoked.filter(|&key| state.leases.level(client, key) <= Level::Held);
                session.recall(&lost.map(|key| (key, Level::Held)).collect::<Vec<_>>());
                session.reserved = unsent_charge_bytes;
                state.leases.ready(client);
                session.replaying_since = state.leases.is_writer(client).then_some(self.now);
                self.recovered(volume, client);
            }
            FromClient::Ping(token) => {
                link.outbox.send(FromCatalog::Pong(token));
                if connection.revision > 0 && connection.waiting > 0 && self.awaits_agent(volume) {
                    link.outbox.send(FromCatalog::AgentAway);
                }
            }
            FromClient::UnsentCharge(bytes) => connection.unsent_charge_bytes = bytes,
            FromClient::Revision(revision) => connection.revision = revision,
            // Whoever asked may have given up.
            FromClient::OpenFiles(open) => connection.counting.pop_front().into_iter().for_each(|to| _ = to.send(open)),
            FromClient::Keep(blocks) if blocks.len() <= MAX_KEPT_BLOCKS => connection.kept = blocks,
            FromClient::Keep(_) => return Err(invalid(format!("a client keeps at most {MAX_KEPT_BLOCKS} blocks"))),
            FromClient::Acquire(acquire) => self.acquire(volume, client, acquire)?,
            FromClient::Propose { acquire, held_up } => {
                check_count(acquire.wants.len().max(held_up.len()))?;
                match self.crowded(volume, client, &acquire, &held_up) {
                    crowded if crowded.is_empty() => self.acquire(volume, client, acquire)?,
                    crowded => {
                        link.outbox.send(FromCatalog::Answer { id: acquire.id, answer: Answer::Crowded(crowded) })
                    }
                }
            }
            FromClient::Prepare(batch) => self.prepare(link, batch)?,
            FromClient::Confirm(last) => self.confirm(link, last)?,
            FromClient::StopWaiting { request, token } => state.lock_waits.remove(client, token, request),
            FromClient::Shown(id) => self.handle_shown(volume, client, id),
            FromClient::Release { seen, keep } => {
                check_count(keep.len())?;
                keep.into_iter().for_each(|(key, level)| state.leases.release(client, key, level, seen));
            }
            FromClient::Apply(batch) => {
                if self.handle_part_of_batch(link, batch) {
                    self.acknowledge(link);
                }
            }
            FromClient::ReturnSpace(bytes) => {
                connection.space_recalled = false;
                session.reserved = session.reserved.saturating_sub(bytes);
            }
            FromClient::Query { id, query } => self.query(link, volume, id, query),
        }
        Ok(())
    }

    fn reclaim(&mut self, id: VolumeId, client: ClientId, key: Key, level: Level) {
        let Some(state) = self.volumes.get_mut(&id) else { return };
        if !self.db.volumes.get(&id).is_some_and(|volume| volume.files.inodes.contains(key.ino())) {
            return;
        }
        let recovering = state.recovering.contains(&client);
        let conflicts: Vec<_> = state.leases.conflicts(client, key, level).collect();
        // Unsent changes are worth more than a cache, which costs only a fetch.
        let displaces = recovering && conflicts.iter().all(|&(.., held)| held <= Level::Shared);
        // A shared lease that lapsed stays lost: what it covered may have changed since.
        let unopposed =
            level >= Level::Attributes && conflicts.is_empty() && state.may_grant() && !state.leases.is_frozen();
        let stands = level <= state.leases.covering_level(client, key).max(Level::Running) || displaces || unopposed;
        for (loser, lost, _) in if stands { conflicts } else { vec![(client, key, level)] } {
            if stands {
                state.leases.release(loser, lost, Level::Held, u64::MAX);
            }
            if let Some(session) = self.sessions.get_mut(&loser) {
                session.revoke(lost);
            }
        }
        let kept = if stands { level } else { state.leases.level(client, key).max(Level::Held) };
        state.leases.reclaim(client, key, kept);
        // The recall that would have told it of a session's end may have been lost in the restart.
        if let Key::Locks(ino) = key
            && recovering
            && level >= Level::Shared
        {
            self.refresh_locks(id, ino);
        }
    }

    /// Applies a batch, or a part of one, without answering. It says whether the session goes on.
    pub fn handle_part_of_batch(&mut self, link: &Link, batch: Batch) -> bool {
        let now = self.now;
        let Some(session) = self.session_of(link) else { return false };
        session.heard = now;
        let (volume, client) = (session.volume, link.client);
        let Err(why) = self.apply_batch(volume, client, batch) else { return true };
        tracing::error!(%client, %volume, why, "a client sent a change that is not valid");
        self.acknowledge(link);
        self.remember_end(client);
        self.end_session_saying(client, "invalid", vec![FromCatalog::Closed(invalid(why))]);
        false
    }

    pub(super) fn apply_batch(&mut self, volume: VolumeId, client: ClientId, batch: Batch) -> Result<(), String> {
        batch.blocks.into_iter().try_for_each(|commit| self.commit_block(volume, client, commit))?;
        batch.mutations.into_iter().try_for_each(|mutation| self.mutate(volume, client, mutation))
    }

    pub(super) fn acknowledge(&mut self, link: &Link) {
        if let Some(applied) = self.db.sessions.get(&link.client).map(|session| session.applied) {
            self.when_durable(Action::Send(link.outbox.clone(), FromCatalog::Applied(applied)));
        }
    }

    fn commit_block(&mut self, volume: VolumeId, client: ClientId, commit: BlockCommit) -> Result<(), String> {
        let BlockCommit { block: id, len, ref holders } = commit;
        if len > BLOCK_BYTES || holders.len() > MAX_HOLDERS || !holders.iter().all(is_node_name) {
            return Err(format!("the commit of block {id} has a length or holders that no block can have"));
        }
        let stored = self.db.blocks.get(id);
        let is_news = stored.map_or(len > 0, |old| len > old.len || (len == old.len && *old.holders != **holders));
        match self.db.leased.get(id) {
            Some(&holder) if holder != client => Err(format!("block {id} is not this session's")),
            Some(_) if is_news => self.log(Record::Commit { volume, commit }).map_err(|error| error.to_string()),
            // A batch that is sent again may name a block that it sealed. Extents are held to the stored length.
            _ => Ok(()),
        }
    }

    fn mutate(&mut self, volume: VolumeId, client: ClientId, mut mutation: Mutation) -> Result<(), String> {
        let Mutation { sequence, charged_bytes, .. } = mutation;
        let refuse = |why: String| format!("mutation {sequence} is not valid: {why}");
        let Some((state, stored)) = self.volumes.get(&volume).zip(self.db.volumes.get(&volume)) else { return Ok(()) };
        if self.db.sessions.get(&client).is_some_and(|session| sequence <= session.applied) {
            return Ok(());
        }
        // Nothing has been granted while a session that prepared a batch has yet to say what it holds.
        let is_alone =
            state.recovering.contains(&client) && self.sessions.get(&client).is_some_and(|it| it.connection.is_none());
        let holds = |key, level| is_alone || state.leases.covering_level(client, key) >= level;
        let merged =
            resolve_merges(&stored.files, &mut mutation, |key| holds(key, Level::Exclusive)).map_err(refuse)?;
        let may_change = |key, level| holds(key, level) || matches!(key, Key::Inode(ino) if merged.contains(&ino));
        check_mutation(&self.db, client, &mutation, may_change).map_err(refuse)?;
        let made = |change: &Change| if let Change::Create { ino, .. } = change { Some(*ino) } else { None };
        let created: Vec<Ino> = mutation.changes.iter().filter_map(made).collect();
        let seed = stored.files.seed;
        self.volumes.get_mut(&volume).into_iter().for_each(|state| state.renames.note(&mutation, &created, seed));
        self.note_set_aside(volume, &mutation);
        self.log(Record::Mutate { client, mutation }).map_err(|error| refuse(error.to_string()))?;
        METRICS.mutations.inc();
        METRICS.joint_mutations.inc_by((!merged.is_empty()).into());
        if let (Some(session), Some(state)) = (self.sessions.get_mut(&client), self.volumes.get_mut(&volume)) {
            session.reserved = session.reserved.saturating_sub(charged_bytes);
            created.into_iter().for_each(|ino| state.leases.create(client, ino));
        }
        Ok(())
    }

    fn query(&mut self, link: &Link, volume: VolumeId, id: u64, query: Query) {
        let client = link.client;
        let answer = match query {
            Query::Usage => {
                let usage = Usage { applied: self.db.sessions.get(&client).map(|it| it.applied), ..self.usage(volume) };
                return link.outbox.send(FromCatalog::Answer { id, answer: Answer::Usage(usage) });
            }
            Query::Compacted { ino, version } => {
                let stored = self.db.volumes.get(&volume).and_then(|volume| volume.files.inodes.get(ino));
                let latest = stored.map_or(version, |attr| attr.version);
                let moves = self.volumes.get(&volume).map_or(0, |state| state.repoints.up_to(ino, latest).len());
                let is_same = latest.checked_sub(version).is_some_and(|steps| steps <= moves as u64);
                Ok(Answer::Version(if is_same { latest } else { version }))
            }
            Query::Reserve { need, want } => {
                if let Some(state) = self.volumes.get_mut(&volume) {
                    state.reserving.push_back(Reservation { client, query: id, need, want, rounds: 0 });
                }
                return;
            }
            Query::Glimpse { ino, fetch } => return self.begin_glimpse(volume, client, id, ino, fetch),
            Query::Wait { request, ino, mut lock } => {
                let Some((state, stored)) = self.volumes.get_mut(&volume).zip(self.db.volumes.get(&volume)) else {
                    return;
                };
                lock.owner.client = client;
                let may_end = state.lock_waits.try_add(request, ino, lock, &stored.locks);
                Ok(if may_end { Answer::Done } else { Answer::Deadlock })
            }
            Query::Path { dir, hints } => {
                let found = self.volumes.get(&volume).zip(self.db.volumes.get(&volume));
                let path = found.and_then(|(state, stored)| state.renames.path(&stored.files, dir, &hints));
                Ok(path.map_or(Answer::Done, Answer::Path))
            }
            Query::Extents { ino, version, from } => {
                Ok(self.unchanged_extents(volume, client, (ino, version), from).map_or(Answer::Done, Answer::Extents))
            }
            Query::Goodbye => {
                let closed = FromCatalog::Closed(CallError::new(ErrorCode::Unavailable, "the client said goodbye"));
                let last_words = vec![FromCatalog::Answer { id, answer: Answer::Done }, closed];
                return self.end_session_saying(client, "goodbye", last_words);
            }
            Query::LeaseInodes => self.lease_inodes(volume, client),
            Query::LeaseBlocks if self.db.sessions.get(&client).is_some_and(|s| s.blocks >= MAX_BLOCKS_PER_SESSION) => {
                Err(Error::Busy(format!("the session holds {MAX_BLOCKS_PER_SESSION} block ids: seal some first")))
            }
            Query::LeaseBlocks => self.lease_blocks(client, BLOCKS_PER_LEASE.into()).map(Answer::Blocks),
            Query::Abandon => self.log(Record::Abandon { client }).map(|()| Answer::Done),
        };
        let answer = answer.unwrap_or_else(|error| Answer::Failed(error.into()));
        self.when_durable(Action::Send(link.outbox.clone(), FromCatalog::Answer { id, answer }));
    }

    fn lease_inodes(&mut self, volume: VolumeId, client: ClientId) -> Result<Answer, Error> {
        let first = self.db.volumes.get(&volume).map(|volume| volume.next_serial).filter(|first| *first < 1 << 60);
        let first = first.ok_or_else(|| Error::Precondition("the volume has run out of inode numbers".into()))?;
        let serials = first..first + SERIALS_PER_LEASE;
        self.log(Record::LeaseInodes { client, serials: serials.clone() })?;
        Ok(Answer::Inodes(serials))
    }
}
