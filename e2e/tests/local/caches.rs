//! What a node keeps of what it reads from others, and `drover warm`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use drover_e2e::sys::Mapping;
use drover_e2e::{Cluster, CommandExt, GIB, KIB, MIB, files, wait_until};

use crate::planning::resource;

const SIZE: u64 = 4 * MIB;
/// It has no device.
const READER: usize = 2;

/// Node 1 holds the only copy of everything.
fn start(nodes: usize, budget: &str) -> Cluster {
    let builder = Cluster::builder().nodes(nodes).pool_on(1, GIB).node_args(READER, &["--label=gpu=true"]);
    let cluster = builder.start();
    cluster.policy("default", "replicas: 1, syncReplicas: 1, minFailureDomains: 1, trash: 0");
    set_budget(&cluster, budget);
    cluster.wait_healthy();
    cluster
}

fn set_budget(cluster: &Cluster, capacity: &str) {
    cluster.apply(&resource("ReplicationBudget", "default", &format!("capacity: '{capacity}'")));
}

fn write(cluster: &Cluster, name: &str, seed: u64, len: u64) {
    files::write_synced(&cluster.mount(1).join(name), seed, len);
    let sealed = || cluster.json(&["where", "default", name])["blocks"][0]["sealed"] == true;
    wait_until("the block to be sealed", sealed);
}

/// Reads a file past the kernel's pages, and gives the bytes that came from other nodes.
fn read(cluster: &Cluster, node: usize, name: &str, seed: u64, len: u64) -> u64 {
    let (path, before) = (cluster.mount(node).join(name), cluster.remote_bytes(node));
    files::forget_pages(&path);
    files::check(&path, seed, len);
    cluster.remote_bytes(node) - before
}

fn wait_cached(cluster: &Cluster, holds: impl Fn(u64) -> bool) {
    cluster.wait_status("the caches", |status| holds(status["budgets"][0]["cachedBytes"].as_u64().unwrap()));
}

fn cache_files(cluster: &Cluster, node: usize) -> Vec<PathBuf> {
    let state = files::names(cluster.home(node)).into_iter().filter(|name| name != "mnt");
    let dirs = state.map(|name| cluster.home(node).join(name)).filter(|path| path.is_dir());
    let all = dirs.flat_map(|dir| files::walk(&dir)).map(|(path, _)| path);
    all.filter(|path| path.parent().unwrap().ends_with("cache")).collect()
}

#[test]
fn a_block_that_was_read_from_afar_is_kept_with_no_second_transfer_and_serves_others() {
    let cluster = start(3, "5Mi");
    write(&cluster, "file", 1, SIZE);
    assert_eq!(read(&cluster, READER, "file", 1, SIZE), SIZE);
    cluster.wait_copies("default", "file", 2);
    let placement = cluster.drover(&["where", "default", "file"]).succeeds();
    assert!(placement.contains("kept after this node read it"), "{placement}");
    let bytes = |name| cluster.metric(READER, name, &[]);
    assert_eq!(["drover_agent_kept_bytes_total", "drover_volume_pulled_bytes_total"].map(bytes), [SIZE as f64, 0.0]);
    assert_eq!(cluster.status()["budgets"][0]["spentBytes"], SIZE);

    cluster.take_down(1);
    files::check(&cluster.mount(3).join("file"), 1, SIZE);
}

#[test]
fn pieces_read_in_any_order_or_mapped_stay_across_a_restart_and_a_rotten_one_is_fetched_again() {
    let cluster = start(2, "10%");
    ["records", "mapped"].iter().for_each(|name| write(&cluster, name, 1, SIZE));
    let content = files::content(1, SIZE as usize);
    let epoch = |seed| {
        let (before, path) = (cluster.remote_bytes(READER), |name: &str| cluster.mount(READER).join(name));
        ["records", "mapped"].iter().for_each(|name| files::forget_pages(&path(name)));
        let (file, mapping) =
            (files::open(path("records")), Mapping::private(&files::open(path("mapped")), content.len()));
        let mut records: Vec<_> = content.chunks(50_000).zip((0..).step_by(50_000)).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut records);
        for (expected, offset) in records {
            let mut seen = vec![0; expected.len()];
            file.read_exact_at(&mut seen, offset as u64).unwrap();
            assert!(seen == expected && mapping[offset..][..expected.len()] == *expected, "at {offset}");
        }
        cluster.remote_bytes(READER) - before
    };
    assert!(epoch(1) > SIZE);
    wait_cached(&cluster, |bytes| bytes == 2 * SIZE);
    cluster.kill(READER);
    cluster.wait_ready(READER);
    wait_until("the cache to be found", || cluster.metric(READER, "drover_agent_cache_bytes", &[]) > 0.0);
    assert_eq!(epoch(2), 0);

    let cached = fs::File::options().write(true).open(&cache_files(&cluster, READER)[0]).unwrap();
    cached.write_all_at(b"rotten bytes", MIB + 100).unwrap();
    let remote = epoch(3);
    assert!((1..=SIZE).contains(&remote) && epoch(4) == 0, "{remote}");
    assert_eq!(cluster.metric(READER, "drover_cache_bad_pieces_total", &[]), 1.0);
}

