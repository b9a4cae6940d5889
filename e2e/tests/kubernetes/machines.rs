//! The machines of the cluster that `e2e/cluster/kube` runs.

use std::env;
use std::process::Command;

use drover_e2e::CommandExt;

use crate::harness::*;

pub fn cluster_dir() -> String {
    env::var("DROVER_CLUSTER").expect("DROVER_CLUSTER names no cluster of ours: run `make test-kubernetes`")
}

pub fn kube(action: &str, node: &str, args: &[&str]) -> String {
    let mut command = Command::new(repository().join("e2e/cluster/kube"));
    command.args([action, &cluster_dir(), node.trim_start_matches("node-")]).args(args).succeeds()
}

/// Ends a machine as a cloud does: with no warning, and then its Node goes.
pub fn terminate(node: &str) {
    kube("stop", node, &[]);
    kubectl(&["delete", "node", node]).succeeds();
    // Kubernetes does this too, a minute later.
    let there = format!("--field-selector=spec.nodeName={node}");
    kubectl(&["delete", "pods", "--all-namespaces", &there, "--force", "--ignore-not-found"]).succeeds();
}
