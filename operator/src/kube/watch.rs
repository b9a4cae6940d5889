//! The operator's picture of the cluster, kept current by watches. Objects are cut down to the fields that we read.

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use drover_crds::{
    CSI_DRIVER, LineageHint, READS_ANNOTATION, ReplicationBudget, StoragePolicy, StoragePool, WRITES_ANNOTATION,
};
use drover_model::{ClaimRef, VolumeId};
use drover_proto::admin::{ClusterStatus, VolumeStatus};
use futures::{Stream, StreamExt, TryStreamExt};
use k8s_openapi::api::batch::v1::{Job, JobSpec};
use k8s_openapi::api::core::v1::{Node, PersistentVolume, PersistentVolumeClaim, Pod};
use kube::api::{DeleteParams, DynamicObject, ObjectMeta, Preconditions};
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, CustomResourceExt, Resource, ResourceExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{names, steps};

/// Lets a burst of changes settle into one round.
const SETTLE: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Cluster {
    pub pools: Store<StoragePool>,
    pub policies: Store<StoragePolicy>,
    pub budgets: Store<ReplicationBudget>,
    pub hints: Store<LineageHint>,
    pub nodes: Store<Node>,
    pub volumes: Store<PersistentVolume>,
    pub claims: Store<PersistentVolumeClaim>,
    /// Drover's own, whole.
    pub own_pods: Store<Pod>,
    pub steps: StepPods,
    pub jobs: Store<Job>,
    changed: Arc<Notify>,
}

/// A claim that is bound to one of our volumes.
pub struct Binding<'a> {
    pub claim: Arc<PersistentVolumeClaim>,
    pub volume: &'a VolumeStatus,
    /// The policy that its StorageClass named.
    pub class_policy: Option<String>,
}

impl Cluster {
    /// Returns once every kind has been listed.
    pub async fn watch(client: &Client) -> anyhow::Result<Self> {
        let changed = Arc::new(Notify::new());
        let ours = watcher::Config::default().labels(&format!("{}=drover", names::NAME_LABEL));
        let (pools, policies, budgets, hints, nodes, volumes, claims, own_pods, jobs) = tokio::try_join!(
            follow_ours(client, &changed),
            follow_ours(client, &changed),
            follow_ours(client, &changed),
            follow_ours(client, &changed),
            follow(client, &changed, |node: &mut Node| (node.status, node.metadata.annotations) = (None, None)),
            follow(client, &changed, |_| {}),
            follow(client, &changed, |_| {}),
            mirror(watcher(Api::default_namespaced(client.clone()), ours), &changed),
            follow(client, &changed, trim_job),
        )?;
        Ok(Self {
            pools,
            policies,
            budgets,
            hints,
            nodes,
            volumes,
            claims,
            own_pods,
            steps: StepPods::default(),
            jobs,
            changed,
        })
    }

    /// Waits for a change to any object, for at most `patience`. For one caller.
    pub async fn changed(&self, patience: Duration) {
        if timeout(patience, self.changed.notified()).await.is_ok() {
            sleep(SETTLE).await;
        }
    }

    /// Takes in an event of a watch that is run elsewhere.
    pub fn note(&self, event: watcher::Result<Event<Pod>>) {
        note(&self.changed, event);
    }

    pub fn bindings<'a>(&self, status: &'a ClusterStatus) -> HashMap<(String, String), Binding<'a>> {
        let by_id: HashMap<VolumeId, &VolumeStatus> = status.volumes.iter().map(|volume| (volume.id, volume)).collect();
        let bind = |claim: Arc<PersistentVolumeClaim>| {
            let (id, class_policy) = self.bound_to(&claim)?;
            let volume = *by_id.get(&id)?;
            Some(((claim.namespace()?, claim.name_any()), Binding { claim, volume, class_policy }))
        };
        self.claims.state().into_iter().filter_map(bind).collect()
    }

    /// The id of a claim's volume, and the policy that its class gave it.
    pub fn bound_to(&self, claim: &PersistentVolumeClaim) -> Option<(VolumeId, Option<String>)> {
        let bound = self.volumes.get(&ObjectRef::new(claim.spec.as_ref()?.volume_name.as_ref()?))?;
        // Anyone may name a volume in a claim. It is theirs only if the volume names that claim back.
        let spec =
            bound.spec.as_ref().filter(|spec| spec.claim_ref.as_ref().is_some_and(|r| r.uid == claim.metadata.uid))?;
        let csi = spec.csi.as_ref().filter(|csi| csi.driver == CSI_DRIVER)?;
        let class_policy = csi.volume_attributes.as_ref().and_then(|attributes| attributes.get("policy").cloned());
        Some((csi.volume_handle.parse().ok()?, class_policy))
    }
}

