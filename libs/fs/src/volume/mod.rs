//! A mounted volume: its state under a lock, and what its threads wait on.
//!
//! `call` runs a call until it has all that it needs. It builds on `flush`, and both on `recall`.

mod call;
mod flush;
mod recall;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use drover_model::{NodeId, VolumeId};
use drover_proto::tls::Credentials;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};

use crate::state::State;
use crate::{Blocks, CacheBudget, FsError, KernelCache, UnsentBlocks};

pub struct Options {
    pub volume: VolumeId,
    pub node: NodeId,
    /// The operator, as `host:port`.
    pub catalog: String,
    pub credentials: Credentials,
    /// Holds the journal and the open files. It is removed by `close`.
    pub dir: PathBuf,
    /// Identifies this boot of the machine.
    pub boot: String,
    /// Identifies the kernel's mount. Open files and locks carry over to a new process only if it is the same.
    pub mount: u64,
    /// How long a call waits for the catalog or for other nodes before it fails.
    pub patience: Duration,
    pub budget: Arc<CacheBudget>,
    pub unsent: UnsentBlocks,
    /// Whether the operator knows this machine as `node`. Until then a session might end that of another.
    pub is_admitted: Box<dyn Fn() -> bool + Send + Sync>,
}

/// Who makes a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// Unique in the mount, and not zero. A request that is sent again after a restart has the same one.
    pub request: u64,
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    /// The ids of one that makes no inode, on a mount that can be given to a user namespace.
    pub const UNKNOWN: u32 = u32::MAX;
}

pub(crate) type Locked<'a> = MutexGuard<'a, State>;

/// One node's view of one volume. Its calls block, and may come from many threads.
pub struct Volume {
    pub(crate) options: Options,
    pub(crate) blocks: Arc<dyn Blocks>,
    pub(crate) kernel: Arc<dyn KernelCache>,
    pub(crate) state: Mutex<State>,
    /// Signalled when the connection, a lease, the locks on a file or what is applied changes.
    pub(crate) progress: Condvar,
    pub(crate) flush_wanted: Condvar,
    pub(crate) maintenance_wanted: Condvar,
    pub(crate) follow_wanted: Condvar,
    /// Held while a batch is synced and sent, so that batches stay in order.
    pub(crate) flushing: Mutex<()>,
    /// Read-held while appending, so that no block of an ended session is opened after its blocks are abandoned.
    pub(crate) appending: RwLock<()>,
    /// Held while ids are leased, so that no range is leased only to be overwritten.
    leasing: Mutex<()>,
    pub(crate) this: Weak<Self>,
    pub(crate) threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Volume {
    pub(crate) fn new(
        options: Options,
        blocks: Arc<dyn Blocks>,
        kernel: Arc<dyn KernelCache>,
        state: State,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            options,
            blocks,
            kernel,
            state: Mutex::new(state),
            progress: Condvar::new(),
            flush_wanted: Condvar::new(),
            maintenance_wanted: Condvar::new(),
            follow_wanted: Condvar::new(),
            flushing: Mutex::new(()),
            appending: RwLock::new(()),
            leasing: Mutex::new(()),
            this: this.clone(),
            threads: Mutex::default(),
        })
    }

    /// Whether it has stopped, by `stop` or because the volume was deleted.
    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped.is_some()
    }

    pub(crate) fn halt(&self, state: &mut State, reason: String) {
        state.stopped.get_or_insert(reason);
        if let Some(link) = &state.link {
            link.sender.close();
        }
        for condition in [&self.progress, &self.flush_wanted, &self.maintenance_wanted, &self.follow_wanted] {
            condition.notify_all();
        }
    }

    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.options.patience
    }

    /// Waits for `progress` once.
    pub(crate) fn wait(&self, state: &mut Locked<'_>, deadline: Instant, what: &'static str) -> Result<(), FsError> {
        if let Some(reason) = &state.stopped {
            return Err(FsError::Stopped(reason.clone()));
        }
        if self.progress.wait_until(state, deadline).timed_out() { Err(FsError::TimedOut(what)) } else { Ok(()) }
    }

    pub(crate) fn await_serving(&self, state: &mut Locked<'_>, deadline: Instant) -> Result<(), FsError> {
        loop {
            let now = Instant::now();
            match state.salvage.holds_caller(now, self.options.patience) {
                _ if !state.is_serving(now) => self.wait(state, deadline, "the catalog")?,
                Some(until) if until < deadline => drop(self.progress.wait_until(state, until)),
                Some(_) => self.wait(state, deadline, "the changes of an earlier session to be made anew")?,
                None => return Ok(()),
            }
        }
    }
}
