//! The client's caches and leases under pressure: too little memory, and nodes that want the same things at once.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};

use drover_e2e::{Cluster, MIB, files, wait_until};
use fastrand::Rng;

#[test]
fn a_cache_far_smaller_than_the_tree_stays_bounded_and_right() {
    let cluster = Cluster::builder().agent_args(&["--metadata-cache=128Ki"]).start();
    let ([a, b], local) = (cluster.mounts(), cluster.scratch().directory("local"));
    for root in [&a, &local] {
        let (mut random, sparse) = (Rng::with_seed(1), files::open(root.join("fragmented")));
        fs::create_dir(root.join("many")).unwrap();
        for step in 0..6000 {
            sparse.write_all_at(&files::content(step, 40), random.u64(..MIB)).unwrap();
            let name = root.join(format!("many/{}", random.u32(..4000)));
            if fs::remove_file(&name).is_err() {
                fs::write(name, step.to_string()).unwrap();
            }
        }
    }
    for (node, mount) in [(1, &a), (2, &b)] {
        files::assert_same_tree(mount, &local);
        wait_until("the cache to shrink", || cluster.metric(node, "drover_fs_cache_bytes", &[]) <= 128.0 * 1024.0);
    }
}

#[test]
fn truncating_extents_that_were_never_loaded_counts_them_right() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    let file = files::open(a.join("file"));
    (0..3000).for_each(|index| file.write_all_at(&[1; 512], index * 1024).unwrap());
    files::open(b.join("file")).set_len(1000 * 1024).unwrap();
    assert_eq!([a, b].map(|mount| fs::metadata(mount.join("file")).unwrap().blocks()), [1000, 1000]);
}

#[test]
fn nodes_that_move_directories_into_each_other_neither_deadlock_nor_make_a_loop() {
    const DIRECTORIES: u32 = 5;
    let cluster = Cluster::start();
    (0..DIRECTORIES).for_each(|name| fs::create_dir(cluster.mount(1).join(name.to_string())).unwrap());
    let moves = cluster.on_each_node(|node| {
        let (root, mut random) = (cluster.mount(node), Rng::with_seed(node as u64));
        let attempt = |_: &u32| {
            let (inner, outer) = (random.u32(..DIRECTORIES).to_string(), random.u32(..DIRECTORIES).to_string());
            let (top, nested) = (root.join(&inner), root.join(outer).join(&inner));
            let outcome = fs::rename(&top, &nested).or_else(|_| fs::rename(&nested, &top));
            // A rename that loses a race for its directory fails in one of these ways.
            let expected = |kind| {
                matches!(kind, ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::StaleNetworkFileHandle)
            };
            assert!(outcome.as_ref().err().is_none_or(|error| expected(error.kind())), "{outcome:?}");
            outcome.is_ok()
        };
        (0..100).filter(attempt).count()
    });
    assert!(moves.iter().sum::<usize>() > 10, "{moves:?}");
    for node in cluster.nodes() {
        let found = files::walk(&cluster.mount(node));
        assert_eq!(found.len(), DIRECTORIES as usize, "{found:?}");
    }
}

#[test]
fn a_directory_that_another_node_moved_can_be_moved_on_at_once() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    ["from/dir", "to"].iter().for_each(|path| fs::create_dir_all(a.join(path)).unwrap());
    // The name stays in the kernel after it has timed out.
    std::thread::sleep(std::time::Duration::from_secs(2));
    fs::rename(b.join("from/dir"), b.join("to/dir")).unwrap();
    fs::rename(a.join("to/dir"), a.join("dir")).unwrap();
    assert_eq!(files::names(&b), ["dir", "from", "to"]);
}

#[test]
fn opening_with_create_never_fails_while_other_nodes_make_and_remove_the_name() {
    let cluster = Cluster::start();
    cluster.on_each_node(|node| {
        let path = cluster.mount(node).join("contended");
        for _ in 0..150 {
            let file = File::options().write(true).create(true).truncate(true).open(&path).unwrap();
            file.write_all_at(b"x", 0).unwrap();
            assert!(fs::remove_file(&path).err().is_none_or(|error| error.kind() == ErrorKind::NotFound));
        }
    });
    assert!(files::names(cluster.mount(1)).is_empty());
}

#[test]
fn a_node_alone_in_a_directory_needs_no_round_trip_for_each_file() {
    let cluster = Cluster::start();
    let [a, b] = cluster.mounts();
    let round_trips = |node: usize, work: &dyn Fn(String)| {
        let before = cluster.metric(node, "drover_fs_lease_requests_total", &[]);
        (0..200).for_each(|name| work(format!("dir/{name}")));
        cluster.metric(node, "drover_fs_lease_requests_total", &[]) - before
    };
    fs::create_dir(a.join("dir")).unwrap();
    assert!(round_trips(1, &|name| fs::write(a.join(name), "data").unwrap()) < 10.0);
    assert!(round_trips(2, &|name| assert_eq!(fs::read(b.join(name)).unwrap(), b"data")) < 10.0);
}

#[test]
fn a_directory_too_large_for_the_cache_is_listed_without_leases_and_they_follow_its_order() {
    const FILES: usize = 3000;
    let cluster = Cluster::builder().agent_args(&["--metadata-cache=4Mi"]).start();
    let [a, b] = cluster.mounts();
    (0..FILES).for_each(|name| drop(File::create(a.join(name.to_string())).unwrap()));
    wait_until("the writer to share its leases", || {
        let paths: Vec<_> = fs::read_dir(&b).unwrap().map(|entry| entry.unwrap().path()).collect();
        let (cached, asked) = (cluster.metric(2, "drover_fs_cache_bytes", &[]), || {
            cluster.metric(2, "drover_fs_lease_requests_total", &[])
        });
        assert!(paths.len() == FILES && cached < 100.0 * FILES as f64, "{cached} bytes are cached");
        let before = asked();
        paths.iter().for_each(|path| assert!(fs::metadata(path).unwrap().is_file()));
        let round_trips = asked() - before;
        cluster.kill(2);
        cluster.wait_ready(2);
        round_trips < 50.0
    });
}
