//! A whole cluster in one process, on a simulated clock, network and disks. `docs/simulation.md` explains it.
//!
//! Each of these uses only those above it.
//!
//! | Module | Is |
//! |---|---|
//! | `machine`, `trace` | What stands in for the kernel, and what a run prints. |
//! | `model` | The promises, as checks of a history. |
//! | `cluster` | The product's processes. |
//! | `workload` | The programs that use the volume. |
//! | `world` | A cluster, its programs and their history. |
//! | `faults`, `audit` | What goes wrong in a run, and what must hold at its end. |
//! | `cases` | Runs that follow a script. |
//! | `run`, `batch` | One run in this process, and many in processes of their own. |

mod audit;
mod batch;
mod cases;
mod cluster;
mod faults;
mod machine;
mod model;
mod run;
mod trace;
mod workload;
mod world;

use std::process::ExitCode;

use clap::Parser;
use clap::builder::PossibleValuesParser;

use self::cluster::settings::Settings;
use self::trace::{Show, note};
use self::workload::Habits;
use self::world::World;

#[derive(Parser)]
enum Command {
    /// Runs one seed.
    Replay {
        #[arg(long)]
        seed: u64,
        /// A run with fewer is the beginning of one with more.
        #[arg(long, default_value_t = 20)]
        faults: u32,
        #[arg(long, default_value = "trace")]
        show: Show,
    },
    /// Runs many seeds, on every core.
    Batch(batch::Args),
    /// Runs a script, with the product's own timeouts.
    Case {
        #[arg(value_parser = PossibleValuesParser::new(cases::CASES.iter().map(|(name, _)| *name)))]
        name: String,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[arg(long, default_value = "trace")]
        show: Show,
    },
}

fn random_run(faults: u32) -> anyhow::Result<&'static World> {
    let (settings, habits) = machine::draw(|rng| (Settings::draw(rng), Habits::draw(rng)));
    note!("{settings:?}, {habits:?}");
    let world = World::start(settings, Some(habits))?;
    faults::inject(world, faults);
    Ok(world)
}

fn main() -> anyhow::Result<ExitCode> {
    match Command::parse() {
        Command::Replay { seed, faults, show } => run::simulate(seed, show, move || random_run(faults)),
        Command::Batch(args) => batch::run(&args),
        Command::Case { name, seed, show } => run::simulate(seed, show, move || cases::run(&name)),
    }
}
