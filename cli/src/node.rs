//! `drover node`.

use std::time::Duration;

use drover_model::{NodeId, format_bytes};
use drover_proto::admin::{Drain, DrainProgress};
use drover_proto::rpc::ErrorCode;
use tokio::time::{Instant, sleep};

use crate::Context;
use crate::output::{note, progress};

const POLL: Duration = Duration::from_secs(1);
/// A drain outlives the operator, so the wait for it does too.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(60);
/// How often progress is written where there is no terminal to draw a bar on.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Moves a node's copies to other nodes, and gives it no more. It goes on if this command is interrupted.
    Drain {
        node: String,
        /// Returns once the drain has begun.
        #[arg(long)]
        no_wait: bool,
    },
    /// Lets a drained node take copies again.
    Undrain { node: String },
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    match args.command {
        Command::Drain { node, no_wait } => {
            let node = NodeId::from(node);
            let begun = cx.call(Drain { node: node.clone(), undo: false, watch: false }).await?;
            let state = if no_wait { begun } else { follow(cx, &node, begun).await? };
            cx.print(&state, || match state.done {
                true => format!("{node} is drained: no data needs it"),
                false => format!("{node} is draining: {}", left(&state)),
            })
        }
        Command::Undrain { node } => {
            let state = cx.call(Drain { node: node.as_str().into(), undo: true, watch: false }).await?;
            cx.print(&state, || format!("{node} takes copies again"))
        }
    }
}

fn left(state: &DrainProgress) -> String {
    let cause = state.waiting_for.as_ref().map(|cause| format!("; {cause}")).unwrap_or_default();
    format!("{} copies ({}B) left{cause}", state.copies_left, format_bytes(state.bytes_left))
}

async fn follow(cx: &Context, node: &NodeId, mut state: DrainProgress) -> anyhow::Result<DrainProgress> {
    let bar = progress("", Some(state.bytes_left));
    let (mut answered, mut next_line, mut total) = (Instant::now(), Instant::now(), 0);
    while !state.done {
        total = state.bytes_left.max(total);
        bar.set_length(total);
        bar.set_position(total - state.bytes_left);
        bar.set_message(left(&state));
        if bar.is_hidden() && Instant::now() >= next_line {
            note(&format!("draining {node}: {}", left(&state)));
            next_line = Instant::now() + LINE_INTERVAL;
        }
        sleep(POLL).await;
        match cx.client().await?.call(Drain { node: node.clone(), undo: false, watch: true }).await {
            Ok(newer) => (state, answered) = (newer, Instant::now()),
            Err(error) if error.code == ErrorCode::Unavailable && answered.elapsed() < OPERATOR_PATIENCE => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(state)
}
