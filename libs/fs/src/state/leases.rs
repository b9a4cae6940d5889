//! Giving leases up: when another node asks, when they lie idle, or when the cache is full.
//!
//! A lease is first capped, so that no new call uses it. Once the changes made under it are durable, the kernel's
//! caches are invalidated and the catalog is told. No step blocks, so any thread may move them all on.

use std::collections::hash_map::Entry;
use std::time::{Duration, Instant};

use drover_model::Ino;
use drover_model::planted::Bug;
use drover_proto::session::{Key, Level, MAX_LEASES_PER_MESSAGE};

use super::State;
use super::lowerings::{Afterwards, Invalidations, Lowering, Stage};
use crate::cache::keys;
use crate::metrics::METRICS;

/// How long a lease waits for the pages of a file that may be mapped to be dropped. A store of the very byte that an
/// outdated page has already would leave no trace.
const SWEEP_PATIENCE: Duration = Duration::from_millis(20);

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
        let Some(link) = &mut self.link else { return Vec::new() };
        self.name_drops.poll(now, &mut invalidations.names);
        let mut queue = std::mem::take(&mut link.lowerings.queue);
        link.lowerings.is_timed = false;
        let finished = queue.extract_if(.., |lowering| self.step(lowering, now, invalidations)).collect();
        self.link.iter_mut().for_each(|link| link.lowerings.queue = std::mem::take(&mut queue));
        finished
    }

    /// Returns whether `lowering` is finished.
    fn step(&mut self, lowering: &mut Lowering, now: Instant, invalidations: &mut Invalidations) -> bool {
        if let Stage::Queued(serial) = lowering.stage
            && let Some(sequence) = self.cap(lowering, serial, now)
        {
            lowering.stage = Stage::Flushing(sequence);
        }
        if let Stage::Flushing(sequence) = lowering.stage
            && (sequence <= self.outbox.applied() || Bug::EarlyHandover.is_planted())
        {
            let changing = lowering.below(Level::Content).filter(|key| key.is_content()).map(Key::ino);
            let files = changing.filter(|&ino| self.lose_pages(ino) && self.handles.may_map(ino)).collect();
            lowering.stage = Stage::Sweeping { files, age: self.cache.next_age(), until: now + SWEEP_PATIENCE };
        }
        if let Stage::Sweeping { files, age, until } = &lowering.stage {
            // A call that waits for the lease may have locked a page, or be writing one back for the sweep.
            if now < *until
                && files.iter().any(|ino| !self.pages.is_swept(Some(*ino), *age) && !self.awaited.contains(ino))
            {
                self.link.iter_mut().for_each(|link| link.lowerings.is_timed = true);
                return false;
            }
            lowering.moving(&self.cache).for_each(|dir| self.strays.add(dir));
            lowering.stage = lowering.drop_names(&mut self.cache, &mut self.name_drops, now);
            self.name_drops.poll(now, &mut invalidations.names);
        }
        // Attributes go last. Until then, calls that have locked a directory need not ask for them.
        let Stage::Naming { dirs, since } = &lowering.stage else { return false };
        let is_finished = self.name_drops.may_release(dirs, *since, now, &mut invalidations.attrs);
        if is_finished {
            invalidations.add(lowering, &self.cache);
        }
        is_finished
    }

    /// Keeps new calls from using the leases, once the grants up to `serial` are used. Returns the last mutation that
    /// was made under them.
    fn cap(&mut self, lowering: &Lowering, serial: u64, now: Instant) -> Option<u64> {
        let link =
            self.link.as_mut().filter(|link| link.unused_grants.first().is_none_or(|&unused| unused > serial))?;
        if lowering.targets.iter().any(|&(key, _)| matches!(key, Key::Inode(ino) if link.turns.holds_back(ino, now))) {
            link.lowerings.is_timed = true;
            return None;
        }
        let mut sequence = 0;
        for &(key, level) in &lowering.targets {
            let (cap, count) = link.lowerings.caps.entry(key).or_insert((level, 0));
            (*cap, *count) = (level.min(*cap), *count + 1);
            sequence = sequence.max(self.cache.get(key.ino()).map_or(0, |inode| inode.dirty_under(key)));
        }
        self.outbox.hurry(sequence);
        Some(sequence)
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
