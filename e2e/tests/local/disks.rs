//! Disks that rot, vanish and fill up.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use drover_e2e::{Cluster, CommandExt, Disk, MIB, Member, Topology, files, wait_for, wait_until};

/// Where a block's bytes start in its file.
const DATA_OFFSET: u64 = 20_480;
const SIZE: u64 = 4 * MIB;

/// Writes `/file` as one block, and gives that block's file on each node.
fn replicated(cluster: &Cluster) -> Vec<PathBuf> {
    files::write_synced(&cluster.mount(1).join("file"), 1, SIZE);
    let block = cluster.json(&["where", "default", "/file"])["blocks"][0]["id"].as_str().unwrap().to_owned();
    let paths: Vec<_> = cluster.nodes().map(|node| cluster.disks(node).join("data/blocks").join(&block)).collect();
    wait_until("a sealed copy on each node", || paths.iter().all(|path| path.exists()));
    cluster.wait_healthy();
    paths
}

fn spoil(copy: &Path, offset: u64) {
    File::options().write(true).open(copy).unwrap().write_all_at(b"rotten", DATA_OFFSET + offset).unwrap();
}

/// Why node 1's device is out of use.
fn failure(status: &serde_json::Value) -> Option<&str> {
    status["nodes"][0]["devices"][0]["failure"].as_str()
}

fn wait_repaired(copy: &Path) {
    let intact = files::content(1, SIZE as usize);
    wait_until("the copy to be mended", || fs::read(copy).is_ok_and(|file| file[DATA_OFFSET as usize..] == intact));
}

#[test]
fn a_damaged_copy_is_read_around_counted_and_repaired() {
    let cluster = Cluster::start();
    let copies = replicated(&cluster);
    spoil(&copies[1], MIB + 5);
    files::check(&cluster.mount(2).join("file"), 1, SIZE);
    wait_repaired(&copies[1]);
    assert_eq!(cluster.metric(2, "drover_damaged_copies_total", &[]), 1.0);
    wait_until("the repair to be counted", || cluster.metric(2, "drover_repaired_copies_total", &[]) == 1.0);
}

#[test]
fn copies_that_are_all_damaged_in_different_places_make_a_whole() {
    let cluster = Cluster::start();
    let copies = replicated(&cluster);
    for (copy, offsets) in copies.iter().zip([[0, MIB], [MIB, 2 * MIB], [2 * MIB, 0]]) {
        offsets.iter().for_each(|&offset| spoil(copy, offset));
    }
    cluster.nodes().for_each(|node| files::check(&cluster.mount(node).join("file"), 1, SIZE));
    copies.iter().for_each(|copy| wait_repaired(copy));
}

#[test]
fn a_piece_that_no_copy_has_is_eio_and_the_rest_of_the_file_still_reads() {
    let cluster = Cluster::start();
    replicated(&cluster).iter().for_each(|copy| spoil(copy, MIB));
    let (file, mut page) = (File::open(cluster.mount(2).join("file")).unwrap(), [0; 4096]);
    assert_eq!(file.read_exact_at(&mut page, MIB).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut page, 3 * MIB).unwrap();
    assert!(page[..] == files::content(1, SIZE as usize)[3 * MIB as usize..][..4096]);
}

#[test]
fn a_compaction_whose_only_copy_rots_is_given_up_and_the_files_stay_where_they_were() {
    const SMALL: u64 = MIB / 4;
    let cluster = Cluster::builder().hosts(Topology::default()).start();
    cluster.policy("default", "trash: 0");
    let path = |node, number: u64| cluster.mount(node).join(number.to_string());
    (0..16).for_each(|number| files::write_synced(&path(1, number), number, SMALL));
    cluster.wait_copies("default", "/15", 3);
    cluster.wait_healthy();
    let sealed = || cluster.nodes().flat_map(|node| files::walk(&cluster.disks(node).join("data/blocks")));
    let old: Vec<_> = sealed().map(|(copy, _)| copy).collect();

    // Each node can compact from its own copies, and no other can fetch the result.
    [(1, 2), (1, 3), (2, 3)].into_iter().for_each(|(a, b)| cluster.network().cut(a, b));
    (0..16).filter(|number| number % 4 > 0).for_each(|number| fs::remove_file(path(1, number)).unwrap());
    let new = || sealed().map(|(copy, _)| copy).find(|copy| !old.contains(copy));
    spoil(&wait_for("a compacted block", || new().ok_or_else(|| "there is none".to_owned())), 0);
    cluster.network().heal();

    wait_until("the compaction to be given up", || {
        assert_ne!(cluster.status()["health"], "Unavailable");
        cluster.log(Member::Operator).contains("no whole copy of the new block")
    });
    cluster.wait_healthy();
    (0..16).step_by(4).for_each(|number| files::check(&path(2, number), number, SMALL));
}

