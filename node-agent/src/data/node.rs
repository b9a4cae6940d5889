//! Builds the data path's parts, gives each the others that it uses, and starts and stops them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use drover_fs::{Blocks, UnsentBlocks};
use drover_model::VolumeId;
use drover_proto::rpc;
use rustix::process::{Resource, Rlimit};
use tokio::task::JoinSet;

use super::cache::{Chunks, DiskCache, Intake};
use super::cluster::ClusterState;
use super::config::Config;
use super::control::{self, DirectiveHandler, FileUses, Reporter, Usage};
use super::copy::{Copier, Errands, Orders, Runners};
use super::devices::{Devices, Monitors, Patterns};
use super::fetch::{self, Gatherer, Locations, Routes};
use super::metrics;
use super::peers::Peers;
use super::read::{LocalReader, Reader, RemoteReader, Streams};
use super::readiness::Readiness;
use super::runtime::{HeartbeatTrigger, Lifecycle};
use super::serve::{self, Service};
use super::volume::Volume;
use super::write::{Finisher, Pacers, Replicator, Throttle, Writer};

/// Stops the data path when the last [`Node`] or volume goes. Open blocks are left for the next run, as after a crash.
struct Running {
    lifecycle: Arc<Lifecycle>,
    devices: Arc<Devices>,
    _tasks: JoinSet<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.lifecycle.stop();
        self.devices.close();
    }
}

/// A running data path. It holds what its volumes are built from, and no part refers back to it.
#[derive(Clone)]
pub struct Node {
    cluster: Arc<ClusterState>,
    readiness: Readiness,
    reader: Reader,
    file_uses: Arc<FileUses>,
    replicator: Arc<Replicator>,
    finisher: Arc<Finisher>,
    pacers: Arc<Pacers>,
    usage: Arc<Usage>,
    heartbeat: HeartbeatTrigger,
    unsent: UnsentBlocks,
    running: Arc<Running>,
}

impl Node {
    /// Listens for peers and starts to report. It does not wait for the operator.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let Config { node, state_dir, operator, tuning, .. } = &*config;
        std::fs::create_dir_all(state_dir).with_context(|| format!("cannot make {}", state_dir.display()))?;
        raise_open_files_limit();
        let listener = rpc::listen(config.listen, "other agents").await?;
        let address = listener.local_addr()?;
        let runtime = tokio::runtime::Handle::current();

        let (lifecycle, heartbeat) = (Arc::new(Lifecycle::default()), HeartbeatTrigger::default());
        let (cluster, devices) = (Arc::new(ClusterState::default()), Arc::new(Devices::default()));
        let unsent = UnsentBlocks::find(&state_dir.join("mounts"));
        let monitors = Monitors::new(&config, &cluster, &devices, &lifecycle, &heartbeat, &unsent);
        let patterns = Patterns::new(&config, &devices, &lifecycle);
        let peers = Peers::new(operator.credentials(), &cluster);

        let (cache, chunks) =
            (DiskCache::new(&cluster, &devices, &heartbeat), Arc::new(Chunks::new(tuning.read_cache_size)));
        let intake = Intake::new(&cache, &cluster, &devices);

        let locations = Locations::new(node, operator, &runtime, &cluster, &peers);
        let routes = Routes::new(node, operator, &runtime, &cluster, &peers, &locations);
        let gatherer = Gatherer::new(node, &cluster, &devices, &cache, &peers, &locations, &routes);

        let local_reader = LocalReader::new(&cluster, &devices);
        let remote_reader = Arc::new(RemoteReader {
            gatherer: gatherer.clone(),
            locations: locations.clone(),
            routes: routes.clone(),
            chunks: chunks.clone(),
            cache: cache.clone(),
            intake: intake.clone(),
            streams: Streams::default(),
        });
        let reader = Reader::new(&devices, &local_reader, &cache, &remote_reader);
        let replicator = Replicator::new(node, &cluster, &devices, &peers, &locations, &gatherer);
        let finisher = Finisher::new(&cluster, &devices, &lifecycle, &unsent);
        let pacers = Pacers::new(&cluster);
        let copier = Copier::new(&cluster, &devices, &gatherer);
        let orders = Orders::new(copier, &cache, &cluster, &lifecycle, &heartbeat, &unsent);
        let errands = Arc::new(Errands {
            cluster: cluster.clone(),
            devices: devices.clone(),
            cache: cache.clone(),
            chunks,
            gatherer,
            orders: orders.clone(),
            lifecycle: lifecycle.clone(),
            heartbeat: heartbeat.clone(),
            runners: Runners::default(),
        });
        let (usage, file_uses) = (Arc::new(Usage::default()), Arc::new(FileUses::new(&heartbeat)));

