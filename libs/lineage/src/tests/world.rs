//! A learner, with volumes in memory and nodes that bring at once whatever they are sent.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use drover_model::{BlockId, Ino, Kind, NodeId, PodId, Span, StepState, Timestamp, VolumeId};
use drover_proto::cache::ErrandProgress;
use drover_proto::lineage::FileUse;

use crate::{Entry, Errands, Files, Learner, Pod, Record, Settings, StepId};

pub const FILE_BYTES: u64 = 1 << 20;
pub const LIFETIME: u64 = 10_000;
/// Each has one claim, `data`. A path here starts with its namespace instead.
const NAMESPACES: [&str; 2] = ["ours", "theirs"];

#[derive(Default)]
pub struct Tree(BTreeMap<String, Entry>);

impl Tree {
    fn path(&self, ino: Ino) -> &str {
        self.0.iter().find(|(_, entry)| entry.ino == ino).unwrap().0
    }

    fn make(&mut self, path: &str, now: u64) -> Entry {
        let volume = VolumeId(NAMESPACES.iter().position(|it| path.starts_with(it)).unwrap() as u64);
        for end in path.match_indices('/').map(|(at, _)| at).chain([path.len()]) {
            let kind = if end == path.len() { Kind::File } else { Kind::Directory };
            let (ino, changed) = (Ino::new(self.0.len() as u64 + 9, kind), Timestamp::from((now as i64, 0)));
            self.0.entry(path[..end].into()).or_insert(Entry { volume, ino, size: FILE_BYTES, changed });
        }
        self.0[path]
    }
}

impl Files for Tree {
    fn claims(&self, namespace: &str) -> Vec<(String, Entry)> {
        self.claim(namespace, "data").into_iter().map(|root| ("data".into(), root)).collect()
    }

    fn claim_of(&self, namespace: &str, volume: VolumeId) -> Option<String> {
        (NAMESPACES[volume.0 as usize] == namespace).then(|| "data".into())
    }

    fn claim(&self, namespace: &str, name: &str) -> Option<Entry> {
        self.0.get(namespace).copied().filter(|_| name == "data")
    }

    fn child(&self, dir: Entry, name: &str) -> Option<Entry> {
        self.0.get(&format!("{}/{name}", self.path(dir.ino))).copied()
    }

    fn children(&self, dir: Entry, limit: usize) -> Vec<(String, Entry)> {
        let dir = self.path(dir.ino);
        let all = self.0.iter().filter_map(|(path, &entry)| Some((path.rsplit_once('/')?, entry)));
        all.filter(|((parent, _), _)| *parent == dir).map(|((_, name), it)| (name.into(), it)).take(limit).collect()
    }

    fn spans(&self, file: Entry, bytes: Range<u64>) -> Vec<Span> {
        vec![Span { block: BlockId(file.ino.0), offset: bytes.start as u32, len: (bytes.end - bytes.start) as u32 }]
    }
}

pub struct World {
    pub learner: Learner,
    pub tree: Tree,
    pub now: u64,
    pub stored: BTreeMap<String, String>,
    /// Pods end before the learner has had a turn.
    pub is_hasty: bool,
    errands: Arc<Errands>,
    pods: Vec<Pod>,
    /// By node and errand: the spans that came, and the blocks of those that have been read.
    brought: BTreeMap<(NodeId, u64), (Vec<Span>, BTreeSet<BlockId>)>,
}

/// `step` is `NAMESPACE/NAME`, with `#RANK` if it has one.
pub fn pod(step: &str, node: &str) -> Pod {
    let (step, rank) = step.split_once('#').map_or((step, None), |(step, rank)| (step, Some(rank.into())));
    let (namespace, name) = step.split_once('/').unwrap();
    let step = StepId { namespace: namespace.into(), name: name.into() };
    Pod { step, rank, node: Some(node.into()), ..Pod::default() }
}

impl World {
    pub fn new() -> Self {
        Self::with(Tree::default(), BTreeMap::new(), 1000)
    }

    fn with(tree: Tree, stored: BTreeMap<String, String>, now: u64) -> Self {
        let errands = Arc::new(Errands::new(1));
        let records = stored.values().map(|text| serde_json::from_str::<Record>(text).unwrap());
        let learner = Learner::new(Settings { learns: true, lifetime: LIFETIME }, &errands, records, now);
        Self { learner, tree, now, stored, is_hasty: false, errands, pods: Vec::new(), brought: BTreeMap::new() }
    }

    pub fn after_failover(self) -> Self {
        Self::with(self.tree, self.stored, self.now)
    }

