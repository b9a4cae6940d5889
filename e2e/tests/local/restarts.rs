//! Mounts outlive our processes: applications see a pause, not an error.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use drover_e2e::bench::{median, seconds};
use drover_e2e::sys::{Lock, Mapping, apart, errno};
use drover_e2e::{Cluster, CommandExt, MIB, Member, Signal, Topology, files, wait_for, wait_until};
use rustix::io::Errno;

/// Holds everything that a program can hold on node 1 while `restart` is called, some times over.
fn everything_open_survives(cluster: &Cluster, restart: impl Fn(u64) + Sync) {
    let [a, b] = cluster.mounts();
    let sub_path = cluster.scratch().directory("sub-path");
    fs::create_dir(a.join("sub")).unwrap();
    Command::new("mount").arg("--bind").args([&a.join("sub"), &sub_path]).succeeds();
    (0..300).for_each(|number| fs::write(a.join(format!("sub/{number}")), "").unwrap());
    apart(|| {
        let (mut log, mapped, removed) =
            (files::open(a.join("log")), files::open(a.join("mapped")), files::open(a.join("removed")));
        removed.write_all_at(b"no name", 0).unwrap();
        fs::remove_file(a.join("removed")).unwrap();
        mapped.set_len(MIB).unwrap();
        let mut mapping = Mapping::shared(&mapped, MIB as usize);
        let held = Lock::ALL.map(|lock| (lock, files::open(a.join(format!("{lock:?}")))));
        held.iter().for_each(|(lock, file)| lock.take(file).unwrap());
        let mut listing = fs::read_dir(a.join("sub")).unwrap();
        let mut listed = listing.by_ref().take(10).map(Result::unwrap).count();

        let (mut expected, mut pauses) = (Vec::new(), Vec::new());
        for round in 0..4 {
            let unsynced = files::content(round, 300_000);
            log.write_all(&unsynced).unwrap();
            expected.extend(unsynced);
            files::fill(round, 0, &mut mapping);
            restart(round);
            pauses.push(seconds(|| {
                fs::write(sub_path.join("0"), round.to_string()).unwrap();
                mapping.sync().unwrap();
            }));
            files::check(&b.join("mapped"), round, MIB);
            assert_eq!(fs::read_to_string(b.join("sub/0")).unwrap(), round.to_string());
            for (lock, _) in &held {
                assert_eq!(errno(lock.try_take(&files::open(b.join(format!("{lock:?}"))))), Errno::AGAIN, "{lock:?}");
            }
            rustix::fs::fadvise(&removed, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            assert_eq!(files::read_all(&removed), b"no name");
        }
        println!("pauses, in seconds: {pauses:.2?}");
        // The median, so that one stall of a busy machine fails nothing.
        assert!(median(&pauses) < 5.0, "{pauses:?}");

        listed += listing.map(Result::unwrap).count();
        assert_eq!(listed, 300);
        drop(log);
        assert_eq!(files::first_difference(&fs::read(b.join("log")).unwrap(), &expected), None);
        for (lock, file) in held {
            drop(file);
            lock.take(&files::open(b.join(format!("{lock:?}")))).unwrap();
        }
    });
}

#[test]
fn open_files_locks_and_a_mapping_outlive_the_agent() {
    let cluster = Cluster::start();
    everything_open_survives(&cluster, |round| cluster.end(1, if round == 1 { Signal::TERM } else { Signal::KILL }));
}

#[test]
fn open_files_locks_and_a_mapping_outlive_the_operator() {
    let cluster = Cluster::start();
    everything_open_survives(&cluster, |round| {
        cluster.end(Member::Operator, if round == 1 { Signal::TERM } else { Signal::KILL });
        if round == 3 {
            cluster.kill(1);
        }
    });
}

/// Calls that would fail, or leave a trace, if one of them were carried out twice.
pub fn unrepeatable_calls(root: &Path, log: &mut File, step: u64) {
    let (dir, file) = (root.join(format!("dir-{step}")), root.join(format!("dir-{step}/file")));
    fs::create_dir(&dir).unwrap();
    File::create_new(&file).unwrap().write_all(b"text").unwrap();
    fs::hard_link(&file, dir.join("link")).unwrap();
    fs::rename(&file, dir.join("renamed")).unwrap();
    std::os::unix::fs::symlink("renamed", &file).unwrap();
    rustix::fs::renameat_with(
        rustix::fs::CWD,
        &file,
        rustix::fs::CWD,
        dir.join("link"),
        rustix::fs::RenameFlags::EXCHANGE,
    )
    .unwrap();
    assert_eq!(fs::symlink_metadata(&file).unwrap().nlink(), 2);
    rustix::fs::setxattr(&file, "user.once", b"", rustix::fs::XattrFlags::CREATE).unwrap();
    ["file", "link", "renamed"].iter().for_each(|name| fs::remove_file(dir.join(name)).unwrap());
    fs::remove_dir(&dir).unwrap();
    log.write_all(format!("{step}\n").as_bytes()).unwrap();
    if step.is_multiple_of(16) {
        log.sync_data().unwrap();
    }
}

#[test]
fn a_request_that_is_sent_again_is_applied_once() {
    let cluster = Cluster::start();
    let ([a, b], steps, done) = (cluster.mounts(), AtomicU64::new(0), AtomicBool::new(false));
    let program = || {
        let mut log = File::options().append(true).create(true).open(a.join("log")).unwrap();
        while !done.load(Ordering::Relaxed) && steps.load(Ordering::Relaxed) < 1_000_000 {
            unrepeatable_calls(&a, &mut log, steps.load(Ordering::Relaxed));
            steps.fetch_add(1, Ordering::Relaxed);
        }
    };
    thread::scope(|scope| {
        let program = scope.spawn(|| apart(program));
        for round in 0..25 {
            let before = steps.load(Ordering::Relaxed);
            wait_until("progress", || steps.load(Ordering::Relaxed) > before + 3 || program.is_finished());
            cluster.kill(if round % 5 == 4 { Member::Operator } else { Member::Agent(1) });
        }
        done.store(true, Ordering::Relaxed);
    });
    let expected: String = (0..steps.into_inner()).map(|step| format!("{step}\n")).collect();
    assert!(fs::read_to_string(b.join("log")).unwrap() == expected, "an append was lost or repeated");
    assert_eq!(files::names(&b), ["log"]);
}

#[test]
fn bytes_that_reached_the_block_and_not_the_journal_do_not_hold_up_the_rest() {
    let cluster = Cluster::start();
    apart(|| {
        let mut file = File::create(cluster.mount(1).join("file")).unwrap();
        file.write_all(b"synced, ").and_then(|()| file.sync_all()).unwrap();
        let holder = cluster.holders("default", "/file")[0][1];
        let state = files::walk(&cluster.home(1).join("state/mounts")).into_iter().map(|(path, _)| path);
        let journals: Vec<_> =
            state.filter(|path| path.ends_with("journal-a") || path.ends_with("journal-b")).collect();
        assert_eq!(journals.len(), 2);

        cluster.pause(Member::Operator);
        file.write_all(b"acknowledged").unwrap();
        let before: Vec<_> = journals.iter().map(|path| fs::read(path).unwrap()).collect();
        file.write_all(b", and cut short").unwrap();
        cluster.take_down(1);
        journals.iter().zip(before).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        // The block must go to a node that has none of it.
        cluster.take_down(holder);
        cluster.kill(Member::Operator);
        cluster.bring_up(1);
        file.sync_all().unwrap();
        cluster.bring_up(holder);
        assert_eq!(fs::read_to_string(cluster.mount(5 - holder).join("file")).unwrap(), "synced, acknowledged");
    });
}

#[test]
fn a_waiter_goes_on_waiting_across_restarts() {
    let cluster = Cluster::builder().nodes(2).start();
    apart(|| {
        let [holder, waiter] = cluster.mounts().map(|mount| files::open(mount.join("file")));
        Lock::OpenFile.take(&holder).unwrap();
        let waiting = thread::spawn(move || Lock::OpenFile.take(&waiter));
        for member in cluster.members() {
            thread::sleep(Duration::from_millis(300));
            cluster.kill(member);
            cluster.wait_ready(member);
        }
        fs::write(cluster.mount(2).join("served again"), "").unwrap();
        assert!(!waiting.is_finished());
        Lock::OpenFile.release(&holder).unwrap();
        waiting.join().unwrap().unwrap();
    });
}

#[test]
fn past_the_deadline_calls_fail_and_the_volume_is_mounted_anew_when_the_agent_returns() {
    let cluster = Cluster::builder().up_args(&["--agent-deadline", "4s"]).start();
    let path = cluster.mount(1).join("file");
    files::write_synced(&path, 1, MIB);
    type Fault = fn(&Cluster, usize);
    let faults: [(Fault, Fault); 2] =
        [(|c, k| c.take_down(k), |c, k| c.bring_up(k)), (|c, k| c.pause(k), |c, k| c.resume(k))];
    for (begin, end) in faults {
        apart(|| {
            let file = files::open(&path);
            begin(&cluster, 1);
            assert!([Errno::CONNABORTED, Errno::NOTCONN].contains(&errno(file.sync_all())));
        });
        assert!(fs::write(cluster.mount(1).join("astray"), "").is_err(), "a write went to the host's disk");
        end(&cluster, 1);
        wait_for("a new mount", || files::try_check(&path, 1, MIB).map_err(|error| error.to_string()));
    }
}

#[test]
fn a_holder_that_is_cut_off_loses_its_lock_and_cannot_commit() {
    let cluster = Cluster::builder().hosts(Topology::default()).operator_args(crate::chaos::SHORT_TIMEOUTS).start();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    fs::write(&here, "first").unwrap();
    // This thread alone changes the network, as starting a program from the other would wait for the cut-off node.
    let (ask, asked) = std::sync::mpsc::sync_channel::<bool>(0);
    let cut = |cut| [cut, cut].into_iter().for_each(|cut| ask.send(cut).unwrap());
    let programs = || {
        let (old, new) = (files::open(&here), files::open(&there));
        Lock::Flock.take(&old).and_then(|()| old.sync_all()).unwrap();
        cut(true);
        Lock::Flock.take(&new).unwrap();
        new.write_all_at(b"newer", 0).and_then(|()| new.sync_all()).unwrap();
        cut(false);
        old.write_all_at(b"stale", 0).and_then(|()| old.sync_all()).expect_err("the old holder committed");
        drop((old, new));
    };
    thread::scope(|scope| {
        let (programs, network) = (scope.spawn(|| apart(programs)), cluster.network());
        while !programs.is_finished() {
            if let Ok(cut) = asked.recv_timeout(Duration::from_millis(100)) {
                if cut {
                    network.isolate(1)
                } else {
                    network.heal()
                }
                // The second message is taken only when the change is made.
                asked.recv().unwrap();
            }
        }
    });
    for node in [2, 1, 3] {
        assert_eq!(fs::read(cluster.mount(node).join("file")).unwrap(), b"newer", "on node {node}");
    }
}
