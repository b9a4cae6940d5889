//! Learns from what pods read and write which data each step will want, and where. It has that moved there ahead of it.
//!
//! It does no I/O and reads no clock. Its host tells the [`Learner`] of pods and of the files that they use, lends it
//! the volumes' [`Files`], and passes the [`Errands`] to the agents.
//!
//! A path here starts with its claim, as in `data/raw/part-0`, and is only ever looked up in its step's namespace. A
//! module uses only those above it:
//!
//! | Module | Job |
//! |---|---|
//! | `files` | Finds the files that a path or a pattern stands for |
//! | `run` | What one pod has done |
//! | `seat` | What one of a step's pods does in every run, from comparing each run with the last |
//! | `guess` | What it will read next |
//! | `memory` | All steps: their bounds, their fading, and their records |
//! | `errands` | What is on its way to which nodes |
//! | `learner` | Follows pods from their binding to their end |

mod errands;
mod files;
mod guess;
mod learner;
mod memory;
mod run;
mod seat;
#[cfg(test)]
mod tests;

pub use crate::errands::{Bound, Errands, Terms};
pub use crate::files::{Entry, Files, Spans};
pub use crate::learner::{Learner, Outlook, Settings};
pub use crate::memory::Record;
pub use crate::run::{Pod, StepId};
