//! One filesystem, which promises no more than POSIX does.
//!
//! A file's bytes are durable once it is synced, and its name once its directory is. Of the rest, a loss of power keeps
//! any sectors, and the changes of names up to some point, as a journal would.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Errno;
use super::descriptors::Fd;
use super::threads::Watched;

const SECTOR_BYTES: usize = 512;
const BLOCK_BYTES: u64 = 4096;
/// A change of names is durable after this, synced or not.
const JOURNAL_DELAY: Duration = Duration::from_secs(30);

pub type DiskId = usize;

/// Bytes, and after them zeros up to `len`.
#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    len: usize,
}

impl Content {
    fn read(&self, offset: usize, out: &mut [u8]) -> usize {
        let len = out.len().min(self.len.saturating_sub(offset));
        let stored = self.bytes.get(offset..self.bytes.len().min(offset + len)).unwrap_or_default();
        out[..stored.len()].copy_from_slice(stored);
        out[stored.len()..len].fill(0);
        len
    }

    fn write(&mut self, offset: usize, data: &[u8]) {
        let end = offset + data.len();
        self.bytes.resize(self.bytes.len().max(end), 0);
        self.bytes[offset..end].copy_from_slice(data);
        self.len = self.len.max(end);
    }

    fn resize(&mut self, len: usize) {
        self.bytes.truncate(len);
        self.len = len;
    }

    fn copy(&mut self, from: &Self, range: Range<usize>) {
        let stored = from.bytes.get(range.start..range.end.min(from.bytes.len())).unwrap_or_default();
        let zeros = range.start + stored.len()..range.end.min(self.bytes.len());
        self.bytes.get_mut(zeros).unwrap_or_default().fill(0);
        if !stored.is_empty() {
            self.write(range.start, stored);
        }
    }
}

#[derive(Default)]
pub struct Inode {
    pub number: u64,
    pub is_dir: bool,
    /// The descriptor that has its `flock`.
    pub lock: Option<Fd>,
    cached: Content,
    durable: Content,
    dirty: Vec<Range<usize>>,
    /// Room that `fallocate` has taken.
    reserved: usize,
}

pub type File = Arc<Watched<Inode>>;

impl Inode {
    pub fn size(&self) -> usize {
        self.cached.len
    }

    fn footprint(&self) -> u64 {
        (self.cached.len.max(self.reserved) as u64).next_multiple_of(BLOCK_BYTES)
    }

    pub fn read(&self, offset: usize, out: &mut [u8]) -> usize {
        self.cached.read(offset, out)
    }

    pub fn write(&mut self, offset: usize, data: &[u8]) {
        self.cached.write(offset, data);
        match self.dirty.last_mut() {
            Some(last) if last.end == offset => last.end += data.len(),
            _ => self.dirty.push(offset..offset + data.len()),
        }
    }

    pub fn resize(&mut self, len: usize) {
        self.dirty.extend(Some(len..self.cached.bytes.len()).filter(|cut| !cut.is_empty()));
        self.cached.resize(len);
        self.reserved = 0;
    }

    pub fn reserve(&mut self, len: usize, keep_size: bool) {
        self.reserved = self.reserved.max(len);
        self.cached.len = self.cached.len.max(if keep_size { 0 } else { len });
    }

    pub fn sync(&mut self) {
        self.dirty.drain(..).for_each(|range| self.durable.copy(&self.cached, range));
        self.durable.resize(self.cached.len);
    }

    pub fn flip_bit(&mut self, offset: usize) {
        for content in [&mut self.cached, &mut self.durable] {
            content.bytes.get_mut(offset).into_iter().for_each(|byte| *byte ^= 1);
        }
    }

    fn lose_power(&mut self, rng: &mut fastrand::Rng) {
        let (share, lengths) = (rng.u8(..=4), [self.durable.len, self.cached.len]);
        let sectors = |range: Range<usize>| range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES);
        for sector in self.dirty.drain(..).flat_map(sectors).filter(|_| rng.u8(..4) < share) {
            self.durable.copy(&self.cached, sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES);
        }
        let between = rng.usize(lengths[0].min(lengths[1])..=lengths[0].max(lengths[1]));
        self.durable.resize([lengths[0], lengths[1], between][rng.usize(..3)]);
        self.cached = self.durable.clone();
    }
}

/// One atomic change of names: when it was made, and what each name had before.
type Undo = (Duration, Vec<(String, Option<File>)>);

#[derive(Default)]
pub struct Disk {
    pub capacity_bytes: u64,
    /// Another program has taken all the room that there is.
    pub is_filled: bool,
    /// Every call fails.
    pub is_failing: bool,
    /// No call returns.
    pub is_hung: bool,
    /// By path. That of the root is empty, and every other starts with `/`.
    names: BTreeMap<String, File>,
    journal: VecDeque<Undo>,
    inodes_made: u64,
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

impl Disk {
    pub fn new(capacity_bytes: u64) -> Self {
        let mut disk = Self { capacity_bytes, ..Self::default() };
        disk.install("", None);
        disk
    }

    fn new_inode(&mut self, is_dir: bool) -> File {
        self.inodes_made += 1;
        Arc::new(Watched::new(Inode { number: self.inodes_made, is_dir, ..Inode::default() }))
    }

