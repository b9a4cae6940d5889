//! Follows the operator's advice on pools that are short of space: writers are slowed, and wait for room.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::DataError;
use drover_model::Policy;
use drover_policy::space::{Pacer, Refused};
use drover_proto::space::Advice;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::data::cluster::ClusterState;
use crate::data::metrics;

/// How soon a change of the advice is acted on.
const STEP: Duration = Duration::from_millis(50);
/// For the operator to hear of the last deletions and overwrites, and to answer that they free something.
const REPORT_WAIT: Duration = Duration::from_secs(4);
/// For a node that is down, and might have room, to return.
const RETURN_WAIT: Duration = Duration::from_secs(20);

/// One for each pool that has been short. Its writers queue at its lock.
pub struct Pacers {
    cluster: Arc<ClusterState>,
    pools: Mutex<FxHashMap<String, Arc<Mutex<Pacer>>>>,
}

impl Pacers {
    pub fn new(cluster: &Arc<ClusterState>) -> Arc<Self> {
        Arc::new(Self { cluster: cluster.clone(), pools: Mutex::default() })
    }

    /// Forgets the pools that are short no more.
    pub fn handle_advice(&self, advice: &Advice) {
        self.pools.lock().retain(|pool, _| advice.reclaiming.iter().any(|reclaiming| reclaiming.pool == *pool));
    }

    fn wait_for_turn(&self, policy: &Policy) -> Option<Arc<Mutex<Pacer>>> {
        let rate = || self.cluster.space_advice().reclaiming_for(policy).map(|reclaiming| reclaiming.bytes_per_second);
        rate()?;
        let new = || Arc::new(Mutex::new(Pacer::new(Instant::now())));
        let pacer = self.pools.lock().entry(policy.pool.clone()).or_insert_with(new).clone();
        let mut turn = pacer.lock();
        while let Some(delay) = rate().map(|rate| turn.delay(rate, Instant::now()).min(STEP)).filter(|it| !it.is_zero())
        {
            metrics::HELD_BACK_SECONDS.with_label_values(metrics::NO_LABELS).inc_by(delay.as_secs_f64());
            std::thread::sleep(delay);
        }
        drop(turn);
        Some(pacer)
    }
}

/// Stands before one volume's writes.
pub struct Throttle {
    pacers: Arc<Pacers>,
    refused: Mutex<Refused>,
}

impl Throttle {
    pub fn new(pacers: &Arc<Pacers>) -> Self {
        Self { pacers: pacers.clone(), refused: Mutex::default() }
    }

    /// Does a write of `len` bytes at its pool's pace. It is refused for good only if no room is coming.
    pub fn admit<T>(
        &self,
        policy: &Policy,
        len: usize,
        write: impl FnOnce() -> Result<T, DataError>,
    ) -> Result<T, DataError> {
        let pacer = self.pacers.wait_for_turn(policy);
        let (cause, patience) = match write() {
            Err(DataError::Full(cause)) => (cause, REPORT_WAIT),
            Err(DataError::Crowded(cause)) => (cause, RETURN_WAIT),
            Err(other) => return Err(other),
            Ok(written) => {
                pacer.inspect(|pacer| pacer.lock().handle_write(len));
                *self.refused.lock() = Refused::default();
                return Ok(written);
            }
        };
        let cluster = &self.pacers.cluster;
        let (advice, mut refused) = (cluster.space_advice(), self.refused.lock());
        if advice.unsure || advice.reclaiming_for(policy).is_some() || cluster.operator_error().is_some() {
            *refused = Refused::default();
        }
        Err(if refused.again(Instant::now()) < patience { DataError::Crowded(cause) } else { DataError::Full(cause) })
    }
}
