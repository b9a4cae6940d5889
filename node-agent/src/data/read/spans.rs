//! How a read is cut into stripes and chunks, and which of its spans are worth reading ahead.

use std::ops::Range;

use drover_model::Span;
use drover_model::limits::BLOCK_BYTES;

use crate::data::cache::CHUNK_BYTES;

/// A read or a span below this is no stream: it is neither striped nor read ahead.
pub const LARGE_BYTES: u32 = 64 << 10;
/// The most that one call reads ahead.
const MAX_AHEAD_BYTES: u32 = 32 << 20;

/// Cuts a span where stripes and chunks end.
pub fn cut(span: Span, unit: u32) -> impl Iterator<Item = Range<u32>> {
    let (start, end) = (span.offset, span.end().min(BLOCK_BYTES));
    (start / unit..end.div_ceil(unit)).map(move |index| start.max(index * unit)..end.min((index + 1) * unit))
}

/// Of the spans that a program is about to read, those to read ahead.
pub fn worth_reading_ahead(spans: &[Span]) -> impl Iterator<Item = Span> {
    let mut budget = MAX_AHEAD_BYTES;
    // A reader that takes small steps brings a few bytes each time, and now and then the start of a chunk.
    let starts_chunk =
        move |span: &Span| spans.len() == 1 && span.end().div_ceil(CHUNK_BYTES) > span.offset.div_ceil(CHUNK_BYTES);
    spans.iter().filter(move |span| span.len >= LARGE_BYTES || starts_chunk(span)).map_while(move |&span| {
        let span = Span { len: span.len.min(budget), ..span };
        budget -= span.len;
        (span.len > 0).then_some(span)
    })
}
