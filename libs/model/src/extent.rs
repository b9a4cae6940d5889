//! Which bytes of which blocks make up a file.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::BlockId;

/// Stands for the block of an extent that is allocated and not yet written. No range of ids reaches it.
const UNWRITTEN: BlockId = BlockId(u64::MAX);
/// Such an extent lies within one multiple of this, and its offset counts from there. So neighbours join.
const UNWRITTEN_BYTES: u64 = 1 << 31;

/// A run of bytes in a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Span {
    pub block: BlockId,
    pub offset: u32,
    pub len: u32,
}

impl Span {
    pub fn end(self) -> u32 {
        self.offset.saturating_add(self.len)
    }

    /// If not, it is in no block. It reads as zeros, and counts against the volume's size all the same.
    pub fn is_written(self) -> bool {
        self.block != UNWRITTEN
    }
}

/// A span, and where it starts in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    pub span: Span,
}

impl Extent {
    /// Extents that allocate `range` and write nothing.
    pub fn unwritten(mut range: Range<u64>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (start, offset) = (range.start, range.start % UNWRITTEN_BYTES);
            let len = range.end.saturating_sub(start).min(UNWRITTEN_BYTES - offset);
            range.start += len;
            (len > 0).then_some(Self { start, span: Span { block: UNWRITTEN, offset: offset as u32, len: len as u32 } })
        })
    }

    pub fn end(self) -> u64 {
        self.start.saturating_add(self.span.len.into())
    }

    pub fn range(self) -> Range<u64> {
        self.start..self.end()
    }

    /// The part that lies in `range`, if any.
    pub fn clip(self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let offset = self.span.offset.saturating_add((start - self.start) as u32);
            Self { start, span: Span { block: self.span.block, offset, len: (end - start) as u32 } }
        })
    }

    /// One extent for both, if `next` continues this one in the file and in the block.
    pub fn join(self, next: Self) -> Option<Self> {
        let continues =
            self.end() == next.start && self.span.block == next.span.block && self.span.end() == next.span.offset;
        let len = self.span.len.checked_add(next.span.len).filter(|_| continues)?;
        Some(Self { start: self.start, span: Span { len, ..self.span } })
    }
}

/// The extents of one file: sorted, disjoint, and joined where they can be. What they leave out is a hole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExtentMap(BTreeMap<u64, Span>);

impl ExtentMap {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn before(&self, offset: u64) -> Option<Extent> {
        self.0.range(..offset).next_back().map(|(&start, &span)| Extent { start, span })
    }

