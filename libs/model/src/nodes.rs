//! What a node's labels and taints say of how long it will be there.

use std::collections::BTreeMap;
use std::time::Duration;

/// `true` or `false` on a node, whatever its other labels say.
pub const SHORT_LIVED_LABEL: &str = "drover.dev/short-lived";

/// How clouds and autoscalers label a node that may be taken away with next to no notice. Case does not count, and an
/// empty value stands for any.
const SHORT_LIVED: &[(&str, &str)] = &[
    ("cloud.google.com/gke-flex-start", "true"),
    ("cloud.google.com/gke-preemptible", "true"),
    ("cloud.google.com/gke-provisioning", "preemptible"),
    ("cloud.google.com/gke-provisioning", "spot"),
    ("cloud.google.com/gke-queued", "true"),
    ("cloud.google.com/gke-spot", "true"),
    ("cluster.x-k8s.io/interruptible", ""),
    ("eks.amazonaws.com/capacityType", "spot"),
    ("karpenter.sh/capacity-type", "spot"),
    ("kubernetes.azure.com/priority", "spot"),
    ("kubernetes.azure.com/scalesetpriority", "spot"),
    ("machine.openshift.io/interruptible-instance", ""),
    ("node-lifecycle", "spot"),
    ("node-role.kubernetes.io/spot-worker", ""),
    ("node.kubernetes.io/lifecycle", "spot"),
    ("oci.oraclecloud.com/oke-is-preemptible", "true"),
    ("spotinst.io/node-lifecycle", "spot"),
];

pub fn is_short_lived(labels: &BTreeMap<String, String>) -> bool {
    let has = |&(key, wanted): &(&str, &str)| {
        labels.get(key).is_some_and(|value| wanted.is_empty() || value.eq_ignore_ascii_case(wanted))
    };
    !has(&(SHORT_LIVED_LABEL, "false")) && (has(&(SHORT_LIVED_LABEL, "true")) || SHORT_LIVED.iter().any(has))
}

/// What is to become of a node. Ordered from the likeliest to stay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outlook {
    #[default]
    Staying,
    /// An autoscaler may soon choose it. Its data starts to move, and its copies can still be relied on.
    Unneeded,
    /// It may be about to reboot, or to go for good. Nothing moves, and nothing may rely on it.
    Cordoned,
    /// Its data moves, and nothing may rely on it.
    Leaving,
}

impl Outlook {
    /// A cordon that is taken back within this moves nothing, whatever depends on the node.
    pub const LEAST_CORDON: Duration = Duration::from_secs(10);

    /// Whether the node may be drained at any moment.
    pub fn may_go(self) -> bool {
        self >= Self::Cordoned
    }

    pub fn moves_data(self) -> bool {
        matches!(self, Self::Unneeded | Self::Leaving)
    }
}

/// What a node's taints say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub outlook: Outlook,
    /// It is kept for other work, so it joins no pool. It stays in those that it is in.
    pub reserved: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spot_node_is_short_lived_unless_its_own_label_says_otherwise() {
        let is_short = |labels: &[(&str, &str)]| {
            is_short_lived(&labels.iter().map(|&(key, value)| (key.into(), value.into())).collect())
        };
        let spot = ("eks.amazonaws.com/capacityType", "SPOT");
        assert!(is_short(&[spot]) && is_short(&[(SHORT_LIVED_LABEL, "true")]));
        assert!(is_short(&[("cluster.x-k8s.io/interruptible", "")]));
        assert!(!is_short(&[]) && !is_short(&[("karpenter.sh/capacity-type", "on-demand")]));
        assert!(!is_short(&[spot, (SHORT_LIVED_LABEL, "false")]));
    }
}
