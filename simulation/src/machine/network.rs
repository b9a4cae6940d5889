//! TCP between hosts. Bytes arrive in order, late, or when a cut link is back, and never changed.

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::descriptors::{Descriptor, Fd, Object};
use super::hosts::HostId;
use super::scheduler::Timer;
use super::{Errno, Machine, spread};

/// The most that is sent and not yet read, in one direction of a connection.
const WINDOW_BYTES: usize = 256 << 10;
const LATENCY: [Duration; 2] = [Duration::from_micros(30), Duration::from_millis(1)];
const FIRST_RESEND: Duration = Duration::from_millis(200);
const LAST_RESEND: Duration = Duration::from_secs(3);

enum Packet {
    Connect(u16),
    Accept,
    Data(Vec<u8>),
    End,
    Reset,
}

#[derive(Clone, Copy)]
pub struct End {
    fd: Fd,
    pub host: HostId,
    pub port: u16,
}

/// The packets that one socket has on their way. It outlives the socket, as the kernel sends what a closed one left.
struct Stream {
    from: End,
    to: End,
    packets: VecDeque<(Duration, Packet)>,
    bytes: usize,
    resend_after: Duration,
}

/// One direction between two hosts.
#[derive(Default)]
pub struct Link {
    /// How many faults cut it now.
    pub cuts: u32,
    pub delay: Duration,
}

#[derive(Default)]
pub struct Network {
    streams: BTreeMap<Fd, Stream>,
    links: FxHashMap<(HostId, HostId), Link>,
}

#[derive(Default)]
pub struct Socket {
    pub host: HostId,
    pub port: u16,
    pub peer: Option<End>,
    /// The connections that wait, if it listens.
    pub backlog: Option<VecDeque<Fd>>,
    pub error: Option<Errno>,
    pub is_blocking: bool,
    /// It has `SO_KEEPALIVE`.
    pub sends_probes: bool,
    pub read_timeout: Option<Duration>,
    pub write_timeout: Option<Duration>,
    is_connected: bool,
    inbox: VecDeque<u8>,
    has_read_all: bool,
    has_sent_all: bool,
}

impl Socket {
    pub fn new(host: HostId, is_blocking: bool) -> Self {
        Self { host, is_blocking, ..Self::default() }
    }

    pub fn readiness(&self, has_room: bool) -> i32 {
        let has_input = !self.inbox.is_empty() || self.backlog.as_ref().is_some_and(|waiting| !waiting.is_empty());
        let bits = [
            (has_input, libc::EPOLLIN),
            (self.has_read_all, libc::EPOLLIN | libc::EPOLLRDHUP),
            (self.is_connected && has_room, libc::EPOLLOUT),
            (self.error.is_some(), libc::EPOLLIN | libc::EPOLLOUT | libc::EPOLLERR | libc::EPOLLHUP),
        ];
        bits.iter().filter(|(holds, _)| *holds).fold(0, |all, (_, bit)| all | bit)
    }
}

impl Machine {
    /// Leads to any host that listens on the port, as a Kubernetes Service does.
    pub const SERVICE: Ipv4Addr = Ipv4Addr::new(127, 77, 1, 0);

    pub fn link(&mut self, from: HostId, to: HostId) -> &mut Link {
        self.network.links.entry((from, to)).or_default()
    }

    pub fn reaches(&mut self, from: HostId, to: HostId) -> bool {
        self.link(from, to).cuts == 0 && self.hosts[to.0].is_on
    }

    pub fn latency(&mut self, from: HostId, to: HostId) -> Duration {
        spread(&mut self.rng, LATENCY[0], LATENCY[1]) + self.link(from, to).delay.mul_f64(0.5 + self.rng.f64() / 2.0)
    }

    pub(super) fn socket(&mut self, fd: Fd) -> Result<&mut Socket, Errno> {
        if let Object::Socket(socket) = self.descriptors.object(fd)? { Ok(socket) } else { Err(libc::ENOTSOCK) }
    }

    fn find_socket(&self, fd: Fd) -> Option<&Socket> {
        if let Object::Socket(socket) = &self.descriptors.open.get(&fd)?.object { Some(socket) } else { None }
    }

