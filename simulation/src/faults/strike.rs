//! One fault under way: what it has claimed, and its place in the history.

use std::fmt::Display;
use std::thread::sleep;
use std::time::Duration;

use crate::cluster::Node;
use crate::machine::disk::DiskId;
use crate::machine::{self, Pid, Watched, draw, one_in};
use crate::model::history::Effect;
use crate::trace::note;
use crate::world::{self, HISTORY, World};

const SHORTEST: Duration = Duration::from_millis(50);
const PAST_EVERY_TIMEOUT_ONE_IN: u32 = 200;
const MOST_STEPS: u32 = 40;

/// What two faults cannot act on at once, since each would undo the other.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Node(usize),
    Disk(DiskId),
    Operator,
    Pool,
    Policy,
    Budget,
    Lineage,
    Drain,
    /// Its size, trash and snapshots.
    Volume,
}

#[derive(Default)]
pub struct Board {
    pub running: usize,
    pub struck: u32,
    claimed: Vec<Target>,
}

pub struct Strike {
    pub world: &'static World,
    board: &'static Watched<Board>,
    kind: &'static str,
    claimed: Vec<Target>,
    place: Option<usize>,
}

pub fn any<T>(choices: &[T]) -> &T {
    &choices[draw(|rng| rng.usize(..choices.len()))]
}

/// Leaves a process paused between two of its writes, syncs or messages.
pub fn catch(pid: Pid) {
    machine::await_steps(pid, draw(|rng| rng.u32(..MOST_STEPS)), Duration::from_secs(1));
}

impl Strike {
    pub fn new(world: &'static World, board: &'static Watched<Board>, kind: &'static str) -> Self {
        board.with(|board| board.running += 1);
        Self { world, board, kind, claimed: Vec::new(), place: None }
    }

    pub fn claim(&mut self, targets: &[Target]) -> Option<()> {
        self.board.with(|board| {
            targets.iter().all(|target| !board.claimed.contains(target)).then(|| board.claimed.extend(targets))
        })?;
        self.claimed.extend(targets);
        Some(())
    }

    pub fn claim_node(&mut self) -> Option<&'static Node> {
        let node = any(self.world.cluster.nodes);
        self.claim(&[Target::Node(node.number)]).map(|()| node)
    }

    /// From now until it is dropped, programs may see `effects`.
    pub fn begin(&mut self, effects: &[Effect], detail: impl Display) {
        self.place = Some(world::begin_fault(Some(self.kind), effects));
        self.board.with(|board| board.struck += 1);
        self.world.control.with(|control| control.last_fault = machine::now());
        note!("FAULT {} begins: {detail}", self.kind);
    }

    /// Waits for as long as the fault is to last.
    pub fn last(&self) {
        let settings = &self.world.cluster.settings;
        match one_in(PAST_EVERY_TIMEOUT_ONE_IN) {
            true => sleep(settings.catalog.expiry.max(settings.io_timeout) + settings.catalog.patience),
            false => sleep(machine::between(SHORTEST, settings.catalog.patience * 3)),
        }
    }
}

impl Drop for Strike {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            note!("FAULT {} ends", self.kind);
            let now = machine::now();
            HISTORY.with(|history| history.faults[place].lasted.end = now);
        }
        self.board.change(|board| {
            board.claimed.retain(|target| !self.claimed.contains(target));
            board.running -= 1;
        });
    }
}
