//! Stands in for etcd: a store on a host of its own, which loses nothing and can be out of reach.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use drover_catalog::engine::{Engine, EngineError, WriteBatch};

use crate::machine::{self, HostId, Watched};

/// As the real engine does.
const GIVE_UP: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Contents {
    pairs: BTreeMap<String, Vec<u8>>,
    token: u64,
}

#[derive(Clone)]
pub struct Etcd {
    pub host: HostId,
    contents: Arc<Watched<Contents>>,
}

/// One operator's.
struct Client {
    etcd: Etcd,
    token: Watched<Option<u64>>,
}

impl Etcd {
    pub fn new(host: HostId) -> Self {
        Self { host, contents: Arc::default() }
    }

    pub fn client(&self) -> Arc<dyn Engine> {
        Arc::new(Client { etcd: self.clone(), token: Watched::default() })
    }
}

impl Client {
    /// A call whose answer is lost has taken effect all the same.
    fn call<T>(&self, work: impl FnOnce(&mut Contents) -> Result<T, EngineError>) -> Result<T, EngineError> {
        let (own, deadline) = (machine::this_host(), machine::now() + GIVE_UP);
        let travel = |from, to| {
            while !machine::with(|machine| machine.reaches(from, to)) {
                if machine::now() > deadline {
                    self.token.with(Option::take);
                    return Err(EngineError::Failed("etcd does not answer".into()));
                }
                sleep(RETRY);
            }
            sleep(machine::with(|machine| machine.latency(from, to)));
            Ok(())
        };
        travel(own, self.etcd.host)?;
        let outcome = self.etcd.contents.with(work);
        travel(self.etcd.host, own).and(outcome)
    }

    fn fenced(&self, work: impl FnOnce(&mut Contents)) -> Result<(), EngineError> {
        let token = self.token.with(|token| *token);
        self.call(|contents| (token == Some(contents.token)).then(|| work(contents)).ok_or(EngineError::Deposed))
    }
}

impl Engine for Client {
    fn take_over(&self) -> Result<u64, EngineError> {
        let token = self.call(|contents| {
            contents.token += 1;
            Ok(contents.token)
        })?;
        Ok(self.token.with(|own| *own.insert(token)))
    }

    fn confirm(&self) -> Result<(), EngineError> {
        self.fenced(|_| {})
    }

    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError> {
        batch.check()?;
        self.fenced(|Contents { pairs, .. }| {
            batch.deletes.iter().for_each(|keys| pairs.retain(|key, _| !keys.contains(key)));
            pairs.extend(batch.puts.iter().cloned());
        })
    }

    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError> {
        self.call(|contents| {
            let pairs = contents.pairs.range(keys.start.to_owned()..).take_while(|(key, _)| key.as_str() < keys.end);
            Ok(pairs.take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
        })
    }
}
