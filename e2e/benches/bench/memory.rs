//! The most memory that an agent takes while a file far larger than that is written, copied and read.

use std::time::Duration;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, GIB, MIB, Member, files, memory_bytes};

pub fn run(bench: &mut Bench) {
    let len = bench.size(10 * GIB, 256 * MIB);
    let cluster = Cluster::builder().lifetime(Duration::from_secs(3600)).start();
    files::write_synced(&cluster.mount(1).join("large"), 1, len);
    [3, 1].into_iter().for_each(|node| files::check(&cluster.mount(node).join("large"), 1, len));
    cluster.wait_healthy();
    let peak = |member: Member| memory_bytes(cluster.pid(member), "VmHWM") as f64 / MIB as f64;
    bench.note("file_bytes", len);
    bench.figure("peak_agent_mib", cluster.nodes().map(|node| peak(node.into())).fold(0.0, f64::max));
    bench.figure("peak_operator_mib", peak(Member::Operator));
}
