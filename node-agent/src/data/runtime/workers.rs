//! A bounded set of threads, started when there is work and ended when there is none.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const LINGER: Duration = Duration::from_secs(5);

#[derive(Default)]
struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

/// Whoever submits jobs bounds how many wait.
pub struct Workers {
    name: &'static str,
    max_threads: usize,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl Workers {
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self { name, max_threads, state: Arc::default() }
    }

    pub fn waiting(&self) -> usize {
        self.state.0.lock().jobs.len()
    }

    pub fn submit(&self, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.0.lock();
        state.jobs.push_back(Box::new(job));
        self.state.1.notify_one();
        if state.jobs.len() > state.idle && state.threads < self.max_threads {
            let pool = self.state.clone();
            match std::thread::Builder::new().name(self.name.into()).spawn(move || work(&pool.0, &pool.1)) {
                Ok(_) => state.threads += 1,
                Err(error) => tracing::warn!(%error, "cannot start a thread; its job waits for the next"),
            }
        }
    }
}

fn work(state: &Mutex<State>, wake: &Condvar) {
    let mut state = state.lock();
    loop {
        state.idle += 1;
        wake.wait_while_for(&mut state, |state| state.jobs.is_empty(), LINGER);
        state.idle -= 1;
        let Some(job) = state.jobs.pop_front() else { break };
        MutexGuard::unlocked(&mut state, job);
    }
    state.threads -= 1;
}
