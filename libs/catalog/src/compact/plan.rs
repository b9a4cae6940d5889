//! Chooses what to compact: a pure function of a still copy of the state.
//!
//! Three things are worth a rewrite: blocks with dead bytes, while a volume's blocks are over a tenth longer than what
//! is live in them; many tiny blocks; and runs of a file that are cut into small extents.

use std::collections::BTreeMap;

use drover_model::limits::BLOCK_BYTES;
use drover_model::{Attr, BlockId, Extent, ExtentMap, Ino, Span, VolumeId};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::db::{Db, Files};

/// Keeps an order for an agent well within a frame. It is a whole block of 4 KiB pieces.
const MAX_PARTS: usize = 16_384;
/// Bounds the memory of one look at a volume's blocks.
const MAX_SPANS_MEASURED: usize = 1 << 20;
/// Dead bytes are left alone while they are at most one part in this many of the live ones.
const TOLERATED_WASTE: u64 = 10;
const MIN_WASTE_BYTES: u64 = 64 << 10;
const TINY_BLOCK_BYTES: u32 = 1 << 20;
const MIN_TINY_BLOCKS: usize = 16;
const SMALL_EXTENT_BYTES: u64 = 64 << 10;
const MIN_FRAGMENTS: usize = 256;
/// A run is rewritten only if that leaves at most one of this many extents.
const MIN_FRAGMENT_GAIN: usize = 4;

pub struct Plan {
    pub volume: VolumeId,
    pub parts: Vec<Span>,
    pub moves: Moves,
}

/// Where bytes of old blocks go in the new one.
#[derive(Default)]
pub struct Moves {
    /// For each old block, a map whose starts are offsets in it, and whose spans are in the new block.
    from: FxHashMap<BlockId, ExtentMap>,
    /// Set when the parts are in one file's order. Another file that shares them would be cut up by following.
    only: Option<(VolumeId, Ino)>,
}

impl Moves {
    pub fn sources(&self) -> impl Iterator<Item = BlockId> + '_ {
        self.from.keys().copied()
    }

    /// The parts of `extent` that moved, as they lie in `into`.
    pub fn translate(&self, extent: Extent, into: BlockId) -> impl Iterator<Item = Extent> + '_ {
        let old = u64::from(extent.span.offset)..u64::from(extent.span.end());
        let pieces = self.from.get(&extent.span.block).into_iter().flat_map(move |map| map.within(old.clone()));
        pieces.map(move |piece| Extent {
            start: extent.start + (piece.start - u64::from(extent.span.offset)),
            span: Span { block: into, ..piece.span },
        })
    }

    /// The extents of a volume that are to follow, by inode and offset.
    pub fn find(&self, volume: VolumeId, files: &Files) -> Vec<(Ino, Extent)> {
        let follows = |&(ino, extent): &(Ino, Extent)| {
            self.only.is_none_or(|only| only == (volume, ino)) && self.translate(extent, BlockId(0)).next().is_some()
        };
        extents(files).filter(follows).collect()
    }
}

fn extents(files: &Files) -> impl Iterator<Item = (Ino, Extent)> + '_ {
    files.extents.iter().map(|&((ino, start), span)| (ino, Extent { start, span }))
}

/// Lays spans end to end in a new block, each byte once.
#[derive(Default)]
struct Packer {
    parts: Vec<Span>,
    len: u32,
    moves: Moves,
}

impl Packer {
    fn has_room(&self, span: Span) -> bool {
        self.parts.len() < MAX_PARTS && span.len <= BLOCK_BYTES - self.len
    }

    /// Adds those bytes of `span` that are not in yet, and says whether that was all of them.
    fn add(&mut self, span: Span) -> bool {
        let map = self.moves.from.entry(span.block).or_default();
        let (mut at, end, before) = (u64::from(span.offset), u64::from(span.end()), self.len);
        let taken: Vec<_> = map.within(at..end).map(Extent::range).chain(std::iter::once(end..end)).collect();
        for next in taken {
            if at < next.start {
                let (offset, len) = (at as u32, (next.start - at) as u32);
                map.map(Extent { start: at, span: Span { block: BlockId(0), offset: self.len, len } });
                match self.parts.last_mut() {
                    Some(last) if last.block == span.block && last.end() == offset => last.len += len,
                    _ => self.parts.push(Span { block: span.block, offset, len }),
                }
                self.len += len;
            }
            at = next.end;
        }
        self.len - before == span.len
    }

