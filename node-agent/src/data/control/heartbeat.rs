//! The agent's side of the control protocol: it reports devices, copies and orders, and takes in views and orders.

mod machine;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, ClusterId};
use drover_proto::control::{
    CopyReport, DeviceOrder, Directive, Heartbeat, Inventory, MAX_COPIES_PER_REPORT, Machine, REVISION,
};
use drover_proto::rpc::ErrorCode;
use drover_store::Device;

use super::view::Cluster;
use super::{Node, Shared, interfaces};

const INTERVAL: Duration = Duration::from_secs(1);
/// News waits this long for more to go with it.
const LEAST_INTERVAL: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(250);
const ADDRESSES_EVERY: u64 = 32;

struct Reporter {
    shared: Arc<Shared>,
    bound: SocketAddr,
    machine: Machine,
    incarnation: u64,
    sequence: u64,
    cluster: Option<ClusterId>,
    /// The generation and the devices of the last view.
    received: Option<(u64, Vec<DeviceOrder>)>,
    /// What the pages so far add up to. The data path goes on with the last whole view meanwhile.
    partial: Option<Cluster>,
    /// The generation of the last one whose devices were all opened.
    claimed: Option<u64>,
    addresses_stale: bool,
    /// The devices whose copies the operator has been told of.
    reported: Vec<Arc<Device>>,
    reset_due: bool,
}

impl Node {
    /// Whether the node's own cluster has accepted this machine as the node. Until then nothing is done in its name.
    pub fn is_admitted(&self) -> bool {
        self.0.shared.devices.are_of_cluster()
    }
}

pub async fn run(shared: Arc<Shared>, bound: SocketAddr) {
    let (machine, _lock) = machine::identify(&shared.config.state_dir);
    let mut reporter = Reporter {
        shared: shared.clone(),
        bound,
        machine,
        incarnation: drover_store::unique_number(),
        sequence: 0,
        cluster: None,
        received: None,
        partial: None,
        claimed: None,
        addresses_stale: true,
        reported: Vec::new(),
        reset_due: true,
    };
    while shared.fatal.borrow().is_none() {
        if reporter.beat().await {
            tokio::time::sleep(LEAST_INTERVAL).await;
            let _ = tokio::time::timeout(INTERVAL, shared.news.notified()).await;
        } else {
            tokio::time::sleep(RETRY).await;
        }
    }
}

impl Reporter {
    fn generation(&self) -> Option<u64> {
        self.received.as_ref().map(|(generation, _)| *generation)
    }

    /// Says whether the operator answered.
    async fn beat(&mut self) -> bool {
        let shared = self.shared.clone();
        if self.addresses_stale || self.sequence.is_multiple_of(ADDRESSES_EVERY) {
            let addresses = interfaces::addresses(&shared.config, self.bound, &shared.cluster().networks).await;
            self.addresses_stale = addresses.is_empty();
            if !self.addresses_stale {
                *shared.addresses.write() = addresses;
            }
        }
        // Taken before the inventory, which then has their effects.
        let (mut open_orders, mut finished) = shared.orders.progress();
        let (devices, counted, opened) = shared.devices.survey();
        if opened {
            self.claimed = self.generation();
        }
        let any_device = !counted.is_empty();
        let (inventory, told) = self.inventory(counted, opened && self.received.is_some());
        if !inventory.complete {
            open_orders.extend(finished.drain(..).map(|(id, _)| id));
        }
        let (reset, ended) = (inventory.reset, finished.iter().map(|(id, _)| *id).collect::<Vec<_>>());
        let usage = shared.usage.take();
        self.sequence += 1;
        let heartbeat = Heartbeat {
            node: shared.config.node.clone(),
            machine: Some(self.machine),
            revision: REVISION,
            incarnation: self.incarnation,
            sequence: self.sequence,
            labels: shared.config.tuning.labels.iter().cloned().collect(),
            cluster: self.cluster.filter(|_| any_device),
            addresses: shared.addresses.read().clone(),
            view: self.claimed,
            devices,
            found: shared.patterns.found(),
            inventory,
            open_orders,
            finished,
            usage: usage.clone(),
            offers: shared.keeping.offers(),
        };
        match shared.config.operator.call(heartbeat).await {
            Ok(directive) => {
                if shared.operator_trouble.lock().take().is_some() {
                    tracing::info!("the operator answers");
                }
                shared.orders.acknowledge(&ended);
                self.obey(directive, reset);
                true
            }
            // An agent that has lost the node's name starts again, and then waits for it with nothing open.
            Err(error)
                if error.code == ErrorCode::Precondition
                    || (error.code == ErrorCode::Denied && self.received.is_some()) =>
            {
                shared.fail(error.message);
                false
            }
            Err(error) => {
                if shared.operator_trouble.lock().replace(error.message.clone()).is_none() {
                    tracing::warn!(%error, "the operator does not answer");
                }
                self.reported.iter().zip(told).for_each(|(device, blocks)| device.retell(blocks));
                self.reset_due |= reset;
                usage.into_iter().for_each(|usage| shared.usage.add(usage));
                false
            }
        }
    }

