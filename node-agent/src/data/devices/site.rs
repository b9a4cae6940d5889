//! Where a device's directory is, and whether one that is missing may be made.
//!
//! A directory that is made by mistake is on the root disk, and looks like any empty device.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use drover_proto::control::{DeviceOrder, Site};

use super::root_disk::RootDiskDirectory;
use super::table::Devices;
use crate::data::config::Config;

const MAX_NEIGHBOURS: usize = 4096;
/// Shorter names are one letter from too many others.
const LEAST_LETTERS: usize = 3;

pub fn root(config: &Config, path: &Path) -> PathBuf {
    match path.strip_prefix("/") {
        Ok(below) => config.host_root.join(below),
        Err(_) => config.state_dir.parent().unwrap_or(Path::new("")).join(path),
    }
}

/// The file that keeps the mount point of a device's filesystem.
pub fn mount_record(config: &Config, path: &Path) -> PathBuf {
    let name = drover_store::piece::sum(path.as_os_str().as_bytes());
    config.state_dir.join("mount-points-v1").join(format!("{name:08x}"))
}

pub fn remember(record: &Path, mount_point: &Path) -> io::Result<()> {
    let bytes = mount_point.as_os_str().as_bytes();
    if fs::read(record).is_ok_and(|known| known == bytes) {
        return Ok(());
    }
    let dir = record.parent().unwrap_or(record);
    fs::create_dir_all(dir)?;
    fs::write(record, bytes)?;
    [record, dir].into_iter().try_for_each(|path| fs::File::open(path)?.sync_all())
}

/// Why the directory of `order`, which is no device and is or would be below `mount_point`, must not become one.
pub fn objection(
    config: &Config,
    devices: &Devices,
    order: &DeviceOrder,
    mount_point: &Path,
    site: Site,
) -> io::Result<Option<String>> {
    let devices: Vec<_> = devices.paths().iter().map(|(path, open)| (root(config, path), *open)).collect();
    let root = root(config, &order.spec.path);
    let before = fs::read(mount_record(config, &order.spec.path)).ok().map(OsString::from_vec).map(PathBuf::from);
    // A directory that was once on a disk of its own is not made anew on the disk below.
    if let Some(before) = before.as_ref().filter(|at| *at != mount_point && at.starts_with(mount_point)) {
        let cure = "mount it, or take the device out of the pool and put it back";
        return Ok(Some(format!("nothing is mounted at {} any more: {cure}", before.display())));
    }
    let directory = RootDiskDirectory {
        order,
        exists: root.try_exists()?,
        home: config.is_in_pod().then(|| config.tuning.home.clone()),
    };
    if let Some(suspicion) = directory.suspicion().filter(|_| site == Site::RootDisk && before.is_none()) {
        let cure = "mount the disk, give the device a nodeSelector, or set its rootDisk if that is meant";
        return Ok(Some(format!("it would be on the node's root disk, and {suspicion}: {cure}")));
    }
    Ok(match before {
        _ if directory.exists => None,
        Some(_) => {
            order.awaited.then(|| "its directory has gone: put it back, or make an empty one to do without".into())
        }
        None => {
            let surroundings = Surroundings::of(&root, &devices, &[&config.host_root, &config.state_dir])?;
            let cure = "correct the path, mount the disk, or make the directory if it is meant";
            let is_meant = order.spec.root_disk;
            surroundings
                .doubt(order.added && !is_meant)
                .map(|doubt| format!("there is no such directory, and {doubt}: {cure}"))
        }
    })
}

/// What is at the place where a path stops existing.
#[derive(Default)]
struct Surroundings {
    missing: String,
    /// The directories there, each with whether the node's pools name it.
    neighbours: Vec<(String, bool)>,
    /// One of those is in use, and on the same filesystem.
    beside_a_device: bool,
    on_system_disk: bool,
}

