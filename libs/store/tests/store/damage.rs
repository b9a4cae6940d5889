//! Files and devices that go bad.

use drover_store::disk::HostDisk;
use drover_store::{Held, piece};

use super::*;

fn flip(disk: &MemoryDisk, block: BlockId, at: u64) {
    let byte = contents(disk, &sealed_name(block))[at as usize];
    disk.open(&sealed_name(block)).unwrap().write_at(&[byte ^ 4], at).unwrap();
}

#[test]
fn a_bad_piece_is_an_error_spares_the_others_and_is_remembered_until_the_copy_is_replaced() {
    let (disk, bytes) = (new_disk(), noise(1, 100_000));
    let device = open(&disk);
    store(&device, BLOCK, &bytes);
    device.take_changes(10);
    flip(&disk, BLOCK, DATA_OFFSET + 40_000);
    assert!(matches!(read(&device, BLOCK, 0, 100_000), Err(StoreError::Damaged { offset: 32_768, .. })));
    assert!(read(&device, BLOCK, 49_152, 50_848).unwrap() == bytes[49_152..]);
    assert_eq!(device.take_changes(10), (vec![(BLOCK, Some(Held { len: 100_000, damaged: true }))], true));

    let device = open(&disk);
    assert!(device.is_damaged(BLOCK));
    let staged = device.stage(BLOCK, VOLUME, Room::Exactly(100_000)).unwrap();
    staged.append(0, &bytes, None).unwrap();
    staged.seal().unwrap();
    assert!(read(&device, BLOCK, 0, 100_000).unwrap() == bytes);
    assert!(!open(&disk).is_damaged(BLOCK));
}

#[test]
fn the_scrub_sees_damage_to_the_header_and_the_sums_of_a_file_that_is_open() {
    for at in [3, 2049] {
        let disk = new_disk();
        let device = open(&disk);
        store(&device, BLOCK, &noise(1, 100_000));
        let (copy, mut buffer) = (device.get(BLOCK).unwrap().unwrap(), vec![0; MIB as usize]);
        assert_eq!(copy.scrub(0, &mut buffer).unwrap(), 100_000);
        flip(&disk, BLOCK, at);
        assert!(copy.scrub(0, &mut buffer).is_err() && device.is_damaged(BLOCK));
    }
}

#[test]
fn bytes_that_do_not_match_their_writers_sums_are_not_stored() {
    let copy = open(&new_disk()).write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    assert!(matches!(copy.append(0, b"garbled", Some(&[piece::sum(b"written")])), Err(StoreError::Garbled(_))));
    assert_eq!(copy.end(), 0);
}

#[test]
fn a_file_under_the_name_of_another_block_yields_nothing() {
    let disk = new_disk();
    store(&open(&disk), BLOCK, b"the seventh block");
    disk.rename(&sealed_name(BLOCK), &sealed_name(BlockId(8))).unwrap();
    let device = open(&disk);
    assert!(read(&device, BlockId(8), 0, 4).is_err() && device.is_damaged(BlockId(8)));
}

#[test]
fn another_blocks_bytes_and_sums_pass_neither_under_the_right_header_nor_under_none() {
    for keeps_header in [true, false] {
        let (disk, other) = (new_disk(), BlockId(8));
        let device = open(&disk);
        store(&device, BLOCK, &noise(1, 40_000));
        store(&device, other, &noise(2, 40_000));
        let mut file = contents(&disk, &sealed_name(other));
        file[..32]
            .copy_from_slice(&if keeps_header { contents(&disk, &sealed_name(BLOCK)) } else { vec![0; 32] }[..32]);
        disk.open(&sealed_name(BLOCK)).unwrap().write_at(&file, 0).unwrap();
        let device = open(&disk);
        assert!([0, 20_000, 39_000].iter().all(|&offset| read(&device, BLOCK, offset, 10).is_err()));
        assert!(device.is_damaged(BLOCK));
    }
}

#[test]
fn a_block_of_version_1_is_read_even_with_a_damaged_header() {
    let (disk, bytes) = (new_disk(), noise(1, 40_000));
    store(&open(&disk), BLOCK, &bytes);
    let mut file = contents(&disk, &sealed_name(BLOCK));
    file[8] = 1;
    let sum = piece::sum(&file[..28]);
    file[28..32].copy_from_slice(&sum.to_le_bytes());
    let sums: Vec<u8> = bytes.chunks(piece::SIZE).flat_map(|piece| piece::sum(piece).to_le_bytes()).collect();
    file[2048..][..sums.len()].copy_from_slice(&sums);
    disk.open(&sealed_name(BLOCK)).unwrap().write_at(&file, 0).unwrap();
    assert!(read(&open(&disk), BLOCK, 0, 40_000).unwrap() == bytes);
    flip(&disk, BLOCK, 3);
    assert!(read(&open(&disk), BLOCK, 0, 40_000).unwrap() == bytes);
}

