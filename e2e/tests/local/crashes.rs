//! An agent's crash is a pause, and a node that was given up loses nothing in silence.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use drover_e2e::sys::{Lock, apart, errno};
use drover_e2e::table::pool_of;
use drover_e2e::{Builder, Cluster, CommandExt, MIB, Member, PATIENCE, Topology, files, wait_for, wait_until};
use rustix::io::Errno;

use crate::chaos::SHORT_TIMEOUTS;

/// Well over the patience of `SHORT_TIMEOUTS`, and the time that garbage takes to go.
const LONG_ABSENCE: Duration = Duration::from_secs(9);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    Pause,
    Partition,
}

impl Fault {
    /// With a keeper that soon gives its agent up.
    fn cluster(self) -> Cluster {
        start(match self {
            Self::Crash => Cluster::builder().up_args(&["--agent-deadline=4s"]),
            Self::Pause => Cluster::builder(),
            Self::Partition => Cluster::builder().hosts(Topology::default()),
        })
    }

    fn begin(self, cluster: &Cluster) {
        match self {
            Self::Crash => cluster.take_down(1),
            Self::Pause => cluster.pause(1),
            Self::Partition => cluster.network().isolate(1),
        }
    }

    /// Returns once node 1 has dealt with what it came back with.
    fn end(self, cluster: &Cluster) {
        match self {
            Self::Crash => cluster.bring_up(1),
            Self::Pause => cluster.resume(1),
            Self::Partition => cluster.network().heal(),
        }
        wait_for("node 1 to serve", || apart(|| fs::read(cluster.mount(1).join("ready"))).map_err(|e| e.to_string()));
        wait_until("its changes to be made anew", || !has_saved_changes(cluster));
    }
}

fn has_saved_changes(cluster: &Cluster) -> bool {
    let dirs = fs::read_dir(cluster.home(1).join("state/mounts")).unwrap().flatten();
    let mut names = dirs.flat_map(|dir| fs::read_dir(dir.path())).flatten().flatten();
    names.any(|entry| entry.file_name().to_string_lossy().starts_with("given-up"))
}

/// Programs work in the directory `work`.
fn start(builder: Builder) -> Cluster {
    let cluster = builder.operator_args(SHORT_TIMEOUTS).start();
    fs::create_dir(cluster.mount(1).join("work")).unwrap();
    cluster
}

fn work(cluster: &Cluster, node: usize) -> PathBuf {
    cluster.mount(node).join("work")
}

/// Has node 1 make `changes` that it cannot send, as the nodes for their second copy are paused, and then `strike`.
fn with_unsent(cluster: &Cluster, changes: impl FnOnce(&Path) + Send, strike: impl FnOnce()) {
    // It opens the block that the changes go to.
    apart(|| files::write_synced(&cluster.mount(1).join("ready"), 0, 1));
    apart(|| files::open(work(cluster, 1).join("first")).sync_all()).unwrap();
    (2..=3).for_each(|node| cluster.pause(node));
    apart(|| {
        // Changes are sent in order, so the rest wait behind this one.
        files::open(work(cluster, 1).join("first")).write_all_at(b"1", 0).unwrap();
        changes(&work(cluster, 1));
    });
    strike();
    (2..=3).for_each(|node| cluster.resume(node));
}

fn append(path: &Path, text: &str) -> std::io::Result<()> {
    File::options().append(true).open(path)?.write_all(text.as_bytes())
}

fn put(root: &Path, paths: &[&str], text: &str) {
    for path in paths.iter().map(|path| root.join(path)) {
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
    }
}

fn text(path: PathBuf) -> String {
    apart(|| fs::read_to_string(&path)).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()))
}

fn hazards(cluster: &Cluster, kinds: &[&str]) -> String {
    let status = cluster.wait_status(&format!("the hazards {kinds:?}"), |status| {
        let all = status["hazards"].as_array().into_iter().flatten().filter_map(|hazard| hazard["kind"].as_str());
        all.filter(|kind| ["AgentAway", "WritesSetAside"].contains(kind)).eq(kinds.iter().copied())
    });
    assert!(kinds.is_empty() || status["health"] != "Healthy");
    status["hazards"].to_string()
}

/// The only directory of changes that were set aside.
fn set_aside(cluster: &Cluster) -> PathBuf {
    let top = cluster.mount(2).join("lost+found");
    let [name] = &files::names(&top)[..] else { panic!("{:?}", files::names(&top)) };
    assert!(
        hazards(cluster, &["WritesSetAside"]).contains(&format!("/lost+found/{name}")) && name.starts_with("node-1")
    );
    top.join(name)
}

