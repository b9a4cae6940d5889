//! The whole state as a stream of bytes: the form of both a checkpoint and a backup.
//!
//! The stream is a series of pieces, each after its length. A page that a snapshot shares with its source is written
//! once, and is shared again when it is read, so snapshots cost no more after a restart than before.

use std::borrow::Cow;
use std::collections::hash_map::Entry as Slot;
use std::sync::Arc;

use drover_model::{Attr, BlockId, Bytes, ClientId, Ino, LockTable, NameHash, Span, VolumeId};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::files::{Entry, Xattrs};
use super::format1::{Migration, OldBlock};
use super::trash::Removal;
use super::{Block, Counters, Db, Session, Standing, Volume};
use crate::Error;
use crate::paged::{Page, PagedMap};

const MAX_PIECE_BYTES: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
enum PageOf<K, V> {
    New(Page<K, V>),
    /// The page that was the nth new one of its kind.
    Again(usize),
}

#[derive(Serialize, Deserialize)]
enum Piece<'a> {
    Head(Box<Cow<'a, Db>>),
    Setting(Cow<'a, str>, Arc<[u8]>),
    Session(ClientId, Cow<'a, Session>),
    /// Only in format 1.
    OldBlocks(PageOf<BlockId, OldBlock>),
    Leased(PageOf<BlockId, ClientId>),
    /// The pieces of a volume's own follow it.
    Volume(VolumeId, Box<Cow<'a, Volume>>),
    Inodes(PageOf<Ino, Attr>),
    Entries(PageOf<(Ino, NameHash), Entry>),
    Extents(PageOf<(Ino, u64), Span>),
    Xattrs(PageOf<Ino, Xattrs>),
    Targets(PageOf<Ino, Bytes>),
    Locks(Ino, Cow<'a, LockTable>),
    End,
    Counters(Cow<'a, Counters>),
    Blocks(PageOf<BlockId, Block>),
    Standing(Standing),
    Uses(PageOf<BlockId, u64>),
    Removals(PageOf<u64, Removal>),
    Holds(PageOf<Ino, u64>),
    /// From format 4 on, in place of new `Inodes`. With each one's `Attr::born`.
    BornInodes(Page<Ino, Attr>, Vec<u64>),
}

fn inodes_piece(page: PageOf<Ino, Attr>) -> Piece<'static> {
    let PageOf::New(page) = page else { return Piece::Inodes(page) };
    let births = page.iter().map(|(_, attr)| attr.born).collect();
    Piece::BornInodes(page, births)
}

struct Writer<F> {
    buffer: Vec<u8>,
    chunk_bytes: usize,
    emit: F,
}

type Written = FxHashMap<usize, usize>;

impl<F: FnMut(&[u8]) -> Result<(), Error>> Writer<F> {
    fn piece(&mut self, piece: Piece) -> Result<(), Error> {
        let start = self.buffer.len() + 4;
        self.buffer.resize(start, 0);
        postcard::to_io(&piece, &mut self.buffer).map_err(|error| Error::Damaged(error.to_string()))?;
        let len = self.buffer.len() - start;
        if len > MAX_PIECE_BYTES {
            return Err(Error::Precondition(format!("a part of the catalog takes {len} bytes, too many for an image")));
        }
        self.buffer[start - 4..start].copy_from_slice(&(len as u32).to_le_bytes());
        let whole = self.buffer.len() - self.buffer.len() % self.chunk_bytes;
        self.buffer[..whole].chunks(self.chunk_bytes).try_for_each(&mut self.emit)?;
        self.buffer.drain(..whole);
        Ok(())
    }

    fn pages<K: Ord + Copy, V: Clone>(
        &mut self,
        map: &PagedMap<K, V>,
        written: &mut Written,
        wrap: fn(PageOf<K, V>) -> Piece<'static>,
    ) -> Result<(), Error> {
        map.pages().try_for_each(|page| {
            let count = written.len();
            self.piece(wrap(match written.entry(Arc::as_ptr(page).addr()) {
                Slot::Occupied(index) => PageOf::Again(*index.get()),
                Slot::Vacant(slot) => {
                    slot.insert(count);
                    PageOf::New(page.clone())
                }
            }))
        })
    }
}

/// Gives `emit` the image of `db`, in chunks of at most `chunk_bytes`.
pub fn write(db: &Db, chunk_bytes: usize, emit: impl FnMut(&[u8]) -> Result<(), Error>) -> Result<(), Error> {
    let mut out = Writer { buffer: Vec::new(), chunk_bytes, emit };
    out.piece(Piece::Head(Box::new(Cow::Borrowed(db))))?;
    out.piece(Piece::Counters(Cow::Borrowed(&db.counters)))?;
    db.settings.iter().try_for_each(|(key, value)| out.piece(Piece::Setting(key.into(), value.clone())))?;
    out.pages(&db.blocks, &mut Written::default(), Piece::Blocks)?;
    out.pages(&db.leased, &mut Written::default(), Piece::Leased)?;
    let [mut inodes, mut entries, mut extents, mut xattrs, mut targets, mut uses] = <[Written; 6]>::default();
    for (&id, volume) in &db.volumes {
        out.piece(Piece::Volume(id, Box::new(Cow::Borrowed(volume))))?;
        out.piece(Piece::Standing(volume.standing))?;
        out.pages(&volume.uses, &mut uses, Piece::Uses)?;
        out.pages(&volume.trash.removals, &mut Written::default(), Piece::Removals)?;
        out.pages(&volume.trash.holds, &mut Written::default(), Piece::Holds)?;
        out.pages(&volume.files.inodes, &mut inodes, inodes_piece)?;
        out.pages(&volume.files.entries, &mut entries, Piece::Entries)?;
        out.pages(&volume.files.extents, &mut extents, Piece::Extents)?;
        out.pages(&volume.files.xattrs, &mut xattrs, Piece::Xattrs)?;
        out.pages(&volume.files.targets, &mut targets, Piece::Targets)?;
        volume.locks.iter().try_for_each(|(&ino, table)| out.piece(Piece::Locks(ino, Cow::Borrowed(table))))?;
    }
    db.sessions.iter().try_for_each(|(&client, session)| out.piece(Piece::Session(client, Cow::Borrowed(session))))?;
    out.piece(Piece::End)?;
    if out.buffer.is_empty() { Ok(()) } else { (out.emit)(&out.buffer) }
}

/// Rebuilds a state from the bytes of an image, however they are cut.
#[derive(Default)]
pub struct Reader {
    unread: Vec<u8>,
    db: Option<Db>,
    volume: Option<VolumeId>,
    ended: bool,
    inodes: Vec<Page<Ino, Attr>>,
    entries: Vec<Page<(Ino, NameHash), Entry>>,
    extents: Vec<Page<(Ino, u64), Span>>,
    xattrs: Vec<Page<Ino, Xattrs>>,
    targets: Vec<Page<Ino, Bytes>>,
    uses: Vec<Page<BlockId, u64>>,
    migration: Migration,
}

fn add_page<K: Ord + Copy, V: Clone>(
    map: &mut PagedMap<K, V>,
    read: &mut Vec<Page<K, V>>,
    page: PageOf<K, V>,
) -> Option<()> {
    let page = match page {
        PageOf::New(page) => {
            read.push(page.clone());
            page
        }
        PageOf::Again(index) => read.get(index)?.clone(),
    };
    map.push_page(page).then_some(())
}

fn add_blocks(db: &mut Db, mut page: Page<BlockId, Block>) -> Option<()> {
    for (_, block) in Arc::make_mut(&mut page) {
        block.holders = db.holders.share(&block.holders);
    }
    db.blocks.push_page(page).then_some(())
}

impl Reader {
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.unread.extend_from_slice(bytes);
        let mut used = 0;
        while let Some((len, rest)) = self.unread[used..].split_first_chunk() {
            let len = u32::from_le_bytes(*len) as usize;
            if len > MAX_PIECE_BYTES {
                return Err(Error::Damaged(format!("its image has a piece of {len} bytes")));
            }
            let Some(body) = rest.get(..len) else { break };
            let piece = postcard::from_bytes(body)
                .map_err(|error| Error::Damaged(format!("its image has a malformed piece: {error}")))?;
            self.take(piece).ok_or_else(|| Error::Damaged("its image has a piece out of place".into()))?;
            used += 4 + len;
        }
        self.unread.drain(..used);
        Ok(())
    }

    pub fn finish(self) -> Result<Db, Error> {
        let whole = self.ended && self.unread.is_empty();
        let mut db = self.db.filter(|_| whole).ok_or_else(|| Error::Damaged("its image is cut short".into()))?;
        self.migration.finish(&mut db);
        std::mem::take(&mut db.volumes).into_iter().for_each(|(id, volume)| db.add_volume(id, volume));
        db.weigh_bins();
        Ok(db)
    }

    fn take(&mut self, piece: Piece<'static>) -> Option<()> {
        let Some(db) = &mut self.db else {
            let Piece::Head(head) = piece else { return None };
            self.db = Some((*head).into_owned());
            return Some(());
        };
        let volume = self.volume.and_then(|id| db.volumes.get_mut(&id));
        match piece {
            _ if self.ended => return None,
            Piece::Head(_) => return None,
            Piece::Setting(key, value) => drop(db.settings.insert(key.into_owned(), value)),
            Piece::Session(client, session) => {
                db.volumes.get(&session.volume)?;
                db.sessions.insert(client, session.into_owned());
            }
            Piece::Counters(counters) => db.counters = counters.into_owned(),
            Piece::Blocks(PageOf::New(page)) => add_blocks(db, page)?,
            Piece::OldBlocks(PageOf::New(page)) => {
                add_blocks(db, Arc::new(page.iter().map(|(id, old)| (*id, self.migration.block(*id, old))).collect()))?;
            }
            Piece::Blocks(PageOf::Again(_)) | Piece::OldBlocks(PageOf::Again(_)) => return None,
            Piece::Leased(page) => add_page(&mut db.leased, &mut Vec::new(), page)?,
            Piece::Volume(id, volume) => {
                db.volumes.insert(id, (*volume).into_owned()).is_none().then_some(())?;
                self.volume = Some(id);
            }
            Piece::Standing(standing) => volume?.standing = standing,
            Piece::Uses(page) => add_page(&mut volume?.uses, &mut self.uses, page)?,
            Piece::Removals(page) => add_page(&mut volume?.trash.removals, &mut Vec::new(), page)?,
            Piece::Holds(page) => add_page(&mut volume?.trash.holds, &mut Vec::new(), page)?,
            Piece::Inodes(page) => add_page(&mut volume?.files.inodes, &mut self.inodes, page)?,
            Piece::BornInodes(mut page, births) => {
                (births.len() == page.len()).then_some(())?;
                Arc::make_mut(&mut page).iter_mut().zip(births).for_each(|((_, attr), born)| attr.born = born);
                add_page(&mut volume?.files.inodes, &mut self.inodes, PageOf::New(page))?;
            }
            Piece::Entries(page) => add_page(&mut volume?.files.entries, &mut self.entries, page)?,
            Piece::Extents(page) => add_page(&mut volume?.files.extents, &mut self.extents, page)?,
            Piece::Xattrs(page) => add_page(&mut volume?.files.xattrs, &mut self.xattrs, page)?,
            Piece::Targets(page) => add_page(&mut volume?.files.targets, &mut self.targets, page)?,
            Piece::Locks(ino, table) => drop(volume?.locks.insert(ino, table.into_owned())),
            Piece::End => self.ended = true,
        }
        Some(())
    }
}
