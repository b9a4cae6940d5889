//! `drover up`: the supervisor of a local cluster.
//!
//! It holds each node's FUSE descriptors, as the CSI pod does on Kubernetes, so it never opens a file on a volume.

mod child;
mod mounts;
mod stale;

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail, ensure};
use drover_crds::manifest::{self, Manifest};
use drover_csi::keeper::{Keeper, Pods, StandIn};
use drover_fs::list_journals;
use drover_model::{Budget, DeviceSpec, Policy, Pool, Resource};
use drover_proto::admin::{self, Apply, CreateVolume};
use drover_proto::rpc::Client;
use drover_proto::tls::{Credentials, Role};
use futures::future::{join_all, select_all};
use tokio::net::UnixListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use self::child::{Child, Program, is_held_down};
use self::mounts::{Mounts, Node};
use crate::local::{Layout, Plan, Process, SUPERVISOR_SOCKET, node_name};
use crate::output::{self, note, quoted};
use crate::{Context, apply};

const DEFAULT_DIR: &str = "drover-local";
const DEFAULT_NAME: &str = "default";
const DEFAULT_NODES: usize = 3;
const DEFAULT_VOLUME_BYTES: u64 = 100 << 30;
const START_PATIENCE: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(50);
/// A node that no pool selects never gets a device, so devices are awaited only this long.
const DEVICE_PATIENCE: Duration = Duration::from_secs(10);
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(20);
const FLUSH_PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[command(after_help = "The cluster is kept in --dir, ./drover-local by default.")]
pub struct Args {
    /// How many nodes to run: 3 at first, and after that as many as last time.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: Option<u8>,
    /// Moves the cluster to the ports from this one up, two for each process. Otherwise free ones are found and kept.
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Moves the cluster to this loopback address from 127.0.0.1, so that its ports clash with nobody's.
    #[arg(long, value_name = "IP", value_parser = loopback)]
    host: Option<IpAddr>,
    /// Manifests to apply before the defaults are made. May be repeated.
    #[arg(short, long = "filename", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How long calls on a mount, and other nodes, wait for an agent that is away.
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = drover_crds::parse_duration)]
    agent_deadline: Duration,
    /// One more word for the command line of `drover operator`. May be repeated.
    #[arg(long = "operator-arg", value_name = "WORD", allow_hyphen_values = true)]
    operator_args: Vec<OsString>,
    /// One more word for the command line of each `drover agent`. May be repeated.
    #[arg(long = "agent-arg", value_name = "WORD", allow_hyphen_values = true)]
    agent_args: Vec<OsString>,
}

fn loopback(text: &str) -> anyhow::Result<IpAddr> {
    Some(text.parse()?)
        .filter(IpAddr::is_loopback)
        .context("a local cluster listens only on loopback, such as 127.0.0.2")
}

pub async fn run(args: Args, cx: &Context) -> anyhow::Result<()> {
    Keeper::check_host()?;
    let manifests = manifest::load(&args.files)?;
    let mut signals = StopSignals::new()?;
    let (layout, _lock) = claim(cx.dir.as_deref().unwrap_or(DEFAULT_DIR.as_ref()))?;
    let plan = plan(&layout, &args)?;
    stale::clear(&layout.dir).await?;
    let binary = std::env::current_exe().context("cannot find this program's own file")?;
    // Sockets go by relative paths from here on, as a socket's path may be no longer than 107 bytes.
    std::env::set_current_dir(&layout.dir)?;
    fs::remove_file(SUPERVISOR_SOCKET).ok();
    let requests = UnixListener::bind(SUPERVISOR_SOCKET).context("cannot make a socket in the cluster's directory")?;

    let (failures, mut failed) = mpsc::channel(1);
    let mut cluster =
        Cluster { args, layout, plan, binary, failures, operator: None, agents: Vec::new(), mounts: None };
    let started = tokio::select! {
        started = timeout(START_PATIENCE, cluster.start(&manifests)) => match started {
            Ok(started) => started.map(Some),
            Err(_) => Err(anyhow::anyhow!("the cluster is not ready after {START_PATIENCE:?}; see the logs in its directory")),
        },
        Some(failure) = failed.recv() => Err(anyhow::Error::msg(failure)),
        () = signals.next() => Ok(None),
    };
    if let Ok(Some((mounts, volume))) = &started {
        // From here on a process that fails is only started again.
        drop(failed);
        output::print(&cluster.greeting(volume)).ok();
        tokio::select! {
            () = mounts.follow(&requests) => {}
            () = signals.next() => note("stopping"),
        }
    }
    drop(requests);
    fs::remove_file(SUPERVISOR_SOCKET).ok();
    let dir = cluster.layout.dir.clone();
    tokio::select! {
        stopped = cluster.stop() => started.and(stopped),
        () = signals.next() => {
            stale::abort_mounts(&dir)?;
            bail!("stopped at once; the next start recovers what the agents had not flushed")
        }
    }
}