#[test]
fn a_block_of_a_newer_format_is_refused_and_left_untouched() {
    let disk = new_disk();
    store(&open(&disk), BLOCK, b"data");
    let mut file = contents(&disk, &sealed_name(BLOCK));
    file[8] = 3;
    let sum = piece::sum(&file[..28]);
    file[28..32].copy_from_slice(&sum.to_le_bytes());
    let names = [sealed_name(BLOCK), format!("open/{}", BlockId(9))];
    names.iter().for_each(|name| disk.create(name).unwrap().write_at(&file, 0).unwrap());
    let device = open(&disk);
    assert!(matches!(read(&device, BLOCK, 0, 4), Err(StoreError::Newer { found: 3, .. })));
    assert!(!device.is_damaged(BLOCK) && names.iter().all(|name| contents(&disk, name) == file));
}

#[test]
fn a_mangled_file_gives_the_right_bytes_or_an_error() {
    let (disk, bytes) = (new_disk(), noise(1, 70_000));
    store(&open(&disk), BLOCK, &bytes);
    let (intact, mut outcomes) = (contents(&disk, &sealed_name(BLOCK)), [0, 0]);
    for seed in 0..1500 {
        let (mut rng, mut file, disk) = (fastrand::Rng::with_seed(seed), intact.clone(), new_disk());
        drop(open(&disk));
        for _ in 0..rng.u8(1..4) {
            let reach = [40, 2100, usize::MAX][rng.usize(..3)].min(file.len());
            let at = rng.usize(..=reach);
            let run = at..(at + rng.usize(1..3000)).min(file.len());
            match rng.u8(..6) {
                0 => file.truncate(at),
                1 => file.extend(noise(seed, run.len())),
                2 => file[run].fill(0),
                3 => rng.fill(&mut file[run]),
                // A mark that passes its own sum, and lies.
                4 if file.len() > 2048 => {
                    let mut mark = [(); 3].map(|()| (rng.u32(..) >> rng.u32(..32)).to_le_bytes()).concat();
                    mark.extend(piece::sum(&mark).to_le_bytes());
                    file[512 * rng.usize(1..4)..][..16].copy_from_slice(&mark);
                }
                _ => file.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << rng.u8(..8)),
            }
        }
        let dir = if rng.bool() { "open" } else { "blocks" };
        disk.create(&format!("{dir}/{BLOCK}")).unwrap().write_at(&file, 0).unwrap();
        let device = open(&disk);
        for offset in (0..70_000).step_by(10_000) {
            let found = read(&device, BLOCK, offset, 10_000);
            outcomes[usize::from(found.is_ok())] += 1;
            assert!(found.ok().is_none_or(|found| found == bytes[offset..][..10_000]), "seed {seed}");
        }
        assert_eq!(device.failure(), None, "seed {seed}");
    }
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}

#[test]
fn a_device_that_fails_a_write_is_out_of_use_and_a_second_sync_claims_nothing() {
    let disk = new_disk();
    let device = open(&disk);
    let copy = device.write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    copy.append(0, b"data", None).unwrap();
    disk.fail_after(Some(0));
    assert!(copy.sync().is_err());
    assert!(try_open(disk.clone(), 1).is_err());
    disk.fail_after(None);
    assert!(copy.sync().is_err());
    assert!(matches!(device.write(BlockId(8), VOLUME, Room::UpTo(MIB)), Err(StoreError::Failed(_))));
    // Its writer can still send elsewhere what it has acknowledged.
    copy.read(0, &mut [0; 4]).unwrap();
}

#[test]
fn nothing_is_written_where_a_device_used_to_be() {
    let dir = tempfile::tempdir().unwrap();
    let root = dir.path().join("disk");
    std::fs::create_dir(&root).unwrap();
    let devices = [(); 2].map(|()| try_open(HostDisk::new(&root), 1).unwrap());
    std::fs::rename(&root, dir.path().join("elsewhere")).unwrap();
    std::fs::create_dir(&root).unwrap();
    assert!(devices[0].write(BLOCK, VOLUME, Room::UpTo(MIB)).is_err());
    devices[1].probe();
    assert!(devices.iter().all(|device| device.failure().is_some()));
    assert_eq!(std::fs::read_dir(&root).unwrap().count(), 0);
}

#[test]
fn files_that_go_behind_its_back_are_reported_gone() {
    let disk = new_disk();
    let device = open(&disk);
    (1..=5).for_each(|id| store(&device, BlockId(id), b"data"));
    let device = open(&disk);
    device.take_changes(10);
    (1..=4).for_each(|id| disk.remove(&sealed_name(BlockId(id))).unwrap());
    assert!(device.get(BlockId(1)).unwrap().is_none());
    device.probe();
    assert_eq!((device.sealed_blocks(), device.take_changes(10).0.len()), (vec![BlockId(5)], 4));
}
