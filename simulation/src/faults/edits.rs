//! What an administrator changes while programs run, and changes back.

use drover_model::{BudgetCapacity, Consistency, DataPath, Lineage, Resource, SnapshotSchedule, Step, StepState, Tier};
use drover_proto::admin::{Drain, GetVolume, UpdateVolume};
use drover_proto::trash::EmptyTrash;

use super::strike::{Strike, Target, any};
use crate::cluster::settings::{VOLUME, VOLUME_BYTES};
use crate::machine::{draw, one_in};
use crate::model::history::Effect::{self, NoRoomOnDisks, Wait};
use crate::model::history::Ending;
use crate::trace::note;
use crate::workload::items::era_directory;
use crate::world::HISTORY;

fn edit(strike: &mut Strike, target: Target, effects: &[Effect], [edited, usual]: [Resource; 2]) -> Option<()> {
    strike.claim(&[target])?;
    strike.begin(effects, format!("{edited:?}"));
    let apply =
        |resource| strike.world.cluster.admin.apply(vec![resource]).inspect_err(|error| note!("refused: {error}"));
    let _ = apply(edited);
    strike.last();
    apply(usual).expect("the usual resource to be taken");
    Some(())
}

pub fn drain(strike: &mut Strike) -> Option<()> {
    let (node, admin) = (any(strike.world.cluster.nodes), &strike.world.cluster.admin);
    strike.claim(&[Target::Drain])?;
    strike.begin(&[Wait], &node.name);
    let drain = |undo| note!("{:?}", admin.call(Drain { node: node.name.as_str().into(), undo, watch: false }));
    drain(false);
    strike.last();
    drain(true);
    Some(())
}

pub fn pool_edit(strike: &mut Strike) -> Option<()> {
    let (usual, node) = (strike.world.cluster.settings.pool(), any(strike.world.cluster.nodes));
    let (mut pool, device) = (usual.clone(), draw(|rng| rng.usize(..usual.devices.len())));
    match draw(|rng| rng.u8(..5)) {
        0 => drop(pool.devices.remove(device)),
        1 => pool.devices[device].tier = Some(*any(&[Tier::Ssd, Tier::Hdd])),
        2 => pool.devices[device].node_selector = [("name".into(), node.name.clone())].into(),
        3 => pool.failure_domain_key = "name".into(),
        // A slip, which leaves too few nodes.
        _ => pool.node_selector = [("name".into(), node.name.clone())].into(),
    }
    edit(strike, Target::Pool, &[Wait], [pool, usual].map(Resource::Pool))
}

pub fn small_pool(strike: &mut Strike) -> Option<()> {
    let usual = strike.world.cluster.settings.pool();
    let mut pool = usual.clone();
    pool.devices.iter_mut().for_each(|device| device.capacity_bytes = Some(draw(|rng| 256 << rng.u8(10..15))));
    edit(strike, Target::Pool, &[Wait, NoRoomOnDisks], [pool, usual].map(Resource::Pool))
}

pub fn policy_edit(strike: &mut Strike) -> Option<()> {
    let usual = strike.world.cluster.settings.policy.clone();
    let mut policy = usual.clone();
    draw(|rng| {
        policy.replicas = rng.u8(2..=4);
        policy.sync_replicas = rng.u8(2..=policy.replicas.min(3));
        policy.min_failure_domains = rng.u8(1..=3);
        (policy.superlocal, policy.transfers.flow_control) = (rng.bool(), rng.bool());
        policy.consistency = if rng.bool() { Consistency::Strong } else { Consistency::CloseToOpen };
        policy.access_times = rng.bool();
        policy.tiers = [&[Tier::Ssd][..], &[Tier::Hdd], &[Tier::Hdd, Tier::Ssd], &usual.tiers][rng.usize(..4)].into();
        policy.snapshots = (rng.u8(..4) == 0).then_some(SnapshotSchedule { every_seconds: 2, keep: 2 });
    });
    edit(strike, Target::Policy, &[Wait], [policy, usual].map(Resource::Policy))
}

pub fn budget_edit(strike: &mut Strike) -> Option<()> {
    let usual = strike.world.cluster.settings.budget();
    let (mut budget, percent) = (usual.clone(), *any(&[0.0, 1.0, 50.0]));
    (budget.capacity, budget.period) = (BudgetCapacity::Percent(percent), usual.period / 10);
    edit(strike, Target::Budget, &[], [budget, usual].map(Resource::Budget))
}

/// A pipeline in which one step writes what the next reads.
pub fn lineage_edit(strike: &mut Strike) -> Option<()> {
    let era = era_directory(strike.world.control.with(|control| control.era));
    let at = |dir| vec![DataPath { volume: VOLUME.into(), path: format!("/{era}/{dir}") }];
    let step = |name: &str, reads, writes| {
        let state = *any(&[StepState::Pending, StepState::Running, StepState::Done]);
        // An empty selector names every node, whose caches then fill.
        let node_selector = any(&[None, Some(Default::default())]).clone();
        Step { name: name.into(), state, reads: at(reads), writes: at(writes), node_selector }
    };
    let steps = vec![step("first", "fixed", "documents"), step("second", "documents", "logs")];
    edit(strike, Target::Lineage, &[], [Lineage { steps }, Lineage::default()].map(Resource::Lineage))
}

/// It also checks that the volume had kept to its size.
pub fn volume_growth(strike: &mut Strike) -> Option<()> {
    strike.claim(&[Target::Volume])?;
    strike.begin(&[], VOLUME);
    let admin = &strike.world.cluster.admin;
    let volume = admin.call(GetVolume { name: VOLUME.into() }).expect("the volume");
    HISTORY.with(|history| {
        // Changes that are set aside may take a volume past its size.
        if history.session_ends.iter().all(|end| end.ending != Ending::Unsent) {
            history.usage.push((volume.used_bytes, volume.size_bytes));
        }
    });
    let size_bytes = Some(VOLUME_BYTES.min(volume.size_bytes * if one_in(2) { 2 } else { 1 }));
    admin
        .call(UpdateVolume { name: VOLUME.into(), size_bytes, ..UpdateVolume::default() })
        .expect("the volume to grow");
    Some(())
}

pub fn trash_emptying(strike: &mut Strike) -> Option<()> {
    strike.claim(&[Target::Volume])?;
    strike.begin(&[], VOLUME);
    note!("{:?}", strike.world.cluster.admin.call(EmptyTrash { volume: VOLUME.into() }));
    Some(())
}
