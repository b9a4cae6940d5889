//! The kernel's table of mounts, as `/proc/PID/mountinfo` has it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountEntry {
    /// `major:minor`. It is the same for all binds and subvolumes of one filesystem.
    pub device: String,
    /// The directory of the filesystem that it shows.
    pub root: PathBuf,
    pub point: PathBuf,
    pub read_only: bool,
    pub kind: String,
    pub source: PathBuf,
    /// The filesystem's own.
    pub options: String,
}

impl MountEntry {
    pub fn parse_table(text: &[u8]) -> Vec<Self> {
        text.split(|&byte| byte == b'\n').filter_map(Self::parse).collect()
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [_, _, device, root, point, flags, rest @ ..] = &fields[..] else { return None };
        let [_, kind, source, options, ..] = &rest[rest.iter().position(|field| *field == b"-")?..] else {
            return None;
        };
        let text = |field: &[u8]| unescape(field).to_string_lossy().into_owned();
        Some(Self {
            device: text(device),
            root: unescape(root),
            point: unescape(point),
            read_only: flags.starts_with(b"ro"),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }

    /// The mount that `path`, which has no symbolic link, is on.
    pub fn holding<'a>(table: &'a [Self], path: &Path) -> Option<&'a Self> {
        let above = table.iter().filter(|mount| path.starts_with(&mount.point));
        above.max_by_key(|mount| mount.point.as_os_str().len())
    }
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
