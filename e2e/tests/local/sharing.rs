//! Nodes that change one directory or file at the same time, and nodes that watch another do so.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::SystemTime;

use drover_e2e::sys::{Lock, apart};
use drover_e2e::{Cluster, MIB, Member, files, wait_until};

use crate::chaos::{Finish, SHORT_TIMEOUTS};

const RECORD_BYTES: u64 = 47_008;

/// Runs `work` on all nodes from the same moment on, and checks that they did not just take turns.
fn together<T: Send>(cluster: &Cluster, work: impl Fn(usize, &Path) -> T + Sync) -> Vec<T> {
    let (start, before) = (Barrier::new(cluster.nodes().count()), cluster.catalog_metric("joint_mutations_total"));
    let outcomes = cluster.on_each_node(|node| {
        start.wait();
        apart(|| work(node, &cluster.mount(node)))
    });
    wait_until("joint changes", || cluster.catalog_metric("joint_mutations_total") > before + 50.0);
    outcomes
}

fn line(node: usize, step: u64) -> String {
    format!("{node} {step:097}\n")
}

/// How many lines each node has in the log, which must be whole and in their node's order.
fn count_lines(log: &Path) -> [u64; 3] {
    let mut counts = [0; 3];
    for found in fs::read_to_string(log).unwrap().split_inclusive('\n') {
        let node: usize = found[..1].parse().unwrap();
        assert_eq!(found, line(node, counts[node - 1]));
        counts[node - 1] += 1;
    }
    counts
}

fn appender(path: &Path) -> File {
    File::options().append(true).create(true).open(path).unwrap()
}

#[test]
fn nodes_make_rename_and_remove_names_in_one_directory_at_once() {
    const TASKS: usize = 400;
    let cluster = Cluster::start();
    fs::create_dir_all(cluster.mount(1).join("out/attempts")).unwrap();
    let began = together(&cluster, |node, root| {
        let mut began = SystemTime::UNIX_EPOCH;
        for task in 0..TASKS {
            let (attempt, part) = (root.join(format!("out/attempts/{node}-{task}")), format!("part-{node}-{task}"));
            fs::create_dir(&attempt).unwrap();
            fs::write(attempt.join(&part), &part).unwrap();
            began = SystemTime::now();
            fs::rename(attempt.join(&part), root.join("out").join(&part)).unwrap();
            if task % 4 > 0 {
                fs::remove_dir(&attempt).unwrap();
            }
        }
        began
    });
    let parts: BTreeSet<_> =
        cluster.nodes().flat_map(|node| (0..TASKS).map(move |task| format!("part-{node}-{task}"))).collect();
    let times = cluster.mounts::<3>().map(|root| {
        assert_eq!(fs::metadata(root.join("out/attempts")).unwrap().nlink() as usize, 2 + 3 * TASKS / 4);
        let time = fs::metadata(root.join("out")).unwrap().modified().unwrap();
        assert!(files::names(root.join("out"))[1..].iter().eq(&parts));
        parts
            .iter()
            .step_by(37)
            .for_each(|part| assert_eq!(fs::read(root.join("out").join(part)).unwrap(), part.as_bytes()));
        time
    });
    assert!(times == [times[0]; 3] && began.iter().all(|&began| began <= times[0]), "{times:?} after {began:?}");
    assert!(cluster.catalog_metric("commit_seconds_count") < 3.0 * TASKS as f64, "each task took a commit");
}

/// The kernel asks in the same words before it lets a thread through the directory, where less would do.
#[test]
fn stat_of_a_directory_is_exact_in_the_middle_of_joint_changes() {
    const ROUNDS: u64 = 8;
    let (cluster, turn) = (Cluster::start(), Barrier::new(3));
    fs::create_dir(cluster.mount(1).join("dir")).unwrap();
    let seen = together(&cluster, |node, root| {
        let (dir, open) = (root.join("dir"), File::open(root.join("dir")).unwrap());
        let round = |round: u64| {
            let made = (0..50).try_for_each(|step| fs::create_dir(dir.join(format!("{node}-{round}-{step}"))));
            turn.wait();
            let found = if round.is_multiple_of(2) { fs::metadata(&dir) } else { open.metadata() };
            turn.wait();
            made.and(found).map(|found| (found.nlink(), found.mtime(), found.mtime_nsec()))
        };
        (0..ROUNDS).map(round).collect::<Vec<_>>().into_iter().map(Result::unwrap).collect::<Vec<_>>()
    });
    assert!(seen.iter().all(|other| *other == seen[0]), "{seen:?}");
    assert!((1..).zip(&seen[0]).all(|(round, (nlink, ..))| *nlink == 2 + 150 * round), "{seen:?}");
}

