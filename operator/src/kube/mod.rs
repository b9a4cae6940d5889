//! The operator on Kubernetes: wins the Lease, runs the leader, and keeps it and the API server in step.
//!
//! Nothing here sets a finalizer. A resource that goes missing drops no data, so there is nothing to clean up first,
//! and nothing can hold up an uninstall.

mod access;
mod affinity;
mod certificates;
mod claims;
mod config;
mod defaults;
mod drain;
mod etcd;
mod events;
mod lease;
mod lineage;
mod names;
mod namespace;
mod nodes;
mod pods;
mod report;
mod service;
mod status;
mod steps;
mod tunnel;
mod watch;
mod webhook;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use drover_proto::observe;
use k8s_openapi::api::core::v1::Toleration;
use kube::Client;
use parking_lot::Mutex;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep, timeout};

use self::certificates::Certificates;
use self::lease::Election;
pub use self::tunnel::{installed_namespace, tunnel};
use self::watch::Cluster;
use crate::{Args, Leader};

/// How long a leader goes on failing to open the catalog before it lets the other replica try.
const OPEN_PATIENCE: Duration = Duration::from_secs(60);
/// Bounds one round of a reconciler, so that a connection which died in silence costs one round.
const ROUND_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "On Kubernetes (set by the chart)")]
pub struct KubeArgs {
    /// This pod's name.
    #[arg(long, value_name = "NAME", env = "POD_NAME")]
    pod: Option<String>,
    /// This pod's address.
    #[arg(long, value_name = "IP", env = "POD_IP")]
    pod_ip: Option<IpAddr>,
    /// All of its addresses.
    #[arg(long, value_name = "IP,...", env = "POD_IPS", value_delimiter = ',')]
    pod_ips: Vec<IpAddr>,
    /// A JSON list of the tolerations of nodes that may hold data.
    #[arg(long, value_name = "JSON", env = "DROVER_TOLERATIONS", default_value = "[]", value_parser = parse_tolerations)]
    tolerations: Tolerations,
    /// Labels the namespace to admit privileged pods, if the cluster's default refuses them.
    #[arg(long, env = "DROVER_LABEL_NAMESPACE")]
    label_namespace: bool,
    /// Where the API server reaches the admission webhooks.
    #[arg(long, value_name = "ADDR", env = "DROVER_WEBHOOK", default_value = "[::]:7402")]
    webhook: SocketAddr,
    /// A JSON list of pools, policies and budgets to create.
    #[arg(long, value_name = "JSON", env = "DROVER_RESOURCES", default_value = "[]", hide_env_values = true)]
    resources: String,
    /// How long issued certificates last. Each is renewed when two thirds of that have passed.
    #[arg(long, value_name = "DURATION", default_value = "8760h", value_parser = drover_crds::parse_duration)]
    certificate_lifetime: Duration,
    /// Makes volumes for the bundled etcd under this directory of its nodes.
    #[arg(long, value_name = "DIR")]
    etcd_host_dir: Option<String>,
    #[command(subcommand)]
    task: Option<Task>,
}

type Tolerations = Vec<Toleration>;

fn parse_tolerations(text: &str) -> serde_json::Result<Tolerations> {
    serde_json::from_str(text)
}

/// What the chart's other containers run, as the image has no shell.
#[derive(Clone, Debug, clap::Subcommand)]
enum Task {
    /// Readies a member of the bundled etcd, and writes its configuration.
    #[command(hide = true)]
    PrepareEtcd(etcd::member::PrepareArgs),
    /// Does nothing until SIGTERM: the body of a drain guard.
    #[command(hide = true)]
    Hold,
}

