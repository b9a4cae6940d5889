//! Brings traffic to the leader.
//!
//! The operator's Service has no selector: the leader writes its one endpoint. So both replicas can be Ready, as
//! rollouts need, and a failover waits neither for a dead node to be noticed nor for a DNS cache.

use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::{MutatingWebhookConfiguration, ValidatingWebhookConfiguration};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{Endpoints, Service};
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ApiResource, DynamicObject, Patch};
use kube::{Api, Client, Resource};
use serde_json::json;

use super::{Replica, lease, names};

pub async fn route_here(replica: &Replica) -> anyhow::Result<()> {
    let Replica { args, client, pod, pod_ip, .. } = replica;
    // A leader that was cut off may get here before it learns that it was deposed.
    let held = Api::<Lease>::default_namespaced(client.clone()).get(names::OPERATOR).await?;
    anyhow::ensure!(lease::holder(&held) == Some(pod), "this replica does not hold the Lease");
    let service = Api::<Service>::default_namespaced(client.clone()).get(names::OPERATOR).await?;
    // With two families, the pods' first need not be the Services' first.
    let wants_v6 =
        service.spec.as_ref().and_then(|spec| spec.ip_families.as_ref()?.first()).is_some_and(|it| it == "IPv6");
    let pod_ip = args.kube.pod_ips.iter().find(|ip| ip.is_ipv6() == wants_v6).unwrap_or(pod_ip);
    let webhook = json!({"name": "webhook", "port": args.kube.webhook.port(), "protocol": "TCP"});
    let slice = json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {
            "name": names::OPERATOR,
            "ownerReferences": [service.owner_ref(&())],
            "labels": {
                "kubernetes.io/service-name": names::OPERATOR,
                "endpointslice.kubernetes.io/managed-by": "operator.drover.dev",
            },
        },
        "addressType": if pod_ip.is_ipv4() { "IPv4" } else { "IPv6" },
        "endpoints": [{
            "addresses": [pod_ip],
            "conditions": {"ready": true},
            "targetRef": {"kind": "Pod", "namespace": client.default_namespace(), "name": pod},
        }],
        "ports": [
            {"name": names::CALLS_PORT, "port": args.listen.port(), "protocol": "TCP"},
            webhook,
        ],
    });
    let slices = Api::<EndpointSlice>::default_namespaced(client.clone());
    slices.patch(names::OPERATOR, &names::as_operator().force(), &Patch::Apply(slice)).await?;

    // An older API server that goes straight to a webhook's pod, as managed ones do, looks for it here alone.
    let labels = json!({"endpointslice.kubernetes.io/skip-mirror": "true"});
    let older = json!({
        "apiVersion": "v1",
        "kind": "Endpoints",
        "metadata": {"name": names::OPERATOR, "ownerReferences": [service.owner_ref(&())], "labels": labels},
        "subsets": [{"addresses": [{"ip": pod_ip}], "ports": [webhook]}],
    });
    let endpoints = Api::<Endpoints>::default_namespaced(client.clone());
    if let Err(error) = endpoints.patch(names::OPERATOR, &names::as_operator().force(), &Patch::Apply(older)).await {
        tracing::warn!(%error, "cannot write the Service's Endpoints, so the webhooks may not be called");
    }
    Ok(())
}

/// Gives our authority to whichever webhooks the chart installed.
pub async fn trust_webhooks(client: &Client, authority: &str) -> anyhow::Result<()> {
    let bundle = json!(ByteString(authority.into()));
    let kinds = [
        ApiResource::erase::<MutatingWebhookConfiguration>(&()),
        ApiResource::erase::<ValidatingWebhookConfiguration>(&()),
    ];
    for kind in kinds {
        let api = Api::<DynamicObject>::all_with(client.clone(), &kind);
        let Some(found) = api.get_opt(names::WEBHOOKS).await? else { continue };
        let stale: Vec<_> = (found.data["webhooks"].as_array().into_iter().flatten())
            .filter(|hook| hook["clientConfig"]["caBundle"] != bundle)
            .map(|hook| json!({"name": hook["name"], "clientConfig": {"caBundle": bundle}}))
            .collect();
        if !stale.is_empty() {
            api.patch(names::WEBHOOKS, &names::as_operator(), &Patch::Strategic(json!({"webhooks": stale}))).await?;
        }
    }
    Ok(())
}
