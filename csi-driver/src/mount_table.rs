//! What the kernel says is mounted where. Reading it never touches a mount, so a hung one cannot hang us.

use std::path::{Path, PathBuf};
use std::{fs, io};

use drover_model::{MountEntry, VolumeId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: PathBuf,
    /// The same for all binds of one FUSE connection.
    pub device: String,
    /// Present if the mount is ours.
    pub volume: Option<VolumeId>,
    /// False for a bind of a subdirectory, which the kubelet makes for a subPath.
    pub whole: bool,
    pub read_only: bool,
    /// The filesystem itself is read-only, whatever a mount of it says.
    pub sealed: bool,
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&fs::read("/proc/self/mountinfo")?))
    }

    fn parse(text: &[u8]) -> Self {
        Self(MountEntry::parse_table(text).into_iter().map(Mount::from).collect())
    }

    /// The uppermost mount at exactly `point`.
    pub fn at(&self, point: &Path) -> Option<&Mount> {
        self.0.iter().rfind(|mount| mount.point == point)
    }

    /// Where any volume is mounted.
    pub fn ours(self) -> Vec<PathBuf> {
        self.0.into_iter().filter(|mount| mount.volume.is_some()).map(|mount| mount.point).collect()
    }

    pub fn of(&self, volume: VolumeId) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.volume == Some(volume))
    }
}

/// Spells `path` as the mount table does. Its last part is not followed, since it may be a mount that does not answer.
pub fn resolve(path: &Path) -> PathBuf {
    let resolved = || Some(fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?));
    resolved().unwrap_or_else(|| path.into())
}

impl From<MountEntry> for Mount {
    fn from(MountEntry { device, root, point, read_only, kind, source, options }: MountEntry) -> Self {
        let id = source.to_str().and_then(|source| source.strip_prefix("drover:")).filter(|_| kind == "fuse.drover");
        let (volume, whole) = (id.and_then(|id| id.parse().ok()), root == Path::new("/"));
        Self { point, device, volume, whole, read_only, sealed: options.starts_with("ro") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_uppermost_mount_of_our_type_and_source_is_ours() {
        let table = MountTable::parse(
            b"1 0 0:50 / /a\\040b ro,relatime shared:3 master:1 - fuse.drover drover:000000000000002a rw\n\
              2 0 0:50 / /covered rw - fuse.drover drover:000000000000002a rw\n\
              3 2 0:51 / /covered rw - tmpfs drover:000000000000002a rw\n\
              4 0 0:50 /sub /part rw - fuse.drover drover:000000000000002a rw\n\
              truncated\n",
        );
        let at = |point: &str| table.at(Path::new(point)).map(|mount| (mount.volume, mount.whole, mount.read_only));
        assert_eq!(at("/a b"), Some((Some(VolumeId(42)), true, true)));
        assert_eq!(at("/covered"), Some((None, true, false)));
        assert_eq!(at("/part"), Some((Some(VolumeId(42)), false, false)));
        assert_eq!(at("/a"), None);
    }
}
