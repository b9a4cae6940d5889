//! `drover volume`.

mod undelete;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use anyhow::{Context as _, bail, ensure};
use drover_model::{format_bytes, parse_quantity};
use drover_proto::admin::{self, CreateVolume, DeleteVolume, GetVolume, UpdateVolume, VolumeStatus};
use drover_proto::trash::ReadSnapshot;

use crate::Context;
use crate::output::{self, Table, progress};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Makes an empty volume. In a local cluster it returns with the volume mounted on every node.
    Create {
        name: String,
        /// The most that it may hold, such as 10Gi.
        #[arg(long, value_parser = size)]
        size: u64,
        /// The StoragePolicy that it follows.
        #[arg(long, default_value = "default")]
        policy: String,
    },
    /// Lists volumes and snapshots.
    List,
    /// Changes a volume's size, while it is in use.
    Resize {
        name: String,
        /// The new size, such as 20Gi.
        #[arg(long, value_parser = size)]
        size: u64,
    },
    /// Moves a volume or a snapshot to the trash, for as long as its policy says. Its snapshots and clones stay.
    Delete {
        name: String,
        /// Deletes it although programs are using it, or it was made for a claim.
        #[arg(long)]
        force: bool,
    },
    /// Brings a deleted volume or snapshot back from the trash. On Kubernetes its claim comes back too.
    Undelete(undelete::Args),
    /// Keeps a volume's files as they are now. A snapshot is not mounted: read it with `cat`, or clone it.
    Snapshot {
        /// A volume's name, or `namespace/claim`.
        source: String,
        name: String,
    },
    /// Writes one file of a snapshot to standard output.
    Cat {
        snapshot: String,
        /// From the root of the volume.
        path: OsString,
    },
    /// Makes a volume that starts with the files of another, or of a snapshot. No data is copied.
    Clone {
        /// The name of a volume or a snapshot, or `namespace/claim`.
        source: String,
        name: String,
        /// The source's size by default.
        #[arg(long, value_parser = size)]
        size: Option<u64>,
        /// The source's policy by default.
        #[arg(long)]
        policy: Option<String>,
    },
}

fn size(text: &str) -> anyhow::Result<u64> {
    Some(parse_quantity(text)?).filter(|&bytes| bytes > 0).context("a size must be more than 0")
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let find = async |text: &str| cx.call(GetVolume { name: cx.volume_name(text).await? }).await;
    let copy_of = |source: VolumeStatus, name, snapshot| {
        let VolumeStatus { name: source, size_bytes, policy, .. } = source;
        CreateVolume { name, size_bytes, policy, claim: None, source: Some(source), snapshot }
    };
    match args.action {
        Action::Create { name, size, policy } => {
            create(CreateVolume { name, size_bytes: size, policy, claim: None, source: None, snapshot: false }, cx)
                .await
        }
        Action::Snapshot { source, name } => create(copy_of(find(&source).await?, name, true), cx).await,
        Action::Clone { source, name, size, policy } => {
            let copy = copy_of(find(&source).await?, name, false);
            let (size_bytes, policy) = (size.unwrap_or(copy.size_bytes), policy.unwrap_or(copy.policy));
            create(CreateVolume { size_bytes, policy, ..copy }, cx).await
        }
        Action::Undelete(args) => undelete::run(args, cx).await,
        Action::Cat { snapshot, path } => cat(find(&snapshot).await?, path, cx).await,
        Action::List => {
            let volumes = cx.call(admin::Status).await?.volumes;
            cx.print(&volumes, || table(&volumes))
        }
        Action::Resize { name, size } => {
            let volume = find(&name).await?;
            if volume.claim.is_some() {
                bail!("{name:?} belongs to the claim {}: raise the claim's storage request instead", claim(&volume));
            }
            let update = UpdateVolume { name: volume.name, size_bytes: Some(size), ..UpdateVolume::default() };
            let volume = cx.call(update).await?;
            cx.print(&volume, || format!("volume/{} resized to {}", volume.name, format_bytes(volume.size_bytes)))
        }
        Action::Delete { name, force } => {
            let volume = find(&name).await?;
            let refusal = format!("{name:?} was made for the claim {}: delete that, or give --force", claim(&volume));
            ensure!(force || volume.claim.is_none(), refusal);
            if let Some(pid) = cx.local().filter(|_| !force).and_then(|layout| working_in(&layout.dir, &volume.name)) {
                bail!("{name:?} is in use as the working directory of process {pid}: leave it, or give --force");
            }
            cx.call(DeleteVolume { name: volume.name.clone(), force }).await?;
            if let Some(layout) = cx.local() {
                layout.settle_mounts().await.context("the volume is deleted, but is not unmounted everywhere")?;
            }
            cx.print(&volume, || format!("{}/{} deleted", kind(&volume), volume.name))
        }
    }
}

