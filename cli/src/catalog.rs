//! `drover catalog`: backups of the catalog, and restoring it from one.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use drover_catalog::engine::Embedded;
use drover_catalog::{Backup, BackupInfo, Catalog, Config};
use drover_model::format_bytes;
use drover_operator::SAVED_DIR;
use drover_proto::backup::{ListBackups, MAX_PAGE_BYTES, ReadBackup, RestoreCatalog, WriteBackup};
use drover_proto::rpc::{CallError, ErrorCode};
use serde_json::json;

use crate::context::Context;
use crate::output::{self, Table};

/// For a new operator to open the restored catalog.
const RESTART_PATIENCE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Writes the catalog to a file, while the cluster runs. It holds names and extents, and no file data.
    Backup { file: PathBuf },
    /// Lists the scheduled backups on the nodes' devices.
    Backups,
    /// Replaces the catalog, on either engine. What it replaces is saved first, so that it can be undone.
    Restore {
        /// A file that `backup` wrote, or one from the directory `backups` of a device.
        #[arg(required_unless_present = "stored")]
        file: Option<PathBuf>,
        /// One of the backups that `backups` lists, or `latest`.
        #[arg(long, value_name = "NAME", conflicts_with = "file")]
        stored: Option<String>,
        /// Replaces a catalog that has files. All changes since the backup are taken back.
        #[arg(long)]
        force: bool,
        /// Goes on even if the catalog that it replaces cannot be saved.
        #[arg(long)]
        no_save: bool,
    },
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    match args.command {
        Command::Backup { file } => backup(&file, cx).await,
        Command::Backups => {
            let backups = cx.call(ListBackups).await?;
            let mut table = Table::new(["NAME", "SIZE", "NODES"]);
            for backup in &backups {
                let nodes: Vec<&str> = backup.nodes.iter().map(|node| node.as_str()).collect();
                table.row([&backup.name, &format_bytes(backup.bytes), &nodes.join(",")]);
            }
            cx.print(&backups, || table.to_string())
        }
        Command::Restore { file, stored, force, no_save } => {
            let call = RestoreCatalog { transfer: fastrand::u64(..), stored, force, unsaved: no_save };
            match (file.as_deref().map(open).transpose()?, cx.local().filter(|layout| !layout.is_running())) {
                (Some(file), Some(stopped)) => {
                    stopped.plan()?;
                    restore_stopped(&stopped.operator(), file, &call).await?;
                }
                (file, _) => restore(file, call, cx).await?,
            }
            let advice = "The catalog is restored. `drover fsck` names the files whose data has gone since the backup.\n\
                To undo this, restore the last of `drover catalog backups` that ends in `before-restore`.";
            cx.print(&json!({"restored": true}), || advice.to_owned())
        }
    }
}

async fn backup(path: &Path, cx: &Context) -> anyhow::Result<()> {
    let cannot = || format!("cannot write {}", path.display());
    let absolute = std::path::absolute(path).with_context(cannot)?;
    let dir = absolute.parent().with_context(cannot)?;
    if absolute.metadata().is_ok_and(|found| !found.is_file()) {
        bail!("{} is not a regular file", path.display());
    }
    // An earlier backup of that name stays until this one is whole. Only its owner can read it.
    let mut draft = tempfile::NamedTempFile::new_in(dir).with_context(cannot)?;
    let (transfer, _spinner, mut bytes) = (fastrand::u64(..), output::progress("backing up", None), 0);
    for page in 0.. {
        let page = cx.call(ReadBackup { transfer, page }).await?;
        if page.is_empty() {
            break;
        }
        draft.write_all(&page).with_context(cannot)?;
        bytes += page.len() as u64;
    }
    draft.as_file().sync_all().and_then(|()| draft.rewind()).with_context(cannot)?;
    let BackupInfo { cluster, volumes, inodes, .. } = BackupInfo::read(&mut draft)?;
    draft.persist(path).with_context(cannot)?;
    File::open(dir).and_then(|dir| dir.sync_all()).with_context(cannot)?;
    let summary = json!({"cluster": cluster.to_string(), "volumes": volumes, "inodes": inodes, "bytes": bytes});
    cx.print(&summary, || {
        format!("Wrote {} ({}). Volumes: {volumes}. Inodes: {inodes}.", path.display(), format_bytes(bytes))
    })
}

