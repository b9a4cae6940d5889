//! The node's data path: everything between the filesystem client and the disks.
//!
//! Block bytes move on plain threads, over blocking sockets and files. Tokio only accepts connections and talks to the
//! operator.
//!
//! Each folder has one job and its own state, and holds handles only to the parts that it uses. A module imports only
//! from the rows below its own:
//!
//! | Modules | Job |
//! |---|---|
//! | `node` | Builds the parts, and starts and stops them |
//! | `volume` | Answers the filesystem client |
//! | `control`, `serve`, `readiness` | Reports to the operator; answers other agents; says when calls can begin |
//! | `write`, `read`, `copy` | Writes and syncs blocks; reads them; makes background copies |
//! | `fetch` | Finds a block's copies, and collects its bytes |
//! | `cache` | Keeps pieces of other nodes' blocks |
//! | `devices`, `peers` | This node's disks; its connections to other agents |
//! | `cluster`, `placement` | What the operator has said; where a copy should go |
//! | `config`, `metrics`, `runtime` | Settings, metrics, and threads, buffers and signals |

mod cache;
mod cluster;
mod config;
mod control;
mod copy;
mod devices;
mod fetch;
mod metrics;
mod node;
mod peers;
mod placement;
mod read;
mod readiness;
mod runtime;
mod serve;
mod volume;
mod write;

pub use self::config::{Config, Tuning, parse_label};
pub use self::control::{FileUses, Opening};
pub use self::node::Node;
