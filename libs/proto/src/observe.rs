//! The metrics and probe endpoints of a process. They carry no file data and take no commands.

use std::io;
use std::net::SocketAddr;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus::TextEncoder;

/// Serves `/metrics` from the default registry, `/healthz`, and `/readyz`, until the runtime ends. `ready` says why
/// the process is not ready, if it is not. Returns the address that was bound.
pub async fn serve(
    address: SocketAddr,
    ready: impl Fn() -> Result<(), String> + Clone + Send + Sync + 'static,
) -> io::Result<SocketAddr> {
    let listener = crate::rpc::listen(address, "metrics and probes").await?;
    let bound = listener.local_addr()?;
    let metrics = async || match TextEncoder::new().encode_to_string(&prometheus::gather()) {
        Ok(text) => Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let readiness = move || async move { ready().map(|()| "ok").map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, why)) };
    let routes =
        Router::new().route("/metrics", get(metrics)).route("/healthz", get("ok")).route("/readyz", get(readiness));
    tokio::spawn(async move {
        if let Err(error) = axum::serve(listener, routes).await {
            tracing::error!(%error, "the metrics endpoint stopped");
        }
    });
    Ok(bound)
}
