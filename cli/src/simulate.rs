//! `drover simulate`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context as _;
use drover_crds::{manifest, parse_duration};
use drover_model::{BudgetCapacity, Resource, format_bytes, parse_quantity};
use drover_sim::{Outcome, Setup, Strategy, Trace, chart, simulate};

use crate::Context;
use crate::output::{Table, progress};

const MAX_TRACE_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// A trace in SWIM's format: a job a line, with its name, submit time, gap, input, shuffle and output bytes, and
    /// input path. `-` is standard input.
    trace: PathBuf,
    /// The budgets to try: sizes, or percentages of the space that the policy's copies take [default: 1%,5%,10%]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_budget)]
    budget: Vec<BudgetCapacity>,
    /// Manifests with a ReplicationBudget or a StoragePolicy to take settings from. Other kinds are passed over, and
    /// flags go before them.
    #[arg(short = 'f', long = "filename", value_name = "FILE")]
    manifests: Vec<PathBuf>,
    /// Writes a chart of remote reads against budget.
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The size of the cluster.
    #[arg(long, default_value_t = Setup::default().nodes)]
    nodes: u32,
    /// Failure domains [default: 13, or one for each node if there are fewer]
    #[arg(long)]
    racks: Option<u32>,
    /// How many tasks a node runs at once.
    #[arg(long, default_value_t = Setup::default().slots)]
    slots: u32,
    /// The copies of each block that the policy asks for [default: 3, or one on each node if there are fewer]
    #[arg(long)]
    replicas: Option<u16>,
    /// How long a local task takes on average. A remote one takes twice as long.
    #[arg(long, value_name = "SECONDS", default_value_t = Setup::default().task_seconds)]
    task_seconds: u32,
    /// How long a read counts toward popularity [default: 2h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    window: Option<Duration>,
    /// How often copies are planned [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    period: Option<Duration>,
    /// The least gain that is worth a move [default: 0.1]
    #[arg(long)]
    epsilon: Option<f64>,
    /// The most copies that one period makes [default: 100000]
    #[arg(long, value_name = "COUNT")]
    max_moves_per_period: Option<usize>,
    /// No node caches a block that it has read from another.
    #[arg(long)]
    no_keep: bool,
    /// Decides the first placement and the tasks' lengths.
    #[arg(long, default_value_t = Setup::default().seed)]
    seed: u64,
}

fn parse_budget(text: &str) -> Result<BudgetCapacity, String> {
    let Some(percent) = text.trim().strip_suffix('%') else {
        return parse_quantity(text.trim()).map(BudgetCapacity::Bytes).map_err(|error| error.to_string());
    };
    let percent = percent.parse().ok().filter(|percent| (0.0..=10_000.0).contains(percent));
    percent.map(BudgetCapacity::Percent).ok_or_else(|| format!("{text:?} is not a percentage from 0% to 10000%"))
}

