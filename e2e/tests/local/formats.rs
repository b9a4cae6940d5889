//! Every later version opens what an earlier one wrote, and an earlier one leaves alone what a later one wrote.
//!
//! `make fixture` adds this version's directory to `fixtures/`. One that is there is never changed, and neither is
//! what `check` expects of it.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use drover_e2e::{Cluster, CommandExt, files, wait_until};

use crate::up::sentence;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

const RESOURCES: &str = "
apiVersion: v1
kind: List
items:
- apiVersion: storage.drover.dev/v1alpha1
  kind: StoragePool
  metadata: {name: default}
  spec: {devices: [{path: disks/fast, tier: SSD, capacity: 1Gi}, {path: disks/slow, tier: HDD}]}
- apiVersion: storage.drover.dev/v1alpha1
  kind: ReplicationBudget
  metadata: {name: small}
  spec: {capacity: 1Mi, window: 1h}
- apiVersion: storage.drover.dev/v1alpha1
  kind: StoragePolicy
  metadata: {name: pair}
  spec: {replicas: 2, budget: small, consistency: Strong}
- apiVersion: storage.drover.dev/v1alpha1
  kind: LineageHint
  metadata: {name: nightly}
  spec: {steps: [{name: read, podSelector: {matchLabels: {step: read}}, reads: [{claim: default, path: /dir}]}]}
";

/// One of everything that a volume can hold. The data is regular, so that the fixture packs small.
const TREE: &str = r#"
umask 022; mkdir -p dir/inner; yes 'a line of text' | head -c 5000000 >dir/large; : >empty
for n in $(seq 40); do seq "$n" >dir/inner/$n; done
echo overwritten | dd of=dir/large bs=1 seek=70000 conv=notrunc status=none
truncate -s 3M sparse; echo end >>sparse; ln sparse hard; ln -s dir/large soft; mkfifo pipe; mknod device c 1 3
echo odd >"$(printf 'caf\351')"; echo gone >removed; rm removed; mv dir/inner/1 moved
setfattr -n user.note -v kept moved; setfacl -m u:4002:r moved; setfacl -d -m g:4100:rx dir
chown 4001:4100 sparse; chmod 4750 sparse; find . -mindepth 1 -exec touch -h -d '2020-01-02 03:04:05.123456789Z' {} +
"#;

