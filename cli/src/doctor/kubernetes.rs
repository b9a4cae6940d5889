//! The checks of an installation on Kubernetes. They go through the API server alone, so they work with no operator.

use std::collections::BTreeMap;

use anyhow::Context;
use drover_crds::CSI_DRIVER;
use drover_proto::tls::{CA_FILE, CERT_FILE, Identity, KEY_FILE};
use k8s_openapi::api::core::v1::{ContainerStatus, Node, Pod, Secret};
use k8s_openapi::api::storage::v1::CSINode;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use super::{Check, certificate, kernel};
use crate::output::FAILURE_PREFIX;

const OUR_PODS: &str = "app.kubernetes.io/name=drover";
const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
const CSI_NODE_COMPONENT: &str = "csi-node";
const ADMIN_SECRET: &str = "drover-admin-tls";
const KUBELET_CURE: &str = "set the chart's value `kubeletDir` to the kubelet's --root-dir on that node";

/// Also says whether Drover is installed.
pub async fn checks(namespace: Option<&str>) -> anyhow::Result<(Vec<Check>, bool)> {
    let client = Client::try_default().await.context("no usable kubeconfig; for a local cluster, give --dir DIR")?;
    let everything = ListParams::default();
    let nodes = Api::<Node>::all(client.clone())
        .list(&everything)
        .await
        .context("cannot list the nodes, as the ClusterRole drover-doctor allows")?;
    let mut checks = kernels(&nodes.items);
    let namespace = match drover_operator::installed_namespace(&client, namespace).await {
        Ok(namespace) => namespace,
        Err(error) => {
            checks.push(Check::fail("installation", format!("{error:#}"), "run `helm install drover charts/drover`"));
            return Ok((checks, false));
        }
    };
    let pods = Api::<Pod>::namespaced(client.clone(), &namespace).list(&everything.clone().labels(OUR_PODS)).await;
    let pods = pods.context("cannot list Drover's pods")?.items;
    let drivers = Api::<CSINode>::all(client.clone()).list(&everything).await.context("cannot list the CSINodes")?;
    checks.extend(examine(&pods, &drivers.items));

    let secret = Api::<Secret>::namespaced(client, &namespace).get(ADMIN_SECRET).await;
    let cure = "get the operator running: it issues and renews the certificates";
    checks.push(certificate(ADMIN_SECRET, secret.map_err(Into::into).and_then(|secret| identity(&secret)), cure));
    Ok((checks, true))
}

fn kernels(nodes: &[Node]) -> Vec<Check> {
    let mut names: BTreeMap<&str, Vec<String>> = BTreeMap::new();
    for node in nodes {
        if let Some(info) = node.status.as_ref().and_then(|status| status.node_info.as_ref()) {
            names.entry(&info.kernel_version).or_default().push(node.name_any());
        }
    }
    let some = |names: &[String]| match names {
        [first, _, _, _, ..] => format!("{first} and {} more", names.len() - 1),
        few => few.join(", "),
    };
    names.iter().map(|(release, names)| kernel(&some(names), release)).collect()
}

fn identity(secret: &Secret) -> anyhow::Result<Identity> {
    let text = |key: &str| {
        let bytes = secret.data.as_ref().and_then(|data| data.get(key)).with_context(|| format!("it has no {key}"))?;
        anyhow::Ok(String::from_utf8(bytes.0.clone())?)
    };
    Ok(Identity { ca: text(CA_FILE)?, cert: text(CERT_FILE)?, key: text(KEY_FILE)? })
}

/// A CSI node pod checks FUSE as it starts, and every process binds its ports, so pods that run prove both.
fn examine(pods: &[Pod], drivers: &[CSINode]) -> Vec<Check> {
    let (mut checks, mut mounting_nodes) = (Vec::new(), 0);
    for pod in pods {
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.as_deref()).unwrap_or("no node");
        let mounts = pod.labels().get(COMPONENT_LABEL).is_some_and(|component| component == CSI_NODE_COMPONENT);
        let has_driver =
            |csi: &CSINode| csi.name_any() == node && csi.spec.drivers.iter().any(|d| d.name == CSI_DRIVER);
        match trouble(pod) {
            Some(cause) => checks.push(diagnose(pod, node, mounts, &cause)),
            None if mounts && !drivers.iter().any(has_driver) => {
                checks.push(Check::fail(
                    "kubelet directory",
                    format!("the kubelet on {node} has not found the driver"),
                    KUBELET_CURE,
                ));
            }
            None => mounting_nodes += usize::from(mounts),
        }
    }
    if mounting_nodes == 0 && checks.is_empty() {
        checks.push(Check::fail(
            "pods",
            "no node runs Drover's CSI pod",
            "check the chart's node selector and tolerations",
        ));
    }
    if checks.is_empty() {
        checks.extend([
            Check::ok("FUSE", format!("{mounting_nodes} nodes can mount")),
            Check::ok("kubelet directory", format!("the kubelet has found the driver on all {mounting_nodes}")),
            Check::ok("ports", format!("all {} pods run and hold their ports", pods.len())),
        ]);
    }
    checks
}