    fn listeners(&self, port: u16) -> impl Iterator<Item = End> {
        self.descriptors.open.iter().filter_map(move |(&fd, descriptor)| match &descriptor.object {
            Object::Socket(it) if it.backlog.is_some() && it.port == port => Some(End { fd, host: it.host, port }),
            _ => None,
        })
    }

    pub(super) fn bind(&mut self, fd: Fd, port: u16) -> Result<(), Errno> {
        let host = self.socket(fd)?.host;
        if self.listeners(port).any(|listener| listener.host == host) {
            return Err(libc::EADDRINUSE);
        }
        self.socket(fd).map(|socket| socket.port = port)
    }

    pub(super) fn connect(&mut self, fd: Fd, address: SocketAddrV4) -> Result<(), Errno> {
        let host = match *address.ip() {
            Self::SERVICE => {
                let hosts: Vec<_> = self.listeners(address.port()).map(|listener| listener.host).collect();
                self.rng.choice(hosts).ok_or(libc::ECONNREFUSED)?
            }
            ip => (0..self.hosts.len()).map(HostId).find(|host| host.address() == ip).ok_or(libc::ENETUNREACH)?,
        };
        let peer = End { fd: self.descriptors.next_number(), host, port: address.port() };
        let socket = self.socket(fd)?;
        (socket.peer, socket.port) = (Some(peer), fd as u16 | 0x8000);
        let own = End { fd, host: socket.host, port: socket.port };
        self.post(own, peer, Packet::Connect(peer.port));
        Ok(())
    }

    /// A pipe, as a connection within this host.
    pub(super) fn pipe(&mut self) -> [Fd; 2] {
        let host = self.this_host();
        let ends = [(); 2].map(|()| self.add_descriptor(Object::Silent));
        for (own, other) in [(ends[0], ends[1]), (ends[1], ends[0])] {
            let socket =
                Socket { peer: Some(End { fd: other, host, port: 0 }), is_connected: true, ..Socket::new(host, true) };
            *self.descriptors.object(own).expect("a new descriptor") = Object::Socket(socket);
        }
        ends
    }

    fn room(&self, fd: Fd) -> usize {
        let unread = self.find_socket(fd).and_then(|it| self.find_socket(it.peer?.fd)).map_or(0, |it| it.inbox.len());
        WINDOW_BYTES.saturating_sub(unread + self.network.streams.get(&fd).map_or(0, |stream| stream.bytes))
    }

    pub(super) fn has_room(&self, fd: Fd) -> bool {
        self.room(fd) > 0
    }

    /// It fails with `EAGAIN` where a blocking call would wait.
    pub(super) fn send(&mut self, fd: Fd, bytes: &[u8]) -> Result<usize, Errno> {
        let (len, socket) = (bytes.len().min(self.room(fd)), self.socket(fd)?);
        let (own, peer) = (End { fd, host: socket.host, port: socket.port }, socket.peer.ok_or(libc::ENOTCONN)?);
        if socket.has_sent_all || socket.error.is_some() {
            return Err(libc::EPIPE);
        }
        if !socket.is_connected || (len == 0 && !bytes.is_empty()) {
            return Err(libc::EAGAIN);
        }
        self.post(own, peer, Packet::Data(bytes[..len].to_vec()));
        Ok(len)
    }

    pub(super) fn receive(&mut self, fd: Fd, out: &mut [u8]) -> Result<usize, Errno> {
        let peer = self.socket(fd)?.peer.ok_or(libc::ENOTCONN)?.fd;
        let (was_full, socket) = (!self.has_room(peer), self.socket(fd)?);
        socket.inbox.make_contiguous();
        let len = socket.inbox.read(out).unwrap_or(0);
        if len == 0 && !socket.has_read_all {
            return Err(socket.error.unwrap_or(libc::EAGAIN));
        }
        if was_full {
            self.changed(peer);
        }
        Ok(len)
    }

    pub(super) fn shut_down(&mut self, fd: Fd, how: i32) -> Result<(), Errno> {
        let socket = self.socket(fd)?;
        let (own, peer) = (End { fd, host: socket.host, port: socket.port }, socket.peer.ok_or(libc::ENOTCONN)?);
        socket.has_read_all |= how != libc::SHUT_WR;
        if how != libc::SHUT_RD && !std::mem::replace(&mut socket.has_sent_all, true) {
            self.post(own, peer, Packet::End);
        }
        self.changed(fd);
        Ok(())
    }

