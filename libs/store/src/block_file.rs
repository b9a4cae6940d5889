//! One block's file: checked reads, appends that cannot spoil what was synced, and recovery after a crash.
//!
//! Of what was synced, only marks are ever rewritten. Each append writes the current one, and each sync moves on to the next of three, so
//! neither the mark being synced nor the last durable one is touched. Recovery takes the longest that checks out.

use std::io;
use std::ops::Range;

use drover_model::planted::Bug;
use drover_model::{BlockId, VolumeId};
use parking_lot::{Mutex, RwLock};

use crate::disk::{DiskFile, Resident, Wait};
use crate::error::{Result, StoreError};
use crate::format::{self, DATA_OFFSET, Header, MARKS, Mark, Salt};
use crate::piece;

/// A sync that makes a file longer must write its inode too, and on most filesystems commit a journal. So after this
/// many syncs in a row of at most so many bytes, the file is kept longer than its block, with zeros.
const SMALL_SYNCS_TO_PAD: u32 = 4;
const SMALL_SYNC_BYTES: u32 = 32 << 10;
const PAD_BYTES: u32 = 512 << 10;
/// How many pieces of a file with no header are read to learn its version.
const PIECES_TRIED: usize = 8;
static ZEROS: [u8; 4096] = [0; 4096];

#[derive(Default)]
struct Content {
    len: u32,
    sums: Vec<u32>,
}

#[derive(Default)]
struct Tail {
    /// Who may append and seal. A later claim shuts out an earlier one.
    owner: u64,
    claims: u64,
    slot: usize,
    synced: u32,
    written_back: u32,
    small_syncs: u32,
    /// Where the zeros end.
    padded: u32,
    /// Recovered, and not synced since: the page cache may be ahead of the disk.
    unsettled: bool,
    /// After a failed sync the kernel may have dropped the bytes, and a second sync would claim success.
    poisoned: bool,
}

pub struct BlockFile {
    pub block: BlockId,
    /// Unknown if the header is damaged.
    pub volume: Option<VolumeId>,
    pub file: Box<dyn DiskFile>,
    pub resident: Resident,
    salt: Salt,
    content: RwLock<Content>,
    tail: Mutex<Tail>,
    syncing: Mutex<()>,
}

pub fn file_range(range: Range<u32>) -> Range<u64> {
    DATA_OFFSET + u64::from(range.start)..DATA_OFFSET + u64::from(range.end)
}

/// Whether a file whose header is damaged is of version 1.
fn has_plain_sums(file: &dyn DiskFile, front: &[u8], len: u32) -> bool {
    let mut buffer = vec![0; piece::SIZE];
    let mut pieces = (0..len).step_by(piece::SIZE).zip(format::decode_sums(front, Salt::NONE)).take(PIECES_TRIED);
    pieces.any(|(offset, sum)| {
        let bytes = &mut buffer[..piece::BYTES.min(len - offset) as usize];
        file.read_at(bytes, DATA_OFFSET + u64::from(offset)).is_ok() && piece::sum(bytes) == sum
    })
}

impl BlockFile {
    fn new(file: Box<dyn DiskFile>, block: BlockId, volume: Option<VolumeId>, salt: Salt, content: Content) -> Self {
        let (resident, tail, syncing) = Default::default();
        Self { block, volume, file, resident, salt, content: RwLock::new(content), tail, syncing }
    }

    pub fn create(file: Box<dyn DiskFile>, block: BlockId, volume: VolumeId) -> Result<Self> {
        file.write_at(&Header { version: format::VERSION, block, volume }.encode(), 0)?;
        Ok(Self::new(file, block, Some(volume), Salt::of(block), Content::default()))
    }

