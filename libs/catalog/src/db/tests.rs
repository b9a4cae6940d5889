//! Throws sound, bent and random mutations and bytes at the state.

use drover_model::{Attr, Change, ExtentMap, Kind, Span};
use fastrand::Rng;

use super::*;
use crate::store::replay;

const VOLUME: VolumeId = VolumeId(7);
const CLIENT: ClientId = ClientId(9);
const BLOCK_LEN: u32 = 1000;

struct Bench {
    db: Db,
    log: Vec<u8>,
    rng: Rng,
    next_serial: u64,
}

fn spec(name: &str) -> VolumeSpec {
    let (name, policy, created) = (name.into(), "default".into(), Timestamp::default());
    VolumeSpec { name, size_bytes: 1 << 30, policy, claim: None, source: None, snapshot: false, created }
}

fn image_of(db: &Db) -> Vec<u8> {
    let mut bytes = Vec::new();
    image::write(db, 1000, |chunk| {
        bytes.extend_from_slice(chunk);
        Ok(())
    })
    .unwrap();
    bytes
}

fn read_image(bytes: &[u8]) -> Result<Db, crate::Error> {
    let mut reader = image::Reader::default();
    bytes.chunks(333).try_for_each(|chunk| reader.feed(chunk))?;
    reader.finish()
}

impl Bench {
    fn new(seed: u64) -> Self {
        let mut bench = Self { db: Db::default(), log: Vec::new(), rng: Rng::with_seed(seed), next_serial: 1 };
        bench.apply(Record::CreateVolume { volume: VOLUME, spec: spec("v"), source: None, seed: NameSeed(seed, 1) });
        bench.apply(Record::Begin { client: CLIENT, volume: VOLUME, node: "node".into() });
        bench.apply(Record::LeaseInodes { client: CLIENT, serials: 1..100_000 });
        bench.apply(Record::LeaseBlocks { client: CLIENT, ids: 1..4 });
        for block in (1..4).map(BlockId) {
            bench.apply(Record::Commit {
                volume: VOLUME,
                commit: BlockCommit { block, len: BLOCK_LEN, holders: vec![] },
            });
        }
        bench
    }

    fn apply(&mut self, record: Record) {
        self.db.apply(&record, &mut Vec::new()).unwrap();
        self.log.extend(postcard::to_stdvec(&record).unwrap());
    }

    fn files(&self) -> &Files {
        &self.db.volumes[&VOLUME].files
    }

    fn pick(&mut self, wanted: impl Fn(Ino) -> bool) -> Ino {
        let inos = self.files().inodes.keys_where(|ino, _| wanted(ino));
        self.rng.choice(inos).unwrap_or(Ino::ROOT)
    }

    fn touch(&self, ino: Ino, change: impl FnOnce(&mut Attr)) -> Change {
        let mut attr = self.files().inodes.get(ino).copied().unwrap_or_default();
        attr.version = attr.version.saturating_add(1);
        change(&mut attr);
        Change::SetAttr { ino, attr }
    }

    /// The changes of one call, made with no look at whether the call may be made.
    fn call(&mut self) -> Vec<Change> {
        let (dir, file) = (self.pick(Ino::is_dir), self.pick(|ino| !ino.is_dir()));
        let name = Bytes::from(&[self.rng.u8(b'a'..b'g')][..]);
        let entry = |ino| Change::SetEntry { dir, name: name.clone(), ino };
        let named: Vec<_> = self.files().entries.iter().map(|((dir, _), entry)| (*dir, entry.clone())).collect();
        let (start, len) = (self.rng.u64(..300), self.rng.u32(..100));
        match (self.rng.u32(..9), self.rng.choice(named)) {
            (0 | 1, _) | (_, None) => {
                self.next_serial += 1;
                let ino = Ino::new(self.next_serial, if self.rng.bool() { Kind::File } else { Kind::Directory });
                let attr = Attr { nlink: 1, link: dir.0, ..Attr::default() };
                vec![Change::Create { ino, attr, target: None }, entry(Some(ino)), self.touch(dir, |_| ())]
            }
            (2, Some((from, old))) => vec![
                Change::SetEntry { dir: from, name: old.name.into(), ino: None },
                self.touch(from, |_| ()),
                self.touch(old.ino, |attr| attr.nlink = attr.nlink.saturating_sub(1)),
            ],
            (3 | 4, Some((from, old))) => vec![
                Change::SetEntry { dir: from, name: old.name.into(), ino: None },
                entry(Some(old.ino)),
                self.touch(from, |_| ()),
                self.touch(dir, |_| ()),
                self.touch(old.ino, |attr| attr.link = dir.0),
            ],
            (5, _) => vec![
                entry(Some(file)),
                self.touch(dir, |_| ()),
                self.touch(file, |attr| attr.nlink = attr.nlink.saturating_add(1)),
            ],
            (6, _) => {
                let span = Span { block: BlockId(self.rng.u64(1..5)), offset: self.rng.u32(..BLOCK_LEN), len };
                vec![Change::Map { ino: file, extent: Extent { start, span } }, self.touch(file, |_| ())]
            }
            (7, _) => vec![Change::Unmap { ino: file, start, end: start + u64::from(len) }, self.touch(file, |_| ())],
            _ => {
                let value = self.rng.bool().then(|| vec![0; len as usize].into());
                vec![Change::SetXattr { ino: file, name: name.clone(), value }, self.touch(file, |_| ())]
            }
        }
    }

