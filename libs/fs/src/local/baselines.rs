//! What the kernel's pages of a file held when it got them, where the file may have changed since.
//!
//! The kernel writes a mapped page back whole, and only its baseline tells which bytes a program changed. A baseline is
//! a list of extents, since their bytes never change. A page that has none is as the file is now, under a lease. The
//! kernel's pages outlive this process, so baselines are kept in a file too.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use drover_model::{BlockId, Extent, ExtentMap, Ino};
use serde::{Deserialize, Serialize};

use super::record;
use crate::ranges::RangeSet;

const OWN_FILE: &str = "baselines";
/// A stand-in writes this one, for the agent to take in.
const KEPT_FILE: &str = "baselines-kept";
const MAX_FILE_BYTES: usize = 1 << 30;
/// A file with versions alone is not written anew until it is longer.
const SHORT_FILE_BYTES: u64 = 256 << 10;
pub const WHOLE: Range<u64> = 0..u64::MAX;

/// The first record of either file.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Head {
    mount: u64,
    /// Counts the agents that have served the mount. What was kept for one is of no use to the next.
    run: u64,
}

/// It is stored by position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Held {
    /// With zeros between them.
    Extents(Vec<Extent>),
    Current,
    /// Nobody knows any more.
    Lost,
    /// Those that have no baseline are of this version of the file, or of one that has not been sent. It has no range.
    Version(u64),
}

/// Each further record.
type Note = (Ino, Range<u64>, Held);

#[derive(Default)]
struct Baseline {
    /// The ranges about which `extents` or `lost` tell.
    known: RangeSet,
    extents: ExtentMap,
    lost: RangeSet,
    /// What has been noted since the last pruning.
    fresh: RangeSet,
}

/// What the pages of one write-back held.
#[derive(Debug, PartialEq, Eq)]
pub struct Base {
    pub extents: Vec<Extent>,
    pub lost: Vec<Range<u64>>,
}

impl Baseline {
    fn apply(&mut self, range: Range<u64>, held: &Held) {
        self.extents.unmap(range.clone());
        self.lost.remove(range.clone());
        match held {
            Held::Current | Held::Version(_) => return self.known.remove(range),
            Held::Extents(extents) => self.extents.fill(extents.iter().filter_map(|extent| extent.clip(&range))),
            Held::Lost => self.lost.insert(range.clone()),
        }
        self.known.insert(range.clone());
        self.fresh.insert(range);
    }

    fn notes(&self, ino: Ino) -> impl Iterator<Item = Note> {
        let known = self.known.within(WHOLE).into_iter();
        let known = known.map(move |range| (ino, range.clone(), Held::Extents(self.extents.within(range).collect())));
        known.chain(self.lost.within(WHOLE).into_iter().map(move |range| (ino, range, Held::Lost)))
    }
}

pub struct Baselines {
    all: BTreeMap<Ino, Baseline>,
    versions: BTreeMap<Ino, u64>,
    /// Whether the file has grown since it was last written whole.
    has_notes: bool,
    dir: PathBuf,
    head: Head,
    /// With its length. There is none while it cannot be written.
    file: Option<(File, u64)>,
    /// Whether the last agent's file was found. If not, it may have had baselines that nobody knows of.
    pub is_whole: bool,
}

fn read(path: &Path, mount: u64) -> Option<(Head, Vec<Note>)> {
    let bytes = record::read(path, MAX_FILE_BYTES).ok().filter(|bytes| bytes.len() < MAX_FILE_BYTES)?;
    let (head, mut at) = record::decode::<Head>(&bytes).filter(|(head, _)| head.mount == mount)?;
    let notes = std::iter::from_fn(|| record::decode(&bytes[at..]).inspect(|(_, len)| at += len).map(|(note, _)| note));
    Some((head, notes.collect()))
}

impl Baselines {
    /// Finds those of `mount`. It changes no file, so a process may read another's.
    pub fn read(dir: &Path, mount: u64) -> Self {
        let own = read(&dir.join(OWN_FILE), mount);
        let (is_whole, (head, notes)) = (own.is_some(), own.unwrap_or((Head { mount, run: 0 }, Vec::new())));
        let (all, versions) = Default::default();
        let mut this = Self { all, versions, has_notes: false, dir: dir.into(), head, file: None, is_whole };
        notes.into_iter().for_each(|(ino, range, held)| this.note(ino, range, held));
        this
    }

