//! One pod, and what it has read and written so far.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use drover_model::{Ino, NodeId, PodId, StepState, Timestamp, VolumeId};
use drover_proto::lineage::{FileUse, MAX_PATH_BYTES, MAX_RANGES, add_range};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::files::split;

/// A pod's further files are counted by their directories.
const MAX_FILES: usize = 1 << 14;
const MAX_DIRECTORIES: usize = 2048;
const MAX_WRITTEN_DIRECTORIES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StepId {
    /// Empty in a local cluster.
    pub namespace: String,
    pub name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pod {
    pub id: PodId,
    pub step: StepId,
    /// Its labels, less those that are known to change from run to run.
    pub selector: BTreeMap<String, String>,
    /// Tells it from the step's other pods, in the same way in every run.
    pub rank: Option<String>,
    /// Absent until it is bound.
    pub node: Option<NodeId>,
    pub state: StepState,
    /// What a hint or an annotation says that it reads, if one speaks of it.
    pub declared: Option<Vec<String>>,
}

impl Pod {
    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.state, StepState::Done | StepState::Failed)
    }
}

#[derive(Clone, Debug)]
pub struct Read {
    pub key: (VolumeId, Ino),
    pub path: String,
    pub size: u64,
    pub changed: Timestamp,
    pub ranges: Vec<Range<u64>>,
    /// What it wrote itself is no input.
    is_written: bool,
}

#[derive(Default)]
pub struct Run {
    /// In the order of their first use.
    files: Vec<Read>,
    places: FxHashMap<(VolumeId, Ino), usize>,
    /// How many more files it has opened in each directory.
    pub unnamed: BTreeMap<String, usize>,
    pub written: Vec<String>,
    /// Grows whenever it uses a file for the first time.
    pub version: u64,
}

impl Run {
    pub fn reads(&self) -> impl Iterator<Item = &Read> {
        self.files.iter().filter(|read| !read.is_written && !read.ranges.is_empty())
    }

    pub fn has_read(&self, key: (VolumeId, Ino)) -> bool {
        self.places.get(&key).is_some_and(|&at| !self.files[at].ranges.is_empty())
    }

    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    /// Takes in what another pod has done.
    pub fn absorb(&mut self, other: Self) {
        for read in other.files {
            match self.places.get(&read.key) {
                Some(&at) => read.ranges.into_iter().for_each(|range| add_range(&mut self.files[at].ranges, range)),
                None if self.files.len() < MAX_FILES => {
                    self.places.insert(read.key, self.files.len());
                    self.files.push(read);
                }
                None => {}
            }
        }
        for (dir, count) in other.unnamed.into_iter().take(MAX_DIRECTORIES.saturating_sub(self.unnamed.len())) {
            *self.unnamed.entry(dir).or_default() += count;
        }
        let written: Vec<_> = other.written.into_iter().filter(|dir| !self.written.contains(dir)).collect();
        self.written.extend(written.into_iter().take(MAX_WRITTEN_DIRECTORIES - self.written.len()));
        self.version += other.version;
    }

    /// `has_room` says whether all runs together may remember another file.
    pub fn note(&mut self, claim: &str, used: &FileUse, has_room: bool) {
        if !used.path.starts_with('/') || used.path.len() > MAX_PATH_BYTES {
            return;
        }
        let (path, key) = (format!("{claim}{}", used.path.trim_end_matches('/')), (used.volume, used.ino));
        let dir = if used.files > 0 { &path } else { split(&path).0 };
        if used.written && self.written.len() < MAX_WRITTEN_DIRECTORIES && self.written.iter().all(|it| it != dir) {
            self.written.push(dir.into());
            self.version += 1;
        }
        let is_known = self.places.contains_key(&key);
        if !is_known && (used.files > 0 || self.files.len() >= MAX_FILES || !has_room) {
            let is_read = !used.written && (used.read_bytes > 0 || used.had_pages);
            if is_read && (self.unnamed.len() < MAX_DIRECTORIES || self.unnamed.contains_key(dir)) {
                *self.unnamed.entry(dir.into()).or_default() += used.files.max(1) as usize;
            }
            return;
        }
        let at = *self.places.entry(key).or_insert(self.files.len());
        if !is_known {
            let FileUse { size, changed, .. } = *used;
            self.files.push(Read { key, path, size, changed, ranges: Vec::new(), is_written: false });
            self.version += 1;
        }
        let read = &mut self.files[at];
        read.is_written |= used.written && read.ranges.is_empty();
        // Reads of the kernel's pages are not seen, so a file that shows none is taken to be read whole.
        let unseen = (used.had_pages && used.ranges.is_empty() && read.ranges.is_empty()).then_some(0..used.size);
        let ranges = used.ranges.iter().take(MAX_RANGES).cloned().chain(unseen);
        ranges.filter(|range| !range.is_empty()).for_each(|range| add_range(&mut read.ranges, range));
    }
}

/// Which step wrote each of the latest files.
#[derive(Default)]
pub struct Writers {
    newer: FxHashMap<(VolumeId, Ino), Arc<StepId>>,
    older: FxHashMap<(VolumeId, Ino), Arc<StepId>>,
}

impl Writers {
    const MAX_NEWER: usize = 1 << 17;

    pub fn note(&mut self, file: (VolumeId, Ino), step: &Arc<StepId>) {
        if self.newer.len() >= Self::MAX_NEWER {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(file, step.clone());
    }

    /// The name of that step, if it is one of `namespace`.
    pub fn of(&self, namespace: &str, file: (VolumeId, Ino)) -> Option<&str> {
        let step = self.newer.get(&file).or_else(|| self.older.get(&file))?;
        (step.namespace == namespace).then_some(&step.name)
    }
}