/// Runs `before`, keeps what it returns open throughout `meanwhile`, and hands it to `after`.
fn holding<T>(before: impl FnOnce() -> T + Send, meanwhile: impl FnOnce(), after: impl FnOnce(T) + Send) {
    let ((opened, is_open), (done, is_done)) = (mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope.spawn(move || {
            apart(move || {
                let held = before();
                opened.send(()).unwrap();
                if is_done.recv().is_ok() {
                    after(held);
                }
            })
        });
        is_open.recv().unwrap();
        let done = done;
        meanwhile();
        done.send(()).unwrap();
    });
}

#[test]
fn others_wait_for_an_agent_that_restarts_slowly_and_only_for_what_it_has_not_sent() {
    let cluster = start(Cluster::builder().agent_args(&["--io-timeout=6"]));
    let [a, b] = cluster.mounts();
    put(&a, &["sent/file"], "sent");
    let lock = || {
        let file = files::open(a.join("sent/lock"));
        Lock::Flock.take(&file).and_then(|()| file.sync_all()).map(|()| file).unwrap()
    };
    let meanwhile = || {
        with_unsent(&cluster, |work| put(work, &["a", "b"], "closed"), || cluster.take_down(1));
        assert!(hazards(&cluster, &["AgentAway"]).contains("node-1"));
        thread::scope(|scope| {
            let lister = scope.spawn(|| apart(|| files::names(b.join("work"))));
            let snapshot = scope.spawn(|| cluster.drover(&["volume", "snapshot", "default", "then"]).feed(b""));
            assert_eq!(text(b.join("sent/file")), "sent");
            sleep(Duration::from_secs(1));
            apart(|| fs::write(b.join("sent/more"), "a snapshot that waits holds nobody back")).unwrap();
            sleep(LONG_ABSENCE);
            cluster.kill(Member::Operator);
            sleep(LONG_ABSENCE);
            assert_eq!(apart(|| errno(Lock::Flock.try_take(&files::open(b.join("sent/lock"))))), Errno::AGAIN);
            assert!(!lister.is_finished());
            cluster.bring_up(1);
            assert_eq!(lister.join().unwrap(), ["a", "b", "first"]);
            snapshot.join().unwrap();
        });
    };
    holding(lock, meanwhile, |file| file.write_all_at(b"still mine", 0).and_then(|()| file.sync_all()).unwrap());
    assert_eq!(text(b.join("work/b")), "closed");
    assert_eq!(cluster.metric(1, "drover_fs_sessions_lost_total", &[]), 0.0);
    hazards(&cluster, &[]);
}

fn before_the_fault(root: &Path) {
    let paths = ["log", "table", "config", "gone", "left", "right", "old/deep/file", "again/file", "wrapped/file"];
    paths.iter().for_each(|path| put(root, &[path], &format!("{path} as it was")));
}

/// One of each kind of change.
fn all_kinds_of_change(root: &Path) {
    let rename = |from: &str, to: &str| fs::rename(root.join(from), root.join(to)).unwrap();
    put(root, &["draft/a/b/c", "draft/d", "config.new", "passing"], "new");
    (0..100).for_each(|number| put(root, &[&format!("draft/many/{number}")], &number.to_string()));
    fs::hard_link(root.join("draft/d"), root.join("draft/a/link")).unwrap();
    std::os::unix::fs::symlink("d", root.join("draft/symlink")).unwrap();
    rustix::fs::setxattr(root.join("draft/a"), "user.kept", b"yes", rustix::fs::XattrFlags::empty()).unwrap();
    fs::copy(root.join("log"), root.join("draft/copy")).unwrap();
    rename("draft", "tree");
    rename("config.new", "config");
    append(&root.join("log"), ", and more").unwrap();
    let table = files::open(root.join("table"));
    table.write_all_at(b"X", 1).and_then(|()| table.set_len(4)).and_then(|()| table.write_all_at(b"Y", 9000)).unwrap();
    fs::set_permissions(root.join("table"), fs::Permissions::from_mode(0o600)).unwrap();
    ["gone", "passing"].iter().for_each(|name| fs::remove_file(root.join(name)).unwrap());
    ["old", "again"].iter().for_each(|name| fs::remove_dir_all(root.join(name)).unwrap());
    put(root, &["again/other"], "new");
    for (from, to) in [("left", "spare"), ("right", "left"), ("spare", "right"), ("wrapped", "spare")] {
        rename(from, to);
    }
    fs::create_dir(root.join("wrapped")).unwrap();
    rename("spare", "wrapped/inner");
}