#[test]
fn one_node_wins_each_name_in_a_directory_that_all_are_filling() {
    const NAMES: usize = 300;
    let cluster = Cluster::start();
    let won = together(&cluster, |node, root| {
        let wins = |&number: &usize| {
            (0..3).for_each(|other| fs::write(root.join(format!("own-{node}-{}", 3 * number + other)), "").unwrap());
            let (name, own) = (root.join(format!("raced-{number}")), root.join(format!("own-{node}-{}", 3 * number)));
            let outcome = match number % 3 {
                0 => File::create_new(name).map(drop),
                1 => fs::create_dir(name),
                _ => fs::hard_link(own, name),
            };
            assert!(outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::AlreadyExists), "{outcome:?}");
            outcome.is_ok()
        };
        (0..NAMES).filter(wins).collect::<Vec<_>>()
    });
    let mut won = won.concat();
    won.sort_unstable();
    assert_eq!(won, Vec::from_iter(0..NAMES));
}

#[test]
fn nodes_write_interleaved_ranges_of_one_file_and_the_later_of_two_writes_stays() {
    const ROUNDS: u64 = 150;
    let (cluster, turn) = (Cluster::start(), Barrier::new(3));
    File::create(cluster.mount(1).join("file")).unwrap();
    together(&cluster, |node, root| {
        let file = File::options().write(true).open(root.join("file")).unwrap();
        // Each pass overwrites what another node has only just written, and has not sent.
        for pass in 0..2 {
            for record in (0..ROUNDS).map(|round| 3 * round + (node as u64 + pass) % 3) {
                let bytes = files::content(2 * record + pass, RECORD_BYTES as usize);
                file.write_all_at(&bytes, record * RECORD_BYTES).unwrap();
            }
            turn.wait();
        }
    });
    let expected: Vec<u8> =
        (0..3 * ROUNDS).flat_map(|record| files::content(2 * record + 1, RECORD_BYTES as usize)).collect();
    for root in cluster.mounts::<3>() {
        assert_eq!(files::first_difference(&fs::read(root.join("file")).unwrap(), &expected), None);
        assert_eq!(fs::metadata(root.join("file")).unwrap().blocks(), (expected.len() as u64).div_ceil(512));
    }
}

#[test]
fn nodes_overwrite_one_file_at_once_on_a_full_volume() {
    let cluster = Cluster::start();
    cluster.create_volume("small", "4Mi", "default");
    let path = |node| cluster.volume(node, "small").join("file");
    let mut file = File::create(path(1)).unwrap();
    while file.write_all(&[0; 4096]).is_ok() {}
    cluster.on_each_node(|node| {
        let file = File::options().write(true).open(path(node)).unwrap();
        (0..200).for_each(|page| file.write_all_at(&[node as u8; 4096], (3 * page + node as u64) * 4096).unwrap());
    });
    let bytes = fs::read(path(2)).unwrap();
    assert!(
        bytes.len() as u64 > 3 * MIB && (1..=600).all(|page| usize::from(bytes[page * 4096]) == (page - 1) % 3 + 1)
    );
}

#[test]
fn nodes_append_to_one_log_at_once_and_each_line_is_there_once() {
    let cluster = Cluster::start();
    together(&cluster, |node, root| {
        let mut log = appender(&root.join("log"));
        (0..3000).for_each(|step| log.write_all(line(node, step).as_bytes()).unwrap());
    });
    cluster.mounts::<3>().iter().for_each(|root| assert_eq!(count_lines(&root.join("log")), [3000; 3]));
}

#[test]
fn appends_that_never_overlap_keep_their_order_with_nothing_between() {
    let cluster = Cluster::start();
    let mut logs = cluster.mounts::<3>().map(|root| appender(&root.join("log")));
    let lines: Vec<String> = (0..300).map(|turn| line(1 + turn % 3, turn as u64)).collect();
    lines.iter().enumerate().for_each(|(turn, line)| logs[turn % 3].write_all(line.as_bytes()).unwrap());
    assert!(fs::read_to_string(cluster.mount(1).join("log")).unwrap() == lines.concat());
}

