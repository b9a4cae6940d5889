//! The top: it owns the state of every layer, and does what spans several of them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use drover_model::{BlockId, ClusterId, NodeId, VolumeId};
use drover_policy::boost::Backlog;
use drover_policy::ldm::Need;
use drover_proto::control::{Directive, Heartbeat, Location};
use drover_proto::rpc::{CallError, ErrorCode};
use rustc_hash::FxHashMap;

use crate::cluster::{Cluster, Config, Membership, Report, Settings, Volume};
use crate::desired::optimise::Snapshot;
use crate::desired::{Desired, Destinations, PendingOutput};
use crate::guard::{self, Guard};
use crate::orders::{self, Dispatcher, Orders, room_beside};
use crate::status::Status;

const RETIRE_INTERVAL: Duration = Duration::from_secs(1);
const ALLOWANCES_INTERVAL: Duration = Duration::from_millis(200);
/// So many leave room for more in an answer.
const FEW_ORDERS: usize = 16;

pub struct Planner {
    pub(crate) cluster: Cluster,
    pub(crate) desired: Desired,
    pub(crate) guard: Guard,
    pub(crate) orders: Orders,
    /// Those whose pods are being steered, the latest first.
    pub(crate) jobs: VecDeque<(u64, Backlog)>,
    /// When to look next for nodes and devices that can be let go.
    retire_at: Duration,
    allowances_at: Duration,
}

impl Planner {
    /// `run` is drawn at random. `membership` is what the last run's [`Self::membership`] left.
    pub fn new(
        cluster: ClusterId,
        settings: Settings,
        run: u32,
        membership: Membership,
        volumes: BTreeMap<VolumeId, Volume>,
    ) -> Self {
        let mut cluster = Cluster::new(cluster, settings, run, membership);
        cluster.set_volumes(volumes);
        let (desired, guard, orders, jobs) = Default::default();
        Self { cluster, desired, guard, orders, jobs, retire_at: Duration::ZERO, allowances_at: Duration::ZERO }
    }

    pub fn configure(&mut self, config: Config) {
        if self.cluster.config.as_ref() != Some(&config) {
            self.desired.schedule.reconfigure(self.cluster.config.as_ref(), &config, self.cluster.now);
            self.cluster.set_config(config);
            self.desired.allowances.refresh(&self.cluster, &mut self.desired.schedule);
        }
    }

    /// What lineage says of the blocks under its paths, and of what is about to be written to each volume.
    pub fn set_lineage(&mut self, needs: FxHashMap<BlockId, Need>, outputs: BTreeMap<VolumeId, Vec<PendingOutput>>) {
        if !self.cluster.settings.features.lineage {
            return;
        }
        let (new_needs, new_outputs) = (self.desired.hints.set_needs(needs), self.desired.hints.set_outputs(outputs));
        if new_outputs {
            self.orders.views.note_new_outputs();
        }
        if new_needs || new_outputs {
            self.desired.schedule.replan();
        }
    }

    /// Where blocks are expected to be read. Counted copies that are yet to be made go there.
    pub fn set_destinations(&mut self, destinations: Destinations) {
        self.desired.hints.destinations = destinations;
    }

    /// As [`Self::locate`], for a node that is about to read the block: with caches, and a source to ask first.
    pub fn locate_for(&mut self, id: BlockId, reader: &NodeId) -> Location {
        let mut location = self.locate(id);
        if let Some(&reader) = self.cluster.fleet.by_name.get(reader) {
            orders::direct(&self.cluster, &mut self.orders.relays, reader, &mut location);
        }
        location
    }

    /// Starts or stops emptying a node.
    pub fn set_draining(&mut self, node: &NodeId, draining: bool) -> Result<(), CallError> {
        let Some(member) = self.cluster.membership.members.get(node) else {
            return Err(CallError::new(ErrorCode::NotFound, format!("there is no node {:?}", node.as_str())));
        };
        if draining
            && !member.draining
            && let Some(obstacle) = guard::obstacle_to_leaving(&self.cluster, node)
        {
            return Err(CallError::new(ErrorCode::Precondition, format!("cannot drain {node}: {obstacle}")));
        }
        if self.cluster.edit_member(node, |member| member.draining = draining) {
            if !draining {
                self.desired.schedule.rebalance();
            }
            self.cluster.derive();
        }
        Ok(())
    }

