//! The files that are open on a mount, kept in a file too so that a new process knows them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use drover_model::Ino;
use drover_proto::session::{Level, OpenFiles};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::record;
use crate::FsError;

const FILE: &str = "handles";
/// Divides a page, so a process that is killed never leaves half a slot.
const SLOT_BYTES: usize = 64;
const FIRST_SLOTS: usize = 4096;
const MAX_SLOTS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    /// The id of the request that opened it, so a request that comes twice opens it once.
    pub id: u64,
    pub mount: u64,
    pub ino: Ino,
    pub writable: bool,
    /// A lock that was taken through it may still be held.
    pub locking: bool,
    /// Its session ended with its lock or its file's changes. Every call on it fails.
    pub broken: bool,
    /// The kernel opened it to run it. This field and the next are absent in the slots of earlier releases, which pass
    /// over them.
    pub running: bool,
    pub readable: Option<bool>,
}

impl Saved {
    /// One that allows nothing.
    pub fn new(id: u64, mount: u64, ino: Ino) -> Self {
        Self { id, mount, ino, writable: false, locking: false, broken: false, running: false, readable: Some(false) }
    }

    fn decode(slot: &[u8]) -> Option<Self> {
        record::decode(slot).map(|(saved, _)| saved).or_else(|| {
            let ((id, mount, ino, writable, locking, broken), _) = record::decode(slot)?;
            Some(Self { id, mount, ino, writable, locking, broken, running: false, readable: None })
        })
    }

    /// Whether programs can write through a mapping of it.
    pub fn may_map(&self) -> bool {
        self.writable && self.readable != Some(false)
    }

    /// The lease that is kept for it, whatever other nodes ask for.
    pub fn level(&self) -> Level {
        if self.running { Level::Running } else { Level::Held }
    }
}

/// How a handle is being read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The cached content that the kernel's pages were brought in line with at `open`.
    pub content_id: u64,
    pub end: u64,
    pub run_bytes: u64,
    pub prefetched: u64,
}

/// How far apart the writes through a handle begin.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stride {
    pub last: u64,
    pub step: u64,
    /// How often that step has come again.
    pub repeats: u64,
}

struct Handle {
    slot: usize,
    saved: Saved,
    reading: Reading,
    stride: Stride,
}

pub struct Handles {
    file: File,
    open: FxHashMap<u64, Handle>,
    /// Without directories, which need no lease for being open.
    by_ino: FxHashMap<Ino, FxHashSet<u64>>,
    opened: u64,
    /// Handles whose locks were lost. While there is one, the mount changes nothing.
    lost_locks: FxHashSet<u64>,
    free_slots: Vec<usize>,
}

/// The handles of regular files on `mount`. It changes nothing, so a process may read another's.
pub fn open_files(dir: &Path, mount: Option<u64>) -> io::Result<Vec<Saved>> {
    let bytes = record::read(&dir.join(FILE), MAX_SLOTS * SLOT_BYTES)?;
    let all = bytes.chunks(SLOT_BYTES).filter_map(Saved::decode);
    Ok(all.filter(|saved| Some(saved.mount) == mount && !saved.ino.is_dir()).collect())
}

impl Handles {
    /// Finds the handles that are open on `mount`.
    pub fn open(dir: &Path, mount: u64) -> io::Result<Self> {
        let (file, bytes) = record::open(&dir.join(FILE), MAX_SLOTS * SLOT_BYTES)?;
        record::allocate(&file, FIRST_SLOTS * SLOT_BYTES)?;
        let mut handles = Self {
            file,
            open: FxHashMap::default(),
            by_ino: FxHashMap::default(),
            opened: 0,
            lost_locks: FxHashSet::default(),
            free_slots: Vec::new(),
        };
        for (slot, bytes) in bytes.chunks(SLOT_BYTES).enumerate().rev() {
            match Saved::decode(bytes) {
                Some(saved) if saved.mount == mount => handles.index(slot, saved),
                _ => handles.free_slots.push(slot),
            }
        }
        Ok(handles)
    }

    fn index(&mut self, slot: usize, saved: Saved) {
        let (reading, stride) = Default::default();
        self.open.entry(saved.id).or_insert(Handle { slot, saved, reading, stride }).saved = saved;
        if !saved.ino.is_dir() {
            self.by_ino.entry(saved.ino).or_default().insert(saved.id);
        }
        if saved.broken && saved.locking {
            self.lost_locks.insert(saved.id);
        }
    }

    fn write(&mut self, slot: usize, saved: Saved) -> io::Result<()> {
        self.file.write_all_at(&record::encode(&saved)?, (slot * SLOT_BYTES) as u64)?;
        self.index(slot, saved);
        Ok(())
    }

    pub fn insert(&mut self, saved: Saved) -> Result<(), FsError> {
        self.remove(saved.id)?;
        let slot = self.free_slots.last().copied().unwrap_or(self.open.len());
        if slot >= MAX_SLOTS {
            return Err(FsError::TooManyHandles);
        }
        self.write(slot, saved)?;
        self.free_slots.pop();
        self.opened += 1;
        Ok(())
    }