    /// Opens a file as if it were sealed, and also gives all that precedes its data.
    fn load(file: Box<dyn DiskFile>, block: BlockId) -> Result<(Self, Vec<u8>)> {
        let file_len = file.size()?;
        let mut len = format::data_len(file_len);
        let mut front = vec![0; format::sum_offset(len.div_ceil(piece::BYTES) as usize).min(file_len) as usize];
        file.read_at(&mut front, 0)?;
        let header = Header::decode(&front);
        if let Some(Header { version: found, .. }) = header.filter(|header| header.version > format::VERSION) {
            return Err(StoreError::Newer { what: format!("block {block}"), found });
        }
        // In version 1, another block's file has sums that pass, over the wrong bytes.
        if header.is_some_and(|header| header.block != block) {
            len = 0;
        }
        let volume = header.filter(|header| header.block == block).map(|header| header.volume);
        let is_unsalted = header.map_or_else(|| has_plain_sums(&*file, &front, len), |header| header.version < 2);
        let salt = if is_unsalted { Salt::NONE } else { Salt::of(block) };
        Ok((Self::new(file, block, volume, salt, Content { len, sums: format::decode_sums(&front, salt) }), front))
    }

    pub fn open_sealed(file: Box<dyn DiskFile>, block: BlockId) -> Result<Self> {
        Ok(Self::load(file, block)?.0)
    }

    /// Opens a file that was still being written, at the greatest length that it has whole. It changes nothing.
    pub fn recover(file: Box<dyn DiskFile>, block: BlockId) -> Result<Self> {
        let (mut this, front) = Self::load(file, block)?;
        let marks: Vec<_> = (0..MARKS).filter_map(|slot| Some((slot, Mark::decode(&front, slot)?))).collect();
        let Content { len: present, mut sums } = std::mem::take(this.content.get_mut());
        let greatest = |of: fn(&Mark) -> u32| marks.iter().map(|(_, mark)| of(mark)).max().unwrap_or(0).min(present);
        let mut buffer = vec![0; piece::SIZE];
        let mut sum_of = |range: Range<u32>| {
            let bytes = &mut buffer[..range.len()];
            this.file.read_at(bytes, file_range(range).start).map(|()| piece::sum(bytes))
        };
        let mut whole = piece::floor(greatest(|mark| mark.synced));
        while whole + piece::BYTES <= greatest(|mark| mark.len)
            && sum_of(whole..whole + piece::BYTES)? == sums[(whole / piece::BYTES) as usize]
        {
            whole += piece::BYTES;
        }
        let (mut len, mut tail_sum) = (whole, None);
        for (_, mark) in &marks {
            let in_reach = mark.len > len && mark.len <= present && piece::floor(mark.len) == whole;
            if in_reach && sum_of(whole..mark.len)? == this.salt.apply(mark.tail_sum) {
                (len, tail_sum) = (mark.len, Some(this.salt.apply(mark.tail_sum)));
            }
        }
        sums.truncate((whole / piece::BYTES) as usize);
        sums.extend(tail_sum);
        let kept = marks.iter().filter(|(_, mark)| mark.len <= len).max_by_key(|(_, mark)| mark.len);
        let slot = kept.map_or(0, |(slot, _)| (slot + 1) % MARKS);
        *this.content.get_mut() = Content { len, sums };
        *this.tail.get_mut() = Tail { slot, written_back: len, unsettled: true, ..Tail::default() };
        Ok(this)
    }

    pub fn len(&self) -> u32 {
        self.content.read().len
    }

    /// Reads whole pieces from `offset`, which starts one, into `out`, which is a whole number of them long. Returns
    /// the sums of those that passed, and their length: short at the block's end, or before a bad piece.
    pub fn read_pieces(&self, offset: u32, out: &mut [u8]) -> Result<(usize, Vec<u32>)> {
        debug_assert!(offset.is_multiple_of(piece::BYTES) && out.len().is_multiple_of(piece::SIZE));
        let (len, mut sums) = {
            let content = self.content.read();
            let len = out.len().min(content.len.saturating_sub(offset) as usize);
            if len == 0 {
                return Err(StoreError::Missing(self.block));
            }
            (len, content.sums[(offset / piece::BYTES) as usize..][..len.div_ceil(piece::SIZE)].to_vec())
        };
        let good = match self.file.read_at(&mut out[..len], DATA_OFFSET + u64::from(offset)) {
            Ok(()) if Bug::UncheckedRead.is_planted() => len,
            Ok(()) => piece::verified_len(&out[..len], &sums),
            // One bad sector must not take the pieces before it along.
            Err(_) if len > piece::SIZE => return self.read_pieces(offset, &mut out[..piece::SIZE]),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            Err(error) => return Err(error.into()),
        };
        if good == 0 {
            return Err(StoreError::Damaged { block: self.block, offset });
        }
        sums.truncate(good.div_ceil(piece::SIZE));
        Ok((good, sums))
    }

