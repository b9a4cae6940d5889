//! StoragePolicy: how many copies a volume's data gets, and where.

use drover_model::{LocalReads, Policy, RemoteReads, SnapshotSchedule, Transfers};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::rules::{self, Invalid, duration_rule, field_rule, rule};
use crate::values::{ConsistencyName, Quantity, TierName, parse_duration};

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "storage.drover.dev",
    version = "v1alpha1",
    kind = "StoragePolicy",
    category = "drover",
    status = "StoragePolicyStatus",
    derive = "PartialEq",
    doc = "How many copies a volume's data gets, and where. An edit applies to existing volumes, with no remount.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "State", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Pool", type_ = "string", json_path = ".spec.pool"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Sync", type_ = "integer", json_path = ".spec.syncReplicas"),
    printcolumn(name = "Volumes", type_ = "integer", json_path = ".status.volumes"),
    printcolumn(name = "Used", type_ = "string", json_path = ".status.used"),
    printcolumn(name = "Lag", type_ = "string", json_path = ".status.lag"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
#[schemars(!deny_unknown_fields, extend("x-kubernetes-validations" = [field_rule(
    "syncReplicas",
    "self.syncReplicas <= self.replicas",
    "syncReplicas (2 unless set) must not be above replicas",
)]))]
pub struct StoragePolicySpec {
    /// The StoragePool that holds the copies.
    #[schemars(length(min = 1, max = 253))]
    pub pool: String,
    /// Copies of each block, on different nodes.
    #[schemars(range(min = 1, max = 16))]
    pub replicas: i32,
    /// Copies that are on disk before `fsync` returns. The rest follow in the background.
    #[schemars(range(min = 1, max = 16))]
    pub sync_replicas: i32,
    /// Failure domains that a block's copies are spread over. A value above `replicas` counts as `replicas`.
    #[schemars(range(min = 1, max = 16))]
    pub min_failure_domains: i32,
    /// Each volume's share of background replication, against other volumes' weights.
    #[schemars(range(min = 1, max = 10000))]
    pub flow_weight: i32,
    /// With `CloseToOpen`, another node sees a write once the writer has closed the file and the reader opens it.
    /// With `Strong`, it sees the write as soon as it returns.
    pub consistency: ConsistencyName,
    /// Reads update access times, as with the mount option `relatime`: once after each change, and once a day. Each
    /// update costs as much as a `chmod`.
    pub access_times: bool,
    /// Keeps a second copy of each block on another device of one holder, out of the budget.
    pub superlocal: bool,
    /// The ReplicationBudget that pays for extra copies. Empty for none.
    #[schemars(length(max = 253))]
    pub budget: String,
    /// The tiers that copies may be on. A copy in `Memory` never counts toward `replicas`.
    #[schemars(length(min = 1, max = 3), extend("x-kubernetes-validations" = [
        rule("self.exists(tier, tier != 'Memory')", "must have SSD or HDD, as a copy in Memory is not durable"),
    ]))]
    pub tiers: Vec<TierName>,
    /// Makes background copies yield to programs' reads and writes, and share by `flowWeight`.
    pub flow_control: bool,
    /// A busy device or link lets one byte of background copies through for this many of programs'.
    #[schemars(range(min = 1, max = 1000))]
    pub background_one_in: i32,
    /// When a volume has more than this still to be copied, its writers make more of the copies themselves.
    #[schemars(extend("x-kubernetes-validations" = [
        rule(crate::pool::POSITIVE_QUANTITY, "must be a quantity above 0, such as 500Mi or 32Gi"),
    ]))]
    pub max_lag: Quantity,
    /// How a large read uses several copies on one node. `Stripe` spreads it over them, `Steer` binds it to the least
    /// loaded, and `Adaptive` stripes at low load and steers at high load.
    pub local_reads: LocalReadsName,
    /// How a read chooses among other nodes. `Scheduled` weighs what the pool's networks carry, and asks a second copy
    /// when the first is slow. `Nearest` takes a copy in the same failure domain.
    pub remote_reads: RemoteReadsName,
    /// Sends small and scattered writes to an SSD, if `tiers` has it, whatever their order.
    #[serde(rename = "smallWritesToSSD")]
    pub small_writes_to_ssd: bool,
    /// For how long deleted files and volumes can be had back, unless the pool runs short. `0` turns it off.
    #[schemars(extend("x-kubernetes-validations" = [rule(
        "type(self) == int ? self == 0 : self.matches('^(0|([0-9]+([.][0-9]+)?(ms|s|m|h))+)$')",
        TRASH_FORM,
    )]))]
    pub trash: Quantity,
    /// Takes snapshots of each volume on a schedule. There are none when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshots: Option<SnapshotsSpec>,
}

