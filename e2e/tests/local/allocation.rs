//! Space that `fallocate` sets aside.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use drover_e2e::sys::{Mapping, apart};
use drover_e2e::{Cluster, CommandExt, GIB, MIB, files};
use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use crate::space::{fill_up, wait_used};

const NONE: FallocateFlags = FallocateFlags::empty();

/// The size, and the bytes that are allocated.
fn measure(path: impl AsRef<Path>) -> (u64, u64) {
    fs::metadata(path).map(|seen| (seen.len(), seen.blocks() * 512)).unwrap()
}

#[test]
fn what_was_granted_can_be_written_in_any_way_from_any_node_on_a_full_volume() {
    let cluster = Cluster::start();
    cluster.create_volume("small", "48Mi", "default");
    let path = |node, name| cluster.volume(node, "small").join(name);
    fallocate(files::open(path(1, "table")), NONE, 0, 16 * MIB).unwrap();
    fallocate(files::open(path(1, "log")), FallocateFlags::KEEP_SIZE, 0, 8 * MIB).unwrap();
    files::open(path(1, "sparse")).set_len(MIB).unwrap();
    assert_eq!(fallocate(files::open(path(2, "filler")), NONE, 0, 24 * MIB), Err(Errno::NOSPC));
    assert_eq!(measure(path(3, "filler")), (0, 0));
    assert!(fill_up(&path(2, "filler"), 9) < 24 * MIB);
    cluster.stop();
    cluster.start_again();

    let (mut sparse, mut offset) = (0, 0);
    let copy = [path(3, "sparse"), path(3, "table")].map(files::open);
    while offset < MIB {
        copy_file_range(&copy[0], Some(&mut sparse), &copy[1], Some(&mut offset), MIB as usize).unwrap();
    }
    fallocate(&copy[1], FallocateFlags::ZERO_RANGE, MIB, MIB).unwrap();
    drop(copy);
    let data = files::content(1, 16 * MIB as usize);
    cluster.on_each_node(|node| {
        apart(|| {
            let file = files::open(path(node, "table"));
            let mut mapping = Mapping::shared(&file, data.len());
            for (index, piece) in data.chunks(100_000).enumerate().skip(node - 1).step_by(3) {
                match node {
                    1 => mapping[index * 100_000..][..piece.len()].copy_from_slice(piece),
                    _ => file.write_all_at(piece, index as u64 * 100_000).unwrap(),
                }
            }
            mapping.sync().unwrap();
        });
    });
    let mut log = File::options().append(true).open(path(3, "log")).unwrap();
    std::io::Write::write_all(&mut log, &data[..8 * MIB as usize]).unwrap();
    files::check(&path(2, "table"), 1, 16 * MIB);
    files::check(&path(2, "log"), 1, 8 * MIB);
    assert_eq!([measure(path(1, "table")), measure(path(1, "log"))], [(16 * MIB, 16 * MIB), (8 * MIB, 8 * MIB)]);
}

#[test]
fn it_counts_as_used_reads_as_a_hole_and_goes_with_its_file() {
    const SIZE: u64 = 200 * GIB;
    let cluster = Cluster::start();
    cluster.create_volume("large", "200Gi", "default");
    let [a, b] = [1, 2].map(|node| cluster.volume(node, "large"));
    let file = files::open(a.join("file"));
    (0..100).for_each(|index| file.write_all_at(b"data", MIB + index * 1000).unwrap());
    fallocate(&file, NONE, 0, 60 * GIB).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, GIB, 99 * GIB).unwrap();
    assert_eq!(measure(b.join("file")), (60 * GIB, 100 * GIB));
    wait_used(&b, SIZE, 100 * GIB);
    let (other, mut bytes) = (files::open(b.join("file")), [1; 6]);
    other.read_exact_at(&mut bytes, MIB - 1).unwrap();
    assert_eq!((&bytes, seek(&other, SeekFrom::Data(0))), (b"\0data\0", Ok(MIB)));

    cluster.drover(&["volume", "clone", "large", "twin"]).succeeds();
    assert_eq!(measure(cluster.volume(3, "twin").join("file")), (60 * GIB, 100 * GIB));
    other.set_len(70 * GIB).unwrap();
    fallocate(&other, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 90 * GIB, 20 * GIB).unwrap();
    assert_eq!(measure(a.join("file")), (70 * GIB, 90 * GIB));
    file.set_len(70 * GIB).unwrap();
    assert_eq!(measure(b.join("file")), (70 * GIB, 70 * GIB));
    drop((file, other));
    fs::remove_file(a.join("file")).unwrap();
    wait_used(&b, SIZE, 0);
    cluster.wait_healthy();
    cluster.drover(&["fsck"]).succeeds();
    cluster.drover(&["catalog", "backup", cluster.scratch().path().join("backup").to_str().unwrap()]).succeeds();
}
