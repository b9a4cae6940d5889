//! `drover run`.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::Context as _;
use drover_model::{PodId, StepState};
use drover_proto::lineage::RunPod;
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use crate::Context;
use crate::local::node_name;
use crate::output::note;

const KEEP_ALIVE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The step's name. If a LineageHint has such a step, that starts and ends with the command.
    #[arg(long, value_name = "NAME")]
    step: String,
    /// The node, by its number or its name. The command reaches the node's volumes under $DROVER_MOUNTS.
    #[arg(long, value_name = "K", value_parser = parse_node)]
    node: usize,
    /// Tells it from the step's other commands, in the same way in every run.
    #[arg(long)]
    rank: Option<String>,
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn parse_node(text: &str) -> Result<usize, &'static str> {
    text.strip_prefix("node-").unwrap_or(text).parse().map_err(|_| "write it as 3 or node-3")
}

pub async fn run(Args { step, node, rank, command }: Args, cx: &Context) -> anyhow::Result<()> {
    let layout = cx.local().context("`run` is for a local cluster: give --dir, or on Kubernetes run a pod")?;
    let nodes = layout.plan()?.nodes.len();
    anyhow::ensure!((1..=nodes).contains(&node), "--node: the cluster has nodes 1 to {nodes}");
    let pod =
        RunPod { pod: PodId(fastrand::u64(..)), step, rank, node: node_name(node).into(), state: StepState::Pending };
    let tell = |state| cx.call(RunPod { state, ..pod.clone() });
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tell(StepState::Pending).await?;
    tell(StepState::Running).await?;
    let mut child = tokio::process::Command::new(&command[0]);
    child.args(&command[1..]).env(PodId::VARIABLE, pod.pod.to_string());
    child.env("DROVER_MOUNTS", std::path::absolute(layout.mounts(node))?);
    let outcome = async {
        let mut child = child.spawn().with_context(|| format!("cannot run {}", command[0].display()))?;
        let id = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        // The command goes on while the operator is away.
        let mut keep_alive = std::pin::pin!(async {
            loop {
                sleep(KEEP_ALIVE).await;
                _ = tell(StepState::Running).await;
            }
        });
        loop {
            let passed_on = tokio::select! {
                status = child.wait() => return anyhow::Ok(status?),
                _ = terminate.recv() => Signal::TERM,
                _ = interrupt.recv() => Signal::INT,
                never = &mut keep_alive => never,
            };
            id.map(|id| kill_process(id, passed_on));
        }
    };
    let outcome = outcome.await;
    let has_succeeded = outcome.as_ref().is_ok_and(|status| status.success());
    if let Err(error) = tell(if has_succeeded { StepState::Done } else { StepState::Failed }).await {
        note(&format!("the operator has not heard of the step's end: {error:#}"));
    }
    let status = outcome?;
    std::process::exit(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
}
