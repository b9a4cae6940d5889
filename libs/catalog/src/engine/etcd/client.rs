//! A gRPC client of one member of etcd, and the requests that the engine makes of it.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use tonic::metadata::MetadataValue;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Response, Status};

use self::wire::cluster_client::ClusterClient;
use self::wire::compare::{Operand, Relation, Target};
use self::wire::kv_client::KvClient;
use self::wire::maintenance_client::MaintenanceClient;
use self::wire::{Compare, DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, request_op};

pub mod wire {
    tonic::include_proto!("etcdserverpb");
}

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_RESPONSE_BYTES: usize = 256 << 20;

type Transport = InterceptedService<Channel, fn(Request<()>) -> Result<Request<()>, Status>>;

#[derive(Clone)]
pub struct Client(Transport);

impl Client {
    /// It connects with its first call. Make it on the runtime that is to carry its calls.
    pub fn new(url: &str, tls_dir: Option<&Path>) -> Result<Self, String> {
        check_scheme(url, tls_dir)?;
        let failed = |error: tonic::transport::Error| explain(error.to_string(), &error);
        let mut endpoint = Endpoint::from_shared(url.to_owned()).map_err(failed)?.connect_timeout(CONNECT_TIMEOUT);
        if let Some(dir) = tls_dir {
            let files = drover_proto::tls::Identity::load(dir).map_err(|error| error.to_string())?;
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(files.ca));
            endpoint = endpoint.tls_config(tls.identity(Identity::from_pem(files.cert, files.key))).map_err(failed)?;
        }
        Ok(Self(InterceptedService::new(endpoint.connect_lazy(), require_leader)))
    }

    pub fn kv(&self) -> KvClient<Transport> {
        KvClient::new(self.0.clone()).max_decoding_message_size(MAX_RESPONSE_BYTES)
    }

    pub fn cluster(&self) -> ClusterClient<Transport> {
        ClusterClient::new(self.0.clone())
    }

    pub fn maintenance(&self) -> MaintenanceClient<Transport> {
        MaintenanceClient::new(self.0.clone())
    }
}

/// Given an `http://` URL, tonic would ignore the certificates and send plain text.
pub fn check_scheme(url: &str, tls_dir: Option<&Path>) -> Result<(), String> {
    if url.starts_with(if tls_dir.is_some() { "https://" } else { "http://" }) {
        return Ok(());
    }
    Err(format!("{url:?} must start with https:// if a TLS directory is given, and http:// if not"))
}

/// Has a member that knows no leader refuse the call at once, rather than hold it.
fn require_leader(mut request: Request<()>) -> Result<Request<()>, Status> {
    request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
    Ok(request)
}

/// Adds the causes that tonic keeps out of its own message.
fn explain(mut text: String, error: &dyn Error) -> String {
    for cause in std::iter::successors(error.source(), |&cause| cause.source()) {
        if !text.contains(&cause.to_string()) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// The answer to a call, or why there was none in time.
pub async fn within<T>(limit: Duration, call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, String> {
    let answer = tokio::time::timeout(limit, call).await.map_err(|_| format!("no answer in {limit:?}"))?;
    answer.map(Response::into_inner).map_err(|status| explain(status.message().to_owned(), &status))
}

impl RangeRequest {
    pub fn one(key: impl Into<Vec<u8>>) -> Self {
        Self { key: key.into(), ..Self::default() }
    }
}

impl Compare {
    pub fn value(key: String, relation: Relation, value: String) -> Self {
        let operand = Some(Operand::Value(value.into()));
        Self { result: relation.into(), target: Target::Value.into(), key: key.into(), operand }
    }

    /// Holds if `revision` was the last to write the key. A missing key has the revision zero.
    pub fn written_at(key: String, revision: i64) -> Self {
        let operand = Some(Operand::ModRevision(revision));
        Self { result: Relation::Equal.into(), target: Target::Mod.into(), key: key.into(), operand }
    }
}

impl RequestOp {
    pub fn get(key: String) -> Self {
        Self { request: Some(request_op::Request::Range(RangeRequest::one(key))) }
    }

    pub fn put(key: String, value: impl Into<Vec<u8>>) -> Self {
        Self { request: Some(request_op::Request::Put(PutRequest { key: key.into(), value: value.into() })) }
    }

    pub fn delete(start: String, end: String) -> Self {
        let keys = DeleteRangeRequest { key: start.into(), range_end: end.into() };
        Self { request: Some(request_op::Request::DeleteRange(keys)) }
    }
}
