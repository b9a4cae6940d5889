//! What the kernel says is mounted where. Reading it never touches a mount, so a hung one cannot hang us.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use drover_model::VolumeId;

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
}

pub struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&fs::read("/proc/self/mountinfo")?))
    }

    fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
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

fn parse_line(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let [_, _, device, root, point, options, rest @ ..] = &fields[..] else { return None };
    let [_, kind, source, ..] = &rest[rest.iter().position(|field| *field == b"-")?..] else { return None };
    let id = source.strip_prefix(b"drover:").filter(|_| *kind == b"fuse.drover");
    Some(Mount {
        point: unescape(point),
        device: String::from_utf8_lossy(device).into(),
        volume: id.and_then(|id| str::from_utf8(id).ok()?.parse().ok()),
        whole: *root == b"/",
        read_only: options.starts_with(b"ro"),
    })
}

fn unescape(mut text: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some(&byte) = text.split_off_first() {
        let octal = || u8::from_str_radix(str::from_utf8(text.get(..3)?).ok()?, 8).ok();
        match (byte == b'\\').then(octal).flatten() {
            Some(escaped) => {
                path.push(escaped);
                text = &text[3..];
            }
            None => path.push(byte),
        }
    }
    OsString::from_vec(path).into()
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
