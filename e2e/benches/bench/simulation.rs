//! How many faults the seeded simulation gets through in a second, on every core, and how many promises they break.

use std::process::{Command, Stdio};
use std::time::Instant;

use drover_e2e::bench::Bench;
use drover_e2e::drover_binary;
use serde_json::Value;

const FAULTS_PER_SEED: u64 = 200;

pub fn run(bench: &mut Bench) {
    let (seeds, first) = (bench.size(500, 2), std::env::var("SEED").unwrap_or("1".into()));
    let mut batch = Command::new(drover_binary().with_file_name("drover-simulation"));
    batch.args(["batch", "--seed", &first, "--seeds", &seeds.to_string(), "--faults", &FAULTS_PER_SEED.to_string()]);
    let began = Instant::now();
    let output = batch.stderr(Stdio::inherit()).output().unwrap();
    let (seconds, report) = (began.elapsed().as_secs_f64(), serde_json::from_slice::<Value>(&output.stdout).unwrap());
    let faults = report["faults"].as_object().unwrap().values().filter_map(Value::as_f64).sum();
    bench.figure("faults", faults);
    bench.figure("faults_per_second", faults / seconds);
    bench.figure("violations", report["violations"].as_array().unwrap().len() as f64);
    bench.note("first_seed", first);
    bench.note("report", report);
}
