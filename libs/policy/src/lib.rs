//! Drover's algorithms, as pure functions and state machines.

pub mod bid;
pub mod laas;
pub mod pfimbi;
