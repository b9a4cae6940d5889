//! The bundled etcd: ties each member to a node, moves one whose node leaves, and restarts one that is stuck.

mod founding;
pub mod health;
pub mod member;
mod plan;
mod volume;

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::Outlook;
use k8s_openapi::api::core::v1::{ContainerStatus, Node, PersistentVolume, PersistentVolumeClaim, Pod};
use kube::api::{EvictParams, Patch, PostParams};
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Client, ResourceExt};
use serde_json::json;

pub use self::founding::mark_founded;
use self::founding::{FOUNDED_KEY, TOKEN_KEY};
use self::plan::Home;
pub use self::plan::{Member, has_member, hold};
use super::watch::{Cluster, delete};
use super::{names, nodes};

/// The member's pod, and its volume.
pub fn member_name(ordinal: u8) -> String {
    format!("{}-{ordinal}", names::ETCD)
}

/// What Kubernetes has of one member.
struct Parts {
    name: String,
    pod: Option<Arc<Pod>>,
    claim: Option<Arc<PersistentVolumeClaim>>,
    volume: Option<Arc<PersistentVolume>>,
}

fn is_ending(object: &impl ResourceExt) -> bool {
    object.meta().deletion_timestamp.is_some()
}

pub struct Members<'a> {
    client: &'a Client,
    cluster: &'a Cluster,
    /// Absent if the members' volumes come from someone else's StorageClass, and so follow their pods.
    host_dir: Option<&'a str>,
    /// For how long a member may be down before it is moved.
    grace: Duration,
    /// Each as it was last seen, and since when it has been so.
    seen: Vec<(Member, Instant)>,
}

impl<'a> Members<'a> {
    pub fn new(client: &'a Client, cluster: &'a Cluster, host_dir: Option<&'a str>, grace: Duration) -> Self {
        Self { client, cluster, host_dir, grace, seen: Vec::new() }
    }

    fn parts(&self, at: usize) -> Parts {
        let (name, namespace) = (member_name(at as u8), self.client.default_namespace());
        Parts {
            pod: self.cluster.own_pods.get(&ObjectRef::new(&name).within(namespace)),
            claim: self.cluster.claims.get(&ObjectRef::new(&format!("data-{name}")).within(namespace)),
            volume: self.cluster.volumes.get(&ObjectRef::new(&name)).filter(|_| self.host_dir.is_some()),
            name,
        }
    }

    fn node(&self, name: &str) -> Option<Arc<Node>> {
        self.cluster.nodes.get(&ObjectRef::new(name))
    }

    fn pods(&self) -> Api<Pod> {
        Api::default_namespaced(self.client.clone())
    }

    /// Takes in which members are `serving`.
    pub fn observe(&mut self, serving: &[bool]) -> Vec<Member> {
        let observe = |(at, &serves): (usize, &bool)| {
            let volume = self.parts(at).volume.filter(|volume| !is_ending(&**volume));
            let home = volume.as_deref().and_then(volume::node_of).map_or(Home::Unsettled, |name| {
                self.node(name).map_or(Home::Gone, |node| Home::Node(name.into(), nodes::outlook(&node)))
            });
            let same = self.seen.get(at).filter(|(before, _)| (&before.home, before.serves) == (&home, serves));
            let since = same.map_or_else(Instant::now, |&(_, since)| since);
            let has_data = home != Home::Gone && volume.is_some_and(|volume| !volume::is_empty(&volume));
            (Member { home, serves, has_data, unchanged: since.elapsed() }, since)
        };
        self.seen = serving.iter().enumerate().map(observe).collect();
        self.seen.iter().map(|(member, _)| member.clone()).collect()
    }

    /// A node that stays, has no member, and would take one. A short-lived one comes last.
    fn spare(&self, members: &[Member]) -> Option<Arc<Node>> {
        let spec = (0..members.len()).find_map(|at| self.parts(at).pod?.spec.clone())?;
        let is_free = |node: &Node| {
            nodes::outlook(node) == Outlook::Staying
                && nodes::admits(node, &spec)
                && !has_member(members, &node.name_any())
        };
        let free = self.cluster.nodes.state_filter(is_free).into_iter();
        free.min_by_key(|node| (drover_model::is_short_lived(node.labels()), node.name_any()))
    }

    pub async fn tend(&self, members: &[Member]) -> anyhow::Result<()> {
        for at in 0..members.len() {
            self.restart_if_failing(&self.parts(at)).await?;
            self.settle(&self.parts(at), members).await?;
            if members[at].is_sound() {
                self.mark_filled(&self.parts(at)).await?;
            }
        }
        if let Some(at) = plan::next_to_move(members, self.spare(members).is_some(), self.grace) {
            let parts = self.parts(at);
            // Through the disruption budget, so that no drain takes a second member at the same moment.
            match self.pods().evict(&parts.name, &EvictParams::default()).await {
                Err(kube::Error::Api(status)) if status.code == 429 => return Ok(()),
                Err(kube::Error::Api(status)) if status.is_not_found() => {}
                evicted => drop(evicted?),
            }
            tracing::warn!(member = parts.name, home = ?members[at].home, "moving a member of etcd to another node");
            self.untie(&parts).await?;
        }
        if self.host_dir.is_some() && !members.iter().all(|member| member.serves) {
            self.recover(members).await?;
        }
        Ok(())
    }

