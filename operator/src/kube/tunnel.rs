//! Reaches the leading operator from outside the cluster, through the API server and under its RBAC.

use std::net::Ipv4Addr;

use anyhow::{Context, bail};
use drover_proto::rpc;
use drover_proto::tls::Credentials;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::api::storage::v1::CSIDriver;
use kube::{Api, Client, ResourceExt};
use tokio::net::{TcpListener, TcpStream};

use super::{certificates, lease, names};

/// On the CSIDriver, which is how a client finds the release.
const NAMESPACE_ANNOTATION: &str = "drover.dev/namespace";
const ROLE_ADVICE: &str = "ask for a RoleBinding to the ClusterRole drover-admin in Drover's namespace";

/// The namespace that was `given`, or else the one that Drover is installed in.
pub async fn installed_namespace(client: &Client, given: Option<&str>) -> anyhow::Result<String> {
    if let Some(namespace) = given {
        return Ok(namespace.into());
    }
    let driver = Api::<CSIDriver>::all(client.clone()).get_opt(drover_crds::CSI_DRIVER).await.map_err(explain)?;
    let namespace = driver.and_then(|driver| driver.annotations().get(NAMESPACE_ANNOTATION).cloned());
    namespace.context("Drover is not installed in this cluster; for a local cluster, give --dir DIR")
}

/// Connects through the current kubeconfig context. Without `namespace`, finds where Drover is installed.
pub async fn tunnel(namespace: Option<&str>) -> anyhow::Result<rpc::Client> {
    let client = Client::try_default().await.context("no usable kubeconfig; for a local cluster, give --dir DIR")?;
    let namespace = installed_namespace(&client, namespace).await?;
    let secret =
        Api::<Secret>::namespaced(client.clone(), &namespace).get_opt(names::ADMIN_SECRET).await.map_err(explain)?;
    let secret = secret.with_context(|| format!("no operator has run in the namespace {namespace:?} yet"))?;
    let credentials = Credentials::new(certificates::identity_in(&secret)?)?;

    // The first forward is opened here, so that a refusal reaches the user with its cause.
    let mut first = Some(forward(&client, &namespace).await?);
    // Whoever else connects to this port still needs a certificate.
    let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = port.local_addr()?.to_string();
    tokio::spawn(async move {
        while let Ok((socket, _)) = port.accept().await {
            let opened = match first.take() {
                Some(opened) => Ok(opened),
                None => forward(&client, &namespace).await,
            };
            match opened {
                Ok(opened) => drop(tokio::spawn(relay(socket, opened))),
                Err(error) => tracing::warn!("{error:#}"),
            }
        }
    });
    Ok(rpc::Client::new(&address, credentials))
}

async fn forward(client: &Client, namespace: &str) -> anyhow::Result<(kube::api::Portforwarder, u16)> {
    let found = Api::<Lease>::namespaced(client.clone(), namespace).get_opt(names::OPERATOR).await.map_err(explain)?;
    let pods = Api::<Pod>::namespaced(client.clone(), namespace);
    let leader = match found.as_ref().and_then(lease::holder) {
        Some(name) => pods.get_opt(name).await.map_err(explain)?,
        None => None,
    };
    let Some(leader) = leader else {
        bail!("no operator leads just now; see: kubectl get pods --namespace {namespace}")
    };
    let ports =
        leader.spec.iter().flat_map(|spec| &spec.containers).flat_map(|container| container.ports.iter().flatten());
    let port = ports
        .filter(|port| port.name.as_deref() == Some(names::CALLS_PORT))
        .find_map(|p| p.container_port.try_into().ok());
    let port = port.context("the operator's pod has no port for calls")?;
    let opened = pods.portforward(&leader.name_any(), &[port]).await;
    Ok((
        opened.with_context(|| {
            format!("cannot forward a port to {}; if that is forbidden, {ROLE_ADVICE}", leader.name_any())
        })?,
        port,
    ))
}

async fn relay(mut socket: TcpStream, (mut forwarder, port): (kube::api::Portforwarder, u16)) {
    if let Some(mut stream) = forwarder.take_stream(port) {
        // Either end reports a broken connection in its own terms.
        let _ = tokio::io::copy_bidirectional(&mut socket, &mut stream).await;
    }
    forwarder.abort();
}

fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.is_forbidden() => anyhow::anyhow!("{}; {ROLE_ADVICE}", status.message),
        error => anyhow::Error::new(error).context("cannot reach the Kubernetes API server"),
    }
}
