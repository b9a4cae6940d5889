//! The caches of what nodes read from one another: what one of them keeps, how they share a budget, and who serves
//! whom.

mod ledger;
mod pieces;
mod relay;
mod share;

pub use self::ledger::{Claim, Ledger};
pub use self::pieces::{PIECE_BYTES, Pieces};
pub use self::relay::Relays;
pub use self::share::{Demand, Shares};
