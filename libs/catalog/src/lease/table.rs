//! Who holds which lease. It keeps what is derived from that in step, and knows no rule.

use std::collections::BTreeMap;
use std::hash::Hash;

use drover_model::{ClientId, Ino};
use drover_proto::session::{Key, Level};
use rustc_hash::FxHashMap;

use crate::paged::PagedMap;

pub const KEYS: [fn(Ino) -> Key; 3] = [Key::Inode, Key::Name, Key::Locks];

/// One client's lease on one key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    pub level: Level,
    /// What it has reclaimed or been granted on this connection.
    pub claimed: Level,
    /// The level of the last recall, if none has been granted since.
    pub asked: Option<Level>,
    /// The `Granted` message that last named the key.
    pub serial: u64,
}

/// One client's leases on the [`KEYS`] of one inode. There is one for each cached inode, so it has no padding to spare.
#[derive(Clone, Copy, Debug, Default)]
struct Holding {
    levels: [(Level, Level, Option<Level>); 3],
    serials: [u64; 3],
}

impl Holding {
    fn get(&self, slot: usize) -> Lease {
        let (level, claimed, asked) = self.levels[slot];
        Lease { level, claimed, asked, serial: self.serials[slot] }
    }
}

/// A client, a key, and the level at which it holds or wants that.
pub type Claim = (ClientId, Key, Level);

fn slot(key: Key) -> Option<usize> {
    match key {
        Key::Inode(_) => Some(0),
        Key::Name(_) => Some(1),
        Key::Locks(_) => Some(2),
        Key::Joint(_) | Key::Tail(_) | Key::Part(..) => None,
    }
}

fn count<K: Copy + Eq + Hash>(counts: &mut FxHashMap<K, usize>, key: K, was: bool, is: bool) {
    if was != is {
        let count = counts.entry(key).or_default();
        *count = *count + usize::from(is) - usize::from(was);
        if *count == 0 {
            counts.remove(&key);
        }
    }
}

#[derive(Default)]
pub struct Table {
    whole: PagedMap<(Ino, ClientId), Holding>,
    /// Those on the other keys. None is below `Level::Shared`.
    joint: BTreeMap<(Key, ClientId), Lease>,
    joint_counts: FxHashMap<ClientId, usize>,
    /// How many inodes each client may have changed.
    writers: FxHashMap<ClientId, usize>,
    /// How many tails and exclusive parts of an inode there are, in all and for each client.
    activity: FxHashMap<(Ino, Option<ClientId>), usize>,
}

impl Table {
    pub fn get(&self, client: ClientId, key: Key) -> Lease {
        match slot(key) {
            Some(slot) => self.whole.get((key.ino(), client)).map(|holding| holding.get(slot)),
            None => self.joint.get(&(key, client)).copied(),
        }
        .unwrap_or_default()
    }

    /// Returns the levels before and after.
    pub fn change(&mut self, client: ClientId, key: Key, change: impl FnOnce(&mut Lease)) -> (Level, Level) {
        let (ino, mut lease) = (key.ino(), self.get(client, key));
        let before = lease.level;
        change(&mut lease);
        if let Some(slot) = slot(key) {
            let mut holding = self.whole.get((ino, client)).copied().unwrap_or_default();
            (holding.levels[slot], holding.serials[slot]) = ((lease.level, lease.claimed, lease.asked), lease.serial);
            if holding.levels.iter().all(|&(level, ..)| level == Level::None) {
                self.whole.remove((ino, client));
            } else {
                self.whole.insert((ino, client), holding);
            }
        } else if lease.level < Level::Shared {
            lease.level = Level::None;
            count(&mut self.joint_counts, client, self.joint.remove(&(key, client)).is_some(), false);
        } else {
            count(&mut self.joint_counts, client, self.joint.insert((key, client), lease).is_some(), true);
        }
        let (was, is) = (before >= Level::Attributes, lease.level >= Level::Attributes);
        if key.is_content() {
            count(&mut self.writers, client, was, is);
        }
        if matches!(key, Key::Tail(_) | Key::Part(..)) {
            [None, Some(client)].into_iter().for_each(|whose| count(&mut self.activity, (ino, whose), was, is));
        }
        (before, lease.level)
    }

    fn joint_between(&self, first: Key, last: Key) -> impl Iterator<Item = Claim> + '_ {
        let found = self.joint.range((first, ClientId(0))..=(last.max(first), ClientId(u64::MAX)));
        found.map(|(&(key, client), lease)| (client, key, lease.level))
    }

    /// The leases on `key`. For a part, those on every part that overlaps it.
    pub fn on(&self, key: Key) -> impl Iterator<Item = Claim> + '_ {
        let whole = slot(key).into_iter().flat_map(move |slot| {
            let holdings = self.whole.starting_at((key.ino(), ClientId(0)));
            let holdings = holdings.take_while(move |((ino, _), _)| *ino == key.ino());
            holdings.map(move |((_, client), holding)| (*client, key, holding.get(slot).level))
        });
        let joint = key.is_joint().then(|| match key {
            Key::Part(ino, start, end) => {
                let earliest = start.saturating_sub(Key::longest_part(ino) - 1);
                self.joint_between(Key::Part(ino, earliest, 0), Key::Part(ino, end, 0))
            }
            _ => self.joint_between(key, key),
        });
        whole.chain(joint.into_iter().flatten()).filter(move |&(_, found, level)| match (key, found) {
            (Key::Part(_, start, _), Key::Part(_, _, end)) => start < end,
            _ => level > Level::None,
        })
    }

    /// The clients and keys of the leases that are `chosen`.
    pub fn find(&self, chosen: impl Fn(Claim) -> bool) -> Vec<(ClientId, Key)> {
        let whole = self.whole.iter().flat_map(|&((ino, client), holding)| {
            (0..KEYS.len()).map(move |slot| (client, KEYS[slot](ino), holding.get(slot).level))
        });
        let all = whole.chain(self.joint.iter().map(|(&(key, client), lease)| (client, key, lease.level)));
        all.filter(|&claim| claim.2 > Level::None && chosen(claim)).map(|(client, key, _)| (client, key)).collect()
    }

    /// How many pairs of client and inode have a lease, and how many joint leases there are beside those.
    pub fn len(&self) -> usize {
        self.whole.len() + self.joint.len()
    }

    pub fn joint_count(&self, client: ClientId) -> usize {
        self.joint_counts.get(&client).copied().unwrap_or(0)
    }

    /// The clients that may have changes which the catalog lacks.
    pub fn writers(&self) -> impl Iterator<Item = ClientId> + '_ {
        self.writers.keys().copied()
    }

    pub fn is_writer(&self, client: ClientId) -> bool {
        self.writers.contains_key(&client)
    }

    /// Whether another client has the tail of `ino`, or a part of it exclusively.
    pub fn has_company(&self, client: ClientId, ino: Ino) -> bool {
        self.activity.get(&(ino, None)) > self.activity.get(&(ino, Some(client)))
    }
}
