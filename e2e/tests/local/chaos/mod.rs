//! Checked writers on every node, under a seeded mix of faults. `make chaos` sets `CHAOS_FAULTS` and `CHAOS_SEED`.

mod faults;
mod workload;

use std::collections::BTreeSet;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use drover_e2e::sys::apart;
use drover_e2e::{Builder, Cluster, Disk, GIB, PATIENCE, Topology, wait_until};
use fastrand::Rng;

use self::faults::{Event, Fault, Injector};
use self::workload::Ledger;

/// Flags of the operator that let a fault of a few seconds outlast every timeout.
pub const SHORT_TIMEOUTS: &[&str] =
    &["--node-timeout=3", "--repair-grace=2", "--session-lapse=3s", "--session-patience=5s"];

/// One more than the policy's copies, so that there is somewhere to repair to.
const NODES: usize = 4;
const THINK_TIME: Duration = Duration::from_millis(20);
/// At the start of each period, all writers rush to one directory or file for a while.
const RUSH_PERIOD_MILLIS: u64 = 1500;
const RUSH_MILLIS: u64 = 300;

struct Run {
    cluster: Cluster,
    ledger: Ledger,
    began: Instant,
    /// How long acknowledged data may stay unreadable once a fault is over.
    patience: Duration,
    /// Writers hold it shared for each operation.
    gate: RwLock<()>,
    done: AtomicBool,
    acknowledged: [AtomicU64; NODES],
    reads: AtomicU64,
    errors: AtomicU64,
}

/// Ends the writers even if the schedule panics.
pub struct Finish<'a>(pub &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Returns the broken promises. It stops at the first fault after which there are any.
fn run(builder: Builder, seed: u64, events: &[Event], patience: Duration) -> Vec<String> {
    let builder = builder.nodes(NODES).hosts(Topology::default()).disks("data", Disk::of(2 * GIB));
    let lifetime = Duration::from_secs(600 + 30 * events.len() as u64);
    let cluster = builder.operator_args(SHORT_TIMEOUTS).lifetime(lifetime).start();
    Ledger::prepare(&cluster.mount(1));
    let (ledger, gate, done, acknowledged, reads, errors) = Default::default();
    let run = &Run { cluster, ledger, began: Instant::now(), patience, gate, done, acknowledged, reads, errors };
    thread::scope(|scope| {
        let _finish = Finish(&run.done);
        for node in run.cluster.nodes() {
            scope.spawn(move || apart(|| run.write(node, seed)));
        }
        run.inflict(seed, events);
    });
    if run.ledger.violations().is_empty() {
        // With every cache gone, only what is on the devices can answer.
        run.cluster.stop();
        run.cluster.start_again();
        run.cluster.nodes().for_each(|node| run.audit(node));
    }
    let (writes, reads) =
        (run.acknowledged.iter().map(|count| count.load(Relaxed)).sum::<u64>(), run.reads.load(Relaxed));
    println!("{writes} writes were acknowledged, {reads} reads checked, and {} calls failed", run.errors.load(Relaxed));
    run.ledger.violations()
}

impl Run {
    fn write(&self, node: usize, seed: u64) {
        let (root, mut random) = (self.cluster.mount(node), Rng::with_seed(seed ^ (node as u64) << 56));
        while !self.done.load(Relaxed) {
            let admitted = self.gate.read().unwrap_or_else(|poisoned| poisoned.into_inner());
            let millis = self.began.elapsed().as_millis() as u64;
            let is_rush = millis % RUSH_PERIOD_MILLIS < RUSH_MILLIS;
            let outcome = match is_rush {
                true => self.ledger.rush(&root, node, millis / RUSH_PERIOD_MILLIS, &mut random),
                false => self.ledger.step(&root, node, NODES, &mut random),
            };
            let counter = match outcome {
                Ok(true) => &self.acknowledged[node - 1],
                Ok(false) => &self.reads,
                Err(_) => &self.errors,
            };
            counter.fetch_add(1, Relaxed);
            drop(admitted);
            sleep(if is_rush { Duration::ZERO } else { THINK_TIME });
        }
    }

