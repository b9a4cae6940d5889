//! Counters of the client, summed over the volumes of a node.

use std::sync::LazyLock;

use prometheus::{IntCounter, IntGauge, register_int_counter, register_int_gauge};

pub struct Metrics {
    pub acquires: IntCounter,
    pub recalls: IntCounter,
    pub mutations: IntCounter,
    pub sessions_lost: IntCounter,
    pub mutations_lost: IntCounter,
    pub cache_bytes: IntGauge,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let counter = |name: &str, help: &str| register_int_counter!(name, help).expect("a name registered once");
    Metrics {
        acquires: counter("drover_fs_lease_requests_total", "Round trips to the catalog for leases or metadata."),
        recalls: counter("drover_fs_leases_recalled_total", "Leases that another node asked for."),
        mutations: counter("drover_fs_mutations_total", "Changes made to volumes on this node."),
        sessions_lost: counter("drover_fs_sessions_lost_total", "Times that a mount was cut off from its volume."),
        mutations_lost: counter("drover_fs_mutations_lost_total", "Changes not applied after a mount was cut off."),
        cache_bytes: register_int_gauge!("drover_fs_cache_bytes", "Memory taken by cached metadata.")
            .expect("a name registered once"),
    }
});