async fn create(request: CreateVolume, cx: &Context) -> anyhow::Result<()> {
    let spinner = progress(&format!("creating {}", request.name), None);
    // The operator would take this for a repeat, and a user for a snapshot of the files as they are now.
    if request.source.is_some() && cx.call(GetVolume { name: request.name.clone() }).await.is_ok() {
        bail!("{:?} exists already", request.name);
    }
    let volume = cx.call(request).await?;
    let text = announce(&volume, "created", cx).await?;
    drop(spinner);
    cx.print(&volume, || text)
}

/// A process whose working directory is in a mount of a local cluster's volume. FUSE does not tell the agent of those.
fn working_in(cluster: &Path, volume: &str) -> Option<u32> {
    let (cluster, mount) = (cluster.canonicalize().ok()?, Path::new("mnt").join(volume));
    std::fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let (pid, dir) = (process.file_name().to_str()?.parse().ok()?, process.path().join("cwd").read_link().ok()?);
        let mut below = dir.strip_prefix(&cluster).ok()?.components();
        below.next().filter(|_| below.as_path().starts_with(&mount)).map(|_| pid)
    })
}

/// Says what was `done` to a volume, once a local cluster has it mounted.
async fn announce(volume: &VolumeStatus, done: &str, cx: &Context) -> anyhow::Result<String> {
    let mut text = format!("{}/{} {done}", kind(volume), volume.name);
    if let Some(layout) = cx.local().filter(|_| !volume.snapshot) {
        layout.settle_mounts().await.with_context(|| format!("the volume is {done}, but is not mounted everywhere"))?;
        text += &format!(", and mounted at {}", layout.dir.join("node-*/mnt").join(&volume.name).display());
    }
    Ok(text)
}

async fn cat(snapshot: VolumeStatus, path: OsString, cx: &Context) -> anyhow::Result<()> {
    ensure!(snapshot.snapshot, "{:?} is no snapshot: read it where it is mounted, or snapshot it first", snapshot.name);
    let mut request = ReadSnapshot { snapshot: snapshot.id, path: path.into_vec().into(), offset: 0 };
    loop {
        let page = cx.call(request.clone()).await?;
        if page.is_empty() || !output::write(&page)? {
            return Ok(());
        }
        request.offset += page.len() as u64;
    }
}

fn kind(volume: &VolumeStatus) -> &'static str {
    if volume.snapshot { "snapshot" } else { "volume" }
}

/// `namespace/claim`, or nothing.
pub fn claim(volume: &VolumeStatus) -> String {
    volume.claim.as_ref().map(|claim| format!("{}/{}", claim.namespace, claim.name)).unwrap_or_default()
}

pub fn lag(volume: &VolumeStatus) -> String {
    match volume.lag_bytes {
        0 => "0".to_owned(),
        bytes => format!("{} for {}s", format_bytes(bytes), volume.lag_seconds),
    }
}

pub fn table(volumes: &[VolumeStatus]) -> String {
    let mut table =
        Table::new(["NAME", "KIND", "CLAIM", "POLICY", "SIZE", "USED", "FILES", "HEALTH", "LAG", "SOURCE", "TRASH"]);
    for volume in volumes {
        let VolumeStatus { name, policy, inodes, .. } = volume;
        let [size, used, trash] = [volume.size_bytes, volume.used_bytes, volume.trash_bytes].map(format_bytes);
        let (health, source) = (format!("{:?}", volume.health), volume.source.as_deref().unwrap_or_default());
        table.row([
            name,
            &kind(volume),
            &claim(volume),
            policy,
            &size,
            &used,
            inodes,
            &health,
            &lag(volume),
            &source,
            &trash,
        ]);
    }
    table.to_string()
}
