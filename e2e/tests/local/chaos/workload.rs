//! Writers that record what was acknowledged, and the checks of every read against that record.
//!
//! Each thing has one writer, which numbers its versions. A read must show a version no older than what was
//! acknowledged when it began, and no newer than what had been attempted when it ended. It may also fail.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

use drover_e2e::files::content;
use drover_e2e::sys::Lock;
use fastrand::Rng;

const PAGE: usize = 4096;
const TABLE_PAGES: usize = 64;
const DOCUMENTS: usize = 80;
const MAX_WRITERS: usize = 4;
/// How many names, pages or lines a writer makes in a rush before it syncs.
const RUSH_STEPS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    /// A file that is replaced whole, by a rename. Writers share the directories.
    Document { writer: usize, number: usize },
    /// A page that is overwritten in place. Those of all writers take turns in one file.
    Page { writer: usize, number: usize },
}

impl Item {
    fn path(self) -> String {
        match self {
            Self::Document { writer, number } => format!("dir-{}/{writer}-{number}", number % 4),
            Self::Page { .. } => "table".into(),
        }
    }

    fn offset(self) -> u64 {
        if let Self::Page { writer, number } = self { ((number * MAX_WRITERS + writer - 1) * PAGE) as u64 } else { 0 }
    }

    /// It starts with the version, and differs from that of every other item and version.
    fn content(self, version: u64) -> Vec<u8> {
        let (Self::Document { writer, number } | Self::Page { writer, number }) = self;
        let is_page = matches!(self, Self::Page { .. });
        let seed = version << 24 | (number as u64) << 8 | (writer as u64) << 1 | u64::from(is_page);
        let mut random = Rng::with_seed(seed);
        let most = if random.u8(..16) == 0 { 3 << 20 } else { 40_000 };
        let mut bytes = content(seed, if is_page { PAGE } else { random.usize(8..most) });
        bytes[..8].copy_from_slice(&version.to_le_bytes());
        bytes
    }

    /// Nothing, if the item has never been written.
    fn read(self, root: &Path) -> io::Result<Vec<u8>> {
        let mut file = match File::open(root.join(self.path())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            opened => opened?,
        };
        // Otherwise the kernel would answer, and damage on the devices would go unseen.
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        let mut bytes = Vec::new();
        match self {
            Self::Document { .. } => {
                // A document is never empty, so an empty one must not pass for one that is not there yet.
                file.read_to_end(&mut bytes)?;
                bytes.resize(bytes.len().max(1), 0);
            }
            Self::Page { .. } => {
                bytes.resize(PAGE, 0);
                file.read_exact_at(&mut bytes, self.offset())?;
                if bytes == [0; PAGE] {
                    bytes.clear();
                }
            }
        }
        Ok(bytes)
    }
}

#[derive(Clone, Copy, Default)]
struct Versions {
    acknowledged: u64,
    attempted: u64,
}

#[derive(Default)]
pub struct Ledger {
    items: Mutex<BTreeMap<Item, Versions>>,
    /// Of a counter that all writers raise, under a lock.
    counter: Mutex<Versions>,
    /// The values that it was raised from.
    counts: Mutex<BTreeSet<u64>>,
    /// The names in the directory `crowd`, and the lines of `log`, that were tried, each with whether it was synced.
    names: Mutex<BTreeMap<String, bool>>,
    lines: Mutex<BTreeMap<String, bool>>,
    violations: Mutex<Vec<String>>,
}

impl Ledger {
    pub fn prepare(root: &Path) {
        (0..4).for_each(|number| fs::create_dir(root.join(format!("dir-{number}"))).unwrap());
        fs::create_dir(root.join("crowd")).unwrap();
        for (name, len) in [("table", MAX_WRITERS * TABLE_PAGES * PAGE), ("counter", 8), ("log", 0)] {
            File::create(root.join(name)).and_then(|file| file.set_len(len as u64).and(file.sync_all())).unwrap();
        }
    }

    pub fn violations(&self) -> Vec<String> {
        self.violations.lock().unwrap().clone()
    }

    pub fn violate(&self, what: String) {
        self.violations.lock().unwrap().push(what);
    }

    pub fn items(&self) -> Vec<Item> {
        self.items.lock().unwrap().keys().copied().collect()
    }

    fn versions(&self, item: Item) -> Versions {
        self.items.lock().unwrap().get(&item).copied().unwrap_or_default()
    }

