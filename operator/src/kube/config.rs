//! Turns the watched objects into the leader's configuration.

use std::collections::BTreeMap;

use drover_crds::{Invalid, LineageHint, ReplicationBudget, StoragePolicy, StoragePool};
use drover_model::{Budget, Lineage, Policy, Pool};
use k8s_openapi::api::core::v1::Toleration;
use kube::runtime::reflector::Store;
use kube::{Resource, ResourceExt};

use super::lineage::Pipelines;
use super::watch::Cluster;
use crate::{Config, Leader};

/// `name`, or `namespace/name`.
pub fn key(object: &impl ResourceExt) -> String {
    object.namespace().map_or_else(|| object.name_any(), |namespace| format!("{namespace}/{}", object.name_any()))
}

struct Converted<T> {
    version: (Option<String>, Option<i64>),
    /// An edit that is wrong leaves the one before it in force.
    last_valid: Option<T>,
    invalid: Option<Invalid>,
}

/// Converts each generation of a resource once, as running its rules is slow.
pub struct Conversions<T>(BTreeMap<String, Converted<T>>);

impl<T> Default for Conversions<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Clone> Conversions<T> {
    fn refresh<K>(&mut self, store: &Store<K>, convert: fn(&K) -> Result<T, Invalid>)
    where
        K: Resource<DynamicType = ()> + Clone,
    {
        let mut before = std::mem::take(&mut self.0);
        for object in store.state() {
            let (key, version) = (key(&*object), (object.uid(), object.meta().generation));
            let converted = match before.remove(&key) {
                Some(known) if known.version == version => known,
                known => match convert(&object) {
                    Ok(value) => Converted { version, last_valid: Some(value), invalid: None },
                    Err(invalid) => {
                        Converted { version, last_valid: known.and_then(|k| k.last_valid), invalid: Some(invalid) }
                    }
                },
            };
            self.0.insert(key, converted);
        }
    }

    fn values(&self) -> BTreeMap<String, T> {
        self.0.iter().filter_map(|(key, converted)| Some((key.clone(), converted.last_valid.clone()?))).collect()
    }

    /// What this generation of `object` converted to. Absent if it has changed since.
    pub fn of(&self, object: &impl ResourceExt) -> Option<Result<&T, &Invalid>> {
        let converted = self.0.get(&key(object)).filter(|c| c.version == (object.uid(), object.meta().generation))?;
        converted.invalid.as_ref().map(Err).or(converted.last_valid.as_ref().map(Ok))
    }
}

#[derive(Default)]
pub struct Feed {
    pub pools: Conversions<Pool>,
    pub policies: Conversions<Policy>,
    pub budgets: Conversions<Budget>,
    pub hints: Conversions<Lineage>,
}

impl Feed {
    pub fn configure(&mut self, cluster: &Cluster, leader: &Leader, tolerations: &[Toleration]) {
        self.pools.refresh(&cluster.pools, StoragePool::to_model);
        self.policies.refresh(&cluster.policies, StoragePolicy::to_model);
        self.budgets.refresh(&cluster.budgets, ReplicationBudget::to_model);
        self.hints.refresh(&cluster.hints, LineageHint::to_model);

        let mut lineage = BTreeMap::new();
        if let Some(pipelines) = Pipelines::observe(cluster, &leader.status()) {
            lineage = pipelines.annotated();
            for hint in cluster.hints.state() {
                if let Some(Ok(declared)) = self.hints.of(&*hint) {
                    lineage.insert(key(&*hint), pipelines.follow(&hint, declared).lineage);
                }
            }
        }
        super::pods::users(cluster).into_iter().for_each(|pods| leader.set_pods(pods));
        let nodes = cluster.nodes.state();
        let standings = nodes.iter().map(|node| (node.name_any().into(), super::nodes::standing(node, tolerations)));
        leader.configure(Config {
            pools: self.pools.values(),
            policies: self.policies.values(),
            budgets: self.budgets.values(),
            lineage,
            nodes: nodes.iter().map(|node| (node.name_any().into(), node.labels().clone())).collect(),
            standings: standings.filter(|(_, standing)| *standing != Default::default()).collect(),
        });
    }
}
