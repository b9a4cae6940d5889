//! Whether an operation costs more in a directory with ten times the entries, or a file with ten times the overwrites.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, GIB, files};

const WRITE_BYTES: u64 = 512;
const FILE_BYTES: u64 = GIB;

pub fn run(bench: &mut Bench) {
    bench.note("samples", "microseconds an operation, over all operations of that kind");
    crate::run_parts(
        bench,
        &[
            ("directory", |bench| {
                compare(bench, "directory", ["create", "stat_remote", "list_remote", "unlink"], directory)
            }),
            ("file", |bench| compare(bench, "overwrite", ["overwrite", "read", "read_remote"], file)),
        ],
    );
}

/// `measure` gives the seconds that all operations of each kind took.
fn compare<const N: usize>(
    bench: &mut Bench,
    part: &str,
    operations: [&str; N],
    measure: fn(&Cluster, u64) -> [f64; N],
) {
    let large = bench.size(1_000_000, 10_000);
    bench.note("counts", vec![large / 10, large]);
    let [small, large] = bench.in_turn(operations, ["small", "large"], |side| {
        let count = if side == "small" { large / 10 } else { large };
        let cluster = Cluster::builder().lifetime(Duration::from_secs(4 * 3600)).start();
        measure(&cluster, count).map(|seconds| seconds * 1e6 / count as f64)
    });
    let ratios: Vec<f64> = small.iter().zip(large).map(|(small, large)| large / small).collect();
    for (name, &ratio) in operations.iter().zip(&ratios) {
        bench.figure(&format!("{name}_cost_ratio"), ratio);
    }
    bench.figure(&format!("worst_{part}_cost_ratio"), ratios.into_iter().fold(0.0, f64::max));
}

fn directory(cluster: &Cluster, count: u64) -> [f64; 4] {
    let (here, there) = (cluster.mount(1).join("wide"), cluster.mount(2).join("wide"));
    let mut names: Vec<String> = (0..count).map(|number| format!("entry-{number}")).collect();
    fs::create_dir(&here).unwrap();
    let sync = || File::open(&here).unwrap().sync_all().unwrap();
    let create = seconds(|| {
        names.iter().for_each(|name| drop(File::create_new(here.join(name)).unwrap()));
        sync();
    });
    fastrand::Rng::with_seed(1).shuffle(&mut names);
    let stat = seconds(|| names.iter().for_each(|name| assert!(fs::metadata(there.join(name)).unwrap().is_file())));
    let list = seconds(|| assert_eq!(fs::read_dir(cluster.mount(3).join("wide")).unwrap().count(), names.len()));
    let unlink = seconds(|| {
        names.iter().for_each(|name| fs::remove_file(here.join(name)).unwrap());
        sync();
    });
    [create, stat, list, unlink]
}

/// The file is as long on both sides, so that only its overwrites differ. Reads go past the page cache, which would
/// serve more of them the more there are.
fn file(cluster: &Cluster, count: u64) -> [f64; 3] {
    let slots = FILE_BYTES / WRITE_BYTES;
    files::write_synced(&cluster.mount(1).join("shredded"), 1, FILE_BYTES);
    cluster.wait_copies("default", "/shredded", 3);
    let mut random = fastrand::Rng::with_seed(2);
    let mut offsets: Vec<u64> = (0..count).map(|_| random.u64(..slots) * WRITE_BYTES).collect();
    let piece = |offset: u64| files::content(offset, WRITE_BYTES as usize);
    let overwrite = seconds(|| {
        let file = File::options().write(true).open(cluster.mount(1).join("shredded")).unwrap();
        offsets.iter().for_each(|&offset| file.write_all_at(&piece(offset), offset).unwrap());
        file.sync_all().unwrap();
    });
    random.shuffle(&mut offsets);
    let [read, read_remote] = [1, 2].map(|node| {
        seconds(|| {
            let path = cluster.mount(node).join("shredded");
            let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap();
            let mut seen = [0; WRITE_BYTES as usize];
            for &offset in &offsets {
                file.read_exact_at(&mut seen, offset).unwrap();
                assert!(seen[..] == piece(offset), "wrong bytes at {offset}");
            }
        })
    });
    [overwrite, read, read_remote]
}
