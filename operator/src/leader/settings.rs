//! The flags that tune the leading operator.

use std::path::PathBuf;
use std::time::Duration;

use drover_planner::Features;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Feature {
    /// Placing data by the steps that will read it.
    Lineage,
    /// Learning steps from what pods read and write. Hints still work.
    Learn,
    /// Placing data with no hint on tiers by its use.
    Heat,
    /// Extra copies on more nodes, and moves that even out the read load.
    Aurora,
    /// Keeping what a node has read from others, and serving it to further readers.
    Keep,
    /// Extra copies on more devices of a node.
    Udr,
    /// Moves that even out the use of space.
    Balance,
}

#[derive(Clone, Debug, clap::Args)]
#[group(id = "leader")]
pub struct Settings {
    /// How long a node may be silent before its copies are made again elsewhere.
    #[arg(long, value_name = "SECONDS", env = "DROVER_REPAIR_GRACE", default_value_t = Self::default().repair_grace)]
    pub repair_grace: u32,
    /// How long a node may be silent before it counts as down, and new data goes to others.
    #[arg(long, value_name = "SECONDS", env = "DROVER_NODE_TIMEOUT", default_value_t = Self::default().node_timeout,
        value_parser = clap::value_parser!(u32).range(2..))]
    pub node_timeout: u32,
    /// How often the catalog is backed up to the nodes' devices. A backup comes sooner when that frees space.
    #[arg(long, value_name = "SECONDS", env = "DROVER_BACKUP_INTERVAL", default_value_t = Self::default().backup_interval)]
    pub backup_interval: u32,
    /// How long a learned step that does not run again is remembered. One with longer pauses is kept for four of them.
    #[arg(long, value_name = "SECONDS", env = "DROVER_LINEAGE_LIFETIME", default_value_t = Self::default().lineage_lifetime)]
    pub lineage_lifetime: u32,
    /// Parts of the planner to switch off. Durability does not depend on any.
    #[arg(long, value_name = "PART,...", env = "DROVER_PLANNER_OFF", value_delimiter = ',')]
    pub planner_off: Vec<Feature>,
    /// Spends budgets on a copy on every device of a node, whatever is read: what UDR is measured against.
    #[arg(long)]
    pub mirror_devices: bool,
    /// Sends each large remote read to the least loaded copy: what Mayflower is measured against.
    #[arg(long, hide = true)]
    pub least_loaded_reads: bool,
    /// Where a restore with no operator has left what it replaced, to be moved to the devices.
    #[arg(skip)]
    pub saved_dir: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            repair_grace: 300,
            node_timeout: 8,
            backup_interval: 3600,
            lineage_lifetime: 8 * 86_400,
            planner_off: Vec::new(),
            mirror_devices: false,
            least_loaded_reads: false,
            saved_dir: None,
        }
    }
}

impl Settings {
    pub(super) fn planner(&self, open_membership: bool) -> drover_planner::Settings {
        let on = |feature| !self.planner_off.contains(&feature);
        drover_planner::Settings {
            node_timeout: Duration::from_secs(self.node_timeout.into()),
            repair_grace: Duration::from_secs(self.repair_grace.into()),
            open_membership,
            features: Features {
                lineage: on(Feature::Lineage),
                learn: on(Feature::Learn),
                heat: on(Feature::Heat),
                aurora: on(Feature::Aurora),
                keep: on(Feature::Keep),
                udr: on(Feature::Udr),
                balance: on(Feature::Balance),
                mirror: self.mirror_devices,
            },
        }
    }
}
