//! One directory that several see, and copies that are read back before a drop.

use std::sync::Barrier;

use drover_store::disk::HostDisk;
use drover_store::{Claim, Contest, Standing};

use super::*;

fn claim(node: &str) -> Claim {
    Claim::new(ClusterId(1), &node.into(), "/data")
}

#[test]
fn of_those_who_race_for_a_directory_at_most_one_gets_it() {
    for _ in 0..50 {
        let (dir, start) = (tempfile::tempdir().unwrap(), Barrier::new(4));
        let race = |node| {
            start.wait();
            Contest::default().turn(&claim(node), &HostDisk::new(dir.path()), |_| false).unwrap()
        };
        let standings = std::thread::scope(|scope| {
            ["a", "b", "c", "d"].map(|node| scope.spawn(move || race(node))).map(|racer| racer.join().unwrap())
        });
        assert!(standings.iter().filter(|standing| **standing == Standing::Ours).count() <= 1);
    }
}

#[test]
fn a_shared_directory_stays_with_its_user_and_one_that_lost_it_changes_nothing_there() {
    let (disk, [first, second]) = (new_disk(), ["a", "b"].map(claim));
    assert_eq!(Contest::default().turn(&first, &disk, |_| false).unwrap(), Standing::Ours);
    let settings = Settings { name: "test".into(), cluster: ClusterId(1), tier: Tier::Ssd };
    let device = Device::open_claimed(Box::new(disk.clone()), settings, Some(first.clone())).unwrap();
    store(&device, BLOCK, b"data");

    let mut contest = Contest::default();
    let mut turn = |down| contest.turn(&second, &disk, |_| down).unwrap();
    assert_eq!(turn(false), Standing::Undecided);
    first.answer(&disk).unwrap();
    assert!((0..100).all(|_| turn(true) == Standing::Shared { node: "a".into(), path: "/data".into() }));
    assert!((0..100).any(|_| turn(false) == Standing::TakenOver));
    assert!(device.remove(BLOCK).is_err() && device.failure().is_some() && device.discard(BLOCK).is_err());
    assert!(disk.exists(&sealed_name(BLOCK)).unwrap());
}

#[test]
fn a_check_finds_a_copy_that_was_deleted_cut_or_spoiled_while_its_file_was_open() {
    let mishaps: [fn(&MemoryDisk, &str) -> std::io::Result<()>; 4] = [
        |disk, name| disk.remove(name),
        |disk, name| disk.open(name)?.truncate(DATA_OFFSET + u64::from(MIB)),
        |disk, name| disk.open(name)?.write_at(b"rot", DATA_OFFSET + u64::from(2 * MIB)),
        |disk, name| disk.open(name)?.write_at(b"rot", 10),
    ];
    for mishap in mishaps {
        let (disk, len) = (new_disk(), 2 * MIB + 5);
        let device = open(&disk);
        store(&device, BLOCK, &noise(1, len as usize));
        device.verify(BLOCK, len, 1).unwrap();
        device.take_changes(usize::MAX);
        mishap(&disk, &sealed_name(BLOCK)).unwrap();
        assert!(device.verify(BLOCK, len, 1).is_err());
        assert!(matches!(device.take_changes(1).0[..], [(BLOCK, held)] if held.is_none_or(|held| held.damaged)));
    }
}

#[test]
fn a_clone_that_was_copied_over_a_nodes_own_directory_becomes_its_own() {
    let (disk, other, [own, cloned]) = (new_disk(), new_disk(), ["a", "b"].map(claim));
    Contest::default().turn(&own, &disk, |_| false).unwrap();
    Contest::default().turn(&cloned, &other, |_| false).unwrap();
    other.list("").unwrap().iter().for_each(|(name, _)| drop(disk.create(name).unwrap()));
    let mut contest = Contest::default();
    let mut turn = || own.answer(&disk).and_then(|()| contest.turn(&own, &disk, |_| false)).unwrap();
    assert!((0..10).any(|_| turn() == Standing::TakenOver));
}

#[test]
fn an_older_clone_that_takes_a_disks_place_does_not_count_for_the_newer_copies() {
    for old in 1..20 {
        let disk = new_disk();
        let device = open(&disk);
        (1..=old + 2).for_each(|id| store(&device, BlockId(id), b"data"));
        (old + 1..=old + 2).for_each(|id| disk.remove(&sealed_name(BlockId(id))).unwrap());
        device.probe();
        assert_eq!(device.sealed_blocks().len() as u64, old);
    }
}
