//! One run: it takes this process over, and ends it with a report.

use std::collections::BTreeMap;
use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde::{Deserialize, Serialize};

use crate::trace::{self, Show};
use crate::world::{self, HISTORY, World};
use crate::{audit, machine, model};

/// With no new fault for this much simulated time, a run is stuck.
const STUCK_AFTER: Duration = Duration::from_secs(3600);
/// Of real processor time, against a loop that makes no system call.
const MOST_SECONDS: u64 = 1800;

/// The last line that a run prints.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub faults: BTreeMap<String, u64>,
    pub changes: usize,
    pub reads: usize,
    pub simulated_seconds: f64,
    pub violations: Vec<String>,
}

/// Threads that take turns are quickest on one core. The product also sees the same number of cores on every machine.
pub fn keep_to_core(core: usize) -> std::io::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(core);
    Ok(sched_setaffinity(None, &cores)?)
}

fn finish(mut report: Report) -> ! {
    machine::outside(|| {
        report.violations.dedup();
        let _ = writeln!(std::io::stdout(), "{}", serde_json::to_string(&report).expect("plain values"));
        std::process::exit(i32::from(!report.violations.is_empty()))
    })
}

fn conclude(troubles: Vec<String>) -> ! {
    let simulated_seconds = machine::now().as_secs_f64();
    finish(HISTORY.with(|history| {
        let mut faults = BTreeMap::new();
        history
            .faults
            .iter()
            .filter_map(|fault| fault.kind)
            .for_each(|kind| *faults.entry(kind.into()).or_default() += 1);
        let violations = [model::violations(history), troubles].concat();
        Report {
            faults,
            changes: history.changes.len(),
            reads: history.observations.len(),
            simulated_seconds,
            violations,
        }
    }))
}

fn watch_progress() {
    let progress = || HISTORY.with(|history| history.faults.len());
    let mut last = None;
    while last.replace(progress()) != Some(progress()) {
        sleep(STUCK_AFTER);
    }
    conclude(vec!["no healing: the run is stuck".into()])
}

/// Runs `script` on a new machine, and audits the world that it leaves.
pub fn simulate(seed: u64, show: Show, script: impl FnOnce() -> anyhow::Result<&'static World> + Send + 'static) -> ! {
    keep_to_core(sched_getcpu()).expect("this core to be allowed");
    let _ = setrlimit(Resource::Cpu, Rlimit { current: Some(MOST_SECONDS), maximum: Some(MOST_SECONDS) });
    trace::start(show, world::note_session);
    std::panic::set_hook(Box::new(|panic| {
        machine::outside(|| eprint!("{}", std::backtrace::Backtrace::capture()));
        finish(Report { violations: vec![format!("panic: {panic}")], ..Report::default() })
    }));
    // A new thread has drawn no keys for its hash maps yet.
    let first = std::thread::spawn(move || {
        machine::run(seed);
        std::thread::spawn(watch_progress);
        conclude(script().and_then(audit::run).err().map(|error| format!("{error:#}")).into_iter().collect())
    });
    let _ = first.join();
    unreachable!("a run ends the process")
}
