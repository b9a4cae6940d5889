//! `make bench B=NAME`. A benchmark is a module with a function `run`, and a line in the list below.

use std::process::ExitCode;

use drover_e2e::bench::Bench;

type Run = fn(&mut Bench);

macro_rules! benchmarks {
    ($($name:ident,)*) => {
        const BENCHMARKS: &[(&str, Run)] = &[$((stringify!($name), $name::run),)*];
    };
}

mod aurora;
mod bid;
mod churn;
mod data_path;
mod fs_group;
mod growth;
mod jobs;
mod kubernetes;
mod laas;
mod ldm;
mod locality;
mod mayflower;
mod memory;
mod peers;
mod pfimbi;
mod planner;
mod planning;
mod scale;
mod simulation;
mod systems;
mod test_cluster;
mod udr;
mod undo;

benchmarks! {
    aurora,
    bid,
    churn,
    fs_group,
    growth,
    jobs,
    kubernetes,
    laas,
    ldm,
    locality,
    mayflower,
    memory,
    peers,
    pfimbi,
    planner,
    scale,
    simulation,
    udr,
    undo,
}

/// Runs those of a benchmark's parts that `PARTS` lists, or all.
fn run_parts(bench: &mut Bench, parts: &[(&str, Run)]) {
    parts.iter().filter(|(name, _)| systems::is_wanted("PARTS", name)).for_each(|(_, part)| part(bench));
}

fn main() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let wanted = words.iter().find(|word| !word.starts_with("--"));
    let Some((name, run)) = BENCHMARKS.iter().find(|(name, _)| wanted.is_some_and(|wanted| wanted == name)) else {
        let names: Vec<&str> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
        eprintln!("Name a benchmark, as in `make bench B=NAME`: {}.", names.join(", "));
        return ExitCode::FAILURE;
    };
    let mut bench = Bench::new(name, words.iter().any(|word| word == "--smoke"));
    run(&mut bench);
    println!("wrote {}", bench.finish().display());
    ExitCode::SUCCESS
}