fn shell(dir: &Path, script: &str) -> Vec<u8> {
    let output = Command::new("sh").args(["-e", "-c", script]).current_dir(dir).feed(b"");
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

fn write_fixture(archive: &Path) {
    let cluster = Cluster::builder().manifest(RESOURCES).start();
    shell(&cluster.mount(1), TREE);
    cluster.drover(&["volume", "snapshot", "default", "monday"]).succeeds();
    cluster.drover(&["volume", "clone", "default", "twin", "--policy", "pair", "--size", "1Gi"]).succeeds();
    cluster.drover(&["volume", "clone", "default", "deleted"]).succeeds();
    cluster.drover(&["volume", "delete", "deleted"]).succeeds();
    wait_until("the trash", || cluster.drover(&["trash", "list", "default"]).succeeds().contains("removed"));
    cluster.stop();
    cluster.start_again();
    cluster.wait_healthy();
    // A crash on top of a clean stop, so that there are open blocks and a journal as well.
    let file = files::open(cluster.volume(2, "twin").join("late"));
    file.write_all_at(b"synced, ", 0).and_then(|()| file.sync_all()).unwrap();
    file.write_all_at(b"and not", 8).unwrap();
    cluster.crash();
    drop(file);
    // Keys do not belong in a repository, and certificates expire. The operator makes both anew.
    let left_out = ["mnt", "log", "pid", "*.sock", "ca", "tls"].map(|name| format!("--exclude={name}"));
    let mut tar = Command::new("tar");
    tar.args(["--create", "--gzip", "--sparse", "--sort=name", "--numeric-owner"]).args(left_out);
    tar.arg("--file").arg(archive).arg(".").current_dir(cluster.dir()).succeeds();
}

fn unpack(archive: &Path) -> Cluster {
    let cluster = Cluster::builder().prepare();
    Command::new("tar").arg("-xf").arg(archive).current_dir(cluster.dir()).succeeds();
    cluster
}

/// A journal counts only in the boot that wrote it, so this decides whether the machine has restarted since the crash.
fn set_boot(cluster: &Cluster, boot: &str) {
    const HEADER: usize = 8;
    for (path, _) in files::walk(cluster.dir()).into_iter().filter(|(path, _)| path.ends_with("session")) {
        let mut bytes = fs::read(&path).unwrap();
        let len = u32::from_le_bytes(*bytes.first_chunk().unwrap()) as usize;
        let body = &mut bytes[HEADER..][..len];
        let is_uuid = |text: &[u8]| text.iter().all(|byte| byte.is_ascii_hexdigit() || *byte == b'-');
        // The length before it is no hexadecimal digit.
        let at = body.windows(boot.len()).position(is_uuid).unwrap();
        body[at..][..boot.len()].copy_from_slice(boot.as_bytes());
        let sum = crc_fast::crc32_iscsi(body);
        bytes[4..HEADER].copy_from_slice(&sum.to_le_bytes());
        fs::write(path, bytes).unwrap();
    }
}

fn check(archive: &Path, boot: &str, late: &str) {
    let cluster = unpack(archive);
    set_boot(&cluster, boot);
    cluster.start_again();
    let applied = cluster.drover(&["apply", "-f", "-"]).feed(RESOURCES.as_bytes());
    assert_eq!(String::from_utf8_lossy(&applied.stdout).matches(" unchanged\n").count(), 4, "{applied:?}");
    assert_eq!(fs::read_to_string(cluster.volume(2, "twin").join("late")).unwrap(), late);
    fs::remove_file(cluster.volume(1, "twin").join("late")).unwrap();

    cluster.drover(&["volume", "clone", "monday", "restored"]).succeeds();
    let expected = cluster.scratch().directory("expected");
    shell(&expected, TREE);
    let details = "find . -mindepth 1 | sort | xargs stat -c '%n %y %t:%T'; getfattr -d -m - dir moved";
    for (node, volume) in (1..).zip(["default", "twin", "restored"]) {
        let root = cluster.volume(node, volume);
        files::assert_same_tree(&root, &expected);
        assert!(shell(&root, details) == shell(&expected, details), "times or attributes differ in {volume}");
        assert_eq!(fs::metadata(root.join("hard")).unwrap().ino(), fs::metadata(root.join("sparse")).unwrap().ino());
        files::write_synced(&root.join("new"), 1, 100_000);
        // An earlier version kept no birth time, but its log may still tell the true one.
        let [old, new] = ["sparse", "new"].map(|name| fs::metadata(root.join(name)).unwrap());
        let changed = UNIX_EPOCH + Duration::new(old.ctime() as u64, old.ctime_nsec() as u32);
        assert!(new.created().is_ok() && old.created().map_or(true, |born| UNIX_EPOCH < born && born < changed));
    }
    // That version had no trash.
    if !archive.ends_with("cluster-0.1.0.tar.gz") {
        cluster.drover(&["volume", "undelete", "deleted"]).succeeds();
        files::assert_same_tree(&cluster.volume(1, "deleted"), &expected);
        cluster.drover(&["trash", "restore", "default", "/removed"]).succeeds();
        assert_eq!(fs::read_to_string(cluster.mount(2).join("removed")).unwrap(), "gone\n");
    }
    cluster.wait_healthy();
    cluster.drover(&["fsck"]).succeeds();
}

#[test]
fn every_stored_cluster_directory_opens_whole() {
    if std::env::var_os("WRITE_FIXTURE").is_some() {
        let archive = Path::new(FIXTURES).join(concat!("cluster-", env!("CARGO_PKG_VERSION"), ".tar.gz"));
        assert!(!archive.exists(), "this version has its fixture: {}", archive.display());
        fs::create_dir_all(FIXTURES).unwrap();
        write_fixture(&archive);
    }
    let archives = files::names(FIXTURES);
    assert!(!archives.is_empty());
    let this_boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap();
    for archive in archives.iter().map(|name| Path::new(FIXTURES).join(name)) {
        check(&archive, this_boot.trim(), "synced, and not");
        check(&archive, "00000000-0000-0000-0000-000000000000", "synced, ");
    }
}

/// The catalog, the journal and block files have such a test each, in their own crates.
#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let cluster = unpack(&Path::new(FIXTURES).join(&files::names(FIXTURES)[0]));
    let make_newer = |path: &Path| {
        let original = fs::read(path).unwrap();
        let mut stored: serde_json::Value = serde_json::from_slice(&original).unwrap();
        stored["format"] = 9999.into();
        fs::write(path, stored.to_string()).unwrap();
        original
    };
    let plan = cluster.dir().join("cluster.json");
    let (original, before) = (make_newer(&plan), files::describe(cluster.dir()));
    assert!(sentence(&mut cluster.up()).contains("has format 9999, which is newer"));
    assert_eq!(files::describe(cluster.dir()), before);
    fs::write(plan, original).unwrap();

    let device = cluster.disks(1).join("fast");
    make_newer(&device.join("drover-device.json"));
    let before = files::describe(&device);
    cluster.start_again();
    cluster.wait_status("the device to be refused", |status| status["problems"].to_string().contains("9999"));
    files::write_synced(&cluster.mount(1).join("new"), 1, 100_000);
    cluster.stop();
    assert_eq!(files::describe(&device), before);
}
