//! Copies a whole block from its holders, unless a read has brought it here already.

use drover_proto::control::Pull;
use drover_store::piece;

use super::on_read::CopyOnRead;
use super::transfer::{CREDIT_BYTES, Copier, OrderError, Transfer};
use crate::data::metrics;

pub fn pull(copier: &Copier, copy_on_read: &CopyOnRead, order: &Pull) -> Result<(), OrderError> {
    let &Pull { block, len, volume, device, purpose, .. } = order;
    if let Some(kept) = copy_on_read.take(block, len, device) {
        kept.seal()?;
        metrics::KEPT_BYTES.with_label_values(metrics::NO_LABELS).inc_by(len.into());
        return Ok(());
    }
    let Some(transfer) = Transfer::begin(copier, (block, len), volume, device, purpose)? else { return Ok(()) };
    let mut buffer = vec![0; CREDIT_BYTES.min(len.next_multiple_of(piece::BYTES) as usize)];
    for offset in (0..len).step_by(CREDIT_BYTES) {
        let need = CREDIT_BYTES.min((len - offset) as usize);
        transfer.read((block, offset), need, &order.sources, &mut buffer[..need.next_multiple_of(piece::SIZE)])?;
        transfer.write(&buffer[..need])?;
    }
    Ok(transfer.seal()?)
}