/// The file, at the start of the backup in it.
fn open(path: &Path) -> anyhow::Result<File> {
    let open = || {
        let mut file = File::open(path)?;
        let start = SeekFrom::Start(Backup::find_start(&mut file)?);
        file.seek(start)?;
        BackupInfo::read(&mut file)?;
        file.seek(start)?;
        anyhow::Ok(file)
    };
    open().with_context(|| format!("cannot restore from {}", path.display()))
}

async fn restore(file: Option<File>, call: RestoreCatalog, cx: &Context) -> anyhow::Result<()> {
    if let Some(file) = file {
        let bar = output::progress("sending the backup", Some(file.metadata()?.len()));
        for page in 0.. {
            let mut bytes = Vec::new();
            if (&file).take(MAX_PAGE_BYTES as u64).read_to_end(&mut bytes).context("cannot read the backup")? == 0 {
                break;
            }
            bar.inc(bytes.len() as u64);
            cx.call(WriteBackup { transfer: call.transfer, page, bytes: bytes.into() }).await?;
        }
    }
    let (_spinner, began) = (output::progress("restoring", None), Instant::now());
    let mut outcome = cx.call(call.clone()).await;
    // The operator ends once the backup is in place. Its successor, which may be another pod, confirms it.
    let may_pass = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|error: &CallError| error.code == ErrorCode::Unavailable)
    };
    while outcome.as_ref().is_err_and(may_pass) && began.elapsed() < RESTART_PATIENCE {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if let Ok(client) = cx.connect().await {
            outcome = client.call(call.clone()).await.map_err(Into::into);
        }
    }
    outcome
}

/// A local cluster whose catalog is lost does not come up, so it is restored with no operator.
async fn restore_stopped(operator: &Path, file: File, call: &RestoreCatalog) -> anyhow::Result<()> {
    let (mut backup, dir) = (Backup::read(&mut std::io::BufReader::new(file))?, operator.join("catalog"));
    let open = async { Catalog::open(Arc::new(Embedded::open(&dir)?), Config::default()).await };
    let catalog =
        open.await.with_context(|| format!("if {} is beyond use, move it away and try again", dir.display()))?;
    let outcome = async {
        if !call.force {
            catalog.require_no_files()?;
        }
        if catalog.kept_volumes(&mut None).is_some_and(|volumes| !volumes.is_empty()) {
            let saved = save_stopped(&catalog, &operator.join(SAVED_DIR), &mut backup).await;
            let cure = "nothing was restored, as the catalog cannot be saved. Give --no-save to go on with no way back";
            saved.or_else(|error| if call.unsaved { Ok(()) } else { Err(error.context(cure)) })?;
        }
        anyhow::Ok(catalog.restore(backup).await?)
    };
    let outcome = outcome.await;
    catalog.close().await;
    outcome
}

/// Leaves the catalog in `dir`, from which the next operator moves it to the devices.
async fn save_stopped(catalog: &Catalog, dir: &Path, replacement: &mut Backup) -> anyhow::Result<()> {
    let name = catalog.name_backup("", Duration::ZERO, true).await?;
    let saved = catalog.backup().await?;
    std::fs::create_dir_all(dir)?;
    let mut draft = tempfile::NamedTempFile::new_in(dir)?;
    saved.write(&mut draft)?;
    draft.as_file().sync_all()?;
    draft.persist(dir.join(&name))?;
    dir.ancestors().take(2).try_for_each(|dir| File::open(dir)?.sync_all())?;
    Ok(replacement.keep_blocks_of(&name, &saved)?)
}
