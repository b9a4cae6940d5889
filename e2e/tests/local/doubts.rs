//! A sync that is cut short, after which no holder has the bytes at hand.

use std::fs::{self, File};
use std::io::Write;
use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::Duration;

use drover_e2e::sys::apart;
use drover_e2e::{Cluster, Disk, MIB, wait_for, wait_until};

const LINE: &[u8] = b"a line\n";

/// Takes both nodes down while the catalog has a batch of node 1's that is not confirmed, and then runs `afterwards`.
fn cut_a_sync_short(cluster: &Cluster, afterwards: impl FnOnce()) {
    let (paused, prepared_before) = mpsc::channel();
    let write = move || {
        let log = File::create(cluster.mount(1).join("log")).unwrap();
        let append = || (&log).write_all(LINE).and_then(|()| log.sync_data());
        wait_until("a batch to be prepared", || {
            append().is_ok() && cluster.catalog_metric("prepared_batches_total") > 0.0
        });
        cluster.pause(2);
        paused.send(cluster.catalog_metric("prepared_batches_total")).unwrap();
        append()
    };
    thread::scope(|scope| {
        scope.spawn(|| apart(write));
        let before = prepared_before.recv().unwrap();
        wait_until("the last batch to be prepared", || cluster.catalog_metric("prepared_batches_total") > before);
        cluster.nodes().for_each(|node| cluster.take_down(node));
        afterwards();
    });
}

#[test]
fn holders_that_have_all_lost_their_disks_are_not_waited_for() {
    let cluster = Cluster::builder().nodes(2).start();
    cut_a_sync_short(&cluster, || {
        cluster.nodes().for_each(|node| cluster.wipe_devices(node));
        cluster.nodes().for_each(|node| cluster.bring_up(node));
        wait_until("the batch to be settled", || cluster.catalog_metric("unconfirmed_batches_total") == 1.0);
    });
    assert_eq!(fs::read(cluster.mount(2).join("log")).unwrap_err().raw_os_error(), Some(libc::EIO));
    cluster.mounts::<2>().iter().for_each(|root| fs::write(root.join("new"), LINE).unwrap());
}

#[test]
fn holders_whose_disks_are_only_away_are_waited_for() {
    let cluster = Cluster::builder().nodes(2).disks("data", Disk::of(256 * MIB)).start();
    cut_a_sync_short(&cluster, || {
        cluster.nodes().for_each(|node| cluster.unplug(node, "data"));
        cluster.nodes().for_each(|node| cluster.bring_up(node));
        wait_until("node 1 to miss its bytes", || cluster.log(1).contains("not yet synced are gone"));
        sleep(Duration::from_secs(3));
        let settled_early = cluster.catalog_metric("unconfirmed_batches_total");
        cluster.nodes().for_each(|node| cluster.replug(node, "data"));
        assert_eq!(settled_early, 0.0);
        wait_until("the batch to be settled", || cluster.catalog_metric("unconfirmed_batches_total") == 1.0);
    });
    let log = wait_for("the log", || fs::read(cluster.mount(2).join("log")).map_err(|error| error.to_string()));
    assert!(log.len() >= 2 * LINE.len() && log.chunks(LINE.len()).all(|line| line == LINE), "{log:?}");
}