    /// Makes a directory, or with `bytes` a file, and those above it. No fault undoes or hinders that.
    pub(super) fn install(&mut self, path: &str, bytes: Option<&[u8]>) {
        if bytes.is_some() || !self.names.contains_key(path) {
            let file = self.new_inode(bytes.is_none());
            file.with(|inode| inode.write(0, bytes.unwrap_or_default()));
            file.with(Inode::sync);
            self.names.insert(path.into(), file);
            self.install(parent(path), None);
        }
    }

    pub fn find(&self, path: &str) -> Result<File, Errno> {
        self.names.get(path).cloned().ok_or(libc::ENOENT)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.names.keys().map(String::as_str)
    }

    pub fn list(&self, dir: &str) -> Vec<(String, File)> {
        let below = self.names.range(format!("{dir}/")..format!("{dir}0"));
        let children = below.map(|(path, file)| (&path[dir.len() + 1..], file)).filter(|(name, _)| !name.contains('/'));
        children.map(|(name, file)| (name.into(), file.clone())).collect()
    }

    pub fn free_bytes(&self) -> u64 {
        let used = self.names.values().map(|file| file.with(|inode| inode.footprint())).sum();
        if self.is_filled { 0 } else { self.capacity_bytes.saturating_sub(used) }
    }

    /// Whether `file` can grow to `len`.
    pub(super) fn make_room(&self, file: &File, len: usize) -> Result<(), Errno> {
        let more = (len as u64).saturating_sub(file.with(|inode| inode.footprint()));
        if more == 0 || more <= self.free_bytes() { Ok(()) } else { Err(libc::ENOSPC) }
    }

    fn set_name(&mut self, path: &str, file: Option<File>) -> Option<File> {
        match file {
            Some(file) => self.names.insert(path.into(), file),
            None => self.names.remove(path),
        }
    }

    fn change_names<const N: usize>(&mut self, changes: [(&str, Option<File>); N], now: Duration) {
        while self.journal.pop_front_if(|(made, _)| *made + JOURNAL_DELAY < now).is_some() {}
        let undo = changes.into_iter().map(|(path, file)| (path.to_owned(), self.set_name(path, file))).collect();
        self.journal.push_back((now, undo));
    }

    pub(super) fn create(&mut self, path: &str, is_dir: bool, now: Duration) -> Result<File, Errno> {
        if self.names.contains_key(path) {
            return Err(libc::EEXIST);
        }
        self.find(parent(path))?;
        if is_dir && self.free_bytes() == 0 {
            return Err(libc::ENOSPC);
        }
        let file = self.new_inode(is_dir);
        self.change_names([(path, Some(file.clone()))], now);
        Ok(file)
    }

    pub(super) fn remove(&mut self, path: &str, now: Duration) -> Result<(), Errno> {
        self.find(path)?;
        if !self.list(path).is_empty() {
            return Err(libc::ENOTEMPTY);
        }
        self.change_names([(path, None)], now);
        Ok(())
    }

    pub(super) fn rename(&mut self, from: &str, to: &str, now: Duration) -> Result<(), Errno> {
        let (file, _) = (self.find(from)?, self.find(parent(to))?);
        assert!(!file.with(|inode| inode.is_dir), "only files are renamed");
        self.change_names([(from, None), (to, Some(file))], now);
        Ok(())
    }

    pub(super) fn sync_dir(&mut self, dir: &str) {
        let last = self.journal.iter().rposition(|(_, undo)| undo.iter().any(|(path, _)| parent(path) == dir));
        self.journal.drain(..last.map_or(0, |last| last + 1));
    }

    /// Leaves an empty filesystem.
    pub fn wipe(&mut self) {
        self.names.retain(|path, _| path.is_empty());
        self.journal.clear();
    }

    pub(super) fn lose_power(&mut self, rng: &mut fastrand::Rng, now: Duration) {
        let old = self.journal.iter().take_while(|(made, _)| *made + JOURNAL_DELAY < now).count();
        let kept = if rng.bool() { old } else { rng.usize(old..=self.journal.len()) };
        for (_, undo) in std::mem::take(&mut self.journal).into_iter().skip(kept).rev() {
            undo.into_iter().rev().for_each(|(path, file)| drop(self.set_name(&path, file)));
        }
        self.names.values().for_each(|file| file.with(|inode| inode.lose_power(rng)));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// What a file of two sectors can hold after a loss of power, by the first byte of each.
    fn outcomes(prepare: impl Fn(&mut Disk, &File)) -> BTreeSet<Option<[u8; 2]>> {
        let outcome = |seed| {
            let mut disk = Disk::new(1 << 20);
            let file = disk.create("/file", false, Duration::ZERO).unwrap();
            file.with(|inode| inode.write(0, &[1; 1024]));
            file.with(Inode::sync);
            prepare(&mut disk, &file);
            disk.lose_power(&mut fastrand::Rng::with_seed(seed), Duration::ZERO);
            let mut bytes = [0; 1024];
            disk.find("/file").ok()?.with(|inode| inode.read(0, &mut bytes));
            Some([bytes[0], bytes[512]])
        };
        (0..100).map(outcome).collect()
    }

    #[test]
    fn a_loss_of_power_keeps_what_was_synced_and_tears_the_rest() {
        assert_eq!(outcomes(|_, _| {}), [None, Some([1, 1])].into());
        assert_eq!(outcomes(|disk, _| disk.sync_dir("")), [Some([1, 1])].into());
        let overwritten = outcomes(|disk, file| {
            disk.sync_dir("");
            file.with(|inode| inode.write(0, &[2; 1024]));
        });
        assert_eq!(overwritten, [[1, 1], [1, 2], [2, 1], [2, 2]].map(Some).into());
    }
}
