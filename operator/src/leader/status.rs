//! The status of the cluster: the planner's account, with the catalog's figures for each volume.

use std::collections::{BTreeMap, HashMap};

use drover_catalog::VolumeInfo;
use drover_model::VolumeId;
use drover_planner::{Planner, Volume, VolumeHealth};
use drover_proto::admin::{
    ClusterStatus, FindVolume, Hazard, Health, ListVolumes, ListedVolume, PolicyStatus, Traffic, VolumeStatus,
};
use drover_proto::rpc::CallError;

use super::volume_names::no_volume;
use super::{Shared, backups, lineage};

const MAX_PROBLEMS: usize = 50;
/// Of hazards, so that many of one kind hide none of another.
const MAX_OF_KIND: usize = 20;
const MAX_TRAFFIC: usize = 10_000;
const MAX_LISTED: u32 = 10_000;
const VOLUMES_PER_TURN: usize = 1024;

fn volume_status(info: VolumeInfo, trash_bytes: u64, health: VolumeHealth) -> VolumeStatus {
    VolumeStatus {
        name: info.name,
        id: info.id,
        policy: info.policy,
        claim: info.claim,
        source: info.source,
        snapshot: info.snapshot,
        created_unix_seconds: info.created_unix_seconds,
        size_bytes: info.size_bytes,
        used_bytes: info.used_bytes,
        inodes: info.inodes,
        trash_bytes,
        health: health.health,
        problems: health.problems,
        lag_bytes: health.lag_bytes,
        lag_seconds: health.lag_seconds,
    }
}

/// The planner learns of the volume as it is now, before anyone is told of it.
pub fn volume(shared: &Shared, name: &str) -> Result<VolumeStatus, CallError> {
    let mut state = shared.current();
    let info = shared.catalog.volume(name).ok_or_else(|| no_volume(name))?;
    let known = Volume { name: info.name.clone(), policy: info.policy.clone(), claim: info.claim.clone() };
    state.planner.put_volume(info.id, Some(known));
    state.planner.catch_up();
    let health = state.planner.health_of(info.id);
    let trash_bytes = shared.catalog.trash_bytes_of(info.id);
    Ok(volume_status(info, trash_bytes, health))
}

pub fn find(shared: &Shared, call: FindVolume) -> Option<VolumeStatus> {
    match call {
        FindVolume::Named(name) => volume(shared, &name).ok(),
        FindVolume::WithId(id) => volume(shared, &shared.catalog.volume_by_id(id)?.name).ok().filter(|it| it.id == id),
    }
}

pub fn list(shared: &Shared, call: ListVolumes) -> Vec<ListedVolume> {
    let (mut healths, catalog) = (shared.current().planner.volume_health(), &shared.catalog);
    let mut from = Some(call.from);
    let pages = std::iter::from_fn(|| {
        let page = catalog.volumes_from(from?, call.snapshots, VOLUMES_PER_TURN);
        from = page.last().and_then(|last| last.id.0.checked_add(1)).map(VolumeId);
        Some(page)
    });
    let describe = |info: VolumeInfo| {
        let health = healths.remove(&info.id).unwrap_or_default();
        let wanted =
            (call.source.is_none() || info.source == call.source) && !(call.unwell && health.health == Health::Healthy);
        wanted.then(|| {
            let source_id = info.source.as_ref().and_then(|name| catalog.volume(name)).map(|source| source.id);
            let trash_bytes = catalog.trash_bytes_of(info.id);
            ListedVolume { status: volume_status(info, trash_bytes, health), source_id }
        })
    };
    pages.flatten().filter_map(describe).take(call.limit.min(MAX_LISTED) as usize).collect()
}

fn hazards(shared: &Shared, planner: &Planner) -> Vec<Hazard> {
    [planner.hazards(), planner.space_hazards(), backups::hazards(shared, planner), shared.catalog.hazards()]
        .into_iter()
        .flatten()
        .chain(shared.schedules.hazards())
        .chain(shared.sessions.hazards())
        .collect()
}