    /// Only a new pod runs `prepare` again, which a member needs if it lost its data while its pod lived.
    async fn restart_if_failing(&self, Parts { name, pod, .. }: &Parts) -> kube::Result<()> {
        let Some(pod) = pod.as_deref().filter(|pod| !is_ending(*pod)) else { return Ok(()) };
        let mut containers = pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
        if containers
            .any(|it| matches!(it, ContainerStatus { restart_count: 2.., ready: false, started: Some(false), .. }))
        {
            tracing::warn!(member = name, "replacing the pod of an etcd member that keeps failing");
            delete(self.pods(), pod, None).await?;
        }
        Ok(())
    }

    async fn mark_filled(&self, Parts { name, volume, .. }: &Parts) -> kube::Result<()> {
        if volume.as_deref().is_some_and(volume::is_empty) {
            let filled = Patch::Merge(json!({"metadata": {"annotations": {volume::EMPTY_ANNOTATION: null}}}));
            Api::<PersistentVolume>::all(self.client.clone()).patch(name, &names::as_operator(), &filled).await?;
        }
        Ok(())
    }

    /// The volume goes first: [`Self::settle`] finishes what that begins.
    async fn untie(&self, parts: &Parts) -> kube::Result<()> {
        match &parts.volume {
            Some(volume) => delete(Api::all(self.client.clone()), &**volume, None).await,
            None => Ok(()),
        }
    }

    /// Takes the next step toward a member whose pod, claim and volume belong together.
    async fn settle(&self, Parts { name, pod, claim, volume }: &Parts, members: &[Member]) -> anyhow::Result<()> {
        let Some(host_dir) = self.host_dir else { return Ok(()) };
        let (volumes, claims) =
            (Api::<PersistentVolume>::all(self.client.clone()), Api::default_namespaced(self.client.clone()));
        let placed = pod.as_ref().and_then(|pod| pod.spec.as_ref()?.node_name.as_deref());
        let Some(claim) = claim.as_deref().filter(|claim| !is_ending(*claim)) else {
            // A pod keeps its claim from going, and only a new pod is sure to get a new one.
            if let Some(pod) = pod.as_deref().filter(|_| claim.is_some() == placed.is_some()) {
                // Its data is given up, and its kubelet may never answer.
                delete(self.pods(), pod, Some(0)).await?;
            }
            return Ok(());
        };
        let owner = json!({"namespace": claim.namespace(), "name": claim.name_any(), "uid": claim.uid(), "resourceVersion": null});
        let phase = volume.as_ref().and_then(|volume| volume.status.as_ref()?.phase.as_deref());
        let is_bound = claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some());
        match (volume.as_deref(), volume::chosen_node(claim).map(|node| self.node(node))) {
            (Some(volume), _) if is_ending(volume) && is_bound => delete(claims, claim, None).await?,
            (None, Some(None)) => delete(claims, claim, None).await?,
            (None, Some(Some(chosen))) => {
                // A member that tolerates every taint may be sent to the very node that it is to leave.
                let node = self.spare(members).filter(|_| nodes::outlook(&chosen).may_go()).unwrap_or(chosen);
                volumes
                    .create(&PostParams::default(), &volume::host_volume(name, claim, owner, &node, host_dir)?)
                    .await?;
                tracing::info!(member = name, node = node.name_any(), "tied an etcd member to its node");
            }
            // An earlier install's claim was deleted, perhaps with its namespace. This one adopts the data.
            (Some(volume), _) if !is_ending(volume) && phase == Some("Released") => {
                volumes.patch(name, &names::as_operator(), &Patch::Merge(json!({"spec": {"claimRef": owner}}))).await?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Starts an empty etcd in place of one that is lost, once an administrator has agreed.
    async fn recover(&self, members: &[Member]) -> anyhow::Result<()> {
        let map = match founding::read(self.client).await? {
            None if plan::is_lost(members) => founding::begin_anew(self.client).await?,
            None => return Ok(()),
            Some(map) => map,
        };
        let is_founded = founding::has(&map, FOUNDED_KEY);
        anyhow::ensure!(
            !(is_founded && plan::is_lost(members)),
            "too many of its nodes were deleted. If they will not return, delete the ConfigMap {} to start an empty \
             catalog, and restore a backup",
            names::ETCD_FOUNDED
        );
        for (at, member) in members.iter().enumerate().filter(|(_, it)| founding::has(&map, TOKEN_KEY) && !it.serves) {
            let parts = self.parts(at);
            // It has not heard of the new cluster. Both times are the API server's.
            let is_older = |pod: &&Pod| pod.creation_timestamp() <= map.creation_timestamp();
            if member.home == Home::Gone && !is_founded {
                self.untie(&parts).await?;
            } else if let Some(pod) = parts.pod.as_deref().filter(is_older) {
                delete(self.pods(), pod, None).await?;
            }
        }
        Ok(())
    }
}
