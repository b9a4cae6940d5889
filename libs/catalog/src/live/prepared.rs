//! Batches that are stored while their bytes are being synced, and what becomes of those that are never confirmed.
//!
//! An `fsync` may have returned for such a batch, or its bytes may never have reached a disk. Only the holders know,
//! so the session stays, with its leases, until one of them has answered.

use std::time::Duration;

use drover_model::{Bytes, ClientId};
use drover_proto::rpc::CallError;
use drover_proto::session::{Batch, FromCatalog, MAX_PREPARED_BYTES};

use super::{Action, Link, Live, invalid};
use crate::db::Record;
use crate::metrics::METRICS;
use crate::{Doubt, Finding};

/// Settings, each with the last batch that a session prepared.
const PREPARED: &str = "prepared/";

pub struct Prepared {
    batch: Batch,
    /// Its client is known to be gone, so the holders can be asked at once.
    pub is_orphaned: bool,
    finding: Option<Finding>,
}

impl Prepared {
    fn new(batch: Batch) -> Self {
        Self { batch, is_orphaned: false, finding: None }
    }

    fn last(&self) -> u64 {
        self.batch.mutations.last().map_or(0, |mutation| mutation.sequence)
    }

    /// Its client is back, and may yet make the bytes durable.
    pub fn reopen(&mut self) {
        (self.is_orphaned, self.finding) = (false, None);
    }
}

fn key(client: ClientId) -> String {
    format!("{PREPARED}{client}")
}

impl Live {
    /// Takes in those that are stored. A restore leaves some whose sessions have ended.
    pub(super) fn load_prepared(&mut self) -> Result<(), crate::Error> {
        let mut left_over = Vec::new();
        for key in self.keys_from(PREPARED.into()).collect::<Vec<_>>() {
            let session = key[PREPARED.len()..].parse().ok().and_then(|client| self.sessions.get_mut(&client));
            match session.zip(postcard::from_bytes(&self.db.settings[&key]).ok()) {
                Some((session, batch)) => session.prepared = Some(Prepared::new(batch)),
                None => left_over.push((key, None)),
            }
        }
        left_over.chunks(4096).try_for_each(|some| self.put_settings(some.to_vec()))
    }

    pub(super) fn prepare(&mut self, link: &Link, batch: Batch) -> Result<(), CallError> {
        let stored = postcard::to_stdvec(&batch).ok().filter(|stored| stored.len() <= MAX_PREPARED_BYTES);
        let stored =
            stored.ok_or_else(|| invalid(format!("a prepared batch has at most {MAX_PREPARED_BYTES} bytes")))?;
        let (prepared, was_pressing) = (Prepared::new(batch), self.is_pressing);
        METRICS.prepared_batches.inc();
        self.log_own(Record::Settings(vec![(key(link.client), Some(Bytes::from(stored)))]));
        self.when_durable(Action::Send(link.outbox.clone(), FromCatalog::Prepared(prepared.last())));
        (self.is_pressing, self.prepared_in_log) = (was_pressing, self.prepared_in_log + 1);
        if let Some(session) = self.sessions.get_mut(&link.client) {
            session.prepared = Some(prepared);
        }
        Ok(())
    }

    /// Nobody is waiting for these records, so they can share the commit of the next batch that is prepared.
    pub(super) fn confirm(&mut self, link: &Link, last: u64) -> Result<(), CallError> {
        let session = self.sessions.get_mut(&link.client);
        let prepared = session.and_then(|session| session.prepared.take_if(|prepared| prepared.last() == last));
        let prepared = prepared.ok_or_else(|| invalid(format!("no batch up to mutation {last} is prepared")))?;
        let was_pressing = self.is_pressing;
        if self.handle_part_of_batch(link, prepared.batch) {
            self.acknowledge(link);
            self.is_pressing = was_pressing;
        }
        Ok(())
    }

    /// The session's prepared batch, unless it has been applied since.
    pub(super) fn unconfirmed(&self, client: ClientId) -> Option<&Prepared> {
        let applied = self.db.sessions.get(&client)?.applied;
        self.sessions.get(&client)?.prepared.as_ref().filter(|prepared| prepared.last() > applied)
    }

    /// Whether the session cannot end yet, as no holder has answered.
    pub(super) fn is_in_doubt(&self, client: ClientId) -> bool {
        self.unconfirmed(client).is_some_and(|prepared| prepared.finding.is_none())
    }

    /// Says that the session's node has asked for a new one.
    pub(super) fn orphan_prepared(&mut self, client: ClientId) {
        let prepared = self.sessions.get_mut(&client).and_then(|session| session.prepared.as_mut());
        prepared.into_iter().for_each(|prepared| prepared.is_orphaned = true);
    }

    /// The batches of which no `fsync` can return any more, whatever their holders still get.
    pub fn doubts(&self) -> impl Iterator<Item = Doubt> + '_ {
        // A client may trust a leader that was deposed for this long after its successor has started.
        let trusted: Duration = (self.config.lapse + self.config.patience) / 2;
        self.sessions.iter().filter_map(move |(&client, session)| {
            let prepared =
                self.unconfirmed(client).filter(|it| it.is_orphaned || self.now - session.heard >= trusted)?;
            let is_open = !matches!(prepared.finding, Some(Finding::Everywhere | Finding::Somewhere));
            is_open.then(|| Doubt { client, heard: session.heard, blocks: prepared.batch.blocks.clone() })
        })
    }

    pub fn handle_finding(&mut self, doubt: &Doubt, finding: Finding) {
        let session = self.sessions.get_mut(&doubt.client).filter(|session| session.heard == doubt.heard);
        session.and_then(|session| session.prepared.as_mut()).into_iter().for_each(|it| it.finding = Some(finding));
    }

    /// To be called just before a session is ended against its will. With no finding the batch is applied: at worst
    /// its bytes then read as lost, where dropping it might undo an `fsync` in silence.
    pub(super) fn settle_prepared(&mut self, client: ClientId) {
        let batch = self.unconfirmed(client).map(|prepared| (prepared.batch.clone(), prepared.finding));
        let volume = self.sessions.get(&client).map(|session| session.volume);
        let apply = |live: &mut Self, batch| {
            if let Some(Err(why)) = volume.map(|volume| live.apply_batch(volume, client, batch)) {
                tracing::error!(%client, why, "a client prepared a change that is not valid");
            }
        };
        METRICS.unconfirmed_batches.inc_by(batch.is_some().into());
        match batch {
            None | Some((_, Some(Finding::Nowhere))) => self.remember_end(client),
            Some((batch, Some(Finding::Everywhere))) => {
                apply(self, batch);
                self.remember_end(client);
            }
            // Its node must not take those changes for safe, as they may have too few copies for now.
            Some((batch, Some(Finding::Somewhere | Finding::Lost) | None)) => {
                self.remember_end(client);
                apply(self, batch);
            }
        }
    }

    pub(super) fn forget_prepared(&mut self, client: ClientId) {
        if self.db.settings.contains_key(&key(client)) {
            self.log_own(Record::Settings(vec![(key(client), None)]));
        }
    }
}
