//! The leases that are being given up, how far each has come, and what the kernel must drop for them.

use std::mem::replace;
use std::time::Instant;

use drover_model::Ino;
use drover_proto::session::{Key, Level};
use rustc_hash::FxHashMap;

use super::name_drops::{CachedName, NameDrops};
use crate::cache::{Cache, Inode, KernelName};

/// What becomes of an inode's cached content when its lease goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Afterwards {
    Keep,
    Forget,
}

pub(super) enum Stage {
    /// Calls whose grants came up to this serial have yet to run.
    Queued(u64),
    /// Capped, until this mutation is applied.
    Flushing(u64),
    /// The kernel is dropping the pages from before `age` of these files, which may be mapped.
    Sweeping { files: Vec<Ino>, age: u64, until: Instant },
    /// The kernel is dropping names in these directories.
    Naming { dirs: Vec<Ino>, since: Instant },
}

/// Leases that are given up together.
pub struct Lowering {
    pub targets: Vec<(Key, Level)>,
    pub(super) afterwards: Afterwards,
    pub(super) stage: Stage,
}

impl Lowering {
    /// The keys that go below `level`.
    pub(super) fn below(&self, level: Level) -> impl Iterator<Item = Key> {
        self.targets.iter().filter(move |(_, target)| *target < level).map(|&(key, _)| key)
    }

    /// The keys under which no name or attribute may stay cached.
    fn ended(&self) -> impl Iterator<Item = Key> {
        self.below(Level::Shared)
    }

    /// The directories that the kernel may have in use, and that another node is about to rename or remove.
    pub(super) fn moving(&self, cache: &Cache) -> impl Iterator<Item = Ino> {
        let is_named = move |ino: &Ino| ino.is_dir() && cache.get(*ino).is_some_and(|it| it.kernel_name.is_some());
        let names = self.ended().filter(|key| matches!(key, Key::Name(_)) && self.afterwards == Afterwards::Keep);
        names.map(Key::ino).filter(is_named)
    }

    /// Has the kernel drop the names that it may have cached under these leases. Returns the next stage.
    pub(super) fn drop_names(&self, cache: &mut Cache, drops: &mut NameDrops, now: Instant) -> Stage {
        let mut names = Vec::new();
        for &(key, level) in self.targets.iter().filter(|(_, level)| *level < Level::Shared) {
            match (key, cache.get_mut(key.ino())) {
                (Key::Inode(dir), Some(inode)) if !inode.kernel_absences.is_empty() => cache.update(dir, |inode| {
                    let absences = std::mem::take(&mut inode.kernel_absences).into_values();
                    names.extend(absences.map(|(name, until)| CachedName { dir, name, only_expires: true, until }));
                }),
                // Within its parent, the kernel moves a name by itself when it finds the new one.
                (Key::Name(_), Some(Inode { kernel_name: Some(cached), .. })) if level == Level::Content => {
                    let (dir, name, until) = (cached.parent, cached.name.clone(), replace(&mut cached.until, now));
                    names.extend((until > now).then_some(CachedName { dir, name, only_expires: true, until }));
                }
                // A directory's name that has timed out must go too if it moves to another parent: under the lock of
                // a rename the kernel cannot move it itself, and fails. An eviction leaves it, since dropping a name
                // also detaches whatever is mounted below it.
                (Key::Name(ino), Some(inode)) => {
                    let may_move = ino.is_dir() && self.afterwards == Afterwards::Keep;
                    if let Some(cached) = inode.kernel_name.take().filter(|cached| may_move || cached.until > now) {
                        let KernelName { parent, name, until } = *cached;
                        names.push(CachedName { dir: parent, name, only_expires: !ino.is_dir(), until });
                    }
                }
                _ => {}
            }
        }
        let mut dirs: Vec<Ino> = names.iter().map(|name| name.dir).collect();
        // An earlier lowering of the same lease may have taken the directory's absent names.
        dirs.extend(self.ended().filter(|&key| key.is_content() && drops.is_dropping(key.ino())).map(Key::ino));
        dirs.dedup();
        names.into_iter().for_each(|name| drops.add(name));
        Stage::Naming { dirs, since: now }
    }
}

#[derive(Default)]
pub struct Lowerings {
    pub(super) queue: Vec<Lowering>,
    /// The level that calls may still use, and how many lowerings of the key are under way.
    pub(super) caps: FxHashMap<Key, (Level, u32)>,
    /// One waits for a turn or a sweep, and so must be polled as time passes.
    pub is_timed: bool,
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
pub struct Invalidations {
    pub attrs: Vec<Ino>,
    pub names: Vec<CachedName>,
}

impl Invalidations {
    /// Notes the attributes that the kernel may have cached under the leases that `lowering` ends.
    pub(super) fn add(&mut self, lowering: &Lowering, cache: &Cache) {
        let inos = lowering.ended().filter(|key| key.is_content()).map(Key::ino);
        self.attrs.extend(inos.filter(|&ino| cache.get(ino).is_some_and(|inode| inode.kernel_has_attr)));
    }

    pub fn is_empty(&self) -> bool {
        self.attrs.is_empty() && self.names.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CacheBudget;
    use crate::kernel::KERNEL_TTL;

    #[test]
    fn a_second_lowering_waits_for_the_absent_names_that_the_first_has_taken() {
        let (mut cache, mut drops) = (Cache::new(CacheBudget::new(1 << 20)), NameDrops::default());
        let (dir, now) = (Ino::ROOT, Instant::now());
        cache.update(dir, |inode| _ = inode.kernel_absences.insert(7, ([b'a'].into(), now + KERNEL_TTL)));
        let targets = vec![(Key::Inode(dir), Level::Held)];
        let lowering = Lowering { targets, afterwards: Afterwards::Keep, stage: Stage::Queued(0) };
        for _ in 0..2 {
            let stage = lowering.drop_names(&mut cache, &mut drops, now);
            assert!(matches!(stage, Stage::Naming { dirs, .. } if dirs == [dir]));
        }
    }
}