    fn inflict(&self, seed: u64, events: &[Event]) {
        let mut injector = Injector { cluster: &self.cluster, random: Rng::with_seed(!seed), flipped: BTreeSet::new() };
        let (start, mut flips, mut noticed) = (Instant::now(), 0, 0);
        for (number, &event) in events.iter().enumerate() {
            self.await_writes();
            let (seconds, errors) = (start.elapsed().as_secs(), self.errors.load(Relaxed));
            println!(
                "{seconds:5} s, {errors} calls failed so far; fault {} of {}: {event:?}",
                number + 1,
                events.len()
            );
            injector.inject(event);
            match event.fault {
                Fault::KillEverything => {
                    // While the volume is not mounted, its files would seem to be lost.
                    let _alone = self.gate.write().unwrap();
                    self.cluster.start_again();
                }
                Fault::Wipe(node) | Fault::FlipBits(node) => {
                    // The policy survives the loss of one copy at a time, so each is made good before the next.
                    self.await_writes();
                    let _alone = self.gate.write().unwrap();
                    self.audit(node);
                    if matches!(event.fault, Fault::FlipBits(_)) {
                        flips += 1;
                        noticed += usize::from(self.cluster.metric(node, "drover_damaged_copies_total", &[]) > 0.0);
                    }
                    if self.ledger.violations().is_empty() {
                        // A rush may have had changes that were never synced. Those that were are audited in place.
                        let set_aside = self.cluster.mount(node).join("lost+found");
                        apart(|| set_aside.exists().then(|| std::fs::remove_dir_all(&set_aside).unwrap()));
                        self.cluster.wait_healthy();
                    }
                }
                _ => {}
            }
            if !self.ledger.violations().is_empty() {
                return;
            }
        }
        self.await_writes();
        // One round may hit only bytes that are dead. If all do, the fault tests nothing.
        println!("after {noticed} of {flips} rounds of bit flips, the node had found damage");
        assert!(flips < 8 || noticed > 0);
    }

    /// Once a fault is over, every node must be able to write again, unaided.
    fn await_writes(&self) {
        let before = self.acknowledged.each_ref().map(|count| count.load(Relaxed));
        for (node, (count, before)) in (1..).zip(self.acknowledged.iter().zip(before)) {
            wait_until(&format!("node {node} to write again"), || count.load(Relaxed) >= before + 3);
        }
    }

    /// Reads everything through one node. With no fault under way, data that cannot be read is lost.
    fn audit(&self, node: usize) {
        let root = self.cluster.mount(node);
        apart(|| {
            // With no item, it is the turn of the shared directory and log.
            for item in self.ledger.items().into_iter().map(Some).chain([None]) {
                let deadline = Instant::now() + self.patience;
                let check =
                    || item.map_or_else(|| self.ledger.check_crowd(&root), |item| self.ledger.check(&root, item));
                while let Err(error) = check() {
                    if Instant::now() > deadline {
                        return self.ledger.violate(format!("a lost write: node {node} cannot read {item:?}: {error}"));
                    }
                    sleep(Duration::from_millis(500));
                }
                self.reads.fetch_add(1, Relaxed);
            }
        });
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_read_is_wrong() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().expect(name));
    let (seed, count) = (setting("CHAOS_SEED", 1), setting("CHAOS_FAULTS", 12) as usize);
    println!("repeat this schedule with: make chaos SEED={seed} FAULTS={count}");
    let violations = run(Cluster::builder(), seed, &faults::schedule(seed, count, NODES), PATIENCE);
    assert!(violations.is_empty(), "{violations:#?}");
}

#[test]
fn the_checker_catches_a_build_that_skips_the_second_copy() {
    let wipe = |node| Event { fault: Fault::Wipe(node), lasts: Duration::ZERO, meanwhile: None };
    let faulty = Cluster::builder().env("DROVER_PLANTED_BUG", "SkippedCopy");
    let violations = run(faulty, 1, &[1, 2, 3, 4].map(wipe), Duration::from_secs(10));
    println!("as it should, the checker found: {violations:#?}");
    assert!(violations.iter().any(|what| what.starts_with("a lost write")));
}
