//! Background work on copies: the operator's orders to pull, compact, check and drop them, and its errands.

mod compact;
mod errand_list;
mod errands;
mod orders;
mod pull;
mod queue;
mod transfer;

pub use self::errands::{Errands, Runners};
pub use self::orders::Orders;
pub use self::transfer::Copier;
