//! Connections to other agents, and which of them have failed lately.

use std::io;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::NodeId;
use drover_proto::peer::{Link, Reply, Request};
use drover_proto::tls::Credentials;
use drover_store::Activity;
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::data::cluster::ClusterState;
use crate::data::metrics;

const MAX_IDLE_LINKS: usize = 64;
/// Well under the time after which the other end closes a silent connection.
const LINK_IDLE: Duration = Duration::from_secs(15);
/// How long a node or an address that failed is tried only after the others.
const SUSPICION: Duration = Duration::from_secs(10);

/// A link, and where it leads.
pub struct Peer {
    pub node: NodeId,
    pub address: SocketAddr,
    link: Link,
}

impl Deref for Peer {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl DerefMut for Peer {
    fn deref_mut(&mut self) -> &mut Link {
        &mut self.link
    }
}

/// The first of `links` on which something arrives within `longest`.
pub fn first_readable(links: &[&Link], longest: Duration) -> Option<usize> {
    let mut fds: Vec<_> = links.iter().map(|link| PollFd::new(*link, PollFlags::IN)).collect();
    let timeout = Timespec::try_from(longest).ok()?;
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, Some(&timeout))).ok()?;
    fds.iter().position(|fd| !fd.revents().is_empty())
}

pub struct Peers {
    credentials: Credentials,
    cluster: Arc<ClusterState>,
    /// Where peers reach this agent, the main address first.
    own_addresses: RwLock<Vec<SocketAddr>>,
    /// The most recently used last.
    idle: Mutex<Vec<(Peer, Instant)>>,
    suspect_nodes: Mutex<FxHashMap<NodeId, Instant>>,
    /// Suspects that let a request time out, and have not shaken hands since.
    silent: Mutex<FxHashSet<NodeId>>,
    suspect_addresses: Mutex<FxHashMap<SocketAddr, Instant>>,
    /// Of this node's link, in each direction. Only writers' streams count as incoming: a read also waits for a disk.
    pub outgoing: Activity,
    pub incoming: Activity,
}

impl Peers {
    pub fn new(credentials: &Credentials, cluster: &Arc<ClusterState>) -> Arc<Self> {
        Arc::new(Self {
            credentials: credentials.clone(),
            cluster: cluster.clone(),
            own_addresses: RwLock::default(),
            idle: Mutex::default(),
            suspect_nodes: Mutex::default(),
            silent: Mutex::default(),
            suspect_addresses: Mutex::default(),
            outgoing: Activity::default(),
            incoming: Activity::default(),
        })
    }

    pub fn own_addresses(&self) -> Vec<SocketAddr> {
        self.own_addresses.read().clone()
    }

    pub fn set_own_addresses(&self, addresses: Vec<SocketAddr>) {
        *self.own_addresses.write() = addresses;
    }

    pub fn is_suspect(&self, node: &NodeId) -> bool {
        self.suspect_nodes.lock().get(node).is_some_and(|until| *until > Instant::now())
    }

    /// Whether there is no use in waiting out the node's other connections, one after another.
    pub fn is_silent(&self, node: &NodeId) -> bool {
        self.silent.lock().contains(node)
    }

    pub fn suspect(&self, node: &NodeId, period: Duration) {
        self.suspect_nodes.lock().insert(node.clone(), Instant::now() + period);
    }

    pub fn failed(&self, node: &NodeId, error: &io::Error) {
        if !self.is_suspect(node) {
            tracing::warn!(%node, %error, "a peer failed");
        }
        metrics::PEER_FAILURES.with_label_values(metrics::NO_LABELS).inc();
        self.suspect(node, SUSPICION);
        self.silent.lock().extend((error.kind() == io::ErrorKind::TimedOut).then(|| node.clone()));
        self.idle.lock().retain(|(peer, _)| peer.node != *node);
    }

    /// Keeps a link whose exchange is over.
    pub fn put_back(&self, peer: Peer) {
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE_LINKS {
            idle.remove(0);
        }
        idle.push((peer, Instant::now()));
    }

    fn take_idle(&self, address: SocketAddr) -> Option<Peer> {
        loop {
            let mut idle = self.idle.lock();
            let at = idle.iter().rposition(|(peer, _)| peer.address == address)?;
            let (peer, _) = idle.remove(at);
            drop(idle);
            // All that an idle link can bring is its end.
            if first_readable(&[&peer], Duration::ZERO).is_none() {
                return Some(peer);
            }
        }
    }

    pub fn expire(&self) {
        let now = Instant::now();
        self.idle.lock().retain(|(_, since)| now - *since < LINK_IDLE);
        self.suspect_nodes.lock().retain(|_, until| *until > now);
        self.silent.lock().retain(|node| self.is_suspect(node));
        self.suspect_addresses.lock().retain(|_, until| *until > now);
    }

    /// A node's addresses, the best first: `preferred`, then those on the pools' networks that this node is on too.
    fn addresses_of(&self, node: &NodeId, preferred: Option<SocketAddr>) -> Vec<SocketAddr> {
        let cluster = self.cluster.view();
        let mut addresses = cluster.nodes.get(node).map(|node| node.addresses.clone()).unwrap_or_default();
        if addresses.len() > 1 {
            let (own, suspects) = (self.own_addresses.read(), self.suspect_addresses.lock());
            let common = || cluster.networks.iter().filter(|network| own.iter().any(|own| network.contains(own.ip())));
            addresses.sort_by_key(|address| {
                let network = common().position(|network| network.contains(address.ip()));
                (suspects.contains_key(address), Some(*address) != preferred, network.unwrap_or(usize::MAX))
            });
        }
        addresses
    }

    /// Sends `request` to `node`, at the address `preferred` if that works.
    pub fn send(&self, node: &NodeId, preferred: Option<SocketAddr>, request: &Request) -> io::Result<Peer> {
        let mut failure = io::Error::new(io::ErrorKind::NotConnected, "its address is not known");
        for address in self.addresses_of(node, preferred) {
            let connect = || Link::connect(address, &self.credentials);
            let link = self.take_idle(address).map_or_else(connect, |peer| Ok(peer.link));
            match link.and_then(|mut link| link.send(request, &[]).map(|()| link)) {
                Ok(link) => {
                    self.silent.lock().remove(node);
                    return Ok(Peer { node: node.clone(), address, link });
                }
                Err(error) => failure = error,
            }
            self.suspect_addresses.lock().insert(address, Instant::now() + SUSPICION);
        }
        self.failed(node, &failure);
        Err(failure)
    }

    /// Notes that an exchange with `peer` broke off.
    pub fn link_failed(&self, peer: &Peer, error: &io::Error) {
        self.suspect_addresses.lock().insert(peer.address, Instant::now() + SUSPICION);
        self.failed(&peer.node, error);
    }

    pub fn ask(&self, node: &NodeId, request: &Request) -> io::Result<(Peer, Reply)> {
        let mut peer = self.send(node, None, request)?;
        let reply = peer.receive().inspect_err(|error| self.link_failed(&peer, error))?;
        Ok((peer, reply))
    }
}
