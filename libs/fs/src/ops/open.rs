//! Opening and closing files, and `fsync`.

use std::time::SystemTime;

use drover_model::{Consistency, Ino, Kind, Span, acl, flags};
use drover_proto::session::{Key, Level};

use super::lookup::Entry;
use super::namespace::NewInode;
use crate::cache::Content;
use crate::local::handles::Saved;
use crate::state::State;
use crate::txn::{Manner, Step, Txn};
use crate::{Caller, FsError, Volume};

/// How many of a file's extents an `open` reports as about to be read.
const OPENED_SPANS: usize = 64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub append: bool,
    /// The kernel is to run it. No other node can change its bytes while the handle is open.
    pub execute: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Opened {
    pub handle: u64,
    /// The kernel's cached pages of the file are still right.
    pub keep_pages: bool,
    /// Reads and writes must go past the kernel's page cache.
    pub direct: bool,
}

impl State {
    /// Returns whether it was the last on its file.
    fn remove_handle(&mut self, handle: u64) -> std::io::Result<bool> {
        let Some(ino) = self.handles.ino_of(handle) else { return Ok(false) };
        self.trust_pages(ino, handle);
        self.handles.remove(handle)?;
        self.let_go(ino);
        let is_closed = !self.handles.is_open(ino);
        if is_closed {
            self.pages.close(ino);
            let most = self.sizes.close(ino);
            self.cache.get_mut(ino).into_iter().for_each(|inode| inode.told_size = most);
            self.baselines.close(ino);
        }
        Ok(is_closed)
    }

    /// Notes that the kernel is past the `open` of `handle`, and so has dropped the pages that it was told to.
    pub fn trust_pages(&mut self, ino: Ino, handle: u64) {
        if let (Some(reading), Some(inode)) = (self.handles.reading(handle), self.cache.get_mut(ino)) {
            inode.content.pages_fresh |= reading.content_id == inode.content.id;
        }
    }
}

impl Volume {
    fn add_handle(&self, txn: &mut Txn<'_>, caller: Caller, ino: Ino, access: Access) -> Step<Opened> {
        let inode = txn.inode(ino, Level::Shared)?;
        if access.write {
            inode.forbid(if access.append { flags::IMMUTABLE } else { flags::PROTECTED })?;
        }
        let size = inode.attr.size;
        // A read from the kernel's cache would go unnoticed.
        let is_due = access.read && self.blocks.keeps_access_times() && inode.is_access_due(SystemTime::now().into());
        // Its content may be leased though its attributes come from a glimpse.
        let content = txn.state.cache.get(ino).filter(|inode| inode.has_content(ino)).map(|inode| &inode.content);
        let may_keep = |content: &Content| {
            content.pages_fresh && !is_due && !(access.read && access.write && content.has_untold_pages)
        };
        let (content_id, keep_pages) = content.map_or((0, false), |content| (content.id, may_keep(content)));
        let is_shared = txn.state.handles.is_open(ino);
        // A glimpse does not keep the file from being freed.
        txn.inode(ino, Level::Held)?;
        let (handle, mount) = (caller.request, self.options.mount);
        let (writable, running, readable) = (access.write, access.execute, Some(access.read));
        txn.state.handles.insert(Saved { writable, running, readable, ..Saved::new(handle, mount, ino) })?;
        let is_told = txn.call.rounds == 0 && !txn.state.cache.is_contended(ino);
        let most = txn.state.cache.get(ino).filter(|_| !is_told).map_or(size, |inode| inode.told_size.max(size));
        txn.state.sizes.open(ino, if is_told { size } else { 0 }, most);
        let now = txn.state.cache.next_age();
        txn.state.pages.catch_up(ino, now);
        if keep_pages && size > 0 {
            txn.state.note_pages(ino, 0..size);
            txn.state.note_version(ino);
        } else if !keep_pages {
            is_shared.then(|| txn.state.pages.disturb(ino));
            if let Some(inode) = txn.state.cache.get_mut(ino) {
                (inode.content.pages_fresh, inode.content.has_untold_pages) = (false, false);
            }
        }
        if let Some(reading) = txn.state.handles.reading(handle) {
            reading.content_id = content_id;
        }
        // The page cache would split an append into pieces and put them at a stale offset, and only costs a copy for
        // a file that is never read.
        Ok(Opened { handle, keep_pages, direct: access.append || !access.read })
    }

    /// An earlier process may have made a handle for a request that has now failed. No `release` will come for it.
    fn forget_open(&self, caller: Caller) {
        if let Err(error) = self.state.lock().remove_handle(caller.request) {
            tracing::debug!(%error, "a handle stays on the disk");
        }
    }

    fn finish_open(&self, opened: Opened) -> Opened {
        Opened { direct: opened.direct || self.blocks.consistency() == Consistency::Strong, ..opened }
    }

    pub fn open_file(&self, caller: Caller, ino: Ino, access: Access) -> Result<Opened, FsError> {
        // A writer learns of a running program when it recalls the program's lease.
        let (mut had_lease, manner) = (true, if access.execute { Manner::Alone } else { Manner::Looking });
        let (opened, spans) = self
            .run_as(manner, 0, |txn| {
                had_lease &= txn.state.cache.level(Key::Inode(ino)) >= Level::Shared;
                // A file that other nodes are writing is left to them. Each write is checked in any case.
                if access.write
                    && txn.inode(ino, Level::Shared)?.attr.mode & 0o111 != 0
                    && !txn.state.cache.is_contended(ino)
                {
                    txn.inode(ino, Level::Exclusive)?;
                    txn.check_not_running(ino)?;
                }
                let inode = txn.inode(ino, Level::Shared)?;
                had_lease &= inode.contended.is_none();
                let extents =
                    inode.content.extents.written(0..u64::MAX).take(if access.read { OPENED_SPANS } else { 0 });
                let spans: Vec<Span> = extents.map(|extent| extent.span).collect();
                Ok((self.add_handle(txn, caller, ino, access)?, spans))
            })
            .inspect_err(|_| self.forget_open(caller))?;
        if !had_lease {
            // The invalidation may have come while the kernel was still setting the inode up from its lookup.
            self.kernel.drop_attr(ino);
        }
        if !spans.is_empty() {
            self.blocks.opened(ino, &spans);
        }
        Ok(self.finish_open(opened))
    }

