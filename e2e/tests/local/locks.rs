//! `flock` and `fcntl` locks across nodes.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use drover_e2e::sys::{Lock, apart, errno, interrupt, range_lock};
use drover_e2e::{Cluster, Signal, files, wait_until};
use libc::{F_GETLK, F_OFD_GETLK, F_OFD_SETLK, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK};
use rustix::io::Errno;

#[test]
fn a_counter_kept_under_each_kind_of_lock_from_three_nodes_is_exact() {
    const TURNS: u64 = 100;
    let cluster = Cluster::start();
    for lock in Lock::ALL {
        let path = |node| cluster.mount(node).join(format!("{lock:?}"));
        fs::write(path(1), 0u64.to_le_bytes()).unwrap();
        // The file stays open and is never synced: the lock alone must carry the data across.
        cluster.on_each_node(|node| {
            let (file, mut value) = (files::open(path(node)), [0; 8]);
            for _ in 0..TURNS {
                lock.take(&file).unwrap();
                file.read_exact_at(&mut value, 0).unwrap();
                file.write_all_at(&(u64::from_le_bytes(value) + 1).to_le_bytes(), 0).unwrap();
                lock.release(&file).unwrap();
            }
        });
        assert_eq!(fs::read(path(2)).unwrap(), (3 * TURNS).to_le_bytes(), "{lock:?}");
    }
}

#[test]
fn a_lock_excludes_other_nodes_until_its_file_is_closed() {
    let cluster = Cluster::start();
    for lock in Lock::ALL {
        let [a, b, c] = cluster.mounts().map(|mount| files::open(mount.join(format!("{lock:?}"))));
        lock.try_share(&a).and_then(|()| lock.try_share(&b)).unwrap();
        assert_eq!(errno(lock.try_take(&c)), Errno::AGAIN, "{lock:?}");
        lock.release(&b).and_then(|()| lock.try_take(&a)).unwrap();
        assert_eq!(errno(lock.try_share(&c)), Errno::AGAIN, "{lock:?}");
        drop(a);
        lock.take(&c).unwrap();
        assert_eq!(errno(lock.try_share(&b)), Errno::AGAIN, "{lock:?}");
    }
}

#[test]
fn ranges_split_and_conflict_only_where_they_overlap() {
    let cluster = Cluster::builder().nodes(2).start();
    let [a, b] = cluster.mounts().map(|mount| files::open(mount.join("file")));
    range_lock(&a, F_SETLK, F_WRLCK, 100..400).unwrap();
    range_lock(&a, F_SETLK, F_UNLCK, 200..300).unwrap();
    range_lock(&b, F_SETLK, F_WRLCK, 200..300).unwrap();
    assert_eq!(errno(range_lock(&b, F_SETLK, F_RDLCK, 399..500)), Errno::AGAIN);
    assert_eq!(range_lock(&b, F_GETLK, F_RDLCK, 0..250).unwrap(), (F_WRLCK, 100..200));
    assert_eq!(range_lock(&b, F_GETLK, F_WRLCK, 400..400).unwrap().0, F_UNLCK);
    // As on a local disk, the two families do not see each other.
    Lock::Flock.try_take(&b).unwrap();
}

#[test]
fn of_the_locks_in_the_way_the_one_is_reported_that_linux_reports() {
    let cluster = Cluster::builder().nodes(2).start();
    let local = cluster.scratch().path().join("file");
    let answers = [[local.clone(), local], cluster.mounts().map(|mount| mount.join("file"))].map(|[here, there]| {
        let (holders, asker, mut random) =
            ([&here; 3].map(files::open), files::open(there), fastrand::Rng::with_seed(1));
        let answer = |_| {
            let [set, asked] = [(); 2].map(|()| random.i64(0..40)).map(|start| start..start + random.i64(0..12));
            let kind = [F_RDLCK, F_RDLCK, F_WRLCK, F_UNLCK][random.usize(..4)];
            let is_set = range_lock(&holders[random.usize(..3)], F_OFD_SETLK, kind, set).is_ok();
            (is_set, range_lock(&asker, F_OFD_GETLK, [F_RDLCK, F_WRLCK][random.usize(..2)], asked).unwrap())
        };
        (0..300).map(answer).collect::<Vec<_>>()
    });
    assert_eq!(answers[0], answers[1]);
}

#[test]
fn one_wait_of_a_cycle_is_refused_on_one_node_or_several() {
    let cluster = Cluster::start();
    for nodes in [&[1, 1][..], &[1, 2], &[1, 2, 3, 3]] {
        let (all_hold, cluster) = (&Barrier::new(nodes.len()), &cluster);
        let cross = |index: usize| {
            let [own, next] = [index, (index + 1) % nodes.len()]
                .map(|it| files::open(cluster.mount(nodes[index]).join(it.to_string())));
            Lock::Posix.take(&own).unwrap();
            all_hold.wait();
            Lock::Posix.take(&next).err().map(|error| error.raw_os_error())
        };
        let refused: Vec<_> = thread::scope(|scope| {
            let programs: Vec<_> = (0..nodes.len()).map(|index| scope.spawn(move || apart(|| cross(index)))).collect();
            programs.into_iter().filter_map(|program| program.join().unwrap()).collect()
        });
        assert_eq!(refused, [Some(libc::EDEADLK)], "{nodes:?}");
    }
}

#[test]
fn a_waiter_can_be_interrupted_and_then_holds_nothing() {
    let cluster = Cluster::start();
    for lock in Lock::ALL {
        let [holder, waiter, third] = cluster.mounts().map(|mount| files::open(mount.join(format!("{lock:?}"))));
        lock.take(&holder).unwrap();
        let waiting = thread::spawn(move || (lock.take(&waiter), waiter));
        thread::sleep(Duration::from_millis(300));
        assert!(!waiting.is_finished(), "{lock:?} did not wait");
        wait_until("the waiter to be interrupted", || {
            interrupt(&waiting);
            waiting.is_finished()
        });
        let (outcome, _still_open) = waiting.join().unwrap();
        assert_eq!(errno(outcome), Errno::INTR, "{lock:?}");
        lock.release(&holder).and_then(|()| lock.try_take(&third)).unwrap();
    }
}

#[test]
fn a_killed_waiter_ends_and_a_killed_holder_lets_go() {
    let cluster = Cluster::start();
    let [a, b, c] = cluster.mounts().map(|mount| mount.join("file"));
    let hold = |path| {
        let mut flock = Command::new("flock");
        cluster.scratch().spawn(flock.arg("--no-fork").arg(path).args(["sleep", "600"]).stdin(Stdio::null()))
    };
    let (mut holder, ours) = (hold(&a), files::open(&c));
    wait_until("the lock to be held", || Lock::Flock.try_take(&ours).map(|()| Lock::Flock.release(&ours)).is_err());
    let mut waiter = hold(&b);
    thread::sleep(Duration::from_millis(300));
    for process in [&mut waiter, &mut holder] {
        process.signal(Signal::KILL);
        process.wait();
    }
    Lock::Flock.take(&ours).unwrap();
}
