//! Inodes and the names that lead to them.

use std::hash::Hasher;
use std::ops::Deref;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

const NANOS: u64 = 1_000_000_000;

/// A name, link target or attribute value. None of them need be UTF-8.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Bytes(#[serde(with = "serde_bytes")] Box<[u8]>);

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl<T: Into<Box<[u8]>>> From<T> for Bytes {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

/// Escapes what is not UTF-8, and what a terminal would act on.
pub fn printable(path: &[u8]) -> String {
    let mut text = String::new();
    for chunk in path.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File = 0,
    Directory = 1,
    Symlink = 2,
    Fifo = 3,
    Socket = 4,
    CharDevice = 5,
    BlockDevice = 6,
}

/// An inode number, unique in its volume and never reused.
///
/// The low three bits hold the [`Kind`]. So a directory entry needs no type field, and a directory that is long gone
/// can still answer `stat` as a directory, with nothing remembered about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self::new(0, Kind::Directory);

    /// `serial` comes from a range that the catalog leased.
    pub const fn new(serial: u64, kind: Kind) -> Self {
        Self(serial << 3 | kind as u64)
    }

    pub fn serial(self) -> u64 {
        self.0 >> 3
    }

    pub fn kind(self) -> Kind {
        match self.0 & 7 {
            1 => Kind::Directory,
            2 => Kind::Symlink,
            3 => Kind::Fifo,
            4 => Kind::Socket,
            5 => Kind::CharDevice,
            6 => Kind::BlockDevice,
            _ => Kind::File,
        }
    }

    pub fn is_dir(self) -> bool {
        self.kind() == Kind::Directory
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(i64, u32)", into = "(i64, u32)")]
#[repr(C, packed(4))] // The catalog holds three for every file.
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl From<(i64, u32)> for Timestamp {
    fn from((seconds, nanos): (i64, u32)) -> Self {
        Self { seconds, nanos: nanos.min(999_999_999) }
    }
}

impl From<Timestamp> for (i64, u32) {
    fn from(time: Timestamp) -> Self {
        (time.seconds, time.nanos)
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { seconds: i64::try_from(since.as_secs()).unwrap_or(i64::MAX), nanos: since.subsec_nanos() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    /// Grows with every change to the inode, its entries, its attributes or its extents. Whatever was cached at
    /// one version is right for as long as the version stands.
    pub version: u64,
    pub size: u64,
    /// Bytes that extents cover, written or not. The catalog works it out, whatever a client says.
    pub allocated: u64,
    /// A directory's parent, or a device file's number.
    pub link: u64,
    /// Permission, set-id and sticky bits. The type is in the [`Ino`].
    pub mode: u16,
    /// Zero for an inode that has no name, and lives only while a client holds it.
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    pub atime: Timestamp,
    pub mtime: Timestamp,
    pub ctime: Timestamp,
    /// Nanoseconds since 1970, or zero for an inode from before birth times were kept. It is the `ctime` of the
    /// inode's `Create`, and travels beside these attributes, as their stored form has no place for it.
    #[serde(skip)]
    pub born: u64,
}

impl Attr {
    /// As an inode has them that is made with these.
    pub fn newborn(self) -> Self {
        let seconds = u64::try_from(self.ctime.seconds).ok();
        let born = seconds.and_then(|seconds| seconds.checked_mul(NANOS)?.checked_add(self.ctime.nanos.into()));
        Self { born: born.unwrap_or(0), ..self }
    }

    pub fn birth_time(&self) -> Option<Timestamp> {
        (self.born > 0).then(|| ((self.born / NANOS).cast_signed(), (self.born % NANOS) as u32).into())
    }

    /// Keeps a directory's counts when one of its names leads to `new` in place of `old`.
    pub fn replace_entry(&mut self, old: Option<Ino>, new: Option<Ino>) {
        let subdirectories = |ino: Option<Ino>| u32::from(ino.is_some_and(Ino::is_dir));
        self.size = self.size.saturating_add(new.is_some().into()).saturating_sub(old.is_some().into());
        self.nlink = self.nlink.saturating_add(subdirectories(new)).saturating_sub(subdirectories(old));
    }
}

/// Keys the hash of names in one volume and its clones, so that nobody can pick names that collide.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameSeed(pub u64, pub u64);

/// Where a name sorts in its directory. It is also the `readdir` offset, which is therefore stable under change.
/// A directory holds at most one name for each hash.
pub type NameHash = u64;

impl NameSeed {
    /// Offsets below this one stand for `.` and `..`.
    pub const FIRST: NameHash = 2;
    /// No name hashes to this or above, so every offset is a positive `off_t`.
    pub const END: NameHash = (1 << 62) + Self::FIRST;

    pub fn hash(self, name: &[u8]) -> NameHash {
        let mut hasher = SipHasher13::new_with_keys(self.0, self.1);
        hasher.write(name);
        (hasher.finish() >> 2) + Self::FIRST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_prints_as_one_plain_line() {
        assert_eq!(printable(b"/caf\xc3\xa9/\xff\n\x1b\\"), r"/café/\xff\n\u{1b}\\");
    }

    #[test]
    fn the_root_has_the_number_that_fuse_expects() {
        assert_eq!(Ino::ROOT, Ino(1));
        assert!(Ino::ROOT.is_dir());
    }

    #[test]
    fn an_inode_number_keeps_its_serial_and_kind() {
        use Kind::*;
        for kind in [File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice] {
            let ino = Ino::new(77, kind);
            assert_eq!((ino.serial(), ino.kind()), (77, kind));
        }
    }
}