    pub fn heartbeat(&mut self, mut beat: Heartbeat, now: Duration) -> Result<Directive, CallError> {
        self.cluster.now = self.cluster.now.max(now);
        let index = self.cluster.admit(&beat)?;
        self.cluster.admit_machine(index, &beat)?;
        let has_our_view = beat.view.is_some_and(|generation| orders::is_our_view(&self.cluster, generation));
        let ours = self.cluster.note_heartbeat(index, &beat, has_our_view);
        if !ours {
            self.dispatcher().forget_orders(index);
        }
        let complete = self.cluster.take_report(index, &mut beat, ours);
        if std::mem::take(&mut self.cluster.changes.new_device) {
            self.desired.schedule.rebalance();
        }
        self.dispatcher().settle_orders(index, &beat.open_orders, beat.finished);
        self.cluster.take_usage(index, &beat.usage);
        self.cluster.account_for(index, complete);

        let node = &self.cluster.fleet[index];
        if !node.up || node.lost || !self.cluster.fleet.settled {
            self.watch_nodes();
        }
        self.dispatcher().review_touched();
        let view =
            self.orders.views.view_for(&mut self.cluster, &self.desired.hints, &self.desired.repairs, index, beat.view);
        let orders = self.dispatcher().release_orders(index, room_beside(view.as_ref()));
        let cache = self.dispatcher().cache_orders(index, view.is_none() && orders.len() < FEW_ORDERS);
        Ok(Directive {
            cluster: self.cluster.id,
            view,
            report_all: self.cluster.fleet[index].report == Report::Wanted,
            orders,
            lag: self.orders.views.lag().to_vec(),
            space: self.desired.shortages.advice(&self.desired.loans),
            superseded: None,
            cache,
            errands: Vec::new(),
        })
    }

    /// Does a bounded amount of work, and says whether more is waiting.
    pub fn tick(&mut self, now: Duration) -> bool {
        self.cluster.now = self.cluster.now.max(now);
        self.watch_nodes();
        let more = self.dispatcher().review_blocks();
        self.dispatcher().follow_schedule();
        self.refresh_allowances();
        self.orders.views.refresh_views(&mut self.cluster, &self.desired.hints, &self.desired.repairs);
        more
    }

    /// A snapshot to plan on, if it is time for a plan. That plan is to be given to [`Self::adopt`].
    pub fn begin_plan(&mut self) -> Option<Snapshot> {
        if std::mem::take(&mut self.cluster.changes.replan_wanted) {
            self.desired.schedule.replan();
        }
        self.desired.schedule.snapshot_if_due(&self.cluster, &self.desired.hints, &self.desired.repairs)
    }

    fn refresh_allowances(&mut self) {
        if self.cluster.now >= self.allowances_at {
            self.allowances_at = self.cluster.now + ALLOWANCES_INTERVAL;
            self.desired.allowances.refresh(&self.cluster, &mut self.desired.schedule);
        }
    }

    /// Notices what the passing of time has changed.
    fn watch_nodes(&mut self) {
        let (changed, awaited) = self.cluster.update_liveness();
        changed.into_iter().for_each(|index| self.dispatcher().withdraw_compactions_if_down(index));
        self.cluster.settle(awaited, self.desired.shortages.is_short());
        let now = self.cluster.now;
        if now >= self.retire_at {
            self.retire_at = now + RETIRE_INTERVAL;
            let mut changed = self.cluster.end_bootstrap();
            changed |= self.guard.exposures.watch_cordons(&mut self.cluster, &self.desired.repairs);
            self.guard.proofs.expire(now);
            self.orders.relays.expire(now);
            for index in self.cluster.fleet.by_name.values().copied().collect::<Vec<_>>() {
                self.cluster.forget_predecessor(index);
                if self.cluster.is_gone(index) {
                    self.dispatcher().forget_orders(index);
                    self.cluster.forget_node(index);
                    changed = true;
                } else {
                    changed |= guard::retire_devices(&mut self.cluster, &self.desired.repairs, index);
                }
            }
            if changed {
                self.cluster.derive();
            }
        }
    }

    pub(crate) fn dispatcher(&mut self) -> Dispatcher<'_> {
        self.orders.dispatcher(&mut self.cluster, &mut self.desired, &mut self.guard)
    }

    pub(crate) fn status(&self) -> Status<'_> {
        Status::new(&self.cluster, &self.desired, &self.guard, &self.orders.ledger)
    }
}
