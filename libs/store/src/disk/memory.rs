//! A device in memory that can lose power, fail and fill up, for tests.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, DiskFile};

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// In order, with their offsets.
    unsynced: Vec<(usize, Vec<u8>)>,
}

/// A change of names, which happens whole or not at all.
struct Naming {
    removed: Option<String>,
    added: Option<(String, usize)>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        self.removed.as_ref().and_then(|name| names.remove(name));
        names.extend(self.added.clone());
    }
}

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    dirs: BTreeSet<String>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Naming>,
    capacity_bytes: u64,
    /// How many more changes work. After that every change fails.
    changes_left: Option<u32>,
    syncs: u32,
    reads: Vec<usize>,
    during_sync: Option<Box<dyn FnOnce() + Send>>,
}

fn dir_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(dir, _)| dir)
}

fn overwrite(file: &mut Vec<u8>, offset: usize, data: &[u8]) {
    file.resize(file.len().max(offset + data.len()), 0);
    file[offset..][..data.len()].copy_from_slice(data);
}

impl State {
    fn change(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.changes_left {
            *left = left.checked_sub(1).ok_or(rustix::io::Errno::IO)?;
        }
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        Ok(*self.names.get(name).ok_or(io::ErrorKind::NotFound)?)
    }

    fn rename(&mut self, removed: Option<&str>, added: Option<(&str, usize)>) -> io::Result<()> {
        self.change()?;
        let naming = Naming { removed: removed.map(Into::into), added: added.map(|(name, at)| (name.into(), at)) };
        naming.apply(&mut self.names);
        self.unsynced_names.push(naming);
        Ok(())
    }

    fn available_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.names.values().map(|&at| self.inodes[at].cached.len() as u64).sum())
    }
}

#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

impl MemoryDisk {
    pub fn new(capacity_bytes: u64) -> Self {
        Self(Arc::new(Mutex::new(State { capacity_bytes, ..State::default() })))
    }

    /// Lets `changes` more writes, syncs and changes of names work, and fails the rest.
    pub fn fail_after(&self, changes: Option<u32>) {
        self.0.lock().changes_left = changes;
    }

    /// Runs `action` inside the next sync of a file, which covers none of its writes.
    pub fn during_next_sync(&self, action: impl FnOnce() + Send + 'static) {
        self.0.lock().during_sync = Some(Box::new(action));
    }

    /// How many syncs there were, and the size of each read, since the last call.
    pub fn take_counts(&self) -> (u32, Vec<usize>) {
        let state = &mut *self.0.lock();
        (std::mem::take(&mut state.syncs), std::mem::take(&mut state.reads))
    }

    /// The disk as it may be after losing power. Each sector of each write that was not synced is kept, dropped, or
    /// torn partway with noise for the rest. Changes of names are kept up to some point.
    pub fn after_power_loss(&self, rng: &mut fastrand::Rng) -> Self {
        let state = self.0.lock();
        let mut names = state.durable_names.clone();
        state.unsynced_names[..rng.usize(..=state.unsynced_names.len())].iter().for_each(|n| n.apply(&mut names));
        let survive = |inode: &Inode| {
            let (mut bytes, luck) = (inode.durable.clone(), [0.0, 0.5, 0.97, 1.0][rng.usize(..4)]);
            for (offset, data) in &inode.unsynced {
                let mut at = 0;
                while at < data.len() {
                    let len = (SECTOR_BYTES - (offset + at) % SECTOR_BYTES).min(data.len() - at);
                    let mut part = data[at..][..len].to_vec();
                    let kept = rng.f64() < luck;
                    if !kept {
                        rng.fill(&mut part[rng.clone().usize(..len)..]);
                    }
                    if kept || rng.bool() {
                        overwrite(&mut bytes, offset + at, &part);
                    }
                    at += len;
                }
            }
            bytes.truncate(if rng.bool() { usize::MAX } else { inode.cached.len() });
            Inode { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() }
        };
        Self(Arc::new(Mutex::new(State {
            inodes: state.inodes.iter().map(survive).collect(),
            dirs: state.dirs.clone(),
            durable_names: names.clone(),
            names,
            capacity_bytes: state.capacity_bytes,
            ..State::default()
        })))
    }
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(MemoryFile { disk: self.clone(), inode: self.0.lock().find(name)? }))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.0.lock();
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.rename(None, Some((name, inode)))?;
        Ok(Box::new(MemoryFile { disk: self.clone(), inode }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        let inode = state.find(from)?;
        state.rename(Some(from), Some((to, inode)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.find(name)?;
        state.rename(Some(name), None)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        let state = self.0.lock();
        Ok(state.names.contains_key(name) || state.dirs.contains(name))
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        self.0.lock().dirs.insert(dir.into());
        Ok(())
    }

    fn list(&self, dir: &str) -> io::Result<Vec<(String, u64)>> {
        let state = self.0.lock();
        let inside = state.names.iter().filter(|(name, _)| dir_of(name) == dir);
        let leaf = |name: &str| name[dir.len()..].trim_start_matches('/').to_owned();
        Ok(inside.map(|(name, &at)| (leaf(name), state.inodes[at].cached.len() as u64)).collect())
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.change()?;
        state.syncs += 1;
        let touches = |naming: &Naming| {
            naming.removed.iter().chain(naming.added.iter().map(|(name, _)| name)).any(|name| dir_of(name) == dir)
        };
        let count = state.unsynced_names.iter().rposition(touches).map_or(0, |last| last + 1);
        state.unsynced_names.drain(..count).for_each(|naming| naming.apply(&mut state.durable_names));
        Ok(())
    }

    fn space(&self) -> io::Result<(u64, u64)> {
        let state = self.0.lock();
        Ok((state.capacity_bytes, state.available_bytes()))
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    inode: usize,
}

impl DiskFile for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().inodes[self.inode].cached.len() as u64)
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.reads.push(out.len());
        let bytes = state.inodes[self.inode].cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.change()?;
        if offset + data.len() as u64 > state.inodes[self.inode].cached.len() as u64 + state.available_bytes() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let inode = &mut state.inodes[self.inode];
        overwrite(&mut inode.cached, offset as usize, data);
        inode.unsynced.push((offset as usize, data.to_vec()));
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.change()?;
        state.inodes[self.inode].cached.resize(len as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let (bytes, covered) = (state.inodes[self.inode].cached.clone(), state.inodes[self.inode].unsynced.len());
        if let Some(action) = state.during_sync.take() {
            parking_lot::MutexGuard::unlocked(&mut state, action);
        }
        state.change()?;
        state.syncs += 1;
        let inode = &mut state.inodes[self.inode];
        inode.durable = bytes;
        inode.unsynced.drain(..covered);
        Ok(())
    }
}