/// The cluster and the budgets, from the defaults, then the manifests, then the flags.
fn settle(args: &Args) -> anyhow::Result<(Setup, Vec<BudgetCapacity>)> {
    let (mut setup, mut budgets) = (Setup::default(), [1.0, 5.0, 10.0].map(BudgetCapacity::Percent).to_vec());
    let resources = if args.manifests.is_empty() { Vec::new() } else { manifest::load_among_others(&args.manifests)? };
    let (mut policies, mut declared) = (Vec::new(), Vec::new());
    for manifest in resources {
        match manifest.resource {
            Resource::Policy(policy) => policies.push(policy),
            Resource::Budget(budget) => declared.push(budget),
            Resource::Pool(_) | Resource::Lineage(_) => {}
        }
    }
    anyhow::ensure!(
        policies.len().max(declared.len()) == usize::from(!args.manifests.is_empty()),
        "the manifests have {} of StoragePolicy and {} of ReplicationBudget: give one of either, or one of each",
        policies.len(),
        declared.len()
    );
    if let Some(policy) = policies.pop() {
        setup.replicas = policy.replicas.into();
    }
    if let Some(budget) = declared.pop() {
        (setup.window_seconds, setup.period_seconds) = (budget.window.as_secs(), budget.period.as_secs());
        (setup.epsilon, setup.max_moves, budgets) =
            (budget.epsilon, budget.max_moves_per_period as usize, vec![budget.capacity]);
    }
    let setup = Setup {
        nodes: args.nodes,
        racks: args.racks.unwrap_or(setup.racks.min(args.nodes)),
        slots: args.slots,
        replicas: args.replicas.unwrap_or(args.nodes.min(setup.replicas.into()) as u16),
        task_seconds: args.task_seconds,
        window_seconds: args.window.map_or(setup.window_seconds, |window| window.as_secs()),
        period_seconds: args.period.map_or(setup.period_seconds, |period| period.as_secs()),
        epsilon: args.epsilon.unwrap_or(setup.epsilon),
        max_moves: args.max_moves_per_period.unwrap_or(setup.max_moves),
        keep: !args.no_keep,
        seed: args.seed,
    };
    setup.check()?;
    Ok((setup, if args.budget.is_empty() { budgets } else { args.budget.clone() }))
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let (setup, budgets) = settle(&args)?;
    let trace = Trace::parse(&manifest::read_text(&args.trace, MAX_TRACE_BYTES)?)
        .with_context(|| args.trace.display().to_string())?;
    let bytes = |budget: &BudgetCapacity| match *budget {
        BudgetCapacity::Bytes(bytes) => bytes,
        BudgetCapacity::Percent(percent) => (trace.bytes() as f64 * f64::from(setup.replicas) * percent / 100.0) as u64,
    };
    let budgets: std::collections::BTreeSet<_> = budgets.iter().map(bytes).collect();
    let rivals = budgets.into_iter().flat_map(|budget| [(Strategy::Scarlett, budget), (Strategy::Aurora, budget)]);
    let runs: Vec<_> = [(Strategy::Random, 0)].into_iter().chain(rivals).collect();

    let bar = progress("simulating", Some(trace.tasks() * runs.len() as u64));
    let run =
        |&(strategy, budget): &(Strategy, u64)| simulate(&trace, &setup, strategy, budget, |tasks| bar.inc(tasks));
    let outcomes: Vec<_> = runs.iter().map(run).collect::<Result<_, _>>()?;
    drop(bar);
    let report =
        serde_json::json!({"setup": setup, "jobs": trace.job_count(), "dataBytes": trace.bytes(), "runs": outcomes});
    cx.print(&report, || render(&trace, &setup, &outcomes))?;
    let Some(path) = args.svg else { return Ok(()) };
    std::fs::write(&path, chart(&outcomes)).with_context(|| format!("cannot write {}", path.display()))
}

fn render(trace: &Trace, setup: &Setup, outcomes: &[Outcome]) -> String {
    let mut table = Table::new([
        "PLACEMENT",
        "BUDGET",
        "SPENT",
        "REMOTE READS",
        "OF ALL",
        "OF RANDOM'S",
        "COPIES MADE",
        "MOVED",
        "MEAN JOB",
    ]);
    let percent = |part: u64, whole: u64| {
        if whole == 0 { String::new() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
    };
    for outcome in outcomes {
        table.row([
            &format!("{:?}", outcome.strategy),
            &format_bytes(outcome.budget_bytes),
            &format_bytes(outcome.peak_extra_bytes),
            &outcome.remote_tasks,
            &percent(outcome.remote_tasks, outcome.tasks),
            &percent(outcome.remote_tasks, outcomes[0].remote_tasks),
            &outcome.copies_made,
            &format_bytes(outcome.moved_bytes),
            &format!("{:.1} s", outcome.mean_job_seconds),
        ]);
    }
    let (jobs, tasks, bytes) = (trace.job_count(), trace.tasks(), format_bytes(trace.bytes()));
    let Setup { nodes, racks, period_seconds, .. } = setup;
    let mut text =
        format!("{jobs} jobs make {tasks} reads of {bytes}B of data, on {nodes} nodes in {racks} racks.\n\n{table}");
    if trace.seconds() < *period_seconds {
        text += &format!("\nThe trace spans {} s, less than one period: try a shorter --period.", trace.seconds());
    }
    text
}
