//! This host's network interfaces, and the addresses at which peers can reach the agent.

use std::ffi::CStr;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use drover_model::Network;
use drover_proto::control::MAX_ADDRESSES;
use rustc_hash::FxHashMap;

use crate::data::config::Config;

/// Each address of this host, with the name of its interface.
#[allow(unsafe_code)]
pub fn list() -> Vec<(String, IpAddr)> {
    let (mut found, mut first) = (Vec::new(), std::ptr::null_mut());
    // SAFETY: `getifaddrs` gives a list that is valid until `freeifaddrs`. In it every name is a C string, and every
    // address is null or of the type that its family says.
    unsafe {
        if libc::getifaddrs(&mut first) != 0 {
            return found;
        }
        for entry in std::iter::successors(first.as_ref(), |entry| entry.ifa_next.as_ref()) {
            let address = match entry.ifa_addr.as_ref().map(|address| i32::from(address.sa_family)) {
                Some(libc::AF_INET) => {
                    entry.ifa_addr.cast::<libc::sockaddr_in>().read_unaligned().sin_addr.s_addr.to_ne_bytes().into()
                }
                Some(libc::AF_INET6) => {
                    entry.ifa_addr.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into()
                }
                _ => continue,
            };
            found.push((CStr::from_ptr(entry.ifa_name).to_string_lossy().into_owned(), address));
        }
        libc::freeifaddrs(first);
    }
    found
}

/// For each of these addresses, the bytes that its interface has received and sent.
pub fn counters(interfaces: &[(String, IpAddr)]) -> FxHashMap<IpAddr, [u64; 2]> {
    let table = std::fs::read_to_string("/proc/net/dev").unwrap_or_default();
    let of = |interface: &str| {
        // An alias such as eth0:1 has no counters of its own.
        let name = interface.split(':').next()?;
        let row = table.lines().find_map(|line| line.trim_start().strip_prefix(name)?.strip_prefix(':'))?;
        let column = |index| row.split_whitespace().nth(index)?.parse().ok();
        Some([column(0)?, column(8)?])
    };
    interfaces.iter().filter_map(|(interface, address)| Some((*address, of(interface)?))).collect()
}

/// The address from which this host reaches the operator. Connecting a UDP socket sends nothing.
async fn toward(operator: &str) -> Option<IpAddr> {
    tokio::net::lookup_host(operator).await.ok()?.find_map(|operator| {
        let socket = UdpSocket::bind(if operator.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(operator).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
    })
}

/// The main address, and then one on each of `networks` that it is not on. Empty if there is no telling yet.
pub async fn addresses(config: &Config, bound: SocketAddr, networks: &[Network]) -> Vec<SocketAddr> {
    let everywhere = bound.ip().is_unspecified();
    let main = match config.advertise {
        Some(address) if address.port() == 0 => Some(SocketAddr::new(address.ip(), bound.port())),
        Some(address) => Some(address),
        None if everywhere => toward(config.operator.address()).await.map(|ip| SocketAddr::new(ip, bound.port())),
        None => Some(bound),
    };
    let mut addresses = Vec::from_iter(main);
    let own = if everywhere && main.is_some() && !networks.is_empty() { list() } else { Vec::new() };
    for network in networks {
        if !addresses.iter().any(|address| network.contains(address.ip())) {
            let on_it = own.iter().find(|(_, ip)| network.contains(*ip) && (bound.is_ipv6() || ip.is_ipv4()));
            addresses.extend(on_it.map(|&(_, ip)| SocketAddr::new(ip, bound.port())));
        }
    }
    addresses.truncate(MAX_ADDRESSES);
    addresses
}
