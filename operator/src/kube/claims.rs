//! Keeps each volume in step with the claim that is bound to it, and tells the claim how its volume is doing.

use drover_crds::POLICY_ANNOTATION;
use drover_model::ClaimRef;
use drover_proto::admin::{ClusterStatus, Health, UpdateVolume};
use kube::runtime::events::EventType;
use kube::runtime::reflector::ObjectRef;
use kube::{Resource, ResourceExt};

use super::events::Events;
use super::watch::{Binding, Cluster};
use crate::Leader;

pub async fn reconcile(
    cluster: &Cluster,
    leader: &Leader,
    status: &ClusterStatus,
    events: &mut Events,
) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    for ((namespace, name), Binding { claim, volume, class_policy }) in cluster.bindings(status) {
        let object = claim.object_ref(&());
        let update = || UpdateVolume { name: volume.name.clone(), ..Default::default() };

        // A retained volume may since have been bound to another claim.
        let bound = Some(ClaimRef { namespace, name });
        if volume.claim != bound {
            outcome = outcome.and(leader.call(UpdateVolume { claim: bound, ..update() }).await.map(drop));
        }

        let annotated = claim.annotations().get(POLICY_ANNOTATION).filter(|policy| !policy.is_empty()).cloned();
        let refusal = match annotated.or(class_policy).filter(|policy| *policy != volume.policy) {
            None => None,
            Some(policy) if cluster.policies.get(&ObjectRef::new(&policy)).is_none() => {
                Some(("PolicyMissing", format!("{POLICY_ANNOTATION}: there is no StoragePolicy named {policy:?}")))
            }
            Some(policy) => match leader.call(UpdateVolume { policy: Some(policy.clone()), ..update() }).await {
                Ok(_) => {
                    let note = format!("the volume now follows the StoragePolicy {policy:?}");
                    events.publish(&object, EventType::Normal, "PolicyChanged", &note).await;
                    None
                }
                Err(error) => Some(("PolicyRefused", format!("{POLICY_ANNOTATION}: {error}"))),
            },
        };
        events.track(&object, "policy", refusal.as_ref().map(|(reason, note)| (*reason, note.as_str()))).await;

        let trouble = match volume.health {
            Health::Healthy => None,
            Health::Degraded => Some("VolumeDegraded"),
            Health::Unavailable => Some("VolumeUnavailable"),
        };
        if events.track(&object, "health", trouble.zip(Some(volume.problems.join("; ").as_str()))).await {
            events
                .publish(
                    &object,
                    EventType::Normal,
                    "VolumeHealthy",
                    "all data has the copies that its policy asks for",
                )
                .await;
        }
    }
    Ok(outcome?)
}
