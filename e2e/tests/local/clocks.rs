//! No promise rests on the wall clock.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use drover_e2e::{Cluster, CommandExt, KIB, Member, files};

#[test]
fn an_old_copy_of_the_catalog_under_a_clock_that_repeats_itself_uses_no_block_id_twice() {
    let cluster = Cluster::start();
    cluster.stop();
    cluster.detach_clocks([Member::Operator]);
    let (home, copy) = (cluster.home(Member::Operator), cluster.scratch().directory("copy"));
    Command::new("cp").arg("-a").arg(home.join("catalog")).arg(&copy).succeeds();
    cluster.set_clock(Member::Operator, "2027-01-01 00:00:00");
    let mut ids = BTreeSet::new();
    for (seed, writer) in [(1, 1), (2, 2), (3, 1)] {
        Command::new("cp").arg("-a").arg(copy.join("catalog")).arg(&home).succeeds();
        cluster.start_again();
        files::write_synced(&cluster.mount(writer).join("file"), seed, 200 * KIB);
        cluster.wait_copies("default", "/file", 3);
        cluster.nodes().for_each(|node| files::check(&cluster.mount(node).join("file"), seed, 200 * KIB));
        assert!(ids.insert(cluster.json(&["where", "default", "/file"])["blocks"][0]["id"].to_string()));
        cluster.stop();
    }
    cluster.start_again();
    cluster.wait_healthy();
    assert_eq!(cluster.json(&["fsck"])["unknownCopies"], 6);
    cluster.drover(&["fsck", "--delete-unknown"]).succeeds();
    cluster.wait_disk_use_below(3 * 400 * KIB);
    files::check(&cluster.mount(3).join("file"), 3, 200 * KIB);
}

#[test]
fn a_step_of_the_clock_neither_empties_the_trash_nor_upsets_a_schedule() {
    let cluster = Cluster::start();
    cluster.stop();
    cluster.detach_clocks([Member::Operator]);
    cluster.start_again();
    cluster.policy("default", "snapshots: {every: 1h, keep: 1}");
    cluster.create_volume("work", "1Gi", "default");
    cluster.drover(&["volume", "delete", "work"]).succeeds();
    files::write_synced(&cluster.mount(1).join("file"), 1, KIB);
    fs::remove_file(cluster.mount(1).join("file")).unwrap();
    for step in ["+40d", "-40d"] {
        cluster.set_clock(Member::Operator, step);
        // Long enough for the operator to see the step, and to act on it if it were going to.
        sleep(Duration::from_secs(5));
    }
    assert_eq!(cluster.json(&["volume", "list"]).as_array().unwrap().len(), 1);
    cluster.drover(&["volume", "undelete", "work"]).succeeds();
    cluster.drover(&["trash", "restore", "default", "file"]).succeeds();
    files::check(&cluster.mount(2).join("file"), 1, KIB);
}
