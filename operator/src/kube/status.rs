//! Decides what the status of each resource should say. No I/O.

use drover_crds::{
    BudgetSpend, InputStatus, Invalid, LineageHintStatus, ReplicationBudgetStatus, StoragePolicyStatus,
    StoragePoolStatus,
};
use drover_model::{Policy, StepState, format_bytes};
use drover_proto::admin::{ClusterStatus, Health};
use drover_proto::lineage::Warming;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

use super::lineage::Followed;
use super::watch::claim_name;
use crate::leader::hint_subject;

const MAX_LISTED: usize = 10;

/// How a resource is doing, from which both its conditions follow.
#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Healthy,
    /// It works, with less than it asks for.
    Degraded(Vec<String>),
    /// With the reason, in one word.
    NotReady(&'static str, Vec<String>),
}

impl Verdict {
    fn degraded_by(problems: Vec<String>) -> Self {
        if problems.is_empty() { Self::Healthy } else { Self::Degraded(problems) }
    }

    pub fn invalid(invalid: &Invalid) -> Self {
        Self::NotReady("Invalid", vec![invalid.to_string()])
    }

    pub fn reason(&self) -> &'static str {
        match self {
            Self::Healthy => "Healthy",
            Self::Degraded(_) => "Degraded",
            Self::NotReady(reason, _) => reason,
        }
    }

    pub fn message(&self) -> String {
        let (Self::Degraded(problems) | Self::NotReady(_, problems)) = self else { return String::new() };
        let more =
            problems.len().checked_sub(MAX_LISTED).filter(|&more| more > 0).map(|more| format!("and {more} more"));
        problems.iter().take(MAX_LISTED).cloned().chain(more).collect::<Vec<_>>().join("; ")
    }

    /// A condition keeps its time for as long as it keeps its status.
    pub fn conditions(&self, generation: i64, before: &[Condition], now: Timestamp) -> Vec<Condition> {
        let condition = |(kind, holds): (&str, bool)| {
            let status = if holds { "True" } else { "False" };
            let same = before.iter().find(|condition| condition.type_ == kind && condition.status == status);
            Condition {
                type_: kind.into(),
                status: status.into(),
                reason: self.reason().into(),
                message: self.message(),
                observed_generation: Some(generation),
                last_transition_time: same.map_or(Time(now), |condition| condition.last_transition_time.clone()),
            }
        };
        [("Ready", !matches!(self, Self::NotReady(..))), ("Degraded", *self != Self::Healthy)].map(condition).into()
    }
}

fn count(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}

/// Absent until the leader has taken the pool in. The same holds for a budget.
pub fn pool(name: &str, cluster: &ClusterStatus) -> Option<(Verdict, StoragePoolStatus)> {
    let pool = cluster.pools.iter().find(|pool| pool.name == name)?;
    let or =
        |otherwise: &str| if pool.problems.is_empty() { vec![otherwise.to_owned()] } else { pool.problems.clone() };
    let verdict = if pool.nodes == 0 {
        Verdict::NotReady("NoNodes", or("spec.nodeSelector: no node that runs an agent has these labels"))
    } else if pool.nodes_up == 0 || pool.capacity_bytes == 0 {
        Verdict::NotReady("NoDevices", or("spec.devices: no member has a device in use"))
    } else {
        Verdict::degraded_by(pool.problems.clone())
    };
    let status = StoragePoolStatus {
        nodes: pool.nodes.into(),
        nodes_up: pool.nodes_up.into(),
        failure_domains: pool.failure_domains.into(),
        capacity: format_bytes(pool.capacity_bytes),
        used: format_bytes(pool.used_bytes),
        free: format_bytes(pool.free_bytes),
        warnings: pool.warnings.clone(),
        ..Default::default()
    };
    Some((verdict, status))
}

