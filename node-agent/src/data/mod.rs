//! The node's data path: everything between the filesystem client and the disks.
//!
//! Block bytes move on plain threads, over blocking sockets and files. Tokio only accepts connections and talks to the
//! operator.

#[path = "serve/backups.rs"]
mod backups;
#[path = "read/cache.rs"]
mod cache;
#[path = "devices/table.rs"]
mod devices;
#[path = "fetch/gather.rs"]
mod gather;
#[path = "control/heartbeat.rs"]
mod heartbeat;
#[path = "peers/interfaces.rs"]
mod interfaces;
#[path = "copy/on_read.rs"]
mod keeping;
#[path = "fetch/locations.rs"]
mod locations;
mod metrics;
#[path = "copy/orders.rs"]
mod orders;
#[path = "write/block.rs"]
mod outgoing;
#[path = "peers/pool.rs"]
mod peers;
mod placement;
#[path = "copy/transfer.rs"]
mod pull;
#[path = "read/reader.rs"]
mod reader;
#[path = "fetch/routes.rs"]
mod routes;
#[path = "devices/scrub.rs"]
mod scrub;
#[path = "serve/connection.rs"]
mod server;
#[path = "write/throttle.rs"]
mod space;
#[path = "devices/monitor.rs"]
mod tender;
#[path = "control/usage.rs"]
mod usage;
#[path = "cluster/view.rs"]
mod view;
mod volume;
#[path = "runtime/workers.rs"]
mod workers;
#[path = "write/writer.rs"]
mod writer;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use drover_fs::{Blocks, DataError};
use drover_model::{NodeId, VolumeId, parse_quantity};
use drover_proto::rpc;
use drover_store::disk::SeekModel;
use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, Rlimit};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use self::view::{Cluster, VolumeInfo};
use self::workers::Workers;

/// How long a call waits for the first view and the devices, before it says to try again.
const START_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
pub struct Tuning {
    /// A label of this node, in a local cluster. On Kubernetes the Node's labels are used.
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    pub labels: Vec<(String, String)>,
    /// The most that writes keep in the state directory on their way to other nodes, when no device here takes them.
    #[arg(long, value_name = "SIZE", default_value = "1Gi", value_parser = parse_quantity)]
    pub spool_size: u64,
    /// The most memory for read-ahead from other nodes.
    #[arg(long, value_name = "SIZE", default_value = "48Mi", value_parser = parse_quantity)]
    pub read_cache_size: u64,
    /// How often every copy is read and checked, in seconds. Zero turns the scrub off.
    #[arg(long, value_name = "SECONDS", default_value_t = 14 * 86_400)]
    pub scrub_interval: u32,
    /// The most that the scrub reads from one device in a second.
    #[arg(long, value_name = "SIZE", default_value = "32Mi", value_parser = parse_quantity)]
    pub scrub_rate: u64,
    /// A device is taken out of use when a call to it has not returned for this many seconds. Zero waits for ever.
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    pub disk_timeout: u32,
    /// On Kubernetes: the file in which the keeper says where the kubelet starts to evict pods.
    #[arg(long, value_name = "FILE", env = "DROVER_EVICTION_LINES")]
    pub eviction_lines: Option<PathBuf>,
    /// On Kubernetes: Drover's own directory on the node, in which devices are made though it is on the root disk.
    #[arg(long, value_name = "DIR", env = "DROVER_HOME", default_value = "/var/lib/drover")]
    pub home: PathBuf,
    /// For benchmarks: slows devices of tier HDD to this seek time and speed, such as 8,150Mi.
    #[arg(long, value_name = "MILLISECONDS,SIZE", hide = true)]
    pub model_hdd: Option<SeekModel>,
}

