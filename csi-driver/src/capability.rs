//! Reads how a caller wants to use a volume, and refuses what Drover cannot give.

use drover_proto::access::AccessMode;
use rustix::mount::MountFlags;
use tonic::Status;

use crate::csi::VolumeCapability;
use crate::csi::volume_capability::AccessType;
use crate::csi::volume_capability::access_mode::Mode;
use crate::server::missing;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub mode: AccessMode,
    /// Of the bind mount.
    pub flags: MountFlags,
    /// No pod may write, by the volume's access modes or its mount options.
    pub sealed: bool,
    /// The pod's `fsGroup`.
    pub group: Option<u32>,
    /// ReadWriteOncePod.
    pub exclusive: bool,
}

impl Access {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self, Status> {
        let capability = capability.ok_or_else(|| missing("volume_capability"))?;
        let mount = match &capability.access_type {
            Some(AccessType::Mount(mount)) => mount,
            Some(AccessType::Block(_)) => {
                return Err(Status::invalid_argument(
                    "a Drover volume is a filesystem: volumeMode Block is not offered",
                ));
            }
            None => return Err(missing("volume_capability.access_type")),
        };
        let given = capability.access_mode.map_or(Mode::Unknown, |access| access.mode());
        let mode = match given {
            Mode::Unknown => return Err(missing("volume_capability.access_mode")),
            Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => AccessMode::ReadOnly,
            Mode::SingleNodeWriter | Mode::SingleNodeSingleWriter | Mode::SingleNodeMultiWriter => AccessMode::OneNode,
            Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => AccessMode::Shared,
        };
        let mut flags = MountFlags::empty();
        for option in mount.mount_flags.iter().flat_map(|options| options.split(',')) {
            flags |= match option {
                "" | "rw" | "defaults" | "relatime" => MountFlags::empty(),
                "ro" => MountFlags::RDONLY,
                "noexec" => MountFlags::NOEXEC,
                "nosuid" => MountFlags::NOSUID,
                "nodev" => MountFlags::NODEV,
                "noatime" => MountFlags::NOATIME,
                "nodiratime" => MountFlags::NODIRATIME,
                _ => {
                    let known = "ro, noexec, nosuid, nodev, noatime and nodiratime";
                    return Err(Status::invalid_argument(format!("mount option {option:?} is not one of {known}")));
                }
            };
        }
        let group = match mount.volume_mount_group.as_str() {
            "" => None,
            text => Some(text.parse().map_err(|_| Status::invalid_argument(format!("{text:?} is not a group id")))?),
        };
        let sealed = flags.contains(MountFlags::RDONLY);
        Ok(Self { mode, flags, sealed, group, exclusive: given == Mode::SingleNodeSingleWriter })
    }
}
