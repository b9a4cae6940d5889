//! `drover apply`.

use std::path::PathBuf;

use drover_crds::manifest::{self, Manifest};
use drover_proto::admin::{self, Applied, Apply, ClusterStatus};
use serde_json::json;

use crate::{Context, output};

#[derive(clap::Args)]
pub struct Args {
    /// YAML or JSON of at most 4 MiB; `-` is standard input. May be repeated. All resources are applied, or none.
    #[arg(short, long = "filename", value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Only reads and validates the files, with no cluster.
    #[arg(long)]
    dry_run: bool,
}

pub fn request(manifests: &[Manifest]) -> Apply {
    let resources = manifests.iter().map(|manifest| (manifest.name.clone(), manifest.resource.clone())).collect();
    Apply { resources, if_absent: false }
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    let manifests = manifest::load(&args.files)?;
    let results = if args.dry_run {
        vec!["valid"; manifests.len()]
    } else {
        anyhow::ensure!(
            cx.dir.is_some(),
            "`apply` needs --dir, for a local cluster; on Kubernetes use `kubectl apply`"
        );
        let word = |applied| match applied {
            Applied::Created => "created",
            Applied::Configured => "configured",
            Applied::Unchanged => "unchanged",
        };
        let applied = cx.call(request(&manifests)).await?;
        warn(&manifests, cx.call(admin::Status).await?);
        applied.into_iter().map(word).collect()
    };
    let rows = || manifests.iter().zip(&results);
    let report =
        rows().map(|(m, result)| json!({"kind": m.kind, "name": m.name, "result": result, "read": m.resource}));
    let line = |(m, result): (&Manifest, _)| format!("{}/{} {result}\n", m.kind.to_lowercase(), m.name);
    cx.print(&report.collect::<Vec<_>>(), || rows().map(line).collect())
}

/// As on Kubernetes, a policy may name a pool or a budget that comes later, so that is no error.
fn warn(manifests: &[Manifest], status: ClusterStatus) {
    for policy in status.policies {
        if manifests.iter().any(|manifest| manifest.kind == "StoragePolicy" && manifest.name == policy.name) {
            let warning = |problem| format!("warning: StoragePolicy {:?}: {problem}", policy.name);
            policy.problems.iter().for_each(|problem| output::note(&warning(problem)));
        }
    }
}