#[test]
fn the_scrub_finds_what_nobody_reads() {
    let cluster = Cluster::builder().agent_args(&["--scrub-interval=2"]).start();
    let copies = replicated(&cluster);
    spoil(&copies[2], SIZE - 6);
    wait_repaired(&copies[2]);
    fs::remove_file(&copies[1]).unwrap();
    wait_repaired(&copies[1]);
}

#[test]
fn an_unmounted_device_is_out_of_use_until_it_returns_and_nothing_is_written_under_it() {
    let cluster = Cluster::builder().disk(1, "data", Disk::of(256 * MIB)).start();
    replicated(&cluster);
    cluster.unplug(1, "data");
    for round in ["running", "restarted"] {
        files::write_synced(&cluster.mount(1).join(round), 2, SIZE);
        assert_eq!(cluster.holders("default", &format!("/{round}")), [[2, 3]]);
        cluster.wait_status("the cause", |status| failure(status).is_some_and(|cause| cause.contains("mounted")));
        cluster.kill(1);
        cluster.wait_ready(1);
    }
    files::check(&cluster.mount(1).join("file"), 1, SIZE);
    assert_eq!(fs::read_dir(cluster.disks(1).join("data")).unwrap().count(), 0);
    cluster.replug(1, "data");
    cluster.wait_status("the device to return", |status| failure(status).is_none());
    cluster.wait_copies("default", "/restarted", 3);
}

/// Lifts the limits of node 1's disk, also when a test fails: an agent that waits for its disk cannot be killed.
struct Unthrottle<'a>(&'a Cluster);

impl Drop for Unthrottle<'_> {
    fn drop(&mut self) {
        self.0.throttle(1, "data", Disk::default());
    }
}

#[test]
fn a_device_that_hangs_is_out_of_use_until_it_answers_again() {
    let builder = Cluster::builder().hosts(Topology::default()).node_args(1, &["--disk-timeout=5"]);
    let cluster = builder.disk(1, "data", Disk::of(256 * MIB).throttled(1024 * MIB)).start();
    // So that what meets the hang is a background copy, and no writer waits for it.
    cluster.policy("solo", "syncReplicas: 1");
    cluster.create_volume("solo", "1Gi", "solo");
    replicated(&cluster);

    let hang = Unthrottle(&cluster);
    cluster.throttle(1, "data", Disk { write_bytes_per_second: Some(1024), ..Disk::default() });
    files::write_synced(&cluster.volume(2, "solo").join("copied"), 2, SIZE);
    cluster.wait_status("the cause", |status| failure(status).is_some_and(|cause| cause.contains("hangs")));
    let is_up = |device| cluster.metric(1, "drover_agent_device_up", &[device]);
    wait_until("the metric to say so", || (is_up("disks/data"), is_up("spool")) == (0.0, 1.0));
    files::check(&cluster.mount(1).join("file"), 1, SIZE);
    files::write_synced(&cluster.mount(1).join("meanwhile"), 3, SIZE);
    assert_eq!(cluster.holders("default", "/meanwhile"), [[2, 3]]);

    drop(hang);
    cluster.wait_status("the device to return", |status| failure(status).is_none());
    cluster.wait_copies("default", "/meanwhile", 3);
    cluster.wait_copies("solo", "/copied", 3);
}

