//! Work on a timer: sealing blocks, sharing idle leases, and evicting to keep the cache within its budget.

use std::time::{Duration, Instant};

use drover_model::{Change, Ino, limits};
use drover_proto::session::{Key, Level};
use parking_lot::MutexGuard;

use crate::state::State;
use crate::state::lowerings::Afterwards;
use crate::state::name_drops;
use crate::txn::{Call, Manner, Txn};
use crate::volume::{Locked, Volume};

/// One step of the cache's clock.
const TICK: Duration = Duration::from_millis(250);
/// An exclusive lease that is unused for this long becomes shared. Readers elsewhere then need no recall, and a node
/// that dies idle holds nobody up for long.
const EXCLUSIVE_TICKS: u32 = 12;
/// A part that is unused for this long is given up, once its changes are durable.
const PART_TICKS: u32 = 2;
/// How often the catalog hears of the blocks that baselines point into. It keeps dead ones for longer than that.
const KEEP_TICKS: u32 = 4;
const TIMED_POLL: Duration = Duration::from_millis(2);
const CREDIT_IDLE: Duration = Duration::from_secs(5);
/// An open file may be read from the kernel's cache alone, and so only look unused. It stays unless it is this heavy.
const OPEN_FILE_WEIGHT: usize = 64 << 10;

impl Volume {
    pub(super) fn run_maintenance(&self) {
        let mut state = self.state.lock();
        let mut next_tick = Instant::now();
        while state.stopped.is_none() {
            let now = Instant::now();
            if now >= next_tick && state.is_serving(now) {
                state.cache.clock += 1;
                let clock = state.cache.clock;
                state.cache.warmth.handle_tick(clock);
                self.seal_ended_blocks(&mut state);
                state.tend_pages();
                state.link.iter_mut().for_each(|link| link.turns.handle_tick(now));
                if let Some((sender, message)) =
                    clock.is_multiple_of(KEEP_TICKS).then(|| state.keep_message()).flatten()
                {
                    // A failure closes the connection, and the next one says it again.
                    let _ = MutexGuard::unlocked(&mut state, || sender.send(&message));
                }
                share_idle_leases(&mut state);
                leave_joint_leases(&mut state);
                std::mem::take(&mut state.maybe_unused).into_iter().for_each(|ino| state.let_go(ino));
                if let Some(link) = state.link.as_ref().filter(|link| link.credit_bytes > 0)
                    && now >= state.last_change + CREDIT_IDLE
                {
                    let id = link.id;
                    self.return_space(&mut state, id);
                }
            }
            if now >= next_tick {
                next_tick = now + TICK;
            }
            evict(&mut state, now);
            if !self.advance_lowerings(&mut state) {
                let until = match (state.has_timed_lowerings(), state.name_drops.is_idle()) {
                    (true, _) => now + TIMED_POLL,
                    (false, false) => now + name_drops::PATIENCE / 2,
                    (false, true) => next_tick,
                };
                self.maintenance_wanted.wait_until(&mut state, until);
            }
        }
    }

    fn seal_ended_blocks(&self, state: &mut Locked<'_>) {
        let client = state.client();
        // Under `appending`, so that the blocks are noted before a new session can abandon them.
        let _appending = MutexGuard::unlocked(state, || self.appending.read());
        let ended = MutexGuard::unlocked(state, || self.blocks.poll_ended());
        if state.client() != client {
            return;
        }
        let ticket = state.last_ticket;
        state.ended_blocks.extend(ended.into_iter().map(|block| (ticket, block)));
        while state.is_serving(Instant::now()) {
            // A write that began before a block ended may still have an extent to map into it.
            let oldest_write = state.writes.first().copied().unwrap_or(u64::MAX);
            let quiet = state.ended_blocks.iter().take_while(|(ticket, _)| *ticket < oldest_write);
            let seals: Vec<_> =
                quiet.take(limits::CHANGES_PER_MUTATION).map(|&(_, block)| Change::Seal { block }).collect();
            let (count, mut call) = (seals.len(), Call::new(0, Manner::Alone, Instant::now()));
            let mut txn = Txn::new(state, &mut call, Instant::now());
            seals.into_iter().for_each(|seal| txn.push(seal));
            if count == 0 || txn.commit(0).is_err() {
                return;
            }
            state.ended_blocks.drain(..count);
            // The remaining copies are made only once the catalog has the seal.
            let last = state.outbox.last();
            state.outbox.hurry(last);
        }
    }
}

fn share_idle_leases(state: &mut State) {
    let (clock, applied) = (state.cache.clock, state.outbox.applied());
    let idle =
        state.cache.exclusive().filter(|(_, inode)| clock - inode.used >= EXCLUSIVE_TICKS && inode.dirty <= applied);
    let targets = idle.flat_map(|(ino, _)| state.leases_above(ino, Level::Shared)).collect();
    state.lower(targets, Afterwards::Keep);
}

/// Gives up the joint leases on inodes that no other node is changing any more, and the idle parts of the rest.
fn leave_joint_leases(state: &mut State) {
    let (cache, applied, mut targets) = (&state.cache, state.outbox.applied(), Vec::new());
    for (inode, joint) in cache.joint() {
        if cache.is_recent(inode.crowded) {
            let idle =
                joint.parts.iter().filter(|(_, part)| cache.clock - part.used >= PART_TICKS && part.dirty <= applied);
            targets.extend(idle.map(|(&(start, end), _)| (Key::Part(joint.key.ino(), start, end), Level::None)));
        } else {
            targets.push((joint.key, Level::None));
        }
    }
    state.lower(targets, Afterwards::Keep);
}

/// Gives up the inodes that were used longest ago.
fn evict(state: &mut State, now: Instant) {
    let mut excess = state.cache.excess_bytes();
    if excess == 0 || !state.link.as_ref().is_some_and(|link| link.serving && !link.lowerings.is_evicting()) {
        return;
    }
    let mut candidates: Vec<(u32, usize, Ino)> = (state.cache.iter())
        .map(|(ino, inode)| (inode.used, inode.weight(), ino))
        .filter(|&(_, weight, ino)| weight >= OPEN_FILE_WEIGHT || !state.handles.is_open(ino))
        .collect();
    candidates.sort_unstable();
    let mut targets = Vec::new();
    for (_, weight, ino) in candidates {
        state.cache.evict(ino);
        let name = state.cache.get(ino).and_then(|inode| inode.kernel_name.as_ref());
        let in_use = name.is_some_and(|name| name.until > now).then_some(Key::Name(ino));
        targets.extend(state.leases_above(ino, Level::None).filter(|&(key, _)| Some(key) != in_use));
        excess = excess.saturating_sub(weight);
        if excess == 0 {
            break;
        }
    }
    state.lower(targets, Afterwards::Forget);
}
