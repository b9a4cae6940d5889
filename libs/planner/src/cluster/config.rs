//! What an administrator has declared, and what the operator was started with.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::{Budget, ClaimRef, Lineage, NodeId, Policy, Pool, Standing};

use super::Cluster;

/// All that an administrator has declared.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub pools: BTreeMap<String, Pool>,
    pub policies: BTreeMap<String, Policy>,
    pub budgets: BTreeMap<String, Budget>,
    pub lineage: BTreeMap<String, Lineage>,
    /// Every node that exists, up or down. One that is missing has left its pools for good.
    pub nodes: BTreeMap<NodeId, Labels>,
    /// Of the nodes that are cordoned or tainted.
    pub standings: BTreeMap<NodeId, Standing>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The silence after which a node is down: it takes no copies, and vouches for none.
    pub node_timeout: Duration,
    /// The silence after which its copies are made again elsewhere.
    pub repair_grace: Duration,
    /// Every agent that reports is a node, with the labels that it reports. `Config::nodes` is not used.
    pub open_membership: bool,
    pub features: Features,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub name: String,
    pub policy: String,
    pub claim: Option<ClaimRef>,
}

pub type Labels = BTreeMap<String, String>;

/// The parts of the planner that can be switched off, so that they can be measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    pub lineage: bool,
    /// A part of lineage: steps are learned from what pods do.
    pub learn: bool,
    pub heat: bool,
    pub aurora: bool,
    /// A part of Aurora: a node keeps a block that it has just read from another.
    pub keep: bool,
    pub udr: bool,
    pub balance: bool,
    /// In place of UDR, every block goes on every device of its nodes, as far as the budget goes.
    pub mirror: bool,
}

impl Default for Features {
    fn default() -> Self {
        Self {
            lineage: true,
            learn: true,
            heat: true,
            aurora: true,
            keep: true,
            udr: true,
            balance: true,
            mirror: false,
        }
    }
}

impl Features {
    pub fn learns(self) -> bool {
        self.lineage && self.learn
    }

    pub fn keeps(self) -> bool {
        self.aurora && self.keep
    }
}

impl Cluster {
    pub fn budget(&self, name: Option<&str>) -> Option<&Budget> {
        self.config.as_ref()?.budgets.get(name?)
    }

    pub fn standing(&self, node: &NodeId) -> Standing {
        self.config.as_ref().and_then(|config| config.standings.get(node)).copied().unwrap_or_default()
    }
}
