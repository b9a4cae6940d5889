//! The calls that carry a backup of the catalog to or from an administrator, a page at a time, and the names of
//! the backups on devices.
//!
//! The caller draws a transfer's id at random, and numbers its pages from zero. The last call may be repeated.

use std::time::Duration;

use drover_model::{Bytes, NodeId, Timestamp};
use serde::{Deserialize, Serialize};
use time::UtcDateTime;

pub const MAX_PAGE_BYTES: usize = 1 << 20;
const PREFIX: &str = "catalog-";
/// It sorts after the dates with which the names of earlier releases go on.
const NUMBERED: &str = "catalog-n";
const NUMBER_DIGITS: usize = 13;
const SAVED: &str = "-before-restore";

/// Whether an operator gave a backup this name. Such names sort in the order of their making.
pub fn is_scheduled(name: &str) -> bool {
    let is_dated =
        |rest: &str| rest.len() == "yyyymmddThhmmssZ".len() && rest.starts_with(|it: char| it.is_ascii_digit());
    age_of_cluster(name).is_some() || name.strip_prefix(PREFIX).is_some_and(is_dated)
}

/// Whether the backup is of a catalog that a restore replaced.
pub fn is_saved(name: &str) -> bool {
    name.ends_with(SAVED) && is_scheduled(name)
}

/// Whether an operator made the backup, and not for a restore.
pub fn is_routine(name: &str) -> bool {
    is_scheduled(name) && !is_saved(name)
}

/// For about how long the cluster had run when the backup was made. Earlier releases did not say.
pub fn age_of_cluster(name: &str) -> Option<Duration> {
    let digits = name.strip_prefix(NUMBERED)?.get(..NUMBER_DIGITS)?;
    digits.parse().ok().map(Duration::from_millis)
}

/// The name of a backup that is made when `elapsed` has passed since the one named `after`. The date in it is only for
/// people to read.
pub fn name_after(after: &str, elapsed: Duration, made: Timestamp, saved: bool) -> String {
    let number = age_of_cluster(after).unwrap_or_default().as_millis() + elapsed.as_millis().max(1);
    let time = UtcDateTime::from_unix_timestamp(made.seconds.max(0)).unwrap_or(UtcDateTime::UNIX_EPOCH);
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.as_hms());
    let (month, suffix) = (u8::from(month), if saved { SAVED } else { "" });
    format!("{NUMBERED}{number:0NUMBER_DIGITS$}-{year:04}{month:02}{day:02}T{hour:02}{minute:02}{second:02}Z{suffix}")
}

/// Page zero cuts the backup. An empty page ends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadBackup {
    pub transfer: u64,
    pub page: u64,
}

/// Sends a page of a backup that is to be restored. Nothing changes before [`RestoreCatalog`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteBackup {
    pub transfer: u64,
    pub page: u64,
    pub bytes: Bytes,
}

/// The operator that restores the catalog ends, with `Unavailable` or no answer. Its successor answers the same call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoreCatalog {
    pub transfer: u64,
    /// A backup on the nodes, to use in place of pages that were sent.
    pub stored: Option<String>,
    /// Replaces a catalog that has files.
    pub force: bool,
    /// Goes on even if what it replaces cannot be saved.
    #[serde(default)]
    pub unsaved: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListBackups;

/// A scheduled backup, on the devices of nodes that answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredBackup {
    pub name: String,
    pub bytes: u64,
    pub nodes: Vec<NodeId>,
}
