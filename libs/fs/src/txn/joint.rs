//! The steps of a call in an inode that other nodes change at the same time.

use drover_model::{Attr, Ino};
use drover_proto::session::{Key, Level, MAX_JOINT_LEASES};

use super::numbered::Numbered;
use super::{Manner, Step, Stop, Txn};
use crate::cache::Inode;

/// With this many, calls wait until some are given up.
const MAX_PARTS: usize = MAX_JOINT_LEASES / 8;
/// The most names that are leased ahead of their use, as a power of two.
const MAX_AHEAD_LOG: u32 = 6;
/// How many of a name's numbers may be the one that counts.
const NUMBERS_TRIED: usize = 4;

impl Txn<'_> {
    /// Whether this call uses `ino` under a joint lease.
    pub fn joins(&self, ino: Ino) -> bool {
        let cache = &self.state.cache;
        cache.get(ino).is_some_and(|inode| match self.call.manner {
            Manner::Alone => false,
            _ if inode.joint.is_some() => true,
            Manner::Looking => false,
            Manner::Jointly => {
                cache.is_recent(inode.crowded)
                    && inode.level(Key::Inode(ino)) < Level::Exclusive
                    && self.state.may_share()
                    && self.state.may_join
            }
        })
    }

    /// The inode, for what joint changes leave as it is: its owner, mode, extended attributes and place in the tree.
    pub fn fixed(&mut self, ino: Ino) -> Step<&mut Inode> {
        if !self.joins(ino) {
            return self.inode(ino, Level::Shared);
        }
        let held = self.state.cache.get(ino).and_then(|inode| Some(inode.joint.as_ref()?.key));
        self.lease(held.unwrap_or(Key::Joint(ino)), Level::Exclusive)
    }

    /// The inode, under a lease on its tail or on one of its parts.
    pub fn jointly(&mut self, key: Key, level: Level) -> Step<&mut Inode> {
        if let Key::Part(ino, ..) = key {
            match self.lease(Key::Joint(ino), Level::Exclusive) {
                // Without that lease there is no part either, and so both are asked for.
                Ok(_) | Err(Stop::NeedLease) => {}
                Err(other) => return Err(other),
            }
            if self.state.cache.part_count() >= MAX_PARTS && self.state.cache.level(key) == Level::None {
                return Err(Stop::NeedRecallDone);
            }
        }
        self.lease(key, level)
    }

    /// The same for a name. If that takes a round trip, it brings the names that seem to come next.
    pub fn jointly_named(&mut self, dir: Ino, name: &[u8], level: Level) -> Step<&mut Inode> {
        let cache = &self.state.cache;
        let key_of = |name: &[u8]| Key::entry(dir, cache.seed.hash(name));
        let key = key_of(name);
        if cache.level(key) == Level::None {
            // As many as came before it, which makes twice as many each time.
            let is_held = |name: Option<Vec<u8>>| name.is_some_and(|name| cache.level(key_of(&name)) > Level::None);
            let behind = |it: &Numbered| (0..=MAX_AHEAD_LOG).take_while(|log| is_held(it.after(-1 << log))).last();
            let series = Numbered::all_in(name).take(NUMBERS_TRIED).find_map(|it| Some((behind(&it)?, it)));
            let ahead = series.iter().flat_map(|(log, it)| (1..=1 << log).filter_map(|steps| it.after(steps)));
            for key in ahead.map(|name| key_of(&name)).collect::<Vec<_>>() {
                self.also_want(key, Level::Held);
            }
        }
        self.jointly(key, level)
    }

    /// As `modify`, for a change under `key`. The catalog takes only the time from these attributes.
    pub fn merge(&mut self, key: Key) -> Step<&mut Attr> {
        let (attr, now) = (self.jointly(key, Level::Exclusive)?.attr, self.time());
        self.check_not_running(key.ino())?;
        self.parts.push(key);
        let index = self.merges.iter().position(|(known, _)| *known == key.ino()).unwrap_or_else(|| {
            self.merges.push((key.ino(), Attr { version: attr.version + 1, mtime: now, ctime: now, ..attr }));
            self.merges.len() - 1
        });
        Ok(&mut self.merges[index].1)
    }

    /// Asks for what a change to `name` needs along with the next lease that is missing.
    pub fn also_want_entry(&mut self, dir: Ino, name: &[u8]) {
        if self.joins(dir) {
            self.also_want(Key::Joint(dir), Level::Exclusive);
            self.also_want(Key::entry(dir, self.state.cache.seed.hash(name)), Level::Exclusive);
        } else {
            self.also_want(Key::Inode(dir), Level::Exclusive);
        }
    }
}
