//! Having copies read back from their disks before anything rests on them.
//!
//! A report says only what an agent believes. A file may have been deleted or have rotted since it last looked.

use std::time::Duration;

use drover_model::BlockId;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::drops;
use crate::cluster::{BlockState, Cluster, Copy, DeviceIx};

/// Longer than a slow disk takes over a full window, or the first witness would expire while the last is read.
const PROOF_LIFE: Duration = Duration::from_secs(600);

pub type Witnesses = SmallVec<[DeviceIx; 4]>;

#[derive(Clone, Copy)]
enum Proof {
    Asked,
    Sound { after: u64, at: Duration },
}

#[derive(Default)]
pub struct Proofs(FxHashMap<(BlockId, DeviceIx), Proof>);

impl Proofs {
    pub fn note_asked(&mut self, block: BlockId, device: DeviceIx) {
        self.0.insert((block, device), Proof::Asked);
    }

    /// The check was sent when `after` orders had been decided, and ended `at` that time.
    pub fn note_sound(&mut self, block: BlockId, device: DeviceIx, after: u64, at: Duration) {
        self.0.insert((block, device), Proof::Sound { after, at });
    }

    pub fn forget(&mut self, block: BlockId, device: DeviceIx) {
        self.0.remove(&(block, device));
    }

    pub fn is_asked(&self, block: BlockId, device: DeviceIx) -> bool {
        matches!(self.0.get(&(block, device)), Some(Proof::Asked))
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, proof| !matches!(proof, Proof::Sound { at, .. } if now >= *at + PROOF_LIFE));
    }

    /// Whether the copy was found sound after order number `serial` was decided.
    pub fn is_sound(&self, block: BlockId, device: DeviceIx, serial: u64) -> bool {
        matches!(self.0.get(&(block, device)), Some(Proof::Sound { after, .. }) if *after >= serial)
    }
}

/// An older agent cannot.
pub fn can_check(cluster: &Cluster, device: DeviceIx) -> bool {
    cluster.fleet.holder(device).revision > 0
}

pub fn checkable<'a>(cluster: &'a Cluster, state: BlockState<'a>) -> impl Iterator<Item = &'a Copy> {
    let reports = |copy: &&Copy| cluster.fleet.holder(copy.device).is_reporting() && can_check(cluster, copy.device);
    state.block.copies.iter().filter(move |copy| state.is_usable(copy)).filter(reports)
}

/// The fewest copies on whose word the one on `device` could go.
pub fn witnesses(cluster: &Cluster, block: BlockId, device: DeviceIx) -> Option<Witnesses> {
    let state = cluster.block_state(block)?;
    let (copy, counted) = (state.block.copies.iter().find(|copy| copy.device == device)?, state.counted());
    let mut all: Witnesses = checkable(cluster, state).map(|other| other.device).collect();
    all.sort_by_key(|other| (cluster.fleet[*other].node != cluster.fleet[device].node, !counted.contains(other)));
    let enough = |&count: &usize| drops::may_drop_for(state, copy, 0, |other| all[..count].contains(&other.device));
    let count = (1..=all.len()).find(enough)?;
    Some(all[..count].into())
}