/// What a replica has whether or not it leads.
struct Replica {
    args: Args,
    client: Client,
    pod: String,
    pod_ip: IpAddr,
    cluster: Cluster,
    certificates: Certificates,
    readiness: Arc<Mutex<Result<(), String>>>,
    /// The members of the bundled etcd, once the leader has looked.
    members: Mutex<Option<Vec<etcd::Member>>>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = Box::pin(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    let start = async {
        match &args.kube.task {
            Some(Task::PrepareEtcd(args)) => etcd::member::prepare(args).await.map(|()| None),
            Some(Task::Hold) => std::future::pending().await,
            None => Replica::start(args.clone()).await.map(Some),
        }
    };
    let started = tokio::select! {
        started = start => started?,
        () = &mut stop => None,
    };
    let Some(replica) = started else { return Ok(()) };
    let election = Election::new(replica.client.clone(), &replica.pod);
    loop {
        let mut leader = None;
        let ended = tokio::select! {
            cause = replica.term(&election, &mut leader) => Some(cause),
            () = &mut stop => None,
        };
        // The port closes before the Lease is given up, so that clients do not linger here.
        if let Some(leader) = leader {
            leader.stop().await;
        }
        election.resign().await;
        replica.cluster.steps.forget();
        etcd::health::withdraw();
        *replica.members.lock() = None;
        let Some(cause) = ended else { return Ok(()) };
        tracing::error!("no longer leading: {cause:#}");
        replica.set_ready(Err(format!("{cause:#}")));
        sleep(2 * RETRY).await;
    }
}

impl Replica {
    async fn start(args: Args) -> anyhow::Result<Self> {
        let outside = "outside a pod of the chart, give --dir DIR to run a local cluster";
        let (pod, pod_ip) = args.kube.pod.clone().zip(args.kube.pod_ip).context(outside)?;
        let client = Client::try_default().await.context("cannot find the Kubernetes API server")?;
        let readiness = Arc::new(Mutex::new(Err("waiting for the API server".to_owned())));
        let shown = readiness.clone();
        observe::serve(args.metrics, move || shown.lock().clone()).await?;
        let certificates = Certificates::start(client.clone(), &args).await;
        // A standby watches too, so that it has only pods to list when it takes over.
        let cluster = Cluster::watch(&client).await?;
        Ok(Self { args, client, pod, pod_ip, cluster, certificates, readiness, members: Mutex::default() })
    }

    fn set_ready(&self, readiness: Result<(), String>) {
        *self.readiness.lock() = readiness;
    }

    /// Stands by, then leads, and says what ended it. The caller stops the leader that this leaves in `slot`.
    async fn term(&self, election: &Election, slot: &mut Option<Leader>) -> anyhow::Error {
        election.win(|| self.set_ready(Ok(()))).await;
        tracing::info!("won the Lease");
        self.set_ready(Err("opening the catalog".into()));
        tokio::select! {
            holder = election.hold() => anyhow!("{holder} has the Lease"),
            never = self.tend_etcd() => match never {},
            never = self.open_namespace() => match never {},
            never = pods::follow(&self.client, &self.cluster) => match never {},
            Err(cause) = self.lead(slot) => cause,
        }
    }

    async fn open_namespace(&self) -> Infallible {
        while self.args.kube.label_namespace && !round("the namespace", namespace::open(&self.client)).await {
            sleep(5 * RETRY).await;
        }
        std::future::pending().await
    }

    async fn tend_etcd(&self) -> Infallible {
        let Args { engine, kube, settings, .. } = &self.args;
        let grace = Duration::from_secs(settings.repair_grace.into());
        let mut bundled = etcd::Members::new(&self.client, &self.cluster, kube.etcd_host_dir.as_deref(), grace);
        loop {
            let serving = etcd::health::probe(engine).await;
            let members = if engine.etcd_bundled { bundled.observe(&serving) } else { Vec::new() };
            *self.members.lock() = Some(members.clone());
            round("the bundled etcd", bundled.tend(&members)).await;
            sleep(RETRY).await;
        }
    }