fn parse_label(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("write it as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}

pub struct Config {
    pub node: NodeId,
    pub state_dir: PathBuf,
    pub host_root: PathBuf,
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    pub operator: rpc::Client,
    pub tuning: Tuning,
}

impl Config {
    /// Whether it sees its node's files from a container.
    fn is_in_pod(&self) -> bool {
        self.host_root != std::path::Path::new("/")
    }
}

/// What all parts of the data path have in common.
struct Shared {
    config: Config,
    runtime: tokio::runtime::Handle,
    cluster: RwLock<Arc<Cluster>>,
    /// Where peers reach this agent, the main address first.
    addresses: RwLock<Vec<SocketAddr>>,
    space: RwLock<drover_proto::space::Advice>,
    superseded: RwLock<Option<drover_model::ClusterId>>,
    pacers: space::Pacers,
    devices: devices::Devices,
    patterns: tender::Patterns,
    peers: peers::Peers,
    locations: locations::Locations,
    reader: reader::Reader,
    keeping: keeping::Keeping,
    routes: routes::Routes,
    orders: orders::Orders,
    usage: usage::Usage,
    unsent: drover_fs::UnsentBlocks,
    /// Seals the blocks that have ended.
    finishers: Workers,
    /// Asks for a heartbeat now.
    news: Arc<Notify>,
    /// Why the last heartbeat failed, if it did.
    operator_trouble: Mutex<Option<String>>,
    fatal: watch::Sender<Option<String>>,
    stopped: AtomicBool,
}

impl Shared {
    fn cluster(&self) -> Arc<Cluster> {
        self.cluster.read().clone()
    }

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    fn fail(&self, cause: String) {
        self.fatal.send_modify(|fatal| _ = fatal.get_or_insert(cause));
    }

    fn ready(&self) -> Result<(), String> {
        if self.devices.wait_started(Duration::ZERO) {
            return Ok(());
        }
        Err(self.operator_trouble.lock().clone().unwrap_or_else(|| "the devices are being opened".into()))
    }

    /// Waits briefly for what a node that has just started, or a volume that was just made, still lacks.
    fn volume(&self, id: VolumeId) -> Result<Arc<VolumeInfo>, DataError> {
        const STEP: Duration = Duration::from_millis(20);
        if !self.devices.wait_started(START_WAIT) {
            self.ready().map_err(DataError::Unavailable)?;
        }
        for _ in 0..START_WAIT.as_millis() / STEP.as_millis() {
            if let Some(volume) = self.cluster.read().volume(id) {
                return Ok(volume.clone());
            }
            self.news.notify_one();
            std::thread::sleep(STEP);
        }
        Err(DataError::Unavailable(format!("the operator has not told this node of volume {id}")))
    }
}

/// Stops the data path when the last [`Node`] goes. Open blocks are left for the next run, as after a crash.
struct Running {
    shared: Arc<Shared>,
    _tasks: JoinSet<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        self.shared.devices.close();
    }
}

#[derive(Clone)]
pub struct Node(Arc<Running>);

impl Node {
    /// Listens for peers and starts to report. It does not wait for the operator.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let state_dir = &config.state_dir;
        std::fs::create_dir_all(state_dir).with_context(|| format!("cannot make {}", state_dir.display()))?;
        // Block files and connections together pass the usual soft limit of 1024.
        let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
        if let Err(error) = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let listener = rpc::listen(config.listen, "other agents").await?;
        let address = listener.local_addr()?;
        let shared = Arc::new(Shared {
            runtime: tokio::runtime::Handle::current(),
            cluster: RwLock::default(),
            addresses: RwLock::default(),
            space: RwLock::default(),
            superseded: RwLock::default(),
            pacers: space::Pacers::default(),
            devices: devices::Devices::default(),
            patterns: tender::Patterns::default(),
            peers: peers::Peers::default(),
            locations: locations::Locations::default(),
            reader: reader::Reader::new(config.tuning.read_cache_size),
            keeping: keeping::Keeping::default(),
            routes: routes::Routes::default(),
            orders: orders::Orders::default(),
            usage: usage::Usage::default(),
            unsent: drover_fs::UnsentBlocks::find(&state_dir.join("mounts")),
            finishers: Workers::new("finish", 8),
            news: Arc::default(),
            operator_trouble: Mutex::new(Some("the operator has not answered yet".into())),
            fatal: watch::Sender::new(None),
            stopped: AtomicBool::new(false),
            config,
        });
        let mut tasks = JoinSet::new();
        tasks.spawn(server::accept(shared.clone(), listener));
        tasks.spawn(heartbeat::run(shared.clone(), address));
        tasks.spawn(routes::report(shared.clone()));
        tasks.spawn(space::follow(shared.clone()));
        tasks.spawn(tidy(shared.clone()));
        Ok(Self(Arc::new(Running { shared, _tasks: tasks })))
    }

    /// The namespace, claim and name of a volume, for metrics.
    pub fn labels(&self, id: VolumeId) -> Option<[String; 3]> {
        Some(metrics::volume_labels(&self.0.shared.cluster().volume(id)?.view).map(Into::into))
    }

    pub fn volume(&self, id: VolumeId) -> Arc<dyn Blocks> {
        Arc::new(volume::Volume::new(self.clone(), id))
    }

    /// The blocks that unsent changes point into. This node keeps its copies of them.
    pub fn unsent(&self) -> drover_fs::UnsentBlocks {
        self.0.shared.unsent.clone()
    }

    /// Says why the node cannot serve yet, if it cannot. Once it can, an absent operator does not change that.
    pub fn ready(&self) -> Result<(), String> {
        self.0.shared.ready()
    }

    /// Resolves when the agent must stop.
    pub async fn failed(&self) -> anyhow::Error {
        let mut fatal = self.0.shared.fatal.subscribe();
        let cause = fatal.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        anyhow::Error::msg(cause.unwrap_or_default())
    }
}

/// Gives back the memory and connections that are no longer used, and looks for devices that hang.
async fn tidy(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        shared.peers.tidy();
        shared.reader.tidy();
        shared.keeping.tidy();
        shared.devices.check(shared.config.tuning.disk_timeout);
    }
}
