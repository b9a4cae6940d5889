//! Deleted files and volumes can be had back.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use drover_e2e::{Cluster, CommandExt, MIB, Member, files, wait_for, wait_until};
use serde_json::{Value, json};

use crate::up::sentence;

const TREE: &str = r#"
mkdir -p tree/deep/er tree/empty; cd tree; head -c 3000000 /dev/urandom >deep/large; for n in $(seq 1500); do echo $n >deep/er/$n; done
truncate -s 3M sparse; echo end >>sparse; ln sparse deep/hard; ln -s deep/large soft; mkfifo pipe; echo odd >"$(printf 'caf\351')"
setfattr -n user.note -v kept sparse; chown 4001:4100 sparse; chmod 4750 sparse; chmod 700 empty; touch -d 2020-01-02 sparse
"#;

fn shell(dir: &Path, script: &str) -> String {
    Command::new("sh").args(["-e", "-c", script]).current_dir(dir).succeeds()
}

fn trashed(cluster: &Cluster, volume: &str) -> Vec<String> {
    let listed = cluster.json(&["trash", "list", volume]);
    listed.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap().to_owned()).collect()
}

fn restore(cluster: &Cluster, path: &str) -> Value {
    cluster.json(&["trash", "restore", "default", path])
}

fn snapshots(cluster: &Cluster) -> Vec<String> {
    let listed = cluster.json(&["volume", "list"]);
    let snapshots = listed.as_array().unwrap().iter().filter(|volume| volume["snapshot"] == true);
    snapshots.map(|volume| volume["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_removed_tree_comes_back_exactly_on_every_node_after_a_restart() {
    let cluster = Cluster::start();
    let ([first, second, third], expected) = (cluster.mounts(), cluster.scratch().directory("expected"));
    shell(&first, TREE);
    Command::new("cp").arg("-a").arg(first.join("tree")).arg(&expected).succeeds();
    let (used, inside) = (shell(&third, "df --output=used ."), files::open(third.join("tree/deep/large")));
    shell(&second, "rm -rf tree");
    assert_eq!(trashed(&cluster, "default").len(), 1510);
    drop(inside);
    cluster.wait_status("the files to move to the trash", |status| {
        status["volumes"][0]["usedBytes"] == 0 && status["volumes"][0]["trashBytes"].as_u64() > Some(3_000_000)
    });
    cluster.kill(Member::Operator);
    cluster.wait_healthy();

    assert!(files::names(&third).is_empty());
    assert_eq!(restore(&cluster, "tree/")["restored"], 1510);
    let details = "cd tree; stat -c '%h %y' sparse deep/large; stat -c %h . deep; getfattr -d sparse";
    for root in [&first, &second, &third] {
        files::assert_same_tree(root, &expected);
        assert_eq!(shell(root, details), shell(&expected, details));
    }
    let inode = |name| fs::metadata(third.join(name)).unwrap().ino();
    assert_eq!(inode("tree/sparse"), inode("tree/deep/hard"));
    wait_until("the space is counted again", || shell(&third, "df --output=used .") == used);
    assert!(trashed(&cluster, "default").is_empty());
    shell(&third, "rm -rf tree");
    cluster.drover(&["trash", "empty", "default"]).succeeds();
    assert!(sentence(&mut cluster.drover(&["trash", "restore", "default", "tree"])).contains("nothing at \"/tree\""));
    cluster.wait_disk_use_below(2 * MIB);
}

#[test]
fn a_restore_takes_the_latest_of_each_name_and_replaces_nothing() {
    let cluster = Cluster::start();
    let [first, second, _] = cluster.mounts();
    let read = |name| fs::read_to_string(second.join(name)).unwrap();
    shell(
        &first,
        "mkdir out; echo old >out/a; echo old >out/b; rm -r out; mkdir -p out/sub; echo new >out/a; echo new >out/sub/c",
    );
    // A process that stays in the removed directory must not keep the restored one from working on its node.
    let mut dweller = Command::new("sleep").arg("600").current_dir(first.join("out/sub")).spawn().unwrap();
    shell(&first, "rm -r out");
    assert_eq!(restore(&cluster, "/out/sub/c")["restored"], 3);
    shell(&first, "echo mine >out/sub/d; mv out moved");
    dweller.kill().and_then(|()| dweller.wait()).unwrap();
    assert_eq!(trashed(&cluster, "default")[..2], ["/moved/a", "/out"]);
    assert_eq!(restore(&cluster, "moved")["restored"], 1);
    assert_eq!(
        (read("moved/a"), files::names(second.join("moved/sub"))),
        ("new\n".into(), vec!["c".into(), "d".into()])
    );

    // The job has run again, and made one of the old files anew.
    shell(&first, "mkdir out; echo again >out/a");
    let done = restore(&cluster, "out");
    assert_eq!((&done["inTheWay"], read("out/a"), read("out/b")), (&json!(1), "again\n".into(), "old\n".into()));

    shell(&first, "echo first >saved; echo second >draft; mv draft saved; ln saved link; rm link");
    assert!(sentence(&mut cluster.drover(&["trash", "restore", "default", "saved"])).contains("move them away"));
    shell(&first, "mv saved later");
    ["saved", "link"].into_iter().for_each(|path| drop(restore(&cluster, path)));
    assert_eq!((read("saved"), fs::metadata(second.join("later")).unwrap().nlink()), ("first\n".into(), 2));
}

#[test]
fn a_restore_leaves_what_a_job_removed_as_it_went_unless_all_is_asked_for() {
    let cluster = Cluster::start();
    let [first, second, _] = cluster.mounts();
    shell(
        &first,
        "mkdir run; : >run/early; rm -r run; mkdir run run/0; for n in $(seq 8); do mkdir run/$n; : >run/$n/weights; rm -r run/$((n - 1)); done",
    );
    shell(&first, ": >run/done; rm -r run");
    assert_eq!(restore(&cluster, "run")["restored"], 4);
    assert_eq!(files::names(second.join("run")), ["8", "done"]);
    shell(&first, "rm -r run");
    assert_eq!(cluster.json(&["trash", "restore", "default", "run", "--all"])["older"], 0);
    assert!(files::names(second.join("run")).len() == 11 && trashed(&cluster, "default").is_empty());
}

#[test]
fn the_trash_counts_against_no_claim_and_lasts_as_long_as_the_policy_says() {
    let cluster = Cluster::start();
    cluster.policy("own", "trash: 1h");
    cluster.create_volume("small", "8Mi", "own");
    let root = cluster.volume(1, "small");
    for (seed, name) in [(1, "first"), (2, "second")] {
        files::write_synced(&root.join(name), seed, 6 * MIB);
        fs::remove_file(root.join(name)).unwrap();
    }
    cluster.wait_status("the trash's room to be on offer", |status| {
        let own = status["policies"].as_array().unwrap().iter().find(|policy| policy["name"] == "own");
        own.unwrap()["trashBytes"].as_u64().map(|bytes| bytes / MIB) == Some(12)
    });
    cluster.drover(&["trash", "restore", "small", "first"]).succeeds();
    files::check(&cluster.volume(2, "small").join("first"), 1, 6 * MIB);
    assert!(sentence(&mut cluster.drover(&["trash", "restore", "small", "second"])).contains("grow the volume"));

    cluster.policy("own", "trash: 2s");
    wait_until("its time is over", || trashed(&cluster, "small").is_empty());
    cluster.policy("own", "trash: 0");
    fs::remove_file(root.join("first")).unwrap();
    assert!(trashed(&cluster, "small").is_empty());
    cluster.drover(&["volume", "delete", "small"]).succeeds();
    assert!(sentence(&mut cluster.drover(&["volume", "undelete", "small"])).contains("the trash has no volume"));
    cluster.wait_disk_use_below(2 * MIB);
}

#[test]
fn a_volume_in_use_is_deleted_only_by_force_and_comes_back_with_its_copies_kept_up() {
    let cluster = Cluster::start();
    cluster.create_volume("work", "1Gi", "default");
    files::write_synced(&cluster.volume(1, "work").join("file"), 1, 3 * MIB);
    cluster.wait_copies("work", "/file", 3);
    let mut dweller = Command::new("sleep").arg("600").current_dir(cluster.volume(3, "work")).spawn().unwrap();
    assert!(sentence(&mut cluster.drover(&["volume", "delete", "work"])).contains("working directory"));
    dweller.kill().and_then(|()| dweller.wait()).unwrap();
    let log = files::open(cluster.volume(2, "work").join("log"));
    log.write_all_at(b"running", 0).unwrap();
    assert!(sentence(&mut cluster.drover(&["volume", "delete", "work"])).contains("in use by programs on node-2"));
    cluster.drover(&["volume", "delete", "work", "--force"]).succeeds();
    drop(log);
    assert_eq!(cluster.json(&["trash", "list"])[0]["name"], "work");

    let copies = |status: &Value| status["nodes"][2]["devices"][0]["copies"].as_u64().unwrap_or(0);
    cluster.take_down(3);
    cluster.wipe_devices(3);
    cluster.kill(Member::Operator);
    cluster.bring_up(3);
    cluster.wait_status("the deleted volume to be repaired", |status| copies(status) > 0);

    cluster.create_volume("work", "1Gi", "default");
    cluster.drover(&["trash", "empty", "work"]).succeeds();
    assert!(sentence(&mut cluster.drover(&["volume", "undelete", "work"])).contains("--as"));
    cluster.drover(&["volume", "undelete", "work", "--as", "old"]).succeeds();
    files::check(&cluster.volume(3, "old").join("file"), 1, 3 * MIB);
    assert_eq!(fs::read(cluster.volume(2, "old").join("log")).unwrap(), b"running");
    cluster.drover(&["volume", "delete", "old"]).succeeds();
    cluster.drover(&["volume", "undelete", "old"]).succeeds();
    files::write_synced(&cluster.volume(2, "old").join("more"), 2, MIB);
    cluster.drover(&["volume", "delete", "old"]).succeeds();
    cluster.drover(&["trash", "empty", "old"]).succeeds();
    assert_eq!(cluster.json(&["trash", "list"]), json!([]));
    cluster.wait_disk_use_below(2 * MIB);
}

#[test]
fn a_schedule_keeps_the_latest_snapshots_and_one_file_is_read_from_them() {
    let cluster = Cluster::start();
    let (path, len) = (cluster.mount(1).join("file"), 7 * MIB + 5);
    files::write_synced(&path, 1, len);
    let (file, mut expected) = (files::open(&path), files::content(1, len as usize));
    for at in (0..600).map(|step| step * 5001) {
        file.write_all_at(b"patch", at).unwrap();
        expected[at as usize..][..5].copy_from_slice(b"patch");
    }
    file.set_len(len + MIB).unwrap();
    expected.resize((len + MIB) as usize, 0);
    drop(file);
    cluster.drover(&["volume", "snapshot", "default", "mine"]).succeeds();

    cluster.policy("default", "snapshots: {every: 1s, keep: 2}");
    let first = wait_for("a scheduled snapshot", || {
        snapshots(&cluster).into_iter().find(|name| name != "mine").ok_or("none".into())
    });
    wait_until("it makes way for later ones", || !snapshots(&cluster).contains(&first));
    cluster.policy("default", "snapshots: {every: 1h, keep: 2}");
    let kept =
        wait_for("two to stay", || Some(snapshots(&cluster)).filter(|names| names.len() == 3).ok_or("more".into()));
    assert!(kept[0].starts_with("default-20") && kept[2] == "mine" && cluster.json(&["trash", "list"]) == json!([]));

    fs::write(&path, "overwritten").unwrap();
    cluster.wait_healthy();
    cluster.take_down(1);
    let read = cluster.drover(&["volume", "cat", &kept[1], "/file"]).feed(b"");
    assert!(read.status.success() && read.stdout == expected, "{}", String::from_utf8_lossy(&read.stderr));
    assert!(sentence(&mut cluster.drover(&["volume", "cat", "mine", "/"])).contains("not a regular file"));
    assert!(sentence(&mut cluster.drover(&["volume", "cat", "default", "/file"])).contains("is no snapshot"));
}
