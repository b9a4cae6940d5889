//! What the benchmarks of the planner have in common.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use drover_e2e::{Cluster, files, wait_within};
use serde_json::Value;

use crate::data_path::read;

/// A manifest that others may follow. `spec` is YAML on one line.
pub fn resource(kind: &str, name: &str, spec: &str) -> String {
    format!(
        "---\n{{apiVersion: storage.drover.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n"
    )
}

/// A file of [`files::content`] that is read from the devices every time.
pub struct Stored {
    volume: &'static str,
    name: String,
    seed: u64,
    pub len: u64,
    blocks: Vec<String>,
}

impl Stored {
    pub fn write(cluster: &Cluster, node: usize, volume: &'static str, name: &str, seed: u64, len: u64) -> Self {
        files::write_synced(&cluster.volume(node, volume).join(name), seed, len);
        let placement = cluster.json(&["where", volume, name]);
        let blocks =
            placement["blocks"].as_array().unwrap().iter().map(|block| block["id"].as_str().unwrap().to_owned());
        Self { volume, name: name.to_owned(), seed, len, blocks: blocks.collect() }
    }

    /// By node, from 1: the weight in the affinity of a pod that reads it.
    pub fn weights(&self, cluster: &Cluster) -> BTreeMap<usize, u64> {
        let answer = cluster.json(&["where", "--pods", self.volume, &self.name]);
        let number = |it: &Value| it["node"].as_str().unwrap().trim_start_matches("node-").parse().unwrap();
        answer["nodes"].as_array().unwrap().iter().map(|it| (number(it), it["weight"].as_u64().unwrap())).collect()
    }

    pub fn read(&self, cluster: &Cluster, node: usize) {
        let devices = |node| std::fs::read_dir(cluster.disks(node)).unwrap().map(|entry| entry.unwrap().path());
        let dirs: Vec<PathBuf> = cluster
            .nodes()
            .flat_map(devices)
            .flat_map(|device| ["open", "blocks"].map(|dir| device.join(dir)))
            .collect();
        for copy in dirs.iter().flat_map(|dir| self.blocks.iter().filter_map(|block| File::open(dir.join(block)).ok()))
        {
            rustix::fs::fadvise(copy, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        read(&cluster.volume(node, self.volume).join(&self.name), self.seed, self.len);
    }
}

/// `count` picks among `files`, in which file `i` has a share of exactly `1 / (i + 1)`, shuffled by `seed`.
pub fn zipf(files: usize, count: usize, seed: u64) -> Vec<usize> {
    let edges: Vec<f64> = (1..=files).map(|last| (1..=last).map(|rank| 1.0 / rank as f64).sum()).collect();
    let pick = |nth: usize| edges.partition_point(|&edge| edge < edges[files - 1] * (nth as f64 + 0.5) / count as f64);
    let mut picks: Vec<_> = (0..count).map(pick).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut picks);
    picks
}

/// Waits until the planner has had time to hear of the last reads and writes, and has nothing left to move.
pub fn wait_for_rest(cluster: &Cluster) -> Value {
    std::thread::sleep(Duration::from_secs(5));
    wait_for_moves(cluster, Duration::from_secs(1));
    cluster.wait_healthy()
}

/// Waits until the planner has nothing left to move, and asks it once in each `interval`.
pub fn wait_for_moves(cluster: &Cluster, interval: Duration) {
    wait_within(Duration::from_secs(600), "the planner to rest", || {
        std::thread::sleep(interval);
        let plan = cluster.json(&["plan", "--limit=3"]);
        if plan["totalSteps"] == 0 { Ok(()) } else { Err(plan.to_string()) }
    });
}

/// The space that copies take on all devices.
pub fn used_bytes(status: &Value) -> f64 {
    status["pools"][0]["usedBytes"].as_f64().unwrap()
}