    async fn lead(&self, slot: &mut Option<Leader>) -> anyhow::Result<Infallible> {
        let Self { args, client, cluster, certificates, .. } = self;
        let open = || async {
            args.engine.open(None).await.inspect_err(|error| {
                tracing::warn!("cannot open the catalog yet: {error:#}");
                self.set_ready(Err(format!("cannot open the catalog: {error:#}")));
            })
        };
        let catalog = keep_trying(OPEN_PATIENCE, open).await.context("the catalog could not be opened")?;
        let leader = &*slot
            .insert(Leader::start(catalog, certificates.credentials(), args.listen, args.settings.clone()).await?);
        let feed = Mutex::new(config::Feed::default());
        feed.lock().configure(cluster, leader, &args.kube.tolerations);
        let access = Arc::new(access::Access::new(client.clone(), cluster.volumes.clone(), leader.catalog().clone()));
        leader.admit_with(Box::new(move |call| {
            let access = access.clone();
            Box::pin(async move { access.admit(call).await })
        }));
        let mut guards = drain::Guards::default();
        let webhooks = webhook::serve(args.kube.webhook, self, leader, guards.reasons.clone()).await?;

        let configure = async {
            loop {
                cluster.changed(2 * RETRY).await;
                let began = Instant::now();
                feed.lock().configure(cluster, leader, &args.kube.tolerations);
                sleep(began.elapsed() * 4).await;
            }
        };
        let announce = async {
            loop {
                let routed = round("the Service", service::route_here(self)).await;
                if routed {
                    self.set_ready(Ok(()));
                    round("the webhooks", service::trust_webhooks(client, &certificates.authority())).await;
                }
                sleep(if routed { 10 * RETRY } else { RETRY }).await;
            }
        };
        let reconcile = async {
            while !round("the chart's resources", defaults::apply(client, &args.kube.resources)).await {
                sleep(RETRY).await;
            }
            while args.engine.etcd_bundled && !round("the bundled etcd", etcd::mark_founded(client)).await {
                sleep(RETRY).await;
            }
            let (mut events, mut reporter) = (events::Events::new(client, &self.pod), report::Reporter::default());
            loop {
                let began = Instant::now();
                let status = leader.status();
                // With very many volumes, the planner is not to spend its time on this.
                let rest = RETRY.max(began.elapsed() * 10);
                let members = self.members.lock().clone();
                if let Some(members) = members {
                    round("drain guards", guards.reconcile(client, cluster, &status, &members)).await;
                }
                round("claims", claims::reconcile(cluster, leader, &status, &mut events)).await;
                round("annotations", report::check_annotations(cluster, &mut events)).await;
                reporter.decide(cluster, &feed.lock(), leader, &leader.status());
                round("status", reporter.write(client, &events)).await;
                sleep(rest).await;
            }
        };
        tokio::select! {
            cause = leader.failed() => Err(anyhow!(cause)),
            result = webhooks => result.context("the webhooks stopped").and(Err(anyhow!("the webhooks stopped"))),
            never = configure => never,
            never = announce => never,
            never = reconcile => never,
        }
    }
}

/// An attempt may take as long as it needs: a large catalog loads no faster on the other replica.
async fn keep_trying<T, F: Future<Output = anyhow::Result<T>>>(
    patience: Duration,
    attempt: impl Fn() -> F,
) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < patience => sleep(RETRY).await,
            outcome => return outcome,
        }
    }
}

/// Runs one round of a reconciler, and says whether it worked. The next round starts from what it then observes.
async fn round(subject: &str, work: impl Future<Output = anyhow::Result<()>>) -> bool {
    let result = timeout(ROUND_TIMEOUT, work).await.unwrap_or_else(|_| Err(anyhow!("the API server did not answer")));
    result.inspect_err(|error| tracing::warn!("cannot reconcile {subject}: {error:#}")).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_load_is_waited_for_and_a_failing_one_is_given_up() {
        let patience = Duration::from_millis(20);
        let slow = || async {
            sleep(10 * patience).await;
            Ok(7)
        };
        assert_eq!(keep_trying(patience, slow).await.unwrap(), 7);
        let failure = keep_trying(patience, || async { Err::<(), _>(anyhow!("no quorum")) }).await;
        assert_eq!(failure.unwrap_err().to_string(), "no quorum");
    }
}
