//! `drover warm`.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use drover_model::{NodeId, format_bytes};
use drover_proto::lineage::{Warm, Warming};
use drover_proto::rpc::ErrorCode;
use tokio::time::{Instant, sleep};

use crate::Context;
use crate::output::{note, progress};

const POLL: Duration = Duration::from_millis(200);
/// The next operator takes the request up where the nodes are with it.
const OPERATOR_PATIENCE: Duration = Duration::from_secs(60);
/// How often progress is written where there is no terminal to draw a bar on.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("where").required(true).multiple(true))]
pub struct Args {
    /// A volume's name, or `namespace/claim`.
    volume: String,
    /// A file or a directory, from the root of the volume.
    path: PathBuf,
    /// The nodes that will read it.
    #[arg(long, value_name = "NODE,...", value_delimiter = ',', group = "where")]
    nodes: Vec<String>,
    /// Or those that have all these labels.
    #[arg(short = 'l', long, value_name = "KEY=VALUE,...", value_delimiter = ',', group = "where")]
    #[arg(value_parser = drover_agent::data::parse_label)]
    selector: Vec<(String, String)>,
    /// Gives up after this long.
    #[arg(long, value_name = "DURATION", value_parser = drover_crds::parse_duration)]
    timeout: Option<Duration>,
}

pub fn progress_of(warming: &Warming) -> String {
    let Warming { nodes, nodes_done, bytes, done_bytes, .. } = warming;
    let cause =
        warming.failure.iter().chain(&warming.waiting_for).next().map(|it| format!("; {it}")).unwrap_or_default();
    format!("{}B of {}B, {nodes_done} of {} nodes{cause}", format_bytes(*done_bytes), format_bytes(*bytes), nodes.len())
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let call = Warm {
        id: fastrand::u64(..),
        volume: cx.volume_name(&args.volume).await?,
        path: args.path.into_os_string().into_vec().into(),
        nodes: args.nodes.into_iter().map(NodeId::from).collect(),
        selector: Some(args.selector).filter(|labels| !labels.is_empty()).map(FromIterator::from_iter),
    };
    let (mut state, began) = (cx.call(call.clone()).await?, Instant::now());
    let (bar, mut answered, mut next_line) = (progress("", Some(state.bytes)), began, began + LINE_INTERVAL);
    while !state.done {
        let is_late = args.timeout.is_some_and(|timeout| began.elapsed() >= timeout);
        anyhow::ensure!(state.failure.is_none(), "cannot warm {}: {}", state.subject, progress_of(&state));
        anyhow::ensure!(!is_late, "{} was not warmed in time: {}", state.subject, progress_of(&state));
        bar.set_length(state.bytes);
        bar.set_position(state.done_bytes);
        bar.set_message(progress_of(&state));
        if bar.is_hidden() && Instant::now() >= next_line {
            note(&format!("warming {}: {}", state.subject, progress_of(&state)));
            next_line = Instant::now() + LINE_INTERVAL;
        }
        sleep(POLL).await;
        match cx.client().await?.call(call.clone()).await {
            Ok(newer) => (state, answered) = (newer, Instant::now()),
            Err(error) if error.code == ErrorCode::Unavailable && answered.elapsed() < OPERATOR_PATIENCE => {}
            Err(error) => return Err(error.into()),
        }
    }
    drop(bar);
    let nodes: Vec<_> = state.nodes.iter().map(NodeId::as_str).collect();
    cx.print(&state, || {
        format!("{} is on {}; {}B had to be moved", state.subject, nodes.join(", "), format_bytes(state.moved_bytes))
    })
}
