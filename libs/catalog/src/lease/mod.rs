//! The leases of one volume, and the queue of those who wait for them. A pure state machine.
//!
//! The caller feeds it what clients say, then takes out the waiters that may be served ([`Leases::poll_ready`]) and
//! the recalls to send ([`Leases::poll_recalls`]). `drover_proto::session` has the rules.

mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use drover_model::planted::Bug;
use drover_model::{ClientId, Ino};
use drover_proto::session::{Key, Level};
use rustc_hash::FxHashMap;

use self::table::{Claim, KEYS, Lease, Table};

/// A place in the queue. Earlier ones are lower.
pub type Ticket = u64;

const CONTENT_KEYS: [fn(Ino) -> Key; 3] = [Key::Inode, Key::Joint, Key::Tail];
/// No session has this id.
const NOBODY: ClientId = ClientId(0);

/// The most that `other` may hold on `its` key beside a claim.
fn leaves((client, key, level): Claim, other: ClientId, its: Key) -> Level {
    let is_same = match (key, its) {
        (Key::Part(ino, start, end), Key::Part(of, from, to)) => {
            ino == of && start < to && from < end && !Bug::SharedPart.is_planted()
        }
        _ => key == its && !key.is_joint(),
    };
    match level {
        Level::None | Level::Held | Level::Running => Level::Exclusive,
        _ if key.excludes(its) => Level::Running,
        _ if !is_same || client == other => Level::Exclusive,
        Level::Content => Level::Attributes,
        Level::Shared => Level::Shared,
        Level::Attributes => Level::Content,
        Level::Exclusive => Level::Running,
    }
}

fn is_for_writing((_, key, level): Claim) -> bool {
    key.is_content() && level >= Level::Attributes
}

/// What a writer may keep while another client reads.
fn beside_a_reader(key: Key) -> Level {
    if key.is_joint() { Level::Held } else { Level::Shared }
}

struct Waiter {
    client: ClientId,
    wants: Vec<(Key, Level)>,
}

#[derive(Default)]
pub struct Leases {
    held: Table,
    waiters: BTreeMap<Ticket, Waiter>,
    wanted: FxHashMap<Ino, Vec<(Ticket, Claim)>>,
    /// The waiters for whom something has changed since they were last looked at.
    stirred: BTreeSet<Ticket>,
    next_ticket: Ticket,
    freezes: usize,
    freeze_put_off: bool,
    recalls: BTreeMap<ClientId, Vec<(Key, Level)>>,
    /// Inodes on which a client has taken or dropped its last lease.
    holder_changes: Vec<Ino>,
}

impl Leases {
    pub fn level(&self, client: ClientId, key: Key) -> Level {
        self.held.get(client, key).level
    }

    /// As `level`, but a part may also lie within one that the client holds.
    pub fn covering_level(&self, client: ClientId, key: Key) -> Level {
        let Key::Part(_, start, end) = key else { return self.level(client, key) };
        let covers = |its| matches!(its, Key::Part(_, from, to) if from <= start && end <= to);
        let covering = self.held.on(key).filter(|&(holder, its, _)| holder == client && covers(its));
        covering.map(|(.., level)| level).max().unwrap_or_default()
    }

