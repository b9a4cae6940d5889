//! Gets a block's bytes from wherever they are, for reads, background copies and writers that lost their own.

mod flows;
mod gather;
mod link_report;
mod locations;
mod routes;

pub use self::gather::{GatherRequest, Gatherer};
pub use self::link_report::report_links;
pub use self::locations::Locations;
pub use self::routes::{Direction, Routes};
