//! What a call carries from one attempt to the next, and what it asks the catalog for in between. It does no I/O.

use std::time::Instant;

use drover_model::Ino;
use drover_proto::session::{Fetch, Key, Level, Want};

use crate::cache::Inode;
use crate::state::State;

/// Wants carried from one round of a call to the next.
const MAX_CARRIED_WANTS: usize = 64;
/// From this round on a call is losing races, and asks again for all the content that it fetched before.
const CONTENDED_ROUND: u32 = 2;
/// For how many ticks of the cache's clock a wait for a recall shows that this node takes turns with another.
const HELD_UP_TICKS: u32 = 2;

/// How a call deals with an inode that other nodes are changing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It takes the inode from them.
    Alone,
    /// It changes only names and bytes, which it may do at the same time as they.
    Jointly,
    /// It changes nothing, so a glimpse will do.
    Looking,
}

pub enum Request {
    Acquire(Vec<Want>),
    /// With the inodes on which this node was held up.
    Propose(Vec<Want>, Vec<Ino>),
    Glimpse(Ino, Option<Fetch>),
}

pub struct Call {
    pub request: u64,
    pub manner: Manner,
    pub began: Instant,
    /// Every lease that its attempts have used, so that the next one can get them all at once.
    pub(super) wants: Vec<Want>,
    /// How many of those are from earlier attempts.
    carried: usize,
    pub rounds: u32,
    /// This node's last mutation when it last asked the catalog for something. A glimpse may lack later ones.
    pub last_before_request: u64,
    /// The inodes that it has asked to glimpse, each with what it saw if that is of use.
    pub(super) glimpses: Vec<(Ino, Option<Box<Inode>>)>,
    /// The inodes that the catalog has called crowded.
    crowded: Vec<Ino>,
    /// A file, and the content of it that the answer shows. The kernel must first drop the pages that are older.
    pub shows: Option<(Ino, u64)>,
    /// An open file, and the size that the answer gives it, unless that is one which the kernel has asked to set.
    pub tells: Option<(Ino, Option<u64>)>,
}

/// Whether an inode is wanted in two ways, which cannot both be had.
fn is_mixed(wants: &[Want]) -> bool {
    let excluded = |key: Key| wants.iter().any(|other| other.level >= Level::Shared && key.excludes(other.key));
    wants.iter().any(|want| want.key.is_joint() && excluded(want.key))
}

impl Call {
    pub fn new(request: u64, manner: Manner, began: Instant) -> Self {
        let (wants, glimpses, crowded) = Default::default();
        Self {
            request,
            manner,
            began,
            wants,
            carried: 0,
            rounds: 0,
            last_before_request: 0,
            glimpses,
            crowded,
            shows: None,
            tells: None,
        }
    }

    pub(super) fn begin_attempt(&mut self) {
        if self.wants.len() > MAX_CARRIED_WANTS {
            self.wants.clear();
        }
        self.carried = self.wants.len();
    }

    /// The directories that the kernel may have locked for it.
    pub fn locked_dirs(&self) -> Vec<Ino> {
        let inos = self.wants[self.carried..].iter().map(|want| want.key.ino());
        inos.filter(|ino| self.request != 0 && ino.is_dir()).collect()
    }

    pub fn last_wanted(&self) -> Option<Ino> {
        self.wants.last().map(|want| want.key.ino())
    }

    /// What it saw of `ino`. It cannot use that again.
    pub fn take_glimpse(&mut self, ino: Ino) -> Option<Box<Inode>> {
        self.glimpses.iter_mut().find(|(glimpsed, _)| *glimpsed == ino)?.1.take()
    }

    pub fn handle_glimpse(&mut self, ino: Ino, seen: Option<Box<Inode>>) {
        self.glimpses.push((ino, seen));
        self.wants.clear();
    }

    pub fn handle_crowded(&mut self, inos: &[Ino]) {
        self.crowded.extend(inos);
        self.wants.clear();
    }

    /// What to ask for, as the last attempt lacked a lease. With nothing, the call is to be tried in another manner.
    pub fn next_request(&mut self, state: &State) -> Option<Request> {
        let (cache, &lacking) = (&state.cache, self.wants.last()?);
        let ino = lacking.key.ino();
        self.last_before_request = state.outbox.last();
        if self.manner == Manner::Looking && lacking.is_whole() && state.may_share() {
            match self.glimpses.iter_mut().find(|(glimpsed, _)| *glimpsed == ino) {
                // The next glimpse might not fit this one, so the rest is fetched under a lease.
                Some((_, seen)) => *seen = None,
                None if cache.is_contended(ino) && cache.level(lacking.key) < Level::Shared => {
                    return Some(Request::Glimpse(ino, lacking.fetch));
                }
                None => {}
            }
        }
        if is_mixed(&self.wants[self.carried..]) {
            (self.manner, self.wants, self.glimpses) = (Manner::Alone, Vec::new(), Vec::new());
            return None;
        }
        self.rounds += 1;
        let wants = self.choose_wants(state, lacking);
        let whole = || wants.iter().filter(|want| want.is_whole()).map(|want| want.key.ino());
        let is_alone = self.manner == Manner::Alone || (self.manner == Manner::Jointly && !state.may_join);
        if is_alone || !state.may_share() || whole().any(|ino| self.crowded.contains(&ino)) {
            return Some(Request::Acquire(wants));
        }
        let was_held_up = |&ino: &Ino| {
            cache.get(ino).and_then(|inode| inode.held_up).is_some_and(|at| cache.clock - at < HELD_UP_TICKS)
        };
        let held_up = whole().filter(was_held_up).collect();
        Some(Request::Propose(wants, held_up))
    }

    fn choose_wants(&mut self, state: &State, lacking: Want) -> Vec<Want> {
        // Another kernel can drop a directory's name only between its own calls in the parent. Asking for the name
        // alone keeps those calls from queueing behind this one.
        if matches!(lacking, Want { key: Key::Name(ino), level: Level::Attributes | Level::Exclusive, .. } if ino.is_dir())
            && !self.wants[..self.carried].contains(&lacking)
        {
            return vec![lacking];
        }
        if self.rounds <= CONTENDED_ROUND || is_mixed(&self.wants) {
            self.wants.drain(..std::mem::take(&mut self.carried));
        }
        let mut chosen: Vec<Want> = Vec::new();
        for want in &self.wants {
            // The catalog has not heard of an inode whose creation is unsent, and nobody else can have it.
            let is_new = state.cache.get(want.key.ino()).is_some_and(|inode| inode.created > state.outbox.applied());
            if is_new || (want.key.is_joint() && !state.may_share()) {
                continue;
            }
            let same = |known: &&mut Want| {
                known.key == want.key && (known.fetch == want.fetch || known.fetch.is_none() || want.fetch.is_none())
            };
            match chosen.iter_mut().find(same) {
                Some(known) => (known.level, known.fetch) = (known.level.max(want.level), known.fetch.or(want.fetch)),
                None => chosen.push(*want),
            }
        }
        chosen
    }
}
