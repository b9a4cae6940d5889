//! Drover beside its peers and the local disk, on the workloads of `peers/fsbench.py` and `peers/jobbench.py`.
//!
//! `LINKS=free` or `LINKS=gbit` runs one half.

use drover_e2e::MIB;
use drover_e2e::bench::Bench;

use crate::systems::{FAST, FLUSHING_PEERS, REPLICATED_PEERS, Results, SYSTEMS, Script, is_wanted};

const LINK_MBIT: u64 = 1000;
const GBIT_WORKLOADS: [&str; 3] = ["seq_write", "seq_read_remote", "seq_read_no_copy"];

/// The scripts, with the workloads that `WORKLOADS` lists.
pub fn scripts(bench: &Bench) -> Vec<Script> {
    let choose = |name| Script::choose(bench, name, |workload| is_wanted("WORKLOADS", workload));
    ["fsbench", "jobbench"].into_iter().filter_map(choose).collect()
}

pub fn run(bench: &mut Bench) {
    let (free, mut results) = (scripts(bench), Results::default());
    let gbit = Script::choose(bench, "fsbench", |workload| GBIT_WORKLOADS.contains(&workload)).unwrap();
    let wanted = |links| move |system: &&str| is_wanted("LINKS", links) && is_wanted("SYSTEMS", system);
    for _ in 0..bench.rounds() {
        for script in &free {
            for system in SYSTEMS.into_iter().filter(wanted("free")) {
                let output = script.run_on(bench, system, None);
                results.record(bench, system, "", &output);
            }
        }
        // The local disk has no link, and JuiceFS's data does not cross one.
        for system in ["drover", FAST].into_iter().chain(REPLICATED_PEERS).filter(wanted("gbit")) {
            let output = gbit.run_on(bench, system, Some(LINK_MBIT));
            results.record(bench, system, "gbit_", &output);
        }
    }
    results.workloads.iter().for_each(|workload| compare(bench, workload));
}

fn compare(bench: &mut Bench, workload: &str) {
    let rate = |system: &str| bench.try_median(&format!("{workload}.{system}"));
    let best = |peers: &[&str]| peers.iter().copied().filter_map(rate).reduce(f64::max);
    let syncs = ["write", "fsync", "strided"].iter().any(|end| workload.ends_with(end));
    let line = Some(LINK_MBIT as f64 * 1e6 / 8.0 / MIB as f64).filter(|_| workload.starts_with("gbit_"));
    let own = match workload {
        "shared_dir_create" | "create_while_listed" => bench.try_median("own_dir_create.drover"),
        "shared_file_write" | "shared_file_strided" => bench.try_median("own_file_write.drover"),
        _ => None,
    };
    let ours = rate("drover");
    let ratios = [
        ("vs_best_peer", ours, best(if syncs { &FLUSHING_PEERS } else { &REPLICATED_PEERS })),
        ("vs_best_replicated", ours, best(&REPLICATED_PEERS)),
        ("vs_juicefs", ours, rate("juicefs")),
        ("vs_glusterfs", ours, rate("glusterfs").filter(|_| workload.ends_with("fsync"))),
        ("of_ext4", ours, rate("local")),
        ("of_own", ours, own),
        ("of_line", ours, line),
        ("sync_1_of_line", rate(FAST).filter(|_| workload.ends_with("write")), line),
    ];
    for (name, above, below) in ratios {
        if let Some((above, below)) = above.zip(below) {
            bench.figure(&format!("{workload}_{name}"), above / below);
        }
    }
}
