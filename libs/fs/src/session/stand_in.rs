//! Keeps the sessions of a node alive while its agent restarts.
//!
//! A stand-in reclaims what the agent will, from the same files, and gives up the rest. So other nodes wait only for
//! files with unsent changes, and for locks. It changes none of the agent's files, and sends no mutation.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use drover_model::VolumeId;
use drover_proto::duplex::{self, Sender};
use drover_proto::rpc::{ErrorCode, Service};
use drover_proto::session::{
    FromCatalog, FromClient, Key, Level, MAX_LEASES_PER_MESSAGE, POSIX_REVISION, Query, Welcome,
};
use drover_proto::tls::{Credentials, Role};
use parking_lot::Mutex;

use super::WELCOME_TIMEOUT;
use super::baselines::{Line, ask_extents, mappable, with_unsent};
use crate::kernel::{KERNEL_SLACK, KERNEL_TTL};
use crate::local::baselines::{Baselines, WHOLE};
use crate::local::given_up::GivenUp;
use crate::local::handles::Saved;
use crate::local::journal::{self, Record, Recovered};
use crate::local::{handles, unsent};
use crate::mutation::blocks_of;

const RETRY: Duration = Duration::from_millis(500);

pub struct StandIn {
    /// The agent's directory with one for each volume.
    pub mounts: PathBuf,
    /// The operator, as `host:port`.
    pub catalog: String,
    pub credentials: Credentials,
}

/// Identifies this boot of the machine.
pub fn boot_id() -> io::Result<String> {
    Ok(std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?.trim().into())
}

impl StandIn {
    /// How long the agent must have been gone, so that the kernel has dropped what it cached under its leases.
    pub const DELAY: Duration = KERNEL_TTL.saturating_add(KERNEL_SLACK);

    /// Returns when it is no longer `wanted`, or nothing is left to keep. `mount_of` gives a volume's live mount.
    pub fn run(&self, wanted: impl Fn() -> bool + Sync, mount_of: impl Fn(VolumeId) -> Option<u64> + Sync) {
        // One journal is in memory at a time, however many volumes there are.
        let reading = Mutex::new(());
        let keep = |volume, dir: PathBuf| {
            let mut reported = false;
            while wanted()
                && let Err(error) = self.keep(&dir, &reading, &wanted, || mount_of(volume))
            {
                if !std::mem::replace(&mut reported, true) {
                    tracing::warn!(%volume, %error, "cannot tell the catalog yet that the agent is restarting");
                }
                std::thread::sleep(RETRY);
            }
        };
        std::thread::scope(|scope| {
            for (volume, dir) in journal::list(&self.mounts).unwrap_or_default() {
                let thread = std::thread::Builder::new().name("stand-in".into());
                if let Err(error) = thread.spawn_scoped(scope, move || keep(volume, dir)) {
                    tracing::warn!(%volume, %error, "cannot stand in for the agent");
                }
            }
        });
    }

    fn keep(
        &self,
        dir: &Path,
        reading: &Mutex<()>,
        wanted: impl Fn() -> bool,
        mount: impl Fn() -> Option<u64>,
    ) -> io::Result<()> {
        let boot = boot_id()?;
        let Some(session) = Recovered::read_head(dir, Some(&boot))?.session else { return Ok(()) };
        let (sender, mut receiver) = duplex::connect(&self.catalog, &self.credentials, Role::Operator)?;
        sender.send(&Service::Session)?;
        sender.send(&FromClient::StandIn(session.client))?;
        let Welcome { applied, lapse, revision, name_seed, .. } = match receiver.receive(WELCOME_TIMEOUT)? {
            Some(FromCatalog::Welcome(welcome)) => welcome,
            Some(FromCatalog::Closed(error)) if error.code == ErrorCode::NotFound => return Ok(()),
            other => return Err(io::Error::other(format!("the catalog gave no welcome: {other:?}"))),
        };
        // From here on no agent can add to the journal without ending this connection.
        let (unsent, given_up) = {
            let _turn = reading.lock();
            let records = Recovered::read(dir, Some(&boot))?.into_records().map(|(record, _)| record);
            let unsent: Vec<Record> = records.filter(|record| record.mutation.sequence > applied).collect();
            (unsent, GivenUp::read_all(dir, Some(&boot))?)
        };
        let copied = unsent.iter().filter(|record| !record.wrote).flat_map(|record| blocks_of(&record.mutation));
        let (open, mut baselines) = (handles::open_files(dir, mount())?, Baselines::read(dir, session.mount));
        if !baselines.add_kept() && baselines.is_whole && revision >= POSIX_REVISION {
            keep_baselines(&mut baselines, (&sender, &mut receiver), &open, &unsent)?;
        }
        let earlier = given_up.iter().flat_map(|saved| saved.blocks());
        sender.send(&unsent::keep(copied.chain(earlier).chain(baselines.blocks())))?;
        drop((given_up, baselines));
        unsent::charge(revision, unsent.iter()).map(|message| sender.send(&message)).transpose()?;
        let leases = unsent::leases(unsent.iter(), open.into_iter(), (name_seed, revision));
        drop(unsent);
        let has_changes = reclaim(&sender, leases)?;

        let (interval, mut heard) = (RETRY.min(lapse / 4), Instant::now());
        // The locks of a mount that has ended are held by nobody.
        while wanted() && (has_changes || mount() == Some(session.mount)) {
            sender.send(&FromClient::Ping(0))?;
            let next = Instant::now() + interval;
            while let Some(message) = receiver.receive(next.saturating_duration_since(Instant::now()))? {
                if let FromCatalog::Closed(error) = message {
                    return Err(io::Error::other(error));
                }
                heard = Instant::now();
            }
            if heard.elapsed() > lapse {
                return Err(io::Error::other("the catalog stopped answering"));
            }
        }
        Ok(())
    }
}

/// Saves what the kernel's pages hold, before the leases that vouch for that are given up.
fn keep_baselines(baselines: &mut Baselines, mut line: Line<'_>, open: &[Saved], unsent: &[Record]) -> io::Result<()> {
    let files = mappable(open);
    for &ino in &files {
        if let Some(stored) = ask_extents(&mut line, ino, baselines.version(ino))? {
            baselines.fill(ino, WHOLE, &with_unsent(stored, ino, unsent.iter()));
        }
    }
    if let Some(Err(error)) = files.first().map(|_| baselines.keep()) {
        tracing::warn!(%error, "cannot save what cached pages hold, so writes through mappings may fail");
    }
    Ok(())
}

/// Returns whether any file has unsent changes.
fn reclaim(sender: &Sender, leases: Vec<(Key, Level)>) -> io::Result<bool> {
    leases.chunks(MAX_LEASES_PER_MESSAGE).try_for_each(|some| sender.send(&FromClient::Reclaim(some.to_vec())))?;
    sender.send(&FromClient::Ready)?;
    let has_changes = leases.iter().any(|&(_, level)| level >= Level::Attributes);
    if !has_changes {
        // Its blocks get their remaining copies only once they are sealed.
        sender.send(&FromClient::Query { id: 0, query: Query::Abandon })?;
    }
    Ok(has_changes)
}