/// Returns the cluster while node 1 is still away, and how `work` should be in the end.
fn give_up_with_all_kinds_of_change(fault: Fault) -> (Cluster, PathBuf) {
    let cluster = fault.cluster();
    let expected = cluster.scratch().directory("expected");
    apart(|| [&expected, &work(&cluster, 1)].map(|root| before_the_fault(root)));
    all_kinds_of_change(&expected);
    put(&expected, &["first"], "1");
    apart(|| files::open(work(&cluster, 1).join("wrapped/file")).sync_all()).unwrap();
    cluster.wait_copies("default", "/work/log", 3);
    with_unsent(&cluster, all_kinds_of_change, || fault.begin(&cluster));
    // The catalog then knows of no use for the block that has their bytes.
    apart(|| fs::write(cluster.mount(2).join("ready"), "")).unwrap();
    for root in [&expected, &work(&cluster, 2)] {
        apart(|| put(root, &["theirs", "tree/theirs"], "made meanwhile"));
    }
    apart(|| files::open(work(&cluster, 2).join("tree/theirs")).sync_all()).unwrap();
    assert!(!work(&cluster, 2).join("tree/d").exists(), "the changes were sent");
    (cluster, expected)
}

fn assert_all_applied(cluster: &Cluster, expected: &Path) {
    apart(|| {
        for node in [1, 2] {
            files::assert_same_tree(&work(cluster, node), expected);
        }
        assert_eq!(rustix::fs::getxattr(work(cluster, 2).join("tree/a"), "user.kept", &mut [0; 8]), Ok(3));
        assert_eq!(files::names(cluster.mount(2)), ["ready", "work"]);
        files::open(work(cluster, 1).join("log")).sync_all().unwrap();
    });
    // An operator that was just killed knows of no copies yet.
    cluster.wait_healthy();
    cluster.drover(&["fsck"]).succeeds();
}

#[test]
fn a_node_that_was_given_up_applies_what_does_not_conflict() {
    thread::scope(|scope| {
        for fault in [Fault::Crash, Fault::Pause, Fault::Partition] {
            // One at a time, as the changes must be made before the short timeouts run out.
            let (cluster, expected) = give_up_with_all_kinds_of_change(fault);
            scope.spawn(move || {
                sleep(LONG_ABSENCE);
                fault.end(&cluster);
                assert_all_applied(&cluster, &expected);
            });
        }
    });
}

#[test]
fn crashes_while_the_changes_are_made_anew_do_no_harm() {
    let (cluster, expected) = give_up_with_all_kinds_of_change(Fault::Pause);
    sleep(LONG_ABSENCE);
    // With nowhere to write, it cannot finish before the planner tells it to delete its blocks.
    (2..=3).for_each(|node| cluster.take_down(node));
    cluster.kill(1);
    cluster.wait_ready(1);
    let drops = || cluster.metric(1, "drover_agent_orders_total", &["\"drop\""]);
    wait_until("an order to delete a block", || has_saved_changes(&cluster) && drops() > 0.0);
    cluster.take_down(1);
    [2, 3, 1].into_iter().for_each(|node| cluster.bring_up(node));
    let mut interrupted = 0;
    for round in 1..=8 {
        // It takes some hundred mutations, and less time than `wait_until` pauses for.
        let made = || cluster.get(1, "/readyz").map_or(0.0, |_| cluster.metric(1, "drover_fs_mutations_total", &[]));
        let deadline = Instant::now() + PATIENCE;
        while has_saved_changes(&cluster) && made() < f64::from(round * round) && Instant::now() < deadline {}
        let victim = if round % 4 == 0 { Member::Operator } else { Member::Agent(1) };
        cluster.kill(victim);
        interrupted += usize::from(has_saved_changes(&cluster));
    }
    println!("{interrupted} kills came before it was done");
    assert!(interrupted > 0);
    wait_until("its changes to be made anew", || !has_saved_changes(&cluster));
    assert_all_applied(&cluster, &expected);
}

