//! What a Node's taints say of it. No I/O.

use drover_model::{Outlook, Standing};
use k8s_openapi::api::core::v1::{Node, PodSpec, Taint, Toleration};
use kube::ResourceExt;

/// On a node that is about to be deleted: Cluster Autoscaler's, Karpenter's since and before its version 1, and those
/// of the clouds' handlers of termination notices.
const LEAVING: &[&str] = &[
    "ToBeDeletedByClusterAutoscaler",
    "karpenter.sh/disrupted",
    "karpenter.sh/disruption",
    "aws-node-termination-handler/asg-lifecycle-termination",
    "aws-node-termination-handler/spot-itn",
    "cloud.google.com/impending-node-termination",
];
/// Cluster Autoscaler sets it some ten minutes ahead, and then waits only two for a node's pods.
const UNNEEDED: &str = "DeletionCandidateOfClusterAutoscaler";
/// These keep other pods off the nodes that read the most data, or off spot nodes, for which pools have their own rule.
const WELCOME: &[&str] = &[
    "amd.com/gpu",
    "aws.amazon.com/neuron",
    "cloud.google.com/gke-spot",
    "google.com/tpu",
    "kubernetes.azure.com/scalesetpriority",
    "nvidia.com/gpu",
];
/// Of a node's condition, which passes.
const CONDITIONS: &str = "node.kubernetes.io/";

fn taints(node: &Node) -> impl Iterator<Item = &Taint> + Clone {
    node.spec.iter().flat_map(|spec| spec.taints.iter().flatten())
}

fn repels(taint: &Taint, tolerations: &[Toleration]) -> bool {
    let fits = |wanted: &Option<String>, actual: &str| wanted.as_deref().is_none_or(|it| it.is_empty() || it == actual);
    let tolerates = |it: &Toleration| {
        let same_value = it.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default();
        fits(&it.key, &taint.key)
            && fits(&it.effect, &taint.effect)
            && (it.operator.as_deref() == Some("Exists") || same_value)
    };
    taint.effect != "PreferNoSchedule" && !tolerations.iter().any(tolerates)
}

pub fn outlook(node: &Node) -> Outlook {
    let is_cordoned = node.spec.as_ref().is_some_and(|spec| spec.unschedulable == Some(true));
    let is_leaving = node.metadata.deletion_timestamp.is_some() || taints(node).any(|it| LEAVING.contains(&&*it.key));
    match (is_cordoned, taints(node).any(|taint| taint.key == UNNEEDED)) {
        _ if is_leaving => Outlook::Leaving,
        (true, true) => Outlook::Leaving,
        (true, false) => Outlook::Cordoned,
        (false, true) => Outlook::Unneeded,
        (false, false) => Outlook::Staying,
    }
}

/// `tolerations` are those of the nodes that may hold data.
pub fn standing(node: &Node, tolerations: &[Toleration]) -> Standing {
    let is_known = |key: &str| LEAVING.contains(&key) || WELCOME.contains(&key) || key.starts_with(CONDITIONS);
    let reserved = taints(node).any(|taint| !is_known(&taint.key) && repels(taint, tolerations));
    Standing { outlook: outlook(node), reserved }
}

/// Whether the scheduler could put the pod there, as far as labels and taints go.
pub fn admits(node: &Node, pod: &PodSpec) -> bool {
    pod.node_selector.iter().flatten().all(|(key, value)| node.labels().get(key) == Some(value))
        && !taints(node).any(|taint| repels(taint, pod.tolerations.as_deref().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn taints_say_whether_a_node_leaves_and_whether_it_is_kept_for_other_work() {
        let tolerations: Vec<_> = from_value(json!([{"key": "team", "value": "storage"}])).unwrap();
        let classify = |key: &str, value: &str, effect: &str, cordoned: bool| {
            let spec = json!({"unschedulable": cordoned, "taints": [{"key": key, "value": value, "effect": effect}]});
            let Standing { outlook, reserved } = standing(&from_value(json!({"spec": spec})).unwrap(), &tolerations);
            (outlook, reserved)
        };
        assert_eq!(classify("karpenter.sh/disrupted", "", "NoSchedule", false), (Outlook::Leaving, false));
        assert_eq!(classify("ToBeDeletedByClusterAutoscaler", "1", "NoSchedule", true), (Outlook::Leaving, false));
        assert_eq!(classify(UNNEEDED, "1", "PreferNoSchedule", false), (Outlook::Unneeded, false));
        assert_eq!(classify("node.kubernetes.io/unschedulable", "", "NoSchedule", true), (Outlook::Cordoned, false));
        let reserved = |(key, value)| classify(key, value, "NoSchedule", false).1;
        let taints = [
            ("nvidia.com/gpu", "1"),
            ("team", "storage"),
            ("team", "web"),
            ("node-role.kubernetes.io/control-plane", ""),
        ];
        assert_eq!(taints.map(reserved), [false, false, true, true]);
    }
}
