//! Translates between the operator's volumes and CSI's. A volume's handle is its id, which is never reused.

use std::collections::{BTreeMap, HashMap};

use drover_model::{ClaimRef, VolumeId};
use drover_proto::admin::{Health, VolumeStatus};
use tonic::Status;

use crate::csi::{self, VolumeHealthErrorType};
use crate::server::required;

pub const DEFAULT_POLICY: &str = "default";
const DEFAULT_BYTES: u64 = 1 << 30;
/// Keeps a reply within gRPC's usual limit.
const MAX_PAGE: usize = 5000;
const TOKEN_PREFIX: &str = "from-";

pub fn parse_handle(handle: &str) -> Result<VolumeId, Status> {
    let unknown = |_| Status::not_found(format!("{handle:?} is not the id of a Drover volume, which is 16 hex digits"));
    required("volume_id", handle)?.parse().map_err(unknown)
}

pub fn signed(value: u64) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// What a StorageClass and the provisioner say about a new volume.
pub struct Parameters {
    pub policy: String,
    pub claim: Option<ClaimRef>,
}

impl Parameters {
    pub fn parse(parameters: &HashMap<String, String>) -> Result<Self, Status> {
        if let Some(key) = parameters.keys().find(|key| *key != "policy" && !key.starts_with("csi.storage.k8s.io/")) {
            return Err(Status::invalid_argument(format!(
                "unknown StorageClass parameter {key:?}: the only one is \"policy\""
            )));
        }
        let get = |key: &str| parameters.get(key).cloned();
        let claim = get("csi.storage.k8s.io/pvc/namespace").zip(get("csi.storage.k8s.io/pvc/name"));
        Ok(Self {
            policy: get("policy").unwrap_or_else(|| DEFAULT_POLICY.into()),
            claim: claim.map(|(namespace, name)| ClaimRef { namespace, name }),
        })
    }
}

/// The sizes that a caller accepts.
#[derive(Clone, Copy)]
pub struct Sizes {
    least: u64,
    most: u64,
}

impl Sizes {
    pub fn parse(range: Option<csi::CapacityRange>) -> Result<Self, Status> {
        let range = range.unwrap_or_default();
        match (u64::try_from(range.required_bytes), u64::try_from(range.limit_bytes)) {
            (Ok(least), Ok(0)) => Ok(Self { least, most: u64::MAX }),
            (Ok(least), Ok(most)) if least <= most => Ok(Self { least, most }),
            _ => Err(Status::invalid_argument("capacity_range is negative, or its limit is below what it requires")),
        }
    }

    pub fn contains(self, bytes: u64) -> bool {
        (self.least..=self.most).contains(&bytes)
    }

    /// The size to give a volume that already holds, or starts as a copy of, one of `floor` bytes.
    pub fn choose(self, floor: Option<u64>) -> Result<u64, Status> {
        match floor {
            Some(floor) if floor > self.most => {
                Err(Status::out_of_range(format!("the size must be at least {floor} bytes")))
            }
            Some(floor) => Ok(floor.max(self.least)),
            None if self.least == 0 => Ok(DEFAULT_BYTES.min(self.most)),
            None => Ok(self.least),
        }
    }
}

pub fn volume(status: &VolumeStatus, nodes: &BTreeMap<String, String>) -> csi::Volume {
    let topology = (!nodes.is_empty()).then(|| csi::Topology { segments: nodes.clone().into_iter().collect() });
    csi::Volume {
        capacity_bytes: signed(status.size_bytes),
        volume_id: status.id.to_string(),
        accessible_topology: topology.into_iter().collect(),
        ..Default::default()
    }
}

/// A snapshot outlives its source, of which only the name is then left.
pub fn snapshot(status: &VolumeStatus, source: Option<VolumeId>) -> csi::Snapshot {
    csi::Snapshot {
        size_bytes: signed(status.size_bytes),
        snapshot_id: status.id.to_string(),
        source_volume_id: source.map(|id| id.to_string()).or_else(|| status.source.clone()).unwrap_or_default(),
        creation_time: Some(prost_types::Timestamp { seconds: status.created_unix_seconds, nanos: 0 }),
        ready_to_use: true,
    }
}

pub fn health(status: &VolumeStatus) -> csi::VolumeHealth {
    let trouble = match status.health {
        Health::Healthy => None,
        Health::Degraded => Some((VolumeHealthErrorType::Degraded, "TooFewCopies")),
        Health::Unavailable => Some((VolumeHealthErrorType::Inaccessible, "NoCopyReachable")),
    };
    let entry = |(kind, reason): (VolumeHealthErrorType, &str)| csi::volume_health::VolumeHealthEntry {
        status: kind.into(),
        reason: reason.into(),
        message: status.problems.join("; "),
    };
    csi::VolumeHealth { volume_id: status.id.to_string(), health_statuses: trouble.map(entry).into_iter().collect() }
}

/// It stays good when volumes come and go.
pub fn token(from: VolumeId) -> String {
    format!("{TOKEN_PREFIX}{from}")
}

/// Where a page starts, and how long it is at most.
pub fn parse_page(token: &str, max_entries: i32) -> Result<(VolumeId, usize), Status> {
    let from = match token {
        "" => Some(VolumeId(0)),
        _ => token.strip_prefix(TOKEN_PREFIX).and_then(|id| id.parse().ok()),
    };
    let from = from.ok_or_else(|| Status::aborted(format!("{token:?} is not a token that this driver gave out")))?;
    let len = match usize::try_from(max_entries) {
        Ok(0) => MAX_PAGE,
        Ok(len) => len.min(MAX_PAGE),
        Err(_) => return Err(Status::invalid_argument("max_entries is negative")),
    };
    Ok((from, len))
}
