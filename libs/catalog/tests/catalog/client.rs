//! A client that speaks the session protocol one step at a time, and does nothing unasked but ping.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use drover_catalog::Catalog;
use drover_model::{
    Attr, BlockId, Change, ClientId, Extent, FileLock, Ino, Kind, LockFamily, LockMode, LockOwner, Mutation, NodeId,
    Span, VolumeId,
};
use drover_proto::frame;
use drover_proto::rpc::CallError;
use drover_proto::session::{
    Acquire, Answer, Batch, BlockCommit, Fetch, FromCatalog, FromClient, Grant, Hello, InodeGrant, Key, Level, Query,
    Want, Welcome,
};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::rig::{DEADLINE, pause};

pub const ROOT: Key = Key::Inode(Ino::ROOT);

pub struct Client {
    pub welcome: Welcome,
    pub sequence: u64,
    pub seen: u64,
    pub attrs: HashMap<Ino, Attr>,
    hello: Hello,
    serials: Range<u64>,
    blocks: Range<u64>,
    outgoing: mpsc::UnboundedSender<FromClient>,
    incoming: mpsc::UnboundedReceiver<FromCatalog>,
    skipped: VecDeque<FromCatalog>,
    pinger: JoinSet<()>,
    _pumps: JoinSet<()>,
}

pub fn extent(start: u64, block: BlockId, offset: u32, len: u32) -> Extent {
    Extent { start, span: Span { block, offset, len } }
}

pub fn entry(dir: Ino, name: &str, ino: Option<Ino>) -> Change {
    Change::SetEntry { dir, name: name.as_bytes().into(), ino }
}

pub fn want(key: Key, level: Level) -> Want {
    Want { key, level, fetch: None }
}

pub fn inode(grant: &Grant) -> &InodeGrant {
    let Grant::Inode(inode) = grant else { panic!("{grant:?} is not of an inode") };
    inode
}

impl Client {
    /// Connects, and stops short of `Ready`.
    pub async fn hello(
        catalog: &Catalog,
        volume: VolumeId,
        node: &str,
        resume: Option<ClientId>,
    ) -> Result<Self, CallError> {
        let hello = Hello { volume, node: NodeId::from(node), resume };
        Self::connect(catalog, FromClient::Hello(hello.clone()), hello).await
    }

    /// Hangs up, and connects as its keeper would.
    pub async fn stand_in(self, catalog: &Catalog, leases: &[(Key, Level)]) -> Self {
        let (first, hello) = (FromClient::StandIn(self.welcome.client), self.hello.clone());
        assert!(Self::connect(catalog, first.clone(), hello.clone()).await.is_err(), "it displaced the client");
        drop(self);
        loop {
            if let Ok(mut keeper) = Self::connect(catalog, first.clone(), hello.clone()).await {
                keeper.send(FromClient::Reclaim(leases.to_vec()));
                keeper.send(FromClient::Ready);
                keeper.round_trip().await;
                return keeper;
            }
            pause().await;
        }
    }

