//! The changes that programs make. Each is in the history from before its call, since its node may die in it.

use std::thread::sleep;
use std::time::Duration;

use drover_fs::{FsError, LockRequest, Position, SetAttr, Volume, WriteAt, XattrMode};
use drover_model::{Ino, Kind, LockFamily, LockMode, Timestamp};

use super::client::{Client, File, Outcome};
use super::content::{self, LEAST_BYTES};
use super::items::{self, LINE_BYTES, PAGE_BYTES, XATTR};
use crate::machine::{self, draw, one_in};
use crate::model::history::{Change, Item, Key, NEVER, Span, Time};
use crate::trace::note;

/// Few, so that nodes race for them.
pub const NAMES: u64 = 16;
const WRITE_BYTES: usize = 128 << 10;
const LONGEST_TURN: Duration = Duration::from_millis(500);

/// One document in a hundred is large enough for blocks of its own.
fn document_bytes() -> usize {
    draw(|rng| {
        let most = if rng.u8(..100) == 0 { 2 << 20 } else { 32 << rng.u8(..12) };
        rng.usize(LEAST_BYTES..most)
    })
}

impl Client {
    pub fn new_value(&self) -> u64 {
        self.history.with(|history| {
            history.values_used += 1;
            history.values_used
        })
    }

    /// Makes a change, and then syncs the inode in `sync`, if there is one.
    fn change(
        &self,
        (key, value, prepared): (Key, u64, Option<Time>),
        make: impl FnOnce() -> Outcome<()>,
        sync: Option<(Ino, Option<u64>)>,
    ) -> Outcome<()> {
        let span = Span { node: self.node, began: machine::now(), ended: NEVER };
        let change =
            Change { key, value, span, prepared: prepared.unwrap_or(span.began), synced: NEVER, is_refused: false };
        let index = self.history.with(|history| {
            history.changes.push(change);
            history.changes.len() - 1
        });
        note!("puts {value} in {:?}", key.item);
        let (outcome, ended) = (make(), machine::now());
        self.history.with(|history| match &outcome {
            Ok(()) => history.changes[index].span.ended = ended,
            Err(error) => history.changes[index].is_refused = matches!(error, FsError::Exists),
        });
        outcome?;
        if let Some((ino, handle)) = sync {
            self.fsync(ino, handle)?;
            let synced = machine::now();
            note!("has synced {value}");
            self.history.with(|history| history.changes[index].synced = synced);
        }
        Ok(())
    }

    /// Makes the name of `value` in `dir`, which is the directory of `key`.
    pub fn put_name(&self, key: Key, dir: Ino, value: u64, is_synced: bool) -> Outcome<()> {
        let kind = if one_in(2) { Kind::File } else { Kind::Directory };
        let make = || self.make(dir, &value.to_string(), kind).map(drop);
        self.change((key, value, None), make, is_synced.then_some((dir, None)))
    }

    /// Appends a line to a log, or overwrites a page, in the open file of `key`.
    pub fn put_bytes(&self, key: Key, file: File, is_synced: bool) -> Outcome<()> {
        let value = self.new_value();
        let write = || match key.item {
            Item::Log(_) => self.write(file, WriteAt::End(0), content::of(value, LINE_BYTES)),
            item => self.write(file, WriteAt::Offset(items::offset(item)), content::of(value, PAGE_BYTES)),
        };
        self.change((key, value, None), write, is_synced.then_some((file.ino, Some(file.handle))))
    }

    /// Changes an item in the way that is its own. With `is_synced` an `fsync` follows.
    pub fn put(&self, key: Key, is_synced: bool) -> Outcome<()> {
        let ((dir, name), value) = (items::place(key), self.new_value());
        let sync = |ino, handle| is_synced.then_some((ino, handle));
        if let Item::Names(_) = key.item {
            return self.put_name(key, self.directory(&items::path(key))?, draw(|rng| rng.u64(1..=NAMES)), is_synced);
        }
        let dir = self.directory(&dir)?;
        if let Item::Document(_) = key.item {
            let (draft, prepared) = self.prepare_document(dir, value)?;
            return self.change((key, value, prepared), || self.rename((dir, &draft), (dir, &name)), sync(dir, None));
        }
        self.writing(dir, &name, |file @ File { ino, handle }| match key.item {
            Item::Mtime => {
                let mtime = Some(Some(Timestamp { seconds: 0, nanos: value as u32 }));
                let set = || self.set_attr(ino, SetAttr { mtime, ..SetAttr::default() });
                self.change((key, value, None), set, sync(ino, Some(handle)))
            }
            Item::Xattr => {
                let set = move |volume: &Volume, caller| {
                    volume.set_xattr(caller, ino, XATTR, Some(&content::of(value, LINE_BYTES)), XattrMode::default())
                };
                self.change((key, value, None), || self.call("setxattr", set), sync(ino, Some(handle)))
            }
            Item::Cell(_) => {
                self.change((key, value, None), || self.put_cell(key, file, value), sync(ino, Some(handle)))
            }
            Item::Guarded => self.under_lock(key, file, || self.put_bytes(key, file, true)),
            _ => self.put_bytes(key, file, is_synced),
        })
    }