/// Why a pod does not run, in its own last words if it left any.
fn trouble(pod: &Pod) -> Option<String> {
    let status = pod.status.clone().unwrap_or_default();
    let why_not = |container: &ContainerStatus| {
        let state = container.state.clone().unwrap_or_default();
        if state.running.is_some() || state.terminated.as_ref().is_some_and(|end| end.exit_code == 0) {
            return None;
        }
        let end = state.terminated.or_else(|| container.last_state.clone()?.terminated);
        let log = end.and_then(|end| end.message).unwrap_or_default();
        let last_words = log.lines().rev().find_map(|line| line.strip_prefix(FAILURE_PREFIX)).map(str::to_owned);
        let waiting = state.waiting.and_then(|waiting| waiting.message.or(waiting.reason));
        Some(last_words.or(waiting).unwrap_or_else(|| format!("its container {} has ended", container.name)))
    };
    let mut containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten().peekable();
    if containers.peek().is_some() {
        return containers.find_map(why_not);
    }
    Some(
        status
            .conditions
            .iter()
            .flatten()
            .find_map(|c| c.message.clone())
            .unwrap_or_else(|| "it has not started".into()),
    )
}

fn diagnose(pod: &Pod, node: &str, mounts: bool, cause: &str) -> Check {
    let (name, namespace) = (pod.name_any(), pod.namespace().unwrap_or_default());
    let finding = format!("{name} on {node}: {cause}");
    let describe = format!("see `kubectl describe pod --namespace {namespace} {name}`");
    match cause {
        _ if cause.contains("/dev/fuse") => Check::fail("FUSE", finding, format!("run `modprobe fuse` on {node}")),
        _ if cause.contains("not permitted") => {
            Check::fail("FUSE", finding, format!("allow privileged pods in {namespace}"))
        }
        _ if cause.contains("port is in use") || cause.contains("free ports") => {
            Check::fail("ports", finding, "stop what holds the port, or choose another in the chart's values")
        }
        // The kubelet tells of a missing host directory only in an Event.
        "ContainerCreating" if mounts => {
            Check::fail("kubelet directory", finding, format!("if it stays so, {KUBELET_CURE}; {describe}"))
        }
        _ => Check::fail("pods", finding, describe),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::super::Verdict;
    use super::*;

    fn failures(container: Value, registered: bool) -> Vec<(&'static str, String)> {
        let pod = json!({
            "metadata": {"name": "csi-1", "labels": {COMPONENT_LABEL: CSI_NODE_COMPONENT}},
            "spec": {"nodeName": "n1", "containers": []},
            "status": {"containerStatuses": [container]},
        });
        let name = if registered { CSI_DRIVER } else { "another" };
        let driver = json!({"metadata": {"name": "n1"}, "spec": {"drivers": [{"name": name, "nodeID": "n1"}]}});
        let checks = examine(&[from_value(pod).unwrap()], &[from_value(driver).unwrap()]);
        checks.into_iter().filter(|c| c.verdict == Verdict::Fail).map(|c| (c.subject, c.cure.unwrap())).collect()
    }

    #[test]
    fn a_pods_state_leads_to_its_cure() {
        let running = json!({"state": {"running": {}}});
        let crashed = |words: &str| {
            let end = json!({"exitCode": 1, "message": format!("INFO starting\ndrover: {words}\n")});
            json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": {"terminated": end}})
        };
        assert_eq!(failures(running.clone(), true), []);
        assert_eq!(failures(running, false), [("kubelet directory", KUBELET_CURE.to_owned())]);
        let no_device = drover_csi::keeper::MountError::NoDevice.to_string();
        assert_eq!(failures(crashed(&no_device), false), [("FUSE", "run `modprobe fuse` on n1".to_owned())]);
        assert_eq!(failures(crashed("cannot listen: the port is in use"), true)[0].0, "ports");
        assert_eq!(failures(json!({"state": {"waiting": {"reason": "ErrImagePull"}}}), false)[0].0, "pods");
    }
}
