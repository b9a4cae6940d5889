//! The agent's side of the control protocol: it reports devices, copies, usage and orders, and takes in views, advice
//! and orders.

mod directive;
mod file_uses;
mod heartbeat;
mod inventory;
mod machine;
mod space;
mod usage;

pub use self::directive::DirectiveHandler;
pub use self::file_uses::{FileUses, Opening};
pub use self::heartbeat::Reporter;
pub use self::space::follow_space_advice;
pub use self::usage::Usage;
