//! Many seeds, each in a process of its own, since a run leaves the threads of its killed processes behind.

use std::ops::Range;
use std::process::{Command, ExitCode};
use std::sync::Mutex;

use rustix::thread::{CpuSet, sched_getaffinity};

use crate::run::{self, Report};

#[derive(clap::Args)]
pub struct Args {
    /// The first seed.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, default_value_t = 200)]
    seeds: u64,
    /// In each run.
    #[arg(long, default_value_t = 20)]
    faults: u32,
    /// Starts no more runs once one has a violation of this kind.
    #[arg(long, value_name = "KIND")]
    until: Option<String>,
}

fn replay(seed: u64, faults: u32) -> anyhow::Result<Report> {
    let flags = ["replay", "--show=report", &format!("--seed={seed}"), &format!("--faults={faults}")];
    let output = Command::new(std::env::current_exe()?).args(flags).output()?;
    Ok(serde_json::from_slice(&output.stdout).unwrap_or_else(|_| {
        let cause = format!("panic: {}, {}", output.status, String::from_utf8_lossy(&output.stderr));
        Report { violations: vec![cause], ..Report::default() }
    }))
}

fn work(args: &Args, shared: &Mutex<(Range<u64>, Report)>) -> anyhow::Result<()> {
    let lock = || shared.lock().expect("no panic");
    while let Some(seed) = { lock().0.next() } {
        let (report, (left, total)) = (replay(seed, args.faults)?, &mut *lock());
        if let Some(first) = report.violations.first() {
            eprintln!("make simulate SEED={seed} FAULTS={}  # {first}", args.faults);
        }
        if args.until.as_ref().is_some_and(|kind| report.violations.iter().any(|found| found.starts_with(kind))) {
            *left = 0..0;
        }
        report.faults.into_iter().for_each(|(kind, count)| *total.faults.entry(kind).or_default() += count);
        (total.changes, total.reads) = (total.changes + report.changes, total.reads + report.reads);
        total.simulated_seconds += report.simulated_seconds;
        total.violations.extend(report.violations.iter().map(|found| format!("{found} (seed {seed})")));
    }
    Ok(())
}

/// Prints the sum of the runs' reports.
pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let shared = &Mutex::new((args.seed..args.seed.saturating_add(args.seeds), Report::default()));
    let allowed = sched_getaffinity(None)?;
    std::thread::scope(|scope| {
        let cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        let start =
            |core| scope.spawn(move || run::keep_to_core(core).map_err(Into::into).and_then(|()| work(args, shared)));
        cores.map(start).collect::<Vec<_>>().into_iter().try_for_each(|worker| worker.join().expect("no panic"))
    })?;
    let total = &shared.lock().expect("no panic").1;
    println!("{}", serde_json::to_string(total)?);
    Ok(ExitCode::from(u8::from(!total.violations.is_empty())))
}