    /// The whole extents that overlap `range`, in order.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        let first = self.before(range.start).filter(|extent| extent.end() > range.start && !range.is_empty());
        let rest = self.0.range(range.start..range.end.max(range.start));
        first.into_iter().chain(rest.map(|(&start, &span)| Extent { start, span }))
    }

    /// The extents in `range`, cut to fit it, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        self.overlapping(range.clone()).filter_map(move |extent| extent.clip(&range))
    }

    /// Those of them that have bytes.
    pub fn written(&self, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        self.within(range).filter(|extent| extent.span.is_written())
    }

    /// The parts of `range` that no extent covers, in order.
    pub fn holes(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let taken = self.within(range.clone()).map(Extent::range).chain(std::iter::once(range.end..range.end));
        let holes = taken.scan(range.start, |at, next| Some(std::mem::replace(at, next.end)..next.start));
        holes.filter(|hole| !hole.is_empty())
    }

    /// Makes `range` a hole, and returns how many bytes were mapped in it.
    pub fn unmap(&mut self, range: Range<u64>) -> u64 {
        let mut freed = 0;
        loop {
            let Some(extent) = self.overlapping(range.clone()).next() else { return freed };
            self.0.remove(&extent.start);
            freed += u64::from(extent.span.len);
            for kept in [0..range.start, range.end..u64::MAX].iter().filter_map(|side| extent.clip(side)) {
                freed -= u64::from(kept.span.len);
                self.0.insert(kept.start, kept.span);
            }
        }
    }

    /// Maps extents as [`Self::map`] would. It is quicker for those that follow one another into a hole.
    pub fn fill(&mut self, extents: impl Iterator<Item = Extent>) {
        // The last one, and where the hole after it ends.
        let mut previous: Option<(Extent, u64)> = None;
        for extent in extents.filter(|extent| extent.span.len > 0) {
            let hole_end = match previous {
                Some((last, end))
                    if last.end() <= extent.start && extent.end() < end && last.join(extent).is_none() =>
                {
                    self.0.insert(extent.start, extent.span);
                    end
                }
                _ => {
                    self.map(extent);
                    self.overlapping(extent.end()..u64::MAX).next().map_or(u64::MAX, |next| next.start)
                }
            };
            previous = Some((extent, hole_end));
        }
    }

    /// Maps `extent` over whatever was there, and returns how many mapped bytes it replaced.
    pub fn map(&mut self, mut extent: Extent) -> u64 {
        if extent.span.len == 0 {
            return 0;
        }
        let replaced = self.unmap(extent.range());
        let next = self.0.get(&extent.end()).map(|&span| Extent { start: extent.end(), span });
        if let Some(joined) = next.and_then(|next| extent.join(next)) {
            self.0.remove(&extent.end());
            extent = joined;
        }
        if let Some(joined) = self.before(extent.start).and_then(|previous| previous.join(extent)) {
            extent = joined;
        }
        self.0.insert(extent.start, extent.span);
        replaced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn extent(start: u64, block: u64, offset: u32, len: u32) -> Extent {
        Extent { start, span: Span { block: BlockId(block), offset, len } }
    }

    #[test]
    fn a_sequential_stream_is_one_extent() {
        let mut map = ExtentMap::default();
        for i in [0, 2, 1] {
            map.map(extent(i * 10, 1, i as u32 * 10, 10));
        }
        assert_eq!(map.within(0..100).collect::<Vec<_>>(), [extent(0, 1, 0, 30)]);
    }

    #[test]
    fn unwritten_extents_fill_holes_of_any_size_and_join() {
        let (mut map, end) = (ExtentMap::default(), 5 << 30);
        map.map(extent(10, 1, 0, 10));
        for range in [0..100, 0..end] {
            let holes: Vec<_> = map.holes(range).collect();
            holes.into_iter().flat_map(Extent::unwritten).for_each(|extent| assert_eq!(map.map(extent), 0));
        }
        let ranges: Vec<_> = map.within(0..u64::MAX).map(Extent::range).collect();
        assert_eq!(ranges, [0..10, 10..20, 20..2 << 30, 2 << 30..4 << 30, 4 << 30..end]);
        assert_eq!(map.written(0..end).collect::<Vec<_>>(), [extent(10, 1, 0, 10)]);
    }

    #[test]
    fn filling_is_mapping_one_by_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut filled, mut mapped) = (ExtentMap::default(), ExtentMap::default());
        for _ in 0..2000 {
            let (hole, mut start) = (rng.u64(..100)..rng.u64(..200), rng.u64(..100));
            assert_eq!(filled.unmap(hole.clone()), mapped.unmap(hole));
            let next = |_| {
                start = (start + rng.u64(..12)).saturating_sub(1);
                extent(start, rng.u64(..2), start as u32, rng.u32(..8))
            };
            let run: Vec<_> = (0..10).map(next).collect();
            filled.fill(run.iter().copied());
            run.into_iter().for_each(|extent| _ = mapped.map(extent));
            assert_eq!(filled, mapped);
        }
    }

    #[test]
    fn the_map_agrees_with_a_byte_array() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut map, mut bytes) = (ExtentMap::default(), vec![None; 160]);
            for _ in 0..100 {
                let (start, len, block) = (rng.usize(..120), rng.usize(..40), rng.u64(..3));
                let target = &mut bytes[start..start + len];
                let mapped = target.iter().flatten().count() as u64;
                if rng.bool() {
                    assert_eq!(map.map(extent(start as u64, block, start as u32, len as u32)), mapped);
                    target.iter_mut().zip(start as u32..).for_each(|(byte, at)| *byte = Some((block, at)));
                } else {
                    assert_eq!(map.unmap(start as u64..(start + len) as u64), mapped);
                    target.fill(None);
                }
                let mut seen = vec![None; 160];
                for found in map.within(0..160) {
                    for (at, offset) in found.range().zip(found.span.offset..) {
                        seen[at as usize] = Some((found.span.block.0, offset));
                    }
                }
                assert_eq!(seen, bytes, "seed {seed}");
            }
        }
    }
}