#[test]
fn a_cache_never_serves_what_was_overwritten_and_goes_with_the_file_or_the_budget() {
    let cluster = start(2, "10%");
    for seed in [1, 2] {
        write(&cluster, "file", seed, SIZE);
        assert_eq!(read(&cluster, READER, "file", seed, SIZE), SIZE);
    }
    write(&cluster, "other", 3, MIB);
    read(&cluster, READER, "other", 3, MIB);
    wait_cached(&cluster, |bytes| bytes == SIZE + MIB);
    fs::remove_file(cluster.mount(1).join("file")).unwrap();
    wait_until("the file's bytes to go", || cache_files(&cluster, READER).len() == 1);
    set_budget(&cluster, "0");
    wait_until("the rest to go", || cache_files(&cluster, READER).is_empty());
    assert_eq!([(); 2].map(|()| read(&cluster, READER, "other", 3, MIB)), [MIB; 2]);
}

#[test]
fn epochs_over_twice_what_fits_keep_hitting_on_a_fixed_part() {
    const FILE: u64 = 512 * KIB;
    let cluster = start(2, "8Mi");
    let mut order: Vec<u64> = (0..32).collect();
    order.iter().for_each(|&file| files::write_synced(&cluster.mount(1).join(file.to_string()), file, FILE));
    let remote = [1, 2, 3].map(|seed| {
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        let remote: u64 = order.iter().map(|&file| read(&cluster, READER, &file.to_string(), file, FILE)).sum();
        wait_cached(&cluster, |bytes| (7 * MIB..=8 * MIB).contains(&bytes));
        remote
    });
    assert!(remote[0] == 16 * MIB && remote[1..].iter().all(|&bytes| bytes <= 9 * MIB), "{remote:?}");
}

#[test]
fn warm_and_a_hints_node_selector_bring_data_on_request_and_say_what_is_in_their_way() {
    let cluster = start(3, "13Mi");
    fs::create_dir(cluster.mount(1).join("set")).unwrap();
    [("set/a", 1), ("model", 2)].iter().for_each(|&(name, seed)| write(&cluster, name, seed, SIZE));
    let warmed = cluster.json(&["warm", "default", "/set", "--nodes", "node-1,node-3", "--selector", "gpu=true"]);
    assert!(warmed["nodesDone"] == 3 && warmed["movedBytes"] == 2 * SIZE, "{warmed}");
    assert_eq!([2, 3].map(|node| read(&cluster, node, "set/a", 1, SIZE)), [0, 0]);
    cluster.wait_copies("default", "set/a", 3);
    assert!(cluster.drover(&["where", "default", "set/a"]).succeeds().contains("warmed on request"));

    let steps = "steps: [{name: train, nodeSelector: {gpu: 'true'}, reads: [{claim: default, path: /model}]}]";
    cluster.apply(&resource("LineageHint", "job", steps));
    cluster.wait_status("the hint's input", |it| it["warming"][0]["done"] == true && it["warming"][0]["bytes"] == SIZE);
    assert_eq!(read(&cluster, READER, "model", 2, SIZE), 0);

    write(&cluster, "large", 3, 4 * SIZE);
    for (path, nodes, cause) in [
        ("large", "node-3", "the volume's budget has no room for more of it on node-3"),
        ("set", "node-9", "there is no node \"node-9\""),
        ("absent", "node-3", "absent"),
    ] {
        let error = cluster.drover(&["warm", "default", path, "--nodes", nodes]).fails();
        assert!(error.contains(cause), "{error}");
    }
}
