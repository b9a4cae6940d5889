//! What the data path is started with. None of it changes afterwards.

use std::net::SocketAddr;
use std::path::PathBuf;

use drover_model::{NodeId, parse_quantity};
use drover_proto::rpc;
use drover_store::disk::SeekModel;

#[derive(Clone, Debug, clap::Args)]
pub struct Tuning {
    /// A label of this node, in a local cluster. On Kubernetes the Node's labels are used.
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    pub labels: Vec<(String, String)>,
    /// The most that writes keep in the state directory on their way to other nodes, when no device here takes them.
    #[arg(long, value_name = "SIZE", default_value = "1Gi", value_parser = parse_quantity)]
    pub spool_size: u64,
    /// The most that a node with no device in a volume's pool caches of it in the state directory. It takes at most half
    /// of what is free there.
    #[arg(long, value_name = "SIZE", default_value = "256Gi", value_parser = parse_quantity)]
    pub state_cache_size: u64,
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

pub fn parse_label(text: &str) -> Result<(String, String), &'static str> {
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
    pub(super) fn is_in_pod(&self) -> bool {
        self.host_root != std::path::Path::new("/")
    }
}