#[test]
fn full_disks_refuse_writes_keep_what_they_acknowledged_and_resume_after_a_delete() {
    let cluster = Cluster::builder().disks("data", Disk::of(64 * MIB)).agent_args(&["--io-timeout=30"]).start();
    let [a, b] = [1, 2].map(|node| cluster.mount(node));
    files::write_synced(&a.join("early"), 1, SIZE);
    let (file, chunk) = (File::create(a.join("big")).unwrap(), files::content(2, MIB as usize));
    let refused = (0..200).find_map(|index| Some((index, file.write_all_at(&chunk, index * MIB).err()?)));
    let (written, error) = refused.expect("200 MiB fit on disks of 64");
    assert!(error.kind() == ErrorKind::StorageFull && written > 25, "{error} after {written} MiB");
    file.sync_all().unwrap();
    let stored = fs::read(b.join("big")).unwrap();
    assert!(stored.len() as u64 >= written * MIB && stored.chunks(chunk.len()).all(|part| chunk.starts_with(part)));
    files::check(&b.join("early"), 1, SIZE);
    drop(file);
    fs::remove_file(b.join("big")).unwrap();
    let again = || files::try_write(&a.join("again"), 3, 16 * MIB)?.sync_all();
    wait_for("writing to resume", || again().map_err(|error| error.to_string()));
    files::check(&b.join("again"), 3, 16 * MIB);
}

#[test]
fn what_was_acknowledged_is_synced_even_if_another_program_fills_the_disks() {
    let cluster = Cluster::builder().disks("data", Disk::of(64 * MIB)).start();
    let file = files::try_write(&cluster.mount(1).join("file"), 1, 20_000).unwrap();
    for node in cluster.nodes() {
        let filled = files::try_write(&cluster.disks(node).join("data/ballast"), 0, 64 * MIB);
        assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    }
    file.sync_all().unwrap();
    files::check(&cluster.mount(3).join("file"), 1, 20_000);
    let refused = files::try_write(&cluster.mount(2).join("more"), 2, SIZE).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::StorageFull);
}

#[test]
fn a_device_on_btrfs_has_the_tier_of_its_drive_or_a_warning() {
    let cluster = Cluster::builder().nodes(1).prepare();
    let (image, device) = (cluster.scratch().path().join("image"), cluster.disks(1).join("data"));
    File::create(&image).unwrap().set_len(256 * MIB).unwrap();
    Command::new("mkfs.btrfs").arg("-q").arg(&image).succeeds();
    Command::new("mount").args(["--mkdir", "-o", "loop"]).args([&image, &device]).succeeds();
    let drive = Command::new("findmnt").args(["--noheadings", "--output=SOURCE"]).arg(&device).succeeds();
    let flag = format!("/sys/block/{}/queue/rotational", drive.trim().trim_start_matches("/dev/"));
    let before = fs::read(&flag).unwrap();
    // A loop device that says that it rotates may be on any drive.
    for (rotates, warning) in [("0", None), ("1", Some(true))] {
        fs::write(&flag, rotates).unwrap();
        cluster.start_again();
        let status = cluster.wait_status("the device", |status| status["nodes"][0]["devices"][0]["freeBytes"] != 0);
        let said = status["pools"][0]["warnings"][0].as_str().map(|text| text.contains("virtual drives"));
        assert_eq!((status["nodes"][0]["devices"][0]["tier"].as_str(), said), (Some("SSD"), warning), "{status}");
        cluster.stop();
    }
    fs::write(&flag, before).unwrap();
}

#[test]
fn a_spooled_copy_whose_header_never_reached_the_disk_is_removed() {
    let (cluster, name) = (Cluster::start(), "00000000000000aa");
    let spools = cluster.home(1).join("state/spool");
    let blocks = wait_for("the spool", || {
        let spool = fs::read_dir(&spools).ok().and_then(|mut all| all.next()?.ok());
        spool.map(|spool| spool.path().join("blocks")).filter(|it| it.exists()).ok_or("it is not there".to_owned())
    });
    cluster.take_down(1);
    fs::write(blocks.join(name), vec![0; 1 << 20]).unwrap();
    cluster.bring_up(1);
    wait_until("the copy to go", || !blocks.join(name).exists());
}