pub fn policies(planner: &Planner, trash: &BTreeMap<VolumeId, u64>) -> Vec<PolicyStatus> {
    let (mut policies, room) = (planner.policy_statuses(), planner.trash_room(trash));
    policies.iter_mut().for_each(|policy| policy.trash_bytes = room.get(&policy.name).copied().unwrap_or(0));
    policies
}

pub fn cluster(shared: &Shared) -> ClusterStatus {
    let (infos, trash) = (shared.catalog.volumes(), shared.catalog.trash_bytes());
    let requested = shared.ahead.requested();
    let mut state = shared.current();
    state.planner.catch_up();
    let planner = &state.planner;
    let mut healths = planner.volume_health();
    let status = |info: VolumeInfo| {
        let health = healths.remove(&info.id).unwrap_or_default();
        let trash_bytes = trash.get(&info.id).copied().unwrap_or(0);
        volume_status(info, trash_bytes, health)
    };
    let volumes: Vec<_> = infos.into_iter().map(status).collect();
    let (mut pools, policies) = (planner.pool_statuses(), policies(planner, &trash));
    let mut hazards = hazards(shared, planner);

    let named = |kind: &str, name: &str, problems: &[String]| -> Vec<_> {
        problems.iter().map(|problem| format!("{kind} {name}: {problem}")).collect()
    };
    let mut problems: Vec<_> = planner.awaited().into_iter().collect();
    // An empty pool that no volume uses harms no data.
    let in_use = |pool: &str| {
        volumes
            .iter()
            .any(|volume| planner.membership().policies.get(&volume.policy).is_some_and(|policy| policy.pool == pool))
    };
    let degraded = !problems.is_empty() || pools.iter().any(|pool| !pool.problems.is_empty() && in_use(&pool.name));
    let degraded = degraded || !hazards.is_empty();
    let mut counts = HashMap::new();
    hazards.retain(|hazard| {
        *counts.entry(hazard.kind.clone()).and_modify(|count| *count += 1).or_insert(1) <= MAX_OF_KIND
    });
    problems.extend(hazards.iter().map(|hazard| hazard.message.clone()));
    problems.extend(pools.iter().flat_map(|pool| named("pool", &pool.name, &pool.problems)));
    problems.extend(volumes.iter().flat_map(|volume| named("volume", &volume.name, &volume.problems)));
    for policy in &policies {
        let told = |problem: &String| {
            volumes.iter().any(|volume| {
                volume.policy == policy.name && volume.problems.iter().any(|told| told.ends_with(problem))
            })
        };
        let untold: Vec<_> = policy.problems.iter().filter(|problem| !told(problem)).cloned().collect();
        problems.extend(named("policy", &policy.name, &untold));
    }
    // On Kubernetes these are in each hint's own status.
    for (name, hint) in planner.config().iter().filter(|_| shared.declared.is_some()).flat_map(|config| &config.lineage)
    {
        problems.extend(named("hint", name, &lineage::problems(&shared.catalog, hint)));
    }
    if problems.len() > MAX_PROBLEMS {
        let more = problems.split_off(MAX_PROBLEMS).len();
        problems.push(format!("and {more} more"));
    }

    let traffic = state.traffic.iter().take(MAX_TRAFFIC).filter_map(
        |((volume, node), &[read_bytes, remote_bytes, written_bytes])| {
            let volume = planner.volumes().get(volume)?.name.clone();
            Some(Traffic { node: node.clone(), volume, read_bytes, remote_bytes, written_bytes })
        },
    );
    for pool in &mut pools {
        let own = hazards.iter().filter(|hazard| hazard.pool.as_ref().is_none_or(|name| *name == pool.name));
        pool.problems.extend(own.map(|hazard| hazard.message.clone()));
    }
    let floor = if degraded { Health::Degraded } else { Health::Healthy };
    ClusterStatus {
        cluster: shared.catalog.cluster().to_string(),
        health: volumes.iter().map(|volume| volume.health).fold(floor, Health::max),
        problems,
        hazards,
        pools,
        policies,
        nodes: planner.node_statuses(),
        volumes,
        budgets: planner.budget_statuses(),
        traffic: traffic.collect(),
        algorithms: planner.algorithms(shared.flows.measured_nodes().0 > 0),
        warming: shared.ahead.warmings(planner, &requested),
    }
}
