//! The FUSE server: a thin translation between the kernel's requests and [`drover_fs::Volume`].
//!
//! It reads `/dev/fuse` itself, with the kernel's structures from `polyfuse-kernel`, rather than through a library's
//! session loop. It needs three things that `fuser` 0.21 does not give: taking a connection over with no `INIT`,
//! `FUSE_NOTIFY_RESEND`, and threads that come and go with the number of blocked calls.

mod abi;
mod busy_poll;
mod dispatch;
mod errno;
mod ioctl;
mod listeners;
mod metrics;
mod no_resend;
pub mod notify;
mod server;
mod witness;

pub use metrics::MountMetrics;
pub use server::{Server, Settings};
pub use witness::Witness;
