//! The kernel's pages of a file that several nodes use: what is written back from them, and what readers see in them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use drover_e2e::sys::{Mapping, apart, errno};
use drover_e2e::{Cluster, MIB, Member, files, wait_until};
use rustix::io::Errno;

use crate::chaos::{Finish, SHORT_TIMEOUTS};

const PAGE: usize = 4096;

/// Opens `file` in `mount` through the page cache, which a mount does only once it knows its policy.
fn open_cached(cluster: &Cluster, node: usize, name: &str) -> File {
    let (path, fetched) = (cluster.mount(node).join(name), || cluster.metric(node, "drover_fs_bytes_total", &["read"]));
    wait_until("the page cache to be used", || {
        let file = File::open(&path).unwrap();
        let before = file.read_at(&mut [0], 0).map(|_| fetched()).unwrap();
        file.read_at(&mut [0], 0).is_ok_and(|_| fetched() == before)
    });
    files::open(path)
}

fn assert_holds(path: &Path, expected: &[u8]) {
    assert_eq!(files::first_difference(&fs::read(path).unwrap(), expected), None);
}

#[test]
fn nodes_that_store_to_alternate_bytes_at_once_lose_none_while_an_agent_crashes() {
    const LEN: usize = 300 * PAGE + 17;
    const ROUNDS: u8 = 12;
    let (cluster, start) = (Cluster::start(), Barrier::new(3));
    files::write_synced(&cluster.mount(1).join("array"), 0, LEN as u64);
    cluster.on_each_node(|node| {
        apart(|| {
            let mut mapping = Mapping::shared(&files::open(cluster.mount(node).join("array")), LEN);
            start.wait();
            for round in 1..=ROUNDS {
                for at in (node - 1..LEN).step_by(3) {
                    assert!(round == 1 || mapping[at] == round - 1, "node {node} lost byte {at} of round {round}");
                    mapping[at] = round;
                }
                if node == 3 && round % 4 == 2 {
                    // Linux fails a request if its reader is killed while that is being copied.
                    cluster.pause(usize::from(round / 4 + 1));
                    cluster.kill(usize::from(round / 4 + 1));
                }
                if round % 3 == 0 {
                    mapping.sync().unwrap();
                }
            }
        });
    });
    assert_holds(&cluster.mount(2).join("array"), &[ROUNDS; LEN]);
}

/// Has node 2 write beside a byte that node 1 has stored and not written back, between `before` and `after`.
fn store_around(cluster: &Cluster, before: impl FnOnce() + Send, after: impl FnOnce() + Send) -> Result<(), Errno> {
    let ([here, there], mut expected) = (cluster.mounts().map(|mount| mount.join("file")), files::content(1, 3 * PAGE));
    files::write_synced(&there, 1, expected.len() as u64);
    let outcome = apart(|| {
        let mut mapping = Mapping::shared(&files::open(&here), expected.len());
        [10, 2 * PAGE - 10].into_iter().for_each(|at| mapping[at] ^= 1);
        before();
        let other = files::open(&there);
        other.write_all_at(&[7; PAGE], 100).and_then(|()| other.sync_all()).unwrap();
        after();
        mapping.sync().map_err(|error| errno::<(), _>(Err(error)))
    });
    [10, 2 * PAGE - 10].into_iter().for_each(|at| expected[at] ^= u8::from(outcome.is_ok()));
    expected[100..PAGE + 100].fill(7);
    assert_holds(&there, &expected);
    outcome
}

#[test]
fn a_mapping_leaves_another_nodes_write_as_it_is() {
    let cluster = Cluster::builder().operator_args(SHORT_TIMEOUTS).start();
    store_around(&cluster, || {}, || {}).unwrap();
    store_around(&cluster, || cluster.kill(1), || {}).unwrap();
    store_around(&cluster, || cluster.kill(Member::Operator), || {}).unwrap();
    store_around(&cluster, || cluster.pause(1), || cluster.resume(1)).unwrap();
    let restart_both = || {
        cluster.kill(Member::Operator);
        cluster.bring_up(1);
    };
    store_around(&cluster, || cluster.take_down(1), restart_both).unwrap();
}

#[test]
fn a_write_back_fails_when_nothing_tells_what_the_program_changed() {
    let cluster = Cluster::start();
    let lose_baselines = || {
        let mounts = files::walk(&cluster.home(1).join("state/mounts"));
        let kept = mounts.into_iter().filter(|(path, _)| path.ends_with("baselines-kept"));
        assert_eq!(kept.map(|(path, _)| fs::remove_file(path).unwrap()).count(), 1);
        cluster.bring_up(1);
    };
    assert_eq!(store_around(&cluster, || cluster.take_down(1), lose_baselines), Err(Errno::IO));
}

