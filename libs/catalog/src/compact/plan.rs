//! Chooses what to compact: a pure function of a still copy of the state.
//!
//! Three things are worth a rewrite: blocks with dead bytes, while a volume's blocks are over a tenth longer than what
//! is live in them; many tiny blocks; and runs of a file that are cut into small extents. Where space is
//! short, so are the emptiest blocks, however lately they changed.

use std::collections::{BTreeMap, BTreeSet, HashSet};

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

/// A block that keeps changing is rewritten once at most one part in this many is alive.
const HOT_DENSITY: u32 = 3;

/// What one look for compactions goes by.
#[derive(Clone, Debug, Default)]
pub struct Search {
    pub max: usize,
    /// Looks for all that is worth a rewrite, and not only for what a shortage needs.
    pub routine: bool,
    /// Blocks that are not to be read.
    pub avoid: HashSet<BlockId>,
    /// Blocks that lack a copy. Packed with others they would get it, and take more room than they free.
    pub thin: HashSet<BlockId>,
    /// A volume that is in none has all the room that it needs.
    pub allowances: Vec<Allowance>,
}

/// The room that the volumes of some policies have for new blocks.
#[derive(Clone, Debug, Default)]
pub struct Allowance {
    pub policies: BTreeSet<String>,
    pub room_bytes: u64,
    pub shortage: Option<Shortage>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Shortage {
    /// What is to be freed.
    pub wanted_bytes: u64,
    pub least_dead_share: f64,
    /// The length to keep new blocks to.
    pub piece_bytes: u64,
    /// If no block fits the room, one is rewritten all the same.
    pub may_overdraw: bool,
}

impl Allowance {
    pub(crate) fn covers(&self, db: &Db, user: VolumeId) -> bool {
        db.volumes.get(&db.owner(user)).is_some_and(|volume| self.policies.contains(&volume.spec.policy))
    }

    /// The blocks of a volume that has gone count for every allowance.
    pub(crate) fn covers_writer(&self, db: &Db, writer: VolumeId) -> bool {
        !db.volumes.contains_key(&writer) || self.covers(db, writer)
    }
}

/// What the running catalog knows of its blocks.
#[derive(Default)]
pub struct Exclusions {
    /// Those that a compaction reads.
    pub taken: FxHashSet<BlockId>,
    /// Those that stay so that a restore can be undone.
    pub saved: FxHashSet<BlockId>,
    /// Those that changed lately, each with whether that has been going on for long.
    pub hot: FxHashMap<BlockId, bool>,
}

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
    let written = files.extents.iter().filter(|(_, span)| span.is_written());
    written.map(|&((ino, start), span)| (ino, Extent { start, span }))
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

    fn dead(&self) -> u64 {
        (self.len - self.live).into()
    }

    fn slice_bytes(&self) -> u32 {
        self.len.div_ceil(64).max(1)
    }
}

/// Blocks that may be packed together. They have the same users, so no volume comes to reach another's bytes.
struct Group<'a> {
    users: Vec<VolumeId>,
    files: Vec<&'a Files>,
    /// The emptiest first.
    blocks: Vec<Candidate>,
}

impl Group<'_> {
    fn spans(&self) -> impl Iterator<Item = Span> {
        self.files.iter().flat_map(|files| extents(files).map(|(_, extent)| extent.span))
    }

    fn pack(&self, set: &[Candidate]) -> Plan {
        let set: FxHashSet<BlockId> = set.iter().map(|block| block.id).collect();
        let mut packer = Packer::default();
        for span in self.spans().filter(|span| set.contains(&span.block)) {
            if packer.has_room(span) {
                packer.add(span);
            }
        }
        packer.into_plan(self.users[0])
    }
}

struct Chooser<'a, F> {
    search: &'a Search,
    exclusions: &'a Exclusions,
    is_busy: F,
    plans: Vec<Plan>,
}

