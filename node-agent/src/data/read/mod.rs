//! Reads for programs on this node: from the best local copy, else from the caches or another node, with read-ahead.

mod local;
mod reader;
mod remote;
mod spans;

pub use self::local::{LocalReader, needs_loading};
pub use self::reader::Reader;
pub use self::remote::{RemoteReader, Streams};
