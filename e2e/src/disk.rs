//! Small or slow disks: ext4 on loop devices, throttled by a cgroup.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{CommandExt, Scratch};

/// A limit applies to the I/O that the agent issues itself: reads, direct writes, and what it flushes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Disk {
    pub size_bytes: u64,
    pub read_bytes_per_second: Option<u64>,
    pub write_bytes_per_second: Option<u64>,
    pub read_iops: Option<u64>,
    pub write_iops: Option<u64>,
}

impl Disk {
    pub fn of(size_bytes: u64) -> Self {
        Self { size_bytes, ..Self::default() }
    }

    /// Reads and writes are each limited to this.
    pub fn throttled(self, bytes_per_second: u64) -> Self {
        Self { read_bytes_per_second: Some(bytes_per_second), write_bytes_per_second: Some(bytes_per_second), ..self }
    }

    /// Makes an empty filesystem and mounts it at `point`, which must be below `scratch`.
    pub fn mount(&self, scratch: &Scratch, point: &Path) {
        let image = tempfile::NamedTempFile::new_in(scratch.path()).unwrap();
        File::set_len(image.as_file(), self.size_bytes).unwrap();
        let mut mkfs = Command::new("mkfs.ext4");
        mkfs.args(["-q", "-m0", "-b4096", "-I256"]);
        if self.is_throttled() {
            // The journal's thread is in no cgroup of ours, so what it wrote would escape the limits.
            mkfs.args(["-O", "^has_journal"]);
        }
        mkfs.arg(image.path()).succeeds();
        fs::create_dir_all(point).unwrap();
        // The loop device, and with it the image, goes when it is unmounted.
        Command::new("mount").args(["-o", "loop,noinit_itable"]).arg(image.path()).arg(point).succeeds();
        fs::remove_dir(point.join("lost+found")).unwrap();
    }

    fn limits(&self) -> [(&'static str, &'static str, Option<u64>); 4] {
        [
            ("read_bps", "rbps", self.read_bytes_per_second),
            ("write_bps", "wbps", self.write_bytes_per_second),
            ("read_iops", "riops", self.read_iops),
            ("write_iops", "wiops", self.write_iops),
        ]
    }

    pub(crate) fn is_throttled(&self) -> bool {
        self.limits().iter().any(|(_, _, limit)| limit.is_some())
    }
}

const VERSION_1: &str = "/sys/fs/cgroup/blkio";

pub(crate) struct IoGroup {
    path: PathBuf,
}

impl IoGroup {
    pub fn create(scratch: &Scratch, name: &str) -> Self {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = |marker| groups.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let parent = match own(":blkio:/") {
            Some(own) => Path::new(VERSION_1).join(own),
            // In version 2 a group that holds processes cannot have limited children, so ours go beside it.
            None => Path::new("/sys/fs/cgroup").join(Path::new(own("0::/").unwrap()).parent().unwrap_or("".as_ref())),
        };
        let path = parent.join(format!("{}-{name}", scratch.name()));
        fs::create_dir(&path).unwrap_or_else(|error| panic!("cannot make the cgroup {}: {error}", path.display()));
        scratch.register("cgroup", path.to_str().unwrap());
        Self { path }
    }

    /// Sets, or lifts, the limits of the disk that is mounted at `point`.
    pub fn limit(&self, point: &Path, disk: &Disk) {
        let device = fs::metadata(point).unwrap().dev();
        let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        for (old_name, new_name, limit) in disk.limits() {
            let (file, rule) = if self.path.starts_with(VERSION_1) {
                (format!("blkio.throttle.{old_name}_device"), limit.unwrap_or(0).to_string())
            } else {
                ("io.max".to_owned(), format!("{new_name}={}", limit.map_or("max".to_owned(), |n| n.to_string())))
            };
            fs::write(self.path.join(&file), format!("{device} {rule}"))
                .unwrap_or_else(|error| panic!("cannot set {file}; is the cgroup I/O controller on? {error}"));
        }
    }

    /// The words that run a program in this group, with no process in between.
    pub fn launcher(&self) -> [String; 4] {
        let members = self.path.join("cgroup.procs");
        ["sh", "-c", r#"echo 0 >"$0" && exec "$@""#, members.to_str().unwrap()].map(str::to_owned)
    }
}