pub fn policy(
    name: &str,
    policy: &Policy,
    mut problems: Vec<String>,
    cluster: &ClusterStatus,
) -> (Verdict, StoragePolicyStatus) {
    let volumes: Vec<_> = cluster.volumes.iter().filter(|volume| volume.policy == name && !volume.snapshot).collect();
    let verdict = match pool(&policy.pool, cluster) {
        None => Verdict::NotReady(
            "PoolMissing",
            vec![format!("spec.pool: there is no StoragePool named {:?}", policy.pool)],
        ),
        Some((unready @ Verdict::NotReady(..), _)) => Verdict::NotReady(
            "PoolNotReady",
            vec![format!("spec.pool: {:?} is not ready: {}", policy.pool, unready.message())],
        ),
        Some(_) => {
            let unwell =
                volumes.iter().filter(|volume| volume.health != Health::Healthy && !volume.problems.is_empty());
            let told: Vec<String> = unwell
                .flat_map(|volume| volume.problems.iter().map(move |problem| (volume, problem)))
                .filter(|(_, problem)| !problems.iter().any(|known| problem.contains(known)))
                .map(|(volume, problem)| format!("{}: {problem}", claim_name(volume.claim.as_ref(), &volume.name)))
                .collect();
            problems.extend(told);
            Verdict::degraded_by(problems)
        }
    };
    let status = StoragePolicyStatus {
        volumes: count(volumes.len()),
        used: format_bytes(volumes.iter().map(|volume| volume.used_bytes).sum()),
        lag: format_bytes(volumes.iter().map(|volume| volume.lag_bytes).sum()),
        lag_seconds: count(volumes.iter().map(|volume| volume.lag_seconds).max().unwrap_or(0)),
        ..Default::default()
    };
    (verdict, status)
}

pub fn budget(name: &str, cluster: &ClusterStatus) -> Option<(Verdict, ReplicationBudgetStatus)> {
    let budget = cluster.budgets.iter().find(|budget| budget.name == name)?;
    let mut shares: Vec<_> = budget.volumes.iter().collect();
    shares.sort_by_key(|share| (std::cmp::Reverse(share.bytes), &share.volume));
    let spends = shares.iter().take(5 * MAX_LISTED).map(|share| BudgetSpend {
        name: claim_name(share.claim.as_ref(), &share.volume),
        spent: format_bytes(share.bytes),
    });
    let status = ReplicationBudgetStatus {
        capacity: format_bytes(budget.capacity_bytes),
        spent: format_bytes(budget.spent_bytes),
        extra_copies: count(budget.extra_copies),
        volumes: spends.collect(),
        imbalance_before: format!("{:.2}", budget.imbalance_before),
        imbalance_after: format!("{:.2}", budget.imbalance_after),
        ..Default::default()
    };
    Some((Verdict::Healthy, status))
}

fn input(warming: &Warming) -> InputStatus {
    let unmatched = warming.nodes.is_empty().then(|| "no node that has an agent has these labels".into());
    InputStatus {
        nodes: warming.nodes.len() as u32,
        nodes_done: warming.nodes_done,
        percent: (warming.done_bytes as f64 * 100.0 / warming.bytes.max(1) as f64) as u8,
        message: warming.failure.clone().or(warming.waiting_for.clone()).or(unmatched),
    }
}

/// `key` is the hint's name for the leader.
pub fn hint(
    key: &str,
    mut followed: Followed,
    cycles: Vec<String>,
    cluster: &ClusterStatus,
) -> (Verdict, LineageHintStatus) {
    for step in &mut followed.steps {
        let subject = hint_subject(key, &step.name);
        step.input = cluster.warming.iter().find(|warming| warming.subject == subject).map(input);
    }
    let unknown =
        |claim: &String| format!("spec.steps: this namespace has no claim {claim:?} that is bound to a Drover volume");
    let verdict = if !followed.unknown_claims.is_empty() {
        Verdict::NotReady("UnknownClaim", followed.unknown_claims.iter().map(unknown).chain(cycles).collect())
    } else if !cycles.is_empty() {
        Verdict::NotReady("Cycle", cycles)
    } else {
        Verdict::Healthy
    };
    let named = |state| followed.steps.iter().filter(|s| s.state == state).map(|s| s.name.as_str()).collect::<Vec<_>>();
    let (done, running) =
        (format!("{}/{}", named(StepState::Done).len(), followed.steps.len()), named(StepState::Running).join(","));
    (verdict, LineageHintStatus { steps: followed.steps, done, running, ..Default::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_keeps_its_time_until_its_status_changes() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let first = Verdict::Healthy.conditions(1, &[], at(10));
        assert_eq!(Verdict::Healthy.conditions(1, &first, at(20)), first);
        let then = Verdict::Degraded(vec!["node-2 is down".into()]).conditions(1, &first, at(30));
        let seen: Vec<_> = then.iter().map(|c| (&*c.type_, &*c.status, c.last_transition_time.0)).collect();
        assert_eq!(seen, [("Ready", "True", at(10)), ("Degraded", "True", at(30))]);
    }
}