    /// Tries a mutation that may be bent, and says whether it was taken.
    fn mutate(&mut self) -> bool {
        let mut changes = self.call();
        match self.rng.u32(..10) {
            0 => drop(changes.remove(self.rng.usize(..changes.len()))),
            1 | 2 => changes.extend(self.call()),
            3 => self.rng.shuffle(&mut changes),
            4 => {
                let bytes = self.bend(postcard::to_stdvec(&changes).unwrap());
                changes = postcard::from_bytes(&bytes).unwrap_or(changes);
            }
            _ => {}
        }
        self.try_changes(changes)
    }

    fn try_changes(&mut self, changes: Vec<Change>) -> bool {
        let mutation = Mutation { sequence: self.db.sessions[&CLIENT].applied + 1, charged_bytes: 0, changes };
        let valid = check_mutation(&self.db, CLIENT, &mutation, |_, _| true).is_ok();
        if valid {
            self.apply(Record::Mutate { client: CLIENT, mutation });
        }
        valid
    }

    fn bend(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        for _ in 0..self.rng.usize(1..4) {
            let at = self.rng.usize(..bytes.len());
            match self.rng.u32(..8) {
                0 => bytes.truncate(at.max(1)),
                1 | 2 => drop(bytes.splice(at..=at, [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1])),
                3 => bytes[at] = self.rng.u8(..),
                _ => bytes[at] ^= 1 << self.rng.u8(..8),
            }
        }
        bytes
    }

    fn churn(&mut self, steps: usize) -> usize {
        let taken = (0..steps).filter(|step| {
            if step % 50 == 49 {
                let inos = self.files().orphans.iter().copied().collect();
                self.apply(Record::Free { volume: VOLUME, inos });
            }
            let taken = self.mutate();
            if taken {
                self.db.verify().unwrap();
            }
            taken
        });
        taken.count()
    }
}

#[test]
fn no_mutation_that_is_taken_breaks_the_state() {
    for seed in 0..30 {
        let mut bench = Bench::new(seed);
        let taken = bench.churn(300);
        assert!((60..270).contains(&taken), "seed {seed} took {taken}, which tests little");
        let mut replayed = Db::default();
        replay(&mut replayed, &bench.log).unwrap();
        let image = image_of(&bench.db);
        assert_eq!(image_of(&replayed), image, "seed {seed}");
        assert_eq!(image_of(&read_image(&image).unwrap()), image, "seed {seed}");
    }
}

