//! Drives BID-HDD for one rotating device: each block is a stream, and one stream's batch has the device at a time.
//!
//! A write is in the page cache before it is acknowledged, so what is staged is its writeback. A read is staged as a
//! load into the page cache, from which its caller then copies.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use drover_policy::bid::{Direction, Request, Staging};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::block_file::BlockFile;
use crate::disk::Wait;
use crate::metrics::Metrics;

const THREAD_IDLE: Duration = Duration::from_secs(5);

struct Item {
    file: Arc<BlockFile>,
    /// Dropped when the batch is done, which wakes whoever waits.
    _done: Option<mpsc::Sender<()>>,
}

#[derive(Default)]
struct State {
    staging: Staging<Item>,
    /// The stream whose batch has the device.
    served: Option<u64>,
    running: bool,
}

pub struct Dispatcher {
    state: Mutex<State>,
    changed: Condvar,
    metrics: Metrics,
}

/// Two open files of one block are two streams, so that a batch is of one file.
fn stream_of(file: &Arc<BlockFile>) -> u64 {
    Arc::as_ptr(file).addr() as u64
}

impl Dispatcher {
    pub fn new(metrics: Metrics) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), changed: Condvar::new(), metrics })
    }

    pub fn has_staged(&self, file: &Arc<BlockFile>) -> bool {
        let state = self.state.lock();
        state.staging.has(stream_of(file)) || state.served == Some(stream_of(file))
    }

    pub fn submit(self: &Arc<Self>, file: &Arc<BlockFile>, direction: Direction, range: Range<u64>, wait: Wait) {
        let stream = stream_of(file);
        let (done, finished) = (wait == Wait::Yes).then(mpsc::channel).unzip();
        let mut state = self.state.lock();
        if direction == Direction::Write && wait == Wait::No {
            self.changed.wait_while(&mut state, |state| state.staging.is_full(stream));
        }
        // The batch under way is likely to be this reader's own read-ahead.
        if direction == Direction::Read && wait == Wait::Yes {
            self.changed
                .wait_while(&mut state, |state| state.served == Some(stream) && !file.resident.contains(&range));
            if file.resident.contains(&range) {
                return;
            }
        }
        let item = Item { file: file.clone(), _done: done };
        let request = Request { direction, range, awaited: wait == Wait::Yes, item };
        state.staging.stage(stream, request, Instant::now());
        self.changed.notify_all();
        if !std::mem::replace(&mut state.running, true) {
            let this = self.clone();
            if std::thread::Builder::new().name("dispatch".into()).spawn(move || this.run(THREAD_IDLE)).is_err() {
                MutexGuard::unlocked(&mut state, || self.run(Duration::ZERO));
            }
        }
        drop(state);
        finished.map(|finished| finished.recv());
    }

    fn run(&self, linger: Duration) {
        let (mut state, mut idle) = (self.state.lock(), false);
        loop {
            let Some(batch) = state.staging.poll_batch(Instant::now()) else {
                if idle {
                    state.running = false;
                    return;
                }
                idle = self.changed.wait_for(&mut state, linger).timed_out();
                continue;
            };
            (idle, state.served) = (false, Some(stream_of(&batch.items[0].file)));
            self.changed.notify_all();
            self.metrics.batches.inc();
            batch.read_waited.inspect(|waited| self.metrics.read_staged.observe(waited.as_secs_f64()));
            let (start, bytes) = (Instant::now(), batch.runs.iter().map(|(_, run)| run.end - run.start).sum());
            self.metrics.batch_bytes.inc_by(bytes);
            MutexGuard::unlocked(&mut state, move || {
                let file = &batch.items[0].file;
                for (direction, run) in batch.runs.iter().filter(|(_, run)| !run.is_empty()) {
                    match direction {
                        Direction::Read => {
                            file.file.load(run.clone(), Wait::Yes);
                            file.resident.insert(run.clone());
                        }
                        Direction::Write => file.write_back(run.clone(), Wait::Yes),
                    }
                }
            });
            state.staging.handle_done(bytes, start.elapsed());
            state.served = None;
            self.changed.notify_all();
        }
    }
}
