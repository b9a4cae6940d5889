//! The catalog can be backed up and restored, and neither an empty nor an older one deletes anything.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use drover_e2e::table::{Table, pool_of};
use drover_e2e::{Cluster, CommandExt, Disk, GIB, KIB, MIB, Member, files, wait_for, wait_until};

fn stored_backups(cluster: &Cluster) -> Vec<String> {
    let listed = cluster.json(&["catalog", "backups"]);
    let everywhere = listed.as_array().unwrap().iter().filter(|backup| backup["nodes"].as_array().unwrap().len() == 3);
    everywhere.map(|backup| backup["name"].as_str().unwrap().to_owned()).collect()
}

/// A scheduled backup that was cut after this call began.
fn next_backup(cluster: &Cluster) -> String {
    let after = |old: Option<&String>| {
        wait_for("a backup", || {
            stored_backups(cluster).pop().filter(|new| Some(new) > old).ok_or("none is newer".into())
        })
    };
    after(Some(&after(stored_backups(cluster).last())))
}

fn block_files(cluster: &Cluster) -> Vec<PathBuf> {
    let all = cluster.nodes().flat_map(|node| {
        let dir = cluster.disks(node).join("data/blocks");
        files::names(&dir).into_iter().map(move |name| dir.join(name))
    });
    all.collect()
}

#[test]
fn an_older_catalog_brings_files_back_names_the_lost_and_deletes_nothing() {
    let cluster = Cluster::start();
    cluster.policy("default", "trash: 0");
    let ([a, b], file) = (cluster.mounts(), cluster.scratch().directory("backups").join("catalog one"));
    let path = file.to_str().unwrap();
    for (seed, name) in [(1, "kept"), (2, "deleted"), (3, "renamed")] {
        files::write_synced(&a.join(name), seed, 8 * MIB);
        cluster.wait_copies("default", name, 3);
    }
    // Enough for a backup of several pages.
    (0..20).for_each(|index| {
        fs::write(a.join(format!("small-{index}")), "").unwrap();
        rustix::fs::setxattr(a.join(format!("small-{index}")), "user.a", &[7; 60_000], rustix::fs::XattrFlags::empty())
            .unwrap();
    });
    files::open(a.join("small-19")).sync_all().unwrap();
    assert_eq!(cluster.json(&["catalog", "backup", path])["inodes"], 24);

    let full = cluster.disk_use();
    fs::remove_file(a.join("deleted")).unwrap();
    fs::rename(a.join("renamed"), a.join("new name")).unwrap();
    cluster.wait_disk_use_below(full - 3 * 6 * MIB);
    files::write_synced(&a.join("later"), 4, 8 * MIB);
    cluster.wait_copies("default", "later", 3);

    assert!(cluster.drover(&["catalog", "restore", path]).fails().contains("--force"));
    let (bytes, bent) = (fs::read(&file).unwrap(), file.with_file_name("bent"));
    for (content, cause) in [
        (&bytes[..bytes.len() - 20], "cut short"),
        (&[&bytes[..500], &bytes[501..]].concat(), "checksum"),
        (b"text", "not a backup"),
    ] {
        fs::write(&bent, content).unwrap();
        let error = cluster.drover(&["catalog", "restore", "--force", bent.to_str().unwrap()]).fails();
        assert!(error.contains(cause), "{error}");
    }
    files::check(&b.join("later"), 4, 8 * MIB);

    let blocks = block_files(&cluster);
    cluster.drover(&["catalog", "restore", "--force", path]).succeeds();
    for mount in [&a, &b] {
        wait_until("the mount shows the backup", || mount.join("renamed").exists() && !mount.join("later").exists());
        files::check(&mount.join("kept"), 1, 8 * MIB);
        files::check(&mount.join("renamed"), 3, 8 * MIB);
    }
    files::write_synced(&b.join("after"), 5, MIB);
    files::check(&a.join("after"), 5, MIB);
    let report: serde_json::Value = wait_for("fsck names the file", || {
        let output = cluster.drover(&["fsck", "-o", "json"]).output().unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).map_err(|error| error.to_string())?;
        let settled = report["silentNodes"].as_array().is_some_and(Vec::is_empty) && report["unknownCopies"] != 0;
        if settled { Ok(report) } else { Err(report.to_string()) }
    });
    let named: Vec<_> = report["files"].as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap()).collect();
    assert_eq!(named, ["/deleted"]);
    // Longer than a dead block's grace and the collection after it.
    std::thread::sleep(Duration::from_secs(12));
    assert!(blocks.iter().all(|block| block.exists()));
}

