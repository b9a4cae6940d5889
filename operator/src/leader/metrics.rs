//! The leading operator's metrics. Those that describe the cluster are worked out at each scrape, so no series
//! outlives its volume or node.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Weak};

use drover_proto::admin::{ClusterStatus, Hazard, Health};
use drover_proto::lineage::LearnedStep;
use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{CounterVec, GaugeVec, Histogram, HistogramVec, IntCounterVec, IntGauge, Opts};

use super::{Shared, status};

/// Volumes beyond this many, the least unwell and the smallest, get no series of their own.
const MAX_VOLUMES: usize = 2000;
/// Likewise steps: those that recur and ran last come first.
const MAX_STEPS: usize = 1000;
const VALID: &str = "a valid metric, registered once";

pub static CALL_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    prometheus::register_histogram_vec!("drover_operator_call_seconds", "Time to answer a call.", &["call"])
        .expect(VALID)
});
pub static CALL_ERRORS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    prometheus::register_int_counter_vec!("drover_operator_call_errors_total", "Calls that failed.", &["call"])
        .expect(VALID)
});
pub static PLAN_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    prometheus::register_histogram!("drover_planner_plan_seconds", "Time to make a plan.").expect(VALID)
});

static SOURCE: LazyLock<Arc<Mutex<Weak<Shared>>>> = LazyLock::new(|| {
    let source = Arc::<Mutex<Weak<Shared>>>::default();
    let serving =
        IntGauge::new("drover_operator_serving", "1 while this replica hosts the catalog and planner.").expect(VALID);
    prometheus::register(Box::new(Scrape { source: source.clone(), serving })).expect(VALID);
    source
});

pub fn expose(shared: &Arc<Shared>) {
    LazyLock::force(&PLAN_SECONDS);
    *SOURCE.lock() = Arc::downgrade(shared);
}

pub fn withdraw(shared: &Arc<Shared>) {
    let mut source = SOURCE.lock();
    if source.ptr_eq(&Arc::downgrade(shared)) {
        *source = Weak::new();
    }
}

struct Scrape {
    source: Arc<Mutex<Weak<Shared>>>,
    serving: IntGauge,
}

impl Collector for Scrape {
    fn desc(&self) -> Vec<&Desc> {
        self.serving.desc()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let shared = self.source.lock().upgrade();
        self.serving.set(shared.is_some().into());
        let mut page = Page::default();
        if let Some(shared) = shared {
            page.describe(&shared);
        }
        let (gauges, counters) = (page.gauges.values(), page.counters.values());
        gauges
            .flat_map(Collector::collect)
            .chain(counters.flat_map(Collector::collect))
            .chain(self.serving.collect())
            .collect()
    }
}

#[derive(Default)]
struct Page {
    gauges: BTreeMap<&'static str, GaugeVec>,
    counters: BTreeMap<&'static str, CounterVec>,
}

fn level(health: Health) -> u64 {
    health as u64
}

impl Page {
    /// A name that ends in `_total` is a counter's.
    fn put(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (names, values): (Vec<_>, Vec<_>) = labels.iter().copied().unzip();
        let options = || Opts::new(format!("drover_{name}"), help);
        if name.ends_with("_total") {
            let family = self.counters.entry(name).or_insert_with(|| CounterVec::new(options(), &names).expect(VALID));
            family.with_label_values(&values).inc_by(value);
        } else {
            let family = self.gauges.entry(name).or_insert_with(|| GaugeVec::new(options(), &names).expect(VALID));
            family.with_label_values(&values).add(value);
        }
    }

