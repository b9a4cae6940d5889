//! `drover plan`.

use drover_model::format_bytes;
use drover_proto::admin::{Place, Plan, PlanReport};

use crate::Context;
use crate::output::{Table, progress};

#[derive(clap::Args)]
pub struct Args {
    /// The most steps to list.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(..=10_000))]
    limit: u32,
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let spinner = progress("planning", None);
    let report = cx.call(Plan { limit: args.limit }).await?;
    drop(spinner);
    cx.print(&report, || render(&report))
}

fn render(report: &PlanReport) -> String {
    let mut table = Table::new(["STATE", "ACTION", "VOLUME", "BLOCK", "SIZE", "FROM", "TO", "REASON"]);
    let place = |Place { node, device, tier }: &Place| format!("{node}:{} ({tier})", device.display());
    for step in &report.steps {
        let action = match (&step.from, &step.to) {
            (Some(_), Some(_)) => "move",
            (None, _) => "copy",
            (_, None) => "drop",
        };
        let [from, to] = [&step.from, &step.to].map(|end| end.as_ref().map(place).unwrap_or_default());
        let state = if step.started { "Running" } else { "Planned" };
        table.row([&state, &action, &step.volume, &step.block, &format_bytes(step.bytes), &from, &to, &step.reason]);
    }
    let (listed, total, bytes) = (report.steps.len(), report.total_steps, format_bytes(report.copy_bytes));
    let steps = match total {
        0 => "Nothing to move.".to_owned(),
        _ => format!("{table}\n{listed} of {total} steps listed; {bytes}B to copy in all."),
    };
    report.waiting_for.iter().fold(steps, |text, cause| format!("{text}\nWaiting: {cause}."))
}
