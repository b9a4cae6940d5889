//! The leases of one volume, and the queue of those who wait for them. A pure state machine.
//!
//! The caller feeds it what clients say, then takes out the waiters that may be served ([`Leases::poll_ready`]) and
//! the recalls to send ([`Leases::poll_recalls`]). `drover_proto::session` has the rules.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use drover_model::{ClientId, Ino};
use drover_proto::session::{Key, Level};
use rustc_hash::FxHashMap;

use crate::paged::PagedMap;

/// A place in the queue. Earlier ones are lower.
pub type Ticket = u64;

const KEYS: [fn(Ino) -> Key; 3] = [Key::Inode, Key::Name, Key::Locks];
const INODE: usize = 0;

fn slot(key: Key) -> usize {
    match key {
        Key::Inode(_) => INODE,
        Key::Name(_) => 1,
        Key::Locks(_) => 2,
    }
}

/// The most that others may hold beside a lease at `level`.
fn leaves(level: Level) -> Level {
    match level {
        Level::Exclusive => Level::Held,
        Level::Shared => Level::Shared,
        Level::Held | Level::None => Level::Exclusive,
    }
}

/// One client's leases on one inode. Each array is by [`slot`].
#[derive(Clone, Copy, Debug, Default)]
struct Holding {
    level: [Level; 3],
    /// What it has reclaimed or been granted on this connection.
    claimed: [Level; 3],
    /// The level of the last recall, if none has been granted since.
    asked: [Option<Level>; 3],
    /// The `Granted` message that last named the key.
    serial: [u64; 3],
}

struct Waiter {
    client: ClientId,
    wants: Vec<(Key, Level)>,
}

#[derive(Default)]
pub struct Leases {
    held: PagedMap<(Ino, ClientId), Holding>,
    waiters: BTreeMap<Ticket, Waiter>,
    wanted: FxHashMap<Key, Vec<(Ticket, ClientId, Level)>>,
    /// The waiters for whom something has changed since they were last looked at.
    stirred: BTreeSet<Ticket>,
    next_ticket: Ticket,
    /// How many inodes each client holds exclusively.
    writers: FxHashMap<ClientId, usize>,
    freezes: usize,
    freeze_put_off: bool,
    recalls: BTreeMap<ClientId, Vec<(Key, Level)>>,
    /// Inodes on which a client has taken or dropped its last lease.
    holder_changes: Vec<Ino>,
}

impl Leases {
    pub fn level(&self, client: ClientId, key: Key) -> Level {
        self.held.get((key.ino(), client)).map_or(Level::None, |holding| holding.level[slot(key)])
    }

