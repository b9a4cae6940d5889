//! The life of one volume on this node: opening it, following its mounts, and closing it after the last.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::{FsError, KernelCache, Options, Volume};
use drover_model::VolumeId;
use drover_proto::keeper::{MountId, ToKeeper};

use super::{Mount, Mounts};
use crate::fuse::notify::{NoKernel, Notifier};
use crate::fuse::{MountMetrics, Server, Witness};

const TICK: Duration = Duration::from_millis(500);
const CLOSE_ATTEMPT: Duration = Duration::from_secs(3);

struct Open {
    mount: Option<MountId>,
    volume: Arc<Volume>,
    server: Option<Arc<Server>>,
}

fn open(mounts: &Mounts, id: VolumeId, mount: Option<&Mount>, metrics: &Arc<MountMetrics>) -> Result<Open, FsError> {
    let config = &mounts.config;
    let dir = config.dir.join(id.to_string());
    let kernel: Arc<dyn KernelCache> = match mount {
        Some(Mount { id, device }) => {
            let (keeper, mount) = (mounts.keeper.clone(), *id);
            let look_up = Box::new(move |path: &[u8]| keeper.look_up(mount, path));
            Arc::new(Notifier { mount, device: device.clone(), queue: mounts.notifications.clone(), look_up })
        }
        None => Arc::new(NoKernel),
    };
    let node = config.data.clone();
    let options = Options {
        volume: id,
        node: config.node.clone(),
        catalog: config.operator.clone(),
        credentials: config.credentials.clone(),
        dir: dir.clone(),
        boot: config.boot.clone(),
        mount: mount.map_or(0, |mount| mount.id.nonce),
        patience: config.io_timeout,
        budget: config.budget.clone(),
        unsent: config.data.unsent(),
        is_admitted: Box::new(move || node.is_admitted()),
    };
    let volume = Volume::open(options, config.data.volume(id), kernel)?;
    let start = |mount: &Mount| {
        let keeper = mounts.keeper.clone();
        let is_passing = Box::new(move |thread| keeper.is_passing(thread));
        let keeper = mounts.keeper.clone();
        let which_pod = Box::new(move |thread| keeper.which_pod(thread));
        let witness = Witness { volume: id, uses: config.data.file_uses(), which_pod };
        Server::start(mount.device.clone(), volume.clone(), is_passing, witness, metrics.clone(), &dir, config.fuse)
    };
    let server = mount.map(start).transpose().inspect_err(|_| volume.stop())?;
    Ok(Open { mount: mount.map(|mount| mount.id), volume, server })
}

pub(super) fn run(mounts: &Mounts, id: VolumeId) {
    let _span = tracing::info_span!("volume", %id).entered();
    let labels = || mounts.config.data.labels(id).unwrap_or_else(|| [String::new(), String::new(), id.to_string()]);
    let metrics = Arc::new(MountMetrics::new(labels()));
    let (mut current, mut answered, mut last_problem) = (None::<Open>, (0, false), String::new());
    loop {
        let (desired, leaving) = {
            let table = mounts.table.lock();
            (table.volumes.get(&id).cloned().unwrap_or_default(), table.leaving)
        };
        let mount = desired.live_mount();
        metrics.relabel(labels());
        if let Some(replaced) = current.take_if(|open| mount.is_some_and(|mount| open.mount != Some(mount.id))) {
            replaced.volume.stop();
        }
        let opened = current.take().map_or_else(|| open(mounts, id, mount, &metrics), Ok);
        let step = opened.and_then(|open| {
            let open = current.insert(open);
            open.volume.allow_joint_changes(mounts.keeper.keeps_joint_changes());
            match (mount, leaving) {
                (None, _) => open.volume.close(CLOSE_ATTEMPT),
                (Some(_), Some(deadline)) => hand_over(open, deadline),
                (Some(_), None) => open.volume.await_ready(TICK),
            }
        });
        let waiting = matches!(step, Err(FsError::TimedOut(_)));
        let step = step.map_err(|error| error.to_string());
        if let Some(problem) = step.as_ref().err().filter(|problem| !waiting && **problem != last_problem) {
            tracing::error!(problem, "cannot serve the volume");
            last_problem.clone_from(problem);
        }
        let answer = (desired.asked, step.is_ok());
        if let Some(mount) = mount.filter(|_| !waiting && answered != answer && (leaving.is_none() || step.is_ok())) {
            mounts.keeper.send(&ToKeeper::Serving(mount.id, step.clone()));
            answered = answer;
        }

        let closed = mount.is_none() && step.is_ok();
        if closed {
            current = None;
        }
        let mut table = mounts.table.lock();
        let unchanged = table.leaving == leaving && table.volumes.get(&id).is_none_or(|now| now.asked == desired.asked);
        // One more look before leaving: a mount that has just ended can still have its session closed.
        if unchanged && (closed || (leaving.is_some() && mount.is_some() == desired.live_mount().is_some())) {
            drop(metrics);
            table.volumes.remove(&id);
            mounts.changed.notify_all();
            return;
        }
        if unchanged && !waiting {
            mounts.changed.wait_for(&mut table, TICK);
        }
    }
}

/// Leaves the mount to the next agent, with as little as possible that only this node has.
fn hand_over(open: &Open, deadline: Instant) -> Result<(), FsError> {
    if let Some(server) = &open.server {
        server.quiesce(deadline.saturating_duration_since(Instant::now()) / 2);
    }
    open.volume.flush_all(deadline.saturating_duration_since(Instant::now()))
}
