//! `drover status`.

use drover_model::format_bytes;
use drover_proto::admin::{self, ClusterStatus};

use crate::output::Table;
use crate::{Context, volume};

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args, cx: &Context) -> anyhow::Result<()> {
    let status = cx.call(admin::Status).await?;
    cx.print(&status, || render(&status))
}

fn render(status: &ClusterStatus) -> String {
    let mut headline = format!("Cluster {} is {:?}.\n", status.cluster, status.health);
    headline.extend(status.problems.iter().map(|problem| format!("  - {problem}\n")));

    let mut devices =
        Table::new(["NODE", "STATE", "DOMAIN", "DEVICE", "POOL", "TIER", "USED", "FREE", "COPIES", "NOTE"]);
    for node in &status.nodes {
        let state = format!("{}{}", if node.up { "Up" } else { "Down" }, if node.draining { ",Draining" } else { "" });
        if node.devices.is_empty() {
            devices.row([&node.name, &state, &node.domain, &"", &"", &"", &"", &"", &"", &"no devices"]);
        }
        for device in &node.devices {
            let note = device.failure.as_deref().unwrap_or(if device.draining { "draining" } else { "" });
            let (path, used, free) =
                (device.path.display(), format_bytes(device.used_bytes), format_bytes(device.free_bytes));
            let (pool, tier, copies) = (&device.pool, &device.tier, &device.copies);
            devices.row([&node.name, &state, &node.domain, &path, pool, tier, &used, &free, copies, &note]);
        }
    }

    let mut budgets = Table::new(["BUDGET", "CAPACITY", "SPENT", "EXTRA COPIES"]);
    for budget in &status.budgets {
        let (capacity, spent) = (format_bytes(budget.capacity_bytes), format_bytes(budget.spent_bytes));
        budgets.row([&budget.name, &capacity, &spent, &budget.extra_copies]);
    }
    format!("{headline}\n{devices}\n{}\n{budgets}", volume::table(&status.volumes))
}
