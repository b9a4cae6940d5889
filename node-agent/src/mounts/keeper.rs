//! The agent's side of its connection to the keeper.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use drover_model::PodId;
use drover_proto::keeper::{Channel, Farewell, KEEPS_JOINT_CHANGES, LOOKS_UP, MountId, Parting, ToAgent, ToKeeper};
use parking_lot::{Condvar, Mutex};

use super::callers::Callers;
use super::{Mount, Mounts};
use crate::fuse::notify::Notification;

const RETRY: Duration = Duration::from_millis(100);
const ALIVE_INTERVAL: Duration = Duration::from_secs(1);

struct Connection {
    channel: Arc<Channel>,
    parting: Parting,
    notifying: HashMap<u64, Notification>,
}

#[derive(Default)]
pub(super) struct KeeperLink {
    connection: Mutex<Option<Connection>>,
    changed: Condvar,
    keeps_joint_changes: AtomicBool,
    looks_up: AtomicBool,
    callers: Callers,
}

impl KeeperLink {
    pub fn keeps_joint_changes(&self) -> bool {
        self.keeps_joint_changes.load(Relaxed)
    }

    fn channel(&self) -> Option<Arc<Channel>> {
        self.connection.lock().as_ref().map(|connection| connection.channel.clone())
    }

    /// With no keeper there is nobody to tell, and the next one asks again.
    pub fn send(&self, message: &ToKeeper) {
        self.channel().iter().for_each(|channel| channel.send(message, None));
    }

    pub fn look_up(&self, mount: MountId, path: &[u8]) {
        if self.looks_up.load(Relaxed) {
            self.send(&ToKeeper::LookUp { mount, path: path.into() });
        }
    }

    fn hand_over(&self, socket: OwnedFd) {
        self.channel().iter().for_each(|channel| channel.send(&ToKeeper::AnswerOn, Some(socket.as_fd())));
    }

    /// Whether the kernel is known to want attributes only to check the permissions of `thread`.
    pub fn is_passing(&self, thread: u32) -> bool {
        self.keeps_joint_changes() && self.callers.is_passing(thread, |socket| self.hand_over(socket))
    }

    pub fn which_pod(&self, thread: u32) -> Option<PodId> {
        self.keeps_joint_changes().then(|| self.callers.which_pod(thread, |socket| self.hand_over(socket)))?
    }

    /// Passes invalidations to the keeper, or while there is none delivers them here.
    pub fn forward(&self, queue: &Receiver<Notification>) {
        let mut last_alive = Instant::now();
        for ticket in 0.. {
            match queue.recv_timeout(ALIVE_INTERVAL) {
                Ok(notification) => {
                    let message =
                        ToKeeper::Notify { mount: notification.mount, ticket, message: notification.message.clone() };
                    let mut connection = self.connection.lock();
                    if let Some(Connection { notifying, .. }) = connection.as_mut() {
                        notifying.insert(ticket, notification);
                        drop(connection);
                        self.send(&message);
                    } else {
                        drop(connection);
                        notification.deliver();
                    }
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if last_alive.elapsed() >= ALIVE_INTERVAL {
                last_alive = Instant::now();
                self.send(&ToKeeper::Alive);
            }
        }
    }

    /// Waits until the keeper has agreed to stay, or there is nothing to keep.
    pub fn ask_to_leave(&self, nothing_mounted: impl Fn() -> bool) {
        while !nothing_mounted() {
            let mut connection = self.connection.lock();
            match connection.as_mut() {
                Some(Connection { parting: Parting::WeMayGo, .. }) => return,
                Some(Connection { parting, channel, .. }) => {
                    parting.ask().inspect(|&question| channel.send(&ToKeeper::Farewell(question), None));
                }
                None => {}
            }
            self.changed.wait_for(&mut connection, RETRY);
        }
    }

    fn handle_farewell(&self, farewell: Farewell) {
        if let Some(Connection { parting, channel, .. }) = self.connection.lock().as_mut() {
            parting.handle(farewell, false).inspect(|&answer| channel.send(&ToKeeper::Farewell(answer), None));
        }
        self.changed.notify_all();
    }
}

pub(super) fn stay_connected(mounts: &Arc<Mounts>) {
    let mut reported = false;
    loop {
        let error = match Channel::connect(&mounts.config.keeper) {
            Ok(channel) => {
                reported = false;
                let Err(error) = run_connection(mounts, &Arc::new(channel));
                error
            }
            Err(error) => error,
        };
        if !std::mem::replace(&mut reported, true) {
            tracing::info!(%error, socket = %mounts.config.keeper.display(), "waiting for the keeper");
        }
        let lost = mounts.keeper.connection.lock().take();
        lost.into_iter().flat_map(|connection| connection.notifying.into_values()).for_each(Notification::deliver);
        std::thread::sleep(RETRY);
    }
}

fn run_connection(mounts: &Arc<Mounts>, channel: &Arc<Channel>) -> io::Result<std::convert::Infallible> {
    let link = &mounts.keeper;
    let mut arrived = Vec::new();
    // The keeper speaks first. Both sending at once could fill both directions and stall.
    while let (ToAgent::Serve(id), Some(device)) = channel.receive()? {
        arrived.push(Mount { id, device: Arc::new(device) });
    }
    [&link.keeps_joint_changes, &link.looks_up].into_iter().for_each(|able| able.store(false, Relaxed));
    for mount in mounts.live_mounts() {
        channel.send(&ToKeeper::Hold(mount.id), Some(mount.device.as_fd()));
        if arrived.iter().all(|known| known.id.volume != mount.id.volume) {
            arrived.push(mount);
        }
    }
    channel.send(&ToKeeper::Synced, None);
    *link.connection.lock() =
        Some(Connection { channel: channel.clone(), parting: Parting::Unspoken, notifying: HashMap::new() });
    arrived.into_iter().for_each(|mount| mounts.request(mount.id.volume, Some(mount)));
    mounts.recover_journals();
    loop {
        match channel.receive()? {
            (ToAgent::Serve(id), Some(device)) => {
                mounts.request(id.volume, Some(Mount { id, device: Arc::new(device) }))
            }
            (ToAgent::Serve(id), None) => {
                link.send(&ToKeeper::Serving(id, Err("it has too many open files to take the mount".into())));
            }
            (ToAgent::Notified(KEEPS_JOINT_CHANGES), _) => {
                link.keeps_joint_changes.store(true, Relaxed);
                mounts.changed.notify_all();
            }
            (ToAgent::Notified(LOOKS_UP), _) => link.looks_up.store(true, Relaxed),
            (ToAgent::Notified(ticket), _) => {
                let done = link.connection.lock().as_mut().and_then(|connection| connection.notifying.remove(&ticket));
                done.into_iter().for_each(|notification| (notification.done)());
            }
            (ToAgent::Farewell(farewell), _) => link.handle_farewell(farewell),
            (ToAgent::Synced, _) => {}
        }
    }
}
