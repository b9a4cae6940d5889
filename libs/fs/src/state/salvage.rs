//! The sessions whose changes wait to be made anew, and which calls must wait for that.

use std::sync::Arc;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use crate::local::given_up::GivenUp;

/// With this many waiting, calls make no more changes that could join them.
const MAX_WAITING: usize = 8;
/// The longest pause between tries at making them anew.
pub const LAST_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Salvage {
    pub waiting: Vec<Arc<GivenUp>>,
    pub thread: Option<ThreadId>,
    /// When this process first tried the last of those that wait.
    pub began: Option<Instant>,
}

impl Salvage {
    pub fn new(waiting: Vec<Arc<GivenUp>>) -> Self {
        Self { waiting, ..Self::default() }
    }

    /// Whether the caller is the thread that makes the changes anew.
    pub fn is_caller(&self) -> bool {
        self.thread.is_some_and(|thread| thread == std::thread::current().id())
    }

    /// Until when the caller must wait for the volume to be as its program left it.
    pub fn holds_caller(&self, now: Instant, patience: Duration) -> Option<Instant> {
        let halfway = self.began.map(|began| began + patience / 2);
        let until = if self.waiting.len() >= MAX_WAITING { Some(now + LAST_RETRY) } else { halfway };
        until.filter(|&until| now < until && !self.waiting.is_empty() && !self.is_caller())
    }
}
