//! A volume's size, and getting space back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drover_e2e::{Cluster, CommandExt, KIB, MIB, files, wait_for};

/// What `df` shows: size, used and available.
fn df(path: &Path) -> [u64; 3] {
    let seen = rustix::fs::statvfs(path).unwrap();
    [seen.f_blocks, seen.f_blocks - seen.f_bfree, seen.f_bavail].map(|blocks| blocks * seen.f_frsize)
}

#[track_caller]
fn wait_used(path: &Path, size: u64, used: u64) {
    wait_for(&format!("df to show {used} of {size} bytes used"), || match df(path) {
        [total, seen, free] if total == size && seen.abs_diff(used) < 64 * KIB && seen + free == size => Ok(()),
        other => Err(format!("it shows {other:?}")),
    });
}

/// Returns how many bytes were taken before `ENOSPC`.
fn fill_up(path: &Path, seed: u64) -> u64 {
    let (mut file, mut buffer, mut written) = (File::create(path).unwrap(), vec![0; 128 << 10], 0);
    while written < 1024 * MIB {
        files::fill(seed, written, &mut buffer);
        match file.write(&buffer) {
            Ok(count) if count < buffer.len() => return written + count as u64,
            Ok(count) => written += count as u64,
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                return file.sync_all().map(|()| written).unwrap();
            }
            Err(error) => panic!("{error}"),
        }
    }
    panic!("the volume never filled up");
}

#[test]
fn df_and_enospc_agree_with_the_size_under_writers_on_several_nodes() {
    const SIZE: u64 = 96 * MIB;
    let cluster = Cluster::start();
    cluster.create_volume("small", "96Mi", "default");
    let root = |node| cluster.volume(node, "small");
    assert_eq!(df(&root(1)), [SIZE, 0, SIZE]);
    cluster.nodes().for_each(|node| fs::write(root(node).join(node.to_string()), "").unwrap());
    let written = cluster.on_each_node(|node| fill_up(&root(node).join(node.to_string()), node as u64));
    let total: u64 = written.iter().sum();
    assert!((SIZE - MIB..=SIZE).contains(&total), "{written:?} were taken");
    for (node, &len) in cluster.nodes().zip(&written) {
        files::check(&root(node % 3 + 1).join(node.to_string()), node as u64, len);
        wait_used(&root(node), SIZE, total);
    }
    let status = cluster.json(&["volume", "list"]);
    assert!(status[1]["usedBytes"].as_u64().unwrap().abs_diff(total) < 64 * KIB, "{status}");

    cluster.drover(&["volume", "resize", "small", "--size", "128Mi"]).succeeds();
    wait_used(&root(2), 128 * MIB, total);
    let more = fill_up(&root(2).join("more"), 9);
    assert!((127 * MIB..=128 * MIB).contains(&(total + more)), "{more} more were taken");

    // What one node frees on a full volume, another can use at once.
    fs::remove_file(root(3).join("more")).unwrap();
    files::write_synced(&root(1).join("again"), 10, 30 * MIB);
    files::names(root(1)).iter().for_each(|name| fs::remove_file(root(1).join(name)).unwrap());
    wait_used(&root(3), 128 * MIB, 0);
}

#[test]
fn after_churn_disk_use_returns_to_the_live_data_while_readers_see_right_bytes() {
    const SMALL: u64 = 24 * KIB;
    const LARGE: usize = 24 << 20;
    let cluster = Cluster::start();
    let [a, b, _] = cluster.mounts();
    // Dead bytes in every block: two of three small files go, and half of a large file is overwritten in scraps.
    (0..900).for_each(|number| drop(files::try_write(&a.join(number.to_string()), number, SMALL).unwrap()));
    files::write_synced(&a.join("large"), 1, LARGE as u64);
    files::write_synced(&a.join("deleted"), 2, 30 * MIB);
    let (file, mut large, mut random) =
        (files::open(a.join("large")), files::content(1, LARGE), fastrand::Rng::with_seed(1));
    for round in 0..1500 {
        let (offset, scrap) = (random.usize(..LARGE - 12_000), files::content(round, 12_000));
        file.write_all_at(&scrap, offset as u64).unwrap();
        large[offset..offset + scrap.len()].copy_from_slice(&scrap);
    }
    file.sync_all().unwrap();
    drop(file);
    cluster.wait_healthy();
    (0..900).filter(|number| number % 3 != 0).for_each(|number| fs::remove_file(a.join(number.to_string())).unwrap());
    fs::remove_file(a.join("deleted")).unwrap();
    let allowed = (300 * SMALL + LARGE as u64) * 3 * 12 / 10;

    let (reader, done) = (File::open(b.join("large")).unwrap(), AtomicBool::new(false));
    let read_everything = || {
        rustix::fs::fadvise(&reader, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert_eq!(files::first_difference(&files::read_all(&reader), &large), None);
        (0..900).step_by(3).for_each(|number| files::check(&b.join(number.to_string()), number, SMALL));
    };
    // Extra copies of what is read are the budget's, not garbage.
    cluster.policy("default", "budget: ''");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                read_everything();
                std::thread::sleep(Duration::from_millis(500));
            }
        });
        let shrunk = scope.spawn(|| cluster.wait_disk_use_below(allowed)).join();
        done.store(true, Ordering::Relaxed);
        shrunk.unwrap();
    });
    cluster.wait_healthy();
    cluster.wait_disk_use_below(allowed);
    read_everything();
}
