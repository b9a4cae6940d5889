//! The resources of a local cluster, which has no API server to keep them.

use std::collections::BTreeMap;

use drover_catalog::Catalog;
use drover_model::{Lineage, Resource, StepState};
use drover_policy::ldm::Graph;
use drover_proto::admin::{Applied, Apply, SetStep};
use drover_proto::rpc::{CallError, ErrorCode};

use super::{Config, Shared, stored};

const PREFIX: &str = "resources/";
const MAX_RESOURCES: usize = 10_000;
const MAX_NAME_BYTES: usize = 253;
const MAX_STEPS: usize = 1024;

/// By kind and name.
type Resources = BTreeMap<String, Resource>;

fn key(name: &str, resource: &Resource) -> String {
    let kind = match resource {
        Resource::Pool(_) => "StoragePool",
        Resource::Policy(_) => "StoragePolicy",
        Resource::Budget(_) => "ReplicationBudget",
        Resource::Lineage(_) => "LineageHint",
    };
    format!("{kind}/{name}")
}

fn config(resources: Resources) -> Config {
    let mut config = Config::default();
    for (key, resource) in resources {
        let name = key.split_once('/').map_or("", |(_, name)| name).to_owned();
        match resource {
            Resource::Pool(pool) => drop(config.pools.insert(name, pool)),
            Resource::Policy(policy) => drop(config.policies.insert(name, policy)),
            Resource::Budget(budget) => drop(config.budgets.insert(name, budget)),
            Resource::Lineage(lineage) => drop(config.lineage.insert(name, lineage)),
        }
    }
    config
}

pub fn load(catalog: &Catalog) -> Result<Config, CallError> {
    stored::load(catalog, PREFIX).map(config)
}

/// The command line checks manifests by the resources' own rules. These are the few that safety rests on.
fn check(name: &str, resource: &Resource) -> Result<(), String> {
    match resource {
        _ if name.is_empty() || name.len() > MAX_NAME_BYTES => {
            Err(format!("metadata.name: must have 1 to {MAX_NAME_BYTES} bytes"))
        }
        Resource::Policy(policy) if !(1..=policy.replicas).contains(&policy.sync_replicas) => {
            Err("spec.syncReplicas: must be from 1 to replicas".into())
        }
        Resource::Budget(budget) if !(0.0..=1.0).contains(&budget.epsilon) => {
            Err("spec.epsilon: must be from 0 to 1".into())
        }
        Resource::Lineage(lineage) if lineage.steps.len() > MAX_STEPS => {
            Err(format!("spec.steps: must be at most {MAX_STEPS}"))
        }
        _ => Ok(()),
    }
}

async fn change<T>(shared: &Shared, edit: impl FnOnce(&mut Resources) -> Result<T, CallError>) -> Result<T, CallError> {
    let Some(declared) = &shared.declared else {
        let message = "this cluster follows the resources and pods in Kubernetes: use kubectl";
        return Err(CallError::new(ErrorCode::Precondition, message));
    };
    let _turn = declared.lock().await;
    let old: Resources = stored::load(&shared.catalog, PREFIX)?;
    let mut new = old.clone();
    let outcome = edit(&mut new)?;
    if new.len() > MAX_RESOURCES {
        return Err(CallError::new(
            ErrorCode::Precondition,
            format!("a local cluster holds at most {MAX_RESOURCES} resources"),
        ));
    }
    let changed = new.iter().filter(|(key, resource)| old.get(*key) != Some(resource));
    let changes: Vec<_> =
        changed.map(|(key, resource)| stored::put(format!("{PREFIX}{key}"), resource)).collect::<Result<_, _>>()?;
    if !changes.is_empty() {
        shared.catalog.put_settings(changes).await?;
    }
    shared.configure(config(new));
    Ok(outcome)
}

pub async fn apply(shared: &Shared, request: Apply) -> Result<Vec<Applied>, CallError> {
    let apply_one = |resources: &mut Resources, name: String, mut resource: Resource| {
        let key = key(&name, &resource);
        check(&name, &resource).map_err(|cause| CallError::new(ErrorCode::Invalid, format!("{key}: {cause}")))?;
        // A step's state is not part of its manifest.
        if let (Resource::Lineage(new), Some(Resource::Lineage(old))) = (&mut resource, resources.get(&key)) {
            for step in &mut new.steps {
                step.state = old.steps.iter().find(|had| had.name == step.name).map_or(step.state, |had| had.state);
            }
        }
        Ok(match resources.get(&key) {
            Some(old) if request.if_absent || *old == resource => Applied::Unchanged,
            _ => resources.insert(key, resource).map_or(Applied::Created, |_| Applied::Configured),
        })
    };
    change(shared, |resources| {
        request.resources.into_iter().map(|(name, resource)| apply_one(resources, name, resource)).collect()
    })
    .await
}

pub async fn set_step(shared: &Shared, SetStep { hint, step, state }: SetStep) -> Result<(), CallError> {
    let missing = |message: String| CallError::new(ErrorCode::NotFound, message);
    change(shared, |resources| {
        let Some(Resource::Lineage(lineage)) = resources.get_mut(&key(&hint, &Resource::Lineage(Lineage::default())))
        else {
            return Err(missing(format!("there is no LineageHint {hint:?}")));
        };
        let Some(at) = lineage.steps.iter().position(|known| known.name == step) else {
            let names: Vec<_> = lineage.steps.iter().map(|known| known.name.as_str()).collect();
            return Err(missing(format!(
                "LineageHint {hint:?} has no step {step:?}; its steps are {}",
                names.join(", ")
            )));
        };
        // When a step runs again, those that read its output will too.
        if state == StepState::Running && lineage.steps[at].state == StepState::Done {
            for follower in Graph::new(lineage).followers(at) {
                if lineage.steps[follower].state == StepState::Done {
                    lineage.steps[follower].state = StepState::Pending;
                }
            }
        }
        lineage.steps[at].state = state;
        Ok(())
    })
    .await
}
