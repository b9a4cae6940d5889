//! A real directory as a device.

use std::fs::{self, File};
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Once;

use drover_model::{MountEntry, Tier};
use rustix::fs::{Advice, AtFlags, FallocateFlags, StatxFlags};
use rustix::io::Errno;

use super::drives::{self, Detected};
use super::{Disk, DiskFile, Wait};

/// The kernel cuts one request for read-ahead down to the device's limit, which is at least this.
const ADVICE_BYTES: u64 = 128 << 10;

/// It keeps no descriptor of the directory, so an idle device can be unmounted.
pub struct HostDisk {
    root: PathBuf,
}

impl HostDisk {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    /// The mount point of the filesystem that holds the root, or would if the root were made.
    pub fn mount_point(&self) -> io::Result<PathBuf> {
        let nearest = self.root.ancestors().find_map(|path| path.canonicalize().ok()).ok_or(io::ErrorKind::NotFound)?;
        let mount = mount_of(&nearest)?;
        let on_mount = |path: &&Path| mount_of(path).is_ok_and(|other| other == mount);
        Ok(nearest.ancestors().take_while(on_mount).last().unwrap_or(&nearest).to_owned())
    }

    pub fn make_root(&self) -> io::Result<()> {
        fs::create_dir_all(&self.root)
    }

    /// The mount at [`Self::mount_point`].
    pub fn mount(&self) -> io::Result<MountEntry> {
        let (point, table) = (self.mount_point()?, MountEntry::parse_table(&fs::read("/proc/self/mountinfo")?));
        MountEntry::holding(&table, &point).cloned().ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn detect(&self) -> io::Result<Detected> {
        Ok(drives::detect(Path::new("/sys"), &self.mount()?))
    }

    pub fn detect_tier(&self) -> io::Result<Tier> {
        Ok(self.detect()?.tier)
    }
}

/// The filesystem, and what tells a bind mount from the rest of it. Linux before 5.8 gives only the first.
fn mount_of(path: &Path) -> io::Result<(u64, u64)> {
    let found = rustix::fs::statx(rustix::fs::CWD, path, AtFlags::empty(), StatxFlags::MNT_ID);
    Ok((fs::metadata(path)?.dev(), found.map_or(0, |found| found.stx_mnt_id)))
}

impl Disk for HostDisk {
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(HostFile::boxed(File::options().read(true).write(true).open(self.root.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        Ok(HostFile::boxed(options.open(self.root.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.root.join(from), self.root.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.root.join(name))
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        self.root.join(name).try_exists()
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        match fs::DirBuilder::new().mode(0o700).create(self.root.join(dir)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other,
        }
    }

    fn list(&self, dir: &str) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(self.root.join(dir))? {
            let entry = entry?;
            match (entry.file_name().into_string(), entry.metadata()) {
                (Ok(name), Ok(metadata)) if metadata.is_file() => files.push((name, metadata.len())),
                (_, Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(files)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        File::open(self.root.join(dir))?.sync_all()
    }

    fn space(&self) -> io::Result<(u64, u64)> {
        let stat = rustix::fs::statvfs(&self.root)?;
        Ok((stat.f_blocks.saturating_mul(stat.f_frsize), stat.f_bavail.saturating_mul(stat.f_frsize)))
    }
}

struct HostFile {
    file: File,
    read_ahead_off: Once,
}

impl HostFile {
    fn boxed(file: File) -> Box<dyn DiskFile> {
        Box::new(Self { file, read_ahead_off: Once::new() })
    }

    /// Advice that is not taken costs only speed.
    fn advise(&self, range: Range<u64>, advice: Advice) {
        let _ = rustix::fs::fadvise(&self.file, range.start, NonZeroU64::new(range.end - range.start), advice);
    }
}

impl DiskFile for HostFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(out, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(data, offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn reserve(&self, len: u64) -> io::Result<()> {
        match rustix::io::retry_on_intr(|| rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, 0, len)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(()),
            other => Ok(other?),
        }
    }

    #[allow(unsafe_code)]
    fn write_back(&self, range: Range<u64>, wait: Wait) -> io::Result<()> {
        let waiting = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
        let flags = libc::SYNC_FILE_RANGE_WRITE | if wait == Wait::Yes { waiting } else { 0 };
        let (offset, len) = (range.start.cast_signed(), (range.end - range.start).cast_signed());
        // SAFETY: the call takes no pointer, and the descriptor is open for as long as `self` lives.
        if len == 0 || unsafe { libc::sync_file_range(self.file.as_raw_fd(), offset, len, flags) } == 0 {
            return Ok(());
        }
        let error = io::Error::last_os_error();
        if error.kind() == io::ErrorKind::Unsupported { Ok(()) } else { Err(error) }
    }

    fn load(&self, range: Range<u64>, wait: Wait) {
        self.read_ahead_off.call_once(|| self.advise(0..0, Advice::Random));
        let starts = range.clone().step_by(ADVICE_BYTES as usize);
        starts.for_each(|start| self.advise(start..range.end.min(start + ADVICE_BYTES), Advice::WillNeed));
        if wait == Wait::Yes && !range.is_empty() {
            // The read that follows reports any error.
            let _ = self.file.read_at(&mut [0], range.end - 1);
        }
    }

    fn evict(&self, range: Range<u64>) {
        self.advise(range, Advice::DontNeed);
    }
}