/// The pods that can be steps of pipelines. Absent until they have been listed.
#[derive(Clone, Default)]
pub struct StepPods(Arc<Mutex<Option<Store<Pod>>>>);

impl StepPods {
    pub fn state(&self) -> Option<Vec<Arc<Pod>>> {
        self.0.lock().as_ref().map(Store::state)
    }

    pub fn set(&self, pods: Store<Pod>) {
        *self.0.lock() = Some(pods);
    }

    pub fn forget(&self) {
        *self.0.lock() = None;
    }
}

pub fn claim_name(claim: Option<&ClaimRef>, volume: &str) -> String {
    claim.map_or_else(|| volume.to_owned(), |claim| format!("{}/{}", claim.namespace, claim.name))
}

async fn follow<K>(client: &Client, changed: &Arc<Notify>, trim: fn(&mut K)) -> anyhow::Result<Store<K>>
where
    K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
{
    mirror(watcher(Api::<K>::all(client.clone()), watcher::Config::default()).modify(trim), changed).await
}

/// An object that cannot be read is passed over, so that it does not hold up the others of its kind.
async fn follow_ours<K>(client: &Client, changed: &Arc<Notify>) -> anyhow::Result<Store<K>>
where
    K: Resource<DynamicType = ()> + CustomResourceExt + Clone + DeserializeOwned + Send + Sync + 'static,
{
    let reader = drover_crds::stored_reader::<K>();
    let read = move |object: DynamicObject| {
        let unreadable = |error: &_| tracing::error!(%error, "cannot read the {} {}", K::kind(&()), object.name_any());
        reader(serde_json::json!(object)).inspect_err(unreadable).ok()
    };
    let api = Api::<DynamicObject>::all_with(client.clone(), &K::api_resource());
    let events = watcher(api, watcher::Config::default()).try_filter_map(move |event| {
        std::future::ready(Ok(match event {
            Event::Apply(object) => read(object).map(Event::Apply),
            Event::Delete(object) => read(object).map(Event::Delete),
            Event::InitApply(object) => read(object).map(Event::InitApply),
            Event::Init => Some(Event::Init),
            Event::InitDone => Some(Event::InitDone),
        }))
    });
    mirror(events, changed).await
}

fn note<K: Resource<DynamicType = ()>>(changed: &Notify, event: watcher::Result<Event<K>>) {
    match event {
        Ok(_) => changed.notify_one(),
        Err(error) => tracing::warn!(%error, "cannot watch {}", K::plural(&())),
    }
}

async fn mirror<K>(
    events: impl Stream<Item = watcher::Result<Event<K>>> + Send + 'static,
    changed: &Arc<Notify>,
) -> anyhow::Result<Store<K>>
where
    K: Resource<DynamicType = ()> + Clone + Send + Sync + 'static,
{
    let ((store, writer), changed) = (reflector::store(), changed.clone());
    let events = events.default_backoff().modify(|object: &mut K| object.meta_mut().managed_fields = None);
    tokio::spawn(events.reflect(writer).for_each(move |event| {
        note(&changed, event);
        std::future::ready(())
    }));
    store.wait_until_ready().await?;
    Ok(store)
}

pub fn keep_our_annotations(metadata: &mut ObjectMeta) {
    if let Some(annotations) = &mut metadata.annotations {
        annotations.retain(|key, _| {
            [READS_ANNOTATION, WRITES_ANNOTATION].iter().chain(&steps::ANNOTATIONS).any(|it| it == key)
        });
    }
}

/// A Job's template speaks for the Job, where the Job itself is silent.
fn trim_job(job: &mut Job) {
    let template = job.spec.take().and_then(|JobSpec { template, .. }| template.metadata?.annotations);
    for (key, value) in template.into_iter().flatten() {
        job.annotations_mut().entry(key).or_insert(value);
    }
    keep_our_annotations(&mut job.metadata);
}

/// Deletes this very object, and not a successor of the same name.
pub async fn delete<K>(api: Api<K>, object: &K, grace_seconds: Option<u32>) -> kube::Result<()>
where
    K: ResourceExt + Clone + Debug + DeserializeOwned,
{
    let preconditions = Some(Preconditions { uid: object.uid(), resource_version: None });
    let params = DeleteParams { preconditions, grace_period_seconds: grace_seconds, ..DeleteParams::default() };
    match api.delete(&object.name_any(), &params).await {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        deleted => deleted.map(drop),
    }
}
