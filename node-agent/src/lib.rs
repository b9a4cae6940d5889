//! The node agent: it stores blocks on this node's devices, and serves the volumes that are mounted here.

pub mod data;
mod fuse;
mod mounts;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use drover_fs::CacheBudget;
use drover_proto::tls::Credentials;
use drover_proto::{observe, rpc};
use tokio::signal::unix::{SignalKind, signal};

use crate::mounts::Mounts;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// This node's name.
    #[arg(long)]
    node: String,
    /// Where the operator listens.
    #[arg(long, value_name = "HOST:PORT")]
    operator: String,
    /// The directory with this agent's ca.crt, tls.crt and tls.key.
    #[arg(long, value_name = "DIR")]
    tls: PathBuf,
    /// Where journals and other state of this node are kept.
    #[arg(long, value_name = "DIR")]
    state: PathBuf,
    /// Where to listen for other agents.
    #[arg(long, value_name = "ADDRESS", default_value = "[::]:7410")]
    listen: SocketAddr,
    /// Where other agents reach this one, if not at --listen.
    #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
    advertise: Option<SocketAddr>,
    /// The socket of the process that makes this node's mounts.
    #[arg(long, value_name = "SOCKET")]
    keeper: PathBuf,
    /// Where to serve metrics and probes.
    #[arg(long, value_name = "ADDRESS", default_value = "[::]:7411")]
    metrics: SocketAddr,
    /// The directory under which the pools' absolute device paths lie.
    #[arg(long, value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    /// How long a filesystem call waits for the operator or for other nodes before it fails with EIO.
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
    io_timeout: u32,
    /// Memory for cached names, attributes and extents, over all mounts.
    #[arg(long, value_name = "SIZE", default_value = "96Mi", value_parser = drover_model::parse_quantity)]
    metadata_cache: u64,
    /// Hand mounts over as on kernels before 6.9, which cannot send a request again.
    #[arg(long)]
    no_fuse_resend: bool,
    /// How long a thread polls for the next call of a program that makes small ones back to back. Zero turns it off.
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 100)]
    busy_poll: u16,
    #[command(flatten)]
    tuning: data::Tuning,
}

/// A pod's arguments cannot put brackets around its node's address only if that is IPv6, so they may be left out.
fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = |(ip, port): (&str, &str)| Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?));
    text.parse().ok().or_else(|| text.rsplit_once(':').and_then(bare)).ok_or("write it as IP:PORT")
}

/// Runs until SIGTERM or SIGINT. Mounts stay, for the next agent to take over.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let credentials = Credentials::watch(&args.tls)?;
    std::fs::create_dir_all(&args.state).with_context(|| format!("cannot create {}", args.state.display()))?;
    let boot = drover_fs::boot_id().context("cannot read the boot id from /proc")?;
    let node = data::Node::start(data::Config {
        node: args.node.as_str().into(),
        state_dir: args.state.clone(),
        host_root: args.host_root,
        listen: args.listen,
        advertise: args.advertise,
        operator: rpc::Client::new(&args.operator, credentials.clone()),
        tuning: args.tuning,
    })
    .await?;
    let probed = node.clone();
    observe::serve(args.metrics, move || probed.ready()).await?;
    let mounts = Mounts::start(mounts::Config {
        node: args.node.into(),
        data: node.clone(),
        operator: args.operator,
        credentials,
        keeper: args.keeper,
        dir: args.state.join("mounts"),
        boot,
        io_timeout: Duration::from_secs(args.io_timeout.into()),
        budget: CacheBudget::new(usize::try_from(args.metadata_cache).unwrap_or(usize::MAX)),
        fuse: fuse::Settings {
            allow_resend: !args.no_fuse_resend,
            polling: Duration::from_micros(args.busy_poll.into()),
        },
    })?;
    tokio::select! {
        error = node.failed() => return Err(error),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    Ok(tokio::task::spawn_blocking(move || mounts.leave()).await?)
}