    pub(super) fn hang_up(&mut self, fd: Fd, socket: Socket) {
        socket.backlog.into_iter().flatten().for_each(|waiting| _ = self.close(waiting));
        if !socket.is_connected {
            self.network.streams.remove(&fd);
        } else if let Some(peer) = socket.peer {
            let last = if socket.inbox.is_empty() { Packet::End } else { Packet::Reset };
            self.post(End { fd, host: socket.host, port: socket.port }, peer, last);
        }
    }

    pub(super) fn drop_packets_of(&mut self, host: HostId) {
        self.network.streams.retain(|_, stream| stream.from.host != host);
    }

    /// A host that is back answers the probes of its old connections. The others stay open until they send.
    pub(super) fn answer_probes(&mut self, host: HostId) {
        let probing = self.descriptors.open.iter().filter_map(|(&fd, descriptor)| match &descriptor.object {
            Object::Socket(it) if it.sends_probes && it.is_connected => {
                Some((it.peer.filter(|peer| peer.host == host)?, End { fd, host: it.host, port: it.port }))
            }
            _ => None,
        });
        probing.collect::<Vec<_>>().into_iter().for_each(|(from, to)| self.post(from, to, Packet::Reset));
    }

    fn post(&mut self, from: End, to: End, packet: Packet) {
        let arrival = self.scheduler.now + self.latency(from.host, to.host);
        let stream = self.network.streams.entry(from.fd).or_insert_with(|| {
            self.scheduler.set_timer(arrival, Timer::Arrival(from.fd));
            Stream { from, to, packets: VecDeque::new(), bytes: 0, resend_after: FIRST_RESEND }
        });
        stream.bytes += if let Packet::Data(bytes) = &packet { bytes.len() } else { 0 };
        stream.packets.push_back((arrival, packet));
    }

    pub(super) fn deliver(&mut self, fd: Fd) {
        let Some(mut stream) = self.network.streams.remove(&fd) else { return };
        let (from, to, now) = (stream.from, stream.to, self.scheduler.now);
        let mut next = now + stream.resend_after;
        stream.resend_after = LAST_RESEND.min(stream.resend_after * 2);
        if self.reaches(from.host, to.host) {
            while let Some((_, packet)) = stream.packets.pop_front_if(|(arrival, _)| *arrival <= now) {
                stream.bytes -= if let Packet::Data(bytes) = &packet { bytes.len() } else { 0 };
                self.arrive(from, to, packet);
            }
            let Some(&(arrival, _)) = stream.packets.front() else { return };
            (next, stream.resend_after) = (arrival, FIRST_RESEND);
        }
        self.scheduler.set_timer(next, Timer::Arrival(fd));
        self.network.streams.insert(fd, stream);
    }

    fn arrive(&mut self, from: End, to: End, packet: Packet) {
        match (packet, self.socket(to.fd)) {
            (Packet::Connect(port), _) => return self.admit(from, to, port),
            (Packet::Accept, Ok(socket)) => socket.is_connected = true,
            (Packet::Data(bytes), Ok(socket)) => socket.inbox.extend(&bytes),
            (Packet::End, Ok(socket)) => socket.has_read_all = true,
            (Packet::Reset, Ok(socket)) => {
                socket.error = Some(if socket.is_connected { libc::ECONNRESET } else { libc::ECONNREFUSED });
            }
            (Packet::Accept | Packet::Data(_), Err(_)) => self.post(to, from, Packet::Reset),
            (Packet::End | Packet::Reset, Err(_)) => {}
        }
        self.changed(to.fd);
    }

    fn admit(&mut self, from: End, to: End, port: u16) {
        let Some(listener) = self.listeners(port).find(|listener| listener.host == to.host) else {
            return self.post(to, from, Packet::Reset);
        };
        let socket = Socket { port, peer: Some(from), is_connected: true, ..Socket::new(to.host, false) };
        let owner = self.descriptors.open[&listener.fd].owner;
        self.descriptors.open.insert(to.fd, Descriptor { owner, object: Object::Socket(socket), watch: None });
        if let Ok(Socket { backlog: Some(backlog), .. }) = self.socket(listener.fd) {
            backlog.push_back(to.fd);
        }
        self.changed(listener.fd);
        self.post(to, from, Packet::Accept);
    }
}
