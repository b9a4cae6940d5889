//! `drover trash`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use drover_model::{Bytes, format_bytes};
use drover_proto::trash::{DeletedVolume, EmptyTrash, ListDeletedVolumes, ListTrash, RestoreTrash, TrashEntry};
use serde_json::json;

use crate::Context;
use crate::output::{Table, progress};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Lists a volume's deleted files and directories, the latest first. With no volume, it lists the deleted volumes.
    List {
        /// A volume's name, or `namespace/claim`.
        volume: Option<String>,
        /// Lists only what was at or below this path.
        #[arg(default_value = "/")]
        path: OsString,
    },
    /// Brings a deleted file or tree back at its path. It replaces nothing.
    Restore {
        /// A volume's name, or `namespace/claim`.
        volume: String,
        /// From the root of the volume.
        path: OsString,
        /// Also brings back what was deleted there before the last slip.
        #[arg(long)]
        all: bool,
    },
    /// Gives up a volume's deleted files for good, or a deleted volume.
    Empty {
        /// A volume's name, or `namespace/claim`. For a deleted one, its id too.
        volume: String,
    },
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    match args.action {
        Action::List { volume: None, .. } => show_volumes(&cx.call(ListDeletedVolumes).await?, cx),
        Action::List { volume: Some(volume), path } => {
            let Err(error) = list(&volume, path.into_vec().into(), cx).await else { return Ok(()) };
            show_volumes(&[find_deleted(&volume, cx).await?.ok_or(error)?], cx)
        }
        Action::Restore { volume, path, all } => {
            let (spinner, volume) = (progress("restoring", None), cx.volume_name(&volume).await?);
            let done = cx.call(RestoreTrash { volume, path: path.into_vec().into(), all }).await?;
            drop(spinner);
            let mut text = format!("{} restored, with {}B", done.restored, format_bytes(done.bytes));
            if done.in_the_way > 0 {
                text += &format!("\n{} left in the trash, as other files have their names", done.in_the_way);
            }
            if done.older > 0 {
                text += &format!("\n{} left in the trash, as they were deleted earlier", done.older);
                text += if all { " than others of their names" } else { ": see --all" };
            }
            cx.print(&done, || text)
        }
        Action::Empty { volume } => {
            let volume = match cx.volume_name(&volume).await {
                Ok(name) => name,
                Err(unbound) => find_deleted(&volume, cx).await?.ok_or(unbound)?.id.to_string(),
            };
            let bytes = cx.call(EmptyTrash { volume: volume.clone() }).await?;
            cx.print(&json!({"bytes": bytes}), || format!("the trash of {volume} gave up {}B", format_bytes(bytes)))
        }
    }
}

fn claim(volume: &DeletedVolume) -> String {
    volume.claim.as_ref().map(|claim| format!("{}/{}", claim.namespace, claim.name)).unwrap_or_default()
}

/// The last volume that was deleted with this name, id or claim.
pub async fn find_deleted(text: &str, cx: &Context) -> anyhow::Result<Option<DeletedVolume>> {
    let is_meant = |volume: &DeletedVolume| {
        volume.name == text || volume.id.to_string() == text || (volume.claim.is_some() && claim(volume) == text)
    };
    Ok(cx.call(ListDeletedVolumes).await?.into_iter().find(is_meant))
}

fn span(seconds: u64) -> String {
    match seconds {
        0..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        _ => format!("{}h", seconds / 3600),
    }
}

fn show_volumes(volumes: &[DeletedVolume], cx: &Context) -> anyhow::Result<()> {
    cx.print(&volumes, || {
        let mut table = Table::new(["NAME", "KIND", "CLAIM", "ID", "USED", "AGE", "KEPT FOR"]);
        for volume in volumes {
            let (kind, used) = (if volume.snapshot { "snapshot" } else { "volume" }, format_bytes(volume.used_bytes));
            let (age, left) = (span(volume.age_seconds), span(volume.left_seconds));
            table.row([&volume.name, &kind, &claim(volume), &volume.id, &used, &age, &left]);
        }
        table.to_string()
    })
}

async fn list(volume: &str, path: Bytes, cx: &Context) -> anyhow::Result<()> {
    let volume = cx.volume_name(volume).await?;
    let (mut request, mut entries) = (ListTrash { volume, path, before: None }, Vec::new());
    loop {
        let page = cx.call(request.clone()).await?;
        entries.extend(page.entries);
        request.before = page.next;
        if page.next.is_none() {
            break;
        }
    }
    cx.print(&entries, || {
        let mut table = Table::new(["PATH", "KIND", "SIZE", "AGE"]);
        for TrashEntry { path, directory, size_bytes, age_seconds } in &entries {
            let kind = if *directory { "directory" } else { "file" };
            table.row([path, &kind, &format_bytes(*size_bytes), &span(*age_seconds)]);
        }
        table.to_string()
    })
}
