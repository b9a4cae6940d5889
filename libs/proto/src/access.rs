//! What a CSI node asks before it mounts a volume.
//!
//! The kubelet tells a driver only the first of a volume's access modes, and nothing of other nodes or of a pod's
//! `fsGroupChangePolicy`. The operator knows them all.

use drover_model::{NodeId, VolumeId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccessMode {
    /// ReadWriteOnce and ReadWriteOncePod.
    OneNode,
    ReadOnly,
    Shared,
}

/// Refused with `ErrorCode::Precondition` while another node has a volume that only one may write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdmitMount {
    pub volume: VolumeId,
    pub node: NodeId,
    /// As the kubelet gave it.
    pub mode: AccessMode,
    /// Absent when the volume is only being staged.
    pub user: Option<MountUser>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MountUser {
    /// Its namespace and name, if it is a pod.
    pub pod: Option<(String, String)>,
    pub read_only: bool,
    /// Its `fsGroup`. The files are the group's by the time that the call returns.
    pub group: Option<u32>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Admitted {
    /// The access modes let no pod write.
    pub read_only: bool,
}
