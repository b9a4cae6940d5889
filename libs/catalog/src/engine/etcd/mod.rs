//! The engine for several operators: keys under a prefix in etcd.
//!
//! One key, the fence, holds the leader's token and the count of its commits. Every commit compares it and moves it
//! on. So a deposed leader commits nothing, and a commit whose answer was lost can be sent again: if the count has
//! moved on under the same token, the first attempt happened.

mod client;
mod maintain;
pub mod member;
mod route;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::{Response, Status};

use self::client::wire::compare::Relation;
use self::client::wire::{Compare, RangeRequest, RangeResponse, RequestOp, TxnRequest};
use self::client::{Client, check_scheme, within};
use self::route::{Route, turn_to_leader};
use super::{Engine, EngineError, WriteBatch};

/// A request that was with a leader when it died gets no answer. This is about one election.
const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
const MAX_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct EtcdConfig {
    /// The client URL of each member.
    pub endpoints: Vec<String>,
    /// Holds `ca.crt`, `tls.crt` and `tls.key`. They are read for each connection, so they can be renewed.
    pub tls_dir: Option<PathBuf>,
    /// What all keys start with.
    pub prefix: String,
    /// How long a call is tried before the engine fails.
    pub give_up: Duration,
    /// How often to compact and defragment. Both touch the whole of etcd, so they are only for one that is ours alone.
    pub maintenance: Option<Duration>,
}

#[derive(Clone, Debug)]
struct Fence {
    /// The token, and a random number: tokens start again in an etcd that was emptied.
    holder: String,
    commits: u64,
}

impl Fence {
    fn value(&self) -> String {
        format!("{} {}", self.holder, self.commits)
    }
}

pub struct Etcd {
    config: EtcdConfig,
    /// Its own, as calls come from plain threads. It is taken only on drop.
    runtime: Option<Runtime>,
    route: Arc<Mutex<Route>>,
    /// Held for the whole of a commit, so that there is one at a time.
    fence: Mutex<Option<Fence>>,
}

/// The fence's value and the revision that wrote it, which is zero if there is none.
fn fence_in(answer: &RangeResponse) -> (String, i64) {
    let found = answer.kvs.first().map(|pair| (String::from_utf8_lossy(&pair.value).into(), pair.mod_revision));
    found.unwrap_or_default()
}

impl Etcd {
    /// Checks the settings. Nothing is sent before the first call.
    pub fn new(config: EtcdConfig) -> Result<Self, EngineError> {
        let refuse = |why: String| Err(EngineError::Failed(why));
        if config.endpoints.is_empty() || !config.prefix.ends_with('/') {
            return refuse("etcd needs an endpoint, and a key prefix that ends with /".into());
        }
        for url in &config.endpoints {
            check_scheme(url, config.tls_dir.as_deref()).map_err(EngineError::Failed)?;
        }
        if let Some(Err(error)) = config.tls_dir.as_deref().map(drover_proto::tls::Identity::load) {
            return refuse(error.to_string());
        }
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("catalog-etcd").enable_all().build();
        let runtime = runtime.map_err(|error| EngineError::Failed(format!("cannot start a thread: {error}")))?;
        if let Some(period) = config.maintenance {
            runtime.spawn(maintain::run(config.clone(), period));
        }
        Ok(Self { config, runtime: Some(runtime), route: Arc::default(), fence: Mutex::new(None) })
    }

    fn fence_key(&self) -> String {
        format!("{}fence", self.config.prefix)
    }

    fn key(&self, key: &str) -> String {
        format!("{}data/{key}", self.config.prefix)
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("it is there until drop")
    }

