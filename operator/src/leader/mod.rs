//! The leading operator's work: it serves agents and administrators, and drives the planner beside the catalog.

mod ahead;
mod backups;
mod calls;
mod compaction;
mod declared;
mod doubts;
mod driver;
mod files;
mod flows;
mod lineage;
mod metrics;
mod server;
mod settings;
mod snapshots;
mod status;
mod steering;
mod stored;
mod transfers;
mod trash;
mod volume_names;

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;

use drover_catalog::Catalog;
use drover_lineage::Pod;
use drover_model::{DataPath, Lineage};
pub use drover_planner::{Config, NodeScore};
use drover_proto::access::{AdmitMount, Admitted};
use drover_proto::admin::ClusterStatus;
use drover_proto::frame;
use drover_proto::rpc::{self, Call, CallError, ErrorCode};
use drover_proto::tls::Credentials;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;

pub use self::ahead::hint_subject;
use self::driver::State;
pub use self::settings::Settings;

/// Work that grows with the cluster rests for this many times as long as it took.
const REST_FACTOR: u32 = 10;

type Admission = Box<dyn Fn(AdmitMount) -> BoxFuture<'static, Result<Admitted, CallError>> + Send + Sync>;

struct Shared {
    catalog: Catalog,
    state: Mutex<State>,
    membership: stored::MembershipStore,
    /// Present in a local cluster. It is held while resources are changed.
    declared: Option<tokio::sync::Mutex<()>>,
    lineage_changed: Notify,
    ahead: ahead::Ahead,
    flows: flows::Flows,
    /// For calls to agents.
    credentials: Credentials,
    transfers: transfers::Transfers,
    schedules: snapshots::Schedules,
    sessions: server::Sessions,
    admission: std::sync::OnceLock<Admission>,
}

impl Shared {
    /// Runs `work` where it may wait for the planner, or take long, with no harm to clients' sessions.
    async fn blocking<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let shared = self.clone();
        match tokio::task::spawn_blocking(move || work(&shared)).await.map_err(|error| error.try_into_panic()) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is ending, and this task with it.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    fn configure(&self, config: Config) {
        let mut state = self.state.lock();
        if state.planner.config().is_none_or(|old| old.lineage != config.lineage) {
            self.lineage_changed.notify_one();
        }
        // What a deleted policy leaves behind depends on the volumes that use it.
        state.follow_volumes(&self.catalog);
        state.planner.configure(config);
    }
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Leader {
    shared: Arc<Shared>,
    tasks: Arc<tokio::sync::Mutex<JoinSet<()>>>,
    /// Woken when a task ends, which none does unless it has panicked or been stopped.
    task_ended: tokio_util::sync::CancellationToken,
}

impl Leader {
    /// Starts to serve. Nothing is dropped, and no member leaves its pool, before the first [`Self::configure`].
    pub async fn start(
        catalog: Catalog,
        credentials: Credentials,
        listen: SocketAddr,
        settings: Settings,
    ) -> anyhow::Result<Self> {
        Self::open(catalog, credentials, listen, settings, false).await
    }

    /// Starts the leader of a local cluster, which configures itself from the resources in its catalog.
    pub async fn start_local(
        catalog: Catalog,
        credentials: Credentials,
        listen: SocketAddr,
        settings: Settings,
    ) -> anyhow::Result<Self> {
        Self::open(catalog, credentials, listen, settings, true).await
    }

