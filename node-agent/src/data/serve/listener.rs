//! Accepts connections on the peer port, within bounds, and gives each a thread.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use drover_proto::peer::Link;
use drover_proto::rpc;
use drover_proto::tls::Credentials;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::connection::Service;

const MAX_CONNECTIONS: usize = 768;
const MAX_HANDSHAKES: usize = 256;

pub async fn accept(service: Service, credentials: Credentials, listener: TcpListener) {
    let service = Arc::new(service);
    let (handshakes, connections) =
        (Arc::new(Semaphore::new(MAX_HANDSHAKES)), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    while let Ok(handshake) = handshakes.clone().acquire_owned().await {
        let Ok((socket, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (service, credentials, connections) = (service.clone(), credentials.clone(), connections.clone());
        let admit = async move {
            let (stream, role) = rpc::accept(socket, &credentials).await?;
            drop(handshake);
            let permit = connections.try_acquire_owned().map_err(io::Error::other)?;
            let link = Link::accepted(stream)?;
            std::thread::Builder::new().name("peer".into()).spawn(move || {
                service.serve(link, role);
                drop(permit);
            })
        };
        tokio::spawn(async move { admit.await.inspect_err(|error| tracing::debug!(%from, %error, "turned away")) });
    }
}