#[test]
fn appends_that_an_open_or_a_lock_comes_between_keep_their_order_in_a_crowd() {
    let cluster = Cluster::start();
    let log = |turn: usize| cluster.mount(1 + turn % 3).join("log");
    let held = [0, 1, 2].map(|turn| (appender(&log(turn)), files::open(log(turn).with_file_name("lock"))));
    crowd(&cluster, |go_on| {
        for turn in 0..60 {
            if turn % 30 == 0 {
                // The last turn that took no lock is ordered by being seen.
                fs::metadata(log(turn)).unwrap();
                go_on();
            }
            let ((open, lock), text) = (&held[turn % 3], format!("turn {turn}\n"));
            if turn < 30 {
                appender(&log(turn)).write_all(text.as_bytes()).unwrap();
            } else {
                Lock::Flock.take(lock).and_then(|()| (&*open).write_all(text.as_bytes())).unwrap();
                Lock::Flock.release(lock).unwrap();
            }
        }
    });
    let text = fs::read_to_string(log(0)).unwrap();
    let turns: Vec<usize> = text.lines().filter_map(|line| line.strip_prefix("turn ")?.parse().ok()).collect();
    assert_eq!(turns, Vec::from_iter(0..60));
}

#[test]
fn a_lock_shows_the_latest_bytes_of_a_file_whose_pages_came_from_a_glimpse() {
    let cluster = Cluster::start();
    let ([a, b], done) = (cluster.mounts(), AtomicBool::new(false));
    fs::write(a.join("file"), [0; 8]).unwrap();
    let [writer, its_lock, lock] = [a.join("file"), a.join("lock"), b.join("lock")].map(files::open);
    // The pages of a file that is open for writing never come from a glimpse.
    let reader = File::open(b.join("file")).unwrap();
    let read = |mut bytes: [u8; 8]| reader.read_exact_at(&mut bytes, 0).map(|()| u64::from_ne_bytes(bytes)).unwrap();
    thread::scope(|scope| {
        let _finish = Finish(&done);
        let busy = (0..2_000_000).take_while(|_| !done.load(SeqCst));
        scope.spawn(|| busy.for_each(|_| writer.write_all_at(b"busy", 1 << 20).unwrap()));
        let mut count = 0u64;
        wait_until("glimpses", || {
            for _ in 0..20 {
                read([0; 8]);
                count += 1;
                Lock::Flock.take(&its_lock).and_then(|()| writer.write_all_at(&count.to_ne_bytes(), 0)).unwrap();
                Lock::Flock.release(&its_lock).and_then(|()| Lock::Flock.take(&lock)).unwrap();
                assert_eq!(read([0; 8]), count);
                Lock::Flock.release(&lock).unwrap();
            }
            cluster.catalog_metric("glimpses_total") > 50.0
        });
    });
}

#[test]
fn a_node_that_watches_a_busy_writer_sees_all_that_was_acknowledged() {
    let cluster = Cluster::start();
    let ([a, b], made, done) = (cluster.mounts(), AtomicU64::new(0), AtomicBool::new(false));
    fs::create_dir(a.join("dir")).unwrap();
    let mut log = appender(&a.join("log"));
    let follower = File::open(b.join("log")).unwrap();
    thread::scope(|scope| {
        let _finish = Finish(&done);
        scope.spawn(|| {
            for step in (0..200_000).take_while(|_| !done.load(SeqCst)) {
                fs::create_dir(a.join(format!("dir/{step}"))).unwrap();
                log.write_all(line(1, step).as_bytes()).unwrap();
                made.store(step + 1, SeqCst);
            }
        });
        wait_until("glimpses", || {
            for _ in 0..10 {
                let Some(last) = made.load(SeqCst).checked_sub(1) else { continue };
                assert!(fs::metadata(b.join("dir")).unwrap().nlink() > last + 2);
                assert!(b.join(format!("dir/{last}")).is_dir() && !b.join("dir/_SUCCESS").exists());
                assert!(follower.metadata().unwrap().len() > 100 * last);
                let mut bytes = [0; 100];
                follower.read_exact_at(&mut bytes, 100 * last).unwrap();
                assert_eq!(bytes, line(1, last).as_bytes());
            }
            let before = made.load(SeqCst);
            let mut listed: Vec<u64> = files::names(b.join("dir")).iter().map(|name| name.parse().unwrap()).collect();
            listed.sort_unstable();
            assert!(listed.into_iter().filter(|&step| step < before).eq(0..before), "a listing has each name once");
            cluster.catalog_metric("glimpses_total") > 50.0
        });
    });
}

