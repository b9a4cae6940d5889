//! What Drover's pods may do on a node, and how they look to the rest of a cluster.

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;
use crate::machines::kube;
use crate::witness::Witness;

#[test]
fn the_agent_writes_to_its_own_directory_and_not_to_the_rest_of_the_root_filesystem() {
    let _test = Test::beside_others("rights");
    let agent = our_pods("agent").remove(0);
    let mounts = items(&agent["spec"]["containers"][0]["volumeMounts"]);
    let is_read_only = |path: &str| mounts.iter().find(|it| it["mountPath"] == path).map(|it| it["readOnly"] == true);
    assert_eq!(is_read_only("/host"), Some(true));
    // The agent's image has no shell, so the node looks through its mounts.
    let script = r#"cd "/proc/$(pgrep --oldest --full 'drover agent')/root/host"
        for dir in var/lib/drover var/lib/kubelet run etc; do touch $dir/probe && rm $dir/probe && echo $dir; done
        ls -A run var/lib/kubelet | grep -e containerd -e pods || true"#;
    assert_eq!(kube("on", &node_of(&agent), &["sh", "-c", script]), "var/lib/drover\n");
}

#[test]
fn the_agent_knows_which_process_of_a_pod_calls() {
    let test = Test::beside_others("pid");
    let _witness = Witness::start(&test, &NODES[1]);
    assert_eq!(test.sh("witness", "/tmp/witness holder /data"), "1");
}

/// kube-prometheus fires `KubePdbNotEnoughHealthyPods` otherwise.
#[test]
fn every_node_with_data_has_a_guard_and_no_disruption_budget_asks_for_more_pods_than_there_are() {
    let _test = Test::beside_others("budgets");
    let budgets = || Ok(items(&try_json(system(&["get", "poddisruptionbudgets"]))?["items"]));
    until("the budgets to be met", budgets, |all| {
        let count = |budget: &Value, field: &str| budget["status"][field].as_u64();
        all.iter().all(|it| count(it, "desiredHealthy") <= count(it, "currentHealthy"))
            && all.iter().any(|it| name_of(it) == "drover-drain-guard" && count(it, "desiredHealthy") == Some(3))
    });
}

/// An autoscaler asks the scheduler's plugins about such a node before it starts one.
#[test]
fn a_pod_with_claims_fits_a_node_on_which_the_driver_has_never_run() {
    let test = Test::alone("scale-up");
    let class = json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": {"name": test.namespace},
        "provisioner": "csi.drover.dev", "volumeBindingMode": "WaitForFirstConsumer",
    });
    let late = merged(shared_claim("late"), json!({"spec": {"storageClassName": test.namespace}}));
    test.apply(&[class, late, shared_claim("data")]);
    test.wait("pvc/data", "/status/phase", "Bound");
    let room = json!({"pods": 20, "cpu": 8, "memory": "8Gi"});
    let node = json!({
        "apiVersion": "v1", "kind": "Node", "metadata": {"name": "planned", "labels": {"kubernetes.io/os": "linux"}},
        "status": {"capacity": room, "allocatable": room},
    });
    assert!(kubectl(&["create", "--filename=-"]).feed(node.to_string().as_bytes()).status.success());
    let user = mounting(pod("user", "planned", "data"), "late", from_claim("late"), json!({}));
    test.try_apply(&[merged(user, json!({"spec": {"tolerations": [{"operator": "Exists"}]}}))]).unwrap();
    // The scheduler has chosen it, and only the provisioner waits for it to start.
    assert!(test.event("pvc/late", "ProvisioningFailed").contains("CSINode planned"));

    kubectl(&["delete", "node/planned"]).succeeds();
    kubectl(&["delete", "pods", "--all-namespaces", "--field-selector=spec.nodeName=planned", "--force"]).succeeds();
}
