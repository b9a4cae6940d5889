//! The directory of a local cluster: where its parts are, and the file that keeps its addresses.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use drover_proto::rpc::Client;
use drover_proto::tls::{Credentials, Role};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;

use crate::output::quoted;

const FORMAT: u32 = 1;
const PLAN_FILE: &str = "cluster.json";
/// A connection to it makes the supervisor bring the mounts up to date. It answers with what failed, if anything did.
pub const SUPERVISOR_SOCKET: &str = "up.sock";
/// Below the ports that the kernel gives to outgoing connections, so that ours are still free at the next start.
const PORTS: Range<u16> = 20_000..32_000;
const MOUNT_PATIENCE: Duration = Duration::from_secs(120);

/// How one process is run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub listen: SocketAddr,
    pub metrics: SocketAddr,
    /// A command that ends by executing the rest of its arguments, such as `nsenter` or `taskset`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub launcher: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub args: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    format: u32,
    pub operator: Process,
    pub nodes: Vec<Process>,
}

impl Plan {
    /// Keeps the addresses of `known`, and finds free ports for the rest. With `first_port`, all count up from there.
    pub fn new(
        known: Option<Self>,
        nodes: usize,
        host: Option<IpAddr>,
        first_port: Option<u16>,
    ) -> anyhow::Result<Self> {
        let ip = host.or(known.as_ref().map(|plan| plan.operator.listen.ip())).unwrap_or(Ipv4Addr::LOCALHOST.into());
        let mut all: Vec<Process> =
            known.into_iter().flat_map(|plan| [vec![plan.operator], plan.nodes].concat()).collect();
        let mut taken: Vec<u16> =
            all.iter().flat_map(|process| [process.listen.port(), process.metrics.port()]).collect();
        // Seeded by the system, so that two clusters which start at the same instant draw different ports.
        let mut random = fastrand::Rng::with_seed(RandomState::new().hash_one(()));
        let mut free_address = || {
            let is_free = |port: &u16| !taken.contains(port) && TcpListener::bind((ip, *port)).is_ok();
            let port = (0..1000).map(|_| random.u16(PORTS)).find(is_free);
            taken.extend(port);
            port.map(|port| SocketAddr::new(ip, port)).with_context(|| format!("no port on {ip} is free"))
        };
        all.truncate(nodes + 1);
        while all.len() <= nodes {
            all.push(Process { listen: free_address()?, metrics: free_address()?, launcher: vec![], args: vec![] });
        }
        let mut ports = first_port.map(|first| first..=u16::MAX);
        for address in all.iter_mut().flat_map(|process| [&mut process.listen, &mut process.metrics]) {
            address.set_ip(host.unwrap_or(address.ip()));
            if let Some(ports) = &mut ports {
                address.set_port(ports.next().context("--port is too high: each process needs two ports")?);
            }
        }
        Ok(Self { format: FORMAT, operator: all.remove(0), nodes: all })
    }
}

#[derive(Clone)]
pub struct Layout {
    pub dir: PathBuf,
}

pub fn node_name(node: usize) -> String {
    format!("node-{node}")
}

impl Layout {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.to_owned() }
    }

    pub fn operator(&self) -> PathBuf {
        self.dir.join("operator")
    }

    pub fn identity(&self, role: Role) -> PathBuf {
        self.operator().join("tls").join(role.as_str())
    }

    pub fn node(&self, node: usize) -> PathBuf {
        self.dir.join(node_name(node))
    }

    pub fn mounts(&self, node: usize) -> PathBuf {
        self.node(node).join("mnt")
    }

    pub fn read_plan(&self) -> anyhow::Result<Option<Plan>> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let path = self.dir.join(PLAN_FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            result => result.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let damaged = || format!("{} is damaged; delete it, and `drover up` chooses new ports", path.display());
        let Header { format } = serde_json::from_slice(&bytes).with_context(damaged)?;
        ensure!(format <= FORMAT, "{} has format {format}, which is newer than this Drover knows", path.display());
        serde_json::from_slice(&bytes).with_context(damaged)
    }

    pub fn plan(&self) -> anyhow::Result<Plan> {
        let dir = quoted(&self.dir);
        self.read_plan()?.with_context(|| format!("there is no cluster in {dir}; `drover up --dir {dir}` makes one"))
    }

    pub fn write_plan(&self, plan: &Plan) -> anyhow::Result<()> {
        replace(&self.dir.join(PLAN_FILE), &(serde_json::to_string_pretty(plan)? + "\n"), true)
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::new(&self.plan()?.operator.listen.to_string(), Credentials::watch(&self.identity(Role::Admin))?))
    }

    /// Goes by a descriptor, as the path of a socket may be no longer than 107 bytes.
    fn connect(&self) -> io::Result<std::os::unix::net::UnixStream> {
        let dir = File::open(&self.dir)?;
        std::os::unix::net::UnixStream::connect(format!("/proc/self/fd/{}/{SUPERVISOR_SOCKET}", dir.as_raw_fd()))
    }

    pub fn is_running(&self) -> bool {
        self.connect().is_ok()
    }

    pub fn not_running(&self) -> anyhow::Error {
        let dir = quoted(&self.dir);
        anyhow!("the cluster in {dir} is not running; start it with `drover up --dir {dir}`")
    }

    /// Returns once every node that runs has mounted the volumes that exist, and no others.
    pub async fn settle_mounts(&self) -> anyhow::Result<()> {
        let stream = self.connect().map_err(|_| self.not_running())?;
        stream.set_nonblocking(true)?;
        let (mut stream, mut answer) = (tokio::net::UnixStream::from_std(stream)?, Vec::new());
        let late = "a node's agent does not answer, so its mounts are not up to date";
        tokio::time::timeout(MOUNT_PATIENCE, stream.read_to_end(&mut answer)).await.ok().context(late)??;
        let outcome: Result<(), String> = serde_json::from_slice(&answer).map_err(|_| self.not_running())?;
        outcome.map_err(anyhow::Error::msg)
    }
}

/// Writes a file so that a reader sees the old text or the new, whole.
pub fn replace(path: &Path, text: &str, durably: bool) -> anyhow::Result<()> {
    let attempt = || {
        let draft = path.with_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        if durably {
            file.sync_all()?;
        }
        fs::rename(draft, path)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_kept_when_nodes_are_added() {
        let first = Plan::new(None, 2, None, None).unwrap();
        let grown = Plan::new(Some(first.clone()), 3, None, None).unwrap();
        assert_eq!((&grown.operator, &grown.nodes[..2], grown.nodes.len()), (&first.operator, &first.nodes[..], 3));
    }

    #[test]
    fn a_host_and_a_first_port_move_every_process() {
        let plan = Plan::new(Plan::new(None, 1, None, None).ok(), 1, Some([127, 0, 0, 9].into()), Some(9000)).unwrap();
        assert_eq!(
            [plan.operator.listen, plan.nodes[0].metrics].map(|at| at.to_string()),
            ["127.0.0.9:9000", "127.0.0.9:9003"]
        );
        assert!(Plan::new(None, 1, None, Some(65_533)).is_err());
    }
}
