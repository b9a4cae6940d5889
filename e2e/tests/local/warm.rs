//! Names that the kernel keeps because they are used again and again: they cost no request, and are never stale.

use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::Barrier;
use std::time::Duration;

use drover_e2e::bench::{median, seconds};
use drover_e2e::{Cluster, Scratch};

fn inode(path: &Path) -> Option<u64> {
    fs::symlink_metadata(path).ok().map(|found| found.ino())
}

fn warm(path: &Path) -> Option<u64> {
    [(); 6].map(|()| inode(path))[5]
}

#[test]
fn a_warm_name_is_answered_by_the_kernel_whether_it_is_there_or_not() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    fs::create_dir(a.join("dir")).and_then(|()| fs::write(a.join("dir/there"), "")).unwrap();
    let requests = || cluster.metric(2, "drover_fs_request_seconds_count", &["op=\"metadata\""]);
    let before = requests();
    for _ in 0..2000 {
        assert!(b.join("dir/there").exists() && !b.join("dir/absent").exists());
    }
    assert!((1.0..200.0).contains(&(requests() - before)), "{} requests", requests() - before);
}

#[test]
fn a_warm_name_is_never_stale() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    let changes: [fn(&Path) -> std::io::Result<()>; 7] = [
        |dir| fs::write(dir.join("absent"), ""),
        |dir| fs::create_dir(dir.join("absent")),
        |dir| fs::remove_file(dir.join("there")),
        |dir| fs::rename(dir.join("there"), dir.join("absent")),
        |dir| fs::rename(dir.join("other"), dir.join("there")),
        |dir| fs::hard_link(dir.join("there"), dir.join("absent")).and_then(|()| fs::remove_file(dir.join("there"))),
        |dir| fs::set_permissions(dir.join("there"), Permissions::from_mode(0o400)),
    ];
    for (round, change) in changes.iter().cycle().take(70).enumerate() {
        let (changed, watched) = (a.join(round.to_string()), b.join(round.to_string()));
        fs::create_dir(&changed).unwrap();
        ["there", "other", "moved"].iter().for_each(|name| fs::write(changed.join(name), name).unwrap());
        let names = ["there", "other", "absent"];
        names.iter().for_each(|name| _ = warm(&watched.join(name)));
        if round % 2 == 1 {
            // The kernel moves a name that it keeps along with a rename of its own.
            warm(&watched.join("moved"));
            fs::rename(watched.join("moved"), watched.join("there")).unwrap();
        }
        change(&changed).unwrap();
        for name in names {
            let describe = |dir: &Path| fs::metadata(dir.join(name)).ok().map(|it| (it.ino(), it.mode(), it.nlink()));
            assert_eq!(describe(&watched), describe(&changed), "{name} in round {round}");
        }
    }
}

#[test]
fn an_open_file_keeps_its_path_when_another_node_changes_its_directory_or_its_bytes() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    fs::write(a.join("program"), "").unwrap();
    warm(&b.join("program"));
    let open = File::open(b.join("program")).unwrap();
    ["program", "other"].iter().for_each(|name| fs::write(a.join(name), "new").unwrap());
    assert_eq!(fs::read_link(format!("/proc/self/fd/{}", open.as_raw_fd())).unwrap(), b.join("program"));
}

/// Each node's call holds the lock that its kernel needs to drop what the other's call changes.
#[test]
fn nodes_that_change_names_which_both_kernels_keep_do_not_wait_for_those_to_time_out() {
    const ROUNDS: usize = 9;
    let (cluster, start) = (Cluster::start(), Barrier::new(3));
    let changes: [fn(&Path, usize) -> std::io::Result<()>; 3] = [
        |dir, node| fs::write(dir.join(format!("absent-{node}")), ""),
        |dir, node| fs::remove_file(dir.join(format!("file-{node}"))),
        |dir, node| fs::remove_dir(dir.join(format!("dir-{node}"))),
    ];
    for dir in (0..changes.len() * ROUNDS).map(|round| cluster.mount(1).join(round.to_string())) {
        cluster.nodes().for_each(|node| fs::create_dir_all(dir.join(format!("dir-{node}"))).unwrap());
        cluster.nodes().for_each(|node| fs::write(dir.join(format!("file-{node}")), "").unwrap());
    }
    for (kind, change) in changes.iter().enumerate() {
        let slowest = |round: usize| {
            let times = cluster.on_each_node(|node| {
                let dir = cluster.mount(node).join((kind * ROUNDS + round).to_string());
                let names = cluster.nodes().flat_map(|of| ["absent", "file", "dir"].map(|name| format!("{name}-{of}")));
                names.for_each(|name| _ = warm(&dir.join(name)));
                start.wait();
                seconds(|| change(&dir, node).unwrap())
            });
            times.into_iter().fold(0.0, f64::max)
        };
        let times: Vec<f64> = (0..ROUNDS).map(slowest).collect();
        // A name times out after a second.
        assert!(median(&times) < 0.8, "change {kind} took {times:?} s");
    }
}

#[test]
fn a_rename_does_not_carry_a_name_along_that_another_node_has_just_replaced() {
    let (cluster, start) = (Cluster::start(), Barrier::new(3));
    for round in 0..60 {
        let dir = |node| cluster.mount(node).join(round.to_string());
        fs::create_dir(dir(1)).unwrap();
        ["job", "next"].iter().for_each(|name| fs::write(dir(1).join(name), name).unwrap());
        let seen = cluster.on_each_node(|node| {
            (node == 2).then(|| warm(&dir(2).join("job")));
            start.wait();
            match node {
                1 => fs::rename(dir(1).join("next"), dir(1).join("job")).unwrap(),
                2 => {
                    std::thread::sleep(Duration::from_micros(20 * round));
                    fs::rename(dir(2).join("job"), dir(2).join("taken")).unwrap();
                }
                _ => return None,
            }
            inode(&dir(node).join("taken"))
        });
        assert_eq!(seen[1], inode(&dir(3).join("taken")), "round {round}");
    }
}

#[test]
fn a_mount_on_a_warm_file_stays_when_another_node_removes_the_files_beside_it() {
    let (cluster, scratch) = (Cluster::start(), Scratch::default());
    let ([a, b], outside) = (cluster.mounts(), scratch.path().join("outside"));
    (0..20).for_each(|number| fs::write(b.join(number.to_string()), "inside").unwrap());
    fs::write(&outside, "outside").unwrap();
    warm(&b.join("0"));
    rustix::mount::mount_bind(&outside, b.join("0")).unwrap();
    (1..20).for_each(|number| fs::remove_file(a.join(number.to_string())).unwrap());
    assert_eq!(fs::read_to_string(b.join("0")).unwrap(), "outside");
    rustix::mount::unmount(b.join("0"), rustix::mount::UnmountFlags::empty()).unwrap();
}
