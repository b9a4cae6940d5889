//! A cluster with programs on its nodes, and the history of what they did.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Context;
use drover_model::NodeId;
use drover_proto::session::set_aside_name;

use crate::cluster::mount::LANES;
use crate::cluster::settings::{Settings, VOLUME_BYTES};
use crate::cluster::{Cluster, Node};
use crate::machine::{self, HostId, Pid, Watched};
use crate::model::history::{Effect, Ending, Fault, History, NEVER, SessionEnd};
use crate::workload::client::Client;
use crate::workload::{self, Control, Habits};

const POLL: Duration = Duration::from_secs(1);
/// For what the product does by itself, with its own timeouts and the longest pauses between its attempts.
const PATIENCE: Duration = Duration::from_secs(900);

pub static HISTORY: std::sync::LazyLock<Watched<History>> = std::sync::LazyLock::new(Watched::default);
/// For each node's host, its number and the directory in `lost+found` that would be that of its latest session.
static SESSIONS: Watched<BTreeMap<HostId, (usize, String)>> = Watched::new(BTreeMap::new());

pub struct World {
    pub cluster: Cluster,
    pub control: Watched<Control>,
    /// Absent when a script makes all the calls.
    habits: Option<Habits>,
    programs: Watched<BTreeMap<usize, Pid>>,
    /// Whether a catalog was restored, and whether every restore that stayed was of the latest backup.
    pub restores: Watched<Option<bool>>,
}

fn end_session(host: HostId, ending: Ending, next: String) {
    let at = machine::now();
    let (node, name) = SESSIONS
        .with(|all| all.get_mut(&host).map(|(node, name)| (*node, std::mem::replace(name, next))))
        .expect("a node");
    HISTORY.with(|history| history.session_ends.push(SessionEnd { node, at, ending, name }));
}

/// The calling agent has begun a session.
pub fn note_session(session: &str, had_unsent: bool) {
    let host = machine::this_host();
    let name = set_aside_name(&NodeId::from(host.name().as_str()), session.parse().expect("an id"));
    end_session(host, if had_unsent { Ending::Unsent } else { Ending::Clean }, name);
}

/// Records that a fault begins, and gives its place in the history. One with no kind is not counted.
pub fn begin_fault(kind: Option<&'static str>, effects: &[Effect]) -> usize {
    let fault = Fault { kind, effects: effects.into(), lasted: machine::now()..NEVER };
    HISTORY.with(|history| {
        history.faults.push(fault);
        history.faults.len() - 1
    })
}

/// Repeats `attempt` until it works. `what` must come about by itself.
pub fn eventually<T>(what: &str, attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    within(PATIENCE, what, attempt)
}

pub fn within<T>(patience: Duration, what: &str, mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let began = machine::now();
    loop {
        match attempt() {
            Err(_) if machine::now() < began + patience => sleep(POLL.max((machine::now() - began) / 8)),
            outcome => return outcome.context(what.to_owned()),
        }
    }
}

impl World {
    pub fn start(settings: Settings, habits: Option<Habits>) -> anyhow::Result<&'static Self> {
        HISTORY.with(|history| history.io_timeout = settings.io_timeout);
        if settings.volume_bytes < VOLUME_BYTES {
            begin_fault(None, &[Effect::NoRoomInVolume]);
        }
        let (cluster, (control, programs, restores)) = (Cluster::start(settings)?, Default::default());
        let world: &Self = Box::leak(Box::new(Self { cluster, control, habits, programs, restores }));
        for node in world.cluster.nodes {
            SESSIONS.with(|all| all.insert(node.host, (node.number, String::new())));
            world.boot(node);
        }
        Ok(world)
    }

    /// For calls beside those of the node's programs.
    pub fn client(&self, node: &Node) -> Client {
        Client { node: node.number, lane: LANES - 1, mount: node.mount(), history: &HISTORY }
    }

    /// Starts a node's processes, on a new mount.
    pub fn boot(&'static self, node: &'static Node) {
        node.start(self.cluster.volume);
        let Some(habits) = self.habits else { return };
        let programs = machine::spawn(node.host, move || {
            std::thread::scope(|scope| {
                for lane in 0..LANES - 1 {
                    scope.spawn(move || workload::run(&Client { lane, ..self.client(node) }, habits, &self.control));
                }
            });
        });
        self.programs.with(|all| all.insert(node.number, programs));
    }

    pub fn power_off(&self, node: &Node) {
        machine::with(|machine| machine.power_off(node.host));
        end_session(node.host, Ending::PowerLoss, String::new());
    }

    pub fn power_on(&'static self, node: &'static Node) {
        machine::with(|machine| machine.power_on(node.host));
        self.boot(node);
    }

    pub fn stop_programs(&self) -> anyhow::Result<()> {
        self.control.with(|control| control.is_over = true);
        let programs = self.programs.with(|all| all.clone());
        eventually("no healing", || match programs.iter().find(|(_, pid)| machine::with(|it| it.is_alive(**pid))) {
            Some((node, _)) => anyhow::bail!("a call on node-{node} does not return"),
            None => Ok(()),
        })
    }
}
