//! `drover top`.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use drover_model::format_bytes;
use drover_proto::admin::{self, ClusterStatus, Traffic};
use serde::Serialize;

use crate::output::{self, Table};
use crate::{Context, volume};

#[derive(clap::Args)]
pub struct Args {
    /// The time that each sample covers.
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = interval)]
    interval: Duration,
    /// Stops after this many samples. With `-o json` each is one line.
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// The most volumes, and the most nodes, in a table. The busiest come first.
    #[arg(long, value_name = "N", default_value_t = 15)]
    rows: usize,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = drover_crds::parse_duration(text)?;
    if interval < Duration::from_secs(1) {
        Err("agents report once a second, so it must be 1s or more".into())
    } else {
        Ok(interval)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    name: String,
    read_bytes_per_second: u64,
    /// The part of the reads that came from other nodes.
    remote_bytes_per_second: u64,
    written_bytes_per_second: u64,
    used_bytes: u64,
    state: String,
}

#[derive(Serialize)]
struct Sample {
    volumes: Vec<Row>,
    nodes: Vec<Row>,
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let clear = if std::io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
    let (mut before, mut since) = (cx.call(admin::Status).await?, Instant::now());
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        tokio::time::sleep(args.interval).await;
        let text = match cx.call(admin::Status).await {
            Ok(now) => {
                let sample = sample(&before.traffic, &now, std::mem::replace(&mut since, Instant::now()).elapsed());
                before = now;
                if cx.wants_json() {
                    serde_json::to_string(&sample)?
                } else {
                    let (volumes, nodes) =
                        (table("VOLUME", sample.volumes, args.rows), table("NODE", sample.nodes, args.rows));
                    format!("{clear}Cluster {} is {:?}.\n\n{volumes}\n{nodes}\n", before.cluster, before.health)
                }
            }
            // Whoever watches a failover wants to see it end.
            Err(error) if !clear.is_empty() && !cx.wants_json() => format!("{clear}{error:#}"),
            Err(error) => return Err(error),
        };
        if !output::print(&text)? {
            break;
        }
    }
    Ok(())
}

fn sample(before: &[Traffic], now: &ClusterStatus, elapsed: Duration) -> Sample {
    let row = |name, used_bytes, state| Row { name, used_bytes, state, ..Row::default() };
    let mut volumes = BTreeMap::new();
    for volume in now.volumes.iter().filter(|volume| !volume.snapshot) {
        let name = if volume.claim.is_some() { volume::claim(volume) } else { volume.name.clone() };
        let state = format!("{:?}, lag {}", volume.health, volume::lag(volume));
        volumes.insert(&volume.name, row(name, volume.used_bytes, state));
    }
    let mut nodes = BTreeMap::new();
    for node in &now.nodes {
        let (used, state) =
            (node.devices.iter().map(|device| device.used_bytes).sum(), if node.up { "Up" } else { "Down" });
        nodes.insert(&node.name, row(node.name.to_string(), used, state.to_owned()));
    }
    let totals = |traffic: &Traffic| [traffic.read_bytes, traffic.remote_bytes, traffic.written_bytes];
    let before: BTreeMap<_, _> =
        before.iter().map(|traffic| ((&traffic.node, &traffic.volume), totals(traffic))).collect();
    for traffic in &now.traffic {
        let (old, new) = (before.get(&(&traffic.node, &traffic.volume)).copied().unwrap_or_default(), totals(traffic));
        // A total that fell belongs to a new operator, which counts from zero.
        let rate = |index: usize| {
            (new[index].checked_sub(old[index]).unwrap_or(new[index]) as f64 / elapsed.as_secs_f64()) as u64
        };
        for row in [volumes.get_mut(&traffic.volume), nodes.get_mut(&traffic.node)].into_iter().flatten() {
            row.read_bytes_per_second += rate(0);
            row.remote_bytes_per_second += rate(1);
            row.written_bytes_per_second += rate(2);
        }
    }
    Sample { volumes: volumes.into_values().collect(), nodes: nodes.into_values().collect() }
}

fn table(heading: &str, mut rows: Vec<Row>, most: usize) -> String {
    rows.sort_by_key(|row| std::cmp::Reverse(row.read_bytes_per_second + row.written_bytes_per_second));
    let mut table = Table::new([heading, "READ/S", "REMOTE/S", "WRITE/S", "USED", "STATE"]);
    for row in rows.iter().take(most) {
        let sizes =
            [row.read_bytes_per_second, row.remote_bytes_per_second, row.written_bytes_per_second, row.used_bytes];
        let [read, remote, written, used] = sizes.map(format_bytes);
        table.row([&row.name, &read, &remote, &written, &used, &row.state]);
    }
    let more = if rows.len() > most { format!("and {} more\n", rows.len() - most) } else { String::new() };
    format!("{table}{more}")
}
