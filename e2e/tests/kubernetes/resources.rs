//! What an administrator is told about manifests that are wrong, and what RBAC lets through.

use std::fs;

use drover_e2e::CommandExt;
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn the_api_server_refuses_a_wrong_manifest_with_the_field_and_the_cause() {
    let test = Test::beside_others("refused");
    let device = |device: Value| json!({"devices": [device]});
    let step = json!({"name": "a", "reads": [{"claim": "c", "path": "raw"}]});
    for (kind, spec, field, cause) in [
        ("StoragePolicy", json!({"replica": 2}), "replica\"", "unknown field"),
        ("StoragePolicy", json!({"replicas": 2, "syncReplicas": 3}), "spec.syncReplicas", "above replicas"),
        ("StoragePolicy", json!({"tiers": ["Memory"]}), "spec.tiers", "not durable"),
        ("StoragePool", device(json!({"path": "/a", "capacity": "10GB"})), "spec.devices[0].capacity", "quantity"),
        ("StoragePool", device(json!({"path": "a"})), "spec.devices[0].path", "absolute"),
        ("ReplicationBudget", json!({"capacity": "110%"}), "spec.capacity", "100%"),
        ("ReplicationBudget", json!({"window": "2 days"}), "spec.window", "duration"),
        ("LineageHint", json!({"steps": [step]}), "spec.steps[0].reads[0].path", "start with"),
    ] {
        let refusal = test.try_apply(&[test.resource(kind, spec)]).expect_err(field);
        assert!(refusal.contains(field) && refusal.contains(cause), "{refusal}");
    }
    assert!(helm(&["template", "charts/drover", "--set=kubeletdir=/k"]).fails().contains("kubeletdir"));
}

#[test]
fn what_is_missing_is_reported_and_clears_when_it_comes() {
    let test = Test::beside_others("missing");
    let name = &test.namespace;
    let (policy, pool) = (format!("storagepolicy/{name}"), format!("storagepool/{name}"));
    let state = |object: &str, reason: &str| {
        let message =
            text(&test.wait(object, "/status/conditions/0/reason", reason)["status"]["conditions"][0]["message"]);
        test.event(object, reason);
        message
    };
    test.apply(&[with_policy(shared_claim("data"), name)]);
    assert!(test.event("pvc/data", "ProvisioningFailed").contains(name));

    test.apply(&[test.resource("StoragePolicy", json!({"pool": name, "replicas": 16}))]);
    assert!(state(&policy, "PoolMissing").starts_with("spec.pool: "));

    let path = format!("/var/lib/drover/{name}");
    test.apply(&[test.resource("StoragePool", json!({"devices": [{"path": path}, {"path": format!("{path}/in")}]}))]);
    assert!(state(&pool, "Invalid").starts_with("spec.devices[1].path: "));
    test.patch(&pool, json!({"spec": {"devices": [{"path": path}], "nodeSelector": {"no": "node"}}}));
    state(&pool, "NoNodes");
    test.patch(&pool, json!({"spec": {"nodeSelector": null}}));
    state(&pool, "Healthy");

    assert!(state(&policy, "Degraded").contains("replicas"));
    test.wait("pvc/data", "/status/phase", "Bound");
    test.patch(&policy, json!({"spec": {"replicas": 3}}));
    state(&policy, "Healthy");
    let table = test.kubectl(&["get", &policy, "--no-headers"]).succeeds();
    assert_eq!(table.split_whitespace().skip(1).take(5).collect::<Vec<_>>(), ["True", "Healthy", name, "3", "2"]);
}

#[test]
fn a_hint_reports_a_claim_that_is_not_in_its_namespace_and_a_cycle() {
    let test = Test::beside_others("hint");
    let at = |path: &str| json!([{"claim": "data", "path": path}]);
    let steps = json!([{"name": "a", "reads": at("/x"), "writes": at("/y")}, {"name": "b", "reads": at("/y"), "writes": at("/x")}]);
    let hint = format!("lineagehint/{}", test.namespace);
    test.apply(&[test.resource("LineageHint", json!({"steps": steps}))]);
    assert!(test.event(&hint, "UnknownClaim").contains("\"data\""));
    test.apply(&[shared_claim("data")]);
    test.wait(&hint, "/status/conditions/0/reason", "Cycle");
    test.patch(&hint, json!({"spec": {"steps": [steps[0]]}}));
    test.wait(&hint, "/status/conditions/0/status", "True");

    test.apply(&[merged(
        pod("typo", &NODES[0], "data"),
        json!({"metadata": {"annotations": {"drover.dev/reads": "data:x"}}}),
    )]);
    assert!(test.event("pod/typo", "InvalidAnnotation").contains("data:x"));
}

#[test]
fn kubectl_drover_works_for_those_whom_rbac_lets_in() {
    let test = Test::beside_others("rbac");
    test.apply(&[shared_claim("data")]);
    test.wait("pvc/data", "/status/phase", "Bound");
    let mut config = json_of(kubectl(&["config", "view", "--minify", "--flatten"]));
    config["users"][0]["user"] = json!({"token": test.kubectl(&["create", "token", "default"]).succeeds().trim()});
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config.to_string()).unwrap();
    let as_user = |args: &[&str]| {
        let mut command = drover(args);
        command.env("KUBECONFIG", file.path());
        command
    };
    assert!(as_user(&["status"]).fails().contains("drover-admin"));

    let account = format!("--serviceaccount={}:default", test.namespace);
    system(&["create", "rolebinding", &test.namespace, "--clusterrole=drover-admin", &account]).succeeds();
    kubectl(&["create", "clusterrolebinding", &test.namespace, "--clusterrole=drover-doctor", &account]).succeeds();
    let claim = format!("{}/data", test.namespace);
    let status = eventually("the binding to take effect", || try_json(as_user(&["status"])));
    assert!(items(&status["volumes"]).iter().any(|volume| volume["claim"]["namespace"] == *test.namespace));
    assert!(json_of(as_user(&["plan"]))["steps"].is_array());
    assert_eq!(json_of(as_user(&["fsck", &claim]))["unreadableBlocks"], 0);
    assert!(as_user(&["doctor"]).succeeds().contains(&NODES[0]));
    system(&["delete", "rolebinding,clusterrolebinding", &test.namespace]).succeeds();
}
