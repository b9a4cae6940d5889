//! What one node's changes cost the programs on another, and what they must not.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, PermissionsExt, chown};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Barrier;

use drover_e2e::sys::{apart, errno};
use drover_e2e::{Cluster, CommandExt, MIB, Member, files, wait_for, wait_until};
use rustix::fs::{XattrFlags, setxattr};
use rustix::io::Errno;

fn round_trips(cluster: &Cluster, node: usize) -> f64 {
    cluster.metric(node, "drover_fs_lease_requests_total", &[])
}

#[test]
fn a_change_of_names_or_attributes_leaves_a_files_pages_with_other_nodes() {
    const LEN: u64 = 8 * MIB;
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts();
    files::write_synced(&a.join("file"), 1, LEN);
    fs::create_dir_all(a.join("full/inner")).unwrap();
    let fetched = |read: &dyn Fn()| {
        let total = || cluster.metric(2, "drover_fs_bytes_total", &["read"]);
        let before = total();
        read();
        (total() - before) as u64
    };
    let reopen = || files::check(&b.join("file"), 1, LEN);
    wait_until("the file to be cached", || fetched(&reopen) == 0);
    let (path, other) = (&a.join("file"), &a.join("other"));
    let changes: [&dyn Fn(); 7] = [
        &|| fs::hard_link(path, other).unwrap(),
        &|| fs::remove_file(other).unwrap(),
        &|| chown(path, Some(4001), None).unwrap(),
        &|| fs::set_permissions(path, Permissions::from_mode(0o444)).unwrap(),
        &|| setxattr(path, "user.a", b"", XattrFlags::empty()).unwrap(),
        &|| fs::rename(path, other).and_then(|()| fs::rename(other, path)).unwrap(),
        &|| assert_eq!(errno(fs::rename(path, a.join("full"))), Errno::ISDIR),
    ];
    for is_open in [false, true] {
        let open = is_open.then(|| File::open(b.join("file")).unwrap());
        for (index, change) in changes.iter().enumerate() {
            change();
            // The kernel may give a few pages up by itself.
            let read = || open.as_ref().map_or_else(reopen, |file| drop(files::read_all(file)));
            assert!(fetched(&read) < LEN / 2, "change {index}, open: {is_open}");
        }
    }
    files::open(path).write_all_at(b"new", 0).unwrap();
    assert!(fs::read(b.join("file")).unwrap().starts_with(b"new"));
}

#[test]
fn a_working_directory_follows_another_nodes_renames() {
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts();
    ["jobs/running/task", "jobs/full/inner", "done"].iter().for_each(|path| fs::create_dir_all(a.join(path)).unwrap());
    let job = cluster.scratch().spawn(Command::new("sleep").arg("600").current_dir(b.join("jobs/running/task")));
    // It says `(deleted)` wherever `getcwd` fails.
    let cwd = || fs::read_link(format!("/proc/{}/cwd", job.pid())).unwrap();
    let follows = |from: &str, to: &str, now: &str| {
        fs::rename(a.join(from), a.join(to)).unwrap();
        assert!(!b.join(from).exists());
        wait_for("the new path", || {
            Some(cwd()).filter(|it| *it != b.join(now)).map_or(Ok(()), |it| Err(format!("{it:?}")))
        });
    };
    assert_eq!(errno(fs::rename(a.join("jobs/running/task"), a.join("jobs/full"))), Errno::NOTEMPTY);
    assert_eq!(cwd(), b.join("jobs/running/task"));
    follows("jobs/running/task", "jobs/running/step", "jobs/running/step");
    follows("jobs/running", "jobs/kept", "jobs/kept/step");
    follows("jobs/kept/step", "done/step", "done/step");
    follows("done", "jobs/done", "jobs/done/step");

    // A new agent hears of the directory when the program next uses it.
    cluster.kill(2);
    fs::rename(a.join("jobs/done/step"), a.join("last")).unwrap();
    wait_until("the last path", || fs::metadata(format!("/proc/{}/cwd", job.pid())).is_ok() && cwd() == b.join("last"));
}

#[test]
fn a_rename_within_a_directory_leaves_what_another_node_has_mounted_below_it() {
    let cluster = Cluster::builder().nodes(2).start();
    let ([a, b], source) = (cluster.mounts(), cluster.scratch().directory("source"));
    fs::create_dir_all(a.join("old/point")).unwrap();
    Command::new("mount").arg("--bind").args([&source, &b.join("old/point")]).succeeds();
    fs::rename(a.join("old"), a.join("new")).unwrap();
    wait_until("the mount to move", || files::mounts_below(&b).contains(&b.join("new/point")));
    Command::new("umount").arg(b.join("new/point")).succeeds();
}