#[test]
fn changes_wait_for_the_disk_that_has_their_bytes() {
    let builder = Cluster::builder().up_args(&["--agent-deadline=4s"]).agent_args(&["--io-timeout=6"]);
    let cluster = builder.operator_args(SHORT_TIMEOUTS).prepare();
    let (disk, point) = (cluster.scratch().directory("disk"), cluster.disks(1).join("data"));
    let mount = || Command::new("mount").arg("--bind").arg(&disk).arg(&point).succeeds();
    fs::create_dir_all(&point).unwrap();
    mount();
    cluster.start_again();
    fs::create_dir(work(&cluster, 1)).unwrap();
    with_unsent(&cluster, |work| put(work, &["file"], "closed"), || Fault::Crash.begin(&cluster));
    apart(|| fs::remove_file(cluster.mount(2).join("ready")).and_then(|()| fs::read(work(&cluster, 2).join("first"))))
        .unwrap();
    Command::new("umount").arg("--lazy").arg(&point).succeeds();
    sleep(LONG_ABSENCE);
    cluster.bring_up(1);
    wait_for("node 1 to serve", || apart(|| fs::metadata(work(&cluster, 1))).map_err(|error| error.to_string()));
    sleep(LONG_ABSENCE);
    assert!(has_saved_changes(&cluster));
    mount();
    wait_until("its changes to be made anew", || !has_saved_changes(&cluster));
    assert_eq!(text(work(&cluster, 2).join("file")), "closed");
}

#[test]
fn a_copy_that_has_no_room_takes_none_and_outlasts_the_truncation_of_its_source() {
    const LEN: u64 = 40 * MIB;
    let builder = Cluster::builder().up_args(&["--agent-deadline=4s"]).agent_args(&["--io-timeout=6"]);
    let cluster = start(builder.manifest(&pool_of(64 * MIB)));
    apart(|| files::write_synced(&work(&cluster, 1).join("log"), 1, LEN));
    cluster.wait_copies("default", "/work/log", 3);
    let rotate = |work: &Path| {
        fs::copy(work.join("log"), work.join("log.1")).and_then(|_| File::create(work.join("log"))).unwrap();
    };
    with_unsent(&cluster, rotate, || Fault::Crash.begin(&cluster));
    assert!(apart(|| !work(&cluster, 2).join("log.1").exists()), "the changes were sent");
    cluster.bring_up(1);
    wait_until("a try to fail", || cluster.log(1).contains("cannot be made anew yet"));
    let used = || cluster.json(&["volume", "list"])[0]["usedBytes"].as_u64().unwrap();
    wait_until("what it took to be freed", || used() < MIB);
    // Only the catalog's word keeps these copies.
    assert!(cluster.disk_use() > 3 * LEN);
    cluster.apply(&pool_of(256 * MIB));
    wait_until("its changes to be made anew", || !has_saved_changes(&cluster));
    apart(|| files::check(&work(&cluster, 2).join("log.1"), 1, LEN));
}

#[test]
fn what_conflicts_is_set_aside_by_its_path_and_overwrites_nothing() {
    let cluster = Fault::Crash.cluster();
    let contested =
        ["deep/rewritten", "log", "removed", "replaced", "doomed", "full/file", "lost/file", "source", "next"];
    apart(|| put(&work(&cluster, 1), &contested, "old"));
    fs::set_permissions(work(&cluster, 1).join("deep"), fs::Permissions::from_mode(0o700)).unwrap();
    let changes = |root: &Path| {
        put(root, &["deep/rewritten", "new", "draft", "doomed", "lost/tree/file", "free"], "ours");
        append(&root.join("log"), " ours").and_then(|()| fs::remove_file(root.join("removed"))).unwrap();
        fs::rename(root.join("draft"), root.join("replaced"))
            .and_then(|()| fs::remove_dir_all(root.join("full")))
            .unwrap();
        fs::rename(root.join("source"), root.join("target")).unwrap();
        fs::rename(root.join("next"), root.join("source")).unwrap();
        put(root, &["next"], "ours");
    };
    with_unsent(&cluster, changes, || Fault::Crash.begin(&cluster));
    let (there, theirs) = (work(&cluster, 2), ["deep/rewritten", "new", "removed", "replaced", "full/more", "target"]);
    apart(|| {
        put(&there, &theirs, "theirs");
        append(&there.join("log"), " theirs").and_then(|()| fs::remove_file(there.join("doomed"))).unwrap();
        fs::remove_dir_all(there.join("lost")).unwrap();
    });
    Fault::Crash.end(&cluster);

    for root in [&there, &work(&cluster, 1)] {
        theirs.iter().for_each(|path| assert_eq!(text(root.join(path)), "theirs", "{path}"));
        assert_eq!(
            ["log", "source", "next", "free"].map(|path| text(root.join(path))),
            ["old theirs", "old", "old", "ours"]
        );
        assert!(["doomed", "lost", "full/file"].iter().all(|path| !root.join(path).exists()));
    }
    let home = set_aside(&cluster);
    for path in ["deep/rewritten", "new", "replaced", "doomed", "lost/tree/file", "next"] {
        assert_eq!(text(home.join("files/work").join(path)), "ours", "{path}");
    }
    assert_eq!(text(home.join("files/work/log")), "old ours");
    assert_eq!(fs::metadata(home.join("files/work/deep")).unwrap().mode() & 0o777, 0o700);
    let report = text(home.join("report.txt"));
    for line in ["/work/removed was not removed", "/work/full was not removed", "/work/source was not renamed"] {
        assert!(report.contains(line), "{report}");
    }
    cluster.kill(Member::Operator);
    hazards(&cluster, &["WritesSetAside"]);
    apart(|| fs::remove_dir_all(&home)).unwrap();
    hazards(&cluster, &[]);
}

