//! Power is cut at a random call, and what was not synced is dropped or torn.

use std::sync::Arc;

use drover_store::OpenCopy;

use super::*;

const BLOCKS: usize = 3;
const BLOCK_BYTES: usize = 200_000;

/// What the store has said of one block.
#[derive(Clone, Copy, Default)]
struct Promised {
    durable: usize,
    appended: usize,
}

fn append(copy: &OpenCopy, bytes: &[u8], len: usize) -> Result<(), StoreError> {
    match &bytes[copy.end() as usize..] {
        [] => Ok(()),
        rest => copy.append(copy.end(), &rest[..len.min(rest.len())], None).map(drop),
    }
}

/// Writes, syncs, seals, reopens and replaces blocks until the disk stops working.
fn work(
    disk: &MemoryDisk,
    blocks: &[Vec<u8>],
    promised: &mut [Promised],
    rng: &mut fastrand::Rng,
) -> Result<(), StoreError> {
    let device = try_open(disk.clone(), 1)?;
    if rng.bool() {
        device.seal_orphans();
    }
    let mut copies: [Option<Arc<OpenCopy>>; BLOCKS] = Default::default();
    let mut step = || -> Result<(), StoreError> {
        let index = rng.usize(..BLOCKS);
        let (id, bytes, promised) = (BlockId(index as u64 + 1), &blocks[index], &mut promised[index]);
        let len = [rng.usize(1..100), rng.usize(1..6000), 4096, 16_384, rng.usize(1..40_000)][rng.usize(..5)];
        let Some(copy) = copies[index].clone() else {
            match device.held(id).filter(|_| rng.u8(..4) == 0) {
                Some(held) => {
                    let staged = device.stage(id, VOLUME, Room::Exactly(held.len))?;
                    staged.append(0, &bytes[..held.len as usize], None)?;
                    staged.seal().or_else(|error| if let StoreError::Busy(_) = error { Ok(()) } else { Err(error) })?;
                }
                None => copies[index] = Some(Arc::new(device.write(id, VOLUME, Room::UpTo(MIB))?)),
            }
            return Ok(());
        };
        let before = copy.end() as usize;
        match rng.u8(..20) {
            0 => {
                copies[index] = None;
                copy.seal()?;
                promised.durable = before;
            }
            kind @ 1..8 => {
                let racing = kind < 4 && before < BLOCK_BYTES;
                if racing {
                    // After this append the sync has work to do, and nothing to settle under the appenders' lock.
                    append(&copy, bytes, 1)?;
                    let (copy, bytes) = (Arc::downgrade(&copy), bytes.clone());
                    disk.during_next_sync(move || drop(copy.upgrade().map(|copy| append(&copy, &bytes, len))));
                }
                copy.sync()?;
                promised.durable = before + usize::from(racing);
            }
            _ => append(&copy, bytes, len)?,
        }
        promised.appended = copy.end() as usize;
        Ok(())
    };
    let outcome = (0..200).try_for_each(|_| step());
    device.close();
    outcome
}

#[test]
fn no_power_loss_or_kill_takes_what_was_promised_or_yields_a_wrong_byte() {
    let blocks: Vec<_> = (0..BLOCKS as u64).map(|seed| noise(seed, BLOCK_BYTES)).collect();
    let mut cut_short = 0;
    for seed in 0..400 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut disk, mut promised) = (new_disk(), [Promised::default(); BLOCKS]);
        for _ in 0..4 {
            disk.fail_after(Some(rng.u32(..150)));
            let _ = work(&disk, &blocks, &mut promised, &mut rng);
            disk.fail_after(None);
            let power_lost = rng.u8(..4) > 0;
            if power_lost {
                disk = disk.after_power_loss(&mut rng);
            }
            let device = try_open(disk.clone(), 1).unwrap();
            for ((bytes, promised), id) in blocks.iter().zip(&mut promised).zip((1..).map(BlockId)) {
                let len = device.get(id).unwrap().map_or(0, |copy| copy.end() as usize);
                let owed = if power_lost { promised.durable } else { promised.appended };
                assert!(len >= owed, "seed {seed}: {id:?} has {len} of {owed} bytes");
                assert!(len == 0 || read(&device, id, 0, len).unwrap() == bytes[..len], "seed {seed}");
                // A file that was never synced may have lost its header.
                assert!(!device.is_damaged(id) || promised.durable == 0, "seed {seed}: {id:?} is damaged");
                cut_short += u32::from(len < promised.appended);
                promised.appended = len;
            }
        }
    }
    assert!(cut_short > 100, "the disk lost unsynced bytes only {cut_short} times");
}
