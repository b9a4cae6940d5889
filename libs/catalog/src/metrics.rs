//! The catalog's Prometheus series, in the default registry.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, exponential_buckets};

pub struct Metrics {
    pub commit_seconds: Histogram,
    pub lease_wait_seconds: Histogram,
    pub mutations: IntCounter,
    pub joint_mutations: IntCounter,
    pub prepared_batches: IntCounter,
    pub unconfirmed_batches: IntCounter,
    pub recalls: IntCounter,
    pub glimpses: IntCounter,
    pub sessions_ended: IntCounterVec,
    pub images: IntCounter,
    pub compacted_bytes: IntCounter,
    pub sessions: IntGauge,
    pub leases: IntGauge,
    pub inodes: IntGauge,
    pub blocks: IntGauge,
    pub log_bytes: IntGauge,
    pub retained_bytes: IntGauge,
    pub backup_timestamp: IntGauge,
}

fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the name is valid");
    prometheus::register(Box::new(metric.clone())).expect("the name is taken once");
    metric
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let opts = |name: &str, help: &str| Opts::new(format!("drover_catalog_{name}"), help);
    let counter = |name, help| register(IntCounter::with_opts(opts(name, help)));
    let gauge = |name, help| register(IntGauge::with_opts(opts(name, help)));
    let seconds = |name, help| {
        let buckets = exponential_buckets(0.0001, 3.0, 13).expect("the buckets grow");
        register(Histogram::with_opts(HistogramOpts::from(opts(name, help)).buckets(buckets)))
    };
    Metrics {
        commit_seconds: seconds("commit_seconds", "Time for the engine to make one group of records durable."),
        lease_wait_seconds: seconds("lease_wait_seconds", "Time from a request for leases to its grant."),
        mutations: counter("mutations_total", "Mutations applied."),
        joint_mutations: counter("joint_mutations_total", "Mutations of what several nodes were changing at once."),
        prepared_batches: counter("prepared_batches_total", "Batches that were stored while their bytes were synced."),
        unconfirmed_batches: counter(
            "unconfirmed_batches_total",
            "Those whose session ended before it confirmed them.",
        ),
        recalls: counter("recalls_total", "Leases recalled."),
        glimpses: counter("glimpses_total", "Reads that left a file or directory with the nodes that change it."),
        sessions_ended: register(IntCounterVec::new(opts("sessions_ended_total", "Sessions ended."), &["cause"])),
        images: counter("images_total", "Images that replaced the log."),
        compacted_bytes: counter("compacted_bytes_total", "Bytes of files that compaction moved to new blocks."),
        sessions: gauge("sessions", "Sessions: one for each node and mounted volume."),
        leases: gauge("leases", "Pairs of session and inode with a lease."),
        inodes: gauge("inodes", "Inodes in all volumes and snapshots."),
        blocks: gauge("blocks", "Blocks with a record."),
        log_bytes: gauge("log_bytes", "Length of the log since the last image."),
        retained_bytes: gauge("retained_bytes", "Bytes of replaced blocks that wait for the next backup."),
        backup_timestamp: gauge("backup_timestamp_seconds", "When the last backup on the devices was made."),
    }
});
