//! The CSI driver: translates the kubelet's and the sidecars' calls into the operator's and the keeper's.
//!
//! No call depends on what this process remembers. The controller asks the operator, and a node reads the mount table.

mod authority;
mod capability;
mod capacity;
mod controller;
mod identity;
pub mod keeper;
mod kubelet;
mod mount_table;
mod node;
mod publish;
mod registration;
mod restrict;
mod server;
mod volumes;

mod csi {
    tonic::include_proto!("csi.v1");
}

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use drover_proto::tls::Credentials;
use drover_proto::{observe, rpc};
use tokio::signal::unix::{SignalKind, signal};
use tonic::service::Routes;

use crate::csi::controller_server::ControllerServer;
use crate::csi::identity_server::IdentityServer;
use crate::csi::node_server::NodeServer;
use crate::keeper::{Keeper, StandIn};

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    role: Role,
}

#[derive(Clone, Debug, clap::Subcommand)]
enum Role {
    /// Creates, grows, snapshots and deletes volumes, beside the standard sidecars.
    Controller(ControllerArgs),
    /// Mounts volumes for one node's kubelet, and keeps the mounts alive while the agent restarts.
    Node(NodeArgs),
}

#[derive(Clone, Debug, clap::Args)]
struct ControllerArgs {
    /// Where the sidecars reach this process.
    #[arg(long, value_name = "SOCKET")]
    socket: PathBuf,
    /// The leading operator.
    #[arg(long, value_name = "HOST:PORT")]
    operator: String,
    /// Holds ca.crt, and an administrator's tls.crt and tls.key.
    #[arg(long, value_name = "DIR")]
    tls: PathBuf,
    /// The labels of the nodes that run the driver, as a JSON object. New volumes keep their pods to those.
    #[arg(long, value_name = "JSON", env = "DROVER_NODE_SELECTOR", default_value = "{}", value_parser = parse_labels)]
    node_selector: Labels,
    /// Publishes each class's capacity, in place of the provisioner sidecar.
    #[arg(long, env = "DROVER_PUBLISH_CAPACITY")]
    publish_capacity: bool,
    /// Where metrics and probes are served.
    #[arg(long, value_name = "ADDR", default_value = "[::]:7421")]
    metrics: SocketAddr,
}

type Labels = BTreeMap<String, String>;

fn parse_labels(text: &str) -> serde_json::Result<Labels> {
    serde_json::from_str(text)
}

#[derive(Clone, Debug, clap::Args)]
struct NodeArgs {
    /// This node's name in Kubernetes.
    #[arg(long, value_name = "NAME")]
    node: String,
    /// The kubelet's directory, at the same path as on the host.
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// Where this node's agent finds the keeper.
    #[arg(long, value_name = "SOCKET")]
    keeper: PathBuf,
    /// How long calls on a mount, and other nodes, wait for an absent agent.
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    agent_deadline: u64,
    /// The agent's --state. Without it, other nodes take an absent agent for a dead node.
    #[arg(long, value_name = "DIR", env = "DROVER_AGENT_STATE", requires_all = ["operator", "tls"])]
    agent_state: Option<PathBuf>,
    /// The leading operator, which admits each mount and is told when the agent is away.
    #[arg(long, value_name = "HOST:PORT", env = "DROVER_KEEPER_OPERATOR", requires = "agent_state")]
    operator: Option<String>,
    /// Holds ca.crt, and an agent's tls.crt and tls.key.
    #[arg(long, value_name = "DIR", env = "DROVER_KEEPER_TLS", requires = "agent_state")]
    tls: Option<PathBuf>,
    /// The file in which to tell the agent where the kubelet starts to evict pods.
    #[arg(long, value_name = "FILE", env = "DROVER_EVICTION_LINES")]
    eviction_lines: Option<PathBuf>,
    /// Where metrics and probes are served.
    #[arg(long, value_name = "ADDR", default_value = "[::]:7421")]
    metrics: SocketAddr,
}

/// Serves until SIGTERM or SIGINT.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    match args.role {
        Role::Controller(args) => run_controller(args, stop).await,
        Role::Node(args) => run_node(args, stop).await,
    }
}

async fn run_controller(args: ControllerArgs, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    let operator = rpc::Client::new(&args.operator, Credentials::watch(&args.tls)?);
    let kubernetes = kube::Client::try_default().await.context("cannot find the Kubernetes API server")?;
    if args.publish_capacity {
        tokio::spawn(capacity::publish(operator.clone(), kubernetes.clone(), args.node_selector.clone()));
    }
    let controller = ControllerServer::new(controller::Controller::new(operator, kubernetes, args.node_selector));
    let server =
        server::serve(&args.socket, Routes::new(IdentityServer::new(identity::Identity)).add_service(controller))?;
    observe::serve(args.metrics, || Ok(())).await?;
    tokio::select! {
        result = server => result,
        () = stop => Ok(()),
    }
}

async fn run_node(args: NodeArgs, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
    Keeper::check_host()?;
    let registry = args.kubelet_dir.join("plugins_registry");
    anyhow::ensure!(
        registry.is_dir(),
        "{} has no plugins_registry, so it is not the kubelet's directory: set the chart's kubeletDir",
        args.kubelet_dir.display()
    );
    let keeper = Keeper::start(&args.keeper, Duration::from_secs(args.agent_deadline))?;
    let mut operator = None;
    if let (Some(state), Some(catalog), Some(tls)) = (args.agent_state, args.operator, args.tls) {
        let credentials = Credentials::watch(&tls)?;
        operator = Some(rpc::Client::new(&catalog, credentials.clone()));
        keeper.stand_in(StandIn { mounts: state.join("mounts"), catalog, credentials })?;
    }
    if let Some(file) = args.eviction_lines {
        let dir = args.kubelet_dir.clone();
        std::thread::Builder::new().name("eviction-lines".into()).spawn(move || kubelet::follow(&dir, &file))?;
    }
    let socket = args.kubelet_dir.join("plugins").join(drover_crds::CSI_DRIVER).join("csi.sock");
    let node = NodeServer::new(node::Node::new(args.node, keeper.clone(), operator));
    let server = server::serve(&socket, Routes::new(IdentityServer::new(identity::Identity)).add_service(node))?;

    let registration = registration::Registrar::new(&socket);
    let registrar_socket = registry.join(format!("{}-reg.sock", drover_crds::CSI_DRIVER));
    let registrar = server::serve(&registrar_socket, registration.routes())?;
    observe::serve(args.metrics, move || registration.outcome()).await?;

    let leave = || {
        let keeper = keeper.clone();
        tokio::task::spawn_blocking(move || keeper.leave())
    };
    // The kubelet is served while we wait to leave, since its unmounts may be what ends the wait.
    let leaving = async {
        stop.await;
        tracing::info!("stopping, once the agent holds the mounts or there are none");
        leave().await
    };
    let result = tokio::select! {
        result = server => result,
        result = registrar => result,
        left = leaving => return Ok(left?),
    };
    leave().await?;
    result
}
