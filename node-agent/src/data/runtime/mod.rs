//! What the parts run on: threads, buffers and signals. It knows nothing of blocks.

mod buffer;
mod signals;
mod workers;

pub use self::buffer::Buffer;
pub use self::signals::{HeartbeatTrigger, Lifecycle};
pub use self::workers::Workers;
