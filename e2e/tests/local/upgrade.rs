//! An upgrade from an earlier release, one process at a time and under load, is a pause. `make test-upgrade` builds that
//! release, and names its binary in `DROVER_RELEASED`.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use drover_e2e::bench::seconds;
use drover_e2e::sys::{Lock, apart, errno};
use drover_e2e::table::Table;
use drover_e2e::{Cluster, CommandExt, MIB, Member, Scratch, Signal, drover_binary, files, wait_until};
use rustix::io::Errno;

use crate::chaos::Finish;
use crate::restarts::unrepeatable_calls;

const FILE_BYTES: u64 = 200_000;
const MAX_STEPS: u64 = 5000;
const STEPS_PER_STAGE: u64 = 20;

fn shared_names(node: usize, step: u64) -> impl Iterator<Item = String> {
    (10 * step..10 * (step + 1)).map(move |number| format!("{node}-{number}"))
}

/// Keeps a lock and files open, overwrites, makes and removes names, and reads what the next node has written. All
/// nodes also fill one directory and one log, and look for a name that the next node keeps replacing.
fn work(cluster: &Cluster, node: usize, steps: &[AtomicU64], done: &AtomicBool) {
    let next = node % steps.len() + 1;
    let dir = |on: usize, of: usize| cluster.mount(on).join(format!("node-{of}"));
    let own = dir(node, node);
    fs::create_dir(&own).unwrap();
    let (lock, mut table) = (files::open(own.join("lock")), Table::create(&own.join("table"), 1, 8 * MIB));
    let mut log = File::options().append(true).create(true).open(own.join("log")).unwrap();
    let shared = cluster.mount(node).join("shared");
    fs::create_dir_all(&shared).unwrap();
    let mut shared_log = File::options().append(true).create(true).open(shared.join("log")).unwrap();
    Lock::Flock.take(&lock).unwrap();
    let (mut count, mut slowest) = (0, 0f64);
    while !done.load(Relaxed) && count < MAX_STEPS {
        slowest = slowest.max(seconds(|| {
            table.overwrite(MIB / 8).unwrap();
            unrepeatable_calls(&own, &mut log, count);
            fs::write(own.join(count.to_string()), files::content(count, FILE_BYTES as usize)).unwrap();
            for name in shared_names(node, count) {
                fs::write(shared.join(&name), "")
                    .and_then(|()| shared_log.write_all(format!("{name}\n").as_bytes()))
                    .unwrap();
            }
            fs::write(own.join("next"), count.to_string())
                .and_then(|()| fs::rename(own.join("next"), own.join("step")))
                .unwrap();
            if let Some(last) = steps[next - 1].load(Relaxed).checked_sub(1) {
                let step = || fs::read_to_string(dir(node, next).join("step")).unwrap().parse::<u64>().unwrap();
                assert!((0..4).all(|_| step() >= last), "a name that the kernel keeps is stale");
                files::check(&dir(node, next).join(last.to_string()), last, FILE_BYTES);
            }
        }));
        count += 1;
        steps[node - 1].store(count, Relaxed);
    }
    println!("node {node} took {count} steps, and the slowest took {slowest:.1} s");
    let elsewhere = dir(next, node);
    assert_eq!(errno(Lock::Flock.try_take(&files::open(elsewhere.join("lock")))), Errno::AGAIN);
    drop((log, shared_log));
    table.check(&elsewhere.join("table"));
}

fn install(binary: &Path, at: &Path) {
    let new = at.with_extension("new");
    std::process::Command::new("cp").args([binary, &new]).succeeds();
    fs::rename(new, at).unwrap();
}

/// The keepers are `drover up` itself, which cannot be replaced under load. So to have them first, the cluster starts
/// as this release, and its agents go back before any work is done.
fn upgrade_in(order: &[Member], keepers_first: bool) {
    let released = std::env::var_os("DROVER_RELEASED").expect("run `make test-upgrade`");
    let scratch = Scratch::default();
    let installed = scratch.path().join("drover");
    install(&if keepers_first { drover_binary() } else { released.clone().into() }, &installed);
    let cluster = &Cluster::builder().binary(installed.clone()).start();
    let restart = |member: Member| {
        cluster.end(member, Signal::TERM);
        cluster.wait_ready(member);
        assert_eq!(fs::read_link(format!("/proc/{}/exe", cluster.pid(member))).unwrap(), installed);
    };
    if keepers_first {
        install(released.as_ref(), &installed);
        order.iter().copied().for_each(restart);
    }
    let counted = |what: &str| cluster.metric(Member::Operator, &format!("drover_catalog_{what}_total"), &[]);
    let (steps, done) = (&[const { AtomicU64::new(0) }; 3], &AtomicBool::new(false));
    thread::scope(|scope| {
        let start = |node| scope.spawn(move || apart(|| work(cluster, node, steps, done)));
        let programs: Vec<_> = cluster.nodes().map(start).collect();
        let go_on = || {
            for (program, (count, before)) in programs.iter().zip(steps.iter().map(|it| (it, it.load(Relaxed)))) {
                wait_until("progress", || count.load(Relaxed) > before + STEPS_PER_STAGE || program.is_finished());
                assert!(!program.is_finished(), "a program ended before the upgrade did");
            }
        };
        let _finish = Finish(done);
        go_on();
        install(&drover_binary(), &installed);
        for &member in order {
            restart(member);
            go_on();
            if member == 1.into() {
                assert_eq!(counted("prepared_batches"), 0.0, "a sync relied on a holder that cannot be asked");
            }
        }
        let has_joined = counted("joint_mutations") > 0.0;
        assert_eq!(has_joined, keepers_first, "joint changes go with a keeper that can stand in for them");
    });

    // With every cache gone, only what is on the devices can answer.
    cluster.stop();
    cluster.start_again();
    for (node, count) in cluster.nodes().zip(steps.iter().map(|count| count.load(Relaxed))) {
        let dir = cluster.mount(1).join(format!("node-{node}"));
        let expected: String = (0..count).map(|step| format!("{step}\n")).collect();
        assert!(fs::read_to_string(dir.join("log")).unwrap() == expected, "an append was lost or repeated");
        (0..count).for_each(|step| files::check(&dir.join(step.to_string()), step, FILE_BYTES));
    }
    let made = cluster
        .nodes()
        .flat_map(|node| (0..steps[node - 1].load(Relaxed)).flat_map(move |step| shared_names(node, step)));
    let (mut made, shared) = (made.collect::<Vec<_>>(), cluster.mount(1).join("shared"));
    let mut logged: Vec<_> = fs::read_to_string(shared.join("log")).unwrap().lines().map(str::to_owned).collect();
    [&mut made, &mut logged].into_iter().for_each(|names| names.sort());
    assert!(logged == made, "a line of the shared log was lost or repeated");
    assert!(files::names(&shared)[..made.len()] == made, "a name in the shared directory was lost");
    cluster.wait_healthy();
    cluster.drover(&["fsck"]).succeeds();
}

#[test]
#[ignore = "needs an earlier release: make test-upgrade"]
fn with_the_operator_first() {
    upgrade_in(&[Member::Operator, 1.into(), 2.into(), 3.into()], false);
}

#[test]
#[ignore = "needs an earlier release: make test-upgrade"]
fn with_the_operator_last() {
    upgrade_in(&[1.into(), 2.into(), 3.into(), Member::Operator], false);
}

#[test]
#[ignore = "needs an earlier release: make test-upgrade"]
fn with_the_keepers_and_the_operator_first() {
    upgrade_in(&[1.into(), 2.into(), 3.into()], true);
}
