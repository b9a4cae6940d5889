//! `drover completion`.

use clap::CommandFactory;
use clap_complete::Shell;

use crate::{Cli, Context, output};

#[derive(clap::Args)]
pub struct Args {
    shell: Shell,
}

pub async fn run(args: Args, _: &Context) -> anyhow::Result<()> {
    // The script is for the name that this program was called by: `drover`, or `kubectl-drover`.
    let called = std::env::args_os().next().map(std::path::PathBuf::from).unwrap_or_default();
    let name = if called.ends_with("kubectl-drover") { "kubectl-drover" } else { "drover" };
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), name, &mut script);
    output::print(&String::from_utf8_lossy(&script)).map(drop)
}
