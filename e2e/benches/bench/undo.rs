//! What the trash costs those who delete, and how fast it gives a tree back.

use std::fs::{self, File};
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, CommandExt};

const FILES_PER_DIRECTORY: u64 = 1000;
/// Longer than a removed file waits to be freed or moved, so that no round pays for the one before.
const SETTLE: Duration = Duration::from_secs(4);

fn sync(dir: &Path) {
    File::open(dir).and_then(|dir| dir.sync_all()).unwrap();
}

fn fill(tree: &Path, files: u64) {
    for number in 0..files {
        let dir = tree.join((number / FILES_PER_DIRECTORY).to_string());
        if number % FILES_PER_DIRECTORY == 0 {
            fs::create_dir_all(&dir).unwrap();
        }
        fs::write(dir.join(number.to_string()), [7; 100]).unwrap();
    }
    sync(tree);
}

pub fn run(bench: &mut Bench) {
    let (cluster, files) = (Cluster::builder().lifetime(Duration::from_secs(3600)).start(), bench.size(200_000, 2000));
    cluster.policy("none", "trash: 0");
    let mut restores = Vec::new();
    let (with, without) = bench.on_and_off("deleted files a second", |trash| {
        cluster.create_volume("work", "10Gi", if trash { "default" } else { "none" });
        let root = cluster.volume(1, "work");
        fill(&root.join("tree"), files);
        sleep(SETTLE);
        let took = seconds(|| {
            fs::remove_dir_all(root.join("tree")).unwrap();
            sync(&root);
        });
        sleep(SETTLE);
        if trash {
            restores.push(seconds(|| drop(cluster.drover(&["trash", "restore", "work", "tree"]).succeeds())));
        }
        cluster.drover(&["volume", "delete", "work"]).succeeds();
        if trash {
            cluster.drover(&["trash", "empty", "work"]).succeeds();
        }
        files as f64 / took
    });
    restores.into_iter().for_each(|took| bench.sample("restored files a second", files as f64 / took));
    bench.figure("delete_share", with / without);
    bench.figure("restored_files_per_second", bench.median("restored files a second"));
}
