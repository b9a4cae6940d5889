//! Finds the files that a path or a pattern stands for, within one namespace.

use std::ops::Range;

use drover_model::{Ino, Kind, Span, Timestamp, VolumeId, pattern};

/// Of the directories that match a wildcard, only so many of the newest are looked into.
const MAX_BRANCHES: usize = 16;
/// The most entries that are looked at under one path.
pub const MAX_WALKED: usize = 1 << 18;

pub type Spans = Vec<(VolumeId, Span)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub volume: VolumeId,
    pub ino: Ino,
    pub size: u64,
    pub changed: Timestamp,
}

impl Entry {
    pub(crate) fn is_file(&self) -> bool {
        self.ino.kind() == Kind::File
    }

    pub(crate) fn key(&self) -> (VolumeId, Ino) {
        (self.volume, self.ino)
    }
}

/// The volumes as they are now. Names that are no text are left out.
pub trait Files {
    /// The root of each volume that is claimed in a namespace, by the claim's name.
    fn claims(&self, namespace: &str) -> Vec<(String, Entry)>;

    /// The name of a volume's claim, if that is in `namespace`.
    fn claim_of(&self, namespace: &str, volume: VolumeId) -> Option<String>;

    fn claim(&self, namespace: &str, name: &str) -> Option<Entry>;

    fn child(&self, dir: Entry, name: &str) -> Option<Entry>;

    /// At most `limit` of them, in any order.
    fn children(&self, dir: Entry, limit: usize) -> Vec<(String, Entry)>;

    /// Where these bytes of a file are, in order.
    fn spans(&self, file: Entry, bytes: Range<u64>) -> Vec<Span>;
}

/// What matches a pattern, the newest first. At most `most` files do, and a few directories.
pub fn find(files: &dyn Files, namespace: &str, path: &str, most: usize) -> Vec<Entry> {
    let mut found: Vec<Option<Entry>> = vec![None];
    for name in path.split('/').filter(|name| !name.is_empty()) {
        let matches = |dir: Option<Entry>| match (dir, pattern::is_literal(name)) {
            (None, true) => files.claim(namespace, name).into_iter().collect(),
            (Some(dir), true) => files.child(dir, name).into_iter().collect(),
            (dir, false) => {
                let all = dir.map_or_else(|| files.claims(namespace), |dir| files.children(dir, MAX_WALKED));
                all.into_iter().filter(|(other, _)| pattern::matches(name, other)).map(|it| it.1).collect::<Vec<_>>()
            }
        };
        let dirs = found.into_iter().filter(|dir| dir.is_none_or(|dir| dir.ino.is_dir())).take(MAX_BRANCHES.max(most));
        found = dirs.flat_map(matches).map(Some).collect();
        found.sort_by_key(|entry| std::cmp::Reverse(entry.map(|entry| (entry.changed, entry.ino))));
    }
    found.into_iter().flatten().take(MAX_BRANCHES.max(most)).collect()
}

/// The files among the first `most` entries of a directory, by name.
pub fn files_in(files: &dyn Files, dir: Entry, most: usize) -> Vec<(String, Entry)> {
    let mut found = files.children(dir, most.min(MAX_WALKED));
    found.retain(|(_, entry)| entry.is_file());
    found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    found
}

/// The files at or under `top`, by name.
pub fn files_under(files: &dyn Files, top: Entry) -> Vec<Entry> {
    let (mut found, mut waiting, mut left) = (Vec::new(), vec![top], MAX_WALKED);
    while let Some(entry) = waiting.pop() {
        found.extend(entry.is_file().then_some(entry));
        let mut children = if entry.ino.is_dir() { files.children(entry, left) } else { Vec::new() };
        children.sort_unstable_by(|a, b| b.0.cmp(&a.0));
        left -= children.len();
        waiting.extend(children.into_iter().map(|(_, child)| child));
    }
    found
}

/// A path's directory and its last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or((path, ""))
}

pub fn is_under(path: &str, top: &str) -> bool {
    path.strip_prefix(top.trim_end_matches('/')).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
