//! Background work on copies: the operator's orders to pull, compact, check and drop them, and copies of what was read.

mod compact;
mod on_read;
mod orders;
mod pull;
mod queue;
mod reassembly;
mod transfer;

pub use self::on_read::CopyOnRead;
pub use self::orders::Orders;
pub use self::transfer::Copier;
