//! The leases that are being given up, how far each has come, and what the kernel must drop for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use drover_model::{Bytes, Ino};
use drover_proto::session::{Key, Level};
use rustc_hash::FxHashMap;

use crate::cache::Cache;
use crate::kernel::{KERNEL_SLACK, KERNEL_TTL};
use crate::local::handles::Handles;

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
    /// The kernel is dropping names. If it cannot, because a call that waits for us holds a parent, they time out
    /// there instead.
    Naming { names_left: Arc<AtomicUsize>, until: Instant },
}

/// Leases that are given up together.
pub struct Lowering {
    pub targets: Vec<(Key, Level)>,
    pub(super) afterwards: Afterwards,
    pub(super) stage: Stage,
}

#[derive(Default)]
pub struct Lowerings {
    pub(super) queue: Vec<Lowering>,
    /// The level that calls may still use, and how many lowerings of the key are under way.
    pub(super) caps: FxHashMap<Key, (Level, u32)>,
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
    pub pages: Vec<Ino>,
    pub names: Vec<(Ino, Bytes, Arc<AtomicUsize>)>,
}

impl Invalidations {
    /// Notes what the kernel may have cached under the leases that `lowering` ends. Returns its next stage.
    pub(super) fn add(&mut self, lowering: &Lowering, cache: &mut Cache, handles: &Handles, now: Instant) -> Stage {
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

    pub fn is_empty(&self) -> bool {
        self.attrs.is_empty() && self.pages.is_empty() && self.names.is_empty()
    }
}
