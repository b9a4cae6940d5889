//! A list that can say what has changed in it since an earlier version, a page at a time.

use std::collections::{BTreeMap, VecDeque};

const MAX_REMOVALS: usize = 1024;

struct Entry<V> {
    version: u64,
    bytes: usize,
    value: V,
}

/// Every change has a version of its own, so a page can end after any.
pub struct Versioned<K, V> {
    pub version: u64,
    entries: BTreeMap<K, Entry<V>>,
    by_version: BTreeMap<u64, K>,
    removals: VecDeque<(u64, K)>,
    /// The latest removal that is no longer remembered.
    forgotten: u64,
}

pub struct Page<K, V> {
    /// In the order of their keys.
    pub changed: Vec<V>,
    pub removed: Vec<K>,
    /// The version that it leads to.
    pub version: u64,
}

impl<K, V> Default for Versioned<K, V> {
    fn default() -> Self {
        let (entries, by_version, removals) = Default::default();
        Self { version: 0, entries, by_version, removals, forgotten: 0 }
    }
}

impl<K: Ord + Clone, V: PartialEq + Clone> Versioned<K, V> {
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, entry)| (key, &entry.value))
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|entry| &entry.value)
    }

    /// Removes the entry if there is no `value`. `size` says how much of a page a value takes.
    pub fn put(&mut self, key: K, value: Option<V>, size: impl Fn(&V) -> usize) {
        if self.get(&key) == value.as_ref() {
            return;
        }
        self.version += 1;
        self.entries.remove(&key).and_then(|old| self.by_version.remove(&old.version));
        if let Some(value) = value {
            self.by_version.insert(self.version, key.clone());
            self.entries.insert(key, Entry { version: self.version, bytes: size(&value), value });
            return;
        }
        self.removals.push_back((self.version, key));
        if self.removals.len() > MAX_REMOVALS {
            self.forgotten = self.removals.pop_front().map_or(0, |(version, _)| version);
        }
    }

    pub fn remembers(&self, version: u64) -> bool {
        version >= self.forgotten
    }

    /// The changes after the version `since` that fit in `room`, and at least one.
    pub fn page(&self, since: u64, room: usize) -> Page<K, V> {
        let (mut changed, mut bytes, mut version) = (BTreeMap::new(), 0, self.version);
        for key in self.by_version.range(since + 1..).map(|(_, key)| key) {
            let entry = &self.entries[key];
            bytes += entry.bytes;
            if bytes > room && !changed.is_empty() {
                version = entry.version - 1;
                break;
            }
            changed.insert(key, &entry.value);
        }
        let removed = self.removals.iter().rev().take_while(|(at, _)| *at > since).filter(|(at, _)| *at <= version);
        let removed = removed.map(|(_, key)| key.clone()).collect();
        Page { changed: changed.into_values().cloned().collect(), removed, version }
    }
}
