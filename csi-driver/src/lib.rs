//! CSI Identity, Controller and Node services.

pub mod keeper;
mod mount_table;