    /// Writes a draft, and perhaps copies it by sharing its extents. Returns its name, and when it was begun unless it
    /// is synced.
    fn prepare_document(&self, dir: Ino, value: u64) -> Outcome<(String, Option<Time>)> {
        let (began, bytes, is_synced) = (machine::now(), content::of(value, document_bytes()), one_in(3));
        let (draft, copy) = (format!("draft-{value}"), format!("copy-{value}"));
        let finish = |file: File| if is_synced { self.fsync(file.ino, Some(file.handle)) } else { Ok(()) };
        let is_copied = self.writing(dir, &draft, |file| {
            for (index, part) in bytes.chunks(WRITE_BYTES).enumerate() {
                self.write(file, WriteAt::Offset((index * WRITE_BYTES) as u64), part.to_vec())?;
            }
            if !one_in(4) {
                return finish(file).map(|()| false);
            }
            self.writing(dir, &copy, |target| {
                self.copy(file, target, bytes.len() as u64).and_then(|()| finish(target))
            })?;
            self.remove(dir, &draft, false).map(|()| true)
        })?;
        Ok((if is_copied { copy } else { draft }, Some(began).filter(|_| !is_synced)))
    }

    fn copy(&self, from: File, to: File, len: u64) -> Outcome<()> {
        let mut offset = 0;
        while offset < len {
            let at = move |File { ino, handle }| Position { ino, handle, offset };
            match self.call("copy", move |volume, caller| volume.copy_range(caller, at(from), at(to), len - offset))? {
                0 => return Err(FsError::PastEnd),
                copied => offset += copied,
            }
        }
        Ok(())
    }

    /// Takes the file's lock, reads the file and does `work`, which ends with an `fsync`. Closing the file unlocks it.
    fn under_lock(&self, key: Key, file: File, work: impl FnOnce() -> Outcome<()>) -> Outcome<()> {
        let (family, waits) =
            (if key.era.is_multiple_of(2) { LockFamily::Flock } else { LockFamily::Fcntl }, one_in(2));
        let (handle, mode) = (file.handle, Some(LockMode::Write));
        let request = LockRequest { handle, family, owner: handle, pid: 1, mode, first: 0, last: i64::MAX as u64 };
        self.call("lock", move |volume, caller| volume.set_lock(caller, file.ino, request, waits))?;
        let began = machine::now();
        note!("has the lock");
        let bytes = self.read(file, 0, PAGE_BYTES)?;
        self.saw(key, items::decode(key.item, Some(&bytes)), self.since(began));
        sleep(machine::between(Duration::from_millis(1), LONGEST_TURN));
        let span = self.since(began);
        work().map(|()| self.history.with(|history| history.locked.push((key.era, span))))
    }

    /// Makes, moves or removes a directory of a small tree. The audit finds any that has come loose from the root.
    pub fn rearrange(&self, era: u32) -> Outcome<()> {
        let name = || draw(|rng| ["a", "b", "c"][rng.usize(..3)]);
        let top = self.directory(&format!("{}/tree", items::era_directory(era)))?;
        let descend = |dir, _| self.lookup(dir, name()).unwrap_or(dir);
        let [from, to] = [(); 2].map(|()| (0..draw(|rng| rng.u8(..3))).fold(top, descend));
        match draw(|rng| rng.u8(..4)) {
            0 => self.make(from, name(), Kind::Directory).map(drop),
            1 => self.remove(from, name(), true),
            _ => self.rename((from, name()), (to, name())),
        }
    }
}