    fn put_all(&mut self, labels: &[(&str, &str)], figures: &[(&'static str, &str, u64)]) {
        figures.iter().for_each(|&(name, help, value)| self.put(name, help, labels, value as f64));
    }

    fn describe(&mut self, shared: &Shared) {
        let mut status = status::cluster(shared);
        let (totals, healths) = {
            let planner = &shared.state.lock().planner;
            (planner.totals(), planner.volume_health())
        };
        self.put_all(
            &[],
            &[
                ("cluster_health", "0 healthy, 1 degraded, 2 some data unavailable.", level(status.health)),
                ("planner_blocks", "Blocks in the catalog.", totals.blocks),
                (
                    "planner_unknown_blocks",
                    "Blocks on devices that the catalog has no record of.",
                    totals.unknown_blocks,
                ),
                ("planner_open_orders", "Orders that have not ended.", totals.open_orders),
                ("planner_pending_steps", "Steps of the last plan that have not begun.", totals.planned_steps),
                ("planner_damaged_copies_total", "Copies reported as damaged.", totals.damaged_copies),
            ],
        );
        for kind in Hazard::KINDS {
            let count = status.hazards.iter().filter(|hazard| hazard.kind == *kind).count();
            self.put("hazards", "States that put data or writes at risk.", &[("kind", kind)], count as f64);
        }
        for (kind, succeeded, count, bytes) in totals.ended {
            let labels = [("kind", kind), ("outcome", if succeeded { "done" } else { "failed" })];
            self.put_all(
                &labels,
                &[
                    ("planner_orders_total", "Orders that ended.", count),
                    ("planner_order_bytes_total", "Bytes that those orders were to write.", bytes),
                ],
            );
        }
        status.volumes.sort_by_key(|volume| std::cmp::Reverse((volume.health, volume.used_bytes)));
        for volume in status.volumes.iter().take(MAX_VOLUMES) {
            let (namespace, claim) = volume.claim.as_ref().map_or(("", ""), |claim| (&claim.namespace, &claim.name));
            let health = healths.get(&volume.id).cloned().unwrap_or_default();
            let shares =
                status.budgets.iter().flat_map(|budget| &budget.volumes).filter(|share| share.volume == volume.name);
            self.put_all(
                &[("volume", &volume.name), ("namespace", namespace), ("claim", claim)],
                &[
                    ("volume_health", "0 healthy, 1 degraded, 2 some data unavailable.", level(volume.health)),
                    ("volume_size_bytes", "The volume's size limit.", volume.size_bytes),
                    ("volume_used_bytes", "What counts against that limit.", volume.used_bytes),
                    ("volume_trash_bytes", "What its deleted files take in the trash.", volume.trash_bytes),
                    ("volume_inodes", "Files and directories.", volume.inodes),
                    ("volume_lag_bytes", "Bytes to copy before every block meets its policy.", volume.lag_bytes),
                    ("volume_lag_seconds", "How long the oldest of those blocks has waited.", volume.lag_seconds),
                    ("volume_degraded_blocks", "Readable blocks that lack copies.", health.degraded_blocks),
                    (
                        "volume_unreadable_blocks",
                        "Blocks with no whole copy on a node that is up.",
                        health.unreadable_blocks,
                    ),
                    ("volume_extra_bytes", "Bytes of extra copies.", shares.map(|share| share.bytes).sum()),
                ],
            );
        }
        self.describe_capacity(&status);
        self.describe_steps(shared.ahead.steps());
        for algorithm in &status.algorithms {
            self.put_all(
                &[("algorithm", &algorithm.name)],
                &[("algorithm_active", "1 while it is at work.", algorithm.active.into())],
            );
        }
    }

    fn describe_steps(&mut self, mut steps: Vec<LearnedStep>) {
        steps.sort_by_key(|step| std::cmp::Reverse((step.runs > 1, step.last_run_unix_seconds)));
        for LearnedStep { namespace, name, guessing, tally, .. } in steps.iter().take(MAX_STEPS) {
            let labels = [("namespace", namespace.as_str()), ("step", name)];
            for (source, bytes) in [("local", tally.read_bytes - tally.remote_bytes), ("remote", tally.remote_bytes)] {
                let labels = [labels[0], labels[1], ("source", source)];
                self.put_all(&labels, &[("step_read_bytes_total", "Bytes that the step's pods have read.", bytes)]);
            }
            self.put_all(
                &labels,
                &[
                    ("step_moved_ahead_bytes_total", "Bytes that were moved ahead of them.", tally.moved_ahead_bytes),
                    ("step_wasted_bytes_total", "The part of those that they never read.", tally.wasted_bytes),
                    ("step_guessing", "0 while its guesses have been too poor to act on.", (*guessing).into()),
                ],
            );
        }
    }

    fn describe_capacity(&mut self, status: &ClusterStatus) {
        for budget in &status.budgets {
            let labels = [("budget", budget.name.as_str())];
            self.put_all(
                &labels,
                &[
                    ("budget_capacity_bytes", "What may be spent on extra copies.", budget.capacity_bytes),
                    ("budget_spent_bytes", "What is spent on them.", budget.spent_bytes),
                    ("budget_cached_bytes", "The part of that which is in the nodes' caches.", budget.cached_bytes),
                    ("budget_extra_copies", "The number of extra copies.", budget.extra_copies),
                    ("budget_moves", "Copies that the last plan makes.", budget.moves),
                ],
            );
            for (plan, imbalance) in [("before", budget.imbalance_before), ("after", budget.imbalance_after)] {
                self.put(
                    "budget_imbalance",
                    "The greatest read load of a node over the mean.",
                    &[labels[0], ("plan", plan)],
                    imbalance,
                );
            }
        }
        for node in &status.nodes {
            let name = ("node", node.name.as_str());
            self.put_all(
                &[name],
                &[
                    ("node_up", "1 while the node's agent reports.", node.up.into()),
                    ("node_sole_copies", "Blocks that no other node which is up holds.", node.sole_copies),
                ],
            );
            for device in &node.devices {
                let works = u64::from(device.failure.is_none());
                self.put_all(
                    &[name, ("pool", &device.pool), ("tier", device.tier.as_str())],
                    &[
                        ("pool_capacity_bytes", "The size of the devices in use.", works * device.capacity_bytes),
                        ("pool_used_bytes", "What copies take of them.", works * device.used_bytes),
                        ("pool_free_bytes", "What new blocks may still take.", works * device.free_bytes),
                        ("pool_copies", "Copies on them.", works * device.copies),
                        ("pool_failed_devices", "Devices that are out of use.", 1 - works),
                    ],
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_kind_of_hazard_has_an_alert() {
        let rules = include_str!("../../../charts/drover/files/alerts.yaml");
        for kind in super::Hazard::KINDS {
            assert!(rules.contains(&format!("drover_hazards{{kind={kind:?}}}")), "{kind}");
        }
    }
}