    /// Checks that the header and the sums of whole pieces on the disk are still those in memory.
    pub fn check_front(&self) -> Result<()> {
        let (len, sums) = {
            let content = self.content.read();
            (content.len, content.sums.clone())
        };
        let whole = (len / piece::BYTES) as usize;
        let mut front = vec![0; format::sum_offset(whole) as usize];
        let intact = self.file.read_at(&mut front, 0).is_ok()
            && Header::decode(&front).is_some_and(|header| header.block == self.block)
            && format::decode_sums(&front, self.salt) == sums[..whole];
        if intact { Ok(()) } else { Err(StoreError::Damaged { block: self.block, offset: 0 }) }
    }

    /// Shuts out whoever was appending, and returns the new owner's token.
    pub fn claim(&self) -> u64 {
        let mut tail = self.tail.lock();
        tail.claims += 1;
        tail.owner = tail.claims;
        tail.owner
    }

    /// Leaves the file with owner zero, which is nobody's token, as it is after recovery.
    pub fn orphan(&self) {
        self.tail.lock().owner = 0;
    }

    pub fn is_owned_by(&self, owner: u64) -> bool {
        self.tail.lock().owner == owner
    }

    fn write_mark(&self, tail: &Tail, len: u32, tail_sum: Option<&u32>) -> io::Result<()> {
        let mark = Mark { len, tail_sum: self.salt.apply(tail_sum.copied().unwrap_or(0)), synced: tail.synced };
        self.file.write_at(&mark.encode(), Mark::offset(tail.slot))
    }

    /// Makes a recovered file's state durable, so that its other marks are free to be rewritten.
    fn settle(&self, tail: &mut Tail) -> Result<()> {
        if tail.poisoned {
            return Err(io::Error::other(format!("an earlier sync of block {} failed", self.block)).into());
        }
        if tail.unsettled {
            let content = self.content.read();
            tail.poisoned = true;
            self.file.sync()?;
            self.write_mark(tail, content.len, content.sums.last())?;
            self.file.sync()?;
            (tail.slot, tail.synced) = ((tail.slot + 1) % MARKS, content.len);
            (tail.unsettled, tail.poisoned) = (false, false);
        }
        Ok(())
    }

    /// Appends `data` at `offset`, the block's end, and returns the sums of the pieces that it touched. If they are
    /// not the `expected` ones, nothing is written.
    pub fn append(&self, owner: u64, offset: u32, data: &[u8], expected: Option<&[u32]>) -> Result<Vec<u32>> {
        let mut tail = self.tail.lock();
        if tail.owner != owner {
            return Err(StoreError::Busy(self.block));
        }
        self.settle(&mut tail)?;
        let (len, tail_sum) = {
            let content = self.content.read();
            (content.len, content.sums.last().copied().unwrap_or(0))
        };
        if offset != len || data.is_empty() {
            let (block, count) = (self.block, data.len());
            return Err(StoreError::Invalid(format!("block {block} ends at {len}: no {count} bytes go at {offset}")));
        }
        let sums = piece::sums_of_append(offset, tail_sum, data);
        if expected.is_some_and(|expected| expected != sums) {
            return Err(StoreError::Garbled(self.block));
        }
        let end = offset + data.len() as u32;
        let (first, whole) = ((offset / piece::BYTES) as usize, (end / piece::BYTES) as usize);
        self.file.write_at(data, DATA_OFFSET + u64::from(offset))?;
        if whole > first {
            self.file.write_at(&format::encode_sums(&sums[..whole - first], self.salt), format::sum_offset(first))?;
        }
        self.write_mark(&tail, end, sums.last())?;
        self.resident.insert(file_range(offset..end));
        let mut content = self.content.write();
        content.len = end;
        content.sums.truncate(first);
        content.sums.extend(&sums);
        Ok(sums)
    }

