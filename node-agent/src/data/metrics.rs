//! The data path's metrics. A volume has series only on nodes that use it, and only while it exists.

use std::sync::LazyLock;

use drover_proto::control::VolumeView;
use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, IntCounter, IntCounterVec, IntGaugeVec, Opts};

fn registered<C: Collector + Clone + 'static>(family: prometheus::Result<C>) -> C {
    family.and_then(|family| prometheus::register(Box::new(family.clone())).map(|()| family)).expect("a unique metric")
}

macro_rules! families {
    ($($family:ident: $kind:ident = $name:literal [$($label:literal),*] $help:literal;)*) => {
        $(pub static $family: LazyLock<$kind> =
            LazyLock::new(|| registered($kind::new(Opts::new($name, $help), &[$($label),*])));)*
    };
}

families! {
    READ_BYTES: IntCounterVec = "drover_volume_read_bytes_total" ["namespace", "claim", "volume", "source"]
        "Bytes read by programs on this node, from a local or a remote copy.";
    WRITTEN_BYTES: IntCounterVec = "drover_volume_written_bytes_total" ["namespace", "claim", "volume"]
        "Bytes written by programs on this node.";
    PULLED_BYTES: IntCounterVec = "drover_volume_pulled_bytes_total" ["namespace", "claim", "volume"]
        "Bytes of background copies stored on this node.";
    DEVICE_BYTES: IntGaugeVec = "drover_agent_device_bytes" ["device", "tier", "kind"]
        "A device's capacity, used and free bytes.";
    DEVICE_UP: IntGaugeVec = "drover_agent_device_up" ["device"] "Whether a device is in use.";
    PEER_FAILURES: IntCounterVec = "drover_peer_failures_total" [] "Exchanges that another agent failed.";
    RESENT_BLOCKS: IntCounterVec = "drover_resent_blocks_total" [] "Blocks sent anew after a holder failed.";
    ORDERS: IntCounterVec = "drover_agent_orders_total" ["kind", "outcome"] "Orders that ended.";
    KEPT_BYTES: IntCounterVec = "drover_agent_kept_bytes_total" []
        "Bytes read from other nodes that were kept in this node's cache, with no second transfer.";
    CACHE_BYTES: IntGaugeVec = "drover_agent_cache_bytes" [] "Bytes in the cache on this node's disks.";
    RELAYED_BYTES: IntCounterVec = "drover_agent_relayed_bytes_total" []
        "Bytes served to other nodes from this node's cache or from its own reads, and not from a copy.";
    HELD_BACK_SECONDS: CounterVec = "drover_agent_held_back_seconds_total" []
        "Time for which writers were slowed, because their pool was short of space.";
    BACKLOG_BYTES: IntGaugeVec = "drover_pfimbi_backlog_bytes" [] "Bytes that this node was told to pull and has not.";
    THRESHOLD: GaugeVec = "drover_pfimbi_threshold_bytes_per_second" ["device"]
        "The learned foreground activity above which background copies wait.";
    LAG_COPIES: IntCounterVec = "drover_pfimbi_lag_copies_total" []
        "Copies made by writers beyond syncReplicas, because lag was over its bound.";
    LAAS_CHOICES: IntCounterVec = "drover_laas_choices_total" ["mode"] "Choices among several local copies.";
    LAAS_STREAMS: IntGaugeVec = "drover_laas_streams" [] "Streams active at the last such choice.";
    BLOCKS_OPENED: IntCounterVec = "drover_bid_blocks_total" ["kind", "tier"] "Packed and bulky blocks opened here.";
    PLANS: IntCounterVec = "drover_mayflower_plans_total" ["outcome"] "Large remote reads put to the flow scheduler.";
    HEDGES: IntCounterVec = "drover_mayflower_second_requests_total" ["winner"]
        "Reads sent to a second copy because the first was slow.";
}

/// For a family that has no labels.
pub const NO_LABELS: &[&str] = &[];

pub fn volume_labels(volume: &VolumeView) -> [&str; 3] {
    let (namespace, claim) = volume.claim.as_ref().map_or(("", ""), |claim| (&claim.namespace, &claim.name));
    [namespace, claim, &volume.name]
}

pub struct VolumeMetrics {
    labels: [String; 3],
    pub local_bytes: IntCounter,
    pub remote_bytes: IntCounter,
    pub written_bytes: IntCounter,
    pub pulled_bytes: IntCounter,
}

impl VolumeMetrics {
    pub fn new(volume: &VolumeView) -> Self {
        let labels @ [a, b, c] = volume_labels(volume);
        let [local_bytes, remote_bytes] = ["local", "remote"].map(|d| READ_BYTES.with_label_values(&[a, b, c, d]));
        Self {
            labels: labels.map(Into::into),
            local_bytes,
            remote_bytes,
            written_bytes: WRITTEN_BYTES.with_label_values(&labels),
            pulled_bytes: PULLED_BYTES.with_label_values(&labels),
        }
    }
}

impl Drop for VolumeMetrics {
    fn drop(&mut self) {
        let labels @ [a, b, c] = self.labels.each_ref().map(String::as_str);
        // The only error is that a series is gone already.
        let _ = ["local", "remote"].map(|d| READ_BYTES.remove_label_values(&[a, b, c, d]));
        let _ = [&WRITTEN_BYTES, &PULLED_BYTES].map(|family| family.remove_label_values(&labels));
    }
}
