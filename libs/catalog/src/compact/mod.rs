//! Compaction: moves the live bytes of wasteful blocks into new ones. `plan` chooses them; agents copy the bytes; this
//! module gives out the new block, and repoints the extents.

mod plan;

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use drover_model::limits::BLOCK_BYTES;
use drover_model::{Attr, BlockId, Extent, Ino, NodeId, Span, Timestamp, VolumeId};
use drover_proto::session::BlockCommit;

pub use self::plan::{Allowance, Search, Shortage};
use self::plan::{Exclusions, Moves, Plan};
use crate::catalog::blocking;
use crate::commit::{Cleanup, Shared};
use crate::db::{COMPACTOR, Files, Record};
use crate::live::Live;
use crate::metrics::METRICS;
use crate::{Catalog, Error};

const INODES_PER_TURN: usize = 128;
const EXTENTS_PER_TURN: usize = 4096;
/// Clients queue behind a request for leases, so one that is not granted soon is withdrawn.
const LEASE_TIMEOUT: Duration = Duration::from_secs(3);
/// Planning reads every extent. It takes at most one part in this many of one core.
const REST_PER_SCAN: u32 = 20;

/// A new block that is to take the place of `parts`. Dropping it before [`Self::finish`] gives it up, and whatever was
/// written of it becomes garbage.
pub struct Compaction {
    pub into: BlockId,
    /// The volume whose policy the new block follows.
    pub volume: VolumeId,
    /// The bytes to write, end to end, in the order in which files have them.
    pub parts: Vec<Span>,
    /// The length of the new block.
    pub len: u32,
    moves: Arc<Moves>,
    shared: Arc<Shared>,
}

/// What a [`Search`] came to.
#[derive(Default)]
pub struct Found {
    pub compactions: Vec<Compaction>,
    /// For each allowance that is short, what further compactions can free.
    pub dead_bytes: Vec<u64>,
    /// Likewise, what they could free of the blocks that are kept for undoing a restore.
    pub saved_bytes: Vec<u64>,
}

impl Catalog {
    /// Chooses up to `max` compactions, reading no block in `avoid`. Call it every few seconds: it costs nothing while
    /// nothing changes, and holds no lock while it looks.
    pub async fn plan_compactions(&self, max: usize, avoid: HashSet<BlockId>) -> Result<Vec<Compaction>, Error> {
        Ok(self.search_compactions(Search { max, routine: true, avoid, ..Search::default() }).await?.compactions)
    }

    /// The bytes of the blocks that nothing points into any more, and that are about to go, in an allowance's volumes.
    pub fn dying_bytes(&self, allowance: &Allowance) -> u64 {
        self.shared.read(|live| live.dying_bytes(|db, writer| allowance.covers_writer(db, writer)))
    }

    /// As [`Self::plan_compactions`], within the pools' room. For a shortage it always reads the extents.
    pub async fn search_compactions(&self, mut search: Search) -> Result<Found, Error> {
        let (began, is_short) = (Instant::now(), search.allowances.iter().any(|it| it.shortage.is_some()));
        let seen = self.shared.read(|live| {
            let planning = &live.planning;
            let rests = planning.idle_at == Some(live.logged) || planning.not_before.is_some_and(|at| began < at);
            search.routine &= search.max > 0 && !rests;
            (search.routine || is_short).then(|| {
                let (taken, saved) = (planning.sources.keys().copied().collect(), live.saved_blocks().collect());
                let exclusions = Exclusions { taken, saved, hot: live.hot_blocks() };
                let held = if is_short { live.files_of_absent_writers() } else { Vec::new() };
                (live.db.clone(), exclusions, held, live.logged, planning.sources.is_empty())
            })
        });
        let Some((db, exclusions, held, position, none_runs)) = seen else { return Ok(Found::default()) };
        let routine = search.routine;
        let quiet_seconds = self.shared.config.compaction_quiet.as_secs();
        let look = move || {
            // Moving the other bytes of these blocks would take room, and free none.
            let held =
                held.iter().filter_map(|(id, ino)| Some(db.volumes.get(id)?.files.overlapping(*ino, 0..u64::MAX)));
            search.avoid.extend(held.flatten().map(|extent| extent.span.block));
            let has_room =
                search.allowances.iter().all(|it| it.shortage.is_none() && it.room_bytes >= BLOCK_BYTES.into());
            let complete = Cell::new(none_runs && has_room && search.avoid.is_empty() && exclusions.hot.is_empty());
            let now = Timestamp::from(SystemTime::now());
            let is_busy = |attr: &Attr| {
                let busy = now.seconds.abs_diff(attr.ctime.seconds) < quiet_seconds;
                complete.set(complete.get() && !busy);
                busy
            };
            (
                plan::plan(&db, &search, &exclusions, is_busy),
                plan::saved_waste(&db, &search, &exclusions),
                complete.get(),
            )
        };
        let ((plans, dead_bytes), saved_bytes, complete) = blocking(look).await?;
        let mut compactions = Vec::new();
        self.shared
            .change(|live| {
                if routine {
                    live.planning.idle_at = (complete && plans.is_empty()).then_some(position);
                    live.planning.not_before = plans.is_empty().then(|| began + began.elapsed() * REST_PER_SCAN);
                }
                for Plan { volume, parts, moves } in plans {
                    let into = BlockId(live.lease_blocks(COMPACTOR, 1)?.start);
                    live.planning.sources.extend(parts.iter().map(|part| (part.block, into)));
                    let (len, moves) = (parts.iter().map(|part| part.len).sum(), Arc::new(moves));
                    let volume = live.db.owner(volume);
                    compactions.push(Compaction { into, volume, parts, len, moves, shared: self.shared.clone() });
                }
                Ok(())
            })
            .await?;
        Ok(Found { compactions, dead_bytes, saved_bytes })
    }
}