    /// The bytes that nobody has sent toward the disk yet, if there are at least `least`. The caller now does.
    pub fn take_unwritten(&self, least: u32) -> Option<Range<u64>> {
        let (mut tail, len) = (self.tail.lock(), self.len());
        (len - tail.written_back >= least).then(|| file_range(std::mem::replace(&mut tail.written_back, len)..len))
    }

    /// Waiting for writeback takes from the kernel the error that a sync would have got, so it is kept for the sync.
    pub fn write_back(&self, range: Range<u64>, wait: Wait) {
        let _apart_from_syncs = (wait == Wait::Yes).then(|| self.syncing.lock());
        if self.file.write_back(range, wait).is_err() {
            self.tail.lock().poisoned = true;
        }
    }

    /// Recovery takes the zeros for a write that was lost, as no checksum speaks for them.
    fn pad(&self, tail: &mut Tail, len: u32, limit: u32) {
        tail.small_syncs = if len - tail.synced <= SMALL_SYNC_BYTES { tail.small_syncs + 1 } else { 0 };
        if tail.small_syncs >= SMALL_SYNCS_TO_PAD && tail.padded < len + SMALL_SYNC_BYTES {
            let (start, end) = (tail.padded.max(len), limit.min(len + PAD_BYTES));
            // A page at a time, or the kernel may cache them in a larger unit, all of which each later sync would write.
            let mut pages =
                (start..end).step_by(ZEROS.len()).map(|at| file_range(at..end.min(at + ZEROS.len() as u32)));
            // A failure costs only speed.
            let _ =
                pages.try_for_each(|page| self.file.write_at(&ZEROS[..(page.end - page.start) as usize], page.start));
            tail.padded = end;
        }
    }

    /// Makes all that was appended durable, with one `fdatasync`. Appends go on meanwhile, up to `limit` bytes.
    pub fn sync(&self, limit: u32) -> Result<()> {
        let _alone = self.syncing.lock();
        let len = {
            let mut tail = self.tail.lock();
            self.settle(&mut tail)?;
            let len = self.len();
            if tail.synced == len {
                return Ok(());
            }
            self.pad(&mut tail, len, limit);
            tail.slot = (tail.slot + 1) % MARKS;
            len
        };
        let outcome = self.file.sync();
        let mut tail = self.tail.lock();
        tail.poisoned |= outcome.is_err();
        outcome?;
        tail.synced = len;
        Ok(())
    }

    /// Makes what was appended so far durable, whoever owns the file, and returns its length.
    pub fn secure(&self) -> Result<u32> {
        let _alone = self.syncing.lock();
        // Held throughout, so that no append rewrites the mark that is being synced.
        let mut tail = self.tail.lock();
        self.settle(&mut tail)?;
        self.file.sync().inspect_err(|_| tail.poisoned = true)?;
        let len = self.len();
        (tail.slot, tail.synced) = ((tail.slot + usize::from(tail.synced < len)) % MARKS, len);
        Ok(len)
    }

    /// Makes the file durable in its sealed form. It takes no more appends.
    pub fn finish(&self) -> Result<()> {
        let _alone = self.syncing.lock();
        let mut tail = self.tail.lock();
        self.settle(&mut tail)?;
        tail.owner = u64::MAX;
        let content = self.content.read();
        if let Some(&sum) = content.sums.last().filter(|_| !content.len.is_multiple_of(piece::BYTES)) {
            self.file.write_at(&format::encode_sums(&[sum], self.salt), format::sum_offset(content.sums.len() - 1))?;
        }
        self.file.truncate(DATA_OFFSET + u64::from(content.len))?;
        self.file.sync().inspect_err(|_| tail.poisoned = true)?;
        (tail.slot, tail.synced) = ((tail.slot + usize::from(tail.synced < content.len)) % MARKS, content.len);
        Ok(())
    }
}
