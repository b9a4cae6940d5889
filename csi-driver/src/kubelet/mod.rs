//! Finds where the node's kubelet starts to evict pods, and tells the agent.
//!
//! It reads the kubelet's own flags and files, through `/proc`. The API server would say the same, but only to someone
//! who may also run commands in every pod.

mod thresholds;

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use drover_model::MountEntry;
use drover_proto::keeper::EvictionLines;
use rustix::fs::{Mode, OFlags, ResolveFlags};

use self::thresholds::{Thresholds, flag};

const INTERVAL: Duration = Duration::from_secs(30);
const MAX_FILE_BYTES: u64 = 1 << 20;

/// A process's directory in `/proc`.
struct Process(PathBuf);

impl Process {
    fn kubelet() -> Option<Self> {
        let all = fs::read_dir("/proc").ok()?.flatten().map(|entry| entry.path());
        let own_namespace = fs::read_link("/proc/self/ns/pid").ok();
        let is_kubelet = |dir: &PathBuf| {
            fs::read(dir.join("comm")).is_ok_and(|name| name == b"kubelet\n")
                && fs::read_link(dir.join("ns/pid")).ok() == own_namespace
        };
        all.into_iter().find(is_kubelet).map(Self)
    }

    /// `path` is taken as the process would take it.
    fn open(&self, path: &Path) -> io::Result<OwnedFd> {
        let (root, path) = (File::open(self.0.join("root"))?, fs::read_link(self.0.join("cwd"))?.join(path));
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let inside = rustix::fs::openat2(&root, &path, flags, Mode::empty(), ResolveFlags::IN_ROOT);
        // Linux before 5.6 follows an absolute link from our own root.
        Ok(inside
            .or_else(|_| rustix::fs::openat(&root, path.strip_prefix("/").unwrap_or(&path), flags, Mode::empty()))?)
    }

    fn thresholds(&self) -> anyhow::Result<Thresholds> {
        let line = fs::read(self.0.join("cmdline"))?;
        let words: Vec<String> = String::from_utf8_lossy(&line).split('\0').map(Into::into).collect();
        let mut files = Vec::new();
        if let Some(dir) = flag(&words, "config-dir").map(Path::new) {
            let opened = self.open(dir)?;
            let names = fs::read_dir(link_to(&opened))?.flatten().map(|entry| dir.join(entry.file_name()));
            files.extend(names.filter(|file| file.extension().is_some_and(|end| end == "conf")));
            files.sort();
        }
        let mut thresholds = Thresholds::default();
        for file in flag(&words, "config").map(PathBuf::from).into_iter().chain(files) {
            let read = || {
                let text = io::read_to_string(File::from(self.open(&file)?).take(MAX_FILE_BYTES))?;
                anyhow::Ok(serde_saphyr::from_str(&text)?)
            };
            thresholds.merge(read().with_context(|| format!("cannot read {}", file.display()))?);
        }
        thresholds.apply_flags(&words);
        Ok(thresholds)
    }

    /// The `major:minor` and the size of the filesystem that has `path`.
    fn filesystem(&self, path: &Path) -> io::Result<(String, u64)> {
        let (dir, table) = (self.open(path)?, MountEntry::parse_table(&fs::read(self.0.join("mountinfo"))?));
        let mount = MountEntry::holding(&table, &fs::read_link(link_to(&dir))?).ok_or(io::ErrorKind::NotFound)?;
        let stat = rustix::fs::fstatvfs(&dir)?;
        Ok((mount.device.clone(), stat.f_blocks.saturating_mul(stat.f_frsize)))
    }
}

fn link_to(descriptor: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// Where the runtime keeps this container's own layer, and so the images.
fn image_dir() -> Option<PathBuf> {
    let table = MountEntry::parse_table(&fs::read("/proc/self/mountinfo").ok()?);
    let mut options = MountEntry::holding(&table, Path::new("/"))?.options.split(',');
    options.find_map(|option| option.strip_prefix("upperdir=")).map(Into::into)
}

fn lines(thresholds: &Thresholds, kubelet_dir: &Path) -> io::Result<EvictionLines> {
    let host = Process("/proc/1".into());
    let node = host.filesystem(kubelet_dir)?;
    let images = image_dir().and_then(|dir| host.filesystem(&dir).ok()).unwrap_or_else(|| node.clone());
    let mut lines = EvictionLines::new();
    for (name, (device, total_bytes)) in [("nodefs", node), ("imagefs", images)] {
        let line = lines.entry(device).or_default();
        *line = thresholds.line(name, total_bytes).max(*line);
    }
    Ok(lines)
}

/// Keeps `file` up to date, for as long as the process runs.
pub fn follow(kubelet_dir: &Path, file: &Path) {
    let (mut thresholds, mut said) = (Thresholds::default(), String::new());
    loop {
        let found = Process::kubelet().context("no process is named kubelet").and_then(|kubelet| kubelet.thresholds());
        let doubt = found.as_ref().err().map(|error| format!("{error:#}; its defaults are assumed until it is found"));
        thresholds = found.unwrap_or(thresholds);
        let write = |lines: EvictionLines| {
            let (draft, text) = (file.with_extension("draft"), serde_json::to_string(&lines)?);
            if fs::read_to_string(file).ok().as_ref() != Some(&text) {
                fs::write(&draft, &text).and_then(|()| fs::rename(&draft, file))?;
            }
            Ok(text)
        };
        let outcome = lines(&thresholds, kubelet_dir).and_then(write).unwrap_or_else(|error| error.to_string());
        if std::mem::replace(&mut said, outcome) != said {
            tracing::info!(doubt, "the kubelet's eviction lines: {said}");
        }
        std::thread::sleep(INTERVAL);
    }
}
