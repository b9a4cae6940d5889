//! A local cluster, run by the real `drover up`.
//!
//! The supervisor stays a process of its own even on test hosts. A test that restarted agents itself would deadlock:
//! starting a program closes the child's copies of the test's open files, and closing one waits for the agent.

mod builder;
mod clock;
mod faults;
mod watchdog;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use serde_json::Value;

pub use self::builder::Builder;
use self::watchdog::Watchdog;
use crate::disk::IoGroup;
use crate::{CommandExt, Network, Process, Scratch, wait_for};

/// One of a cluster's processes. A number converts to the agent of that node, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    Operator,
    Agent(usize),
}

impl From<usize> for Member {
    fn from(node: usize) -> Self {
        Self::Agent(node)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator => f.write_str("operator"),
            Self::Agent(node) => write!(f, "node-{node}"),
        }
    }
}

/// Dropping it removes every process, mount, host and file. After a panic it prints the end of each log first.
pub struct Cluster {
    nodes: usize,
    dir: PathBuf,
    binary: PathBuf,
    up_args: Vec<OsString>,
    env: Vec<(String, String)>,
    network: Option<Network>,
    groups: BTreeMap<usize, IoGroup>,
    supervisor: Mutex<Option<Process>>,
    watchdog: Watchdog,
    scratch: Scratch,
}

impl Cluster {
    /// Three nodes on loopback, with the defaults.
    pub fn start() -> Self {
        Self::builder().start()
    }

    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Starts a cluster that was prepared, stopped or crashed, and waits for its `ready` line.
    pub fn start_again(&self) {
        self.start_with(&mut self.up());
    }

