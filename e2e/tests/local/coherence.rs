//! What one node does, another sees at once. Nothing here sleeps or retries.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use drover_e2e::sys::errno;
use drover_e2e::{Cluster, files};
use rustix::io::Errno;

#[test]
fn stat_and_open_are_never_stale() {
    let cluster = Cluster::start();
    let mounts = cluster.mounts::<3>();
    let time = std::time::SystemTime::now();
    for round in 0..240u64 {
        let writer = &mounts[round as usize % 3];
        let path = writer.join("file");
        // Sizes repeat and the time stands still, so that no cache can be kept right by comparing them.
        let len = 5000 + round / 8 % 3 * 4000;
        let write = |path| files::try_write(path, round, len).and_then(|file| file.set_modified(time)).unwrap();
        let draft = writer.join("draft");
        match round % 4 {
            0 => write(&path),
            1 => {
                let file = files::open(&path);
                file.write_all_at(&files::content(round, len as usize), 0).unwrap();
                file.set_modified(time).unwrap();
            }
            2 => {
                write(&draft);
                fs::rename(&draft, &path).unwrap();
            }
            _ => {
                fs::remove_file(&path).unwrap();
                if round % 8 == 3 {
                    mounts.iter().for_each(|mount| assert_eq!(errno(fs::metadata(mount.join("file"))), Errno::NOENT));
                }
                write(&path);
            }
        }
        let mode = 0o600 | (round as u32 % 64);
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        let ino = fs::metadata(&path).unwrap().ino();
        for mount in &mounts {
            let stat = || {
                let seen = fs::metadata(mount.join("file")).unwrap();
                assert_eq!((seen.ino(), seen.len(), seen.mode() & 0o777), (ino, len, mode), "round {round}");
            };
            // Either call may be the one that has to notice the change.
            if round % 5 < 2 {
                stat();
            }
            files::check(&mount.join("file"), round, len);
            stat();
            assert_eq!(files::names(mount), ["file"]);
        }
    }
}

#[test]
fn a_renamed_or_replaced_directory_is_never_stale() {
    let cluster = Cluster::builder().nodes(2).start();
    let mounts = cluster.mounts::<2>();
    fs::create_dir_all(mounts[0].join("current/deep")).unwrap();
    for round in 0..40 {
        let (writer, reader, old) = (&mounts[round / 3 % 2], &mounts[1 - round / 3 % 2], format!("old-{round}"));
        assert!(reader.join("current/deep").is_dir() && !reader.join(&old).exists());
        fs::rename(writer.join("current"), writer.join(&old)).unwrap();
        if round % 2 == 0 {
            assert!(!reader.join("current/deep").exists());
        }
        fs::create_dir_all(writer.join("current/deep")).unwrap();
        fs::write(writer.join("current/deep/round"), &old).unwrap();
        assert_eq!(fs::read_to_string(reader.join("current/deep/round")).unwrap(), old);
        fs::remove_dir_all(reader.join(old)).unwrap();
    }
}

#[test]
fn a_rename_over_a_file_is_atomic_on_every_node() {
    let cluster = Cluster::start();
    let ([a, b, c], done) = (cluster.mounts(), AtomicBool::new(false));
    let publish = |version: u8| {
        fs::write(a.join("draft"), [version; 10_000])?;
        fs::rename(a.join("draft"), a.join("file"))
    };
    publish(0).unwrap();
    thread::scope(|scope| {
        for mount in [&b, &c] {
            scope.spawn(|| {
                let mut newest = 0;
                while !done.load(Ordering::Relaxed) {
                    let seen = fs::read(mount.join("file")).unwrap();
                    assert!(seen == [seen[0]; 10_000] && seen[0] >= newest, "torn, or older than {newest}");
                    newest = seen[0];
                }
            });
        }
        let published = (1..=150).try_for_each(publish);
        done.store(true, Ordering::Relaxed);
        published.unwrap();
    });
}

#[test]
fn one_node_wins_each_exclusive_create() {
    let cluster = Cluster::start();
    let contend = |node| {
        let wins = (0..100).filter(|number| match File::create_new(cluster.mount(node).join(number.to_string())) {
            Ok(_) => true,
            result => {
                assert_eq!(errno(result), Errno::EXIST);
                false
            }
        });
        wins.count()
    };
    assert_eq!(cluster.on_each_node(contend).iter().sum::<usize>(), 100);
}

#[test]
fn appends_from_several_nodes_never_overwrite_or_tear_one_another() {
    const RECORDS: usize = 150;
    let cluster = Cluster::start();
    let record = |node: usize, number: usize| {
        let len =
            [10, 700, 4096, 5000, 70_000, 300_000][(number + node) % if number.is_multiple_of(10) { 6 } else { 4 }];
        format!("{node} {number} {}\n", node.to_string().repeat(len))
    };
    let barrier = std::sync::Barrier::new(3);
    cluster.on_each_node(|node| {
        let file = File::options().append(true).create(true).open(cluster.mount(node).join("log"));
        barrier.wait();
        let mut file = file.unwrap();
        for record in (0..RECORDS).map(|number| record(node, number)) {
            assert_eq!(file.write(record.as_bytes()).unwrap(), record.len());
        }
    });
    for node in cluster.nodes() {
        let mut counts: BTreeMap<usize, usize> = BTreeMap::new();
        for line in fs::read_to_string(cluster.mount(node).join("log")).unwrap().split_inclusive('\n') {
            let writer = line[..1].parse().unwrap();
            let count = counts.entry(writer).or_default();
            assert!(line == record(writer, *count), "node {node} reads record {count} of node {writer} wrong");
            *count += 1;
        }
        assert_eq!(counts.into_values().collect::<Vec<_>>(), [RECORDS; 3]);
    }
}

#[test]
fn with_strong_consistency_an_open_file_sees_each_write_that_returned() {
    let cluster = Cluster::builder().nodes(2).start();
    cluster.policy("strong", "consistency: Strong");
    cluster.create_volume("data", "1Gi", "strong");
    let open = [1, 2].map(|node| files::open(cluster.volume(node, "data").join("file")));
    let (mut expected, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for round in 0..150 {
        let (writer, offset) = (random.usize(..2), random.usize(..=expected.len()));
        let data = files::content(round, random.usize(1..9000));
        open[writer].write_all_at(&data, offset as u64).unwrap();
        expected.resize(expected.len().max(offset + data.len()), 0);
        expected[offset..offset + data.len()].copy_from_slice(&data);
        // No stat comes first, so the read alone must notice.
        let mut seen = vec![0; expected.len() + 1];
        let len = open[1 - writer].read_at(&mut seen, 0).unwrap();
        assert_eq!(files::first_difference(&seen[..len], &expected), None, "round {round}");
    }
}
