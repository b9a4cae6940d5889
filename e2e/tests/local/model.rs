//! Random operations through two nodes, each compared with the same one on a plain local directory.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use drover_e2e::{Cluster, files};
use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

/// Set `MODEL_SEED` to run that one alone.
const SEEDS: std::ops::Range<u64> = 0..6;
const STEPS: usize = 500;

#[derive(Debug)]
enum Operation {
    Write { offset: u64, len: usize, seed: u64, sync: bool },
    Replace { len: usize, seed: u64 },
    Append { len: usize, seed: u64 },
    Truncate(u64),
    Punch { offset: u64, len: u64 },
    CopyRange { to: PathBuf, from_offset: u64, to_offset: u64, len: usize },
    Rename(PathBuf, RenameFlags),
    Link(PathBuf),
    Symlink(PathBuf),
    MakeDir,
    RemoveDir,
    Unlink,
    Chmod(u32),
    Chown(u32),
    SetAttribute(u8),
    Look,
}

/// Few names, so that operations collide. The first letters are more often directories.
fn path(random: &mut Rng) -> PathBuf {
    let parents =
        (0..[0, 0, 0, 1, 1, 2][random.usize(..6)]).map(|_| ["a", "b"][random.usize(..2)]).collect::<PathBuf>();
    parents.join(["a", "b", "c", "d", "e"][random.usize(..5)])
}

fn size(random: &mut Rng) -> usize {
    let most = [10, 5000, 70_000, 1_200_000][random.usize(..4)];
    random.usize(1..most)
}

