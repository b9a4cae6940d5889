//! A mount's files on this node: all that a new process needs to carry on where a killed one stopped.

pub mod baselines;
pub mod given_up;
pub mod handles;
pub mod journal;
mod record;
pub mod unsent;
