//! Whether space keeps coming back when data that fills 70% of a pool is overwritten at random, ten times over.

use std::io::ErrorKind;
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::table::{Table, pool_of};
use drover_e2e::{Cluster, MIB};

const ROUNDS: usize = 10;
const COPIES: f64 = 3.0;

pub fn run(bench: &mut Bench) {
    let capacity_bytes = bench.size(256 * MIB, 64 * MIB);
    let (len, rounds) = (capacity_bytes * 7 / 10 / MIB * MIB, bench.size(ROUNDS, 2));
    bench.note("capacity_bytes_of_a_node", capacity_bytes);
    bench.note("samples", "MiB/s that the program wrote, in each round");
    let cluster = Cluster::builder().manifest(&pool_of(capacity_bytes)).lifetime(Duration::from_secs(3600)).start();
    let mut table = Table::create(&cluster.mount(1).join("table"), 1, len);
    cluster.wait_copies("default", "/table", 3);
    let written = || cluster.nodes().map(|node| cluster.metric(node, "drover_device_written_bytes_total", &[])).sum();
    let (before, mut enospc, mut slowest): (f64, u32, f64) = (written(), 0, 0.0);
    let mut rates = Vec::new();
    for _ in 0..rounds {
        let steps = (0..len / MIB).map(|_| {
            let step = seconds(|| match table.overwrite(MIB) {
                Err(error) if error.kind() == ErrorKind::StorageFull => enospc += 1,
                outcome => outcome.unwrap(),
            });
            slowest = slowest.max(step);
            step
        });
        let rate = (len / MIB) as f64 / steps.sum::<f64>();
        bench.sample("round", rate);
        rates.push(rate);
    }
    bench.figure("enospc", enospc.into());
    bench.figure("write_amplification", (written() - before) / (COPIES * len as f64 * rounds as f64));
    bench.figure("late_share", rates[rounds - 1] / rates[1]);
    bench.figure("mib_per_second", bench.median("round"));
    bench.figure("slowest_mib_seconds", slowest);
    table.check(&cluster.mount(2).join("table"));
}