        let service = Service {
            devices: devices.clone(),
            local_reader,
            remote_reader,
            cache: cache.clone(),
            errands: errands.clone(),
            peers: peers.clone(),
            routes: routes.clone(),
            lifecycle: lifecycle.clone(),
            heartbeat: heartbeat.clone(),
        };
        let directives =
            DirectiveHandler::new(&cluster, &monitors, &patterns, (&orders, &errands, &intake), &lifecycle, &heartbeat);
        let reporter = Reporter {
            config: config.clone(),
            cluster: cluster.clone(),
            devices: devices.clone(),
            patterns,
            peers: peers.clone(),
            orders,
            cache,
            errands,
            file_uses: file_uses.clone(),
            usage: usage.clone(),
            lifecycle: lifecycle.clone(),
            trigger: heartbeat.clone(),
        };
        let mut tasks = JoinSet::new();
        tasks.spawn(serve::accept(service, operator.credentials().clone(), listener));
        tasks.spawn(reporter.run(directives, address));
        tasks.spawn(fetch::report_links(node.clone(), operator.clone(), cluster.clone(), peers.clone(), routes));
        tasks.spawn(control::follow_space_advice(cluster.clone(), devices.clone(), pacers.clone(), heartbeat.clone()));
        tasks.spawn(housekeeping(peers, reader.clone(), intake, devices.clone(), tuning.disk_timeout));
        Ok(Self {
            readiness: Readiness::new(&cluster, &devices, &heartbeat),
            cluster,
            reader,
            file_uses,
            replicator,
            finisher,
            pacers,
            usage,
            heartbeat,
            unsent,
            running: Arc::new(Running { lifecycle, devices, _tasks: tasks }),
        })
    }

    /// The namespace, claim and name of a volume, for metrics.
    pub fn labels(&self, id: VolumeId) -> Option<[String; 3]> {
        Some(metrics::volume_labels(&self.cluster.volume(id)?.view).map(Into::into))
    }

    pub fn volume(&self, id: VolumeId) -> Arc<dyn Blocks> {
        Arc::new(Volume {
            id,
            writer: Writer::new(id, &self.replicator, &self.finisher),
            throttle: Throttle::new(&self.pacers),
            reader: self.reader.clone(),
            file_uses: self.file_uses.clone(),
            usage: self.usage.clone(),
            readiness: self.readiness.clone(),
            cluster: self.cluster.clone(),
            devices: self.running.devices.clone(),
            heartbeat: self.heartbeat.clone(),
            _keeps_running: self.running.clone(),
        })
    }

    /// Where mounts tell of the files that pods use.
    pub fn file_uses(&self) -> Arc<FileUses> {
        self.file_uses.clone()
    }

    /// The blocks that unsent changes point into. This node keeps its copies of them.
    pub fn unsent(&self) -> UnsentBlocks {
        self.unsent.clone()
    }

    /// Says why the node cannot serve yet, if it cannot. Once it can, an absent operator does not change that.
    pub fn ready(&self) -> Result<(), String> {
        self.readiness.check()
    }

    /// Whether the node's own cluster has accepted this machine as the node. Until then nothing is done in its name.
    pub fn is_admitted(&self) -> bool {
        self.running.devices.are_of_cluster()
    }

    /// Resolves when the agent must stop.
    pub async fn failed(&self) -> anyhow::Error {
        anyhow::Error::msg(self.running.lifecycle.failure().await)
    }
}

/// Block files and connections together pass the usual soft limit of 1024.
fn raise_open_files_limit() {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    if let Err(error) = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}

/// Gives back the memory and connections that are no longer used, and looks for devices that hang.
async fn housekeeping(
    peers: Arc<Peers>,
    reader: Reader,
    intake: Arc<Intake>,
    devices: Arc<Devices>,
    disk_timeout_seconds: u32,
) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        peers.expire();
        reader.expire();
        intake.tend();
        devices.check(disk_timeout_seconds);
    }
}
