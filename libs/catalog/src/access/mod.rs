//! What Kubernetes promises of a claim's users: that one node writes it, and that a pod's group owns its files.

mod group;
mod writer;

pub use self::group::FsGroup;