/// Makes the directory if need be, and takes the lock that admits one supervisor.
fn claim(dir: &Path) -> anyhow::Result<(Layout, File)> {
    let open = || fs::create_dir_all(dir).and_then(|()| Ok((dir.canonicalize()?, File::open(dir)?)));
    let (dir, lock) = open().with_context(|| format!("cannot use {} as the cluster's directory", quoted(dir)))?;
    match lock.try_lock() {
        Ok(()) => Ok((Layout { dir }, lock)),
        Err(TryLockError::WouldBlock) => bail!("another `drover up` is running the cluster in {}", quoted(&dir)),
        Err(TryLockError::Error(error)) => Err(error).with_context(|| format!("cannot lock {}", quoted(&dir))),
    }
}

fn plan(layout: &Layout, args: &Args) -> anyhow::Result<Plan> {
    let known = layout.read_plan()?;
    let before = known.as_ref().map(|plan| plan.nodes.len());
    let nodes = args.nodes.map(usize::from).or(before).unwrap_or(DEFAULT_NODES);
    ensure!(nodes > 0, "the cluster has no nodes; give --nodes");
    if let Some(before) = before.filter(|&before| before > nodes) {
        note(&format!("running {nodes} of {before} nodes; the others keep their data, and count as down"));
    }
    let plan = Plan::new(known.clone(), nodes, args.host, args.port)?;
    if known.as_ref() != Some(&plan) {
        layout.write_plan(&plan)?;
    }
    Ok(plan)
}

struct Cluster {
    args: Args,
    layout: Layout,
    plan: Plan,
    binary: PathBuf,
    failures: mpsc::Sender<String>,
    operator: Option<Child>,
    agents: Vec<Child>,
    mounts: Option<Mounts>,
}

impl Cluster {
    /// Returns once every volume is mounted, with the name of one to try.
    async fn start(&mut self, manifests: &[Manifest]) -> anyhow::Result<(Mounts, String)> {
        let _spinner = output::progress("starting", None);
        let home = self.layout.operator();
        ensure!(!is_held_down(&home), "the operator is held down; remove {}", quoted(home.join("down")));
        let words = [vec!["operator".into(), "--dir".into(), home.clone().into()], self.args.operator_args.clone()];
        self.operator = Some(self.spawn("the operator".to_owned(), home, &self.plan.operator, words.concat()));
        let (client, volumes) = loop {
            // It has no credentials to give until it has started for the first time.
            if let Ok(client) = self.layout.client()
                && let Ok(status) = client.call(admin::Status).await
            {
                break (client, status.volumes);
            }
            sleep(POLL).await;
        };
        client.call(defaults(manifests)).await?;
        if !manifests.is_empty() {
            client.call(apply::request(manifests)).await?;
        }

        let nodes = (1..=self.plan.nodes.len()).map(|node| self.start_node(node)).collect::<Result<_, _>>()?;
        let mounts = self.mounts.insert(Mounts::new(client.clone(), nodes)).clone();
        self.await_nodes(&client).await;
        let status = client.call(admin::Status).await?;
        let is_in_use = status.nodes.iter().flat_map(|node| &node.devices).any(|device| device.failure.is_none());
        // The catalog was lost. A new volume would stand in the way of restoring it.
        if let Some(hazard) = status.hazards.iter().find(|hazard| !is_in_use && hazard.kind == "ForeignDevice")
            && let Some(node) = status.nodes.iter().find(|node| !node.devices.is_empty())
        {
            bail!("{} failed: {}", node.name, hazard.message);
        }
        let mut names: Vec<String> = volumes.into_iter().filter(|v| !v.snapshot).map(|volume| volume.name).collect();
        if names.is_empty() {
            let (name, policy, size_bytes) = (DEFAULT_NAME.to_owned(), DEFAULT_NAME.to_owned(), DEFAULT_VOLUME_BYTES);
            let create = CreateVolume { name, size_bytes, policy, claim: None, source: None, snapshot: false };
            names.push(client.call(create).await?.name);
        }
        mounts.settle().await?;
        names.sort_by_key(|name| name != DEFAULT_NAME);
        Ok((mounts, names.swap_remove(0)))
    }

    fn start_node(&mut self, node: usize) -> anyhow::Result<Node> {
        let (name, home) = (node_name(node), self.layout.node(node));
        for dir in ["state", "disks", "mnt"].map(|dir| home.join(dir)) {
            fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        }
        let socket = Path::new(&name).join("keeper.sock");
        let keeper = Keeper::start(&socket, self.args.agent_deadline)?;
        keeper.find_pods(Pods::ByVariable);
        keeper.stand_in(StandIn {
            mounts: home.join("state/mounts"),
            catalog: self.plan.operator.listen.to_string(),
            credentials: Credentials::watch(&self.layout.identity(Role::Agent))?,
        })?;
        let flags: [(&str, OsString); 5] = [
            ("--node", name.clone().into()),
            ("--operator", self.plan.operator.listen.to_string().into()),
            ("--tls", self.layout.identity(Role::Agent).into()),
            ("--state", home.join("state").into()),
            ("--keeper", socket.into()),
        ];
        let flags = flags.into_iter().flat_map(|(flag, value)| [flag.into(), value]);
        let words = ["agent".into()].into_iter().chain(flags).chain(self.args.agent_args.clone()).collect();
        self.agents.push(self.spawn(name, home.clone(), &self.plan.nodes[node - 1], words));
        Ok(Node::new(home, keeper))
    }

