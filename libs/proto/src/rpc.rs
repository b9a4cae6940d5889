//! Calls to the operator: one request frame and its reply, on a pooled connection.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::tls::{self, Credentials, Role};
use crate::{access, admin, backup, control, flows, frame, lineage, trash};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For each further frame of a long reply.
const PART_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE_CONNECTIONS: usize = 4;
const BACKLOG: u32 = 1024;

/// The first frame on a connection to the operator.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Service {
    /// [`Request`]s follow, each answered by a `Result<Reply, CallError>`.
    Calls,
    /// The messages of [`crate::session`] follow.
    Session,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorCode {
    Invalid,
    NotFound,
    AlreadyExists,
    /// Something must change before the call can work: the message says what.
    Precondition,
    Denied,
    /// The same call may work later, or on another replica.
    Unavailable,
    Internal,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct CallError {
    pub code: ErrorCode,
    pub message: String,
}

impl CallError {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

/// A request, and the type of its reply. Every call may be repeated without harm.
pub trait Call: Into<Request> {
    type Reply: Serialize + DeserializeOwned;
    const TIMEOUT: Duration;
}

macro_rules! calls {
    ($($role:ident, $seconds:literal s: $module:ident::$name:ident -> $reply:ty;)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        pub enum Request {
            $($name(Box<$module::$name>),)*
        }

        impl Request {
            /// Who may make this call.
            pub fn role(&self) -> Role {
                match self {
                    $(Self::$name(_) => Role::$role,)*
                }
            }

            pub fn name(&self) -> &'static str {
                match self {
                    $(Self::$name(_) => stringify!($name),)*
                }
            }
        }

        $(
            impl From<$module::$name> for Request {
                fn from(call: $module::$name) -> Self {
                    Self::$name(Box::new(call))
                }
            }

            impl Call for $module::$name {
                type Reply = $reply;
                const TIMEOUT: Duration = Duration::from_secs($seconds);
            }
        )*
    };
}

calls! {
    Agent, 5 s: control::Heartbeat -> control::Directive;
    Agent, 5 s: control::Locate -> Vec<control::Location>;
    Agent, 2 s: flows::ReportLinks -> ();
    Agent, 2 s: flows::PlanRead -> Vec<flows::ReadPart>;
    Agent, 100 s: access::AdmitMount -> access::Admitted;
    Admin, 30 s: admin::Apply -> Vec<admin::Applied>;
    Admin, 60 s: admin::CreateVolume -> admin::VolumeStatus;
    Admin, 30 s: admin::UpdateVolume -> admin::VolumeStatus;
    Admin, 30 s: admin::DeleteVolume -> ();
    Admin, 10 s: admin::GetVolume -> admin::VolumeStatus;
    Admin, 10 s: admin::FindVolume -> Option<admin::VolumeStatus>;
    Admin, 30 s: admin::ListVolumes -> Vec<admin::ListedVolume>;
    Admin, 10 s: admin::ListPolicies -> Vec<admin::PolicyStatus>;
    Admin, 10 s: admin::Status -> admin::ClusterStatus;
    Admin, 30 s: admin::Where -> admin::FilePlacement;
    Admin, 30 s: admin::PodWeights -> Vec<admin::NodeWeight>;
    Admin, 30 s: admin::Drain -> admin::DrainProgress;
    Admin, 300 s: admin::Fsck -> admin::FsckReport;
    Admin, 60 s: admin::Plan -> admin::PlanReport;
    Admin, 30 s: admin::SetStep -> ();
    Admin, 30 s: lineage::RunPod -> ();
    Admin, 120 s: lineage::Warm -> lineage::Warming;
    Admin, 30 s: lineage::ListSteps -> Vec<lineage::LearnedStep>;
    Admin, 120 s: trash::ListTrash -> trash::TrashPage;
    Admin, 3600 s: trash::RestoreTrash -> trash::Restored;
    Admin, 600 s: trash::EmptyTrash -> u64;
    Admin, 30 s: trash::ListDeletedVolumes -> Vec<trash::DeletedVolume>;
    Admin, 30 s: trash::UndeleteVolume -> admin::VolumeStatus;
    Admin, 120 s: trash::ReadSnapshot -> drover_model::Bytes;
    Admin, 60 s: backup::ReadBackup -> drover_model::Bytes;
    Admin, 60 s: backup::WriteBackup -> ();
    Admin, 600 s: backup::RestoreCatalog -> ();
    Admin, 120 s: backup::ListBackups -> Vec<backup::StoredBackup>;
}

type Connection = client::TlsStream<TcpStream>;

/// Reaches the leading operator. A replica that does not lead refuses connections.
#[derive(Clone)]
pub struct Client {
    address: Arc<str>,
    credentials: Credentials,
    idle: Arc<Mutex<Vec<Connection>>>,
}

impl Client {
    /// `address` is `host:port`. Every address of the host is tried.
    pub fn new(address: &str, credentials: Credentials) -> Self {
        Self { address: address.into(), credentials, idle: Arc::default() }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Reply, CallError> {
        let request = call.into();
        let attempts = async {
            let pooled = self.idle.lock().pop();
            if let Some(connection) = pooled
                && let Ok(begun) = begin(connection, &request).await
            {
                return Ok(begun);
            }
            begin(self.connect().await?, &request).await
        };
        let exchange = async {
            let (mut connection, mut reply, mut whole) = timeout(C::TIMEOUT, attempts).await??;
            let answer = loop {
                match whole {
                    Some(answer) => break answer,
                    None => whole = timeout(PART_TIMEOUT, reply.read_part(&mut connection)).await??,
                }
            };
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE_CONNECTIONS {
                idle.push(connection);
            }
            io::Result::Ok(answer)
        };
        exchange.await.unwrap_or_else(|error| {
            self.idle.lock().clear();
            let message = format!("cannot reach the operator at {}: {error}", self.address);
            Err(CallError::new(ErrorCode::Unavailable, message))
        })
    }

    async fn connect(&self) -> io::Result<Connection> {
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "it has no address");
        for address in tokio::net::lookup_host(&*self.address).await? {
            match connect(address, &self.credentials, Role::Operator).await {
                Ok(mut connection) => return frame::write(&mut connection, &Service::Calls).await.map(|()| connection),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

/// Sends a request, and reads the first frame of its reply.
async fn begin<R: DeserializeOwned>(
    mut connection: Connection,
    request: &Request,
) -> io::Result<(Connection, frame::Reply, Option<R>)> {
    frame::write(&mut connection, request).await?;
    let mut reply = frame::Reply::default();
    let whole = reply.read_part(&mut connection).await?;
    Ok((connection, reply, whole))
}

/// Opens a connection to a peer that must have `role`.
pub async fn connect(address: SocketAddr, credentials: &Credentials, role: Role) -> io::Result<Connection> {
    let attempt = async {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        TlsConnector::from(credentials.client_config()).connect(tls::server_name(), socket).await
    };
    let connection = timeout(CONNECT_TIMEOUT, attempt).await??;
    role.require(connection.get_ref().1)?;
    Ok(connection)
}

/// Shakes hands with a peer, and says what its certificate makes it.
pub async fn accept(socket: TcpStream, credentials: &Credentials) -> io::Result<(server::TlsStream<TcpStream>, Role)> {
    socket.set_nodelay(true)?;
    let stream = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(credentials.server_config()).accept(socket)).await??;
    let role = Role::of_peer(stream.get_ref().1).ok_or_else(|| io::Error::other("the certificate names no role"))?;
    Ok((stream, role))
}

/// `[::]` stands for every address of both families, and on a machine without IPv6 for those of IPv4.
async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    if address.ip() != Ipv6Addr::UNSPECIFIED {
        return TcpListener::bind(address).await;
    }
    let Ok(socket) = TcpSocket::new_v6() else {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await;
    };
    rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Binds a port. The error is a sentence for whoever started the process.
pub async fn listen(address: SocketAddr, purpose: &str) -> io::Result<TcpListener> {
    bind(address).await.map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => "the port is in use; stop what holds it, or choose another".to_owned(),
            _ => error.to_string(),
        };
        io::Error::new(error.kind(), format!("cannot listen on {address} for {purpose}: {cause}"))
    })
}
