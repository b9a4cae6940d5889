//! Spark and PyTorch on Drover and on its peers: the jobs of `peers/realjobs.py`, timed in seconds.

use std::process::Command;

use drover_e2e::CommandExt;
use drover_e2e::bench::Bench;

use crate::systems::{FLUSHING_PEERS, REPLICATED_PEERS, Results, SYSTEMS, Script, is_wanted};

pub fn run(bench: &mut Bench) {
    let script = Script::choose(bench, "realjobs", |job| is_wanted("WORKLOADS", job)).expect("a job in WORKLOADS");
    Command::new(&script.path).arg("--install").succeeds();
    let mut results = Results::default();
    for _ in 0..bench.rounds() {
        for system in SYSTEMS.into_iter().filter(|system| is_wanted("SYSTEMS", system)) {
            let output = script.run_on(bench, system, None);
            results.record(bench, system, "", &output);
        }
    }
    let mut speedups = Vec::new();
    for job in &results.workloads {
        let seconds = |system: &str| bench.try_median(&format!("{job}.{system}"));
        // PyTorch syncs each file of a checkpoint.
        let peers: &[&str] = if job == "checkpoint_save" { &FLUSHING_PEERS } else { &REPLICATED_PEERS };
        let Some(best) = peers.iter().copied().filter_map(seconds).reduce(f64::min) else { continue };
        let [ours, local] = ["drover", "local"].map(|system| seconds(system).map(|seconds| best / seconds));
        speedups.extend(ours);
        ours.into_iter().for_each(|speedup| bench.figure(&format!("{job}_speedup"), speedup));
        local.into_iter().for_each(|speedup| bench.figure(&format!("{job}_ext4_speedup"), speedup));
    }
    speedups.into_iter().reduce(f64::min).into_iter().for_each(|least| bench.figure("least_speedup", least));
}
