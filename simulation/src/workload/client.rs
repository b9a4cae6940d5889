//! A program's system calls on its node's mount. Every failure that needs an excuse goes into the history.

use std::sync::Arc;

use drover_fs::{
    Access, Caller, DataError, DirEntry, Existing, FsError, KernelCache, NewInode, Opened, RenameMode, SetAttr, Volume,
    Write, WriteAt,
};
use drover_model::{Attr, Ino, Kind};

use crate::cluster::mount::Mount;
use crate::machine::{self, Watched};
use crate::model::history::{Effect, Failure, History, Span, Time};
use crate::trace::note;

pub type Outcome<T> = Result<T, FsError>;

/// Few, so that a listing takes several calls, between which the directory changes.
const ENTRIES_PER_CALL: usize = 5;
const READ_BYTES: usize = 128 << 10;

pub struct Client {
    pub node: usize,
    pub lane: usize,
    pub mount: Arc<Mount>,
    pub history: &'static Watched<History>,
}

#[derive(Clone, Copy)]
pub struct File {
    pub ino: Ino,
    pub handle: u64,
}

pub fn new_inode(kind: Kind) -> NewInode<'static> {
    NewInode { kind, mode: 0o755, umask: 0, device: 0, target: None }
}

/// `None` for an answer that programs get on any filesystem. Otherwise what would excuse it, if anything.
fn needs(error: &FsError, is_on_open_file: bool) -> Option<Option<Effect>> {
    Some(Some(match error {
        FsError::NotFound | FsError::Exists | FsError::NotEmpty | FsError::Invalid => return None,
        FsError::WouldBlock | FsError::NoXattr => return None,
        // The kernel asks again.
        FsError::Overtaken => return None,
        FsError::Stale if !is_on_open_file => return None,
        FsError::Stale | FsError::CutOff => Effect::SessionLoss,
        FsError::TimedOut(_) | FsError::Data(DataError::Unavailable(_) | DataError::Crowded(_)) => Effect::Wait,
        FsError::Data(DataError::Lost(_)) => Effect::DataLoss,
        FsError::Data(DataError::Full(_)) | FsError::Local(_) => Effect::NoRoomOnDisks,
        FsError::NoSpace => Effect::NoRoomInVolume,
        _ => return Some(None),
    }))
}

/// Turns a missing name into no value.
pub fn if_there<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    if matches!(outcome, Err(FsError::NotFound)) { Ok(None) } else { outcome.map(Some) }
}

impl Client {
    pub fn since(&self, began: Time) -> Span {
        Span { node: self.node, began, ended: machine::now() }
    }

    fn record<T>(&self, name: &str, is_on_open_file: bool, call: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        let began = machine::now();
        call().inspect_err(|error| {
            if let Some(effect) = needs(error, is_on_open_file) {
                let failure = Failure { span: self.since(began), effect, message: format!("{name} failed: {error}") };
                note!("{}", failure.message);
                self.history.with(|history| history.failures.push(failure));
            }
        })
    }

