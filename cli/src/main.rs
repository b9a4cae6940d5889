//! The `drover` binary. It only parses and wires: a command is a file here, and a line in the table below.

mod apply;
mod catalog;
mod completion;
mod context;
mod doctor;
mod fsck;
mod lineage;
mod local;
mod node;
mod output;
mod placement;
mod plan;
mod run;
mod servers;
mod simulate;
mod status;
mod step;
mod top;
mod trash;
mod up;
mod volume;
mod warm;

use std::io::IsTerminal;

use clap::Parser;
use rustix::process::{Pid, Resource, Rlimit, Signal, getppid, getrlimit, set_parent_process_death_signal, setrlimit};
use rustix::thread::disable_transparent_huge_pages;
use tracing_subscriber::EnvFilter;

use crate::context::Context;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Each module has `Args`, and `async fn run(Args, &Context) -> anyhow::Result<()>`.
macro_rules! commands {
    ($($(#[$attribute:meta])* $name:ident => $($module:ident)::+,)*) => {
        #[derive(clap::Subcommand)]
        enum Command {
            $($(#[$attribute])* $name(Box<$($module)::+::Args>),)*
        }

        impl Command {
            async fn run(self, cx: &Context) -> anyhow::Result<()> {
                match self {
                    $(Self::$name(args) => $($module)::+::run(*args, cx).await,)*
                }
            }
        }
    };
}

commands! {
    /// Runs a local cluster in the foreground, with no Kubernetes.
    Up => up,
    /// Applies manifests to a local cluster.
    Apply => apply,
    /// Creates, lists, resizes, deletes, undeletes, snapshots and clones volumes.
    Volume => volume,
    /// Lists what was deleted, brings files back, or gives them up.
    Trash => trash,
    /// Shows health, nodes, devices, volumes and replication lag.
    Status => status,
    /// Shows the copies of each block of a file, and why each is there.
    Where => placement,
    /// Brings a file or a tree to some nodes, so that they read it with no network.
    Warm => warm,
    /// Shows the steps that have been learned, with what each reads and writes.
    Lineage => lineage,
    /// Shows the copies and moves that are under way or would come next, without making any.
    Plan => plan,
    /// Names the files whose data cannot be read.
    Fsck => fsck,
    /// Drains a node, or lets it take copies again.
    Node => node,
    /// Runs a command as a step's pod would run on a node, in a local cluster.
    Run => run,
    /// Says that a step of a LineageHint has started or ended, in a local cluster.
    Step => step,
    /// Shows what a budget would buy on a trace of jobs.
    Simulate => simulate,
    /// Shows reads and writes by volume and by node, live.
    Top => top,
    /// Backs the catalog up, and restores it.
    Catalog => catalog,
    /// Checks this host and the cluster, and gives the cure for each fault.
    Doctor => doctor,
    /// Prints a completion script for a shell.
    Completion => completion,
    /// Runs the operator: catalog, planner and reconcilers.
    Operator => servers::operator,
    /// Runs a node's agent: store, replication and FUSE server.
    Agent => servers::agent,
    /// Runs the CSI driver: its controller, or a node's part.
    Csi => servers::csi,
}

/// A replicated ReadWriteMany filesystem for Kubernetes.
#[derive(Parser)]
#[command(name = "drover", version)]
struct Cli {
    #[command(flatten)]
    context: Context,
    /// How log lines are written. RUST_LOG chooses which.
    #[arg(long, global = true, value_name = "FORMAT", env = "DROVER_LOG_FORMAT", default_value = "text")]
    #[arg(value_parser = ["text", "json"], help_heading = "Global options")]
    log_format: String,
    /// Ends this process when the one with this id, its parent, ends.
    #[arg(long, hide = true)]
    parent: Option<i32>,
    #[command(subcommand)]
    command: Command,
}

fn main() {
    // The allocator asks for huge pages, with which each thread that allocates at all holds megabytes.
    disable_transparent_huge_pages(true).ok();
    let code = match start(Cli::parse()) {
        Ok(()) => 0,
        Err(error) => {
            output::note(&format!("{}{error:#}", output::FAILURE_PREFIX));
            1
        }
    };
    std::process::exit(code)
}

fn start(cli: Cli) -> anyhow::Result<()> {
    if let Some(parent) = cli.parent {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        anyhow::ensure!(getppid() == Pid::from_raw(parent), "its supervisor has ended");
    }
    // The usual soft limit of 1,024 is for programs that use `select`. An operator has a connection for each node.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();
    let format = cli.context.output_format.as_str();
    let is_printable = ["table", "json"].contains(&format) || matches!(cli.command, Command::Lineage(_));
    anyhow::ensure!(is_printable, "only `drover lineage` prints {format}: give -o table or -o json");
    let is_server = matches!(cli.command, Command::Operator(_) | Command::Agent(_) | Command::Csi(_));
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| if is_server { "info" } else { "warn" }.into());
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    match cli.log_format.as_str() {
        "json" => logs.json().init(),
        _ => logs.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(cli.command.run(&cli.context));
    // A thread that is stuck on a dead disk or mount must not keep the process from ending.
    runtime.shutdown_background();
    result
}

#[test]
fn no_two_flags_clash() {
    <Cli as clap::CommandFactory>::command().debug_assert();
}
