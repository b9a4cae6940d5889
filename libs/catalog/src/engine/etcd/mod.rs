//! The engine for several operators: keys under a prefix in etcd.
//!
//! One key, the fence, holds the leader's token and the count of its commits. Every commit compares it and moves it
//! on. So a deposed leader commits nothing, and a commit whose answer was lost can be sent again: if the count has
//! moved on under the same token, the first attempt happened.

mod maintain;
pub mod member;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, Identity, KvClient, TlsOptions,
    Txn, TxnOp, TxnOpResponse,
};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::{Engine, EngineError, WriteBatch};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A request that was with a leader when it died gets no answer. This is about one election.
const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);
const MAX_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_RESPONSE_BYTES: usize = 256 << 20;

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

/// The member that calls go to, until one fails.
#[derive(Default)]
struct Route {
    turn: usize,
    client: Option<KvClient>,
}

pub struct Etcd {
    config: EtcdConfig,
    /// Its own, as calls come from plain threads. It is taken only on drop.
    runtime: Option<Runtime>,
    route: Mutex<Route>,
    /// Held for the whole of a commit, so that there is one at a time.
    fence: Mutex<Option<Fence>>,
}

/// Why a call failed, with the causes that tonic keeps out of its own message.
fn explain(error: etcd_client::Error) -> String {
    let (mut text, mut cause) = match &error {
        etcd_client::Error::GRpcStatus(status) => (status.message().to_owned(), std::error::Error::source(status)),
        etcd_client::Error::TransportError(inner) => (inner.to_string(), std::error::Error::source(inner)),
        other => (other.to_string(), None),
    };
    while let Some(inner) = cause {
        if !text.contains(&inner.to_string()) {
            text = format!("{text}: {inner}");
        }
        cause = inner.source();
    }
    text
}

/// A client of one member. It connects with its first call.
async fn connect(url: &str, tls_dir: Option<&Path>) -> Result<Client, String> {
    let mut options = ConnectOptions::new().with_connect_timeout(CONNECT_TIMEOUT).with_require_leader(true);
    if let Some(dir) = tls_dir {
        let files = drover_proto::tls::Identity::load(dir).map_err(|error| error.to_string())?;
        let tls = TlsOptions::new().ca_certificate(Certificate::from_pem(files.ca));
        options = options.with_tls(tls.identity(Identity::from_pem(files.cert, files.key)));
    }
    Client::connect([url], Some(options)).await.map_err(explain)
}

