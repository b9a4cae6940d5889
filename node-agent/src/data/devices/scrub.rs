//! Reads every copy now and then, so that damage is found while other copies can still repair it.
//!
//! Each block has a fixed moment in the interval, by its id and the clock. So the work is spread evenly, and a restart
//! needs no record of how far it got.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use drover_model::BlockId;
use drover_store::{Class, Device};

use crate::data::config::Tuning;

const UNIT_BYTES: usize = 1 << 20;
const ONE_IN: u32 = 100;
const LONGEST_STEP: Duration = Duration::from_secs(60);

pub fn spawn(tuning: &Tuning, device: &Arc<Device>) {
    let (interval, rate, device) = (u64::from(tuning.scrub_interval), tuning.scrub_rate, device.clone());
    if interval > 0 && rate > 0 {
        let started = std::thread::Builder::new().name("scrub".into()).spawn(move || run(&device, interval, rate));
        started.map(drop).unwrap_or_else(|error| tracing::warn!(%error, "cannot start the scrub"));
    }
}

fn clock_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// Whether the moment of the block with this hash lies in `from..to`.
fn is_due(hash: u64, from: u64, to: u64, interval: u64) -> bool {
    (hash % interval + interval - from % interval) % interval < to.saturating_sub(from)
}

fn run(device: &Arc<Device>, interval: u64, rate: u64) {
    let mut from = clock_seconds();
    while device.failure().is_none() {
        std::thread::sleep(Duration::from_secs(interval.div_ceil(16)).min(LONGEST_STEP));
        let to = clock_seconds();
        let hash = |block| rustc_hash::FxBuildHasher.hash_one((device.id(), block));
        let due = device.sealed_blocks().into_iter().filter(|&block| is_due(hash(block), from, to, interval));
        due.for_each(|block| check(device, block, rate));
        from = to;
    }
}

/// The device itself takes note of what fails.
fn check(device: &Arc<Device>, block: BlockId, rate: u64) {
    let Ok(Some(copy)) = device.get(block) else { return };
    let (copy, mut buffer, mut offset) = (copy.with_class(Class::Background), vec![0; UNIT_BYTES], 0);
    while offset < copy.end() && !device.is_damaged(block) && device.failure().is_none() {
        device.activity.admit(UNIT_BYTES, ONE_IN);
        let start = Instant::now();
        let Ok(len) = copy.scrub(offset, &mut buffer) else { return };
        offset += len as u32;
        std::thread::sleep(Duration::from_secs_f64(len as f64 / rate as f64).saturating_sub(start.elapsed()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_block_is_due_once_an_interval_however_the_steps_fall() {
        for hash in [0, 1, 59, 60, u64::MAX] {
            let steps = [1000, 1001, 1007, 1007, 1040, 1060];
            assert_eq!(steps.windows(2).filter(|step| is_due(hash, step[0], step[1], 60)).count(), 1);
            assert!(is_due(hash, 1000, 9000, 60) && !is_due(hash, 1000, 900, 60));
        }
    }
}
