//! `drover where`.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Context as _;
use drover_model::{DataPath, format_bytes};
use drover_proto::admin::{FilePlacement, PodWeights, Where};

use crate::Context;
use crate::output::{Table, progress};

#[derive(clap::Args)]
pub struct Args {
    /// A volume's name, or `namespace/claim`.
    volume: String,
    /// A file, from the root of the volume.
    path: PathBuf,
    /// Shows the nodes that a pod which reads the path would prefer, with their weights. The path may be a directory.
    #[arg(long)]
    pods: bool,
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let (volume, path) = (cx.volume_name(&args.volume).await?, args.path.into_os_string().into_vec());
    if args.pods {
        let path = String::from_utf8(path).context("a pod's input is named in UTF-8, and this path is not")?;
        let weights = cx.call(PodWeights(DataPath { volume, path })).await?;
        return cx.print(&serde_json::json!({"nodes": weights}), || {
            let mut table = Table::new(["NODE", "WEIGHT"]);
            weights.iter().for_each(|it| table.row([&it.node, &it.weight]));
            table.to_string()
        });
    }
    let mut placement = FilePlacement { blocks: Vec::new(), next: Some(0) };
    let spinner = progress("listing blocks", None);
    while let Some(from) = placement.next {
        let page = cx.call(Where { volume: volume.clone(), path: path.clone().into(), from }).await?;
        placement.blocks.extend(page.blocks);
        placement.next = page.next;
    }
    drop(spinner);
    cx.print(&placement, || render(&placement))
}

fn render(placement: &FilePlacement) -> String {
    if placement.blocks.is_empty() {
        return "The file has no data in any block.".to_owned();
    }
    let mut table = Table::new(["BLOCK", "BYTES", "STATE", "NODE", "DEVICE", "TIER", "REASON"]);
    for block in &placement.blocks {
        let (bytes, state) = (format_bytes(block.bytes), if block.sealed { "Sealed" } else { "Open" });
        if block.copies.is_empty() {
            table.row([&block.id, &bytes, &state, &"", &"", &"", &"no copy is known"]);
        }
        for copy in block.copies.iter().chain(&block.parts) {
            table.row([&block.id, &bytes, &state, &copy.node, &copy.device.display(), &copy.tier, &copy.reason]);
        }
    }
    table.to_string()
}
