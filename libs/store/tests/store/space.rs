//! Devices that fill up.

use super::*;

#[test]
fn a_full_device_refuses_new_blocks_takes_what_is_owed_and_resumes_after_a_delete() {
    for (filesystem, capacity) in [(32 << 20, None), (1 << 30, Some(32 << 20))] {
        let device = open(&MemoryDisk::new(filesystem));
        device.configure(capacity, false);
        let mut blocks = Vec::new();
        while let Ok(copy) = device.write(BlockId(blocks.len() as u64 + 100), VOLUME, Room::UpTo(64 * MIB)) {
            copy.append(0, &vec![1; copy.limit() as usize], None).unwrap();
            blocks.push(copy.block());
        }
        let space = device.space();
        assert!(space.free_bytes == 0 && (26 << 20..=32 << 20).contains(&space.used_bytes), "{space:?}");
        assert!(matches!(device.stage(BLOCK, VOLUME, Room::Exactly(1)), Err(StoreError::Full)));
        assert_eq!(read(&device, blocks[0], 0, 1).unwrap(), [1]);

        let owed = device.write(BLOCK, VOLUME, Room::Owed(MIB)).unwrap();
        owed.append(0, &vec![2; MIB as usize], None).unwrap();
        owed.seal().unwrap();

        blocks.iter().chain([&BLOCK]).for_each(|&block| device.remove(block).unwrap());
        drop(device.write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap());
        drop(device.stage(BLOCK, VOLUME, Room::Exactly(MIB)).unwrap());
        assert_eq!((device.space().used_bytes, device.failure()), (0, None));
    }
}

#[test]
fn an_append_that_meets_a_full_filesystem_leaves_the_block_and_the_device_sound() {
    let disk = MemoryDisk::new(8 << 20);
    let device = open(&disk);
    let copy = device.write(BLOCK, VOLUME, Room::UpTo(MIB)).unwrap();
    copy.append(0, b"acknowledged", None).unwrap();
    disk.create("ballast").unwrap().write_at(&vec![0; disk.space().unwrap().1 as usize], 0).unwrap();
    assert!(matches!(copy.append(12, b"more", None), Err(StoreError::Full)));
    copy.seal().unwrap();
    assert_eq!(read(&open(&disk), BLOCK, 0, 12).unwrap(), b"acknowledged");
}

#[test]
fn writers_leave_a_reserve_of_which_repair_takes_half_and_compaction_takes_nothing_from_them() {
    let device = open(&MemoryDisk::new(1 << 30));
    device.configure(Some(64 << 20), false);
    let mut next = 100;
    let mut take = |room: Room| {
        next += 1;
        let copy = device.stage(BlockId(next), VOLUME, room).ok()?;
        copy.append(0, &vec![1; copy.limit() as usize], None).unwrap();
        copy.seal().unwrap();
        Some(copy.block())
    };
    let free_bytes = device.space().free_bytes;
    let compacted = take(Room::Owed(3 * MIB)).unwrap();
    device.lend_reserve(&[compacted]);
    assert_eq!((device.space().free_bytes, free_bytes), (60 << 20, 60 << 20));
    device.lend_reserve(&[]);

    while take(Room::UpTo(64 * MIB)).is_some() {}
    assert!(device.space().reserve_bytes >= 4 << 20);
    while take(Room::Needed(MIB / 4)).is_some() {}
    assert!((2 << 20..3 << 20).contains(&device.space().reserve_bytes), "{:?}", device.space());
}
