//! The admission webhooks: one sends pods to their data, and one tells `kubectl drain` why it must wait.
//!
//! The API server shows no client certificate by default, so this port asks for none. It changes nothing, and the
//! chart makes the API server carry on without it.

use std::future::IntoFuture;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use drover_crds::{READS_ANNOTATION, WRITES_ANNOTATION};
use drover_model::DataPath;
use drover_proto::tls::Identity;
use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};
use kube::api::DynamicObject;
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use kube::runtime::reflector::ObjectRef;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::certificates::Certificates;
use super::watch::Cluster;
use super::{RETRY, Replica, affinity, drain, lineage, pods};
use crate::Leader;

/// Within the time that the chart gives the webhook.
const SCORE_TIMEOUT: Duration = Duration::from_secs(2);
/// A Job's first pod may reach us before our watch shows the Job.
const JOB_PATIENCE: Duration = Duration::from_millis(300);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 64;

type Review = Json<AdmissionReview<DynamicObject>>;

/// Binds the port. The future serves until it is dropped.
pub async fn serve(
    address: SocketAddr,
    replica: &Replica,
    leader: &Leader,
    reasons: drain::Reasons,
) -> io::Result<impl Future<Output = io::Result<()>> + use<>> {
    let port = drover_proto::rpc::listen(address, "the admission webhooks").await?;
    let listener =
        TlsListener { port, certificates: replica.certificates.clone(), handshakes: FuturesUnordered::new() };
    let routes = Router::new().route("/pods", post(place).with_state((replica.cluster.clone(), leader.clone())));
    let routes = routes.route("/evictions", post(hold).with_state((replica.cluster.clone(), reasons)));
    Ok(axum::serve(listener, routes).into_future())
}

async fn place(State((cluster, leader)): State<(Cluster, Leader)>, Json(review): Review) -> Review {
    let request: AdmissionRequest<DynamicObject> = match review.try_into() {
        Ok(request) => request,
        Err(error) => return Json(AdmissionResponse::invalid(error).into_review()),
    };
    let mut response = AdmissionResponse::from(&request);
    let (Some(pod), Some(namespace)) = (&request.object, &request.namespace) else {
        return Json(response.into_review());
    };
    let faults = [READS_ANNOTATION, WRITES_ANNOTATION].map(|key| lineage::declared(&pod.metadata, key).err());
    response.warnings = Some(faults.into_iter().flatten().collect());

    let asked = Instant::now();
    while affinity::awaits_job(&cluster, namespace, &pod.metadata) && asked.elapsed() < JOB_PATIENCE {
        sleep(JOB_PATIENCE / 10).await;
    }
    let mut inputs = affinity::inputs(&cluster, namespace, &pod.metadata);
    let volumes = pod.data["spec"]["volumes"].as_array().into_iter().flatten();
    let mut claims = volumes.filter_map(|volume| volume["persistentVolumeClaim"]["claimName"].as_str());
    let mounts_ours = claims.any(|claim| pods::may_be_ours(&cluster, namespace, claim));
    if (inputs.is_empty() && !mounts_ours) || pod.data["spec"]["nodeName"].is_string() {
        return Json(response.into_review());
    }
    let on_volume = |input: &drover_crds::ClaimPath| {
        let claim = cluster.claims.get(&ObjectRef::new(&input.claim).within(namespace))?;
        let volume = leader.catalog().volume_by_id(cluster.bound_to(&claim)?.0)?.name;
        Some(DataPath { volume, ..input.to_model() })
    };
    let scores = if inputs.is_empty() {
        timeout(SCORE_TIMEOUT, leader.learned_scores(pods::describe(&cluster, namespace, &pod.metadata))).await
    } else {
        let shared = affinity::take_shared(&mut inputs, &pod.metadata).iter().filter_map(on_volume).collect();
        let (owner, paths) = (affinity::owner(namespace, &pod.metadata), inputs.iter().filter_map(on_volume).collect());
        timeout(SCORE_TIMEOUT, leader.steer(owner, paths, shared)).await
    };
    let scores = scores.unwrap_or_default();
    let patch = serde_json::from_value(affinity::patch(&pod.data["spec"], &scores)).ok().filter(|_| !scores.is_empty());
    Json(patch.and_then(|patch| response.clone().with_patch(patch).ok()).unwrap_or(response).into_review())
}

/// The chart sends only evictions of drain guards here. A guard is never evicted: we delete it when it is done.
async fn hold(State((cluster, reasons)): State<(Cluster, drain::Reasons)>, Json(review): Review) -> Review {
    let request: AdmissionRequest<DynamicObject> = match review.try_into() {
        Ok(request) => request,
        Err(error) => return Json(AdmissionResponse::invalid(error).into_review()),
    };
    // Admission comes before the lookup, so a drain learns that the guard has gone only if we let it through.
    if cluster
        .own_pods
        .get(&ObjectRef::new(&request.name).within(request.namespace.as_deref().unwrap_or_default()))
        .is_none()
    {
        return Json(AdmissionResponse::from(&request).into_review());
    }
    let mut response = AdmissionResponse::from(&request).deny(reasons.of(&request.name));
    // On this code, and no other, `kubectl drain` prints the reason and tries again.
    (response.result.code, response.result.reason) = (429, "TooManyRequests".into());
    Json(response.into_review())
}

type Handshake = BoxFuture<'static, anyhow::Result<(TlsStream<TcpStream>, SocketAddr)>>;

struct TlsListener {
    port: TcpListener,
    certificates: Certificates,
    handshakes: FuturesUnordered<Handshake>,
}

impl axum::serve::Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        loop {
            tokio::select! {
                accepted = self.port.accept(), if self.handshakes.len() < MAX_HANDSHAKES => match accepted {
                    Ok((socket, peer)) => {
                        let identity = self.certificates.identity();
                        self.handshakes.push(Box::pin(async move {
                            Ok((timeout(HANDSHAKE_TIMEOUT, acceptor(&identity)?.accept(socket)).await??, peer))
                        }));
                    }
                    Err(_) => sleep(RETRY).await,
                },
                Some(shaken) = self.handshakes.next() => match shaken {
                    Ok(connection) => return connection,
                    Err(error) => tracing::debug!(%error, "a webhook handshake failed"),
                },
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.port.local_addr()
    }
}

fn acceptor(identity: &Identity) -> anyhow::Result<TlsAcceptor> {
    let chain = vec![CertificateDer::from_pem_slice(identity.cert.as_bytes())?];
    #[allow(deprecated, reason = "the provider that all our TLS uses; see drover_proto::tls")]
    let config = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, PrivateKeyDer::from_pem_slice(identity.key.as_bytes())?)?;
    Ok(Arc::new(config).into())
}
