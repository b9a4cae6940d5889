//! The signals that pass between the parts: to stop, that the agent has failed, and that a heartbeat is due.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Notify, watch};

#[derive(Default)]
pub struct Lifecycle {
    stopped: AtomicBool,
    fatal: watch::Sender<Option<String>>,
}

impl Lifecycle {
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    /// The agent cannot go on. The first cause stands.
    pub fn fail(&self, cause: String) {
        self.fatal.send_modify(|fatal| _ = fatal.get_or_insert(cause));
    }

    pub fn has_failed(&self) -> bool {
        self.fatal.borrow().is_some()
    }

    /// Resolves to the cause, once there is one.
    pub async fn failure(&self) -> String {
        let mut fatal = self.fatal.subscribe();
        fatal.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }
}

/// Asks for a heartbeat now. A request that comes while one is under way is kept for the next.
#[derive(Clone, Default)]
pub struct HeartbeatTrigger(Arc<Notify>);

impl HeartbeatTrigger {
    pub fn fire(&self) {
        self.0.notify_one();
    }

    pub async fn fired(&self) {
        self.0.notified().await;
    }
}
