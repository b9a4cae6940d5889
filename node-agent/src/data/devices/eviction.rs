//! How much of a filesystem a device leaves free, so that the kubelet evicts no pod on its account.

use drover_proto::keeper::EvictionLines;

use super::root_disk::system_devices;
use crate::data::config::Config;

/// The higher of the kubelet's default thresholds, which stands until the node's own are known.
const USUAL_PERCENT: u64 = 15;
/// Above the line, for the logs and images that pods write before Drover's use can follow.
const MARGIN_PERCENT: u64 = 2;

/// For the filesystem `device`, which has `total_bytes`.
pub fn kept_free_bytes(config: &Config, device: &str, total_bytes: u64) -> u64 {
    let Some(file) = &config.tuning.eviction_lines else { return 0 };
    let lines = std::fs::read(file).ok().and_then(|bytes| serde_json::from_slice::<EvictionLines>(&bytes).ok());
    let line = match lines {
        Some(lines) => lines.get(device).copied().unwrap_or(0),
        None if system_devices(config).iter().any(|system| system == device) => total_bytes / 100 * USUAL_PERCENT,
        None => 0,
    };
    if line == 0 { 0 } else { line.saturating_add(total_bytes / 100 * MARGIN_PERCENT) }
}
