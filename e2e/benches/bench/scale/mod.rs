//! What the operator and the agents cost as files, volumes and nodes grow. `PARTS=agent,fleet,files` picks some.

mod fleet;

use std::fs::{self, File};
use std::path::PathBuf;
use std::thread::{self, sleep};
use std::time::Duration;

use drover_e2e::bench::{Bench, seconds};
use drover_e2e::{Cluster, MIB, Member, files, memory_bytes, wait_within};

const HOURS: Duration = Duration::from_secs(4 * 3600);
const FILES_PER_DIRECTORY: u64 = 1000;
const FILE_BYTES: u64 = 100;
/// The node of each thread that makes files. Node 2 only reads, so that it has none of them cached.
const WRITERS: [usize; 6] = [1, 1, 1, 3, 3, 3];

pub fn run(bench: &mut Bench) {
    crate::run_parts(bench, &[("agent", agent), ("fleet", fleet::run), ("files", catalog)]);
}

fn resident_mib(pid: u32) -> f64 {
    memory_bytes(pid, "VmRSS") as f64 / MIB as f64
}

fn agent(bench: &mut Bench) {
    let cluster = Cluster::builder().lifetime(HOURS).start();
    sleep(Duration::from_secs(bench.size(10, 2)));
    bench.figure("idle_agent_mib", resident_mib(cluster.pid(1)));

    let volumes: Vec<String> = (0..bench.size(100, 10)).map(|number| format!("volume-{number}")).collect();
    volumes.iter().for_each(|name| cluster.create_volume(name, "1Gi", "default"));
    // Each is in use, so that it has its caches, its journal and an open block.
    volumes.iter().for_each(|name| files::write_synced(&cluster.volume(1, name).join("file"), 1, MIB));
    volumes.iter().for_each(|name| files::check(&cluster.volume(1, name).join("file"), 1, MIB));
    bench.note("volumes", volumes.len());
    bench.figure("agent_mib_with_volumes", memory_bytes(cluster.pid(1), "VmHWM") as f64 / MIB as f64);
}

/// Files are made through mounts, in directories of a thousand, each with data of its own.
fn catalog(bench: &mut Bench) {
    let small: u64 = bench.size(1_000_000, 5000);
    bench.note("file_counts", vec![small, small * 10]);
    let cluster = Cluster::builder().lifetime(HOURS).start();
    let path = |node, number: u64| -> PathBuf {
        cluster.mount(node).join(format!("directory-{:05}/file-{number:08}.dat", number / FILES_PER_DIRECTORY))
    };
    let operator_bytes = || memory_bytes(cluster.pid(Member::Operator), "VmRSS") as f64;
    let empty = operator_bytes();
    let [(bytes, restart), (bytes_10x, restart_10x)] = [0..small, small..small * 10].map(|numbers| {
        let count = numbers.end;
        let write = |(nth, node): (usize, usize)| {
            for first in numbers.clone().step_by(FILES_PER_DIRECTORY as usize).skip(nth).step_by(WRITERS.len()) {
                let directory = path(node, first).parent().unwrap().to_owned();
                fs::create_dir(&directory).unwrap();
                for number in first..first + FILES_PER_DIRECTORY {
                    files::try_write(&path(node, number), number, FILE_BYTES).unwrap();
                }
                File::open(directory).unwrap().sync_all().unwrap();
            }
        };
        thread::scope(|scope| {
            WRITERS.into_iter().enumerate().for_each(|writer| _ = scope.spawn(move || write(writer)))
        });
        cluster.wait_healthy();
        let grown = (operator_bytes() - empty) / count as f64;
        bench.sample(&format!("bytes_per_file.{count}.running"), grown);
        for round in 0..bench.rounds() as u64 {
            // Until a node that has never seen the file can read it.
            let unseen = count - 1 - round * FILES_PER_DIRECTORY;
            let restart = seconds(|| {
                cluster.kill(Member::Operator);
                let read = || files::try_check(&path(2, unseen), unseen, FILE_BYTES).map_err(|error| error.to_string());
                wait_within(HOURS, "a read after the restart", read);
            });
            bench.sample(&format!("restart_seconds.{count}"), restart);
            cluster.wait_healthy();
        }
        let loaded = (operator_bytes() - empty) / count as f64;
        bench.sample(&format!("bytes_per_file.{count}.restarted"), loaded);
        (grown.max(loaded), bench.median(&format!("restart_seconds.{count}")))
    });
    bench.figure("bytes_per_file", bytes);
    bench.figure("restart_seconds", restart);
    bench.figure("memory_growth_10x", bytes_10x * 10.0 / bytes);
    bench.figure("restart_growth_10x", restart_10x / restart);
}
