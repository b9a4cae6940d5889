//! The keeper of a node's mounts. It makes them, and holds their FUSE descriptors so that they outlive the agent.
//!
//! It never opens a file on a mount: closing it would wait for the agent, which may be what is missing.

mod agent;
mod callers;
mod fusermount;
mod kernel;
mod look_up;
mod pods;
mod stand_in;

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::VolumeId;
use drover_proto::keeper::{Channel, Listener, MountId, Parting, ToAgent, is_connected};
use parking_lot::{Condvar, Mutex, MutexGuard};

use self::callers::Answerers;
use self::stand_in::Absence;
use crate::mount_table::resolve;

pub use drover_fs::StandIn;
pub use kernel::{mount_table, unmount};
pub use pods::Pods;

const MOUNT_TIMEOUT: Duration = Duration::from_secs(60);
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum MountError {
    #[error("/dev/fuse is missing: load the kernel module with `modprobe fuse`, or pass the device to this container")]
    NoDevice,
    #[error(
        "mounting is not permitted here: run as root, in a privileged container, or as a user who may use fusermount3"
    )]
    NotPermitted,
    #[error("this node's agent is not running")]
    NoAgent,
    #[error("this node's agent cannot serve the volume: {0}")]
    Refused(String),
    #[error("{} is taken by another mount", .0.display())]
    Taken(PathBuf),
    #[error("the volume is already mounted on this node, at {}", .0.display())]
    Elsewhere(PathBuf),
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

fn failed<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> MountError {
    let path = path.to_owned();
    move |cause| MountError::Io { action, path, cause: cause.into() }
}

struct Held {
    id: MountId,
    device: Arc<OwnedFd>,
    /// What the agent that is connected now said of it.
    served: Option<Result<(), String>>,
}

struct Agent {
    channel: Arc<Channel>,
    /// It has handed over every descriptor that it had.
    synced: bool,
    parting: Parting,
    answerers: Answerers,
}

struct State {
    mounts: HashMap<VolumeId, Held>,
    agent: Option<Agent>,
    pods: Pods,
    last_heard: Instant,
    absence: Absence,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Clone)]
pub struct Keeper(Arc<Shared>);

impl Keeper {
    /// Says in one sentence why this process cannot mount, if it cannot.
    pub fn check_host() -> Result<(), MountError> {
        kernel::check_host()
    }

    /// Listens for the agent on `socket`. Once that has been silent for `agent_deadline`, every mount is aborted, so
    /// that calls fail rather than hang, and pods can be deleted.
    pub fn start(socket: &Path, agent_deadline: Duration) -> Result<Self, MountError> {
        if let Some(dir) = socket.parent() {
            std::fs::create_dir_all(dir).map_err(failed("create", dir))?;
        }
        let listener = Listener::bind(socket).map_err(failed("listen on", socket))?;
        let absence = Absence::new(agent_deadline, Instant::now());
        let state =
            State { mounts: HashMap::new(), agent: None, pods: Pods::default(), last_heard: Instant::now(), absence };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let (listening, watching) = (shared.clone(), shared.clone());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        thread("keeper").spawn(move || agent::listen(&listening, &listener)).map_err(failed("serve", socket))?;
        thread("keeper-watch").spawn(move || watching.watch(agent_deadline)).map_err(failed("serve", socket))?;
        Ok(Self(shared))
    }

    /// To be called before an agent connects.
    pub fn find_pods(&self, pods: Pods) {
        self.0.state.lock().pods = pods;
    }

