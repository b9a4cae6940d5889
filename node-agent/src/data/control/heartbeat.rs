//! Sends the heartbeats: it collects what each part has to report, and says when the next one goes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_proto::control::{Heartbeat, Machine, REVISION};
use drover_proto::rpc::ErrorCode;

use super::directive::DirectiveHandler;
use super::file_uses::FileUses;
use super::inventory::InventoryTracker;
use super::machine;
use super::usage::Usage;
use crate::data::cache::DiskCache;
use crate::data::cluster::ClusterState;
use crate::data::config::Config;
use crate::data::copy::{Errands, Orders};
use crate::data::devices::{Devices, Patterns};
use crate::data::peers::{Peers, interfaces};
use crate::data::runtime::{HeartbeatTrigger, Lifecycle};

const INTERVAL: Duration = Duration::from_secs(1);
/// A triggered heartbeat waits this long for more to go with it.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(250);
const ADDRESSES_EVERY: u64 = 32;

/// The parts that a heartbeat reports on.
pub struct Reporter {
    pub config: Arc<Config>,
    pub cluster: Arc<ClusterState>,
    pub devices: Arc<Devices>,
    pub patterns: Arc<Patterns>,
    pub peers: Arc<Peers>,
    pub orders: Arc<Orders>,
    pub cache: Arc<DiskCache>,
    pub errands: Arc<Errands>,
    pub file_uses: Arc<FileUses>,
    pub usage: Arc<Usage>,
    pub lifecycle: Arc<Lifecycle>,
    pub trigger: HeartbeatTrigger,
}

/// What one heartbeat leaves for the next.
struct Exchange {
    directives: DirectiveHandler,
    inventory: InventoryTracker,
    bound: SocketAddr,
    machine: Machine,
    incarnation: u64,
    sequence: u64,
    /// The generation of the last view whose devices were all opened.
    claimed: Option<u64>,
    addresses_stale: bool,
    /// The last report on the cache may not have arrived.
    cache_untold: bool,
}

impl Reporter {
    /// Runs until the agent fails. `bound` is where it listens for peers.
    pub async fn run(self, directives: DirectiveHandler, bound: SocketAddr) {
        let (machine, _lock) = machine::identify(&self.config.state_dir);
        let mut exchange = Exchange {
            directives,
            inventory: InventoryTracker::new(&self.trigger),
            bound,
            machine,
            incarnation: drover_store::unique_number(),
            sequence: 0,
            claimed: None,
            addresses_stale: true,
            cache_untold: true,
        };
        while !self.lifecycle.has_failed() {
            if exchange.beat(&self).await {
                tokio::time::sleep(LEAST_INTERVAL).await;
                let _ = tokio::time::timeout(INTERVAL, self.trigger.fired()).await;
            } else {
                tokio::time::sleep(RETRY).await;
            }
        }
    }
}

impl Exchange {
    /// Says whether the operator answered.
    async fn beat(&mut self, parts: &Reporter) -> bool {
        if self.addresses_stale || self.sequence.is_multiple_of(ADDRESSES_EVERY) {
            let addresses = interfaces::addresses(&parts.config, self.bound, &parts.cluster.view().networks).await;
            self.addresses_stale = addresses.is_empty();
            if !self.addresses_stale {
                parts.peers.set_own_addresses(addresses);
            }
        }
        // Taken before the inventory, which then has their effects.
        let (mut open_orders, mut finished) = parts.orders.progress();
        let (devices, counted, opened) = parts.devices.survey();
        if opened {
            self.claimed = self.directives.generation();
        }
        let any_device = !counted.is_empty();
        let (inventory, told) = self.inventory.take(counted, opened && self.directives.generation().is_some());
        if !inventory.complete {
            open_orders.extend(finished.drain(..).map(|(id, _)| id));
        }
        let (reset, ended) = (inventory.reset, finished.iter().map(|(id, _)| *id).collect::<Vec<_>>());
        let usage = parts.usage.take(Instant::now());
        self.sequence += 1;
        let heartbeat = Heartbeat {
            node: parts.config.node.clone(),
            machine: Some(self.machine),
            revision: REVISION,
            incarnation: self.incarnation,
            sequence: self.sequence,
            labels: parts.config.tuning.labels.iter().cloned().collect(),
            cluster: self.directives.cluster_id().filter(|_| any_device),
            addresses: parts.peers.own_addresses(),
            view: self.claimed,
            devices,
            found: parts.patterns.found(),
            inventory,
            open_orders,
            finished,
            usage: usage.clone(),
            offers: Vec::new(),
            cache: parts.cache.report(reset || std::mem::take(&mut self.cache_untold)),
            errands: parts.errands.progress(),
            files: parts.file_uses.take(),
        };
        match parts.config.operator.call(heartbeat).await {
            Ok(directive) => {
                if parts.cluster.replace_operator_error(None).is_some() {
                    tracing::info!("the operator answers");
                }
                parts.orders.acknowledge(&ended);
                let follow_up = self.directives.apply(directive, reset);
                self.addresses_stale |= follow_up.new_networks;
                if follow_up.report_all {
                    self.inventory.reset();
                }
                true
            }
            // An agent that has lost the node's name starts again, and then waits for it with nothing open.
            Err(error)
                if error.code == ErrorCode::Precondition
                    || (error.code == ErrorCode::Denied && self.directives.generation().is_some()) =>
            {
                parts.lifecycle.fail(error.message);
                false
            }
            Err(error) => {
                if parts.cluster.replace_operator_error(Some(error.message.clone())).is_none() {
                    tracing::warn!(%error, "the operator does not answer");
                }
                self.inventory.handle_lost(told, reset);
                self.cache_untold = true;
                usage.into_iter().for_each(|usage| parts.usage.add(usage));
                false
            }
        }
    }
}