const TRASH_FORM: &str = "must be 0, or a duration such as 30m, 24h or 168h";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(!deny_unknown_fields)]
pub struct SnapshotsSpec {
    /// The time from one snapshot to the next, of a second or more.
    #[schemars(length(max = 32), extend("x-kubernetes-validations" = [duration_rule()]))]
    pub every: String,
    /// How many of them each volume keeps. The oldest go first.
    #[schemars(range(min = 1, max = 1000))]
    pub keep: i32,
}

impl Default for SnapshotsSpec {
    fn default() -> Self {
        Self { every: "1h".into(), keep: 24 }
    }
}

impl SnapshotsSpec {
    fn to_model(&self) -> Result<SnapshotSchedule, Invalid> {
        let invalid = |cause| Invalid::new("spec.snapshots.every", cause);
        match parse_duration(&self.every).map_err(invalid)?.as_secs() {
            0 => Err(invalid("must be a second or more".into())),
            every_seconds => Ok(SnapshotSchedule { every_seconds, keep: self.keep as u32 }),
        }
    }
}

fn trash_seconds(trash: &Quantity) -> Result<u64, Invalid> {
    let parsed = match trash {
        Quantity::Number(number) => (*number == 0).then_some(0),
        Quantity::Text(text) if text == "0" => Some(0),
        Quantity::Text(text) => parse_duration(text).ok().map(|kept| kept.as_secs_f64().ceil() as u64),
    };
    parsed.ok_or_else(|| Invalid::new("spec.trash", TRASH_FORM))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum LocalReadsName {
    Adaptive,
    Stripe,
    Steer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum RemoteReadsName {
    Scheduled,
    Nearest,
}

impl Default for StoragePolicySpec {
    fn default() -> Self {
        Self {
            pool: "default".into(),
            replicas: 3,
            sync_replicas: 2,
            min_failure_domains: 2,
            flow_weight: 1,
            consistency: ConsistencyName::CloseToOpen,
            access_times: false,
            superlocal: false,
            budget: "default".into(),
            tiers: vec![TierName::Ssd, TierName::Hdd],
            flow_control: true,
            background_one_in: 20,
            max_lag: Quantity::Text("32Gi".into()),
            local_reads: LocalReadsName::Adaptive,
            remote_reads: RemoteReadsName::Scheduled,
            small_writes_to_ssd: true,
            trash: Quantity::Text("24h".into()),
            snapshots: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StoragePolicyStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// `Ready`: volumes can use it. `Degraded`: some data has, or can get, fewer copies than it asks for.
    pub conditions: Vec<Condition>,
    /// Volumes that follow it.
    pub volumes: i64,
    /// What those volumes hold, before replication.
    pub used: String,
    /// Data that still waits for a copy.
    pub lag: String,
    /// How long the oldest of that data has waited.
    pub lag_seconds: i64,
}

impl StoragePolicy {
    pub fn to_model(&self) -> Result<Policy, Invalid> {
        let spec = &self.spec;
        rules::check::<Self>(spec)?;
        // The ranges that were just checked make these casts exact.
        Ok(Policy {
            pool: spec.pool.clone(),
            replicas: spec.replicas as u8,
            sync_replicas: spec.sync_replicas as u8,
            min_failure_domains: spec.min_failure_domains.min(spec.replicas) as u8,
            flow_weight: spec.flow_weight as u32,
            consistency: spec.consistency.into(),
            access_times: spec.access_times,
            superlocal: spec.superlocal,
            budget: Some(spec.budget.clone()).filter(|name| !name.is_empty()),
            tiers: spec.tiers.iter().map(|&tier| tier.into()).collect(),
            transfers: Transfers {
                flow_control: spec.flow_control,
                background_one_in: spec.background_one_in as u32,
                max_lag_bytes: spec.max_lag.parse_positive("spec.maxLag")?,
                local_reads: match spec.local_reads {
                    LocalReadsName::Adaptive => LocalReads::Adaptive,
                    LocalReadsName::Stripe => LocalReads::Stripe,
                    LocalReadsName::Steer => LocalReads::Steer,
                },
                remote_reads: match spec.remote_reads {
                    RemoteReadsName::Scheduled => RemoteReads::Scheduled,
                    RemoteReadsName::Nearest => RemoteReads::Nearest,
                },
                small_writes_to_ssd: spec.small_writes_to_ssd,
            },
            trash_seconds: trash_seconds(&spec.trash)?,
            snapshots: spec.snapshots.as_ref().map(SnapshotsSpec::to_model).transpose()?,
        })
    }
}