impl Surroundings {
    fn of(root: &Path, devices: &[(PathBuf, bool)], system: &[&Path]) -> io::Result<Self> {
        let missing = root.ancestors().take_while(|path| !path.exists()).last().unwrap_or(root);
        let parent = missing.parent().ok_or(io::ErrorKind::NotFound)?;
        let filesystem = fs::metadata(parent)?.dev();
        let is_on_it = |path: &Path| fs::metadata(path).is_ok_and(|found| found.dev() == filesystem);
        let entries = fs::read_dir(parent)?.take(MAX_NEIGHBOURS).flatten();
        let dirs = entries.filter(|entry| entry.file_type().is_ok_and(|kind| !kind.is_file()));
        let is_named = |dir: PathBuf| devices.iter().any(|(named, _)| *named == dir);
        let neighbour = |dir: fs::DirEntry| (dir.file_name().to_string_lossy().into_owned(), is_named(dir.path()));
        Ok(Self {
            missing: missing.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            neighbours: dirs.map(neighbour).collect(),
            beside_a_device: devices.iter().any(|(dir, open)| *open && dir.parent() == Some(parent) && is_on_it(dir)),
            on_system_disk: system.iter().any(|path| is_on_it(path)),
        })
    }

    /// What speaks against making the directory. A pool's first devices on a node are trusted further than those that
    /// an edit `added`.
    fn doubt(&self, added: bool) -> Option<String> {
        let mut others = self.neighbours.iter().filter(|(_, named)| added || !named);
        if let Some((meant, _)) = others.find(|(name, _)| is_typo_for(&self.missing, name)) {
            return Some(format!("{:?} looks like a slip for {meant:?}", self.missing));
        }
        (added && self.on_system_disk && !self.beside_a_device).then(|| "it would be on the node's own disk".into())
    }
}

/// Whether one letter is missing, extra, wrong or swapped, or only signs and spaces differ. Names that count, as `disk2`
/// and `sdb` do, are no typos.
fn is_typo_for(typed: &str, meant: &str) -> bool {
    let [plain, other] = [typed, meant].map(|name| name.replace(|c: char| !c.is_alphanumeric(), ""));
    if plain == other {
        return true;
    }
    let [typed, meant] = [typed, meant].map(|name| name.chars().filter(|c| c.is_alphabetic()).collect::<Vec<_>>());
    let same = typed.iter().zip(&meant).take_while(|(a, b)| a == b).count();
    typed.len().min(meant.len()) >= LEAST_LETTERS
        && match (&typed[same..], &meant[same..]) {
            ([], []) | ([_], [_]) => false,
            ([a, b, rest @ ..], [c, d, other @ ..]) if (a, b, rest) == (d, c, other) => true,
            (a, b) => a.get(1..) == Some(b) || b.get(1..) == Some(a) || (a.len() == b.len() && a[1..] == b[1..]),
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typo_is_one_letter_off_and_a_series_is_none() {
        for (typed, meant) in
            [("dtaa", "data"), ("dsk1", "disk1"), ("dataa", "data"), ("Data", "data"), ("dat", "data")]
        {
            assert!(is_typo_for(typed, meant), "{typed}");
        }
        assert!(is_typo_for("data ", "data") && is_typo_for("disk_1", "disk-1"));
        for (typed, meant) in [("disk2", "disk1"), ("data2", "data"), ("sdb", "sda"), ("hdd", "ssd"), ("b", "a")] {
            assert!(!is_typo_for(typed, meant), "{typed}");
        }
    }

    #[test]
    fn an_edit_makes_a_directory_only_on_a_disk_of_its_own_or_beside_a_device() {
        let made = |added, on_system_disk, beside_a_device| {
            Surroundings { on_system_disk, beside_a_device, ..Surroundings::default() }.doubt(added).is_none()
        };
        assert!(made(false, true, false) && made(true, false, false) && made(true, true, true));
        assert!(!made(true, true, false));
    }
}