    /// Tries `call` on one member after another. It must be harmless to repeat.
    fn retry<T>(&self, call: impl AsyncFn(Client) -> Result<Response<T>, Status>) -> Result<T, EngineError> {
        let (deadline, mut limit) = (Instant::now() + self.config.give_up, FIRST_ATTEMPT_TIMEOUT);
        loop {
            let (turn, client) = {
                let route = self.route.lock();
                (route.turn, route.client.clone())
            };
            let (url, began) = (&self.config.endpoints[turn % self.config.endpoints.len()], Instant::now());
            let attempt = async {
                let client = match client {
                    Some(client) => client,
                    None => {
                        let client = Client::new(url, self.config.tls_dir.as_deref())?;
                        self.route.lock().client.insert(client).clone()
                    }
                };
                within(limit, call(client)).await
            };
            let cause = match self.runtime().block_on(attempt) {
                Ok(answer) => return Ok(answer),
                Err(cause) => cause,
            };
            let mut route = self.route.lock();
            (route.turn, route.client) = (turn + 1, None);
            drop(route);
            if Instant::now() >= deadline {
                return Err(EngineError::Failed(format!("no member of etcd answers; the last, {url}: {cause}")));
            }
            if began.elapsed() >= limit {
                tracing::warn!(url, cause, "etcd is slow; trying the next member");
                // If all are slow rather than gone, a longer wait gets through.
                limit = limit.mul_f32(1.3).min(MAX_ATTEMPT_TIMEOUT);
            } else {
                tracing::debug!(url, cause, "a call to etcd failed; trying the next member");
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        // A plain drop would block, which an async task must not.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Engine for Etcd {
    fn take_over(&self) -> Result<u64, EngineError> {
        let mut fence = self.fence.lock();
        *fence = None;
        let (token, taken) = self.retry(async |client| {
            loop {
                let (value, revision) =
                    fence_in(client.kv().range(RangeRequest::one(self.fence_key())).await?.get_ref());
                let last: u64 = value.split(' ').next().and_then(|token| token.parse().ok()).unwrap_or(0);
                let token = last.saturating_add(1);
                let next = Fence { holder: format!("{token} {:016x}", crate::db::secret()), commits: 0 };
                // A leader that is busy moves the fence with every commit, so only its token is compared.
                let unchanged = match value.rsplit_once(' ') {
                    Some((holder, _)) => vec![
                        Compare::value(self.fence_key(), Relation::Greater, format!("{holder} ")),
                        Compare::value(self.fence_key(), Relation::Less, format!("{holder}!")),
                    ],
                    None => vec![Compare::written_at(self.fence_key(), revision)],
                };
                let success = vec![RequestOp::put(self.fence_key(), next.value())];
                let swap = TxnRequest { compare: unchanged, success, failure: Vec::new() };
                if client.kv().txn(swap).await?.get_ref().succeeded {
                    return Ok(Response::new((token, next)));
                }
            }
        })?;
        *fence = Some(taken);
        Ok(token)
    }

    fn confirm(&self) -> Result<(), EngineError> {
        let ours = self.fence.lock().clone().ok_or(EngineError::Deposed)?;
        let answer = self.retry(async |client| client.kv().range(RangeRequest::one(self.fence_key())).await)?;
        if fence_in(&answer).0.starts_with(&ours.holder) { Ok(()) } else { Err(EngineError::Deposed) }
    }

    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError> {
        batch.check()?;
        let mut fence = self.fence.lock();
        // It is put back only on success: after any other end, the count is not known.
        let before = fence.take().ok_or(EngineError::Deposed)?;
        let after = Fence { holder: before.holder.clone(), commits: before.commits + 1 };
        let deletes = batch.deletes.iter().filter(|keys| !keys.is_empty());
        let txn = TxnRequest {
            compare: vec![Compare::value(self.fence_key(), Relation::Equal, before.value())],
            success: deletes
                .map(|keys| RequestOp::delete(self.key(&keys.start), self.key(&keys.end)))
                .chain(batch.puts.iter().map(|(key, value)| RequestOp::put(self.key(key), value.clone())))
                .chain([RequestOp::put(self.fence_key(), after.value())])
                .collect(),
            failure: vec![RequestOp::get(self.fence_key())],
        };
        let answer = self.retry(async |client| client.kv().txn(txn.clone()).await)?;
        let mut reads = answer.responses.iter().filter_map(|response| response.range.as_ref());
        let happened_before = reads.any(|read| fence_in(read).0 == after.value());
        if !answer.succeeded && !happened_before {
            return Err(EngineError::Deposed);
        }
        *fence = Some(after);
        let term = answer.header.map_or(0, |header| header.raft_term);
        if self.config.endpoints.len() > 1 && self.route.lock().handle_commit(term, Instant::now()) {
            self.runtime().spawn(turn_to_leader(self.config.clone(), self.route.clone(), term));
        }
        Ok(())
    }

    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError> {
        // To etcd, a limit of zero means none.
        if keys.is_empty() || limit == 0 {
            return Ok(Vec::new());
        }
        let request = RangeRequest {
            key: self.key(keys.start).into(),
            range_end: self.key(keys.end).into(),
            limit: limit.try_into().unwrap_or(i64::MAX),
        };
        let answer = self.retry(async |client| client.kv().range(request.clone()).await)?;
        let prefix_len = self.key("").len();
        let unprefixed = |key: &[u8]| String::from_utf8_lossy(key.get(prefix_len..).unwrap_or(&[])).into();
        Ok(answer.kvs.into_iter().map(|pair| (unprefixed(&pair.key), pair.value)).collect())
    }
}