fn operation(random: &mut Rng) -> (PathBuf, Operation) {
    let (mut target, other) = (path(random), path(random));
    let (offset, len, seed) = (size(random) as u64 - 1, size(random), random.u64(..));
    let flags = [RenameFlags::empty(), RenameFlags::empty(), RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
    let operation = match random.u32(..26) {
        0..4 => Operation::Write { offset, len, seed, sync: random.u8(..4) == 0 },
        4..6 => Operation::Replace { len, seed },
        6..8 => Operation::Append { len, seed },
        8 => Operation::Truncate(offset),
        9 => Operation::Punch { offset, len: len as u64 },
        10..12 => Operation::CopyRange { to: other, from_offset: offset / 8, to_offset: size(random) as u64, len },
        12..15 => Operation::Rename(other, flags[random.usize(..4)]),
        15 => Operation::Link(other),
        16 => Operation::Symlink(other),
        17..19 => {
            target.set_file_name(["a", "b"][random.usize(..2)]);
            Operation::MakeDir
        }
        19 => Operation::RemoveDir,
        20..23 => Operation::Unlink,
        23 if random.bool() => Operation::Chmod(random.u32(..0o10000)),
        23 => Operation::Chown(random.u32(..3)),
        24 => Operation::SetAttribute(random.u8(..)),
        _ => Operation::Look,
    };
    (target, operation)
}

fn apply(root: &Path, target: &Path, operation: &Operation) -> io::Result<()> {
    let path = root.join(target);
    let open = |path: &Path| File::options().write(true).create(true).truncate(false).open(path);
    match *operation {
        Operation::Write { offset, len, seed, sync } => {
            let file = open(&path)?;
            file.write_all_at(&files::content(seed, len), offset)?;
            if sync { file.sync_data() } else { Ok(()) }
        }
        Operation::Replace { len, seed } => fs::write(path, files::content(seed, len)),
        Operation::Append { len, seed } => {
            File::options().append(true).open(path)?.write_all(&files::content(seed, len))
        }
        Operation::Truncate(len) => open(&path)?.set_len(len),
        Operation::Punch { offset, len } => Ok(rustix::fs::fallocate(
            open(&path)?,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            offset,
            len,
        )?),
        Operation::CopyRange { ref to, mut from_offset, mut to_offset, mut len } => {
            let (from, to) = (File::open(path)?, open(&root.join(to))?);
            loop {
                match rustix::fs::copy_file_range(&from, Some(&mut from_offset), &to, Some(&mut to_offset), len)? {
                    count if count == 0 || count == len => return Ok(()),
                    count => len -= count,
                }
            }
        }
        Operation::Rename(ref to, flags) => Ok(rustix::fs::renameat_with(CWD, path, CWD, root.join(to), flags)?),
        Operation::Link(ref to) => fs::hard_link(path, root.join(to)),
        Operation::Symlink(ref to) => symlink(to, path),
        Operation::MakeDir => fs::create_dir(path),
        Operation::RemoveDir => fs::remove_dir(path),
        Operation::Unlink => fs::remove_file(path),
        Operation::Chmod(mode) => fs::set_permissions(path, Permissions::from_mode(mode)),
        Operation::Chown(id) => lchown(path, Some(id), Some(id + 1)),
        Operation::SetAttribute(value) if value < 64 => Ok(rustix::fs::removexattr(path, "user.a")?),
        Operation::SetAttribute(value) => Ok(rustix::fs::setxattr(path, "user.a", &[value], XattrFlags::empty())?),
        Operation::Look => Ok(()),
    }
}

/// All that can be seen of one path: a description, and the content.
fn look(path: &Path) -> io::Result<(String, Vec<u8>)> {
    let seen = fs::symlink_metadata(path)?;
    let mut value = [0u8];
    let attribute = rustix::fs::lgetxattr(path, "user.a", &mut value[..]).map(|_| value);
    let facts = format!("mode {:o}, owner {}:{}, attribute {attribute:?}", seen.mode(), seen.uid(), seen.gid());
    Ok(match seen.file_type() {
        kind if kind.is_dir() => (format!("{facts}, names {:?}", files::names(path)), Vec::new()),
        kind if kind.is_symlink() => (format!("{facts}, to {:?}", fs::read_link(path)?), Vec::new()),
        _ => (format!("{facts}, {} links, {} bytes", seen.nlink(), seen.len()), fs::read(path)?),
    })
}

#[test]
fn two_nodes_behave_as_one_local_directory() {
    let cluster = Cluster::start();
    let seeds = std::env::var("MODEL_SEED").map_or(SEEDS, |seed| seed.parse().map(|seed| seed..seed + 1).unwrap());
    for seed in seeds.clone() {
        let local = cluster.scratch().directory(&format!("local/{seed}"));
        let roots = cluster.mounts::<2>().map(|mount| mount.join(seed.to_string()));
        fs::create_dir(&roots[0]).unwrap();
        let (mut random, mut node, mut history, mut succeeded) = (Rng::with_seed(seed), 0, Vec::new(), 0);
        for step in 0..STEPS {
            // Runs on one node build up what it has not yet told the other; some seeds change over at every step.
            node ^= usize::from(random.u64(..=seed % 3 * 4) == 0);
            let (target, operation) = operation(&mut random);
            history.push(format!("{step}: node {}, {target:?}, {operation:?}", node + 1));
            let context = || format!("seed {seed}, after:\n{}", history[step.saturating_sub(15)..].join("\n"));
            let outcome = |root| apply(root, &target, &operation).map_err(|error| error.raw_os_error());
            let expected = outcome(&local);
            assert_eq!(outcome(&roots[node]), expected, "{}", context());
            succeeded += usize::from(expected.is_ok());

            let onlooker = if random.u8(..3) == 0 { 1 - node } else { node };
            let view = |root: &Path| look(&root.join(&target)).unwrap_or_else(|error| (error.to_string(), Vec::new()));
            let (seen, expected) = (view(&roots[onlooker]), view(&local));
            assert_eq!(seen.0, expected.0, "on node {}, {}", onlooker + 1, context());
            assert_eq!(files::first_difference(&seen.1, &expected.1), None, "on node {}, {}", onlooker + 1, context());
        }
        assert!(succeeded > STEPS / 4, "only {succeeded} operations of seed {seed} did anything");
    }
    let local = cluster.scratch().directory("local");
    cluster.nodes().for_each(|node| files::assert_same_tree(&cluster.mount(node), &local));
    cluster.stop();
    cluster.start_again();
    files::assert_same_tree(&cluster.mount(3), &local);
}
