//! Readies a member of the bundled etcd, in its init container.

use std::path::PathBuf;

use anyhow::Context;
use drover_catalog::engine::member::{Member, adopt_token, prepare_member};
use drover_proto::tls::{CA_FILE, CERT_FILE, KEY_FILE};
use serde_json::json;

use super::founding::{FOUNDED_KEY, TOKEN_KEY};
use super::member_name;
use crate::kube::names;

#[derive(Clone, Debug, clap::Args)]
pub struct PrepareArgs {
    /// This member's pod.
    #[arg(long)]
    name: String,
    /// What follows a member's name in its host name.
    #[arg(long)]
    domain: String,
    #[arg(long)]
    members: u8,
    /// etcd's data directory.
    #[arg(long)]
    data: PathBuf,
    #[arg(long)]
    tls: PathBuf,
    /// Where the ConfigMap that `mark_founded` makes is mounted.
    #[arg(long)]
    founded: PathBuf,
    /// The file to write.
    #[arg(long)]
    config: PathBuf,
}

pub async fn prepare(args: &PrepareArgs) -> anyhow::Result<()> {
    let url = |name: &str, port: u16| format!("https://{name}.{}:{port}", args.domain);
    let member = |name: String| Member { peer_url: url(&name, 2380), client_url: url(&name, 2379), name };
    let members: Vec<Member> = (0..args.members).map(member_name).map(member).collect();
    let may_found = !args.founded.join(FOUNDED_KEY).exists();
    let token = std::fs::read_to_string(args.founded.join(TOKEN_KEY)).ok();
    if let Some(token) = &token {
        adopt_token(&args.data, token).with_context(|| format!("cannot use {}", args.data.display()))?;
    }
    let advise = async {
        tokio::time::sleep(std::time::Duration::from_secs(30)).await;
        tracing::warn!(
            "this member has no data, and waits for the others. If they have none either, delete the ConfigMap {} and \
             these pods to start an empty catalog, then restore a backup",
            names::ETCD_FOUNDED
        );
        std::future::pending().await
    };
    let start = tokio::select! {
        start = prepare_member(&args.name, &members, &args.data, Some(&args.tls), may_found) => start?,
        never = advise, if !may_found => never,
    };
    let security = json!({
        "trusted-ca-file": args.tls.join(CA_FILE),
        "cert-file": args.tls.join(CERT_FILE),
        "key-file": args.tls.join(KEY_FILE),
        "client-cert-auth": true,
    });
    // Members' addresses change, and the authority is etcd's alone, so a peer's certificate is proof enough.
    let mut peer_security = security.clone();
    peer_security["skip-client-san-verification"] = true.into();
    // To etcd, 0.0.0.0 is every address of both families.
    let config = json!({
        "name": args.name,
        "data-dir": args.data,
        "listen-client-urls": "https://0.0.0.0:2379",
        "listen-peer-urls": "https://0.0.0.0:2380",
        "listen-metrics-urls": "http://0.0.0.0:2381",
        "advertise-client-urls": url(&args.name, 2379),
        "initial-advertise-peer-urls": url(&args.name, 2380),
        "initial-cluster": start.initial_cluster,
        "initial-cluster-token": token.as_deref().unwrap_or("etcd-cluster"),
        "initial-cluster-state": if start.existing { "existing" } else { "new" },
        "client-transport-security": security,
        "peer-transport-security": peer_security,
        "quota-backend-bytes": 8u64 << 30,
        "log-level": "warn",
    });
    std::fs::write(&args.config, config.to_string()).with_context(|| format!("cannot write {}", args.config.display()))
}
