//! Notes which pod reads and writes which files, in bounded memory, so that the operator can learn lineage.

use std::ops::Range;
use std::time::{Duration, Instant};

use drover_fs::Description;
use drover_model::{Ino, PodId, VolumeId};
use drover_proto::lineage::{FileUse, MAX_FILE_USES, MAX_PATH_BYTES, add_range};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::data::runtime::HeartbeatTrigger;

const MAX_HANDLES: usize = 1 << 14;
/// A pod's further files are counted by their directories.
const MAX_NAMED_OPENS: u32 = 1 << 16;
const MAX_PODS: usize = 1024;
const POD_IDLE: Duration = Duration::from_secs(600);
/// Of a heartbeat's entries, this many are left for the bytes that pods read in files that got none.
const SPARE_USES: usize = MAX_PODS;
/// Stands for those files.
const OTHER_FILES: Ino = Ino(0);

/// A pod has opened a file.
pub struct Opening {
    pub pod: PodId,
    pub ino: Ino,
    pub handle: u64,
    pub file: Description,
    /// The kernel may serve its reads from pages that it has.
    pub has_pages: bool,
    pub is_new: bool,
}

#[derive(Default)]
struct State {
    /// For each open file, an entry with nothing done yet, and whether the pod is known to write it.
    handles: FxHashMap<(VolumeId, u64), (FileUse, bool)>,
    /// What reads that are under way have fetched from other nodes.
    fetched: FxHashMap<(VolumeId, Ino), u64>,
    /// How many files each pod has opened, and when it last did.
    pods: FxHashMap<PodId, (u32, Instant)>,
    uses: Uses,
}

#[derive(Default)]
struct Uses {
    list: Vec<FileUse>,
    places: FxHashMap<(PodId, VolumeId, Ino), usize>,
}

impl Uses {
    fn entry(&mut self, blank: &FileUse) -> Option<&mut FileUse> {
        let key = (blank.pod, blank.volume, blank.ino);
        if let Some(&at) = self.places.get(&key) {
            return self.list.get_mut(at);
        }
        match self.list.len() {
            MAX_FILE_USES.. => None,
            len if len + SPARE_USES >= MAX_FILE_USES && blank.ino != OTHER_FILES => {
                self.entry(&FileUse::new(blank.pod, blank.volume, OTHER_FILES))
            }
            len => {
                self.places.insert(key, len);
                self.list.push(blank.clone());
                self.list.last_mut()
            }
        }
    }
}

pub struct FileUses {
    heartbeat: HeartbeatTrigger,
    state: Mutex<State>,
}

impl FileUses {
    pub fn new(heartbeat: &HeartbeatTrigger) -> Self {
        Self { heartbeat: heartbeat.clone(), state: Mutex::default() }
    }

    pub fn opened(&self, volume: VolumeId, Opening { pod, ino, handle, file, has_pages, is_new }: Opening) {
        let state = &mut *self.state.lock();
        if state.pods.len() >= MAX_PODS && !state.pods.contains_key(&pod) {
            return;
        }
        let (opens, last) = state.pods.entry(pod).or_insert((0, Instant::now()));
        (*opens, *last) = (opens.saturating_add(1), Instant::now());
        let mut path = file.path.filter(|path| path.len() <= MAX_PATH_BYTES).unwrap_or_default();
        let is_named = *opens <= MAX_NAMED_OPENS;
        let blank = if is_named {
            FileUse { path, size: file.size, changed: file.changed, ..FileUse::new(pod, volume, ino) }
        } else {
            path.truncate(path.rfind('/').map_or(0, |at| at.max(1)));
            let stand_in = Ino(u64::from(drover_store::piece::sum(path.as_bytes())) | 1 << 63);
            FileUse { path, files: 1, ..FileUse::new(pod, volume, stand_in) }
        };
        // A pod's first file tells the operator that it has begun.
        if *opens == 1 || state.uses.list.len() == MAX_FILE_USES / 4 {
            self.heartbeat.fire();
        }
        if let Some(entry) = state.uses.entry(&blank) {
            (entry.had_pages, entry.written) = (entry.had_pages || has_pages, entry.written || is_new);
            entry.files += blank.files;
        }
        if state.handles.len() < MAX_HANDLES {
            state.handles.insert((volume, handle), (blank, is_new));
        }
    }

    /// Some of a read of `ino` that is under way came from other nodes.
    pub(in crate::data) fn fetched(&self, volume: VolumeId, ino: Ino, bytes: u32) {
        let mut state = self.state.lock();
        if !state.handles.is_empty() && state.fetched.len() < MAX_HANDLES {
            *state.fetched.entry((volume, ino)).or_default() += u64::from(bytes);
        }
    }

    pub fn read(&self, volume: VolumeId, ino: Ino, handle: u64, bytes: Range<u64>) {
        let state = &mut *self.state.lock();
        let fetched = state.fetched.remove(&(volume, ino)).unwrap_or(0);
        let Some((blank, _)) = state.handles.get(&(volume, handle)).filter(|_| !bytes.is_empty()) else { return };
        if let Some(entry) = state.uses.entry(blank) {
            entry.read_bytes += bytes.end - bytes.start;
            entry.remote_bytes += fetched;
            add_range(&mut entry.ranges, bytes);
        }
    }

    pub fn wrote(&self, volume: VolumeId, handle: u64) {
        let state = &mut *self.state.lock();
        if let Some((blank, is_known @ false)) = state.handles.get_mut(&(volume, handle)) {
            *is_known = state.uses.entry(blank).map(|entry| entry.written = true).is_some();
        }
    }

    pub fn closed(&self, volume: VolumeId, handle: u64) {
        self.state.lock().handles.remove(&(volume, handle));
    }

    /// The volume is no longer mounted, so no `closed` will come.
    pub fn unmounted(&self, volume: VolumeId) {
        let mut state = self.state.lock();
        state.handles.retain(|(other, _), _| *other != volume);
        state.fetched.retain(|(other, _), _| *other != volume);
    }

    pub(super) fn take(&self) -> Vec<FileUse> {
        let mut state = self.state.lock();
        state.pods.retain(|_, (_, last)| last.elapsed() < POD_IDLE);
        std::mem::take(&mut state.uses).list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VOLUME: VolumeId = VolumeId(1);

    fn open(uses: &FileUses, number: u64) {
        let file = Description { path: Some(format!("/data/{number}")), ..Description::default() };
        uses.opened(
            VOLUME,
            Opening { pod: PodId(9), ino: Ino(number), handle: number, file, has_pages: false, is_new: false },
        );
    }

    #[test]
    fn a_storm_of_files_keeps_its_bytes_within_the_bound_and_ends_up_counted_by_directory() {
        let uses = FileUses::new(&HeartbeatTrigger::default());
        let storm = |files: Range<u64>| {
            for number in files {
                open(&uses, number);
                uses.fetched(VOLUME, Ino(number), 1);
                uses.read(VOLUME, Ino(number), number, 0..3);
                uses.closed(VOLUME, number);
            }
            uses.take()
        };
        let report = storm(1..u64::from(MAX_NAMED_OPENS) + 1);
        assert!(report.len() <= MAX_FILE_USES && report[0].path == "/data/1");
        let bytes = report.iter().fold((0, 0), |sum, it| (sum.0 + it.read_bytes, sum.1 + it.remote_bytes));
        assert_eq!(bytes, (3 << 16, 1 << 16));
        let [directory] = &storm(100_000..100_500)[..] else { panic!("files are still named") };
        assert!(directory.path == "/data" && directory.files >= 500 && directory.read_bytes == 1500);
    }
}
