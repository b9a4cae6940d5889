//! Metrics of the calls on one mount.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use drover_fs::FsError;
use parking_lot::{Mutex, RwLock};
use polyfuse_kernel::{FUSE_FSYNC, FUSE_FSYNCDIR, FUSE_READ, FUSE_SETLKW, FUSE_WRITE};
use prometheus::{
    Histogram, HistogramVec, IntCounter, IntCounterVec, exponential_buckets, register_histogram_vec,
    register_int_counter_vec,
};

const LABELS: [&str; 4] = ["namespace", "claim", "volume", "op"];
const OPS: [&str; 4] = ["read", "write", "fsync", "metadata"];
const LOG_INTERVAL: Duration = Duration::from_secs(1);

struct Families {
    seconds: HistogramVec,
    bytes: IntCounterVec,
    errors: IntCounterVec,
}

static FAMILIES: LazyLock<Families> = LazyLock::new(|| {
    let register = || {
        let buckets = exponential_buckets(16e-6, 4.0, 11)?;
        prometheus::Result::Ok(Families {
            seconds: register_histogram_vec!(
                "drover_fs_request_seconds",
                "Time taken by calls on a mount.",
                &LABELS,
                buckets
            )?,
            bytes: register_int_counter_vec!("drover_fs_bytes_total", "Bytes read and written on a mount.", &LABELS)?,
            errors: register_int_counter_vec!("drover_fs_errors_total", "Calls on a mount that got EIO.", &LABELS)?,
        })
    };
    register().expect("names registered once")
});

struct Series {
    seconds: Histogram,
    bytes: IntCounter,
    errors: IntCounter,
}

/// Its series go when it does, so there are only as many as there are mounts.
struct Labelled {
    /// Namespace, claim and volume.
    labels: [String; 3],
    series: [Series; 4],
}

pub struct MountMetrics {
    current: RwLock<Labelled>,
    last_logged: Mutex<Option<Instant>>,
}

impl Labelled {
    fn new(labels: [String; 3]) -> Self {
        let [namespace, claim, volume] = &labels;
        let series = OPS.map(|op| {
            let values = [namespace, claim, volume, op];
            Series {
                seconds: FAMILIES.seconds.with_label_values(&values),
                bytes: FAMILIES.bytes.with_label_values(&values),
                errors: FAMILIES.errors.with_label_values(&values),
            }
        });
        Self { labels, series }
    }

    fn series(&self, opcode: u32) -> &Series {
        match opcode {
            FUSE_READ => &self.series[0],
            FUSE_WRITE => &self.series[1],
            FUSE_FSYNC | FUSE_FSYNCDIR => &self.series[2],
            _ => &self.series[3],
        }
    }
}

impl MountMetrics {
    pub fn new(labels: [String; 3]) -> Self {
        Self { current: RwLock::new(Labelled::new(labels)), last_logged: Mutex::new(None) }
    }

    /// A volume can be mounted before its claim is known, and be bound to another later.
    pub fn relabel(&self, labels: [String; 3]) {
        if self.current.read().labels != labels {
            *self.current.write() = Labelled::new(labels);
        }
    }

    pub(super) fn served(&self, opcode: u32, bytes: u64, took: Duration) {
        // How long a program waits for another's lock says nothing about the storage.
        if opcode != FUSE_SETLKW {
            let current = self.current.read();
            current.series(opcode).seconds.observe(took.as_secs_f64());
            current.series(opcode).bytes.inc_by(bytes);
        }
    }

    /// `EIO` tells a program nothing of the cause, so the log does.
    pub(super) fn failed(&self, opcode: u32, ino: u64, error: &FsError) {
        let current = self.current.read();
        current.series(opcode).errors.inc();
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::error!(volume = current.labels[2], opcode, ino, %error, "a call failed with EIO");
        }
    }
}

impl Drop for Labelled {
    fn drop(&mut self) {
        let [namespace, claim, volume] = &self.labels;
        for op in OPS {
            let values = [namespace, claim, volume, op];
            // It fails only for a series that is gone already.
            let _ = FAMILIES.seconds.remove_label_values(&values);
            let _ = FAMILIES.bytes.remove_label_values(&values);
            let _ = FAMILIES.errors.remove_label_values(&values);
        }
    }
}