    async fn connect(catalog: &Catalog, first: FromClient, hello: Hello) -> Result<Self, CallError> {
        let (ours, theirs) = tokio::io::duplex(64 << 10);
        let catalog = catalog.clone();
        tokio::spawn(async move { catalog.serve_session(theirs).await });
        let (mut reader, mut writer) = tokio::io::split(ours);
        frame::write(&mut writer, &first).await.unwrap();
        let welcome = match timeout(DEADLINE, frame::read(&mut reader)).await.unwrap().unwrap() {
            FromCatalog::Welcome(welcome) => welcome,
            FromCatalog::Closed(error) => return Err(error),
            other => panic!("{other:?} came first"),
        };
        let ((outgoing, mut to_send), (received, incoming)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (mut pumps, mut pinger, pings) = (JoinSet::new(), JoinSet::new(), outgoing.clone());
        pumps.spawn(async move {
            while let Some(message) = to_send.recv().await
                && frame::write(&mut writer, &message).await.is_ok()
            {}
        });
        pumps.spawn(async move {
            while let Ok(message) = frame::read(&mut reader).await
                && (matches!(message, FromCatalog::Pong(0)) || received.send(message).is_ok())
            {}
        });
        pinger.spawn(async move {
            while pings.send(FromClient::Ping(0)).is_ok() {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        });
        let (sequence, attrs, skipped) = (welcome.applied, HashMap::new(), VecDeque::new());
        let (serials, blocks) = (0..0, 0..0);
        Ok(Self {
            welcome,
            sequence,
            seen: 0,
            attrs,
            hello,
            serials,
            blocks,
            outgoing,
            incoming,
            skipped,
            pinger,
            _pumps: pumps,
        })
    }

    pub async fn start(catalog: &Catalog, volume: VolumeId, node: &str) -> Self {
        let client = Self::hello(catalog, volume, node, None).await.unwrap();
        client.send(FromClient::Ready);
        client
    }

    /// Connects again, reclaims `leases`, and says whether the session lives.
    pub async fn resume(&mut self, catalog: &Catalog, leases: &[(Key, Level)]) -> bool {
        let old = self.welcome.client;
        let next = Self::hello(catalog, self.hello.volume, self.hello.node.as_str(), Some(old)).await.unwrap();
        let Self { attrs, serials, blocks, .. } = std::mem::replace(self, next);
        let lives = self.welcome.client == old;
        if lives {
            (self.attrs, self.serials, self.blocks) = (attrs, serials, blocks);
        }
        self.send(FromClient::Reclaim(leases.to_vec()));
        self.send(FromClient::Ready);
        self.round_trip().await;
        lives
    }

    pub fn fall_silent(&mut self) {
        self.pinger.abort_all();
    }

    pub fn send(&self, message: FromClient) {
        // A test finds out from what it receives that the connection is closed.
        let _ = self.outgoing.send(message);
    }

    /// The first message that `pick` takes. Others wait for a later call. `None` if the connection ends first.
    pub async fn find<T>(&mut self, pick: impl Fn(&FromCatalog) -> Option<T>) -> Option<T> {
        loop {
            if let Some(at) = self.skipped.iter().position(|message| pick(message).is_some()) {
                return pick(&self.skipped.remove(at)?);
            }
            let next = timeout(DEADLINE, self.incoming.recv()).await;
            self.skipped.push_back(next.unwrap_or_else(|_| panic!("nothing came but {:?}", self.skipped))?);
        }
    }

    pub async fn expect<T>(&mut self, pick: impl Fn(&FromCatalog) -> Option<T>) -> T {
        let found = self.find(pick).await;
        found.unwrap_or_else(|| panic!("the connection ended after {:?}", self.skipped))
    }

    pub async fn round_trip(&mut self) {
        self.send(FromClient::Ping(1));
        self.expect(|message| matches!(message, FromCatalog::Pong(1)).then_some(())).await;
    }

    pub async fn assert_quiet(&mut self) {
        pause().await;
        self.skipped.extend(std::iter::from_fn(|| self.incoming.try_recv().ok()));
        assert!(self.skipped.is_empty(), "{:?} came", self.skipped);
    }

    pub async fn closed(&mut self) -> CallError {
        self.expect(|message| if let FromCatalog::Closed(error) = message { Some(error.clone()) } else { None }).await
    }

    pub async fn recall(&mut self) -> Vec<(Key, Level)> {
        self.expect(|message| if let FromCatalog::Recall(keys) = message { Some(keys.clone()) } else { None }).await
    }

    pub fn release(&self, keep: &[(Key, Level)]) {
        self.send(FromClient::Release { seen: self.seen, keep: keep.to_vec() });
    }

    /// Answers the next recall.
    pub async fn comply(&mut self) -> Vec<(Key, Level)> {
        let keys = self.recall().await;
        self.release(&keys);
        keys
    }

    /// Answers recalls for as long as `work` takes.
    pub async fn complying<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                outcome = &mut work => return outcome,
                _ = self.comply() => {}
            }
        }
    }

    pub fn ask(&self, wants: &[Want]) {
        self.send(FromClient::Acquire(Acquire { id: 1, wants: wants.to_vec() }));
    }

    pub async fn granted(&mut self) -> Vec<Grant> {
        let granted = self
            .expect(|message| if let FromCatalog::Granted(granted) = message { Some(granted.clone()) } else { None })
            .await;
        assert_eq!(granted.serial, self.seen + 1);
        self.seen = granted.serial;
        for grant in &granted.grants {
            if let Grant::Inode(inode) = grant {
                self.attrs.insert(inode.ino, inode.attr);
            }
        }
        granted.grants
    }

    pub async fn acquire(&mut self, key: Key, level: Level) -> Grant {
        self.ask(&[want(key, level)]);
        self.granted().await.remove(0)
    }

    pub async fn fetch(&mut self, ino: Ino, fetch: Fetch) -> Vec<Grant> {
        self.ask(&[Want { key: Key::Inode(ino), level: Level::Shared, fetch: Some(fetch) }]);
        self.granted().await
    }

    pub async fn answer(&mut self) -> Answer {
        self.expect(
            |message| if let FromCatalog::Answer { answer, .. } = message { Some(answer.clone()) } else { None },
        )
        .await
    }

    pub async fn query(&mut self, query: Query) -> Answer {
        self.send(FromClient::Query { id: 1, query });
        self.answer().await
    }

    pub async fn new_ino(&mut self, kind: Kind) -> Ino {
        if self.serials.is_empty() {
            let Answer::Inodes(serials) = self.query(Query::LeaseInodes).await else { panic!("no serials") };
            self.serials = serials;
        }
        Ino::new(self.serials.next().unwrap(), kind)
    }

    pub async fn new_block_id(&mut self) -> BlockId {
        if self.blocks.is_empty() {
            let Answer::Blocks(blocks) = self.query(Query::LeaseBlocks).await else { panic!("no block ids") };
            self.blocks = blocks;
        }
        BlockId(self.blocks.next().unwrap())
    }

    /// A block with `len` bytes committed, and still open.
    pub async fn new_block(&mut self, len: u32) -> BlockId {
        let block = self.new_block_id().await;
        let blocks = vec![BlockCommit { block, len, holders: vec![self.hello.node.clone()] }];
        self.send(FromClient::Apply(Batch { blocks, mutations: vec![] }));
        self.applied().await;
        block
    }

    pub fn mutation(&mut self, changes: Vec<Change>) -> Mutation {
        self.sequence += 1;
        Mutation { sequence: self.sequence, charged_bytes: 0, changes }
    }

    pub fn send_batch(&mut self, mutations: Vec<Vec<Change>>) {
        let mutations = mutations.into_iter().map(|changes| self.mutation(changes)).collect();
        self.send(FromClient::Apply(Batch { blocks: vec![], mutations }));
    }

    pub async fn try_applied(&mut self) -> Option<u64> {
        self.find(|message| if let FromCatalog::Applied(sequence) = message { Some(*sequence) } else { None }).await
    }

    pub async fn applied(&mut self) {
        if self.try_applied().await != Some(self.sequence) {
            panic!("not applied: {}", self.closed().await);
        }
    }

    pub async fn apply(&mut self, changes: Vec<Change>) {
        self.send_batch(vec![changes]);
        self.applied().await;
    }

    /// Gives an inode its next version.
    pub fn touch(&mut self, ino: Ino, change: impl FnOnce(&mut Attr)) -> Change {
        let attr = self.attrs.get_mut(&ino).unwrap();
        attr.version += 1;
        change(attr);
        Change::SetAttr { ino, attr: *attr }
    }

    /// The changes that make a file or a directory.
    pub async fn making(&mut self, dir: Ino, name: &str, kind: Kind) -> (Ino, Vec<Change>) {
        if !self.attrs.contains_key(&dir) {
            self.acquire(Key::Inode(dir), Level::Exclusive).await;
        }
        let ino = self.new_ino(kind).await;
        let (nlink, link) = if ino.is_dir() { (2, dir.0) } else { (1, 0) };
        let attr = Attr { version: 1, nlink, link, mode: 0o755, ..Attr::default() };
        self.attrs.insert(ino, attr);
        (ino, vec![Change::Create { ino, attr, target: None }, entry(dir, name, Some(ino)), self.touch(dir, |_| ())])
    }

    pub async fn make(&mut self, dir: Ino, name: &str, kind: Kind) -> Ino {
        let (ino, changes) = self.making(dir, name, kind).await;
        self.apply(changes).await;
        ino
    }

    pub fn mapping(&mut self, ino: Ino, extent: Extent) -> Vec<Change> {
        vec![Change::Map { ino, extent }, self.touch(ino, |attr| attr.size = attr.size.max(extent.end()))]
    }

    pub async fn map(&mut self, ino: Ino, extent: Extent) {
        let changes = self.mapping(ino, extent);
        self.apply(changes).await;
    }

    /// A file in the root, with a sealed block of its own.
    pub async fn write_file(&mut self, name: &str, len: u32) -> (Ino, BlockId) {
        let (block, (ino, mut changes)) = (self.new_block(len).await, self.making(Ino::ROOT, name, Kind::File).await);
        changes.extend(self.mapping(ino, extent(0, block, 0, len)));
        changes.push(Change::Seal { block });
        self.apply(changes).await;
        (ino, block)
    }

    pub fn unlinking(&mut self, name: &str, ino: Ino) -> Vec<Change> {
        vec![entry(Ino::ROOT, name, None), self.touch(Ino::ROOT, |_| ()), self.touch(ino, |attr| attr.nlink = 0)]
    }

    /// Removes a name from the root, and lets go of the inode.
    pub async fn remove(&mut self, name: &str, ino: Ino) {
        let changes = self.unlinking(name, ino);
        self.apply(changes).await;
        self.release(&[(Key::Inode(ino), Level::None)]);
        self.round_trip().await;
    }

    pub fn locking(&self, ino: Ino) -> Change {
        let owner = LockOwner { client: self.welcome.client, family: LockFamily::Flock, token: 1 };
        Change::Lock {
            ino,
            lock: FileLock { owner, mode: LockMode::Write, first: 0, last: u64::MAX, pid: 1, handle: 1 },
        }
    }
}
