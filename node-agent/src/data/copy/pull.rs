//! Copies a whole block from its holders. What this node's cache has of it needs no transfer.

use drover_proto::control::Pull;
use drover_store::piece;

use super::transfer::{CREDIT_BYTES, Copier, OrderError, Transfer};

pub fn pull(copier: &Copier, order: &Pull) -> Result<(), OrderError> {
    let &Pull { block, len, volume, device, purpose, .. } = order;
    let Some(transfer) = Transfer::begin(copier, (block, len), volume, device, purpose)? else { return Ok(()) };
    let mut buffer = vec![0; CREDIT_BYTES.min(len.next_multiple_of(piece::BYTES) as usize)];
    for offset in (0..len).step_by(CREDIT_BYTES) {
        let need = CREDIT_BYTES.min((len - offset) as usize);
        transfer.read((block, offset), need, &order.sources, &mut buffer[..need.next_multiple_of(piece::SIZE)])?;
        transfer.write(&buffer[..need])?;
    }
    Ok(transfer.seal()?)
}
