//! The connection to the catalog: opening it, recovering after a break or a restart, and taking in what it says.
//!
//! A break and a restart are handled alike. Every lease is given up but those that unsent mutations need; those
//! mutations are applied; and only then do calls run again.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use drover_model::Ino;
use drover_proto::duplex::{self, Receiver, Sender};
use drover_proto::rpc::ErrorCode;
use drover_proto::session::{
    Answer, FromCatalog, FromClient, Grant, Granted, Hello, Key, Level, MAX_LEASES_PER_MESSAGE, Query, REVISION,
    Welcome,
};
use drover_proto::tls::Role;
use parking_lot::MutexGuard;
use rustc_hash::FxHashSet;

use super::WELCOME_TIMEOUT;
use crate::cache::Inode;
use crate::kernel::{KERNEL_SLACK, KERNEL_TTL};
use crate::local::journal::Session;
use crate::local::unsent;
use crate::metrics::METRICS;
use crate::mutation::is_joint;
use crate::state::lowerings::{Afterwards, Lowerings};
use crate::state::outbox::Outbox;
use crate::state::turns::Turns;
use crate::state::{Link, Reply, State};
use crate::volume::{Locked, Volume};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_millis(500);
const MAX_LAPSE: Duration = Duration::from_secs(3600);
/// The id of the one query that recovery makes. Tickets start above it.
const RECOVERY_QUERY: u64 = 0;

/// How far a connection has come.
enum Phase {
    /// Unsent mutations are being applied, under these leases.
    Replaying(Vec<Key>),
    /// The catalog is ending the blocks of an earlier process.
    Abandoning,
    Serving,
}

struct Connection {
    sender: Sender,
    receiver: Receiver,
    phase: Phase,
    /// Pings carry the microseconds since this.
    began: Instant,
    /// How long after a ping was sent its pong lets leases be trusted.
    trust: Duration,
}

fn ended(why: impl Into<String>) -> io::Error {
    io::Error::other(why.into())
}

