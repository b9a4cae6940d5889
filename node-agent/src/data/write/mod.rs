//! Writes for programs on this node: which block takes the bytes, streaming it to its holders, and making it durable.

mod block;
mod finisher;
mod lanes;
mod open;
mod refusals;
mod replica;
mod replicator;
mod sync;
mod throttle;
mod writer;

pub use self::finisher::Finisher;
pub use self::replicator::Replicator;
pub use self::throttle::{Pacers, Throttle};
pub use self::writer::Writer;
