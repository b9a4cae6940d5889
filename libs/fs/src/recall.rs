//! Giving leases up: when another node asks, when they lie idle, or when the cache is full.
//!
//! A lease is first capped, so that no new call uses it. Once the changes made under it are durable, the kernel's
//! caches are invalidated and the catalog is told. No step blocks, so any thread may move them all on.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use drover_model::{Bytes, Ino};
use drover_proto::session::{FromClient, Key, Level, MAX_LEASES_PER_MESSAGE};
use parking_lot::MutexGuard;
use rustc_hash::FxHashMap;

use crate::Done;
use crate::cache::{Cache, keys};
use crate::handles::Handles;
use crate::metrics::METRICS;
use crate::state::{KERNEL_SLACK, KERNEL_TTL, State};
use crate::volume::{Locked, Volume};

/// What becomes of an inode's cached content when its lease goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Afterwards {
    Keep,
    Forget,
}

enum Stage {
    /// Calls whose grants came up to this serial have yet to run.
    Queued(u64),
    /// Capped, until this mutation is applied.
    Flushing(u64),
    /// The kernel is dropping names. If it cannot, because a call that waits for us holds a parent, they time out
    /// there instead.
    Naming { names_left: Arc<AtomicUsize>, until: Instant },
}

/// Leases that are given up together.
struct Lowering {
    targets: Vec<(Key, Level)>,
    afterwards: Afterwards,
    stage: Stage,
}

#[derive(Default)]
pub struct Lowerings {
    queue: Vec<Lowering>,
    /// The level that calls may still use, and how many lowerings of the key are under way.
    caps: FxHashMap<Key, (Level, u32)>,
}

impl Lowerings {
    pub fn cap(&self, key: Key) -> Level {
        self.caps.get(&key).map_or(Level::Exclusive, |&(level, _)| level)
    }

    pub fn is_evicting(&self) -> bool {
        self.queue.iter().any(|lowering| lowering.afterwards == Afterwards::Forget)
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.caps.is_empty()
    }
}

#[derive(Default)]
struct Invalidations {
    attrs: Vec<Ino>,
    pages: Vec<Ino>,
    names: Vec<(Ino, Bytes, Arc<AtomicUsize>)>,
}

impl Invalidations {
    /// Notes what the kernel may have cached under the leases that `lowering` ends. Returns its next stage.
    fn add(&mut self, lowering: &Lowering, cache: &mut Cache, handles: &Handles, now: Instant) -> Stage {
        let names_left = Arc::new(AtomicUsize::new(0));
        for &(key, _) in lowering.targets.iter().filter(|(_, level)| *level < Level::Shared) {
            let Some(inode) = cache.get_mut(key.ino()) else { continue };
            match key {
                Key::Inode(ino) => {
                    self.attrs.extend(inode.kernel_has_attr.then_some(ino));
                    self.pages.extend(handles.is_open(ino).then_some(ino));
                }
                // A name that has timed out must go too if another node moves the directory: under the lock of a
                // rename the kernel cannot move it itself, and fails. An eviction leaves it, since dropping a name
                // also detaches whatever is mounted below it.
                Key::Name(_) => {
                    let recalled = lowering.afterwards == Afterwards::Keep;
                    if let Some(cached) = inode.kernel_name.take().filter(|cached| recalled || cached.until > now) {
                        names_left.fetch_add(1, Ordering::AcqRel);
                        self.names.push((cached.parent, cached.name, names_left.clone()));
                    }
                }
                Key::Locks(_) => {}
            }
        }
        Stage::Naming { names_left, until: now + KERNEL_TTL + KERNEL_SLACK }
    }