async fn within<T>(limit: Duration, call: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T, String> {
    tokio::time::timeout(limit, call).await.map_err(|_| format!("no answer in {limit:?}"))?.map_err(explain)
}

impl Etcd {
    /// Checks the settings. Nothing is sent before the first call.
    pub fn new(config: EtcdConfig) -> Result<Self, EngineError> {
        let refuse = |why: String| Err(EngineError::Failed(why));
        let scheme = if config.tls_dir.is_some() { "https://" } else { "http://" };
        if config.endpoints.is_empty() || !config.prefix.ends_with('/') {
            return refuse("etcd needs an endpoint, and a key prefix that ends with /".into());
        }
        if let Some(url) = config.endpoints.iter().find(|url| !url.starts_with(scheme)) {
            return refuse(format!("{url:?} must start with https:// if a TLS directory is given, and http:// if not"));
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
        Ok(Self { config, runtime: Some(runtime), route: Mutex::default(), fence: Mutex::new(None) })
    }

    fn fence_key(&self) -> String {
        format!("{}fence", self.config.prefix)
    }

    fn key(&self, key: &str) -> String {
        format!("{}data/{key}", self.config.prefix)
    }

    /// Tries `call` on one member after another. It must be harmless to repeat.
    fn retry<T>(&self, call: impl AsyncFn(KvClient) -> Result<T, etcd_client::Error>) -> Result<T, EngineError> {
        let runtime = self.runtime.as_ref().expect("it is there until drop");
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
                        let client = connect(url, self.config.tls_dir.as_deref()).await?.kv_client();
                        self.route.lock().client.insert(client.max_decoding_message_size(MAX_RESPONSE_BYTES)).clone()
                    }
                };
                within(limit, call(client)).await
            };
            let cause = match runtime.block_on(attempt) {
                Ok(answer) => return Ok(answer),
                Err(cause) => cause,
            };
            *self.route.lock() = Route { turn: turn + 1, client: None };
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

    /// The fence's value and the revision that wrote it, which is zero if there is none.
    async fn read_fence(&self, client: &mut KvClient) -> Result<(String, i64), etcd_client::Error> {
        let answer = client.get(self.fence_key(), None).await?;
        let found =
            answer.kvs().first().map(|pair| (String::from_utf8_lossy(pair.value()).into(), pair.mod_revision()));
        Ok(found.unwrap_or_default())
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
        let (token, taken) = self.retry(async |mut client| {
            loop {
                let (value, revision) = self.read_fence(&mut client).await?;
                let last: u64 = value.split(' ').next().and_then(|token| token.parse().ok()).unwrap_or(0);
                let token = last.saturating_add(1);
                let next = Fence { holder: format!("{token} {:016x}", crate::db::secret()), commits: 0 };
                // A leader that is busy moves the fence with every commit, so only its token is compared.
                let unchanged = match value.rsplit_once(' ') {
                    Some((holder, _)) => vec![
                        Compare::value(self.fence_key(), CompareOp::Greater, format!("{holder} ")),
                        Compare::value(self.fence_key(), CompareOp::Less, format!("{holder}!")),
                    ],
                    None => vec![Compare::mod_revision(self.fence_key(), CompareOp::Equal, revision)],
                };
                let swap = Txn::new().when(unchanged).and_then([TxnOp::put(self.fence_key(), next.value(), None)]);
                if client.txn(swap).await?.succeeded() {
                    return Ok((token, next));
                }
            }
        })?;
        *fence = Some(taken);
        Ok(token)
    }

    fn confirm(&self) -> Result<(), EngineError> {
        let ours = self.fence.lock().clone().ok_or(EngineError::Deposed)?;
        let (value, _) = self.retry(async |mut client| self.read_fence(&mut client).await)?;
        if value.starts_with(&ours.holder) { Ok(()) } else { Err(EngineError::Deposed) }
    }

    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError> {
        batch.check()?;
        let mut fence = self.fence.lock();
        // It is put back only on success: after any other end, the count is not known.
        let before = fence.take().ok_or(EngineError::Deposed)?;
        let after = Fence { holder: before.holder.clone(), commits: before.commits + 1 };
        let deletes = batch.deletes.iter().filter(|keys| !keys.is_empty());
        let ops: Vec<TxnOp> = deletes
            .map(|keys| {
                TxnOp::delete(self.key(&keys.start), Some(DeleteOptions::new().with_range(self.key(&keys.end))))
            })
            .chain(batch.puts.iter().map(|(key, value)| TxnOp::put(self.key(key), value.clone(), None)))
            .chain([TxnOp::put(self.fence_key(), after.value(), None)])
            .collect();
        let txn = Txn::new()
            .when([Compare::value(self.fence_key(), CompareOp::Equal, before.value())])
            .and_then(ops)
            .or_else([TxnOp::get(self.fence_key(), None)]);
        let answer = self.retry(async |mut client| client.txn(txn.clone()).await)?;
        let happened_before = |response: &TxnOpResponse| matches!(response, TxnOpResponse::Get(got) if got.kvs().iter().any(|pair| pair.value() == after.value().as_bytes()));
        if !answer.succeeded() && !answer.op_responses().iter().any(happened_before) {
            return Err(EngineError::Deposed);
        }
        *fence = Some(after);
        Ok(())
    }

    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError> {
        // To etcd, a limit of zero means none.
        if keys.is_empty() || limit == 0 {
            return Ok(Vec::new());
        }
        let options = GetOptions::new().with_range(self.key(keys.end)).with_limit(limit.try_into().unwrap_or(i64::MAX));
        let mut answer =
            self.retry(async |mut client| client.get(self.key(keys.start), Some(options.clone())).await)?;
        let prefix_len = self.key("").len();
        let pairs = answer.take_kvs().into_iter().map(|pair| pair.into_key_value());
        Ok(pairs
            .map(|(key, value)| (String::from_utf8_lossy(key.get(prefix_len..).unwrap_or(&[])).into(), value))
            .collect())
    }
}
