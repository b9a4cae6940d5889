//! Moves backups to, from and between the nodes. The calls block.

use std::collections::BTreeSet;
use std::io::{self, PipeWriter};

use anyhow::{anyhow, ensure};
use drover_planner::BackupHolder;
use drover_proto::peer::backup as agent;
use drover_proto::tls::Credentials;

use super::choice::{COPIES, surplus, takers};

/// A backup counts once this many nodes have it, or all that have room.
const ENOUGH_COPIES: usize = 2;
pub const NO_TAKER: &str = "no node that is up has a durable device in a pool";

/// Writes a backup's bytes, once for each call.
pub type Source<'a> = &'a (dyn Fn(&mut PipeWriter) -> anyhow::Result<()> + Sync);

pub struct Nodes {
    pub credentials: Credentials,
    pub holders: Vec<BackupHolder>,
}

/// Fails in place of ending if the source has, so that no node keeps a backup that was cut short.
struct Checked<'a>(io::PipeReader, Option<std::thread::ScopedJoinHandle<'a, anyhow::Result<()>>>);

impl io::Read for Checked<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(out)?;
        if let Some(writing) = self.1.take_if(|_| len == 0 && !out.is_empty()) {
            let written = writing.join().unwrap_or_else(|_| Err(anyhow!("its thread failed")));
            written.map_err(|error| io::Error::other(format!("cannot read the backup: {error:#}")))?;
        }
        Ok(len)
    }
}

impl Nodes {
    fn put(&self, holder: &BackupHolder, name: &str, source: Source) -> io::Result<()> {
        // Through a pipe, so that the backup is never whole in memory.
        let (reader, mut writer) = io::pipe()?;
        std::thread::scope(|scope| {
            let writing = scope.spawn(move || source(&mut writer));
            agent::put(holder.address, &self.credentials, name, &mut Checked(reader, Some(writing)))
        })
    }

    /// Tries the nodes that lack the backup, `count` at a time, until that many have taken it.
    fn spread(
        &self,
        name: &str,
        count: usize,
        source: Source,
    ) -> (Vec<&BackupHolder>, Vec<(&BackupHolder, io::Error)>) {
        let mut untried = takers(&self.holders).into_iter().filter(|holder| !holder.staying.contains(name)).peekable();
        let (mut took, mut failed) = (Vec::new(), Vec::new());
        while took.len() < count && untried.peek().is_some() {
            std::thread::scope(|scope| {
                let start = |holder| (holder, scope.spawn(move || self.put(holder, name, source)));
                for (holder, put) in untried.by_ref().take(count - took.len()).map(start).collect::<Vec<_>>() {
                    match put.join().unwrap_or_else(|_| Err(io::Error::other("its thread failed"))) {
                        Ok(()) => took.push(holder),
                        Err(error) => failed.push((holder, error)),
                    }
                }
            });
        }
        (took, failed)
    }

    /// Stores a new backup. It fails unless enough nodes have it.
    pub fn store(&self, name: &str, source: Source) -> anyhow::Result<()> {
        let (took, failed) = self.spread(name, COPIES, source);
        let with_room = took.len() + failed.iter().filter(|(_, it)| it.kind() != io::ErrorKind::StorageFull).count();
        tracing::debug!(name, copies = took.len(), "backed the catalog up");
        ensure!(took.len() >= with_room.clamp(1, ENOUGH_COPIES), "{}", cause(failed));
        Ok(())
    }

    /// Gives a stored backup up to `count` more copies, from the first node that has a sound one.
    pub fn copy(&self, name: &str, count: usize) -> anyhow::Result<()> {
        let mut last = Vec::new();
        for holder in self.holders.iter().filter(|holder| holder.backups.contains(name)) {
            let get = |out: &mut PipeWriter| Ok(agent::get(holder.address, &self.credentials, name, out)?);
            let (took, failed) = self.spread(name, count, &get);
            if !took.is_empty() {
                return Ok(());
            }
            last = failed;
        }
        Err(anyhow!("{}", cause(last)))
    }

    pub fn list(&self, holder: &BackupHolder) -> Vec<(String, u64)> {
        agent::list(holder.address, &self.credentials).unwrap_or_default()
    }

    /// Removes the backups that `new` has made needless. Unless it `counts`, only the nodes that took it lose any.
    pub fn prune(&self, new: &str, counts: bool) {
        let first: Vec<_> = takers(&self.holders).into_iter().take(COPIES).map(|holder| &holder.node).collect();
        let holders = self.holders.iter().filter(|holder| !holder.backups.is_empty() || first.contains(&&holder.node));
        let listed = |holder| (holder, self.list(holder).into_iter().map(|(name, _)| name).collect::<BTreeSet<_>>());
        let held: Vec<_> = holders.map(listed).filter(|(_, names)| counts || names.contains(new)).collect();
        let all = held.iter().flat_map(|(_, names)| names).cloned().collect();
        for name in surplus(&all) {
            for (holder, _) in held.iter().filter(|(_, names)| names.contains(name)) {
                if let Err(error) = agent::remove(holder.address, &self.credentials, name) {
                    tracing::warn!(node = %holder.node, %error, "cannot remove an old backup");
                }
            }
        }
    }
}

fn cause(mut failed: Vec<(&BackupHolder, io::Error)>) -> String {
    let refusal = failed.pop().map(|(holder, error)| format!("{} does not take it: {error}", holder.node));
    refusal.unwrap_or_else(|| NO_TAKER.into())
}
