//! Measures the traffic on this node's links that the flow scheduler does not know of, and reports it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::NodeId;
use drover_proto::flows::{LinkUse, MAX_ITEMS, ReportLinks};
use drover_proto::rpc;
use rustc_hash::FxHashMap;

use super::routes::Routes;
use crate::data::cluster::ClusterState;
use crate::data::peers::{Peers, interfaces};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// What framing, TLS, TCP and Ethernet add to a block's bytes, at most.
const WIRE_OVERHEAD: f64 = 1.06;

/// Tells the scheduler what this node's links carry, for as long as one of them has a known speed.
pub async fn report_links(
    node: NodeId,
    operator: rpc::Client,
    cluster: Arc<ClusterState>,
    peers: Arc<Peers>,
    routes: Arc<Routes>,
) {
    let (mut before, mut since) = (FxHashMap::default(), Instant::now());
    loop {
        tokio::time::sleep(REPORT_INTERVAL).await;
        let cluster = cluster.view();
        let networks = cluster.networks.iter().filter(|network| network.link_bits_per_second.is_some());
        let on = |network: &drover_model::Network| {
            let address = peers.own_addresses().into_iter().find(|address| network.contains(address.ip()));
            Some((network.clone(), address?))
        };
        let links: Vec<_> = networks.filter_map(on).take(MAX_ITEMS).collect();
        let (scheduled, ended) = (routes.take_scheduled_bytes(), routes.take_ended_flows());
        if links.is_empty() {
            continue;
        }
        let (counters, seconds) = (interfaces::counters(), since.elapsed().as_secs_f64());
        let measure = |(network, address): (_, SocketAddr)| {
            let ip = address.ip();
            let [foreign_in_bytes_per_second, foreign_out_bytes_per_second] = [0, 1].map(|direction| {
                let bytes = |counts: &FxHashMap<IpAddr, [u64; 2]>| counts.get(&ip).map(|count| count[direction]);
                let all = bytes(&counters).zip(bytes(&before)).map_or(0, |(now, then)| now.saturating_sub(then));
                ((all as f64 - bytes(&scheduled).unwrap_or(0) as f64 * WIRE_OVERHEAD) / seconds) as u64
            });
            LinkUse { network, address, foreign_in_bytes_per_second, foreign_out_bytes_per_second }
        };
        let links = links.into_iter().map(measure).collect();
        (before, since) = (counters, Instant::now());
        let domain = cluster.domain(&node).map(Into::into);
        // The heartbeat says so when the operator cannot be reached.
        let _ = operator.call(ReportLinks { node: node.clone(), domain, links, ended }).await;
    }
}
