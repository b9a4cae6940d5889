//! Decides what a volume's access modes and its pods allow. No I/O.

use drover_catalog::FsGroup;
use drover_proto::access::AccessMode;
use k8s_openapi::api::core::v1::{PersistentVolumeSpec, Pod};
use kube::ResourceExt;

/// What all of a volume's access modes allow together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    OneNode,
    /// One node writes, and any may read.
    OneWriter,
    ReadOnly,
    Any,
}

pub fn modes(spec: &PersistentVolumeSpec) -> Vec<AccessMode> {
    let mode = |name: &String| match name.as_str() {
        "ReadWriteMany" => AccessMode::Shared,
        "ReadOnlyMany" => AccessMode::ReadOnly,
        _ => AccessMode::OneNode,
    };
    spec.access_modes.iter().flatten().map(mode).collect()
}

impl Sharing {
    pub fn of(modes: &[AccessMode]) -> Self {
        match [AccessMode::Shared, AccessMode::ReadOnly, AccessMode::OneNode].map(|mode| modes.contains(&mode)) {
            [true, ..] => Self::Any,
            [_, true, true] => Self::OneWriter,
            [_, true, false] => Self::ReadOnly,
            [_, false, _] => Self::OneNode,
        }
    }
}

/// What a node's pods do with a claim, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    None,
    Reading,
    /// A writer is being deleted.
    Ending,
    /// A writer has yet to start.
    Waiting,
    Writing,
}

impl Use {
    pub fn of(pod: &Pod, claim: &str, sharing: Sharing) -> Self {
        let volumes = pod.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
        let writes = volumes.filter_map(|volume| match &volume.persistent_volume_claim {
            Some(source) => (source.claim_name == claim).then_some(source.read_only != Some(true)),
            None => {
                (volume.ephemeral.is_some() && format!("{}-{}", pod.name_any(), volume.name) == claim).then_some(true)
            }
        });
        let status = pod.status.clone().unwrap_or_default();
        let mut initial = status.init_container_statuses.iter().flatten();
        let has_begun = initial.any(|container| container.state.as_ref().is_some_and(|state| state.waiting.is_none()));
        match (writes.max(), status.phase.as_deref()) {
            (None, _) | (_, Some("Succeeded" | "Failed")) => Self::None,
            (Some(false), _) if sharing == Sharing::OneWriter => Self::Reading,
            _ if pod.metadata.deletion_timestamp.is_some() => Self::Ending,
            (_, phase) if has_begun || phase == Some("Running") => Self::Writing,
            _ => Self::Waiting,
        }
    }
}

/// Another node, which has the volume mounted or was last given it.
pub struct Rival {
    pub pods: Use,
    pub is_writer: bool,
    /// It has the volume mounted, and answers.
    pub is_heard: bool,
}

impl Rival {
    /// A node that is silent keeps the volume until Kubernetes has given its pod up.
    pub fn keeps(&self, sharing: Sharing) -> bool {
        let was_admitted = self.is_writer || sharing == Sharing::OneNode;
        match self.pods {
            Use::Writing => true,
            Use::Waiting => was_admitted,
            Use::Ending => self.is_heard,
            Use::Reading => false,
            Use::None => was_admitted && self.is_heard,
        }
    }
}

/// Kubernetes' default policy holds for a caller that is no pod.
pub fn fs_group(group: u32, pod: Option<&Pod>) -> FsGroup {
    let spec = pod.and_then(|pod| pod.spec.clone()).unwrap_or_default();
    let security = spec.security_context.unwrap_or_default();
    let mut users = (spec.containers.iter().chain(spec.init_containers.iter().flatten()))
        .map(|it| it.security_context.as_ref().and_then(|own| own.run_as_user).or(security.run_as_user));
    let user = users.next().flatten().filter(|&first| users.all(|other| other == Some(first) || other == Some(0)));
    FsGroup {
        group,
        trusts_root: security.fs_group_change_policy.as_deref() == Some("OnRootMismatch"),
        user: user.and_then(|user| user.try_into().ok()),
    }
}

#[cfg(test)]
mod tests {
    use AccessMode::*;
    use serde_json::{from_value, json};

    use super::*;

    #[test]
    fn the_order_of_access_modes_does_not_matter() {
        let both = |a, b| [[a, b], [b, a]].map(|modes| Sharing::of(&modes));
        assert_eq!(both(ReadOnly, Shared), [Sharing::Any; 2]);
        assert_eq!(both(OneNode, Shared), [Sharing::Any; 2]);
        assert_eq!(both(OneNode, ReadOnly), [Sharing::OneWriter; 2]);
        assert_eq!([OneNode, ReadOnly].map(|mode| Sharing::of(&[mode])), [Sharing::OneNode, Sharing::ReadOnly]);
    }

    #[test]
    fn a_silent_node_keeps_a_volume_until_its_pod_is_deleted_and_one_that_answers_until_it_unmounts() {
        let keeps = |deleted: bool, is_heard| {
            let pod = from_value(json!({
                "metadata": {"name": "db", "deletionTimestamp": deleted.then_some("2026-01-01T00:00:00Z")},
                "spec": {"containers": [], "volumes": [{"name": "data", "ephemeral": {}}]},
                "status": {"phase": "Running"},
            }));
            let pods = Use::of(&pod.unwrap(), "db-data", Sharing::OneNode);
            Rival { pods, is_writer: true, is_heard }.keeps(Sharing::OneNode)
        };
        assert_eq!([keeps(false, false), keeps(true, true), keeps(true, false)], [true, true, false]);
        let waiting = |is_writer| Rival { pods: Use::Waiting, is_writer, is_heard: true }.keeps(Sharing::OneWriter);
        assert!(waiting(true) && !waiting(false), "of two that wait, one goes first");
    }
}