    pub fn holders(&self, key: Key) -> impl Iterator<Item = (ClientId, Level)> + '_ {
        let holdings =
            self.held.starting_at((key.ino(), ClientId(0))).take_while(move |((ino, _), _)| *ino == key.ino());
        holdings
            .map(move |((_, client), holding)| (*client, holding.level[slot(key)]))
            .filter(|(_, level)| *level > Level::None)
    }

    /// The other clients whose leases stand in the way of `level`.
    pub fn conflicts(&self, client: ClientId, key: Key, level: Level) -> impl Iterator<Item = (ClientId, Level)> + '_ {
        self.holders(key).filter(move |&(other, held)| other != client && held > leaves(level))
    }

    pub fn waiting_for(&self, key: Key) -> impl Iterator<Item = ClientId> + '_ {
        self.wanted.get(&key).into_iter().flatten().map(|&(_, client, _)| client)
    }

    /// Whether a waiter that `counts` needs a lease of `holder` lowered.
    pub fn is_in_the_way(&self, holder: ClientId, counts: impl Fn(ClientId) -> bool) -> bool {
        let mut others = self.waiters.values().filter(|waiter| waiter.client != holder && counts(waiter.client));
        (self.is_frozen() && self.is_writer(holder))
            || others.any(|waiter| waiter.wants.iter().any(|&(key, level)| self.level(holder, key) > leaves(level)))
    }

    /// How many pairs of client and inode have a lease.
    pub fn holdings(&self) -> usize {
        self.held.len()
    }

    /// Every change to a holding passes here, which keeps what is derived from it in step.
    fn change(&mut self, client: ClientId, ino: Ino, change: impl FnOnce(&mut Holding)) -> Holding {
        let before = self.held.get((ino, client)).copied().unwrap_or_default();
        let mut after = before;
        change(&mut after);
        if after.level == [Level::None; 3] {
            self.held.remove((ino, client));
        } else {
            self.held.insert((ino, client), after);
        }
        let (was, is) = (before.level[INODE], after.level[INODE]);
        if (was == Level::None) != (is == Level::None) {
            self.holder_changes.push(ino);
        }
        if (was == Level::Exclusive) != (is == Level::Exclusive) {
            let count = self.writers.entry(client).or_default();
            *count = if is == Level::Exclusive { *count + 1 } else { *count - 1 };
            if *count == 0 {
                self.writers.remove(&client);
            }
        }
        if !self.wanted.is_empty() {
            KEYS.iter().for_each(|key| self.mark_changed(key(ino)));
        }
        after
    }

    fn change_all(&mut self, client: ClientId, change: impl Fn(&mut Holding)) {
        for (ino, _) in self.held.keys_where(|(_, holder), _| holder == client) {
            self.change(client, ino, &change);
        }
    }

    fn mark_changed(&mut self, key: Key) {
        self.stirred.extend(self.wanted.get(&key).into_iter().flatten().map(|&(ticket, ..)| ticket));
    }

    fn recall(&mut self, client: ClientId, key: Key, keep: Level) {
        let Some(holding) = self.held.get_mut((key.ino(), client)) else { return };
        if holding.level[slot(key)] > keep && holding.asked[slot(key)].is_none_or(|asked| asked > keep) {
            holding.asked[slot(key)] = Some(keep);
            self.recalls.entry(client).or_default().push((key, keep));
        }
    }

    /// Recalls all exclusive leases on inodes, if a freeze is on.
    fn recall_writers(&mut self) {
        if self.is_frozen() && !self.writers.is_empty() {
            for (ino, client) in self.held.keys_where(|_, holding| holding.level[INODE] == Level::Exclusive) {
                self.recall(client, Key::Inode(ino), Level::Shared);
            }
        }
    }

    pub fn enqueue(&mut self, client: ClientId, wants: Vec<(Key, Level)>) -> Ticket {
        self.next_ticket += 1;
        for &(key, level) in &wants {
            self.wanted.entry(key).or_default().push((self.next_ticket, client, level));
        }
        self.waiters.insert(self.next_ticket, Waiter { client, wants });
        self.stirred.insert(self.next_ticket);
        self.next_ticket
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        for (key, _) in self.waiters.remove(&ticket).into_iter().flat_map(|waiter| waiter.wants) {
            let Some(queue) = self.wanted.get_mut(&key) else { continue };
            queue.retain(|&(other, ..)| other != ticket);
            if queue.is_empty() {
                self.wanted.remove(&key);
            }
            self.mark_changed(key);
        }
    }

    /// Whether a waiter ahead of `ticket` wants what `level` would deny it.
    fn passes_waiter(&self, ticket: Ticket, client: ClientId, key: Key, level: Level) -> bool {
        let mut ahead = self.wanted.get(&key).into_iter().flatten().take_while(|&&(other, ..)| other < ticket);
        ahead.any(|&(_, other, wanted)| other != client && wanted > leaves(level))
    }

    /// Takes the next waiter that can have all it wants out of the queue. The caller must [`Self::grant`] it before
    /// anything else is done.
    pub fn poll_ready(&mut self) -> Option<Ticket> {
        while let Some(ticket) = self.stirred.pop_first() {
            let Some(Waiter { client, wants }) = self.waiters.get(&ticket) else { continue };
            let (mut queued, mut recalls) = (false, Vec::new());
            for &(key, wanted) in wants {
                // A grant renews all that the client holds, and so voids a release that is on its way.
                let level = wanted.max(self.level(*client, key));
                queued |= self.passes_waiter(ticket, *client, key, level)
                    || (self.is_frozen() && slot(key) == INODE && level == Level::Exclusive);
                recalls.extend(self.conflicts(*client, key, level).map(|(holder, _)| (holder, key, leaves(level))));
            }
            if !queued && recalls.is_empty() {
                self.cancel(ticket);
                return Some(ticket);
            }
            if !queued {
                recalls.into_iter().for_each(|(holder, key, keep)| self.recall(holder, key, keep));
            }
        }
        None
    }

    /// Raises a lease, in the `Granted` message `serial`.
    pub fn grant(&mut self, client: ClientId, key: Key, level: Level, serial: u64) {
        let at = slot(key);
        self.change(client, key.ino(), |holding| {
            holding.level[at] = holding.level[at].max(level);
            (holding.claimed[at], holding.asked[at], holding.serial[at]) = (holding.level[at], None, serial);
        });
    }

    /// Grants a shared lease that was not asked for, if that costs nobody anything.
    pub fn offer(&mut self, client: ClientId, key: Key, serial: u64) -> bool {
        let free = self.level(client, key) < Level::Shared
            && self.conflicts(client, key, Level::Shared).next().is_none()
            && !self.passes_waiter(Ticket::MAX, client, key, Level::Shared);
        if free {
            self.grant(client, key, Level::Shared, serial);
        }
        free
    }

    /// Gives the maker of an inode every lease on it.
    pub fn create(&mut self, client: ClientId, ino: Ino) {
        let all = [Level::Exclusive; 3];
        self.change(client, ino, |holding| *holding = Holding { level: all, claimed: all, ..Holding::default() });
        if self.is_frozen() {
            self.recall(client, Key::Inode(ino), Level::Shared);
        }
    }

    /// Lowers a lease, unless it was granted after the message `seen`.
    pub fn release(&mut self, client: ClientId, key: Key, keep: Level, seen: u64) {
        let at = slot(key);
        // The grant has cleared `asked`, so whoever still needs a lease that is passed over recalls it again.
        self.change(client, key.ino(), |holding| {
            if holding.serial[at] <= seen {
                (holding.level[at], holding.claimed[at]) = (holding.level[at].min(keep), holding.claimed[at].min(keep));
            }
        });
    }

    /// A new connection: what the client holds stands until it is [`Self::ready`].
    pub fn connect(&mut self, client: ClientId) {
        self.change_all(client, |holding| *holding = Holding { level: holding.level, ..Holding::default() });
    }

    /// The caller has made sure that `level` has no [`Self::conflicts`].
    pub fn reclaim(&mut self, client: ClientId, key: Key, level: Level) {
        let at = slot(key);
        self.change(client, key.ino(), |holding| {
            (holding.level[at], holding.claimed[at]) = (holding.level[at].max(level), holding.claimed[at].max(level));
        });
    }

    /// Drops what the client has not reclaimed, and makes again the recalls that could not be sent to it.
    pub fn ready(&mut self, client: ClientId) {
        self.change_all(client, |holding| (holding.level, holding.asked) = (holding.claimed, [None; 3]));
        self.recall_writers();
    }

    /// Lowers the client's shared leases to `Held`.
    pub fn lapse(&mut self, client: ClientId) {
        self.change_all(client, |holding| {
            for level in holding.level.iter_mut().chain(&mut holding.claimed).filter(|level| **level == Level::Shared) {
                *level = Level::Held;
            }
        });
    }

    pub fn remove_client(&mut self, client: ClientId) {
        self.change_all(client, |holding| *holding = Holding::default());
    }

    pub fn remove_inode(&mut self, ino: Ino) {
        let holders: Vec<_> = KEYS.iter().flat_map(|key| self.holders(key(ino))).collect();
        for (client, _) in holders {
            self.change(client, ino, |holding| *holding = Holding::default());
        }
    }

    /// Until [`Self::thaw`], no inode is granted exclusively, and each that is held so is recalled.
    pub fn freeze(&mut self) {
        self.freezes += 1;
        self.recall_writers();
    }

    pub fn thaw(&mut self) {
        self.freezes = self.freezes.saturating_sub(1);
        self.stirred.extend(self.waiters.keys());
    }

    pub fn is_frozen(&self) -> bool {
        self.freezes > 0 && !self.freeze_put_off
    }

    /// Lifts a freeze for as long as one of the writers `is_away`.
    pub fn put_freeze_off_for(&mut self, is_away: impl Fn(ClientId) -> bool) {
        let put_off = self.freezes > 0 && self.writers.keys().copied().any(is_away);
        if std::mem::replace(&mut self.freeze_put_off, put_off) != put_off {
            self.stirred.extend(self.waiters.keys());
            self.recall_writers();
        }
    }

    /// Whether the client holds any inode exclusively.
    pub fn is_writer(&self, client: ClientId) -> bool {
        self.writers.contains_key(&client)
    }

    /// The inodes that the client holds exclusively.
    pub fn written_by(&self, client: ClientId) -> Vec<Ino> {
        if !self.is_writer(client) {
            return Vec::new();
        }
        let written =
            self.held.iter().filter(|((_, holder), it)| *holder == client && it.level[INODE] == Level::Exclusive);
        written.map(|&((ino, _), _)| ino).collect()
    }

    /// Whether no client can have a change to a file that the catalog lacks.
    pub fn is_quiesced(&self) -> bool {
        self.writers.is_empty()
    }

    pub fn poll_recalls(&mut self) -> BTreeMap<ClientId, Vec<(Key, Level)>> {
        std::mem::take(&mut self.recalls)
    }

    /// The inodes that may have gained their first holder, or lost their last.
    pub fn poll_holder_changes(&mut self) -> Vec<Ino> {
        std::mem::take(&mut self.holder_changes)
    }
}