    pub fn remove(&mut self, id: u64) -> io::Result<()> {
        let Some(Handle { slot, saved, .. }) = self.open.remove(&id) else { return Ok(()) };
        self.lost_locks.remove(&id);
        self.free_slots.push(slot);
        if self.by_ino.get_mut(&saved.ino).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.by_ino.remove(&saved.ino);
        }
        self.file.write_all_at(&[0; 8], (slot * SLOT_BYTES) as u64)
    }

    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut Saved)) -> io::Result<()> {
        let Some(handle) = self.open.get(&id) else { return Ok(()) };
        let mut saved = handle.saved;
        change(&mut saved);
        if saved == handle.saved { Ok(()) } else { self.write(handle.slot, saved) }
    }

    pub fn reading(&mut self, id: u64) -> Option<&mut Reading> {
        self.open.get_mut(&id).map(|handle| &mut handle.reading)
    }

    pub fn stride(&mut self, id: u64) -> Option<&mut Stride> {
        self.open.get_mut(&id).map(|handle| &mut handle.stride)
    }

    pub fn check(&self, id: u64) -> Result<(), FsError> {
        if self.open.get(&id).is_some_and(|handle| handle.saved.broken) { Err(FsError::CutOff) } else { Ok(()) }
    }

    pub fn on(&self, ino: Ino) -> impl Iterator<Item = Saved> + '_ {
        self.by_ino.get(&ino).into_iter().flatten().filter_map(|id| self.open.get(id)).map(|handle| handle.saved)
    }

    pub fn ino_of(&self, handle: u64) -> Option<Ino> {
        self.open.get(&handle).map(|open| open.saved.ino)
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.by_ino.contains_key(&ino)
    }

    pub fn inodes(&self) -> impl Iterator<Item = Ino> + '_ {
        self.by_ino.keys().copied()
    }

    /// Those of regular files.
    pub fn files(&self) -> impl Iterator<Item = Saved> + '_ {
        self.inodes().flat_map(|ino| self.on(ino))
    }

    /// The lease that is kept on `ino`, whatever other nodes ask for.
    pub fn level(&self, ino: Ino) -> Level {
        self.on(ino).map(|saved| saved.level()).max().unwrap_or_default()
    }

    pub fn may_map(&self, ino: Ino) -> bool {
        self.on(ino).any(|saved| saved.may_map())
    }

    pub fn count(&self) -> OpenFiles {
        OpenFiles { count: self.open.len() as u64, opened: self.opened }
    }

    pub fn has_lost_locks(&self) -> bool {
        !self.lost_locks.is_empty()
    }

    /// Breaks the handles that must not carry on after their session ended with changes to `lost` unsent. A lock may
    /// guard any file, so if one was held, that is every handle that can write, as it is with `all_writers`.
    pub fn cut_off(&mut self, lost: &FxHashSet<Ino>, all_writers: bool) -> io::Result<()> {
        let all: Vec<Saved> = self.open.values().map(|handle| handle.saved).collect();
        let had_locks = all.iter().any(|saved| saved.locking && !saved.broken);
        for saved in all {
            if saved.locking || lost.contains(&saved.ino) || ((had_locks || all_writers) && saved.writable) {
                self.update(saved.id, |saved| saved.broken = true)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn saved(id: u64, ino: u64, writable: bool) -> Saved {
        Saved { writable, ..Saved::new(id, u64::MAX, Ino(ino)) }
    }

    #[test]
    fn a_new_process_finds_the_open_files_of_the_same_mount_only() {
        let dir = tempfile::tempdir().unwrap();
        let mut handles = Handles::open(dir.path(), u64::MAX).unwrap();
        for saved in [saved(1, 8, true), saved(2, 16, true), saved(2, 16, true), saved(u64::MAX, u64::MAX, true)] {
            handles.insert(saved).unwrap();
        }
        handles.remove(1).unwrap();

        let mut handles = Handles::open(dir.path(), u64::MAX).unwrap();
        handles.insert(saved(4, 32, false)).unwrap();
        let mut inodes: Vec<Ino> = Handles::open(dir.path(), u64::MAX).unwrap().inodes().collect();
        inodes.sort();
        assert_eq!(inodes, [16, 32, u64::MAX].map(Ino));
        assert_eq!(Handles::open(dir.path(), 5).unwrap().inodes().count(), 0);
    }

    #[test]
    fn a_slot_without_the_last_fields_is_read() {
        let short = record::encode(&(1u64, u64::MAX, Ino(8), true, false, false)).unwrap();
        assert_eq!(Saved::decode(&short), Some(Saved { readable: None, ..saved(1, 8, true) }));
    }

    #[test]
    fn losing_a_lock_breaks_every_writer_until_its_holder_closes() {
        let dir = tempfile::tempdir().unwrap();
        let mut handles = Handles::open(dir.path(), u64::MAX).unwrap();
        for saved in [saved(1, 8, false), saved(2, 16, true), saved(3, 24, false), saved(4, 32, false)] {
            handles.insert(saved).unwrap();
        }
        let broken = |handles: &Handles| (1..=4).filter(|&id| handles.check(id).is_err()).collect::<Vec<_>>();
        handles.cut_off(&[Ino(32)].into_iter().collect(), false).unwrap();
        assert_eq!((broken(&handles), handles.has_lost_locks()), (vec![4], false));

        handles.update(1, |saved| saved.locking = true).unwrap();
        handles.cut_off(&FxHashSet::default(), false).unwrap();
        let mut handles = Handles::open(dir.path(), u64::MAX).unwrap();
        assert_eq!((broken(&handles), handles.has_lost_locks()), (vec![1, 2, 4], true));
        handles.remove(1).unwrap();
        assert!(!handles.has_lost_locks());
    }
}