#[test]
fn the_trash_stays_sound_whatever_is_removed_undone_given_up_or_cloned() {
    let mut undone = 0;
    for seed in 0..12 {
        let mut bench = Bench::new(seed);
        bench.apply(Record::Retention { policy: "default".into(), seconds: 60 });
        for round in 0..8 {
            bench.churn(50);
            let removals: Vec<_> = bench.db.volumes[&VOLUME].trash.removals.iter().cloned().collect();
            for (number, removal) in removals.into_iter().rev() {
                bench.next_serial += 1;
                let fresh = Ino::new(bench.next_serial, removal.ino.kind());
                let ino = [fresh, fresh, removal.ino, bench.pick(|_| true)][bench.rng.usize(..4)];
                let dir = if bench.rng.bool() { removal.dir } else { bench.pick(|_| true) };
                let (undos, entries) = (vec![Undo { removal: number, dir, ino }], bench.files().entries.len());
                bench.apply(Record::Undo { volume: VOLUME, undos, now: Timestamp::default() });
                bench.db.verify().unwrap();
                undone += bench.files().entries.len() - entries;
            }
            let (volume, end) = (VolumeId(100 + round), bench.rng.u64(..=bench.db.counters.removals));
            let seed = NameSeed::default();
            bench.apply(Record::CreateVolume { volume, spec: spec(&volume.to_string()), source: Some(VOLUME), seed });
            bench.apply(Record::Purge { volume: VOLUME, end });
            bench.db.verify().unwrap();
        }
        let (mut replayed, image) = (Db::default(), image_of(&bench.db));
        replay(&mut replayed, &bench.log).unwrap();
        assert_eq!(image_of(&replayed), image, "seed {seed}");
        assert_eq!(image_of(&read_image(&image).unwrap()), image, "seed {seed}");
        bench.apply(Record::Purge { volume: VOLUME, end: u64::MAX });
        assert!(bench.db.bin(VOLUME).is_none_or(|bin| bin.files.used_bytes == 0 && bin.uses.len() == 0));
    }
    assert!(undone > 100, "{undone}");
}

#[test]
fn extents_agree_with_the_map_that_clients_keep() {
    let (mut bench, mut model) = (Bench::new(1), ExtentMap::default());
    let ino = Ino::new(1, Kind::File);
    assert!(bench.try_changes(vec![Change::Create { ino, attr: Attr::default(), target: None }]));
    for _ in 0..3000 {
        let (start, len) = (bench.rng.u64(..900), bench.rng.u32(..8).pow(2) / 8);
        let extent = Extent { start, span: Span { block: BlockId(bench.rng.u64(1..4)), offset: start as u32, len } };
        let change = if bench.rng.u32(..4) == 0 {
            model.unmap(extent.range());
            Change::Unmap { ino, start, end: extent.end() }
        } else {
            model.map(extent);
            Change::Map { ino, extent }
        };
        assert!(bench.try_changes(vec![change, bench.touch(ino, |_| ())]));
        assert!(
            bench
                .files()
                .overlapping(ino, start / 2..start + 9)
                .take(9)
                .eq(model.overlapping(start / 2..start + 9).take(9))
        );
    }
    assert!(model.len() > 200 && bench.files().overlapping(ino, 0..u64::MAX).eq(model.overlapping(0..u64::MAX)));
    bench.db.verify().unwrap();
}

#[test]
fn snapshots_share_their_pages_in_an_image_and_after_it() {
    let mut bench = Bench::new(3);
    bench.churn(600);
    let alone = image_of(&bench.db).len();
    for id in 100..110 {
        let (volume, spec) = (VolumeId(id), spec(&id.to_string()));
        bench.apply(Record::CreateVolume { volume, spec, source: Some(VOLUME), seed: NameSeed::default() });
    }
    let image = image_of(&bench.db);
    assert!(image.len() < 2 * alone, "{} bytes, from {alone}", image.len());
    let loaded = read_image(&image).unwrap();
    loaded.verify().unwrap();
    let first_page = |id| loaded.volumes[&id].files.entries.pages().next().unwrap();
    assert!(Arc::ptr_eq(first_page(VOLUME), first_page(VolumeId(105))));
}

#[test]
fn bent_images_and_logs_give_errors_and_no_panic() {
    let mut bench = Bench::new(5);
    bench.churn(60);
    let (image, log) = (image_of(&bench.db), bench.log.clone());
    let mut refused = [0, 0];
    for _ in 0..3000 {
        refused[0] += usize::from(read_image(&bench.bend(image.clone())).and_then(|db| db.verify()).is_err());
        let mut db = Db::default();
        refused[1] += usize::from(replay(&mut db, &bench.bend(log.clone())).and_then(|()| db.verify()).is_err());
    }
    assert!(refused.iter().all(|&count| count > 1500), "{refused:?}");
}