    pub fn call<T: Send + 'static>(
        &self,
        name: &str,
        call: impl Fn(&Volume, Caller) -> Outcome<T> + Send + Sync + 'static,
    ) -> Outcome<T> {
        self.record(name, ["read", "write", "fsync"].contains(&name), || self.mount.call(self.lane, call))
    }

    pub fn stat(&self, ino: Ino) -> Outcome<Attr> {
        self.record("stat", false, || self.mount.stat(self.lane, ino))
    }

    pub fn set_attr(&self, ino: Ino, set: SetAttr) -> Outcome<()> {
        let outcome = self.call("setattr", move |volume, caller| volume.set_attr(caller, ino, set));
        self.mount.drop_attr(ino);
        outcome.map(drop)
    }

    pub fn lookup(&self, dir: Ino, name: &str) -> Outcome<Ino> {
        self.record("lookup", false, || self.mount.lookup(self.lane, (dir, name.into())))
    }

    /// A call that changes some names, under the kernel's locks on their directories.
    fn change_names<T: Send + 'static>(
        &self,
        what: &str,
        names: &[(Ino, &str)],
        call: impl Fn(&Volume, Caller) -> Outcome<T> + Send + Sync + 'static,
    ) -> Outcome<T> {
        let slots: Vec<_> = names.iter().map(|&(dir, name)| (dir, name.into())).collect();
        self.mount.names.locked(&slots, || self.call(what, call))
    }

    pub fn find(&self, path: &str) -> Outcome<Ino> {
        path.split('/').try_fold(Ino::ROOT, |dir, name| self.lookup(dir, name))
    }

    pub fn make(&self, dir: Ino, name: &str, kind: Kind) -> Outcome<Ino> {
        let owned = name.to_owned();
        self.change_names("mknod", &[(dir, name)], move |volume, caller| {
            Ok(volume.make(caller, dir, owned.as_bytes(), new_inode(kind))?.stat.ino)
        })
    }

    /// As `mkdir -p` does.
    pub fn directory(&self, path: &str) -> Outcome<Ino> {
        path.split('/').try_fold(Ino::ROOT, |dir, name| match if_there(self.lookup(dir, name))? {
            Some(found) => Ok(found),
            None => self.make(dir, name, Kind::Directory).or_else(|_| self.lookup(dir, name)),
        })
    }

    pub fn list(&self, dir: Ino) -> Outcome<Vec<(String, Ino)>> {
        let mut entries: Vec<DirEntry> = Vec::new();
        loop {
            let offset = entries.last().map_or(0, |entry| entry.next);
            match self.call("readdir", move |volume, _| volume.list(dir, offset, ENTRIES_PER_CALL))? {
                page if page.is_empty() => break,
                page => entries.extend(page),
            }
        }
        let named = entries.into_iter().map(|entry| (String::from_utf8_lossy(&entry.name).into_owned(), entry.ino));
        Ok(named.filter(|(name, _)| name != "." && name != "..").collect())
    }

    pub fn rename(&self, from: (Ino, &str), to: (Ino, &str)) -> Outcome<()> {
        let (names, from, to) = ([from, to], (from.0, from.1.to_owned()), (to.0, to.1.to_owned()));
        self.change_names("rename", &names, move |volume, caller| {
            volume.rename(caller, (from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), RenameMode::Replace)
        })
    }

    pub fn remove(&self, dir: Ino, name: &str, is_dir: bool) -> Outcome<()> {
        let owned = name.to_owned();
        self.change_names("unlink", &[(dir, name)], move |volume, caller| {
            volume.remove(caller, dir, owned.as_bytes(), is_dir)
        })
    }

    /// As `rm -r` does.
    pub fn remove_tree(&self, dir: Ino, name: &str) -> Outcome<()> {
        let Some(ino) = if_there(self.lookup(dir, name))? else { return Ok(()) };
        if ino.is_dir() {
            self.list(ino)?.iter().try_for_each(|(name, _)| self.remove_tree(ino, name))?;
        }
        self.remove(dir, name, ino.is_dir())
    }

    /// The kernel first checks the caller's permission.
    fn open(&self, ino: Ino, access: Access) -> Outcome<Opened> {
        self.stat(ino)?;
        self.call("open", move |volume, caller| volume.open_file(caller, ino, access))
    }

    fn using<T>(&self, ino: Ino, opened: Opened, work: impl FnOnce(File) -> Outcome<T>) -> Outcome<T> {
        if !opened.keep_pages {
            self.mount.pages.drop_range(ino, 0..u64::MAX);
        }
        let file = File { ino, handle: opened.handle };
        let outcome = work(file);
        let closed = self.call("close", move |volume, _| volume.flush(file.ino, file.handle, file.handle));
        // Nobody hears of its outcome.
        let _ = self.mount.call(self.lane, move |volume, _| volume.release(file.ino, file.handle));
        outcome.and_then(|value| closed.map(|()| value))
    }

    /// Opens a file for reading, and closes it after `work`.
    pub fn reading<T>(&self, ino: Ino, work: impl FnOnce(File) -> Outcome<T>) -> Outcome<T> {
        let access = Access { read: true, ..Access::default() };
        self.using(ino, self.open(ino, access)?, work)
    }

    /// The same for writing. The file is made if need be.
    pub fn writing<T>(&self, dir: Ino, name: &str, work: impl FnOnce(File) -> Outcome<T>) -> Outcome<T> {
        let (access, found) =
            (Access { read: true, write: true, ..Access::default() }, if_there(self.lookup(dir, name))?);
        let owned = name.to_owned();
        let mount = self.mount.clone();
        let (ino, opened) = match found {
            Some(ino) => (ino, self.open(ino, access)?),
            None => self.change_names("open", &[(dir, name)], move |volume, caller| {
                let (place, new) = ((dir, Some(owned.as_bytes())), new_inode(Kind::File));
                volume
                    .create(caller, place, new, access, Some(Existing::Open))
                    .inspect(|(it, _)| mount.pages.introduce(it.stat.ino, it.stat.attr.size))
                    .map(|(it, opened)| (it.stat.ino, opened))
            })?,
        };
        self.using(ino, opened, work)
    }

    /// Past the page cache, as with `O_DIRECT`.
    pub fn write(&self, File { ino, handle }: File, at: WriteAt, data: Vec<u8>) -> Outcome<()> {
        self.call("write", move |volume, caller| {
            volume.write(caller, ino, Write { handle, at, data: &data, clear_set_id: false })
        })
    }

    pub fn read(&self, File { ino, handle }: File, offset: u64, len: usize) -> Outcome<Vec<u8>> {
        self.call("read", move |volume, _| {
            let mut bytes = vec![0; len];
            let len = volume.read(ino, handle, offset, &mut bytes)?;
            bytes.truncate(len);
            Ok(bytes)
        })
    }

    pub fn read_all(&self, file: File) -> Outcome<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let part = self.read(file, bytes.len() as u64, READ_BYTES)?;
            bytes.extend(&part);
            if part.len() < READ_BYTES {
                return Ok(bytes);
            }
        }
    }

    /// With no handle, of a directory or a file that need not be open.
    pub fn fsync(&self, ino: Ino, handle: Option<u64>) -> Outcome<()> {
        self.call(if handle.is_some() { "fsync" } else { "fsyncdir" }, move |volume, _| volume.fsync(ino, handle))
    }
}
