//! A file that is overwritten at random, as a database's is, and pools that are too small to hide that.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::files;

const PAGE_BYTES: u64 = 8192;
const PAGES_PER_SYNC: u64 = 128;

/// The manifest of a default pool whose nodes have this much room each.
pub fn pool_of(capacity_bytes: u64) -> String {
    let head = "apiVersion: storage.drover.dev/v1alpha1\nkind: StoragePool\nmetadata: {name: default}";
    format!("{head}\nspec: {{devices: [{{path: disks/data, capacity: '{capacity_bytes}'}}]}}\n")
}

pub struct Table {
    file: File,
    /// Of each page's content.
    seeds: Vec<u64>,
    random: fastrand::Rng,
}

impl Table {
    pub fn create(path: &Path, seed: u64, len: u64) -> Self {
        let seeds = vec![seed; (len / PAGE_BYTES) as usize];
        files::write_synced(path, seed, len - len % PAGE_BYTES);
        Self { file: files::open(path), seeds, random: fastrand::Rng::with_seed(seed) }
    }

    /// Overwrites pages of 8 KiB until that makes `bytes`, and syncs after each 1 MiB.
    pub fn overwrite(&mut self, bytes: u64) -> io::Result<()> {
        let mut page = [0; PAGE_BYTES as usize];
        for count in 1..=bytes / PAGE_BYTES {
            let (index, seed) = (self.random.usize(..self.seeds.len()), self.random.u64(..));
            files::fill(seed, index as u64 * PAGE_BYTES, &mut page);
            self.file.write_all_at(&page, index as u64 * PAGE_BYTES)?;
            self.seeds[index] = seed;
            if count % PAGES_PER_SYNC == 0 {
                self.file.sync_data()?;
            }
        }
        self.file.sync_data()
    }

    /// What it holds now.
    pub fn content(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.seeds.len() * PAGE_BYTES as usize];
        for ((page, &seed), index) in bytes.chunks_mut(PAGE_BYTES as usize).zip(&self.seeds).zip(0..) {
            files::fill(seed, index * PAGE_BYTES, page);
        }
        bytes
    }

    /// Checks that the file at `path`, which may be on another mount, holds the same.
    #[track_caller]
    pub fn check(&self, path: &Path) {
        assert_eq!(files::first_difference(&std::fs::read(path).unwrap(), &self.content()), None);
    }
}