/// Has every node make a file and append a line, again and again, while `meanwhile` runs. Returns how often each did.
fn crowd(cluster: &Cluster, meanwhile: impl FnOnce(&dyn Fn())) -> Vec<u64> {
    let (steps, done) = ([const { AtomicU64::new(0) }; 3], AtomicBool::new(false));
    fs::create_dir(cluster.mount(1).join("dir")).unwrap();
    let work = |node: usize| {
        let mut log = appender(&cluster.mount(node).join("log"));
        for step in (0..100_000).take_while(|_| !done.load(SeqCst)) {
            let made = fs::write(cluster.mount(node).join(format!("dir/{node}-{step}")), line(node, step));
            if made.and_then(|()| log.write_all(line(node, step).as_bytes())).is_err() {
                return;
            }
            steps[node - 1].store(step + 1, SeqCst);
        }
    };
    thread::scope(|scope| {
        let _finish = Finish(&done);
        cluster.nodes().for_each(|node| _ = scope.spawn(move || apart(|| work(node))));
        meanwhile(&|| {
            let before = cluster.catalog_metric("joint_mutations_total");
            wait_until("joint changes", || cluster.catalog_metric("joint_mutations_total") > before + 300.0);
        });
    });
    steps.iter().map(|count| count.load(SeqCst)).collect()
}

#[test]
fn unsent_joint_changes_outlive_a_crash_of_the_operator_and_of_an_agent() {
    let cluster = Cluster::start();
    let counts = crowd(&cluster, |go_on| {
        for member in [Member::Operator, 2.into()] {
            go_on();
            cluster.kill(member);
            cluster.wait_ready(member);
        }
        go_on();
    });
    assert_eq!(count_lines(&cluster.mount(1).join("log")), counts[..]);
    assert_eq!(files::names(cluster.mount(3).join("dir")).len() as u64, counts.iter().sum::<u64>());
    assert!(cluster.nodes().all(|node| cluster.metric(node, "drover_fs_sessions_lost_total", &[]) == 0.0));
}

#[test]
fn a_node_that_is_given_up_in_a_crowd_loses_no_file_and_no_line() {
    let cluster = Cluster::builder().operator_args(SHORT_TIMEOUTS).start();
    let counts = crowd(&cluster, |go_on| {
        go_on();
        cluster.pause(2);
        // This needs the whole directory, and so the end of the silent node's session.
        File::open(cluster.mount(1).join("dir")).unwrap().set_modified(SystemTime::now()).unwrap();
        cluster.resume(2);
    });
    // Its calls wait until its changes have been made anew.
    fs::write(cluster.mount(2).join("back"), "").unwrap();
    let last = cluster.mount(1).join(format!("dir/2-{}", counts[1] - 1));
    wait_until("its last file", || fs::read(&last).is_ok_and(|bytes| bytes == line(2, counts[1] - 1).as_bytes()));
    assert!((0..counts[1]).all(|step| cluster.mount(3).join(format!("dir/2-{step}")).exists()));
    let logs = files::walk(&cluster.mount(1)).into_iter().filter(|(path, _)| path.ends_with("log"));
    let text: String = logs.map(|(path, _)| fs::read_to_string(cluster.mount(1).join(path)).unwrap()).collect();
    let lines: BTreeSet<&str> = text.split_inclusive('\n').collect();
    assert!((0..counts[1]).all(|step| lines.contains(&*line(2, step))), "a line is in no log, and was not set aside");
}

#[test]
fn a_run_of_small_syncs_takes_one_commit_each_beside_the_data() {
    let cluster = Cluster::start();
    let mut log = appender(&cluster.mount(1).join("log"));
    (0..100).for_each(|step| log.write_all(line(1, step).as_bytes()).and_then(|()| log.sync_data()).unwrap());
    assert!(cluster.catalog_metric("prepared_batches_total") > 50.0);
    drop(log);
    cluster.crash();
    cluster.start_again();
    assert_eq!(count_lines(&cluster.mount(2).join("log")), [100, 0, 0]);
}
