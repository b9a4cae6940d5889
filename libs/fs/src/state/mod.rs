//! All that one mount knows, under one lock.

pub mod lease_prefetch;
mod leases;
pub mod lowerings;
pub mod name_drops;
pub mod outbox;
pub mod page_cache;
pub mod pages;
pub mod salvage;
mod showings;
pub mod sizes;
pub mod strays;
pub mod turns;
pub mod usage;

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, ClientId, Ino};
use drover_proto::duplex::Sender;
use drover_proto::session::{Answer, FromClient, JOINT_REVISION, POSIX_REVISION};
use parking_lot::Condvar;
use rustc_hash::FxHashMap;

use self::lease_prefetch::LeasePrefetch;
use self::lowerings::Lowerings;
use self::name_drops::NameDrops;
use self::outbox::Outbox;
use self::page_cache::Pruning;
use self::pages::Pages;
use self::salvage::Salvage;
use self::showings::Showing;
use self::sizes::Sizes;
use self::strays::Strays;
use self::turns::Turns;
use self::usage::KnownUsage;
use crate::cache::{Cache, Inode};
use crate::local::baselines::Baselines;
use crate::local::handles::Handles;
use crate::local::journal::{Journal, Session};
use crate::local::unsent::{self, PinnedBlocks};

/// One connection to the catalog.
pub struct Link {
    pub sender: Sender,
    /// Tells it from earlier connections.
    pub id: u64,
    /// The catalog's.
    pub revision: u32,
    /// The catalog has been told which leases are still needed, so mutations may be sent.
    pub ready: bool,
    /// What was unsent when it began is applied, so calls may run.
    pub serving: bool,
    /// Leases are trusted until then. Every pong moves it on.
    pub valid_until: Instant,
    pub kernel_ttl: Duration,
    /// The serial of the last grant taken in.
    pub seen: u64,
    /// Grants whose calls have not run yet. A recall waits for those before it, so every grant gets used.
    pub unused_grants: BTreeSet<u64>,
    pub lowerings: Lowerings,
    pub turns: Turns,
    pub showings: Vec<Showing>,
    /// The catalog was last told to keep some blocks.
    pub keeps_blocks: bool,
    /// Space that the catalog has set aside for this session.
    pub credit_bytes: u64,
    pub space_recalled: bool,
}

pub enum Reply {
    /// With its serial.
    Granted(u64),
    Glimpse(Box<Inode>),
    Answer(Answer),
}

/// A call that waits for the catalog. It is removed if the connection breaks.
pub struct Waiter {
    pub wake: Arc<Condvar>,
    pub reply: Option<Reply>,
}

pub struct State {
    pub cache: Cache,
    pub journal: Journal,
    pub outbox: Outbox,
    pub pinned: Arc<PinnedBlocks>,
    pub salvage: Salvage,
    pub handles: Handles,
    pub session: Option<Session>,
    pub link: Option<Link>,
    /// Why every call fails from now on.
    pub stopped: Option<String>,
    /// The session cannot go on, as bytes that it wrote are lost.
    pub must_end_session: bool,
    pub waiters: FxHashMap<u64, Waiter>,
    /// The last number given to a connection, a request or a write.
    pub last_ticket: u64,
    pub inode_serials: Range<u64>,
    pub block_ids: Range<u64>,
    /// Writes between their append and their mutation.
    pub writes: BTreeSet<u64>,
    /// Blocks to seal, once the writes up to the ticket are through.
    pub ended_blocks: VecDeque<(u64, BlockId)>,
    /// Inodes with no name and no handle, to be released once the mutation is applied.
    pub orphans: VecDeque<(u64, Ino)>,
    /// Inodes that had no name when their lease came, or were only to be held. The next tick releases those that are
    /// not open.
    pub maybe_unused: Vec<Ino>,
    pub pages: Pages,
    pub sizes: Sizes,
    pub baselines: Baselines,
    pub pruning: Pruning,
    /// As `KernelCache::drops_written_pages` says.
    pub drops_written_pages: bool,
    /// The files that the kernel is writing pages of a mapping back to, once for each request.
    pub write_backs: Vec<Ino>,
    /// The inodes whose leases calls wait for, once for each. Those may have pages locked.
    pub awaited: Vec<Ino>,
    pub name_drops: NameDrops,
    pub strays: Strays,
    pub usage: KnownUsage,
    /// The kernel caches no name or attribute of ours after this.
    pub kernel_until: Instant,
    /// No wait for a lease times out before this, as it may be a wait for another node's agent to restart.
    pub excused_until: Instant,
    /// What an earlier process answered to its last requests.
    pub answered: FxHashMap<u64, u64>,
    /// Recent requests whose callers got a signal.
    pub interrupted: VecDeque<u64>,
    pub all_interrupted: bool,
    pub lock_waiters: usize,
    pub lease_prefetch: LeasePrefetch,
    pub may_join: bool,
    pub last_change: Instant,
}

impl State {
    pub fn ticket(&mut self) -> u64 {
        self.last_ticket += 1;
        self.last_ticket
    }

    pub fn client(&self) -> ClientId {
        self.session.as_ref().map_or_else(ClientId::default, |session| session.client)
    }

    pub fn is_serving(&self, now: Instant) -> bool {
        self.stopped.is_none() && self.link.as_ref().is_some_and(|link| link.serving && now < link.valid_until)
    }

    /// The catalog's, or zero with no connection.
    pub fn revision(&self) -> u32 {
        self.link.as_ref().map_or(0, |link| link.revision)
    }

    /// Whether the catalog has joint leases, glimpses and prepared batches.
    pub fn may_share(&self) -> bool {
        self.revision() >= JOINT_REVISION
    }

    /// Whether the catalog has what came with `POSIX_REVISION`.
    pub fn has_posix_catalog(&self) -> bool {
        self.revision() >= POSIX_REVISION
    }

    pub fn has_timed_lowerings(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.lowerings.is_timed)
    }

    /// The connection, if it is still the one with this id.
    pub fn link_mut(&mut self, id: u64) -> Option<&mut Link> {
        self.link.as_mut().filter(|link| link.id == id)
    }

    /// Queues the release of an inode that nothing on this node leads to any more.
    pub fn note_if_orphan(&mut self, ino: Ino) {
        if let Some(inode) = self.cache.get_mut(ino).filter(|inode| inode.attr.nlink == 0 && !self.handles.is_open(ino))
        {
            inode.kernel_name = None;
            self.orphans.push_back((inode.dirty, ino));
        }
    }

    /// What to tell a catalog that understands it of the blocks to keep, unless there neither are nor were any.
    pub fn keep_message(&mut self) -> Option<(Sender, FromClient)> {
        let link = self.link.as_mut().filter(|link| link.revision > 0)?;
        let keeps_blocks = !(self.salvage.waiting.is_empty() && self.baselines.is_empty());
        let blocks = self.salvage.waiting.iter().flat_map(|saved| saved.blocks());
        let is_news = std::mem::replace(&mut link.keeps_blocks, keeps_blocks) || keeps_blocks;
        is_news.then(|| (link.sender.clone(), unsent::keep(blocks.chain(self.baselines.blocks()))))
    }

    pub fn keep_blocks_of_waiting(&self) {
        self.pinned.keep_only(self.salvage.waiting.iter().flat_map(|saved| saved.blocks()));
    }
}