/// Plans of which no two read one block, and for each allowance that is short, the dead bytes that are left to free.
/// `is_busy` says whether a file is still being written.
pub fn plan(
    db: &Db,
    search: &Search,
    exclusions: &Exclusions,
    is_busy: impl Fn(&Attr) -> bool,
) -> (Vec<Plan>, Vec<u64>) {
    let mut found: BTreeMap<(Vec<VolumeId>, bool), FxHashMap<BlockId, Candidate>> = BTreeMap::new();
    let is_free = |id| !exclusions.taken.contains(id) && !exclusions.saved.contains(id);
    for &(id, ref block) in db.blocks.iter().filter(|(id, block)| block.sealed && is_free(id)) {
        let live = db.referenced_bytes(id).min(block.len.into()) as u32;
        if live > 0 && !db.leased.contains(id) {
            let key = (db.users(id).map(|(user, _)| user).collect(), search.thin.contains(&id));
            found.entry(key).or_default().insert(id, Candidate { id, len: block.len, live, slices: 0, spans: 0 });
        }
    }
    let ample = Allowance { room_bytes: u64::MAX, ..Allowance::default() };
    let mut allowances: Vec<_> = search.allowances.iter().chain([&ample]).map(|it| (it, Vec::new())).collect();
    for ((users, _), blocks) in found {
        let at = search.allowances.iter().position(|allowance| allowance.covers(db, users[0]));
        allowances[at.unwrap_or(search.allowances.len())].1.push((users, blocks));
    }
    let group = |(users, blocks): (Vec<VolumeId>, _)| {
        let files = users.iter().filter_map(|id| Some(&db.volumes.get(id)?.files)).collect();
        let group = Group { users, files, blocks: Vec::new() };
        Group { blocks: by_density(blocks, || group.spans()), ..group }
    };
    let mut chooser = Chooser { search, exclusions, is_busy, plans: Vec::new() };
    let mut dead_bytes = vec![0; search.allowances.len()];
    for (at, (allowance, found)) in allowances.iter_mut().enumerate() {
        let Some(shortage) = allowance.shortage else { continue };
        let groups: Vec<Group> = std::mem::take(found).into_iter().map(group).collect();
        dead_bytes[at] = chooser.meet_shortage(&groups, shortage, allowance.room_bytes);
        if search.routine && shortage.wanted_bytes == 0 {
            let mut room_bytes = allowance.room_bytes;
            groups.iter().for_each(|group| chooser.choose_routine(group, &mut room_bytes, false));
        }
    }
    for (&Allowance { mut room_bytes, .. }, found) in allowances.into_iter().filter(|_| search.routine) {
        for found in found {
            if chooser.plans.len() < search.max {
                chooser.choose_routine(&group(found), &mut room_bytes, true);
            }
        }
    }
    (chooser.plans, dead_bytes)
}

/// For each allowance that is short, the dead bytes that would be freed if no block were saved.
pub fn saved_waste(db: &Db, search: &Search, exclusions: &Exclusions) -> Vec<u64> {
    let waste = |allowance: &Allowance| {
        let least_dead_share = allowance.shortage?.least_dead_share;
        let dead = exclusions.saved.iter().filter_map(|&id| {
            let block = db.blocks.get(id)?;
            let dead = u64::from(block.len).saturating_sub(db.referenced_bytes(id));
            let is_covered = allowance.covers_writer(db, block.writer);
            (is_covered && dead as f64 > f64::from(block.len) * least_dead_share).then_some(dead)
        });
        Some(dead.sum())
    };
    search.allowances.iter().map(|allowance| waste(allowance).unwrap_or(0)).collect()
}

impl<F: Fn(&Attr) -> bool> Chooser<'_, F> {
    /// Rewrites the emptiest blocks of all until the shortage is met, and returns the dead bytes of the others.
    fn meet_shortage(&mut self, groups: &[Group], shortage: Shortage, mut room_bytes: u64) -> u64 {
        let all = groups.iter().enumerate().flat_map(|(at, group)| group.blocks.iter().map(move |block| (at, *block)));
        let pays = |block: &Candidate| block.dead() as f64 > f64::from(block.len) * shortage.least_dead_share;
        let mut worthy: Vec<_> = all.filter(|(_, block)| pays(block)).collect();
        worthy.sort_by(|a, b| a.1.by_density(&b.1));
        let dead_bytes: u64 = worthy.iter().map(|(_, block)| block.dead()).sum();
        worthy.retain(|(_, block)| !self.search.avoid.contains(&block.id));
        if shortage.may_overdraw {
            room_bytes = room_bytes.max(worthy.iter().map(|(_, block)| block.live.into()).min().unwrap_or(0));
        }
        let (mut chosen, mut wanted_bytes) = (vec![Vec::new(); groups.len()], shortage.wanted_bytes);
        for (at, block) in worthy {
            // Room that is about to return is worth waiting for, as a fuller block would cost more.
            match room_bytes.checked_sub(block.live.into()) {
                Some(left) if wanted_bytes > 0 => room_bytes = left,
                None if shortage.may_overdraw && wanted_bytes == shortage.wanted_bytes => continue,
                _ => break,
            }
            wanted_bytes = wanted_bytes.saturating_sub(block.dead());
            chosen[at].push(block);
        }
        let mut freed_bytes = 0;
        for (group, chosen) in groups.iter().zip(chosen) {
            for set in sets_that_fit(&chosen, shortage.piece_bytes).take(self.search.max - self.plans.len()) {
                freed_bytes += set.iter().map(Candidate::dead).sum::<u64>();
                self.plans.push(group.pack(set));
            }
        }
        dead_bytes - freed_bytes
    }

    /// Rewrites what is worth it though no space is needed.
    fn choose_routine(&mut self, group: &Group, room_bytes: &mut u64, defragments: bool) {
        let (max, hot) = (self.search.max, &self.exclusions.hot);
        let is_eligible = |block: &Candidate| {
            hot.get(&block.id).is_none_or(|&for_long| for_long && block.live <= block.len / HOT_DENSITY)
        };
        let eligible: Vec<_> =
            group.blocks.iter().copied().filter(|it| is_eligible(it) && !self.search.avoid.contains(&it.id)).collect();
        let chosen = choose_blocks(&eligible);
        for set in sets_that_fit(&chosen, *room_bytes) {
            let left = room_bytes.checked_sub(set.iter().map(|block| u64::from(block.live)).sum());
            if let Some(left) = left.filter(|_| self.plans.len() < max) {
                *room_bytes = left;
                self.plans.push(group.pack(set));
            }
        }
        // Bytes that a snapshot shares would take twice the room once one file had them in its own order.
        if let ([volume], [files], true) = (group.users.as_slice(), group.files.as_slice(), defragments) {
            let mut usable: FxHashSet<_> = eligible.iter().map(|it| it.id).filter(|id| !hot.contains_key(id)).collect();
            chosen.iter().for_each(|block| _ = usable.remove(&block.id));
            defragment(*volume, files, &mut usable, (max, room_bytes), &mut self.plans, &self.is_busy);
        }
    }
}