    /// One random operation. Returns whether it was a write, which is then acknowledged.
    pub fn step(&self, root: &Path, writer: usize, writers: usize, random: &mut Rng) -> io::Result<bool> {
        let (document, page, other) =
            (random.usize(..DOCUMENTS), random.usize(..TABLE_PAGES), random.usize(1..=writers));
        match random.u8(..12) {
            0..3 => self.write(root, Item::Document { writer, number: document }).map(|()| true),
            3..6 => self.write(root, Item::Page { writer, number: page }).map(|()| true),
            6 => self.count(root),
            7..10 => self.check(root, Item::Document { writer: other, number: document }).map(|()| false),
            _ => self.check(root, Item::Page { writer: other, number: page }).map(|()| false),
        }
    }

    /// Many changes to one directory or file, and then a sync. Writers that do so at once change it jointly.
    pub fn rush(&self, root: &Path, writer: usize, kind: u64, random: &mut Rng) -> io::Result<bool> {
        let add = |members: &Mutex<BTreeMap<String, bool>>, synced: &File, add_one: &dyn Fn(&str) -> io::Result<()>| {
            let first = members.lock().unwrap().len();
            let new: Vec<_> = (first..first + RUSH_STEPS).map(|number| format!("{writer}-{number}")).collect();
            members.lock().unwrap().extend(new.iter().map(|member| (member.clone(), false)));
            new.iter().try_for_each(|member| add_one(member)).and_then(|()| synced.sync_all())?;
            members.lock().unwrap().extend(new.into_iter().map(|member| (member, true)));
            Ok(true)
        };
        match kind % 3 {
            0 => add(&self.names, &File::open(root.join("crowd"))?, &|name| {
                fs::create_dir(root.join("crowd").join(name))
            }),
            1 => {
                let log = File::options().append(true).open(root.join("log"))?;
                add(&self.lines, &log, &|line| (&log).write_all(format!("{line}\n").as_bytes()))
            }
            _ => {
                let first = random.usize(..TABLE_PAGES - RUSH_STEPS);
                self.write_pages(root, (first..first + RUSH_STEPS).map(|number| Item::Page { writer, number }))
                    .map(|()| true)
            }
        }
    }

    /// Every name and line that was synced is there once, and there is nothing that nobody made.
    pub fn check_crowd(&self, root: &Path) -> io::Result<()> {
        let names =
            || fs::read_dir(root.join("crowd"))?.map(|entry| Ok(entry?.file_name().display().to_string())).collect();
        let lines = || Ok(String::from_utf8_lossy(&fs::read(root.join("log"))?).lines().map(str::to_owned).collect());
        let readers: [&dyn Fn() -> io::Result<Vec<String>>; 2] = [&names, &lines];
        for (members, read) in [&self.names, &self.lines].into_iter().zip(readers) {
            let (before, found, mut seen) = (members.lock().unwrap().clone(), read()?, BTreeSet::new());
            let tried = members.lock().unwrap();
            if let Some(odd) = found.iter().find(|&member| !tried.contains_key(member) || !seen.insert(member)) {
                self.violate(format!("a wrong read: {odd:?} at {root:?} is there twice, or nobody made it"));
            } else if let Some((lost, _)) = before.iter().find(|&(member, &synced)| synced && !seen.contains(member)) {
                self.violate(format!("a lost write: {lost:?} is not at {root:?}"));
            }
        }
        Ok(())
    }

    fn attempt(&self, item: Item) -> u64 {
        let mut items = self.items.lock().unwrap();
        let versions = items.entry(item).or_default();
        versions.attempted += 1;
        versions.attempted
    }

    fn acknowledge(&self, item: Item, version: u64) {
        self.items.lock().unwrap().entry(item).or_default().acknowledged = version;
    }

    fn write_pages(&self, root: &Path, pages: impl Iterator<Item = Item>) -> io::Result<()> {
        let file = File::options().write(true).open(root.join("table"))?;
        let pages: Vec<_> = pages.map(|page| (page, self.attempt(page))).collect();
        pages.iter().try_for_each(|&(page, version)| file.write_all_at(&page.content(version), page.offset()))?;
        file.sync_data()?;
        pages.into_iter().for_each(|(page, version)| self.acknowledge(page, version));
        Ok(())
    }

    fn write(&self, root: &Path, item: Item) -> io::Result<()> {
        if let Item::Page { .. } = item {
            return self.write_pages(root, [item].into_iter());
        }
        let (version, path) = (self.attempt(item), root.join(item.path()));
        let (draft, bytes) = (path.with_extension("draft"), item.content(version));
        File::create(&draft).and_then(|file| file.write_all_at(&bytes, 0).and_then(|()| file.sync_all()))?;
        // Opened first, so that its fsync answers for the rename.
        let dir = File::open(path.parent().unwrap())?;
        fs::rename(draft, &path)?;
        dir.sync_all()?;
        self.acknowledge(item, version);
        Ok(())
    }