    async fn open(
        catalog: Catalog,
        credentials: Credentials,
        listen: SocketAddr,
        settings: Settings,
        local: bool,
    ) -> anyhow::Result<Self> {
        let backup_interval = std::time::Duration::from_secs(settings.backup_interval.into());
        let transfers = (&settings).into();
        let flows = flows::Flows::new(settings.least_loaded_reads);
        let prepare = async {
            let (membership, source) = (stored::load_membership(&catalog)?, catalog.clone());
            let (store, run) =
                (stored::MembershipStore::new(membership.clone()), RandomState::new().hash_one(listen) as u32);
            let ahead = ahead::Ahead::load(&catalog, &settings, run, local);
            let state =
                tokio::task::spawn_blocking(move || State::load(&source, settings.planner(local), run, membership))
                    .await?;
            let shared = Arc::new(Shared {
                catalog: catalog.clone(),
                state: Mutex::new(state),
                membership: store,
                declared: local.then(Default::default),
                lineage_changed: Notify::new(),
                ahead,
                flows,
                credentials: credentials.clone(),
                transfers,
                schedules: Default::default(),
                sessions: Default::default(),
                admission: Default::default(),
            });
            if local {
                shared.configure(declared::load(&catalog)?);
            }
            anyhow::Ok((shared, rpc::listen(listen, "agents and administrators").await?))
        };
        let (shared, listener) = match prepare.await {
            Ok(prepared) => prepared,
            Err(error) => {
                catalog.close().await;
                return Err(error);
            }
        };
        tracing::info!(%listen, cluster = %catalog.cluster(), "serving");
        metrics::expose(&shared);
        let (mut tasks, task_ended) = (JoinSet::new(), tokio_util::sync::CancellationToken::new());
        let work: [BoxFuture<()>; _] = [
            Box::pin(server::serve(shared.clone(), listener, credentials)),
            Box::pin(driver::tick(shared.clone())),
            Box::pin(driver::plan(shared.clone())),
            Box::pin(doubts::settle_all(shared.clone())),
            Box::pin(lineage::follow(shared.clone())),
            Box::pin(ahead::follow(shared.clone())),
            Box::pin(trash::follow_policies(shared.clone())),
            Box::pin(snapshots::schedule(shared.clone())),
            Box::pin(compaction::drive(shared.clone())),
            Box::pin(backups::schedule(shared.clone(), backup_interval)),
        ];
        for work in work {
            let guard = task_ended.clone().drop_guard();
            tasks.spawn(async move {
                let _guard = guard;
                work.await;
            });
        }
        Ok(Self { shared, tasks: Arc::new(tasks.into()), task_ended })
    }

    /// Closes the port and every connection, and then the catalog. It may be repeated.
    pub async fn stop(&self) {
        self.tasks.lock().await.shutdown().await;
        metrics::withdraw(&self.shared);
        self.shared.catalog.close().await;
    }

    /// Waits until the leader can serve no more, and says why. It is then to be stopped.
    pub async fn failed(&self) -> String {
        tokio::select! {
            biased;
            cause = self.shared.catalog.stopped() => cause.to_string(),
            () = self.task_ended.cancelled() => "a task of the operator has ended".to_owned(),
        }
    }

    /// `config` is all that is declared: what it leaves out no longer exists.
    pub fn configure(&self, config: Config) {
        self.shared.configure(config);
    }

    /// `pods` are all that use volumes. Lineage is learned from them, and their input is moved ahead of them.
    pub fn set_pods(&self, pods: Vec<Pod>) {
        self.shared.ahead.set_pods(pods);
    }

    /// The nodes on which a pod would best read what its step has been seen to, the best first.
    pub async fn learned_scores(&self, pod: Pod) -> Vec<NodeScore> {
        self.shared.blocking(move |shared| ahead::node_scores(shared, &pod)).await
    }

    /// Says who answers CSI nodes. Only the first call counts.
    pub fn admit_with(&self, admission: Admission) {
        self.shared.admission.get_or_init(|| admission);
    }

    pub fn catalog(&self) -> &Catalog {
        &self.shared.catalog
    }

    pub fn status(&self) -> ClusterStatus {
        status::cluster(&self.shared)
    }

    /// Makes a call in this process.
    pub async fn call<C: Call>(&self, call: C) -> Result<C::Reply, CallError> {
        let frames = calls::answer(&self.shared, call.into()).await;
        let (mut stream, mut reply) = (frames.as_slice(), frame::Reply::default());
        loop {
            match reply.read_part(&mut stream).await {
                Ok(Some(reply)) => return reply,
                Ok(None) => {}
                Err(_) => return Err(CallError::new(ErrorCode::Internal, "the reply is not of the call's type")),
            }
        }
    }

    /// What keeps a policy from being met, each as `field: cause`.
    pub fn policy_problems(&self, name: &str) -> Vec<String> {
        self.shared.state.lock().planner.policy_problems(name)
    }

    /// Cycles, and volumes that do not exist.
    pub fn lineage_problems(&self, lineage: &Lineage) -> Vec<String> {
        lineage::problems(&self.shared.catalog, lineage)
    }

    /// The nodes on which a pod would best read `paths`, the best first.
    pub async fn node_scores(&self, paths: &[DataPath]) -> Vec<NodeScore> {
        let paths = paths.to_vec();
        self.shared.blocking(move |shared| lineage::node_scores(shared, &paths)).await
    }
}
