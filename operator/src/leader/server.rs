//! The operator's port: calls and catalog sessions, each from a peer whose certificate allows it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use drover_proto::admin::Hazard;
use drover_proto::frame;
use drover_proto::rpc::{self, CallError, ErrorCode, Request, Service};
use drover_proto::tls::{Credentials, Role};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Shared, calls};

/// A node has a session for each volume that it has mounted.
const MAX_SESSIONS: usize = 250_000;
/// The rest is for calls, so that nodes stay up however many volumes they ask to mount.
const MAX_CONNECTIONS: usize = 2 * MAX_SESSIONS;
/// Peers that have shown no certificate yet.
const MAX_HANDSHAKES: usize = 1024;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// For a whole request to arrive, or a whole reply to leave. A caller whose connection was closed opens another.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// A permit for each session that may yet connect.
pub struct Sessions(Semaphore);

impl Default for Sessions {
    fn default() -> Self {
        Self(Semaphore::new(MAX_SESSIONS))
    }
}

impl Sessions {
    pub fn hazards(&self) -> Option<Hazard> {
        let message = || format!("nodes have {MAX_SESSIONS} mounts in all, and no more can be made");
        (self.0.available_permits() == 0).then(|| Hazard::new("TooManyMounts", None, message()))
    }
}

/// Dropping the future closes every connection.
pub async fn serve(shared: Arc<Shared>, listener: TcpListener, credentials: Credentials) {
    let (mut connections, handshakes) = (JoinSet::new(), Arc::new(Semaphore::new(MAX_HANDSHAKES)));
    loop {
        let accept = async { (handshakes.clone().acquire_owned().await, listener.accept().await) };
        let (Ok(handshake), accepted) = (tokio::select! {
            Some(ended) = connections.join_next() => {
                // A connection's panic may have left the planner half changed.
                if ended.is_err_and(|error| error.is_panic()) {
                    return;
                }
                continue;
            }
            accepted = accept, if connections.len() < MAX_CONNECTIONS => accepted,
        }) else {
            return;
        };
        match accepted {
            Ok((socket, peer)) => {
                let (shared, credentials) = (shared.clone(), credentials.clone());
                connections.spawn(async move {
                    if let Err(error) = connection(&shared, socket, &credentials, handshake).await {
                        tracing::debug!(%peer, %error, "a connection ended");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn connection(
    shared: &Arc<Shared>,
    socket: TcpStream,
    credentials: &Credentials,
    handshake: OwnedSemaphorePermit,
) -> io::Result<()> {
    let (mut stream, role) = rpc::accept(socket, credentials).await?;
    drop(handshake);
    if let Service::Session = timeout(GREETING_TIMEOUT, frame::read(&mut stream)).await?? {
        Role::Agent.require(stream.get_ref().1)?;
        let _permit = shared.sessions.0.try_acquire().map_err(io::Error::other)?;
        return shared.catalog.serve_session(stream).await;
    }
    loop {
        let reply = match timeout(IDLE_TIMEOUT, frame::read::<Request>(&mut stream)).await? {
            Ok(request) if request.role() == role => calls::answer(shared, request).await,
            Ok(request) => {
                let message = format!("{} needs the certificate of an {}", request.name(), request.role().as_str());
                calls::refusal(CallError::new(ErrorCode::Denied, message))
            }
            // A newer release may know calls that this one does not, and deserves to hear so.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let refusal = calls::refusal(CallError::new(ErrorCode::Invalid, error.to_string()));
                timeout(GREETING_TIMEOUT, async { stream.write_all(&refusal).await.and(stream.shutdown().await) })
                    .await??;
                return Err(error);
            }
            Err(error) => return Err(error),
        };
        timeout(IDLE_TIMEOUT, async { stream.write_all(&reply).await.and(stream.flush().await) }).await??;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_session_raises_a_hazard_until_one_ends() {
        let sessions = Sessions::default();
        let _others = sessions.0.try_acquire_many(249_999).unwrap();
        let last = sessions.0.try_acquire().unwrap();
        assert_eq!(sessions.hazards().unwrap().kind, "TooManyMounts");
        drop(last);
        assert_eq!(sessions.hazards(), None);
    }
}
