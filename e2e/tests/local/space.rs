//! A volume's size, and getting space back.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use drover_e2e::sys::apart;
use drover_e2e::table::{Table, pool_of};
use drover_e2e::{Cluster, CommandExt, Disk, KIB, MIB, Member, files, wait_for, wait_until};

/// What `df` shows: size, used and available.
fn df(path: &Path) -> [u64; 3] {
    let seen = rustix::fs::statvfs(path).unwrap();
    [seen.f_blocks, seen.f_blocks - seen.f_bfree, seen.f_bavail].map(|blocks| blocks * seen.f_frsize)
}

#[track_caller]
pub fn wait_used(path: &Path, size: u64, used: u64) {
    wait_for(&format!("df to show {used} of {size} bytes used"), || match df(path) {
        [total, seen, free] if total == size && seen.abs_diff(used) < 64 * KIB && seen + free == size => Ok(()),
        other => Err(format!("it shows {other:?}")),
    });
}

/// Returns how many bytes were taken before `ENOSPC`.
pub fn fill_up(path: &Path, seed: u64) -> u64 {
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
    cluster.policy("default", "budget: '', trash: 0");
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

/// Three nodes with this much room each.
fn small_pool(capacity_bytes: u64) -> Cluster {
    Cluster::builder().manifest(&pool_of(capacity_bytes)).start()
}

fn has_hazard(status: &serde_json::Value, kind: &str) -> bool {
    status["hazards"].as_array().unwrap().iter().any(|hazard| hazard["kind"] == kind)
}

#[test]
fn writers_on_several_nodes_overwrite_more_than_a_small_pool_holds_and_none_fails() {
    const EACH: u64 = 16 * MIB;
    let cluster = small_pool(96 * MIB);
    let tables = cluster.on_each_node(|node| {
        let mut table = Table::create(&cluster.mount(node).join(node.to_string()), node as u64, EACH);
        table.overwrite(2 * EACH).unwrap();
        table
    });
    for (node, table) in cluster.nodes().zip(tables) {
        table.check(&cluster.mount(node % 3 + 1).join(node.to_string()));
    }
    cluster.wait_healthy();
}

#[test]
fn overwrites_go_on_in_a_pool_of_three_with_one_node_down_and_a_snapshot_stays_whole() {
    let cluster = Cluster::builder().disks("data", Disk::of(96 * MIB)).start();
    let mut table = Table::create(&cluster.mount(1).join("table"), 1, 16 * MIB);
    table.overwrite(4 * MIB).unwrap();
    let then = table.content();
    cluster.drover(&["volume", "snapshot", "default", "then"]).succeeds();
    cluster.take_down(3);
    table.overwrite(100 * MIB).unwrap();
    cluster.bring_up(3);
    cluster.wait_healthy();
    cluster.drover(&["volume", "clone", "then", "clone"]).succeeds();
    table.check(&cluster.mount(3).join("table"));
    assert_eq!(files::first_difference(&fs::read(cluster.volume(2, "clone").join("table")).unwrap(), &then), None);
}

#[test]
fn overwrites_go_on_when_another_writer_dies_and_then_the_operator() {
    const EACH: u64 = 16 * MIB;
    let cluster = small_pool(96 * MIB);
    let path = |node: usize| cluster.mount(node).join(node.to_string());
    // Compaction packs all three into the same blocks.
    cluster.on_each_node(|node| Table::create(&path(node), 1, EACH).overwrite(EACH).unwrap());
    apart(|| files::open(path(3)).write_all_at(b"last words", 0)).unwrap();
    cluster.pause(3);
    apart(|| {
        let mut table = Table::create(&path(1), 2, EACH);
        table.overwrite(3 * EACH).unwrap();
        cluster.kill(Member::Operator);
        table.overwrite(3 * EACH).unwrap();
        table.check(&cluster.mount(2).join("1"));
    });
    cluster.resume(3);
    // It is set aside if the first operator compacted the file.
    wait_until("the last write", || {
        let aside = fs::read_dir(cluster.mount(2).join("lost+found")).into_iter().flatten().flatten();
        let mut places = aside.map(|dir| dir.path().join("files/3")).chain([cluster.mount(2).join("3")]);
        places.any(|path| fs::read(path).is_ok_and(|bytes| bytes.starts_with(b"last words")))
    });
}

#[test]
fn overwrites_go_on_after_a_restore_of_a_pool_that_is_full_of_dead_bytes() {
    let cluster = small_pool(64 * MIB);
    let path = cluster.mount(1).join("table");
    Table::create(&path, 1, 24 * MIB).overwrite(36 * MIB).unwrap();
    let backup = cluster.scratch().path().join("backup").display().to_string();
    cluster.drover(&["catalog", "backup", &backup]).succeeds();
    cluster.drover(&["catalog", "restore", "--force", &backup]).succeeds();
    let mut table = Table::create(&path, 2, 24 * MIB);
    table.overwrite(36 * MIB).unwrap();
    table.check(&cluster.mount(2).join("table"));
}

#[test]
fn a_full_pool_says_so_and_takes_writes_again_once_small_files_are_deleted() {
    const SMALL: u64 = 48 * KIB;
    let cluster = small_pool(64 * MIB);
    let [a, b] = cluster.mounts();
    let refused = (0..4000).find_map(|at| Some((at, files::try_write(&a.join(at.to_string()), at, SMALL).err()?)));
    let (count, error) = refused.expect("the pool never filled up");
    assert!(error.kind() == io::ErrorKind::StorageFull && count * SMALL > 50 * MIB, "{error} after {count} files");
    cluster
        .wait_status("the pool to be full", |status| has_hazard(status, "PoolFull") && status["health"] != "Healthy");

    // No block dies whole, and the files go to the trash first.
    (0..count).filter(|at| at % 3 != 0).for_each(|at| fs::remove_file(a.join(at.to_string())).unwrap());
    let write = || files::try_write(&b.join("new"), 1, 16 * MIB)?.sync_all();
    wait_for("writing to resume", || write().map_err(|error| error.to_string()));
    cluster.wait_healthy();
    files::check(&a.join("new"), 1, 16 * MIB);
    (0..count).step_by(3).for_each(|at| files::check(&b.join(at.to_string()), at, SMALL));
}

#[test]
fn a_pool_that_is_past_its_capacity_gets_its_dead_bytes_back() {
    let cluster = Cluster::start();
    let mut table = Table::create(&cluster.mount(1).join("table"), 1, 24 * MIB);
    table.overwrite(24 * MIB).unwrap();
    cluster.apply(&pool_of(40 * MIB));
    cluster.wait_status("the new capacity", |status| status["pools"][0]["capacityBytes"] == 3 * 40 * MIB);
    table.overwrite(8 * MIB).unwrap();
    cluster.wait_disk_use_below(3 * 40 * MIB);
    table.check(&cluster.mount(2).join("table"));
}

#[test]
fn blocks_that_never_stop_changing_are_compacted_in_a_pool_with_room() {
    let cluster = Cluster::start();
    let mut table = Table::create(&cluster.mount(1).join("table"), 1, 16 * MIB);
    table.overwrite(32 * MIB).unwrap();
    wait_for("a compaction", || {
        table.overwrite(256 * KIB).unwrap();
        let moved = cluster.metric(Member::Operator, "drover_catalog_compacted_bytes_total", &[]);
        if moved > 0.0 { Ok(()) } else { Err("nothing was moved".into()) }
    });
    table.check(&cluster.mount(2).join("table"));
}