    /// Takes in what a stand-in has kept, and returns whether one has.
    pub fn add_kept(&mut self) -> bool {
        let kept = read(&self.dir.join(KEPT_FILE), self.head.mount).filter(|(head, _)| *head == self.head);
        kept.map(|(_, notes)| notes.into_iter().for_each(|(ino, range, held)| self.note(ino, range, held))).is_some()
    }

    /// For a stand-in.
    pub fn keep(&self) -> io::Result<()> {
        self.write(KEPT_FILE).map(drop)
    }

    /// For the agent, once it has all that there is to know. From here on it keeps its file up to date.
    pub fn take_over(&mut self) {
        self.versions.clear();
        (self.head.run, self.is_whole) = (self.head.run.wrapping_add(1), true);
        self.save();
    }

    fn write(&self, name: &str) -> io::Result<(File, u64)> {
        let mut bytes = record::encode(&self.head)?;
        let versions = self.versions.iter().map(|(&ino, &version)| (ino, 0..0, Held::Version(version)));
        for note in self.all.iter().flat_map(|(&ino, baseline)| baseline.notes(ino)).chain(versions) {
            bytes.extend(record::encode(&note)?);
        }
        let draft = self.dir.join(format!("{name}.draft"));
        let (file, _) = record::open(&draft, 0)?;
        file.set_len(0).and_then(|()| file.write_all_at(&bytes, 0))?;
        std::fs::rename(draft, self.dir.join(name)).map(|()| (file, bytes.len() as u64))
    }

    fn save(&mut self) {
        self.has_notes = false;
        self.file = self.write(OWN_FILE).inspect_err(|error| self.drop_file(error)).ok();
    }

    /// One that lacks a note would mislead the next agent.
    fn drop_file(&self, error: &io::Error) {
        if std::fs::remove_file(self.dir.join(OWN_FILE)).is_ok() {
            tracing::warn!(%error, "cannot keep track of cached pages, so after a crash writes through mappings may fail");
        }
    }

    fn note(&mut self, ino: Ino, range: Range<u64>, held: Held) {
        match held {
            Held::Version(version) => _ = self.versions.insert(ino, version),
            _ => self.all.entry(ino).or_default().apply(range.clone(), &held),
        }
        self.has_notes = true;
        let Some((file, len)) = &mut self.file else { return };
        match record::encode(&(ino, range, held))
            .and_then(|bytes| file.write_all_at(&bytes, *len).map(|()| bytes.len()))
        {
            Ok(written) => *len += written as u64,
            Err(error) => {
                self.drop_file(&error);
                self.file = None;
            }
        }
    }

    fn known(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        self.all.get(&ino).map(|baseline| baseline.known.within(range)).unwrap_or_default()
    }

    /// The parts of `range` that have no baseline. Those that have one keep it through the next pruning.
    fn unknown(&mut self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let baseline = self.all.entry(ino).or_default();
        baseline.fresh.insert(range.clone());
        baseline.known.gaps(range)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.all.contains_key(&ino)
    }

    /// No version is lower than 1.
    pub fn version(&self, ino: Ino) -> u64 {
        self.versions.get(&ino).copied().unwrap_or(0)
    }

    pub fn set_version(&mut self, ino: Ino, version: u64) {
        if self.version(ino) != version {
            self.note(ino, 0..0, Held::Version(version));
        }
    }

    pub fn close(&mut self, ino: Ino) {
        self.clear(ino, WHOLE);
        self.versions.remove(&ino);
    }

    /// The pages in `range` hold these extents.
    pub fn set(&mut self, ino: Ino, range: Range<u64>, extents: impl Iterator<Item = Extent>) {
        self.note(ino, range, Held::Extents(extents.filter(|extent| extent.span.is_written()).collect()));
    }

    /// The same, for those that have a baseline.
    pub fn amend(&mut self, ino: Ino, range: Range<u64>, extents: &[Extent]) {
        for known in self.known(ino, range) {
            self.set(ino, known.clone(), extents.iter().filter_map(|extent| extent.clip(&known)));
        }
    }

    /// The same, for those that have none.
    pub fn fill(&mut self, ino: Ino, range: Range<u64>, extents: &ExtentMap) {
        self.unknown(ino, range).into_iter().for_each(|gap| self.set(ino, gap.clone(), extents.within(gap)));
    }

    /// Nobody knows what the pages that have none hold.
    pub fn lose(&mut self, ino: Ino) {
        self.unknown(ino, WHOLE).into_iter().for_each(|gap| self.note(ino, gap, Held::Lost));
    }