    /// Mounts `volume` at `path`, unless it is there and alive. Returns once the agent serves it.
    pub fn mount(&self, volume: VolumeId, path: &Path) -> Result<(), MountError> {
        let deadline = Instant::now() + MOUNT_TIMEOUT;
        let path = resolve(&std::path::absolute(path).map_err(failed("find", path))?);
        // Only the agent knows which mounts from before this process are alive.
        let mut state = self.0.await_state(deadline, |state| state.agent.as_ref().is_some_and(|agent| agent.synced));
        let channel = state.agent.as_ref().filter(|agent| agent.synced).ok_or(MountError::NoAgent)?.channel.clone();
        // One that the agent has given up on is as good as dead.
        let is_alive = |held: &&Held| is_connected(&held.device) && !matches!(held.served, Some(Err(_)));
        let alive = state.mounts.get(&volume).filter(is_alive).map(|held| held.id);
        let table = kernel::mount_table()?;
        let served_at = || alive.into_iter().flat_map(|id| kernel::entries(&table, id));
        let mounted = match table.at(&path) {
            Some(mount) if served_at().any(|served| served == mount) => true,
            Some(mount) if mount.volume.is_some_and(|other| other == volume || !state.mounts.contains_key(&other)) => {
                kernel::unmount(&path)?;
                false
            }
            Some(_) => return Err(MountError::Taken(path)),
            None => false,
        };
        if !mounted {
            if let Some(other) = served_at().next() {
                return Err(MountError::Elsewhere(other.point.clone()));
            }
            let (id, device) = kernel::mount(volume, &path)?;
            channel.send(&ToAgent::Serve(id), Some(device.as_fd()));
            state.mounts.insert(volume, Held { id, device: Arc::new(device), served: None });
        }
        drop(state);

        let answered = |state: &State| state.mounts.get(&volume).is_none_or(|held| held.served.is_some());
        let served = self.0.await_state(deadline, answered).mounts.get(&volume).and_then(|held| held.served.clone());
        let outcome = served.unwrap_or_else(|| Err("it cannot reach the operator".into())).map_err(MountError::Refused);
        if outcome.is_err() && !mounted {
            self.unmount(&path)?;
        }
        outcome
    }

    /// Unmounts whatever of ours is at `path`, even if it is busy or dead.
    pub fn unmount(&self, path: &Path) -> Result<(), MountError> {
        let path = resolve(&std::path::absolute(path).map_err(failed("find", path))?);
        while kernel::mount_table()?.at(&path).is_some_and(|mount| mount.volume.is_some()) {
            kernel::unmount(&path)?;
        }
        self.0.state.lock().mounts.retain(|_, held| is_connected(&held.device));
        Ok(())
    }

    /// Returns once this process can exit with no harm to the mounts: there are none, or the agent holds them and has
    /// agreed to stay.
    pub fn leave(&self) {
        let mut state = self.0.state.lock();
        while !state.mounts.is_empty() {
            match state.agent.as_mut().filter(|agent| agent.synced) {
                Some(Agent { parting: Parting::WeMayGo, .. }) => return,
                Some(Agent { parting, channel, .. }) => {
                    parting.ask().inspect(|&question| channel.send(&ToAgent::Farewell(question), None));
                }
                None => {}
            }
            self.0.changed.wait_for(&mut state, WATCH_INTERVAL);
        }
    }
}

impl Shared {
    /// Waits until `reached` or the deadline.
    fn await_state(&self, deadline: Instant, reached: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.changed.wait_while_until(&mut state, |state| !reached(state), deadline);
        state
    }

    fn watch(&self, agent_deadline: Duration) {
        loop {
            let slept = Instant::now();
            std::thread::sleep(WATCH_INTERVAL);
            let mut state = self.state.lock();
            // Time in which this process was paused is not the agent's silence.
            state.last_heard = Instant::now().min(state.last_heard + slept.elapsed().saturating_sub(WATCH_INTERVAL));
            state.mounts.retain(|_, held| is_connected(&held.device));
            if state.last_heard.elapsed() > agent_deadline {
                for (volume, held) in state.mounts.drain() {
                    tracing::error!(%volume, "the agent has been away for {agent_deadline:?}; aborting the mount");
                    if let Err(error) = kernel::abort(held.id) {
                        tracing::warn!(%volume, %error, "the mount ends only when the agent's process does");
                    }
                }
            }
            self.changed.notify_all();
        }
    }
}
