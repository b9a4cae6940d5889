//! A device's cache of other nodes' blocks.

use drover_store::{Class, piece};

use super::*;

const PIECE: usize = piece::SIZE;

fn cache(device: &Device, block: BlockId, bytes: &[u8], pieces: std::ops::Range<usize>) {
    let part = &bytes[pieces.start * PIECE..bytes.len().min(pieces.end * PIECE)];
    device.cache(block, VOLUME, (pieces.start * PIECE) as u32, part, Some(&"why".into())).unwrap();
}

/// Which pieces can be read. Each that can is right.
fn readable(device: &Device, bytes: &[u8]) -> Vec<usize> {
    let is_there = |&(at, expected): &(usize, &[u8])| {
        let mut out = vec![0; PIECE];
        let read = device.read_cached(BLOCK, (at * PIECE) as u32, &mut out, Class::Foreground);
        read.inspect(|&(len, _)| assert!(out[..len] == *expected, "piece {at} is wrong")).is_some()
    };
    bytes.chunks(PIECE).enumerate().filter(is_there).map(|(at, _)| at).collect()
}

#[test]
fn pieces_come_in_any_order_and_are_found_again_with_their_reason() {
    let (disk, bytes) = (new_disk(), noise(1, 9 * PIECE + 100));
    let device = open(&disk);
    [9..10, 2..4, 0..1].into_iter().for_each(|pieces| cache(&device, BLOCK, &bytes, pieces));
    for device in [device, open(&disk)] {
        assert_eq!(readable(&device, &bytes), [0, 2, 3, 9]);
        let cached = device.cached(BLOCK).unwrap();
        assert_eq!((cached.bytes as usize, cached.reason.as_deref()), (3 * PIECE + 100, Some("why")));
        assert_eq!((device.held(BLOCK).is_none(), device.space().used_bytes), (true, 0), "it is no copy");
    }
}

#[test]
fn the_short_piece_of_a_block_that_has_grown_since_is_not_served() {
    let (disk, bytes) = (new_disk(), noise(1, 4 * PIECE));
    let device = open(&disk);
    cache(&device, BLOCK, &bytes[..PIECE + 7], 0..2);
    assert_eq!(device.cached_run(BLOCK, 0..2 * piece::BYTES), Some((true, piece::BYTES)));
    cache(&device, BLOCK, &bytes, 3..4);
    assert_eq!(open(&disk).cached(BLOCK).unwrap().bytes, 2 * piece::BYTES);
    assert_eq!([readable(&device, &bytes), readable(&open(&disk), &bytes)], [[0, 3]; 2]);
}

#[test]
fn a_rotten_piece_is_a_miss_and_is_not_held_against_the_device() {
    let (disk, bytes) = (new_disk(), noise(1, 3 * PIECE));
    let device = open(&disk);
    cache(&device, BLOCK, &bytes, 0..3);
    disk.open(&format!("cache/{BLOCK}")).unwrap().write_at(&[!bytes[PIECE]], DATA_OFFSET + PIECE as u64).unwrap();
    assert_eq!((readable(&device, &bytes), device.failure()), (vec![0, 2], None));
    cache(&device, BLOCK, &bytes, 1..2);
    assert_eq!(readable(&device, &bytes), [0, 1, 2]);
}

#[test]
fn what_a_power_loss_leaves_is_right_or_missing() {
    let (mut rng, bytes, mut found) = (fastrand::Rng::with_seed(1), noise(1, 8 * PIECE + 5), 0);
    for _ in 0..200 {
        let disk = new_disk();
        let device = open(&disk);
        (0..6).map(|_| rng.usize(..9)).for_each(|at| cache(&device, BLOCK, &bytes, at..at + 2));
        disk.sync_dir("cache").unwrap();
        found += readable(&open(&disk.after_power_loss(&mut rng)), &bytes).len();
    }
    assert!(found > 0, "no piece ever outlived the loss");
}

#[test]
fn the_cache_gives_way_to_copies_at_once() {
    let fill = |with_cache: bool| {
        let (device, bytes) = (open(&MemoryDisk::new(64 << 20)), noise(1, MIB as usize));
        let blocks = (100..).map(BlockId).take_while(|_| with_cache && device.cache_room_bytes() >= MIB.into());
        let cached = blocks.map(|block| cache(&device, block, &bytes, 0..64)).count();
        assert!(!with_cache || cached > 40, "only {cached} MiB were cached");
        let stored = (1000..).map_while(|id| device.write(BlockId(id), VOLUME, Room::Exactly(MIB)).ok());
        stored.map(|copy| copy.append(0, &bytes, None).and_then(|_| copy.seal()).unwrap()).count()
    };
    assert_eq!(fill(true), fill(false));
}