#[test]
fn a_node_that_hangs_loses_its_lock_and_what_it_did_under_it_is_set_aside() {
    let cluster = Fault::Pause.cluster();
    let lock = |node| {
        let file = files::open(cluster.mount(node).join("lock"));
        Lock::Flock.take(&file).and_then(|()| file.sync_all()).map(|()| file).unwrap()
    };
    apart(|| put(&work(&cluster, 1), &["guarded"], "old"));
    let meanwhile = || {
        with_unsent(&cluster, |root| put(root, &["guarded", "new"], "ours"), || Fault::Pause.begin(&cluster));
        apart(|| drop(lock(2)));
        Fault::Pause.end(&cluster);
    };
    holding(|| lock(1), meanwhile, |file| assert_eq!(errno(file.write_all_at(b"late", 0)), Errno::IO));
    assert_eq!(text(work(&cluster, 2).join("guarded")), "old");
    assert!(!work(&cluster, 2).join("new").exists());
    let home = set_aside(&cluster).join("files/work");
    assert_eq!(["guarded", "new"].map(|name| text(home.join(name))), ["ours", "ours"]);
}

#[test]
fn a_node_that_stays_mounted_neither_hides_a_restore_nor_undoes_it() {
    let cluster = Fault::Pause.cluster();
    let (root, backup) = (work(&cluster, 1), cluster.scratch().directory("backups").join("catalog"));
    let backup = backup.to_str().unwrap();
    apart(|| ["open", "closed", "kept"].map(|name| files::write_synced(&root.join(name), 1, MIB)));
    // It keeps their bytes alive.
    cluster.drover(&["volume", "snapshot", "default", "then"]).succeeds();
    apart(|| files::write_synced(&cluster.mount(1).join("ready"), 0, 1));
    cluster.drover(&["catalog", "backup", backup]).succeeds();
    let open = || {
        for name in ["open", "closed", "sent"] {
            files::write_synced(&root.join(name), 2, MIB);
            files::check(&root.join(name), 2, MIB);
        }
        let files = (File::open(root.join("open")).unwrap(), files::open(root.join("kept")));
        assert!(files::read_all(&files.0) == files::content(2, MIB as usize));
        files
    };
    let meanwhile = || {
        let changes = |root: &Path| {
            put(root, &["unsent"], "ours");
            fs::remove_file(root.join("kept")).unwrap();
        };
        with_unsent(&cluster, changes, || Fault::Pause.begin(&cluster));
        cluster.drover(&["catalog", "restore", "--force", backup]).succeeds();
        // The same steps as before, so the same versions.
        apart(|| ["open", "closed"].map(|name| files::write_synced(&work(&cluster, 2).join(name), 3, MIB)));
        Fault::Pause.end(&cluster);
    };
    holding(open, meanwhile, |(reader, writer)| {
        assert!(files::read_all(&reader) == files::content(3, MIB as usize));
        assert_eq!(errno(writer.write_all_at(b"from another time", 0)), Errno::IO);
        files::check(&root.join("closed"), 3, MIB);
        files::check(&root.join("kept"), 1, MIB);
        assert_eq!(files::names(&root), ["closed", "kept", "open"]);
    });
    let home = set_aside(&cluster).join("files/work");
    assert_eq!(
        (files::names(&home), text(home.join("unsent"))),
        (vec!["first".into(), "unsent".into()], "ours".into())
    );
}
