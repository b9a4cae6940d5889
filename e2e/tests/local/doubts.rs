//! A sync that is cut short, after which no holder has the bytes at hand.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::Duration;

use drover_e2e::sys::apart;
use drover_e2e::{Cluster, CommandExt, Disk, MIB, Member, wait_until};

const LINE: &[u8] = b"a line\n";

fn counted(cluster: &Cluster, what: &str) -> f64 {
    cluster.metric(Member::Operator, &format!("drover_catalog_{what}_batches_total"), &[])
}

/// Takes both nodes down while the catalog has a batch of node 1's that is not confirmed, and then runs `afterwards`.
fn cut_a_sync_short(cluster: &Cluster, afterwards: impl FnOnce()) {
    let (paused, prepared_before) = mpsc::channel();
    let write = move || {
        let log = File::create(cluster.mount(1).join("log")).unwrap();
        let append = || (&log).write_all(LINE).and_then(|()| log.sync_data());
        wait_until("a batch to be prepared", || append().is_ok() && counted(cluster, "prepared") > 0.0);
        cluster.pause(2);
        paused.send(counted(cluster, "prepared")).unwrap();
        append()
    };
    thread::scope(|scope| {
        scope.spawn(|| apart(write));
        let before = prepared_before.recv().unwrap();
        wait_until("the last batch to be prepared", || counted(cluster, "prepared") > before);
        [1, 2].into_iter().for_each(|node| cluster.take_down(node));
        afterwards();
    });
}

#[test]
fn holders_that_have_all_lost_their_disks_are_not_waited_for() {
    let cluster = Cluster::builder().nodes(2).start();
    cut_a_sync_short(&cluster, || {
        [1, 2].into_iter().for_each(|node| cluster.wipe_devices(node));
        [1, 2].into_iter().for_each(|node| cluster.bring_up(node));
        wait_until("the batch to be settled", || counted(&cluster, "unconfirmed") == 1.0);
    });
    assert_eq!(fs::read(cluster.mount(2).join("log")).unwrap_err().raw_os_error(), Some(libc::EIO));
    cluster.mounts::<2>().iter().for_each(|root| fs::write(root.join("new"), LINE).unwrap());
}

#[test]
fn holders_whose_disks_are_only_away_are_waited_for() {
    let cluster = Cluster::builder().nodes(2).disks("data", Disk::of(256 * MIB)).start();
    let disks = [1, 2].map(|node| (cluster.disks(node).join("data"), cluster.scratch().directory(&format!("{node}"))));
    cut_a_sync_short(&cluster, || {
        for (point, aside) in &disks {
            Command::new("mount").arg("--bind").arg(point).arg(aside).succeeds();
            Command::new("umount").arg("--lazy").arg(point).succeeds();
        }
        [1, 2].into_iter().for_each(|node| fs::remove_file(cluster.home(node).join("down")).unwrap());
        wait_until("node 1 to miss its bytes", || cluster.log(1).contains("not yet synced are gone"));
        sleep(Duration::from_secs(3));
        let settled_early = counted(&cluster, "unconfirmed");
        for (point, aside) in &disks {
            Command::new("mount").arg("--bind").arg(aside).arg(point).succeeds();
        }
        assert_eq!(settled_early, 0.0);
        wait_until("the batch to be settled", || counted(&cluster, "unconfirmed") == 1.0);
    });
    let mut log = Vec::new();
    wait_until("the log to be readable", || fs::read(cluster.mount(2).join("log")).map(|all| log = all).is_ok());
    assert!(log.len() >= 2 * LINE.len() && log.chunks(LINE.len()).all(|line| line == LINE), "{log:?}");
}