    /// Files that no step wrote.
    pub fn put(&mut self, paths: &[impl AsRef<str>]) {
        paths.iter().for_each(|path| _ = self.tree.make(path.as_ref(), self.now));
    }

    /// A second passes.
    pub fn tick(&mut self) {
        self.now += 1;
        self.learner.set_pods(self.pods.clone(), self.now);
        self.exchange();
        self.learner.note_reports(|_| true);
        self.learner.tick(&self.tree, self.now);
        self.exchange();
        for (key, record) in self.learner.take_unsaved() {
            self.stored.remove(&key);
            self.stored.extend(record.map(|record| (key, serde_json::to_string(&record).unwrap())));
        }
    }

    fn exchange(&mut self) {
        let mut before = std::mem::take(&mut self.brought);
        for node in ["a", "b", "c", "d"].map(NodeId::from) {
            let reports = before.iter().filter(|((other, _), _)| *other == node).map(|(&(_, id), (spans, read))| {
                let moved_bytes = spans.iter().map(|span| u64::from(span.len)).sum();
                let read_bytes = spans.iter().filter(|it| read.contains(&it.block)).map(|it| u64::from(it.len)).sum();
                ErrandProgress { id, received_spans: spans.len() as u64, moved_bytes, read_bytes, ..Default::default() }
            });
            for errand in self.errands.exchange(&node, reports.collect(), self.now) {
                let (mut spans, read) = before.remove(&(node.clone(), errand.id)).unwrap_or_default();
                spans.extend(errand.spans.iter().map(|(_, span)| span));
                self.brought.insert((node.clone(), errand.id), (spans, read));
            }
        }
    }

    /// What open errands have brought to a node, in order. A part of a file has its range in KiB.
    pub fn sent_to(&self, node: &str) -> Vec<String> {
        let show = |span: &Span| match self.tree.path(Ino(span.block.0)) {
            path if u64::from(span.len) == FILE_BYTES => path.to_owned(),
            path => format!("{path} {}..{}", span.offset >> 10, span.end() >> 10),
        };
        self.brought.iter().filter(|((it, _), _)| it.as_str() == node).flat_map(|(_, it)| &it.0).map(show).collect()
    }

    /// Binds a pod, and gives what was sent ahead of it. It then reads and writes these files, and ends.
    pub fn run(&mut self, pod: Pod, reads: &[impl AsRef<str>], writes: &[&str]) -> Vec<String> {
        let sent = self.bind(vec![pod]).remove(0);
        self.work(0, reads, writes);
        self.end(StepState::Done);
        sent
    }

    /// Gives what was sent to the node of each.
    pub fn bind(&mut self, pods: Vec<Pod>) -> Vec<Vec<String>> {
        self.pods = (self.now << 16..).zip(pods).map(|(id, pod)| Pod { id: PodId(id), ..pod }).collect();
        self.learner.set_pods(self.pods.clone(), self.now);
        (!self.is_hasty).then(|| self.tick());
        self.pods.iter().flat_map(|pod| &pod.node).map(|node| self.sent_to(node.as_str())).collect()
    }

    /// One of the bound pods reads and writes these files.
    pub fn work(&mut self, pod: usize, reads: &[impl AsRef<str>], writes: &[&str]) {
        let (id, node, mut uses) = (self.pods[pod].id, self.pods[pod].node.clone().unwrap(), Vec::new());
        self.pods[pod].state = StepState::Running;
        for (text, written) in reads.iter().map(|it| (it.as_ref(), false)).chain(writes.iter().map(|&it| (it, true))) {
            let (path, part) = text.split_once(' ').unwrap_or((text, "0..1024"));
            let kib: Vec<u64> = part.split("..").map(|it| it.parse().unwrap()).collect();
            let Entry { volume, ino, size, changed } = self.tree.make(path, self.now);
            let ranges = (!written).then_some(kib[0] << 10..kib[1] << 10).into_iter().collect();
            let path = path[path.find('/').unwrap()..].into();
            uses.push(FileUse { path, size, changed, ranges, written, ..FileUse::new(id, volume, ino) });
            let here = self.brought.iter_mut().filter(|((other, _), _)| *other == node);
            here.for_each(|(_, (_, read))| _ = read.insert(BlockId(ino.0)));
        }
        self.learner.observe(&self.tree, &node, &uses, self.now);
    }

    /// The pods end one after another.
    pub fn end(&mut self, state: StepState) {
        for pod in 0..self.pods.len() {
            self.pods[pod].state = state;
            (0..4).for_each(|_| self.tick());
        }
        self.pods.clear();
    }
}
