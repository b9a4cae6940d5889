//! Applies the operator's answer to a heartbeat: its view of the cluster, its advice and its orders.

use std::sync::Arc;

use drover_model::ClusterId;
use drover_proto::control::{DeviceOrder, Directive};

use crate::data::cache::Intake;
use crate::data::cluster::{Cluster, ClusterState};
use crate::data::copy::{Errands, Orders};
use crate::data::devices::{Monitors, Patterns};
use crate::data::runtime::{HeartbeatTrigger, Lifecycle};

pub struct DirectiveHandler {
    cluster: Arc<ClusterState>,
    monitors: Arc<Monitors>,
    patterns: Arc<Patterns>,
    orders: Arc<Orders>,
    errands: Arc<Errands>,
    intake: Arc<Intake>,
    lifecycle: Arc<Lifecycle>,
    heartbeat: HeartbeatTrigger,
    cluster_id: Option<ClusterId>,
    /// The generation and the devices of the last view.
    received: Option<(u64, Vec<DeviceOrder>)>,
    /// What the pages so far add up to. The data path goes on with the last whole view meanwhile.
    partial: Option<Cluster>,
}

/// What a directive changes about the next heartbeat.
#[derive(Default)]
pub(super) struct FollowUp {
    pub new_networks: bool,
    pub report_all: bool,
}

impl DirectiveHandler {
    pub fn new(
        cluster: &Arc<ClusterState>,
        monitors: &Arc<Monitors>,
        patterns: &Arc<Patterns>,
        (orders, errands, intake): (&Arc<Orders>, &Arc<Errands>, &Arc<Intake>),
        lifecycle: &Arc<Lifecycle>,
        heartbeat: &HeartbeatTrigger,
    ) -> Self {
        Self {
            cluster: cluster.clone(),
            monitors: monitors.clone(),
            patterns: patterns.clone(),
            orders: orders.clone(),
            errands: errands.clone(),
            intake: intake.clone(),
            lifecycle: lifecycle.clone(),
            heartbeat: heartbeat.clone(),
            cluster_id: None,
            received: None,
            partial: None,
        }
    }

    /// That of the first directive.
    pub(super) fn cluster_id(&self) -> Option<ClusterId> {
        self.cluster_id
    }

    /// That of the last view.
    pub(super) fn generation(&self) -> Option<u64> {
        self.received.as_ref().map(|(generation, _)| *generation)
    }

    pub(super) fn apply(&mut self, directive: Directive, sent_reset: bool) -> FollowUp {
        let cluster = *self.cluster_id.get_or_insert(directive.cluster);
        if cluster != directive.cluster {
            self.lifecycle.fail(format!("the operator's cluster changed from {cluster} to {}", directive.cluster));
            return FollowUp::default();
        }
        self.cluster.set_superseded(directive.superseded);
        let mut new_networks = false;
        // Asking again at once is of use only if the next heartbeat says more than this one.
        let mut has_news = directive.report_all && !sent_reset;
        if let Some(view) = directive.view.filter(|view| Some(view.generation) != self.generation()) {
            let earlier = self.received.replace((view.generation, view.devices.clone()));
            let (current, devices) = (self.cluster.view(), view.devices.clone());
            self.patterns.follow(view.patterns.clone());
            new_networks = view.networks != current.networks;
            has_news |= view.update.is_none() || view.more || new_networks;
            has_news |= earlier.is_none_or(|(_, earlier)| earlier != devices);
            match current.updated(self.partial.take(), view) {
                updated if updated.whole => self.cluster.set_view(updated),
                updated => self.partial = Some(updated),
            }
            self.monitors.reconcile(cluster, &devices);
        }
        if has_news {
            self.heartbeat.fire();
        }
        self.cluster.view().set_lag(directive.lag);
        self.cluster.set_space_advice(directive.space);
        self.orders.accept(directive.orders);
        directive.cache.into_iter().for_each(|orders| self.intake.follow(orders));
        self.errands.follow(directive.errands);
        FollowUp { new_networks, report_all: directive.report_all }
    }
}
