//! A list that can say what has changed in it since an earlier version.

use std::collections::{BTreeMap, VecDeque};

const MAX_REMOVALS: usize = 1024;

pub struct Versioned<K, V> {
    /// Each with the version in which it last changed.
    entries: BTreeMap<K, (u64, V)>,
    removals: VecDeque<(u64, K)>,
    /// The latest version with a removal that is no longer remembered.
    forgotten: u64,
}

impl<K, V> Default for Versioned<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), removals: VecDeque::new(), forgotten: 0 }
    }
}

impl<K: Ord + Clone, V: PartialEq + Clone> Versioned<K, V> {
    /// Makes `items` the list as of `version`, and says whether it differs from the last one.
    pub fn set(&mut self, version: u64, items: impl Iterator<Item = (K, V)>) -> bool {
        let (mut before, mut changed) = (std::mem::take(&mut self.entries), false);
        let stamp = |(key, value)| {
            let same = before.remove(&key).filter(|(_, old)| *old == value);
            changed |= same.is_none();
            (key, same.unwrap_or((version, value)))
        };
        self.entries = items.map(stamp).collect();
        changed |= !before.is_empty();
        self.removals.extend(before.into_keys().map(|key| (version, key)));
        let excess = self.removals.len().saturating_sub(MAX_REMOVALS);
        self.forgotten = self.removals.drain(..excess).next_back().map_or(self.forgotten, |(version, _)| version);
        changed
    }

    pub fn remembers(&self, version: u64) -> bool {
        version >= self.forgotten
    }

    /// What has changed and what was removed after the version `since`. With none, the whole list.
    pub fn changes(&self, since: Option<u64>) -> (Vec<V>, Vec<K>) {
        let changed = self.entries.values().filter(|(version, _)| Some(*version) > since);
        let removed = self.removals.iter().rev().take_while(|(version, _)| since.is_some_and(|since| *version > since));
        (changed.map(|(_, value)| value.clone()).collect(), removed.map(|(_, key)| key.clone()).collect())
    }
}
