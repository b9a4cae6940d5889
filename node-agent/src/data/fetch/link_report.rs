//! Measures this node's links, for their speed and for traffic that the flow scheduler does not know of, and reports.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{Network, NodeId};
use drover_policy::links::Gauge;
use drover_proto::flows::{LinkUse, MAX_ITEMS, ReportLinks};
use drover_proto::rpc;
use rustc_hash::FxHashMap;

use super::routes::Routes;
use crate::data::cluster::ClusterState;
use crate::data::peers::{Peers, interfaces};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// A link shows its speed only over a time in which it is full throughout.
const SAMPLES_PER_REPORT: u32 = 5;
const LONGEST_LOOK: Duration = Duration::from_millis(50);
/// What framing, TLS, TCP and Ethernet add to a block's bytes, at most.
const WIRE_OVERHEAD: f64 = 1.06;

/// What the main addresses are on, for nodes that are on none of the pools' networks.
const MAIN_NETWORK: Network = Network {
    address: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
    prefix_len: 0,
    link_bits_per_second: None,
    uplink_bits_per_second: None,
};

/// The networks that `addresses` are on. Loopback has no speed to measure.
fn links(networks: &[Network], addresses: &[SocketAddr]) -> Vec<(Network, SocketAddr)> {
    let on = |network: &Network| Some((network.clone(), *addresses.iter().find(|own| network.contains(own.ip()))?));
    let mut links: Vec<_> = networks.iter().filter_map(on).take(MAX_ITEMS).collect();
    if links.is_empty() {
        links.extend(addresses.first().map(|&main| (MAIN_NETWORK, main)));
    }
    links.retain(|(network, address)| network.link_bits_per_second.is_some() || !address.ip().is_loopback());
    links
}

/// Tells the scheduler what this node's links carry.
pub async fn report_links(
    node: NodeId,
    operator: rpc::Client,
    cluster: Arc<ClusterState>,
    peers: Arc<Peers>,
    routes: Arc<Routes>,
) {
    let (mut before, mut since) = (FxHashMap::default(), Instant::now());
    let mut gauges: FxHashMap<IpAddr, [Gauge; 2]> = FxHashMap::default();
    loop {
        let links = links(&cluster.view().networks, &peers.own_addresses());
        if links.is_empty() {
            routes.set_reported(false);
            routes.take_ended_flows();
            tokio::time::sleep(REPORT_INTERVAL).await;
            continue;
        }
        let (mut own, mut counters) = (interfaces::list(), FxHashMap::default());
        own.retain(|(_, ip)| links.iter().any(|(_, address)| address.ip() == *ip));
        for _ in 0..SAMPLES_PER_REPORT {
            tokio::time::sleep(REPORT_INTERVAL / SAMPLES_PER_REPORT).await;
            // A thread that is held up in the look would otherwise see a long sample's bytes in a short one.
            let asked = Instant::now();
            counters = interfaces::counters(&own);
            for (&ip, counts) in counters.iter().filter(|_| asked.elapsed() < LONGEST_LOOK) {
                let pairs = gauges.entry(ip).or_default().iter_mut().zip(counts);
                pairs.for_each(|(gauge, &count)| gauge.handle_count(count, asked));
            }
        }
        gauges.retain(|ip, _| counters.contains_key(ip));
        let (scheduled, seconds) = (routes.take_scheduled_bytes(), since.elapsed().as_secs_f64());
        let measure = |(network, address): (_, SocketAddr)| {
            let ip = address.ip();
            let scheduled = scheduled.get(&ip).copied().unwrap_or_default();
            let [foreign_in_bytes_per_second, foreign_out_bytes_per_second] = [0, 1].map(|direction| {
                let bytes = |counts: &FxHashMap<IpAddr, [u64; 2]>| counts.get(&ip).map(|count| count[direction]);
                let all = bytes(&counters).zip(bytes(&before)).map_or(0, |(now, then)| now.saturating_sub(then));
                ((all as f64 - scheduled.by_direction[direction] as f64 * WIRE_OVERHEAD) / seconds) as u64
            });
            let peaks = gauges.get(&ip).into_iter().flatten().map(|gauge| gauge.peak.bytes_per_second() as u64);
            LinkUse {
                network,
                address,
                foreign_in_bytes_per_second,
                foreign_out_bytes_per_second,
                peak_bytes_per_second: peaks.max().unwrap_or(0),
                crossed_bytes: scheduled.crossed,
            }
        };
        let links = links.into_iter().map(measure).collect();
        (before, since) = (counters, Instant::now());
        let (domain, ended) = (cluster.view().domain(&node).map(Into::into), routes.take_ended_flows());
        // The heartbeat says so when the operator cannot be reached.
        routes.set_reported(operator.call(ReportLinks { node: node.clone(), domain, links, ended }).await.is_ok());
    }
}