#[test]
fn a_mapping_leaves_what_its_own_node_writes_past_the_cache() {
    const COUNTERS: usize = 1500;
    let cluster = Cluster::start();
    for flags in [0, libc::O_DIRECT] {
        let (path, done) = (cluster.mount(1).join(format!("file-{flags}")), AtomicBool::new(false));
        fs::write(&path, [0; PAGE]).unwrap();
        let writer = File::options().write(true).custom_flags(flags).open(&path).unwrap();
        thread::scope(|scope| {
            let _finish = Finish(&done);
            scope.spawn(|| {
                let mut mapping = Mapping::shared(&files::open(&path), PAGE);
                while !done.load(SeqCst) {
                    mapping[PAGE - 1] = mapping[PAGE - 1].wrapping_add(1);
                }
            });
            (0..COUNTERS).for_each(|at| writer.write_all_at(&[1], at as u64).unwrap());
        });
        let seen = fs::read(cluster.mount(2).join(path.file_name().unwrap())).unwrap();
        assert_eq!(files::first_difference(&seen[..COUNTERS], &[1; COUNTERS]), None);
    }
}

#[test]
fn a_write_through_the_cache_stays_beside_a_mapping_and_another_node() {
    let (cluster, done) = (Cluster::builder().nodes(2).start(), AtomicBool::new(false));
    fs::write(cluster.mount(1).join("file"), [0; PAGE]).unwrap();
    let [here, there] = [1, 2].map(|node| open_cached(&cluster, node, "file"));
    thread::scope(|scope| {
        let _finish = Finish(&done);
        scope.spawn(|| {
            let mut mapping = Mapping::shared(&here, PAGE);
            while !done.load(SeqCst) {
                mapping[PAGE - 1] = mapping[PAGE - 1].wrapping_add(1);
                thread::yield_now();
            }
        });
        scope.spawn(|| {
            while !done.load(SeqCst) {
                there.write_all_at(&[1], PAGE as u64 - 2).unwrap();
            }
        });
        (0..300).for_each(|at| here.write_all_at(&[1], at).unwrap());
    });
    assert_eq!(fs::read(cluster.mount(2).join("file")).unwrap()[..300], [1; 300]);
}

#[test]
fn a_store_is_kept_when_its_file_is_made_immutable() {
    let cluster = Cluster::builder().nodes(2).start();
    let [here, there] = cluster.mounts().map(|mount| mount.join("file"));
    fs::write(&here, "old").unwrap();
    let file = files::open(&here);
    let mut mapping = Mapping::shared(&file, 3);
    mapping.copy_from_slice(b"new");
    rustix::fs::ioctl_setflags(&file, rustix::fs::IFlags::IMMUTABLE).unwrap();
    mapping.sync().unwrap();
    assert_holds(&there, b"new");
}

#[test]
fn readers_that_see_a_count_see_the_record_that_was_written_before_it() {
    const LEN: u64 = 64 * MIB;
    const RECORDS: u64 = 12;
    let cluster = Cluster::builder().nodes(2).start();
    let [table, index] = ["table", "index"].map(|name| files::open(cluster.mount(1).join(name)));
    [&table, &index].into_iter().for_each(|file| file.set_len(LEN).unwrap());
    let live = ["table", "index"].map(|name| open_cached(&cluster, 2, name));
    let number_at = |file: &File, at: u64| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes, at).map(|()| u64::from_le_bytes(bytes)).unwrap()
    };
    for number in 1..=RECORDS {
        // Pages are dropped from the front, so the record's goes long after the count's.
        let (at, which) = (LEN - 8 * number, number as usize % 2);
        (0..LEN)
            .step_by(MIB as usize)
            .for_each(|start| _ = live[0].read_at(&mut vec![0; MIB as usize], start).unwrap());
        let reader = |is_mapped: bool| {
            let mappings = live.each_ref().map(|file| Mapping::shared(file, LEN as usize));
            let mapped = |which: usize, at: u64| {
                u64::from_le_bytes(*std::hint::black_box(&mappings[which][at as usize..]).first_chunk().unwrap())
            };
            let look = |which: usize, at| if is_mapped { mapped(which, at) } else { number_at(&live[which], at) };
            wait_until("the count", || (0..10_000).any(|_| look(which, 0) == number));
            assert_eq!(look(0, at), number, "mapped: {is_mapped}");
        };
        thread::scope(|scope| {
            [false, true].into_iter().for_each(|is_mapped| _ = scope.spawn(move || reader(is_mapped)));
            table.write_all_at(&number.to_le_bytes(), at).unwrap();
            [&table, &index][which].write_all_at(&number.to_le_bytes(), 0).unwrap();
        });
    }
}

