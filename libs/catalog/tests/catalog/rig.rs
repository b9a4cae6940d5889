//! A catalog to test, on an engine whose commits can be held up.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_catalog::engine::{Embedded, EngineError, WriteBatch};
use drover_catalog::{Backup, Catalog, Config, Engine, Tree, VolumeInfo};
use drover_model::{Extent, VolumeId};
use drover_proto::admin::CreateVolume;
use parking_lot::{Condvar, Mutex};
use redb::backends::InMemoryBackend;

use crate::client::Client;

pub const DEADLINE: Duration = Duration::from_secs(60);
pub const SIZE: u64 = 1 << 30;

/// Frees things quickly, and gives clients all the time that a busy machine may need.
pub fn config() -> Config {
    let short = Duration::from_millis(200);
    let (lapse, patience) = (Duration::from_secs(60), Duration::from_secs(120));
    Config {
        lapse,
        patience,
        inode_grace: short,
        block_grace: short,
        compaction_quiet: Duration::ZERO,
        ..Config::default()
    }
}

pub fn impatient() -> Config {
    Config { lapse: Duration::from_millis(1500), patience: Duration::from_secs(3), ..config() }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !holds().await {
        assert!(Instant::now() < deadline, "timed out until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Long enough for what must not happen to happen, if it were going to: it spans two ticks and a grace.
pub async fn pause() {
    tokio::time::sleep(Duration::from_millis(800)).await;
}

pub fn request(name: &str, source: Option<&str>, snapshot: bool) -> CreateVolume {
    let (name, policy, source) = (name.into(), "default".into(), source.map(Into::into));
    CreateVolume { name, size_bytes: SIZE, policy, claim: None, source, snapshot }
}

pub fn paths(tree: &Tree) -> Vec<String> {
    let mut paths: Vec<_> =
        tree.walk(tree.resolve(b"/").unwrap()).map(|file| String::from_utf8(file.path).unwrap()).collect();
    paths.sort();
    paths
}

pub async fn backup_bytes(catalog: &Catalog) -> Vec<u8> {
    let mut bytes = Vec::new();
    catalog.backup().await.unwrap().write(&mut bytes).unwrap();
    bytes
}

/// Reading a backup recounts the whole state.
pub async fn assert_sound(catalog: &Catalog) {
    Backup::read(&mut backup_bytes(catalog).await.as_slice()).unwrap();
}

#[derive(Clone, Copy, PartialEq)]
enum Flow {
    Open,
    Held,
    Broken,
}

pub struct Gated {
    engine: Embedded,
    flow: Mutex<Flow>,
    changed: Condvar,
    pub commits: Mutex<usize>,
}

impl Gated {
    fn set(&self, flow: Flow) {
        *self.flow.lock() = flow;
        self.changed.notify_all();
    }

    pub fn hold(&self) {
        self.set(Flow::Held);
    }

    pub fn release(&self) {
        self.set(Flow::Open);
    }

    fn pass(&self) -> Result<(), EngineError> {
        let mut flow = self.flow.lock();
        self.changed.wait_while_for(&mut flow, |flow| *flow == Flow::Held, DEADLINE);
        if *flow == Flow::Open { Ok(()) } else { Err(EngineError::Failed("the test broke it".into())) }
    }
}

impl Engine for Gated {
    fn take_over(&self) -> Result<u64, EngineError> {
        self.engine.take_over()
    }

    fn confirm(&self) -> Result<(), EngineError> {
        self.pass().and_then(|()| self.engine.confirm())
    }

    fn commit(&self, batch: &WriteBatch) -> Result<(), EngineError> {
        self.pass()?;
        *self.commits.lock() += 1;
        self.engine.commit(batch)
    }

    fn scan(&self, keys: Range<&str>, limit: usize) -> Result<Vec<(String, Vec<u8>)>, EngineError> {
        self.engine.scan(keys, limit)
    }
}

pub struct Rig {
    pub catalog: Catalog,
    pub gate: Arc<Gated>,
    pub volume: VolumeId,
    config: Config,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with(config()).await
    }

    /// With one volume, `v`.
    pub async fn with(config: Config) -> Self {
        let mut rig = Self::on(Embedded::with_backend(InMemoryBackend::new()).unwrap(), config, VolumeId(0)).await;
        rig.volume = rig.create("v", None, false).await.id;
        rig
    }

    async fn on(engine: Embedded, config: Config, volume: VolumeId) -> Self {
        let gate =
            Arc::new(Gated { engine, flow: Mutex::new(Flow::Open), changed: Condvar::new(), commits: Mutex::new(0) });
        Self { catalog: Catalog::open(gate.clone(), config.clone()).await.unwrap(), gate, volume, config }
    }

    /// Another operator on the same storage, which deposes this one.
    pub async fn successor(&self) -> Self {
        Self::on(self.gate.engine.handle(), self.config.clone(), self.volume).await
    }

    /// Loses what is not durable, and opens the catalog again.
    pub async fn crash(&mut self) {
        self.gate.set(Flow::Broken);
        self.catalog.close().await;
        *self = self.successor().await;
    }

    pub async fn create(&self, name: &str, source: Option<&str>, snapshot: bool) -> VolumeInfo {
        self.catalog.create_volume(request(name, source, snapshot)).await.unwrap()
    }

    pub async fn client(&self, node: &str) -> Client {
        Client::start(&self.catalog, self.volume, node).await
    }

    pub fn tree(&self, volume: &str) -> Tree {
        self.catalog.tree(self.catalog.volume(volume).unwrap().id).unwrap()
    }

    pub fn extents(&self, volume: &str, path: &str) -> Vec<Extent> {
        let tree = self.tree(volume);
        tree.extents(tree.resolve(path.as_bytes()).unwrap().ino, 0).collect()
    }

    pub fn used(&self) -> u64 {
        self.catalog.volume("v").unwrap().used_bytes
    }
}
