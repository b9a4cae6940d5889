//! The status of the cluster: the planner's account, with the catalog's figures for each volume.

use drover_catalog::VolumeInfo;
use drover_planner::{Planner, VolumeHealth};
use drover_proto::admin::{ClusterStatus, Hazard, Health, Traffic, VolumeStatus};
use drover_proto::rpc::CallError;

use super::calls::no_volume;
use super::{Shared, backups, lineage};

const MAX_PROBLEMS: usize = 50;
/// Keeps the status within one frame.
const MAX_TRAFFIC: usize = 10_000;

fn volume_status(info: VolumeInfo, health: VolumeHealth) -> VolumeStatus {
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
        health: health.health,
        problems: health.problems,
        lag_bytes: health.lag_bytes,
        lag_seconds: health.lag_seconds,
    }
}

/// The planner learns of the volume as it is now, before anyone is told of it.
pub fn volume(shared: &Shared, name: &str) -> Result<VolumeStatus, CallError> {
    let info = shared.catalog.volume(name).ok_or_else(|| no_volume(name))?;
    let mut state = shared.current();
    if state
        .planner
        .volumes()
        .get(&info.id)
        .is_none_or(|known| (&known.policy, &known.claim) != (&info.policy, &info.claim))
    {
        state.follow_volumes(&shared.catalog);
    }
    state.planner.catch_up();
    let health = state.planner.volume_health().remove(&info.id).unwrap_or_default();
    Ok(volume_status(info, health))
}

fn hazards(shared: &Shared, planner: &Planner) -> Vec<Hazard> {
    [planner.hazards(), planner.space_hazards(), backups::hazards(shared, planner), shared.catalog.hazards()].concat()
}

pub fn cluster(shared: &Shared) -> ClusterStatus {
    let mut state = shared.current();
    state.planner.catch_up();
    let planner = &state.planner;
    let mut healths = planner.volume_health();
    let status = |info: VolumeInfo| {
        let health = healths.remove(&info.id).unwrap_or_default();
        volume_status(info, health)
    };
    let volumes: Vec<_> = shared.catalog.volumes().into_iter().map(status).collect();
    let (mut pools, policies) = (planner.pool_statuses(), planner.policy_statuses());
    let mut hazards = hazards(shared, planner);

    let named = |kind: &str, name: &str, problems: &[String]| -> Vec<_> {
        problems.iter().map(|problem| format!("{kind} {name}: {problem}")).collect()
    };
    let mut problems: Vec<_> = planner.awaited().into_iter().collect();
    // An empty pool that no volume uses harms no data.
    let in_use = |pool: &str| {
        volumes
            .iter()
            .any(|volume| planner.roster().policies.get(&volume.policy).is_some_and(|policy| policy.pool == pool))
    };
    let degraded = !problems.is_empty() || pools.iter().any(|pool| !pool.problems.is_empty() && in_use(&pool.name));
    let degraded = degraded || !hazards.is_empty();
    hazards.truncate(MAX_PROBLEMS);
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
    }
}
