//! Looks for the disks that the pools' patterns stand for.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use drover_proto::control::{MAX_DEVICES, MAX_PATH_BYTES, Site};
use drover_store::disk::HostDisk;
use parking_lot::Mutex;

use super::table::Devices;
use super::{root_disk, site};
use crate::data::config::Config;
use crate::data::runtime::Lifecycle;

const INTERVAL: Duration = Duration::from_secs(2);
/// Of one pattern.
const MAX_CANDIDATES: usize = 8 * MAX_DEVICES;

#[derive(Default)]
struct Search {
    patterns: Vec<PathBuf>,
    found: Option<Vec<PathBuf>>,
    running: bool,
}

pub struct Patterns {
    config: Arc<Config>,
    devices: Arc<Devices>,
    lifecycle: Arc<Lifecycle>,
    search: Mutex<Search>,
}

impl Patterns {
    pub fn new(config: &Arc<Config>, devices: &Arc<Devices>, lifecycle: &Arc<Lifecycle>) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone(),
            devices: devices.clone(),
            lifecycle: lifecycle.clone(),
            search: Mutex::default(),
        })
    }

    /// The search has a thread of its own, as a look at a disk may hang.
    pub fn follow(self: &Arc<Self>, patterns: Vec<PathBuf>) {
        let mut search = self.search.lock();
        if search.patterns != patterns {
            (search.patterns, search.found) = (patterns, None);
        }
        if !search.running && !search.patterns.is_empty() {
            let this = self.clone();
            search.running = std::thread::Builder::new().name("patterns".into()).spawn(move || this.run()).is_ok();
        }
    }

    /// Absent until the latest patterns have been looked for.
    pub fn found(&self) -> Option<Vec<PathBuf>> {
        self.search.lock().found.clone()
    }

    fn run(&self) {
        while !self.lifecycle.is_stopped() {
            let patterns = self.search.lock().patterns.clone();
            let mut found: Vec<_> =
                patterns.iter().flat_map(|pattern| find(&self.config, &self.devices, pattern)).collect();
            found.sort_unstable();
            found.dedup();
            found.truncate(MAX_DEVICES);
            let mut search = self.search.lock();
            if search.patterns == patterns {
                search.found = Some(found);
            }
            drop(search);
            std::thread::sleep(INTERVAL);
        }
    }
}

/// The part of a pattern up to its last wildcard must exist. The rest is a directory that may be made on each disk.
fn find(config: &Config, devices: &Devices, pattern: &Path) -> Vec<PathBuf> {
    let is_wild = |path: &&Path| path.file_name().is_some_and(|name| name.to_string_lossy().contains(['*', '?', '[']));
    let Some(head) = pattern.ancestors().find(is_wild) else { return Vec::new() };
    let fixed = head.ancestors().filter(is_wild).last().and_then(Path::parent).unwrap_or(head);
    let top = Path::new(if pattern.is_absolute() { "/" } else { "" });
    let (base, tail) = (site::root(config, top), pattern.strip_prefix(head).unwrap_or(top));
    let sought =
        Path::new(&glob::Pattern::escape(&base.to_string_lossy())).join(head.strip_prefix(top).unwrap_or(head));
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let candidates = glob::glob_with(&sought.to_string_lossy(), options).into_iter().flatten();
    let (shared_mount, known) = (HostDisk::new(site::root(config, fixed)).mount_point().ok(), devices.paths());
    let device = |dir: PathBuf| {
        let path: PathBuf = top.join(dir.strip_prefix(&base).ok()?).join(tail).components().collect();
        let is_disk = || {
            let mount = HostDisk::new(dir.join(tail)).mount().ok();
            mount.is_some_and(|it| {
                Some(&it.point) != shared_mount.as_ref() && root_disk::site(config, &it) == Site::OwnDisk
            })
        };
        // A disk that has gone is missed for as long as its mount point is there. A local cluster's are directories.
        let counts = known.iter().any(|(had, _)| *had == path) || (dir.is_dir() && (path.is_relative() || is_disk()));
        (counts && path.to_str()?.len() <= MAX_PATH_BYTES).then_some(path)
    };
    candidates.take(MAX_CANDIDATES).flatten().filter_map(device).collect()
}
