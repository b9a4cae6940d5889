//! The operator: the host of the catalog and the planner.
//!
//! [`Leader`] does the work, and knows nothing of Kubernetes. It is fed by `kube`, or in a local cluster by `local`.

mod engine;
mod kube;
mod leader;
mod local;

use std::net::SocketAddr;
use std::path::PathBuf;

pub use crate::engine::EngineArgs;
pub use crate::kube::{KubeArgs, installed_namespace, tunnel};
pub use crate::leader::{Config, Leader, NodeScore, Settings};

#[deprecated(note = "renamed to `Leader`")]
pub type Core = Leader;

/// In a local operator's directory: where a restore with no operator leaves the catalog that it replaced.
pub const SAVED_DIR: &str = "saved";

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// Where agents, the CSI controller and the command line reach the operator.
    #[arg(long, value_name = "ADDR", default_value = "[::]:7400")]
    pub listen: SocketAddr,
    /// Where metrics and probes are served.
    #[arg(long, value_name = "ADDR", default_value = "[::]:7401")]
    pub metrics: SocketAddr,
    /// Runs a local cluster that is kept in this directory, without Kubernetes.
    #[arg(long, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    pub engine: EngineArgs,
    #[command(flatten)]
    pub kube: KubeArgs,
}

/// Runs the operator until SIGTERM or SIGINT.
pub async fn run(mut args: Args) -> anyhow::Result<()> {
    args.settings.saved_dir = args.dir.as_ref().map(|dir| dir.join(SAVED_DIR));
    match args.dir.clone() {
        Some(dir) => local::run(&dir, args).await,
        None => kube::run(args).await,
    }
}
