//! Tells a node's root disk from the disks that are mounted on it, and keeps devices off it unless they are meant to be
//! there.

use std::path::{Path, PathBuf};

use drover_model::MountEntry;
use drover_proto::control::{DeviceOrder, Site};
use drover_store::disk::HostDisk;

use crate::data::config::Config;

/// The mount points of a system's own filesystems.
const SYSTEM: [&str; 3] = ["/", "/var", "/var/lib"];
/// Where disks are mounted.
const DISK_HOMES: [&str; 4] = ["/mnt", "/mnt/disks", "/media", "/var/mnt"];
/// Where the chart's default pool is, whatever its `stateDir`.
const DEFAULT_HOME: &str = "/var/lib/drover";

fn is_among(path: &Path, list: &[&str]) -> bool {
    list.iter().any(|listed| path == Path::new(listed))
}

/// The filesystems of the node's root and of the agent's state.
pub fn system_devices(config: &Config) -> Vec<String> {
    let mounts = [&config.host_root, &config.state_dir].map(|path| HostDisk::new(path).mount());
    mounts.into_iter().flatten().map(|mount| mount.device).collect()
}

pub fn site(config: &Config, mount: &MountEntry) -> Site {
    let point = Path::new("/").join(mount.point.strip_prefix(&config.host_root).unwrap_or(Path::new("")));
    site_of(mount, &point, system_devices(config).contains(&mount.device))
}

/// `point` is the mount's place on the node.
fn site_of(mount: &MountEntry, point: &Path, is_system_device: bool) -> Site {
    // A pod is given a directory of its node by a mount, whether or not the node has one there.
    let is_only_bound = is_system_device && point.strip_prefix("/").is_ok_and(|tail| mount.root.ends_with(tail));
    let is_scaffold = is_among(point, &DISK_HOMES) && (is_system_device || mount.kind == "tmpfs");
    if is_among(point, &SYSTEM) || is_only_bound || is_scaffold { Site::RootDisk } else { Site::OwnDisk }
}

/// What is known of a directory that is no device yet, and is or would be on the root disk.
pub struct RootDiskDirectory<'a> {
    pub order: &'a DeviceOrder,
    pub exists: bool,
    /// Drover's own directory on a node of Kubernetes. A local cluster has none.
    pub home: Option<PathBuf>,
}

impl RootDiskDirectory<'_> {
    /// Why it looks like a disk that is not mounted, if it does.
    pub fn suspicion(&self) -> Option<&'static str> {
        let DeviceOrder { spec, elsewhere, .. } = self.order;
        let is_below = |dir: &Path| spec.path.starts_with(dir);
        let is_ours = self.home.iter().any(|home| is_below(home) || is_below(DEFAULT_HOME.as_ref()));
        match elsewhere {
            _ if spec.root_disk || spec.path.is_relative() || is_ours => None,
            Some(Site::OwnDisk) => Some("other nodes have a disk mounted there"),
            Some(Site::RootDisk) => None,
            None if DISK_HOMES.iter().any(|home| is_below(home.as_ref())) => Some("no disk is mounted there"),
            None => (!self.exists && self.home.is_some()).then_some("there is no such directory"),
        }
    }
}

#[cfg(test)]
mod tests {
    use drover_model::DeviceSpec;

    use super::*;

    #[test]
    fn only_a_mount_that_the_node_has_for_a_path_makes_it_a_disk() {
        let site = |point: &str, root: &str, kind: &str, is_system_device| {
            let mount = MountEntry { root: root.into(), kind: kind.into(), ..Default::default() };
            site_of(&mount, point.as_ref(), is_system_device) == Site::OwnDisk
        };
        assert!(site("/mnt/a", "/", "xfs", false) && site("/mnt", "/", "ext4", false));
        assert!(site("/data", "/", "xfs", true), "the state may be on a data disk");
        assert!(!site("/", "/", "ext4", true) && !site("/var", "/", "xfs", false));
        assert!(!site("/mnt/a", "/mnt/a", "ext4", true) && !site("/mnt/disks", "/", "tmpfs", false));
    }

    #[test]
    fn a_directory_on_the_root_disk_is_used_only_where_it_is_meant() {
        let is_used = |path: &str, exists, elsewhere, root_disk| {
            let spec = DeviceSpec { path: path.into(), root_disk, ..Default::default() };
            let order = DeviceOrder { spec, elsewhere, ..Default::default() };
            RootDiskDirectory { order: &order, exists, home: Some("/srv/drover".into()) }.suspicion().is_none()
        };
        assert!(is_used("/var/lib/drover/data", false, Some(Site::OwnDisk), false));
        assert!(is_used("/srv/drover/a", false, None, false) && is_used("/data", true, None, false));
        assert!(is_used("/mnt/a", false, None, true) && is_used("/mnt/a", false, Some(Site::RootDisk), false));
        assert!(!is_used("/mnt/a", true, None, false) && !is_used("/data/a", false, None, false));
        assert!(!is_used("/data", true, Some(Site::OwnDisk), false));
    }
}
