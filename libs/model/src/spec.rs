//! What an administrator declares, after parsing and validation. The custom resources convert into these.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DeviceSpec {
    pub path: PathBuf,
    /// Detected when absent.
    pub tier: Option<Tier>,
    /// All of the filesystem when absent.
    pub capacity_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Network {
    pub address: IpAddr,
    pub prefix_len: u8,
    pub link_bits_per_second: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pool {
    pub node_selector: BTreeMap<String, String>,
    pub devices: Vec<DeviceSpec>,
    /// The node label that names its failure domain. A node without it is a domain of its own.
    pub failure_domain_key: String,
    pub networks: Vec<Network>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Consistency {
    #[default]
    CloseToOpen,
    Strong,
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
    pub superlocal: bool,
    pub budget: Option<String>,
    pub tiers: Vec<Tier>,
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
            superlocal: false,
            budget: Some("default".into()),
            tiers: vec![Tier::Ssd, Tier::Hdd],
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StepState {
    #[default]
    Pending,
    Running,
    Done,
    Failed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub name: String,
    pub state: StepState,
    pub reads: Vec<DataPath>,
    pub writes: Vec<DataPath>,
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
