//! The store's metrics, by device.

use std::sync::LazyLock;

use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec};

fn counter(name: &str, help: &str) -> IntCounterVec {
    prometheus::register_int_counter_vec!(name, help, &["device"]).expect("a valid, unique metric")
}

fn seconds(name: &str, help: &str) -> HistogramVec {
    let buckets = vec![0.0005, 0.002, 0.01, 0.05, 0.25, 0.5, 1.0, 5.0];
    prometheus::register_histogram_vec!(name, help, &["device"], buckets).expect("a valid, unique metric")
}

macro_rules! device_metrics {
    ($($field:ident: $kind:ty, $family:ty = $make:ident($name:literal, $help:literal);)*) => {
        #[derive(Clone)]
        pub struct Metrics {
            $(pub $field: $kind,)*
        }

        impl Metrics {
            pub fn of(device: &str) -> Self {
                Self {
                    $($field: {
                        static FAMILY: LazyLock<$family> = LazyLock::new(|| $make($name, $help));
                        FAMILY.with_label_values(&[device])
                    },)*
                }
            }
        }
    };
}

device_metrics! {
    read_bytes: IntCounter, IntCounterVec = counter("drover_device_read_bytes_total", "Bytes of blocks read.");
    written_bytes: IntCounter, IntCounterVec = counter("drover_device_written_bytes_total", "Bytes of blocks written.");
    io_errors: IntCounter, IntCounterVec = counter("drover_device_io_errors_total", "Calls that the device failed.");
    damaged: IntCounter, IntCounterVec = counter("drover_damaged_copies_total", "Copies that failed a checksum.");
    repaired: IntCounter, IntCounterVec = counter("drover_repaired_copies_total", "Damaged copies that were replaced.");
    bad_cached: IntCounter, IntCounterVec = counter("drover_cache_bad_pieces_total", "Cached pieces that could not be read back.");
    scrubbed_bytes: IntCounter, IntCounterVec = counter("drover_scrubbed_bytes_total", "Bytes that the scrub checked.");
    sync_seconds: Histogram, HistogramVec = seconds("drover_device_sync_seconds", "Time to make a block durable.");
    batches: IntCounter, IntCounterVec = counter("drover_bid_batches_total", "Staging queues dispatched.");
    batch_bytes: IntCounter, IntCounterVec = counter("drover_bid_batch_bytes_total", "Bytes dispatched in bulk.");
    read_staged: Histogram, HistogramVec = seconds("drover_bid_read_staged_seconds", "How long awaited reads were staged.");
}