    pub fn check(&self, root: &Path, item: Item) -> io::Result<()> {
        let oldest = self.versions(item).acknowledged;
        let bytes = item.read(root)?;
        let newest = self.versions(item).attempted;
        let version = bytes.first_chunk().map_or(0, |stamp| u64::from_le_bytes(*stamp));
        let place = root.join(item.path());
        if !bytes.is_empty() && (version == 0 || version > newest || bytes != item.content(version)) {
            self.violate(format!(
                "a wrong read: {item:?} at {place:?}: {} bytes that claim version {version}",
                bytes.len()
            ));
        } else if version < oldest {
            self.violate(format!("a lost write: {item:?} at {place:?} has version {version}, after {oldest}"));
        }
        Ok(())
    }

    /// If two writers ever hold the lock at once, or an increment is lost, one value is acknowledged twice.
    fn count(&self, root: &Path) -> io::Result<bool> {
        let (file, mut bytes) = (File::options().read(true).write(true).open(root.join("counter"))?, [0; 8]);
        match Lock::Flock.try_take(&file) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
            taken => taken?,
        }
        let oldest = self.counter.lock().unwrap().acknowledged;
        file.read_exact_at(&mut bytes, 0)?;
        let value = u64::from_le_bytes(bytes);
        {
            let mut counter = self.counter.lock().unwrap();
            if value > counter.attempted {
                self.violate(format!("a wrong read: the counter at {root:?} is {value}, which nobody wrote"));
            }
            counter.attempted = counter.attempted.max(value.saturating_add(1));
        }
        file.write_all_at(&value.saturating_add(1).to_le_bytes(), 0)?;
        file.sync_data()?;
        // Compared with what was known before the read: this thread may have lost the lock since its fsync.
        if value < oldest {
            self.violate(format!("a lost write: the counter at {root:?} went from {oldest} back to {value}"));
        }
        let mut counter = self.counter.lock().unwrap();
        if !self.counts.lock().unwrap().insert(value) {
            self.violate(format!("a broken lock: two writers raised the counter from {value}"));
        }
        counter.acknowledged = counter.acknowledged.max(value.saturating_add(1));
        Ok(true)
    }
}

#[test]
fn the_checker_notices_each_way_for_a_read_to_be_wrong() {
    let (document, page) = (Item::Document { writer: 1, number: 0 }, Item::Page { writer: 1, number: 0 });
    let flipped = |item: Item| item.content(2).iter().zip(0..).map(|(byte, at)| byte ^ u8::from(at == 9)).collect();
    for (item, left, verdict) in [
        (document, Some(document.content(2)), None),
        (document, Some(document.content(1)), Some("a lost write")),
        (document, None, Some("a lost write")),
        (document, Some(Vec::new()), Some("a wrong read")),
        (document, Some(document.content(3)), Some("a wrong read")),
        (document, Some(flipped(document)), Some("a wrong read")),
        (page, Some(page.content(2)), None),
        (page, Some(vec![0; PAGE]), Some("a lost write")),
        (page, Some(flipped(page)), Some("a wrong read")),
    ] {
        let (root, ledger) = (tempfile::tempdir().unwrap(), Ledger::default());
        Ledger::prepare(root.path());
        (0..2).for_each(|_| ledger.write(root.path(), item).unwrap());
        let path = root.path().join(item.path());
        left.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        ledger.check(root.path(), item).unwrap();
        assert_eq!(ledger.violations().first().and_then(|what| what.split(':').next()), verdict, "{item:?}");
    }
}

#[test]
fn the_checker_notices_a_line_that_is_lost_split_or_repeated() {
    type Edit = fn(&str) -> String;
    let edits: [(Edit, _); 4] = [
        (|log| log.into(), None),
        (|log| log.replacen("1-0\n", "", 1), Some("a lost write")),
        (|log| log.replacen("1-0", "1\n-0", 1), Some("a wrong read")),
        (|log| log.repeat(2), Some("a wrong read")),
    ];
    for (edit, verdict) in edits {
        let (root, ledger) = (tempfile::tempdir().unwrap(), Ledger::default());
        Ledger::prepare(root.path());
        ledger.rush(root.path(), 1, 1, &mut Rng::with_seed(1)).unwrap();
        let log = root.path().join("log");
        fs::write(&log, edit(&fs::read_to_string(&log).unwrap())).unwrap();
        ledger.check_crowd(root.path()).unwrap();
        assert_eq!(ledger.violations().first().and_then(|what| what.split(':').next()), verdict);
    }
}