    fn spawn(&self, name: String, home: PathBuf, process: &Process, command: Vec<OsString>) -> Child {
        let mut words: Vec<OsString> = process.launcher.iter().map(OsString::from).collect();
        words.extend([self.binary.clone().into(), "--parent".into(), std::process::id().to_string().into()]);
        words.extend(command);
        words.extend([format!("--listen={}", process.listen).into(), format!("--metrics={}", process.metrics).into()]);
        words.extend(process.args.iter().map(OsString::from));
        Child::start(Program { name, home, words }, self.failures.clone())
    }

    async fn await_nodes(&self, client: &Client) {
        let mut all_up_since = None;
        loop {
            let known = client.call(admin::Status).await.map(|status| status.nodes).unwrap_or_default();
            let running = (1..=self.plan.nodes.len()).filter(|&node| !is_held_down(&self.layout.node(node)));
            let find = |node| known.iter().find(|known| known.up && known.name.as_str() == node_name(node));
            if let Some(nodes) = running.map(find).collect::<Option<Vec<_>>>()
                && (nodes.iter().all(|node| !node.devices.is_empty())
                    || all_up_since.get_or_insert_with(Instant::now).elapsed() > DEVICE_PATIENCE)
            {
                return;
            }
            sleep(POLL).await;
        }
    }

    fn greeting(&self, volume: &str) -> String {
        let (nodes, dir) = (self.plan.nodes.len(), quoted(&self.layout.dir));
        let point = |node| self.layout.mounts(node).join(volume);
        let (first, last) = (quoted(point(1).join("hello")), quoted(point(nodes).join("hello")));
        let on_path = std::env::args_os().next().is_some_and(|word| word == "drover");
        let drover = if on_path { "drover".to_owned() } else { quoted(&self.binary) };
        let points: String = (1..=nodes).map(|node| format!("  {}\n", quoted(point(node)))).collect();
        format!(
            "ready: the volume {volume:?} is mounted on each node, at\n{points}\n\
             Try, in another terminal:\n  \
               echo hello > {first}\n  \
               cat {last}\n  \
               {drover} --dir {dir} where {volume} /hello\n  \
               {drover} --dir {dir} status\n\n\
             Ctrl-C unmounts and stops. The data stays in {dir}.\n"
        )
    }

    /// An agent removes a volume's journal once all of it is durable. One that does not run cannot be waited for.
    async fn await_flushes(&self) {
        let has_journal = |home: &Path| list_journals(&home.join("state/mounts")).is_ok_and(|all| !all.is_empty());
        for home in (1..=self.agents.len()).map(|node| self.layout.node(node)) {
            while home.join("pid").exists() && has_journal(&home) {
                sleep(POLL).await;
            }
        }
    }

    /// Agents need the operator and one another while they flush, and a mount needs its agent until it is gone.
    async fn stop(self) -> anyhow::Result<()> {
        if let Some(mounts) = &self.mounts {
            match timeout(UNMOUNT_PATIENCE, mounts.unmount_all()).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => note(&format!("{error:#}")),
                Err(_) => note("an agent does not answer, so its volumes are unmounted by force"),
            }
        }
        let unmounted = stale::abort_mounts(&self.layout.dir);
        if timeout(FLUSH_PATIENCE, self.await_flushes()).await.is_err() {
            note("an agent is slow to flush; the next start recovers what it has not sent");
        }
        join_all(self.agents.into_iter().map(Child::stop)).await;
        join_all(self.operator.map(Child::stop)).await;
        unmounted
    }
}

/// The pool, policy and budget named `default`, for a cluster that lacks them. The user's own stand in for them.
fn defaults(manifests: &[Manifest]) -> Apply {
    let device = DeviceSpec { path: "disks/data".into(), ..DeviceSpec::default() };
    let failure_domain_key = "topology.kubernetes.io/zone".to_owned();
    let pool = Pool { devices: vec![device], failure_domain_key, ..Pool::default() };
    let ours = [Resource::Pool(pool), Resource::Budget(Budget::default()), Resource::Policy(Policy::default())];
    let ours = ours.into_iter().map(|resource| (DEFAULT_NAME.to_owned(), resource));
    let mut resources = apply::request(manifests).resources;
    for (name, resource) in ours {
        let kind = std::mem::discriminant(&resource);
        if !resources.iter().any(|(other, theirs)| *other == name && std::mem::discriminant(theirs) == kind) {
            resources.push((name, resource));
        }
    }
    Apply { resources, if_absent: true }
}

struct StopSignals(Vec<Signal>);

impl StopSignals {
    fn new() -> anyhow::Result<Self> {
        // A closed terminal stops the cluster too, unless it was started under `nohup`.
        let status = fs::read_to_string("/proc/self/status")?;
        let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:\t")?, 16).ok());
        let hangup = ignored.is_some_and(|mask| mask & 1 == 0).then(SignalKind::hangup);
        let kinds = [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup);
        Ok(Self(kinds.map(signal).collect::<Result<_, _>>()?))
    }

    async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