    fn into_plan(self, volume: VolumeId) -> Plan {
        Plan { volume, parts: self.parts, moves: self.moves }
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    id: BlockId,
    len: u32,
    /// At least the bytes that are live, and exactly those once measured.
    live: u32,
    /// The 64ths of the block that extents reach into.
    slices: u64,
    spans: usize,
}

impl Candidate {
    fn by_density(&self, other: &Self) -> std::cmp::Ordering {
        (u64::from(self.live) * u64::from(other.len)).cmp(&(u64::from(other.live) * u64::from(self.len)))
    }

    fn slice_bytes(&self) -> u32 {
        self.len.div_ceil(64).max(1)
    }
}

/// Up to `max` plans, no two of which read one block. `is_busy` says whether a file is still being written.
pub fn plan(db: &Db, skip: &FxHashSet<BlockId>, max: usize, is_busy: impl Fn(&Attr) -> bool) -> Vec<Plan> {
    // Only blocks with the same users are packed together, so no volume comes to reach another's bytes.
    let mut groups: BTreeMap<Vec<VolumeId>, FxHashMap<BlockId, Candidate>> = BTreeMap::new();
    for &(id, ref block) in db.blocks.iter().filter(|(id, block)| block.sealed && !skip.contains(id)) {
        let live = db.referenced_bytes(id).min(block.len.into()) as u32;
        if live > 0 && !db.leased.contains(id) {
            let candidate = Candidate { id, len: block.len, live, slices: 0, spans: 0 };
            groups.entry(db.users(id).map(|(user, _)| user).collect()).or_default().insert(id, candidate);
        }
    }
    let mut plans = Vec::new();
    for (users, mut blocks) in groups {
        let files: Vec<&Files> = users.iter().filter_map(|id| Some(&db.volumes.get(id)?.files)).collect();
        let spans = || files.iter().flat_map(|files| files.extents.iter().map(|&(_, span)| span));
        let chosen = choose_blocks(&mut blocks, spans);
        for set in sets_that_fit(&chosen).take(max - plans.len()) {
            let mut packer = Packer::default();
            for span in spans().filter(|span| set.contains(&span.block)) {
                if packer.has_room(span) {
                    packer.add(span);
                }
            }
            plans.push(packer.into_plan(users[0]));
        }
        // Bytes that a snapshot shares would take twice the room once one file had them in its own order.
        if let ([volume], [files]) = (users.as_slice(), files.as_slice()) {
            chosen.iter().for_each(|candidate| _ = blocks.remove(&candidate.id));
            defragment(*volume, files, &mut blocks, max, &mut plans, &is_busy);
        }
        if plans.len() >= max {
            break;
        }
    }
    plans
}

/// The blocks to rewrite, the emptiest first.
fn choose_blocks<I: Iterator<Item = Span>>(
    blocks: &mut FxHashMap<BlockId, Candidate>,
    spans: impl Fn() -> I,
) -> Vec<Candidate> {
    // Bytes that are shared are counted for each extent, and so hide dead ones. The slices give a second bound.
    for span in spans() {
        if let Some(block) = blocks.get_mut(&span.block) {
            let slice = |offset: u32| (offset / block.slice_bytes()).min(63);
            block.slices |= (u64::MAX << slice(span.offset)) & (u64::MAX >> (63 - slice(span.end().saturating_sub(1))));
            block.spans += 1;
        }
    }
    let mut all: Vec<Candidate> = blocks.values().copied().collect();
    all.iter_mut().for_each(|block| block.live = block.live.min(block.slices.count_ones() * block.slice_bytes()));
    all.sort_by(|a, b| a.by_density(b).then(a.id.cmp(&b.id)));
    measure(&mut all, spans());
    all.sort_by(Candidate::by_density);

    let live: u64 = all.iter().map(|block| u64::from(block.live)).sum();
    let mut waste: u64 = all.iter().map(|block| u64::from(block.len - block.live)).sum();
    let mut chosen: Vec<Candidate> = Vec::new();
    if waste > (live / TOLERATED_WASTE).max(MIN_WASTE_BYTES) {
        // Well past the mark, so that the next deletion does not start it again.
        let wasteful = all.iter().take_while(|block| {
            let needed = waste > live / TOLERATED_WASTE / 2;
            waste -= u64::from(block.len - block.live);
            needed
        });
        chosen.extend(wasteful);
    }
    let tiny: Vec<Candidate> =
        all[chosen.len()..].iter().copied().filter(|block| block.len < TINY_BLOCK_BYTES).collect();
    if tiny.len() >= MIN_TINY_BLOCKS {
        chosen.extend(tiny);
    }
    chosen
}

/// Makes `live` exact for as many blocks from the front as memory allows.
fn measure(blocks: &mut [Candidate], spans: impl Iterator<Item = Span>) {
    let mut count = 0;
    let fitting = blocks.iter_mut().take_while(|block| {
        count += block.spans;
        count <= MAX_SPANS_MEASURED
    });
    let mut measured: FxHashMap<BlockId, &mut Candidate> = fitting.map(|block| (block.id, block)).collect();
    let mut spans: Vec<Span> = spans.filter(|span| measured.contains_key(&span.block)).collect();
    spans.sort_unstable();
    for of_block in spans.chunk_by(|a, b| a.block == b.block) {
        let (mut live, mut end) = (0, 0);
        for span in of_block {
            live += span.end().saturating_sub(span.offset.max(end));
            end = end.max(span.end());
        }
        if let Some(block) = measured.get_mut(&of_block[0].block) {
            block.live = live.min(block.len);
        }
    }
}

/// Cuts `chosen` into sets whose live bytes fit one new block each, and leaves out a set that would gain nothing.
fn sets_that_fit(mut chosen: &[Candidate]) -> impl Iterator<Item = FxHashSet<BlockId>> {
    let sets = std::iter::from_fn(move || {
        let (mut bytes, mut spans) = (0, 0);
        let fitting = chosen.iter().take_while(|block| {
            (bytes, spans) = (bytes + u64::from(block.live), spans + block.spans);
            bytes <= u64::from(BLOCK_BYTES) && spans <= MAX_PARTS
        });
        let set;
        (set, chosen) = chosen.split_at_checked(fitting.count().max(1))?;
        Some(set)
    });
    sets.filter(|set| set.len() > 1 || set[0].live < set[0].len).map(|set| set.iter().map(|block| block.id).collect())
}

/// Plans the rewrite of runs of small extents, from the blocks in `usable`, and takes those that it reads out of it.
fn defragment(
    volume: VolumeId,
    files: &Files,
    usable: &mut FxHashMap<BlockId, Candidate>,
    max: usize,
    plans: &mut Vec<Plan>,
    is_busy: impl Fn(&Attr) -> bool,
) {
    let mut all = extents(files).peekable();
    let mut run: Vec<Extent> = Vec::new();
    while plans.len() < max
        && let Some(&(ino, _)) = all.peek()
    {
        let mut bytes = 0;
        run.clear();
        while let Some((_, extent)) = all.next_if(|&(next, extent)| {
            let fits =
                run.is_empty() || (run.len() < MAX_PARTS && bytes + u64::from(extent.span.len) <= BLOCK_BYTES.into());
            next == ino && fits
        }) {
            // Large extents are fine as they are, and are not copied along.
            if usable.contains_key(&extent.span.block) && u64::from(extent.span.len) < u64::from(TINY_BLOCK_BYTES) {
                bytes += u64::from(extent.span.len);
                run.push(extent);
            }
        }
        if run.len() < MIN_FRAGMENTS || bytes / run.len() as u64 >= SMALL_EXTENT_BYTES {
            continue;
        }
        // Its writer would lose its lease and its caches, and then cut the file up again.
        if files.inodes.get(ino).is_some_and(&is_busy) {
            continue;
        }
        let (mut packer, mut left, mut end) = (Packer::default(), 0, None);
        for extent in &run {
            let whole = packer.add(extent.span);
            left += usize::from(end != Some(extent.start)) + 2 * usize::from(!whole);
            end = Some(extent.end());
        }
        if left * MIN_FRAGMENT_GAIN <= run.len() {
            packer.moves.only = Some((volume, ino));
            packer.moves.sources().for_each(|id| _ = usable.remove(&id));
            plans.push(packer.into_plan(volume));
        }
    }
}
