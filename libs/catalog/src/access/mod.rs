//! Who uses a volume, and what Kubernetes promises of them: that one node writes it, and that a pod's group owns its
//! files.

mod group;
mod open_files;
mod writer;

pub use self::group::FsGroup;