#[test]
fn a_lost_catalog_is_restored_from_the_backup_on_a_device() {
    let cluster = Cluster::builder().operator_args(&["--backup-interval", "1"]).start();
    files::write_synced(&cluster.mount(1).join("file"), 1, 4 * MIB);
    cluster.wait_copies("default", "file", 3);
    let name = next_backup(&cluster);
    fs::rename(cluster.mount(1).join("file"), cluster.mount(1).join("moved")).unwrap();
    cluster.drover(&["catalog", "restore", "--force", "--stored", &name]).succeeds();
    wait_until("the name is back", || cluster.mount(2).join("file").exists());

    // The operator comes back with an empty catalog, and the agents will have nothing to do with it.
    let (blocks, old) = (block_files(&cluster), cluster.status()["cluster"].clone());
    let name = stored_backups(&cluster).pop().unwrap();
    cluster.take_down(Member::Operator);
    fs::remove_dir_all(cluster.home(Member::Operator).join("catalog")).unwrap();
    cluster.bring_up(Member::Operator);
    wait_until("an agent stops", || cluster.log(1).contains(old.as_str().unwrap()));
    cluster.crash();
    assert!(blocks.iter().all(|block| block.exists()));

    let copy = cluster.disks(2).join("data/backups").join(name);
    cluster.drover(&["catalog", "restore", copy.to_str().unwrap()]).succeeds();
    cluster.start_again();
    assert_eq!(cluster.wait_healthy()["cluster"], old);
    files::check(&cluster.mount(3).join("file"), 1, 4 * MIB);
}

/// The backups in the directory of a device, which may be of a stopped node.
fn backups_in(device: PathBuf) -> Vec<String> {
    let entries = fs::read_dir(device.join("backups")).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_string().unwrap()).collect();
    names.retain(|name| !name.ends_with('~'));
    names.sort();
    names
}

fn saved_backups(cluster: &Cluster) -> Vec<String> {
    stored_backups(cluster).into_iter().filter(|name| name.ends_with("before-restore")).collect()
}

#[test]
fn the_latest_backup_finds_unchanged_files_while_a_full_pool_is_compacted() {
    const SMALL: u64 = 32 * KIB;
    let cluster = Cluster::builder().manifest(&pool_of(64 * MIB)).start();
    let root = cluster.mount(1);
    // Each block has some of the files that stay, and some that the table's overwrites make dead.
    let mut table = Table::create(&root.join("table"), 1, 24 * MIB);
    for number in 0..300 {
        files::write_synced(&root.join(number.to_string()), number, SMALL);
        table.overwrite(64 * KIB).unwrap();
    }
    table.overwrite(32 * MIB).unwrap();
    cluster.crash();
    let disk = |node| cluster.disks(node).join("data");
    let (name, node) = cluster.nodes().filter_map(|node| Some((backups_in(disk(node)).pop()?, node))).max().unwrap();
    fs::remove_dir_all(cluster.home(Member::Operator).join("catalog")).unwrap();
    cluster.drover(&["catalog", "restore", disk(node).join("backups").join(name).to_str().unwrap()]).succeeds();
    cluster.start_again();
    (0..300).for_each(|number| files::check(&cluster.mount(2).join(number.to_string()), number, SMALL));
}

#[test]
fn a_backup_stays_on_the_pools_devices_as_they_are_wiped_and_replaced() {
    let cluster = Cluster::start();
    let all_have_one =
        |device: &str| cluster.nodes().all(|node| !backups_in(cluster.disks(node).join(device)).is_empty());
    wait_until("the first backup", || all_have_one("data"));
    cluster.nodes().for_each(|node| cluster.take_down(node));
    cluster.wait_status("the backup to be missed", |status| status["hazards"].to_string().contains("BackupMissing"));
    cluster.nodes().for_each(|node| cluster.wipe_devices(node));
    cluster.nodes().for_each(|node| cluster.bring_up(node));
    wait_until("a new backup", || all_have_one("data"));
    cluster.wait_healthy();

    cluster.apply(&pool_of(GIB).replace("disks/data", "disks/new"));
    cluster.wait_status("the old devices to be closed", |status| !status["nodes"].to_string().contains("disks/data"));
    assert!(all_have_one("new"));
}

