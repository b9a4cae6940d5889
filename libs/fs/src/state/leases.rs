//! Giving leases up: when another node asks, when they lie idle, or when the cache is full.
//!
//! A lease is first capped, so that no new call uses it. Once the changes made under it are durable, the kernel's
//! caches are invalidated and the catalog is told. No step blocks, so any thread may move them all on.

use std::collections::hash_map::Entry;
use std::time::Instant;

use drover_model::Ino;
use drover_model::planted::Bug;
use drover_proto::session::{Key, Level, MAX_LEASES_PER_MESSAGE};

use super::State;
use super::lowerings::{Afterwards, Invalidations, Lowering, Lowerings, Stage};
use crate::cache::keys;
use crate::metrics::METRICS;

impl State {
    /// Starts to lower each key to at most its level.
    pub fn lower(&mut self, targets: Vec<(Key, Level)>, afterwards: Afterwards) {
        if let Some(link) = self.link.as_mut().filter(|link| link.serving) {
            link.lowerings.queue.extend(targets.chunks(MAX_LEASES_PER_MESSAGE).map(|targets| Lowering {
                targets: targets.to_vec(),
                afterwards,
                stage: Stage::Queued(link.seen),
            }));
        }
    }

    /// Every lease on `ino` that is above `level`. The parts of a joint lease go with it.
    pub fn leases_above(&self, ino: Ino, level: Level) -> impl Iterator<Item = (Key, Level)> + '_ {
        // Nobody gains from a shared lease on locks that it does not wait for.
        let target = move |key| if matches!(key, Key::Inode(_) | Key::Name(_)) { level } else { Level::None };
        let all = keys(ino).into_iter().chain(self.cache.get(ino).and_then(|inode| Some(inode.joint.as_ref()?.key)));
        all.filter(move |&key| self.cache.level(key) > level).map(move |key| (key, target(key)))
    }

    /// Whether the lease on `ino` is one that nobody recalls, and more than its handles need.
    pub fn is_held_in_vain(&self, ino: Ino) -> bool {
        let level = self.cache.level(Key::Inode(ino));
        level <= Level::Running && level > self.handles.level(ino)
    }

    /// Gives such a lease up, and that on an inode which nothing leads to any more.
    pub fn let_go(&mut self, ino: Ino) {
        if self.is_held_in_vain(ino) {
            self.lower(vec![(Key::Inode(ino), Level::Held)], Afterwards::Keep);
        } else {
            self.note_if_orphan(ino);
        }
    }

    pub fn handle_recall(&mut self, recalled: Vec<(Key, Level)>) {
        METRICS.recalls.inc_by(recalled.len() as u64);
        let clock = self.cache.clock;
        let mut targets = Vec::new();
        for &(key, level) in &recalled {
            let (dir, was_exclusive) = (key.ino(), self.cache.level(key) == Level::Exclusive);
            let Some(inode) = self.cache.get_mut(dir).filter(|_| key.is_content()) else { continue };
            inode.contended = inode.contended.max((level < Level::Shared).then_some(clock));
            if dir.is_dir() && was_exclusive && (level == Level::Shared || key.is_joint()) {
                // Whoever looks into a directory will look at what was just written there. Sharing it all now spares
                // a recall for each file.
                let children = self
                    .cache
                    .exclusive()
                    .filter(|(ino, inode)| inode.born_in == Some(dir) && !ino.is_dir() && !self.handles.is_open(*ino));
                targets.extend(children.flat_map(|(ino, _)| self.leases_above(ino, Level::Shared)));
            }
        }
        targets.extend(recalled);
        self.lower(targets, Afterwards::Keep);
    }

    fn release_orphans(&mut self) {
        let (applied, mut targets) = (self.outbox.applied(), Vec::new());
        while let Some((_, ino)) = self.orphans.pop_front_if(|(sequence, _)| *sequence <= applied) {
            if !self.handles.is_open(ino) {
                targets.extend(self.leases_above(ino, Level::None));
            }
        }
        self.lower(targets, Afterwards::Forget);
    }

    /// Moves every lowering on as far as it can go, and takes out those that only have the catalog left to tell.
    pub fn poll_lowerings(&mut self, now: Instant, invalidations: &mut Invalidations) -> Vec<Lowering> {
        self.release_orphans();
        let Self { link: Some(link), cache, outbox, handles, name_drops, strays, .. } = self else { return Vec::new() };
        name_drops.poll(now, &mut invalidations.names);
        let Lowerings { queue, caps } = &mut link.lowerings;
        let finished = queue.extract_if(.., |lowering| {
            if let Stage::Queued(serial) = lowering.stage
                && link.unused_grants.first().is_none_or(|&unused| unused > serial)
            {
                let mut sequence = 0;
                for &(key, level) in &lowering.targets {
                    let (cap, count) = caps.entry(key).or_insert((level, 0));
                    (*cap, *count) = (level.min(*cap), *count + 1);
                    sequence = sequence.max(cache.get(key.ino()).map_or(0, |inode| inode.dirty_under(key)));
                }
                outbox.hurry(sequence);
                lowering.stage = Stage::Flushing(sequence);
            }
            if let Stage::Flushing(sequence) = lowering.stage
                && (sequence <= outbox.applied() || Bug::EarlyHandover.is_planted())
            {
                lowering.moving(cache).for_each(|dir| strays.add(dir));
                lowering.stage = lowering.drop_names(cache, name_drops, now);
                name_drops.poll(now, &mut invalidations.names);
            }
            // Attributes go last. Until then, calls that have locked a directory need not ask for them.
            let Stage::Naming { dirs, since } = &lowering.stage else { return false };
            let is_finished = name_drops.may_release(dirs, *since, now, &mut invalidations.attrs);
            if is_finished {
                invalidations.add(lowering, cache, handles);
            }
            is_finished
        });
        finished.collect()
    }

    /// Lowers the leases here, and returns what is kept of each.
    pub fn give_up(&mut self, targets: &[(Key, Level)]) -> Vec<(Key, Level)> {
        let lower = |&(key, target): &(Key, Level)| {
            let floor = match key {
                Key::Inode(ino) => self.handles.level(ino).at_revision(self.revision()),
                _ => Level::None,
            };
            let kept =
                Some(target.min(self.cache.level(key))).filter(|&level| level >= Level::Content).unwrap_or(floor);
            self.cache.set_level(key, kept);
            (key, kept)
        };
        targets.iter().map(lower).collect()
    }

    pub fn uncap(&mut self, link: u64, lowering: &Lowering) {
        let Some(link) = self.link.as_mut().filter(|current| current.id == link) else { return };
        for (key, _) in &lowering.targets {
            if let Entry::Occupied(mut cap) = link.lowerings.caps.entry(*key) {
                cap.get_mut().1 -= 1;
                if cap.get().1 == 0 {
                    cap.remove();
                }
            }
            if lowering.afterwards == Afterwards::Forget {
                self.cache.evict(key.ino());
            }
        }
    }
}
