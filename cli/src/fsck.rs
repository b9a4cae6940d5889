//! `drover fsck`.

use std::fmt::Write;

use drover_model::format_bytes;
use drover_proto::admin::{Damage, Fsck, FsckReport};

use crate::Context;
use crate::output::{Table, progress};

#[derive(clap::Args)]
pub struct Args {
    /// A volume's name, or `namespace/claim`. Every volume when absent.
    volume: Option<String>,
    /// After a restore: deletes, for good, the data that was written since the backup, and what was kept to undo it.
    #[arg(long, conflicts_with = "volume")]
    delete_unknown: bool,
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let volume = match &args.volume {
        Some(text) => Some(cx.volume_name(text).await?),
        None => None,
    };
    let spinner = progress("checking", None);
    let report = cx.call(Fsck { volume, delete_unknown: args.delete_unknown }).await?;
    drop(spinner);
    cx.print(&report, || render(&report))?;
    anyhow::ensure!(report.files.is_empty(), "some files have data that cannot be read");
    Ok(())
}

fn render(report: &FsckReport) -> String {
    let mut table = Table::new(["VOLUME", "PATH", "DAMAGE"]);
    for file in &report.files {
        let damage = match file.damage {
            Damage::Offline => "Offline: its copies may be on nodes that are down",
            Damage::Corrupt => "Corrupt: no copy is whole",
            Damage::Lost => "Lost: no device has a copy",
        };
        table.row([&file.volume, &file.path, &damage]);
    }
    let mut text = if report.files.is_empty() { String::new() } else { format!("{table}\n") };
    if report.truncated {
        text += "More files are damaged than are listed. Remove or restore these, and check again.\n";
    }
    let FsckReport { blocks, degraded_blocks, unreadable_blocks, unknown_copies, .. } = report;
    _ = writeln!(text, "Blocks: {blocks} in all, {degraded_blocks} short of copies, {unreadable_blocks} unreadable.");
    if !report.silent_nodes.is_empty() {
        let nodes: Vec<_> = report.silent_nodes.iter().map(|node| node.as_str()).collect();
        _ = writeln!(text, "Not reporting: {}.", nodes.join(", "));
    }
    if *unknown_copies > 0 {
        let bytes = format_bytes(report.unknown_bytes);
        _ = writeln!(text, "Copies that the catalog does not know, and keeps: {unknown_copies} ({bytes}B).");
        text += "They are being written, or are newer than a restored backup; --delete-unknown frees the latter.\n";
    }
    text
}
