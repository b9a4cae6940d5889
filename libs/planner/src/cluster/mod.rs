//! What is known: the configuration, the members and their devices, the blocks and their copies, and who reads them.
//!
//! It uses no other layer. What the others must hear of is noted in [`Changes`].

mod backups;
mod blocks;
mod caches;
mod changes;
mod config;
mod derive;
mod index;
mod liveness;
mod machines;
mod membership;
mod nodes;
mod open_orders;
mod redundancy;
mod report;
mod rules;
mod slots;
mod usage;

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::{ClusterId, VolumeId};

pub use self::backups::BackupHolder;
pub use self::blocks::{BlockRecord, Blocks, Copy, Why, Work};
pub use self::caches::CacheEntry;
use self::caches::Caches;
pub use self::changes::Changes;
pub use self::config::{Config, Features, Labels, Settings, Volume};
pub use self::index::{DeviceIx, NodeIx};
pub use self::membership::{Member, Membership, Slot};
use self::nodes::Fleet;
pub use self::nodes::{Device, Node, Report};
pub use self::open_orders::{Job, KINDS, OpenOrder};
pub use self::redundancy::{BlockState, Cover, is_void};
use self::rules::Rules;
pub use self::rules::{Class, Rule, Users};
pub use self::slots::offered;
pub use self::usage::Heat;
use self::usage::Usage;

pub struct Cluster {
    pub id: ClusterId,
    pub settings: Settings,
    /// Tells this run's views and orders from those of any other.
    pub run: u32,
    /// Since this run began.
    pub now: Duration,
    /// Counts the heartbeats of all nodes.
    pub heartbeats: u64,
    /// Absent until the first one is given. Nothing is dropped without it.
    pub config: Option<Config>,
    pub membership: Membership,
    pub volumes: BTreeMap<VolumeId, Volume>,
    pub fleet: Fleet,
    pub rules: Rules,
    pub blocks: Blocks,
    pub caches: Caches,
    pub usage: Usage,
    pub changes: Changes,
}

impl Cluster {
    pub fn new(id: ClusterId, settings: Settings, run: u32, membership: Membership) -> Self {
        let mut cluster = Self {
            id,
            settings,
            run,
            now: Duration::ZERO,
            heartbeats: 0,
            config: None,
            fleet: Fleet::remembered(&membership),
            membership,
            volumes: BTreeMap::new(),
            rules: Rules::default(),
            blocks: Blocks::default(),
            caches: Caches::default(),
            usage: Usage::default(),
            changes: Changes::default(),
        };
        cluster.derive();
        cluster
    }
}
