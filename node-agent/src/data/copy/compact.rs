//! Makes a new block of the live parts of others.

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Span, VolumeId};
use drover_proto::control::Purpose;
use drover_store::piece;

use super::transfer::{CREDIT_BYTES, Copier, OrderError, Transfer};

/// What a compaction reads, and writes, at a time.
const UNIT_BYTES: usize = 1 << 20;

pub fn compact(copier: &Copier, into: BlockId, volume: VolumeId, parts: &[Span]) -> Result<(), OrderError> {
    let len = parts.iter().try_fold(0u32, |sum, part| sum.checked_add(part.len).filter(|_| part.end() <= BLOCK_BYTES));
    let len = len.ok_or(OrderError::BadParts)?;
    let Some(transfer) = Transfer::begin(copier, (into, len), volume, None, Purpose::Move)? else { return Ok(()) };
    let (mut window, mut pending) = (vec![0; UNIT_BYTES], Vec::with_capacity(CREDIT_BYTES));
    let mut held = Span { block: into, offset: 0, len: 0 };
    for (index, part) in parts.iter().enumerate() {
        let mut at = part.offset;
        while at < part.end() {
            if held.block != part.block || !(held.offset..held.end()).contains(&at) {
                // One read also serves the parts that follow closely in the same block.
                let offset = piece::floor(at);
                let reach = offset..offset + UNIT_BYTES as u32;
                let near = parts[index + 1..].iter().take_while(|p| p.block == part.block && reach.contains(&p.offset));
                let end = near.map(|part| part.end()).fold(part.end(), u32::max).min(reach.end);
                let out = &mut window[..(end - offset).next_multiple_of(piece::BYTES) as usize];
                let len = transfer.read((part.block, offset), (part.end().min(end) - offset) as usize, &[], out)?;
                held = Span { block: part.block, offset, len: len as u32 };
            }
            let end = part.end().min(held.end());
            pending.extend_from_slice(&window[(at - held.offset) as usize..(end - held.offset) as usize]);
            at = end;
            if pending.len() >= UNIT_BYTES {
                transfer.write(&pending)?;
                pending.clear();
            }
        }
    }
    transfer.write(&pending)?;
    Ok(transfer.seal()?)
}
