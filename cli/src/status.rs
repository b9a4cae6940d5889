//! `drover status`.

use drover_model::format_bytes;
use drover_proto::admin::{self, ClusterStatus};

use crate::output::Table;
use crate::{Context, volume, warm};

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args, cx: &Context) -> anyhow::Result<()> {
    let status = cx.call(admin::Status).await?;
    cx.print(&status, || render(&status))
}

fn render(status: &ClusterStatus) -> String {
    let mut headline = format!("Cluster {} is {:?}.\n", status.cluster, status.health);
    headline.extend(status.problems.iter().map(|problem| format!("  - {problem}\n")));
    for pool in &status.pools {
        headline.extend(pool.warnings.iter().map(|warning| format!("  - warning: pool {}: {warning}\n", pool.name)));
    }
    let holds = status.nodes.iter().filter_map(|node| node.departure.as_ref()?.held.as_ref());
    headline.extend(holds.map(|held| format!("  - a drain would wait: {held}\n")));

    let mut devices =
        Table::new(["NODE", "STATE", "DOMAIN", "DEVICE", "POOL", "TIER", "USED", "FREE", "COPIES", "NOTE"]);
    for node in &status.nodes {
        let course = match &node.departure {
            _ if node.draining => ",Draining",
            Some(departure) if departure.moving => ",Leaving",
            Some(_) => ",Cordoned",
            None => "",
        };
        let state = format!("{}{course}", if node.up { "Up" } else { "Down" });
        if node.devices.is_empty() {
            devices.row([&node.name, &state, &node.domain, &"", &"", &"", &"", &"", &"", &"no devices"]);
        }
        for device in &node.devices {
            let role = device.draining.then_some("draining").or(device.cache_only.then_some("cache only"));
            let note = device.failure.as_deref().or(role).unwrap_or_default();
            let (path, used, free) =
                (device.path.display(), format_bytes(device.used_bytes), format_bytes(device.free_bytes));
            let (pool, tier, copies) = (&device.pool, &device.tier, &device.copies);
            devices.row([&node.name, &state, &node.domain, &path, pool, tier, &used, &free, copies, &note]);
        }
    }

    let mut budgets = Table::new(["BUDGET", "CAPACITY", "SPENT", "EXTRA COPIES", "IN CACHES"]);
    for budget in &status.budgets {
        let [capacity, spent, cached] =
            [budget.capacity_bytes, budget.spent_bytes, budget.cached_bytes].map(format_bytes);
        budgets.row([&budget.name, &capacity, &spent, &budget.extra_copies, &cached]);
    }
    let mut algorithms = Table::new(["ALGORITHM", "AT WORK", "DOES", "NEEDS"]);
    for it in &status.algorithms {
        algorithms.row([
            &it.name,
            &if it.active { "yes" } else { "no" },
            &it.purpose,
            &it.needs.as_deref().unwrap_or_default(),
        ]);
    }
    let mut warming = Table::new(["WARMING", "PROGRESS"]);
    status.warming.iter().for_each(|it| warming.row([&it.subject, &warm::progress_of(it)]));
    let warming = if status.warming.is_empty() { String::new() } else { format!("\n{warming}") };
    format!("{headline}\n{devices}\n{}\n{budgets}{warming}\n{algorithms}", volume::table(&status.volumes))
}
