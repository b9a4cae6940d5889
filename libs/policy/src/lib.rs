//! Drover's algorithms, as pure functions and state machines.

pub mod bid;
pub mod laas;
pub mod links;
pub mod mayflower;
pub mod pfimbi;
pub mod space;

pub mod allot;
pub mod aurora;
pub mod boost;
pub mod cache;
pub mod ldm;
#[cfg(test)]
mod testing;
pub mod udr;
pub mod window;