#[test]
fn a_program_that_runs_on_one_node_cannot_be_changed_from_another_until_it_ends() {
    let cluster = Cluster::start();
    let [a, b, c] = cluster.mounts().map(|mount| mount.join("service"));
    let copy = |from: &str, to: &Path| Command::new("cp").env("LC_ALL", "C").arg(from).arg(to).feed(b"");
    assert!(copy("/bin/bash", &a).status.success());
    apart(|| {
        let opened_earlier = files::open(&c);
        let mut service = Command::new(&b);
        service.args(["-c", "echo up; read -r; echo done"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut service = service.spawn().unwrap();
        let mut said = BufReader::new(service.stdout.take().unwrap()).lines();
        assert_eq!(said.next().unwrap().unwrap(), "up");
        for restarted in [None, Some(Member::from(2)), Some(Member::Operator)] {
            restarted.into_iter().for_each(|member| cluster.kill(member));
            assert!(String::from_utf8_lossy(&copy("/bin/true", &a).stderr).contains("Text file busy"), "{restarted:?}");
            assert_eq!(errno(opened_earlier.write_at(b"x", 0)), Errno::TXTBSY);
            assert_eq!(errno(opened_earlier.set_len(0)), Errno::TXTBSY);
        }
        fs::set_permissions(&a, Permissions::from_mode(0o700)).unwrap();
        service.stdin.take().unwrap().write_all(b"\n").unwrap();
        assert_eq!(said.next().unwrap().unwrap(), "done");
        assert!(service.wait().unwrap().success());
    });
    wait_until("the file to be writable", || copy("/bin/true", &a).status.success());
    Command::new(&b).succeeds();
}

#[test]
fn linking_a_tree_and_asking_for_free_space_take_few_round_trips() {
    const FILES: usize = 1000;
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts();
    for number in 0..FILES {
        fs::create_dir_all(a.join(format!("cache/{}", number % 10))).unwrap();
        fs::write(a.join(format!("cache/{}/{number}", number % 10)), "text").unwrap();
    }
    let before = round_trips(&cluster, 2);
    Command::new("cp").arg("-al").args([b.join("cache"), b.join("copy")]).succeeds();
    let asked = round_trips(&cluster, 2) - before;
    assert!(asked < FILES as f64 / 5.0, "{asked} round trips");
    files::assert_same_tree(&a.join("copy"), &a.join("cache"));

    let free = || rustix::fs::statvfs(&b).unwrap().f_bfree;
    let (before, commits) = (free(), || cluster.catalog_metric("commit_seconds_count"));
    let commits_before = commits();
    for number in 1..=FILES as u64 {
        // With its inode and its name, a block of 4 KiB.
        fs::write(b.join(number.to_string()), [1; 3584]).unwrap();
        assert_eq!(before - free(), number);
    }
    assert!(commits() - commits_before < FILES as f64 / 5.0);
}

#[test]
fn two_nodes_rename_and_remove_the_same_directories_at_once() {
    const DIRS: usize = 60;
    let (cluster, start) = (Cluster::builder().nodes(2).start(), Barrier::new(2));
    (0..DIRS).for_each(|number| fs::create_dir_all(cluster.mount(1).join(format!("waiting/{number}/inner"))).unwrap());
    fs::create_dir(cluster.mount(1).join("taken")).unwrap();
    let won = cluster.on_each_node(|node| {
        let path = |dir: &str, name: String| cluster.mount(node).join(dir).join(name);
        (0..DIRS).for_each(|number| assert!(path("waiting", number.to_string()).join("inner").is_dir()));
        start.wait();
        let wins = |number: &usize| {
            let to = path(if number.is_multiple_of(2) { "waiting" } else { "taken" }, format!("{number}-{node}"));
            match fs::rename(path("waiting", number.to_string()), &to) {
                Ok(()) => fs::remove_dir_all(to).map(|()| true).unwrap(),
                lost => {
                    assert!([Errno::NOENT, Errno::STALE].contains(&errno(lost)));
                    false
                }
            }
        };
        (0..DIRS).filter(wins).count()
    });
    assert_eq!(won.iter().sum::<usize>(), DIRS);
    assert!(["waiting", "taken"].iter().all(|dir| files::names(cluster.mount(2).join(dir)).is_empty()));
}
