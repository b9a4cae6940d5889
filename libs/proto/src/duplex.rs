//! A blocking TLS connection on which any thread sends frames while one thread receives them.
//!
//! Filesystem calls run on plain threads. Sending straight from them saves two hand-overs to a runtime on every
//! round trip.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::ClientConnection;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::frame;
use crate::rpc::CONNECT_TIMEOUT;
use crate::tls::{self, Credentials, Role};

const SEND_TIMEOUT: Duration = Duration::from_secs(10);
const READ_BYTES: usize = 32 << 10;

struct Shared {
    socket: TcpStream,
    tls: Mutex<ClientConnection>,
    /// Held from encryption until the bytes are in the socket, so that records stay in order. It is apart from
    /// `tls`, so that a full socket never stops the receiver.
    sending: Mutex<()>,
}

#[derive(Clone)]
pub struct Sender(Arc<Shared>);

pub struct Receiver {
    shared: Arc<Shared>,
    incoming: Box<[u8]>,
    plain: Vec<u8>,
}

/// Connects to the first address of `host_and_port` that answers as a peer in `role`.
pub fn connect(host_and_port: &str, credentials: &Credentials, role: Role) -> io::Result<(Sender, Receiver)> {
    let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, format!("{host_and_port} has no address")));
    for address in host_and_port.to_socket_addrs()? {
        outcome = outcome.or_else(|_| handshake(address, credentials, role));
    }
    let shared = Arc::new(outcome?);
    Ok((Sender(shared.clone()), Receiver { shared, incoming: vec![0; READ_BYTES].into(), plain: Vec::new() }))
}

fn handshake(address: SocketAddr, credentials: &Credentials, role: Role) -> io::Result<Shared> {
    let mut socket = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(CONNECT_TIMEOUT))?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    let mut tls = ClientConnection::new(credentials.client_config(), tls::server_name()).map_err(io::Error::other)?;
    tls.set_buffer_limit(None);
    while tls.is_handshaking() {
        tls.complete_io(&mut socket)?;
    }
    role.require(&tls)?;
    Ok(Shared { socket, tls: Mutex::new(tls), sending: Mutex::new(()) })
}

impl Sender {
    /// A failure closes the connection, so the receiver learns of it too.
    pub fn send<T: Serialize>(&self, message: &T) -> io::Result<()> {
        self.try_send(message).inspect_err(|_| self.close())
    }

    fn try_send<T: Serialize>(&self, message: &T) -> io::Result<()> {
        let plain = frame::encode(message)?;
        let mut records = Vec::with_capacity(plain.len() + 64);
        let _sending = self.0.sending.lock();
        {
            let mut tls = self.0.tls.lock();
            tls.writer().write_all(&plain)?;
            while tls.wants_write() {
                tls.write_tls(&mut records)?;
            }
        }
        (&self.0.socket).write_all(&records)
    }

    pub fn close(&self) {
        // It fails only on a socket that is closed already.
        let _ = self.0.socket.shutdown(Shutdown::Both);
    }
}

impl Receiver {
    /// The next message, or `None` if none is whole within `timeout`.
    pub fn receive<T: DeserializeOwned>(&mut self, timeout: Duration) -> io::Result<Option<T>> {
        let deadline = Instant::now() + timeout;
        loop {
            if let Some((message, len)) = frame::decode(&self.plain)? {
                self.plain.drain(..len);
                self.plain.shrink_to(READ_BYTES);
                return Ok(Some(message));
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                return Ok(None);
            }
            self.shared.socket.set_read_timeout(Some(left))?;
            match (&self.shared.socket).read(&mut self.incoming) {
                Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")),
                Ok(len) => self.decrypt(len)?,
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn decrypt(&mut self, len: usize) -> io::Result<()> {
        let mut records = &self.incoming[..len];
        let mut tls = self.shared.tls.lock();
        while !records.is_empty() && tls.read_tls(&mut records)? > 0 {
            let ready = tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read();
            let start = self.plain.len();
            self.plain.resize(start + ready, 0);
            tls.reader().read_exact(&mut self.plain[start..])?;
        }
        Ok(())
    }
}
