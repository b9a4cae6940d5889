//! A blocking connection to or from an agent, which tells a slow peer from a dead one.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rustix::net::sockopt;
use rustls::{ClientConnection, Connection};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{MAX_PART_BYTES, Reply, Request};
use crate::frame;
use crate::tls::{self, Credentials, Role};

/// After this much silence a peer must prove that it lives, by shaking hands on a new connection within as long again.
const STALL: Duration = Duration::from_secs(2);
/// How long a peer that lives may be silent, as when its disk is slow.
const PATIENCE: Duration = Duration::from_secs(60);
/// rustls asks for 4 KiB at a time, which would be a system call each.
const SOCKET_BUFFER_BYTES: usize = 64 << 10;
/// No frame between agents comes near this, so a connection never holds more for one.
const MAX_FRAME_BYTES: u64 = 128 << 10;

pub struct Link {
    tls: Connection,
    socket: BufReader<TcpStream>,
    /// At the end that connected.
    origin: Option<(SocketAddr, Credentials)>,
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

fn silent() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the peer does not answer")
}

impl Link {
    fn new(tls: impl Into<Connection>, socket: TcpStream, timeout: Duration) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        socket.set_nodelay(true)?;
        // A host that has rebooted shakes hands, and only a probe shows that it has forgotten this connection.
        sockopt::set_socket_keepalive(&socket, true)?;
        sockopt::set_tcp_keepidle(&socket, STALL)?;
        sockopt::set_tcp_keepintvl(&socket, STALL)?;
        sockopt::set_tcp_keepcnt(&socket, PATIENCE.div_duration_f32(STALL) as u32)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        let mut tls = tls.into();
        // Each `send` bounds it, and drains it.
        tls.set_buffer_limit(None);
        Ok(Self { tls, socket: BufReader::with_capacity(SOCKET_BUFFER_BYTES, socket), origin: None })
    }

    pub fn connect(address: SocketAddr, credentials: &Credentials) -> io::Result<Self> {
        let tls = ClientConnection::new(credentials.client_config(), tls::server_name()).map_err(io::Error::other)?;
        let mut link = Self::new(tls, TcpStream::connect_timeout(&address, STALL)?, STALL)?;
        while link.tls.is_handshaking() {
            link.flush()?;
            link.take_in()?;
        }
        link.flush()?;
        Role::Agent.require(&link.tls)?;
        Ok(Self { origin: Some((address, credentials.clone())), ..link })
    }

    /// Takes over a connection from [`crate::rpc::accept`].
    pub fn accepted(stream: tokio_rustls::server::TlsStream<tokio::net::TcpStream>) -> io::Result<Self> {
        let (socket, tls) = stream.into_inner();
        Self::new(tls, socket.into_std()?, PATIENCE)
    }

    /// The addresses of this end and of the other.
    pub fn ends(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        // A socket for both families spells an IPv4 address as one of IPv6.
        let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Ok((plain(self.socket.get_ref().local_addr()?), plain(self.socket.get_ref().peer_addr()?)))
    }

    fn patiently(&mut self, mut step: impl FnMut(&mut Self) -> io::Result<usize>) -> io::Result<usize> {
        let mut since = None;
        loop {
            match step(self) {
                Err(error) if is_timeout(&error) => {
                    let waited = since.get_or_insert_with(Instant::now).elapsed();
                    let origin = self.origin.as_ref().filter(|_| waited < PATIENCE).ok_or_else(silent)?;
                    Self::connect(origin.0, &origin.1).map_err(|_| silent())?;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")),
                other => return other,
            }
        }
    }

    fn take_in(&mut self) -> io::Result<()> {
        self.patiently(|link| link.tls.read_tls(&mut link.socket))?;
        self.tls.process_new_packets().map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            self.patiently(|link| link.tls.write_tls(link.socket.get_mut()))?;
        }
        Ok(())
    }

    /// Has a message and its raw bytes go out with the next `send` or `flush`.
    pub fn queue(&mut self, message: &impl Serialize, raw: &[u8]) -> io::Result<()> {
        let frame = frame::encode(message)?;
        let queued = self.tls.writer().write_vectored(&[io::IoSlice::new(&frame), io::IoSlice::new(raw)])?;
        if queued == frame.len() + raw.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }

    pub fn send(&mut self, message: &impl Serialize, raw: &[u8]) -> io::Result<()> {
        self.queue(message, raw)?;
        self.flush()
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut len = [0; 4];
        self.read_exact(&mut len)?;
        if u64::from(u32::from_le_bytes(len)) > MAX_FRAME_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a message is over the limit between agents"));
        }
        frame::read_blocking(&mut len.chain(self))
    }

    /// Reads the `len` raw bytes that a frame announced into the front of `buffer`.
    pub fn receive_raw<'a>(&mut self, len: u32, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let raw = buffer.get_mut(..len as usize).filter(|raw| raw.len() <= MAX_PART_BYTES);
        let raw = raw.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, format!("{len} bytes are too many")))?;
        self.read_exact(raw)?;
        Ok(raw)
    }

    pub fn ask(&mut self, request: &Request) -> io::Result<Reply> {
        self.send(request, &[])?;
        self.receive()
    }
}

impl Read for Link {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(out) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.take_in()?,
                other => return other,
            }
        }
    }
}

/// Becomes readable when the reply to a request begins to arrive.
impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.get_ref().as_fd()
    }
}