    /// What has changed, and the blocks that it names on each device.
    fn inventory(&mut self, counted: Vec<Arc<Device>>, opened: bool) -> (Inventory, Vec<Vec<BlockId>>) {
        let same = self.reported.iter().map(Arc::as_ptr).eq(counted.iter().map(Arc::as_ptr));
        let reset = std::mem::take(&mut self.reset_due) || !same;
        self.reported = counted;
        let mut inventory = Inventory { reset, complete: opened, ..Inventory::default() };
        let (mut told, mut room) = (Vec::new(), MAX_COPIES_PER_REPORT);
        for device in &self.reported {
            if reset {
                device.retell(device.sealed_blocks());
            }
            let (changes, all) = device.take_changes(room);
            room -= changes.len();
            if !all {
                inventory.complete = false;
                self.shared.news.notify_one();
            }
            told.push(changes.iter().map(|(block, _)| *block).collect());
            for (block, held) in changes {
                match held {
                    None => inventory.removed.push((block, device.id())),
                    Some(held) => inventory.added.push(CopyReport { block, device: device.id(), len: held.len }),
                }
                inventory.damaged.extend(held.filter(|held| held.damaged).map(|_| (block, device.id())));
            }
        }
        (inventory, told)
    }

    fn obey(&mut self, directive: Directive, sent_reset: bool) {
        let shared = &self.shared;
        let cluster = *self.cluster.get_or_insert(directive.cluster);
        if cluster != directive.cluster {
            return shared.fail(format!("the operator's cluster changed from {cluster} to {}", directive.cluster));
        }
        *shared.superseded.write() = directive.superseded;
        // Asking again at once is of use only if the next heartbeat says more than this one.
        let mut has_news = directive.report_all && !sent_reset;
        if let Some(view) = directive.view.filter(|view| Some(view.generation) != self.generation()) {
            let earlier = self.received.replace((view.generation, view.devices.clone()));
            let (current, devices) = (shared.cluster(), view.devices.clone());
            shared.patterns.follow(shared, view.patterns.clone());
            let new_networks = view.networks != current.networks;
            self.addresses_stale |= new_networks;
            has_news |= view.update.is_none() || view.more || new_networks;
            has_news |= earlier.is_none_or(|(_, earlier)| earlier != devices);
            match current.updated(self.partial.take(), view) {
                updated if updated.whole => *shared.cluster.write() = Arc::new(updated),
                updated => self.partial = Some(updated),
            }
            shared.devices.reconcile(shared, cluster, &devices);
        }
        if has_news {
            shared.news.notify_one();
        }
        shared.cluster().set_lag(directive.lag);
        *shared.space.write() = directive.space;
        self.reset_due |= directive.report_all;
        shared.orders.accept(shared, directive.orders);
    }
}
