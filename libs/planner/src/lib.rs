//! The planner: where copies are, where they should be, and the orders that close the gap.
//!
//! It does no I/O and reads no clock. Its host feeds it the catalog's records and the agents' heartbeats, and calls
//! [`Planner::tick`]. Durability is assessed a block at a time, as things change. Speed is planned now and then, by
//! [`optimise`] on a [`Snapshot`], and its steps are only wishes: every drop, whatever asked for it, passes the one
//! guard in `redundancy` at the moment that it is sent.
//!
//! | Module | Owns |
//! |---|---|
//! | `membership`, `slots`, `rules` | Who is in which pool with which devices, and what the policies ask of each block |
//! | `nodes`, `blocks`, `usage`, `report` | What is known, and how heartbeats change it |
//! | `machines`, `leaving` | Which machine is a node, and when a device or a node has been emptied |
//! | `departures` | Nodes that are cordoned or leaving, and when they may go |
//! | `redundancy`, `verification`, `repair` | Which copies count, which may go, and where missing ones are made |
//! | `optimise`, `schedule` | Tiers, extra copies and balance, and carrying them out |
//! | `space` | Getting the pools' space back |
//! | `orders` | What agents have been told |
//! | `view`, `changes`, `status`, `hazards`, `explain` | What agents and people are shown |

mod blocks;
mod changes;
mod departures;
mod explain;
mod hazards;
mod leaving;
mod machines;
mod membership;
mod nodes;
pub mod optimise;
mod orders;
mod redundancy;
mod repair;
mod report;
mod rules;
mod schedule;
mod slots;
mod space;
mod status;
#[cfg(test)]
mod tests;
mod usage;
mod verification;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::{Budget, ClaimRef, ClusterId, Lineage, NodeId, Policy, Pool, Standing, VolumeId};

pub use crate::blocks::{BlockRecord, Why};
pub use crate::explain::NodeScore;
pub use crate::membership::{Labels, Member, Membership};
pub use crate::optimise::{Features, Plan, Snapshot, optimise};
pub use crate::orders::Compacted;
pub use crate::schedule::PendingOutput;
pub use crate::space::{BackupHolder, Need, Readiness, Reclaimable, Scope, Task};
pub use crate::status::{Totals, VolumeHealth};

#[deprecated(note = "renamed to `Membership`")]
pub type Roster = Membership;
#[deprecated(note = "renamed to `PendingOutput`")]
pub type Coming = PendingOutput;
#[deprecated(note = "renamed to `BackupHolder`")]
pub type Keeper = BackupHolder;

/// All that an administrator has declared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub pools: BTreeMap<String, Pool>,
    pub policies: BTreeMap<String, Policy>,
    pub budgets: BTreeMap<String, Budget>,
    pub lineage: BTreeMap<String, Lineage>,
    /// Every node that exists, up or down. One that is missing has left its pools for good.
    pub nodes: BTreeMap<NodeId, Labels>,
    /// Of the nodes that are cordoned or tainted.
    pub standings: BTreeMap<NodeId, Standing>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The silence after which a node is down: it takes no copies, and vouches for none.
    pub node_timeout: Duration,
    /// The silence after which its copies are made again elsewhere.
    pub repair_grace: Duration,
    /// Every agent that reports is a node, with the labels that it reports. `Config::nodes` is not used.
    pub open_membership: bool,
    pub features: Features,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub name: String,
    pub policy: String,
    pub claim: Option<ClaimRef>,
}

pub struct Planner {
    cluster: ClusterId,
    settings: Settings,
    /// Tells this run's views and orders from those of any other.
    run: u32,
    /// Since this run began.
    now: Duration,
    /// Absent until the first one is given. Nothing is dropped without it.
    config: Option<Config>,
    membership: Membership,
    volumes: BTreeMap<VolumeId, Volume>,
    fleet: nodes::Fleet,
    rules: rules::Rules,
    blocks: blocks::Blocks,
    usage: usage::Usage,
    repairs: repair::RepairQueue,
    ledger: orders::Ledger,
    schedule: schedule::Schedule,
    views: view::Views,
    space: space::Space,
    exposures: departures::Exposures,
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
        let mut planner = Self {
            cluster,
            settings,
            run,
            now: Duration::ZERO,
            config: None,
            fleet: nodes::Fleet::remembered(&membership),
            membership,
            volumes: BTreeMap::new(),
            rules: Default::default(),
            blocks: Default::default(),
            usage: Default::default(),
            repairs: Default::default(),
            ledger: Default::default(),
            schedule: Default::default(),
            views: Default::default(),
            space: Default::default(),
            exposures: Default::default(),
        };
        planner.derive();
        planner.set_volumes(volumes);
        planner
    }

    pub fn config(&self) -> Option<&Config> {
        self.config.as_ref()
    }

    pub fn configure(&mut self, config: Config) {
        if self.config.as_ref() != Some(&config) {
            self.schedule.reconfigure(self.config.as_ref(), &config, self.now);
            // A node's labels say which patterns it has.
            if self
                .config
                .as_ref()
                .is_some_and(|old| (&old.nodes, &old.standings) != (&config.nodes, &config.standings))
            {
                self.views.renew();
            }
            self.config = Some(config);
            self.derive();
        }
    }

    pub fn volumes(&self) -> &BTreeMap<VolumeId, Volume> {
        &self.volumes
    }

    pub fn set_volumes(&mut self, volumes: BTreeMap<VolumeId, Volume>) {
        if self.volumes != volumes {
            let gone: Vec<_> =
                self.volumes.keys().filter(|id| !volumes.contains_key(id)).map(|&id| (id, None)).collect();
            self.change_volumes(volumes.into_iter().map(|(id, volume)| (id, Some(volume))).chain(gone));
        }
    }

    /// Adds or changes one volume, or removes it.
    pub fn put_volume(&mut self, id: VolumeId, volume: Option<Volume>) {
        self.change_volumes([(id, volume)].into_iter());
    }

    fn change_volumes(&mut self, changes: impl Iterator<Item = (VolumeId, Option<Volume>)>) {
        let (mut changed, mut other_policies) = (BTreeSet::new(), false);
        for (id, volume) in changes {
            let (old, new) = (self.volumes.get(&id), volume.as_ref());
            if old != new {
                other_policies |= self.rules.count_user(old.map(|old| &old.policy), new.map(|new| &new.policy));
                self.volumes.remove(&id);
                self.volumes.extend(volume.map(|volume| (id, volume)));
                changed.insert(id);
            }
        }
        if other_policies {
            self.derive();
        } else if !changed.is_empty() {
            self.update_rules(|id| changed.contains(id));
        }
        self.views.changed.extend(changed);
    }

    /// What must outlive this run. It is to be stored before a directive that follows from it is sent.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    #[deprecated(note = "renamed to `membership`")]
    pub fn roster(&self) -> &Membership {
        self.membership()
    }

    #[deprecated(note = "renamed to `backup_holders`")]
    pub fn backup_keepers(&self) -> Option<Vec<BackupHolder>> {
        self.backup_holders()
    }

    /// Does a bounded amount of work, and says whether more is waiting.
    pub fn tick(&mut self, now: Duration) -> bool {
        self.now = self.now.max(now);
        self.watch_nodes();
        let more = self.repair();
        self.follow_schedule();
        self.refresh_views();
        more
    }
}