    fn is_empty(&self) -> bool {
        self.attrs.is_empty() && self.pages.is_empty() && self.names.is_empty()
    }
}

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

    /// Every lease on `ino` that is above `level`.
    pub fn leases_above(&self, ino: Ino, level: Level) -> impl Iterator<Item = (Key, Level)> + '_ {
        // Nobody gains from a shared lease on locks that it does not wait for.
        let target = move |key| if matches!(key, Key::Locks(_)) { Level::None } else { level };
        keys(ino).into_iter().filter(move |&key| self.cache.level(key) > level).map(move |key| (key, target(key)))
    }

    pub fn handle_recall(&mut self, recalled: Vec<(Key, Level)>) {
        METRICS.recalls.inc_by(recalled.len() as u64);
        let clock = self.cache.clock;
        let mut targets = Vec::new();
        for &(key, level) in &recalled {
            let Key::Inode(dir) = key else { continue };
            let was_exclusive = self.cache.level(key) == Level::Exclusive;
            let Some(inode) = self.cache.get_mut(dir) else { continue };
            inode.contended = inode.contended.max((level < Level::Shared).then_some(clock));
            if dir.is_dir() && was_exclusive && level == Level::Shared {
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
    fn poll_lowerings(&mut self, now: Instant, invalidations: &mut Invalidations) -> Vec<Lowering> {
        self.release_orphans();
        let Self { link: Some(link), cache, outbox, handles, .. } = self else { return Vec::new() };
        let Lowerings { queue, caps } = &mut link.lowerings;
        let finished = queue.extract_if(.., |lowering| {
            if let Stage::Queued(serial) = lowering.stage
                && link.unused_grants.first().is_none_or(|&unused| unused > serial)
            {
                let mut sequence = 0;
                for &(key, level) in &lowering.targets {
                    let (cap, count) = caps.entry(key).or_insert((level, 0));
                    (*cap, *count) = (level.min(*cap), *count + 1);
                    sequence = sequence.max(cache.get(key.ino()).map_or(0, |inode| inode.dirty));
                }
                outbox.hurry(sequence);
                lowering.stage = Stage::Flushing(sequence);
            }
            if let Stage::Flushing(sequence) = lowering.stage
                && sequence <= outbox.applied()
            {
                lowering.stage = invalidations.add(lowering, cache, handles, now);
            }
            match &lowering.stage {
                Stage::Naming { names_left, until } => now >= *until || names_left.load(Ordering::Acquire) == 0,
                Stage::Queued(_) | Stage::Flushing(_) => false,
            }
        });
        finished.collect()
    }

    /// Lowers the leases here, and returns what is kept of each.
    pub fn give_up(&mut self, targets: &[(Key, Level)]) -> Vec<(Key, Level)> {
        let lower = |&(key, target): &(Key, Level)| {
            let floor = match key {
                Key::Inode(ino) if self.handles.is_open(ino) => Level::Held,
                _ => Level::None,
            };
            let kept = match target.min(self.cache.level(key)) {
                level @ (Level::Shared | Level::Exclusive) => level,
                Level::None | Level::Held => floor,
            };
            self.cache.set_level(key, kept);
            (key, kept)
        };
        targets.iter().map(lower).collect()
    }

    fn uncap(&mut self, link: u64, lowering: &Lowering) {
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

impl Volume {
    /// Does all that can be done now to give leases up. Returns whether it let go of the lock meanwhile.
    pub(crate) fn advance_lowerings(&self, state: &mut Locked<'_>) -> bool {
        let mut unlocked = false;
        loop {
            let mut invalidations = Invalidations::default();
            let finished = state.poll_lowerings(Instant::now(), &mut invalidations);
            if state.outbox.is_pressing() {
                self.ship_wanted.notify_one();
            }
            let Some(link) = state.link.as_ref().filter(|_| !finished.is_empty() || !invalidations.is_empty()) else {
                return unlocked;
            };
            unlocked = true;
            let (id, seen, sender) = (link.id, link.seen, link.sender.clone());
            let releases: Vec<_> = finished.iter().map(|lowering| state.give_up(&lowering.targets)).collect();
            self.drop_pages(state, invalidations.pages, || {
                invalidations.attrs.into_iter().for_each(|ino| self.kernel.drop_attr(ino));
                for (parent, name, names_left) in invalidations.names {
                    let done = self.callback(move |volume, _| {
                        names_left.fetch_sub(1, Ordering::AcqRel);
                        volume.upkeep_wanted.notify_one();
                    });
                    self.kernel.drop_name(parent, &name, done);
                }
                for keep in releases {
                    // After a failure the connection is closed, and the next one starts without these leases.
                    let _ = sender.send(&FromClient::Release { seen, keep });
                }
            });
            finished.iter().for_each(|lowering| state.uncap(id, lowering));
            self.progress.notify_all();
        }
    }

    /// Has the kernel drop the pages of `inodes`, then runs `then`, all without the lock.
    pub(crate) fn drop_pages(&self, state: &mut Locked<'_>, inodes: Vec<Ino>, then: impl FnOnce()) {
        let tickets: Vec<u64> = inodes.iter().map(|_| state.ticket()).collect();
        state.page_drops.extend(&tickets);
        MutexGuard::unlocked(state, || {
            for (ino, ticket) in inodes.into_iter().zip(tickets) {
                let done = self.callback(move |volume, state| {
                    state.page_drops.remove(&ticket);
                    volume.progress.notify_all();
                });
                self.kernel.drop_pages(ino, done);
            }
            then();
        });
    }

    fn callback(&self, body: impl FnOnce(&Self, &mut State) + Send + 'static) -> Done {
        let this = self.this.clone();
        Box::new(move || {
            if let Some(volume) = this.upgrade() {
                body(&volume, &mut volume.state.lock());
            }
        })
    }
}
