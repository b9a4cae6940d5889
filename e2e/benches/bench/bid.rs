//! Bulk dispatch on a modelled rotating drive, with a real SSD beside it: four bulky readers, four bulky writers, and
//! two writers that sync each small record. The drive serves requests as they arrive, and then as a kernel's elevator
//! sorts them.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use drover_e2e::bench::Bench;
use drover_e2e::{Cluster, MIB, files, wait_until};

use crate::data_path::{go_cold, pool, read, set_policy, together, volume};

/// A drive of 7,200 rpm: a seek of 8 ms and half a turn, and then its sustained rate. `DRIVE` gives another.
const DRIVE: &str = "12,200Mi";
const LOGS: [&str; 2] = ["log-1", "log-2"];

fn devices(hdd: &Path, dispatch: &str) -> String {
    pool(&format!("dispatch: {dispatch}, devices: [{{path: {hdd:?}, tier: HDD}}, {{path: disks/ssd, tier: SSD}}]"))
}

fn policy(hybrid: bool) -> String {
    format!("replicas: 1, syncReplicas: 1, tiers: [HDD, SSD], smallWritesToSSD: {hybrid}")
}

/// The seconds of each side on `drive`, and how many reads were staged past their deadline.
fn times(bench: &mut Bench, what: &str, drive: &str) -> ([f64; 3], f64) {
    let (stream_bytes, records) = bench.size((128 * MIB, 50), (16 * MIB, 10));
    // The model's files are in memory, so that no real disk's delays are added to its own.
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let hdd = memory.path();
    let builder =
        Cluster::builder().nodes(1).manifest(&devices(hdd, "Bulk")).agent_args(&[&format!("--model-hdd={drive}")]);
    let cluster = builder.operator_args(&["--planner-off=lineage,heat,aurora,udr,balance"]).start();
    ["bulk"].iter().chain(&LOGS).for_each(|name| volume(&cluster, name, &policy(false)));
    let bulk = |stream: u64| cluster.volume(1, "bulk").join(stream.to_string());
    (0..4).for_each(|stream| files::write_synced(&bulk(stream), stream, stream_bytes));

    let mut late_reads = 0.0;
    let measure = |side: &str| {
        cluster.apply(&devices(hdd, if side == "fifo" { "FIFO" } else { "Bulk" }));
        ["bulk"].iter().chain(&LOGS).for_each(|name| set_policy(&cluster, name, &policy(side == "hybrid")));
        wait_until("the last round's blocks to go", || files::disk_use(hdd) < 4 * stream_bytes + 8 * MIB);
        go_cold(&cluster, 1);
        let took = together(10, |stream| match stream {
            0..4 => read(&bulk(stream), stream, stream_bytes),
            4..8 => files::write_synced(&bulk(stream), stream, stream_bytes),
            _ => {
                let mut log = File::create(cluster.volume(1, LOGS[stream as usize - 8]).join("log")).unwrap();
                (0..records).for_each(|_| log.write_all(&[7; 4096]).and_then(|()| log.sync_data()).unwrap());
            }
        });
        let staged = |series: &str, labels: &[&str]| {
            cluster.metric(1, &format!("drover_bid_read_staged_seconds_{series}"), labels)
        };
        late_reads += staged("count", &[]) - staged("bucket", &["le=\"0.5\""]);
        assert_eq!(staged("count", &[]) > 0.0, side != "fifo");
        (4..8).for_each(|stream| fs::remove_file(bulk(stream)).unwrap());
        [took]
    };
    (bench.in_turn([what], ["fifo", "bulk", "hybrid"], measure).map(|[took]| took), late_reads)
}

pub fn run(bench: &mut Bench) {
    let drive = std::env::var("DRIVE").unwrap_or_else(|_| DRIVE.into());
    let mut late_reads = 0.0;
    // Bulk dispatch is above the kernel, so each of its sides has the same scheduler under it as its baseline.
    for (suffix, drive) in [("", drive.clone()), ("_with_elevator", format!("{drive},elevator"))] {
        let ([fifo, bulk, hybrid], late) = times(bench, &format!("seconds{suffix}"), &drive);
        bench.figure(&format!("hdd_time_saved{suffix}"), 1.0 - bulk / fifo);
        bench.figure(&format!("hybrid_time_saved{suffix}"), 1.0 - hybrid / bulk);
        late_reads += late;
    }
    bench.figure("reads_staged_past_deadline", late_reads);
    bench.note("modelled", format!("all figures: milliseconds a seek, and bytes a second, of {drive}"));
}
