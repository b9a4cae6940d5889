//! Finds out what the kernel's pages hold after the agent that gave them to it has gone.
//!
//! Those that it had under a lease hold the file as it is, for as long as that lease stands or the file keeps its
//! version. So whoever connects in its place asks for the extents first, and gives the lease up after.

use std::collections::BTreeSet;
use std::io;

use drover_model::{Change, ExtentMap, Ino};
use drover_proto::duplex::{Receiver, Sender};
use drover_proto::session::{Answer, FromCatalog, FromClient, POSIX_REVISION, Query, Welcome};
use parking_lot::MutexGuard;

use super::WELCOME_TIMEOUT;
use crate::local::baselines::WHOLE;
use crate::local::handles::Saved;
use crate::local::journal::Record;
use crate::volume::{Locked, Volume};

/// A connection that is not ready yet, and so hears little but answers.
pub type Line<'a> = (&'a Sender, &'a mut Receiver);

pub fn mappable(handles: &[Saved]) -> BTreeSet<Ino> {
    handles.iter().filter(|saved| saved.may_map()).map(|saved| saved.ino).collect()
}

/// The extents of `ino` as the catalog has them, unless another node may have changed them since `version`.
pub fn ask_extents((sender, receiver): &mut Line<'_>, ino: Ino, version: u64) -> io::Result<Option<ExtentMap>> {
    let (mut extents, mut from) = (ExtentMap::default(), 0);
    while from < u64::MAX {
        sender.send(&FromClient::Query { id: 0, query: Query::Extents { ino, version, from } })?;
        let page = loop {
            match receiver.receive(WELCOME_TIMEOUT)?.ok_or(io::ErrorKind::TimedOut)? {
                FromCatalog::Answer { answer: Answer::Extents(page), .. } if page.covers.end > from => break page,
                FromCatalog::Answer { .. } => return Ok(None),
                FromCatalog::Closed(error) => return Err(io::Error::other(error)),
                _ => {}
            }
        };
        extents.fill(page.extents.into_iter());
        from = page.covers.end;
    }
    Ok(Some(extents))
}

/// The same, as the changes that the catalog lacks leave them.
pub fn with_unsent<'a>(mut extents: ExtentMap, file: Ino, unsent: impl Iterator<Item = &'a Record>) -> ExtentMap {
    for change in unsent.flat_map(|record| &record.mutation.changes) {
        match *change {
            Change::Map { ino, extent } if ino == file => _ = extents.map(extent),
            Change::Unmap { ino, start, end } if ino == file => _ = extents.unmap(start..end),
            _ => {}
        }
    }
    extents
}

impl Volume {
    pub(super) fn recover_baselines(
        &self,
        state: &mut Locked<'_>,
        welcome: &Welcome,
        mut line: Line<'_>,
    ) -> io::Result<()> {
        let handles: Vec<Saved> = state.handles.files().collect();
        // Earlier releases kept no baselines. Their pages are written back whole, as they would have done.
        let tracked: BTreeSet<Ino> = handles.iter().filter(|it| it.readable.is_some()).map(|it| it.ino).collect();
        state.baselines.add_kept();
        for ino in mappable(&handles).into_iter().filter(|_| welcome.revision >= POSIX_REVISION) {
            let may_ask = (state.baselines.is_whole || !tracked.contains(&ino)) && state.client() == welcome.client;
            let version = state.baselines.version(ino);
            let ask = || ask_extents(&mut line, ino, version);
            let stored = if may_ask { MutexGuard::unlocked(state, ask)? } else { None };
            let unsent = state.outbox.records().filter(|record| record.mutation.sequence > welcome.applied);
            match stored.map(|stored| with_unsent(stored, ino, unsent)) {
                Some(extents) => state.baselines.fill(ino, WHOLE, &extents),
                None if tracked.contains(&ino) => state.baselines.lose(ino),
                None => {}
            }
        }
        state.baselines.take_over();
        Ok(())
    }
}