    /// The kernel has no pages in `range` but those of the file as it is now.
    pub fn clear(&mut self, ino: Ino, range: Range<u64>) {
        if !self.known(ino, range.clone()).is_empty() {
            self.note(ino, range, Held::Current);
        }
    }

    /// What the pages in `range` hold, unless that is the file's `current` extents there.
    pub fn under(&self, ino: Ino, range: Range<u64>, current: &[Extent]) -> Option<Base> {
        let (baseline, mut now) = (self.all.get(&ino)?, ExtentMap::default());
        now.fill(current.iter().copied().filter(|extent| extent.span.is_written()));
        let mut held = now.clone();
        baseline.known.within(range.clone()).into_iter().for_each(|known| _ = held.unmap(known));
        held.fill(baseline.extents.within(range.clone()));
        let lost = baseline.lost.within(range.clone());
        (held != now || !lost.is_empty()).then(|| Base { extents: held.within(range).collect(), lost })
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> + '_ {
        self.all.values().flat_map(|baseline| baseline.extents.within(WHOLE)).map(|extent| extent.span.block)
    }

    /// Forgets what was noted before the last pruning, but for the files that are `in_use`.
    pub fn prune(&mut self, in_use: impl Fn(Ino) -> bool) {
        let is_short = self.file.as_ref().is_some_and(|&(_, len)| !self.has_notes || len < SHORT_FILE_BYTES);
        if self.all.is_empty() && is_short {
            return;
        }
        for (_, baseline) in self.all.iter_mut().filter(|(ino, _)| !in_use(**ino)) {
            let old = std::mem::take(&mut baseline.fresh).gaps(WHOLE);
            old.into_iter().for_each(|range| baseline.apply(range, &Held::Current));
        }
        self.all.retain(|_, baseline| baseline.known.end() > 0);
        self.save();
    }
}

#[cfg(test)]
mod tests {
    use drover_model::Span;

    use super::*;

    const FILE: Ino = Ino(8);

    fn extent(block: u64, range: Range<u64>) -> Extent {
        let (offset, len) = (range.start as u32, (range.end - range.start) as u32);
        Extent { start: range.start, span: Span { block: BlockId(block), offset, len } }
    }

    fn map(block: u64) -> ExtentMap {
        let mut map = ExtentMap::default();
        map.map(extent(block, 0..40));
        map
    }

    fn under(baselines: &Baselines) -> Option<Base> {
        baselines.under(FILE, 0..40, &[extent(9, 0..40)])
    }

    #[test]
    fn a_page_keeps_its_first_baseline_through_a_restart_until_it_is_read_anew() {
        let dir = tempfile::tempdir().unwrap();
        let mut baselines = Baselines::read(dir.path(), 7);
        baselines.take_over();
        baselines.fill(FILE, 0..30, &map(1));
        baselines.clear(FILE, 10..20);
        baselines.set_version(FILE, 4);
        baselines.amend(FILE, 25..35, &[extent(2, 25..35)]);

        let mut stand_in = Baselines::read(dir.path(), 7);
        stand_in.fill(FILE, 0..20, &map(3));
        stand_in.keep().unwrap();
        let mut next = Baselines::read(dir.path(), 7);
        assert!(next.is_whole && next.add_kept() && next.version(FILE) == 4);
        next.lose(FILE);
        next.take_over();
        let extents = vec![extent(1, 0..10), extent(3, 10..20), extent(1, 20..25), extent(2, 25..30)];
        let mut last = Baselines::read(dir.path(), 7);
        assert!(!last.add_kept(), "it was kept for an earlier agent");
        assert_eq!(under(&last), Some(Base { extents, lost: std::iter::once(30..40).collect() }));
        assert!(!Baselines::read(dir.path(), 8).is_whole);
    }

    #[test]
    fn a_baseline_goes_at_the_second_pruning_after_it_was_last_needed() {
        let dir = tempfile::tempdir().unwrap();
        let mut baselines = Baselines::read(dir.path(), 7);
        for block in [1, 2] {
            baselines.fill(FILE, WHOLE, &map(block));
            baselines.prune(|_| false);
        }
        baselines.prune(|_| true);
        assert_eq!(under(&baselines).unwrap().extents, [extent(1, 0..40)]);
        baselines.prune(|_| false);
        assert!(baselines.is_empty() && Baselines::read(dir.path(), 7).is_empty());
    }
}
