//! Follows the operator's advice on pools that are short of space: writers are slowed, and wait for room.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::Policy;
use drover_policy::space::{Pacer, Refused};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Shared, metrics};

/// How soon a change of the advice is acted on.
const STEP: Duration = Duration::from_millis(50);
/// For the operator to hear of the last deletions and overwrites, and to answer that they free something.
const NEWS_WAIT: Duration = Duration::from_secs(4);
/// For a node that is down, and might have room, to return.
const RETURN_WAIT: Duration = Duration::from_secs(20);

/// One for each pool that has been short. Its writers queue at its lock.
#[derive(Default)]
pub struct Pacers(Mutex<FxHashMap<String, Arc<Mutex<Pacer>>>>);

/// Stands before one volume's writes.
#[derive(Default)]
pub struct Throttle(Mutex<Refused>);

impl Throttle {
    /// Does a write of `len` bytes at its pool's pace. It is refused for good only if no room is coming.
    pub fn admit<T>(
        &self,
        shared: &Shared,
        policy: &Policy,
        len: usize,
        write: impl FnOnce() -> Result<T, DataError>,
    ) -> Result<T, DataError> {
        let pacer = wait_for_turn(shared, policy);
        let (cause, patience) = match write() {
            Err(DataError::Full(cause)) => (cause, NEWS_WAIT),
            Err(DataError::Crowded(cause)) => (cause, RETURN_WAIT),
            Err(other) => return Err(other),
            Ok(written) => {
                pacer.inspect(|pacer| pacer.lock().handle_write(len));
                *self.0.lock() = Refused::default();
                return Ok(written);
            }
        };
        let (advice, mut refused) = (shared.space.read(), self.0.lock());
        if advice.unsure || advice.reclaiming_for(policy).is_some() || shared.operator_trouble.lock().is_some() {
            *refused = Refused::default();
        }
        Err(if refused.again(Instant::now()) < patience { DataError::Crowded(cause) } else { DataError::Full(cause) })
    }
}

fn wait_for_turn(shared: &Shared, policy: &Policy) -> Option<Arc<Mutex<Pacer>>> {
    let rate = || shared.space.read().reclaiming_for(policy).map(|reclaiming| reclaiming.bytes_per_second);
    rate()?;
    let new = || Arc::new(Mutex::new(Pacer::new(Instant::now())));
    let pacer = shared.pacers.0.lock().entry(policy.pool.clone()).or_insert_with(new).clone();
    let mut turn = pacer.lock();
    while let Some(delay) = rate().map(|rate| turn.delay(rate, Instant::now()).min(STEP)).filter(|it| !it.is_zero()) {
        metrics::HELD_BACK_SECONDS.with_label_values(metrics::NO_LABELS).inc_by(delay.as_secs_f64());
        std::thread::sleep(delay);
    }
    drop(turn);
    Some(pacer)
}

pub async fn follow(shared: Arc<Shared>) {
    loop {
        let advice = shared.space.read().clone();
        shared.devices.in_use().iter().for_each(|device| device.lend_reserve(&advice.compacted));
        shared.pacers.0.lock().retain(|pool, _| advice.reclaiming.iter().any(|reclaiming| reclaiming.pool == *pool));
        if advice.heartbeat.is_some() {
            shared.news.notify_one();
        }
        tokio::time::sleep(advice.heartbeat.unwrap_or(10 * STEP).clamp(STEP, 10 * STEP)).await;
    }
}