#[test]
fn many_readers_of_a_file_that_is_rewritten_without_pause_see_it_in_order() {
    const PAGES: u64 = 512;
    const READERS: u64 = 48;
    let (cluster, done) = (Cluster::builder().nodes(2).start(), AtomicBool::new(false));
    let out = files::open(cluster.mount(1).join("file"));
    out.set_len(PAGES * 16 * PAGE as u64).unwrap();
    let live = open_cached(&cluster, 2, "file");
    let round_in = |page: u64| {
        let mut bytes = [0; 8];
        live.read_exact_at(&mut bytes, page * 16 * PAGE as u64).map(|()| u64::from_le_bytes(bytes)).unwrap()
    };
    thread::scope(|scope| {
        let _finish = Finish(&done);
        for seed in 0..READERS {
            let (mut random, done) = (fastrand::Rng::with_seed(seed), &done);
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    let later = random.u64(1..PAGES);
                    let (seen, earlier) = (round_in(later), random.u64(..later));
                    assert!(round_in(earlier) >= seen, "page {later} had round {seen} before page {earlier}");
                    thread::yield_now();
                }
            });
        }
        for round in 1..=8u64 {
            (0..PAGES).for_each(|page| out.write_all_at(&round.to_le_bytes(), page * 16 * PAGE as u64).unwrap());
        }
        wait_until("the last round", || round_in(PAGES - 1) == 8);
    });
}

#[test]
fn a_reader_of_a_file_that_is_emptied_and_written_again_finds_no_zeros() {
    let (cluster, done) = (Cluster::builder().nodes(2).start(), AtomicBool::new(false));
    let [here, there] = cluster.mounts().map(|mount| mount.join("status"));
    fs::write(&here, "x").unwrap();
    drop(open_cached(&cluster, 2, "status"));
    thread::scope(|scope| {
        let _finish = Finish(&done);
        scope.spawn(|| {
            for len in (1..50).cycle().take_while(|_| !done.load(SeqCst)) {
                fs::write(&here, vec![1; len * 997 % 9000]).unwrap();
                thread::sleep(Duration::from_micros(len as u64 * 100));
            }
        });
        for outcome in (0..300).map(|_| fs::read(&there)) {
            match outcome {
                Ok(bytes) => assert_eq!(bytes.iter().position(|&byte| byte == 0), None),
                Err(error) => assert_eq!(errno::<(), _>(Err(error)), Errno::IO),
            }
        }
    });
}

#[test]
fn a_reader_finds_a_file_as_long_as_its_header_says_and_short_after_a_cut() {
    const RECORD: u64 = 5000;
    let (cluster, done) = (Cluster::builder().nodes(2).start(), AtomicBool::new(false));
    let out = files::open(cluster.mount(1).join("file"));
    out.write_all_at(&[0; RECORD as usize], 0).unwrap();
    drop(open_cached(&cluster, 2, "file"));
    let live = File::open(cluster.mount(2).join("file")).unwrap();
    let read = |at: u64, len: usize| {
        let mut bytes = vec![0; len];
        live.read_at(&mut bytes, at).map(|len| bytes[..len].to_vec()).unwrap()
    };
    thread::scope(|scope| {
        let _finish = Finish(&done);
        scope.spawn(|| {
            for at in (1..).map(|number| number * RECORD).take_while(|_| !done.load(SeqCst)) {
                out.write_all_at(&[1; RECORD as usize], at).unwrap();
                out.write_all_at(&at.to_le_bytes(), 0).unwrap();
                thread::sleep(Duration::from_millis(2));
            }
        });
        let mut last = 0;
        for _ in 0..10 {
            let counted = || u64::from_le_bytes(read(0, 8).try_into().unwrap());
            wait_until("a further record", || (0..1000).any(|_| counted() > last));
            last = counted();
            assert_eq!(read(last, RECORD as usize), [1; RECORD as usize]);
        }
    });
    for size in (1..10).rev().map(|records| records * RECORD + 1) {
        out.set_len(size).unwrap();
        wait_until("the cut", || read(size - 1, 1000) == [1]);
    }
}
