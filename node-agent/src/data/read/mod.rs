//! Reads for programs on this node: from the best local copy, else from the cache or another node, with read-ahead.

mod cache;
mod local;
mod reader;
mod remote;
mod spans;

pub use self::local::{LocalReader, needs_loading};
pub use self::reader::Reader;
pub use self::remote::RemoteReader;
