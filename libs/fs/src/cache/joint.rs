//! What this client holds of an inode that other nodes change at the same time.
//!
//! The inode's cached content then has only the names that are leased. Its attributes are those of the first grant,
//! with this client's own changes.

use std::collections::BTreeMap;
use std::ops::Range;

use drover_model::{Attr, Bytes, Ino};
use drover_proto::session::{JointGrant, Key, Level};

use super::{Cache, Content, Inode};

pub const PART_WEIGHT: usize = 96;

pub struct Part {
    pub level: Level,
    /// The last mutation that depends on it.
    pub dirty: u64,
    /// The cache's clock when it was last used.
    pub used: u32,
}

pub struct Joint {
    /// `Key::Joint` or `Key::Tail`.
    pub key: Key,
    /// By their start and end.
    pub parts: BTreeMap<(u64, u64), Part>,
}

impl Inode {
    pub fn part(&self, key: Key) -> Option<&Part> {
        let Key::Part(_, start, end) = key else { return None };
        self.joint.as_ref()?.parts.get(&(start, end))
    }

    pub fn part_mut(&mut self, key: Key) -> Option<&mut Part> {
        let Key::Part(_, start, end) = key else { return None };
        self.joint.as_mut()?.parts.get_mut(&(start, end))
    }

    pub fn part_count(&self) -> usize {
        self.joint.as_ref().map_or(0, |joint| joint.parts.len())
    }

    /// The part that begins nearest before `range`, if it covers that.
    pub fn part_over(&self, range: &Range<u64>) -> Option<Key> {
        let joint = self.joint.as_ref()?;
        let (&(start, end), _) = joint.parts.range(..=(range.start, u64::MAX)).next_back()?;
        (range.end <= end).then(|| Key::Part(joint.key.ino(), start, end))
    }

    pub(super) fn end_joint(&mut self) {
        if self.joint.take().is_some() {
            self.content = Content::default();
        }
    }

    pub(super) fn lower_joint(&mut self, key: Key, level: Level) {
        match (key, &mut self.joint) {
            (Key::Part(ino, start, end), Some(joint)) if level < Level::Shared => {
                joint.parts.remove(&(start, end));
                if ino.is_dir() {
                    self.content.set_entry(start, None);
                }
            }
            (Key::Part(..), _) => self.part_mut(key).into_iter().for_each(|part| part.level = level),
            (_, Some(joint)) if joint.key == key => self.end_joint(),
            _ => {}
        }
    }
}

impl Cache {
    pub(super) fn absorb_joint(&mut self, JointGrant { key, attr, xattrs, has_company, born, is_running }: JointGrant) {
        let clock = self.clock;
        self.update(key.ino(), |inode| {
            if inode.level(key) < Level::Exclusive {
                (inode.attr, inode.content) = (Attr { born, ..attr }, Content { xattrs, ..Content::default() });
                inode.joint = Some(Box::new(Joint { key, parts: BTreeMap::new() }));
            }
            inode.is_running = is_running;
            inode.crowded = inode.crowded.max(has_company.then_some(clock));
        });
    }

    pub(super) fn absorb_part(&mut self, key: Key, level: Level, entry: Option<(Bytes, Ino)>) {
        let (Key::Part(ino, start, end), used) = (key, self.clock) else { return };
        self.update(ino, |inode| {
            let Some(joint) = &mut inode.joint else { return };
            let part = joint.parts.entry((start, end)).or_insert(Part { level: Level::None, dirty: 0, used });
            // This client may have changed a name that it has had exclusively.
            if std::mem::replace(&mut part.level, level) < Level::Exclusive && ino.is_dir() {
                inode.content.set_entry(start, entry);
            }
        });
    }
}