    fn start_with(&self, command: &mut Command) {
        let path = self.scratch.path().join("up.log");
        let log = File::create(&path).unwrap();
        let mut process = self.scratch.spawn(command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log));
        self.watchdog.follow(Some(process.pid()));
        wait_for("the cluster to be ready", || {
            let (ended, printed) = (process.has_ended(), fs::read_to_string(&path).unwrap());
            assert!(!ended, "`drover up` ended: {printed}");
            if printed.lines().any(|line| line.starts_with("ready")) { Ok(()) } else { Err(printed) }
        });
        assert!(self.supervisor.lock().unwrap().replace(process).is_none(), "the cluster was running");
    }

    /// The command that starts this cluster.
    pub fn up(&self) -> Command {
        let mut command = self.drover(&["up"]);
        command.args(&self.up_args).envs(self.env.iter().cloned());
        command
    }

    fn take_supervisor(&self) -> Process {
        self.watchdog.follow(None);
        self.supervisor.lock().unwrap().take().expect("a cluster that runs")
    }

    pub fn supervisor_pid(&self) -> u32 {
        self.supervisor.lock().unwrap().as_ref().expect("a cluster that runs").pid()
    }

    pub fn nodes(&self) -> std::ops::RangeInclusive<usize> {
        1..=self.nodes
    }

    /// Runs `work` for all nodes at once, each on a thread.
    pub fn on_each_node<T: Send>(&self, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
        let work = &work;
        std::thread::scope(|scope| {
            let threads: Vec<_> = self.nodes().map(|node| scope.spawn(move || work(node))).collect();
            threads.into_iter().map(|thread| thread.join().expect("the work on a node failed")).collect()
        })
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        [Member::Operator].into_iter().chain(self.nodes().map(Member::Agent))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Room for the test's own files and programs, on the local disk.
    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    pub fn network(&self) -> &Network {
        self.network.as_ref().expect("a cluster on test hosts")
    }

    /// The directory of a process, which holds its `pid` and `log`.
    pub fn home(&self, member: impl Into<Member>) -> PathBuf {
        self.dir.join(member.into().to_string())
    }

    pub fn disks(&self, node: usize) -> PathBuf {
        self.home(node).join("disks")
    }

    /// Where a node has the volume `default`.
    pub fn mount(&self, node: usize) -> PathBuf {
        self.volume(node, "default")
    }

    /// The volume `default` on the first nodes: `let [a, b] = cluster.mounts();`.
    pub fn mounts<const NODES: usize>(&self) -> [PathBuf; NODES] {
        std::array::from_fn(|index| self.mount(index + 1))
    }

    /// The space that all nodes' devices take.
    pub fn disk_use(&self) -> u64 {
        self.nodes().map(|node| crate::files::disk_use(&self.disks(node))).sum()
    }

    #[track_caller]
    pub fn wait_disk_use_below(&self, bytes: u64) {
        wait_for(&format!("the devices to hold under {bytes} bytes"), || match self.disk_use() {
            used if used < bytes => Ok(()),
            used => Err(format!("they hold {used}")),
        });
    }

    pub fn volume(&self, node: usize, name: &str) -> PathBuf {
        self.home(node).join("mnt").join(name)
    }

    /// `drover --dir DIR ARGS`, not yet run: see [`CommandExt`].
    pub fn drover(&self, args: &[&str]) -> Command {
        let on_host = |network: &Network| network.command(0, &self.binary);
        let mut command = self.network.as_ref().map_or_else(|| Command::new(&self.binary), on_host);
        command.arg("--dir").arg(&self.dir).args(args);
        command
    }

    /// Runs a shell script as the pod of a step on `node`, from the root of the volume `default`.
    pub fn step(&self, name: &str, node: usize, flags: &[&str], script: &str) -> Command {
        let mut command = self.drover(&["run", "--step", name, "--node", &node.to_string()]);
        command.args(flags).args(["--", "sh", "-ec", &format!("cd \"$DROVER_MOUNTS/default\"; {script}")]);
        command
    }

    /// What programs on a node have had to get from other nodes, since its agent started.
    pub fn remote_bytes(&self, node: usize) -> u64 {
        self.metric(node, "drover_volume_read_bytes_total", &["\"remote\""]) as u64
    }

    /// Runs a command that must succeed, with `-o json`.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.drover(args).args(["-o", "json"]).succeeds()).unwrap()
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        let output = self.drover(&["apply", "-f", "-"]).feed(yaml.as_bytes());
        assert!(output.status.success(), "{}in:\n{yaml}", String::from_utf8_lossy(&output.stderr));
    }

    /// Applies a StoragePolicy. `spec` is YAML on one line, such as `replicas: 2, syncReplicas: 1`.
    #[track_caller]
    pub fn policy(&self, name: &str, spec: &str) {
        let version = "apiVersion: storage.drover.dev/v1alpha1";
        self.apply(&format!("{version}\nkind: StoragePolicy\nmetadata: {{name: {name}}}\nspec: {{{spec}}}\n"));
    }

    /// Returns with the volume mounted on every node.
    #[track_caller]
    pub fn create_volume(&self, name: &str, size: &str, policy: &str) {
        self.drover(&["volume", "create", name, "--size", size, "--policy", policy]).succeeds();
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.json(&["status"])
    }

    /// Waits until the operator answers with a status for which `holds` is true.
    #[track_caller]
    pub fn wait_status(&self, what: &str, mut holds: impl FnMut(&Value) -> bool) -> Value {
        wait_for(what, || {
            let output = self.drover(&["status", "-o", "json"]).feed(b"");
            let status: Value = serde_json::from_slice(&output.stdout)
                .map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?;
            if holds(&status) { Ok(status) } else { Err(status.to_string()) }
        })
    }

    /// Waits until every node is up, and every block has the copies that its policy asks for.
    #[track_caller]
    pub fn wait_healthy(&self) -> Value {
        self.wait_status("a healthy cluster with no lag", |status| {
            let all = |list: &str, holds: fn(&Value) -> bool| status[list].as_array().unwrap().iter().all(holds);
            status["health"] == "Healthy" && all("nodes", |n| n["up"] == true) && all("volumes", |v| v["lagBytes"] == 0)
        })
    }

    /// For each block of a file, the numbers of the nodes that hold a copy, in order.
    #[track_caller]
    pub fn holders(&self, volume: &str, path: &str) -> Vec<Vec<usize>> {
        let number = |copy: &Value| copy["node"].as_str().unwrap().trim_start_matches("node-").parse().unwrap();
        let nodes = |block: &Value| {
            let mut nodes: Vec<usize> = block["copies"].as_array().unwrap().iter().map(number).collect();
            nodes.sort_unstable();
            nodes
        };
        self.json(&["where", volume, path])["blocks"].as_array().unwrap().iter().map(nodes).collect()
    }

    /// Waits until each block of a file has exactly this many copies.
    #[track_caller]
    pub fn wait_copies(&self, volume: &str, path: &str, copies: usize) -> Vec<Vec<usize>> {
        wait_for(&format!("{copies} copies of {path}"), || match self.holders(volume, path) {
            blocks if !blocks.is_empty() && blocks.iter().all(|nodes| nodes.len() == copies) => Ok(blocks),
            blocks => Err(format!("its blocks are on {blocks:?}")),
        })
    }

    /// Where a process serves: `purpose` is `listen` or `metrics`.
    pub fn address(&self, member: impl Into<Member>, purpose: &str) -> SocketAddr {
        let plan: Value = serde_json::from_slice(&fs::read(self.dir.join("cluster.json")).unwrap()).unwrap();
        let process = match member.into() {
            Member::Operator => &plan["operator"],
            Member::Agent(node) => &plan["nodes"][node - 1],
        };
        process[purpose].as_str().unwrap().parse().unwrap()
    }

    /// The body of a page of a process's metrics port, or why it was not served.
    pub fn get(&self, member: impl Into<Member>, page: &str) -> Result<String, String> {
        let member = member.into();
        let address = self.address(member, "metrics");
        let fetch = || -> io::Result<String> {
            let (mut stream, mut response) = (TcpStream::connect(address)?, String::new());
            stream.set_read_timeout(Some(Duration::from_secs(10)))?;
            stream.write_all(format!("GET {page} HTTP/1.0\r\n\r\n").as_bytes())?;
            stream.read_to_string(&mut response).map(|_| response)
        };
        let response = match (&self.network, member) {
            (None, _) => fetch(),
            (Some(network), Member::Operator) => network.enter(0, fetch),
            (Some(network), Member::Agent(node)) => network.enter(node, fetch),
        };
        let response = response.map_err(|error| error.to_string())?;
        match response.split_once("\r\n\r\n") {
            Some((head, body)) if head.split(' ').nth(1) == Some("200") => Ok(body.to_owned()),
            _ => Err(response),
        }
    }

    #[track_caller]
    pub fn wait_ready(&self, member: impl Into<Member>) {
        let member = member.into();
        wait_for(&format!("{member} to be ready"), || self.get(member, "/readyz"));
    }

    /// The sum of a metric's series that have all of `labels`, each written as `name="value"`. Zero if there is none.
    #[track_caller]
    pub fn metric(&self, member: impl Into<Member>, name: &str, labels: &[&str]) -> f64 {
        let page = self.get(member, "/metrics").unwrap();
        let series =
            page.lines().filter_map(|line| line.strip_prefix(name)).filter(|rest| rest.starts_with(['{', ' ']));
        let wanted = series.filter(|rest| labels.iter().all(|label| rest.contains(label)));
        wanted.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// The operator's metric `drover_catalog_NAME`.
    #[track_caller]
    pub fn catalog_metric(&self, name: &str) -> f64 {
        self.metric(Member::Operator, &format!("drover_catalog_{name}"), &[])
    }

    pub fn log(&self, member: impl Into<Member>) -> String {
        String::from_utf8_lossy(&fs::read(self.home(member).join("log")).unwrap_or_default()).into_owned()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let up = fs::read_to_string(self.scratch.path().join("up.log")).unwrap_or_default();
            let logs = self.members().map(|member| (member.to_string(), self.log(member)));
            for (name, log) in logs.chain([("drover up".to_owned(), up)]) {
                let lines: Vec<&str> = log.lines().collect();
                eprintln!("--- {name}\n{}", lines[lines.len().saturating_sub(20)..].join("\n"));
            }
        }
    }
}
