//! Questions about files, which join the catalog's trees to the planner's copies.

use std::collections::HashMap;
use std::sync::Arc;

use drover_model::{BlockId, Kind, printable};
use drover_proto::admin::{FileDamage, FilePlacement, Fsck, FsckReport, Where};
use drover_proto::rpc::{CallError, ErrorCode};

use super::Shared;
use super::volume_names::no_volume;

const PAGE_BLOCKS: usize = 1024;
/// With the longest paths, this keeps a report within one frame.
const MAX_REPORT_BYTES: usize = 4 << 20;

pub fn placement(shared: &Shared, call: Where) -> Result<FilePlacement, CallError> {
    let tree = shared.catalog.volume(&call.volume).and_then(|volume| shared.catalog.tree(volume.id));
    let tree = tree.ok_or_else(|| no_volume(&call.volume))?;
    let file = tree.resolve(&call.path)?;
    if file.ino.kind() != Kind::File {
        let message = format!("{} is not a regular file, so it has no blocks", printable(&file.path));
        return Err(CallError::new(ErrorCode::Invalid, message));
    }
    let (mut order, mut bytes, mut next) = (Vec::new(), HashMap::<BlockId, u64>::new(), None);
    for extent in tree.extents(file.ino, call.from) {
        if !bytes.contains_key(&extent.span.block) {
            if order.len() == PAGE_BLOCKS {
                next = Some(extent.start);
                break;
            }
            order.push(extent.span.block);
        }
        *bytes.entry(extent.span.block).or_default() += u64::from(extent.span.len);
    }
    let state = shared.current();
    Ok(FilePlacement { blocks: order.iter().map(|id| state.planner.placement(*id, bytes[id])).collect(), next })
}

pub async fn fsck(shared: &Arc<Shared>, call: Fsck) -> Result<FsckReport, CallError> {
    let only = call.volume.map(|name| shared.catalog.volume(&name).ok_or_else(|| no_volume(&name))).transpose()?;
    let only = only.map(|volume| volume.id);
    if call.delete_unknown {
        let found = shared.blocking(|shared| shared.current().planner.unknown_blocks()).await;
        shared.catalog.disown_blocks(&found).await?;
    }
    let check = move |shared: &Shared| {
        let mut state = shared.current();
        state.planner.catch_up();
        state.planner.collect(usize::MAX, |id| shared.catalog.is_garbage(id));
        let planner = &state.planner;
        let ((blocks, degraded_blocks), (unknown_copies, unknown_bytes)) =
            (planner.census(only), planner.unknown_copies());
        let (silent_nodes, mut damage) = (planner.silent_nodes(), planner.damage());
        drop(state);
        damage.retain(|&volume, _| only.is_none_or(|only| only == volume));
        let mut report = FsckReport {
            blocks,
            degraded_blocks,
            silent_nodes,
            unknown_copies,
            unknown_bytes,
            ..FsckReport::default()
        };
        // A block that no file uses any more is on its way out, and no loss.
        let (mut unreadable, mut bytes) = (std::collections::BTreeSet::new(), 0);
        for (volume, blocks) in damage {
            let (Some(info), Some(tree)) = (shared.catalog.volume_by_id(volume), shared.catalog.tree(volume)) else {
                continue;
            };
            for file in tree.walk(tree.resolve(b"/")?).filter(|file| file.ino.kind() == Kind::File) {
                let hurt = tree.extents(file.ino, 0).filter_map(|extent| blocks.get_key_value(&extent.span.block));
                let Some(damage) = hurt.inspect(|&(&id, _)| _ = unreadable.insert(id)).map(|(_, &damage)| damage).max()
                else {
                    continue;
                };
                let found = FileDamage { volume: info.name.clone(), path: printable(&file.path), damage };
                bytes += size_of::<FileDamage>() + found.volume.len() + found.path.len();
                report.truncated = bytes > MAX_REPORT_BYTES;
                report.files.extend((!report.truncated).then_some(found));
            }
        }
        report.unreadable_blocks = unreadable.len() as u64;
        report.files.sort_by(|a, b| (&a.volume, &a.path).cmp(&(&b.volume, &b.path)));
        Ok(report)
    };
    shared.blocking(check).await
}
