//! The POSIX calls. The kernel has checked permissions already; whatever another node could have changed since is
//! checked again here, under a lease.

mod access_times;
pub mod allocate;
pub mod attrs;
pub mod copy;
pub mod describe;
mod file_handles;
mod flags;
pub mod locks;
pub mod lookup;
pub mod namespace;
pub mod open;
pub mod read;
mod shared_memory;
pub mod write;
mod write_back;
pub mod xattrs;

pub const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