    /// Returns a handle. An offset says where a listing is, so the handle only shows that the volume is in use.
    pub fn open_directory(&self, caller: Caller, ino: Ino) -> u64 {
        let id = caller.request;
        if let Err(error) = self.state.lock().handles.insert(Saved::new(id, self.options.mount, ino)) {
            tracing::debug!(%error, "an open directory is not counted");
        }
        id
    }

    pub fn release_directory(&self, handle: u64) -> Result<(), FsError> {
        Ok(self.state.lock().handles.remove(handle)?)
    }

    /// Makes and opens a file, with no name for `O_TMPFILE`. If another node has just made that name, it opens that
    /// file as `existing` says, or with `None` fails.
    pub fn create(
        &self,
        caller: Caller,
        (dir, name): (Ino, Option<&[u8]>),
        new: NewInode<'_>,
        access: Access,
        existing: Option<Existing>,
    ) -> Result<(Entry, Opened), FsError> {
        let (entry, opened) = self
            .run_jointly(caller.request, |txn| {
                let found = match (txn.answered(), name) {
                    (Some(ino), _) => Some(Ino(ino)),
                    (None, Some(name)) => match txn.entry(dir, name, Level::Exclusive)? {
                        Some(ino) => Some(open_existing(txn, caller, ino, access, existing.ok_or(FsError::Exists)?)?),
                        None => None,
                    },
                    (None, None) => None,
                };
                let ino = found.map_or_else(|| txn.make(caller, dir, name, new), Ok)?;
                Ok((txn.found(dir, name.unwrap_or_default(), ino)?, self.add_handle(txn, caller, ino, access)?))
            })
            .inspect_err(|_| self.forget_open(caller))?;
        Ok((entry, self.finish_open(opened)))
    }

    /// One `close` of a descriptor. What was written is visible to other nodes already: they recall it.
    pub fn flush(&self, ino: Ino, handle: u64, lock_owner: u64) -> Result<(), FsError> {
        self.unlock_owner(ino, lock_owner)?;
        self.state.lock().handles.check(handle)
    }

    /// The last reference to an open file is gone.
    pub fn release(&self, ino: Ino, handle: u64) -> Result<(), FsError> {
        // Nobody is waiting for this, and nobody would try again.
        let unlocked = loop {
            match self.unlock_handle(ino, handle) {
                Err(FsError::TimedOut(_)) => {}
                outcome => break outcome,
            }
        };
        let mut state = self.state.lock();
        let is_closed = state.remove_handle(handle)?;
        self.advance_lowerings(&mut state);
        drop(state);
        if is_closed {
            self.blocks.closed(ino);
        }
        unlocked
    }

    /// Makes the changes to a file or directory durable, with all that came before them on this node.
    pub fn fsync(&self, ino: Ino, handle: Option<u64>) -> Result<(), FsError> {
        // What other nodes have written is durable once this one can see it.
        let outcome = self.look(|txn| {
            handle.map_or(Ok(()), |handle| txn.state.handles.check(handle))?;
            let client = txn.state.client();
            txn.inode(ino, Level::Shared)?;
            match txn.state.cache.get_mut(ino).map(|inode| (std::mem::take(&mut inode.lost_changes), inode.dirty)) {
                Some((true, _)) => Err(FsError::CutOff.into()),
                cached => Ok((client, cached.map_or(0, |(_, dirty)| dirty))),
            }
        });
        let (client, dirty) = match outcome {
            Err(FsError::Stale) if ino.is_dir() => return Ok(()),
            other => other?,
        };
        let mut state = self.state.lock();
        if state.client() == client { self.make_safe(&mut state, dirty, self.deadline()) } else { Err(FsError::CutOff) }
    }
}

/// What `create` does with a file that is there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Open,
    Truncate,
}

/// The kernel takes the file for new, and so checks nothing. Where the mode bits alone do not show that the caller may
/// open it, `Stale` makes the kernel look it up again and decide.
fn open_existing(txn: &mut Txn<'_>, caller: Caller, ino: Ino, access: Access, existing: Existing) -> Step<Ino> {
    let inode = txn.inode(ino, Level::Shared)?;
    let needed = 4 * u16::from(access.read) + 2 * u16::from(access.write || existing == Existing::Truncate);
    let mode = inode.attr.mode;
    let granted = match caller.uid {
        0 => 7,
        uid if uid == inode.attr.uid => mode >> 6,
        _ if inode.xattr(acl::ACCESS).is_some() => 0,
        _ if caller.gid == inode.attr.gid => mode >> 3,
        _ => mode >> 3 & mode,
    };
    if ino.kind() != Kind::File || granted & needed != needed {
        return Err(FsError::Stale.into());
    }
    if existing == Existing::Truncate {
        inode.forbid(flags::PROTECTED)?;
        txn.resize(ino, 0)?;
        txn.drop_privileges(ino, caller.uid != 0)?;
        txn.commit(ino.0)?;
    }
    Ok(ino)
}
