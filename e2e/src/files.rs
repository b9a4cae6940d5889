//! Making files whose content can be checked later, and comparing trees.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::{CommandExt, MIB};

const PAGE: usize = 4096;

/// The first `len` bytes of an endless stream that `seed` names.
pub fn content(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fill(seed, 0, &mut bytes);
    bytes
}

/// Fills `buffer` with that stream's bytes from `offset`, a multiple of 4096. No two pages are alike.
pub fn fill(seed: u64, offset: u64, buffer: &mut [u8]) {
    // Copying from a pool keeps gigabytes cheap in a build without optimisation.
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pool = vec![0; 64 * PAGE];
        fastrand::Rng::with_seed(1).fill(&mut pool);
        pool
    });
    assert!(offset.is_multiple_of(PAGE as u64));
    for (page, number) in buffer.chunks_mut(PAGE).zip(offset / PAGE as u64..) {
        let stamp = fastrand::Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ number).u64(..);
        let (start, stamped) = (stamp as usize % (POOL.len() - PAGE), page.len().min(8));
        page.copy_from_slice(&POOL[start..start + page.len()]);
        page[..stamped].copy_from_slice(&stamp.to_le_bytes()[..stamped]);
    }
}

/// Writes [`content`] as a new file, in calls of 1 MiB, and returns it open and not synced.
pub fn try_write(path: &Path, seed: u64, len: u64) -> io::Result<File> {
    let (mut file, mut buffer) = (File::create(path)?, vec![0; len.min(MIB) as usize]);
    for offset in (0..len).step_by(MIB as usize) {
        let piece = &mut buffer[..(len - offset).min(MIB) as usize];
        fill(seed, offset, piece);
        file.write_all(piece)?;
    }
    Ok(file)
}

/// Writes [`content`] as a new file, and syncs it.
#[track_caller]
pub fn write_synced(path: &Path, seed: u64, len: u64) {
    let written = try_write(path, seed, len).and_then(|file| file.sync_all());
    written.unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
}

/// Reads a file that must hold [`content`]. Wrong bytes panic; a failed call is returned.
#[track_caller]
pub fn try_check(path: &Path, seed: u64, len: u64) -> io::Result<()> {
    let mut file = File::open(path)?;
    assert_eq!(file.metadata()?.len(), len, "the size of {}", path.display());
    let (mut expected, mut seen) = (vec![0; len.min(MIB) as usize], vec![0; len.min(MIB) as usize]);
    for offset in (0..len).step_by(MIB as usize) {
        let count = (len - offset).min(MIB) as usize;
        fill(seed, offset, &mut expected[..count]);
        file.read_exact(&mut seen[..count])?;
        if let Some(at) = first_difference(&seen[..count], &expected[..count]) {
            panic!("{} has wrong bytes from offset {}", path.display(), offset + at as u64);
        }
    }
    Ok(())
}

#[track_caller]
pub fn check(path: &Path, seed: u64, len: u64) {
    try_check(path, seed, len).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
}

pub fn first_difference(a: &[u8], b: &[u8]) -> Option<usize> {
    (a != b).then(|| a.iter().zip(b).take_while(|(a, b)| a == b).count())
}

/// Everything below `root`, parents first. What vanishes meanwhile is left out.
pub fn walk(root: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    fn present<T>(result: io::Result<T>) -> Option<T> {
        result.inspect_err(|error| assert_eq!(error.kind(), io::ErrorKind::NotFound, "{error}")).ok()
    }
    let mut found = Vec::new();
    for entry in present(fs::read_dir(root)).into_iter().flatten().filter_map(present) {
        let Some(metadata) = present(entry.metadata()) else { continue };
        let below = if metadata.is_dir() { walk(&entry.path()) } else { Vec::new() };
        found.push((entry.path(), metadata));
        found.extend(below);
    }
    found
}

/// The space that the files below `root` take on their disk.
pub fn disk_use(root: &Path) -> u64 {
    walk(root).iter().filter(|(_, metadata)| metadata.is_file()).map(|(_, metadata)| metadata.blocks() * 512).sum()
}

/// One line for each thing below `root`: its type, mode, owner, links and content.
pub fn describe(root: &Path) -> BTreeMap<PathBuf, String> {
    let line = |(path, metadata): (PathBuf, fs::Metadata)| {
        let mut line = format!("mode {:o}, owner {}:{}", metadata.mode(), metadata.uid(), metadata.gid());
        let mut digest = DefaultHasher::new();
        if metadata.is_file() {
            digest.write(&fs::read(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display())));
        } else if metadata.is_symlink() {
            digest.write(fs::read_link(&path).unwrap().as_os_str().as_bytes());
        }
        if !metadata.is_dir() {
            line += &format!(", {} links, {} bytes, digest {:x}", metadata.nlink(), metadata.len(), digest.finish());
        }
        (path.strip_prefix(root).unwrap().to_owned(), line)
    };
    walk(root).into_iter().map(line).collect()
}

#[track_caller]
pub fn assert_same_tree(seen: &Path, expected: &Path) {
    let (seen_lines, expected_lines) = (describe(seen), describe(expected));
    for name in seen_lines.keys().chain(expected_lines.keys()) {
        assert_eq!(seen_lines.get(name), expected_lines.get(name), "{name:?} in {seen:?} (left) and {expected:?}");
    }
}

/// The mount points below `root`, found without touching them.
pub fn mounts_below(root: &Path) -> Vec<PathBuf> {
    let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    points.map(|point| PathBuf::from(point.replace("\\040", " "))).filter(|point| point.starts_with(root)).collect()
}

/// Opens a file for reading and writing, making it if need be.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    let opened = File::options().read(true).write(true).create(true).truncate(false).open(&path);
    opened.unwrap_or_else(|error| panic!("cannot open {}: {error}", path.as_ref().display()))
}

/// All that an open file holds, whatever its position.
#[track_caller]
/// Drops a file's pages from the kernel, so that the next read asks its filesystem.
pub fn forget_pages(path: &Path) {
    rustix::fs::fadvise(File::open(path).unwrap(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

pub fn read_all(mut file: &File) -> Vec<u8> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
    bytes
}

/// The names in a directory, sorted.
#[track_caller]
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let name = |entry: io::Result<fs::DirEntry>| entry.unwrap().file_name().to_string_lossy().into_owned();
    let mut names: Vec<String> = fs::read_dir(dir).unwrap().map(name).collect();
    names.sort();
    names
}

/// Fills `dir` with about two thousand files that Debian's `git` and `build-essential` bring, of all sizes.
pub fn copy_real_tree(dir: &Path) {
    fs::create_dir_all(dir).unwrap();
    let sources = ["/usr/share/perl", "/usr/include/linux", "/usr/share/git-core"];
    Command::new("cp").arg("-a").args(sources).arg(dir).succeeds();
}