impl Volume {
    /// The thread that keeps the session connected.
    pub(super) fn run_link(&self) {
        let (mut retry, mut reported) = (FIRST_RETRY, false);
        // Until blocks are abandoned, some may be open that this process knows nothing about.
        let mut unknown_blocks = true;
        // Likewise, it knows nothing of the pages that the kernel has from an earlier one.
        let mut unknown_pages = true;
        let mut state = self.state.lock();
        while state.stopped.is_none() {
            let Err(error) = self.connect_and_serve(&mut state, (&mut unknown_blocks, &mut unknown_pages));
            if self.disconnect(&mut state) {
                (retry, reported) = (FIRST_RETRY, false);
            }
            if state.stopped.is_none() {
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(%error, "no connection to the catalog; calls wait for it");
                }
                MutexGuard::unlocked(&mut state, || std::thread::sleep(retry));
                retry = LAST_RETRY.min(retry * 2);
            }
        }
    }

    fn connect_and_serve(
        &self,
        state: &mut Locked<'_>,
        (unknown_blocks, unknown_pages): (&mut bool, &mut bool),
    ) -> io::Result<std::convert::Infallible> {
        if !(self.options.is_admitted)() {
            return Err(ended("the operator has not admitted this node"));
        }
        // Saying `Ready` gives leases up, so what the kernel cached under them must have timed out by then.
        let kernel_until = state.kernel_until;
        let resume = state.session.as_ref().filter(|_| !state.must_end_session).map(|session| session.client);
        let hello = Hello { volume: self.options.volume, node: self.options.node.clone(), resume };
        let (sender, mut receiver, began, first) = MutexGuard::unlocked(state, || {
            std::thread::sleep(kernel_until.saturating_duration_since(Instant::now()));
            let (sender, mut receiver) =
                duplex::connect(&self.options.catalog, &self.options.credentials, Role::Operator)?;
            let began = Instant::now();
            sender.send(&drover_proto::rpc::Service::Session)?;
            sender.send(&FromClient::Hello(hello))?;
            let first = receiver.receive(WELCOME_TIMEOUT)?.ok_or(io::ErrorKind::TimedOut)?;
            io::Result::Ok((sender, receiver, began, first))
        })?;
        let welcome = match first {
            FromCatalog::Welcome(welcome) if state.stopped.is_none() => welcome,
            other => {
                return Err(self.handle(state, other).err().unwrap_or_else(|| ended("the catalog gave no welcome")));
            }
        };
        if welcome.revision > 0 {
            sender.send(&FromClient::Revision(REVISION))?;
        }
        if *unknown_pages {
            self.recover_baselines(state, &welcome, (&sender, &mut receiver))?;
            *unknown_pages = false;
        }
        if resume != Some(welcome.client) {
            self.begin_session(state, &welcome)?;
            *unknown_blocks = false;
        } else if !state.outbox.continues(welcome.applied) {
            state.must_end_session = true;
            return Err(ended("the catalog and this node's journal disagree on what was applied"));
        }

        let lapse = welcome.lapse.min(MAX_LAPSE);
        let kernel_ttl = KERNEL_TTL.min(lapse / 8);
        let trust = lapse.saturating_sub(kernel_ttl + KERNEL_SLACK + lapse / 16);
        state.cache.seed = welcome.name_seed;
        state.link = Some(Link {
            sender: sender.clone(),
            id: state.ticket(),
            revision: welcome.revision,
            ready: false,
            serving: false,
            valid_until: began + trust,
            kernel_ttl,
            seen: 0,
            unused_grants: BTreeSet::new(),
            lowerings: Lowerings::default(),
            turns: Turns::default(),
            showings: Vec::new(),
            keeps_blocks: false,
            credit_bytes: 0,
            space_recalled: false,
        });
        self.handle(state, FromCatalog::Applied(welcome.applied))?;
        let phase = Phase::Replaying(self.reclaim(state, &sender)?);
        self.serve(state, Connection { sender, receiver, phase, began, trust }, unknown_blocks)
    }

    /// Takes up a new session, and saves what the last one had not made durable.
    fn begin_session(&self, state: &mut Locked<'_>, welcome: &Welcome) -> io::Result<()> {
        let is_accounted_for = self.save_unsent(state, welcome.ended);
        tracing::debug!(session = %welcome.client, unsent = state.outbox.len(), "a session begins");
        let lost: FxHashSet<Ino> = state.salvage.waiting.iter().flat_map(|saved| saved.inodes()).collect();
        if state.session.as_ref().is_some_and(|session| session.mount == self.options.mount) {
            tracing::warn!(unsynced_changes = state.outbox.len(), "this mount's session was ended, with any locks");
            METRICS.sessions_lost.inc();
        }
        // After a restore, a program that wrote on would put its changes into the files of another time.
        state.handles.cut_off(&lost, welcome.revision > 0 && !is_accounted_for)?;
        if !is_accounted_for {
            state.answered.clear();
        }
        let session = Session { client: welcome.client, boot: self.options.boot.clone(), mount: self.options.mount };
        state.journal.begin(&session)?;
        if state.salvage.waiting.iter().flat_map(|saved| &saved.mutations).any(is_joint) {
            state.journal.mark_joint(&session)?;
        }
        state.pinned.release(u64::MAX);
        (state.session, state.must_end_session, state.outbox) = (Some(session), false, Outbox::default());
        (state.inode_serials, state.block_ids) = (0..0, 0..0);
        state.orphans.clear();
        // Versions that this client counted up may be counted again by another.
        state.cache.clear();
        for ino in lost {
            state.cache.update(ino, |inode| inode.lost_changes = true);
        }
        self.abandon_blocks(state);
        Ok(())
    }

    fn abandon_blocks(&self, state: &mut Locked<'_>) {
        MutexGuard::unlocked(state, || {
            let _no_appends = self.appending.write();
            self.blocks.abandon();
        });
        state.ended_blocks.clear();
    }

    /// Tells the catalog which leases are still needed, and returns those that unsent mutations need.
    fn reclaim(&self, state: &mut Locked<'_>, sender: &Sender) -> io::Result<Vec<Key>> {
        let leases =
            unsent::leases(state.outbox.records(), state.handles.files(), (state.cache.seed, state.revision()));
        // An inode that the replay creates comes with every lease.
        let replayed = leases.iter().filter(|&&(key, level)| level >= Level::Attributes && !key.is_joint());
        let replayed = replayed.flat_map(|(key, _)| crate::cache::keys(key.ino()));
        let to_release = replayed.chain(leases.iter().map(|&(key, _)| key)).collect::<FxHashSet<_>>();
        let keep = state.keep_message();
        let charge = state.link.as_ref().and_then(|link| unsent::charge(link.revision, state.outbox.records()));
        MutexGuard::unlocked(state, || {
            keep.iter().map(|(_, message)| message).chain(&charge).try_for_each(|message| sender.send(message))?;
            leases
                .chunks(MAX_LEASES_PER_MESSAGE)
                .try_for_each(|some| sender.send(&FromClient::Reclaim(some.to_vec())))?;
            sender.send(&FromClient::Ready)
        })?;
        let last = state.outbox.last();
        state.outbox.hurry(last);
        if let Some(link) = &mut state.link {
            link.ready = true;
        }
        self.flush_wanted.notify_one();
        Ok(to_release.into_iter().collect())
    }

    fn serve(
        &self,
        state: &mut Locked<'_>,
        mut connection: Connection,
        unknown_blocks: &mut bool,
    ) -> io::Result<std::convert::Infallible> {
        let ping_interval = KERNEL_TTL.min(connection.trust / 4);
        let mut next_ping = Instant::now();
        loop {
            self.recover(state, &mut connection, *unknown_blocks)?;
            let now = Instant::now();
            if state.link.as_ref().is_none_or(|link| now >= link.valid_until) {
                return Err(ended("the catalog stopped answering"));
            }
            if state.stopped.is_some() && state.waiters.is_empty() {
                return Err(ended("the volume has stopped"));
            }
            let Connection { sender, receiver, began, trust, phase } = &mut connection;
            let message = MutexGuard::unlocked(state, || {
                if now >= next_ping {
                    next_ping = now + ping_interval;
                    sender.send(&FromClient::Ping((now - *began).as_micros() as u64))?;
                }
                receiver.receive(next_ping - now)
            })?;
            match message {
                Some(FromCatalog::Pong(micros)) => {
                    let sent = *began + Duration::from_micros(micros).min(began.elapsed());
                    if let Some(link) = &mut state.link {
                        link.valid_until = link.valid_until.max(sent + *trust);
                    }
                }
                Some(FromCatalog::Answer { id: RECOVERY_QUERY, answer: Answer::Done }) => {
                    self.abandon_blocks(state);
                    (*unknown_blocks, *phase) = (false, Phase::Serving);
                    self.start_serving(state)?;
                }
                Some(FromCatalog::Answer { id: RECOVERY_QUERY, answer }) => return Err(ended(format!("{answer:?}"))),
                Some(message) => self.handle(state, message)?,
                None => {}
            }
        }
    }

    /// Moves on from the replay, once it is applied.
    fn recover(&self, state: &mut Locked<'_>, connection: &mut Connection, unknown_blocks: bool) -> io::Result<()> {
        let Phase::Replaying(keys) = &connection.phase else { return Ok(()) };
        if state.outbox.len() > 0 {
            return Ok(());
        }
        if state.session.as_ref().is_some_and(|session| session.mount != self.options.mount) {
            // The journal was all that an earlier mount had to hand on. Its locks end with its session.
            state.must_end_session = true;
            return Err(ended("ending the session of an earlier mount"));
        }
        let kept = state.give_up(&keys.iter().map(|&key| (key, Level::Held)).collect::<Vec<_>>());
        let sender = &connection.sender;
        MutexGuard::unlocked(state, || {
            let release = |keep: &[_]| sender.send(&FromClient::Release { seen: 0, keep: keep.to_vec() });
            kept.chunks(MAX_LEASES_PER_MESSAGE).try_for_each(release)?;
            if unknown_blocks {
                sender.send(&FromClient::Query { id: RECOVERY_QUERY, query: Query::Abandon })
            } else {
                Ok(())
            }
        })?;
        if unknown_blocks {
            connection.phase = Phase::Abandoning;
        } else {
            connection.phase = Phase::Serving;
            self.start_serving(state)?;
        }
        Ok(())
    }

    fn start_serving(&self, state: &mut Locked<'_>) -> io::Result<()> {
        tracing::debug!(client = %state.client(), "connected to the catalog");
        // An earlier process may have died before it could have these dropped.
        state.lose_all_pages();
        self.start_sweeps(state);
        self.start_salvage(state)?;
        if let Some(link) = &mut state.link {
            link.serving = true;
        }
        // No lease could be given up for a file that was closed while the connection was being set up.
        let closed = state.cache.iter().map(|(ino, _)| ino).filter(|&ino| state.is_held_in_vain(ino));
        let closed = closed.map(|ino| (Key::Inode(ino), Level::Held)).collect();
        state.lower(closed, Afterwards::Keep);
        self.progress.notify_all();
        self.flush_wanted.notify_one();
        Ok(())
    }

    fn handle(&self, state: &mut Locked<'_>, message: FromCatalog) -> io::Result<()> {
        match message {
            FromCatalog::Granted(granted) => absorb(state, granted),
            FromCatalog::Recall(recalled) => state.handle_recall(recalled),
            FromCatalog::Show { id, ino, keep } => state.handle_show(id, ino, keep),
            FromCatalog::RecallSpace => {
                if let Some(link) = &mut state.link {
                    link.space_recalled = true;
                }
                self.flush_wanted.notify_one();
            }
            FromCatalog::Applied(sequence) => {
                let sealed = state.outbox.mark_applied(sequence);
                state.pinned.release(sequence);
                if let Err(error) = state.journal.mark_applied(state.client(), sequence) {
                    tracing::debug!(%error, "cannot note what the catalog has applied");
                }
                self.progress.notify_all();
                if !sealed.is_empty() {
                    MutexGuard::unlocked(state, || self.blocks.sealed(&sealed));
                }
            }
            FromCatalog::Prepared(sequence) => {
                state.outbox.mark_prepared(sequence);
                self.progress.notify_all();
            }
            FromCatalog::Answer { id, answer: Answer::Glimpse(seen) } => {
                // Its age is told here, where it takes its place among the grants.
                let (age, seed) = (state.cache.next_age(), state.cache.seed);
                state.pages.catch_up(seen.ino, age);
                reply(state, id, Reply::Glimpse(Box::new(Inode::seen(*seen, seed, age))));
            }
            FromCatalog::Answer { id, answer } => {
                if let (Answer::Reserved(bytes), Some(link)) = (&answer, &mut state.link) {
                    link.credit_bytes = link.credit_bytes.saturating_add(*bytes);
                    state.last_change = Instant::now();
                }
                if let Answer::Usage(usage) = answer {
                    let State { usage: known, outbox, .. } = &mut **state;
                    known.latest = Some(usage);
                    outbox.growth_after(usage.applied.unwrap_or(u64::MAX)).for_each(|growth| known.add(growth));
                }
                reply(state, id, Reply::Answer(answer));
            }
            FromCatalog::CountOpenFiles => {
                let open = FromClient::OpenFiles(state.handles.count());
                if let Some(sender) = state.link.as_ref().map(|link| link.sender.clone()) {
                    MutexGuard::unlocked(state, || sender.send(&open))?;
                }
            }
            FromCatalog::AgentAway => state.excused_until = Instant::now() + self.options.patience + 2 * KERNEL_TTL,
            FromCatalog::Closed(error) => {
                if error.code == ErrorCode::NotFound {
                    self.halt(state, error.message.clone());
                }
                return Err(ended(error.message));
            }
            FromCatalog::Welcome(_) | FromCatalog::Pong(_) => return Err(ended("a message came out of turn")),
        }
        self.advance_lowerings(state);
        Ok(())
    }

    /// Forgets the connection and its leases. Returns whether it had come as far as serving calls.
    fn disconnect(&self, state: &mut Locked<'_>) -> bool {
        let Some(link) = state.link.take() else { return false };
        link.sender.close();
        state.outbox.rewind();
        state.usage.latest = None;
        if link.serving && state.stopped.is_none() {
            state.lose_all_pages();
        }
        state.cache.drop_leases();
        for (_, waiter) in state.waiters.drain() {
            waiter.wake.notify_one();
        }
        self.progress.notify_all();
        self.start_sweeps(state);
        link.serving
    }
}

fn absorb(state: &mut State, Granted { id, serial, grants }: Granted) {
    let applied = state.outbox.applied();
    for grant in grants {
        if let Grant::Inode(inode) = &grant
            && (inode.attr.nlink == 0 || inode.level <= Level::Running)
        {
            state.maybe_unused.push(inode.ino);
        }
        state.cache.absorb(grant, applied);
    }
    let awaited = reply(state, id, Reply::Granted(serial));
    if let Some(link) = &mut state.link {
        link.seen = serial;
        if awaited {
            link.unused_grants.insert(serial);
        }
    }
}

/// Returns whether anybody still waited for it.
fn reply(state: &mut State, id: u64, reply: Reply) -> bool {
    let Some(waiter) = state.waiters.get_mut(&id) else { return false };
    waiter.reply = Some(reply);
    waiter.wake.notify_one();
    true
}
