//! What an administrator declares, after parsing and validation. The custom resources convert into these.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::Not;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Ordered from the fastest to the slowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Tier {
    Memory,
    #[serde(rename = "SSD")]
    Ssd,
    #[serde(rename = "HDD")]
    Hdd,
}

impl Tier {
    /// Whether a copy on this tier outlives a power loss, and so counts toward a policy.
    pub fn is_durable(self) -> bool {
        self != Self::Memory
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Memory => "Memory",
            Self::Ssd => "SSD",
            Self::Hdd => "HDD",
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeviceSpec {
    /// With `*` or `?` it is a pattern, which stands for the disks that are mounted where it matches.
    pub path: PathBuf,
    /// Detected when absent.
    pub tier: Option<Tier>,
    /// All of the filesystem when absent.
    pub capacity_bytes: Option<u64>,
    /// Only the members with these labels have it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// It is meant to be on the node's own disk.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub root_disk: bool,
}

impl DeviceSpec {
    pub fn is_pattern(&self) -> bool {
        self.path.to_string_lossy().contains(['*', '?'])
    }

    /// Why its pattern is malformed, if it is.
    pub fn flaw(&self) -> Option<&'static str> {
        let text = Some(self.path.to_string_lossy()).filter(|_| self.is_pattern())?;
        text.contains("**")
            .then_some("`**` is not supported")
            .or(glob::Pattern::new(&text).err().map(|error| error.msg))
    }

    /// Whether `path` is its directory, or one that its pattern could stand for.
    pub fn covers(&self, path: &Path) -> bool {
        let options = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
        let matches = |pattern: glob::Pattern| pattern.matches_path_with(path, options);
        self.path == path || (self.is_pattern() && glob::Pattern::new(&self.path.to_string_lossy()).is_ok_and(matches))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub address: IpAddr,
    pub prefix_len: u8,
    pub link_bits_per_second: Option<u64>,
    /// Between one failure domain and the others. No bottleneck when absent.
    #[serde(default)]
    pub uplink_bits_per_second: Option<u64>,
}

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        let (differing, width) = match (self.address, address.to_canonical()) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (u128::from(a.to_bits() ^ b.to_bits()), 32u32),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits(), 128),
            _ => return false,
        };
        differing.unbounded_shr(width.saturating_sub(self.prefix_len.into())) == 0
    }
}

/// The order in which a rotating device serves requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Dispatch {
    /// One stream's requests at a time.
    #[default]
    Bulk,
    Fifo,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pool {
    pub node_selector: BTreeMap<String, String>,
    pub devices: Vec<DeviceSpec>,
    /// The node label that names its failure domain. A node without it is a domain of its own.
    pub failure_domain_key: String,
    pub networks: Vec<Network>,
    pub dispatch: Dispatch,
    /// Copies on spot nodes and their like count, as any others do.
    #[serde(skip_serializing_if = "Not::not")]
    pub trust_short_lived_nodes: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    #[default]
    CloseToOpen,
    Strong,
}

/// How a large read uses several copies on one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum LocalReads {
    /// Stripes at low load, and steers at high load.
    #[default]
    Adaptive,
    Stripe,
    Steer,
}

/// How a large read chooses among copies on other nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RemoteReads {
    /// By the flow scheduler, with a second request when the first is slow.
    #[default]
    Scheduled,
    Nearest,
}

/// How agents move a volume's bytes. None of it changes what is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Transfers {
    /// Background copies yield to foreground work, and share by weight.
    pub flow_control: bool,
    /// On a busy device, one background unit passes for this many foreground ones.
    pub background_one_in: u32,
    /// With more than this still to be copied, writers make more of the copies themselves.
    pub max_lag_bytes: u64,
    pub local_reads: LocalReads,
    pub remote_reads: RemoteReads,
    /// Writes that are not bulky go to an SSD, whatever the order of the policy's tiers.
    pub small_writes_to_ssd: bool,
}

impl Default for Transfers {
    fn default() -> Self {
        Self {
            flow_control: true,
            background_one_in: 20,
            max_lag_bytes: 32 << 30,
            local_reads: LocalReads::Adaptive,
            remote_reads: RemoteReads::Scheduled,
            small_writes_to_ssd: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotSchedule {
    pub every_seconds: u64,
    pub keep: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub pool: String,
    pub replicas: u8,
    pub sync_replicas: u8,
    pub min_failure_domains: u8,
    pub flow_weight: u32,
    pub consistency: Consistency,
    /// Reads update access times, as with `relatime`.
    #[serde(skip_serializing_if = "Not::not")]
    pub access_times: bool,
    pub superlocal: bool,
    pub budget: Option<String>,
    pub tiers: Vec<Tier>,
    pub transfers: Transfers,
    /// For how long deleted files and volumes are kept.
    pub trash_seconds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<SnapshotSchedule>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            pool: "default".into(),
            replicas: 3,
            sync_replicas: 2,
            min_failure_domains: 2,
            flow_weight: 1,
            consistency: Consistency::CloseToOpen,
            access_times: false,
            superlocal: false,
            budget: Some("default".into()),
            tiers: vec![Tier::Ssd, Tier::Hdd],
            transfers: Transfers::default(),
            trash_seconds: 24 * 3600,
            snapshots: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BudgetCapacity {
    Bytes(u64),
    /// Of the capacity of the pools that the budget's policies use.
    Percent(f64),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Budget {
    pub capacity: BudgetCapacity,
    pub window: Duration,
    pub period: Duration,
    pub epsilon: f64,
    pub max_moves_per_period: u32,
}

impl Budget {
    /// Whether it pays for nothing, however large its pools are.
    pub fn is_empty(&self) -> bool {
        self.max_moves_per_period == 0
            || [BudgetCapacity::Bytes(0), BudgetCapacity::Percent(0.0)].contains(&self.capacity)
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            capacity: BudgetCapacity::Percent(10.0),
            window: Duration::from_secs(2 * 3600),
            period: Duration::from_secs(5 * 60),
            epsilon: 0.1,
            max_moves_per_period: 1000,
        }
    }
}

/// The PersistentVolumeClaim that a volume is bound to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClaimRef {
    pub namespace: String,
    pub name: String,
}

/// A file or a tree in a volume. It need not exist yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataPath {
    pub volume: String,
    pub path: String,
}

impl DataPath {
    /// The volume, and then each name that leads to the path, with slashes between them.
    pub fn joined(&self) -> String {
        let names = self.path.split('/').filter(|name| !matches!(*name, "" | "."));
        [self.volume.as_str()].into_iter().chain(names).collect::<Vec<_>>().join("/")
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StepState {
    #[default]
    Pending,
    Running,
    Done,
    Failed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub name: String,
    pub state: StepState,
    pub reads: Vec<DataPath>,
    pub writes: Vec<DataPath>,
    /// The labels of the nodes on which it will run, if they are known. Its input goes there ahead of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Resource {
    Pool(Pool),
    Policy(Policy),
    Budget(Budget),
    Lineage(Lineage),
}
