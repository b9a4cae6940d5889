//! What every command shares: which cluster it talks to, and how it prints.

use std::path::PathBuf;

use anyhow::Context as _;
use drover_model::ClaimRef;
use drover_proto::admin;
use drover_proto::rpc::{Call, Client, ErrorCode};
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::local::Layout;
use crate::output;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// The directory of a local cluster. Without it, commands use the current kubeconfig context.
    #[arg(long, global = true, value_name = "DIR")]
    pub dir: Option<PathBuf>,
    /// The Kubernetes namespace that Drover is installed in. Searched for when absent.
    #[arg(short = 'n', long, global = true)]
    pub namespace: Option<String>,
    /// Tables for people, or JSON for scripts. `lineage` also prints a Mermaid chart, or a LineageHint in YAML.
    #[arg(short = 'o', long = "output", global = true, value_name = "FORMAT", default_value = "table")]
    #[arg(value_parser = ["table", "json", "mermaid", "yaml"])]
    pub output_format: String,
    #[arg(skip)]
    client: OnceCell<Client>,
}

impl Context {
    pub fn local(&self) -> Option<Layout> {
        self.dir.as_deref().map(Layout::new)
    }

    pub async fn client(&self) -> anyhow::Result<&Client> {
        self.client.get_or_try_init(|| self.connect()).await
    }

    /// A client of whichever operator leads now.
    pub async fn connect(&self) -> anyhow::Result<Client> {
        match self.local() {
            Some(layout) => layout.client(),
            None => drover_operator::tunnel(self.namespace.as_deref()).await,
        }
    }

    /// Calls the operator, and says so if the cause of a failure is that the local cluster is not running.
    pub async fn call<C: Call>(&self, call: C) -> anyhow::Result<C::Reply> {
        self.client().await?.call(call).await.map_err(|error| match self.local() {
            Some(layout) if error.code == ErrorCode::Unavailable && !layout.is_running() => layout.not_running(),
            _ => error.into(),
        })
    }

    /// The name of the volume that `text` means: its own name, or `namespace/claim`.
    pub async fn volume_name(&self, text: &str) -> anyhow::Result<String> {
        let Some((namespace, name)) = text.split_once('/') else { return Ok(text.to_owned()) };
        let claim = Some(ClaimRef { namespace: namespace.to_owned(), name: name.to_owned() });
        let volumes = self.call(admin::Status).await?.volumes.into_iter();
        // A retained volume may still carry the name of a claim that has been made anew.
        let bound = volumes.filter(|volume| volume.claim == claim && !volume.snapshot);
        let newest = bound.max_by_key(|volume| volume.created_unix_seconds);
        Ok(newest.with_context(|| format!("no volume is bound to the claim {text:?}"))?.name)
    }

    pub fn wants_json(&self) -> bool {
        self.output_format == "json"
    }

    /// Prints `value` as JSON, or else `text`.
    pub fn print(&self, value: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        output::print(&if self.wants_json() { serde_json::to_string_pretty(value)? } else { text() }).map(drop)
    }
}
