//! The resources as users write them, and the files that are generated from their types.

mod generated;
mod validation;