/// The blocks with their live bytes measured, the emptiest first.
fn by_density<I: Iterator<Item = Span>>(
    mut blocks: FxHashMap<BlockId, Candidate>,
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
    all
}

/// The blocks to rewrite, of some that are in the order of their density.
fn choose_blocks(all: &[Candidate]) -> Vec<Candidate> {
    let live: u64 = all.iter().map(|block| u64::from(block.live)).sum();
    let mut waste: u64 = all.iter().map(Candidate::dead).sum();
    let mut chosen: Vec<Candidate> = Vec::new();
    if waste > (live / TOLERATED_WASTE).max(MIN_WASTE_BYTES) {
        // Well past the mark, so that the next deletion does not start it again.
        let wasteful = all.iter().take_while(|block| {
            let needed = waste > live / TOLERATED_WASTE / 2;
            waste -= block.dead();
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

/// Cuts `chosen` into sets whose live bytes fit one new block each, of up to `most_bytes` unless a single one has
/// more. It leaves out a set that would gain nothing.
fn sets_that_fit(mut chosen: &[Candidate], most_bytes: u64) -> impl Iterator<Item = &[Candidate]> {
    let sets = std::iter::from_fn(move || {
        let (mut bytes, mut spans) = (0, 0);
        let fitting = chosen.iter().take_while(|block| {
            (bytes, spans) = (bytes + u64::from(block.live), spans + block.spans);
            bytes <= most_bytes.min(BLOCK_BYTES.into()) && spans <= MAX_PARTS
        });
        let set;
        (set, chosen) = chosen.split_at_checked(fitting.count().max(1))?;
        Some(set)
    });
    sets.filter(|set| set.len() > 1 || set[0].live < set[0].len)
}

/// Plans the rewrite of runs of small extents, from the blocks in `usable`, and takes those that it reads out of it.
fn defragment(
    volume: VolumeId,
    files: &Files,
    usable: &mut FxHashSet<BlockId>,
    (max, room_bytes): (usize, &mut u64),
    plans: &mut Vec<Plan>,
    is_busy: impl Fn(&Attr) -> bool,
) {
    let mut all = extents(files).peekable();
    let mut run: Vec<Extent> = Vec::new();
    while plans.len() < max
        && let Some(&(ino, _)) = all.peek()
    {
        let (mut bytes, most_bytes) = (0, (*room_bytes).min(BLOCK_BYTES.into()));
        run.clear();
        while let Some((_, extent)) = all.next_if(|&(next, extent)| {
            let fits = run.is_empty() || (run.len() < MAX_PARTS && bytes + u64::from(extent.span.len) <= most_bytes);
            next == ino && fits
        }) {
            // Large extents are fine as they are, and are not copied along.
            if usable.contains(&extent.span.block) && u64::from(extent.span.len) < u64::from(TINY_BLOCK_BYTES) {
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
            *room_bytes = room_bytes.saturating_sub(bytes);
            packer.moves.only = Some((volume, ino));
            packer.moves.sources().for_each(|id| _ = usable.remove(&id));
            plans.push(packer.into_plan(volume));
        }
    }
}