impl Compaction {
    /// Says that `holder` has the whole new block. It gets a sealed record with no live bytes, so that it is
    /// replicated like any other.
    pub async fn written(&self, holder: NodeId) -> Result<(), Error> {
        let commit = BlockCommit { block: self.into, len: self.len, holders: vec![holder] };
        self.shared.change(|live| live.log(Record::CompactionWritten { volume: self.volume, commit })).await
    }

    /// Repoints the extents that still point into the parts, and returns how many bytes they cover. Call it once the
    /// new block has its copies. A file whose lease cannot be had soon is left as it is, and the call then ends with
    /// [`Error::Busy`] after the others are done, so that its blocks are not copied again at once.
    pub async fn finish(self) -> Result<u64, Error> {
        let users = self.shared.read(|live| {
            live.db.blocks.get(self.into)?;
            let mut users: Vec<VolumeId> =
                self.moves.sources().flat_map(|id| live.db.users(id)).map(|(user, _)| user).collect();
            users.sort_unstable();
            users.dedup();
            Some(users)
        });
        let users = users.ok_or_else(|| Error::Precondition(format!("block {} is not written yet", self.into)))?;
        let (mut moved, mut passed_over) = (0, 0);
        for volume in users {
            let Some(files) = self.shared.read(|live| Some(live.db.volumes.get(&volume)?.files.clone())) else {
                continue;
            };
            let moves = self.moves.clone();
            let found = blocking(move || moves.find(volume, &files)).await?;
            let mut rest = found.as_slice();
            while !rest.is_empty() {
                let files = rest.chunk_by(|a, b| a.0 == b.0).take(INODES_PER_TURN);
                let turn;
                (turn, rest) = rest.split_at(files.map(<[_]>::len).sum::<usize>().min(EXTENTS_PER_TURN));
                moved += self.repoint(volume, turn, &mut passed_over).await?;
            }
        }
        METRICS.compacted_bytes.inc_by(moved);
        if passed_over > 0 {
            return Err(Error::Busy(format!("{passed_over} files are held by a node that does not answer")));
        }
        Ok(moved)
    }

    async fn repoint(&self, volume: VolumeId, found: &[(Ino, Extent)], passed_over: &mut usize) -> Result<u64, Error> {
        let mut wanted: Vec<Ino> = found.iter().map(|&(ino, _)| ino).collect();
        wanted.dedup();
        tokio::time::sleep(self.shared.write(|live| live.repoint_delay(volume, &wanted, found.len() as u32))).await;
        let (inos, client, granted) = self.shared.serve(|live| live.acquire_own(volume, &wanted)).await?;
        let _release = Cleanup(&self.shared, |live: &mut Live| live.release_own(volume, client, &inos));
        if inos.is_empty() || !matches!(tokio::time::timeout(LEASE_TIMEOUT, granted).await, Ok(Ok(()))) {
            *passed_over += wanted.len();
            return Ok(0);
        }
        *passed_over += wanted.len() - inos.len();
        // The leases are kept until this is durable, so that nobody sees what a crash could undo.
        let repoint = |live: &mut Live| {
            let mut moved = 0;
            for file in found.chunk_by(|a, b| a.0 == b.0).filter(|file| inos.contains(&file[0].0)) {
                let Some(files) = live.db.volumes.get(&volume).map(|volume| &volume.files) else { break };
                let (ino, extents) = (file[0].0, self.moved_extents(files, file));
                moved += extents.iter().map(|extent| u64::from(extent.span.len)).sum::<u64>();
                for extents in extents.chunks(EXTENTS_PER_TURN) {
                    live.repoint(volume, ino, extents)?;
                }
            }
            Ok(moved)
        };
        self.shared.change(repoint).await
    }

    /// The new extents for what is mapped now where the extents in `found` were.
    fn moved_extents(&self, files: &Files, found: &[(Ino, Extent)]) -> Vec<Extent> {
        let current = found.iter().flat_map(|&(ino, was)| {
            files.overlapping(ino, was.range()).filter_map(move |extent| extent.clip(&was.range()))
        });
        current.flat_map(|extent| self.moves.translate(extent, self.into)).collect()
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        self.shared.write(|live| {
            live.planning.sources.retain(|_, into| *into != self.into);
            if let Err(error) = live.log(Record::CompactionEnded { block: self.into }) {
                tracing::error!(%error, block = %self.into, "cannot end a compaction");
            }
        });
    }
}
