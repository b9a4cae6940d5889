//! Decides whether a node has a guard, and what that says. No I/O.

use drover_model::Outlook;
use drover_proto::admin::NodeStatus;

use crate::kube::etcd;

pub struct Facts<'a> {
    pub name: &'a str,
    pub outlook: Outlook,
    pub status: Option<&'a NodeStatus>,
    pub members: &'a [etcd::Member],
    pub has_guard: bool,
    pub is_karpenters: bool,
}

pub struct Guard {
    pub reason: String,
    /// Its node may be being drained.
    pub urgent: bool,
    /// Its budget lets one guard go. Karpenter never chooses a node whose pod a budget holds, and marks it before it drains.
    pub idle: bool,
}

impl Facts<'_> {
    pub fn guard(&self) -> Option<Guard> {
        let name = self.name;
        // The devices of a node that has yet to report are not known.
        let holds_data =
            self.status.is_some_and(|it| it.devices.iter().any(|it| !it.cache_only) || (!it.up && self.has_guard));
        let reason = match (self.outlook.may_go(), self.status.and_then(|status| status.departure.as_ref())) {
            (true, Some(departure)) => departure.held.clone().or_else(|| etcd::hold(self.members, name))?,
            (true, None) if !holds_data => etcd::hold(self.members, name)?,
            _ if !holds_data && !etcd::has_member(self.members, name) => return None,
            _ => match self.status.map_or(0, |status| status.sole_copies) {
                0 => format!("Drover lets {name} go once it is cordoned, and its data is safe on other nodes"),
                blocks => format!("{name} holds the only copy of {blocks} blocks, which move once it is cordoned"),
            },
        };
        Some(Guard { reason, urgent: self.outlook.may_go(), idle: self.is_karpenters && !self.outlook.may_go() })
    }
}