    pub fn holders(&self, key: Key) -> impl Iterator<Item = (ClientId, Level)> + '_ {
        self.held.on(key).map(|(client, _, level)| (client, level))
    }

    /// The leases that stand in the way of `level`. Some may be the client's own.
    pub fn conflicts(&self, client: ClientId, key: Key, level: Level) -> impl Iterator<Item = Claim> + '_ {
        let other_ways = CONTENT_KEYS.into_iter().map(move |make| make(key.ino())).filter(move |&it| it.excludes(key));
        let same = (!matches!(key, Key::Joint(_) | Key::Tail(_))).then_some(key);
        let near = same.into_iter().chain(other_ways).flat_map(|key| self.held.on(key));
        near.filter(move |&(other, its, held)| held > leaves((client, key, level), other, its))
    }

    /// The clients that may have changes to `ino` which the catalog lacks.
    pub fn writers_of(&self, ino: Ino) -> impl Iterator<Item = ClientId> + '_ {
        self.conflicts(NOBODY, Key::Inode(ino), Level::Shared).map(|(client, ..)| client)
    }

    /// Those, and the clients that cache it.
    pub fn users_of(&self, ino: Ino) -> impl Iterator<Item = ClientId> + '_ {
        self.conflicts(NOBODY, Key::Inode(ino), Level::Exclusive).map(|(client, ..)| client)
    }

    /// Whether another client runs `ino` as a program. That shows once its lease has been recalled.
    pub fn is_running(&self, client: ClientId, ino: Ino) -> bool {
        self.holders(Key::Inode(ino)).any(|(other, level)| other != client && level == Level::Running)
    }

    /// Whether another client is changing `ino` jointly.
    pub fn has_company(&self, client: ClientId, ino: Ino) -> bool {
        self.held.has_company(client, ino)
    }

    pub fn waiting_for(&self, key: Key) -> impl Iterator<Item = ClientId> + '_ {
        let near = self.wanted.get(&key.ino()).into_iter().flatten();
        near.filter_map(move |&(_, (client, wanted, _))| (wanted == key).then_some(client))
    }

    /// Whether a waiter that `counts` needs a lease of `holder` lowered.
    pub fn is_in_the_way(&self, holder: ClientId, counts: impl Fn(ClientId) -> bool) -> bool {
        let mut others = self.waiters.values().filter(|waiter| waiter.client != holder && counts(waiter.client));
        let is_blocked = |Waiter { client, wants }: &Waiter| {
            wants.iter().any(|&(key, level)| self.conflicts(*client, key, level).any(|(other, ..)| other == holder))
        };
        (self.is_frozen() && self.is_writer(holder)) || others.any(is_blocked)
    }

    /// How many pairs of client and inode have a lease, with the joint leases.
    pub fn holdings(&self) -> usize {
        self.held.len()
    }

    /// How many leases the client has on joint keys.
    pub fn joint_count(&self, client: ClientId) -> usize {
        self.held.joint_count(client)
    }

    /// Every change to a lease passes here.
    fn change(&mut self, client: ClientId, key: Key, change: impl FnOnce(&mut Lease)) {
        let (ino, (was, is)) = (key.ino(), self.held.change(client, key, change));
        match key {
            Key::Inode(_) if (was == Level::None) != (is == Level::None) => self.holder_changes.push(ino),
            Key::Joint(_) if was > is => {
                let parts = self.held.on(Key::Part(ino, 0, u64::MAX)).filter(|&(holder, ..)| holder == client);
                for (_, part, _) in parts.collect::<Vec<_>>() {
                    self.held.change(client, part, |lease| *lease = Lease::default());
                }
            }
            _ => {}
        }
        self.mark_changed(ino);
    }

    fn change_all(&mut self, client: ClientId, change: impl Fn(&mut Lease)) {
        for (_, key) in self.held.find(|(holder, ..)| holder == client) {
            self.change(client, key, &change);
        }
    }

    fn mark_changed(&mut self, ino: Ino) {
        self.stirred.extend(self.wanted.get(&ino).into_iter().flatten().map(|&(ticket, _)| ticket));
    }

    fn recall(&mut self, client: ClientId, key: Key, keep: Level) {
        let Lease { level, asked, .. } = self.held.get(client, key);
        // Only the client knows whether it runs the file.
        let (is_above, keep) = (level > keep, if keep == Level::Running { Level::Held } else { keep });
        if is_above && asked.is_none_or(|asked| asked > keep) {
            self.held.change(client, key, |lease| lease.asked = Some(keep));
            self.recalls.entry(client).or_default().push((key, keep));
        }
    }

    /// Recalls all leases under which inodes are changed, if a freeze is on.
    fn recall_writers(&mut self) {
        if self.is_frozen() && !self.is_quiesced() {
            for (client, key) in self.held.find(is_for_writing) {
                self.recall(client, key, beside_a_reader(key));
            }
        }
    }

    pub fn enqueue(&mut self, client: ClientId, wants: Vec<(Key, Level)>) -> Ticket {
        self.next_ticket += 1;
        for &(key, level) in &wants {
            self.wanted.entry(key.ino()).or_default().push((self.next_ticket, (client, key, level)));
        }
        self.waiters.insert(self.next_ticket, Waiter { client, wants });
        self.stirred.insert(self.next_ticket);
        self.next_ticket
    }

    pub fn cancel(&mut self, ticket: Ticket) {
        for (key, _) in self.waiters.remove(&ticket).into_iter().flat_map(|waiter| waiter.wants) {
            let Some(queue) = self.wanted.get_mut(&key.ino()) else { continue };
            queue.retain(|&(other, _)| other != ticket);
            if queue.is_empty() {
                self.wanted.remove(&key.ino());
            }
            self.mark_changed(key.ino());
        }
    }

    /// Whether a waiter ahead of `ticket` wants what `claim` would deny it.
    fn passes_waiter(&self, ticket: Ticket, claim: Claim) -> bool {
        let mut ahead = self.wanted.get(&claim.1.ino()).into_iter().flatten().take_while(|&&(other, _)| other < ticket);
        ahead.any(|&(_, (other, its, wanted))| wanted > leaves(claim, other, its))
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
                let claim = (*client, key, level);
                queued |= self.passes_waiter(ticket, claim) || (self.is_frozen() && is_for_writing(claim));
                let conflicts = self.conflicts(*client, key, level);
                recalls.extend(conflicts.map(|(holder, its, _)| (holder, its, leaves(claim, holder, its))));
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
        self.change(client, key, |lease| {
            let level = lease.level.max(level);
            *lease = Lease { level, claimed: level, asked: None, serial };
        });
    }

    /// Grants a lease that was not asked for, if that costs nobody anything.
    pub fn offer(&mut self, client: ClientId, key: Key, level: Level, serial: u64) -> bool {
        let free = self.level(client, key) < level
            && self.conflicts(client, key, level).next().is_none()
            && !self.passes_waiter(Ticket::MAX, (client, key, level));
        if free {
            self.grant(client, key, level, serial);
        }
        free
    }

    /// Gives the maker of an inode every lease on the whole of it.
    pub fn create(&mut self, client: ClientId, ino: Ino) {
        KEYS.iter().for_each(|key| self.grant(client, key(ino), Level::Exclusive, 0));
        if self.is_frozen() {
            self.recall(client, Key::Inode(ino), Level::Shared);
        }
    }

    /// Lowers a lease, unless it was granted after the message `seen`.
    pub fn release(&mut self, client: ClientId, key: Key, keep: Level, seen: u64) {
        // The grant has cleared `asked`, so whoever still needs a lease that is passed over recalls it again.
        self.change(client, key, |lease| {
            if lease.serial <= seen {
                (lease.level, lease.claimed) = (lease.level.min(keep), lease.claimed.min(keep));
            }
        });
    }

    /// A new connection: what the client holds stands until it is [`Self::ready`].
    pub fn connect(&mut self, client: ClientId) {
        self.change_all(client, |lease| *lease = Lease { level: lease.level, ..Lease::default() });
    }

    /// The caller has made sure that `level` has no [`Self::conflicts`].
    pub fn reclaim(&mut self, client: ClientId, key: Key, level: Level) {
        self.change(client, key, |lease| {
            (lease.level, lease.claimed) = (lease.level.max(level), lease.claimed.max(level));
        });
    }

    /// Drops what the client has not reclaimed, and makes again the recalls that could not be sent to it.
    pub fn ready(&mut self, client: ClientId) {
        self.change_all(client, |lease| (lease.level, lease.asked) = (lease.claimed, None));
        self.recall_writers();
    }

    /// Lowers the leases under which the client only caches to `Held`.
    pub fn lapse(&mut self, client: ClientId) {
        self.change_all(client, |lease| {
            for level in [&mut lease.level, &mut lease.claimed] {
                if matches!(level, Level::Content | Level::Shared) {
                    *level = Level::Held;
                }
            }
        });
    }

    pub fn remove_client(&mut self, client: ClientId) {
        self.change_all(client, |lease| *lease = Lease::default());
    }

    pub fn remove_inode(&mut self, ino: Ino) {
        let all = KEYS.iter().chain(&CONTENT_KEYS[1..]).flat_map(|key| self.held.on(key(ino)));
        for (client, key, _) in all.collect::<Vec<_>>() {
            self.change(client, key, |lease| *lease = Lease::default());
        }
    }

    /// Until [`Self::thaw`], no lease is granted under which an inode is changed, and each that is held is recalled.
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
        let put_off = self.freezes > 0 && self.held.writers().any(is_away);
        if std::mem::replace(&mut self.freeze_put_off, put_off) != put_off {
            self.stirred.extend(self.waiters.keys());
            self.recall_writers();
        }
    }

    /// Whether the client may have changed any inode.
    pub fn is_writer(&self, client: ClientId) -> bool {
        self.held.is_writer(client)
    }

    /// The inodes that the client may have changed.
    pub fn written_by(&self, client: ClientId) -> Vec<Ino> {
        if !self.is_writer(client) {
            return Vec::new();
        }
        let written = self.held.find(|claim| claim.0 == client && is_for_writing(claim));
        written.into_iter().map(|(_, key)| key.ino()).collect()
    }

    /// Whether no client can have a change to a file that the catalog lacks.
    pub fn is_quiesced(&self) -> bool {
        self.held.writers().next().is_none()
    }

    pub fn poll_recalls(&mut self) -> BTreeMap<ClientId, Vec<(Key, Level)>> {
        std::mem::take(&mut self.recalls)
    }

    /// The inodes that may have gained their first holder, or lost their last.
    pub fn poll_holder_changes(&mut self) -> Vec<Ino> {
        std::mem::take(&mut self.holder_changes)
    }
}