#[test]
fn a_filesystem_that_another_program_has_filled_still_takes_backups() {
    let builder = Cluster::builder().nodes(1).disks("data", Disk::of(32 * MIB));
    let cluster = builder.operator_args(&["--backup-interval", "1"]).start();
    let device = cluster.disks(1).join("data");
    for name in ["a", "b", "c", "d", "e", "f"].map(|name| cluster.mount(1).join(name)) {
        let file = files::open(name);
        rustix::fs::fsetxattr(&file, "user.a", &[7; 60_000], rustix::fs::XattrFlags::empty()).unwrap();
        file.sync_all().unwrap();
    }
    let latest = || backups_in(device.clone()).pop();
    let size = |name: String| fs::metadata(device.join("backups").join(name)).map_or(0, |found| found.len());
    // The one before it is of an empty catalog, and frees next to nothing.
    wait_until("a large backup", || latest().map_or(0, size) > 300 * KIB);
    cluster.pause(Member::Operator);
    wait_until("room to be set aside", || fs::metadata(device.join("backup-room")).is_ok_and(|it| it.blocks() > 600));
    assert!(files::try_write(&device.join("ballast"), 0, 32 * MIB).is_err());
    cluster.resume(Member::Operator);
    for _ in 0..2 {
        let before = latest();
        wait_until("a later backup", || latest() > before);
    }
}

#[test]
fn a_restore_can_be_undone_whether_the_cluster_ran_or_not() {
    let cluster = Cluster::start();
    cluster.policy("default", "trash: 0");
    let (root, file) = (cluster.mount(1), cluster.scratch().directory("backups").join("old"));
    let (old, restore) = (file.to_str().unwrap(), |name: &str| {
        cluster.drover(&["catalog", "restore", "--force", "--stored", name]).succeeds();
    });
    files::write_synced(&root.join("both"), 1, 4 * MIB);
    cluster.wait_copies("default", "both", 3);
    cluster.drover(&["catalog", "backup", old]).succeeds();
    files::write_synced(&root.join("first"), 2, 4 * MIB);
    cluster.stop();
    cluster.drover(&["catalog", "restore", "--force", old]).succeeds();
    cluster.start_again();
    let offline =
        wait_for("what was saved to reach the devices", || saved_backups(&cluster).pop().ok_or(String::new()));

    // The restored catalog is done with a block that the saved one needs.
    let blocks = block_files(&cluster);
    fs::remove_file(root.join("both")).unwrap();
    files::write_synced(&root.join("second"), 3, 4 * MIB);
    // Longer than the graces of the inode and the block, and the collection after them.
    std::thread::sleep(Duration::from_secs(12));
    assert!(blocks.iter().all(|block| block.exists()));

    restore(&offline);
    wait_until("the first state to be back", || root.join("first").exists());
    files::check(&root.join("both"), 1, 4 * MIB);
    files::check(&root.join("first"), 2, 4 * MIB);
    let saved = saved_backups(&cluster);
    assert!(saved.len() == 2 && saved[0] == offline, "{saved:?}");
    restore(&saved[1]);
    wait_until("the second state to be back", || root.join("second").exists());
    files::check(&root.join("second"), 3, 4 * MIB);
}

#[test]
fn the_latest_backup_is_the_last_one_made_after_the_clock_is_set_back() {
    let cluster = Cluster::builder().operator_args(&["--backup-interval", "1"]).start();
    let before = wait_for("a backup", || stored_backups(&cluster).pop().ok_or(String::new()));
    files::write_synced(&cluster.mount(1).join("file"), 1, MIB);
    cluster.stop();
    cluster.start_again_at("-30d");
    let date = |name: &str| name.rsplit('-').next().map(str::to_owned);
    wait_for("a backup with an earlier date to be the last", || {
        stored_backups(&cluster).pop().filter(|name| date(name) < date(&before)).ok_or(String::new())
    });
    cluster.drover(&["catalog", "restore", "--force", "--stored", "latest"]).succeeds();
    files::check(&cluster.mount(2).join("file"), 1, MIB);
}

#[test]
fn a_disk_that_joined_while_the_catalog_was_lost_serves_the_restored_one() {
    let cluster = Cluster::start();
    let file = cluster.scratch().directory("backups").join("one").to_str().unwrap().to_owned();
    files::write_synced(&cluster.mount(1).join("file"), 1, MIB);
    cluster.wait_copies("default", "file", 3);
    cluster.drover(&["catalog", "backup", &file]).succeeds();
    cluster.take_down(3);
    cluster.wipe_devices(3);
    fs::remove_dir_all(cluster.home(3).join("state")).unwrap();
    cluster.take_down(Member::Operator);
    fs::remove_dir_all(cluster.home(Member::Operator).join("catalog")).unwrap();
    cluster.bring_up(Member::Operator);
    cluster.bring_up(3);
    cluster.apply(&pool_of(GIB));
    wait_until("the empty catalog to take the disk", || cluster.disks(3).join("data/drover-device.json").exists());

    cluster.crash();
    cluster.drover(&["catalog", "restore", &file]).succeeds();
    cluster.start_again();
    cluster.wait_healthy();
    wait_until("a copy on that disk", || !files::names(cluster.disks(3).join("data/blocks")).is_empty());
    files::check(&cluster.mount(3).join("file"), 1, MIB);
}
