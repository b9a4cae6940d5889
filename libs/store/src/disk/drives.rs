//! The tier of a filesystem, by what sysfs says of the drives under it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use drover_model::{MountEntry, Tier};

/// Of block devices on one another, as LVM on dm-crypt on RAID are.
const MAX_LAYERS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detected {
    pub tier: Tier,
    /// Why that is a guess, if it is.
    pub doubt: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Drive {
    Solid,
    /// It says that it rotates, as virtual drives do whatever is behind them.
    Virtual,
    Rotating,
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// The sysfs directory of the whole device that `node` is, or is a partition of.
fn whole(node: &Path) -> Option<PathBuf> {
    fs::canonicalize(node).ok()?.ancestors().take(2).find(|dir| dir.join("queue").exists()).map(Path::to_owned)
}

/// The kinds of the drives at the bottom of `nodes`. A volume of ZFS adds none.
fn drives(nodes: impl Iterator<Item = PathBuf>, layers: usize) -> BTreeSet<Drive> {
    let mut found = BTreeSet::new();
    for node in nodes.filter_map(|node| whole(&node)) {
        let below: Vec<_> = entries(&node.join("slaves")).collect();
        let is_named = |prefix: &&str| node.file_name().is_some_and(|name| name.to_string_lossy().starts_with(*prefix));
        if !below.is_empty() && layers > 0 {
            found.extend(drives(below.into_iter(), layers - 1));
        } else if !is_named(&"zd") {
            found.insert(
                match fs::read_to_string(node.join("queue/rotational")).is_ok_and(|flag| flag.trim() == "1") {
                    true if ["vd", "xvd", "loop"].iter().any(is_named) => Drive::Virtual,
                    true => Drive::Rotating,
                    false => Drive::Solid,
                },
            );
        }
    }
    found
}

/// All the devices of the btrfs filesystem that has `source` among them.
fn btrfs_devices(sys: &Path, source: &Path) -> Vec<PathBuf> {
    let name = source.file_name().unwrap_or_default();
    let is_source = |node: &PathBuf| {
        node.file_name() == Some(name) || fs::read_to_string(node.join("dm/name")).is_ok_and(|it| name == it.trim())
    };
    let mut filesystems = entries(&sys.join("fs/btrfs")).map(|dir| entries(&dir.join("devices")).collect::<Vec<_>>());
    filesystems.find(|devices| devices.iter().any(is_source)).unwrap_or_default()
}

pub fn detect(sys: &Path, mount: &MountEntry) -> Detected {
    let own = sys.join("dev/block").join(&mount.device);
    let nodes = match mount.kind.as_str() {
        "tmpfs" | "ramfs" => return Detected { tier: Tier::Memory, doubt: None },
        "btrfs" => btrfs_devices(sys, &mount.source),
        // Nothing says which drives a pool has. Where the machine's are all alike, that does not matter.
        "zfs" => {
            let is_fixed = |node: &PathBuf| fs::read_to_string(node.join("removable")).is_ok_and(|it| it.trim() == "0");
            entries(&sys.join("block")).filter(|node| node.join("device").exists() && is_fixed(node)).collect()
        }
        _ => vec![own.clone()],
    };
    let is_plain = whole(&own).is_some_and(|node| entries(&node.join("slaves")).next().is_none());
    let found = drives(nodes.into_iter(), MAX_LAYERS);
    let untraced = || Some(format!("its {} filesystem cannot be traced to its drives", mount.kind));
    let (tier, doubt) = match Vec::from_iter(found)[..] {
        [Drive::Solid] => (Tier::Ssd, None),
        [Drive::Rotating] => (Tier::Hdd, None),
        [Drive::Virtual] if is_plain => (Tier::Ssd, None),
        [.., Drive::Virtual] => (Tier::Ssd, Some("it is on virtual drives, which may be of either kind".into())),
        [_, .., Drive::Rotating] if mount.kind != "zfs" => (Tier::Hdd, Some("only some of its drives rotate".into())),
        _ => (Tier::Ssd, untraced()),
    };
    Detected { tier, doubt }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_filesystem_has_the_tier_of_the_drives_at_its_bottom_or_a_doubt() {
        let dir = tempfile::tempdir().unwrap();
        let sys = dir.path();
        let write = |path: String, text: &str| {
            fs::create_dir_all(sys.join(&path).parent().unwrap()).unwrap();
            fs::write(sys.join(path), text).unwrap();
        };
        let link = |dir: &str, name: &str, node: &str| {
            fs::create_dir_all(sys.join(dir)).unwrap();
            symlink(sys.join("block").join(node), sys.join(dir).join(name)).unwrap();
        };
        // The layers' own flags are wrong.
        let flags =
            [("sda", 1), ("nvme0n1", 0), ("vda", 1), ("dm-0", 0), ("dm-1", 0), ("dm-2", 1), ("md0", 0), ("zd0", 0)];
        for (drive, flag) in flags {
            write(format!("block/{drive}/queue/rotational"), &format!("{flag}\n"));
            link("dev/block", drive, drive);
        }
        for (drive, part) in [("sda", "sda1"), ("vda", "vda1")] {
            write(format!("block/{drive}/{part}/partition"), "1");
            link("dev/block", part, &format!("{drive}/{part}"));
        }
        for (upper, lower) in
            [("dm-0", "sda/sda1"), ("dm-1", "dm-0"), ("dm-2", "vda"), ("md0", "sda"), ("md0", "nvme0n1")]
        {
            link(&format!("block/{upper}/slaves"), &lower.replace('/', "-"), lower);
        }
        write("block/dm-1/dm/name".into(), "vault\n");
        link("fs/btrfs/one/devices", "dm-1", "dm-1");
        link("fs/btrfs/two/devices", "nvme0n1", "nvme0n1");
        let found = |kind: &str, name: &str| {
            let mount =
                MountEntry { kind: kind.into(), device: name.into(), source: name.into(), ..Default::default() };
            let Detected { tier, doubt } = detect(sys, &mount);
            (tier, doubt.is_some())
        };
        let (ssd, hdd, guess) = ((Tier::Ssd, false), (Tier::Hdd, false), (Tier::Ssd, true));
        assert_eq!(["sda", "sda1", "nvme0n1", "vda1"].map(|name| found("ext4", name)), [hdd, hdd, ssd, ssd]);
        assert_eq!(
            ["dm-1", "dm-2", "md0", "zd0"].map(|name| found("xfs", name)),
            [hdd, guess, (Tier::Hdd, true), guess]
        );
        assert_eq!(["/dev/mapper/vault", "/dev/nvme0n1", "/dev/x"].map(|name| found("btrfs", name)), [hdd, ssd, guess]);
        assert_eq!([found("nfs4", "0:50"), found("tmpfs", "0:51")], [guess, (Tier::Memory, false)]);
        let zfs_with = |drive: &str| {
            write(format!("block/{drive}/device"), "");
            write(format!("block/{drive}/removable"), "0\n");
            found("zfs", "tank")
        };
        assert_eq!(["sda", "nvme0n1"].map(zfs_with), [hdd, guess]);
    }
}
